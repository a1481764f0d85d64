"""Fit a control variate to a pilot's paths, backwards in time.

The linear control variate takes its weights from the adjoint of the pilot's mean Jacobian, shrunk
by a regression where the adjoint predicts badly.

The polynomial one has weights that depend on the state, and is fitted by least squares on each
piece of time in turn. Each regression has the piece's own control taken out of its target, so it
sees almost none of the paths' noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate.martingale import Basis, ControlVariate, polynomials
from jaxctmc.estimators.control_variate.path_statistics import GridPaths, PathStatistics, SweepPoint
from jaxctmc.estimators.sampling.differentiable import assigned, backwards, namespace, repeated
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, Expr

SHRINKAGE_PASSES = 2  # The first pass takes most of the noise out of the second.
SIGNIFICANT_ERRORS = 2  # Standard errors. A shrinkage factor that is closer to 1 than this is 1.
SMALL_NORM, STIFFEST = 1 / 32, 1e30  # Of a matrix: for two terms of its exponential, and at most.
ROUNDING = 1e-9  # Of a prediction: a smaller spread is none.


def mean_differences(
    expressions: Sequence[Expr], species: Sequence[str], values: Values, groups: int
) -> np.ndarray:
    """(group, expression, species): what one more molecule adds, over states (group, path).

    Unlike a derivative, it serves thresholds, and powers of a count that is 0.
    """
    xp = namespace(values[species[0]])
    differences = xp.zeros((groups, len(expressions), len(species)))
    as_they_are = evaluate(expressions, values, xp)
    for s, name in enumerate(species):
        readers = [e for e, expression in enumerate(expressions) if name in expression.symbols]
        one_more = {**values, name: values[name] + 1}
        raised = evaluate([expressions[e] for e in readers], one_more, xp)
        for e, value in zip(readers, raised, strict=True):
            differences = assigned(differences, np.s_[:, e, s], (value - as_they_are[e]).mean(-1))
    # A rate law may be undefined in a state that cannot be reached.
    return xp.where(xp.isfinite(differences), differences, 0)


class _Halves(NamedTuple):
    """What half of each piece does to the adjoint, going back."""

    carried: np.ndarray  # (piece, species, species)
    sourced: np.ndarray  # (piece, species, observable): from an integrand.


class Adjoint(NamedTuple):
    """The gradient of each target by the counts, as (..., species, target)."""

    at_nodes: np.ndarray
    at_middles: np.ndarray  # Of the pieces.

    @staticmethod
    def of(point: SweepPoint, rows: np.ndarray, on_grid: GridPaths) -> Adjoint:
        """The adjoint along a pilot's rows (path, node, column)."""
        stats, xp = point.path_stats, namespace(rows)
        states = {name: rows[..., i].T for i, name in enumerate(stats.system.variables)}
        times = on_grid.grid[:, None]
        formulas = [*stats.rates, *stats.problem.expressions]
        values = {**point.constants, **states, TIME_NAME: times}
        differences = mean_differences(formulas, stats.species, values, len(on_grid.grid))
        of_rates, of_observables = xp.split(differences.swapaxes(1, 2), [len(stats.rates)], axis=2)
        halves = _halves(of_rates @ stats.changes, of_observables, np.diff(on_grid.grid))

        observables = stats.problem.observables
        kinds = np.tile(np.arange(len(observables)), len(stats.problem.times))
        sources = halves.sourced[..., kinds] * stats.spans(on_grid.grid)[:, None]
        is_at_an_instant = np.array([observables[kind].start is None for kind in kinds])
        is_read = (np.arange(len(on_grid.grid))[:, None] == on_grid.ends) & is_at_an_instant
        estimates = xp.where(is_read[:, None], of_observables[..., kinds], 0)
        carried = halves.carried
        added = carried @ sources + sources + estimates[:-1]
        inputs = carried @ carried, added
        at_nodes = backwards(lambda later, whole, own: whole @ later + own, estimates[-1], inputs)
        return Adjoint(at_nodes, carried @ at_nodes[1:] + sources)

    def thinned(self, grid: np.ndarray, kept: np.ndarray) -> Adjoint:
        """On the pieces between some of the nodes."""
        lengths = np.diff(grid)[:, None, None]
        areas = np.add.reduceat(self.at_middles * lengths, kept[:-1])
        return Adjoint(self.at_nodes[kept], areas / np.diff(grid[kept])[:, None, None])


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """To three digits, by squaring. SciPy's is slow on many small ones, and JAX's to compile."""
    xp = namespace(matrices)
    norm = xp.nan_to_num(xp.abs(matrices).sum(-1).max())
    squarings = xp.ceil(xp.log2(xp.clip(norm, SMALL_NORM, STIFFEST) / SMALL_NORM))
    small = matrices / 2**squarings
    less_identity = repeated(lambda e: 2 * e + e @ e, small + small @ small / 2, squarings)
    return np.eye(matrices.shape[-1]) + less_identity


def _halves(transposed_jacobians: np.ndarray, sources: np.ndarray, lengths: np.ndarray) -> _Halves:
    """One matrix exponential a piece, which is stable however stiff the network is."""
    species, observables = sources.shape[1:]
    xp = namespace(sources)
    top = xp.concatenate([transposed_jacobians, sources], axis=2)
    top = (top[:-1] + top[1:]) / 2 * (lengths / 2)[:, None, None]
    generators = xp.concatenate([top, np.zeros((len(lengths), observables, top.shape[2]))], axis=1)
    exponentials = _exponentials(generators)
    return _Halves(exponentials[:, :species, :species], exponentials[:, :species, species:])


