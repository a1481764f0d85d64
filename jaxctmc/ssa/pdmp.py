"""The direct method for piecewise-deterministic Markov processes (PDMP).

It serves systems in which something changes continuously between jumps: rate rules, or formulas
that vary with time. With a0 the total propensity, a path jumps when the cumulative hazard, the
integral of a0(x(s), s) ds since the last jump, reaches a standard exponential variate.

The hazard, the rate rules and the recorder's sums are integrated together, and each `step` is one
attempt at an adaptive Runge-Kutta step. No step looks at the output times, so a path does not
depend on them.

The pair is that of Bogacki and Shampine (1989), of orders 3 and 2. An error estimate knows only the
points that it was given, so a step could pass over a narrow pulse, or cross a threshold and return.
The parts of each formula are therefore watched as well, at the start, the middle and the end of a
step: `ArgumentLimit` for pulses, and `Threshold` for discontinuities and kinks.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxctmc.ssa import events, streams
from jaxctmc.ssa.base import DUE, GOING_ON, INVALID, WAITING, Move, Position
from jaxctmc.ssa.direct import DIRECT, Words
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Given, Path, Plan, Process
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.ssa.scope import Scope, State, once, select
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import is_small_power
from jaxctmc.symbolic.expression import (
    ONE,
    ORDERINGS,
    ROUNDINGS,
    TIME,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    free_of,
    sym,
    walk,
)
from jaxctmc.system import UNTIL

# Tolerances on a step's estimated error. That is the error of the embedded method of lower order,
# so the true one is far less.
FLOW_TOLERANCE = 1e-7  # Relative to a variable that follows a rate rule.
SUM_TOLERANCE = 1e-4  # Relative to what the step adds to an integral, which has no feedback.
TOTAL_TOLERANCE = 1e-6  # Relative to the integral so far.
FLOW_ATOL = 1e-30  # Below any amount or volume. An error so small must not make one negative.
HAZARD_ATOL, SUM_ATOL = 1e-9, 1e-12  # Errors that do not matter, however little a step adds.
JUMP_TOLERANCE = 1e-8  # On the integral of the rate at a jump.

MIN_RELATIVE_STEP, MIN_STEP = 2.0**-47, 1e-100  # A step of this share of the time is always taken.
FIRST_STEP = 2**-0.5  # Not a round number, which might meet the blind spot below.
# The longest step, as a fraction of a rate rule's relaxation time. At 1, the error estimate has a
# blind spot: it is always 0.
RELAXATION_FRACTION = 0.5
# Shrinks the next step, so that one far too long does not keep hiding a threshold.
THRESHOLD_STEP_FACTOR = 0.5
# The usual controller's factors on the next step.
STEP_SAFETY, MIN_STEP_FACTOR, MAX_STEP_FACTOR = 0.85, 0.1, 4.0
JUMP_OVERSHOOT = 1.25  # A step aims this far beyond where constant rates would put the jump.

STAGE_NODES = (1 / 2, 3 / 4)  # Where the two inner stages are taken, each from the one before.
# From a linear guess, enough for a derivative that changes by half in a step.
NEWTON_ITERATIONS = 3

_PERIODIC = ("sin", "cos", "tan")
_SATURATING = ("exp", "tanh", "sinh", "cosh", "arctan")
# In radians or in e-foldings; and as a share of the way to where a function bends.
MAX_ARGUMENT_CHANGE = 0.5
LARGEST_LOGARITHM = 700.0  # Of a float64.
THRESHOLD_NOISE = 2.0**-46  # Within this relative distance, a compared number is at its threshold.
# The fraction of the way to a threshold to try next, so that the step most likely holds.
THRESHOLD_APPROACH = 0.999
AT_THRESHOLD_NOISES = 4  # A step that ends within this many times the noise ends on the threshold.


def mean_derivative(first: jax.Array, second: jax.Array, third: jax.Array) -> jax.Array:
    """The third-order weighted mean of the stages. It is written in differences, so that a constant
    derivative is exact.
    """
    return first + (second - first) * (1 / 3) + (third - first) * (4 / 9)


class Stages(NamedTuple):
    """The four stage derivatives of one step, for one number in each lane."""

    first: jax.Array
    second: jax.Array
    third: jax.Array
    last: jax.Array  # At the step's end.

    @property
    def mean(self) -> jax.Array:
        return mean_derivative(self.first, self.second, self.third)

    @property
    def error(self) -> jax.Array:
        """The difference between the means of orders 3 and 2, which far exceeds the true error of
        the first.
        """
        first = self.first
        inner = (self.second - first) * (1 / 12) + (self.third - first) * (1 / 9)
        return jnp.abs(inner - (self.last - first) * (1 / 8))

    @property
    def largest(self) -> jax.Array:
        return jnp.maximum(jnp.abs(self.first), jnp.abs(self.last))

    def _hermite_coefficients(self) -> tuple[jax.Array, jax.Array]:
        to_mean, to_last = self.mean - self.first, self.last - self.first
        return 3 * to_mean - to_last, to_last - 2 * to_mean

    def gain(self, share: jax.Array | float) -> jax.Array:
        """The increment over a fraction `share` of a step of length 1, by cubic Hermite
        interpolation.
        """
        square, cube = self._hermite_coefficients()
        return share * (self.first + share * (square + share * cube))

    def share_for(self, gain: jax.Array) -> jax.Array:
        """The inverse of `gain`, by Newton's method, for an increment that the step reaches."""
        square, cube = self._hermite_coefficients()
        share = gain / self.mean
        for _ in range(NEWTON_ITERATIONS):
            derivative = self.first + share * (2 * square + 3 * share * cube)
            share = share - (self.gain(share) - gain) / derivative
        return once(jnp.clip(jnp.nan_to_num(share), 0, 1))


