"""The stationary distribution by finite state projection, with means and lagged covariances."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from jaxctmc.checks import positive, whole
from jaxctmc.definition.model import initial
from jaxctmc.errors import ModelError, SimulationError, shorten
from jaxctmc.estimators.exact.settings import (
    DEFAULT_RTOL,
    MOST_ENLARGEMENTS,
    NEGLIGIBLE_ERROR,
    Exact,
    next_lost_mass,
)
from jaxctmc.estimators.sampling.histograms import Branching, marginal_of
from jaxctmc.estimators.sampling.score import start_score
from jaxctmc.estimators.sampling.stationary import (
    UNSETTLED,
    Steady,
    is_settled,
    relevant,
    steady_need,
    without_unknown_derivatives,
)
from jaxctmc.fsp.expansion import TooMuchWork
from jaxctmc.fsp.states import Chain, TooManyStates
from jaxctmc.fsp.stationary import Equilibrium, NoUniqueDistribution, equilibrium
from jaxctmc.fsp.uniformisation import StateSet, Weights, cost_of, propagated, transitions
from jaxctmc.network.statistics import Pair
from jaxctmc.run.estimates import NORMAL_FREEDOM, Z95
from jaxctmc.run.histogram import SolvedDistribution
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.starts import FromDistribution
from jaxctmc.symbolic.expression import Expr
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.tasks.method import Answer, Declined, Task
from jaxctmc.tasks.problem import Problem

POISSON_TAIL = 1e-16  # The probability of the steps that are left out.
LEAST_RATE = 1e-100  # For a chain that cannot move.

STATE_JUMPS = 8000  # Finding a state and solving for it, in widening boxes, takes this many jumps.
# Under `seconds`, a try that fails must leave chains the time to settle. So it takes a share of the
# time left, but any budget allows for the states of a small network.
SECONDS_SHARE, LEAST_SECONDS = 0.25, 0.2


def _step(chain: Chain, states: np.ndarray, wrt: Sequence[str]) -> tuple[sparse.csr_array, float]:
    """The uniformised step and its rate, for a measure and its derivatives, on a closed box."""
    targets = StateSet(states).targets(chain.changes)
    rates = chain.at(chain.rates, states) * (targets >= 0)
    rate = max(float(rates.sum(1).max()), LEAST_RATE)
    own = transitions(targets, rates / rate, 1).T
    blocks: list[list] = [[None] * (1 + len(wrt)) for _ in range(1 + len(wrt))]
    for entry in range(1 + len(wrt)):
        blocks[entry][entry] = own
    for entry, key in enumerate(wrt, 1):
        derivatives = chain.derivatives(chain.rates, key, states) * (targets >= 0)
        blocks[entry][0] = transitions(targets, derivatives / rate).T
    return sparse.block_array(blocks, format="csr"), rate


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product rule, on (1 + parameter, state)."""
    return np.vstack([first[0] * second[0], first[1:] * second[0] + first[0] * second[1:]])


def covariances(
    problem: Problem,
    chain: Chain,
    distribution: Equilibrium,
    pairs: Sequence[Pair],
    most_work: float,
) -> np.ndarray:
    """Stationary covariances across each pair's lag, as (pair, 1 + parameter).

    `most_work` is in about nanoseconds.
    """
    observables, wrt = problem.observables, problem.wrt
    weights = np.array([distribution.probability, *map(distribution.derivative, wrt)])

    def centred(f: Expr) -> np.ndarray:
        derivatives = (chain.derivatives([f], key, distribution.states) for key in wrt)
        values = chain.at([f], distribution.states)
        return np.hstack([values - distribution.probability @ values, *derivatives]).T

    by_earlier: dict[int, list[tuple[float, int, int]]] = {}
    for place, pair in enumerate(pairs):
        earlier, later = sorted((pair.first, pair.second), key=lambda i: observables[i].lag)
        lag = observables[later].lag - observables[earlier].lag
        by_earlier.setdefault(earlier, []).append((lag, later, place))
    if span := sum(max(own)[0] for own in by_earlier.values()):
        step, rate = _step(chain, distribution.states, wrt)
        if cost_of(rate * span, step.nnz) > most_work:
            raise TooMuchWork("too many steps for these lags")

    products = np.empty((len(pairs), 1 + len(wrt)))
    for earlier, own in by_earlier.items():
        measure, now = _times(weights, centred(observables[earlier].expression)), 0.0
        for lag, later, place in sorted(own):
            if lag > now:
                moved, _ = propagated(
                    step, measure.ravel(), Weights.of(rate, lag - now, POISSON_TAIL)
                )
                measure, now = moved.reshape(measure.shape), lag
            products[place] = _times(measure, centred(observables[later].expression)).sum(1)
    return products


def _distribution(chain: Chain, start: np.ndarray, settings: Exact) -> Equilibrium:
    limit = whole(settings.max_states, "max_states")
    try:
        return equilibrium(chain, start, limit, positive(settings.boundary_mass, "boundary_mass"))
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


