"""Drive ParRep's kernel along one accelerated path, piece by piece."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxctmc.definition.model import KEPT_MODELS
from jaxctmc.estimators.parrep.sets import ParRep
from jaxctmc.estimators.parrep.stages import (
    DECORRELATION,
    STAGES,
    TIME,
    VISITS,
    ParRepStages,
    Replicas,
    StageLimits,
)
from jaxctmc.run.compiling import compile_for, name_of
from jaxctmc.run.faults import Failure, explain
from jaxctmc.run.run import Run
from jaxctmc.ssa.base import INVALID
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.process import Given, Plan, Process
from jaxctmc.ssa.steppers import process_of
from jaxctmc.ssa.streams import path_key
from jaxctmc.symbolic.evaluate import Values, tabulate

FIRST_SPAN = 256.0  # Synchronous steps in a piece.
PIECES = 256  # Neighbouring pieces are merged beyond this many.
SLICE_STEPS = 5e4  # Between two looks at the clock and at Ctrl-C.


class _Inputs(NamedTuple):
    keys: Array
    coefficients: Array


class _Kernels(NamedTuple):
    begin: Callable[[Array, _Inputs], Replicas]
    advance: Callable[[Replicas, _Inputs, StageLimits], Replicas]


def _limits(thresholds: Array, steps: Array, time: Array) -> StageLimits:
    return StageLimits(thresholds, np.float64(steps), np.float64(time))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=KEPT_MODELS)
def _kernels(
    process: Process, embedded: bool, fleming_viot: bool, replicas: int, device: jax.Device
) -> _Kernels:
    stages = ParRepStages(process, embedded, fleming_viot)

    def given(inputs: _Inputs) -> Given:
        coefficients = process.layout.pack_coefficients(inputs.coefficients)
        return Given(inputs.keys, stop=np.zeros(replicas), coefficients=coefficients, tables=())

    def begin(start: Array, inputs: _Inputs) -> Replicas:
        return stages.begin(start, given(inputs))

    def advance(state: Replicas, inputs: _Inputs, limits: StageLimits) -> Replicas:
        return stages.advance(state, given(inputs), limits)

    start = np.zeros(len(process.system.variables))
    inputs = _Inputs(np.zeros(replicas, np.uint64), np.zeros(len(process.symbols.coefficient)))

    def compiled(function: Callable, *args: PyTree) -> Callable:
        name = name_of(process.plan, "parrep", function.__name__, embedded, fleming_viot, replicas)
        return compile_for(function, device, lambda: args, name)

    compiled_begin = compiled(begin, start, inputs)
    state, limits = compiled_begin(start, inputs), _limits(np.zeros(2), 0, 0)
    return _Kernels(compiled_begin, compiled(advance, state, inputs, limits))


class ReplicaPath:
    """The plan's outputs label the sets. Its recorder holds the integrals, the first being time."""

    def __init__(
        self,
        run: Run,
        plan: Plan,
        constants: Values,
        seed: int,
        settings: ParRep,
        thresholds: np.ndarray,
    ) -> None:
        self.thresholds = thresholds
        self.pieces: list[np.ndarray] = []  # The integrals over each.
        self.entries: list[np.ndarray] = []  # States by which sets were entered, up to one a piece.
        self.steps = np.zeros(len(STAGES))
        self.time = 0.0
        self.jumps = 0.0
        self.exits = 0
        self.is_absorbed = False
        self._run, self._plan, self._constants = run, plan, constants
        self._replicas = replicas = int(settings.replicas)
        self._span = FIRST_SPAN

        # A race ends at any jump, which a GPU would wait for.
        device = run.workers.here.on_host().device
        process = process_of(plan, device.platform)
        keys = path_key(np.full(replicas, seed, np.uint64), np.arange(replicas, dtype=np.uint64))
        self._inputs = _Inputs(keys, tabulate(process.symbols.coefficient, constants, ()))
        embedded = settings.name == "embedded-parrep"
        fleming_viot = settings.resampling == "fleming-viot"
        with jax.enable_x64(True):
            self._kernels = _kernels(process, embedded, fleming_viot, replicas, device)
            self._state = self._kernels.begin(plan.system.start(constants), self._inputs)

    @property
    def speedup(self) -> float:
        return float(self.jumps / self.steps.sum())

    def add_piece(self, horizon: float, deadline: float) -> list[np.ndarray]:
        """Go on by one piece, or to the horizon. Gives the visits that ended, as logged."""
        if len(self.pieces) == PIECES:
            self._merge_neighbours()
        piece, visits = np.zeros(self._plan.recorder.columns), []
        goal, time_left = self.steps.sum() + self._span, horizon - self.time
        jumps_before, exits_before = self.jumps, self.exits
        while self.steps.sum() < goal and piece[TIME] < time_left and self._run.seconds < deadline:
            # With room for one more visit in its log, the kernel returns at the next exit.
            wants_entry = self.exits == exits_before
            logged = VISITS - 1 if wants_entry else 0
            steps = min(goal - self.steps.sum(), SLICE_STEPS)
            state = self._slice(logged, _limits(self.thresholds, steps, time_left - piece[TIME]))
            piece = piece + np.array(state.sums)
            ended = np.array(state.log)[logged : int(state.logged)].copy()
            visits.append(ended)
            self.exits += len(ended)
            if wants_entry and len(ended):
                self.entries.append(self._lane_state(0))
        self.pieces.append(piece)
        self.time = horizon if piece[TIME] >= time_left > 0 else self.time + piece[TIME]
        is_still = self.jumps == jumps_before and self.steps.sum() >= goal
        self.is_absorbed = is_still and not self._lane_rates(0).any()
        return visits

    def _merge_neighbours(self) -> None:
        self.pieces = [a + b for a, b in zip(self.pieces[::2], self.pieces[1::2], strict=True)]
        self.entries = self.entries[::2]
        self._span *= 2

    def _slice(self, logged: int, limits: StageLimits) -> Replicas:
        """One call of the kernel, whose sums and counts start from 0."""
        zeros: dict[str, Array] = {
            "sums": np.zeros(self._plan.recorder.columns),
            "steps": np.zeros(len(STAGES)),
            "jumps": np.float64(0),
            "logged": np.int64(logged),
        }
        with jax.enable_x64(True):
            self._state = self._kernels.advance(self._state._replace(**zeros), self._inputs, limits)
        self._raise_faults()
        by_stage = np.array(self._state.steps)
        self.steps += by_stage
        self.jumps += float(self._state.jumps)
        serial = by_stage[DECORRELATION]
        self._run.jumps += int(serial + self._replicas * (by_stage.sum() - serial))
        return self._state

    def _lane_state(self, lane: int) -> np.ndarray:
        return np.array(self._state.path.x)[:, lane]

    def _lane_rates(self, lane: int) -> np.ndarray:
        return self._plan.system.rates_at(self._lane_state(lane), self._constants)

    def _raise_faults(self) -> None:
        failed = np.flatnonzero(np.array(self._state.path.chosen) <= INVALID)
        if not len(failed):
            return
        system, lane = self._plan.system, failed[0]
        state = dict(zip(system.variables, self._lane_state(lane), strict=True))
        overdrawn = (
            k
            for k, jump in enumerate(system.jumps)
            if any(n < 0 and state[species] < 0 for species, n in jump.change)
        )
        time = self.time + float(np.array(self._state.sums)[TIME])
        failure = Failure(INVALID, time, state, self._lane_rates(lane), last=next(overdrawn, -1))
        raise explain(system, failure, self._run.max_jumps)
