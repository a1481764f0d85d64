"""One step of Bogacki and Shampine's (1989) method of order 3, for one number in each lane.

What a step could pass without seeing it: a narrow pulse, or a threshold and the way back.

An estimate of the error knows only the points that it was given. So the parts of each formula are
watched as well, at the start, the middle and the end of a step.
"""

import functools
from collections.abc import Iterable, Iterator, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxctmc.ssa.scope import Scope, once
from jaxctmc.symbolic.evaluate import is_small_power
from jaxctmc.symbolic.expression import ROUNDINGS, ZERO, Expr, apply, walk

NODES = (1 / 2, 3 / 4)  # Where in a step its two inner slopes are taken, each by the one before.
NEWTON_ROUNDS = 3  # From a straight line, enough for a slope that a step changes by half.


def mean_slope(first: jax.Array, second: jax.Array, third: jax.Array) -> jax.Array:
    """Written in differences, so that a constant slope comes out as it is."""
    return first + (second - first) * (1 / 3) + (third - first) * (4 / 9)


class Slopes(NamedTuple):
    first: jax.Array
    second: jax.Array
    third: jax.Array
    last: jax.Array  # At the step's end.

    @property
    def mean(self) -> jax.Array:
        return mean_slope(self.first, self.second, self.third)

    @property
    def error(self) -> jax.Array:
        """How far the mean is from that of order 2, which is far more than it is from the truth."""
        first = self.first
        inner = (self.second - first) * (1 / 12) + (self.third - first) * (1 / 9)
        return jnp.abs(inner - (self.last - first) * (1 / 8))

    @property
    def largest(self) -> jax.Array:
        return jnp.maximum(jnp.abs(self.first), jnp.abs(self.last))

    def _bends(self) -> tuple[jax.Array, jax.Array]:
        to_mean, to_last = self.mean - self.first, self.last - self.first
        return 3 * to_mean - to_last, to_last - 2 * to_mean

    def gain(self, share: jax.Array | float) -> jax.Array:
        """Over a share of a step of length 1, by Hermite's cubic."""
        square, cube = self._bends()
        return share * (self.first + share * (square + share * cube))

    def share_for(self, gain: jax.Array) -> jax.Array:
        """The inverse of `gain`, for one that the step reaches."""
        square, cube = self._bends()
        share = gain / self.mean
        for _ in range(NEWTON_ROUNDS):
            slope = self.first + share * (2 * square + 3 * share * cube)
            share = share - (self.gain(share) - gain) / slope
        return once(jnp.clip(jnp.nan_to_num(share), 0, 1))


ORDERINGS = ("lt", "leq", "gt", "geq")
_PERIODIC = ("sin", "cos", "tan")
_SATURATING = ("exp", "tanh", "sinh", "cosh", "arctan")
LEAP = 0.5  # In radians or in e-foldings; and as a share of the way to where a function bends.
LARGEST_LOGARITHM = 700.0  # Of a float64.
NOISE = 2.0**-46  # Of a compared number: within this share, it is at its threshold.
JUST_SHORT = 0.999  # Of the way to a threshold, so that the next try most likely holds.
AT_THRESHOLD = 4  # Times the noise.


class Samples(NamedTuple):
    """The state at three points of a step."""

    start: Scope
    middle: Scope
    end: Scope

    def of(self, formula: Expr) -> list[jax.Array]:
        return [scope(formula) for scope in self]


class Pace(NamedTuple):
    """In a step, an argument may move by `fixed`, and `relative` times its distance from 0."""

    argument: Expr
    fixed: float
    relative: float

    def excess(self, samples: Samples) -> jax.Array:
        """Above 1 if it moved too far."""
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

    def safe_share(self, samples: Samples) -> jax.Array:
        """Of the step: 1 if it stays clear of the threshold, or ends right on it."""
        before, between, after = samples.of(self.value)
        first, middle, last = (jnp.abs(gap) for gap in samples.of(self.gap))
        noise = NOISE * (jnp.abs(samples.end(self.left)) + jnp.abs(samples.end(self.right)))
        by_secant = jnp.minimum((JUST_SHORT * first + noise) / (first + last), JUST_SHORT)
        if self.value.op in ROUNDINGS:  # It may have passed several.
            by_secant = jnp.where(jnp.abs(after - before) > 1, 0.5, by_secant)
        if_crossed = jnp.where(last <= AT_THRESHOLD * noise, 1.0, by_secant)
        bend = first - 2 * middle + last
        may_have_dipped = bend > 2 * jnp.minimum(jnp.minimum(first, middle), last) + noise
        if_not = jnp.where(may_have_dipped | (between != before), 0.5, 1.0)
        is_known = jnp.isfinite(first + middle + last)
        return jnp.where(is_known, jnp.where(after != before, if_crossed, if_not), 1.0)


def _varying(formulas: Iterable[Expr], moving: Set[str]) -> Iterator[Expr]:
    nodes = walk(formulas, lambda node: moving.isdisjoint(node.symbols))
    return (node for node in nodes if node.args and not moving.isdisjoint(node.symbols))


def _pace(node: Expr) -> Pace | None:
    if node.op in _PERIODIC:
        return Pace(node.args[0], LEAP, 0.0)
    if node.op in _SATURATING:
        return Pace(node.args[0], LEAP, LEAP)
    if node.op == "div":  # A ratio that tends to 0/0 must still be let through.
        return Pace(node.args[1], 1e-100, LEAP)
    if node.op in ("pow", "fast_pow") and not is_small_power(node.args[1]):
        base, exponent = node.args
        logarithm = apply("max", apply("fast_ln", apply("abs", base)), -LARGEST_LOGARITHM)
        return Pace(exponent * logarithm, LEAP, LEAP)
    return None


def paces(formulas: Iterable[Expr], moving: Set[str]) -> list[Pace]:
    found = filter(None, map(_pace, _varying(formulas, moving)))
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
