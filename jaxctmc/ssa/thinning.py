"""The direct method for propensities that vary with time, by thinning (Lewis and Shedler, 1979).

Candidate jumps come at a constant rate that bounds the total propensity over a window of time,
which opens anew at each step. A candidate is accepted with the probability of the total over the
bound. The method is exact: no tolerance enters, and no pulse is too narrow.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxctmc.ssa.base import BROKEN_BOUND, GOING_ON, WAITING, Move, Position, Proposal
from jaxctmc.ssa.direct import DIRECT, Words
from jaxctmc.ssa.layouts import Layout
from jaxctmc.ssa.scope import Scope, finite_once
from jaxctmc.ssa.streams import exponential, uniform
from jaxctmc.symbolic.expression import TIME, TIME_NAME, Expr, add, apply, sym, where
from jaxctmc.symbolic.intervals import WINDOW_END, bounds_in_window
from jaxctmc.system import TINY, UNTIL, System

# The next window's length over this one's, if this one expects fewer than so many candidates. It
# settles at about 4: with fewer, more steps find none, and with more, the bound is looser.
WINDOW_RESIZING = ((16.0, 0.9), (4.0, 1.1), (1.0, 4.0))
FIRST_WINDOW, MIN_WINDOW_FACTOR = 1.0, 0.25
# Relative to the time. A window this narrow is skipped if it has no bound.
MIN_UNBOUNDED_WINDOW = 2.0**-50
RATE_BOUND_MARGIN = 1 + 1e-9  # So that rounding cannot take a propensity past its bound.
THINNING_COST_FACTOR = 1.7  # A jump's cost over that of the plain direct method. A fit to timings.


class _ThinningState(NamedTuple):
    words: Words
    window: jax.Array


class _RateWindow(NamedTuple):
    length: jax.Array
    rate_now: jax.Array  # The total.
    bound: jax.Array  # NaN if there is none.


@dataclasses.dataclass(frozen=True)
class Thinning:
    headroom: Expr  # By how much the total rate may rise within the window.
    name: str = "direct"
    serves_tables: ClassVar[bool] = True
    keeps_rates: ClassVar[bool] = False

    @staticmethod
    def of(system: System) -> "Thinning | None":
        """The thinning stepper for a system, or None if a propensity has no known bound."""
        gaps = []
        for rate in (jump.rate for jump in system.jumps if TIME_NAME in jump.rate.symbols):
            if (bounds := bounds_in_window(rate)) is None:
                return None
            gaps.append(where(apply("lt", bounds.high, rate), 0, bounds.high - rate))
        return Thinning(add(*gaps))

    def expressions(self) -> Iterable[Expr]:
        return (self.headroom,)

    def cost(self, reactions: int) -> float:
        return THINNING_COST_FACTOR * DIRECT.cost(reactions)

    def init(self, layout: Layout, key: jax.Array) -> _ThinningState:
        return _ThinningState(DIRECT.init(layout, key), jnp.full(key.shape, FIRST_WINDOW))

    def _window(self, layout: Layout, state: _ThinningState, scope: Scope) -> _RateWindow:
        now = scope(TIME)
        end = now + state.window
        if UNTIL in layout.symbols.variable:  # A longer window is cut there in any case.
            end = jnp.minimum(end, scope(sym(UNTIL)))
        scope.known[WINDOW_END] = end
        rate_now = layout.choose(scope, jnp.zeros_like(now)).total_rate
        bound = (jnp.abs(rate_now) + scope(self.headroom)) * RATE_BOUND_MARGIN
        return _RateWindow(state.window, rate_now, finite_once(bound))

    def propose(self, layout: Layout, state: _ThinningState, scope: Scope) -> Proposal:
        now, window = scope(TIME), self._window(layout, state, scope)
        wait_bits, pick_bits = state.words.bits()
        wait = exponential(wait_bits, layout.symbols.platform) / window.bound
        has_bound = window.bound < jnp.inf
        is_candidate = has_bound & (wait < window.length)
        stands_still = ~has_bound & (window.length > MIN_UNBOUNDED_WINDOW * now + TINY)
        wait = jnp.where(is_candidate, wait, jnp.where(stands_still, 0.0, window.length))

        then, pick = scope.at(now + wait), uniform(pick_bits)
        choice = layout.choose(then, pick, out_of=window.bound)
        # A path goes on to where a rate is not valid without a jump, and fails there.
        checked = [jump.rate for jump in layout.system.jumps if jump.checked]
        is_candidate &= layout.all_hold(checked, then, now) & (choice.total_rate < jnp.inf)
        fires = is_candidate & (pick * window.bound < choice.total_rate)
        reaction = jnp.where(fires, choice.reaction, GOING_ON)
        is_broken = is_candidate & (choice.total_rate > window.bound)
        return Proposal(wait, jnp.where(is_broken, BROKEN_BOUND, reaction), window.rate_now)

    def advance(
        self, layout: Layout, state: _ThinningState, scope: Scope, move: Move, position: Position
    ) -> _ThinningState:
        has_stepped = move.chosen > WAITING
        spent = move._replace(chosen=jnp.where(has_stepped, 0.0, WAITING))
        window = self._window(layout, state, scope)
        expected = window.bound * window.length
        factor: jax.Array | float = MIN_WINDOW_FACTOR
        for most, own_factor in WINDOW_RESIZING:
            factor = jnp.where(expected < most, own_factor, factor)
        words = DIRECT.advance(layout, state.words, scope, spent, position)
        length = state.window * jnp.where(has_stepped, factor, 1.0)
        return _ThinningState(words=words, window=length)

    def renew(self, state: _ThinningState, position: Position) -> _ThinningState:
        return state._replace(words=DIRECT.renew(state.words, position))
