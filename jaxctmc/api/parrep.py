"""Steady states by parallel replica dynamics: one accelerated path, cut into batches for its error."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import special

from .. import methods
from ..estimators.mixing import relevant
from ..estimators.problem import Problem
from ..execution.faults import explain
from ..execution.kernel import compile_for
from ..execution.run import Run
from ..execution.settings import Effort, positive, whole
from ..kernels.process import INVALID, Given, Plan, Process, process_of
from ..kernels.replicas import ParRep, Replicas
from ..kernels.streams import derive, path_key
from ..kernels.tallies import Tallies, Term
from ..network.errors import ModelError, unknown
from ..network.evaluate import evaluate, tabulate
from ..network.expression import ONE, Expr, add, sym
from ..network.network import Network
from ..network.observables import observables
from ..network.structure import conservation_laws
from .pilot import fast_reactions, mean_rates
from .steady import Steady, shortfall

DEFAULT_STEPS = 30
PIECES = 256  # Neighbouring pieces of the path are merged beyond this many.
STEP_CAP = 3e7  # Synchronous steps, unless seconds or a horizon are given.
STAGES = ("decorrelation", "dephasing", "parallel")


@functools.lru_cache(maxsize=32)
def _compiled(process: Process, embedded: bool, fleming_viot: bool, replicas: int, device: Any) -> tuple:
    kernel, starts = ParRep(process, embedded, fleming_viot), np.zeros(len(process.system.variables))

    def given(keys: Any, coefficients: Any) -> Given:
        return Given(keys, np.zeros(replicas), process.layout.pack(coefficients), ())

    inputs = np.zeros(replicas, np.uint64), np.zeros(len(process.symbols.coefficient))
    begin = compile_for(lambda x, *both: kernel.begin(x, given(*both)), device, starts, *inputs)
    advance = compile_for(
        lambda s, k, c, *rest: kernel.advance(s, given(k, c), *rest),
        device,
        begin(starts, *inputs),
        *inputs,
        np.zeros(2),
        0.0,
        0.0,
    )
    return begin, advance


def _components(network: Network, sets: Any) -> Any:
    """A function that returns several numbers, as one function for each."""
    if not callable(sets):
        return sets
    counts, values = ({name: jnp.ones(()) for name in table} for table in (network.species, network.parameters))
    try:
        shape = np.shape(sets(counts, values))
    except KeyError:  # Parsing it names the key.
        return sets
    return [lambda x, p, i=i: sets(x, p)[i] for i in range(shape[0])] if shape else sets


def _labels(network: Network, method: methods.ParRep, rates: Any) -> dict[str, Expr]:
    if method.sets is not None:
        if method.fast is not None:
            raise ModelError("Give the metastable sets either by sets= or by fast=, not both.")
        return {o.label: o.expression for o in observables(network._model, _components(network, method.sets))[0]}
    listed = [method.fast] if isinstance(method.fast, (str, int)) else method.fast
    fast = fast_reactions(rates()) if listed is None else [network._reaction_index(r) for r in listed]
    laws = [add(*(sym(s) * n for s, n in law.items())) for law in conservation_laws(network._model, fast)]
    if not laws:
        raise ModelError("The fast reactions conserve nothing, so they define no metastable sets. Give sets=.")
    return {repr(law): law for law in laws}


def _estimate(pieces: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Ratio estimates from 28 batches after a burn-in of an eighth, allowing for their correlation."""
    batches = np.array(
        [
            part.sum(0)
            for part in np.array_split(np.array(pieces[len(pieces) // 8 :]), min(28, len(pieces) - len(pieces) // 8))
        ]
    )
    time, size = batches[:, :1], len(batches)
    value = batches[:, 1:].sum(0) / time.sum()
    residual = batches[:, 1:] - value * time
    residual *= np.abs(residual).max(0) > 1e-9 * np.abs(batches[:, 1:]).max(0)
    spread = (residual**2).sum(0)
    correlation = np.clip(np.nan_to_num((residual[1:] * residual[:-1]).sum(0) / spread) + 2 / size, 0, 0.99)
    effective = size * (1 - correlation) / (1 + correlation)
    stderr = np.sqrt(spread / (size - 1) / effective) / time.mean()
    return value[:count, None], stderr[:count, None], float(effective.min())


def run_parrep(run: Run, network: Network, problem: Problem, method: methods.ParRep, effort: Effort) -> Steady:
    if problem.wrt or problem.model.triggers or problem.classes is not None:
        raise ModelError(
            f"The method '{method.name}' does not apply to gradients, events or an averaged process. Use 'celr' or 'batch-means'."
        )
    if method.resampling not in ("fleming-viot", "rejection"):
        raise unknown("resampling", method.resampling, ("fleming-viot", "rejection"))
    replicas, embedded = whole(method.replicas, "replicas", 1, 2**14), method.name == "embedded-parrep"
    rates = functools.cache(lambda: mean_rates(run, problem))
    labels, system = _labels(network, method, rates), problem.system()
    given = [method.decorrelation or method.dephasing, method.dephasing or method.decorrelation]
    if embedded:
        thresholds = np.array([whole(DEFAULT_STEPS if n is None else n, "A threshold in steps") for n in given], float)
    else:
        thresholds = np.array(
            [DEFAULT_STEPS / max(rates().sum(), 1e-9) if t is None else positive(t, "A threshold") for t in given]
        )
    horizon = math.inf if method.horizon is None else positive(method.horizon, "horizon")
    integrands = [ONE, *problem.expressions, *map(sym, relevant(system, problem.expressions))]
    plan = Plan(
        system, tuple(labels.values()), Tallies(len(integrands), tuple(Term(i, f) for i, f in enumerate(integrands)))
    )
    device = run.workers.here.device
    process = process_of(plan, device.platform)
    keys = path_key(np.full(replicas, derive(run.seed, "replicas"), np.uint64), np.arange(replicas, dtype=np.uint64))
    inputs = keys, tabulate(process.symbols.coefficient, problem.constants, ())
    pieces: list[np.ndarray] = []
    visits, steps, jumps, span, exits = [], np.zeros(3), 0.0, 256.0, 0
    with jax.enable_x64(True):
        begin, advance = _compiled(process, embedded, method.resampling == "fleming-viot", replicas, device)
        state: Replicas = begin(tabulate(system.starts, problem.constants, ()), *inputs)
        while True:
            piece, goal, before = np.zeros(len(integrands)), steps.sum() + span, jumps
            while (
                steps.sum() < goal
                and piece[0] < horizon
                and run.seconds < (effort.seconds or np.inf) + (len(pieces) < 4)
            ):
                state = state._replace(sums=0 * piece, steps=np.zeros(3), jumps=np.float64(0), logged=np.int64(0))  # type: ignore[arg-type]
                state = advance(state, *inputs, thresholds, min(goal - steps.sum(), 5e4), float(horizon - piece[0]))
                _raise_faults(state, process, problem)
                piece, steps, jumps, exits = (
                    piece + np.array(state.sums),
                    steps + np.array(state.steps),
                    jumps + float(state.jumps),
                    exits + int(state.logged),
                )
                visits += [np.array(state.log)[: int(state.logged)]] if method.keep_visits else []
            pieces.append(piece)
            horizon -= piece[0]
            absorbed = jumps == before and steps.sum() >= goal and not any(_rates(state, process, problem, 0))
            over = horizon <= 0 or run.seconds >= (effort.seconds or np.inf) or absorbed
            over |= steps.sum() > STEP_CAP and not effort.seconds and method.horizon is None
            if over or len(pieces) % 64 == 0:
                value, stderr, effective = _estimate(pieces, len(problem.expressions))
                quantile = float(special.stdtrit(max(effective - 1, 1), 0.975))
                met = (
                    effort.tolerant
                    and effective > 14
                    and exits >= 100
                    and shortfall(problem, value, stderr, effort, quantile) <= 1
                )
                if over or met or (exits >= (effort.paths or np.inf) and effective > 14):
                    break
            run.progress.show("steps", steps.sum(), STEP_CAP)
            if len(pieces) == PIECES:
                pieces, span = [a + b for a, b in zip(pieces[::2], pieces[1::2], strict=True)], 2 * span
    run.jumps += int(steps[0] + replicas * steps[1:].sum())
    notes = ["The tolerance was not met within the budget."] if effort.tolerant and not met else []
    if not effective >= 4 or exits < 30 or absorbed:
        stderr = stderr + np.inf
        notes = [
            "No steady state was found: the path drifts, is absorbed, or left too few sets. Its error is given as infinite."
        ]
    details = {
        "degrees_of_freedom": max(effective - 1, 1), "speedup": jumps / steps.sum(), "steps": int(steps.sum()), "exits": exits,
        "stages": dict(zip(STAGES, (steps / steps.sum()).tolist(), strict=True)), "simulated_time": float(np.sum(pieces, 0)[0]),
        "thresholds": thresholds.tolist(), "unbiased": False,
    }  # fmt: skip
    arrays = None
    if method.keep_visits:
        log = np.concatenate(visits)
        arrays = {"visit_set": xr.DataArray(log[:, :-2], {"label": list(labels)}, ("visit", "label"))}
        arrays |= {
            "visit_time": xr.DataArray(log[:, -2], dims="visit"),
            "visit_jumps": xr.DataArray(log[:, -1], dims="visit"),
        }
    return Steady(value, stderr, replicas, details, tuple(notes), arrays)


def _state(state: Replicas, process: Process, lane: int) -> dict[str, float]:
    return dict(zip(process.system.variables, np.array(state.path.x)[:, lane], strict=True))


def _rates(state: Replicas, process: Process, problem: Problem, lane: int) -> np.ndarray:
    rates = [jump.rate for jump in process.system.jumps]
    return np.array(evaluate(rates, problem.constants | _state(state, process, lane)))


def _raise_faults(state: Replicas, process: Process, problem: Problem) -> None:
    for lane in np.flatnonzero(np.array(state.path.chosen) <= INVALID)[:1]:
        system, x = process.system, _state(state, process, lane)
        culprit = next((k for k, j in enumerate(system.jumps) if any(n < 0 and x[s] < 0 for s, n in j.change)), -1)
        raise explain(system, INVALID, float(state.sums[0]), x, _rates(state, process, problem, lane), culprit, 0)
