"""`auto`: which method answers a task. All of its choices are made here, by counted work.

1. Solvers go first, within a small budget. They have no noise.
2. Otherwise the first of `_preferred` that applies starts. For a gradient, pilots may show that
   another estimator has less variance for its work.
3. Whenever a sample forecasts the work that is left, each of `_solvers` and `_accelerators` that
   could be sooner is tried. One that succeeds takes over. A solver's budgets at least double, so
   all its failed attempts together cost about as much as the sampling that they might have saved.

The unit of work is a jump of a plain path (`tasks/cost.py`). A candidate's own module estimates
its work (`Method.setup` and `Method.attempts`), and the result's `reason` lists the estimates.
"""

import contextlib
import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.estimators.fixed_times import SamplingMethod, estimate
from jaxctmc.estimators.forecasts import exact_jumps, has_large_counts
from jaxctmc.estimators.horizons import until_passed
from jaxctmc.estimators.rare import SOLVE_WORK
from jaxctmc.estimators.sampling import PILOT_STREAM, Estimation, Estimator, split_choice
from jaxctmc.estimators.sampling.precision import Target
from jaxctmc.estimators.sampling.score import blocked_parameters, has_score_for_all
from jaxctmc.estimators.sampling.stationary import is_settled, may_settle
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, RawEstimate
from jaxctmc.run.faults import Runaway
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample
from jaxctmc.run.settings import Effort
from jaxctmc.tasks import dispatch, registry
from jaxctmc.tasks.cost import JUMPS_A_SECOND, MOST_PILOTED_REACTIONS, stepper_costs
from jaxctmc.tasks.method import Answer, Declined, Method, Task
from jaxctmc.tasks.observations import PATH
from jaxctmc.tasks.problem import EVERYTHING, FLOWS

# A solver's first budget. For a steady state, it is about the time to compile and to settle. Under
# a tolerance, it is a short job and a share of its compilation. With none, it is a second.
STEADY_BUDGET, TOLERANCE_BUDGET, DEFAULT_BUDGET = 4.8e8, 4e7, JUMPS_A_SECOND
# The seconds that one exact likelihood may take, by how many of them the question needs;
# and where a fit could also match moments.
LIKELIHOOD_SECONDS = {"loglikelihood": 3.0, "fit": 0.5, "posterior": 0.1}
SECONDS_BESIDE_MOMENTS = 0.05

# A gradient below any of these is done before another method would have compiled.
SMALL_PATHS, SMALL_SECONDS, SMALL_JOB = 2048, 2, 4e8
PILOT_SHARE, MOST_PILOTED = 0.01, 1e10  # Of the job's jumps, up to so many.
# A pilot's paths: in all, and at least at each point of a sweep.
SIZING_PATHS, LEAST_PILOT_PATHS, MOST_PILOT_PATHS = (256, 16), (512, 32), 200_000
MOST_CLOCKS = 150  # Reactions times parameters. With more, `hybrid` compiles for too long.
FITTED_HANDICAP = 1.15  # `lr-cv` is tuned to the very pilot that judges it.
FALSE_ALARMS = 1e-5  # Of the check against the likelihood ratio. One costs only time.
METHOD_CHOICE, CHECK_CHOICE = "method", "check"  # Their names in a checkpoint.


def _applies(task: Task, name: str) -> bool:
    is_known = name in registry.entries_for(task.question)
    return is_known and not dispatch.obstacle_to(dispatch.assign(task, name))


def _is_piloted(task: Task) -> bool:
    problem = task.problem
    return not problem.reduction and len(problem.model.channels) <= MOST_PILOTED_REACTIONS


def _moments_suffice(task: Task) -> bool:
    """Whether a fit's data have enough means and variances, all of which have derivatives."""
    data, problem = task.observations, task.problem
    if data is None or task.question != "fit" or task.rows == PATH:
        return False
    snapshots = len(np.unique(np.c_[data.points, data.table.times], axis=0))
    has_enough = 2 * snapshots * len(data.measurements) >= len(problem.wrt)
    is_smooth = not blocked_parameters(problem, problem.system())
    return has_enough and is_smooth and _applies(task, "moments")


