"""A port, as seen over HTTP."""

from typing import Any
from urllib.parse import urlsplit

import httpx
from msgspec.json import encode

from switchd.core.errors import InputError

Batch = list[dict[str, Any]]


class HttpPort:
    def __init__(self, url: str, token: str | None) -> None:
        headers = {"authorization": f"Bearer {token}"} if token else {}
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            self.address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
            self._client = httpx.AsyncClient(
                base_url=url.rstrip("/").removesuffix("/v1/packets"),
                headers=headers,
                timeout=httpx.Timeout(60, connect=5),
                # A proxy cannot reach this machine's loopback.
                trust_env=parts.hostname not in ("localhost", "127.0.0.1", "::1"),
            )
        except (ValueError, httpx.InvalidURL):
            raise InputError("the port's address must be like http://host:8080") from None

    async def aclose(self) -> None:
        await self._client.aclose()

    async def status(self) -> dict[str, Any]:
        return await self._call("GET", "/v1/port")

    async def send(self, batch: Batch) -> None:
        await self._call("POST", "/v1/packets", batch)

    async def step(self, slots: int) -> None:
        await self._call("POST", "/v1/clock/step", {"slots": slots})

    async def _call(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        content = None if body is None else encode(body)
        try:
            response = await self._client.request(method, path, content=content)
            answer: dict[str, Any] = response.json()
            if response.is_success and "slot" in answer:
                return answer
            reason = answer["error"]
        except httpx.HTTPError as error:
            raise OSError(f"cannot reach {self.address}: {str(error) or repr(error)}") from None
        except (ValueError, KeyError, TypeError):
            raise OSError(f"{self.address} does not answer as a switchd port does") from None
        if response.status_code == 401:
            reason = "it needs its token: give --token, --token-file or SWITCHD_TOKEN"
        kind = InputError if response.is_client_error else OSError
        raise kind(f"{self.address} refused: {reason}")
