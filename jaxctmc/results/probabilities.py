"""The distribution of some species at one time and one point, stored sparsely, with its errors.

A *trunk* is an independent path, and its *branches* are the continuations that conditional Monte
Carlo draws from it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxctmc.run.histogram import STATE_COLUMN, Histogram, SolvedDistribution
from jaxctmc.system import TINY

GRAM_TRUNKS = 1500  # A million pairs fix the trace of the squared covariance well enough.
DENSE_STATES = 4000  # Up to which their products are quicker in dense form.
MOST_FREEDOM = 1e12  # Beyond this, the quantile of chi-squared is its mean.
NO_CELLS = np.zeros((0, 3), np.int32)


class ProbabilityTable(NamedTuple):
    states: np.ndarray  # (state, species), in order.
    probability: np.ndarray
    stderr: np.ndarray
    cells: np.ndarray  # As a `Histogram` has them.
    trunks: int
    m: int  # The branches of each trunk.
    lost: float | None  # If it was solved for, the most by which its probabilities fall short.

    @staticmethod
    def of(distribution: Histogram | SolvedDistribution, m: int) -> ProbabilityTable:
        order = np.lexsort(distribution.states.T[::-1])
        states = distribution.states[order]
        if isinstance(distribution, SolvedDistribution):
            probability, lost = distribution.probability[order], distribution.lost
            stderr = np.full(len(order), lost)
            return ProbabilityTable(states, probability, stderr, NO_CELLS, 0, m, lost)
        cells = distribution.cells.copy()
        cells[:, STATE_COLUMN] = np.argsort(order)[cells[:, STATE_COLUMN]]
        probability, stderr = distribution.probability(m)[order], distribution.stderr(m)[order]
        return ProbabilityTable(states, probability, stderr, cells, distribution.trunks, m, None)

    def restricted(self, is_kept: np.ndarray) -> ProbabilityTable:
        cells = self.cells[is_kept[self.cells[:, STATE_COLUMN]]]
        cells[:, STATE_COLUMN] = (is_kept.cumsum() - 1)[cells[:, STATE_COLUMN]]
        kept = self.states[is_kept], self.probability[is_kept], self.stderr[is_kept]
        return ProbabilityTable(*kept, cells, self.trunks, self.m, self.lost)

    def at_first_column(self, value: int) -> ProbabilityTable:
        """One of several distributions in a table, which the first column tells apart."""
        own = self.restricted(self.states[:, 0] == value)
        return own._replace(states=own.states[:, 1:])

    def _branches(self) -> sparse.csr_array:
        """(trunk, state): how many branches of each of the first trunks end in each state."""
        trunk, state, count = self.cells.T
        shape = trunk.max(initial=0) + 1, len(self.states)
        return sparse.csr_array((count.astype(float), (trunk, state)), shape)

    def members(self) -> np.ndarray:
        """(trunk, branch): the state in which each ends, for the first trunks."""
        _, state, count = self.cells[np.lexsort(self.cells.T[::-1])].T
        return np.repeat(state, count).reshape(-1, self.m)

    def grouped(self, group: np.ndarray, states: np.ndarray) -> ProbabilityTable:
        """Add up states into others, which are in order.

        The trunks that are kept tell how much the branches of one cluster.
        """
        m, size = self.m, len(states)
        probability = np.bincount(group, self.probability, size)
        if self.lost is not None:
            return ProbabilityTable.of(SolvedDistribution(states, probability, self.lost), m)
        total = np.bincount(group, self.probability * self.trunks * m, size)
        branches = self._branches()
        entries = np.ones(len(group)), (np.arange(len(group)), group)
        sums = sparse.coo_array(branches @ sparse.csr_array(entries, (len(group), size)))
        seen, squares = (np.bincount(sums.col, sums.data**power, size) for power in (1, 2))
        scatter = squares - seen**2 / branches.shape[0]
        clustering = np.divide(scatter, seen, out=np.full(size, float(m)), where=seen > 0)
        cells = np.stack([sums.row, sums.col, sums.data], 1).astype(np.int32)
        squares = total * clustering + total**2 / self.trunks
        return ProbabilityTable.of(Histogram(self.trunks, states, total, squares, cells), m)

    def marginal(self, columns: list[int]) -> ProbabilityTable:
        states, group = np.unique(self.states[:, columns], axis=0, return_inverse=True)
        return self.grouped(group.ravel(), states)

    def probability_of(self, is_inside: np.ndarray) -> tuple[float, float]:
        """The probability of the states in a mask, with its error."""
        if is_inside.sum() == 1:
            return self.probability[is_inside].item(), self.stderr[is_inside].item()
        both = self.grouped(is_inside.astype(int), np.arange(2)[:, None])
        return both.probability[1], both.stderr[1]

    def error_bound(self, level: float) -> float:
        """A bound on the summed squared error, by a chi-squared approximation.

        Distinct pairs of trunks give the trace of the squared covariance without bias.
        """
        if self.lost is not None:
            return self.lost**2
        expected = float((self.stderr**2).sum())
        trunks, mean = self._branches()[:GRAM_TRUNKS] / self.m, self.probability
        if not expected > 0:
            return expected
        used = np.unique(trunks.indices)
        if len(used) < DENSE_STATES:
            dense = trunks[:, used].toarray()
            gram = dense @ dense.T
        else:
            gram = (trunks @ trunks.T).toarray()
        along = trunks @ mean
        gram += mean @ mean - along - along[:, None]
        np.fill_diagonal(gram, 0)
        trace_of_square = (gram**2).sum() / (len(gram) * (len(gram) - 1))
        freedom = (expected * self.trunks) ** 2 / max(trace_of_square, TINY)
        freedom = min(max(freedom, 1), MOST_FREEDOM)
        return float(expected * special.chdtri(freedom, 1 - level) / freedom)
