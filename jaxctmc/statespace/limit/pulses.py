"""A solver at rest takes long steps, and would pass over a brief pulse. Bounds on formulas tell."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxctmc.statespace.limit.equations import Equations
from jaxctmc.statespace.limit.tape import Tape
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, TIME, TIME_NAME, Expr, walk
from jaxctmc.symbolic.intervals import bounds_in_window

WINDOWS = 64  # In a step. Over a narrower one, a bound is tighter.
UNSEEN_SHARE = 0.03  # Of a formula's largest value so far, by which it may pass its two ends.
NEGLIGIBLE = 1e-6  # Of that excess times the step, as in molecules.


def _shapes(formulas: Sequence[Expr]) -> list[Expr]:
    """Their functions of time without amplitudes: a pulse of height 0 still has a derivative."""

    def is_shape(node: Expr) -> bool:
        return TIME_NAME not in node.symbols or node.op not in ("add", "mul", "div", "where")

    nodes = list(walk(formulas, is_shape))
    shapes = [node for node in nodes if is_shape(node) and node is not TIME]
    return shapes + [ONE / node.args[1] for node in nodes if node.op == "div"]


class Pulses:
    def __init__(
        self, equations: Equations, integrands: Sequence[Expr], constants: Values, lanes: int
    ) -> None:
        formulas = [*(flux.rate for flux in equations.fluxes), *integrands]
        if equations.directions:
            formulas += _shapes(formulas)
        timed = {f: bounds_in_window(f) for f in formulas if TIME_NAME in f.symbols}
        rows = [e for formula, bounds in timed.items() if bounds for e in (formula, *bounds)]
        self.has_all_bounds = all(timed.values())
        self._tape = Tape(rows, equations.inputs).bound(constants, lanes) if rows else None
        self._largest: np.ndarray | float = 0.0

    def hide_in(self, inputs: Callable[[], np.ndarray], begin: float, end: float) -> bool:
        if self._tape is None or end <= begin:
            return False
        times = np.linspace(begin, end, WINDOWS + 1)[:, None]
        everywhere = np.repeat(inputs()[:1, :, None], len(times), 2)
        found = self._tape(everywhere, times, np.append(times[1:], end)[:, None])[0]
        at_ends, lows, highs = found[::3, [0, -1]], found[1::3], found[2::3]
        self._largest = np.maximum(self._largest, np.abs(at_ends).max(1))
        unseen = highs.max(1) - lows.min(1) - 2 * np.ptp(at_ends, axis=1)
        allowed = np.maximum(UNSEEN_SHARE * self._largest, NEGLIGIBLE / (end - begin))
        return bool((unseen > allowed).any())
