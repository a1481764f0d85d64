"""Floors on the standard error, for outcomes that a sample has shown a few times or never.

A sample of n paths misses an outcome of probability 3.7 / n one time in 40. So the error is at
least what two more paths would add, each a jump or two away from the others.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from jaxctmc.definition.model import initial
from jaxctmc.estimators.rare.screening import Survey, chance_of, changed_by
from jaxctmc.estimators.sampling.precision import certain_means
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.network.statistics import WithDerivatives
from jaxctmc.run.estimates import FEW_HITS, Z95, RawEstimate, missed_hits
from jaxctmc.symbolic.calculus import differentiate, step_symbols
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, with_draws
from jaxctmc.symbolic.evaluate import evaluate, tabulate
from jaxctmc.symbolic.expression import ONE, Expr, apply, symbols_of, where
from jaxctmc.system import Jump

UNSEEN_PATHS = 3.689 / Z95  # The upper 95% bound on a Poisson mean that gave 0, as an error.
# A share of the paths. Above it, a small effective size only means a small sample.
ORDINARY_EFFECTIVE_SIZE = 1 / 20
PROBED_STATES = 4  # Of the survey's last ones, from which steps are taken.
PROBE_JUMPS = 2 ** np.arange(11)  # A formula that is flat for one step may not be for many.
LARGE_DRAW, LARGE_DRAW_CHANCE = 2.0, 0.02  # Standard deviations above the mean, and how often.


def is_thin(estimate: RawEstimate, paths: float) -> np.ndarray:
    """True where the effective sample size is too small to trust the sample variance."""
    return estimate.effective_size < min(FEW_HITS, max(ORDINARY_EFFECTIVE_SIZE * paths, 1))


def of_few_hits(estimate: RawEstimate) -> np.ndarray:
    """The variance whose interval reaches the exact Poisson bound for the effective size."""
    hits = np.clip(estimate.effective_size, 1, FEW_HITS)
    missed = missed_hits(hits)
    return estimate.variance * np.where(estimate.effective_size > 0, (missed / Z95) ** 2 / hits, 1)


def _large(draw: Draw) -> Expr:
    distribution = DISTRIBUTIONS[draw.distribution]
    spread = apply("sqrt", distribution.variance(*draw.arguments))
    large = distribution.mean(*draw.arguments) + spread * LARGE_DRAW
    if draw.distribution != "negbinomial":
        return large
    # Its rare, huge counts are forced, and are no ordinary step.
    return where(apply("lt", chance_of(draw), LARGE_DRAW_CHANCE), 0, large)


class ErrorFloors:
    """Bounds on what paths that a sample has not shown could do to each output."""

    def __init__(self, survey: Survey, is_live: np.ndarray, effects: np.ndarray | float) -> None:
        self._survey, self._problem = survey, survey.problem
        self._live = [j for j, live in zip(survey.system.jumps, is_live, strict=True) if live]
        # (point, time, observable): those of events and thresholds, which count in every error.
        self.effects = effects

    @functools.cached_property
    def _states(self) -> dict[str, np.ndarray]:
        """They broadcast to (path, point, 1)."""
        shape = self._survey.rates.shape[:-1]
        return {
            name: np.broadcast_to(value, shape)[:PROBED_STATES, :, -1:] if np.ndim(value) else value
            for name, value in self._survey.values.items()
        }

    def _change(self, jump: Jump, name: str) -> np.ndarray | float:
        if name not in dict(jump.moves):
            return dict(jump.change).get(name, 0)
        (after,) = evaluate(with_draws([dict(jump.moves)[name]], _large), self._states)
        return np.maximum(np.nan_to_num(after - self._states[name]), 1)

    def _step_of(self, f: Expr) -> np.ndarray:
        """(point,): the most that one jump changes a formula."""
        system, states = self._survey.system, self._states
        shape = min(PROBED_STATES, len(self._survey.rates)), self._problem.points
        jumps = [jump for jump in self._live if not f.symbols.isdisjoint(changed_by(jump))]
        assigned = {name for trigger in system.triggers for name, _ in trigger.assignments}
        if not jumps or self._problem.tables is not None:
            is_moved = jumps or not f.symbols.isdisjoint({*assigned, *dict(system.flows)})
            return np.full(shape[1], float(bool(is_moved or self._problem.starts)))
        changes = {
            name: np.concatenate(
                [np.broadcast_to(self._change(jump, name), (*shape, 1)) for jump in jumps], -1
            )
            for name in f.symbols & system.unsteady
        }
        before, step = tabulate([f], states, (*shape, 1)), np.zeros(shape[1])
        for count in PROBE_JUMPS:
            moved = {name: states[name] + count * change for name, change in changes.items()}
            after = tabulate([f], states | moved, (*shape, len(jumps)))
            found = np.nan_to_num(np.abs(after - before), posinf=0).max((0, 2, 3))
            if (step := np.where(step > 0, step, found)).all():
                break
        return np.where(step > 0, step, 1)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """(point, time, observable): one jump's effect, which lasts in an integral while paths
        move.
        """
        problem, survey = self._problem, self._survey
        moving = survey.integral(survey.rates.sum(-1, keepdims=True) > 0).mean(0)
        steps = np.ones((problem.points, len(problem.times), len(problem.observables)))
        for o, (observable, f) in enumerate(
            zip(problem.observables, problem.expressions, strict=True)
        ):
            if observable.reaction is not None:
                continue
            steps[..., o] = self._step_of(f)[:, None]
            if observable.start is not None:
                span = problem.times - observable.start
                lasting = np.minimum(span, np.where(moving > 0, moving, np.inf))
                steps[..., o] *= lasting / span if observable.per_time else lasting
        return steps * ~certain_means(problem).T

    @functools.cached_property
    def acts(self) -> np.ndarray:
        """(output, parameter): whether the parameter has any way to move the output."""
        problem, system = self._problem, self._survey.system
        by_observable = []
        for observable, f in zip(problem.observables, problem.expressions, strict=True):
            own = [f] if observable.reaction is None else [system.jumps[observable.reaction].rate]
            reached = set(relevant(system, own))
            jumps = (jump for jump in self._live if not reached.isdisjoint(changed_by(jump)))
            formulas = [e for jump in jumps for e in (jump.rate, *jump.when_fired())]
            formulas += [e for trigger in system.triggers for e in trigger.formulas()]
            starts = (e for s, e in problem.model.assigned.items() if s in reached)
            read = symbols_of([*own, *formulas, *dict(system.flows).values(), *starts])
            read |= set(map(initial, reached))
            by_observable.append([key in read for key in problem.wrt])
        return np.array([np.any([by_observable[o] for o in own], 0) for own in problem.sources])

    def hits(self, expected: np.ndarray, rare_draws: Mapping[Expr, np.ndarray]) -> np.ndarray:
        """(point, parameter): the firings and rare draws of a path that each accounts for.

        `expected` (point, jump) are all the firings. A leak of 1e-6 beside a rate of 10 has a
        ten-millionth of them. What acts in any other way counts as one hit at least.
        """
        problem, survey, system = self._problem, self._survey, self._survey.system
        rates = [jump.rate for jump in system.jumps]
        others = [e for jump in system.jumps for e in jump.when_fired()]
        others += [e for trigger in system.triggers for e in trigger.formulas()]
        others += [*dict(system.flows).values(), *system.starts, *problem.expressions]
        others = with_draws(others, lambda d: d.occasion if d.node in rare_draws else d.node)
        elsewhere = symbols_of(others) | step_symbols(rates)
        whole, hits = survey.integral(survey.rates).sum(0), []
        for key, scale in zip(problem.wrt, problem.scales().T, strict=True):
            moved = [k for k, rate in enumerate(rates) if key in rate.symbols]
            shares = np.ones((problem.points, len(moved)))
            if moved and problem.tables is None:
                derivatives = survey.at(differentiate(rates[k], {key: ONE}) for k in moved)
                shares = (
                    scale[:, None] * survey.integral(np.abs(derivatives)).sum(0) / whole[:, moved]
                )
            own = (expected[:, moved] * np.nan_to_num(shares, nan=1, posinf=1)).sum(1)
            own = own + sum(n for draw, n in rare_draws.items() if key in draw.symbols)
            is_unknown = (own == 0) | (key in elsewhere)
            hits.append(np.where(is_unknown, np.maximum(own, 1), own))
        return np.transpose(hits)

    def changing(self) -> np.ndarray:
        """(output, jump): whether a firing changes what the output reads, or an event that does."""
        problem, jumps = self._problem, self._survey.system.jumps
        live = set(map(id, self._live))
        # Without its jumps, only events and flows link one variable to another.
        between_jumps = dataclasses.replace(self._survey.system, jumps=())
        reads = [set(relevant(between_jumps, [f])) for f in problem.expressions]
        by_observable = [
            [
                id(jump) in live and (o.reaction == k or not read.isdisjoint(changed_by(jump)))
                for k, jump in enumerate(jumps)
            ]
            for o, read in zip(problem.observables, reads, strict=True)
        ]
        return np.array([np.any([by_observable[o] for o in own], 0) for own in problem.sources])

    def _of_statistics(self, steps: np.ndarray, mass: np.ndarray, means: np.ndarray) -> np.ndarray:
        statistics = self._problem.statistics
        assert statistics is not None
        means = means[..., :1]
        before = statistics.of(WithDerivatives(means, 0 * means)).value
        moves = []
        for count in (-2, -1, 1, 2):
            path = means.copy()
            path[..., : steps.shape[-1], 0] += count * steps
            for first, second, product in statistics.pairs:
                path[..., product, :] = path[..., first, :] * path[..., second, :]
            moves.append(np.abs(statistics.of(WithDerivatives(means, path - means)).derivatives))
        return mass * np.nan_to_num(np.max(moves, 0) + 0 * before, posinf=np.inf)

    def error(self, mass: np.ndarray | float, means: np.ndarray | None, steps: bool) -> np.ndarray:
        """(point, time, output, 1): what so much probability of unseen paths could add.

        `means` are those behind the statistics. Without `steps`, only the `effects` count.
        """
        return self.error_at(np.maximum(self._steps if steps else 0, self.effects), mass, means)

    def error_at(
        self, sizes: np.ndarray, mass: np.ndarray | float, means: np.ndarray | None
    ) -> np.ndarray:
        """As `error`, for paths that lie `sizes` (point, time, observable) from the others."""
        problem = self._problem
        sizes = np.broadcast_to(
            sizes, (problem.points, len(problem.times), len(problem.observables))
        )
        if not problem.statistics:
            return mass * sizes[..., None]
        assert means is not None
        return self._of_statistics(sizes, np.asarray(mass), means)
