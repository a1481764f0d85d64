"""Event location: find what happens inside a solver's step that its ends do not show.

`Crossings` finds the first time at which a mode (see `modes`) switches, however soon it switches
back. The step is cut into ever smaller windows. Interval arithmetic rules out those in which no
argument can reach its threshold, and the others are cut again, earliest first.

`PulseDetector` uses bounds on formulas to find a brief pulse, which a solver at rest would pass
over in one long step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.ode.compiled_expressions import CompiledExpressions
from jaxctmc.ode.equations import Equations
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, TIME, TIME_NAME, Expr, apply, fold, sym, walk, where
from jaxctmc.symbolic.intervals import Interval, NoKnownBound, bounds_in_window, interval_of

WINDOW_CUTS, WINDOW_BATCH = 16, 32  # The parts of a window, and the windows that are cut at once.
# An argument must pass its threshold by this much, relative to the size of its terms, or rounding
# would switch the mode of a conserved total to and fro.
HYSTERESIS = 1e-12
SAMPLE_ROUNDING = 16 * np.finfo(float).eps
# One more on each side gives second differences.
_SHARES = np.arange(-1, WINDOW_CUTS + 2) / WINDOW_CUTS

PULSE_WINDOWS = 64  # In a step. Over a narrower one, a bound is tighter.
# How far a formula may pass its values at the step's ends, relative to its largest so far.
PULSE_RTOL = 0.03
PULSE_ATOL = 1e-6  # That excess times the step is negligible below this, as in molecules.


def _size(formula: Expr) -> Expr:
    """The formula with its terms in absolute value, which is the scale of its rounding error."""

    def visit(node: Expr, sizes: list[Expr]) -> Expr:
        return apply(node.op, *sizes) if sizes else apply("abs", node)

    return fold([formula], visit, lambda node: node.op not in ("add", "mul"))[0]


def _sinusoid(op: str, angle: Interval) -> Interval:
    """Bounds on a sine or cosine that are tight at its extremes too, where it may only just reach a
    threshold.
    """

    def passes(phase: float) -> Expr:
        low, high = (apply("floor", (end - phase) / (2 * np.pi)) for end in angle)
        return apply("lt", low, high)

    peak, ends = np.pi / 2 * (op == "sin"), [apply(op, end) for end in angle]
    low = where(passes(peak + np.pi), -1, apply("min", *ends))
    return Interval(low, where(passes(peak), 1, apply("max", *ends)))


def _sampled_bounds(values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds between the inner points of samples (formula, point, ...), for functions that are
    smooth at that spacing.
    """
    bends = np.fmax(np.abs(np.diff(values, 2, axis=1)) - SAMPLE_ROUNDING * sizes[:, 1:-1], 0)
    slack = 2 * np.maximum(bends[:, :-1], bends[:, 1:])
    left, right = values[:, 1:-2], values[:, 2:-1]
    return np.fmin(left, right) - slack, np.fmax(left, right) + slack


class Enclosures:
    """Bounds on the modes' arguments, in terms of the ranges of their *leaves*.

    A leaf is linear in the state and time, so it is a polynomial within a step and its samples
    bound it. A function without known bounds can only be sampled too.
    """

    def __init__(self, equations: Equations) -> None:
        self.modes, variables = equations.modes, equations.system.variables
        self.rows = equations.mode_rows
        self.has_all_bounds = True  # Whether all functions of time have known bounds.
        self._leaves: dict[Expr, Interval] = {}
        arguments = [mode.argument for mode in self.modes.all]
        intervals = zip(arguments, fold(arguments, self._interval), strict=True)
        bounds = [interval or self._leaf(argument) for argument, interval in intervals]
        sampled = [*arguments, *self._leaves]
        self.samples = CompiledExpressions([*sampled, *map(_size, sampled)], variables)
        ends = [leaf[side].value for side in (0, 1) for leaf in self._leaves.values()]
        lows_and_highs = [bound[side] for side in (0, 1) for bound in bounds]
        self.bounds = CompiledExpressions(lows_and_highs, [*variables, *ends])
        unsteady = equations.system.unsteady
        self.hysteresis = HYSTERESIS * np.array([bool(u.symbols & unsteady) for u in arguments])

    def _leaf(self, node: Expr) -> Interval:
        new = Interval(*(sym(f"({end} {len(self._leaves)})") for end in Interval._fields))
        return self._leaves.setdefault(node, new)

    def _interval(self, node: Expr, args: list[Interval | None]) -> Interval | None:
        """Bounds on a node, or None while it is linear, so that the whole of a sum becomes one
        leaf.
        """
        continuous = self.modes.continuous
        if continuous.isdisjoint(node.symbols):
            return Interval(node, node)
        moving = [i for i, part in enumerate(node.args) if not continuous.isdisjoint(part.symbols)]
        is_scaled = (node.op == "mul" and len(moving) == 1) or (node.op == "div" and moving == [0])
        keeps_linear = is_scaled or node.op in ("sym", "add", "where")
        if keeps_linear and all(args[i] is None for i in moving):
            return None
        parts = [found or self._leaf(part) for part, found in zip(node.args, args, strict=True)]
        if node.op in ("sin", "cos"):
            return _sinusoid(node.op, parts[0])
        try:
            return interval_of(node, parts)
        except NoKnownBound:
            self.has_all_bounds &= TIME_NAME not in node.symbols
            return self._leaf(node)


class Crossing(NamedTuple):
    time: float
    turned: np.ndarray  # (mode, lane)


