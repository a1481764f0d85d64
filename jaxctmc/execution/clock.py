"""The seconds of a run, compilation excluded."""

import time

from jaxctmc.execution.compiling import meter

TICK = 1e-6  # The least that is reported, so that one can divide by it.


class Clock:
    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._compiled = meter.seconds

    def __call__(self) -> float:
        compiling = meter.seconds - self._compiled
        return max(time.perf_counter() - self._began - compiling, TICK)

    def excuse(self, seconds: float) -> None:
        """Leave out time that other processes spent on compiling."""
        self._began += seconds
