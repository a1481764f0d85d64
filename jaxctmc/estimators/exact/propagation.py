"""Solve the CME on a sequence of projections, by uniformisation.

The distribution and its derivatives go forwards (forward sensitivities), or the distribution goes
forwards and an adjoint goes backwards for the gradient.

Each observable is centred on its value in the likeliest state. So lost probability counts as if it
were in that state, and does not take a large mean's digits with it.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.estimators.exact.formulas import Entry, FSPFormulas, InitialMeasure, splits
from jaxctmc.fsp.expansion import Budget, ProjectionSet, TimeStep, overdraws, valid_rates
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
    """The generator Q on one projection, as the uniformised step matrix I + Q / `rate`."""

    def __init__(
        self, formulas: FSPFormulas, cells: StateSet, chain: Chain, horizon: float
    ) -> None:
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
        """The reactions that an entry moves, and that derivative of their step probabilities.

        The array is (state, reaction).
        """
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
        """The step matrix for the distribution and its derivatives, stacked in one vector."""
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


class ObservableValues(NamedTuple):
    """What a time step adds to the outputs, from the distribution at an instant or its integral."""

    shares: np.ndarray  # (time, observable)
    values: dict[Entry, np.ndarray]  # (state, observable): each derivative of the observables.


class ProjectionSequence:
    """The time steps of a solve, on their whole projections or only on the cores of those.

    It caches the states and generators that neighbouring steps share.
    """

    def __init__(
        self,
        formulas: FSPFormulas,
        initial_measure: InitialMeasure,
        time_steps: list[TimeStep],
        core: bool,
    ) -> None:
        self.formulas, self.time_steps = formulas, time_steps
        self.initial_measure, self._core = initial_measure, core
        self._generator: Generator | None = None
        self._cells_of = functools.lru_cache(maxsize=2)(self._new_cells)

    def _new_cells(self, projection: ProjectionSet) -> StateSet:
        return StateSet(projection.states[projection.is_core] if self._core else projection.states)

    def cells(self, i: int) -> StateSet:
        return self._cells_of(self.time_steps[i].projection)

    def places(self, i: int) -> np.ndarray | None:
        """The index in this step of each state of the one before, or -1. None if nothing moves."""
        time_step = self.time_steps[i]
        reset = time_step.stretch.reset if time_step.is_first else None
        if i and not reset and time_step.projection is self.time_steps[i - 1].projection:
            return None
        before = self.cells(i - 1).states if i else self.initial_measure.states
        return self.cells(i).find(reset(before) if reset else before)

    def generator(self, i: int) -> Generator:
        cells, chain, known = self.cells(i), self.time_steps[i].stretch.chain, self._generator
        if known is None or known.cells is not cells or known.chain is not chain:
            known = Generator(self.formulas, cells, chain, self.formulas.problem.times[-1])
        self._generator = known
        return known

    def weights(self, i: int) -> Weights:
        return Weights.of(
            self.generator(i).rate, self.time_steps[i].length, self.time_steps[i].tail
        )

    def reads(self, i: int) -> ObservableValues | None:
        problem, stretch = self.formulas.problem, self.time_steps[i].stretch
        times, is_instant = problem.times, not self.time_steps[i].length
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
        return ObservableValues(shares, values)


class CMESolution(NamedTuple):
    values: np.ndarray  # (time, observable, entry)
    ranges: np.ndarray  # (time, observable): how far the observables stray, over the sets.
    sizes: np.ndarray  # The mean of how far they do.
    lost: float  # A bound on the probability.
    # If kept: the states and their probabilities, by time.
    distributions: dict[float, tuple[np.ndarray, np.ndarray]]


def _expectation(measure: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of measure times values, which ignores values where the measure is 0."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return measure @ values
    return np.where((measure != 0) @ ~is_finite, np.nan, measure @ np.where(is_finite, values, 0))


class CMESolver:
    """One solve of the CME. With `adjoint`, the gradient comes from a backward pass."""

    def __init__(
        self, sequence: ProjectionSequence, budget: Budget, adjoint: bool, keeps_distributions: bool
    ) -> None:
        self._sequence, self._budget, self._adjoint = sequence, budget, adjoint
        problem, self._entries = sequence.formulas.problem, sequence.formulas.entries
        self._carried_entries = self._entries[:1] if adjoint else self._entries
        targets = len(problem.times), len(problem.observables)
        self._values = np.zeros((*targets, len(self._entries)))
        self._ranges, self._sizes = np.zeros(targets), np.zeros(targets)
        self._starts: dict[int, np.ndarray] = {}  # By time step: the distribution before it,
        self._centres: dict[int, np.ndarray] = {}  # and what is taken off the observables.
        self._scratch = np.empty(0)
        self._keeps_distributions = keeps_distributions
        self._distributions: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def _read(self, i: int, reads: ObservableValues, measures: np.ndarray) -> None:
        by_entry = dict(zip(self._carried_entries, measures, strict=True))
        weight, likeliest = self._sequence.time_steps[i].length or 1.0, np.argmax(measures[0])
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
                    mean = mean + _expectation(by_entry[of_distribution], centred[of_observable])
            self._values[..., e] += np.where(reads.shares, reads.shares * mean, 0)
        strays = np.abs(np.nan_to_num(centred[()], posinf=0, neginf=0))
        self._ranges += reads.shares * weight * strays.max(0)
        self._sizes += reads.shares * (measures[0] @ strays)

    def _forwards(self) -> float:
        """Propagate through all time steps. Returns the probability that is lost."""
        sequence, lost = self._sequence, self._sequence.initial_measure.lost
        measures = sequence.initial_measure.measures[: len(self._carried_entries)]
        for i, time_step in enumerate(sequence.time_steps):
            self._budget.spend(0)
            if (places := sequence.places(i)) is not None:
                lost += measures[0, places < 0].sum()
                measures = carried(measures, places, len(sequence.cells(i)))
            seen = measures
            if time_step.length:
                if self._adjoint:
                    self._starts[i] = measures[0]
                generator, weights = sequence.generator(i), sequence.weights(i)
                step = generator.with_derivatives if len(measures) > 1 else generator.forwards
                both = propagated(step, measures.ravel(), weights)
                measures, seen = (vector.reshape(measures.shape) for vector in both)
                lost += seen[0] @ generator.leak_rates + weights.cut
            if reads := sequence.reads(i):
                self._read(i, reads, seen)
                if self._keeps_distributions:
                    self._distributions[time_step.stretch.begin] = (
                        sequence.cells(i).states,
                        measures[0],
                    )
        return lost

    def _backwards(self) -> None:
        """The adjoint pass. An output's adjoint in a state is its expected remainder from there."""
        sequence = self._sequence
        adjoints: dict[tuple[int, int], np.ndarray] = {}
        for i, time_step in reversed(list(enumerate(sequence.time_steps))):
            self._budget.spend(0)
            sources = {}
            if reads := sequence.reads(i):
                centred = np.nan_to_num(reads.values[()] - self._centres[i], posinf=0, neginf=0)
                for time, o in np.argwhere(reads.shares):
                    sources[time, o] = reads.shares[time, o] * centred[:, o]
                    adjoints.setdefault((time, o), np.zeros(len(centred)))
            if not time_step.length:
                adjoints = {key: adjoint + sources.get(key, 0) for key, adjoint in adjoints.items()}
            elif adjoints:
                self._back_through(i, adjoints, sources)
            if i and (places := sequence.places(i)) is not None:
                adjoints = {key: np.append(adjoint, 0)[places] for key, adjoint in adjoints.items()}

    def _distributions_by_step(
        self, generator: Generator, start: np.ndarray, steps: int
    ) -> np.ndarray:
        """The series' terms, in a reused buffer: fresh memory is as slow to map as to fill."""
        size = steps * len(start)
        if len(self._scratch) < size:
            self._scratch = np.empty(2 * size)  # What is never written takes no memory.
        distributions = self._scratch[:size].reshape(steps, len(start))
        for step, distribution in enumerate(powers(generator.forwards, start, steps)):
            distributions[step] = distribution
        return distributions

    def _back_through(self, i: int, adjoints: dict, sources: dict) -> None:
        generator, weights = self._sequence.generator(i), self._sequence.weights(i)
        distributions = self._distributions_by_step(
            generator, self._starts.pop(i), weights.steps - 1
        )
        derivatives = {
            entry: generator.derivatives(entry) for entry in self._sequence.formulas.derivatives
        }
        moved = sorted({k for reactions, _ in derivatives.values() for k in reactions})
        for key, adjoint in adjoints.items():
            adjoints[key], gains = _adjoint_step(
                generator, weights, distributions, moved, adjoint, sources.get(key)
            )
            for entry, (reactions, derivative) in derivatives.items():
                own = gains[np.searchsorted(moved, reactions)].T.ravel()
                through_rates = _expectation(own, derivative.reshape(-1, 1))[0]
                self._values[(*key, self._entries.index(entry))] += through_rates

    def solution(self) -> CMESolution:
        lost = self._forwards()
        if self._adjoint:
            self._backwards()
        values = np.where(np.isfinite(self._values[..., :1]), self._values, np.nan)
        return CMESolution(values, self._ranges, self._sizes, float(lost), self._distributions)


def _adjoint_step(
    generator: Generator,
    weights: Weights,
    distributions: np.ndarray,
    reactions: list[int],
    at_end: np.ndarray,
    source: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoint at a time step's start, and the output's derivative by each step probability.

    The derivatives are (reaction, state).
    """
    size = len(at_end)
    targets = generator.targets[:, reactions].T.astype(np.intp, order="C") % (size + 1)
    arrivals, departures = np.zeros(targets.shape), np.zeros(size)
    adjoint, terms = np.zeros(size), np.empty(size)
    padded = np.zeros(size + 1)  # Its last entry is the adjoint outside the projection.
    for step in reversed(range(weights.steps)):
        if step < len(distributions):
            padded[:size] = adjoint
            for arrival, target in zip(arrivals, targets, strict=True):
                padded.take(target, out=terms, mode="clip")
                arrival += np.multiply(terms, distributions[step], out=terms)
            departures += np.multiply(adjoint, distributions[step], out=terms)
            adjoint = generator.backwards @ adjoint
        add_multiple(adjoint, weights.at_end[step], at_end)
        if source is not None:
            add_multiple(adjoint, weights.over_time[step], source)
    return adjoint, arrivals - departures
