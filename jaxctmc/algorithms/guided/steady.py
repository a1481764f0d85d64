"""The guided estimator of a steady state: batch means, with f + Lu for each observable f."""

import dataclasses
import math

import numpy as np

from jaxctmc.algorithms import dispatch
from jaxctmc.algorithms.batch_means.ensemble import Ensemble
from jaxctmc.algorithms.batch_means.simulation import simulate_steady
from jaxctmc.algorithms.common.steady import Steady
from jaxctmc.algorithms.guided.fixed_times import MOST_SPECIES, setup_jumps
from jaxctmc.algorithms.guided.ledger import Ledger
from jaxctmc.algorithms.guided.poisson import Poisson, Solved
from jaxctmc.algorithms.guided.settings import Guided
from jaxctmc.algorithms.guided.stage import MOST_NUMBERS
from jaxctmc.algorithms.method import Answer, Rival, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.run import Run
from jaxctmc.symbolic.expression import Expr, add, mul, sym

LABEL = "guided "  # Before the names of its streams.
PILOT_STATES, PILOT_WINDOWS = 16_384, 4
MOST_WEIGHTS = 2000  # Of reactions times observables. More would take minutes to compile.
# The error allows for one excursion that the guide does not explain at all. If it is exact, so
# small a share of one stands for rounding.
EXACT_SHARE = 1e-6
# As a rival it settles its own chains, so the work to come must be so many times that done.
LEAST_GROWTH = 4


def _restated(ledger: Ledger, poisson: Poisson, guides: list[Solved]) -> Problem:
    """The guides' numbers are constants, so that one kernel serves every seed."""
    problem, given = ledger.problem, dict(ledger.problem.given)

    def constant(value: float) -> Expr:
        name = f"(guide {len(given)})"
        given[name] = float(value)
        return sym(name)

    scaled = [
        (sym(name) - constant(centre)) * constant(1 / spread)
        for name, centre, spread in zip(
            poisson.species, poisson.centres, poisson.spreads, strict=True
        )
    ]
    observables = []
    for observable, guide in zip(problem.observables, guides, strict=True):
        terms = [mul(*(scaled[s] for s in term)) for term in guide.terms]
        flows = [
            rate * add(*map(mul, map(constant, weights), terms))
            for rate, weights in zip(ledger.rates, guide.weights, strict=True)
        ]
        observables.append(observable._replace(expression=add(observable.expression, *flows)))
    return dataclasses.replace(problem, given=given, observables=tuple(observables))


def _can_guide(ledger: Ledger) -> bool:
    """The generator that it uses knows nothing of events."""
    weights = len(ledger.rates) * len(ledger.problem.observables)
    is_affordable = 0 < len(ledger.species) <= MOST_SPECIES and weights <= MOST_WEIGHTS
    return is_affordable and not ledger.system.triggers


class _Guiding:
    def __init__(self, problem: Problem, pilot: int | None) -> None:
        self.ledger = Ledger(problem)
        self.degree = 0
        self._states = min(pilot or PILOT_STATES, MOST_NUMBERS // max(len(self.ledger.rates), 1))

    def guided(self, settled: Ensemble) -> Ensemble:
        if settled.is_frozen or not _can_guide(self.ledger):
            return settled
        times = math.ceil(self._states / settled.count)
        rows = settled.advance(PILOT_WINDOWS * settled.window / times, times)
        poisson = Poisson(self.ledger, settled.columns.variables.take(rows))
        guides = poisson.guides()
        self.degree = max(guide.degree for guide in guides)
        if not self.degree:
            return settled.restated(self.ledger.problem, 0.0)
        observed = np.nan_to_num(poisson.observed).reshape(-1, len(guides))
        sizes = np.where(
            [guide.is_exact for guide in guides],
            EXACT_SHARE * np.abs(observed).max(0),
            observed.std(0) * [guide.degree > 0 for guide in guides],
        )
        problem = _restated(self.ledger, poisson, guides)
        return settled.restated(problem, sizes * settled.mixing_time)


def guided_steady(task: Task, run: Run) -> Answer[Steady]:
    guiding = _Guiding(task.problem, task.settings.pilot)
    answer = simulate_steady(dispatch.assign(task, "batch-means"), run, LABEL, guiding.guided)
    return answer._replace(method=task.name, details={**answer.details, "degree": guiding.degree})


class GuidedSteady(Rival):
    """A `Rival` of plain batch means, which takes over once those prove to be a long job."""

    def __init__(self, task: Task, run: Run) -> None:
        self._task = dataclasses.replace(task, name=Guided().name, settings=Guided())
        self._run = run
        self._has_tried = False

    def within(self, jumps: float) -> Answer | None:
        task, done = self._task, self._run.jumps
        is_long = max(setup_jumps(task.problem), LEAST_GROWTH * done) < jumps - done < math.inf
        if self._has_tried or not done or not is_long:
            return None
        self._has_tried = True
        return guided_steady(task, self._run) if _can_guide(Ledger(task.problem)) else None
