"""`auto`: the choice among what the other methods offer. It knows none of them by name.

The default gradient: the method with the least variance times counted work in a pilot.

The offer of the highest rank *leads*. It is taken for small jobs, sizes the pilots, and is the
witness against which a method whose mean can hide in a tail is checked. An offer whose own pilot
forecasts its work is the *favourite*: it goes first, and if its job is short there is no contest.

Simulate, unless a rival is sooner. Rivals are asked again as the job proves long.
"""

import contextlib
import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.estimators.fixed_times import JUMPS_A_SECOND, SamplingMethod, estimate
from jaxctmc.estimators.horizons import until_passed
from jaxctmc.estimators.sampling import PILOT_STREAM, Estimation, Estimator, split_choice
from jaxctmc.estimators.sampling.precision import Target
from jaxctmc.estimators.sampling.stationary import is_settled
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample
from jaxctmc.tasks import dispatch, registry
from jaxctmc.tasks.method import Answer, Method, Offer, Task
from jaxctmc.tasks.problem import EVERYTHING

# Their names in a checkpoint.
METHOD_CHOICE, CHECK_CHOICE, FAVOURITE_CHOICE = "method", "check", "favourite"

# A job below any of these is done before another method would have compiled.
SMALL_PATHS, SMALL_SECONDS, SMALL_JOB = 2048, 2, 4e8
PILOT_SHARE, MOST_PILOTED = 0.01, 1e10  # Of the job's jumps, up to so many.
MOST_PILOT_PATHS = 200_000
FALSE_ALARMS = 1e-5  # Of the check against the witness. One costs only time.