def _leaps_pay(task: Task) -> bool:
    if not (_applies(task, "tau-leap") and has_score_for_all(task.problem)):
        return False
    setup = dispatch.method_named(task.question, "tau-leap").setup(task)
    return has_large_counts(task.problem) and exact_jumps(task) >= setup


def _preferred(task: Task) -> Iterator[tuple[str, str]]:
    """The methods that `auto` starts with, the best first, each with the reason."""
    if task.allow_bias and _leaps_pay(task):
        yield "tau-leap", "counts are large, and bias is allowed"
    match task.question:
        case "simulate" | "expectation":
            yield "direct", "no other candidate is faster than exact paths"
        case "sensitivity":
            if task.allow_bias and not (task.problem.reduction or has_score_for_all(task.problem)):
                yield "cfd", "a likelihood ratio cannot serve every parameter here"
            yield "clr", "no pilot is run for a reduced or a very large network"
        case "hessian":
            if task.allow_bias:
                yield "cfd2", "bias is allowed, and it is far more precise than a likelihood ratio"
            yield "lr", "no other candidate without bias is faster"
        case "distribution":
            yield "conditional", "branched paths are at least as precise as plain ones"
            yield "classical", "paths cannot be branched here"
        case "fit" | "loglikelihood" | "posterior":
            if (has_moments := _moments_suffice(task)) and task.effort.paths:
                yield "moments", "paths are given"
            yield "exact", "the states are few enough"
            if has_moments:
                yield "moments", "they are far faster than a particle filter"
            yield "particle", "the master equation does not serve"
            if task.question == "fit":
                yield "moments", "the data have no likelihood"
        case _:
            yield "batch-means", "no other candidate is faster than time averages"


def _first_choices(task: Task) -> Iterator[tuple[str, str]]:
    """Those that apply. If none does, the last one, whose refusal will say why."""
    has_any = False
    for name, why in _preferred(task):
        if _applies(task, name):
            has_any = True
            yield name, why
    if not has_any:
        yield name, why


def _solvers(task: Task, samples_fail: bool = False) -> list[str]:
    """Where samples show too little, the moment equations lead: they are exact if they close."""
    if task.question in registry.STEADY:
        return ["exact"] * (task.question != "stationary" or not task.asks_for_samples)
    if task.asks_for_samples or task.question in ("simulate", *registry.OF_DATA):
        return []
    return ["lna" if task.problem.statistics else "ode"] * samples_fail + ["exact"]


def _accelerators(task: Task) -> list[str]:
    """Unbiased estimators that repay their set-up only on a long job."""
    effort, question = task.effort, task.question
    if not _is_piloted(task) or (task.asks_for_samples and not (effort.tolerant or effort.seconds)):
        return []
    is_open_ended = question == "stationary" and bool(effort.tolerant or effort.seconds)
    may_leap = effort.tolerant and not effort.paths and FLOWS not in task.problem.features
    return ["guided"] * (question == "expectation" or is_open_ended) + ["tau-leap"] * (
        may_leap and question in ("expectation", "sensitivity")
    )


def _gradient_estimators(task: Task) -> Iterator[str]:
    """Those that meet `clr` and `guided` in a contest of pilots."""
    yield "lr-cv"
    if len(task.problem.model.channels) * len(task.problem.wrt) <= MOST_CLOCKS:
        yield "hybrid"
    if task.allow_bias:
        yield "cfd"


class _TakenOver(Exception):
    """Ends a simulation whose answer another candidate has found."""

    def __init__(self, answer: Answer, budget: float) -> None:
        self.answer, self.budget = answer, budget


@dataclasses.dataclass
class _Candidate:
    attempt: Callable[[float], Answer]
    phase: str
    least_budget: float | None  # For the next attempt. None if there is to be none.


