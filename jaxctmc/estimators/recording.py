"""Collect what a path must record, and find it again in the output rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.process import Plan
from ..kernels.system import System, clocked
from ..kernels.tallies import Tallies, Term
from ..network.calculus import differentiate
from ..network.expression import Expr
from ..network.observables import Observable
from .moments import Moments
from .problem import Estimator, Problem, Sampling


class Columns(NamedTuple):
    """Where some quantities stand in the rows, and the span of time that each covers."""

    columns: np.ndarray
    ends: np.ndarray  # (time,), into the grid.
    starts: np.ndarray  # (quantity,), into the grid; -1 for none.
    scales: np.ndarray  # (time, quantity)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """From (..., grid, column) to (..., time, quantity)."""
        values = rows[..., self.columns]
        if len(self.ends) != rows.shape[-2] or (self.starts >= 0).any():
            values = values[..., self.ends, :] - (self.starts >= 0) * rows[..., self.starts, self.columns][..., None, :]
        return values if (self.scales == 1).all() else values * self.scales


class Recording:
    """Sums are counted back from the end of a row, so that a column is known before the plan is complete."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.outputs: dict[Expr, int] = {}
        self.sums: dict[tuple[Term, ...], int] = {}

    def _sum(self, terms: Iterable[Term]) -> int:
        return self.sums.setdefault(tuple(terms), -1 - len(self.sums))

    def _columns(self, columns: list[int], kinds: Sequence[Observable | None]) -> Columns:
        times, grid = self.problem.times, self.problem.grid
        starts = np.array([np.searchsorted(grid, o.start) if o and o.start else -1 for o in kinds], int)
        scales = np.array([1 / (times - o.start) if o and o.averaged else np.ones(len(times)) for o in kinds])
        return Columns(np.array(columns, int), np.searchsorted(grid, times), starts, scales.T)

    def observe(self, expressions: Sequence[Expr], kinds: Sequence[Observable] | None = None) -> Columns:
        """Record each expression in the manner of an observable: at an instant, or integrated."""
        kinds = self.problem.observables if kinds is None else kinds
        columns = [
            self.outputs.setdefault(e, len(self.outputs)) if o.start is None else self._sum([Term(0, clocked(e))])
            for e, o in zip(expressions, kinds, strict=True)
        ]
        return self._columns(columns, kinds)

    def slopes(self, along: Sequence[Mapping[str, Expr]]) -> Columns:
        """Record the direct derivative of each observable along each direction, observable by observable."""
        problem = self.problem
        slopes = [differentiate(f, tangents) for f in problem.expressions for tangents in along]
        return self.observe(slopes, [o for o in problem.observables for _ in along])

    def tally(self, sums: Sequence[Iterable[Term]]) -> Columns:
        return self._columns([self._sum(terms) for terms in sums], [None] * len(sums))

    def plan(self, system: System, sampler: str = "direct") -> Plan:
        count = len(self.sums)
        terms = tuple(term._replace(column=count + back) for terms, back in self.sums.items() for term in terms)
        return Plan(system, tuple(self.outputs), Tallies(count, terms), sampler)


def mean(problem: Problem, sampler: str = "direct") -> Estimator:
    """The plain Monte Carlo mean."""
    recording = Recording(problem)
    values = recording.observe(problem.expressions)
    plan = recording.plan(problem.system(), sampler)
    sampling = Sampling(
        "mean", plan, problem.constants, problem.grid, lambda rows: Moments.of(values.take(rows)[..., None]), Moments.reading,
        problem.points, common=False,
    )  # fmt: skip
    return Estimator(sampler, (sampling,))