class _Paths(NamedTuple):
    """So many in all, but at least so many at each point of a sweep."""

    in_all: int
    at_a_point: int

    def over(self, points: int) -> int:
        return max(self.in_all // points, self.at_a_point)


SIZING_PATHS = _Paths(in_all=256, at_a_point=16)
LEAST_PILOT_PATHS = _Paths(in_all=512, at_a_point=32)


class _Contender(NamedTuple):
    pilot: Estimation
    handicap: float


def contradicts(witness: RawEstimate, estimate: RawEstimate) -> bool:
    """Whether two independent estimates are further apart than chance allows."""
    gap = np.abs(witness.value - estimate.value) / np.sqrt(witness.variance + estimate.variance)
    trusted = (
        (witness.effective_size >= STOP_EFFECTIVE_SIZE) & (witness.variance > 0) & np.isfinite(gap)
    )
    by_chance = -statistics.NormalDist().inv_cdf(FALSE_ALARMS / 2 / gap.size)
    return bool((gap[trusted] > by_chance).any())


def _heavy_tail_margin(pilot: Estimation, weights: np.ndarray) -> float:
    """A small pilot flatters heavy tails, the more so the fewer samples carry its variance."""
    estimate = pilot.estimate()
    spread = np.nan_to_num(estimate.variance * weights)
    if not spread.any():
        return 1.0
    effective_size = (
        spread * np.clip(estimate.effective_size, 0, pilot.paths)
    ).sum() / spread.sum()
    two_standard_errors = 2 / np.sqrt(effective_size)
    unseen_tail = 40 / effective_size  # It doubles the price of a variance that 40 samples carry.
    return 1 + two_standard_errors + unseen_tail


def _price(pilot: Estimation, weights: np.ndarray) -> float:
    if np.isnan(pilot.estimate().value[weights > 0]).any():
        return np.inf
    shares = np.array(pilot.shares(weights))
    variance = (pilot.variances(weights) / shares).sum()
    work = pilot.costs() @ shares
    return float(variance * work * _heavy_tail_margin(pilot, weights))


class _Contest:
    def __init__(self, task: Task, run: Run) -> None:
        self._task = task
        self._run = run
        self._offers = dispatch.offers(task)
        self._samples: dict[str, Sample] = {}  # Pilots that read the same paths share them.
        self.leader = max(self._offers, key=lambda offer: offer.rank)
        # Its pilot is run again on resuming, so it must not count as part of a remembered choice.
        self.favourite = self._favourite(run.remember(FAVOURITE_CHOICE, self._favourite_name))

    @property
    def _is_small(self) -> bool:
        effort = self._task.effort
        return effort.most_paths <= SMALL_PATHS or effort.deadline < SMALL_SECONDS

    def _favourite_name(self) -> str | None:
        if self.leader.reason or self._is_small or self._run.recalls(METHOD_CHOICE):
            return None
        for offer in self._offers:
            least = offer.forecasts_from
            if least is not None and (least == 0 or self._leader_jumps() > least):
                return offer.name
        return None

    def _favourite(self, name: str | None) -> Estimator | None:
        if name is None:
            return None
        estimator = self._method(name).contender(dispatch.assign(self._task, name), self._run)
        if estimator.forecast:
            self._task.foresee(estimator.forecast.jumps)
        return estimator

    def _method(self, name: str) -> SamplingMethod:
        return cast(SamplingMethod, dispatch.method_named(self._task.question, name))

    def _pilot(self, offer: Offer) -> Estimation:
        if offer.forecasts_from is None:
            task = dispatch.assign(self._task, offer.name)
            estimator = self._method(task.name).contender(task, self._run)
        else:
            estimator = cast(Estimator, self.favourite)
        problem = self._task.problem
        return Estimation(self._run, problem, estimator, PILOT_STREAM, pool=self._samples)

    @functools.cached_property
    def _witness(self) -> Estimation:
        return self._pilot(self.leader)

    def refutes(self, name: str, estimate: RawEstimate) -> bool:
        """Whether the leader's pilot contradicts what a method that needs a witness found."""
        if not getattr(self._method(name), "needs_witness", False) or name == self.leader.name:
            return False
        least = LEAST_PILOT_PATHS.over(self._task.problem.points)
        paths = self._run.remember(CHECK_CHOICE, lambda: max(self._witness.paths, least))
        return contradicts(self._witness.extend_to(paths).estimate(), estimate)

    def choose(self) -> tuple[str, str]:
        """The method's name, and the reason."""
        leader, effort = self.leader, self._task.effort
        if leader.reason:
            return leader.name, f"auto chose {leader.name}, {leader.reason}."
        why = "the job is too small to repay a pilot and the compilation of other methods"
        if self.favourite and (forecast := self.favourite.forecast):
            jumps, name = forecast.jumps, self.favourite.name
            if jumps < SMALL_JOB or forecast.paths <= SMALL_PATHS:
                return name, f"auto chose {name}: with it, {why}."
        elif self._is_small or (jumps := self._leader_jumps()) < SMALL_JOB:
            return leader.name, f"auto chose {leader.name}: {why}."
        # Under a tolerance, the winner may need far less than the leader would.
        share = PILOT_SHARE / 2 if effort.tolerant else PILOT_SHARE
        return self._winner(self._contenders(share * min(jumps, MOST_PILOTED)))

    def _leader_jumps(self) -> float:
        """That the whole job would take."""
        effort = self._task.effort
        pilot = self._witness.extend_to(SIZING_PATHS.over(self._task.problem.points))
        each = pilot.work / pilot.paths
        jumps = min(effort.most_paths * each, effort.deadline * JUMPS_A_SECOND)
        if not effort.tolerant:
            return jumps
        return min(jumps, Target.of(self._task).need(pilot.estimate(), effort) * pilot.work)

    def _contenders(self, jumps: float) -> dict[str, _Contender]:
        """Each after about the work of so many of the leader's jumps."""
        points = self._task.problem.points
        witness = self._witness.extend_to(SIZING_PATHS.over(points))
        path_jumps = witness.work / witness.paths
        budget = jumps * witness.estimator.samplings[0].jump_cost
        contenders = {}
        for offer in self._offers:
            is_favourite = self.favourite and self.favourite.name == offer.name
            if offer.forecasts_from is not None and not is_favourite:
                continue
            # An approximate process or a step may run away where the model itself does not.
            with contextlib.suppress(*([] if offer is self.leader else [SimulationError])):
                pilot = witness if offer is self.leader else self._pilot(offer)
                costs = [s.jump_cost * s.points / points for s in pilot.estimator.samplings]
                paths = budget / (path_jumps * np.mean(costs))
                pilot.extend_to(
                    int(np.clip(paths, LEAST_PILOT_PATHS.over(points), MOST_PILOT_PATHS))
                )
                contenders[pilot.estimator.name] = _Contender(pilot, offer.handicap)
        return contenders

    def _winner(self, contenders: dict[str, _Contender]) -> tuple[str, str]:
        refuted = [name for name, c in contenders.items() if self.refutes(name, c.pilot.estimate())]
        weights = Target.of(self._task).weights(self._witness.estimate(), self._task.effort)
        prices = {
            name: _price(contender.pilot, weights) * contender.handicap
            for name, contender in contenders.items()
            if name not in refuted
        }
        best = min(prices, key=lambda name: prices[name])
        pilot = contenders[best].pilot
        if len(pilot.samples) > 1:
            self._run.remember(split_choice(best), lambda: pilot.shares(weights))

        listed = "all 0"
        if prices[best]:
            listed = ", ".join(
                f"{name} {price / prices[best]:.3g}" for name, price in prices.items()
            )
        reason = f"auto chose {best}. Variance times work in the pilot, relative to it: {listed}."
        for name in refuted:
            reason += f" The pilot of {name} disagreed with that of {self.leader.name}."
        return best, reason


def choose_gradient(task: Task, run: Run) -> Answer[RawEstimate]:
    contest = _Contest(task, run)
    name, reason = run.remember(METHOD_CHOICE, contest.choose)
    if contest.favourite and contest.favourite.name == name:
        answer = estimate(dispatch.assign(task, name), run, contest.favourite)
    else:
        answer = dispatch.perform(dispatch.assign(task, name), run)
    if contest.refutes(name, answer.content):
        leader = contest.leader.name
        reason = (
            f"auto chose {leader}, since the answer of {name} disagreed with the pilot of {leader}."
        )
        answer = dispatch.perform(dispatch.assign(task, leader), run)
    return answer._replace(details={**answer.details, "reason": reason})


# The jumps that rivals may take before a simulation starts. For a steady state, they are about
# the time that it takes to compile and to settle. At fixed times, they are a short job and a share
# of its compilation, which later calls are spared.
HEAD_START, FIXED_TIME_HEAD_START = 4.8e8, 4e7
WITHOUT_TOLERANCE = JUMPS_A_SECOND  # A solve is worth a second, for it has no noise.


class _Overtaken(Exception):
    """Ends a simulation whose answer a rival has found."""

    def __init__(self, answer: Answer) -> None:
        self.answer = answer


def race(task: Task, run: Run, simulate: Callable[[Task, Run], Answer]) -> Answer:
    if run.began_in_format_1:
        return simulate(task, run)

    def ask_rivals(jumps: float, is_rare: bool = False) -> None:
        asked = [
            (r, phase) for r, phase in rivals if (r.is_solver if is_rare else not r.only_if_rare)
        ]
        for rival, phase in sorted(asked, key=lambda pair: not pair[0].only_if_rare):
            with run.progress.during(phase):
                answer = rival.within(jumps)
            if answer is not None:
                raise _Overtaken(answer)

    def foresee(more: float) -> None:
        ask_rivals(run.jumps + more)
        if_none_is_sooner(more)

    def foresee_rare(more: float) -> None:
        ask_rivals(run.jumps + more, is_rare=True)

    if_none_is_sooner = task.foresee
    task = dataclasses.replace(task, foresee=foresee, foresee_rare=foresee_rare)
    methods = dispatch.candidates(task)
    rivals = [(rival, method.phase) for method in methods if (rival := method.rival(task, run))]
    is_steady = task.question in registry.STEADY
    try:
        at_fixed_times = FIXED_TIME_HEAD_START if task.effort.tolerant else WITHOUT_TOLERANCE
        ask_rivals(HEAD_START if is_steady else at_fixed_times)
        answer = simulate(task, run)
        may_settle = not answer.details.get("unbounded")
        if is_steady and not is_settled(answer) and may_settle and not task.effort.seconds:
            ask_rivals(math.inf)
    except _Overtaken as overtaken:
        return overtaken.answer
    return answer


ALWAYS_RACED = ("sensitivity", *registry.STEADY)
OFTEN_RACED = ("expectation", "hessian", "distribution")  # Unless only `paths` is given.


def _leader(task: Task) -> Task:
    free = dataclasses.replace(task, is_automatic=True)
    return dispatch.assign(free, dispatch.best_offer(task).name)


def _by_leader(task: Task, run: Run) -> Answer:
    return dispatch.perform(_leader(task), run)


class Auto(Method):
    serves_reductions = True
    serves = EVERYTHING

    def adjusted(self, task: Task) -> Task:
        dispatch.methods_for(task.question)  # A checkpoint may hold the summaries of any.
        is_open_ended = task.effort.tolerant or task.effort.seconds or not task.effort.paths
        if task.question in ALWAYS_RACED or (is_open_ended and task.question in OFTEN_RACED):
            return task
        return _leader(task)

    def identity(self, task: Task) -> tuple:
        if task.question in ALWAYS_RACED:
            return super().identity(task)
        leader = _leader(task)  # So that one checkpoint serves any effort.
        return dispatch.method_of(leader).identity(leader)

    def answer(self, task: Task, run: Run) -> Answer:
        by_contest = functools.partial(until_passed, choose_gradient)
        return race(task, run, by_contest if task.question == "sensitivity" else _by_leader)


METHOD = Auto()
