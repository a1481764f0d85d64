"""The stationary distribution by finite state projection, with means and lagged covariances."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxctmc.checks import positive, whole
from jaxctmc.errors import ModelError, SimulationError, shorten
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.settings import (
    DEFAULT_RTOL,
    MOST_ENLARGEMENTS,
    NEGLIGIBLE_ERROR,
    Exact,
    next_lost_mass,
)
from jaxctmc.estimators.sampling.histograms import Branching, marginal_of
from jaxctmc.estimators.sampling.score import is_derivative_variable, start_score
from jaxctmc.estimators.sampling.stationary import (
    UNSETTLED,
    Steady,
    is_settled,
    steady_need,
    without_unknown_derivatives,
)
from jaxctmc.fsp.batches import equilibria
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.states import TooManyStates, TooMuchWork
from jaxctmc.fsp.stationary import Equilibrium, NoUniqueDistribution, equilibrium
from jaxctmc.fsp.stepping import across_constant_rates
from jaxctmc.network.statistics import Pair
from jaxctmc.run.estimates import NORMAL_FREEDOM, Z95
from jaxctmc.run.histogram import SolvedDistribution
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.starts import FromDistribution
from jaxctmc.symbolic.expression import sym
from jaxctmc.system import is_model_variable
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.tasks.method import Answer, Declined, Task
from jaxctmc.tasks.problem import Problem

AVERAGES_MASS_SHARE = (
    1e-3  # A batch cuts so much less, so that few points need a solve of their own.
)
START_MASS_SHARE = 1e-3
AUTO_BATCH_STATES = 20_000
STATE_JUMPS = 8000  # Finding a state and solving for it, in widening boxes, takes this many jumps.
# Under `seconds`, a try that fails must leave chains the time to settle. So it takes a share of the
# time left, but any budget allows for the states of a small network.
SECONDS_SHARE, LEAST_SECONDS = 0.25, 0.2


def _covariances(
    formulas: FSPFormulas,
    found: Equilibrium,
    centred: np.ndarray,
    pairs: Sequence[Pair],
    work: float,
) -> tuple[np.ndarray, float]:
    """Stationary covariances across each pair's lag, as (pair, entry), and their relative error.

    `centred` are the jets of the observables (entry, observable, state). `work` is in nanoseconds.
    """
    observables, jets = formulas.problem.observables, formulas.jets
    measures, error = found.measures(jets), 0.0
    by_earlier: dict[int, list[tuple[float, int, int]]] = {}
    for place, pair in enumerate(pairs):
        earlier, later = sorted((pair.first, pair.second), key=lambda i: observables[i].lag)
        lag = observables[later].lag - observables[earlier].lag
        by_earlier.setdefault(earlier, []).append((lag, later, place))
    span = sum(max(own)[0] for own in by_earlier.values())
    products = np.empty((len(pairs), len(jets)))
    for earlier, own in by_earlier.items():
        measure, now = jets.product(measures, centred[:, earlier]), 0.0
        for lag, later, place in sorted(own):
            if lag > now:
                share = work * (lag - now) / span
                measure, gap = across_constant_rates(
                    found.generator, jets, measure, lag - now, share
                )
                now, error = lag, error + gap
            products[place] = jets.product(measure, centred[:, later]).sum(1)
    return products, error


def solved_equilibrium(formulas: FSPFormulas, settings: Exact) -> tuple[Equilibrium, np.ndarray]:
    """With the likeliest start."""
    limit, mass = (
        whole(settings.max_states, "max_states"),
        positive(settings.boundary_mass, "boundary_mass"),
    )
    timeline = formulas.timeline(0, min(mass, 1))
    start = formulas.initial_measure(timeline, 0).settled(timeline, formulas.jets)
    starts = start.cells.states[np.argsort(-start.measures[0], kind="stable")]
    try:
        return equilibrium(timeline.at_rest(), starts, limit, mass), starts[0]
    except NoUniqueDistribution as error:
        raise NoUniqueDistribution(
            f"The network has no single steady state: {error}. "
            "Ask for a fixed time with jc.expectation."
        ) from None
    except TooManyStates as error:
        raise TooManyStates(
            f"The method 'exact' needs {error} here, past its limit (max_states): the space is too "
            "large, or the process grows without bound. Use 'batch-means' or 'celr'."
        ) from None


def _averages(
    formulas: FSPFormulas, problem: Problem, found: Equilibrium, settings: Exact
) -> Steady:
    jets, measures = formulas.jets, found.measures(formulas.jets)
    values = jets.at(
        formulas.observables, found.generator.chain.values(found.states), found.probability.shape
    )
    # Far out, an observable may overflow where the probability has underflowed.
    values = np.where(found.probability > 0, values, 0)
    mean = values[0] @ found.probability
    values[0] -= mean[:, None]
    value = jets.product(measures, values, lambda measure, own: own @ measure).T
    value[:, 0], deviations, relative = mean, values[0].T, 0.0
    statistics = problem.statistics and problem.statistics.by_covariances()
    if statistics:
        work = settings.max_states * STATE_JUMPS / JUMPS_A_SECOND * NANOSECONDS
        try:
            of_pairs, relative = _covariances(formulas, found, values, statistics.pairs, work)
        except TooMuchWork as what:
            raise TooManyStates(f"The method 'exact' needs {what}. Use 'batch-means'.") from None
        products = (deviations[:, f] * deviations[:, g] for f, g, _ in statistics.pairs)
        value, deviations = np.vstack([value, of_pairs]), np.column_stack([deviations, *products])
    error = np.stack([found.error(measure, deviations, relative) for measure in measures], 1)
    if statistics:
        value, error = statistics.of_entries(value), statistics.bound(value, error)
    return Steady(value, np.where(np.isnan(value), np.nan, error))


def _excess(task: Task, steady: Steady) -> float:
    """The largest ratio of an error to what is allowed."""
    is_given = task.effort.tolerant and not task.has_default_effort
    effort = task.effort if is_given else Effort(rtol=DEFAULT_RTOL)
    return math.sqrt(steady_need(task.problem, steady, effort, Z95))


def _refined(
    task: Task, formulas: FSPFormulas, found: Equilibrium, settings: Exact
) -> tuple[Equilibrium, Steady]:
    """Enlarge the box while truncation keeps the averages from their tolerance."""
    steady = _averages(formulas, task.problem, found, settings)
    for _ in range(MOST_ENLARGEMENTS):
        if (excess := _excess(task, steady)) <= 1 or found.boundary_mass <= NEGLIGIBLE_ERROR:
            break
        uncut = _averages(formulas, task.problem, found._replace(tails=0.0), settings)
        if not (steady.stderr > 2 * uncut.stderr).any():
            break
        settings = Exact(settings.max_states, next_lost_mass(found.boundary_mass, excess))
        try:
            found, _ = solved_equilibrium(formulas, settings)
            steady = _averages(formulas, task.problem, found, settings)
        except (TooManyStates, SimulationError):
            break
    return found, steady


def _starts(formulas: FSPFormulas, found: Equilibrium) -> FromDistribution:
    """The distribution as a start, with the derivatives of its logarithm. Those by a parameter at 0
    are NaN, since it may open the way to states which are never drawn.
    """
    problem, jets, chain = formulas.problem, formulas.jets, found.generator.chain
    names = formulas.subsystem.system.variables
    names = tuple(name for name in names if is_model_variable(name) or is_derivative_variable(name))
    columns = dict(zip(names, chain.at(list(map(sym, names)), found.states).T, strict=True))
    for entry, score in zip(
        jets.entries[1:], jets.logarithm(found.measures(jets))[1:], strict=True
    ):
        keys = [problem.wrt[i] for i in entry]
        columns[start_score(*keys)] = score * (
            1 if all(map(problem.constants.get, keys)) else np.nan
        )
    is_possible = found.probability > 0
    states = np.reshape(list(columns.values()), (len(columns), len(is_possible))).T[is_possible]
    return FromDistribution(
        tuple(columns), states, found.probability[is_possible], found.boundary_mass
    )


def _warnings(distribution: Equilibrium, start: np.ndarray) -> Iterator[str]:
    chain = distribution.generator.chain
    if len(distribution.states) == 1 and (distribution.states[0] != start).any():
        yield (
            "The steady state is the absorbing state "
            f"{shorten(chain.describe(distribution.states[0]))}. "
            "Reaching it may take longer than any time of interest."
        )
    if distribution.beyond is not None:
        yield (
            "The rate equations show another mode, or growth without bound, near "
            f"{shorten(chain.describe(distribution.beyond))}, too far away to be weighed. "
            "The value is that of the mode around the start, so its error is given as infinite."
        )


def _formulas(task: Task) -> FSPFormulas:
    order = task.start_order if task.question == "start" else 1
    return FSPFormulas(task.problem, order * bool(task.problem.wrt), task.species)


def _answer(
    task: Task,
    formulas: FSPFormulas,
    found: Equilibrium,
    steady: Steady | None,
    notes: tuple[str, ...],
) -> Answer:
    name, extra_error = Exact().name, 0.0 if found.beyond is None else np.inf
    details = {"states": len(found.states), "boundary_mass": found.boundary_mass}
    details |= {} if found.beyond is None else UNSETTLED
    if task.question == "start":
        return Answer(name, _starts(formulas, found), 0, details, notes)
    if steady is None:
        joint = SolvedDistribution(
            found.states, found.probability, found.boundary_mass + extra_error
        )
        marginal = marginal_of(joint, list(map(found.generator.chain.species.index, task.species)))
        return Answer(name, marginal, 0, details | Branching()._asdict(), notes)
    details["degrees_of_freedom"] = NORMAL_FREEDOM
    return Answer(name, steady._replace(stderr=steady.stderr + extra_error), 0, details, notes)


def solve(task: Task, settings: Exact) -> Answer:
    """Answer any question about a steady state."""
    formulas = _formulas(task)
    if task.question == "start":  # What follows cannot make up for its tails, which scores magnify.
        settings = Exact(
            settings.max_states,
            START_MASS_SHARE * positive(settings.boundary_mass, "boundary_mass"),
        )
    found, start = solved_equilibrium(formulas, settings)
    if task.question != "stationary":
        return _answer(task, formulas, found, None, tuple(_warnings(found, start)))
    found, steady = _refined(task, formulas, found, settings)
    answer = _answer(task, formulas, found, steady, tuple(_warnings(found, start)))
    return without_unknown_derivatives(task.problem, answer)


def solve_together(task: Task) -> dict[int, Answer]:
    """The points of a sweep that one batch answers to the tolerance, with nothing to warn of."""
    formulas, problem, settings = _formulas(task), task.problem, task.settings
    subsystem, swept = formulas.subsystem, {k for k, v in problem.constants.items() if np.ndim(v)}
    is_fixed = swept.isdisjoint(subsystem.structural) and not subsystem.shared.variables
    if formulas.blocked or not is_fixed or subsystem.has_resets:
        return {}
    limit, mass = (
        whole(settings.max_states, "max_states"),
        positive(settings.boundary_mass, "boundary_mass"),
    )
    timeline, answers = formulas.timeline(0, min(mass, 1)), {}
    limit = min(limit, AUTO_BATCH_STATES) if task.is_automatic else limit
    has_means = task.question == "stationary"
    jets, mass = (formulas.jets, mass * AVERAGES_MASS_SHARE) if has_means else (VALUES, mass)
    constants = {key: problem.constants[key] for key in swept}
    for point, found in equilibria(timeline.chain, timeline.starts(), constants, jets, limit, mass):
        steady = None
        if has_means:
            own = dataclasses.replace(task, problem=problem.at_point(point))
            steady = _averages(formulas, problem, found, settings)
            if not (_excess(own, steady) <= 1 and np.isfinite(steady.value).all()):
                continue
        answers[point] = _answer(task, formulas, found, steady, ())
    return answers


def attempt(task: Task, run: Run, jumps: float) -> Answer:
    """For `auto`: solve on as many states as the jumps would pay for."""
    left, most = task.effort.deadline - run.seconds, Exact().max_states
    in_time = JUMPS_A_SECOND * max(SECONDS_SHARE * left, LEAST_SECONDS)
    limit = int(
        np.clip((jumps if math.isinf(jumps) else min(jumps, in_time)) / STATE_JUMPS, 1, most)
    )
    try:
        answer = solve(task, Exact(limit))
    except TooManyStates:
        retry_at = min(2 * limit, most) * STATE_JUMPS if jumps <= in_time else math.inf
        raise Declined(
            f"over {limit * STATE_JUMPS:.2g}", retry_at if limit < most else None
        ) from None
    except (ModelError, SimulationError):  # No larger limit would help.
        raise Declined("unknown, since the solve failed") from None
    if not is_settled(answer) and limit < most:
        with contextlib.suppress(Declined):  # More states may reach the other mode; no path would.
            return attempt(task, run, math.inf)
    return answer
