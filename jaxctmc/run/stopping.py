"""The sequential stopping rule: grow a sample until its tolerance or a limit is reached.

Each check of the precision is a *look*. Only counted work decides when to look and when to stop,
unless `seconds` is given, so a seed fixes the result.
"""

import enum
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxctmc.run.progress import SAMPLING, Progress
from jaxctmc.run.settings import Effort

# The most jumps to spend on what still looks like zero, or has too few effective samples.
ZERO_CAP = 1e9
WORK_CAP = 1e12  # The most jumps to spend on any tolerance.
CLEAR_OF_ZERO = 4  # Standard errors.
UNBOUNDED_NEED = 1e30  # In place of an infinite need.
EFFECTIVE_SIZE_GROWTH = 2  # The growth while the tolerance is met, but by too few samples.
# Few effective samples can forecast at most this many times the work so far.
MAX_THIN_FORECAST = 16
# With less time left than this share of that spent, another look gains nothing.
MIN_TIME_LEFT_RATIO = 0.03
# If this many times the work does not cut the variance by half that factor, it is at a floor.
FLOOR_WORK_RATIO = 4
CAP_OVERSHOOT, MIN_CAPPED_GROWTH = 1.01, 1.05  # So that a look aimed at the cap reaches it.


class Status(NamedTuple):
    """The precision of a `Refinable` after its latest growth."""

    need: float = math.inf  # The work that the tolerance takes, over that done. Up to 1, it is met.
    is_thin: bool = False  # Whether too few samples carry the error for it to be believed.
    looks_like_zero: bool = False  # If so, no relative tolerance may ever be met.
    work: float = 0.0  # In jumps.
    is_exhausted: bool = False  # Whether it can grow no further.
    seconds_to_finish: float = 0.0  # What it will take to turn the work into an answer.


class Refinable(Protocol):
    """Something that can do more work, and say how precise it is: paths, chains or replicas."""

    @property
    def size(self) -> int:
        """The work so far, in a unit of its own in which variance falls as 1 / size."""

    def grow_to(self, size: int) -> None:
        """Work on until it has about that size."""

    def status(self, effort: Effort) -> Status:
        """Judge the work so far by the effort's tolerance, if there is one."""


class GrowthSchedule(NamedTuple):
    """The schedule of sizes at which to look. It is part of what a seed means."""

    first: int
    limit: float = math.inf
    margin: float = 1.1  # On the growth that seems needed, so that one more look mostly does.
    least_growth: float = 1.2
    most_growth: float = 8  # An early estimate of the need is too rough to go further on.
    grain: int = 1  # Later sizes are multiples of this, which keeps rounding out of the decision.
    aims_at_cap: bool = False  # Whether a look is cut short, so as not to pass the cap on work.
    shared: int | None = None  # The size of a sample that all the work shares, with its error.


class End(enum.Enum):
    """Why the sampling stopped."""

    MET = enum.auto()
    LIMIT = enum.auto()
    SECONDS = enum.auto()
    CAP = enum.auto()
    EXHAUSTED = enum.auto()
    FLOOR = enum.auto()


class Look(NamedTuple):
    status: Status
    end: End | None  # Why this is the last look, if it is.
    growth_to_come: float  # The expected size at the end, over the size now.
    notes: tuple[str, ...] = ()  # For the result, if the last look falls short of the tolerance.


def need_of(half_width: np.ndarray, allowed: np.ndarray | float) -> float:
    """How many times more work the widest of some intervals needs."""
    return float(np.nan_to_num((half_width / allowed) ** 2, posinf=UNBOUNDED_NEED).max())


def _needs_atol(status: Status, effort: Effort) -> bool:
    return status.looks_like_zero and effort.atol is None


def _cap(status: Status, effort: Effort) -> float:
    if effort.paths or effort.seconds or not effort.tolerant:
        return math.inf
    return ZERO_CAP if _needs_atol(status, effort) or status.need <= 1 else WORK_CAP


def _end(
    status: Status, effort: Effort, size: int, pace: GrowthSchedule, time_left_ratio: float
) -> End | None:
    if status.need <= 1 and (not status.is_thin or status.work > ZERO_CAP):
        return End.MET
    if status.is_exhausted:
        return End.EXHAUSTED
    if status.work >= _cap(status, effort):
        return End.CAP
    if time_left_ratio < MIN_TIME_LEFT_RATIO or time_left_ratio * size < 1:
        return End.SECONDS
    return End.LIMIT if size >= pace.limit else None


