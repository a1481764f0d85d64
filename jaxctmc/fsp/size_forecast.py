"""A rough forecast, from the rate equations, of the size and the cost of a finite state projection.

It takes a few milliseconds, and errs on the small side, since it takes all noise to be Poisson.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.stepping import USUAL_SUBSTEPS, implicit_cost
from jaxctmc.fsp.uniformisation import cost_of
from jaxctmc.ode.fixed_points import linearised

FIRST_TIME_FRACTION = 1e-19  # The earliest time that is looked at, over the horizon.
MAX_HALVINGS = 30  # Of a step that would run against a growing mode.
SPAN_DEVIATIONS = 9.0  # Standard deviations that a set spans, for each species.
LOW_COUNT = 2.0  # A set spans fewer for a species that is mostly below this count.
INDEPENDENCE_TOLERANCE = 1e-9  # A smaller remainder of a species' changes is rounding.


class SizeForecast(NamedTuple):
    states: float  # At the most.
    work: float  # Of one pass, in about nanoseconds.


def _states(chain: Chain, variances: np.ndarray) -> float:
    """The number of states, as a product of widths over independent species. Conservation laws fix
    the widest by the narrowest.
    """
    widths = 1 + SPAN_DEVIATIONS * np.sqrt(variances) * variances / (variances + LOW_COUNT)
    changes = chain.changes.T[np.argsort(widths)].astype(float)
    size = 1.0
    for i, width in enumerate(np.sort(widths)):
        if (norm := changes[i] @ changes[i]) > INDEPENDENCE_TOLERANCE:
            changes -= np.outer(changes @ changes[i] / norm, changes[i])
            size *= float(width)
    return size


def _damped(step: float, jacobian: np.ndarray) -> float:
    """The step, halved until no growing mode would double in it."""
    growth = step * np.linalg.eigvals(jacobian).real.max()
    return next((step / 2**n for n in range(MAX_HALVINGS) if growth / 2**n < 1 / 2), 0.0)


def size_forecasts(
    chain: Chain, start: np.ndarray, horizon: float, ratio: float
) -> Iterator[SizeForecast]:
    """Forecasts up to times that grow by `ratio`, so that a caller can stop once it has seen
    enough.
    """
    counts, passed = start.astype(float), np.zeros(len(start))
    local = linearised(chain, counts[None])
    most_states, work, now = 1.0, 0.0, 0.0
    span = min(1 + horizon * np.nan_to_num(local.flow).max(initial=0), 1 / FIRST_TIME_FRACTION)
    for time in horizon / ratio ** np.arange(int(math.log(span, ratio)), -1, -1):
        if not np.isfinite(local.jacobian).all():
            return
        step, flow_before = time - now, local.flow[0]
        (change,), _ = local.euler_step(np.array([_damped(step, local.jacobian[0])]))
        share = (counts[change < 0] / -change[change < 0]).min(initial=1)
        counts, now = np.maximum(counts + share * change, 0), time
        local = linearised(chain, counts[None])
        flow = np.minimum(flow_before, local.flow[0])
        passed += flow * step  # A count cannot vary by more than has passed through it.
        states = _states(chain, np.minimum(counts, passed))
        most_states = max(most_states, states)
        steps = step * (flow / np.abs(chain.changes).max(0, initial=1)).max()
        work += cost_of(steps, states * (len(chain.rates) + 1))
        longest = 1 + SPAN_DEVIATIONS * math.sqrt(counts.max())
        implicit = implicit_cost(states, longest, states * len(chain.rates), USUAL_SUBSTEPS, False)
        yield SizeForecast(most_states, min(work, implicit))
