"""How fast chains forget their past, and which species matter to an observable."""

from collections.abc import Iterable

import numpy as np

from ..kernels.system import System
from ..network.expression import Expr, symbols_of


def slowest_correlation(states: np.ndarray) -> float:
    """The correlation from one window to the next of the slowest linear mode of (chain, window, variable).

    A trend, or chains that stay apart, show as a correlation near 1.
    """
    flat = states.reshape(-1, states.shape[-1])
    varies = flat.max(0) > flat.min(0)
    if not varies.any():
        return 0.0
    scaled = (states[..., varies] - flat[:, varies].mean(0)) / flat[:, varies].std(0)
    before, after = (part.reshape(-1, varies.sum()) for part in (scaled[:, :-1], scaled[:, 1:]))
    step = np.linalg.lstsq(before - before.mean(0), after - after.mean(0), rcond=1e-7)[0]
    return float(np.abs(np.linalg.eigvals(step)).max())


def z_score(first: np.ndarray, second: np.ndarray | None = None) -> float:
    """The largest distance, in standard errors, of the column means from 0, or from those of a second sample."""
    samples = [first] if second is None else [first, second]
    gap = first.mean(0) - (0 if second is None else second.mean(0))
    error = np.sqrt(sum(s.var(0, ddof=1) / len(s) for s in samples))
    scale = 1e-9 * max(np.abs(s).max(initial=0) for s in samples) + 1e-300
    return float(np.nan_to_num(np.abs(gap) / (error + scale)).max(initial=0))


def relevant(system: System, expressions: Iterable[Expr]) -> list[str]:
    """The variables that the expressions depend on, directly or through rates and events.

    A product that only piles up is not among them, and does not stand in the way of a steady state.
    """
    links = [
        ({name for name, _ in (*j.change, *j.moves)}, symbols_of([j.rate, *(e for _, e in j.moves)]))
        for j in system.jumps
    ]
    links += [
        ({name for name, _ in t.assignments}, symbols_of([t.condition, *(e for _, e in t.assignments)]))
        for t in system.triggers
    ]
    found = set(symbols_of(expressions))
    while new := {name for changed, read in links if not found.isdisjoint(changed) for name in read} - found:
        found |= new
    return [name for name in system.variables if name in found]