class _Selection:
    def __init__(self, task: Task, run: Run) -> None:
        self._run, self._tell_user = run, task.foresee
        self._task = dataclasses.replace(
            task, is_automatic=True, foresee=self._foresee, foresee_rare=self._foresee_rare
        )
        self._candidates: dict[str, _Candidate | None] = {}
        self._estimates: dict[str, str] = {}  # Of each candidate's work, for the reason.

    def _candidate(self, name: str) -> _Candidate | None:
        if name not in self._candidates:
            self._candidates[name] = None
            if _applies(self._task, name):
                task = dispatch.assign(self._task, name)
                method = dispatch.method_of(task)
                setup = method.setup(task)
                self._candidates[name] = _Candidate(
                    method.attempts(task, self._run), method.phase, setup
                )
                self._estimates[name] = f"over {setup:.2g} to set up"
        return self._candidates[name]

    def _try(self, names: Iterable[str], budget: float) -> None:
        """The first candidate that can answer within the budget takes over."""
        for name in names:
            candidate = self._candidate(name)
            if not candidate or candidate.least_budget is None or budget < candidate.least_budget:
                continue
            candidate.least_budget = None  # Its own forecasts must not start it again.
            try:
                with self._run.progress.during(candidate.phase):
                    answer = candidate.attempt(budget)
            except Declined as declined:
                candidate.least_budget, self._estimates[name] = declined.retry_at, str(declined)
            else:
                raise _TakenOver(answer, budget)

    def _foresee(self, more: float) -> None:
        self._estimates["the first choice"] = f"{self._run.jumps + more:.2g}"
        self._try(_solvers(self._task), self._run.jumps + more)
        self._try(_accelerators(self._task), more)
        self._tell_user(more)

    def _foresee_rare(self, worth: float) -> None:
        self._estimates["the first choice"] = "unknown, since its samples show too little"
        self._try(_solvers(self._task, samples_fail=True), self._run.jumps + worth)

    def _by_likelihood(self, has_moments: bool) -> None:
        seconds = SECONDS_BESIDE_MOMENTS if has_moments else LIKELIHOOD_SECONDS[self._task.question]
        self._try(["exact"], seconds * JUMPS_A_SECOND)

    def _sampled(self) -> tuple[Answer, str]:
        """By the first choice, with the reason."""
        task, run = self._task, self._run
        for name, why in _first_choices(task):
            if name == "clr" and _is_piloted(task):
                answer = until_passed(_gradient_by_pilots, task, run)
                return answer, answer.details["reason"]
            if name == "exact" and _applies(task, "particle"):
                self._by_likelihood(_moments_suffice(task))
                continue
            answer = dispatch.perform(dispatch.assign(task, name), run)
            return answer, f"auto chose {answer.method}: {why}."
        raise AssertionError("The last of the first choices samples.")

    def answer(self) -> Answer:
        task, effort = self._task, self._task.effort
        is_steady = task.question in registry.STEADY
        try:
            at_fixed_times = TOLERANCE_BUDGET if effort.tolerant else DEFAULT_BUDGET
            self._try(_solvers(task), STEADY_BUDGET if is_steady else at_fixed_times)
            try:
                answer, reason = self._sampled()
            except Runaway:  # A stiff network may have few states.
                self._estimates["the first choice"] = "unknown, since a path makes too many"
                self._try(_solvers(task), self._run.jumps + SOLVE_WORK)
                raise
            if is_steady and not is_settled(answer) and may_settle(answer) and not effort.seconds:
                self._estimates["the first choice"] = "unknown, since its chains did not settle"
                self._try(["exact"], math.inf)
            self._estimates.pop("the first choice", None)
            self._estimates[answer.method] = f"{self._run.jumps:.2g}"
        except _TakenOver as taken:
            answer = taken.answer
            reason = f"auto chose {answer.method}: {answer.details['reason']}."
            work = f"{self._run.jumps:.2g}" if answer.paths else f"under {taken.budget:.2g}"
            self._estimates[answer.method] = work
        first = next(name for name, _ in _first_choices(task))
        listed = (f"{n.replace('the first choice', first)} {e}" for n, e in self._estimates.items())
        if answer.plan and not task.problem.reduction and (costs := stepper_costs(answer.plan)):
            reason += f" {costs}"
        reason += f" Work, in jumps: {'; '.join(listed)}."
        return answer._replace(details={**answer.details, "reason": reason})


def contradicts(reference: RawEstimate, estimate: RawEstimate) -> bool:
    """Whether two independent estimates are further apart than chance allows."""
    gap = np.abs(reference.value - estimate.value) / np.sqrt(reference.variance + estimate.variance)
    is_trusted = (reference.effective_size >= STOP_EFFECTIVE_SIZE) & (reference.variance > 0)
    by_chance = -statistics.NormalDist().inv_cdf(FALSE_ALARMS / 2 / gap.size)
    return bool((gap[is_trusted & np.isfinite(gap)] > by_chance).any())


