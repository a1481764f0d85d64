"""From a method's name or settings to its estimator, and the choice behind `auto`."""

from typing import Any

import numpy as np

from .. import methods
from ..estimators import likelihood_ratio, pathwise
from ..estimators.differences import differences
from ..estimators.problem import Estimator, Problem
from ..execution.run import Run
from ..execution.settings import Effort, positive
from ..execution.stopping import Z95, Estimation, Target
from ..network.errors import ModelError, unknown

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


def build(problem: Problem, method: Any, order: int = 1) -> Estimator:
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
    if isinstance(method, methods.Pathwise):
        return pathwise.pathwise(problem, name == "rpd", window, method.force)
    cap = None if method.cap is None else positive(method.cap, "cap")
    return pathwise.hybrid(problem, name == "rpd-hybrid", window, positive(method.delta, "delta"), cap)


def _price(pilot: Estimation, weights: np.ndarray) -> float:
    """Variance times work, raised by its own uncertainty: a small pilot flatters heavy tails."""
    reading = pilot.reading()
    spread = np.nan_to_num(reading.variance * weights)
    support = (spread * np.minimum(reading.support, pilot.paths)).sum() / spread.sum() if spread.any() else np.inf
    shares = np.array(pilot.shares(weights))
    if np.isnan(reading.value[weights > 0]).any():
        return np.inf
    return float(
        (pilot.variances(weights) / shares).sum() * (pilot.costs() @ shares) * (1 + 2 / np.sqrt(support) + 40 / support)
    )


def choose(run: Run, problem: Problem, effort: Effort, target: Target, allow_bias: bool) -> tuple[str, str]:
    """The name of the gradient method with the least variance times counted work, and the reason."""
    centred = likelihood_ratio.gradient(problem, "clr")
    if problem.classes is not None:
        return "clr", "auto chose clr, as it does for an averaged process."
    if allow_bias and (centred.blocked or any(np.any(problem.constants[key] == 0) for key in problem.wrt)):
        return "cfd", "auto chose cfd, since a likelihood ratio cannot serve every parameter here."
    small = "clr", "auto chose clr: the job is too small to repay a pilot and the compilation of other methods."
    if (effort.paths or np.inf) <= 2048 or (effort.seconds or np.inf) < 2:
        return small
    # The pilots have streams of their own, so the choice cannot bias the estimate.
    first = Estimation(run, centred, purpose="pilot").extend_to(max(256 // problem.points, 16))
    each, reading = first.samples[0].work / first.paths, first.reading()
    work = min((effort.paths or np.inf) * each, (effort.seconds or np.inf) * JUMPS_A_SECOND)
    if effort.tolerant:
        need = np.nan_to_num(Z95**2 * reading.variance / target.allowed(reading, effort) ** 2, posinf=1e30).max()
        work = min(work, need * first.paths * each)
    if work < SMALL_JOB:
        return small
    candidates = {"lr-cv": likelihood_ratio.gradient(problem, "lr-cv")}
    if len(problem.model.channels) * len(problem.wrt) <= AUTO_CLOCKS:
        name = "hybrid" if pathwise.obstacle(problem, problem.system()) else "pathwise"
        candidates[name] = pathwise.hybrid(problem, regularised=False)._replace(name=name)
    if allow_bias:
        candidates["cfd"] = build(problem, methods.Difference("cfd"))
    budget = PILOT_SHARE * min(work, 1e10) / (1 + effort.tolerant) * centred.samplings[0].jump_cost
    pilots = {"clr": first}
    for name, estimator in {"clr": centred, **candidates}.items():
        pilot = pilots.setdefault(name, Estimation(run, estimator, purpose="pilot"))
        if name == "lr-cv":  # It reads the same paths.
            pilot.samples = first.samples
            continue
        cost = each * np.mean([s.jump_cost * s.points / problem.points for s in estimator.samplings])
        try:
            pilot.extend_to(int(np.clip(budget / cost, max(512 // problem.points, 32), 200_000)))
        except RuntimeError:  # The approximate process or a step ran away where the model itself does not.
            if name == "clr":
                raise
            del pilots[name]
    weights = target.weights(first.reading(), effort)
    prices = {name: _price(pilot, weights) * (1.15 if name == "lr-cv" else 1) for name, pilot in pilots.items()}
    best = min(prices, key=lambda name: prices[name])
    if len(pilots[best].samples) > 1:
        run.remember(f"split {best}", lambda: pilots[best].shares(weights))
    listed = (
        ", ".join(f"{name} {price / prices[best]:.3g}" for name, price in prices.items()) if prices[best] else "all 0"
    )
    return best, f"auto chose {best}. Variance times work in the pilot, relative to it: {listed}."


def require_parameters(problem: Problem) -> None:
    if not problem.wrt:
        raise ModelError(
            "There is no parameter to differentiate by. Give rates as named parameters, not as plain numbers."
        )