def _averages(problem: Problem, chain: Chain, distribution: Equilibrium, settings: Exact) -> Steady:
    # Far out, an observable may overflow where the probability has underflowed.
    values = np.where(
        distribution.probability[:, None] > 0, chain.at(problem.expressions, distribution.states), 0
    )
    mean, derivatives = (
        distribution.probability @ values,
        list(map(distribution.derivative, problem.wrt)),
    )
    columns, deviations = [mean], values - mean
    for key, derivative in zip(problem.wrt, derivatives, strict=True):
        direct = distribution.probability @ chain.derivatives(
            problem.expressions, key, distribution.states
        )
        columns.append(derivative @ deviations + direct)
    value = np.stack(columns, 1)
    statistics = problem.statistics and problem.statistics.by_covariances()
    if statistics:
        work = settings.max_states * STATE_JUMPS / JUMPS_A_SECOND * NANOSECONDS
        try:
            of_pairs = covariances(problem, chain, distribution, statistics.pairs, work)
        except TooMuchWork as what:
            raise TooManyStates(f"The method 'exact' needs {what}. Use 'batch-means'.") from None
        products = (deviations[:, f] * deviations[:, g] for f, g, _ in statistics.pairs)
        value, deviations = np.vstack([value, of_pairs]), np.column_stack([deviations, *products])
    error = np.stack(
        [
            distribution.error(measure, deviations)
            for measure in (distribution.probability, *derivatives)
        ],
        1,
    )
    if statistics:
        value, error = statistics.of_entries(value), statistics.bound(value, error)
    return Steady(value, np.where(np.isnan(value), np.nan, error))


def _refined(
    task: Task, chain: Chain, start: np.ndarray, settings: Exact
) -> tuple[Equilibrium, Steady]:
    """Solve, and enlarge the box while truncation keeps the averages from their tolerance."""
    problem, effort = task.problem, task.effort
    if task.has_default_effort or not effort.tolerant:
        effort = Effort(rtol=DEFAULT_RTOL)
    distribution = _distribution(chain, start, settings)
    steady = _averages(problem, chain, distribution, settings)
    for _ in range(MOST_ENLARGEMENTS):
        excess = math.sqrt(steady_need(problem, steady, effort, Z95))
        if excess <= 1 or distribution.boundary_mass <= NEGLIGIBLE_ERROR:
            break
        uncut = _averages(problem, chain, distribution._replace(tails=0.0), settings)
        if not (steady.stderr > 2 * uncut.stderr).any():
            break
        settings = dataclasses.replace(
            settings, boundary_mass=next_lost_mass(distribution.boundary_mass, excess)
        )
        try:
            distribution = _distribution(chain, start, settings)
            steady = _averages(problem, chain, distribution, settings)
        except (TooManyStates, SimulationError):
            break
    return distribution, steady


def _starts(problem: Problem, chain: Chain, distribution: Equilibrium) -> FromDistribution:
    """The distribution as a start, with scores. That of a parameter at 0 is NaN, since it may open
    the way to states which are never drawn.
    """
    scores = [
        distribution.derivative(key)
        / distribution.probability
        * (1 if problem.constants[key] else np.nan)
        for key in problem.wrt
    ]
    is_possible = distribution.probability > 0
    return FromDistribution(
        variables=(*chain.species, *map(start_score, problem.wrt)),
        states=np.column_stack([distribution.states, *scores])[is_possible],
        probability=distribution.probability[is_possible],
        lost=distribution.boundary_mass,
    )


def _warnings(chain: Chain, distribution: Equilibrium, start: np.ndarray) -> Iterator[str]:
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


def solve(task: Task, settings: Exact) -> Answer:
    """Answer any question about a steady state."""
    problem, model = task.problem, task.problem.model
    species = relevant(problem.system(), problem.expressions) or [model.species[0]]
    chain = Chain.on(model, species, problem.constants)
    start = np.array([problem.constants[initial(name)] for name in species], np.int64)
    if task.question == "stationary":
        distribution, steady = _refined(task, chain, start, settings)
    else:
        distribution = _distribution(chain, start, settings)

    details = {"states": len(distribution.states), "boundary_mass": distribution.boundary_mass}
    details |= {} if distribution.beyond is None else UNSETTLED
    notes, extra_error = (
        tuple(_warnings(chain, distribution, start)),
        0.0 if distribution.beyond is None else np.inf,
    )
    if task.question == "start":
        return Answer(settings.name, _starts(problem, chain, distribution), 0, details, notes)
    if task.question == "stationary_law":
        joint = SolvedDistribution(
            distribution.states, distribution.probability, distribution.boundary_mass + extra_error
        )
        marginal = marginal_of(joint, [species.index(name) for name in task.species])
        return Answer(settings.name, marginal, 0, details | Branching()._asdict(), notes)
    details["degrees_of_freedom"] = NORMAL_FREEDOM
    answer = Answer(
        settings.name, steady._replace(stderr=steady.stderr + extra_error), 0, details, notes
    )
    return without_unknown_derivatives(problem, answer)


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
