"""Step size selection for tau-leaping, and the choice of critical reactions. Arrays are (row,
lane).

Cao, Gillespie and Petzold (2006) bound the mean and the standard deviation of each count's change
in a leap by eps x / g, where eps is the tolerance and g the highest order of a reaction that reads
x. That misses a propensity like k (N - X) near N, and a trigger. So here the same bound applies to
every *margin*: a count that matters, or the gap to such a threshold.
"""

from collections.abc import Iterable, Iterator, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.layouts import Layout, take
from jaxctmc.ssa.scope import Scope
from jaxctmc.ssa.tau_leap.updates import Groups
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    ONE,
    STEPS,
    TIME,
    TIME_NAME,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    free_of,
    num,
    sym,
    symbols_of,
    walk,
)
from jaxctmc.symbolic.intervals import WINDOW_END, bounds_in_window
from jaxctmc.system import TINY, System

CRITICAL_FIRINGS = 10.0  # A reaction is critical if this many firings would use up a margin.

# Where gains and losses balance, the rule of Cao, Gillespie and Petzold lets a leap outlast the
# time in which a large count relaxes, and its variance then comes out many times too large. So
# the losses alone may take only so many times the allowed change.
TURNOVER_FACTOR = 3.0
# Factors on the window of time, over which propensities must vary little.
WINDOW_SHRINKING, WINDOW_GROWTH = 0.25, 2.0
LONGEST_WINDOW = 1e300  # Keeps a growing window finite.
MIN_RELATIVE_WINDOW = 2.0**-45  # A window this short, relative to the time, is always accepted.


class Margin(NamedTuple):
    """A quantity that a leap must not change by much: a count, or the gap to a threshold."""

    size: Expr
    order: Expr  # g: the largest ratio of a propensity's relative change to this one's.
    relaxes: bool  # Whether rates follow it smoothly, and so may pull it back.
    effects: tuple[tuple[int, Expr], ...]  # Each reaction that changes it, and by how much.


def _largest(values: Iterable[Expr]) -> Expr:
    distinct = list(dict.fromkeys(values))
    number = num(max((v.value for v in distinct if v.op == "num"), default=0))
    others = [v for v in distinct if v.op != "num"]
    return apply("max", number, *others) if others else number


def _size(value: Expr) -> Expr:
    return num(abs(value.value)) if value.op == "num" else apply("abs", value)


def _order(node: Expr, orders: list[Expr]) -> Expr:
    if node.op in ("mul", "div"):
        return add(*orders)
    if node.op in ("pow", "fast_pow"):
        of_exponent = _size(node.args[1] * apply("ln", node.args[0])) * orders[1]
        return _size(node.args[1]) * orders[0] + of_exponent
    if node.op in ("exp", "sinh", "cosh"):
        return _size(node.args[0]) * orders[0]
    return ZERO if node.op in COMPARISONS else _largest(orders)


def _orders(formulas: list[Expr], counts: Set[str]) -> list[Expr]:
    """For mass action, the order of each reaction. For any other rate law, a bound that plays the
    same part.
    """

    def visit(node: Expr, orders: list[Expr]) -> Expr:
        if counts.isdisjoint(node.symbols):
            return ZERO
        return _order(node, orders) if orders else ONE

    return fold(formulas, visit, free_of(counts))


def _is_negative(term: Expr) -> bool:
    factor = term.args[0] if term.op == "mul" else term
    return factor.op == "num" and factor.value < 0


def _is_a_count_nearly(gap: Expr) -> bool:
    """True for a gap like that of X - 1 or X >= 2, for which the count itself is margin enough."""
    terms = gap.args if gap.op == "add" else (gap,)
    others = [t for t in terms if not (t.op == "num" and abs(t.value) < CRITICAL_FIRINGS)]
    return len(others) == 1 and (others[0].op == "sym" or (-others[0]).op == "sym")


def _gaps(rates: list[Expr], triggers: list[Expr], counts: Set[str]) -> Iterator[tuple[Expr, bool]]:
    is_steady = free_of(counts)
    for node in walk(rates, lambda node: is_steady(node) or node.op in STEPS):
        if node.op == "add" and not is_steady(node) and any(map(_is_negative, node.args)):
            yield node, True
    for node in walk([*rates, *triggers], is_steady):
        if node.op in COMPARISONS and not is_steady(node):
            yield node.args[0] - node.args[1], False


def margins_of(system: System, integrands: list[Expr]) -> list[Margin]:
    changes: dict[str, dict[int, int]] = {}
    for k, jump in enumerate(system.jumps):
        for name, step in jump.change:
            changes.setdefault(name, {})[k] = step
    counts = frozenset(changes)
    rates = [jump.rate for jump in system.jumps]
    triggers = [trigger.condition for trigger in system.triggers]

    def effects_on(formula: Expr) -> tuple[tuple[int, Expr], ...]:
        parts: dict[int, list[Expr]] = {}
        for name in sorted(formula.symbols & counts):
            derivative = differentiate(formula, {name: ONE})
            for k, step in changes[name].items():
                parts.setdefault(k, []).append(derivative * step)
        return tuple((k, add(*terms)) for k, terms in parts.items() if add(*terms) is not ZERO)

    orders: dict[str, list[Expr]] = {name: [ONE] for name in symbols_of(triggers) & counts}
    orders |= {name: [ONE] for name, steps in changes.items() if min(steps.values()) < 0}
    formulas = [*rates, *integrands]
    for formula, order in zip(formulas, _orders(formulas, counts), strict=True):
        for name in formula.symbols & counts:
            orders.setdefault(name, [ONE]).append(order)
    read = (name for name in changes if name in orders)
    found = [Margin(sym(s), _largest(orders[s]), True, effects_on(sym(s))) for s in read]
    for gap, relaxes in dict.fromkeys(_gaps(rates, triggers, counts)):
        if not _is_a_count_nearly(gap):
            found.append(Margin(gap, ONE, relaxes, effects_on(gap)))
    return [margin for margin in found if margin.effects]


