"""The HTTP application, with every error in one shape."""

from functools import partial

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.routing import Match

from switchd.core.errors import quote, unknown
from switchd.core.text.escaping import printable
from switchd.daemon.observers.page_state import PageState
from switchd.daemon.seam import Controls
from switchd.daemon.settings.http import HttpSettings
from switchd.daemon.transports.http import helper, ingest, models, page
from switchd.daemon.transports.http.access import Access
from switchd.daemon.transports.http.middleware import Middleware
from switchd.daemon.transports.http.openapi import complete_schema
from switchd.daemon.transports.http.routes import router
from switchd.daemon.transports.http.statuses import STATUS
from switchd.protocol.errors import Cause, Refusal
from switchd.version import __version__


def create_app(settings: HttpSettings, controls: Controls) -> Middleware:
    app: FastAPI = FastAPIOffline(
        title="switchd",
        version=__version__,
        description="One output port, whose scheduler picks the packets that the link carries.",
        redoc_url=None,
        static_url="/docs/static",
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
        exception_handlers={
            Refusal: _refused,
            RequestValidationError: _invalid,
            HTTPException: _unroutable,
        },
    )
    app.state.controls, app.state.page = controls, PageState(controls.monitor)
    app.include_router(router)
    app.include_router(page.router)
    if settings.helper_key is not None:
        app.include_router(helper.router)
    packets = ingest.Ingest(controls.inlet)
    # The middleware answers a POST itself. The route is here so that other methods get a 405.
    app.router.add_route(ingest.PATH, packets, ["POST"])  # type: ignore[arg-type]
    needs_token = settings.token is not None
    app.openapi = partial(complete_schema, app, controls.monitor, needs_token)  # type: ignore[method-assign]
    return Middleware(app, Access(settings), packets)


async def _refused(request: Request, refusal: Refusal) -> Response:
    return JSONResponse(refusal.as_dict(), STATUS[refusal.cause])


async def _invalid(request: Request, error: RequestValidationError) -> Response:
    fault = error.errors()[0]
    field = printable(str(fault["loc"][1]))[:100] if len(fault["loc"]) > 1 else None
    inner = None
    if field == "back" and len(fault["loc"]) > 2:
        field = f"back.{(inner := printable(str(fault['loc'][2]))[:100])}"
    if fault["type"] == "json_invalid":
        refusal = Refusal(
            Cause.MALFORMED, f"not valid JSON: {fault['ctx']['error']} at character {field}"
        )
    elif field is None:
        refusal = Refusal(Cause.INVALID, "the body must be a JSON object with keys of valid text")
    elif inner in models.Change.model_fields and fault["type"] == "extra_forbidden":
        refusal = Refusal(
            Cause.INVALID, f"{inner} acts on both directions; give it outside back", field
        )
    elif inner is not None and fault["type"] == "extra_forbidden":
        known = models.DirectionChange.model_fields
        refusal = Refusal(Cause.INVALID, f"back: {unknown('key', inner, known)}", field)
    elif fault["type"] == "extra_forbidden":
        model = models.Change if request.method == "PATCH" else models.Step
        refusal = Refusal(Cause.INVALID, unknown("key", field, model.model_fields), field)
    else:
        refusal = Refusal(Cause.INVALID, f"{field}: {fault['msg'].lower()}", field)
    return await _refused(request, refusal)


async def _unroutable(request: Request, error: HTTPException) -> Response:
    message = error.detail.lower()
    if error.status_code in (404, 405):
        message += f": {request.method} {quote(request.scope['path'])}; /docs lists the routes"
    response = JSONResponse(Refusal(Cause.INVALID, message).as_dict(), error.status_code)
    if error.status_code == 405:
        # Starlette names the methods of only the first route on a path.
        allowed = {
            method
            for route in router.routes
            if route.matches(request.scope)[0] is not Match.NONE
            for method in getattr(route, "methods", ())
        }
        response.headers["allow"] = ", ".join(sorted(allowed)) or (error.headers or {}).get(
            "Allow", "GET"
        )
    return response
