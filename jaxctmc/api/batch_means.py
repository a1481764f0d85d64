"""Steady states by time averages on independent chains (Hashemi et al., 2016, sections III A and IV).

Chains are independent, so their spread is an honest error whatever the correlation within
one. What remains to be shown is that they have forgotten their start.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from .. import methods
from ..estimators.likelihood_ratio import directions
from ..estimators.mixing import relevant, slowest_correlation, z_score
from ..estimators.problem import Problem
from ..estimators.recording import Recording
from ..estimators.scores import score_terms
from ..execution.chains import Chains, scatter
from ..execution.faults import Runaway
from ..execution.run import Run
from ..execution.settings import Effort, positive, whole
from ..execution.stopping import WORK_CAP, ZERO_CAP
from ..network.calculus import differentiate
from ..network.errors import SimulationError, shorten
from ..network.evaluate import tabulate
from ..network.expression import add, sym
from ..network.observables import Observable
from .steady import Steady, shortfall

WINDOWS = 8  # In one look at the mixing.
MIXED = 0.5  # The correlation across a window, below which it counts as short of the mixing time.
SETTLING_CAP, GROWING_CAP = 1e10, 1e9  # Jumps; the second while counts or their spread keep growing.


class _Simulation:
    def __init__(
        self, run: Run, problem: Problem, method: methods.BatchMeans, blocked: Mapping[str, str], effort: Effort
    ) -> None:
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

    def batch_length(self, mixing: float) -> float:
        """A batch is led in by the one before, so its bias falls as exp(-length / mixing time)."""
        if self.method.batch is not None:
            return positive(self.method.batch, "batch")
        if not self.problem.wrt:
            return 2 * mixing
        precision = self.effort.rtol or (2 / math.sqrt(self.effort.paths) if self.effort.paths else 0.003)
        return mixing * max(3, math.log(1 / precision) + (2.5 if self.method.name in ("lr", "clr") else 1))

    def average(self) -> Steady:
        run, effort, problem, kind = self.run, self.effort, self.problem, self.method.name
        mixing = self.window / -math.log(max(self.correlation, 0.1))
        length = self.batch_length(mixing)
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
            mean = {name: total / batches for name, total in sums.items()}
            slope = mean["y"] - mean["factor"].mean(0)[:, None] * mean["w"][:, None] * (kind in ("clr", "celr"))
            each = np.concatenate([mean["f"][..., None], slope], -1).reshape(-1, groups, shape[1], 1 + shape[2]).mean(0)
            value, stderr = each.mean(0), each.std(0, ddof=1) / math.sqrt(groups)
            need = shortfall(problem, value, stderr, effort, quantile) if effort.tolerant else math.inf
            room = (effort.seconds - run.seconds) / (run.seconds - began) if effort.seconds else math.inf
            clear = np.nan_to_num(np.abs(value) / stderr, nan=9) > 4
            like_zero = not (clear[:, 0].all() and (not problem.wrt or clear[:, 1:].any(1).all()))
            cap = (
                math.inf if effort.seconds or effort.paths else ZERO_CAP if like_zero and not effort.atol else WORK_CAP
            )
            if (
                need <= 1
                or batches >= most
                or room * batches < 1
                or room < 0.03
                or run.jumps - jumps + 20 * batches * self.count > cap
            ):
                break
            goal = min(most, max(batches + 1, math.ceil(batches * min(max(1.1 * need, 1.2), 4, 1 + 0.9 * room))))
        if effort.tolerant and need > 1:
            notes.append(
                "The tolerance was not met within the budget." + " The value may be 0, so give atol=." * like_zero
            )
        deviation = each - value
        support = np.nan_to_num((deviation**2).sum(0) ** 2 / (deviation**4).sum(0))[:, 0]
        if groups >= 64 and self.rows[:, -1, self.rate].any() and (support < 6).any():
            notes.append(
                "Too few chains support the interval: it rests on a rare event, seen a handful of times or never."
            )
        details = {
            "degrees_of_freedom": groups - 1,
            "chains": self.count,
            "burn_in": burn_in,
            "batch": length,
            "mixing_time": mixing,
        }
        return Steady(value, stderr, batches * self.count, details, tuple(notes))

    def unsettled(self, why: str) -> Steady:
        """The latest average of the chains that were not scattered, with no claim to precision."""
        value = np.full((len(self.problem.observables), 1 + len(self.problem.wrt)), np.nan)
        value[:, 0] = self.rows[: self.count * 3 // 4, -1, self.watched[-len(value) :]].mean(0)
        note = f"No steady state was found: {why}. The value is that of a transient, so its error is given as infinite."
        return Steady(value, np.full_like(value, np.inf), self.count, {"settled": False}, (note,))


def simulate_steady(
    run: Run, problem: Problem, method: methods.BatchMeans, blocked: Mapping[str, str], effort: Effort
) -> Steady:
    simulation = _Simulation(run, problem, method, blocked, effort)
    why = simulation.settle() or simulation.probe()
    return simulation.unsettled(why) if why else simulation.average()
