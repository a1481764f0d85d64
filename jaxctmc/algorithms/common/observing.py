"""Record a problem's observables, and their derivatives, at its times."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.recording import FROM_ZERO, Columns, Recording, Spans
from jaxctmc.engine.tallies import Term
from jaxctmc.network.observables import Observable
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import Expr


class Observing(Recording):
    """The columns that these methods give are read at the problem's times, not its whole grid."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def observe(
        self, expressions: Sequence[Expr], kinds: Sequence[Observable] | None = None
    ) -> Columns:
        """Record each expression as an observable is: at an instant, or integrated.

        By default, the expressions stand for the problem's observables, in order.
        """
        kinds = self.problem.observables if kinds is None else kinds
        indices = [
            (self.instants if kind.start is None else self.integrals)([expression]).indices[0]
            for expression, kind in zip(expressions, kinds, strict=True)
        ]
        return Columns(np.array(indices, int), self._spans(kinds))

    def slopes(self, along: Sequence[Mapping[str, Expr]]) -> Columns:
        """The direct derivative of each observable along each direction, in that order."""
        problem = self.problem
        slopes = [differentiate(f, tangents) for f in problem.expressions for tangents in along]
        return self.observe(slopes, [kind for kind in problem.observables for _ in along])

    def tally(self, sums: Sequence[Iterable[Term]]) -> Columns:
        """A column for each list of terms, summed from time 0."""
        return Columns(self.sums(sums).indices, self._spans([None] * len(sums)))

    def _spans(self, kinds: Sequence[Observable | None]) -> Spans:
        times, grid = self.problem.times, self.problem.grid
        starts = np.full(len(kinds), FROM_ZERO)
        scales = np.ones((len(kinds), len(times)))
        for i, kind in enumerate(kinds):
            if kind is not None and kind.start:
                starts[i] = np.searchsorted(grid, kind.start)
            if kind is not None and kind.per_time:
                scales[i] = 1 / (times - kind.start)
        return Spans(np.searchsorted(grid, times), starts, scales.T)
