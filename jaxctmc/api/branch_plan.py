"""The pilot that chooses m and h for conditional Monte Carlo."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..estimators.branching import MOST_BRANCHES, Curves, collision_probability, lattice_points, minimise, objective
from ..estimators.histogram import Histogram
from ..estimators.problem import Problem
from ..execution.kernel import compile_for
from ..execution.paths import Paths
from ..execution.run import Run
from ..kernels.process import Plan
from ..kernels.streams import derive
from ..kernels.tallies import Tallies, Term
from ..network.expression import sym
from ..network.structure import change_matrix, null_lattice

GRID = np.geomspace(1e-7, 1, 41)  # Of h / t.
AGREEMENT = 1.2  # The Skellam estimate stands if branched paths confirm it within this factor.


@functools.lru_cache(maxsize=64)
def _skellam_curve(lattice: bytes, shape: tuple[int, ...], device: jax.Device) -> Any:
    points = np.frombuffer(lattice, np.int64).reshape(-1, shape[-1])
    return compile_for(
        lambda firings: jax.lax.map(lambda f: collision_probability(f, points), firings), device, np.zeros(shape)
    )


@functools.cache
def _optimiser(device: jax.Device) -> Any:
    curves, box = Curves(GRID, GRID, GRID, GRID, 0.0), np.ones(2)
    return compile_for(minimise, device, curves, box, box), compile_for(objective, device, 1.0, 1.0, curves)


class Pilot:
    """Paths with their states and integrated propensities at t - h, for each h of a grid."""

    def __init__(
        self, run: Run, problem: Problem, paths: Paths, columns: Sequence[int], count: int, overhead: float
    ) -> None:
        self.run, self.paths, self.columns, self.overhead = run, paths, list(columns), float(overhead)
        self.t, system = float(problem.times[0]), paths.plan.system
        self.h, size = GRID * self.t, len(system.variables)
        tallies = Tallies(len(system.jumps), tuple(Term(k, jump.rate) for k, jump in enumerate(system.jumps)))
        plan, grid = (
            Plan(system, tuple(map(sym, system.variables)), tallies),
            np.append(self.t - self.h[::-1], self.t).clip(0),
        )
        rows, jumps = dataclasses.replace(paths, plan=plan, grid=grid, seed=derive(run.seed, "pilot")).run(
            0, count, run.workers.here
        )
        run.jumps += jumps
        self.states = rows[:, 0, -2::-1, :size].swapaxes(0, 1)
        self.firings = np.maximum(rows[:, 0, -1:, size:] - rows[:, 0, -2::-1, size:], 0).swapaxes(0, 1)
        self.jumps = self.firings.sum(-1).mean(-1)
        self.changes, self.timed = change_matrix(problem.model)[:, self.columns], bool(system.triggers)
        self.concentration = Histogram.of(np.repeat(rows[:, :, -1, self.columns], 2, 1), 2**40).collisions(2)[1]
        self.device = jax.local_devices(backend="cpu")[0]

    def measure(self, i: int, share: float) -> tuple[float, float]:
        """The collision probability at one h, and its excess over the sum of p(x)^2, from branches of the pilot."""
        m = int(
            np.clip(
                share * self.jumps[-1] / (self.jumps[i] + 1),
                4,
                min(200, self.paths.most_paths() // len(self.states[i])),
            )
        )
        paths = dataclasses.replace(self.paths, seed=derive(self.run.seed, "pairs", i, m))
        rows, jumps = paths.resume_from(self.states[i], self.t - self.h[i], 0, m, self.run.workers.here)
        self.run.jumps += jumps
        within, between = Histogram.of(rows[:, :, 0, self.columns], 2**40).collisions(m)
        pairs = len(rows) * m * (m - 1) / 2
        noise = np.sqrt(within * (1 - within) / pairs + 1 / pairs**2)  # What cannot be seen is not taken to be 0.
        return max(within, 1 / pairs), max(within - between, noise)

    def by_lattice(self) -> Curves | None:
        moves = self.changes.any(1)
        lattice = (
            lattice_points(null_lattice(self.changes[moves])) if 0 < moves.sum() <= 12 and not self.timed else None
        )
        if lattice is None:
            return None
        firings = np.ascontiguousarray(self.firings[:, :32, moves])
        collision = np.array(_skellam_curve(lattice.astype(np.int64).tobytes(), firings.shape, self.device)(firings))
        return Curves(
            self.h, self.jumps, collision, np.maximum(collision - self.concentration, 0.1 * collision), self.overhead
        )

    def by_branches(self) -> Curves:
        """Measure at every other h, from where a branch first moves, until the objective has clearly turned up."""
        found, best = [], np.inf
        for i in range(int(np.clip(np.searchsorted(self.jumps, 0.2), 0, len(GRID) - 3)) // 2 * 2, len(GRID), 2):
            collision, excess = self.measure(i, 0.15)
            found.append((self.h[i], collision, excess))
            least = (
                np.sqrt((self.jumps[-1] - self.jumps[i]) * excess)
                + np.sqrt((self.jumps[i] + self.overhead) * (1 - collision))
            ) ** 2
            best = min(best, least)
            if least > 1.3 * best or self.jumps[i] > self.jumps[-1] / 3:
                break
        h, *values = np.log(found).T
        collision, excess = (
            np.exp(np.interp(np.log(self.h), h, v, left=np.log(edge)))
            for v, edge in zip(values, (1, 1 - self.concentration + 1e-12), strict=True)
        )
        return Curves(self.h, self.jumps, collision, excess, self.overhead)

    def gain(self, m: float, h: float, curves: Curves) -> float:
        classical = (self.jumps[-1] + self.overhead) * (1 - self.concentration)
        return float(classical / max(float(_optimiser(self.device)[1](float(m), float(h), curves)), 1e-300))

    def optimum(self, curves: Curves, m: int | None, h: float | None) -> tuple[int, float]:
        low, high = np.array([m or 1.0, h or self.h[0]], float), np.array([m or MOST_BRANCHES, h or self.t], float)
        best = np.array(_optimiser(self.device)[0](curves, low, high))
        return m or round(best[0]), h or min(float(best[1]), self.t)

    def choose(self, m: int | None, h: float | None) -> tuple[int, float, Curves, str]:
        curves = self.by_lattice()
        if curves is not None:
            # The Skellam law freezes the propensities, which fails where they pull back or amplify.
            first = self.optimum(curves, m, h)
            i = int(np.argmin(np.abs(np.log(self.h / first[1]))))
            collision, excess = self.measure(i, 0.5)
            if 1 / AGREEMENT < excess / max(curves.excess[i], 1e-300) < AGREEMENT:
                scaled = (
                    np.minimum(curves.collision * collision / curves.collision[i], 1),
                    curves.excess * excess / curves.excess[i],
                )
                curves = curves._replace(collision=scaled[0], excess=scaled[1])
                return *self.optimum(curves, m, h), curves, "lattice"
        curves = self.by_branches()
        return *self.optimum(curves, m, h), curves, "branched pairs"
