"""What the entry points return; files and plots."""

from .base import load_result
from .distribution import Distribution
from .estimate import Estimate
from .fit import Fit
from .trajectories import Trajectories

__all__ = ["Distribution", "Estimate", "Fit", "Trajectories", "load_result"]
