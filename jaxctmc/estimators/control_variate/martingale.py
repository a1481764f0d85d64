"""The control variate, and the samples that it makes of paths.

With u(x) the outcome expected from a state, and w_k(x) what one firing of reaction k adds to it,
the martingale M = sum of w_k (dN_k - a_k dt) has mean 0, and

    E f = E[f - M],
    d E f = E[df + integral of w_k da_k + sum over pieces of (score) (what is unexplained since)].

A reaction with bursts also has a martingale for the molecules that they add. Draws and a stationary
start add to the score. Both identities hold for any u and w that are fitted to other paths, and
read the state at the start of a piece. Bad weights cost only variance. u and w are polynomials in
the counts.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxctmc.estimators.control_variate.path_statistics import GridPaths, SweepPoint
from jaxctmc.estimators.sampling.differentiable import assigned, namespace


@functools.cache
def monomials(features: int, degree: int) -> list[tuple[int, ...]]:
    """Those of degree 2 and more, each as the features that it multiplies."""
    combinations = functools.partial(itertools.combinations_with_replacement, range(features))
    return [factors for d in range(2, degree + 1) for factors in combinations(d)]


def independent_species(changes: np.ndarray) -> tuple[int, ...]:
    """A set of species whose counts fix all the others by conservation laws."""
    _, order = linalg.qr(changes, mode="r", pivoting=True)
    return tuple(sorted(order[: np.linalg.matrix_rank(changes)].tolist()))


class Polynomials:
    """Polynomials in the counts, as coefficients whose first axis runs over the monomials."""

    def __init__(self, species: int, nonlinear: tuple[int, ...], degree: int) -> None:
        products = [tuple(nonlinear[i] for i in term) for term in monomials(len(nonlinear), degree)]
        terms = self.terms = [(), *((s,) for s in range(species)), *products]
        place = {term: b for b, term in enumerate(terms)}
        self._degree = degree
        self.powers = np.array([np.bincount(term, minlength=species) for term in terms])
        # Each entry: by this species, this term has this multiple of that term as its derivative.
        entries = []
        for term in terms:
            for s in set(term):
                at = term.index(s)
                entries.append((s, place[term], term.count(s), place[term[:at] + term[at + 1 :]]))
        self._by, self._of, self._multiple, self._gives = np.transpose(entries)

    def differences(self, coefficients: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(step, function, target): those of u(z + step) - u(z), by Taylor's series."""
        size = len(coefficients)
        along = np.zeros((len(steps), size, size))
        along[:, self._gives, self._of] = steps[:, self._by] * self._multiple
        term = total = along @ coefficients
        for order in range(2, self._degree + 1):
            term = along @ term / order
            total = total + term
        return total


polynomials = functools.lru_cache(maxsize=16)(Polynomials)


@dataclasses.dataclass(frozen=True)
class Guided:
    """Subtract from each path the noise that its own firings predict (martingale control variates).

    A pilot fits what one firing adds to the outcome, on each piece of time. The estimate is
    unbiased whatever the pilot finds. Where the guide does not help, it is the plain estimate.

    Args:
        pieces: How many to cut the time into; by default the pilot chooses. A steady state has
            none.
        pilot: The paths to fit the guide to; by default 128, and more for a long job. For a steady
            state, the states.

    Example:
        >>> import jaxctmc as jc
        >>> net, method = jc.models.birth_death(), jc.methods.Guided(pieces=32)
        >>> mean = jc.expectation(net, "X", 50, method=method, paths=500, seed=1)
        >>> round(float(mean.value), 1)
        19.9
    """

    pieces: int | None = None
    pilot: int | None = None
    name: str = dataclasses.field(default="guided", init=False)


# Further from the mean, a power stops growing, so that it makes no heavy tail.
CLIPPED_DEVIATIONS = 4.0


class Basis(NamedTuple):
    """The functions of the state at each node: 1, every count, and products of some counts."""

    centres: np.ndarray  # (node, species)
    spreads: np.ndarray
    nonlinear: tuple[int, ...] = ()  # The species that stand in products.
    degree: int = 1

    @staticmethod
    def of(on_grid: GridPaths) -> Basis:
        """A spread is at least one molecule, the step by which a weight is taken."""
        return Basis(on_grid.counts.mean(-1), (on_grid.counts.var(-1) + 1) ** 0.5)

    @staticmethod
    def size_of(species: int, nonlinear: int, degree: int) -> int:
        return species - nonlinear + math.comb(nonlinear + degree, degree)

    @property
    def size(self) -> int:
        return self.size_of(self.centres.shape[1], len(self.nonlinear), self.degree)

    def at(self, counts: np.ndarray) -> np.ndarray:
        """From (node, species, path) to (node, function, path)."""
        nodes, species, paths = counts.shape
        scaled = counts - self.centres[..., None]
        scaled *= 1 / self.spreads[..., None]
        values = assigned(namespace(counts).empty((nodes, self.size, paths)), np.s_[:, 0], 1)
        values = assigned(values, np.s_[:, 1 : 1 + species], scaled)
        limits = -CLIPPED_DEVIATIONS, CLIPPED_DEVIATIONS
        clipped = (scaled[:, s].clip(*limits) for s in self.nonlinear)
        known: dict[tuple[int, ...], np.ndarray] = {(i,): z for i, z in enumerate(clipped)}
        for b, factors in enumerate(monomials(len(self.nonlinear), self.degree), 1 + species):
            known[factors] = np.multiply(known[factors[:-1]], known[factors[-1:]], out=values[:, b])
        return values


