"""The part of a port that deals with its scheduler, which may be anybody's code."""

from collections.abc import Callable
from operator import attrgetter
from random import Random
from typing import Any, final

from mypy_extensions import mypyc_attr

from switchd.core.errors import SchedulerError
from switchd.core.packet import Packet
from switchd.core.port.books import Ledger
from switchd.core.port.failure import check_scheduler, scheduler_error
from switchd.core.port.watchers import Watchers
from switchd.core.queue.backlog import Backlog
from switchd.core.queue.buffer import Buffer
from switchd.core.scheduler import Drop, Mark, Scheduler, distribution, hook

# A scheduler that waits longer, with packets pending, would take for ever over a far deadline.
MAX_IDLE_SLOTS = 1_000_000


@final
@mypyc_attr(serializable=True)
class Picker:
    """Tells the scheduler what happens, seeds its draws, and replaces it if it fails."""

    scheduler: Scheduler
    random: Random
    # The scheduler's methods, or None for those that it does not have.
    admitted: Callable[..., object] | None
    decided: Callable[..., object] | None
    dropped: Callable[..., object] | None

    def __init__(
        self, buffer: Buffer, backlog: Backlog, ledger: Ledger, watchers: Watchers, seed: Any
    ) -> None:
        self._buffer, self._backlog = buffer, backlog
        self._ledger, self._watchers = ledger, watchers
        self.seed = seed
        self.on_failure: Callable[[SchedulerError], Any] | None = None

    def set_scheduler(self, scheduler: Any, informed: bool = False) -> None:
        check_scheduler(scheduler, self._buffer.counts_bytes)
        self.scheduler = scheduler
        if scheduler.drops:
            self._ledger.flows.list_reason("aqm")
        self._idle_slots = self._idle_until = 0
        # Seeded anew, so that what follows does not depend on how many draws came before.
        self._random_seed = f"{self.seed}/{self._buffer.slot}"
        self.random = Random(self._random_seed)
        self.admitted, self.decided = hook(scheduler, "admitted"), hook(scheduler, "decided")
        self.dropped = hook(scheduler, "dropped")
        self._resumed = hook(scheduler, "resumed") or self.admitted
        self._prepare: Callable[..., object] | None = hook(scheduler, "_prepare_pick")
        self._draws_alone: int | None = vars(type(scheduler)).get("_draws_alone")
        self._has_picked = False
        if self.admitted is not None and not informed:
            try:
                for packet in sorted(self._buffer, key=attrgetter("number")):
                    self.admitted(packet)
            except BaseException as error:
                self.fail(error)

    @property
    def has_drawn(self) -> bool:
        return self.random.getstate() != Random(self._random_seed).getstate()

    def prepare(self) -> bool:
        """Have the scheduler do a little of what its next pick needs. True if more is left."""
        return self._prepare is not None and bool(self._prepare(self._buffer))

    def skip(self, picks: int) -> bool:
        """Skip so many picks of a lone packet's pieces. False if the scheduler must be asked."""
        if self._draws_alone is None or self._watchers.on_pick is not None or not self._has_picked:
            return False
        self.random.getrandbits(64 * picks * self._draws_alone)  # `random()` takes 64 bits.
        return True

    def draw(self) -> object:
        """Ask the scheduler for its next pick, which may be nonsense. A `Mark` is carried out."""
        self._has_picked = True
        if self._watchers.on_pick is not None:
            self._watchers.on_pick()
        scheduler: Any = self.scheduler
        choice: object = scheduler.draw(self._buffer, self.random)
        if isinstance(choice, Packet) or not isinstance(choice, Mark):
            return choice
        choice = _without_mark(choice)
        if isinstance(choice, Packet):
            choice.whole.marked = True
        return choice

    def odds(self, waiting_only: bool = False) -> dict[Packet | None, float]:
        """Return each choice's probability at the next pick. None stands for idling or a `Drop`.

        A stream that keeps order is shown by its first packet, which may be on the link. With
        `waiting_only` it is shown by the first that waits.
        """
        if (urgent := self._backlog.next_urgent()) is not None:
            return {urgent: 1.0}
        if not self._backlog.waiting.size:
            return {}
        try:
            choices = distribution(self.scheduler.choose(self._buffer), self._buffer)
        except BaseException as error:
            self.fail(error)
            return self.odds(waiting_only)
        odds: dict[Packet | None, float] = {}
        for choice, probability in choices.items():
            choice = _without_mark(choice) if isinstance(choice, Mark) else choice
            packet = self._backlog.first_of_stream(choice) if isinstance(choice, Packet) else None
            if waiting_only and packet is not None and packet is self._backlog.sending:
                packet = self._backlog.second_of_stream(packet)
            odds[packet] = odds.get(packet, 0.0) + probability
        return odds

    def idle(self, start: int, stop: int) -> None:
        """Note that the link's bytes between these positions are left unused."""
        self._idle_slots = self._idle_slots + 1 if start == self._idle_until else 1
        self._idle_until = stop
        if self._idle_slots > MAX_IDLE_SLOTS:
            raise SchedulerError(f"it has sent nothing for {MAX_IDLE_SLOTS:,} slots in a row")
        if self.decided is not None:
            self.decided(self._buffer, None)

    def tell(self, method: Callable[..., object] | None, packet: Packet) -> None:
        if method is not None:
            try:
                method(packet)
            except BaseException as error:
                try:
                    self.fail(error)
                except BaseException as failure:
                    self._watchers.hold(failure)

    def tell_of_rest(self, rest: Packet) -> None:
        # To a scheduler that took over while the piece was on the link, the packet is new.
        self.tell(self._resumed if self._has_picked else self.admitted, rest)

    def fail(self, cause: BaseException) -> None:
        """Go on with the scheduler that `on_failure` gives, or raise SchedulerError."""
        # An interrupt is the user's doing. All else, even sys.exit(), is the plug-in's.
        if isinstance(cause, KeyboardInterrupt):
            raise cause
        error = scheduler_error(self.scheduler, self._buffer.slot, cause)
        if self.on_failure is None:
            raise error
        self.set_scheduler(self.on_failure(error))


def _without_mark(choice: Any) -> object:
    """Return what a `Mark` comes to: its packet, or else a `Drop` of what cannot be marked."""
    packet = choice.packet
    return packet if isinstance(packet, Packet) and packet.ecn_capable else Drop(packet)