class StepSamples(NamedTuple):
    """The state at three points of a step."""

    start: Scope
    middle: Scope
    end: Scope

    def of(self, formula: Expr) -> list[jax.Array]:
        return [scope(formula) for scope in self]


class ArgumentLimit(NamedTuple):
    """In one step, a function's argument may move by `fixed` plus `relative` times its distance
    from 0.
    """

    argument: Expr
    fixed: float
    relative: float

    def excess(self, samples: StepSamples) -> jax.Array:
        """How far the argument moved, as a multiple of what is allowed."""
        values = samples.of(self.argument)
        highest, lowest = (functools.reduce(f, values) for f in (jnp.maximum, jnp.minimum))
        distance = jnp.maximum(jnp.maximum(lowest, -highest), 0)
        allowed = self.fixed + self.relative * distance
        # A branch that is not taken may be anything.
        return jnp.where(jnp.isfinite(highest - lowest), (highest - lowest) / allowed, 0.0)


class Threshold(NamedTuple):
    """A formula that jumps where one side passes the other."""

    value: Expr
    left: Expr
    right: Expr

    @property
    def gap(self) -> Expr:
        return Expr("add", (self.left, -self.right))

    def safe_share(self, samples: StepSamples) -> jax.Array:
        """The fraction of the step to try again; 1 if it stays clear of the threshold, or ends
        right on it.
        """
        before, between, after = samples.of(self.value)
        first, middle, last = (jnp.abs(gap) for gap in samples.of(self.gap))
        magnitude = jnp.abs(samples.end(self.left)) + jnp.abs(samples.end(self.right))
        noise = THRESHOLD_NOISE * magnitude
        secant = (THRESHOLD_APPROACH * first + noise) / (first + last)
        by_secant = jnp.minimum(secant, THRESHOLD_APPROACH)
        if self.value.op in ROUNDINGS:  # It may have passed several.
            by_secant = jnp.where(jnp.abs(after - before) > 1, 0.5, by_secant)
        if_crossed = jnp.where(last <= AT_THRESHOLD_NOISES * noise, 1.0, by_secant)
        bend = first - 2 * middle + last
        may_have_dipped = bend > 2 * jnp.minimum(jnp.minimum(first, middle), last) + noise
        if_not = jnp.where(may_have_dipped | (between != before), 0.5, 1.0)
        is_known = jnp.isfinite(first + middle + last)
        return jnp.where(is_known, jnp.where(after != before, if_crossed, if_not), 1.0)


