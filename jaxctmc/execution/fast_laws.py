"""The two solvers of a fast class, behind one interface: `solve(chain, start)` gives a `Law`."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..estimators.equilibrium import closed_sets, equilibrium
from ..estimators.mixing import slowest_correlation, z_score
from ..estimators.rate_equations import attractors
from ..estimators.scores import score_terms
from ..estimators.state_space import Chain, TooManyStates, keys_of, reachable
from ..kernels.process import Plan
from ..kernels.streams import derive
from ..kernels.system import Jump, System
from ..kernels.tallies import Tallies
from ..network.errors import SimulationError
from ..network.expression import ONE, ZERO, Expr, sym
from .kernel import Worker
from .paths import Paths

MOST_STATES = 500_000
REPLICATES = 16
_LANES, _WINDOWS = 128, 120


class Law(NamedTuple):
    """The equilibrium of a class. A simulated one comes in independent replicates, which carry its error."""

    states: np.ndarray
    probability: np.ndarray  # (replicate, state)
    slopes: dict[str, np.ndarray]  # Of the probabilities, by each parameter asked for.
    reach: np.ndarray | None  # The sorted keys of the states known to lead here; None for the whole coset.
    jumps: int = 0
    has_other_mode: bool = False  # One that the rate equations show, and that could not be weighed.


def solve_exactly(chain: Chain, start: np.ndarray, wrt: list[str], limit: int = MOST_STATES) -> Law:
    law = equilibrium(chain, start, limit, 1e-12)
    slopes = {key: law.slope(key)[None] for key in wrt}
    for (
        key,
        slope,
    ) in slopes.items():  # A parameter that only scales all fast rates leaves rounding noise, not a derivative.
        slope *= not np.abs(slope * (chain.constants[key] or 1)).sum() < 1e-10
    return Law(law.states, law.probability[None], slopes, law.reach, has_other_mode=law.beyond is not None)


def _class_of(chain: Chain, start: np.ndarray, coset: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """A state that stands for the class however it was entered, and the keys of the states that lead to it."""
    try:
        space = reachable(chain, start, 0 * start, 0 * start + 2**60, 5000)
    except TooManyStates:
        return (np.array(coset) if min(coset) >= 0 else start), None
    core = space.states[closed_sets(chain, space)[0]]
    return core[np.argmin(((core - core.mean(0)) ** 2).sum(1))], keys_of(space.states)


class BatchMeansSolver:
    """Algorithm 1 of Hashemi et al. (2016): simulate the fast reactions until batch means meet `rtol`.

    States are sampled about once a mixing time. Each is weighted by its centred score over the
    stretch before it, which makes the derivative of every average a CELR estimate.
    """

    def __init__(self, seed: int, rtol: float, device: Callable[[], Any]) -> None:
        self.seed, self.rtol, self.device = seed, rtol, device

    def __call__(
        self, chain: Chain, start: np.ndarray, wrt: list[str], coset: tuple[int, ...], tracked: list[Expr]
    ) -> Law:
        start, reach = _class_of(chain, start, coset)
        changes = [tuple((s, int(n)) for s, n in zip(chain.species, row, strict=True) if n) for row in chain.changes]
        jumps = tuple(Jump(*parts, checked=True) for parts in zip(chain.names, chain.rates, changes, strict=True))
        system = System(chain.species, (ZERO,) * len(start), jumps, chain.species)
        terms = [
            term._replace(column=j)
            for j, found in enumerate(score_terms(system, [{key: ONE} for key in wrt]))
            for term in found
        ]
        plan, worker = (
            Plan(system, tuple(map(sym, chain.species)), Tallies(len(wrt), tuple(terms))),
            Worker(self.device(), threading.Event()),
        )
        seed, size = derive(self.seed, "class", repr(start.tolist() if reach is not None else coset)), len(start)
        states, spent, segment = np.tile(start.astype(float), (_LANES, 1)), 0, 0

        def advance(window: float, windows: int) -> np.ndarray:
            nonlocal states, spent, segment
            paths = Paths(plan, chain.constants, window * np.arange(1, windows + 1), seed, 10**7)
            rows, made = paths.resume_from(states, 0.0, segment * _LANES, 1, worker)
            states, spent, segment = rows[:, 0, -1, :size], spent + made, segment + 1
            return rows[:, 0]

        window = 2 / max(chain.at(chain.rates, start).sum(), 1e-300)
        while window < 1e290:
            x = advance(window, 12)[..., :size]
            if slowest_correlation(x) < 0.4 and z_score(x[:, -1] - x[:, 5]) < 4:
                break
            if spent > 3e8:
                raise SimulationError(
                    f"The fast reactions on {', '.join(chain.species)} reach no equilibrium; a count may grow without bound."
                )
            window *= 2
        lead, samples, scores = 6, [], []
        while True:
            rows = advance(min(window, 1e290), _WINDOWS)
            samples.append(rows[:, lead:, :size].astype(np.int64))
            scores.append(rows[:, lead:, size:] - rows[:, :-lead, size:])
            means = np.mean([chain.at(tracked, x).mean(1) for x in samples], 0)
            margin = 1.98 * means.std(0, ddof=1) / math.sqrt(_LANES)
            if not (margin > self.rtol * np.abs(means.mean(0))).any() or len(samples) >= 32:
                break
        x, w = (
            np.concatenate(samples, 1).reshape(-1, size),
            np.concatenate(scores, 1).reshape(REPLICATES, -1, len(wrt) or 0) if wrt else None,
        )
        _, first, index = np.unique(keys_of(x), return_index=True, return_inverse=True)
        each = len(x) // REPLICATES
        slot = index + np.arange(len(x)) // each * len(first)

        def gathered(weights: np.ndarray | None) -> np.ndarray:
            return np.bincount(slot, weights, REPLICATES * len(first)).reshape(REPLICATES, -1) / each

        slopes = {
            key: gathered((w[..., j] - w[..., j].mean(1, keepdims=True)).ravel())
            for j, key in enumerate(wrt)
            if w is not None
        }
        has_other_mode = reach is None and any(
            ((place < x.min(0) - 1) | (place > x.max(0) + 1)).any() for place in attractors(chain, start).states
        )
        return Law(x[first], gathered(None), slopes, reach, spent, has_other_mode)
