"""The coordinates in which parameters are searched, sampled and given symmetric intervals."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.evaluate import Numbers


class ParameterSpace(NamedTuple):
    """A positive parameter has its logarithm. One that may be negative has arcsinh(value / unit),
    which is a logarithm too far from 0.
    """

    units: np.ndarray  # 0 for a logarithm.
    low: np.ndarray
    high: np.ndarray
    log_prior: Callable[..., Numbers] | None = None  # Of points (..., parameter), and perhaps `xp`.

    @staticmethod
    def within(
        units: np.ndarray, low: Numbers = -np.inf, high: Numbers = np.inf
    ) -> "ParameterSpace":
        """From bounds on the values."""
        space = ParameterSpace(units, units, units)
        low = np.where(units == 0, np.maximum(low, 0), low)
        return ParameterSpace(units, space.points(low), space.points(high))

    def values(self, points: Numbers, xp: ModuleType = np) -> Numbers:
        return xp.where(self.units == 0, xp.exp(points), self.units * xp.sinh(points))

    @np.errstate(all="ignore")
    def points(self, values: Numbers) -> np.ndarray:
        return np.where(self.units == 0, np.log(values), np.arcsinh(values / self.units))

    def derivatives(self, points: Numbers, xp: ModuleType = np) -> Numbers:
        """Of each value by its coordinate."""
        return xp.where(self.units == 0, xp.exp(points), self.units * xp.cosh(points))

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.low, self.high)
