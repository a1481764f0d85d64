"""Control variates at a steady state: batch means of f + Lu, for each observable f.

L is the generator: Lu is the sum over reactions of a_k (u(x + change_k) - u(x)). Its stationary
mean is 0 whatever u and the parameters are, so f + Lu has the stationary mean and gradient of f. u
is a polynomial that nearly solves Poisson's equation, Lu = Ef - f.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.batch_means.chains import Ensemble
from jaxctmc.estimators.batch_means.simulation import simulate_steady
from jaxctmc.estimators.control_variate import martingale
from jaxctmc.estimators.control_variate.cost import inflated_variance
from jaxctmc.estimators.control_variate.fixed_times import MOST_SPECIES
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, has_known_mean
from jaxctmc.estimators.control_variate.pilot import MOST_NUMBERS
from jaxctmc.estimators.sampling.stationary import Steady
from jaxctmc.run.run import Run
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import Expr, add, mul, sym
from jaxctmc.system.draws import START_EVENT
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Answer, Declined, Task
from jaxctmc.tasks.problem import Problem

HELD_OUT = 4  # One chain in so many is held out, to judge a solution.
MOST_DEGREE = 4
# The most weights for one observable. The kernel sums them at every jump, for so many ns each.
MOST_POLYNOMIAL_WEIGHTS, WEIGHT_COST = 200, 0.25
LEAST_GAIN = 1.5  # Over the lower degree. The held-out chains show no smaller gain reliably.
MOST_GAIN = 1000  # With more, the floor under the error or a gradient's other terms take over.
STATES_A_FUNCTION = 50
COLLINEAR = 1e-10  # Of the largest variance: a function with less is the same in all states seen.
ROUNDING = 1e-9  # Of an observable's spread: a remainder below it is 0.


class PoissonSolution(NamedTuple):
    """The polynomial u for one observable."""

    degree: int  # 0 if none helps.
    terms: list[tuple[int, ...]]  # Products of scaled counts, each as its factors.
    weights: np.ndarray  # (reaction, term): what a firing adds to u.
    variance: float  # Of the mean of f + Lu over a chain that was held out.
    is_exact: bool = False  # Whether f + Lu is the same in every state, seen or not.


class PoissonEquation:
    """Poisson's equation on a sample of stationary states (chain, time, variable)."""

    def __init__(self, path_stats: PathStatistics, states: np.ndarray) -> None:
        self._path_stats = path_stats
        problem, variables = path_stats.problem, path_stats.system.variables
        independent = list(martingale.independent_species(path_stats.changes))
        self.species = [path_stats.species[s] for s in independent]
        counts = states[..., [variables.index(name) for name in self.species]]
        self.centres, self.spreads = counts.mean((0, 1)), np.sqrt(counts.var((0, 1)) + 1)
        self._scaled = (counts - self.centres) / self.spreads
        self._steps = path_stats.changes[:, independent] / self.spreads

        values = {**problem.constants_at(), **dict(zip(variables, states.T, strict=True))}
        shape = states.T.shape[1:]
        self._rates = tabulate(path_stats.rates, values, shape).swapaxes(0, 1)
        self.observed = tabulate(problem.expressions, values, shape).swapaxes(0, 1)
        self._held_out = len(states) // HELD_OUT

    def _size(self, degree: int) -> int:
        return martingale.Basis.size_of(len(self.species), len(self.species), degree)

    def _degrees(self) -> list[int]:
        nonlinear = [
            degree
            for degree in range(2, MOST_DEGREE + 1)
            if len(self._steps) * self._size(degree - 1) <= MOST_POLYNOMIAL_WEIGHTS
            and self._size(degree) * STATES_A_FUNCTION <= self.observed[..., 0].size
        ]
        # Beyond degree 1, Lu would need the higher moments of a burst.
        has_bursts = any(jump.moves for jump in self._path_stats.system.jumps)
        return [1] if self._path_stats.is_linear or has_bursts else [1, *nonlinear]

    def _variances(self, values: np.ndarray) -> np.ndarray:
        return inflated_variance(values[: self._held_out].mean(1))

    def _of_degree(self, degree: int) -> list[PoissonSolution]:
        """Galerkin's method: f + Lu is made uncorrelated with every term of u."""
        species, lower = len(self.species), self._size(degree - 1)
        algebra = martingale.polynomials(species, tuple(range(species)), degree)
        functions = np.stack([self._scaled[..., term].prod(-1) for term in algebra.terms], -1)
        # (reaction, lower term, term): what a firing adds to each term but the constant.
        added = algebra.differences(np.eye(len(algebra.terms)), self._steps)[:, :lower, 1:]
        flows = self._rates[..., None] * functions[..., None, :lower]
        drifts = flows.reshape(*flows.shape[:2], -1) @ added.reshape(-1, added.shape[-1])

        fitted = (part[self._held_out :] for part in (functions[..., 1:], drifts, self.observed))
        tests, of_terms, of_observables = (part.reshape(-1, part.shape[-1]) for part in fitted)
        tests = tests - tests.mean(0)
        variances, axes = np.linalg.eigh(tests.T @ tests)
        is_seen = variances > COLLINEAR * variances.max()
        axes = axes[:, is_seen] / np.sqrt(variances[is_seen])
        matrix, sources = axes.T @ (tests.T @ of_terms) @ axes, axes.T @ (tests.T @ of_observables)
        coefficients = -axes @ np.linalg.lstsq(matrix, np.nan_to_num(sources))[0]

        guided = self.observed + drifts @ coefficients
        is_flat = guided.std((0, 1)) <= ROUNDING * self.observed.std((0, 1))
        is_exact = is_flat & self._path_stats.is_linear & is_seen.all()
        weights, left = added @ coefficients, self._variances(guided)
        terms = algebra.terms[:lower]
        return [
            PoissonSolution(degree, terms, weights[..., o], left[o], bool(is_exact[o]))
            for o in range(len(left))
        ]

    def _price(self, solution: PoissonSolution, plain: PoissonSolution) -> float:
        cost = self._path_stats.plan.jump_cost + WEIGHT_COST * solution.weights.size
        return (solution.variance + plain.variance / MOST_GAIN) * cost

    def _better(
        self, richer: PoissonSolution, simpler: PoissonSolution, plain: PoissonSolution
    ) -> PoissonSolution:
        gains = LEAST_GAIN * self._price(richer, plain) < self._price(simpler, plain)
        return richer if gains else simpler

    def control_variates(self) -> list[PoissonSolution]:
        """For each observable, the one with the least variance for its work."""
        no_weights, variances = np.zeros((len(self._steps), 0)), self._variances(self.observed)
        best = plain = [PoissonSolution(0, [], no_weights, variance) for variance in variances]
        for degree in self._degrees():
            best = list(map(self._better, self._of_degree(degree), best, plain))
        return best


