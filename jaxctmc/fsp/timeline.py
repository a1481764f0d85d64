"""The shared variables over time, and the stretches between outputs, switches and timed events."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.chain import Chain, Levels, Outcomes
from jaxctmc.fsp.draws import BLOCK, Resolution
from jaxctmc.fsp.events import FAILED, Events, Rows
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.mesh import mesh
from jaxctmc.fsp.subsystem import Subsystem
from jaxctmc.ssa.events import with_same_instant
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, symbols_of
from jaxctmc.symbolic.timing import SAME_INSTANT
from jaxctmc.system import CLOCK, INSTANT, TINY, UNTIL

FLOW_RTOL, FLOW_ATOL = 1e-12, 1e-24  # Far below the solver's own errors, which so are all there is.

# Rate rules are followed for ever longer spans of time. They are at rest once a span of so many
# lifetimes of their slowest mode moves them by under a share of their sizes.
FIRST_REST, REST_GROWTH, REST_TRIES, MOST_REST_STEPS = 1e-3, 10, 20, 3000
REST_LIFETIMES, REST_SHARE, VANISHED, CONSERVED_RATE_SHARE = 3, 1e-10, 1e-8, 1e-14

Reset = Callable[[np.ndarray], Outcomes]


class Stretch(NamedTuple):
    """A span of time without a timed event. One of length 0 is an output, or has a `reset`."""

    begin: float
    end: float
    chain: Chain  # Its constants hold the shared variables, and the time at its beginning.
    reset: Reset | None = None  # What the events of an instant do to states.
    # If rates or integrands vary smoothly: time and the rate rules' variables, at a time.
    smooth: Callable[[float], Values] | None = None


def raise_faulty_reset(stretch: Stretch, state: np.ndarray) -> NoReturn:
    raise SimulationError(
        f"At time {stretch.begin:g}, a draw or an event gives a count that is negative or not "
        f"whole, or events do not end, from the reachable state {stretch.chain.describe(state)}."
    )


class Timeline:
    """A subsystem at some constants, which may be arrays over so many `blocks`.

    `integrands` must be resolved in time, as the rates are. `start` overrides initial values.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        constants: Values,
        resolution: Resolution,
        *,
        blocks: int | None = None,
        integrands: Sequence[Expr] = (),
        start: Values | None = None,
        levels: Mapping[str, Levels] | None = None,
    ) -> None:
        self.subsystem, self.constants, self._blocks = subsystem, constants, blocks
        self._shared, self._events = subsystem.shared, Events(subsystem.shared)
        system = subsystem.system
        self._watched = [*(jump.rate for jump in system.jumps), *integrands]
        self._is_smooth = bool(system.flows) or TIME_NAME in symbols_of(self._watched)
        starts = zip(system.variables, evaluate(system.starts, constants), strict=True)
        self.initial = dict(starts) | dict(start or {})
        self._first = {name: self.initial[name] for name in self._shared.variables}
        levels = levels or subsystem.new_levels()
        self.chain = subsystem.chain({**constants, **self._first}, levels, resolution, bool(blocks))

    def starts(self, given: Values | None = None) -> np.ndarray:
        """The states before any event, for each of the `given` values of some variables."""
        values = {BLOCK: 0, **(given or {})}
        count = max(map(np.size, values.values()))
        return self.chain.states_of({**at_points(self.initial, values[BLOCK]), **values}, count)

    def _retimed(self, rows: Rows) -> Rows:
        """As `ssa.events` does, find where the piece of time ends, and put the clock inside it."""
        if UNTIL not in rows.variables or np.all(is_instant := rows.variables[INSTANT]):
            return rows
        t, until = rows.variables[TIME_NAME], np.asarray(np.inf)
        for switch in self._shared.switches:
            clock = {CLOCK: t + np.minimum(until - t, 1 + t) / 2}
            slope, intercept = evaluate([switch.slope, switch.intercept], {**rows.values, **clock})
            near = [np.floor(slope * t + intercept) + i for i in range(-1, 3)]
            for level in near if switch.periodic else [0.0]:
                crossing = (level - intercept) / slope
                until = np.where((crossing > t) & (crossing < until), crossing, until)
        piece = {CLOCK: t + np.minimum(until - t, 1 + t) / 2, UNTIL: until}
        return rows.with_values(
            {n: np.where(is_instant, rows.variables[n], piece[n]) for n in piece}
        )

    def _rows(self, variables: Values) -> Rows:
        origins = np.arange(self._blocks or 1)
        block = {BLOCK: origins} if self._blocks else {}
        return Rows(origins, {**variables, **block}, self.constants, self.chain.resolution)

    def _turned(self, shared: Values, t: float) -> Values:
        """The shared variables as an instant, or the piece after it, begins."""
        variables = {**shared, TIME_NAME: t}
        if UNTIL in shared:
            end, is_due = t * (1 + SAME_INSTANT / 2) + TINY, t >= shared[UNTIL]
            turned = {CLOCK: t, UNTIL: end, INSTANT: 1 - shared[INSTANT]}
            variables |= {name: np.where(is_due, turned[name], shared[name]) for name in turned}
        retimed = self._retimed(self._rows(variables)).variables
        return {name: retimed[name] for name in variables}

    def _settled(self, turned: Values) -> Values:
        ended = self._events.settled(self._rows(turned), self._retimed)
        if any(np.any(rows.variables.get(FAILED, 0)) for rows in ended):
            raise SimulationError(
                f"Events set each other off without end at time {turned[TIME_NAME]:g}."
            )
        if len(ended) == 1:
            return {name: ended[0].variables[name] for name in turned}
        order = np.argsort(np.concatenate([rows.origins for rows in ended]))

        def joined(name: str) -> np.ndarray:
            return np.concatenate([np.broadcast_to(r.variables[name], len(r)) for r in ended])[
                order
            ]

        return {name: joined(name) for name in turned} | {TIME_NAME: turned[TIME_NAME]}

    def _reset(self, turned: Values, states: np.ndarray) -> Outcomes:
        chain = self.chain.with_constants(turned)
        rows = chain.rows(np.arange(len(states)), states)
        rows = rows.with_values({name: rows.values[name] for name in turned})
        return chain.outcomes(self.subsystem.events.settled(rows, self._retimed))

    def flow(self, shared: Values, begin: float, end: float) -> tuple[Callable, np.ndarray]:
        """Solve the rate rules: their variables and time as a function of time, and the steps."""
        from scipy import integrate  # It is slow to import.

        names, formulas = zip(*self._shared.flows, strict=True)
        shape, values = (self._blocks,) if self._blocks else (), {**self.constants, **shared}

        def at(t: float, y: np.ndarray) -> Values:
            return dict(zip(names, y.reshape(-1, *shape), strict=True)) | {TIME_NAME: t}

        def slopes(t: float, y: np.ndarray) -> np.ndarray:
            if not np.isfinite(found := tabulate(formulas, {**values, **at(t, y)}, shape)).all():
                raise SimulationError(f"A rate rule is not finite at time {t:g}.")
            return found.T.ravel()

        y = np.ravel([np.broadcast_to(shared[name], shape) for name in names])
        edges, solutions = mesh(formulas, values, names, begin, end), []
        for span in itertools.pairwise(edges):
            solved = integrate.solve_ivp(
                slopes, span, y, "LSODA", dense_output=True, rtol=FLOW_RTOL, atol=FLOW_ATOL
            )
            if not solved.success:
                raise SimulationError(f"The rate rules blow up at time {solved.t[-1]:g}.")
            y = solved.y[:, -1]
            solutions.append(solved.sol)

        def solution(t: float) -> Values:
            return at(t, solutions[np.searchsorted(edges[1:-1], t)](t))

        return solution, np.concatenate([each.ts for each in solutions])

    def _slowest_rate(self, values: Values) -> float:
        """Of the linearised rate rules, leaving out what they conserve. It is infinite at rest."""
        flows = dict(self._shared.flows)
        if not tabulate(flows.values(), values, ()).any():
            return np.inf
        rates = np.abs(
            np.linalg.eigvals(
                np.nan_to_num(Jets.by(*flows).at([*flows.values()], values, ())[1:])
            ).real
        )
        return float(
            rates[rates > CONSERVED_RATE_SHARE * rates.max()].min(initial=np.inf)
            if rates.any()
            else 0
        )

    def at_rest(self) -> Chain:
        """The chain of a model without timed events, once its rate rules have settled."""
        *_, stretch = self.stretches(np.zeros(1))
        chain, flows = stretch.chain, dict(self._shared.flows)
        if not flows:
            return chain
        length, sizes = FIRST_REST, np.zeros(len(flows))
        for _ in range(REST_TRIES):
            before = np.array([chain.constants[name] for name in flows])
            solution, steps = self.flow(chain.constants, 0.0, length)
            chain = chain.with_constants({name: solution(length)[name] for name in flows})
            path = np.array([[solution(t)[name] for name in flows] for t in steps])
            sizes = np.maximum(sizes, np.abs(path).max(0))
            is_still = (np.abs(path - before).max(0) <= REST_SHARE * sizes).all()
            if is_still and length * self._slowest_rate(chain.constants) > REST_LIFETIMES:
                # A rate that dies away with a variable may freeze the counts wherever they are.
                ends = zip(flows, np.abs(path[-1]), sizes, strict=True)
                if not any(end < VANISHED * size and name[:3] != "(d " for name, end, size in ends):
                    return chain
                break
            if len(steps) > MOST_REST_STEPS:
                break
            length *= REST_GROWTH
        raise SimulationError(
            "The rate rules do not come to rest, or one does at 0, so the steady state is not "
            "solved for. Use 'batch-means'."
        )

    def _spans(self, shared: Values, chain: Chain, begin: float, end: float) -> list[Stretch]:
        if not self._is_smooth:
            return [Stretch(begin, end, chain)]
        smooth, steps = (lambda t: {TIME_NAME: t}), np.zeros(0)
        if self._shared.flows:
            smooth, steps = self.flow(shared, begin, end)
        unknown = [*chain.species, *dict(self._shared.flows)]
        edges = mesh(self._watched, chain.constants, unknown, begin, end, steps).tolist()
        return [Stretch(a, b, chain, None, smooth) for a, b in itertools.pairwise(edges)]

    def stretches(self, outputs: np.ndarray) -> Iterator[Stretch]:
        """In order of time. An output waits for the events of its instant."""
        shared, now, due = self._first, 0.0, 0.0
        chain = self.chain
        for output in outputs.tolist():
            while due <= with_same_instant(output) or now < output:
                end = min(due, output)
                if end > now * (1 + SAME_INSTANT) + TINY:  # An instant takes no time.
                    yield from (spans := self._spans(shared, chain, now, end))
                    if smooth := spans[-1].smooth:
                        shared = {**shared, **smooth(end)}
                        chain = chain.with_constants(shared)
                    now = end
                if due > with_same_instant(output):
                    now = output
                    break
                turned = self._turned(shared, due)
                shared = dict(self._settled(turned))
                chain = self.chain.with_constants(shared)
                if self.subsystem.has_resets:
                    yield Stretch(now, now, chain, functools.partial(self._reset, turned))
                due = float(np.min(shared.get(UNTIL, np.inf)))
            yield Stretch(output, output, chain.with_constants({TIME_NAME: output}))
