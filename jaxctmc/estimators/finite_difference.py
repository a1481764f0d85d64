"""Finite differences for gradients and Hessians (Wolf, 2014, 2.1 and 4.2).

The perturbed paths are independent (`irn`), or share common random numbers (`crn`) or common
reaction paths (`crp`: Rathinam, Sheppard and Khammash, 2010), or are coupled (`cfd`: Anderson,
2012; `cfd2`: Wolf and Anderson, 2012).
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.checks import one_of, positive
from jaxctmc.definition.model import initial
from jaxctmc.errors import ModelError
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.likelihood_ratio import plus_start_score
from jaxctmc.estimators.sampling import Estimator, on_cheaper_stepper, scored_paths
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, sampling_of
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import BY_TWO_VALUES, has_score_for_all
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.next_reaction import NEXT_REACTION
from jaxctmc.ssa.steppers import STEPPERS
from jaxctmc.symbolic.calculus import differentiate, split_constant
from jaxctmc.symbolic.draws import with_draws
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, evaluate
from jaxctmc.symbolic.expression import ONE, TIME_NAME, add, walk
from jaxctmc.system import System
from jaxctmc.system.couplings import copy_name, couple, renaming
from jaxctmc.tasks.method import Obstacle, Task
from jaxctmc.tasks.problem import FEATURES, FLOWS, MOVING_STARTS, PASSAGES, SPREADS, STARTS, Problem

STREAMS = {"irn": "irn", "crn": "crn", "crp": "crp", "cfd": "cfd", "cfd2": "cfd2"}
COUPLED = ("cfd", "cfd2")
SHARING_NUMBERS = ("crn", "crp")
DEFAULT_STEPS = {1: 0.02, 2: 0.1}  # By order. The variance of a second difference grows faster.


@dataclasses.dataclass(frozen=True)
class Difference:
    """Finite differences, (E f(theta + h / 2) - E f(theta - h / 2)) / h (Wolf, 2014, 2.1 and 4.2).

    Args:
        name: How the two points share their noise: `irn` (not at all), `crn` (random numbers),
            `crp` (reaction paths) or `cfd` (a coupling); for Hessians, `cfd2` in place of `cfd`.
        step: The distance h between the points; by default 0.02, and 0.1 for a Hessian.
        relative: Whether the step is a fraction of the parameter.
        centred: Whether the points lie on both sides. The bias is then of order h^2, else h.
        sampler: What runs `cfd` and `cfd2`: `direct` or `next-reaction`.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.Difference("cfd", step=0.2)
        >>> slope = jc.sensitivity(jc.models.birth_death(), "X", 50, "birth", method=method, seed=1)
        >>> round(float(slope.value)), slope.unbiased
        (10, False)
    """

    name: str = "cfd"
    step: float | None = None
    relative: bool = True
    centred: bool = True
    sampler: str = "direct"


class _Stencil(NamedTuple):
    """The points of one difference, and the sums that are taken of their values."""

    corners: tuple[tuple[bool, ...], ...]  # For each parameter of an entry, whether it is raised.
    weights: np.ndarray  # (sum, corner): the mean, the difference, and a Hessian's gradient.


_STENCILS = {
    1: _Stencil(((True,), (False,)), np.array([[0.5, 0.5], [1, -1]])),
    2: _Stencil(
        ((True, True), (True, False), (False, True), (False, False)),
        np.array([[0.25] * 4, [1, -1, -1, 1], [0.5, 0, 0, -0.5]]),
    ),
}


def _one_molecule(problem: Problem, key: str) -> np.ndarray | None:
    """If a constant sets a count, the change in it that makes one molecule."""
    model = problem.model
    if key in map(initial, model.species):
        return np.ones(1)
    amounts = [e for s, e in model.assigned.items() if initial(s) not in problem.given]
    set_by_events = [e for t in model.triggers for name, e in t.assignments if name in model.counts]
    amounts += [node.args[0] for node in walk(set_by_events) if node.op == "whole"]
    amounts += [channel.burst for channel in model.channels if channel.burst]
    amounts = with_draws(amounts, lambda _: ONE)
    derivatives = [differentiate(amount, {key: ONE}) for amount in amounts if key in amount.symbols]
    any_state = dict.fromkeys((*model.variables, TIME_NAME), 1.0)
    values = evaluate(derivatives, problem.constants | any_state)
    sizes = np.abs([np.broadcast_to(value, problem.points) for value in values])
    if not derivatives or not sizes.any(0).all():
        return None
    return 1 / np.where(sizes > 0, sizes, np.inf).min(0)


def _keeps_rates_valid(problem: Problem, key: str, shift: np.ndarray) -> np.ndarray:
    """At each point, whether a shift leaves the constant and its rate constants their signs."""
    model, constants = problem.model, problem.constants
    value = np.broadcast_to(constants[key], problem.points)
    moving = {*model.variables, TIME_NAME}
    rates = [c.propensity for c in model.channels if key in c.propensity.symbols]
    factors = [split_constant(rate, moving)[0] for rate in rates]
    before = evaluate(factors, constants)
    after = evaluate(factors, constants | {key: value + shift})
    is_valid = (value + shift >= 0) | (value < 0)
    for old, new in zip(before, after, strict=True):
        is_valid &= (old < 0) | ((new >= 0) & (new < np.inf))
    return is_valid


def _shifts(problem: Problem, key: str, settings: Difference, order: int) -> np.ndarray:
    """The lower and the upper shift at each point; one-sided where a rate would turn negative."""
    step = positive(DEFAULT_STEPS[order] if settings.step is None else settings.step, "step")
    value = np.broadcast_to(problem.constants[key], problem.points)
    full = step * np.where(settings.relative & (value != 0), np.abs(value), 1.0)
    half = full / 2
    if (molecule := _one_molecule(problem, key)) is not None:
        full, half = (molecule * np.maximum(np.rint(w / molecule), 1) for w in (full, half))

    def allows(shift: np.ndarray) -> np.ndarray:
        return _keeps_rates_valid(problem, key, order * shift)

    both_ways = settings.centred & allows(half) & allows(-half)
    upwards = allows(full)
    if not np.all(both_ways | upwards | allows(-full)):
        raise ModelError(
            f"A step of {step:g} in '{key}' makes a rate negative on either side. "
            "Give a smaller step."
        )
    low = np.where(both_ways, -half, np.where(upwards, 0, -full))
    high = np.where(both_ways, half, np.where(upwards, full, 0))
    return np.stack([low, high])


def _shifted_constants(problem: Problem, shifts: np.ndarray) -> dict[str, Numbers]:
    """The constants under shifts (point, variant, parameter), with point and variant flattened."""
    variants = shifts.shape[1]
    given = {key: np.repeat(v, variants) if np.ndim(v) else v for key, v in problem.given.items()}
    # An initial assignment still follows its parameters while its own species is shifted.
    counts = [key for key in problem.wrt if key in map(initial, problem.model.species)]
    parameters = [key for key in problem.wrt if key not in counts]
    for keys in (parameters, counts):
        base = problem.model.constants(given)
        given |= {key: base[key] + shifts[..., problem.wrt.index(key)].ravel() for key in keys}
    return problem.complete(given)


class _Corners(NamedTuple):
    """How the corners of all entries are run."""

    system: System
    constants: Values
    lanes: int  # For one entry.
    # From rows (path, point, entry, lane, time, column) to each sum (path, point, entry, time, _).
    sums: Callable[[np.ndarray], list[np.ndarray]]


def _separate(recording: Observing, constants: Values, stencil: _Stencil) -> _Corners:
    values = recording.observe(recording.problem.expressions)

    def sums(rows: np.ndarray) -> list[np.ndarray]:
        return list(np.einsum("wc,ngecto->wngeto", stencil.weights, values.take(rows)))

    return _Corners(recording.problem.system(constants), constants, len(stencil.corners), sums)


def _coupled(recording: Observing, constants: Values, stencil: _Stencil) -> _Corners:
    problem, copies = recording.problem, len(stencil.corners)
    system = problem.system(constants)
    renames = [renaming(system, copy, own_constants=True) for copy in range(copies)]
    columns = []
    for weights in stencil.weights:
        weighted = list(zip(renames, weights, strict=True))
        combined = [add(*(rename(f) * w for rename, w in weighted)) for f in problem.expressions]
        columns.append(recording.observe(combined))
    own_constants = {
        copy_name(key, copy): value
        for copy in range(copies)
        for key, value in at_points(constants, np.s_[copy::copies]).items()
    }

    def sums(rows: np.ndarray) -> list[np.ndarray]:
        return [of_sum.take(rows[:, :, :, 0]) for of_sum in columns]

    return _Corners(couple([system] * copies, own_constants=True), own_constants, 1, sums)


def differences(problem: Problem, settings: Difference, order: int = 1) -> Estimator:
    """Each entry has its own corners: two for a gradient, and four for a Hessian."""
    stepper = STEPPERS[one_of(settings.sampler, "sampler", STEPPERS)]
    stencil, points, count = _STENCILS[order], problem.points, len(problem.wrt)
    low, high = np.stack([_shifts(problem, key, settings, order) for key in problem.wrt], -1)
    entries = list(itertools.combinations_with_replacement(range(count), order))
    shifts = np.zeros((points, len(entries), len(stencil.corners), count))
    for e, entry in enumerate(entries):
        for c, corner in enumerate(stencil.corners):
            for i, is_raised in zip(entry, corner, strict=True):
                shifts[:, e, c, i] += (high if is_raised else low)[:, i]

    recording = Observing(problem)
    constants = _shifted_constants(problem, shifts.reshape(points, -1, count))
    corners = (_coupled if settings.name in COUPLED else _separate)(recording, constants, stencil)
    sums_of, scores = corners.sums, scored_paths.start_scores(recording)
    steps = (high - low)[:, None, None]  # (point, time, observable, parameter)
    areas = np.stack([steps[..., list(entry)].prod(-1) for entry in entries], -1)
    diagonal = [entries.index((i,) * order) for i in range(count)]

    def contributions(rows: np.ndarray) -> Contributions:
        rows = rows.reshape(len(rows), points, len(entries), -1, *rows.shape[2:])
        mean, difference, *across = (np.moveaxis(part, 2, -1) for part in sums_of(rows))
        if not across:
            return Contributions(mean, difference / areas, scores(rows[:, :, 0, 0]), steps=steps)
        gradient = across[0][..., diagonal] / steps
        means = np.concatenate([mean[..., diagonal], mean], -1)
        return Contributions(means, np.concatenate([gradient, difference / areas], -1))

    def read(sums: PathSums) -> RawEstimate:
        return plus_start_score(problem, sums, sums.estimate())

    system = scored_paths.with_start_scores(problem, corners.system)
    plan = recording.plan(system, NEXT_REACTION if settings.name == "crp" else stepper)
    sampling = sampling_of(problem, STREAMS[settings.name], plan, contributions, read)._replace(
        constants=corners.constants,
        points=points * len(entries) * corners.lanes,
        common=settings.name in SHARING_NUMBERS,
    )
    return Estimator(settings.name, (sampling,), unbiased=False)


class Differences(SamplingMethod):
    settings = dict.fromkeys(STREAMS, Difference)
    serves_reductions = True
    serves = (*FEATURES, SPREADS, PASSAGES, STARTS, MOVING_STARTS)

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.problem.replicates > 1:  # Their noise would be divided by the step.
            return Obstacle("rates that are themselves simulated; give solver='exact'")
        if task.problem.settling and not has_score_for_all(task.problem):
            what = f"{MOVING_STARTS}, by a parameter that has no score"
            return Obstacle(what, advice=BY_TWO_VALUES)
        if task.problem.settling and task.order == 2:
            return Obstacle(f"second {MOVING_STARTS}", instead="lr")
        if scored_paths.start_has_derivatives(task.problem):
            return Obstacle(f"{MOVING_STARTS} of a parameter that changes", instead="clr")
        needs_clocks = task.name == "crp" or task.settings.sampler == NEXT_REACTION.name
        if needs_clocks and FLOWS in task.problem.features:
            return Obstacle(f"{FLOWS}, by the next reaction method")
        return None

    def build(self, task: Task, run: Run) -> Estimator:
        estimator = differences(task.problem, task.settings, task.order)
        is_uncoupled = task.name == "irn" and task.settings.sampler == DIRECT.name
        if not is_uncoupled:
            return estimator
        sampling = on_cheaper_stepper(cast(Sampling, estimator.samplings[0]))
        return estimator._replace(samplings=(sampling,))


METHOD = Differences()
