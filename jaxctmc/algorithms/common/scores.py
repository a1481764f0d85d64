"""The derivatives of a path's log-likelihood, as sums to record."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

from jaxctmc.algorithms.common.directions import EVENT_DRAWS, Tangents
from jaxctmc.engine.system import FIRINGS, System
from jaxctmc.engine.tallies import Term
from jaxctmc.symbolic.calculus import differentiate, split_constant
from jaxctmc.symbolic.draws import score_of
from jaxctmc.symbolic.expression import ONE, TIME_NAME, ZERO, Expr, apply, where

UNDERFLOWING = 1e-234  # Added to this, the slope that a rate leaves as it decays to 0 is lost.


def unseen(rate: Expr, slope: Expr, flows: Iterable[tuple[str, Expr]] = ()) -> Expr:
    """NaN where a rate of 0 has a slope: no path shows what that reaction would do.

    A rate that only touches 0, as 1 + cos(time) does, is there for no time and hides nothing.
    """
    if slope is ZERO:
        return ZERO
    in_time = {TIME_NAME: ONE, **dict(flows)}
    speed = differentiate(rate, in_time)
    changes = (change for change in (speed, differentiate(speed, in_time)) if change is not ZERO)
    # With `<`, the steps of a flow would seek each time at which the slope passes 0.
    has_slope = apply("neq", slope + UNDERFLOWING, UNDERFLOWING)
    stays = (apply("eq", change, 0) for change in changes)
    return where(apply("and", apply("eq", rate, 0), has_slope, *stays), math.nan, 0)


def _of_draws(system: System, tangents: Tangents) -> Iterator[Term]:
    if EVENT_DRAWS in tangents:
        yield Term(flow=ZERO, level=tangents[EVENT_DRAWS])
    for k, jump in enumerate(system.jumps if FIRINGS in system.variables else ()):
        if (score := score_of(jump.when_fired(), tangents)) is not ZERO:
            yield Term(flow=ZERO, reaction=k, jump=score)


def score_terms(system: System, along: Sequence[Tangents]) -> list[list[Term]]:
    """For each direction, the sum of d ln rate over the firings, less the integral of d rate."""
    variables = system.moving
    scores: list[list[Term]] = [[] for _ in along]
    movers: dict[str, list[int]] = {}  # The directions in which each symbol moves.
    for j, tangents in enumerate(along):
        for name in tangents:
            movers.setdefault(name, []).append(j)

    @functools.cache  # Thousands of reactions may share one rate constant.
    def weight_of(constant: Expr, j: int) -> Expr | None:
        slope = differentiate(constant, along[j])
        return None if slope is ZERO else where(apply("eq", slope, 0), 0, slope / constant)

    for k, jump in enumerate(system.jumps):
        constant, law = split_constant(jump.rate, variables)
        for j in sorted({j for name in jump.rate.symbols for j in movers.get(name, ())}):
            # Through the rate constant, the score is a multiple of firings less integrated rate.
            if weight := weight_of(constant, j):
                scores[j].append(Term(flow=-jump.rate, reaction=k, jump=ONE, weight=weight))
            if (slope := differentiate(law, along[j])) is not ZERO:
                flow = unseen(law, slope, system.flows) - constant * slope
                scores[j].append(Term(flow=flow, reaction=k, jump=slope / law))
    for terms, tangents in zip(scores, along, strict=True):
        terms += _of_draws(system, tangents)
    return scores


def second_score_terms(system: System, first: Tangents, second: Tangents) -> list[Term]:
    """The second derivative of the log-likelihood."""
    terms = []
    for k, jump in enumerate(system.jumps):
        rate = jump.rate
        by_first, by_second = differentiate(rate, first), differentiate(rate, second)
        by_both = differentiate(by_first, second)
        if by_both is not ZERO or (by_first is not ZERO and by_second is not ZERO):
            of_logarithm = (by_both - by_first * by_second / rate) / rate
            flow = unseen(rate, by_both, system.flows) - by_both
            terms.append(Term(flow=flow, reaction=k, jump=of_logarithm))
    return terms
