"""The likelihood from the master equation, in boxes that grow until they lose nothing of it."""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import numpy as np

from jaxctmc.algorithms.filtering.boxes import ENTRY_JUMPS, FIRST_TAIL, Boxes, summed
from jaxctmc.algorithms.filtering.surface import NO_ROW, Evaluation, Surface
from jaxctmc.algorithms.filtering.truncation import Truncation, truncation
from jaxctmc.errors import ModelError
from jaxctmc.statespace.space import TooManyStates

NEGLIGIBLE, ROUGH = 1e-7, 1e-3  # Errors of the log-likelihood: at a result, and around it.
ROUNDING = 1e-10  # Of the log-likelihood: for each row, and relative to it.
TOLERABLE = 0.02  # One that is accepted if wider boxes cannot be afforded.
FURTHER_COSTLY = 10  # The same as the next, for a search that may well find nothing new.
COSTLY = 100  # Times the work where it was tuned. A point that needs more counts as impossible.
FREE_ENTRIES = 3e6  # So little work is never too much.
CHECK_ENTRIES = 3e9  # A bound is seldom needed, so it may take so many whatever the limit.
HOPELESS_MARGIN = 1000  # Data that have no chance within it are taken to have none.
MOSTLY_LOST = math.log(0.3)  # A box that loses more grows by two steps.


def _possible(boxes: Boxes, values: np.ndarray) -> tuple[Boxes, Evaluation]:
    """Wide enough for the data to have a chance, if any are."""
    first = boxes
    while (found := summed(rounds := boxes.rounds(values))).value == -np.inf:
        is_first = True
        while is_first or boxes.lacks_states(values, rounds):  # That takes no solving.
            is_hopeless = found.weakest == NO_ROW or boxes.margins.max() > HOPELESS_MARGIN
            if is_hopeless or not boxes.is_cramped.any():
                return first, found
            boxes, is_first = boxes.wider(values, boxes.is_cramped), False
    return boxes, found


def _bounded(boxes: Boxes, values: np.ndarray, tolerance: float) -> list[tuple[Boxes, Truncation]]:
    """Ever wider ones, until what they lose is negligible. The data must have a chance in them."""
    own = boxes.limits
    lenient = own._replace(entries=max(own.entries, CHECK_ENTRIES))
    tried, goal = [(boxes, found := truncation(boxes, values))], math.log(tolerance)
    while found.bound > tolerance:
        # A bound that is not met has a cause with at least this share.
        is_cause = found.log_odds > goal - math.log(len(found.log_odds))
        growths = is_cause[:-1] * (1 + (found.log_lost[:-1] > MOSTLY_LOST))
        # While most is lost, the rows seem less likely than they are, and the series too short.
        is_short = is_cause[-1] and not (growths > 1).any()
        tail = max(found.gain + FIRST_TAIL, boxes.tail + FIRST_TAIL) if is_short else boxes.tail
        try:
            boxes = boxes.wider(values, growths).solved_with(lenient, tail)
            tried.append((boxes, found := truncation(boxes, values)))
        except TooManyStates:
            if found.bound > TOLERABLE:
                raise
            break
    return tried


def _precise(boxes: Boxes, values: np.ndarray, tolerance: float) -> Boxes:
    """The narrowest that give what the widest do."""
    boxes, found = _possible(boxes, values)
    if found.value == -np.inf:
        return boxes
    tried = _bounded(boxes, values, tolerance)
    least = tried[-1][1].found.value - tolerance
    enough = next(own for own, checked in tried if checked.found.value >= least)
    return enough.solved_with(boxes.limits, enough.tail)


@dataclasses.dataclass(frozen=True, eq=False)
class Projected:
    """A `Likelihood`."""

    boxes: Boxes
    most_entries: float = math.inf
    name: ClassVar[str] = "exact"
    is_noisy: ClassVar[bool] = False

    def __call__(self, values: np.ndarray, seed: int = 0) -> Evaluation:
        try:
            return self.boxes.evaluated(values, self.most_entries)
        except ModelError:  # A probability above 1, or rates far faster than any that fit.
            return Evaluation(-np.inf, -np.inf)

    def tuned(self, surface: Surface, points: np.ndarray, is_final: bool = True) -> Projected:
        """Narrow boxes only favour what stays near the data, so a search can begin in them."""
        central, *others = surface.space.values(points)
        boxes, found = _possible(self.boxes, central)
        if is_final:
            boxes = _precise(boxes, central, NEGLIGIBLE)
            for values in others:
                boxes = _precise(boxes, values, ROUGH)
            found = found if boxes is self.boxes else boxes.evaluated(central)
        work = max(found.jumps, *(boxes.evaluated(values).jumps for values in others), 0)
        most = COSTLY * max(work / ENTRY_JUMPS, FREE_ENTRIES)
        is_near = most / 2 < self.most_entries < math.inf
        return self if boxes is self.boxes and is_near else Projected(boxes, most)

    def with_error(self, values: np.ndarray) -> tuple[Projected, Evaluation]:
        """Wide enough for a bound on what it has lost, whose square is the variance."""
        boxes, found = _possible(self.boxes, values)
        if found.value == -np.inf:
            return Projected(boxes), found
        boxes, last = _bounded(boxes, values, NEGLIGIBLE)[-1]
        error = last.bound + ROUNDING * (abs(last.found.value) + len(boxes.segments.data.points))
        return Projected(boxes), last.found._replace(variance=error**2)

    def as_it_is(self) -> Projected:
        most = self.most_entries * FURTHER_COSTLY / COSTLY
        limits = self.boxes.limits._replace(entries=min(self.boxes.limits.entries, most))
        return Projected(self.boxes.solved_with(limits, self.boxes.tail), self.most_entries)

    def details(self) -> dict:
        return {"states": self.boxes.size}
