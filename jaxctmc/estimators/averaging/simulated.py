"""The equilibrium of a fast class by simulation (Hashemi et al., 2016, Algorithm 1).

States are sampled about once a mixing time. Each is weighted by its centred score over the stretch
before it, which makes the derivative of every average a centred ergodic likelihood ratio.

Paths alone cannot tell how long to simulate: after its quickest reactions have settled, a chain
looks stationary until slower ones begin to act. So `slowest_time` also takes the relaxation time of
the linearised drift.
"""

import dataclasses
import threading
from typing import ClassVar

import numpy as np
from scipy import linalg

from jaxctmc.errors import SimulationError
from jaxctmc.estimators.averaging.equilibria import Entrance, FastEquilibrium
from jaxctmc.estimators.batch_means.batches import SEGMENT_BATCHES, Batches
from jaxctmc.estimators.likelihood_ratio import centred_product
from jaxctmc.estimators.sampling.score import score_terms
from jaxctmc.estimators.sampling.stationary import DRIFTING, slowest_correlation, z_score
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import reachable
from jaxctmc.fsp.states import UNBOUNDED, Box, TooManyStates
from jaxctmc.fsp.stationary import closed_sets
from jaxctmc.ode.fixed_points import attractors
from jaxctmc.run.devices import host_device
from jaxctmc.run.histogram import keys_of
from jaxctmc.run.paths import Paths
from jaxctmc.run.progress import Clock
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import GrowthSchedule, Status, need_of, spend
from jaxctmc.run.workers import Worker
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.expression import ONE, ZERO
from jaxctmc.system import TINY, Jump, System

ENOUGH_MOLECULES = 3  # Molecules, for any usual reaction.
NEUTRAL_RATE_SHARE = 1e-13  # Of the quickest rate of relaxation. A slower one is lost in rounding.

STREAM = "class"
REPLICATES = 16
CHAINS = 128
STUDENT_QUANTILE = 1.98  # Student's, for so many chains.
LISTED_STATES = 5000  # A smaller class is listed, so that it is known however it is entered.
MAX_JUMPS = 10**7  # Of one chain in one segment.
# In one look, and the correlation across one that is low enough.
BURN_IN_WINDOWS, MIXED_CORRELATION = 12, 0.4
BURN_IN_JUMPS, LONGEST_WINDOW = 3e8, 1e290
SCORE_WINDOWS = 6  # The windows of score that weigh a state.
PACE = GrowthSchedule(
    first=SEGMENT_BATCHES, limit=32 * SEGMENT_BATCHES, most_growth=1, grain=SEGMENT_BATCHES
)


def _rates(chain: Chain, states: np.ndarray) -> np.ndarray:
    return np.fmax(np.nan_to_num(chain.at(chain.rates, states), posinf=0), 0)


def can_fire(chain: Chain, states: np.ndarray) -> np.ndarray:
    """A mask of the reactions that can fire in these states, or once their reactants are made."""
    found = _rates(chain, states).max(0) > 0
    for _ in chain.rates:
        is_made = (chain.changes[found] > 0).any(0)
        more = _rates(chain, np.maximum(states, ENOUGH_MOLECULES * is_made)).any(0) & ~found
        if not more.any():
            break
        found |= more
    return found


def slowest_time(chain: Chain, states: np.ndarray) -> float:
    """The longest relaxation time of the drift, linearised over states (sample, species).

    A direction that does not relax counts with the time that it takes to move by one jump.
    """
    changes = chain.changes * can_fire(chain, states)[:, None]
    if not changes.any():
        return 0.0
    rates = _rates(chain, states)
    units = np.eye(states.shape[1], dtype=states.dtype)
    derivatives = np.array([(_rates(chain, states + unit) - rates).mean(0) for unit in units])
    basis = linalg.orth(changes.T)
    values, left = linalg.eig(basis.T @ derivatives @ changes @ basis)
    steps = np.abs(changes @ basis @ left) ** 2
    moving = rates.mean(0) @ steps / steps.max(0)
    paces = np.where(-values.real > NEUTRAL_RATE_SHARE * np.abs(values).max(), -values.real, moving)
    return float(1 / paces[paces > 0].min(initial=np.inf))


def _representative(entrance: Entrance) -> tuple[np.ndarray, np.ndarray | None]:
    """A state that stands for the class however it was entered, and the keys that lead to it."""
    chain, state, coset = entrance.chain, entrance.state, entrance.coset
    try:
        space = reachable(chain, state, Box(0 * state, 0 * state + UNBOUNDED), LISTED_STATES)
    except TooManyStates:
        return (np.array(coset) if min(coset) >= 0 else state), None
    core = space.states[closed_sets(space, space.checked_weights())[0]]
    central = np.argmin(((core - core.mean(0)) ** 2).sum(1))
    return core[central], np.sort(space.cells.keys)


def _system_of(chain: Chain) -> System:
    jumps = []
    for name, rate, steps in zip(chain.names, chain.rates, chain.changes, strict=True):
        change = tuple((s, int(n)) for s, n in zip(chain.species, steps, strict=True) if n)
        jumps.append(Jump(name, rate, change, checked=True))
    return System(chain.species, (ZERO,) * len(chain.species), tuple(jumps), guarded=chain.species)


