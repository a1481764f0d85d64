"""A guide, and the samples that it makes of paths.

With u(x) the outcome expected from a state, and w_k(x) what one firing of reaction k adds to it,
the control M = sum of w_k (dN_k - a_k dt) has mean 0, and

    E f = E[f - M],
    d E f = E[df + integral of w_k da_k + sum over pieces of (score) (what is unexplained since)].

Both hold for any u and w that are fitted to other paths, and read the state at the start of a
piece. A bad guide only costs variance.

Polynomials in the counts, and what a firing adds to them.

The settings of the guided estimator.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxctmc.estimators.control_variate.path_statistics import Point, Walks
from jaxctmc.estimators.sampling.differentiable import assigned, namespace


@functools.cache
def monomials(features: int, degree: int) -> list[tuple[int, ...]]:
    """Those of degree 2 and more, each as the features that it multiplies."""
    combinations = functools.partial(itertools.combinations_with_replacement, range(features))
    return [factors for d in range(2, degree + 1) for factors in combinations(d)]


def independent_species(changes: np.ndarray) -> tuple[int, ...]:
    """Some that fix all the others by conservation laws."""
    _, order = linalg.qr(changes, mode="r", pivoting=True)
    return tuple(sorted(order[: np.linalg.matrix_rank(changes)].tolist()))


class Polynomials:
    """Algebra on coefficients, whose first axis runs over a basis."""

    def __init__(self, species: int, curved: tuple[int, ...], degree: int) -> None:
        products = [tuple(curved[i] for i in factors) for factors in monomials(len(curved), degree)]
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


REACH = 4.0  # In spreads. Further out a power stops growing, so that it makes no heavy tail.


class Basis(NamedTuple):
    """The functions of the state at each node: 1, every count, and products of some counts."""

    centres: np.ndarray  # (node, species)
    spreads: np.ndarray
    curved: tuple[int, ...] = ()  # The species that stand in products.
    degree: int = 1

    @staticmethod
    def of(walks: Walks) -> Basis:
        """A spread is at least one molecule, the step by which a weight is taken."""
        return Basis(walks.counts.mean(-1), (walks.counts.var(-1) + 1) ** 0.5)

    @staticmethod
    def size_of(species: int, curved: int, degree: int) -> int:
        return species - curved + math.comb(curved + degree, degree)

    @property
    def size(self) -> int:
        return self.size_of(self.centres.shape[1], len(self.curved), self.degree)

    def at(self, counts: np.ndarray) -> np.ndarray:
        """From (node, species, path) to (node, function, path)."""
        nodes, species, paths = counts.shape
        scaled = counts - self.centres[..., None]
        scaled *= 1 / self.spreads[..., None]
        values = assigned(namespace(counts).empty((nodes, self.size, paths)), np.s_[:, 0], 1)
        values = assigned(values, np.s_[:, 1 : 1 + species], scaled)
        known: dict[tuple[int, ...], np.ndarray]
        known = {(i,): scaled[:, s].clip(-REACH, REACH) for i, s in enumerate(self.curved)}
        for b, factors in enumerate(monomials(len(self.curved), self.degree), 1 + species):
            known[factors] = np.multiply(known[factors[:-1]], known[factors[-1:]], out=values[:, b])
        return values


class Guide(NamedTuple):
    """Coefficients of the basis. Those of a target are 0 from its time on."""

    basis: Basis
    levels: np.ndarray  # (node, target, function): u, less what an integral has accrued.
    weights: np.ndarray  # (piece, target, reaction, function); one function if they are constant.

    @staticmethod
    def blind(walks: Walks) -> Guide:
        """It predicts nothing: its samples are plain means and centred likelihood ratios."""
        basis = Basis.of(walks)
        pieces, reactions, _ = walks.surprises.shape
        levels = np.zeros((pieces + 1, len(walks.ends), basis.size))
        past = 0 if walks.accrued is None else walks.accrued.mean(-1)
        levels[..., 0] = np.where(walks.is_open, walks.outcomes.mean(-1) - past, 0)
        return Guide(basis, levels, np.zeros((pieces, len(walks.ends), reactions, 1)))

    def mixed(self, other: Guide, takes_other: np.ndarray) -> Guide:
        """Another guide for some targets. Its basis must be the beginning of this one's."""

        def chosen(own: np.ndarray, others: np.ndarray) -> np.ndarray:
            mixed = own.copy()
            mixed[:, takes_other] = 0
            mixed[:, takes_other, ..., : others.shape[-1]] = others[:, takes_other]
            return mixed

        levels, weights = chosen(self.levels, other.levels), chosen(self.weights, other.weights)
        return Guide(self.basis, levels, weights)


