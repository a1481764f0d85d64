"""Whole states for trajectories: the fast counts are drawn from the law of their class."""

import numpy as np

from jaxctmc.algorithms.averaging.classes import FastClasses
from jaxctmc.algorithms.averaging.split import class_variable
from jaxctmc.engine.streams import FULL_ROUNDS, U64, derive, threefry

STREAM = "draw"
MANTISSA_BITS = 53


def _uniforms(seed: int, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One for each path and time, keyed by the time itself, so that the grid does not matter."""
    keys = threefry(np.full(1, seed, U64), paths[..., None], FULL_ROUNDS)
    bits = threefry(keys, (times + 0.0).view(U64), FULL_ROUNDS)
    return (bits >> U64(64 - MANTISSA_BITS)) * 2.0**-MANTISSA_BITS


def _drawn(classes: FastClasses, rows: np.ndarray, picks: np.ndarray, species: int) -> np.ndarray:
    """A state of the class in each row."""
    states = np.zeros((len(rows), species))
    order = np.argsort(rows)
    for members in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1):
        row = rows[members[0]]
        law = classes.at_row(row).law
        cumulative = np.cumsum(law.probability[row % classes.solver.replicates])
        chosen = np.searchsorted(cumulative, picks[members] * cumulative[-1], "right")
        states[members] = law.states[chosen, :species]
    return states


def draw_counts(
    classes: FastClasses, seed: int, times: np.ndarray, rows: np.ndarray, first: int
) -> np.ndarray:
    """From the system's variables (path, point, time, variable) to all the model's counts."""
    split, variables = classes.split, classes.system().variables
    species, (paths, points, _, _) = split.model.species, rows.shape
    counts = np.zeros((paths, points, len(times), len(species)))
    for i, name in enumerate(variables):
        if name in species:
            counts[..., species.index(name)] = rows[..., i]
    numbers = first * points + np.arange(paths * points, dtype=U64).reshape(paths, points)
    for p, part in enumerate(split.parts):
        picks = _uniforms(derive(seed, STREAM, p), numbers, times).ravel()
        class_rows = rows[..., variables.index(class_variable(p))].astype(int).ravel()
        own = [species.index(name) for name in part.species[: part.own]]
        drawn = _drawn(classes, class_rows, picks, part.own)
        counts[..., own] = drawn.reshape(paths, points, len(times), part.own)

    replicates = classes.solver.replicates
    if replicates == 1:
        return counts
    turn = (first + np.arange(paths)) % replicates  # The paths take the replicates in turn.
    return counts.reshape(paths, -1, replicates, *counts.shape[2:])[np.arange(paths), :, turn]
