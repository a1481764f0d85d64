"""Tau-leaping, for one path or a coupled pair. Arrays are (row, lane).

Each *copy* of the system freezes its propensities for one leap, which ends at a time that it chose,
or at the firing of a critical reaction (Cao, Gillespie and Petzold, 2006). A step of the kernel
goes to the first such end of any copy. Over it, each reaction draws one uniform number, which all
copies turn into their own Poisson counts. Counts add up over steps, so a copy has the same
distribution whatever it is paired with (Lester et al., 2015).

Frozen propensities lag behind the state. The trapezoid rule estimates the firings that a leap has
missed, its *debt*, and the next leaps make them up. The bias of means and variances then falls as
the square of the tolerance.
"""

import dataclasses
import enum
import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc import limits
from jaxctmc.ssa import events, native, quantiles, streams
from jaxctmc.ssa.base import CASCADE, GOING_ON, INVALID, TOO_MANY, WAITING
from jaxctmc.ssa.direct import advanced
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import CustomProcess, Given, Path, Plan
from jaxctmc.ssa.recorders import NO_REACTION_TERM, LeapInterval, Tallies
from jaxctmc.ssa.scope import Scope, finite_once, select
from jaxctmc.ssa.streams import U32, U64, Halves
from jaxctmc.ssa.tau_leap.step_size import StepSizeSelector
from jaxctmc.ssa.tau_leap.updates import Groups, StateUpdate
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.system import UNTIL

FIRST_WINDOW = 1.0
# A step's first random words: a wait, a choice of reaction and an acceptance level. One for each
# reaction follows.
CRITICAL_FIRING_WORDS = 3
# Fits to timings, in the unit of `Direct.cost`: per copy, per Poisson count, and per entry of a
# margin.
COPY_COST, POISSON_COST, MARGIN_ENTRY_COST = 40.0, 12.0, 4.0


class Kind(enum.StrEnum):
    """How a copy finds the length of its leaps."""

    ADAPTIVE = enum.auto()  # From a tolerance.
    FIXED = enum.auto()  # A given step, with no debts: the explicit Euler leap (Gillespie, 2001).
    EXACT = enum.auto()  # Every reaction is critical.


def size_name(copy: int) -> str:
    """The constant that holds a copy's tolerance or step."""
    return f"(leap size {copy})"


@dataclasses.dataclass(frozen=True)
class Leaps:
    """Tau-leaping as a `CustomScheme`, with a `Kind` for each copy. A row holds the plan's columns
    for each copy in turn.
    """

    kinds: tuple[str, ...]
    name: str = "tau-leap"
    is_single_lane: ClassVar[bool] = False

    @property
    def copies(self) -> int:
        return len(self.kinds)

    def process(self, plan: Plan, platform: str) -> "TauLeapProcess":
        return TauLeapProcess(plan, platform)


class _Leap(NamedTuple):
    begin: jax.Array
    end: jax.Array
    repaying: jax.Array  # The share of the debt that is paid in a unit of time.
    rates: jax.Array  # At its beginning.
    held: jax.Array  # The frozen propensities: `rates` plus the repayment of the debt.
    is_critical: jax.Array
    firings: jax.Array  # So far.


class _Copy(NamedTuple):
    x: jax.Array  # At the beginning of its leap.
    record: jax.Array
    debt: PyTree  # Only an adaptive copy has a debt and a window.
    window: PyTree
    leap: PyTree  # Only a copy in a pair can be in the midst of a leap after a step.


class _TauLeapState(NamedTuple):
    copies: tuple[_Copy, ...]
    # As `direct.Words`: carried from the step before, the bits are computed once, and wide.
    words: jax.Array
    counter: Halves


class _CriticalFiring(NamedTuple):
    """The next candidate firing of a reaction that is critical in some copy.

    It is thinned: it counts for the copies whose frozen propensity is above `acceptance_level`.
    """

    wait: jax.Array
    reaction: jax.Array
    acceptance_level: jax.Array


class _ReactionSearch(NamedTuple):
    left: jax.Array
    passed: jax.Array


