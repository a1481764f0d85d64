"""How long a leap may be, and which reactions must jump exactly. Arrays are (row, lane)."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.algorithms.leaping.groups import Groups
from jaxctmc.algorithms.leaping.margins import NEARLY_OUT, margins_of
from jaxctmc.engine.layouts import Layout
from jaxctmc.engine.layouts.monomials import take
from jaxctmc.engine.scope import Scope
from jaxctmc.engine.system import TINY, System
from jaxctmc.symbolic.expression import TIME, TIME_NAME, Expr
from jaxctmc.symbolic.intervals import WINDOW_END, bounds_in_window

# Where gains and losses balance, the rule of Cao, Gillespie and Petzold lets a leap outlast the
# time in which a large count relaxes, and its variance then comes out many times too large. So
# the losses alone may take only so many times the allowed change.
TURNOVER = 3.0
SHRINKING, GROWTH = 0.25, 2.0  # Of the window in which rates must vary little with time.
LONGEST_WINDOW = 1e300
RESOLUTION = 2.0**-45  # Of the time. So short a window is always taken.


class Pace(NamedTuple):
    length: jax.Array  # Infinite if nothing bounds it.
    is_critical: jax.Array  # By reaction: whether its firing ends a leap.


class Window(NamedTuple):
    length: jax.Array  # 0 where the leap must be tried again.
    following: jax.Array


def range_in_window(formula: Expr) -> Expr | None:
    """A bound on its highest value less its lowest, if one is known."""
    bounds = bounds_in_window(formula)
    return None if bounds is None else bounds.high - bounds.low


class Pacing:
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

    def pace(
        self, layout: Layout, scope: Scope, rates: jax.Array, tolerance: jax.Array | None
    ) -> Pace:
        """Without a tolerance, only what is nearly out is critical, and no length is found."""
        unbounded = jnp.full_like(scope(TIME), jnp.inf)
        if not self.entries:
            return Pace(unbounded, jnp.zeros(rates.shape, bool))
        sizes = jnp.abs(self._values(self._sizes, layout, scope))
        effects = self._values(self._effects, layout, scope)
        largest_effect = sizes * (1 / NEARLY_OUT)
        if tolerance is not None:
            allowed = sizes * (tolerance / self._values(self._orders, layout, scope))
            largest_effect = jnp.where(allowed < largest_effect, allowed, largest_effect)
        is_small = jnp.abs(effects) <= take(largest_effect, self._margins)
        is_critical = self._by_reaction.maxima(jnp.where(is_small, 0.0, 1.0)) > 0
        if tolerance is None:
            return Pace(unbounded, is_critical)

        leaped = take(jnp.where(is_critical, 0.0, rates), self._reactions)
        changes = jnp.where(leaped > 0, leaped * effects, 0.0)
        drift = jnp.abs(self._by_margin.sums(changes))
        losses = self._by_margin.sums(jnp.abs(changes)) * (self._relaxes / 2)
        variance = self._by_margin.sums(jnp.where(leaped > 0, changes * effects, 0.0))
        inverse = 1 / (allowed + TINY)
        speeds = jnp.maximum(jnp.maximum(drift, losses * (1 / TURNOVER)), variance * inverse)
        speeds = jnp.where(variance > 0, speeds * inverse, 0.0)
        return Pace(1 / self._all_margins.maxima(speeds)[0], is_critical)

    def window(
        self, scope: Scope, window: jax.Array, longest: jax.Array, tolerance: jax.Array
    ) -> Window:
        """Try a leap of up to `window`, over which no formula may vary much with time."""
        now, length = scope(TIME), jnp.minimum(window, longest)
        scope.known[WINDOW_END] = now + length
        holds = has_room = jnp.ones(now.shape, bool)
        for formula, bound in self._ranges.items():
            assert bound is not None
            # Near a zero of a rate, it is enough that hardly a firing is at stake.
            allowed = jnp.maximum(
                TURNOVER * tolerance * jnp.abs(scope(formula)), tolerance**2 / length
            )
            holds &= scope(bound) <= allowed
            has_room &= GROWTH * scope(bound) <= allowed
        holds |= length <= RESOLUTION * now + TINY
        grown = jnp.clip(jnp.where(has_room, GROWTH * length, length), window, LONGEST_WINDOW)
        return Window(jnp.where(holds, length, 0.0), jnp.where(holds, grown, SHRINKING * length))
