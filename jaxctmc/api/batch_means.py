"""Steady states by time averages on independent chains (Hashemi et al., 2016, sections III A and IV).

Chains are independent, so their spread is an honest error whatever the correlation within
one. What remains to be shown is that they have forgotten their start.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import methods
from ..estimators.likelihood_ratio import directions
from ..estimators.mixing import relevant, slowest_correlation, z_score
from ..estimators.problem import Problem
from ..estimators.recording import Recording
from ..estimators.scores import score_terms
from ..estimators.window_bias import WindowBias
from ..execution.chains import Chains, scatter
from ..execution.faults import Runaway
from ..execution.run import Run
from ..execution.settings import Effort, positive, whole
from ..execution.stopping import STOP_SUPPORT, WORK_CAP, ZERO_CAP
from ..network.calculus import differentiate
from ..network.errors import SimulationError, shorten
from ..network.evaluate import tabulate
from ..network.expression import add, sym
from ..network.observables import Observable
from .excursions import Excursions, Explorer, Settled, Unreturned, watched_species
from .steady import Steady, shortfall

WINDOWS = 8  # In one look at the mixing.
MIXED = 0.5  # The correlation across a window, below which it counts as short of the mixing time.
SETTLING_CAP, GROWING_CAP = 1e10, 1e9  # Jumps; the second while counts or their spread keep growing.
NEGLIGIBLE_BIAS = 0.5  # Measured, in standard errors. Intervals that ignore less still cover 93% of the time.
BIAS_NOISE = 0.3  # In standard errors: about the most that chance adds to the measured bias.
MOST_LENGTHENINGS = 6


class _Average(NamedTuple):
    steady: Steady
    excess: float  # If the batches must be longer: their bias over what is negligible, at its worst.


class _Simulation:
    def __init__(
        self,
        run: Run,
        problem: Problem,
        method: methods.BatchMeans,
        blocked: Mapping[str, str],
        effort: Effort,
        foresee: Callable[[float], None],
    ) -> None:
        self.foresee = foresee
        self.run, self.problem, self.method, self.effort = run, problem, method, effort
        self.count = whole(method.chains, "chains", 16, 2**20)
        self.count += -self.count % problem.points
        system, along = directions(problem, problem.system(), dict(blocked))
        recording, fs = Recording(problem), problem.expressions

        def record(expressions: list, start: float | None) -> np.ndarray:
            return recording.observe(expressions, [Observable("", e, start) for e in expressions]).columns

        record([sym(name) for name in system.variables], None)
        ergodic = None if method.name in ("lr", "clr") else 0.0
        self.integrals, self.factors = record(fs, 0.0), record(fs, ergodic)
        self.slopes = record([differentiate(f, d) for f in fs for d in along], 0.0) if along else np.zeros(0, int)
        self.scores = recording.tally(score_terms(system, along)).columns if along else np.zeros(0, int)
        self.names = relevant(system, fs)
        watched = [sym(name) for name in self.names] if problem.classes is None else problem.classes.watched(self.names)
        self.watched = record([*watched, *fs], None)
        self.counts = record(list(watched_species(problem).values()), None)
        self.rate = record([add(*(jump.rate for jump in system.jumps))], None)[0]
        self.system, self.constants = system, {key: np.ravel(value)[0] for key, value in problem.constants.items()}
        starts = tabulate(system.starts, problem.constants, (problem.points,))
        self.chains = Chains(
            run,
            recording.plan(system),
            self.constants,
            np.resize(starts, (self.count, starts.shape[1])),
            problem.classes,
        )
        self.rows = self.chains.advance(0.0, 1)
        rate = self.rows[0, 0, self.rate]
        self.window, self.correlation = 1 / rate if 0 < rate < np.inf else 1.0, 1.0

    def increments(self, columns: np.ndarray) -> np.ndarray:
        return np.diff(self.rows[..., columns], axis=1, prepend=0)

    def settle(self, moved: int = 0) -> str | None:
        """Double the windows until the chains mix; else say why they do not. The last `moved` chains were scattered."""
        size = np.full(len(self.watched), np.inf)
        for _ in range(300):
            jumps, began = self.run.jumps, self.run.seconds
            try:
                left = (self.effort.seconds or np.inf) - began
                self.rows = self.chains.advance(
                    self.window, WINDOWS, max(min(GROWING_CAP + 4 * jumps, 2e8 * left), 1e6) / self.count * 8
                )
            except Runaway:
                return "the process grows without bound, or too fast for the budget"
            states = np.nan_to_num(self.rows[..., self.watched], posinf=0, neginf=0)
            self.correlation = slowest_correlation(states)
            trend = z_score(states[:, -2:].mean(1) - states[:, 2:4].mean(1))
            apart = z_score(states[:-moved, -2:].mean(1), states[-moved:, -2:].mean(1)) if moved else 0.0
            frozen = not self.rows[:, -1, self.rate].any()
            still = (states == states[:1, :1]).all()
            # Until something watched has moved, silence may only mean that its reactions are slow.
            if (
                self.correlation < MIXED
                and max(trend, apart) < 4
                and (not still or frozen or self.run.jumps > GROWING_CAP / 10)
            ):
                return None
            now = np.sqrt((states[:, -1] ** 2).mean(0))
            growing, size = now > 1.3 * size, now
            if frozen and (states[:, 0] == states[:, -1]).all():
                return "the chains settle in different absorbing states"
            late = self.effort.seconds and self.run.seconds + 2 * (self.run.seconds - began) > self.effort.seconds
            if late or (not self.effort.seconds and self.run.jumps > (GROWING_CAP if growing.any() else SETTLING_CAP)):
                if growing.any():
                    name = (
                        [*self.names, *(o.label for o in self.problem.observables)][np.argmax(growing)]
                        if not self.problem.classes
                        else "a count"
                    )
                    return f"'{shorten(name)}' was still growing when the budget ran out, perhaps without bound"
                return "the budget ran out before the chains mixed; they may sit in different modes or absorbing states"
            self.foresee(2 * (self.run.jumps - jumps))
            self.window *= 2
        return "the chains never mixed"

    def probe(self) -> str | None:
        """Scatter a quarter of the chains, and see that they come back."""
        moved, columns = self.count // 4, [self.system.variables.index(name) for name in self.names]
        if self.problem.classes is not None or not self.rows[:, -1, self.rate].any():
            return None
        reach = min(4 * np.abs(self.chains.states[:, columns]).max(initial=0) + 20, 1e4)
        try:
            self.chains.states[-moved:] = scatter(
                self.run, self.system, self.constants, self.chains.states[-moved:], reach
            )
        except SimulationError:  # The far states lie outside what the model's laws were written for.
            return None
        return self.settle(moved)

    @property
    def mixing(self) -> float:
        return self.window / -math.log(max(self.correlation, 0.1))

    def explore(self) -> Excursions:
        """Start other chains where these may never go. Raises `Unreturned` if they stay there."""
        rows = self.rows[:, WINDOWS // 2 :].reshape(-1, self.rows.shape[-1])
        counts, values = rows[:, self.counts], rows[:, self.watched[-len(self.integrals) :]]
        settled = Settled(
            counts.mean(0), counts.std(0) / math.sqrt(self.count), counts.std(0), np.nan_to_num(values.mean(0))
        )
        explorer = Explorer(self.run, self.problem, settled, self.window, self.effort.seconds, self.foresee)
        if self.problem.classes is not None:  # Its rates are tables, which only the kernel reads.
            return explorer.explore()
        return explorer.explore(rows[:, : len(explorer.system.variables)], WINDOWS * self.mixing * self.count)

    def batch_length(self) -> float:
        """A batch is led in by the one before, so its bias falls as exp(-length / mixing time)."""
        if self.method.batch is not None:
            return positive(self.method.batch, "batch")
        if not self.problem.wrt:
            return 2 * self.mixing
        precision = self.effort.rtol or (2 / math.sqrt(self.effort.paths) if self.effort.paths else 0.003)
        return self.mixing * max(3, math.log(1 / precision) + (2.5 if self.method.name in ("lr", "clr") else 1))

    def average(self, excursions: Excursions) -> Steady:
        """Start over with longer batches for as long as their window biases the gradient."""
        length = self.batch_length()
        for attempt in range(MOST_LENGTHENINGS + 1):
            may_lengthen = self.method.batch is None and attempt < MOST_LENGTHENINGS
            steady, excess = self._average(length, excursions, may_lengthen)
            if excess <= 1:
                break
            length += max(length / 2, 1.5 * self.mixing * math.log(3 * min(excess, 1e3)))
        return steady

    def _average(self, length: float, excursions: Excursions, may_lengthen: bool) -> _Average:
        run, effort, problem, kind = self.run, self.effort, self.problem, self.method.name
        self.rows = self.chains.advance(max(length, 2 * self.window), 2)  # More burn-in, and the first lead-in.
        if length < 2 * self.window and problem.wrt:
            self.rows = self.chains.advance(length, 1)
        burn_in, lead = self.chains.time, self.increments(self.scores)[:, -1:]
        # A rough mean, taken out beforehand, keeps the centred products small.
        centre = self.rows[:, -1, self.watched[-len(self.integrals) :]].mean(0) * (kind in ("clr", "celr"))
        shape = self.count, len(problem.observables), len(problem.wrt)
        sums = {
            "f": np.zeros(shape[:2]),
            "factor": np.zeros(shape[:2]),
            "w": np.zeros(shape[::2]),
            "y": np.zeros(shape),
        }
        window = WindowBias(self.rows[:, -1, self.watched])
        scales = np.append(1.0, problem.scales()[0] if problem.wrt else [])
        groups = problem.points if problem.points > 1 else self.count  # Chains on one replicate table share its error.
        quantile, most = float(special.stdtrit(groups - 1, 0.975)), math.ceil((effort.paths or 2**60) / self.count)
        batches, goal, began, jumps, notes = 0, min(4, most), run.seconds, run.jumps, []
        while True:
            while batches < goal:
                step = min(goal - batches, 120)
                self.rows, batches = self.chains.advance(length, step), batches + step
                f, own = self.increments(self.integrals) / length, self.increments(self.scores)
                factor = (self.rows[..., self.factors] if kind in ("lr", "clr") else f) - centre
                w, lead = own + np.concatenate([lead, own[:, :-1]], 1), own[:, -1:]
                y = np.einsum("cbo,cbp->cop", factor, w) + self.rows[:, -1, self.slopes].reshape(shape) / length
                for name, part in {"f": f.sum(1), "factor": factor.sum(1), "w": w.sum(1), "y": y}.items():
                    sums[name] += part
                if problem.wrt:
                    window.add(self.rows[..., self.watched], factor, w)
            mean = {name: total / batches for name, total in sums.items()}
            slope = mean["y"] - mean["factor"].mean(0)[:, None] * mean["w"][:, None] * (kind in ("clr", "celr"))
            each = np.concatenate([mean["f"][..., None], slope], -1).reshape(-1, groups, shape[1], 1 + shape[2]).mean(0)
            value, stderr = each.mean(0), each.std(0, ddof=1) / math.sqrt(groups)
            stderr = np.maximum(stderr, excursions.least_error(batches * self.count * length)[:, None] / scales)
            bias = np.hstack([0 * value[:, :1], window.estimate()]) if problem.wrt else 0 * value
            need = shortfall(problem, value, stderr, effort, quantile) if effort.tolerant else math.inf
            room = (effort.seconds - run.seconds) / (run.seconds - began) if effort.seconds else math.inf
            clear = np.nan_to_num(np.abs(value) / stderr, nan=9) > 4
            like_zero = not (clear[:, 0].all() and (not problem.wrt or clear[:, 1:].any(1).all()))
            cap = (
                math.inf if effort.seconds or effort.paths else ZERO_CAP if like_zero and not effort.atol else WORK_CAP
            )
            deviation = each - value
            support = np.nan_to_num((deviation**2).sum(0) ** 2 / (deviation**4).sum(0))
            # While a few chains carry the variance, a small error mostly means that the large values are yet to come.
            is_thin = (support < min(STOP_SUPPORT, groups / 8)) & (support > 0)
            is_met = need <= 1 and (not is_thin.any() or run.jumps - jumps > ZERO_CAP)
            done = is_met or batches >= most or room * batches < 1 or room < 0.03
            done = done or run.jumps - jumps + 20 * batches * self.count > cap
            growth = 1 if done else max(min(need, most / batches, 1 + room), 1)  # Of the batches, until the end.
            negligible = stderr * (NEGLIGIBLE_BIAS / math.sqrt(growth) + BIAS_NOISE * (not done))
            excess = float(np.nan_to_num(bias / negligible, posinf=0).max())
            restart = excess > 1 and may_lengthen and run.seconds < (effort.seconds or math.inf) / 2
            if done or restart:
                break
            self.foresee((run.jumps - jumps) * (growth - 1))
            goal = min(
                most,
                max(batches + 1, math.ceil(batches * min(max(1.1 * need, 1.2 if need > 1 else 2), 4, 1 + 0.9 * room))),
            )
        if excess > 1:
            if (bias > stderr).any():
                notes.append(
                    f"Batches of {length:.3g} are too short for the gradient. Its error includes the bias that was measured; "
                    "give a longer batch, or more seconds."
                )
            stderr = np.hypot(stderr, bias)
        if effort.tolerant and need > 1:
            notes.append(
                "The tolerance was not met within the budget." + " The value may be 0, so give atol=." * like_zero
            )
        if groups >= 64 and self.rows[:, -1, self.rate].any() and (support[:, 0] < 6).any():
            notes.append(
                "Too few chains support the interval: it rests on a rare event, seen a handful of times or never."
            )
        details = {
            "degrees_of_freedom": groups - 1,
            "chains": self.count,
            "burn_in": burn_in,
            "batch": length,
            "mixing_time": self.mixing,
        }
        if problem.wrt:
            details["window_bias"] = float(np.nan_to_num(bias / stderr, posinf=0).max())
        return _Average(Steady(value, stderr, batches * self.count, details, tuple(notes)), excess if restart else 0.0)

    def unsettled(self, why: str) -> Steady:
        """The latest average of the chains that were not scattered, with no claim to precision."""
        value = np.full((len(self.problem.observables), 1 + len(self.problem.wrt)), np.nan)
        value[:, 0] = self.rows[: self.count * 3 // 4, -1, self.watched[-len(value) :]].mean(0)
        note = f"No steady state was found: {why}. The value is that of a transient, so its error is given as infinite."
        return Steady(value, np.full_like(value, np.inf), self.count, {"settled": False}, (note,))


def simulate_steady(
    run: Run,
    problem: Problem,
    method: methods.BatchMeans,
    blocked: Mapping[str, str],
    effort: Effort,
    foresee: Callable[[float], None] = lambda jumps: None,
) -> Steady:
    """`foresee` hears how many more jumps are needed, whenever that is known, and may raise to end the run."""
    simulation = _Simulation(run, problem, method, blocked, effort, foresee)
    if why := simulation.settle():
        return simulation.unsettled(why)
    try:
        excursions = simulation.explore()
    except Unreturned as error:
        return simulation.unsettled(str(error))
    if why := simulation.probe():
        return simulation.unsettled(why)
    return simulation.average(excursions)
