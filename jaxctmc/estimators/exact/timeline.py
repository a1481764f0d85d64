"""Cut the time into stretches between outputs, switches and timed events.

The kernel runs the events, on the system without its reactions, so they mean here what they mean
to a path. All but the counts are then the same on every path.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.fsp.expansion import TimeSegment
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.system import INSTANT, UNTIL
from jaxctmc.tasks.method import Obstacle
from jaxctmc.tasks.problem import Problem


def obstacle_in_events(problem: Problem) -> Obstacle | None:
    triggers, counts = problem.model.triggers, problem.counts
    priorities = [t.priority for t in triggers if t.priority is not None]
    if not counts.isdisjoint(symbols_of([*(t.condition for t in triggers), *priorities])):
        return Obstacle("events that counts trigger")
    parameters = (e for t in triggers for name, e in t.assignments if name not in counts)
    if not counts.isdisjoint(symbols_of(parameters)):
        return Obstacle("events that set a parameter from a count")
    if len(priorities) > 1 and len({p for p in priorities if p.op == "num"}) < len(priorities):
        return Obstacle("events whose priorities may tie")
    return None


class Timeline:
    """The stretches of time with constant rates, at one point of a sweep."""

    def __init__(self, formulas: FSPFormulas, constants: Values, run: Run) -> None:
        self._formulas, self._run = formulas, run
        self.constants = constants
        system = self._system = dataclasses.replace(formulas.system, jumps=(), guarded=())
        self._columns = [system.variables.index(name) for name in formulas.species]
        assigned = {name for trigger in system.triggers for name, _ in trigger.assignments}
        self._resets = not assigned.isdisjoint(formulas.species)
        self.has_changes = system.has_events
        self._first_row = system.start(constants)
        self.start = self._first_row[self._columns].astype(np.int64)

    def _followed(self, rows: np.ndarray, begin: float, end: float) -> np.ndarray:
        if not self.has_changes:
            return rows
        plan = Recording.of_states(self._system).plan(self._system)
        paths = Paths(plan, self.constants, np.array([end]), 0, self._run.max_jumps)
        blocks = [
            paths.follow(Population(block, begin), self._run.workers.here).result[:, 0, 0]
            for block in np.split(rows, range(0, len(rows), paths.most_paths())[1:])
        ]
        return np.concatenate(blocks)

    def _reset(self, row: np.ndarray, begin: float, end: float, states: np.ndarray) -> np.ndarray:
        """The states after the events from `begin` to `end`. Invalid counts are negative."""
        rows = np.tile(row, (len(states), 1))
        rows[:, self._columns] = states
        counts = self._followed(rows, begin, end)[:, self._columns]
        return np.where(np.isfinite(counts), counts, -1).astype(np.int64)

    def stretches(self) -> Iterator[TimeSegment]:
        """Instants and the open spans between them, in turn. Every output time is an instant."""
        variables, counts = self._system.variables, self._formulas.problem.counts
        row, row_time = self._first_row, 0.0
        known, chain = None, self._formulas.chain(self.constants)

        def entered(time: float) -> tuple[TimeSegment, dict[str, float]]:
            """An instant under the values that hold once the system has reached a time."""
            nonlocal row, row_time, known, chain
            reset = functools.partial(self._reset, row, row_time, time) if self._resets else None
            row, row_time = self._followed(row[None], row_time, time)[0], time
            values = {name: v for name, v in zip(variables, row, strict=True) if name not in counts}
            if values != known:
                known, chain = values, self._formulas.chain({**self.constants, **values})
            return TimeSegment(time, time, chain, reset), values

        now = 0.0
        instant, values = entered(now)
        yield instant
        for output in self._formulas.problem.grid:
            while now < output:
                span = instant._replace(reset=None)
                if values.get(INSTANT):
                    span, values = entered(values[UNTIL])
                end = min(values.get(UNTIL, np.inf), output)
                yield span._replace(begin=now, end=end)
                now = end
                instant, values = entered(max(now, row_time))
                yield instant._replace(begin=now, end=now)