class _ClassChains:
    """Chains of one fast class. They run in the calling thread, which may be a worker's."""

    def __init__(self, entrance: Entrance, start: np.ndarray, seed: int) -> None:
        system = _system_of(entrance.chain)
        recording = Recording.of_states(system)
        self.scores = recording.sums(score_terms(system, [{key: ONE} for key in entrance.wrt]))
        self.jumps = 0
        self._chain = entrance.chain
        self._paths = Paths(
            recording.plan(system), self._chain.constants, np.ones(1), seed, MAX_JUMPS
        )
        self._population = Population(np.tile(start.astype(float), (CHAINS, 1)))
        self._worker = Worker(host_device(), threading.Event())

    def counts(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., : len(self._chain.species)]

    def advance(self, window: float, windows: int) -> np.ndarray:
        paths = dataclasses.replace(self._paths, grid=window * np.arange(1, windows + 1))
        followed = paths.follow(self._population, self._worker)
        rows = followed.result[:, 0]
        self._population = Population(
            self.counts(rows[:, -1]), first=self._population.first + CHAINS
        )
        self.jumps += followed.jumps
        return rows

    def mixing_window(self) -> float:
        """Burn in with windows that double, from two jumps on, until the chains mix across one."""
        start = self._population.states[0]
        window = 2 / max(self._chain.at(self._chain.rates, start).sum(), TINY)
        while window < LONGEST_WINDOW:
            counts = self.counts(self.advance(window, BURN_IN_WINDOWS))
            trend = z_score(counts[:, -1] - counts[:, BURN_IN_WINDOWS // 2 - 1])
            if slowest_correlation(counts) < MIXED_CORRELATION and trend < DRIFTING:
                states = counts[:, -1].astype(np.int64)
                needed = slowest_time(self._chain, states) * -np.log(MIXED_CORRELATION)
                if window >= needed:
                    return window
                pace = self._chain.at(self._chain.rates, states).sum()
                if pace * needed * BURN_IN_WINDOWS > BURN_IN_JUMPS:
                    raise SimulationError(
                        f"The fast reactions on {', '.join(self._chain.species)} are themselves "
                        "too stiff to simulate. Leave the slowest of them out of fast=, or use "
                        "solver='exact'."
                    )
                window = max(window, needed / 2)
            if self.jumps > BURN_IN_JUMPS:
                raise SimulationError(
                    f"The fast reactions on {', '.join(self._chain.species)} reach no equilibrium; "
                    "a count may grow without bound."
                )
            window *= 2
        return LONGEST_WINDOW


class _Samples(Batches):
    """States with their scores. The statistic is the mean of what the slow process will read."""

    def __init__(self, entrance: Entrance, chains: _ClassChains) -> None:
        super().__init__(chains.advance, chains.mixing_window(), groups=CHAINS)
        self.states: list[np.ndarray] = []  # Each (chain, sample, species).
        self.scores: list[np.ndarray] = []
        self._means: list[np.ndarray] = []
        self._entrance = entrance
        self._chains = chains

    def add(self, rows: np.ndarray) -> None:
        states = self._chains.counts(rows[:, SCORE_WINDOWS:]).astype(np.int64)
        scores = np.ascontiguousarray(self._chains.scores.take(rows))
        self.states.append(states)
        self.scores.append(scores[:, SCORE_WINDOWS:] - scores[:, :-SCORE_WINDOWS])
        self._means.append(self._entrance.chain.at(self._entrance.tracked, states).mean(1))

    def by_chain(self) -> np.ndarray:
        return np.mean(self._means, 0)

    def status(self, effort: Effort) -> Status:
        spread = self.spread()
        return Status(
            need_of(STUDENT_QUANTILE * spread.stderr, (effort.rtol or 0) * np.abs(spread.value))
        )


@dataclasses.dataclass(frozen=True)
class BatchMeansSolver:
    seed: int
    rtol: float

    name: ClassVar[str] = "batch-means"
    replicates: ClassVar[int] = REPLICATES

    def solve(self, entrance: Entrance) -> FastEquilibrium:
        start, reach = _representative(entrance)
        identity = entrance.coset if reach is None else start.tolist()
        chains = _ClassChains(entrance, start, derive(self.seed, STREAM, repr(identity)))
        samples = _Samples(entrance, chains)
        spend(samples, Effort(rtol=self.rtol), PACE, Clock())

        # Neighbouring chains make up a replicate.
        states = np.concatenate(samples.states, 1).reshape(-1, len(start))
        each = len(states) // REPLICATES
        scores = np.concatenate(samples.scores, 1).reshape(REPLICATES, each, len(entrance.wrt))
        _, examples, index = np.unique(keys_of(states), return_index=True, return_inverse=True)
        slots = index + np.arange(len(states)) // each * len(examples)

        def mean_by_state(weights: np.ndarray | None) -> np.ndarray:
            sums = np.bincount(slots, weights, REPLICATES * len(examples))
            return sums.reshape(REPLICATES, -1) / each

        derivatives = {}
        for j, key in enumerate(entrance.wrt):
            score = scores[..., j]  # It weighs the indicator of its sample's state, which is 1.
            derivatives[key] = mean_by_state(
                centred_product(score, 1, score.mean(1)[:, None]).ravel()
            )
        is_made = (entrance.chain.changes[can_fire(entrance.chain, states[examples])] > 0).any(0)
        is_unseen = is_made & ~states.any(0)
        for name in entrance.read.intersection(np.array(entrance.chain.species)[is_unseen]):
            raise SimulationError(
                f"A slow reaction depends on '{name}', which the fast ones make too seldom for "
                "their simulation to show. Use solver='exact', or treat that reaction as fast."
            )
        has_other_mode = reach is None and _misses_a_mode(entrance.chain, start, states)
        return FastEquilibrium(
            states[examples], mean_by_state(None), derivatives, reach, chains.jumps, has_other_mode
        )


def _misses_a_mode(chain: Chain, start: np.ndarray, seen: np.ndarray) -> bool:
    places = attractors(chain, start).states
    return bool(((places < seen.min(0) - 1) | (places > seen.max(0) + 1)).any())
