"""How fast chains forget their past, and which species matter to an observable."""

from collections.abc import Iterable

import numpy as np

from jaxctmc.engine.system import IN_TABLE, OCCASIONS, TINY, System
from jaxctmc.symbolic.expression import Expr, symbols_of

COLLINEAR = 1e-7  # Directions with less of the spread than this are conservation laws.
ROUNDING = 1e-9  # Of the values: a smaller gap between means is no gap.
AT_REST = 1e-11  # Of its size: a flow that has come to rest keeps such differences for ever.
DRIFTING = 4  # Standard errors. Means that differ by more do not come from one law.


def slowest_correlation(states: np.ndarray, has_flows: bool = False) -> float:
    """From one window to the next, of the slowest linear mode of (chain, window, variable).

    A trend, or chains that stay apart, show as a correlation near 1.
    """
    flat = states.reshape(-1, states.shape[-1])
    varies = np.ptp(flat, axis=0) > (AT_REST * np.abs(flat).max(0) if has_flows else 0)
    if not varies.any():
        return 0.0
    scaled = (states[..., varies] - flat[:, varies].mean(0)) / flat[:, varies].std(0)
    before = scaled[:, :-1].reshape(-1, varies.sum())
    after = scaled[:, 1:].reshape(-1, varies.sum())
    step = np.linalg.lstsq(before - before.mean(0), after - after.mean(0), rcond=COLLINEAR)[0]
    return float(np.abs(np.linalg.eigvals(step)).max())


def z_score(first: np.ndarray, second: np.ndarray | None = None) -> float:
    """The largest distance of a column's mean from 0, or from a second sample's, in errors."""
    samples = [first] if second is None else [first, second]
    gap = first.mean(0) - (0 if second is None else second.mean(0))
    error = np.sqrt(sum(sample.var(0, ddof=1) / len(sample) for sample in samples))
    rounding = ROUNDING * max(np.abs(sample).max(initial=0) for sample in samples) + TINY
    return float(np.nan_to_num(np.abs(gap) / (error + rounding)).max(initial=0))


def relevant(system: System, expressions: Iterable[Expr]) -> list[str]:
    """The variables that the expressions depend on, directly or through rates, events and flows.

    A product that only piles up is not among them, and does not stand in the way of a steady state.
    """
    links = []  # What each jump or event changes, and what it reads.
    for jump in system.jumps:
        read = symbols_of([jump.rate, *(value for _, value in jump.moves)])
        links.append(({name for name, _ in (*jump.change, *jump.moves)}, read))
    for trigger in system.triggers:
        read = symbols_of(trigger._replace(priority=None).formulas())
        links.append(({name for name, _ in trigger.assignments}, read))
    links += [({name}, flow.symbols) for name, flow in system.flows]
    found = set(symbols_of(expressions))
    while True:
        causes = (read for changed, read in links if not found.isdisjoint(changed))
        if not (new := frozenset().union(*causes) - found):
            return [
                name
                for name in system.variables
                if name in found and not name.startswith((OCCASIONS, IN_TABLE))
            ]
        found |= new
