"""Writing a recording: a line for each event of an engine."""

from datetime import UTC, datetime
from typing import Any, BinaryIO, ClassVar

from msgspec.json import Encoder

from switchd.core.link.timetable import MILLISECOND
from switchd.core.packet import DropReason, Packet
from switchd.daemon.engine.engine import Engine
from switchd.daemon.observers.file_writer import FileStatus, FileWriter
from switchd.files.targets import check_target, create_file
from switchd.protocol.limits import RECORDING_QUEUE_EVENTS
from switchd.traffic.recording import format as recording
from switchd.version import __version__

EVENTS_PER_WRITE = 2000


class Recorder(FileWriter[recording.Line]):
    status_types: ClassVar = {"recording": FileStatus | None}

    def __init__(self, engine: Engine) -> None:
        encode = Encoder().encode_lines
        super().__init__("recording", "lines", encode, EVENTS_PER_WRITE, RECORDING_QUEUE_EVENTS)
        self._engine = engine

    def check(self) -> None:
        """Raise InputError if `open` would."""
        settings = self._engine.settings
        if settings.record is not None:
            check_target(settings.record, overwrite=settings.overwrite)

    def open(self) -> None:
        settings = self._engine.settings
        if settings.record is not None:
            self.write_to(create_file(settings.record, overwrite=settings.overwrite, buffering=0))

    def write_to(self, file: BinaryIO) -> None:
        super().write_to(file)
        engine = self._engine
        for line in _opening_lines(engine):
            self.add(line)
        engine.on.lose.append(self._lost)
        engine.on.alter.append(
            lambda packet, crossing, slot: self.add(recording.Altered.of(slot, packet.id, crossing))
        )
        engine.on.admit.append(self._admitted)
        engine.on.transmit.append(
            lambda packet, slot: self.add(recording.Transmitted(slot, packet.id, packet.marked))
        )
        engine.on.drop.append(self._dropped)
        engine.on.change.append(self._changed)
        engine.on.reset.append(lambda: self.add(recording.Reset(0)))

    def close(self) -> None:
        if self.has_file:
            self.add(recording.End(self._engine.port.slot))
        super().close()

    def _admitted(self, packet: Packet) -> None:
        deadline = packet.expires + packet.margin - packet.arrival
        line = recording.Arrival(packet.arrival, packet.id, packet.weight, deadline, packet.flow)
        line.margin = packet.margin
        if packet.size is not None:
            line.size = self._engine.link.model.payload_of(packet.size)
        line.ecn_capable = packet.ecn_capable
        line.sequenced = self._engine.run.delivery.is_sequenced(packet)
        line.held, line.urgent = packet.held, packet.urgent
        if packet.stream is not None:
            line.stream = _number_of(packet.stream)
            line.in_order, line.replaces = packet.payload.in_order, packet.payload.replaces
            line.newest_first = packet.payload.newest_first
            if (every := packet.payload.every) is not None:
                line.every = _number_of(every[0]), every[1]
        self.add(line)

    def _changed(self, change: dict[str, Any]) -> None:
        for line in recording.change_lines(self._engine.port.slot, change):
            self.add(line)

    def _lost(self, packet: Packet, cause: str, slot: int) -> None:
        if cause == "loss":
            self.add(recording.Lost(slot, packet.id))

    def _dropped(self, packet: Packet, reason: DropReason, slot: int) -> None:
        self.add(recording.Dropped(slot, packet.id, reason))


def _opening_lines(engine: Engine) -> list[recording.Line]:
    settings, link = engine.settings, engine.link
    options = settings.link_options()
    # Settings are listed one by one, so that no secret can get in.
    run = recording.RunSettings(
        settings.name,
        engine.scheduler_spec,
        settings.seed,
        engine.clock.timetable.rate,
        settings.clock,
        settings.capacity,
        settings.overflow,
        settings.max_flows,
        None if settings.link is None else settings.link.name,
        None if link.bandwidth is None else link.bandwidth.as_json(),
        settings.mtu,
        settings.overhead,
        None if link.delay is None else link.delay / MILLISECOND,
        link.jitter / MILLISECOND,
        link.loss,
        buffer_bytes=settings.buffer_bytes,
        **link.effects,
        foresight=settings.foresight,
        deadline_at=options.deadline_at,
        carried_by=options.carried_by,
        runs_ahead=link.model.runs_ahead,
    )
    started = datetime.now(UTC).isoformat(timespec="seconds")
    lines = recording.opening_lines(run, __version__, started)
    # A way back is recorded from when it becomes a port, which may be in the midst of a run.
    if link.bandwidth is not None and (since := engine.run.bandwidth_slot):
        lines += recording.change_lines(since, recording.described(link.bandwidth))
    if not engine.port.up:
        lines.append(recording.Change(engine.port.slot, up=False))
    return lines


def _number_of(key: object) -> int:
    """Return a number that tells keys apart, and holds no topic or address."""
    return hash(key) % 2**53