class Crossings:
    def __init__(self, enclosures: Enclosures, constants: Values, lanes: int) -> None:
        self._enclosures = enclosures
        self._samples = enclosures.samples.bound(constants, lanes)
        self._bounds = enclosures.bounds.bound(constants, lanes)

    def _examine(self, x: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which modes have turned at the end of each part, as (mode, part, window, lane); and in
        which parts some mode may turn, as (part, window).
        """
        enclosures, count = self._enclosures, len(self._enclosures.rows)
        values, sizes = np.split(self._samples(x, times[..., None])[0], 2)
        lows, highs = _sampled_bounds(values, sizes)
        held = x[0, enclosures.rows, :1]
        margins = (enclosures.hysteresis * sizes[:count].T).T[:, 2:-1]
        margins[~np.isfinite(margins)] = 0

        def leaves_mode(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            above = enclosures.modes.values(high - margins) > held
            return above | (enclosures.modes.values(low + margins) < held)

        ends = values[:count, 2:-1]
        turned = leaves_mode(ends, ends) | (np.isnan(held) & ~np.isnan(ends))
        # The whole window comes last, as one more part.
        ranges = (
            np.concatenate([side[count:], extreme.reduce(side[count:], 1, keepdims=True)], 1)
            for side, extreme in ((lows, np.fmin), (highs, np.fmax))
        )
        low, high = np.split(self._bounds(np.concatenate([x[0, :, 2:], *ranges])[None], 0.0)[0], 2)
        widths, whole = (high - low)[:, :-1], (high - low)[:, -1]
        may_turn = leaves_mode(low[:, :-1], high[:, :-1]) & (widths > 0)
        # Bounds are loose where a variable stands twice. That slack is even, and shrinks with the
        # window, which a hidden pulse or a fast wave does not. There the samples decide.
        widest = widths.max(1)
        is_slack = may_turn.all(1) & (widest <= np.minimum(2 * widths.min(1), whole / 4))
        is_slack &= np.isfinite(widest)
        may_turn &= ~is_slack[:, None] | leaves_mode(lows[:count], highs[:count])
        return turned, may_turn.any((0, 3))

    def first(
        self,
        inputs_at: Callable[[np.ndarray], np.ndarray],
        begin: float,
        end: float,
        on_round: Callable[[], None],
    ) -> Crossing | None:
        """The first crossing between two times, or None. `inputs_at` gives the variables as (1,
        variable, time, lane).
        """
        found: Crossing | None = None
        windows = np.array([[begin, end]])
        while len(windows):
            (opens, closes), later = windows[:WINDOW_BATCH].T, windows[WINDOW_BATCH:]
            times = opens + (closes - opens) * _SHARES[:, None]
            times[-2] = closes
            x = inputs_at(times.ravel())
            turned, may_turn = self._examine(x.reshape(*x.shape[:2], *times.shape, -1), times)
            lefts, rights = times[1:-2], times[2:-1]
            has_turned = turned.any((0, 3)) & (rights > begin)
            if has_turned.any():
                at = np.unravel_index(np.where(has_turned, rights, np.inf).argmin(), rights.shape)
                if found is None or rights[at] < found.time:
                    found = Crossing(float(rights[at]), turned[:, at[0], at[1]])
            is_wide = rights - lefts > np.maximum(np.spacing(lefts), np.spacing(end - begin))
            is_open = ((may_turn | has_turned) & is_wide).T
            windows = np.vstack([np.column_stack([lefts.T[is_open], rights.T[is_open]]), later])
            if found:
                windows = windows[windows[:, 0] < found.time]
            if len(later):
                on_round()
        return found


def _shapes(formulas: Sequence[Expr]) -> list[Expr]:
    """The functions of time in some formulas, without their amplitudes, since a pulse of amplitude
    0 still has a derivative.
    """

    def is_shape(node: Expr) -> bool:
        return TIME_NAME not in node.symbols or node.op not in ("add", "mul", "div", "where")

    nodes = list(walk(formulas, is_shape))
    shapes = [node for node in nodes if is_shape(node) and node is not TIME]
    return shapes + [ONE / node.args[1] for node in nodes if node.op == "div"]


class PulseDetector:
    def __init__(
        self, equations: Equations, integrands: Sequence[Expr], constants: Values, lanes: int
    ) -> None:
        formulas = [*(flux.rate for flux in equations.fluxes), *integrands]
        if equations.directions:
            formulas += _shapes(formulas)
        timed = {f: bounds_in_window(f) for f in formulas if TIME_NAME in f.symbols}
        rows = [e for formula, bounds in timed.items() if bounds for e in (formula, *bounds)]
        self.has_all_bounds = all(timed.values())
        compiled = CompiledExpressions(rows, equations.inputs) if rows else None
        self._compiled = compiled.bound(constants, lanes) if compiled else None
        self._largest: np.ndarray | float = 0.0

    def hide_in(self, inputs: Callable[[], np.ndarray], begin: float, end: float) -> bool:
        """True if a pulse may lie between two times, so that the step must be shortened."""
        if self._compiled is None or end <= begin:
            return False
        times = np.linspace(begin, end, PULSE_WINDOWS + 1)[:, None]
        everywhere = np.repeat(inputs()[:1, :, None], len(times), 2)
        found = self._compiled(everywhere, times, np.append(times[1:], end)[:, None])[0]
        at_ends, lows, highs = found[::3, [0, -1]], found[1::3], found[2::3]
        self._largest = np.maximum(self._largest, np.abs(at_ends).max(1))
        unseen = highs.max(1) - lows.min(1) - 2 * np.ptp(at_ends, axis=1)
        allowed = np.maximum(PULSE_RTOL * self._largest, PULSE_ATOL / (end - begin))
        return bool((unseen > allowed).any())
