"""Stochastic reaction networks in JAX: answers with error bars.

Names load when first used, so that importing the package, and `--help`, need no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("ModelError", "ResultWarning", "SimulationError"),
    "io.load": ("load",),
    "network.inputs": ("Input",),
    "network.network": ("Network",),
    "network.observables": (
        "CV",
        "Autocorrelation",
        "Correlation",
        "Covariance",
        "Fano",
        "Firings",
        "FirstPassage",
        "Integral",
        "Reached",
        "TimeAverage",
        "Variance",
    ),
    "network.reaction": ("Event", "Reaction"),
    "run.settings": ("Execution",),
    "results.distribution": ("Distribution",),
    "results.estimate": ("Estimate",),
    "results.fit": ("Fit",),
    "results.posterior": ("Posterior",),
    "results.loading": ("load_result",),
    "results.trajectories": ("Trajectories",),
    "estimators.averaging.process": ("averaged",),
    "api.differentiable": ("differentiable",),
    "api.distribution": ("distribution",),
    "api.fit": ("fit",),
    "api.fixed_times": ("expectation", "hessian", "sensitivity"),
    "api.likelihood": ("loglikelihood", "posterior"),
    "api.simulate": ("simulate",),
    "api.starts": ("StartAt",),
    "api.stationary": ("stationary",),
}
__all__ = [
    "CV",
    "Autocorrelation",
    "Correlation",
    "Covariance",
    "Distribution",
    "Estimate",
    "Event",
    "Execution",
    "Fano",
    "Firings",
    "FirstPassage",
    "Fit",
    "Input",
    "Integral",
    "ModelError",
    "Network",
    "Posterior",
    "Reached",
    "Reaction",
    "ResultWarning",
    "SimulationError",
    "StartAt",
    "TimeAverage",
    "Trajectories",
    "Variance",
    "averaged",
    "differentiable",
    "distribution",
    "expectation",
    "fit",
    "hessian",
    "load",
    "load_result",
    "loglikelihood",
    "methods",
    "models",
    "posterior",
    "sensitivity",
    "simulate",
    "stationary",
]

if TYPE_CHECKING:
    from jaxctmc import methods, models
    from jaxctmc.api.differentiable import differentiable
    from jaxctmc.api.distribution import distribution
    from jaxctmc.api.fit import fit
    from jaxctmc.api.fixed_times import expectation, hessian, sensitivity
    from jaxctmc.api.likelihood import loglikelihood, posterior
    from jaxctmc.api.simulate import simulate
    from jaxctmc.api.starts import StartAt
    from jaxctmc.api.stationary import stationary
    from jaxctmc.errors import ModelError, ResultWarning, SimulationError
    from jaxctmc.estimators.averaging.process import averaged
    from jaxctmc.io.load import load
    from jaxctmc.network.inputs import Input
    from jaxctmc.network.network import Network
    from jaxctmc.network.observables import (
        CV,
        Autocorrelation,
        Correlation,
        Covariance,
        Fano,
        Firings,
        FirstPassage,
        Integral,
        Reached,
        TimeAverage,
        Variance,
    )
    from jaxctmc.network.reaction import Event, Reaction
    from jaxctmc.results.distribution import Distribution
    from jaxctmc.results.estimate import Estimate
    from jaxctmc.results.fit import Fit
    from jaxctmc.results.loading import load_result
    from jaxctmc.results.posterior import Posterior
    from jaxctmc.results.trajectories import Trajectories
    from jaxctmc.run.settings import Execution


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