def _heavy_tail_margin(pilot: Estimation, weights: np.ndarray) -> float:
    """A small pilot flatters heavy tails, the more so the fewer samples carry its variance."""
    _, variance, sizes = pilot.estimate()
    spread = np.nan_to_num(variance * weights)
    if not spread.any():
        return 1.0
    size = (spread * np.clip(sizes, 0, pilot.paths)).sum() / spread.sum()
    two_standard_errors = 2 / np.sqrt(size)
    unseen_tail = 40 / size  # It doubles a variance that 40 samples carry.
    return 1 + two_standard_errors + unseen_tail


def _variance_times_work(pilot: Estimation, weights: np.ndarray) -> float:
    if np.isnan(pilot.estimate().value[weights > 0]).any():
        return np.inf
    shares = np.array(pilot.shares(weights))
    variance = (pilot.variances(weights) / shares).sum()
    margin = _heavy_tail_margin(pilot, weights)
    handicap = FITTED_HANDICAP if pilot.estimator.name == "lr-cv" else 1
    return float(variance * (pilot.costs() @ shares) * margin * handicap)


class _Choice(NamedTuple):
    name: str
    reason: str


class _Contest:
    """Among estimators of a gradient, for the least variance times work in a pilot.

    `clr` is the reference: it serves small jobs, sizes the pilots, and checks a method whose mean
    can hide in a tail. `guided` goes first, since its own pilot forecasts its work, and if that is
    short there is no contest.
    """

    def __init__(self, task: Task, run: Run) -> None:
        self._task, self._run = task, run
        self._samples: dict[str, Sample] = {}  # Pilots that read the same paths share them.
        self._is_small = (
            task.effort.most_paths <= SMALL_PATHS or task.effort.deadline < SMALL_SECONDS
        )
        # Its pilot runs again on resuming, so it must not count as part of a remembered choice.
        self.guided = self._guided()

    def _paths(self, wanted: tuple[int, int]) -> int:
        in_all, at_a_point = wanted
        return max(in_all // self._task.problem.points, at_a_point)

    def _method(self, name: str) -> SamplingMethod:
        return cast(SamplingMethod, dispatch.method_named(self._task.question, name))

    def _estimator(self, name: str) -> Estimator:
        return self._method(name).build(dispatch.assign(self._task, name), self._run)

    def _guided(self) -> Estimator | None:
        if self._is_small or not _applies(self._task, "guided"):
            return None
        setup = self._method("guided").setup(self._task)
        if setup == math.inf or (setup and self._reference_jumps() <= setup):
            return None
        estimator = self._estimator("guided")
        if estimator.forecast:
            self._task.foresee(estimator.forecast.jumps)
        return estimator

    def _pilot(self, estimator: Estimator) -> Estimation:
        return Estimation(self._run, self._task.problem, estimator, PILOT_STREAM, self._samples)

    @functools.cached_property
    def _reference(self) -> Estimation:
        return self._pilot(self._estimator("clr")).extend_to(self._paths(SIZING_PATHS))

    def _reference_jumps(self) -> float:
        """The work of the whole job by `clr`."""
        effort, pilot = self._task.effort, self._reference
        jumps = min(effort.most_paths * pilot.work / pilot.paths, effort.deadline * JUMPS_A_SECOND)
        if not effort.tolerant:
            return jumps
        return min(jumps, Target.of(self._task).need(pilot.estimate(), effort) * pilot.work)

    def refutes(self, name: str, estimate: RawEstimate) -> bool:
        """Whether the pilot of `clr` contradicts a method that needs this check."""
        if not self._method(name).needs_reference:
            return False
        least = self._paths(LEAST_PILOT_PATHS)
        paths = self._run.remember(CHECK_CHOICE, lambda: max(self._reference.paths, least))
        return contradicts(self._reference.extend_to(paths).estimate(), estimate)

    def choose(self) -> _Choice:
        why = "the job is too small to repay compiling and trying other methods"
        if self.guided and (forecast := self.guided.forecast):
            jumps, name = forecast.jumps, self.guided.name
            if jumps < SMALL_JOB or forecast.paths <= SMALL_PATHS:
                helps = "a guide helps" if name == "guided" else "no guide helps"
                return _Choice(name, f"auto chose {name}: {helps}, and {why}.")
        elif self._is_small or (jumps := self._reference_jumps()) < SMALL_JOB:
            return _Choice("clr", f"auto chose clr: {why}.")
        # Under a tolerance, the winner may need far less than the reference would.
        share = PILOT_SHARE / 2 if self._task.effort.tolerant else PILOT_SHARE
        return self._winner(self._pilots(share * min(jumps, MOST_PILOTED)))

    def _pilots(self, jumps: float) -> dict[str, Estimation]:
        """Each after about the work of so many of the reference's jumps."""
        reference, points = self._reference, self._task.problem.points
        paths = jumps * reference.paths / reference.work
        budget = paths * reference.estimator.samplings[0].jump_cost

        def extended(pilot: Estimation) -> dict[str, Estimation]:
            cost = np.mean([s.jump_cost * s.points / points for s in pilot.estimator.samplings])
            own = np.clip(budget / cost, self._paths(LEAST_PILOT_PATHS), MOST_PILOT_PATHS)
            return {pilot.estimator.name: pilot.extend_to(int(own))}

        pilots = extended(reference)
        if self.guided and self.guided.name == "guided":
            pilots |= extended(self._pilot(self.guided))
        for name in _gradient_estimators(self._task):
            # An approximate process or a step may run away where the model itself does not.
            with contextlib.suppress(SimulationError):
                if _applies(self._task, name):
                    pilots |= extended(self._pilot(self._estimator(name)))
        return pilots

    def _winner(self, pilots: dict[str, Estimation]) -> _Choice:
        refuted = [name for name, pilot in pilots.items() if self.refutes(name, pilot.estimate())]
        weights = Target.of(self._task).weights(self._reference.estimate(), self._task.effort)
        prices = {n: _variance_times_work(pilots[n], weights) for n in pilots if n not in refuted}
        best = min(prices, key=lambda name: prices[name])
        if len(pilots[best].samples) > 1:
            self._run.remember(split_choice(best), lambda: pilots[best].shares(weights))
        ratios = (f"{name} {price / (prices[best] or 1):.3g}" for name, price in prices.items())
        reason = f"auto chose {best}. Variance times work, relative to it: {', '.join(ratios)}."
        for name in refuted:
            reason += f" The pilot of {name} disagreed with that of clr."
        return _Choice(best, reason)


def _gradient_by_pilots(task: Task, run: Run) -> Answer[RawEstimate]:
    contest = _Contest(task, run)
    name, reason = run.remember(METHOD_CHOICE, contest.choose)
    if contest.guided and contest.guided.name == name:
        answer = estimate(dispatch.assign(task, name), run, contest.guided)
    else:
        answer = dispatch.perform(dispatch.assign(task, name), run)
    if contest.refutes(name, answer.content):
        reason = f"auto chose clr: the answer of {name} disagreed with the pilot of clr."
        answer = dispatch.perform(dispatch.assign(task, "clr"), run)
    return answer._replace(details={**answer.details, "reason": reason})


def _first_choice(task: Task) -> Task:
    automatic = dataclasses.replace(task, is_automatic=True)
    name, _ = next(_first_choices(automatic))
    return dispatch.assign(automatic, name)


class Auto(Method):
    serves_reductions = True
    serves = EVERYTHING

    def identity(self, task: Task) -> tuple:
        if task.question in ("sensitivity", *registry.STEADY):
            return super().identity(task)
        first = _first_choice(task)  # So that its checkpoint also serves that method by name.
        return dispatch.method_of(first).identity(first)

    def default_effort(self, task: Task) -> Effort:
        return Effort() if task.question in registry.OF_DATA else super().default_effort(task)

    def at_all_points(self, task: Task, run: Run) -> dict[int, Answer]:
        if "exact" not in _solvers(task) or not _applies(task, "exact"):
            return {}
        exact = dispatch.assign(dataclasses.replace(task, is_automatic=True), "exact")
        found = dispatch.method_of(exact).at_all_points(exact, run)
        reason = "auto chose exact: one batch solves the points of the sweep."
        return {point: answer.because(reason) for point, answer in found.items()}

    def answer(self, task: Task, run: Run) -> Answer:
        return _Selection(task, run).answer()


METHOD = Auto()