class TauLeapProcess(CustomProcess):
    def __init__(self, plan: Plan, platform: str) -> None:
        self._kinds = cast(Leaps, plan.stepper).kinds
        self._tallies = cast(Tallies, plan.recorder)
        terms = (term for _, term in self._tallies.terms)
        integrands = [term.flow for term in terms if term.reaction == NO_REACTION_TERM]
        self._selector = StepSizeSelector(plan.system, integrands)
        super().__init__(plan, platform)
        self._rates = [jump.rate for jump in self.system.jumps]
        self._changes = StateUpdate(self.system, platform)
        self._all_reactions = Groups.of_all(len(self._rates))
        # Beside an exact copy every firing is drawn singly in any case, so none needs a count.
        self._draws_counts = Kind.EXACT not in self._kinds
        self._words_per_step = CRITICAL_FIRING_WORDS + len(self._rates) * self._draws_counts

    def _own_formulas(self) -> Iterable[Expr]:
        sized = (i for i, kind in enumerate(self._kinds) if kind != Kind.EXACT)
        return (*self._selector.expressions(), *(sym(size_name(i)) for i in sized))

    def jump_cost(self) -> float:
        reactions = len(self._rates)
        of_margins = MARGIN_ENTRY_COST * self._selector.entries
        of_a_copy = COPY_COST + of_margins + self._tallies.cost(reactions)
        return len(self._kinds) * (of_a_copy + POISSON_COST * reactions * self._draws_counts)

    def _is_interrupted(self, kind: str) -> bool:
        return len(self._kinds) > 1 and kind != Kind.EXACT

    def _initial_states(self, x: jax.Array, t: jax.Array, key: jax.Array) -> tuple[PyTree, PyTree]:
        none = jnp.zeros((len(self._rates), *t.shape))
        ended = _Leap(t, t, jnp.zeros_like(t), none, none, none > 0, none)
        copies = tuple(
            _Copy(
                x=x,
                record=self._tallies.init(self.layout, t),
                debt=none if kind == Kind.ADAPTIVE else (),
                window=jnp.full_like(t, FIRST_WINDOW) if kind == Kind.ADAPTIVE else (),
                leap=ended if self._is_interrupted(kind) else (),
            )
            for kind in self._kinds
        )
        return self._state(copies, key, Halves.of(jnp.zeros_like(key))), ()

    def _state(self, copies: Sequence[_Copy], key: jax.Array, counter: Halves) -> _TauLeapState:
        places = np.arange(self._words_per_step, dtype=U32)[:, None]
        high = jnp.broadcast_to(counter.high, (len(places), *key.shape))
        bits = streams.threefry_halves(Halves.of(key), Halves(high, counter.low | places))
        return _TauLeapState(tuple(copies), streams.packed(bits), counter)

    def _rates_in(self, scope: Scope, t: jax.Array) -> jax.Array:
        return finite_once(self.layout.evaluate(self._rates, scope, t))

    def _pause_of_copy(self, scope: Scope, rates: jax.Array, t: jax.Array) -> jax.Array:
        """What one copy must do before time passes; `GOING_ON` if nothing."""
        reason = jnp.where(((rates >= 0) & (rates < jnp.inf)).all(0), GOING_ON, INVALID)
        is_due = t >= scope(sym(UNTIL)) if self._has_pieces else jnp.zeros(t.shape, bool)
        reason = self._pause(scope, reason, is_due)
        overflows = ((scope.x > 2 * limits.COUNT) & self._changes.is_changed).any(0)
        return jnp.where(overflows, TOO_MANY, reason)

    def _horizon(self, scopes: Sequence[Scope], stop: jax.Array) -> jax.Array:
        """The stop, or the end of a piece of time that is at the same instant."""
        horizon = stop
        for until in (scope(sym(UNTIL)) for scope in scopes if self._has_pieces):
            is_beside = (until > horizon) & (until <= events.with_same_instant(stop))
            horizon = jnp.where(is_beside, until, horizon)
        return horizon

    def _planned(
        self, number: int, copy: _Copy, scope: Scope, rates: jax.Array, t: jax.Array, end: jax.Array
    ) -> tuple[_Leap, PyTree]:
        """A new leap, up to `end` at the latest, and the window for the one after it."""
        kind, none = self._kinds[number], jnp.zeros_like(rates)
        if self._has_pieces:
            end = jnp.minimum(end, scope(sym(UNTIL)))
        leap = _Leap(t, end, jnp.zeros_like(t), rates, rates, none == 0, none)
        if kind == Kind.EXACT:
            return leap, ()
        size = scope(sym(size_name(number)))
        tolerance = None if kind == Kind.FIXED else size
        leap_size = self._selector.leap_size(self.layout, scope, rates, tolerance)
        leap = leap._replace(is_critical=leap_size.is_critical)
        if kind == Kind.FIXED:
            return leap._replace(end=jnp.minimum(t + size, end)), ()

        end, window = jnp.minimum(t + leap_size.length, end), copy.window
        repaying = 1 / leap_size.length
        if self._selector.reads_time:
            tried = self._selector.window(scope, window, end - t, size)
            end = jnp.where(tried.length < end - t, t + tried.length, end)
            window, repaying = tried.following, jnp.maximum(repaying, 1 / copy.window)
        # A leap that an output cuts short adds to the debt as the square of its share. If it paid
        # otherwise, the bias would depend on that share, and not fall evenly with the tolerance.
        repaying *= jnp.minimum(repaying * (end - t), 1)
        payment = jnp.clip(copy.debt * finite_once(repaying), -rates, rates)
        return leap._replace(end=end, repaying=repaying, held=rates + payment), window

    def _candidate(self, bounds: jax.Array, words: jax.Array) -> _CriticalFiring:
        """The next critical firing, by the direct method on `bounds`, which are 0 for reactions
        that are critical in no copy.
        """
        total = self._all_reactions.sums(bounds)[0]
        wait = streams.exponential(words[0], self.platform) / jnp.abs(total)

        def one_reaction(k: jax.Array, search: _ReactionSearch) -> _ReactionSearch:
            left = search.left - native.get(bounds, k)
            return _ReactionSearch(left, jnp.where(left > 0, search.passed + 1, search.passed))

        start = _ReactionSearch(streams.uniform(words[1]) * total, jnp.zeros_like(total))
        reaction = native.count(0, len(bounds) - 1, one_reaction, start).passed
        return _CriticalFiring(wait, reaction, streams.uniform(words[2]) * bounds)

    def _counts(
        self, leaps: Sequence[_Leap], is_watched: jax.Array, dt: jax.Array, words: jax.Array
    ) -> list[jax.Array]:
        """For each copy, the Poisson counts over a step, of the reactions that are critical in no
        copy.
        """
        if not self._draws_counts:
            return [jnp.zeros_like(leap.held) for leap in leaps]
        means = [jnp.where(is_watched | ~(dt > 0), 0.0, leap.held * dt) for leap in leaps]
        uniforms = streams.uniform(words)[:, None]
        counts = quantiles.poisson_by_rows(uniforms, jnp.stack(means, 1), self.platform)
        return [counts[:, i] for i in range(len(leaps))]

    def _after_leap(
        self, kind: str, copy: _Copy, leap: _Leap, jump: jax.Array, given: Given, t: jax.Array
    ) -> _Copy:
        """The copy at the end of its leap. `jump` is 1 for a critical reaction that fires then."""
        x = copy.x if kind == Kind.EXACT else self._changes.applied(copy.x, leap.firings)
        first, last = self.scope(copy.x, given, leap.begin), self.scope(x, given, t)
        rates = leap.rates if kind == Kind.EXACT else self._rates_in(last, t)
        length = t - leap.begin
        speed = jnp.where(leap.rates > 0, leap.held / leap.rates, 1.0)
        interval = LeapInterval(first, last, length, leap.firings + jump, speed)
        debt = copy.debt
        if kind == Kind.ADAPTIVE:
            unpaid = jnp.where(leap.rates > 0, debt, 0.0) * (1 - leap.repaying * length)
            owed = jnp.where(leap.repaying > 0, unpaid + (rates - leap.rates) * (length / 2), 0.0)
            debt = jnp.where(jnp.isfinite(owed), owed, 0.0)
        # The leap may have used up what the critical reaction needs.
        x = self._changes.moved(x, jnp.where(rates > 0, jump, 0.0))
        record = self._tallies.after_leap(self.layout, copy.record, interval)
        return copy._replace(x=x, record=record, debt=debt)

    def step(self, path: Path, given: Given) -> Path:
        t, reactions = path.t, len(self._rates)
        scopes = [self.scope(copy.x, given, t) for copy in path.stepper.copies]
        horizon = self._horizon(scopes, given.stop)
        chosen, reported = jnp.where(t < horizon, GOING_ON, WAITING), path.stepper.copies[0].x
        copies, leaps = [], []
        for number, (copy, scope) in enumerate(zip(path.stepper.copies, scopes, strict=True)):
            rates = self._rates_in(scope, t)
            pause = self._pause_of_copy(scope, rates, t)
            chosen, reported = select(pause < chosen, (pause, copy.x), (chosen, reported))
            leap, window = self._planned(number, copy, scope, rates, t, horizon)
            if copy.leap:
                leap, window = select(t < copy.leap.end, (copy.leap, copy.window), (leap, window))
            copies.append(copy._replace(x=self._rearmed(copy.x, scope), window=window))
            leaps.append(leap)
        goes = chosen == GOING_ON

        words = streams.unpacked(path.stepper.words)
        is_watched = functools.reduce(jnp.logical_or, (leap.is_critical for leap in leaps))
        highest = functools.reduce(jnp.maximum, (leap.held for leap in leaps))
        candidate = self._candidate(jnp.where(is_watched, highest, 0.0), words)
        first_end = functools.reduce(jnp.minimum, (leap.end for leap in leaps))
        comes = goes & (t + candidate.wait < first_end)
        arrival = finite_once(jnp.where(comes, t + candidate.wait, jnp.where(goes, first_end, t)))
        is_picked = comes & (np.arange(reactions)[:, None] == candidate.reaction) & is_watched
        counts = self._counts(leaps, is_watched, arrival - t, words[CRITICAL_FIRING_WORDS:])

        stepped = []
        by_copy = zip(self._kinds, path.stepper.copies, copies, leaps, counts, strict=True)
        for kind, before, copy, leap, count in by_copy:
            fires = is_picked & (candidate.acceptance_level < leap.held)
            jump = jnp.where(fires & leap.is_critical, 1.0, 0.0)
            leap = leap._replace(firings=leap.firings + count + jnp.where(fires, 1 - jump, 0.0))
            leaped = self._after_leap(kind, copy, leap, jump, given, arrival)
            if self._is_interrupted(kind):
                lands = (arrival >= leap.end) | (jump > 0).any(0)
                leap = leap._replace(end=jnp.where(lands, arrival, leap.end))
                leaped = select(lands, leaped, copy)._replace(leap=leap)
            stepped.append(select(goes, leaped, before._replace(x=copy.x)))
        counter = advanced(path.stepper.counter, goes, 1 << self._words_per_step.bit_length())
        return path._replace(
            x=reported,
            t=arrival,
            jumps=path.jumps + goes.astype(U64),
            chosen=chosen,
            stepper=self._state(stepped, given.key, counter),
            last=jnp.where(comes, candidate.reaction, path.last) if self.system.guarded else (),
        )

    def read(self, path: Path, given: Given) -> jax.Array:
        parts = []
        for copy in path.stepper.copies:
            scope = self.scope(copy.x, given, given.stop)
            parts.append(self.layout.evaluate(self.plan.outputs, scope, path.t))
            parts.append(self._tallies.read(self.layout, copy.record, scope, 0.0 * path.t))
        return jnp.concatenate(parts)

    def settle(self, path: Path, given: Given, due: jax.Array) -> Path:
        """Run each copy's events. A copy in the midst of a leap has none due, and is unchanged."""
        copies, is_endless = [], jnp.zeros_like(due)
        for copy in path.stepper.copies:
            after = self._after_events(path._replace(x=copy.x, record=copy.record), given, due)
            copies.append(copy._replace(x=after.x, record=after.record))
            is_endless |= after.chosen == CASCADE
        chosen = jnp.where(is_endless, CASCADE, after.chosen)
        state = path.stepper._replace(copies=tuple(copies))
        return path._replace(chosen=chosen, stepper=state, last=after.last)
