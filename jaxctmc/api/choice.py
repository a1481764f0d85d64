"""From a method's name or settings to its estimator, and the choice behind `auto`."""

import contextlib
from typing import Any

import numpy as np
from scipy import special

from .. import methods
from ..estimators import likelihood_ratio, pathwise
from ..estimators.differences import differences
from ..estimators.moments import Reading
from ..estimators.problem import Estimator, Problem
from ..execution.run import Run
from ..execution.settings import Effort, positive
from ..execution.stopping import STOP_SUPPORT, Z95, Estimation, Target
from ..network.errors import ModelError, SimulationError, unknown
from .floors import find_falls

GRADIENTS: dict[str, Any] = {
    **dict.fromkeys(("auto", "lr", "clr", "lr-cv")),
    **dict.fromkeys(("irn", "crn", "crp", "cfd"), methods.Difference),
    **dict.fromkeys(("pathwise", "rpd"), methods.Pathwise),
    **dict.fromkeys(("hybrid", "rpd-hybrid"), methods.Hybrid),
}
HESSIANS: dict[str, Any] = {
    "auto": None,
    "lr": None,
    **dict.fromkeys(("irn", "crn", "crp", "cfd2"), methods.Difference),
}
DEFAULT_STEPS = {1: 0.02, 2: 0.1}
SMALL_JOB = 4e8  # Jumps. Less is done before another method would have compiled.
JUMPS_A_SECOND = 1.5e8  # Only to size a pilot under `seconds=`.
PILOT_SHARE = 0.01
AUTO_CLOCKS = 150  # Reactions times parameters, up to which `auto` tries pathwise derivatives.
CHECK_PATHS = 512  # The least of `clr`, against which `auto` checks a pathwise method.
FALSE_ALARMS = 1e-5  # Of that check. One costs only time.


def build(run: Run, problem: Problem, method: Any, order: int = 1) -> Estimator:
    name = method if isinstance(method, str) else method.name
    if problem.classes is not None:
        problem.classes.check_method(name, order)
    if isinstance(method, str):
        return likelihood_ratio.gradient(problem, name) if order == 1 else likelihood_ratio.hessian(problem)
    if isinstance(method, methods.Difference):
        if method.sampler not in ("direct", "next-reaction"):
            raise unknown("sampler", method.sampler, ("direct", "next-reaction"))
        step = positive(DEFAULT_STEPS[order] if method.step is None else method.step, "step")
        return differences(problem, name, step, method.relative, method.centred, order, method.sampler)
    window = None if method.window is None else positive(method.window, "window")
    pathwise.check_size(problem)
    regularised, approximation = name.startswith("rpd"), pathwise.Approximation()
    if isinstance(method, methods.Pathwise):
        pathwise.check_applies(problem, name, method.force)
    else:
        cap = None if method.cap is None else positive(method.cap, "cap")
        approximation = pathwise.Approximation(positive(method.delta, "delta"), cap)
    falls = find_falls(run, problem, approximation)
    if isinstance(method, methods.Pathwise) and method.force:
        return pathwise.pathwise(problem, falls, regularised, window)
    return pathwise.hybrid(problem, approximation, falls, regularised, window)._replace(name=name)


def contradicts(witness: Reading, reading: Reading) -> bool:
    """Whether two independent estimates are further apart than chance allows, where the witness can be trusted."""
    gap = np.abs(witness.value - reading.value) / np.sqrt(witness.variance + reading.variance)
    trusted = (witness.support >= STOP_SUPPORT) & (witness.variance > 0) & np.isfinite(gap)
    return bool((gap[trusted] > -special.ndtri(FALSE_ALARMS / 2 / gap.size)).any())


def _price(pilot: Estimation, weights: np.ndarray) -> float:
    """Variance times work, raised by its own uncertainty: a small pilot flatters heavy tails."""
    reading = pilot.reading()
    spread = np.nan_to_num(reading.variance * weights)
    support = (spread * np.clip(reading.support, 0, pilot.paths)).sum() / spread.sum() if spread.any() else np.inf
    shares = np.array(pilot.shares(weights))
    if np.isnan(reading.value[weights > 0]).any():
        return np.inf
    return float(
        (pilot.variances(weights) / shares).sum() * (pilot.costs() @ shares) * (1 + 2 / np.sqrt(support) + 40 / support)
    )


