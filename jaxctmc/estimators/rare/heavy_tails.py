"""Draws whose variance lies far out in a tail, such as a gamma of tiny shape or a wide lognormal.

A path from that far out may be too long to run. But the tail's quantiles are known, so a few paths
are given one large draw, and what that does to the observables is scaled to each part of the tail.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.rare.screening import (
    LEAST_PATHS,
    Stepping,
    Survey,
    can_be_forced,
    draws_that_matter,
    surveyed,
)
from jaxctmc.estimators.sampling.far_draws import quantile
from jaxctmc.estimators.sampling.observables import runs_of
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.starts import FromSample
from jaxctmc.symbolic.draws import Draw, draws_in, typical, with_draws
from jaxctmc.symbolic.evaluate import evaluate, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, fold, rebuild, sym
from jaxctmc.system.draws import START_EVENT

STREAM = "kicked"
# Each part of a tail is taken to lie at its far end. The first is the median.
TAILS = 0.5 * 10 ** -np.arange(0, 30, 0.5)
MASSES = -np.diff(TAILS, prepend=TAILS[0])
FAR_TAIL, FAR_SHARE = 2e-4, 0.25  # A tail is heavy if it has this share of the variance so far out.
MOST_KICK = 1e4  # Molecules.
DRAWN = "(drawn)"


class Tail(NamedTuple):
    masses: np.ndarray  # (part, point): how many draws of a path lie there, and leave a trace.
    sizes: np.ndarray  # (part, point, time, observable): how far one of them moves the path.


class _Place(NamedTuple):
    assignments: Mapping[str, Expr]
    occasions: np.ndarray | float  # Of one path, by point.
    is_start: bool = False


def _place(survey: Survey, node: Expr, firings: np.ndarray) -> _Place:
    for k, jump in enumerate(survey.system.jumps):
        if node in draws_in(value for _, value in jump.moves):
            # What arrives after a delay has no rate of its own.
            senders = [i for i, j in enumerate(survey.system.jumps) if jump.takes in dict(j.sends)]
            return _Place(dict(jump.moves), firings[:, senders or [k]].sum(1))
    trigger = next(t for t in survey.system.triggers if node in draws_in(t.formulas()))
    runs = survey.values.get(runs_of(trigger.name), np.ones((1, 1, 1)))[..., -1].mean(0)
    runs = np.maximum(runs, 1 / len(survey.rates))
    return _Place(dict(trigger.assignments), runs, trigger.name == START_EVENT)


def _usual(survey: Survey, at: int) -> dict[str, np.ndarray]:
    """The mean state at one of the survey's times, by point."""
    shape = survey.rates.shape[:-1]
    return {
        name: np.broadcast_to(value, shape)[..., at].mean(0) if np.ndim(value) else value
        for name, value in survey.values.items()
    }


def _changes(survey: Survey, node: Expr, place: _Place, is_upper: bool) -> dict[str, np.ndarray]:
    """By variable, (part, point): its value after a draw in the tail, less that at the median."""
    draw, values = Draw.of(node), _usual(survey, 0 if place.is_start else -1)
    numbers = evaluate(map(typical, (*draw.arguments, *draw.bounds)), values)
    values[DRAWN] = quantile(draw, numbers, TAILS[:, None], is_upper)

    def fixed(other: Draw) -> Expr:
        return sym(DRAWN) if other.label == draw.label else typical(other.node)

    def unrounded(part: Expr, args: list[Expr]) -> Expr:  # The mean of a count need not be whole.
        return args[0] if part.op == "whole" else rebuild(part, args)

    names = [name for name in survey.problem.model.variables if name in place.assignments]
    names = [name for name in names if name in survey.mattering]
    formulas = fold(with_draws((place.assignments[name] for name in names), fixed), unrounded)
    after = tabulate(formulas, values, (len(TAILS), survey.problem.points))
    changes = np.nan_to_num(after - after[0], posinf=0, neginf=0)
    return {name: changes[..., i] for i, name in enumerate(names) if changes[..., i].any()}


