"""The values of a random draw, listed with their probabilities, where a path would sample one.

A count takes each value that is not too rare. A continuous draw that is rounded takes one value for
each result of the rounding. Any other takes the nodes of the trapezoidal rule in its normal score,
which converges geometrically for a smooth integrand (Trefethen and Weideman, 2014).
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS, DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, evaluate, tabulate
from jaxctmc.symbolic.expression import ROUNDINGS, Expr, apply, fold, rebuild, sym, walk

BLOCK = "(block)"  # A column of states that says which set of constants they have.
DRAWN = sym("(drawn)")
MOST_VALUES = 2e7  # Of one draw in all states, and of all the draws of one instant.
# So many counts on each side of the mean are kept however rare, since they may carry a mean.
NEAR_MEAN = 2
LEAST_SEARCH_PROBABILITY = 1e-2  # Of those, while states are sought.
FIRST_SPACING, PANEL, PANEL_NODES, BISECTIONS = 0.5, 0.25, 6, 50  # The first two are in scores.
LARGEST_SCORE = 37.0  # Beyond it, a normal tail underflows.
LEAST_SHORTFALL = 1e-11  # Probabilities whose sum is nearer to 1 differ from it by rounding.
_STEPS = (*ROUNDINGS, "lt", "leq", "gt", "geq")
_MONOTONE = ("add", "mul", "div", "exp", "max", "min")


class Resolution(NamedTuple):
    """How finely to list draws, and to step through rates that vary with time."""

    depth: float = 40.0  # Tails are cut at a probability of about exp(-depth).
    refinement: int = 0  # The number of times that spacings are halved.


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """What one draw can give, for each distinct set of its arguments: each *case*.

    The probability of a choice is a sum over nodes of a weight times the density. Only the density
    moves with the parameters. After the choices, each case has one more for its cut tails.
    """

    log_density: Expr  # In `DRAWN`.
    variables: Values  # By node, with `DRAWN`.
    log_weights: np.ndarray  # By node. NaN where the density is of no use, as at a variance of 0,
    plain: np.ndarray  # and there, the node's probability.
    choice: np.ndarray  # Of each node.
    case: np.ndarray  # Of each choice. They ascend.
    values: np.ndarray  # Of each choice.
    is_near_mean: np.ndarray
    log_tail: float
    is_even: np.ndarray | None = None  # For the trapezoidal rule, its nodes at twice the spacing.

    @property
    def cases(self) -> int:
        return int(self.case[-1]) + 1

    def _values(self, constants: Values) -> Values:
        own = at_points(constants, self.variables[BLOCK]) if BLOCK in self.variables else constants
        return {**own, **self.variables}

    def probabilities(self, jets: Jets, constants: Values, is_coarse: bool = False) -> Numbers:
        """(entry, choice), followed by the tails. `is_coarse` shows the error of the quadrature."""
        xp, weight = jets.xp, sym("(log weight)")
        values = {**self._values(constants), weight.value: np.nan_to_num(self.log_weights)}
        nodes = jets.at([apply("exp", self.log_density + weight)], values, self.choice.shape)[:, 0]
        unknown = xp.where(nodes == 0, 0.0, np.nan)
        plain = xp.concatenate([self.plain[None], unknown[1:]])
        nodes = xp.where(np.isnan(self.log_weights), plain, nodes)
        if is_coarse and self.is_even is not None:
            nodes = nodes * self.is_even
        found = jets.summed(nodes, self.choice, len(self.case))
        totals = jets.summed(found, self.case, self.cases)
        tails = jets.constant(xp.full(self.cases, math.exp(self.log_tail)))
        if self.is_even is not None:
            return xp.concatenate([jets.quotient(found, totals[:, self.case]), tails], 1)
        shortfall = jets.constant(xp.ones(self.cases)) - totals
        return xp.concatenate(
            [found, xp.where(shortfall[0] > LEAST_SHORTFALL, shortfall, tails)], 1
        )

    def log_probabilities(self, constants: Values) -> np.ndarray:
        """At the constants for which they were listed. These do not underflow."""
        (logs,) = evaluate([self.log_density], self._values(constants))
        logs = np.where(np.isnan(self.log_weights), np.log(self.plain), logs + self.log_weights)
        found = np.full(len(self.case), -np.inf)
        np.logaddexp.at(found, self.choice, logs)
        return np.append(found, np.full(self.cases, self.log_tail))


def rounding_of(draw: Expr, formulas: Sequence[Expr]) -> Expr | None:
    """The one rounding or comparison through which a continuous draw acts, if it is monotone."""

    def is_monotone(node: Expr) -> bool:
        holders = [arg for arg in node.args if draw in draws_in([arg])]
        is_divisor = node.op == "div" and holders != [node.args[0]]
        return len(holders) == 1 and not is_divisor and (holders[0] is draw or rises(holders[0]))

    def rises(node: Expr) -> bool:
        return node.op in _MONOTONE and is_monotone(node)

    for step in (node for node in walk(formulas) if node.op in _STEPS and is_monotone(node)):
        others = (Draw.of(d).distribution for d in draws_in([step]) if d is not draw)
        is_alone = all(name in DISCRETE_DISTRIBUTIONS for name in others)
        if is_alone and draw not in walk(formulas, lambda node: node is step):  # noqa: B023
            return step
    return None


def replaced(formulas: Sequence[Expr], old: Expr, new: Expr) -> list[Expr]:
    return fold(formulas, lambda n, args: new if n is old else rebuild(n, args), lambda n: n is old)


def ranges(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges of these lengths end to end: the range of each item, and its place in that."""
    if not lengths.sum() <= MOST_VALUES:
        raise TooManyStates(f"more than {MOST_VALUES:,.0f} outcomes of its draws")
    lengths = lengths.astype(np.intp)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (lengths.cumsum() - lengths)[owners]


