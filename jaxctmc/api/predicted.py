"""The data beside a fitted model's predictive bands, labelled for a result."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxctmc.algorithms.common.fitted import QUANTILES, Bands
from jaxctmc.api.data import Data

MOST_ROWS = 20_000  # That a result keeps, for its plot.


def predicted(data: Data, bands: Bands) -> xr.Dataset:
    observations, table = data.observations, data.observations.table
    rows = slice(None, None, math.ceil(len(table.times) / MOST_ROWS))
    arrays = {
        "band": (("condition", "curve_time", "observable", "quantile"), bands.values),
        "row_time": ("row", table.times[rows]),
        "row_condition": ("row", observations.points[rows]),
        "row_unit": ("row", observations.units[rows]),
        "row_value": (("row", "observable"), table.values[rows]),
    }
    labels = {
        "condition": np.array(data.condition_labels, str),
        "curve_time": bands.times,
        "observable": table.names,
        "quantile": list(QUANTILES),
    }
    return xr.Dataset(arrays, labels)


def by_the_tables_clock(data: Data, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """A result's arrays, whose times so far run from the model's start."""
    merged, origin = xr.merge(parts, join="exact"), data.observations.table.origin
    times = (name for name in ("time", "curve_time", "row_time") if name in merged)
    return merged.assign({name: merged[name] + origin for name in times})
