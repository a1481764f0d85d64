"""Record a problem's observables, and their derivatives, at its times."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxctmc.network.observables import Observable
from jaxctmc.ssa.interpreter.program import program_of
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Term
from jaxctmc.ssa.recording import FROM_ZERO, Columns, Recording, Spans
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

# Past either, writing the states out would cost more than a second kernel for the survey does.
MOST_SHOWN_VARIABLES, MOST_SHOWN_NUMBERS = 32, 2048


def runs_of(event: str) -> str:
    """The variable that counts how often an event has run."""
    return f"(runs of {event})"


def counting_events(system: System, counts: frozenset[str]) -> System:
    """The system with a counter for each event whose trigger reads counts."""
    triggers, counters = [], []
    for trigger in system.triggers:
        if not counts.isdisjoint(trigger.condition.symbols):
            counters.append(name := runs_of(trigger.name))
            counted = name, apply("at_execution", sym(name)) + 1
            trigger = trigger._replace(assignments=(*trigger.assignments, counted))
        triggers.append(trigger)
    if not counters:
        return system
    counting = system.with_variables(dict.fromkeys(counters, ZERO))
    return dataclasses.replace(counting, triggers=tuple(triggers))


def spans_of(problem: Problem, kinds: Sequence[Observable], grid: np.ndarray) -> Spans:
    """Where on a grid, which holds the problem's own, each quantity is read at each time."""
    times = problem.times
    starts = np.full(len(kinds), FROM_ZERO)
    scales = np.ones((len(kinds), len(times)))
    for i, kind in enumerate(kinds):
        if kind.start:
            starts[i] = np.searchsorted(grid, kind.start)
        if kind.per_time:
            scales[i] = 1 / (times - kind.start)
    lags = np.array([kind.lag for kind in kinds])
    ends = times[:, None] + lags if lags.any() else times
    return Spans(np.searchsorted(grid, ends), starts, scales.T)


class Observing(Recording):
    """A recording of a problem's observables, whose columns are read at the problem's times."""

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
        columns = (self._column(*pair) for pair in zip(expressions, kinds, strict=True))
        return Columns(np.array([c.indices[0] for c in columns], int), self._spans(kinds))

    def _column(self, expression: Expr, kind: Observable) -> Columns:
        if kind.reaction is not None:
            return self.sums([[Term(ZERO, kind.reaction, ONE)]])
        return (self.instants if kind.start is None else self.integrals)([expression])

    def derivatives(self, along: Sequence[Mapping[str, Expr]]) -> Columns:
        """The direct derivative of each observable along each direction, in that order."""
        problem = self.problem
        derivatives = [differentiate(f, d) for f in problem.expressions for d in along]
        return self.observe(derivatives, [kind for kind in problem.observables for _ in along])

    def tally(self, sums: Sequence[Iterable[Term]]) -> Columns:
        """A column for each list of terms, summed from time 0 until all observables are read."""
        latest = Observable("", ZERO, lag=max(o.lag for o in self.problem.observables))
        return Columns(self.sums(sums).indices, self._spans([latest] * len(sums)))

    def plan_with_states(self, system: System) -> Plan:
        """A plan that also shows the states, so that its kernel can serve the survey of rare rates.

        The interpreter needs no kernel for that.
        """
        problem, plan, size = self.problem, self.plan(system), len(system.variables)
        is_cheap = size <= MOST_SHOWN_VARIABLES and size * len(problem.grid) <= MOST_SHOWN_NUMBERS
        if not is_cheap or (problem.points == 1 and not problem.starts and program_of(plan)):
            return plan
        system = counting_events(system, problem.counts)
        self.instants(map(sym, system.variables))
        return self.plan(system)

    def _spans(self, kinds: Sequence[Observable]) -> Spans:
        return spans_of(self.problem, kinds, self.problem.grid)
