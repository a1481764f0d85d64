"""The law of the state at one time."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .. import methods
from ..estimators.branching import MOST_BRANCHES
from ..estimators.histogram import Histogram, merged, stderr
from ..estimators.problem import Problem
from ..execution.kernel import Worker
from ..execution.paths import Paths
from ..execution.run import Job, Run
from ..execution.settings import Effort, Execution, whole
from ..execution.stopping import WORK_CAP, Z95
from ..kernels.process import Plan
from ..kernels.streams import derive
from ..network import limits
from ..network.errors import ModelError, unknown
from ..network.expression import sym
from ..network.model import real
from ..network.network import Network
from ..results import Distribution
from ..results.distribution import dataset
from .branch_plan import Pilot
from .request import Names, Request, pick_method

DISTRIBUTIONS: dict[str, Any] = {"auto": None, "classical": None, "conditional": methods.Conditional}
BRANCH_OVERHEAD = 12  # Starting a branch and counting its end take about as long as this many jumps.
LEAST_GAIN = 1.2
CLASSICAL: dict[str, Any] = {"m": 1, "h": 0.0, "gain": 1.0}


def trunk_supply(problem: Problem, run: Run) -> Paths:
    system = problem.system()
    plan = Plan(system, tuple(map(sym, system.variables)))
    return Paths(plan, problem.constants, problem.times, derive(run.seed, "trunks"), run.max_jumps)


def _block(
    paths: Paths, columns: Sequence[int], m: int, h: float, first: int, count: int, worker: Worker
) -> tuple[Histogram, int]:
    """Algorithm 3.3, lines 3 to 9. Branches start from all of a trunk's variables, so events carry over."""
    rows, jumps = dataclasses.replace(paths, grid=paths.grid - h).run(first, count, worker)
    if h > 0:
        branches = dataclasses.replace(paths, seed=derive(paths.seed, "branches"))
        rows, more = branches.resume_from(rows[:, 0, 0], paths.grid[0] - h, first * m, m, worker)
        jumps += more
    return Histogram.of(rows[:, :, 0, columns], first), jumps


def _spend(run: Run, job: Job, m: int, effort: Effort, request: Request) -> Histogram:
    parts: list[Histogram] = []
    trunks, began, most = 0, run.seconds, effort.paths or math.inf
    goal = most if not effort.tolerant and effort.seconds is None else min(most, 512)
    while True:
        for part, _ in run.blocks(job, trunks, int(goal) - trunks):
            parts.append(part)
            trunks += part.trunks
            if sum(len(p.states) for p in parts[1:]) > max(len(parts[0].states), 200_000):
                parts = [merged(parts)]
                if parts[0].states.nbytes + 24 * len(parts[0].states) > limits.OUTPUT_BYTES / 8:
                    request.note(
                        f"The run ended early, at {len(parts[0].states):,} states, for the sake of memory. Name fewer species."
                    )
                    return parts[0]
        growth = 8.0
        if effort.tolerant:
            (whole_run,) = parts = [merged(parts)]
            allowed = max(effort.atol or 0, (effort.rtol or 0) * whole_run.total.max() / (trunks * m))
            need = (Z95 * stderr(whole_run.total, whole_run.squares, trunks, m).max() / allowed) ** 2
            if need <= 1:
                break
            growth = min(8, max(1.1 * need, 1.2))
        # Sorting the states for the result takes time too.
        left = (effort.seconds or math.inf) - run.seconds - 4e-7 * sum(len(p.states) + len(p.cells) / 8 for p in parts)
        room = left / (run.seconds - began)
        if trunks >= most or room < 0.03 or run.jumps > WORK_CAP:
            if effort.tolerant:
                request.note("The tolerance was not met within the budget.")
            break
        goal = min(most, math.ceil(trunks * min(growth, 1 + (room if room < 1 else max(1, room / 2)))))
    return merged(parts)


def distribution(
    net: Network,
    time: float,
    species: Names = None,
    *,
    method: Any = "auto",
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Distribution:
    """The joint law of some species, by default all, at one time.

    `conditional` runs `paths` trunks to t - h and branches each m times (Anderson and Ehlert). It
    chooses m and h from a pilot, and is `classical` where branching does not pay. A tolerance
    bounds the error of every state; `rtol` is relative to the largest probability.

    >>> import jaxctmc as jc
    >>> law = jc.distribution(jc.models.birth_death(), 10, paths=2000, seed=1)
    >>> round(law.probability_of("X > 12").value, 1)
    0.5
    """
    method = pick_method(method, DISTRIBUTIONS)
    effort, request = Effort(paths, rtol, atol, seconds).or_default(paths=10_000), Request(net, 0, time)
    problem, model = request.problem, request.problem.model
    if request.averaged or len(problem.times) > 1:
        raise ModelError(
            "A distribution is of a network itself, at one time. For an averaged process, use jc.simulate."
        )
    names = list(
        dict.fromkeys(model.species if species is None else [species] if isinstance(species, str) else species)
    )
    for name in names or [""]:
        if name not in model.species:
            raise unknown("species", name, model.species)
    t, columns = float(problem.times[0]), [model.species.index(name) for name in names]
    m, h = (1, 0.0) if method == "classical" else (getattr(method, "m", None), getattr(method, "h", None))
    m, h = m if m is None else whole(m, "m", most=MOST_BRANCHES), h if h is None else real(h, "h")
    if h is not None and not 0 <= h <= t:
        raise ModelError(f"h must be from 0 to the time {t:g}, not {h:g}.")
    with request.run(execution, seed, max_jumps, "distribution", names, m, h) as run, jax.enable_x64(True):
        supply = trunk_supply(problem, run)

        def plan() -> dict[str, Any]:
            count = min(
                256 if (effort.paths or 4096) >= 4096 else 128,
                dataclasses.replace(supply, grid=np.ones(42)).most_paths() // 8,
            )
            pilot = Pilot(run, problem, supply, columns, count, BRANCH_OVERHEAD if effort.seconds else 1)
            if pilot.jumps[-1] < 1 and m is None:
                return CLASSICAL
            best_m, best_h, curves, source = pilot.choose(m, h)
            gain = pilot.gain(best_m, best_h, curves)
            if m is None and (gain < LEAST_GAIN or best_m == 1):
                return CLASSICAL
            return {"m": best_m, "h": best_h, "gain": gain, "collisions": source, "pilot_jumps": run.jumps}

        chosen = CLASSICAL if m == 1 or h == 0 or t == 0 else run.remember("branching", plan)
        most = min(4096, max(1, supply.most_paths() // chosen["m"])) if chosen["h"] else supply.most_paths()
        job = Job("trunks", functools.partial(_block, supply, columns, chosen["m"], chosen["h"]), most)
        histogram = _spend(run, job, chosen["m"], effort, request)
        data, name = dataset(histogram, chosen["m"], names, t), "conditional" if chosen["m"] > 1 else "classical"
        return Distribution(data, **request.record(run, name, histogram.trunks, **chosen))
