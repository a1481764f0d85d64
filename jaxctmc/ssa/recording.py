"""Collect what a path must record, and find it again in the output rows."""

from collections.abc import Iterable
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxctmc.ssa.base import Scheme
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Tallies, Term
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.system import CLOCK, System, clocked

Rows = TypeVar("Rows", np.ndarray, jax.Array)
FROM_ZERO = -1  # In `Spans.starts`: nothing is subtracted.


class Spans(NamedTuple):
    """The span of time that each quantity covers, as indices into the grid of output times."""

    ends: np.ndarray  # (time,), or (time, quantity) where they differ.
    starts: np.ndarray  # (quantity,)
    scales: np.ndarray  # (time, quantity)


class Columns(NamedTuple):
    """Where some quantities stand in the rows. Without `spans`, they are read at every output."""

    indices: np.ndarray
    spans: Spans | None = None

    def take(self, rows: Rows) -> Rows:
        """From (..., grid, column) to (..., time, quantity), for NumPy and JAX alike."""
        spans = self.spans
        if spans is None:
            return rows[..., self.indices]
        if spans.ends.ndim > 1:
            values = rows[..., spans.ends, self.indices]
        elif np.array_equal(spans.ends, np.arange(rows.shape[-2])):
            values = rows[..., self.indices]
        else:
            values = rows[..., spans.ends, :][..., self.indices]
        if (starts_late := spans.starts != FROM_ZERO).any():
            values = values - starts_late * rows[..., spans.starts, self.indices][..., None, :]
        return values if (spans.scales == 1).all() else values * spans.scales


class Recording:
    """A builder: request quantities one after another, then get the `plan` that records them all.

    Sums are indexed from the end of a row, so a column is known before the plan is complete.
    """

    def __init__(self) -> None:
        self._outputs: dict[Expr, int] = {}
        self._sums: dict[tuple[Term, ...], int] = {}

    @classmethod
    def of_states(cls, system: System) -> Self:
        """A recording whose rows begin with the variables, so that paths can be continued from
        them.
        """
        recording = cls()
        recording.instants(map(sym, system.variables))
        return recording

    def instants(self, expressions: Iterable[Expr]) -> Columns:
        """Values at the output times."""
        outputs = self._outputs
        return Columns(np.array([outputs.setdefault(e, len(outputs)) for e in expressions], int))

    def sums(self, sums: Iterable[Iterable[Term]]) -> Columns:
        """A column for each list of terms, summed from the path's start."""
        known = self._sums
        indices = [known.setdefault(tuple(terms), -1 - len(known)) for terms in sums]
        return Columns(np.array(indices, int))

    def integrals(self, expressions: Iterable[Expr]) -> Columns:
        """Integrals over time, from the path's start."""
        return self.sums([Term(e)] for e in expressions)

    def plan(self, system: System, stepper: Scheme = DIRECT) -> Plan:
        count = len(self._sums)
        terms = tuple((count + back, term) for terms, back in self._sums.items() for term in terms)
        if CLOCK in system.variables:
            unsteady = system.unsteady
            terms = tuple((at, t._replace(flow=clocked(t.flow, unsteady))) for at, t in terms)
        return Plan(system, tuple(self._outputs), Tallies(count, terms), stepper)
