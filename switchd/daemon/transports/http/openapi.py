"""Adds the packets route, the middleware's answers and the error shape to FastAPI's schema."""

from typing import Any

from fastapi import FastAPI
from msgspec.json import schema_components
from pydantic import create_model

from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.transports.http import ingest, models
from switchd.daemon.transports.http.middleware import OPEN_PATHS
from switchd.daemon.transports.http.routes import BAD_BODY, CLOSING
from switchd.protocol.limits import MAX_BATCH
from switchd.protocol.packets import Offer

_REF = "#/components/schemas/{name}"
_VOICE = {"weight": 8, "deadline_ms": 100, "flow": "voice", "payload": {"any": "JSON"}}
_BULK = {"weight": 1, "deadline_ms": 500, "flow": "bulk", "size": 200}


def complete_schema(app: FastAPI, monitor: Monitor, needs_token: bool) -> dict[str, Any]:
    schema = FastAPI.openapi(app)
    if ingest.PATH in schema["paths"]:  # FastAPI keeps it, so this has been done before.
        return schema
    schemas = schema["components"]["schemas"]
    schemas |= _packet_schemas() | {"Receipt": models.Receipt.model_json_schema()}
    schemas |= _status_schemas(monitor)
    schemas.pop("HTTPValidationError", None)
    schemas.pop("ValidationError", None)
    schema["paths"] = {ingest.PATH: {"post": _post_packets()}} | schema["paths"]
    if needs_token:
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        for operation in operations.values():
            responses = operation["responses"]
            if path not in OPEN_PATHS:
                responses["403"] = {"description": "From another origin, or to a foreign host name"}
                if needs_token:
                    responses["401"] = {"description": "The token is missing or wrong"}
                    operation["security"] = [{"token": []}]
            for code, response in responses.items():
                if int(code) >= 400:
                    response["content"] = _json("Error")
    return schema


def _json(name: str) -> dict[str, Any]:
    return {"application/json": {"schema": {"$ref": _REF.format(name=name)}}}


def _status_schemas(monitor: Monitor) -> dict[str, Any]:
    """Build the schema of `/v1/port`, with the keys that each transport and observer adds."""
    added: dict[str, Any] = {
        key: (kind, ...)
        for reporter in monitor.reporters
        for key, kind in reporter.status_types.items()
    }
    model = create_model("PortStatus", __base__=models.PortStatus, **added)
    schema = model.model_json_schema(ref_template=_REF.format(name="{model}"), mode="serialization")
    return {**schema.pop("$defs"), "PortStatus": schema}


def _packet_schemas() -> dict[str, Any]:
    _, schemas = schema_components([Offer], ref_template=_REF)
    packet = schemas.pop("Offer") | {"title": "Packet"}
    packet["oneOf"] = [{"required": ["deadline"]}, {"required": ["deadline_ms"]}]
    packet["properties"]["payload"] = {"description": "Any JSON. It is delivered unchanged."}
    return schemas | {"Packet": packet}


def _post_packets() -> dict[str, Any]:
    packet = {"$ref": _REF.format(name="Packet")}
    refusals = BAD_BODY | CLOSING | {409: "An id is still pending"}
    return {
        "tags": ["packets"],
        "summary": "Send packets",
        "operationId": "send_packets",
        "description": "One packet, an array, or JSON Lines, whatever the content type. "
        "Either all are admitted or none is.",
        "requestBody": {
            "required": True,
            "content": {
                "application/json": {
                    "schema": {
                        "oneOf": [packet, {"type": "array", "items": packet, "maxItems": MAX_BATCH}]
                    },
                    "examples": {"one": {"value": _VOICE}, "batch": {"value": [_VOICE, _BULK]}},
                }
            },
        },
        "responses": {
            "202": {"description": "Admitted", "content": _json("Receipt")},
            **{str(code): {"description": text} for code, text in sorted(refusals.items())},
        },
    }
