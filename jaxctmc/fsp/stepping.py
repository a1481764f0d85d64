"""One time step of the master equation on one set of states.

Constant rates are uniformised. Rates that vary take the commutator-free Magnus method of order 4
(Blanes and Moan, 2006), whose two exponentials are uniformised too. Where that would need too many
products, a singly diagonally implicit Runge-Kutta method (SDIRK) takes steps of any length.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import polynomial

from jaxctmc.fsp.absorption import ROUNDING, Absorption, leaks_of
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.series import PoissonWeights
from jaxctmc.fsp.states import Budget
from jaxctmc.fsp.timeline import Stretch
from jaxctmc.fsp.uniformisation import Uniformised
from jaxctmc.symbolic.evaluate import Numbers, Values

# Times with weights, which stand for the weighted sum of values at those times.
Mix = tuple[tuple[float, float], ...]

_ROOT = math.sqrt(3)
GAUSS_NODES = 1 / 2 - _ROOT / 6, 1 / 2 + _ROOT / 6
MAGNUS_WEIGHTS = 1 / 2 + _ROOT / 3, 1 / 2 - _ROOT / 3  # Of the nearer node, and of the other.
IMPLICIT_ROUNDING = 1e3 * ROUNDING  # Of one substep, whose coefficients have both signs.
MOST_LU_ROUNDING = 1e-10  # Over a time step. Beyond it, the solves subtract nothing.
LAG_TOLERANCE = 1e-9  # Of a measure that is moved by itself, between two numbers of substeps.
USUAL_SUBSTEPS = 100  # Of an implicit time step, over all its tries.
# Fits to timings, in about nanoseconds: of a solve and of a factorisation, and of an entry of the
# factors in each.
SOLVE_COST, SOLVE_ENTRY_COST, FACTOR_COST, FACTOR_ENTRY_COST = 4e4, 3.0, 1e6, 100.0


class Tableau(NamedTuple):
    """Butcher's, of an SDIRK method."""

    diagonal: float
    lower: list[list[float]]
    weights: list[float]


def _laguerre_tableau(stages: int, diagonal: float) -> Tableau:
    """For constant rates: exp(z) = r sum L_n(1/d) (1 - r)^n, where r = 1 / (1 - d z)."""
    terms = polynomial.laguerre.lagvander(1 / diagonal, stages - 1)[0]
    of_powers = polynomial.Polynomial(terms)(polynomial.Polynomial([1, -1])).coef
    weights = diagonal * of_powers[::-1].cumsum()[::-1]
    return Tableau(diagonal, [[diagonal] * i for i in range(stages)], weights.tolist())


# Both are L-stable (Hairer and Wanner, 1996, IV.6). The first has order 7, and the second order 4.
CONSTANT_SDIRK = _laguerre_tableau(8, 0.17)
_LAST_STAGE = [25 / 24, -49 / 48, 125 / 16, -85 / 12]
VARYING_SDIRK = Tableau(
    diagonal=1 / 4,
    lower=[[], [1 / 2], [17 / 50, -1 / 25], [371 / 1360, -137 / 2720, 15 / 544], _LAST_STAGE],
    weights=[*_LAST_STAGE, 1 / 4],
)


class Scheme(NamedTuple):
    is_implicit: bool = False
    substeps: int = 0  # 0 where uniformisation alone is exact.

    def refined(self, halvings: int) -> Scheme:
        return self._replace(substeps=int(self.substeps * 2.0**halvings))


def exponentials(begin: float, length: float, substeps: int) -> Iterator[tuple[float, Mix]]:
    """The length and the rates of each exponential of the Magnus method, or of the only one."""
    if not substeps:
        yield length, ((begin, 1.0),)
    for i in range(substeps):
        nodes = [begin + length * (i + node) / substeps for node in GAUSS_NODES]
        for own in (nodes, nodes[::-1]):
            yield length / substeps / 2, tuple(zip(own, MAGNUS_WEIGHTS, strict=True))


def mixed(mix: Mix, at: Callable[[float], np.ndarray]) -> np.ndarray:
    if len(mix) == 1:
        return at(mix[0][0])
    return np.asarray(sum(weight * at(time) for time, weight in mix))


