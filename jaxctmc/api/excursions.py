"""What a steady-state simulation may never have seen: another mode, or the sequel of a rare reaction.

Paths are started there and followed until they return. The area between their observables and the
steady value is what one such excursion adds to the time integral, which sets a floor under the error.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..estimators.mixing import relevant
from ..estimators.problem import Problem
from ..estimators.rate_equations import attractors
from ..estimators.recording import Recording
from ..estimators.state_space import Chain
from ..execution.chains import Chains, steer
from ..execution.faults import Runaway
from ..execution.run import Run
from ..network.errors import SimulationError, shorten
from ..network.evaluate import tabulate
from ..network.expression import Expr, sym
from ..network.model import initial
from ..network.observables import Observable

WALKERS = 128
LEAST_BUDGET = 2e8  # Jumps for the walkers to return, or as many as the run has made.
FAR = 3  # Standard deviations, or standard errors.
RARE_FIRINGS = 25  # A reaction that a run expects to see less often is followed on its own.
MOST_RARE = 16
UNSEEN_VISITS = 2  # As a standard error: a mode that was never entered may be entered 3.7 times in so long a run.


class Settled(NamedTuple):
    """Where the run has settled: the mean, its error and the standard deviation of each of `watched_species`, and the value."""

    mean: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    value: np.ndarray


class Unreturned(Exception):
    """Paths that were started elsewhere stay there."""


@dataclasses.dataclass
class Excursions:
    """Squared areas, by observable."""

    of_modes: np.ndarray
    of_reactions: np.ndarray  # Each times its reaction's rate.

    def least_error(self, time: float) -> np.ndarray:
        """Of an average over so much time. An area varies about as much as an exponential does, hence the 2."""
        return np.sqrt(self.of_modes * (UNSEEN_VISITS / time) ** 2 + 2 * self.of_reactions / time)


def _unaveraged(problem: Problem) -> Problem:
    given = {key: np.ravel(value)[0] for key, value in problem.given.items()}
    return dataclasses.replace(problem, given=given, points=1, classes=None)


def watched_species(problem: Problem) -> dict[str, Expr]:
    """The species that matter to the observables, each in the variables of the problem's system."""
    plain = _unaveraged(problem)
    names = [name for name in relevant(plain.system(), plain.expressions) if name in problem.model.species]
    return {name: sym(name) if problem.classes is None else problem.classes.average(sym(name)) for name in names}


class Explorer:
    """`window` is about the time in which the run forgets its state. `report` hears of the jumps that a wait will take."""

    def __init__(
        self,
        run: Run,
        problem: Problem,
        settled: Settled,
        window: float,
        seconds: float | None,
        report: Callable[[float], None] = lambda jumps: None,
    ) -> None:
        self.run, self.problem, self.settled, self.window = run, problem, settled, window
        self.deadline, self.report = seconds or np.inf, report
        self.plain, self.species = _unaveraged(problem), watched_species(problem)
        self.system, recording = problem.system(), Recording(problem)
        self.constants = {key: np.ravel(value)[0] for key, value in problem.constants.items()}

        def record(expressions: list[Expr], start: float | None) -> np.ndarray:
            return recording.observe(expressions, [Observable("", e, start) for e in expressions]).columns

        record([sym(name) for name in self.system.variables], None)
        self.watched, self.integrals = record(list(self.species.values()), None), record(problem.expressions, 0.0)
        self.plan = recording.plan(self.system)
        self.followed = 0

    def explore(self, states: np.ndarray | None = None, time: float = np.inf) -> Excursions:
        """Follow the other modes and, from `states`, the reactions that are rare in so much time. May raise `Unreturned`."""
        found = Excursions(np.zeros_like(self.settled.value), np.zeros_like(self.settled.value))
        for starts, place in self._other_modes():
            found.of_modes += self._area(starts, f"started near {place} stay there, so there are other modes") ** 2
        for starts, rate, name in self._rare_reactions(states, time) if states is not None else ():
            found.of_reactions += rate * self._area(starts, f"do not return after the rare reaction '{name}'") ** 2
        return found

    def _other_modes(self) -> Iterator[tuple[np.ndarray, str]]:
        system, constants, names = self.plain.system(), self.plain.constants, list(self.species)
        start = dict(zip(system.variables, tabulate(system.starts, constants, ()), strict=True))
        reactions = [k for k, change in enumerate(self.plain.model.changes) if any(s in names for s, _ in change)]
        if not reactions:
            return
        chain = Chain.of(self.plain.model, names, reactions, constants | start)
        for target in attractors(chain, np.array([start[name] for name in names], np.int64)).states:
            if (np.abs(target - self.settled.mean) <= FAR * self.settled.spread + 1).all():
                continue
            try:
                state = steer(self.run, system, constants, dict(zip(names, target, strict=True)))
            except SimulationError:  # The way leads outside what the model's laws were written for.
                continue
            place = shorten(", ".join(f"{name} = {state[name]:.0f}" for name in names))
            yield np.tile(self._in_system(state), (WALKERS, 1)), place

    def _in_system(self, state: Mapping[str, float]) -> np.ndarray:
        if self.problem.classes is None:
            return np.array([state[name] for name in self.system.variables])
        counts = {initial(name): state[name] for name in self.problem.model.species}
        return tabulate(self.system.starts, self.problem.complete({**self.plain.given, **counts}), ())

    def _rare_reactions(self, states: np.ndarray, time: float) -> Iterator[tuple[np.ndarray, float, str]]:
        system = self.system
        values = self.constants | dict(zip(system.variables, states.T, strict=True))
        rates = tabulate([jump.rate for jump in system.jumps], values, (len(states),))
        means = rates.mean(0)
        matters = np.array([any(name in self.species for name, _ in jump.change) for jump in system.jumps], bool)
        rare = np.flatnonzero(matters & (means > 0) & (means * time < RARE_FIRINGS))
        for k in rare[np.argsort(-means[rare], kind="stable")][:MOST_RARE]:
            # The states in which it fires, in proportion to its rate there.
            picks = np.searchsorted(np.cumsum(rates[:, k]), (np.arange(WALKERS) + 0.5) / WALKERS * rates[:, k].sum())
            change = [dict(system.jumps[k].change).get(name, 0) for name in system.variables]
            if ((starts := states[picks] + change)[:, np.flatnonzero(change)] >= 0).all():
                yield starts, float(means[k]), shorten(system.jumps[k].name)

    def _area(self, starts: np.ndarray, failure: str) -> np.ndarray:
        run, settled = self.run, self.settled
        self.followed += 1
        walkers = Chains(run, self.plan, self.constants, starts, self.problem.classes, f"excursion {self.followed}")
        began, budget = run.jumps, max(LEAST_BUDGET, run.jumps)
        area, window = np.zeros_like(settled.value), self.window
        while run.jumps - began < budget and window < 1e200 and (not walkers.time or run.seconds < self.deadline):
            try:
                ends = walkers.advance(window, 1, 4 * budget / WALKERS)[:, -1]
            except Runaway:
                break
            area += ends[:, self.integrals].mean(0) - settled.value * window
            counts = ends[:, self.watched]
            error = np.sqrt(settled.error**2 + np.maximum(settled.spread**2, counts.var(0)) / WALKERS)
            if (np.abs(counts.mean(0) - settled.mean) <= FAR * error + 1e-9 * settled.mean).all():
                return np.nan_to_num(area)
            self.report(run.jumps - began)
            window = walkers.time
        raise Unreturned(f"paths {failure}")
