"""Drive ParRep's kernel along one accelerated path, piece by piece."""

import functools
from typing import Any

import jax
import numpy as np

from ..kernels.process import INVALID, Given, Plan, Process, process_of
from ..kernels.replicas import VISITS, ParRep, Replicas
from ..kernels.streams import path_key
from ..network.evaluate import evaluate, tabulate
from .faults import explain
from .kernel import compile_for
from .run import Run

FIRST_SPAN = 256.0  # Synchronous steps in a piece.
PIECES = 256  # Neighbouring pieces are merged beyond this many.
SLICE_STEPS = 5e4  # Between two looks at the clock and at Ctrl-C.


@functools.lru_cache(maxsize=32)
def _compiled(process: Process, embedded: bool, fleming_viot: bool, replicas: int, device: Any) -> tuple:
    kernel, starts = ParRep(process, embedded, fleming_viot), np.zeros(len(process.system.variables))

    def given(keys: Any, coefficients: Any) -> Given:
        return Given(keys, np.zeros(replicas), process.layout.pack(coefficients), ())

    def begin(starts: Any, keys: Any, coefficients: Any) -> Replicas:
        return kernel.begin(starts, given(keys, coefficients))

    def advance(state: Replicas, keys: Any, coefficients: Any, *limits: Any) -> Replicas:
        return kernel.advance(state, given(keys, coefficients), *limits)

    inputs = np.zeros(replicas, np.uint64), np.zeros(len(process.symbols.coefficient))
    compiled_begin = compile_for(begin, device, starts, *inputs)
    return compiled_begin, compile_for(advance, device, compiled_begin(starts, *inputs), *inputs, np.zeros(2), 0.0, 0.0)


class ReplicaPath:
    """The plan's outputs label the sets. Its recorder holds the integrals, of which the first is time."""

    def __init__(
        self,
        run: Run,
        plan: Plan,
        constants: Any,
        seed: int,
        replicas: int,
        thresholds: np.ndarray,
        embedded: bool,
        fleming_viot: bool,
    ) -> None:
        self.run, self.constants, self.replicas, self.thresholds = run, constants, replicas, thresholds
        device = run.workers.here.device
        self.process = process_of(plan, device.platform)
        keys = path_key(np.full(replicas, seed, np.uint64), np.arange(replicas, dtype=np.uint64))
        self._inputs = keys, tabulate(self.process.symbols.coefficient, constants, ())
        with jax.enable_x64(True):
            begin, self._advance = _compiled(self.process, embedded, fleming_viot, replicas, device)
            self._state: Replicas = begin(tabulate(plan.system.starts, constants, ()), *self._inputs)
        self.pieces: list[np.ndarray] = []  # The integrals over each.
        self.entries: list[np.ndarray] = []  # States by which a set was entered, at most one a piece.
        self.steps = np.zeros(3)  # By stage.
        self.time, self.jumps, self.exits, self.absorbed = 0.0, 0.0, 0, False
        self._span = FIRST_SPAN

    @property
    def speedup(self) -> float:
        return float(self.jumps / self.steps.sum())

    def add_piece(self, horizon: float, deadline: float) -> list[np.ndarray]:
        """Go on by one piece, or to the horizon. Returns the visits that ended, as rows of label, time and jumps."""
        if len(self.pieces) == PIECES:
            self.pieces = [a + b for a, b in zip(self.pieces[::2], self.pieces[1::2], strict=True)]
            self.entries, self._span = self.entries[::2], 2 * self._span
        piece, visits = np.zeros(self.process.plan.recorder.columns), []
        goal, jumps, exits = self.steps.sum() + self._span, self.jumps, self.exits
        while self.steps.sum() < goal and piece[0] < horizon - self.time and self.run.seconds < deadline:
            # With room for one more visit in its log, the kernel returns at the next exit.
            logged = VISITS - 1 if self.exits == exits else 0
            state = self._slice(logged, min(goal - self.steps.sum(), SLICE_STEPS), horizon - self.time - piece[0])
            piece = piece + np.array(state.sums)
            visits.append(np.array(state.log)[logged : int(state.logged)].copy())
            self.exits += len(visits[-1])
            if logged and len(visits[-1]):
                self.entries.append(np.array(state.path.x)[:, 0])
        self.pieces.append(piece)
        self.time = horizon if piece[0] >= horizon - self.time > 0 else self.time + piece[0]
        self.absorbed = self.jumps == jumps and self.steps.sum() >= goal and not self._rates(0).any()
        return visits

    def _slice(self, logged: int, steps: float, time: float) -> Replicas:
        sums = np.zeros(self.process.plan.recorder.columns)
        state = self._state._replace(sums=sums, steps=np.zeros(3), jumps=np.float64(0), logged=np.int64(logged))  # type: ignore[arg-type]
        with jax.enable_x64(True):
            state = self._state = self._advance(state, *self._inputs, self.thresholds, float(steps), float(time))
        self._raise_faults()
        by_stage = np.array(state.steps)
        self.steps += by_stage
        self.jumps += float(state.jumps)
        self.run.jumps += int(by_stage[0] + self.replicas * by_stage[1:].sum())
        return state

    def _counts(self, lane: int) -> dict[str, float]:
        return dict(zip(self.process.system.variables, np.array(self._state.path.x)[:, lane], strict=True))

    def _rates(self, lane: int) -> np.ndarray:
        return np.array(
            evaluate([jump.rate for jump in self.process.system.jumps], self.constants | self._counts(lane))
        )

    def _raise_faults(self) -> None:
        for lane in np.flatnonzero(np.array(self._state.path.chosen) <= INVALID)[:1]:
            system, x = self.process.system, self._counts(lane)
            culprit = next((k for k, j in enumerate(system.jumps) if any(n < 0 and x[s] < 0 for s, n in j.change)), -1)
            raise explain(system, INVALID, self.time + float(self._state.sums[0]), x, self._rates(lane), culprit, 0)
