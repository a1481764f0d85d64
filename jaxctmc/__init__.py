"""Stochastic reaction networks in JAX: answers with error bars.

Names load when first used, so that importing the package, and `--help`, need no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "network.errors": ("ModelError", "ResultWarning", "SimulationError"),
    "network.load": ("load",),
    "network.network": ("Network",),
    "network.observables": ("Integral", "TimeAverage"),
    "network.reaction": ("Event", "Reaction"),
    "execution.settings": ("Execution",),
    "results": ("Distribution", "Estimate", "Fit", "Trajectories", "load_result"),
    "api.averaging": ("averaged",),
    "api.differentiable": ("differentiable",),
    "api.distribution": ("distribution",),
    "api.estimates": ("expectation", "hessian", "sensitivity"),
    "api.fit": ("fit",),
    "api.simulate": ("simulate",),
    "api.stationary": ("stationary",),
}
__all__ = [
    "Distribution", "Estimate", "Event", "Execution", "Fit", "Integral", "ModelError", "Network", "Reaction",
    "ResultWarning", "SimulationError", "TimeAverage", "Trajectories", "averaged", "differentiable", "distribution",
    "expectation", "fit", "hessian", "load", "load_result", "methods", "models", "sensitivity", "simulate", "stationary",
]  # fmt: skip

if TYPE_CHECKING:
    from . import methods, models
    from .api.averaging import averaged
    from .api.differentiable import differentiable
    from .api.distribution import distribution
    from .api.estimates import expectation, hessian, sensitivity
    from .api.fit import fit
    from .api.simulate import simulate
    from .api.stationary import stationary
    from .execution.settings import Execution
    from .network.errors import ModelError, ResultWarning, SimulationError
    from .network.load import load
    from .network.network import Network
    from .network.observables import Integral, TimeAverage
    from .network.reaction import Event, Reaction
    from .results import Distribution, Estimate, Fit, Trajectories, load_result


def __getattr__(name: str) -> Any:
    if name in ("methods", "models"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
