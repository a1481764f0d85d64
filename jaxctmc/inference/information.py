"""The Fisher information of one cell in a snapshot, through the noise of its measurement.

It is the sum of dp dp' / p over all that could be seen, with p from the master equation (Fox and
Munsky, 2019). Continuous noise takes a quadrature.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from jaxctmc.errors import ModelError
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.master_equation import MOST_REFINEMENTS, precise
from jaxctmc.inference.master_equation.boxes import Boxes, Snapshot
from jaxctmc.inference.priors import frozen
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.evaluate import at_points, evaluate, tabulate
from jaxctmc.symbolic.measurement import SEEN, Measurement

STEP = 1e-4  # Of the central differences, on the log scale.
MOST_LOST, TAIL = 1e-10, 45.0  # Of the boxes; and the negative logarithm of it for the series.
LEAST_MASS = 1e-13  # Of a state or an outcome that counts.
NORMAL_SCORES, PANEL_NODES = np.arange(-7.0, 7.1), 4
MOST_NUMBERS = 5e7
DECIMALS = 8  # To which two measured values are one.
RTOL = 1e-5  # Of the total probability, and of the matrix between two steps in time.


def _snapshots(boxes: Boxes, values: np.ndarray) -> list[Snapshot]:
    """By row of the table."""
    return sorted(boxes.snapshots(values), key=lambda snapshot: snapshot.stop.rows[0])


def _check_size(numbers: float) -> None:
    if numbers > MOST_NUMBERS:
        raise TooManyStates("too many pairs of a state and what is seen of it")


def _panels(quantiles: np.ndarray) -> np.ndarray:
    """Edges that are as close as the quantiles (state, quantile) of any one state."""
    starts, widths = quantiles[:, :-1].ravel(), np.diff(quantiles).ravel()
    starts, ends = starts[widths > 0], (starts + widths)[widths > 0]
    order = np.argsort(starts)
    starts, ends = starts[order], np.minimum.accumulate(ends[order][::-1])[::-1]
    edges = [starts[0]]
    while (following := np.searchsorted(starts, edges[-1])) < len(starts):
        edges.append(
            min(
                ends[following],
                starts[following]
                if starts[following] > edges[-1] + (ends[following] - starts[following])
                else np.inf,
            )
        )
    return np.unique([*edges, quantiles.max()])


def _nodes(measurement: Measurement, snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """What a noisy column could show, with the weights that sum over that."""
    assert measurement.draw
    values = at_points(
        snapshot.values, np.s_[np.flatnonzero(snapshot.probability > LEAST_MASS), None]
    )
    offset, scale = evaluate(measurement[:2], values)
    drawn = np.atleast_2d(frozen(measurement.draw, values).ppf(special.ndtr(NORMAL_SCORES)))
    if measurement.draw.distribution in DISCRETE_DISTRIBUTIONS:
        low, high = np.nanmin(drawn), np.nanmax(drawn)
        _check_size((high - low) * max(np.size(offset), np.size(scale)))
        seen = np.unique((offset + scale * np.arange(max(low, 0), high + 1)).round(DECIMALS))
        return seen, np.ones(len(seen))
    edges = _panels(np.sort(np.nan_to_num(offset + scale * drawn), 1))
    places, weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + places)).ravel(), (halves * weights).ravel()


class _Outcomes:
    """All that could be seen of one snapshot: each set of exact values, with each of the others."""

    def __init__(self, measurements: tuple[Measurement, ...], snapshot: Snapshot) -> None:
        self._exact = [m.offset for m in measurements if not m.draw]
        self._known = np.unique(self._seen(snapshot), axis=0)
        self._noisy = [(m.log_density, *_nodes(m, snapshot)) for m in measurements if m.draw]
        sizes = [len(nodes) for _, nodes, _ in self._noisy]
        _check_size(math.prod(sizes) * len(self._known))
        _check_size(max(math.prod(sizes[:-1]), *sizes, 1) * len(snapshot.probability))

    def _seen(self, snapshot: Snapshot) -> np.ndarray:
        found = tabulate(self._exact, snapshot.values, snapshot.probability.shape)
        return np.c_[found.round(DECIMALS) + 0.0, 0 * snapshot.probability]

    def probabilities(self, snapshot: Snapshot) -> np.ndarray:
        both, size = np.vstack([self._known, self._seen(snapshot)]), len(snapshot.probability)
        codes = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        joint = sparse.csr_array(
            (snapshot.probability, (codes[len(self._known) :], np.arange(size))), (len(both), size)
        )
        joint, values = joint[codes[: len(self._known)]], at_points(snapshot.values, np.s_[:, None])
        factors = [np.ones((size, 1))]
        for density, nodes, weights in self._noisy:
            logs = evaluate([density], {**values, SEEN: nodes})[0] + 0 * factors[0]
            factors.append(np.exp(np.where(logs < np.inf, logs, -np.inf)) * weights)
        for factor in factors[1:-1]:
            factors[0] = (factors[0][..., None] * factor[:, None]).reshape(size, -1)
        if factors[0].shape[1] == 1:
            return (joint @ (factors[0] * factors[-1])).ravel()
        return np.ravel([(factors[0].T * row.toarray()) @ factors[-1] for row in joint])


def _matrices(boxes: Boxes, space: ParameterSpace) -> Iterator[np.ndarray]:
    point, steps = space.points(boxes.values), STEP * np.eye(len(boxes.values))
    sides = [
        [_snapshots(boxes, space.values(point + way)) for way in ways] for ways in (steps, -steps)
    ]
    for i, snapshot in enumerate(_snapshots(boxes, boxes.values)):
        outcomes = _Outcomes(boxes.segments.data.measurements, snapshot)
        probability = outcomes.probabilities(snapshot)
        if not abs(probability.sum() - 1) < 10 * RTOL:
            raise ModelError(
                f"The densities of what is seen sum to {probability.sum():.6g}, and not to 1. Give "
                "each noise a width above 0 in every state, and no sharp edge."
            )
        above, below = np.array(
            [[outcomes.probabilities(own[i]) for own in side] for side in sides]
        )
        is_kept = probability > LEAST_MASS
        slopes = (above - below)[:, is_kept] / (2 * STEP)
        yield slopes / probability[is_kept] @ slopes.T


def fisher_information(boxes: Boxes, space: ParameterSpace) -> np.ndarray:
    """(row, parameter, parameter), by the coordinates. Each snapshot is an empty row."""
    boxes = precise(dataclasses.replace(boxes, tail=TAIL), boxes.values, MOST_LOST)
    found = np.array(list(_matrices(boxes, space)))
    while boxes.segments.is_discretised:
        if boxes.refinement == MOST_REFINEMENTS:
            raise TooManyStates("too fine a grid of times, or of the values of a draw,")
        boxes, coarse = boxes.solved_with(boxes.limits, boxes.tail, boxes.refinement + 1), found
        found = np.array(list(_matrices(boxes, space)))
        if np.abs(found - coarse).max() <= 10 * RTOL * np.abs(found).max():
            break
    return found
