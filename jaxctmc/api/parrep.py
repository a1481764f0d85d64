"""Steady states by parallel replica dynamics: one accelerated path, cut into batches for its error."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import special

from .. import methods
from ..estimators.mixing import relevant
from ..estimators.problem import Problem
from ..execution.replica_path import ReplicaPath
from ..execution.run import Run
from ..execution.settings import Effort, positive, whole
from ..execution.stopping import Z95
from ..kernels.process import Plan
from ..kernels.streams import derive
from ..kernels.tallies import Tallies, Term
from ..network.errors import ModelError, unknown
from ..network.expression import ONE, Expr, add, sym
from ..network.network import Network
from ..network.observables import observables
from ..network.structure import conservation_laws
from .batch_means import NEGLIGIBLE_BIAS, simulate_steady
from .dephasing import measure_relaxation
from .excursions import Explorer, Settled, Unreturned
from .pilot import fast_reactions, mean_rates
from .steady import Steady, shortfall

DEFAULT_STEPS = 30
STEP_CAP = 3e7  # Synchronous steps, unless seconds or a horizon are given.
STAGES = ("decorrelation", "dephasing", "parallel")
LOOK_EVERY = 64  # Pieces.
BATCHES, LEAST_EFFECTIVE = 28, 14
LEAST_EXITS, STOP_EXITS = 30, 100  # For an error at all, and to stop on it.
SHORTEST_VISIT = 128  # Jumps. A shorter visit ends before each of the default replicas has made one.
LEAST_SPEEDUP = 2  # Below this, a long run is left to independent chains.
MOST_LENGTHENINGS = 4


class _Averages(NamedTuple):
    """Of the observables, then of the species that matter to them."""

    value: np.ndarray
    stderr: np.ndarray
    spread: np.ndarray  # The standard deviation along the path.
    effective: float  # Batches, allowing for their correlation.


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


def given_labels(network: Network, method: methods.ParRep) -> dict[str, Expr] | None:
    if method.sets is None:
        return None
    if method.fast is not None:
        raise ModelError("Give the metastable sets either by sets= or by fast=, not both.")
    return {o.label: o.expression for o in observables(network._model, _components(network, method.sets))[0]}


def _conserved_labels(network: Network, method: methods.ParRep, rates: Callable[[], np.ndarray]) -> dict[str, Expr]:
    listed = [method.fast] if isinstance(method.fast, (str, int)) else method.fast
    fast = fast_reactions(rates()) if listed is None else [network._reaction_index(r) for r in listed]
    laws = [add(*(sym(s) * n for s, n in law.items())) for law in conservation_laws(network._model, fast)]
    if not laws:
        raise ModelError("The fast reactions conserve nothing, so they define no metastable sets. Give sets=.")
    return {repr(law): law for law in laws}


def _thresholds(method: methods.ParRep, rates: Callable[[], np.ndarray]) -> np.ndarray:
    given = [method.decorrelation or method.dephasing, method.dephasing or method.decorrelation]
    if method.name == "embedded-parrep":
        return np.array([whole(DEFAULT_STEPS if n is None else n, "A threshold in steps") for n in given], float)
    return np.array(
        [DEFAULT_STEPS / max(rates().sum(), 1e-9) if t is None else positive(t, "A threshold") for t in given]
    )


def _averages(pieces: list[np.ndarray]) -> _Averages:
    """Ratio estimates from batches, after a burn-in of an eighth. A piece holds time, the integrals, and those of the squares."""
    kept = np.array(pieces[len(pieces) // 8 :])
    batches = np.array([part.sum(0) for part in np.array_split(kept, min(BATCHES, len(kept)))])
    time, (sums, squares), size = batches[:, :1], np.split(batches[:, 1:], 2, 1), len(batches)
    value = sums.sum(0) / time.sum()
    residual = sums - value * time
    residual *= np.abs(residual).max(0) > 1e-9 * np.abs(sums).max(0)
    scatter = (residual**2).sum(0)
    correlation = np.clip(np.nan_to_num((residual[1:] * residual[:-1]).sum(0) / scatter) + 2 / size, 0, 0.99)
    effective = size * (1 - correlation) / (1 + correlation)
    stderr = np.sqrt(scatter / (size - 1) / effective) / time.mean()
    spread = np.sqrt(np.maximum(squares.sum(0) / time.sum() - value**2, 0)) * (scatter > 0)
    return _Averages(value, stderr, spread, float(effective.min()))


class _NotMetastable(Exception):
    """Independent chains take over."""


class _Dynamics:
    def __init__(
        self,
        run: Run,
        network: Network,
        problem: Problem,
        method: methods.ParRep,
        effort: Effort,
        note: Callable[[str], None],
    ) -> None:
        self.run, self.problem, self.method, self.effort, self.note = run, problem, method, effort, note
        self.replicas, self.embedded = whole(method.replicas, "replicas", 1, 2**14), method.name == "embedded-parrep"
        rates = functools.cache(lambda: mean_rates(run, problem))
        self.labels = given_labels(network, method) or _conserved_labels(network, method, rates)
        self.horizon = math.inf if method.horizon is None else positive(method.horizon, "horizon")
        self.observed, system = len(problem.expressions), problem.system()
        averaged = [*problem.expressions, *map(sym, relevant(system, problem.expressions))]
        integrands = [ONE, *averaged, *(f * f for f in averaged)]
        tallies = Tallies(len(integrands), tuple(Term(i, f) for i, f in enumerate(integrands)))
        self.plan = Plan(system, tuple(self.labels.values()), tallies)
        self.attempts, self.warned = 0, False
        self._begin(_thresholds(method, rates))

    def _begin(self, thresholds: np.ndarray) -> None:
        seed = derive(self.run.seed, "replicas" + " again" * self.attempts)
        fleming_viot = self.method.resampling == "fleming-viot"
        self.path = ReplicaPath(
            self.run, self.plan, self.problem.constants, seed, self.replicas, thresholds, self.embedded, fleming_viot
        )
        self.visits: list[np.ndarray] = []
        self.bias, self.measured_early, self.need = np.zeros(self.observed), False, math.inf
        self.attempts += 1

    def _is_spent(self) -> bool:
        path, seconds = self.path, self.effort.seconds
        capped = path.steps.sum() > STEP_CAP and not seconds and self.method.horizon is None
        return path.time >= self.horizon or self.run.seconds >= (seconds or np.inf) or path.absorbed or capped

    def follow(self) -> _Averages:
        """Go on until the effort is spent, starting over whenever the thresholds prove too short."""
        while True:
            path = self.path
            # A few pieces are needed for any answer, so they may overrun by a second.
            visits = path.add_piece(self.horizon, (self.effort.seconds or np.inf) + (len(path.pieces) < 4))
            self.visits += visits if self.method.keep_visits else []
            self.run.progress.show("steps", path.steps.sum(), STEP_CAP)
            spent = self._is_spent()
            if not spent and len(path.pieces) % LOOK_EVERY:
                continue
            averages = _averages(path.pieces)
            done = self._has_enough(averages) or spent
            if not done:
                self._check_metastability()
            if path.exits >= LEAST_EXITS and (done or not self.measured_early):
                self._check_thresholds(averages, done)
            if done and path is self.path:
                return averages

    def _has_enough(self, averages: _Averages) -> bool:
        effort, exits, count = self.effort, self.path.exits, self.observed
        if effort.tolerant:
            quantile = float(special.stdtrit(max(averages.effective - 1, 1), 0.975))
            self.need = shortfall(
                self.problem, averages.value[:count, None], averages.stderr[:count, None], effort, quantile
            )
        if not averages.effective > LEAST_EFFECTIVE or exits < STOP_EXITS:
            self.need = max(self.need, 2)
        return self.need <= 1 or (exits >= (effort.paths or np.inf) and averages.effective > LEAST_EFFECTIVE)

    def _check_metastability(self) -> None:
        path = self.path
        if self.warned or path.exits < LEAST_EXITS:
            return
        # Visits alone would not tell: a path may cross the edge of a deep set many times on its way out.
        is_brief = path.jumps / path.exits < min(self.replicas, SHORTEST_VISIT) and path.speedup < 2 * LEAST_SPEEDUP
        is_endless = (
            path.speedup < LEAST_SPEEDUP and self.effort.tolerant and self.need * path.steps.sum() > STEP_CAP / 3
        )
        if not (is_brief or is_endless):
            return
        self.warned, needs_path = True, self.method.keep_visits or self.method.horizon is not None
        self.note(
            f"The sets are not metastable: a visit lasts {path.jumps / path.exits:.0f} jumps, and {self.replicas} replicas give a "
            f"speed-up of {path.speedup:.2g}. "
            + ("Plain simulation would be far sooner." if needs_path else "Independent chains (batch-means) take over.")
        )
        if not needs_path:
            raise _NotMetastable

    def _check_thresholds(self, averages: _Averages, done: bool) -> None:
        """Measure the bias of the thresholds. Unless the user set them, start over with ones that make it negligible."""
        path, method, count = self.path, self.method, self.observed
        name, labels = f"relaxation {self.attempts} {done}", list(self.labels.values())
        relaxation = measure_relaxation(self.run, self.problem, labels, np.array(path.entries), self.embedded, name)
        spread, stderr = averages.spread[:count], averages.stderr[:count]
        if self.effort.tolerant and not done:
            allowed = np.maximum(self.effort.atol or 0, (self.effort.rtol or 0) * np.abs(averages.value[:count]))
            stderr = np.minimum(stderr, allowed / Z95)
        negligible = NEGLIGIBLE_BIAS * np.nan_to_num(stderr / spread, nan=np.inf, posinf=np.inf).min()
        bias, self.measured_early = relaxation.bias(path.thresholds, self.replicas), True
        self.bias, self.adequate = bias * spread, path.thresholds
        if not bias > negligible > 0:
            return
        while relaxation.bias(self.adequate, self.replicas) > negligible / 3:  # The margin spares another start.
            self.adequate = np.ceil(1.25 * self.adequate) if self.embedded else 1.25 * self.adequate
        is_free = method.decorrelation is None and method.dephasing is None
        if is_free and self.attempts <= MOST_LENGTHENINGS and self.run.seconds < (self.effort.seconds or np.inf) / 2:
            self._begin(self.adequate)

    def details(self) -> dict[str, Any]:
        path = self.path
        return {
            "speedup": path.speedup,
            "steps": int(path.steps.sum()),
            "exits": path.exits,
            "stages": dict(zip(STAGES, (path.steps / path.steps.sum()).tolist(), strict=True)),
            "simulated_time": float(np.sum(path.pieces, 0)[0]),
            "thresholds": path.thresholds.tolist(),
        }

    def _with_errors(self, averages: _Averages) -> tuple[np.ndarray, list[str]]:
        """The standard error with all that adds to it, and the notes."""
        path, count = self.path, self.observed
        value, stderr = averages.value[:count], averages.stderr[:count]
        try:
            if not averages.effective >= 4 or path.exits < LEAST_EXITS or path.absorbed:
                raise Unreturned("the path drifts, is absorbed, or left too few sets")
            settled = Settled(averages.value[count:], averages.stderr[count:], averages.spread[count:], value)
            explorer = Explorer(self.run, self.problem, settled, path.time / path.exits, self.effort.seconds)
            stderr = np.maximum(stderr, explorer.explore().least_error(path.time))
        except Unreturned as error:
            return stderr + np.inf, [f"No steady state was found: {error}. Its error is given as infinite."]
        notes = ["The tolerance was not met within the budget."] if self.effort.tolerant and self.need > 1 else []
        if (self.bias > stderr).any():
            notes.append(
                f"The thresholds are too short for these sets, so the error includes a bound on their bias. "
                f"Use decorrelation={self.adequate[0]:.3g} and dephasing={self.adequate[1]:.3g}."
            )
        return np.where(self.bias > NEGLIGIBLE_BIAS * stderr, np.hypot(stderr, self.bias), stderr), notes

    def steady(self, averages: _Averages) -> Steady:
        stderr, notes = self._with_errors(averages)
        details = {"degrees_of_freedom": max(averages.effective - 1, 1), **self.details(), "unbiased": False}
        arrays = None
        if self.method.keep_visits:
            log = np.concatenate(self.visits)
            arrays = {
                "visit_set": xr.DataArray(log[:, :-2], {"label": list(self.labels)}, ("visit", "label")),
                "visit_time": xr.DataArray(log[:, -2], dims="visit"),
                "visit_jumps": xr.DataArray(log[:, -1], dims="visit"),
            }
        return Steady(
            averages.value[: self.observed, None], stderr[:, None], self.replicas, details, tuple(notes), arrays
        )


def run_parrep(
    run: Run, network: Network, problem: Problem, method: methods.ParRep, effort: Effort, note: Callable[[str], None]
) -> Steady:
    """`note` warns at once, since the run may be long."""
    if problem.wrt or problem.model.triggers or problem.classes is not None:
        raise ModelError(
            f"The method '{method.name}' does not apply to gradients, events or an averaged process. Use 'celr' or 'batch-means'."
        )
    if method.resampling not in ("fleming-viot", "rejection"):
        raise unknown("resampling", method.resampling, ("fleming-viot", "rejection"))
    dynamics = _Dynamics(run, network, problem, method, effort, note)
    try:
        return dynamics.steady(dynamics.follow())
    except _NotMetastable:
        steady = simulate_steady(run, problem, methods.BatchMeans(), {}, effort)
        return steady._replace(details=dynamics.details() | steady.details, method="batch-means")
