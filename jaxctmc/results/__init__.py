"""What the entry points return; files and plots.

Names load when first used, so that trajectories wait for neither SciPy nor xarray.
"""

import importlib
from typing import Any

__all__ = ["Distribution", "Estimate", "Fit", "Posterior", "Trajectories", "load_result"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("jaxctmc"), name)