class _Nodes(NamedTuple):
    case: np.ndarray
    values: np.ndarray
    plain: np.ndarray | None = None  # Their probabilities, for a continuous draw.
    begins_choice: np.ndarray | None = None
    is_even: np.ndarray | None = None


def _counts(
    draw: Draw, log_density: Expr, cases: Values, is_valid: np.ndarray, depth: float
) -> _Nodes:
    family = DISTRIBUTIONS[draw.distribution]
    bounds: dict[str, Expr | float] = {"bernoulli": 1, "binomial": draw.arguments[0]}
    most = bounds.get(draw.distribution, math.inf)
    formulas = [family.mean(*draw.arguments), family.variance(*draw.arguments), DRAWN * 0 + most]
    mean, variance, last = (
        tabulate(formulas, {**cases, DRAWN.value: 0}, is_valid.shape).T * is_valid
    )
    mean, variance, last = np.nan_to_num(mean), np.nan_to_num(variance), np.nan_to_num(last)
    least = -depth - np.log1p(np.sqrt(variance))  # A tail holds many times its first value.

    def end(direction: int) -> np.ndarray:
        reach = NEAR_MEAN + np.sqrt(variance)
        while True:
            value = np.clip(np.floor(mean + direction * reach), 0, np.round(last))
            (logs,) = evaluate([log_density], {**cases, DRAWN.value: value})
            if not (goes_on := (logs > least) & (value > 0) & (value < last) & is_valid).any():
                return value
            reach = reach * np.where(goes_on, 1.5, 1)

    low = end(-1)
    case, offset = ranges(end(1) - low + 1)
    values = low[case] + offset
    (logs,) = evaluate([log_density], {**at_points(cases, case), DRAWN.value: values})
    is_kept = (logs > least[case]) | (np.abs(values - mean[case]) <= NEAR_MEAN)
    return _Nodes(case[is_kept], values[is_kept])


def _quantiles(distribution: str, scores: np.ndarray, a: Numbers, b: Numbers = None) -> np.ndarray:
    """The values whose distribution function is that of the standard normal at `scores`."""
    from scipy import special  # It is slow to import.

    match distribution:
        case "normal":
            return a + b * scores
        case "lognormal":
            return np.exp(a + b * scores)
        case "uniform":
            return a + (b - a) * special.ndtr(scores)
        case "exponential":
            return -special.log_ndtr(-scores) / a
    tail = special.ndtr(-np.abs(scores))
    shares = np.where(scores < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    return b * np.maximum(shares, np.finfo(float).tiny)


def _normal_density(scores: np.ndarray) -> np.ndarray:
    return np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)


Quantiles = Callable[[np.ndarray, np.ndarray], np.ndarray]  # From cases and scores.


def _trapezoidal(quantiles: Quantiles, cases: int, largest: float, refinement: int) -> _Nodes:
    spacing = FIRST_SPACING / 2**refinement
    each_way = math.ceil(largest / spacing)
    case, place = ranges(np.full(cases, 2 * each_way + 1))
    scores = (place - each_way) * spacing
    plain = spacing * _normal_density(scores)
    return _Nodes(case, quantiles(case, scores), plain, is_even=(place - each_way) % 2 == 0)