LABEL = "guided "  # Before the names of its streams.
PILOT_STATES, PILOT_WINDOWS = 16_384, 4
MOST_WEIGHTS = 2000  # Of reactions times observables. More would take minutes to compile.
# The error allows for one excursion that u does not explain at all. If u is exact, this small share
# of one stands for rounding.
EXACT_SHARE = 1e-6
# Under `auto` it settles its own chains, so the work to come must be so many times that done.
LEAST_GROWTH = 4


def _restated(
    path_stats: PathStatistics, poisson: PoissonEquation, solutions: list[PoissonSolution]
) -> Problem:
    """The problem with f + Lu for f. The coefficients are constants, so one kernel serves all."""
    problem, given = path_stats.problem, dict(path_stats.problem.given)

    def constant(value: float) -> Expr:
        name = f"(guide {len(given)})"
        given[name] = float(value)
        return sym(name)

    scales = zip(poisson.species, poisson.centres, poisson.spreads, strict=True)
    scaled = [(sym(name) - constant(centre)) * constant(1 / size) for name, centre, size in scales]
    observables = []
    for observable, solution in zip(problem.observables, solutions, strict=True):
        terms = [mul(*(scaled[s] for s in term)) for term in solution.terms]
        flows = [
            rate * add(*map(mul, map(constant, weights), terms))
            for rate, weights in zip(path_stats.rates, solution.weights, strict=True)
        ]
        observables.append(observable._replace(expression=add(observable.expression, *flows)))
    return dataclasses.replace(problem, given=given, observables=tuple(observables))


def _has_control_variate(path_stats: PathStatistics) -> bool:
    """Whether it is affordable, and Lu is known: it leaves out events, and needs mean bursts."""
    weights = len(path_stats.rates) * len(path_stats.problem.observables)
    is_affordable = 0 < len(path_stats.species) <= MOST_SPECIES and weights <= MOST_WEIGHTS
    system = path_stats.system
    has_events = any(trigger.name != START_EVENT for trigger in system.triggers)
    bursts = (burst for jump in system.jumps for _, burst in jump.moves)
    return is_affordable and not has_events and all(map(has_known_mean, bursts))


class _Guiding:
    def __init__(self, problem: Problem, pilot: int | None) -> None:
        self.path_stats = PathStatistics(problem)
        self.degree = 0
        affordable = MOST_NUMBERS // max(len(self.path_stats.rates), 1)
        self._states = min(pilot or PILOT_STATES, affordable)

    def guided(self, settled: Ensemble) -> Ensemble:
        if settled.is_frozen or not _has_control_variate(self.path_stats):
            return settled
        times = math.ceil(self._states / settled.count)
        rows = settled.advance(PILOT_WINDOWS * settled.window / times, times)
        poisson = PoissonEquation(self.path_stats, settled.columns.variables.take(rows))
        solutions = poisson.control_variates()
        self.degree = max(solution.degree for solution in solutions)
        if not self.degree:
            return settled.restated(self.path_stats.problem, 0.0)
        observed = np.nan_to_num(poisson.observed).reshape(-1, len(solutions))
        is_exact = [solution.is_exact for solution in solutions]
        spreads = observed.std(0) * [solution.degree > 0 for solution in solutions]
        sizes = np.where(is_exact, EXACT_SHARE * np.abs(observed).max(0), spreads)
        problem = _restated(self.path_stats, poisson, solutions)
        return settled.restated(problem, sizes * settled.mixing_time)


def guided_steady(task: Task, run: Run) -> Answer[Steady]:
    guiding = _Guiding(task.problem, task.settings.pilot)
    answer = simulate_steady(dispatch.assign(task, "batch-means"), run, LABEL, guiding.guided)
    return answer._replace(method=task.name, details={**answer.details, "degree": guiding.degree})


def attempt(task: Task, run: Run, jumps: float) -> Answer[Steady]:
    """For `auto`, once plain batch means prove to be a long job."""
    if not (least := LEAST_GROWTH * run.jumps) < jumps < math.inf:
        raise Declined(f"over {least:.2g} to settle its own chains", retry_at=least)
    if not _has_control_variate(PathStatistics(task.problem)):
        raise Declined("no less, since the model has events or is too large")
    return guided_steady(task, run)
