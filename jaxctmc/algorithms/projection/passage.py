"""The legs that a scout found, ready to be solved on: their sets, matrices and observables."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.algorithms.projection.formulas import Entry, Formulas, splits
from jaxctmc.algorithms.projection.opening import Opening
from jaxctmc.engine.system import CLOCK
from jaxctmc.statespace.scouting import Leg, Room, overdraws, valid_rates
from jaxctmc.statespace.space import Chain
from jaxctmc.statespace.uniformisation import StateSet, Weights, transitions
from jaxctmc.symbolic.expression import TIME_NAME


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

    def slopes(self, entry: Entry) -> tuple[list[int], np.ndarray]:
        """Some reactions, and a derivative of their chances in a step, as (state, reaction)."""
        reactions, formulas = self._formulas.slopes[entry]
        slopes = self.chain.at(formulas, self.cells.states) / self.rate
        slopes[self._overdraws[:, reactions] & (slopes != 0)] = np.nan
        slopes[self._is_faulty] = 0
        return reactions, slopes

    @functools.cached_property
    def _overdraws(self) -> np.ndarray:
        return overdraws(self.chain, self.cells.states)

    @functools.cached_property
    def with_derivatives(self) -> sparse.csr_array:
        """The step of the law followed by its derivatives, as one long vector."""
        blocks: dict[Entry, sparse.coo_array] = {(): self.backwards.tocoo()}
        for entry in self._formulas.slopes:
            reactions, slopes = self.slopes(entry)
            blocks[entry] = transitions(self.targets[:, reactions], slopes).tocoo()
        size, entries = len(self.cells), self._formulas.entries
        first = {entry: np.int32(i * size) for i, entry in enumerate(entries)}
        parts = [
            (block.data, block.col + first[entry], block.row + first[of_law])
            for entry in entries
            for of_step, of_law in splits(entry)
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
