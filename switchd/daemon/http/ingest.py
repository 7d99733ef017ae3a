"""`POST /v1/packets`, as a bare ASGI endpoint: through FastAPI it would be several times slower."""

from starlette.types import Receive, Scope, Send

from switchd.daemon.http.asgi import Bodies, send_json
from switchd.daemon.intake import read_offers
from switchd.daemon.limits import MAX_MESSAGE_BYTES
from switchd.daemon.refusal import Refusal
from switchd.daemon.switch import TURN, Switch

PATH = "/v1/packets"


class Ingest:
    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._bodies = Bodies()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        switch = self._switch
        try:
            offers = read_offers(await self._bodies.read(scope, receive, MAX_MESSAGE_BYTES))
            if not switch.catch_up(TURN):
                await switch.caught_up()
            slot, ids, dropped = switch.admit(offers)
        except Refusal:
            switch.rejected["http"] += 1
            raise
        receipt = {"slot": slot, "accepted": len(ids), "dropped": dropped, "ids": ids}
        await send_json(send, 202, receipt)
