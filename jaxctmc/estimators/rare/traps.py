"""Traps on the way to a passage: empty states that few paths reach, but in which they stay long.

A gene that activates itself may lose its last protein, and then wait ages for a leak. No single
reaction on the way there is rare. So the way is treated as a birth-death chain in one count, or in
the sum of all counts that can be lost, with the others held at their means. The gambler's ruin
formula (Karlin and Taylor, 1975, chapter 4) then gives the probability of the fall.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxctmc.estimators.rare.screening import Survey, changed_by
from jaxctmc.network.passages import is_mark
from jaxctmc.symbolic.evaluate import tabulate

MOST_LEVELS = 200  # A fall from higher up passes through these.
MOST_COUNTS = 32  # In a larger network, some reaction keeps firing when one count is 0.
DISPERSION_SLACK = 1.5  # The variance of a few starts may come out this much too low.
NEGLIGIBLE = 1e-12  # The probability of never passing that `exact` too would let go.


class Traps(NamedTuple):
    probability: np.ndarray  # (point,): that a path falls into the worst one.
    delays: np.ndarray  # (point, 1, observable): what that adds to each observable.


def _unseen_starts(starts: np.ndarray) -> np.ndarray:
    """The probability of each count below the least of some `starts`, by the Poisson, binomial or
    negative binomial law with their mean and dispersion (Katz, 1965).
    """
    if not starts.min() or not np.ptp(starts):
        return np.zeros(0)
    mean, counts = starts.mean(), np.arange(min(starts.min(), MOST_LEVELS) - 1)
    dispersion = DISPERSION_SLACK * starts.var() / mean
    ratios = (mean + (dispersion - 1) * counts).clip(0) / (dispersion * (counts + 1))
    return np.exp(np.append(-mean / special.exprel(np.log(dispersion)), np.log(ratios)).cumsum())


def _trap(survey: Survey, point: int, names: list[str]) -> tuple[float, np.ndarray]:
    """The probability that all these counts reach 0, and what that adds to each observable."""
    problem, jumps, shape = survey.problem, survey.system.jumps, survey.rates.shape[:-1]
    seen = {name: np.broadcast_to(v, shape)[:, point] for name, v in survey.values.items()}
    integrands = [o.expression * (o.start is not None) for o in problem.observables]
    waits = tabulate(integrands, seen, (shape[0], shape[2])).any(-1) * survey.spans / shape[0]
    sizes = np.rint(sum(seen[name] for name in names)).astype(int)
    occupancy = np.bincount(sizes.clip(max=MOST_LEVELS).ravel(), waits.ravel())
    if occupancy[0] or not occupancy.any():  # A sample sees what so few paths have shown.
        return 0.0, np.zeros(len(integrands))
    levels = np.arange(len(occupancy))
    state = {name: np.average(values, weights=waits) for name, values in seen.items()}
    total = sum(state[name] for name in names)
    state |= {name: np.ceil(state[name]) for name in problem.counts & state.keys() - {*names}}
    state |= {name: state[name] * levels / total for name in names}
    rates = np.nan_to_num(tabulate([jump.rate for jump in jumps], state, levels.shape)).clip(0)
    steps = np.array([sum(n for name, n in jump.change if name in names) for jump in jumps])
    bursts = np.array([any(name in names for name, _ in jump.moves) for jump in jumps])
    up, down = rates[1:] @ (steps.clip(0) + bursts), rates[1:] @ (-steps).clip(0)
    # By level: the logarithm of the product of down / up over the levels from 1 to below it.
    odds = np.nan_to_num(np.log(down / up), nan=-np.inf, posinf=700, neginf=-700)
    products = np.append(0, odds.cumsum()[:-1])
    escapes = np.logaddexp.accumulate(products)
    falls = occupancy[1:] @ (down * np.exp(products - escapes))
    starts = _unseen_starts(sizes[:, 0])[: len(products)]
    ruins = np.exp(np.logaddexp.accumulate(products[::-1])[::-1] - escapes[-1])
    falls += starts @ ruins[: len(starts)]
    median = np.searchsorted(occupancy.cumsum(), occupancy.sum() / 2)
    matters = [survey.matters(changed_by(jump)) for jump in jumps]
    delay = np.exp(special.logsumexp(products[:median])) / rates[0, matters].sum()
    is_timed = problem.model.timed or not all(map(is_mark, problem.model.triggers))
    if is_timed or problem.model.flows or not problem.checks:  # The wait may be cut short.
        delay = min(delay, survey.horizon)
    counted = tabulate(integrands, state, levels.shape)[0] != 0
    return min(falls, 1 / shape[0]), np.where(counted, delay, 0)


def traps_of(survey: Survey) -> Traps | None:
    """For each point, the trap that adds most to a mean passage time, if the survey missed it."""
    problem = survey.problem
    losses = (jump.change for jump in survey.system.jumps if all(n <= 0 for _, n in jump.change))
    names = sorted({name for change in losses for name, _ in change} & survey.mattering)
    if not 0 < len(names) <= MOST_COUNTS or problem.tables is not None or not problem.integrands:
        return None
    sets = [[name] for name in names] + [names] * (len(names) > 1)
    worst = []
    for point in range(problem.points):
        found = (_trap(survey, point, own) for own in sets)
        traps = [(p, delays if p > NEGLIGIBLE else np.zeros_like(delays)) for p, delays in found]
        worst.append(max(traps, key=lambda trap: trap[0] * trap[1].max()))
    probability, delays = map(np.array, zip(*worst, strict=True))
    return Traps(probability, delays[:, None])