def _rounded(quantiles: Quantiles, result: Quantiles, cases: int, largest: float) -> _Nodes:
    """Gauss's rule on panels of the score, which are cut wherever the result changes."""
    each_way = math.ceil(largest / PANEL)
    case, place = ranges(np.full(cases, 2 * each_way + 1))
    edges = (place - each_way) * PANEL
    is_left = place < 2 * each_way
    owner, low, high = case[is_left], edges[is_left], edges[is_left] + PANEL
    for _ in range(BISECTIONS):
        changes = np.abs(result(owner, low) - result(owner, high)) > 0
        owner, low, high = owner[changes], low[changes], high[changes]
        middle = (low + high) / 2
        ranges(np.array([2 * PANEL_NODES * len(owner)]))
        owner, low, high = np.tile(owner, 2), np.append(low, middle), np.append(middle, high)
    case, edges = np.unique(np.c_[np.append(case, owner), np.append(edges, low)], axis=0).T
    is_panel = np.diff(case) == 0
    case, low, width = (
        case[:-1][is_panel].astype(int),
        edges[:-1][is_panel],
        np.diff(edges)[is_panel],
    )
    middle = result(case, low + width / 2)
    begins = np.append(True, (np.diff(case) != 0) | (np.diff(middle) != 0))
    abscissae, weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    order = np.argsort(np.abs(abscissae))  # A choice takes the value of its first node.
    scores = (low[:, None] + width[:, None] * (1 + abscissae[order]) / 2).ravel()
    plain = np.outer(width / 2, weights[order]).ravel() * _normal_density(scores)
    case, begins = np.repeat(case, PANEL_NODES), np.outer(begins, order == order[0]).ravel()
    return _Nodes(case, quantiles(case, scores), plain, begins)


@functools.lru_cache(maxsize=256)
def _log_density(draw: Draw) -> Expr:
    return DISTRIBUTIONS[draw.distribution].log_density(DRAWN, *draw.arguments)


def choices(
    draw: Draw,
    rounding: Expr | None,
    variables: Values,
    constants: Values,
    cases: int,
    resolution: Resolution,
) -> Choices:
    """List a draw. `variables` are by case, and `rounding` reads `DRAWN`.

    Invalid arguments give the one value NaN.
    """
    own = at_points(constants, variables[BLOCK]) if BLOCK in variables else constants
    values, log_density = {**own, **variables}, _log_density(draw)
    arguments = tabulate(draw.arguments, values, (cases,)).T
    is_valid = DISTRIBUTIONS[draw.distribution].is_valid(*arguments) & np.isfinite(arguments).all(0)
    largest = min(math.sqrt(2 * resolution.depth), LARGEST_SCORE)

    def quantiles(case: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return _quantiles(draw.distribution, scores, *arguments[:, case])

    def at(formula: Expr, case: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        return tabulate([formula], {**at_points(values, case), DRAWN.value: drawn}, case.shape)[
            :, 0
        ]

    if draw.distribution in DISCRETE_DISTRIBUTIONS:
        nodes = _counts(draw, log_density, values, is_valid, resolution.depth)
    elif rounding is None:
        nodes = _trapezoidal(quantiles, cases, largest, resolution.refinement)
    else:
        nodes = _rounded(quantiles, lambda c, z: at(rounding, c, quantiles(c, z)), cases, largest)
    case, drawn, plain, begins, is_even = nodes
    logs = at(log_density, case, drawn)
    log_weights = 0 * drawn if plain is None else np.log(plain) - logs
    is_useless = ~is_valid[case] | ~np.isfinite(log_weights)
    begins = np.ones(len(case), bool) if begins is None else begins
    mean = at(DISTRIBUTIONS[draw.distribution].mean(*draw.arguments), case, drawn)
    is_bounded = draw.distribution == "bernoulli"
    is_near_mean = (np.abs(drawn - mean) <= NEAR_MEAN) & (plain is None)
    is_near_mean |= (rounding is not None) & (np.bincount(case, begins)[case] <= NEAR_MEAN)
    depth = resolution.depth if plain is None else min(resolution.depth, largest**2 / 2)
    return Choices(
        log_density=log_density,
        variables={**at_points(variables, case), DRAWN.value: drawn},
        log_weights=np.where(is_useless, np.nan, log_weights),
        plain=np.ones(len(case)) if plain is None else plain,
        choice=begins.cumsum() - 1,
        case=case[begins],
        values=np.where(is_valid[case], drawn, np.nan)[begins],
        is_near_mean=is_near_mean[begins],
        log_tail=-math.inf if is_bounded else -depth,
        is_even=is_even,
    )
