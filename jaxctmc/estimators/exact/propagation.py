"""Solve along a passage: forwards for the law and its derivatives, backwards for a gradient.

Each observable is taken less its value in the likeliest state. So the probability that is lost
counts as if it were there, and does not take a large mean's digits with it.

The legs that a scout found, ready to be solved on: their sets, matrices and observables.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.estimators.exact.formulas import Entry, Formulas, Opening, splits
from jaxctmc.fsp.expansion import Budget, Leg, Room, overdraws, valid_rates
from jaxctmc.fsp.states import Chain
from jaxctmc.fsp.uniformisation import (
    StateSet,
    Weights,
    add_multiple,
    carried,
    powers,
    propagated,
    transitions,
)
from jaxctmc.symbolic.expression import TIME_NAME
from jaxctmc.system import CLOCK


class Generator:
    """A chain on a set. Its matrices are steps, at a uniform `rate`."""

    def __init__(self, formulas: Formulas, cells: StateSet, chain: Chain, horizon: float) -> None:
        self._formulas = formulas
        self.cells, self.chain = cells, chain
        self.targets = cells.targets(chain.changes)
        rates, self._is_faulty = valid_rates(chain, cells.states)
        self.leak_rates = np.where(self.targets < 0, rates, 0).sum(1)
        self.rate = max(float(rates.sum(1).max()), 1 / horizon)
        self.backwards = transitions(self.targets, rates / self.rate, 1)

    @functools.cached_property
    def forwards(self) -> sparse.csr_array:
        return self.backwards.T.tocsr()

    def derivatives(self, entry: Entry) -> tuple[list[int], np.ndarray]:
        """Some reactions, and a derivative of their chances in a step, as (state, reaction)."""
        reactions, formulas = self._formulas.derivatives[entry]
        derivatives = self.chain.at(formulas, self.cells.states) / self.rate
        derivatives[self._overdraws[:, reactions] & (derivatives != 0)] = np.nan
        derivatives[self._is_faulty] = 0
        return reactions, derivatives

    @functools.cached_property
    def _overdraws(self) -> np.ndarray:
        return overdraws(self.chain, self.cells.states)

    @functools.cached_property
    def with_derivatives(self) -> sparse.csr_array:
        """The step of the law followed by its derivatives, as one long vector."""
        blocks: dict[Entry, sparse.coo_array] = {(): self.backwards.tocoo()}
        for entry in self._formulas.derivatives:
            reactions, derivatives = self.derivatives(entry)
            blocks[entry] = transitions(self.targets[:, reactions], derivatives).tocoo()
        size, entries = len(self.cells), self._formulas.entries
        first = {entry: np.int32(i * size) for i, entry in enumerate(entries)}
        parts = [
            (block.data, block.col + first[entry], block.row + first[of_distribution])
            for entry in entries
            for of_step, of_distribution in splits(entry)
            if (block := blocks.get(of_step)) is not None
        ]
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((data, (rows, columns)), (len(entries) * size,) * 2)


class Reads(NamedTuple):
    """What a leg adds to the targets, from the law at an instant or its integral over the leg."""

    shares: np.ndarray  # (time, observable)
    values: dict[Entry, np.ndarray]  # (state, observable): each derivative of the observables.


class Passage:
    """Through the whole rooms, or only their cores. It keeps what neighbouring legs share."""

    def __init__(self, formulas: Formulas, opening: Opening, legs: list[Leg], core: bool) -> None:
        self.formulas, self.legs = formulas, legs
        self.opening, self._core = opening, core
        self._generator: Generator | None = None
        self._cells_of = functools.lru_cache(maxsize=2)(self._new_cells)

    def _new_cells(self, room: Room) -> StateSet:
        return StateSet(room.states[room.is_core] if self._core else room.states)

    def cells(self, i: int) -> StateSet:
        return self._cells_of(self.legs[i].room)

    def places(self, i: int) -> np.ndarray | None:
        """Where each state of the leg before lies in this one, or -1. None if nothing moves."""
        leg = self.legs[i]
        reset = leg.stretch.reset if leg.is_first else None
        if i and not reset and leg.room is self.legs[i - 1].room:
            return None
        before = self.cells(i - 1).states if i else self.opening.states
        return self.cells(i).find(reset(before) if reset else before)

    def generator(self, i: int) -> Generator:
        cells, chain, known = self.cells(i), self.legs[i].stretch.chain, self._generator
        if known is None or known.cells is not cells or known.chain is not chain:
            known = Generator(self.formulas, cells, chain, self.formulas.problem.times[-1])
        self._generator = known
        return known

    def weights(self, i: int) -> Weights:
        return Weights.of(self.generator(i).rate, self.legs[i].length, self.legs[i].tail)

    def reads(self, i: int) -> Reads | None:
        problem, stretch = self.formulas.problem, self.legs[i].stretch
        times, is_instant = problem.times, not self.legs[i].length
        shares = np.zeros((len(times), len(problem.observables)))
        for o, observable in enumerate(problem.observables):
            start = observable.start
            if start is None:
                shares[:, o] = is_instant & (times == stretch.begin)
            elif not is_instant and stretch.begin >= start:
                span = times - start if observable.per_time else 1
                shares[:, o] = (stretch.end <= times) / span
        if not shares.any():
            return None
        constants = stretch.chain.constants
        time = stretch.begin if is_instant else constants.get(CLOCK, 0.0)
        chain = dataclasses.replace(stretch.chain, constants={**constants, TIME_NAME: time})
        states, is_read = self.cells(i).states, shares.any(0)
        values = {
            entry: np.where(is_read, chain.at(formulas, states), 0)
            for entry, formulas in self.formulas.observables.items()
        }
        return Reads(shares, values)


class Solution(NamedTuple):
    values: np.ndarray  # (time, observable, entry)
    ranges: np.ndarray  # (time, observable): how far the observables stray, over the sets.
    sizes: np.ndarray  # The mean of how far they do.
    lost: float  # A bound on the probability.
    distributions: dict[
        float, tuple[np.ndarray, np.ndarray]
    ]  # If kept: states and their chances, by time.


def _weighed(measure: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over states. What is not finite counts only where the measure is not 0."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return measure @ values
    return np.where((measure != 0) @ ~is_finite, np.nan, measure @ np.where(is_finite, values, 0))


class Sweep:
    """With `adjoint`, only the law goes forwards, and the gradient comes from going back."""

    def __init__(
        self, passage: Passage, budget: Budget, adjoint: bool, keeps_distributions: bool
    ) -> None:
        self._passage, self._budget, self._adjoint = passage, budget, adjoint
        problem, self._entries = passage.formulas.problem, passage.formulas.entries
        self._carried_entries = self._entries[:1] if adjoint else self._entries
        targets = len(problem.times), len(problem.observables)
        self._values = np.zeros((*targets, len(self._entries)))
        self._ranges, self._sizes = np.zeros(targets), np.zeros(targets)
        self._starts: dict[int, np.ndarray] = {}  # By leg: the law before it,
        self._centres: dict[int, np.ndarray] = {}  # and what is taken off the observables.
        self._scratch = np.empty(0)
        self._keeps_distributions = keeps_distributions
        self._distributions: dict[float, tuple[np.ndarray, np.ndarray]] = {}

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
            for of_observable, of_distribution in splits(entry):
                if of_distribution in by_entry:
                    mean = mean + _weighed(by_entry[of_distribution], centred[of_observable])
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
                if self._keeps_distributions:
                    self._distributions[leg.stretch.begin] = passage.cells(i).states, measures[0]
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

    def _distributions_by_step(
        self, generator: Generator, start: np.ndarray, steps: int
    ) -> np.ndarray:
        """In memory that the legs share, since fresh memory takes as long to map as to fill."""
        size = steps * len(start)
        if len(self._scratch) < size:
            self._scratch = np.empty(2 * size)  # What is never written takes no room.
        distributions = self._scratch[:size].reshape(steps, len(start))
        for step, distribution in enumerate(powers(generator.forwards, start, steps)):
            distributions[step] = distribution
        return distributions

    def _back_through(self, i: int, worths: dict, sources: dict) -> None:
        generator, weights = self._passage.generator(i), self._passage.weights(i)
        distributions = self._distributions_by_step(
            generator, self._starts.pop(i), weights.steps - 1
        )
        derivatives = {
            entry: generator.derivatives(entry) for entry in self._passage.formulas.derivatives
        }
        moved = sorted({k for reactions, _ in derivatives.values() for k in reactions})
        for key, worth in worths.items():
            worths[key], gains = _gains(
                generator, weights, distributions, moved, worth, sources.get(key)
            )
            for entry, (reactions, derivative) in derivatives.items():
                own = gains[np.searchsorted(moved, reactions)].T.ravel()
                through_rates = _weighed(own, derivative.reshape(-1, 1))[0]
                self._values[(*key, self._entries.index(entry))] += through_rates

    def solution(self) -> Solution:
        lost = self._forwards()
        if self._adjoint:
            self._backwards()
        values = np.where(np.isfinite(self._values[..., :1]), self._values, np.nan)
        return Solution(values, self._ranges, self._sizes, float(lost), self._distributions)


def _gains(
    generator: Generator,
    weights: Weights,
    distributions: np.ndarray,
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
        if step < len(distributions):
            padded[:size] = worth
            for arrival, target in zip(arrivals, targets, strict=True):
                padded.take(target, out=terms, mode="clip")
                arrival += np.multiply(terms, distributions[step], out=terms)
            departures += np.multiply(worth, distributions[step], out=terms)
            worth = generator.backwards @ worth
        add_multiple(worth, weights.at_end[step], at_end)
        if source is not None:
            add_multiple(worth, weights.over_time[step], source)
    return worth, arrivals - departures
