"""A task as the master equation reads it: its subsystem, its derivatives and its start."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.estimators.sampling.score import blocked_parameters, directions, start_score
from jaxctmc.fsp.draws import BLOCK, Resolution
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.states import StateSet, is_among_least, is_state
from jaxctmc.fsp.subsystem import Subsystem
from jaxctmc.fsp.timeline import Timeline, raise_faulty_reset
from jaxctmc.run.starts import FromDistribution, FromSample
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import Expr, add, apply, sym
from jaxctmc.system import CLOCK, clocked
from jaxctmc.tasks.problem import Problem

DRAW_DEPTH = 12  # A draw's tails are cut at this much less log probability than may be lost in all.


class FSPFormulas:
    """`order` is that of the derivatives. The state holds the `shown` species, if no others."""

    def __init__(
        self, problem: Problem, order: int, shown: Sequence[str] = (), more: Sequence[Expr] = ()
    ) -> None:
        """`more` formulas are read besides the observables."""
        self.problem, self.shown, system = problem, shown, problem.limit_system(problem.constants)
        self.blocked = blocked_parameters(problem, system) if order else {}
        system, along = directions(problem, system, self.blocked, order)
        self.jets = Jets(along, order) if order else VALUES
        self.observables = [
            clocked(f, system.unsteady) if o.start is not None and CLOCK in system.variables else f
            for o, f in zip(problem.observables, problem.expressions, strict=True)
        ]
        wanted = [*self.observables, *more, *map(sym, shown)]
        given = [*shown, *self._differing(problem)]
        self.subsystem = Subsystem(system, wanted, problem.counts, given)
        if carried := {v for tangents in along for v in tangents} & {
            *self.subsystem.system.variables
        }:
            # The variables that carry derivatives are needed too.
            wanted += [
                self.jets.derivative(sym(v), e) for v in sorted(carried) for e in self.jets.entries
            ]
            self.subsystem = Subsystem(system, wanted, problem.counts, given)

    @staticmethod
    def _differing(problem: Problem) -> list[str]:
        """The variables whose starts differ between paths. Counts are taken to."""
        found = []
        for starts in problem.starts:
            states = getattr(starts, "states", np.zeros((1, len(starts.variables))))
            pairs = zip(starts.variables, np.ptp(states, axis=0), strict=True)
            found += [name for name, spread in pairs if spread or name in problem.counts]
        return found

    @functools.cached_property
    def integrands(self) -> list[Expr]:
        pairs = zip(self.problem.observables, self.observables, strict=True)
        return [formula for o, formula in pairs if o.start is not None]

    @functools.cached_property
    def moved(self) -> list[Expr]:
        """For each reaction, a formula that is 0 where no parameter moves its rate."""
        jets, jumps = self.jets, self.subsystem.system.jumps
        return [
            add(*(apply("abs", jets.derivative(jump.rate, entry)) for entry in jets.entries[1:]))
            for jump in jumps * (len(jets) > 1)
        ]

    def timeline(self, point: int, lost: float, refinement: int = 0) -> Timeline:
        """At one point of a sweep, for a solve that may lose so much probability."""
        resolution = Resolution(DRAW_DEPTH - np.log(lost), refinement)
        shared = self.subsystem.shared.variables
        given = {name: column[0] for name, column in self._given(point).items() if name in shared}
        constants = self.problem.constants_at(point)
        return Timeline(
            self.subsystem, constants, resolution, integrands=self.integrands, start=given
        )

    def _starts(self, point: int) -> FromDistribution | FromSample:
        return cast(FromDistribution, self.problem.at_point(point).starts[0])

    def _given(self, point: int) -> Values:
        if not self.problem.starts:
            return {}
        starts = self._starts(point)
        return dict(zip(starts.variables, starts.states.T, strict=True))

    def initial_measure(self, timeline: Timeline, point: int) -> InitialMeasure:
        """Before the events of time 0, and so before a random start is drawn."""
        jets, wrt = self.jets, self.problem.wrt
        if not self.problem.starts:
            return InitialMeasure(StateSet(timeline.starts()), jets.constant(np.ones(1)))
        starts, given = self._starts(point), self._given(point)
        states, zeros = (
            timeline.starts({BLOCK: np.zeros(len(starts.states), int), **given}),
            np.zeros(len(starts.states)),
        )
        names = (start_score(*(wrt[i] for i in entry)) for entry in jets.entries)
        measures = jets.exponential(
            np.array([given.get(n, zeros) for n in names]), starts.probability
        )
        cells = StateSet.of(states)
        merged = jets.summed(measures, cells.find(states), len(cells))
        return InitialMeasure(cells, merged, getattr(starts, "lost", 0.0))


class InitialMeasure(NamedTuple):
    """The distribution at time 0, with its derivatives."""

    cells: StateSet
    measures: np.ndarray  # (entry, state)
    lost: float = 0.0

    @property
    def likeliest(self) -> np.ndarray:
        return self.cells.states[np.argmax(self.measures[0])]

    def trimmed(self, allowed: float) -> InitialMeasure:
        """Without the least likely states, up to so much probability."""
        is_kept = ~is_among_least(self.measures[0], allowed)
        lost = self.lost + self.measures[0, ~is_kept].sum()
        return InitialMeasure(StateSet(self.cells.states[is_kept]), self.measures[:, is_kept], lost)

    def settled(self, timeline: Timeline, jets: Jets) -> InitialMeasure:
        """After the events of time 0, where there are no later ones."""
        resets = [s for s in timeline.stretches(np.zeros(1)) if s.reset]
        found = self
        for stretch in resets:
            assert stretch.reset
            outcomes = stretch.reset(found.cells.states)
            chances = outcomes.probabilities(jets, stretch.chain.constants)
            masses = jets.product(found.measures[:, outcomes.origins], chances)
            if (is_faulty := (outcomes.states < 0).any(1) & (masses[0] > 0)).any():
                raise_faulty_reset(stretch, found.cells.states[outcomes.origins[is_faulty][0]])
            is_kept = is_state(outcomes.states)
            cells = StateSet.of(outcomes.states[is_kept & (masses != 0).any(0)])
            measures = jets.summed(masses, cells.find(outcomes.states), len(cells))
            found = InitialMeasure(cells, measures, found.lost + masses[0, ~is_kept].sum())
        return found
