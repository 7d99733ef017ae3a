"""Running a recording again, and checking every outcome against it."""

from collections import deque
from pathlib import Path
from typing import Any

from switchd.core.errors import InputError, quote
from switchd.core.link.effects import effects_in
from switchd.core.link.wire import Wire
from switchd.core.link.wire_driver import WireDriver
from switchd.core.packet import DropReason, Packet
from switchd.core.port.books import Tally, totals
from switchd.core.port.handover import Handover
from switchd.core.port.port import Port, kernel_of
from switchd.core.port.wiring import attach_wire
from switchd.core.scheduler import Scheduler
from switchd.lab.replayed_arrivals import ReplayedArrivals
from switchd.schedulers.registry import create_scheduler, plug_in_files
from switchd.traffic.recording.arrivals import wire_of
from switchd.traffic.recording.format import (
    Altered,
    Arrival,
    Change,
    Dropped,
    End,
    Event,
    Lost,
    Reset,
    RunSettings,
    Transmitted,
    read_recording,
)
from switchd.traffic.source import lines_of, open_source

_Outcome = Transmitted | Dropped | Lost | Altered


class _Mismatch(Exception):
    pass


def replay(path: Path, *, allow_files: bool) -> dict[str, Any]:
    """Replay a recording. The totals are those that `/v1/port` showed as its last run ended."""
    with open_source(path) as source:
        header, events = read_recording(lines_of(source.blocks(warn=lambda message: None)))
        run = _Run(header.settings, allow_files)
        mismatch = event = None
        for line, event in events:
            try:
                run.follow(event)
            except _Mismatch as error:
                mismatch = f"line {line}: {error}"
                break
    return {
        "matches": mismatch is None,
        "mismatch": mismatch,
        "outcomes": run.checked,
        "complete": isinstance(event, End),
        "runs": run.runs,
        "slot": run.port.slot,
        **totals(run.port),
        "pending": run.port.pending.as_dict(),
        "lost": run.lost.as_dict(),
        **run.arrivals.result(run.port.slot),
        "deadline_at": header.settings.deadline_at,
        "link": header.settings.link,
    }


