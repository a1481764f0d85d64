"""The linear guide: the adjoint of the pilot's mean Jacobian, trusted as far as it predicts.

The curved guide: a polynomial in the counts, fitted backwards in time piece by piece.

Its weights depend on the state. Each regression has the piece's control taken out of its target,
so it sees almost none of the paths' noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate.martingale import Basis, Guide, polynomials
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, Point, Walks
from jaxctmc.estimators.sampling.differentiable import assigned, backwards, namespace, repeated
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, Expr

TRUST_PASSES = 2  # The first one's control takes most of the noise out of the second.
SIGNIFICANT = 2  # Standard errors. A trust that is closer to 1 than this is 1.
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
    # A law may be undefined in a state that cannot be reached.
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
    def of(point: Point, rows: np.ndarray, walks: Walks) -> Adjoint:
        """From a pilot's rows (path, node, column)."""
        ledger, xp = point.ledger, namespace(rows)
        states = {name: rows[..., i].T for i, name in enumerate(ledger.system.variables)}
        times = walks.grid[:, None]
        formulas = [*ledger.rates, *ledger.problem.expressions]
        values = {**point.constants, **states, TIME_NAME: times}
        differences = mean_differences(formulas, ledger.species, values, len(walks.grid))
        of_rates, of_observables = xp.split(differences.swapaxes(1, 2), [len(ledger.rates)], axis=2)
        halves = _halves(of_rates @ ledger.changes, of_observables, np.diff(walks.grid))

        observables = ledger.problem.observables
        kinds = np.tile(np.arange(len(observables)), len(ledger.problem.times))
        sources = halves.sourced[..., kinds] * ledger.spans(walks.grid)[:, None]
        is_at_an_instant = np.array([observables[kind].start is None for kind in kinds])
        is_read = (np.arange(len(walks.grid))[:, None] == walks.ends) & is_at_an_instant
        estimates = xp.where(is_read[:, None], of_observables[..., kinds], 0)
        carried = halves.carried
        added = carried @ sources + sources + estimates[:-1]
        at_nodes = backwards(
            lambda later, whole, own: whole @ later + own, estimates[-1], (carried @ carried, added)
        )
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


def _trust(predicted: np.ndarray, actual: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The slope of a regression along the last axis, drawn to 1 where it is not well known.

    Without it, the adjoint explodes on toggles and oscillators. Both inputs have mean 0.
    """
    xp = namespace(actual)
    squares = xp.einsum("...n,...n", predicted, predicted)
    derivative = xp.einsum("...n,...n", predicted, actual) / squares
    scatter = xp.einsum("...n,...n", actual, actual) / squares - derivative**2
    doubt = SIGNIFICANT**2 * xp.maximum(scatter, 0) / predicted.shape[-1]
    shrunk = 1 + (derivative - 1) * xp.maximum(1 - doubt / (derivative - 1) ** 2, 0)
    return xp.where((squares > (ROUNDING * size) ** 2) & xp.isfinite(shrunk), shrunk, 1)


def linear_guide(ledger: PathStatistics, walks: Walks, adjoint: Adjoint) -> Guide:
    basis, xp = Basis.of(walks), namespace(walks.counts)
    gradients = adjoint.at_nodes.swapaxes(1, 2)  # (node, target, species)
    weights = (ledger.changes @ adjoint.at_middles).swapaxes(1, 2)  # (piece, target, reaction)
    controls = weights @ walks.surprises
    ahead = walks.outcomes - (0 if walks.accrued is None else walks.accrued)
    ahead = xp.broadcast_to(ahead, (len(walks.grid), *walks.outcomes.shape))

    # The weights of a piece are trusted as the prediction at its end is.
    trust = np.ones(gradients.shape[:2])
    if not ledger.is_linear:
        predicted = gradients @ (walks.counts - basis.centres[..., None])
        size = xp.einsum("iqs,is->iq", xp.abs(gradients), xp.abs(basis.centres))
        actual = ahead
        for _ in range(TRUST_PASSES):
            trust = _trust(predicted, actual - actual.mean(-1, keepdims=True), size)
            actual = ahead - _from_each_node_on(trust[1:, :, None] * controls)

    constants = ahead.mean(-1) - _from_each_node_on(trust[1:] * controls.mean(-1))
    derivatives = trust[..., None] * gradients * basis.spreads[:, None]
    levels = xp.concatenate([constants[..., None], derivatives], -1)
    levels = xp.where(walks.is_open[..., None], levels, 0)
    return Guide(basis, levels, (trust[1:, :, None] * weights)[..., None])


def _from_each_node_on(by_piece: np.ndarray) -> np.ndarray:
    xp = namespace(by_piece)
    return xp.cumulative_sum(by_piece[::-1], axis=0, include_initial=True)[::-1]


# In paths. It holds what the pilot leaves open, such as all of a known start, to the next node's.
RIDGE = 0.1


def curved_guide(
    ledger: PathStatistics, walks: Walks, curved: tuple[int, ...], degree: int
) -> Guide:
    basis = Basis.of(walks)._replace(curved=curved, degree=degree)
    algebra = polynomials(len(ledger.species), curved, degree)
    functions = basis.at(walks.counts)
    grams = functions @ functions.swapaxes(1, 2)
    inverses = np.linalg.inv(grams + RIDGE * np.eye(basis.size))
    # From a function of a piece's last state to its mean, given the first.
    backwards = inverses[:-1] @ (functions[:-1] @ functions[1:].swapaxes(1, 2))
    steps = ledger.changes / basis.spreads[:, None]
    rescalings = np.exp(-np.diff(np.log(basis.spreads), axis=0) @ algebra.powers.T)

    pieces, reactions, _ = walks.surprises.shape
    levels = np.zeros((pieces + 1, basis.size, ledger.targets))
    weights = np.zeros((pieces, reactions, basis.size, ledger.targets))
    accrued = np.zeros((pieces + 1, ledger.targets, 1)) if walks.accrued is None else walks.accrued
    for i in reversed(range(pieces)):
        later = levels[i + 1].copy()
        expected = later.T @ functions[i + 1] + accrued[i + 1]
        if (ends_here := walks.ends == i + 1).any():
            expected[ends_here] = walks.outcomes[ends_here]
            last = (walks.outcomes - accrued[i + 1])[ends_here]
            later[:, ends_here] = inverses[i + 1] @ functions[i + 1] @ last.T

        at_end = backwards[i] @ algebra.differences(later, steps[i + 1])
        control = np.einsum("kqn,kn->qn", at_end.swapaxes(1, 2) @ functions[i], walks.surprises[i])
        guess = later * rescalings[i][:, None]
        missed = expected - accrued[i] - control - guess.T @ functions[i]
        levels[i] = (guess + inverses[i] @ (functions[i] @ missed.T)) * walks.is_open[i]
        # A firing comes in the middle of its piece, on average.
        weights[i] = (at_end + algebra.differences(levels[i], steps[i])) / 2
    return Guide(basis, levels.swapaxes(1, 2).copy(), np.moveaxis(weights, 3, 1).copy())