def _responses(
    survey: Survey,
    run: Run,
    stepping: Stepping,
    kicks: Mapping[str, np.ndarray],
    at: int,
    label: str,
) -> tuple[Survey, np.ndarray]:
    """A survey from that of the time `at`, and how far a kick moves (point, time, observable)."""
    problem, count = survey.problem, len(survey.rates)
    names = tuple(name for name in problem.model.variables if name in survey.system.variables)
    system = survey.system
    formulas = [
        f if o.reaction is None else system.jumps[o.reaction].rate
        for o, f in zip(problem.observables, problem.expressions, strict=True)
    ]

    def renamed(sampling: Sampling) -> Sampling:  # Both runs take the same random numbers.
        return stepping(sampling._replace(stream=f"{STREAM} {label}"))

    means = []
    for size in (0, 1):
        states = [survey.values[n][:, :, at] + size * kicks.get(n, 0) for n in names]
        states = [
            np.maximum(x, 0) if n in problem.counts else x
            for n, x in zip(names, states, strict=True)
        ]
        by_point = np.stack(states, -1).swapaxes(0, 1)
        starts = tuple(FromSample(names, own, np.arange(count)[:, None]) for own in by_point)
        started = dataclasses.replace(problem, starts=starts).without_own_starts(names)
        seen = surveyed(started, run, LEAST_PATHS, survey.path_work, None, renamed, stored=False)
        means.append(np.nan_to_num(seen.at(formulas), posinf=0).mean(0))
    return seen, np.abs(means[1] - means[0])


def _tail(
    survey: Survey,
    run: Run,
    stepping: Stepping,
    place: _Place,
    changes: dict[str, np.ndarray],
    label: str,
) -> Tail:
    problem, points = survey.problem, np.arange(survey.problem.points)
    sizes = np.abs(list(changes.values())).max(0)
    part = np.argmax(MASSES[:, None] * sizes, 0)  # The one that adds the most to the mean.
    own = sizes[part, points]
    kick = own if problem.counts.isdisjoint(changes) else np.minimum(np.ceil(own), MOST_KICK)
    kicks = {name: np.nan_to_num(c[part, points] * kick / own) for name, c in changes.items()}
    kicks = {name: k.round() if name in problem.counts else k for name, k in kicks.items()}
    at = 0 if place.is_start else -1
    seen, moves = _responses(survey, run, stepping, kicks, at, label)
    times, areas = seen.values[TIME_NAME], np.cumsum(moves * seen.spans[:, None], 1)
    before = np.maximum(np.searchsorted(times, problem.times, "right") - 1, 0)
    after = np.minimum(before + 1, len(times) - 1)
    peaks = np.maximum.accumulate(moves, 1)[:, after] * (problem.times > 0)[:, None]
    if place.is_start:
        peaks = np.maximum(moves[:, before], moves[:, after])
    for i, o in enumerate(problem.observables):
        if o.start is not None or o.reaction is not None:
            span = problem.times - (o.start or 0) if o.per_time else 1
            peaks[..., i] = areas[:, after, i] / span
    # A draw that is long past has left no trace on what is read at one time.
    lasting = np.nan_to_num(areas[:, -1] / moves.max(1) / seen.horizon).max(-1)
    is_instant = all(o.start is None and o.reaction is None for o in problem.observables)
    share = lasting if is_instant and not place.is_start and len(problem.times) == 1 else 1
    effects = np.nan_to_num((sizes / kick)[..., None, None] * peaks, posinf=0)
    return Tail(MASSES[:, None] * place.occasions * share, effects)


def heavy_tails(
    survey: Survey, run: Run, stepping: Stepping, firings: np.ndarray
) -> Iterator[Tail]:
    """Those of the draws that cannot be forced. `firings` (point, jump) are those of one path."""
    for node in draws_that_matter(survey) if survey.problem.tables is None else ():
        if can_be_forced(Draw.of(node)):
            continue
        place = _place(survey, node, firings)
        for is_upper in (True, False):
            changes = _changes(survey, node, place, is_upper)
            squares = MASSES[:, None] * sum(change**2 for change in changes.values())
            if changes and (squares[TAILS < FAR_TAIL].sum(0) > FAR_SHARE * squares.sum(0)).any():
                label = f"{Draw.of(node).label} {is_upper}"
                yield _tail(survey, run, stepping, place, changes, label)
