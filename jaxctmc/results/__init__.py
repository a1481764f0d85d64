"""What the entry points return; files and plots."""

from jaxctmc.results.base import load_result
from jaxctmc.results.distribution import Distribution
from jaxctmc.results.estimate import Estimate
from jaxctmc.results.fit import Fit
from jaxctmc.results.trajectories import Trajectories

__all__ = ["Distribution", "Estimate", "Fit", "Trajectories", "load_result"]
