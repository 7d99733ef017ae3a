"""Keeping a row for each pending message of a port, and giving them back to it after a restart.

A message enters the port at once, and its row follows with the next commit. Its sender is answered
after that commit. The row goes when a broker has taken the message or it is dropped for good, and
never because the port stops.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from msgspec import DecodeError, Struct
from msgspec.json import decode, encode

from switchd.core.errors import quote
from switchd.core.link.timetable import SECOND
from switchd.core.packet import Packet
from switchd.daemon.engine.engine import Engine
from switchd.daemon.engine.envelope import Envelope, JsonEnvelope
from switchd.daemon.engine.player import Player
from switchd.daemon.store.clock import Reading, StoreClock
from switchd.daemon.store.database import Database, Header, Row
from switchd.daemon.store.writer import Values, Writer
from switchd.protocol.errors import Cause, Refusal

log = logging.getLogger(__name__)

T = TypeVar("T")
JSON = "json"  # The kind of row that holds a JSON packet.
CLOCK_CHECK_SECONDS = 1
_OUTPUTS = [None, "--mqtt", "--uplink"]  # From the nearest to the farthest.

# Makes an envelope and its stream from a row's details and body, and the seconds that it waited.
Restore = Callable[[dict[str, Any], bytes, float], tuple[Envelope, Hashable]]


class Setup(Struct):
    """The settings that a backlog relies on."""

    capacity: int
    buffer_bytes: int
    output: str | None


class Store:
    def __init__(self, folder: Path, player: Player, engine: Engine) -> None:
        """Open the store and check all of it, or raise InputError. Nothing is admitted yet."""
        self.folder, self._player, self._engine = folder, player, engine
        self._database = Database(folder)
        try:
            self._backlog, state = self._database.read()
            self.clock = StoreClock(player.clock, self._decoded(state, "clock", Reading))
            # Messages dropped since the store was made, by reason.
            self.dropped = Counter(self._decoded(state, "dropped", dict[str, int]) or {})
            setup = self._checked_setup(self._decoded(state, "setup", Setup))
        except BaseException:
            self._database.close()
            raise
        self.writer = Writer(self._database, self._stamp)
        engine.values = Values(state, self.writer)
        engine.values["setup"] = encode(setup).decode()
        self.restorers: dict[str, Restore] = {}  # By kind. Transports add their own.
        self.messages = self.restored = len(self._backlog)
        self.dropped_at_start: Counter[str] = Counter()
        self._last_number = max(self._backlog, default=0)
        self._numbers: dict[int, int] = {}  # Each packet's row, by the packet's number.
        self._restoring: int | None = None  # The row that is being restored.
        self._waited = 0.0  # Seconds since the message that is being restored arrived.
        self._newest: tuple[int, Row] | None = None  # The packet that is being admitted.
        on = engine.on
        on.admit.append(self._admitted)
        on.drop.append(self._dropped)
        on.lose.append(self._dropped)
        on.arrive.append(self._arrived)
        on.reset.append(self._was_reset)

    def _decoded(self, state: dict[str, str], key: str, kind: type[T]) -> T | None:
        try:
            return decode(state[key], type=kind) if key in state else None
        except (DecodeError, TypeError):
            raise self._database.damaged(f"its value {key} cannot be read") from None

    def _checked_setup(self, last: Setup | None) -> Setup:
        """Return the present settings, unless a change to them would destroy stored messages."""
        settings, now = self._engine.settings, self.clock.now()
        output = None if settings.mqtt.get_secret_value() == "off" else "--mqtt"
        setup = Setup(
            settings.capacity, settings.buffer_bytes, "--uplink" if settings.uplink else output
        )
        sizes = [len(row.body) for row in self._backlog.values() if row.header.expires > now]
        if last is None or not sizes:
            return setup
        if setup.capacity < min(last.capacity, len(sizes)):
            flag = f"--capacity {last.capacity}"
        elif setup.buffer_bytes < min(last.buffer_bytes, self._held_bytes(now)):
            flag = f"--buffer-bytes {last.buffer_bytes}"
        elif last.output and last.output in _OUTPUTS[_OUTPUTS.index(setup.output) + 1 :]:
            flag = last.output
        else:
            return setup
        raise self._database.error(
            f"holds {len(sizes):,} messages with {sum(sizes):,} bytes, "
            "which these settings would lose",
            f"give {flag} as before until they have left, or move it aside",
        )

    def _held_bytes(self, now: float) -> int:
        """Return a little more than the backlog takes of `--buffer-bytes`."""
        rows = (row for row in self._backlog.values() if row.header.expires > now)
        return sum(len(row.body) + len(encode(row.header.details)) for row in rows)

    def open(self) -> None:
        """Write what the transports have set, such as client ids, before they use it."""
        for row in self._backlog.values():
            if (kind := row.header.kind) != JSON and kind not in self.restorers:
                what = f"holds messages of the kind {quote(kind)}, which this port does not take"
                raise self._database.error(what, "start it as before, with --mqtt")
        self._save_clock()
        self.writer.write_now()
        self._database.reserve_journal()

    def restore(self) -> None:
        """Admit the stored messages in their order. No slot is played until all are in."""
        engine, backlog, before = self._engine, self._backlog, self.dropped.copy()
        now = self.clock.now() - engine.clock.time() / SECOND  # The start of slot 0.
        index, admission = engine.run.index, engine.admission
        index.reserved = {h.details["id"] for h, _ in backlog.values() if h.kind == JSON}
        for number, (header, body) in backlog.items():
            self._restoring, self._waited = number, max(0, now - header.arrived)
            left = max(0, header.expires - now)
            slots = admission.slots_within(1000 * left)
            if header.kind == JSON:
                self._restore_json(header, body, left, slots)
            else:
                restore = self.restorers[header.kind]
                envelope, stream = restore(header.details, body, now - header.arrived)
                admission.admit_message(
                    header.weight, slots, header.flow, envelope, len(body), stream
                )
        index.reserved, self._restoring, self._backlog = set(), None, {}
        self.dropped_at_start = self.dropped - before

    def _restore_json(self, header: Header, body: bytes, left: float, slots: int) -> None:
        engine, details = self._engine, header.details
        id, size, index = details["id"], details["size"], engine.run.index
        due = engine.clock.stamp(0) + round(left * SECOND) if details["in_ms"] else None
        envelope = JsonEnvelope(body or None, due, details["hops"].encode(), size)
        if engine.link.model.counts_bytes:
            size = size or len(body) or engine.link.default_size or 1
        if id in index.pending:  # It was used again once its first packet had left the port.
            id = index.new_id()
        engine.port.admit(header.weight, slots, header.flow, id, envelope, size, held=envelope.held)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.writer.run())
            while True:
                await asyncio.sleep(CLOCK_CHECK_SECONDS)
                if self.messages and self.clock.has_drifted():
                    self._save_clock()

    def close(self) -> None:
        if self.messages and not self._backlog:
            self._save_clock()
        if not self._backlog:  # Otherwise the port never started.
            self.writer.write_now()
        self.writer.close()

    def file_bytes(self) -> int:
        return self._database.file_bytes()

    def check_writable(self) -> None:
        if (error := self.writer.error) is not None:
            raise Refusal(Cause.UNAVAILABLE, f"the store cannot be written: {error}; try again")

    async def written(self) -> None:
        """Wait until all that was admitted is on disk. Raises Refusal if that fails."""
        ended = asyncio.Event()
        self.writer.after_commit(ended.set)
        self.writer.on_error.add(ended.set)
        try:
            await ended.wait()
        finally:
            self.writer.on_error.remove(ended.set)
        self.check_writable()

    def hand_over(self, packet: Packet) -> Callable[[str | None], None] | None:
        """Return a function that deletes a delivered packet's row, or None if it has no row.

        Call it with None once a broker has taken the packet, or with the reason for its loss.
        """
        number = self._numbers.pop(packet.number, None)
        return None if number is None else partial(self._settled, number)

    def withdraw(self, ids: list[str]) -> None:
        """Take these JSON packets back out of the port, since their sender is being refused."""
        self._player.finish_slot()
        for id in ids:
            if (packet := self._engine.run.index.pending.get(id)) is not None:
                self._engine.port.withdraw(packet)

    def _settled(self, number: int, loss: str | None) -> None:
        if not (self._player.closing and loss in ("disconnected", "unconfirmed")):
            self._delete(number, loss)

    def _admitted(self, packet: Packet) -> None:
        self._newest = None
        if self._restoring is not None:
            self._numbers[packet.number] = self._restoring
            self._engine.run.backlogs.waited_before[packet.number] = self._waited
        elif (content := _content(packet)) is not None:
            kind, details, body = content
            clock, now = self._engine.clock, self.clock.now()
            expires = now + (clock.start_time(packet.expires) - clock.time()) / SECOND
            row = Row(Header(kind, packet.flow, packet.weight, now, expires, details), body)
            self._numbers[packet.number] = self._last_number = self._last_number + 1
            self.writer.add(self._last_number, row)
            self.messages += 1
            if packet.payload is not None and packet.payload.replaces:
                self._newest = packet.number, row

    def _dropped(self, packet: Packet, reason: str, slot: int) -> None:
        if packet.number not in self._numbers:
            return
        if reason == "shutdown":
            return self._engine.run.backlogs.keep(packet)
        number = self._numbers.pop(packet.number)
        if reason == "superseded" and self._newest and self._newest[0] in self._numbers:
            # The newcomer takes the old message's turn in the port, and so its place on disk.
            (newcomer, row), self._newest = self._newest, None
            self.writer.replace(number, row)
            number, self._numbers[newcomer] = self._numbers[newcomer], number
        elif reason == "late" and self._restoring is not None:
            reason = "expired"
        self._delete(number, reason)

    def _arrived(self, packet: Packet, slot: int) -> None:
        if self._engine.on.output is None and (settle := self.hand_over(packet)):
            settle(None)

    def _was_reset(self) -> None:
        if self._numbers:
            log.warning("the reset has deleted %d messages from the store", len(self._numbers))
        for number in self._numbers.values():
            self._delete(number, "reset")
        self._numbers.clear()

    def _delete(self, number: int, reason: str | None) -> None:
        self.writer.delete(number)
        self.messages -= 1
        if reason is not None:
            self.dropped[reason] += 1
            self.writer.set_state("dropped", encode(self.dropped).decode())

    def _save_clock(self) -> None:
        self.writer.set_state("clock", self._stamp()["clock"])

    def _stamp(self) -> dict[str, str]:
        return {"clock": encode(self.clock.read()).decode()}


def _content(packet: Packet) -> tuple[str, dict[str, Any], bytes] | None:
    envelope: Envelope = packet.payload or JsonEnvelope()
    if not isinstance(envelope, JsonEnvelope):
        return envelope.as_stored()
    details = {
        "id": packet.id,
        "size": envelope.size,
        "in_ms": envelope.due is not None,
        "hops": envelope.hops.decode(),
    }
    return JSON, details, envelope.body or b""
