"""Every jump of some paths, as arrays beside their counts, and as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxctmc.run.tracing import EVENT, START

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxctmc.run.tracing import Jumps
    from jaxctmc.system import System

JUMP_NAMES = ("jump", "reaction")  # Of a dimension and a column.
OTHER_CAUSES = {START: "(start)", EVENT: "(event)"}


def jump_arrays(jumps: Jumps, system: System, species: int, points: int) -> xr.Dataset:
    """The first so many of the jumps' variables are species, and the others rules."""
    import xarray as xr

    names = [f"{jump.name} (arrives)" if jump.takes else jump.name for jump in system.jumps]
    causes = np.array([*names, OTHER_CAUSES[EVENT], OTHER_CAUSES[START]], str)  # These count back.
    reactions, places = np.unique(causes, return_inverse=True)
    counts = jumps.state[:, :species]
    is_whole = np.isfinite(counts).all()  # A path that failed may end in NaN.
    arrays = {
        "jump_path": ("jump", jumps.task // points),
        "jump_point": ("jump", jumps.task % points),
        "jump_time": ("jump", jumps.time),
        "jump_reaction": ("jump", places[jumps.cause].astype(np.int32)),
        "jump_counts": (("jump", "species"), counts.astype(np.int64) if is_whole else counts),
        "jump_derived": (("jump", "quantity"), jumps.state[:, species:]),
    }
    return xr.Dataset(arrays, {"reaction": reactions})


def has_jumps(data: xr.Dataset) -> bool:
    return "jump_time" in data


def jump_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for the start of each path, and one for each jump and each event that changes it."""
    import pandas as pd

    swept = data["counts"].dims[:-3]
    sizes = [data.sizes[dim] for dim in swept]
    places = np.unravel_index(data["jump_point"].values, sizes) if swept else ()
    columns = {dim: data[dim].values[at] for dim, at in zip(swept, places, strict=True)}
    columns |= {
        "path": data["jump_path"].values,
        "time": data["jump_time"].values,
        "reaction": data["reaction"].values.astype(object)[data["jump_reaction"].values],
    }
    for states in (data["jump_counts"], data["jump_derived"]):
        for name, values in zip(states[states.dims[1]].values, states.values.T, strict=True):
            columns[f"{name} (species)" if name in columns else str(name)] = values
    order = np.argsort(data["jump_point"].values, kind="stable")
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True)