class ControlVariate(NamedTuple):
    """The coefficients of u and w in the basis. Those of a target are 0 from its time on."""

    basis: Basis
    levels: np.ndarray  # (node, target, function): u, less what an integral has accrued.
    weights: np.ndarray  # (piece, target, reaction, function); one function if they are constant.

    @staticmethod
    def zero(on_grid: GridPaths) -> ControlVariate:
        """The control variate 0, whose samples are plain means and centred likelihood ratios."""
        basis = Basis.of(on_grid)
        pieces, reactions, _ = on_grid.compensated.shape
        levels = np.zeros((pieces + 1, len(on_grid.ends), basis.size))
        past = 0 if on_grid.accrued is None else on_grid.accrued.mean(-1)
        levels[..., 0] = np.where(on_grid.is_open, on_grid.outcomes.mean(-1) - past, 0)
        return ControlVariate(basis, levels, np.zeros((pieces, len(on_grid.ends), reactions, 1)))

    def mixed(self, other: ControlVariate, takes_other: np.ndarray) -> ControlVariate:
        """Take some targets from another, whose basis must be the beginning of this one's."""

        def chosen(own: np.ndarray, others: np.ndarray) -> np.ndarray:
            mixed = own.copy()
            mixed[:, takes_other] = 0
            mixed[:, takes_other, ..., : others.shape[-1]] = others[:, takes_other]
            return mixed

        levels, weights = chosen(self.levels, other.levels), chosen(self.weights, other.weights)
        return ControlVariate(self.basis, levels, weights)


class PathSamples(NamedTuple):
    """An entry is the mean, or the derivative by one parameter."""

    guided: np.ndarray  # (path, target, entry)
    outcomes: np.ndarray  # (path, target, 1)
    scores: np.ndarray  # (path, target, parameter)
    compensated: np.ndarray  # (path, reaction), over all pieces.
    controls: np.ndarray  # (target, reaction), over all pieces and paths.


class Prediction:
    """A control variate, evaluated on some paths."""

    def __init__(self, control_variate: ControlVariate, on_grid: GridPaths) -> None:
        self._control_variate = control_variate
        self._on_grid = on_grid
        self._xp = namespace(on_grid.counts)
        pieces, targets, reactions, functions = control_variate.weights.shape
        if functions == 1:
            self._weights = control_variate.weights
            self.controls = self._weights[..., 0] @ on_grid.compensated  # (piece, target, path)
        else:
            weights = control_variate.weights.reshape(pieces, -1, functions) @ self._functions[:-1]
            self._weights = weights.reshape(pieces, targets, reactions, -1)
            self.controls = np.einsum("iqkn,ikn->iqn", self._weights, on_grid.compensated)

    @functools.cached_property
    def _functions(self) -> np.ndarray:
        return self._control_variate.basis.at(self._on_grid.counts)

    @functools.cached_property
    def unexplained(self) -> np.ndarray:
        """(node, target, path): the change in the expected outcome that the control misses.

        At the first node, that is the part of it which a random start explains.
        """
        on_grid, levels, xp = self._on_grid, self._control_variate.levels, self._xp
        expected = levels @ self._functions
        if on_grid.accrued is not None:
            expected += on_grid.accrued
        expected = xp.where(on_grid.is_open[..., None], expected, on_grid.outcomes)
        of_start = expected[:1] - levels[:1, :, :1]
        return xp.concatenate([of_start, xp.diff(expected, axis=0) - self.controls])

    @property
    def means(self) -> np.ndarray:
        """(path, target, 1): the samples of the mean."""
        return (self._on_grid.outcomes - self.controls.sum(0)).T[..., None]

    def samples(self, point: SweepPoint) -> PathSamples:
        on_grid = self._on_grid
        outcomes = on_grid.outcomes.T[..., None]
        checks = on_grid.compensated.sum(0).T, self._controls_by_reaction()
        if not point.path_stats.problem.wrt:
            return PathSamples(self.means, outcomes, outcomes[..., :0], *checks)
        gradients = point.factors.by_parameter(self._by_term(point.path_stats.derivative_counts))
        if on_grid.derivatives is not None:
            gradients += on_grid.derivatives
        scores = on_grid.scores[:, on_grid.ends]
        return PathSamples(gradients, outcomes, point.factors.by_parameter(scores), *checks)

    def _controls_by_reaction(self) -> np.ndarray:
        weights, compensated = self._weights, self._on_grid.compensated
        if weights.shape[-1] == 1:
            compensated = compensated.sum(-1, keepdims=True)
        return self._xp.einsum("iqkn,ikn->qk", weights, compensated)

    def _by_term(self, counts: np.ndarray) -> np.ndarray:
        """(path, target, rate derivative). `counts` has the count of each rate derivative."""
        on_grid, weights = self._on_grid, self._weights
        if weights.shape[-1] == 1:
            predicted = weights[:, :, counts, 0].T.copy() @ on_grid.exposures
        else:
            predicted = np.empty((len(counts), *on_grid.outcomes.shape))
            for term, k in enumerate(counts):
                predicted[term] = np.einsum("iqn,in->qn", weights[:, :, k], on_grid.exposures[term])
        # Each residual is weighed by the score up to its node: later firings are uncorrelated.
        return predicted.T + self.unexplained.T.copy() @ on_grid.scores
