"""Long chains, run side by side in segments, each going on from where the last one ended."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..kernels.process import Plan
from ..kernels.streams import derive
from ..kernels.system import System
from ..network.evaluate import tabulate
from ..network.expression import add, apply, sym, where
from .kernel import Worker
from .paths import Paths
from .run import Job, Run

DETOUR = 0.05  # How often, against a step towards its target, a steered path takes any other.
STEERING_ROUNDS = 12


def _segment(paths: Paths, states: np.ndarray, first: int, count: int, worker: Worker) -> tuple[np.ndarray, int]:
    rows, jumps = paths.resume_from(states[first : first + count], 0.0, first, 1, worker)
    return rows[:, 0], jumps


class Chains:
    """The plan's first outputs must be the system's variables."""

    def __init__(
        self, run: Run, plan: Plan, constants: Any, states: np.ndarray, classes: Any = None, name: str = "chains"
    ) -> None:
        self.run, self.plan, self.constants, self.states, self.classes, self.name = (
            run,
            plan,
            constants,
            states,
            classes,
            name,
        )
        self.segments, self.time = 0, 0.0

    def advance(self, window: float, windows: int, max_jumps: float = 1e13) -> np.ndarray:
        """Rows (chain, window, column). Sums run from the start of this segment."""
        self.segments += 1
        name, grid = f"{self.name} {self.segments} {window!r} {windows}", window * np.arange(1, windows + 1)
        paths = Paths(
            self.plan, self.constants, grid, derive(self.run.seed, name), int(max_jumps), classes=self.classes
        )
        job = Job(name, functools.partial(_segment, paths, self.states), min(paths.most_paths(), 4096))
        if self.classes is None:
            rows = np.concatenate([rows for rows, _ in self.run.blocks(job, 0, len(self.states))])
        else:  # The numbers of fast classes hold only in this process and this call.
            rows, jumps = job.block(0, len(self.states), self.run.workers.here)
            self.run.jumps += jumps
        self.states, self.time = rows[:, -1, : self.states.shape[1]].copy(), self.time + grid[-1]
        return rows


def steer(run: Run, system: System, constants: Any, target: Mapping[str, float]) -> dict[str, float]:
    """A state near the target that can be reached from the start: that of a path which prefers the steps towards it."""
    goals = {name: f"(goal {name})" for name in target}
    jumps = []
    for jump in system.jumps:
        if change := [(name, n) for name, n in jump.change if name in target]:
            gain = add(*((sym(goals[name]) - sym(name) - n / 2) * n for name, n in change))
            pace = where(apply("gt", gain, 0), 1, DETOUR)
            jumps.append(jump._replace(rate=where(apply("gt", jump.rate, 0), pace, 0), checked=False))
    steered = dataclasses.replace(system, jumps=tuple(jumps))
    constants = constants | {goals[name]: float(count) for name, count in target.items()}
    start = tabulate(system.starts, constants, (1,))
    plan, name = Plan(steered, tuple(map(sym, system.variables))), f"steer {' '.join(map(str, target.values()))}"
    walker = Chains(run, plan, constants, start, name=name)
    columns, goal = [system.variables.index(name) for name in target], np.array(list(target.values()))
    distance = np.abs(start[0, columns] - goal).sum()
    for _ in range(STEERING_ROUNDS):
        walker.advance(distance + 10 / DETOUR, 1)
        before, distance = distance, np.abs(walker.states[0, columns] - goal).sum()
        if distance >= before:
            break
    return dict(zip(system.variables, walker.states[0], strict=True))


def scatter(run: Run, system: System, constants: Any, states: np.ndarray, steps: float) -> np.ndarray:
    """Walk each state far away, by reactions that can fire, at rates drawn at random.

    The new states are reachable, so a steady state must draw them back. A mode that chains
    would neither leave nor find on their own shows this way.
    """
    weights = {f"(weight {k})": system.starts[0] for k in range(len(system.jumps))}
    jumps = tuple(
        j._replace(rate=where(apply("gt", j.rate, 0), sym(w), 0), checked=False)
        for j, w in zip(system.jumps, weights, strict=True)
    )
    loose = dataclasses.replace(system, jumps=jumps).with_variables(weights)
    drawn = np.random.default_rng(derive(run.seed, "scatter")).lognormal(0, 1.5, (len(states), len(jumps)))
    walkers = Chains(
        run,
        Plan(loose, tuple(map(sym, loose.variables))),
        constants,
        np.hstack([states, drawn / drawn.max(1, keepdims=True)]),
        name="scatter",
    )
    walkers.advance(steps, 1)
    return walkers.states[:, : states.shape[1]]
