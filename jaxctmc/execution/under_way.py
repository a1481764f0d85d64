"""What is delayed and still under way, as further variables of a state.

A queue has one for each of its slots and each number of an item: first the time that is left,
which is infinite in an empty slot, and then the values that an event has saved. Items are sorted.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxctmc.engine.couplings import original_name
from jaxctmc.engine.events import item_widths
from jaxctmc.engine.system import System

PREFIX = "(queued "


def queue_names(system: System) -> list[str]:
    """For each of its `delayed`, one that the copies of a coupling share."""
    own = (
        original_name(d.name).rpartition("#")[0]
        if d.arrival is None
        else f"{d.name} {original_name(system.jumps[d.arrival].takes)}"
        for d in system.delayed
    )
    return [
        f"{PREFIX}{width}) {name}" for name, width in zip(own, item_widths(system), strict=True)
    ]


def variable(queue: str, part: int, slot: int) -> str:
    return f"{queue} {part},{slot}"


def queue_of(variable: str) -> str:
    return variable.rpartition(" ")[0]


def as_variables(system: System, columns: np.ndarray, now: float) -> dict[str, np.ndarray]:
    """From the last columns (path, column) of a plan that has `slots`."""
    widths = item_widths(system)
    found: dict[str, np.ndarray] = {}
    items = columns.reshape(len(columns), sum(widths), -1)
    for queue, own in zip(
        queue_names(system), np.split(items, np.cumsum(widths)[:-1], 1), strict=True
    ):
        used = np.isfinite(own[:, 0]).sum(1).max()
        own = np.take_along_axis(own, np.argsort(own[:, :1], kind="stable")[..., :used], -1)
        own[:, 0] -= now
        found |= {variable(queue, *at): own[:, *at] for at in np.ndindex(own.shape[1:])}
    return found


def as_tables(system: System, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """For each of its `delayed`, (part, slot, path). Each has an empty slot at its end."""
    paths, tables = len(next(iter(values.values()))), []
    for queue, width in zip(queue_names(system), item_widths(system), strict=True):
        used = next(slot for slot in itertools.count() if variable(queue, 0, slot) not in values)
        tables.append(np.full((width, used + 1, paths), np.inf))
        for at in np.ndindex(width, used):
            tables[-1][at] = values[variable(queue, *at)]
    return tables