def nonnegative(weights: Numbers, at_nodes: Sequence[Numbers]) -> Numbers:
    """A rate near 0 can come out below it in one exponential of a substep. The other then gives up
    as much, or the method would lose an order.
    """
    return weights.clip(0, sum(at_nodes))


def implicit_cost(
    states: float, longest: float, transitions: float, substeps: int, varies: bool
) -> float:
    """The factors fill with the set's cross-section: its states over its longest side."""
    fill = transitions + 3 * states * max(states / longest, 1) ** 0.8
    solves = substeps * len((VARYING_SDIRK if varies else CONSTANT_SDIRK).weights)
    of_factors = FACTOR_COST + FACTOR_ENTRY_COST * fill + fill**2 / states
    return solves * (SOLVE_COST + SOLVE_ENTRY_COST * fill) + (solves if varies else 1) * of_factors


class Crossing(NamedTuple):
    end: np.ndarray  # (entry, state)
    occupation: np.ndarray  # (state,): the time spent in each.
    leaked: np.ndarray  # Through each transition that is cut.
    dropped: float  # By truncating series.
    rounding: float  # Relative.
    checkpoints: list  # For an adjoint, if they were asked for.


class Propagator:
    """Moves jets of a measure through a stretch.

    `weights_at` gives the generator's weights at the values of what varies smoothly. `charge` is
    told of work before it is done.
    """

    def __init__(
        self,
        generator: Generator,
        stretch: Stretch,
        weights_at: Callable[[Values | None], np.ndarray],
        horizon: float,
        charge: Callable[[float], None],
        jets: Jets = VALUES,
        may_compile: bool = False,
    ) -> None:
        self.generator, self.stretch, self._jets = generator, stretch, jets
        self._weights_at, self._horizon = weights_at, horizon
        self._charge, self._may_compile = charge, may_compile
        self._at = functools.lru_cache(2)(
            lambda t: weights_at(stretch.smooth and stretch.smooth(t))
        )

    def weights(self, time: float) -> np.ndarray:
        return self._at(time if self.stretch.smooth else 0.0)

    def _uniformised(self, weights: np.ndarray) -> Uniformised:
        return Uniformised(
            self.generator, weights, 1 / self._horizon, self._jets, self._may_compile
        )

    @functools.cached_property
    def uniformised(self) -> Uniformised:
        """At the middle of the stretch, and so throughout if nothing varies."""
        return self._uniformised(self.weights((self.stretch.begin + self.stretch.end) / 2))

    def implicit_cost(self, substeps: int) -> float:
        generator, varies = self.generator, self.stretch.smooth is not None
        sizes = len(generator), np.ptp(generator.states, 0).max() + 1, len(generator.source)
        return len(self._jets) * implicit_cost(*sizes, substeps, varies)

    def crossed(
        self,
        measure: np.ndarray,
        begin: float,
        length: float,
        scheme: Scheme,
        tail: float,
        *,
        read: Callable[[Mix, np.ndarray, float], None] | None = None,
        most_leaked: float = math.inf,
        keeps: bool = False,
    ) -> Crossing:
        """Series may drop the probability `tail`. It gives up once more than `most_leaked` has.

        The time integral of the measure goes to `read` in parts, each with its times and length.
        """
        cut, generator = self.generator.cut, self.generator
        so_far = Crossing(measure, np.zeros(len(generator)), np.zeros(len(cut)), 0.0, 0.0, [])

        def add(mix: Mix, weights: np.ndarray, integral: np.ndarray, span: float) -> None:
            so_far.occupation[:] += integral[0]
            so_far.leaked[:] += integral[0, generator.source[cut]] * weights[0, cut]
            if read:
                read(mix, integral, span)

        if scheme.is_implicit:
            end, rounding = self._implicit(measure, begin, length, scheme.substeps, add)
            np.abs(so_far.leaked, out=so_far.leaked)
            np.abs(so_far.occupation, out=so_far.occupation)
            return so_far._replace(end=end, rounding=rounding)
        for own_length, mix in exponentials(begin, length, scheme.substeps):
            weights = mixed(mix, self.weights)
            if scheme.substeps:  # The derivatives stand.
                weights[0] = nonnegative(weights[0], [self.weights(time)[0] for time, _ in mix])
            step = self._uniformised(weights) if scheme.substeps else self.uniformised
            series = PoissonWeights.of(step.rate, own_length, tail * own_length / length)
            self._charge(step.cost(series.products))
            left, leaks = most_leaked - so_far.leaked.sum(), weights[0, cut]

            def gives_up(integral: np.ndarray) -> bool:
                return integral[generator.source[cut]] @ leaks > left  # noqa: B023

            sums = step.summed(so_far.end, series, gives_up if left < math.inf else None, keeps)
            add(mix, weights, sums.integral, own_length)
            dropped, rounding = (
                so_far.dropped + series.cut,
                so_far.rounding + ROUNDING * series.products,
            )
            so_far = Crossing(sums.end, *so_far[1:3], dropped, rounding, sums.checkpoints)
            if so_far.leaked.sum() > most_leaked:
                break
        return so_far

    def _implicit(
        self, measure: np.ndarray, begin: float, length: float, substeps: int, add: Callable
    ) -> tuple[np.ndarray, float]:
        """A stage solves (I - d h Q) y = p: the occupation before an exit at the rate 1 / d h."""
        generator, jets, varies = self.generator, self._jets, self.stretch.smooth is not None
        diagonal, lower, weights = VARYING_SDIRK if varies else CONSTANT_SDIRK
        step, rounding = length / substeps, 0.0
        self._charge(self.implicit_cost(substeps))

        @functools.lru_cache(1)
        def resolvent(time: float) -> Absorption:
            own = self.weights(time)
            exits = leaks_of(generator, jets, own)
            exits[0] += 1 / (diagonal * step)
            return Absorption(generator, own, exits, jets, MOST_LU_ROUNDING / ROUNDING / substeps)

        integral = np.zeros_like(measure)
        for i in range(substeps):
            slopes: list[np.ndarray] = []
            for row, weight in zip(lower, weights, strict=True):
                time = begin + step * (i + diagonal + sum(row)) * varies
                known = sum((a * slope for a, slope in zip(row, slopes, strict=True)), measure)
                occupation = resolvent(time).occupation(known)
                slopes.append((occupation / (diagonal * step) - known) / diagonal)
                if varies:
                    add(
                        ((time, 1.0),),
                        self.weights(time),
                        weight / diagonal * occupation,
                        weight * step,
                    )
                else:
                    integral += weight / diagonal * occupation
            measure = sum((b * slope for b, slope in zip(weights, slopes, strict=True)), measure)
            rounding += IMPLICIT_ROUNDING + resolvent(time).rounding / diagonal
        if not varies:
            add(((begin, 1.0),), self.weights(begin), integral, length)
        return measure, rounding


def across_constant_rates(
    generator: Generator, jets: Jets, measure: np.ndarray, length: float, most_work: float
) -> tuple[np.ndarray, float]:
    """Move jets of any measure on a set that nothing leaves. Also returns the relative error."""
    weights = generator.weights(jets) * (generator.target >= 0)
    budget, stretch = Budget(len(generator), most_work), Stretch(0.0, length, generator.chain)
    propagator = Propagator(generator, stretch, lambda _: weights, length, budget.spend, jets)
    step = propagator.uniformised
    if step.cost(step.rate * length) < min(propagator.implicit_cost(USUAL_SUBSTEPS), most_work):
        found = propagator.crossed(measure, 0.0, length, Scheme(), ROUNDING)
        return found.end, found.rounding
    scheme, coarse = Scheme(True, 2), np.asarray(np.inf)
    while True:
        found = propagator.crossed(measure, 0.0, length, scheme := scheme.refined(1), 0.0)
        gaps = np.nan_to_num(np.abs(found.end - coarse).sum(1) / np.abs(measure[0]).sum())
        if gaps[0] <= LAG_TOLERANCE + 2 * found.rounding:
            return found.end, gaps[0] + found.rounding
        coarse = found.end