def _is_at_its_floor(needs: dict[int, float], size: int, pace: GrowthSchedule) -> bool:
    """True if more work has stopped helping, as when the error of a shared sample dominates.
    `needs` holds each look's need, by size.
    """
    latest = size / FLOOR_WORK_RATIO
    earlier = (need for at, need in needs.items() if pace.shared and pace.shared <= at <= latest)
    return needs[size] > 1 and any(need < needs[size] * FLOOR_WORK_RATIO / 2 for need in earlier)


def _growth(status: Status, effort: Effort, pace: GrowthSchedule, time_left_ratio: float) -> float:
    least = pace.least_growth if status.need > 1 else EFFECTIVE_SIZE_GROWTH
    growth = min(max(pace.margin * status.need, least), pace.most_growth)
    if pace.aims_at_cap and status.work:
        to_cap = CAP_OVERSHOOT * _cap(status, effort) / status.work
        growth = min(growth, max(to_cap, MIN_CAPPED_GROWTH))
    # Far from the deadline, go half the way: the speed so far may not last.
    affordable = time_left_ratio if time_left_ratio < 1 else max(1, time_left_ratio / 2)
    return min(growth, 1 + affordable)


def _shortfall(status: Status, effort: Effort, end: End) -> tuple[str, ...]:
    if not effort.tolerant or status.need <= 1:
        return ()
    where = {
        End.CAP: f"at the cap of {_cap(status, effort):.0e} jumps",
        End.LIMIT: "within the paths given",
        End.SECONDS: "within the seconds given",
        End.EXHAUSTED: "within the budget",
        End.FLOOR: "since the start's own sample is too small for it",
    }[end]
    advice = "; the value may be 0, so give atol=" if _needs_atol(status, effort) else ""
    return (f"The tolerance was not met {where}{advice}.",)


def looks(
    subject: Refinable,
    effort: Effort,
    pace: GrowthSchedule,
    clock: Callable[[], float],
    progress: Progress | None = None,
) -> Iterator[Look]:
    """Grow the subject until the effort is spent, with a look after each growth.

    A caller may check what else it must at each look, and leave early.
    """
    began, progress = clock(), progress or Progress(False, clock)
    goal = pace.first
    needs: dict[int, float] = {}
    while True:
        with progress.during(SAMPLING):
            subject.grow_to(int(min(goal, pace.limit)))
            status, size = subject.status(effort), subject.size
        time_left_ratio = math.inf  # The time left, over the time spent here.
        if effort.seconds:
            now = clock()
            seconds_left = effort.seconds - now - status.seconds_to_finish
            time_left_ratio = seconds_left / max(now - began, 1e-9)
        needs[size] = status.need
        end = _end(status, effort, size, pace, time_left_ratio)
        if end is None and effort.tolerant and _is_at_its_floor(needs, size, pace):
            end = End.FLOOR
        if end:
            yield Look(status, end, 1.0, _shortfall(status, effort, end))
            return
        growth = max(min(status.need, pace.limit / size, 1 + time_left_ratio), 1)
        progress.looked(status.need, effort, (clock() - began) * (growth - 1))
        yield Look(status, None, growth)
        wanted = max(size * _growth(status, effort, pace, time_left_ratio), goal + 1)
        goal = math.ceil(wanted / pace.grain) * pace.grain


def spend(
    subject: Refinable,
    effort: Effort,
    pace: GrowthSchedule,
    clock: Callable[[], float],
    foresee: Callable[[float], None] | None = None,
    progress: Progress | None = None,
) -> Look:
    """Grow the subject until the effort is spent, and give the last look.

    `foresee` is told after each other look how many more jumps seem to be needed.
    """
    for look in looks(subject, effort, pace, clock, progress):
        if foresee and look.end is None:
            foresee(_jumps_to_come(look, effort))
    return look


def _jumps_to_come(look: Look, effort: Effort) -> float:
    status = look.status
    whole_job = min(status.work * look.growth_to_come, _cap(status, effort))
    if status.is_thin:  # Nothing tells how rare the outcome is that has hardly been seen.
        least, most = status.work * EFFECTIVE_SIZE_GROWTH, status.work * MAX_THIN_FORECAST
        whole_job = np.clip(whole_job, least, most)
    return whole_job - status.work