class Samples(NamedTuple):
    """An entry is the mean, or the derivative by one parameter."""

    guided: np.ndarray  # (path, target, entry)
    outcomes: np.ndarray  # (path, target, 1)
    scores: np.ndarray  # (path, target, parameter)
    surprises: np.ndarray  # (path, reaction), over all pieces.
    controls: np.ndarray  # (target, reaction), over all pieces and paths.


class Prediction:
    """What a guide makes of some paths."""

    def __init__(self, guide: Guide, walks: Walks) -> None:
        self._guide = guide
        self._walks = walks
        self._xp = namespace(walks.counts)
        pieces, targets, reactions, functions = guide.weights.shape
        if functions == 1:
            self._weights = guide.weights
            self.controls = guide.weights[..., 0] @ walks.surprises  # (piece, target, path)
        else:
            weights = guide.weights.reshape(pieces, -1, functions) @ self._functions[:-1]
            self._weights = weights.reshape(pieces, targets, reactions, -1)
            self.controls = np.einsum("iqkn,ikn->iqn", self._weights, walks.surprises)

    @functools.cached_property
    def _functions(self) -> np.ndarray:
        return self._guide.basis.at(self._walks.counts)

    @functools.cached_property
    def unexplained(self) -> np.ndarray:
        """(piece, target, path): the change in the expected outcome that the control misses."""
        walks = self._walks
        expected = self._guide.levels @ self._functions
        if walks.accrued is not None:
            expected += walks.accrued
        expected = self._xp.where(walks.is_open[..., None], expected, walks.outcomes)
        return self._xp.diff(expected, axis=0) - self.controls

    @property
    def means(self) -> np.ndarray:
        """(path, target, 1): the samples of the mean."""
        return (self._walks.outcomes - self.controls.sum(0)).T[..., None]

    def samples(self, point: Point) -> Samples:
        walks = self._walks
        outcomes = walks.outcomes.T[..., None]
        checks = walks.surprises.sum(0).T, self._controls_by_reaction()
        if not point.ledger.problem.wrt:
            return Samples(self.means, outcomes, outcomes[..., :0], *checks)
        gradients = point.factors.by_parameter(self._by_lever(point.ledger.levered))
        if walks.derivatives is not None:
            gradients += walks.derivatives
        scores = self._xp.where(walks.ends[:, None] > 0, walks.scores[:, walks.ends - 1], 0)
        return Samples(gradients, outcomes, point.factors.by_parameter(scores), *checks)

    def _controls_by_reaction(self) -> np.ndarray:
        weights, surprises = self._weights, self._walks.surprises
        if weights.shape[-1] == 1:
            surprises = surprises.sum(-1, keepdims=True)
        return self._xp.einsum("iqkn,ikn->qk", weights, surprises)

    def _by_lever(self, levered: np.ndarray) -> np.ndarray:
        """(path, target, lever): the derivative through the rates."""
        walks, weights = self._walks, self._weights
        if weights.shape[-1] == 1:
            predicted = weights[:, :, levered, 0].T.copy() @ walks.exposures
        else:
            predicted = np.empty((len(levered), *walks.outcomes.shape))
            for lever, k in enumerate(levered):
                predicted[lever] = np.einsum("iqn,in->qn", weights[:, :, k], walks.exposures[lever])
        # Each piece's miss is weighed by the scores up to its end: later ones know nothing of it.
        return predicted.T + self.unexplained.T.copy() @ walks.scores
