"""Progress reports, and the clock of a run.

Once work has taken a while, one line gives its phase, its precision and the time left, in a
terminal, a notebook or a log. `Clock` counts a run's seconds without those spent compiling.
"""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jaxctmc.run.compiling import meter
from jaxctmc.run.settings import Effort

if TYPE_CHECKING:
    from rich.status import Status

MIN_CLOCK_SECONDS = 1e-6  # The least that is reported, so that one can divide by it.

DELAY = 1.5  # Seconds. Shorter work would only make the line flicker.
PILOT, SAMPLING, SETTLING, SOLVING = "pilot", "sampling", "settling", "solving"
# A tolerance that needs so many times the work tells nothing of the precision.
MAX_REPORTED_NEED = 1e20
MINUTE, HOUR = 60, 3600


class Display(Protocol):
    """Where progress goes. `show` presents the latest line, in place of the last where it can."""

    interval: float  # Seconds between two lines.

    def show(self, line: str) -> None: ...

    def clear(self) -> None:
        """Remove the line. It is called at the end, whether or not anything was shown."""


class _Terminal:
    interval = 0.2

    def __init__(self) -> None:
        self._status: Status | None = None

    def show(self, line: str) -> None:
        from rich.console import Console
        from rich.text import Text

        if self._status is None:
            self._status = Console(stderr=True).status(Text(line))
            self._status.start()
        self._status.update(Text(line))

    def clear(self) -> None:
        if self._status is not None:
            self._status.stop()


class _Notebook:
    """An output that is updated in place, which needs no widgets."""

    interval = 0.5

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, line: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)

    def clear(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)


class _Log:
    interval = 5.0

    def show(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        pass


def is_in_notebook() -> bool:
    """True inside a Jupyter kernel. Merely importing a kernel's package, as some libraries do, does
    not count.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def display_here() -> Display:
    if is_in_notebook():
        return _Notebook()
    return _Terminal() if sys.stderr.isatty() else _Log()


class Clock:
    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._compiled = meter.seconds

    def __call__(self) -> float:
        compiling = meter.seconds - self._compiled
        return max(time.perf_counter() - self._began - compiling, MIN_CLOCK_SECONDS)

    def excuse(self, seconds: float) -> None:
        """Leave out time that other processes spent on compiling."""
        self._began += seconds


class _WorkCount(NamedTuple):
    """How much of the current work is done, and how much was done when it was first reported."""

    unit: str
    done: float
    total: float
    first_done: float
    first_seconds: float


def duration(seconds: float) -> str:
    if seconds < 2 * MINUTE:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / MINUTE:.0f} min" if seconds < 2 * HOUR else f"{seconds / HOUR:,.1f} h"


def precision(need: float, effort: Effort) -> str:
    """The precision of the widest interval, in words. `need` is the work that the tolerance takes,
    over that done.
    """
    if not (effort.tolerant and need < MAX_REPORTED_NEED):
        return ""
    excess = math.sqrt(need)
    if effort.rtol and effort.atol:
        return f"{excess:.2g} times the tolerance"
    if effort.rtol:
        return f"±{100 * excess * effort.rtol:.3g}% reached, ±{100 * effort.rtol:.3g}% asked"
    return f"±{excess * (effort.atol or 0):.3g} reached, ±{effort.atol:.3g} asked"


class Progress:
    """The progress line. A thread of its own shows it, since compiling and solving block for a
    while.

    Work outside a named phase prepares the sampling, and counts as a pilot.
    """

    def __init__(self, wanted: bool | None, clock: Callable[[], float]) -> None:
        self.wanted = (sys.stderr.isatty() or is_in_notebook()) if wanted is None else wanted
        self._clock = clock
        self._phase, self._part, self._precision = PILOT, "", ""
        self._count: _WorkCount | None = None
        self._end = 0.0  # The time on the clock at which the sampling is expected to end.
        self._deadline = math.inf  # The time at which it must end.
        self._closed = threading.Event()
        self._thread = None
        if self.wanted:
            display = display_here()
            self._thread = threading.Thread(target=self._display_loop, args=[display], daemon=True)
            self._thread.start()

    @contextlib.contextmanager
    def during(self, phase: str) -> Iterator[None]:
        outer, self._phase, self._count = self._phase, phase, None
        try:
            yield
        finally:
            self._phase, self._count = outer, None

    @contextlib.contextmanager
    def within(self, part: str) -> Iterator[None]:
        """Label the line during a part of the call, such as a point of a sweep."""
        self._part = part
        try:
            yield
        finally:
            self._part, self._precision, self._end = "", "", 0.0

    def show(self, unit: str, done: float, total: float) -> None:
        """Report work done. If the total is unknown, pass `done` for it; such a report gives way to
        work with a known total.
        """
        known = self._count
        if known and known.unit != unit and done == total and known.done < known.total:
            return
        if known and (known.unit, known.total) == (unit, total) and done >= known.done:
            self._count = known._replace(done=done)
        else:
            self._count = _WorkCount(unit, done, total, done, self._clock())

    def looked(self, need: float, effort: Effort, seconds_left: float) -> None:
        """Report the precision reached, after a look of the stopping rule."""
        self._precision = precision(need, effort)
        self._end, self._deadline = self._clock() + seconds_left, effort.deadline

    def _seconds_left(self, count: _WorkCount | None) -> float:
        now, at_hand = self._clock(), 0.0
        if count and count.done > count.first_done:
            speed = (count.done - count.first_done) / max(now - count.first_seconds, 1e-9)
            at_hand = (count.total - count.done) / speed
        return min(max(self._end - now, at_hand), self._deadline - now)

    def line(self) -> str:
        phase, count = "compiling" if meter.is_running else self._phase, self._count
        parts = []
        if count and phase != "compiling":
            of_all = f" of {count.total:,.0f}" * (count.done < count.total)
            parts.append(f"{count.done:,.0f}{of_all} {count.unit}")
        if phase == SAMPLING:
            parts.append(self._precision)
            if 0 < (left := self._seconds_left(count)) < math.inf:
                parts.append(f"about {duration(left)} left")
        where = f"point {self._part}, " if self._part else ""
        details = "; ".join(filter(None, parts))
        return f"{where}{phase}: {details}" if details else f"{where}{phase}"

    def _display_loop(self, display: Display) -> None:
        wait = DELAY
        try:
            while not self._closed.wait(wait):
                display.show(self.line())
                wait = display.interval
        finally:
            display.clear()

    def close(self) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join()