class LeapSize(NamedTuple):
    length: jax.Array  # Infinite if nothing bounds it.
    is_critical: jax.Array  # By reaction: whether its firing ends a leap.


class TimeWindow(NamedTuple):
    length: jax.Array  # 0 where the leap must be tried again.
    following: jax.Array


def range_in_window(formula: Expr) -> Expr | None:
    """A bound on a formula's highest value less its lowest over a window of time, or None if none
    is known.
    """
    bounds = bounds_in_window(formula)
    return None if bounds is None else bounds.high - bounds.low


class StepSizeSelector:
    def __init__(self, system: System, integrands: list[Expr]) -> None:
        margins = margins_of(system, integrands)
        entries = [(q, *effect) for q, margin in enumerate(margins) for effect in margin.effects]
        self.entries = len(entries)
        self._reaction_count = len(system.jumps)
        self._sizes = [margin.size for margin in margins]
        self._orders = [margin.order for margin in margins]
        self._relaxes = np.array([margin.relaxes for margin in margins], float)[:, None]
        self._margins = np.array([margin for margin, _, _ in entries], np.int32)
        self._reactions = np.array([reaction for _, reaction, _ in entries], np.int32)
        self._effects = [effect for _, _, effect in entries]
        self._by_margin = Groups(self._margins.tolist(), len(margins))
        self._by_reaction = Groups(self._reactions.tolist(), self._reaction_count)
        self._all_margins = Groups.of_all(len(margins))
        formulas = [*(jump.rate for jump in system.jumps), *integrands]
        self._ranges = {f: range_in_window(f) for f in formulas if TIME_NAME in f.symbols}

    @property
    def reads_time(self) -> bool:
        return bool(self._ranges)

    def expressions(self) -> Iterable[Expr]:
        return (*self._sizes, *self._orders, *self._effects, *filter(None, self._ranges.values()))

    def _values(self, formulas: list[Expr], layout: Layout, scope: Scope) -> jax.Array:
        if all(formula.op == "num" for formula in formulas):
            return jnp.array([formula.value for formula in formulas])[:, None]
        return layout.evaluate(formulas, scope, scope(TIME))

    def leap_size(
        self, layout: Layout, scope: Scope, rates: jax.Array, tolerance: jax.Array | None
    ) -> LeapSize:
        """The length of the next leap, and the critical reactions.

        Without a tolerance, only reactions that could use up a margin are critical, and the length
        is infinite.
        """
        unbounded = jnp.full_like(scope(TIME), jnp.inf)
        if not self.entries:
            return LeapSize(unbounded, jnp.zeros(rates.shape, bool))
        sizes = jnp.abs(self._values(self._sizes, layout, scope))
        effects = self._values(self._effects, layout, scope)
        largest_effect = sizes * (1 / CRITICAL_FIRINGS)
        if tolerance is not None:
            allowed = sizes * (tolerance / self._values(self._orders, layout, scope))
            largest_effect = jnp.where(allowed < largest_effect, allowed, largest_effect)
        is_small = jnp.abs(effects) <= take(largest_effect, self._margins)
        is_critical = self._by_reaction.maxima(jnp.where(is_small, 0.0, 1.0)) > 0
        if tolerance is None:
            return LeapSize(unbounded, is_critical)

        leaped = take(jnp.where(is_critical, 0.0, rates), self._reactions)
        changes = jnp.where(leaped > 0, leaped * effects, 0.0)
        drift = jnp.abs(self._by_margin.sums(changes))
        losses = self._by_margin.sums(jnp.abs(changes)) * (self._relaxes / 2)
        variance = self._by_margin.sums(jnp.where(leaped > 0, changes * effects, 0.0))
        inverse = 1 / (allowed + TINY)
        speeds = jnp.maximum(jnp.maximum(drift, losses * (1 / TURNOVER_FACTOR)), variance * inverse)
        speeds = jnp.where(variance > 0, speeds * inverse, 0.0)
        return LeapSize(1 / self._all_margins.maxima(speeds)[0], is_critical)

    def window(
        self, scope: Scope, window: jax.Array, longest: jax.Array, tolerance: jax.Array
    ) -> TimeWindow:
        """Try a leap of up to `window`, over which no formula may vary much with time."""
        now, length = scope(TIME), jnp.minimum(window, longest)
        scope.known[WINDOW_END] = now + length
        holds = can_grow = jnp.ones(now.shape, bool)
        for formula, bound in self._ranges.items():
            assert bound is not None
            # Near a zero of a rate, it is enough that hardly a firing is at stake.
            of_size = TURNOVER_FACTOR * tolerance * jnp.abs(scope(formula))
            allowed = jnp.maximum(of_size, tolerance**2 / length)
            holds &= scope(bound) <= allowed
            can_grow &= WINDOW_GROWTH * scope(bound) <= allowed
        holds |= length <= MIN_RELATIVE_WINDOW * now + TINY
        wanted = jnp.where(can_grow, WINDOW_GROWTH * length, length)
        grown = jnp.clip(wanted, window, LONGEST_WINDOW)
        span = jnp.where(holds, length, 0.0)
        return TimeWindow(span, jnp.where(holds, grown, WINDOW_SHRINKING * length))
