"""The master equation in a box, by plain SciPy. A derivative is that of a complex step.

The box holds all that the rates allow, however unlikely the way there.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, sparse, special, stats
from scipy.sparse import csgraph, linalg

from .networks import HORIZON, SWITCH_TIME, Reaction, Structure, Values

MOST_STATES, MOST_JUMPS = 100_000, 100_000
MOST_ENTRIES, MOST_WORK, CALL_WORK = 1.2e5, 1e8, 6000  # Of a matrix; and times the steps taken.
TAIL = 1e-14  # Of a count, beyond the box.
BURST_TAIL = 1e-23  # One burst may be all that a rare passage takes.
RTOL, ATOL = 1e-9, 1e-24
REFINEMENTS = 4


class OutOfRange(Exception):
    """The question is not one to be asked."""


def _geometric(mean: complex) -> np.ndarray:
    ratio = mean / (1 + mean)
    return ratio ** np.arange(math.ceil(math.log(BURST_TAIL) / math.log(abs(ratio)))) / (1 + mean)


def _top(net: Structure, p: Values, s: str, tops: dict[str, int], horizon: float) -> int:
    """That of a count which is made at its highest rate throughout, and only decays."""
    made, lost = (next(r for r in net.reactions if r.change.get(s) == n) for n in (1, -1))
    ones, probes = dict.fromkeys(net.starts, 1), np.append(np.arange(50.0), 1e9)
    states = [{name: np.minimum(probes, tops.get(name, np.inf)) for name in net.starts}]
    highest = np.max(made.rate.at(states[0], p)) * (2 if made.driver else 1)
    arrivals = highest * min(horizon, 1 / lost.rate.at(ones, p))
    start = net.starts[s]
    given = stats.poisson.isf(TAIL, p[start]) if isinstance(start, str) else start
    size = p[made.burst] if made.burst else 0
    law = stats.nbinom(arrivals + 1, 1 / (1 + size)) if size else stats.poisson(arrivals + 1)
    top = law.isf(TAIL) if law.mean() < MOST_STATES else np.inf
    if f"({s} < " in made.rate.text:
        top = min(
            top, np.max(probes * (made.rate.at(states[0], p) > 0)) + len(_geometric(size or 1))
        )
    if net.event and net.event.species == s:
        top = min(top, p["amount"]) if net.event.kind == "reset" else top + p.get("amount", 0)
    return int(min(top + given, MOST_STATES))


class Oracle:
    """With a `goal`, the least count of a species, paths stop there."""

    def __init__(
        self, net: Structure, p: Values, horizon: float, goal: tuple[str, int] | None = None
    ) -> None:
        self.net, self.p, self._goal = net, p, goal
        self._type = np.result_type(*p.values())
        tops, real = dict.fromkeys(net.switches, 1), {name: v.real for name, v in p.items()}
        for s in net.counts:
            tops[s] = _top(net, real, s, tops, horizon)
        if goal:
            tops[goal[0]] = max(tops[goal[0]], goal[1])
        self.shape = tuple(top + 1 for top in tops.values())
        self.size = math.prod(self.shape)
        bursts = sum(len(_geometric(p[r.burst])) if r.burst else 1 for r in net.reactions)
        if self.size >= MOST_STATES or self.size * bursts > MOST_ENTRIES:
            raise OutOfRange
        self.x = dict(zip(tops, np.indices(self.shape).reshape(len(tops), -1), strict=True))
        self.has_passed = self.x[goal[0]] >= goal[1] if goal else np.zeros(self.size, bool)

    def _place(self, x: Values) -> np.ndarray:
        """What would leave the box stays at its side."""
        return np.ravel_multi_index(list(x.values()), self.shape, mode="clip")

    def _after(self, change: dict[str, int]) -> np.ndarray:
        x = {s: counts + change.get(s, 0) for s, counts in self.x.items()}
        if (event := self.net.event) and event.kind == "reset":
            fires = x[event.species] >= self.p["amount"].real
            fires &= x[self._goal[0]] < self._goal[1] if self._goal else True
            x[event.species] = np.where(fires, 0, x[event.species])
        return self._place(x)

    def _rates(self, r: Reaction) -> np.ndarray:
        return r.rate.at(self.x, self.p) * ~self.has_passed

    def _moves(self, reactions: list[Reaction]) -> sparse.csr_array:
        """The rates (to, from)."""
        rates, targets = [np.zeros(self.size, self._type)], [np.arange(self.size)]
        for r in reactions:
            sizes = dict(enumerate(_geometric(self.p[r.burst]))) if r.burst else {1: 1}
            rates += [self._rates(r) * chance for chance in sizes.values()]
            targets += [self._after({s: n * size for s, n in r.change.items()}) for size in sizes]
        to, source = np.concatenate(targets), np.tile(np.arange(self.size), len(targets))
        moves = sparse.csr_array((np.concatenate(rates) * (to != source), (to, source)))
        moves.eliminate_zeros()
        return moves

    @functools.cached_property
    def _generators(self) -> dict[str | None, sparse.csr_array]:
        drivers = dict.fromkeys(r.driver for r in self.net.reactions)
        moves = {d: self._moves([r for r in self.net.reactions if r.driver == d]) for d in drivers}
        return {d: sparse.csr_array(m - sparse.diags_array(m.sum(0))) for d, m in moves.items()}

    def start(self) -> np.ndarray:
        law = np.ones(self.size, self._type)
        for s, start in self.net.starts.items():
            if isinstance(start, str):
                mean = self.p[start]
                law *= np.exp(self.x[s] * np.log(mean) - mean - special.gammaln(self.x[s] + 1))
            else:
                law *= self.x[s] == start
        return law

    def _at_the_switch(self, law: np.ndarray) -> np.ndarray:
        event = self.net.event
        if not event or event.kind == "reset":
            return law
        axis = list(self.x).index(event.species)
        counts = np.arange(self.shape[axis])
        if event.kind == "dose":
            chances = np.minimum(counts + self.p["amount"].real, counts[-1]) == counts[:, None]
        else:
            chances = stats.binom.pmf(counts[:, None], counts, 0.5)
        going = np.where(self.has_passed, 0, law).reshape(self.shape)
        moved = np.moveaxis(np.tensordot(chances, going, (1, axis)), 0, axis)
        return moved.ravel() + law * self.has_passed

    def advanced(self, law: np.ndarray, begin: float, end: float = HORIZON) -> np.ndarray:
        """No path takes too many jumps, since no state of the box is left too fast."""
        if begin < SWITCH_TIME < end:
            return self.advanced(self.advanced(law, begin, SWITCH_TIME), SWITCH_TIME, end)
        generators = self._generators
        steps = sum(np.abs(g.diagonal()).max() for g in generators.values()) * HORIZON
        entries = sum(g.nnz for g in generators.values())
        if steps > MOST_JUMPS or steps * (entries + CALL_WORK) > MOST_WORK:
            raise OutOfRange

        def slope(time: float, now: np.ndarray) -> np.ndarray:
            cycle = 1 + np.cos(self.p.get("w", 0) * time)
            factors = {None: 1, "step": begin < SWITCH_TIME, "cycle": cycle}
            return sum(factors[driver] * (g @ now) for driver, g in generators.items())

        # The control of the steps does not see a derivative in the imaginary part grow unstable.
        longest = 2 * HORIZON / max(steps, 1)
        solution = integrate.solve_ivp(
            slope, (begin, end), law, "DOP853", [end], rtol=RTOL, atol=ATOL, max_step=longest
        )
        law = solution.y[:, 0]
        return self._at_the_switch(law) if end == SWITCH_TIME else law

    def _reached(self, moves: sparse.csr_array) -> np.ndarray:
        starts = np.flatnonzero(self.start())
        return np.isfinite(csgraph.dijkstra(abs(moves.T), indices=starts, min_only=True))

    def _times_before(self, is_end: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From a start to the time spent in each state, if that takes few enough jumps.

        Rates far apart lose digits, which residuals in extended precision win back.
        """
        moves = self._moves(self.net.reactions)
        is_open = self._reached(moves) & ~is_end
        ends = np.flatnonzero(is_end)
        if not np.isfinite(csgraph.dijkstra(abs(moves), indices=ends, min_only=True))[
            is_open
        ].all():
            raise OutOfRange
        wide = moves.astype(np.result_type(moves.dtype, np.longdouble))
        matrix = (sparse.diags_array(wide.sum(0)) - wide).tocsr()[is_open][:, is_open]
        try:
            factors = linalg.splu(matrix.astype(moves.dtype).tocsc(), "MMD_AT_PLUS_A", 0)
        except (RuntimeError, ValueError):
            raise OutOfRange from None

        def times_from(law: np.ndarray) -> np.ndarray:
            found, times = np.zeros(is_open.sum(), matrix.dtype), np.zeros(self.size, moves.dtype)
            for _ in range(REFINEMENTS):
                found += (
                    step := factors.solve((law[is_open] - matrix @ found).astype(moves.dtype))
                )
            is_solved = np.abs(step).sum() <= RTOL * np.abs(found).sum()
            if not is_solved or abs(found @ matrix.diagonal()) > MOST_JUMPS:
                raise OutOfRange
            times[is_open] = found
            return times

        return times_from

    def before_passage(self) -> np.ndarray:
        return self._times_before(self.has_passed)(self.start())

    def steady(self) -> np.ndarray:
        """By the cycles between visits to a likely state. A path takes the jumps to get there."""
        moves = self._moves(self.net.reactions)
        outflow = sparse.csc_array(sparse.diags_array(moves.sum(0)) - moves).real
        leaking = linalg.splu(outflow + 1e-9 * sparse.eye_array(self.size), "MMD_AT_PLUS_A", 0)
        is_home = np.arange(self.size) == np.argmax(leaking.solve(self.start().real.copy()))
        times_from, leaving = self._times_before(is_home), moves @ is_home
        times = times_from(leaving / leaving.sum()) + is_home / leaving.sum()
        law = times / times.sum()
        waits = [times_from(start).real.sum() for start in (law, self.start())]  # Or it refuses.
        # Chains that have arrived go on at the steady rate, while they wait for the others.
        self.mixes_slowly = max(waits) * (outflow.diagonal() @ law.real) > MOST_JUMPS
        return law