class _Run:
    def __init__(self, settings: RunSettings, allow_files: bool) -> None:
        self._settings, self._allow_files = settings, allow_files
        # What can be changed in a run outlasts a reset.
        self._spec, self._rate, self._loss = settings.scheduler, settings.rate, settings.loss
        self._effects = effects_in(settings)
        self._timing = wire_of(settings, 0)  # For its delay and jitter.
        self._link, self._up = settings.byte_link(), True
        self._unchecked: deque[_Outcome] = deque()  # Ours, not yet met in the file.
        self._pending: dict[str | None, Packet] = {}
        self._handover: Handover | None = None
        self.checked = self.runs = 0
        self._start()

    def follow(self, event: Event) -> None:
        if isinstance(event, _Outcome):
            return self._check(event)
        if isinstance(event, Change) and event.error and self._link is not None:
            # Part of that slot may have been played, so the scheduler must fail here by itself.
            self._spec = event.scheduler or self._spec
            return None
        if event.slot < self.port.slot and not isinstance(event, Reset):
            raise _Mismatch(f"the recording goes back to slot {event.slot} from {self.port.slot}")
        self.port.run_until(event.slot)
        if isinstance(event, Change):
            self._change(event)  # A scheduler can fail between two outcomes of one slot.
        elif self._unchecked:
            raise _Mismatch(
                f"the replay has {_describe(self._unchecked[0])}, and the recording does not"
            )
        elif isinstance(event, Arrival):
            kernel_of(self.port).transmitter.margin = event.margin
            self.port.admit(
                event.weight,
                event.deadline,
                event.flow,
                event.id,
                event,
                event.size,
                event.stream,
                event.in_order,
                event.replaces,
                held=event.held,
                urgent=event.urgent,
                newest_first=event.newest_first,
                every=event.every,
            )
        elif self._pending:
            raise _Mismatch(f"the run ends with no outcome for {quote(next(iter(self._pending)))}")
        elif isinstance(event, Reset):
            self._start()

    def _change(self, change: Change) -> None:
        port = self.port
        if change.rate is not None:
            self._rate, port.slot_seconds = change.rate, 1 / change.rate
            self.arrivals.set_rate(change.rate, port.slot)
        if (bandwidth := change.new_bandwidth()) is not None:
            port.set_bandwidth(bandwidth)
            self._wire.set_bandwidth(bandwidth, port.slot)
            self._link = port.link
        if change.up is not None:
            self._up = change.up
            port.set_up(change.up)
        if change.loss is not None:
            self._loss = change.loss
        self._effects |= effects_in(change)
        timing = wire_of(change, port.slot)
        for name in ("delay", "jitter"):
            if (value := getattr(timing, name)) is not None:
                self._timing = self._timing._replace(**{name: value})
        self._wire.change(timing.delay, timing.jitter, change.loss, **self._effects)
        if change.scheduler is not None:
            self._spec = change.scheduler
            if change.handover is None:
                port.set_scheduler(self._scheduler())
            else:
                self._handover = Handover(port, self._scheduler())
        elif change.handover and self._handover is not None:
            self._handover.advance(change.handover)

    def _check(self, recorded: _Outcome) -> None:
        if not self._unchecked:
            self._play_until(recorded)
        ours = self._unchecked.popleft() if self._unchecked else None
        if ours != recorded:
            raise _Mismatch(
                f"the recording has {_describe(recorded)}, and the replay {_describe(ours)}"
            )
        self.checked += 1

    def _play_until(self, outcome: _Outcome) -> None:
        """Play up to a recorded outcome. Only a withdrawal or a shutdown is done to the port."""
        reason = outcome.reason if isinstance(outcome, Dropped) else None
        self.port.run_until(outcome.slot + (reason in (None, "expired", "aqm")))
        if reason == "shutdown":
            self.port.shut_down(most=1)  # A reset does it in turns.
        elif reason == "withdrawn" and outcome.id in self._pending:
            self.port.withdraw(self._pending[outcome.id])

    def _start(self) -> None:
        settings = self._settings
        self.port = port = Port(
            self._scheduler(),
            capacity=settings.capacity,
            overflow=settings.overflow,
            seed=settings.seed,
            max_flows=settings.max_flows,
            link=self._link,
            slot_seconds=1 / self._rate,
        )
        port.buffer_bytes = settings.buffer_bytes
        port.set_up(self._up)
        bandwidth = None if self._link is None else self._link.bandwidth
        self.arrivals = ReplayedArrivals(port.flows, self._rate)
        self._wire: WireDriver[None] = WireDriver(
            Wire(loss=self._loss, seed=settings.seed, bandwidth=bandwidth, effects=self._effects),
            self.arrivals.start_of,
        )
        attach_wire(self._wire, [port], settings.seed)
        self._wire.change(self._timing.delay, self._timing.jitter)
        self.lost = port.flows.total([])
        port.on_admit = lambda packet: self._pending.update({packet.id: packet})
        port.on_transmit = lambda packet, slot: self._note(packet, None, slot)
        port.on_drop = self._note
        port.on_failure = lambda error: create_scheduler()  # As the daemon does.
        self.runs += 1

    def _note(self, packet: Packet, reason: DropReason | None, slot: int) -> None:
        self._pending.pop(packet.id, None)
        self._unchecked.append(
            Dropped(slot, packet.id, reason)
            if reason
            else Transmitted(slot, packet.id, packet.marked)
        )
        if reason is not None:
            return
        crossing = self._wire.cross(slot, packet.remaining, packet.payload.sequenced)
        if crossing.lost_pieces:
            self._unchecked.append(Lost(slot, packet.id))
        elif crossing.is_altered:
            self._unchecked.append(Altered.of(slot, packet.id, crossing))
        if crossing.arrival is not None and crossing.is_intact:
            self.arrivals.send(packet, slot, crossing.arrival)
        else:
            self.lost = Tally.total(
                [self.lost, Tally(1, packet.weight, packet.size if self._link else None)]
            )

    def _scheduler(self) -> Scheduler:
        if plug_in_files(self._spec) and not self._allow_files:
            raise InputError(
                f"its scheduler {quote(self._spec, 200)} is in a file, which replaying would run; "
                "if you trust that file, give --allow-files"
            )
        return create_scheduler(self._spec, allow_files=self._allow_files)


def _describe(outcome: _Outcome | None) -> str:
    if outcome is None:
        return "nothing there"
    fate = "lost on the wire" if isinstance(outcome, Lost) else "transmitted"
    fate = f"dropped ({outcome.reason})" if isinstance(outcome, Dropped) else fate
    if isinstance(outcome, Transmitted) and outcome.marked:
        fate = "transmitted with a mark"
    if isinstance(outcome, Altered):
        drawn = [name for name in ("corrupt", "reorder", "duplicate") if getattr(outcome, name)]
        fate = f"altered on the wire ({', '.join(drawn)})"
    return f"{quote(outcome.id)} {fate} in slot {outcome.slot}"
