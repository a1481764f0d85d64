"""Values far out in the tails of draws, and the starts that they give. No sample need show them."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS, DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in, with_draws
from jaxctmc.symbolic.evaluate import Numbers, evaluate, tabulate
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.tasks.problem import Problem

FAR_TAIL, NEAR_TAIL = 1e-9, 1e-2
FAR, NEAR = 2, 1  # The levels of a draw. That of its median is 0, and those below are negative.


def _in_scipy(distribution: str, a: Numbers, b: Numbers = 1.0) -> tuple[Any, tuple]:
    from scipy import stats  # It is slow to import, and most models do without it.

    return {
        "normal": (stats.norm, (a, b)),
        "lognormal": (stats.lognorm, (b, 0, np.exp(a))),
        "uniform": (stats.uniform, (a, b - a)),
        "loguniform": (stats.loguniform, (a, b)),
        "exponential": (stats.expon, (0, 1 / a)),
        "gamma": (stats.gamma, (a, 0, b)),
        "bernoulli": (stats.binom, (1, a)),
        "binomial": (stats.binom, (np.round(a), b)),
        "poisson": (stats.poisson, (a,)),
        "geometric": (stats.nbinom, (1, 1 / (a + 1))),
        "negbinomial": (stats.nbinom, (b, b / (a + b))),
    }[distribution]


@np.errstate(all="ignore")
def quantile(draw: Draw, numbers: Sequence[Numbers], tail: Numbers, is_upper: Numbers) -> Numbers:
    """The value with so much probability beyond it. `numbers` are the arguments and the bounds."""
    own, bounds = numbers[: len(draw.arguments)], numbers[len(draw.arguments) :]
    family, shape = _in_scipy(draw.distribution, *own)
    low, high = bounds or (-np.inf, np.inf)
    low = np.ceil(low) - 1 if draw.distribution in DISCRETE_DISTRIBUTIONS else low
    below, above = family.cdf(low, *shape), family.sf(high, *shape)
    tail = tail * (1 - below - above)
    found = np.where(is_upper, family.isf(above + tail, *shape), family.ppf(below + tail, *shape))
    names = DISTRIBUTIONS[draw.distribution].arguments
    mean = DISTRIBUTIONS[draw.distribution].mean(*map(sym, names))
    (certain,) = evaluate([mean], dict(zip(names, own, strict=True)))
    return np.where(np.isnan(found), certain, found)  # SciPy has no distribution without spread.


def _at_levels(draw: Draw, numbers: Sequence[Numbers], levels: np.ndarray) -> np.ndarray:
    """A count's near levels are its median's neighbours, however improbable those are."""
    tails = np.array([0.5, NEAR_TAIL, FAR_TAIL])[np.abs(levels)]
    found = quantile(draw, numbers, tails, levels > 0)
    if draw.distribution not in DISCRETE_DISTRIBUTIONS or draw.bounds:
        return found
    median, step = quantile(draw, numbers, 0.5, False), np.sign(levels)
    with np.errstate(all="ignore"):
        family, shape = _in_scipy(draw.distribution, *numbers)
        neighbour = median + step * (family.pmf(median + step, *shape) > 0)
    return np.where((np.abs(levels) == NEAR) | (found == median), neighbour, found)


def _design(draws: int, singly: bool) -> np.ndarray:
    """(start, draw): levels. Any two draws meet at all four of their corners."""
    bits = np.arange(draws) >> np.arange((draws - 1).bit_length())[:, None] & 1
    alike = np.ones((1, draws), int)
    rows = [NEAR * alike, FAR * alike, FAR * (2 * bits - 1)]
    rows += [level * np.eye(draws, dtype=int) for level in (NEAR, FAR) if singly]
    return np.vstack([0 * alike, *rows, *(-row for row in rows)])


def possible_starts(
    problem: Problem, mattering: Container[str], singly: bool = False
) -> tuple[list[str], np.ndarray]:
    """The variables that matter and start at random, with values (start, point, variable).

    The first start has each draw at its median, and the others lie far apart. With `singly`, each
    draw also moves alone. A start that is not valid is all NaN.
    """
    starts = {name: e for name, e in problem.model.random_starts.items() if name in mattering}
    if not starts:
        return [], np.zeros((1, problem.points, 0))
    levels = _design(len(draws_in(starts.values())), singly)
    values, columns = dict(problem.constants), iter(levels.T[..., None])

    def fixed(draw: Draw) -> Expr:
        name = f"(draw {len(values)})"
        numbers = evaluate([*draw.arguments, *draw.bounds], values)
        values[name] = _at_levels(draw, numbers, next(columns))
        return sym(name)

    formulas = with_draws(starts.values(), fixed)
    found = tabulate(formulas, values, (len(levels), problem.points))
    is_count = np.array([name in problem.counts for name in starts])
    is_valid = (np.isfinite(found) & ~(is_count & (found < 0))).all(-1, keepdims=True)
    return list(starts), np.where(is_valid, found, np.nan)
