"""The inputs of a transient FSP: the relevant species, the derivatives, and the start.

An *entry* names a derivative by the indices of its parameters: (), (i,) or (i, j).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.estimators.sampling.score import blocked_parameters, directions, start_score
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.fsp.expansion import is_among_least
from jaxctmc.fsp.states import Chain
from jaxctmc.fsp.uniformisation import StateSet, carried
from jaxctmc.run.starts import FromDistribution
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr, add, apply, sym
from jaxctmc.tasks.method import Task

Entry = tuple[int, ...]


def splits(entry: Entry) -> Iterator[tuple[Entry, Entry]]:
    """The terms of a product's derivative: what falls on each of two factors."""
    for on_first in itertools.product((False, True), repeat=len(entry)):
        on_second = [not chosen for chosen in on_first]
        yield (
            tuple(itertools.compress(entry, on_first)),
            tuple(itertools.compress(entry, on_second)),
        )


class RateDerivatives(NamedTuple):
    """One derivative of the rates, where it is not 0."""

    reactions: list[int]
    formulas: list[Expr]


class FSPFormulas:
    """The propensities and observables on the relevant species, with their derivatives by entry."""

    def __init__(self, task: Task) -> None:
        problem = self.problem = task.problem
        system = problem.system()
        self.blocked = blocked_parameters(problem, system)
        self.system, along = directions(problem, system, self.blocked, task.order)

        reached = set(relevant(system, [*problem.expressions, *map(sym, task.species)]))
        self.species = [s for s in problem.model.species if s in reached]
        self.species = self.species or [problem.model.species[0]]
        self._jumps = [j for j in system.jumps if dict(j.change).keys() & reached]

        count = len(problem.wrt)
        self.entries: list[Entry] = [(), *((i,) for i in range(count))]
        self.entries += pairs(count) if task.order == 2 else []
        rates: dict[Entry, list[Expr]] = {(): [jump.rate for jump in self._jumps]}
        self.observables: dict[Entry, list[Expr]] = {(): problem.expressions}
        for entry in self.entries[1:]:
            for table in (rates, self.observables):
                table[entry] = [differentiate(f, along[entry[-1]]) for f in table[entry[:-1]]]
        self.derivatives = {}
        for entry in self.entries[1:]:
            if reactions := [
                k for k, derivative in enumerate(rates[entry]) if derivative is not ZERO
            ]:
                self.derivatives[entry] = RateDerivatives(
                    reactions, [rates[entry][k] for k in reactions]
                )
        # For each reaction, a formula that is 0 where no parameter moves its rate.
        by_reaction = zip(*(rates[entry] for entry in self.derivatives), strict=True)
        self.moved = [add(*(apply("abs", derivative) for derivative in own)) for own in by_reaction]

    def chain(self, constants: Values) -> Chain:
        steps = [[dict(jump.change).get(s, 0) for s in self.species] for jump in self._jumps]
        return Chain(
            species=tuple(self.species),
            names=tuple(jump.name for jump in self._jumps),
            changes=np.array(steps, np.int64).reshape(len(self._jumps), len(self.species)),
            rates=tuple(jump.rate for jump in self._jumps),
            constants=constants,
        )


class InitialMeasure(NamedTuple):
    """The distribution at time 0, with its derivatives."""

    states: np.ndarray
    measures: np.ndarray  # (entry, state)
    lost: float = 0.0

    @staticmethod
    def of(formulas: FSPFormulas, own_state: np.ndarray, point: int) -> InitialMeasure:
        """`own_state` is the model's start."""
        problem, entries = formulas.problem, len(formulas.entries)
        if not problem.starts:
            return InitialMeasure(own_state[None], np.eye(entries, 1))
        distribution = cast(FromDistribution, problem.at_point(point).starts[0])
        given = dict(zip(distribution.variables, distribution.states.T, strict=True))
        states = np.tile(own_state, (len(distribution.states), 1))
        for column, name in enumerate(formulas.species):
            states[:, column] = given.get(name, own_state[column])
        measures = np.zeros((entries, len(states)))
        measures[0] = distribution.probability
        for entry, key in enumerate(problem.wrt, 1):
            measures[entry] = distribution.probability * given.get(start_score(key), 0)
        distinct = StateSet.of(states)
        merged = carried(measures, distinct.find(states), len(distinct))
        return InitialMeasure(distinct.states, merged, distribution.lost)

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[np.argmax(self.measures[0])]

    def trimmed(self, allowed: float) -> InitialMeasure:
        """Without the least likely states, up to so much probability."""
        is_kept = ~is_among_least(self.measures[0], allowed)
        lost = self.lost + self.measures[0, ~is_kept].sum()
        return InitialMeasure(self.states[is_kept], self.measures[:, is_kept], lost)
