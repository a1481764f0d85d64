"""Conditional Monte Carlo for the distribution at one time t (Anderson and Ehlert, 2022).

Each path, or trunk, runs to t - h, and ends in m independent branches. A pilot chooses m and h to
minimise the work times the integrated variance, which is the paper's objective (3.9).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

from jaxctmc.checks import real, whole
from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling import histograms, on_cheaper_stepper
from jaxctmc.network.stoichiometry import change_matrix, null_lattice
from jaxctmc.run.blocks import Job
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.compiling import compile_for
from jaxctmc.run.devices import host_device
from jaxctmc.run.histogram import Histogram
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Term
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.rssa import LEAF_COST, REJECTION
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.system import TINY
from jaxctmc.tasks.cost import cheaper_stepper
from jaxctmc.tasks.method import Answer, Method, Obstacle, Task
from jaxctmc.tasks.problem import DRAWS, FLOWS, STARTS

# The null lattice is summed over a cube of at most so many points. The paper's reach is C = 4.
LATTICE_POINTS, LEAST_REACH, MOST_REACH = 4000, 4, 60
REACH_SPREADS, REACH_MARGIN = 10, 15  # Further from 0, a Skellam probability is below rounding.
NORMAL_RATE = 1e8  # From here on it is normal to nine digits, and SciPy's Bessel function ends.
# Adam in the logarithms, from starts at several h and a middling m, as fractions of the box.
ADAM_STEPS, LEARNING_RATE = 250, 0.3
START_M, STARTS_H = 0.4, (0.05, 0.95, 12)


def skellam(k: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """P(N - N' = k) for independent Poisson counts of mean `rate`."""
    variance = 2 * np.maximum(rate, NORMAL_RATE)
    normal = np.exp(-(k**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    return np.where(rate < NORMAL_RATE, special.ive(k, 2 * np.minimum(rate, NORMAL_RATE)), normal)


def lattice_points(basis: np.ndarray) -> np.ndarray | None:
    """Algorithm 3.1, as wide as is affordable; None if even the paper's reach is not."""
    side = LATTICE_POINTS ** (1 / max(len(basis), 1))
    reach = min(int((side - 1) / 2), MOST_REACH)
    if reach < LEAST_REACH:
        return None
    cube = itertools.product(range(-reach, reach + 1), repeat=len(basis))
    return np.array(list(cube), int) @ basis


def collision_probability(firings: np.ndarray, lattice: np.ndarray) -> float:
    """Algorithm 3.2: that two branches end alike, from integrated propensities (path, reaction)."""
    reach = REACH_SPREADS * np.sqrt(2 * firings.max(0)) + REACH_MARGIN
    within_reach = np.abs(lattice[(np.abs(lattice) < reach).all(1)])
    of_points = np.ones((len(firings), len(within_reach)))
    for steps, rates in zip(within_reach.T, firings.T, strict=True):
        distinct, index = np.unique(steps, return_inverse=True)
        of_points *= skellam(distinct, rates[:, None])[:, index]
    return float(of_points.sum(1).mean())


class Curves(NamedTuple):
    """The terms of the objective as the pilot measured them, on a rising grid of h up to t."""

    h: Numbers
    jumps: Numbers  # In the last stretch h.
    collision: Numbers  # Of two branches of one trunk.
    excess: Numbers  # That, less the sum of p(x)^2: the variance between trunks.
    overhead: Numbers  # The work of starting and counting a branch, in jumps.


def objective(m: Numbers, h: Numbers, curves: Curves) -> jax.Array:
    """A trunk's work times the integrated variance it leaves: (3.9), with its last term kept."""

    def at_h(values: Numbers) -> jax.Array:
        logs = jnp.log(jnp.maximum(values, TINY))
        return jnp.exp(jnp.interp(jnp.log(h), jnp.log(curves.h), logs))

    stretch = at_h(curves.jumps)
    work = curves.jumps[-1] - stretch + m * (stretch + curves.overhead)
    variance = jnp.maximum(1 - at_h(curves.collision), 0) / m + at_h(curves.excess)
    return work * variance


class _Descent(NamedTuple):
    point: jax.Array  # The logarithms of m and h.
    optimiser: optax.OptState


@jax.jit
def minimise(curves: Curves, low: jax.Array, high: jax.Array) -> jax.Array:
    """The (m, h) within a box that has the least objective, by projected Adam."""
    low, high = jnp.log(low), jnp.log(high)
    adam = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, ADAM_STEPS))

    def loss(point: jax.Array) -> jax.Array:
        return jnp.log(objective(jnp.exp(point[0]), jnp.exp(point[1]), curves) + TINY)

    def step(state: _Descent, _: None) -> tuple[_Descent, None]:
        update, optimiser = adam.update(jax.grad(loss)(state.point), state.optimiser)
        point = jnp.clip(optax.apply_updates(state.point, update), low, high)
        return _Descent(point, optimiser), None

    def descend(start_h: jax.Array) -> jax.Array:
        start = low + (high - low) * jnp.array([START_M, start_h])
        end, _ = jax.lax.scan(step, _Descent(start, adam.init(start)), length=ADAM_STEPS)
        return end.point

    ends = jax.vmap(descend)(jnp.linspace(*STARTS_H))
    return jnp.exp(ends[jnp.argsort(jax.vmap(loss)(ends))[0]])


STREAM, PAIRS_STREAM = "pilot", "pairs"
MOST_BRANCHES = 20_000
H_FRACTIONS = np.geomspace(1e-7, 1, 41)  # Of h / t.
PILOT_PATHS, SMALL_JOB_PATHS, SMALL_JOB = 256, 128, 4096  # The pilot's paths, by those of the job.
LEAST_BRANCHES = 8  # So many branches of each of the pilot's paths must fit one block.
BRANCH_OVERHEAD = 12  # Starting a branch and counting its end take as long as this many jumps.
# A pilot's path costs up to so many of a job's, with its branches. Fewer of them show too little.
PILOT_PATH_COST, LEAST_PILOT_PATHS = 8, 16
LEAST_GAIN = 1.2  # For less, the classical estimate is taken.

LATTICE_REACTIONS, LATTICE_PATHS = 12, 32  # The most for the Skellam estimate.
LEAST_EXCESS = 0.1  # Of the collision probability, where the difference of the two is noise.
AGREEMENT = 1.2  # The Skellam estimate stands if branched paths confirm it within this factor.
# Measuring at one h takes this share of the pilot's own jumps, within bounds on the branches.
CONFIRMING_SHARE, SCANNING_SHARE, MEASURED_BRANCHES = 0.5, 0.15, (4, 200)
FIRST_MOVES = 0.2  # Jumps in a branch, from which the scan starts.
TURNED_UP = 1.3  # It ends when the objective is this far above its least,
LONGEST_SHARE = 3  # or when a branch has one in so many of a path's jumps.


class MeasuredCollisions(NamedTuple):
    collision: float
    excess: float


class BranchingChoice(NamedTuple):
    m: int
    h: float
    curves: Curves
    source: str  # Of the curves.


class _Optimiser(NamedTuple):
    minimise: Callable
    objective: Callable


@functools.cache
def _optimiser() -> _Optimiser:
    curves, box = Curves(H_FRACTIONS, H_FRACTIONS, H_FRACTIONS, H_FRACTIONS, 0.0), np.ones(2)
    return _Optimiser(
        minimise=compile_for(minimise, host_device(), lambda: (curves, box, box), "best branches"),
        objective=compile_for(objective, host_device(), lambda: (1.0, 1.0, curves), "branches"),
    )


def _setup_jumps(plan: Plan) -> float:
    """The work of bounding all propensities, with which the rejection method begins each branch."""
    return LEAF_COST * len(plan.system.jumps) / plan.jump_cost if plan.stepper == REJECTION else 0


def _lattice_reactions(task: Task) -> list[int]:
    """Those that change the species asked for; none if the Skellam approximation does not apply."""
    problem, species = task.problem, set(task.species)
    system = problem.system()
    changing = [k for k, jump in enumerate(system.jumps) if species & dict(jump.change).keys()]
    applies = not (system.triggers or system.has_bursts) and len(changing) <= LATTICE_REACTIONS
    return changing if applies else []


class BranchingPilot:
    """Paths with their states at t - h and their firings since, for each h of a grid."""

    def __init__(self, task: Task, run: Run, paths: int, overhead: float) -> None:
        self._run = run
        self._supply = on_cheaper_stepper(histograms.trunks(task)).supply(run)
        self._columns = histograms.species_columns(task)
        self.setup = _setup_jumps(self._supply.plan)
        self._overhead = float(overhead + self.setup)
        reactions = _lattice_reactions(task)
        self._changes = change_matrix(task.problem.model, reactions)[:, self._columns]
        self.t = float(task.problem.times[0])
        self.h = H_FRACTIONS * self.t

        system = self._supply.plan.system
        recording = Recording.of_states(system)
        terms = [Term(jump.rate) for jump in system.jumps]
        firings = recording.sums([terms, *([terms[k]] for k in reactions)])
        plan = recording.plan(system, self._supply.plan.stepper)
        grid = np.append(self.t - self.h[::-1], self.t).clip(0)
        seed = derive(run.seed, STREAM)
        supply = dataclasses.replace(self._supply, plan=plan, grid=grid, seed=seed)
        rows = run.here(functools.partial(supply.run, 0, paths))[:, 0]
        by_h, at_end = rows[:, -2::-1], rows[:, -1:]
        since = np.maximum(firings.take(at_end) - firings.take(by_h), 0).swapaxes(0, 1)
        self._states = by_h[..., : len(system.variables)].swapaxes(0, 1)  # (h, path, variable)
        self._firings = since[:, :LATTICE_PATHS, 1:]  # (h, path, reaction)
        self.jumps = np.ascontiguousarray(since[..., 0]).mean(-1)
        twice = Histogram.of(np.repeat(at_end[..., self._columns], 2, 1), first=None)
        self._concentration = twice.collisions(2).of_two_trunks  # The sum of p(x)^2.

    def measure(self, i: int, share: float) -> MeasuredCollisions:
        """The collision probability at the i-th h, from branches of the pilot's paths."""
        run, forks = self._run, Population(self._states[i], time=self.t - self.h[i])
        least, most = MEASURED_BRANCHES
        most = min(most, self._supply.most_paths() // len(forks.states))
        m = int(np.clip(share * self.jumps[-1] / (self.jumps[i] + 1 + self.setup), least, most))
        supply = dataclasses.replace(self._supply, seed=derive(run.seed, PAIRS_STREAM, i, m))
        rows = run.here(lambda worker: supply.follow(forks, worker, copies=m))
        within, between = Histogram.of(rows[:, :, 0, self._columns], first=None).collisions(m)
        pairs = len(rows) * m * (m - 1) / 2
        # What cannot be seen is not taken to be 0.
        noise = np.sqrt(within * (1 - within) / pairs + 1 / pairs**2)
        return MeasuredCollisions(max(within, 1 / pairs), excess=max(within - between, noise))

    def by_lattice(self) -> Curves | None:
        """The curves by the paper's Skellam approximation, or None if its lattice is too large."""
        lattice = lattice_points(null_lattice(self._changes)) if len(self._changes) else None
        if lattice is None:
            return None
        collision = np.array([collision_probability(at_h, lattice) for at_h in self._firings])
        excess = np.maximum(collision - self._concentration, LEAST_EXCESS * collision)
        return Curves(self.h, self.jumps, collision, excess, self._overhead)

    def by_branches(self) -> Curves:
        """Measure at every other h, until the objective has clearly turned up."""
        least_jumps = FIRST_MOVES * (1 + self.setup)
        first_moving = min(int(np.searchsorted(self.jumps, least_jumps)), len(H_FRACTIONS) - 3)
        found, best = {}, np.inf
        for i in range(first_moving // 2 * 2, len(H_FRACTIONS), 2):
            found[self.h[i]] = measured = self.measure(i, SCANNING_SHARE)
            of_trunks = np.sqrt((self.jumps[-1] - self.jumps[i]) * measured.excess)
            of_branches = np.sqrt((self.jumps[i] + self._overhead) * (1 - measured.collision))
            at_best_m = (of_trunks + of_branches) ** 2
            best = min(best, at_best_m)
            if at_best_m > TURNED_UP * best or self.jumps[i] > self.jumps[-1] / LONGEST_SHARE:
                break

        def on_grid(values: list[float], at_zero: float) -> np.ndarray:
            logs = np.interp(np.log(self.h), np.log(list(found)), np.log(values), np.log(at_zero))
            return np.exp(logs)

        collision = on_grid([m.collision for m in found.values()], at_zero=1)
        # A distribution on one state has no excess, and the logarithm needs some.
        without_branches = 1 - self._concentration + 1e-12
        excess = on_grid([m.excess for m in found.values()], at_zero=without_branches)
        return Curves(self.h, self.jumps, collision, excess, self._overhead)

    def gain(self, m: float, h: float, curves: Curves) -> float:
        classical = (self.jumps[-1] + self._overhead) * (1 - self._concentration)
        branched = float(_optimiser().objective(float(m), float(h), curves))
        return float(classical / max(branched, TINY))

    def optimum(self, curves: Curves, m: int | None, h: float | None) -> tuple[int, float]:
        low = np.array([m or 1.0, h or self.h[0]], float)
        high = np.array([m or MOST_BRANCHES, h or self.t], float)
        best_m, best_h = np.array(_optimiser().minimise(curves, low, high))
        return m or round(best_m), h or min(float(best_h), self.t)

    def _confirmed(self, curves: Curves, h: float) -> Curves | None:
        """The curves, rescaled to branched paths at one h; None if those contradict them.

        The Skellam approximation freezes the propensities, which fails under strong feedback.
        """
        i = int(np.argmin(np.abs(np.log(self.h / h))))
        measured = self.measure(i, CONFIRMING_SHARE)
        if not 1 / AGREEMENT < measured.excess / max(curves.excess[i], TINY) < AGREEMENT:
            return None
        collision = np.minimum(curves.collision * measured.collision / curves.collision[i], 1)
        excess = curves.excess * measured.excess / curves.excess[i]
        return curves._replace(collision=collision, excess=excess)

    def choose(self, m: int | None, h: float | None) -> BranchingChoice:
        if (curves := self.by_lattice()) is not None:
            _, first_h = self.optimum(curves, m, h)
            if (curves := self._confirmed(curves, first_h)) is not None:
                return BranchingChoice(*self.optimum(curves, m, h), curves, "lattice")
        curves = self.by_branches()
        return BranchingChoice(*self.optimum(curves, m, h), curves, "branched pairs")


def plan_branching(task: Task, run: Run) -> dict[str, Json]:
    """The details of a result: a `Branching`, and how it was found."""
    effort, m, h = task.effort, task.settings.m, task.settings.h
    on_pilot_grid = histograms.trunks(task)._replace(grid=np.append(H_FRACTIONS, 1)).supply(run)
    wanted = PILOT_PATHS if effort.most_paths >= SMALL_JOB else SMALL_JOB_PATHS
    paths = min(wanted, on_pilot_grid.most_paths() // LEAST_BRANCHES)
    if cheaper_stepper(on_pilot_grid.plan).stepper == REJECTION:
        paths = int(min(paths, effort.most_paths / PILOT_PATH_COST))
    if m is None and paths < LEAST_PILOT_PATHS:
        return histograms.Branching()._asdict()
    overhead = BRANCH_OVERHEAD if effort.seconds else 1
    pilot = BranchingPilot(task, run, max(paths, LEAST_PILOT_PATHS), overhead)
    if m is None and pilot.jumps[-1] < 1 + pilot.setup:
        return histograms.Branching()._asdict()
    chosen = pilot.choose(m, h)
    gain = pilot.gain(chosen.m, chosen.h, chosen.curves)
    if m is None and (gain < LEAST_GAIN or chosen.m == 1):
        return histograms.Branching()._asdict()
    found = {"collisions": chosen.source, "pilot_jumps": run.jumps}
    return histograms.Branching(chosen.m, chosen.h, gain)._asdict() | found


BRANCH_STREAM = "branches"
BRANCHING_CHOICE = "branching"  # Its name in a checkpoint.


@dataclasses.dataclass(frozen=True)
class Conditional:
    """Each path runs to t - h, and ends in m independent branches (Anderson and Ehlert, 3.3).

    What is left out is chosen by a pilot, for the least integrated squared error for the work.

    Args:
        m: The branches of each trunk.
        h: The length of the last stretch, which is branched.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.Conditional(m=8, h=1.0)
        >>> law = jc.distribution(jc.models.birth_death(), 10, method=method, paths=2000, seed=1)
        >>> law.m, round(law.probability_of("X > 12").value, 1)
        (8, 0.5)
    """

    m: int | None = None
    h: float | None = None
    name: str = dataclasses.field(default="conditional", init=False)


def _branched_ends(
    paths: Paths, columns: Sequence[int], m: int, h: float, first: int, count: int, worker: Worker
) -> Done[Histogram]:
    """Algorithm 3.3, lines 3 to 9. Branches take all a trunk's variables, so events and its random
    start carry over. Their draws come from their own streams, and so are independent.
    """
    stems = dataclasses.replace(paths, grid=paths.grid - h).run(first, count, worker)
    forks = Population(stems.result[:, 0, 0], time=paths.grid[0] - h, first=first * m)
    on_own_streams = dataclasses.replace(paths, seed=derive(paths.seed, BRANCH_STREAM))
    branches = on_own_streams.follow(forks, worker, copies=m)
    histogram = Histogram.of(branches.result[:, :, 0, columns], first)
    return Done(histogram, stems.jumps + branches.jumps)


class ConditionalMethod(Method):
    settings = {"conditional": Conditional}
    serves = (FLOWS, DRAWS, STARTS)

    def obstacle(self, task: Task) -> Obstacle | None:
        return Obstacle("several times") if len(task.problem.times) > 1 else None

    def adjusted(self, task: Task) -> Task:
        m, h, t = task.settings.m, task.settings.h, task.problem.times[0]
        m = None if m is None else whole(m, "m", most=MOST_BRANCHES)
        h = None if h is None else real(h, "h")
        if h is not None and not 0 <= h <= t:
            raise ModelError(f"h must be from 0 to the time {t:g}, not {h:g}.")
        return dataclasses.replace(task, settings=Conditional(m, h))

    def identity(self, task: Task) -> tuple:
        return task.settings.m, task.settings.h

    def answer(self, task: Task, run: Run) -> Answer:
        sampling = on_cheaper_stepper(histograms.trunks(task))
        if task.settings.m == 1 or task.settings.h == 0 or task.problem.times[0] == 0:
            return histograms.count_unbranched(task, run, sampling)
        with jax.enable_x64(True):
            details = run.remember(BRANCHING_CHOICE, lambda: plan_branching(task, run))
        if details == histograms.Branching()._asdict():
            return histograms.count_unbranched(task, run, sampling)
        supply, m = sampling.supply(run), details["m"]
        block = functools.partial(
            _branched_ends, supply, histograms.species_columns(task), m, details["h"]
        )
        job = Job(histograms.TRUNK_STREAM, block, most=supply.most_members(run.platform, m))
        answer = histograms.count_states("conditional", task, run, job, details)
        return answer._replace(plan=sampling.plan)


METHOD = ConditionalMethod()
