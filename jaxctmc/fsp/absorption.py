"""The time that a chain spends in each state before it leaves by an exit: -Q^T y = p.

Steady states, mean passage times and implicit time steps are all this one solve. Sparse LU is
quicker, but its pivots are differences, which lose a digit for each factor of ten in the jumps
before absorption. So it serves only where those are few, and `elimination` serves the rest.
"""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxctmc.fsp.elimination import Elimination, Factors
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import VALUES, Jets

ROUNDING = float(np.finfo(float).eps)
MOST_JUMPS = 1e6  # To absorption, from any state, for LU to serve.
ELIMINATION_ROUNDING = 1e3 * ROUNDING  # Its error grows with the depth of the tree alone.
# These matrices are diagonally dominant, so they need no pivoting, and stay sparse.
WITHOUT_PIVOTING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}

_plans: weakref.WeakKeyDictionary[Generator, Elimination] = weakref.WeakKeyDictionary()


def elimination_of(generator: Generator) -> Elimination:
    if generator not in _plans:
        _plans[generator] = Elimination(generator)
    return _plans[generator]


def outflow(
    generator: Generator, weights: np.ndarray, exits: np.ndarray | float
) -> sparse.csc_array:
    """-Q^T, where transitions that leave the set are left out, and states have `exits`."""
    graph = generator.graph(weights * (generator.source != generator.target))
    return sparse.csc_array(sparse.diags_array(graph.sum(1) + exits) - graph.T)


def leaks_of(generator: Generator, jets: Jets, weights: np.ndarray) -> np.ndarray:
    """(entry, state, ...): the rate at which each state is left for the outside."""
    return jets.summed(weights[:, generator.cut], generator.source[generator.cut], len(generator))


def by_substitution(
    jets: Jets, solve: Callable, matrices: list, given: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The jets of a solution, from its value, a solver, and the derivatives of the matrix."""
    found = [value]
    for source, terms in zip(given[1:], jets.terms[1:], strict=True):
        found.append(solve(source - sum(matrices[i] @ found[j] for i, j in terms if i)))
    return np.array(found)


class Absorption:
    """Weights (entry, transition) and exits (entry, state) are jets."""

    lu: linalg.SuperLU | None
    rounding: float

    def __init__(
        self,
        generator: Generator,
        weights: np.ndarray,
        exits: np.ndarray,
        jets: Jets = VALUES,
        most_jumps: float = MOST_JUMPS,
        like: Absorption | None = None,
    ) -> None:
        """`like` has the same values, with other derivatives."""
        self._generator, self._weights, self._exits, self._jets = generator, weights, exits, jets
        self.lu, self.rounding = (like.lu, like.rounding) if like else self._tried_lu(most_jumps)

    def _tried_lu(self, most_jumps: float) -> tuple[linalg.SuperLU | None, float]:
        matrix = outflow(self._generator, self._weights[0], self._exits[0])
        with contextlib.suppress(RuntimeError):  # It is singular to rounding.
            lu = linalg.splu(matrix, **WITHOUT_PIVOTING)
            jumps = lu.solve(matrix.diagonal(), trans="T")
            if 0 < jumps.min() <= jumps.max() < most_jumps:
                return lu, ROUNDING * jumps.max()
        return None, ELIMINATION_ROUNDING

    def with_derivatives(
        self, jets: Jets, weights: np.ndarray, exits: np.ndarray | None = None
    ) -> Absorption:
        """By default, the exits have none."""
        exits = jets.constant(self._exits[0]) if exits is None else exits
        return Absorption(self._generator, weights, exits, jets, like=self)

    @functools.cached_property
    def _factors(self) -> Factors:
        arrays = self._weights[..., None], self._exits[..., None]
        return elimination_of(self._generator).factorised(self._jets, *arrays)

    @functools.cached_property
    def _derivatives(self) -> list:
        both = zip(self._weights[1:], self._exits[1:], strict=True)
        return [None, *(outflow(self._generator, weights, exits) for weights, exits in both)]

    def occupation(self, start: np.ndarray) -> np.ndarray:
        """The time in each state, from a measure (entry, state)."""
        if self.lu is None:
            return self._factors.solved(start[..., None])[..., 0]
        return by_substitution(
            self._jets, self.lu.solve, self._derivatives, start, self.lu.solve(start[0])
        )

    def time_left(self) -> np.ndarray:
        """The mean time to absorption from each state."""
        ones = np.ones(len(self._generator))
        if self.lu is None:
            return self._factors.transposed().solved(self._jets.constant(ones)[..., None])[0, :, 0]
        return self.lu.solve(ones, trans="T")
