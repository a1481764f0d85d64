"""Cut a span of time into cells on which all that varies smoothly is nearly a polynomial.

A solver that only samples a rate can step over a narrow pulse. Interval arithmetic cannot miss one.
"""

import functools
from collections.abc import Collection, Sequence

import numpy as np

from jaxctmc.fsp.draws import replaced
from jaxctmc.fsp.states import TooMuchWork
from jaxctmc.symbolic.evaluate import Values, at_points, tabulate
from jaxctmc.symbolic.expression import TIME, TIME_NAME, Expr, sym, walk
from jaxctmc.symbolic.intervals import WINDOW_END, bounds_in_window

END = sym("(end of the cell)")
DEGREE, RESOLVED_DEGREE = 16, 10  # Of the Chebyshev series: of all samples, and of what may matter.
# Shares of a function's size: in the cell, for its higher coefficients and for what its bounds may
# add to its samples; and over the whole span, for what may be ignored.
ROUGHNESS, SLACK, NEGLIGIBLE = 1e-4, 0.25, 1e-12
MOST_HALVINGS, MOST_CELLS = 36, 20_000
UNBOUNDED_HALVINGS = 5  # Where nothing bounds a function, as for one written in Python.
FLOW_STEPS_A_CELL = 40

_NODES = np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
_HIGHER_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, DEGREE))[
    RESOLVED_DEGREE + 1 :
]


@functools.lru_cache(maxsize=64)
def _functions_of_time(
    formulas: tuple[Expr, ...], unknown: frozenset[str]
) -> tuple[list[Expr], list[Expr], bool]:
    """Their parts that read only time and constants; the bounds of those; and if any lack one."""
    timed = [node for node in walk(formulas) if TIME_NAME in node.symbols and node is not TIME]
    parts = [node for node in timed if unknown.isdisjoint(node.symbols)]
    bounds = [bounds_in_window(part) for part in parts]
    ends = [end for part, own in zip(parts, bounds, strict=True) for end in own or (part, part)]
    mixed = (n for n in timed if n.op not in ("add", "mul", "div", "where") and n not in parts)
    return parts, replaced(ends, WINDOW_END, END), not all(bounds) or any(mixed)


def mesh(
    formulas: Sequence[Expr],
    constants: Values,
    unknown: Collection[str],
    begin: float,
    end: float,
    flow_steps: np.ndarray | None = None,
) -> np.ndarray:
    """The edges of the cells. `unknown` symbols have no value here. Constants may be by block."""
    parts, bounds, lacks_bounds = _functions_of_time(tuple(formulas), frozenset(unknown))
    blocks = max(np.size(value) for value in {**constants, TIME_NAME: 0}.values())
    steps = np.zeros(0) if flow_steps is None else flow_steps
    values = at_points(constants, np.s_[:, None, None])
    edges, cells, scale = (
        [np.array([end])],
        np.array([[begin, end]]),
        np.zeros((blocks, 1, len(parts))),
    )
    for halvings in range(MOST_HALVINGS):
        low, high = cells.T[..., None]
        times = {TIME_NAME: (low + high) / 2 + (high - low) / 2 * _NODES}
        samples = tabulate(parts, {**values, **times}, (blocks, len(cells), len(_NODES)))
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
        hull = tabulate(
            bounds, {**values, TIME_NAME: low, END.value: high}, (blocks, len(cells), 1)
        )
        least, most, size = samples.min(2), samples.max(2), np.abs(samples).max(2)
        scale = np.maximum(scale, size.max(1, keepdims=True))
        beyond = np.fmax(least - hull[:, :, 0, ::2], hull[:, :, 0, 1::2] - most)
        rough = np.abs(_HIGHER_COEFFICIENTS @ samples).sum(2)
        floor = np.maximum(NEGLIGIBLE * scale, np.finfo(float).tiny ** 0.5)
        is_open = (beyond > most - least + SLACK * size + floor) | (
            rough > ROUGHNESS * size + floor
        )
        is_open = is_open.any((0, 2)) | (lacks_bounds and halvings < UNBOUNDED_HALVINGS)
        is_open |= np.diff(np.searchsorted(steps, cells))[:, 0] > FLOW_STEPS_A_CELL
        edges.append(cells[~is_open, 0])
        low, high = cells[is_open].T
        cells = np.c_[np.append(low, (low + high) / 2), np.append((low + high) / 2, high)]
        if not len(cells):
            break
        if len(cells) + sum(map(len, edges)) > MOST_CELLS:
            raise TooMuchWork("too many steps to follow its rates through time")
    return np.unique(np.concatenate([*edges, cells[:, 0]]))