class Auto:
    """Chooses the gradient method with the least variance times counted work, and checks it against `clr`.

    The pilots have streams of their own, so the choice cannot bias the estimate.
    """

    def __init__(self, run: Run, problem: Problem, effort: Effort, target: Target, allow_bias: bool) -> None:
        self.run, self.problem, self.effort, self.target, self.allow_bias = run, problem, effort, target, allow_bias
        self.centred = Estimation(run, likelihood_ratio.gradient(problem, "clr"), problem.classes, "pilot")

    def choose(self) -> tuple[str, str]:
        """The method's name, and the reason."""
        name, reason = self.run.remember("method", self._choose)
        return name, reason

    def refutes(self, name: str, reading: Reading) -> bool:
        """Whether the pilot of `clr` contradicts what a pathwise method found. Its mean can hide in a tail."""
        if name not in ("pathwise", "hybrid"):
            return False
        paths = self.run.remember("check", lambda: max(self.centred.paths, CHECK_PATHS // self.problem.points, 32))
        return contradicts(self.centred.extend_to(paths).reading(), reading)

    def _choose(self) -> tuple[str, str]:
        problem, effort = self.problem, self.effort
        if problem.classes is not None:
            return "clr", "auto chose clr, as it does for an averaged process."
        has_zero = any(np.any(problem.constants[key] == 0) for key in problem.wrt)
        if self.allow_bias and (self.centred.estimator.blocked or has_zero):
            return "cfd", "auto chose cfd, since a likelihood ratio cannot serve every parameter here."
        if (effort.paths or np.inf) <= 2048 or (effort.seconds or np.inf) < 2 or (work := self._work()) < SMALL_JOB:
            return "clr", "auto chose clr: the job is too small to repay a pilot and the compilation of other methods."
        pilots = self._pilots(PILOT_SHARE * min(work, 1e10) / (1 + effort.tolerant))
        refuted = [name for name, pilot in pilots.items() if self.refutes(name, pilot.reading())]
        weights = self.target.weights(self.centred.reading(), effort)
        prices = {name: _price(pilot, weights) for name, pilot in pilots.items() if name not in refuted}
        prices["lr-cv"] *= 1.15
        best = min(prices, key=lambda name: prices[name])
        if len(pilots[best].samples) > 1:
            self.run.remember(f"split {best}", lambda: pilots[best].shares(weights))
        listed = (
            ", ".join(f"{name} {price / prices[best]:.3g}" for name, price in prices.items())
            if prices[best]
            else "all 0"
        )
        dropped = "".join(f" The pilot of {name} disagreed with that of clr." for name in refuted)
        return best, f"auto chose {best}. Variance times work in the pilot, relative to it: {listed}.{dropped}"

    def _work(self) -> float:
        """The jumps that `clr` would take."""
        effort, first = self.effort, self.centred.extend_to(max(256 // self.problem.points, 16))
        each, reading = first.samples[0].work / first.paths, first.reading()
        work = min((effort.paths or np.inf) * each, (effort.seconds or np.inf) * JUMPS_A_SECOND)
        if not effort.tolerant:
            return work
        need = np.nan_to_num(Z95**2 * reading.variance / self.target.allowed(reading, effort) ** 2, posinf=1e30).max()
        return min(work, need * first.paths * each)

    def _pilots(self, jumps: float) -> dict[str, Estimation]:
        """Each candidate after about the work of so many jumps of `clr`."""
        run, problem, centred = self.run, self.problem, self.centred
        each, budget = centred.samples[0].work / centred.paths, jumps * centred.estimator.samplings[0].jump_cost

        def extended(pilot: Estimation) -> Estimation:
            cost = each * np.mean([s.jump_cost * s.points / problem.points for s in pilot.estimator.samplings])
            return pilot.extend_to(int(np.clip(budget / cost, max(512 // problem.points, 32), 200_000)))

        pilots = {"clr": extended(centred), "lr-cv": Estimation(run, likelihood_ratio.gradient(problem, "lr-cv"))}
        pilots["lr-cv"].samples = centred.samples  # It reads the same paths.
        candidates: list[Any] = [methods.Hybrid()] * (len(problem.model.channels) * len(problem.wrt) <= AUTO_CLOCKS)
        for method in candidates + [methods.Difference("cfd")] * self.allow_bias:
            # The approximate process or a step may run away where the model itself does not.
            with contextlib.suppress(SimulationError):
                estimator = build(run, problem, method)
                name = "pathwise" if method.name == "hybrid" and len(estimator.samplings) == 1 else method.name
                pilots[name] = extended(Estimation(run, estimator, purpose="pilot"))
        return pilots


def require_parameters(problem: Problem) -> None:
    if not problem.wrt:
        raise ModelError(
            "There is no parameter to differentiate by. Give rates as named parameters, not as plain numbers."
        )