def _shrinkage(predicted: np.ndarray, actual: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The slope of a regression along the last axis, drawn towards 1 where it is uncertain.

    Without this factor, the adjoint explodes on toggles and oscillators. Both inputs have mean 0.
    """
    xp = namespace(actual)
    squares = xp.einsum("...n,...n", predicted, predicted)
    derivative = xp.einsum("...n,...n", predicted, actual) / squares
    scatter = xp.einsum("...n,...n", actual, actual) / squares - derivative**2
    uncertainty = SIGNIFICANT_ERRORS**2 * xp.maximum(scatter, 0) / predicted.shape[-1]
    shrunk = 1 + (derivative - 1) * xp.maximum(1 - uncertainty / (derivative - 1) ** 2, 0)
    return xp.where((squares > (ROUNDING * size) ** 2) & xp.isfinite(shrunk), shrunk, 1)


def linear_control_variate(
    stats: PathStatistics, on_grid: GridPaths, adjoint: Adjoint
) -> ControlVariate:
    basis, xp = Basis.of(on_grid), namespace(on_grid.counts)
    gradients = adjoint.at_nodes.swapaxes(1, 2)  # (node, target, species)
    weights = (stats.changes @ adjoint.at_middles).swapaxes(1, 2)  # (piece, target, reaction)
    controls = weights @ on_grid.compensated
    ahead = on_grid.outcomes - (0 if on_grid.accrued is None else on_grid.accrued)
    ahead = xp.broadcast_to(ahead, (len(on_grid.grid), *on_grid.outcomes.shape))

    # The weights of a piece are shrunk by the factor of the prediction at its end.
    shrinkage = np.ones(gradients.shape[:2])
    if not stats.is_linear:
        predicted = gradients @ (on_grid.counts - basis.centres[..., None])
        size = xp.einsum("iqs,is->iq", xp.abs(gradients), xp.abs(basis.centres))
        actual = ahead
        for _ in range(SHRINKAGE_PASSES):
            shrinkage = _shrinkage(predicted, actual - actual.mean(-1, keepdims=True), size)
            actual = ahead - _from_each_node_on(shrinkage[1:, :, None] * controls)

    constants = ahead.mean(-1) - _from_each_node_on(shrinkage[1:] * controls.mean(-1))
    derivatives = shrinkage[..., None] * gradients * basis.spreads[:, None]
    levels = xp.concatenate([constants[..., None], derivatives], -1)
    levels = xp.where(on_grid.is_open[..., None], levels, 0)
    return ControlVariate(basis, levels, (shrinkage[1:, :, None] * weights)[..., None])


def _from_each_node_on(by_piece: np.ndarray) -> np.ndarray:
    xp = namespace(by_piece)
    return xp.cumulative_sum(by_piece[::-1], axis=0, include_initial=True)[::-1]


# The ridge penalty, in paths. It pulls coefficients that the pilot cannot determine, as at a fixed
# start, towards those of the next node.
RIDGE = 0.1


def polynomial_control_variate(
    stats: PathStatistics, on_grid: GridPaths, nonlinear: tuple[int, ...], degree: int
) -> ControlVariate:
    basis = Basis.of(on_grid)._replace(nonlinear=nonlinear, degree=degree)
    algebra = polynomials(len(stats.species), nonlinear, degree)
    functions = basis.at(on_grid.counts)
    grams = functions @ functions.swapaxes(1, 2)
    inverses = np.linalg.inv(grams + RIDGE * np.eye(basis.size))
    # From a function of a piece's last state to its mean, given the first.
    backwards = inverses[:-1] @ (functions[:-1] @ functions[1:].swapaxes(1, 2))
    steps = stats.changes / basis.spreads[:, None]
    rescalings = np.exp(-np.diff(np.log(basis.spreads), axis=0) @ algebra.powers.T)

    pieces, reactions, _ = on_grid.compensated.shape
    levels = np.zeros((pieces + 1, basis.size, stats.targets))
    weights = np.zeros((pieces, reactions, basis.size, stats.targets))
    accrued = on_grid.accrued
    if accrued is None:
        accrued = np.zeros((pieces + 1, stats.targets, 1))
    for i in reversed(range(pieces)):
        later = levels[i + 1].copy()
        expected = later.T @ functions[i + 1] + accrued[i + 1]
        if (ends_here := on_grid.ends == i + 1).any():
            expected[ends_here] = on_grid.outcomes[ends_here]
            last = (on_grid.outcomes - accrued[i + 1])[ends_here]
            later[:, ends_here] = inverses[i + 1] @ functions[i + 1] @ last.T

        at_end = backwards[i] @ algebra.differences(later, steps[i + 1])
        by_firing = at_end.swapaxes(1, 2) @ functions[i]
        control = np.einsum("kqn,kn->qn", by_firing, on_grid.compensated[i])
        guess = later * rescalings[i][:, None]
        missed = expected - accrued[i] - control - guess.T @ functions[i]
        levels[i] = (guess + inverses[i] @ (functions[i] @ missed.T)) * on_grid.is_open[i]
        # A firing comes in the middle of its piece, on average.
        weights[i] = (at_end + algebra.differences(levels[i], steps[i])) / 2
    return ControlVariate(basis, levels.swapaxes(1, 2).copy(), np.moveaxis(weights, 3, 1).copy())