def _varying(formulas: Iterable[Expr], moving: Set[str]) -> Iterator[Expr]:
    nodes = walk(formulas, free_of(moving))
    return (node for node in nodes if node.args and not moving.isdisjoint(node.symbols))


def _argument_limit(node: Expr) -> ArgumentLimit | None:
    if node.op in _PERIODIC:
        return ArgumentLimit(node.args[0], MAX_ARGUMENT_CHANGE, 0.0)
    if node.op in _SATURATING:
        return ArgumentLimit(node.args[0], MAX_ARGUMENT_CHANGE, MAX_ARGUMENT_CHANGE)
    if node.op == "div":  # A ratio that tends to 0/0 must still be let through.
        return ArgumentLimit(node.args[1], 1e-100, MAX_ARGUMENT_CHANGE)
    if node.op in ("pow", "fast_pow") and not is_small_power(node.args[1]):
        base, exponent = node.args
        logarithm = apply("max", apply("fast_ln", apply("abs", base)), -LARGEST_LOGARITHM)
        return ArgumentLimit(exponent * logarithm, MAX_ARGUMENT_CHANGE, MAX_ARGUMENT_CHANGE)
    return None


def argument_limits(formulas: Iterable[Expr], moving: Set[str]) -> list[ArgumentLimit]:
    found = filter(None, map(_argument_limit, _varying(formulas, moving)))
    return list(dict.fromkeys(p for p in found if not moving.isdisjoint(p.argument.symbols)))


def _thresholds(node: Expr) -> Iterator[Threshold]:
    first, *others = node.args
    if node.op in ORDERINGS:
        yield Threshold(node, first, others[0])
    elif node.op in ROUNDINGS:
        shift = 0.5 if node.op == "round" else 0.0
        yield Threshold(node, first, apply("round", first - shift) + shift)
    elif node.op in ("sign", "abs"):
        yield Threshold(apply("gt", first, 0), first, ZERO)
    elif node.op in ("min", "max"):
        for place, other in enumerate(others, 1):
            best = first if place == 1 else apply(node.op, *node.args[:place])
            yield Threshold(apply("gt", best, other), best, other)


def thresholds(formulas: Iterable[Expr], moving: Set[str]) -> list[Threshold]:
    nodes = _varying(formulas, moving)
    return list(dict.fromkeys(found for node in nodes for found in _thresholds(node)))


class _PDMPState(NamedTuple):
    words: Words  # The random bits of the next jump.
    hazard: jax.Array  # The integral of the total propensity since the last jump.
    length: jax.Array  # The step size that accuracy allows.
    limit: jax.Array  # A limit on the next attempt alone, which seeks a threshold.


class _Integrands(NamedTuple):
    """The time derivatives of all that is integrated: at one point of a step, or as the `Stages` of
    a step.
    """

    flows: tuple[PyTree, ...]
    hazard: PyTree
    sums: PyTree


class _TrialStep(NamedTuple):
    length: jax.Array
    rates: _Integrands


class _Horizon(NamedTuple):
    """No step passes the end of a piece of time, or the moment when something delayed is due."""

    time: jax.Array
    action: jax.Array  # The path's `chosen` there.


class _StepControl(NamedTuple):
    holds: jax.Array
    length: jax.Array
    limit: jax.Array


def _each(function: PyTree, stages: PyTree, *others: PyTree) -> PyTree:
    return jax.tree.map(function, stages, *others, is_leaf=lambda item: isinstance(item, Stages))


def _largest(values: Iterable[jax.Array], like: jax.Array) -> jax.Array:
    """The maximum in each lane, over numbers and rows of numbers. A NaN wins."""
    by_lane = (v.max(0, initial=0) if v.ndim > like.ndim else v for v in values)
    return functools.reduce(jnp.maximum, by_lane, jnp.zeros_like(like))


