"""The Bogacki-Shampine (1989) 3(2) Runge-Kutta pair, and safeguards on its step size.

An error estimate knows only the points that it was given, so a step could pass over a narrow pulse,
or cross a threshold and return. The parts of each formula are therefore watched as well, at the
start, the middle and the end of a step: `ArgumentLimit` for pulses, and `Threshold` for
discontinuities and kinks.
"""

import functools
from collections.abc import Iterable, Iterator, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxctmc.ssa.scope import Scope, once
from jaxctmc.symbolic.evaluate import is_small_power
from jaxctmc.symbolic.expression import ORDERINGS, ROUNDINGS, ZERO, Expr, apply, free_of, walk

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
        noise = THRESHOLD_NOISE * (
            jnp.abs(samples.end(self.left)) + jnp.abs(samples.end(self.right))
        )
        by_secant = jnp.minimum(
            (THRESHOLD_APPROACH * first + noise) / (first + last), THRESHOLD_APPROACH
        )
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
