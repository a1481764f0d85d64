"""Solve along a passage: forwards for the law and its derivatives, backwards for a gradient.

Each observable is taken less its value in the likeliest state. So the probability that is lost
counts as if it were there, and does not take a large mean's digits with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.projection.formulas import splits
from jaxctmc.algorithms.projection.passage import Generator, Passage, Reads
from jaxctmc.statespace.scouting import Budget
from jaxctmc.statespace.uniformisation import Weights, add_multiple, carried, powers, propagated


class Solution(NamedTuple):
    values: np.ndarray  # (time, observable, entry)
    ranges: np.ndarray  # (time, observable): how far the observables stray, over the sets.
    sizes: np.ndarray  # The mean of how far they do.
    lost: float  # A bound on the probability.
    laws: dict[float, tuple[np.ndarray, np.ndarray]]  # If kept: states and their chances, by time.


def _weighed(measure: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over states. What is not finite counts only where the measure is not 0."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return measure @ values
    return np.where((measure != 0) @ ~is_finite, np.nan, measure @ np.where(is_finite, values, 0))


class Sweep:
    """With `adjoint`, only the law goes forwards, and the gradient comes from going back."""

    def __init__(self, passage: Passage, budget: Budget, adjoint: bool, keeps_laws: bool) -> None:
        self._passage, self._budget, self._adjoint = passage, budget, adjoint
        problem, self._entries = passage.formulas.problem, passage.formulas.entries
        self._carried_entries = self._entries[:1] if adjoint else self._entries
        targets = len(problem.times), len(problem.observables)
        self._values = np.zeros((*targets, len(self._entries)))
        self._ranges, self._sizes = np.zeros(targets), np.zeros(targets)
        self._starts: dict[int, np.ndarray] = {}  # By leg: the law before it,
        self._centres: dict[int, np.ndarray] = {}  # and what is taken off the observables.
        self._scratch = np.empty(0)
        self._keeps_laws = keeps_laws
        self._laws: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def _read(self, i: int, reads: Reads, measures: np.ndarray) -> None:
        by_entry = dict(zip(self._carried_entries, measures, strict=True))
        weight, likeliest = self._passage.legs[i].length or 1.0, np.argmax(measures[0])
        centres = {
            entry: np.nan_to_num(f[likeliest], posinf=0, neginf=0)
            for entry, f in reads.values.items()
        }
        centred = {entry: f - centres[entry] for entry, f in reads.values.items()}
        self._centres[i] = centres[()]
        for e, entry in enumerate(self._entries):
            mean = weight * centres[entry]
            for of_observable, of_law in splits(entry):
                if of_law in by_entry:
                    mean = mean + _weighed(by_entry[of_law], centred[of_observable])
            self._values[..., e] += np.where(reads.shares, reads.shares * mean, 0)
        strays = np.abs(np.nan_to_num(centred[()], posinf=0, neginf=0))
        self._ranges += reads.shares * weight * strays.max(0)
        self._sizes += reads.shares * (measures[0] @ strays)

    def _forwards(self) -> float:
        """Gives the probability that is lost."""
        passage, lost = self._passage, self._passage.opening.lost
        measures = passage.opening.measures[: len(self._carried_entries)]
        for i, leg in enumerate(passage.legs):
            self._budget.spend(0)
            if (places := passage.places(i)) is not None:
                lost += measures[0, places < 0].sum()
                measures = carried(measures, places, len(passage.cells(i)))
            seen = measures
            if leg.length:
                if self._adjoint:
                    self._starts[i] = measures[0]
                generator, weights = passage.generator(i), passage.weights(i)
                step = generator.with_derivatives if len(measures) > 1 else generator.forwards
                both = propagated(step, measures.ravel(), weights)
                measures, seen = (vector.reshape(measures.shape) for vector in both)
                lost += seen[0] @ generator.leak_rates + weights.cut
            if reads := passage.reads(i):
                self._read(i, reads, seen)
                if self._keeps_laws:
                    self._laws[leg.stretch.begin] = passage.cells(i).states, measures[0]
        return lost

    def _backwards(self) -> None:
        """A target's *worth* in a state is what is still to come of it from there."""
        passage = self._passage
        worths: dict[tuple[int, int], np.ndarray] = {}
        for i, leg in reversed(list(enumerate(passage.legs))):
            self._budget.spend(0)
            sources = {}
            if reads := passage.reads(i):
                centred = np.nan_to_num(reads.values[()] - self._centres[i], posinf=0, neginf=0)
                for time, o in np.argwhere(reads.shares):
                    sources[time, o] = reads.shares[time, o] * centred[:, o]
                    worths.setdefault((time, o), np.zeros(len(centred)))
            if not leg.length:
                worths = {key: worth + sources.get(key, 0) for key, worth in worths.items()}
            elif worths:
                self._back_through(i, worths, sources)
            if i and (places := passage.places(i)) is not None:
                worths = {key: np.append(worth, 0)[places] for key, worth in worths.items()}

    def _laws_by_step(self, generator: Generator, start: np.ndarray, steps: int) -> np.ndarray:
        """In memory that the legs share, since fresh memory takes as long to map as to fill."""
        size = steps * len(start)
        if len(self._scratch) < size:
            self._scratch = np.empty(2 * size)  # What is never written takes no room.
        laws = self._scratch[:size].reshape(steps, len(start))
        for step, law in enumerate(powers(generator.forwards, start, steps)):
            laws[step] = law
        return laws

    def _back_through(self, i: int, worths: dict, sources: dict) -> None:
        generator, weights = self._passage.generator(i), self._passage.weights(i)
        laws = self._laws_by_step(generator, self._starts.pop(i), weights.steps - 1)
        slopes = {entry: generator.slopes(entry) for entry in self._passage.formulas.slopes}
        moved = sorted({k for reactions, _ in slopes.values() for k in reactions})
        for key, worth in worths.items():
            worths[key], gains = _gains(generator, weights, laws, moved, worth, sources.get(key))
            for entry, (reactions, slope) in slopes.items():
                own = gains[np.searchsorted(moved, reactions)].T.ravel()
                through_rates = _weighed(own, slope.reshape(-1, 1))[0]
                self._values[(*key, self._entries.index(entry))] += through_rates

    def solution(self) -> Solution:
        lost = self._forwards()
        if self._adjoint:
            self._backwards()
        values = np.where(np.isfinite(self._values[..., :1]), self._values, np.nan)
        return Solution(values, self._ranges, self._sizes, float(lost), self._laws)


def _gains(
    generator: Generator,
    weights: Weights,
    laws: np.ndarray,
    reactions: list[int],
    at_end: np.ndarray,
    source: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The worth at a leg's start, and its slope by each chance in a step, as (reaction, state)."""
    size = len(at_end)
    targets = generator.targets[:, reactions].T.astype(np.intp, order="C") % (size + 1)
    arrivals, departures = np.zeros(targets.shape), np.zeros(size)
    worth, terms = np.zeros(size), np.empty(size)
    padded = np.zeros(size + 1)  # Its last entry is the worth outside the set.
    for step in reversed(range(weights.steps)):
        if step < len(laws):
            padded[:size] = worth
            for arrival, target in zip(arrivals, targets, strict=True):
                padded.take(target, out=terms, mode="clip")
                arrival += np.multiply(terms, laws[step], out=terms)
            departures += np.multiply(worth, laws[step], out=terms)
            worth = generator.backwards @ worth
        add_multiple(worth, weights.at_end[step], at_end)
        if source is not None:
            add_multiple(worth, weights.over_time[step], source)
    return worth, arrivals - departures