class PDMPProcess(Process):
    """A process that integrates between jumps. Each attempted step counts in `Path.jumps`."""

    def __init__(self, plan: Plan, platform: str) -> None:
        assert plan.stepper == DIRECT
        system = plan.system
        self._flows = dict(system.flows)
        moving = {*self._flows, TIME_NAME}
        recorder = plan.recorder
        # What a sum gains at a jump is not integrated, so its poles need not shorten the steps.
        summed = recorder.integrands() if isinstance(recorder, Tallies) else recorder.expressions()
        formulas = [*system.continuous_formulas(), *summed]
        self._argument_limits = argument_limits(formulas, moving)
        self._thresholds = thresholds(formulas, moving)
        self._relaxations = [differentiate(e, {name: ONE}) for name, e in self._flows.items()]
        super().__init__(plan, platform)
        self._places = [self.symbols.variable[name] for name in self._flows]

    def _own_formulas(self) -> Iterable[Expr]:
        yield from (argument_limit.argument for argument_limit in self._argument_limits)
        yield from (formula for t in self._thresholds for formula in (*t, t.gap))
        yield from self._relaxations

    def _initial_states(self, x: State, t: jax.Array, key: jax.Array) -> tuple[PyTree, PyTree]:
        words, record = super()._initial_states(x, t, key)
        lengths = jnp.full_like(t, FIRST_STEP), jnp.full_like(t, jnp.inf)
        return _PDMPState(words, jnp.zeros_like(t), *lengths), record

    def settle(self, path: Path, given: Given, due: jax.Array) -> Path:
        return self._after_events(path, given, due)

    def _rates(self, scope: Scope, like: jax.Array) -> _Integrands:
        recorder, layout = self.plan.recorder, self.layout
        for_a_while = Move(chosen=jnp.full_like(like, WAITING), dt=jnp.ones_like(like))
        flows = tuple(once(scope(e) + jnp.zeros_like(like)) for e in self._flows.values())
        hazard = layout.choose(scope, jnp.zeros_like(like)).total_rate + jnp.zeros_like(like)
        sums = recorder.update(layout, recorder.init(layout, like), scope, for_a_while)
        return _Integrands(flows, once(hazard), sums)

    def _moved(self, x: State, gains: Sequence[jax.Array]) -> State:
        values = {i: x[i] + gain for i, gain in zip(self._places, gains, strict=True)}
        flushed = {i: jnp.where((v < 0) & (v > -FLOW_ATOL), 0.0, v) for i, v in values.items()}
        return self.layout.replace(x, flushed)

    def _trial_step(
        self, path: Path, given: Given, first: _Integrands, length: jax.Array
    ) -> _TrialStep:
        def at(share: float, stages: Sequence[jax.Array]) -> _Integrands:
            x = self._moved(path.x, [share * length * derivative for derivative in stages])
            return self._rates(self.scope(x, given, path.t + share * length), path.t)

        second = at(STAGE_NODES[0], first.flows)
        third = at(STAGE_NODES[1], second.flows)
        last = at(1.0, list(map(mean_derivative, first.flows, second.flows, third.flows)))
        return _TrialStep(length, jax.tree.map(Stages, first, second, third, last))

    def _within(
        self, path: Path, given: Given, tried: _TrialStep, share: jax.Array | float
    ) -> Scope:
        """The scope at a fraction `share` of a trial step, by interpolation."""
        gains = [tried.length * stages.gain(share) for stages in tried.rates.flows]
        return self.scope(self._moved(path.x, gains), given, path.t + share * tried.length)

    def _stopped_at_zero(self, path: Path, given: Given, end: Scope, is_least: jax.Array) -> Scope:
        """Keep variables from crossing 0 in a step of the minimum size, which is always accepted,
        even across a threshold.
        """
        if not self._thresholds:
            return end
        zeroed = {
            i: jnp.where(is_least & (path.x[i] > 0) & (end.x[i] < 0), 0.0, end.x[i])
            for i in self._places
        }
        return self.scope(self.layout.replace(end.x, zeroed), given, end(TIME))

    def _sums_within(self, path: Path, tried: _TrialStep, share: jax.Array | float) -> PyTree:
        def summed(stages: Stages, so_far: jax.Array) -> jax.Array:
            return so_far + tried.length * stages.gain(share)

        return _each(summed, tried.rates.sums, path.record)

    def _error(self, path: Path, tried: _TrialStep) -> jax.Array:
        """The largest estimated error of a trial step, as a multiple of its tolerance."""
        length, rates = tried

        def of_flow(stages: Stages, value: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.abs(value), jnp.abs(value + length * stages.mean))
            return length * stages.error / (FLOW_TOLERANCE * size + FLOW_ATOL)

        def of_sum(stages: Stages, so_far: jax.Array) -> jax.Array:
            allowed = SUM_TOLERANCE * length * stages.largest + TOTAL_TOLERANCE * jnp.abs(so_far)
            excess = length * stages.error / (allowed + SUM_ATOL)
            return jnp.where(jnp.isfinite(excess), excess, 0.0)  # A score may be NaN by design.

        allowed = SUM_TOLERANCE * length * rates.hazard.largest + HAZARD_ATOL
        errors = [
            length * rates.hazard.error / allowed,
            *map(of_flow, rates.flows, (path.x[i] for i in self._places)),
            *jax.tree.leaves(_each(of_sum, rates.sums, path.record)),
        ]
        return _largest(errors, path.t)

    def _step_control(self, path: Path, tried: _TrialStep, samples: StepSamples) -> _StepControl:
        """Accept or reject a trial step, and choose the size of the next."""
        excesses = (argument_limit.excess(samples) ** 4 for argument_limit in self._argument_limits)
        excess = _largest([self._error(path, tried), *excesses], path.t)
        # The fourth root is as good as the third, and far sooner computed.
        factor = jnp.nan_to_num(STEP_SAFETY / jnp.sqrt(jnp.sqrt(excess)), nan=MIN_STEP_FACTOR)
        is_accurate = excess <= 1
        shares = (threshold.safe_share(samples) for threshold in self._thresholds)
        share = functools.reduce(jnp.minimum, shares, jnp.ones_like(path.t))
        is_clear = (share == 1) | ~is_accurate
        limit = jnp.where(is_clear, jnp.inf, share * tried.length)
        clipped = jnp.clip(factor, MIN_STEP_FACTOR, MAX_STEP_FACTOR)
        factor = jnp.where(is_clear, clipped, THRESHOLD_STEP_FACTOR)
        length = tried.length * factor
        was_cut_short = is_accurate & (tried.length < path.stepper.length)
        length = jnp.where(was_cut_short, jnp.maximum(length, path.stepper.length), length)
        return _StepControl(is_accurate & is_clear, length, limit)

    def _length(self, path: Path, scope: Scope, to_jump: jax.Array) -> jax.Array:
        state = path.stepper
        length = jnp.fmin(jnp.minimum(state.length, state.limit), JUMP_OVERSHOOT * to_jump)
        for relaxation in self._relaxations:
            longest = RELAXATION_FRACTION / jnp.abs(scope(relaxation))
            length = jnp.where((longest < length) & (longest > 0), longest, length)
        return length

    def _horizon(self, path: Path, scope: Scope) -> _Horizon:
        due, action = self._next_delayed(path, scope)
        until = scope(sym(UNTIL)) if self._has_pieces else jnp.full_like(due, jnp.inf)
        return _Horizon(jnp.minimum(due, until), jnp.where(due < until, action, DUE))

    def _pause_at(
        self, path: Path, scope: Scope, first: _Integrands, horizon: _Horizon
    ) -> jax.Array:
        is_finite = _largest(map(jnp.abs, (first.hazard, *first.flows)), path.t) < jnp.inf
        rates_hold = is_finite & self.layout.all_hold(self._checked_rates, scope, path.t)
        reason = jnp.where(rates_hold, GOING_ON, INVALID)
        reason = jnp.where(path.t >= horizon.time, horizon.action, reason)
        return self._pause(scope, reason, is_due=jnp.zeros_like(is_finite))

    def step(self, path: Path, given: Given) -> Path:
        last = jnp.where(path.chosen >= 0, path.chosen, path.last) if self.system.guarded else ()
        x = self.fire(path, given)
        scope, t, state = self.scope(x, given, path.t), path.t, path.stepper
        path = path._replace(x=self._rearmed(x, scope), last=last)
        first = self._rates(scope, t)
        horizon = self._horizon(path, scope)
        until, pause = horizon.time, self._pause_at(path, scope, first, horizon)

        wait_bits, pick_bits = state.words.bits()
        left = once(streams.exponential(wait_bits, self.platform) - state.hazard)
        least = MIN_RELATIVE_STEP * t + MIN_STEP
        length = jnp.maximum(self._length(path, scope, left / jnp.abs(first.hazard)), least)
        tried = self._trial_step(path, given, first, once(jnp.minimum(length, until - t)))
        samples = StepSamples(scope, *(self._within(path, given, tried, s) for s in (0.5, 1)))
        verdict = self._step_control(path, tried, samples)

        hazard = tried.rates.hazard
        reaches_jump = tried.length * hazard.mean >= left
        share = jnp.where(reaches_jump, hazard.share_for(left / tried.length), 1.0)
        residual = jnp.abs(tried.length * hazard.gain(share) - left)
        misses = reaches_jump & ~(residual < JUMP_TOLERANCE)
        limit = jnp.where(misses, jnp.minimum(verdict.limit, tried.length / 2), verdict.limit)
        holds = (verdict.holds & ~misses) | (tried.length <= least)

        ends_piece = ~reaches_jump & (length >= until - t)
        arrival = jnp.where(ends_piece, until, jnp.minimum(t + share * tried.length, until))
        stop = jnp.where(ends_piece, events.with_same_instant(given.stop), given.stop)
        is_late = (arrival > stop) & (holds | (t >= given.stop))
        pause = jnp.where((pause == GOING_ON) & is_late, WAITING, pause)
        tries = pause == GOING_ON
        moves, jumps = tries & holds, tries & holds & reaches_jump

        there = self._within(path, given, tried, share)
        there = self._stopped_at_zero(path, given, there, tried.length <= least)
        choice = self.layout.choose(there, streams.uniform(pick_bits))
        chosen = jnp.where(jumps & (choice.total_rate > 0), choice.reaction, pause)
        sums = self._sums_within(path, tried, share)
        record = self.plan.recorder.update(self.layout, sums, there, Move(chosen, 0.0 * t))
        spent = Move(jnp.where(jumps, 0.0, WAITING), 0.0 * t)
        so_far = jnp.where(moves, state.hazard + tried.length * hazard.mean, state.hazard)
        stepper = _PDMPState(
            words=DIRECT.advance(self.layout, state.words, there, spent, Position(given.key, t)),
            hazard=jnp.where(jumps, 0.0, so_far),
            length=jnp.where(tries, verdict.length, state.length),
            limit=jnp.where(tries, jnp.where(holds, jnp.inf, limit), state.limit),
        )
        flowed = {i: jnp.where(moves, there.x[i], path.x[i]) for i in self._places}
        return path._replace(
            x=self.layout.replace(path.x, flowed),
            t=jnp.where(moves, arrival, t),
            jumps=path.jumps + tries.astype(path.jumps.dtype),
            chosen=chosen,
            stepper=stepper,
            record=select(moves | (pause >= 0), record, path.record),
        )

    def read(self, path: Path, given: Given) -> jax.Array:
        """The output row at the stop, by one step to it. A longer step was found accurate, so this
        one is too.
        """
        first = self._rates(self.scope(path.x, given, path.t), path.t)
        tried = self._trial_step(path, given, first, jnp.maximum(given.stop - path.t, 0))
        x = self._within(path, given, tried, 1.0).x
        scope, sums = self.scope(x, given, given.stop), self._sums_within(path, tried, 1.0)
        recorded = self.plan.recorder.read(self.layout, sums, scope, 0.0 * path.t)
        return jnp.concatenate([self.layout.evaluate(self.plan.outputs, scope, path.t), recorded])
