"""What is said when a scheduler fails or is refused."""

import sysconfig
from pathlib import Path
from traceback import walk_tb

from switchd.core.errors import InputError, SchedulerError, quote
from switchd.core.queue.byte_plan import BytePlan
from switchd.core.queue.plan import Plan
from switchd.core.scheduler import Scheduler
from switchd.core.text.escaping import printable

BYTE_SCHEDULERS = (
    *("fifo", "edf", "greedy", "mix-r", "plan-edf"),
    *("wrr", "codel", "fq-codel", "outlook", "triage"),
)


def check_scheduler(scheduler: object, counts_bytes: bool) -> None:
    if not isinstance(scheduler, Scheduler):
        raise InputError(f"{quote(scheduler)} is not a Scheduler; see create_scheduler()")
    if counts_bytes and not scheduler.on_bytes:
        if (
            not getattr(inner := getattr(scheduler, "inner", None), "on_bytes", True)
            and type(scheduler).on_bytes
        ):
            check_scheduler(inner, counts_bytes)  # It is the one to name.
        raise InputError(
            f"scheduler {type(scheduler).__name__} counts on every packet taking one slot, so it "
            f"cannot run on a link with a bandwidth. These can: {', '.join(BYTE_SCHEDULERS)}"
        )


def scheduler_error(scheduler: Scheduler, slot: int, cause: BaseException) -> SchedulerError:
    detail = cause if isinstance(cause, SchedulerError) else f"{type(cause).__name__}: {cause}"
    is_of_plan = isinstance(cause, AttributeError) and isinstance(cause.obj, BytePlan)
    if is_of_plan and hasattr(Plan, getattr(cause, "name", "")):
        detail = "a plan has tight times only on a slot link"
    text = printable(str(detail))[:500] + printable(_place(cause))
    error = SchedulerError(f"scheduler {type(scheduler).__name__} failed in slot {slot}: {text}")
    error.__cause__ = cause
    return error


def _place(cause: BaseException) -> str:
    """Name the deepest line in the plug-in's own code, rather than in switchd or a library."""
    frames = [
        (str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_filename, line)
        for frame, line in walk_tb(cause.__traceback__)
    ]
    foreign = [frame for frame in frames if frame[0] != "switchd"]
    if not foreign:
        return ""
    # The first code that switchd called is the plug-in, even if that is an installed package.
    plug_in = foreign[0][0]
    *_, (_, file, line) = (f for f in foreign if f[0] == plug_in or not _is_library(f[1]))
    return f" ({file}, line {line})"


def _is_library(file: str) -> bool:
    path = Path(file)
    return (
        file.startswith("<")
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    )
