"""The likelihood from the master equation, in boxes that grow until that changes nothing."""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import numpy as np

from jaxctmc.algorithms.filtering.boxes import ENTRY_JUMPS, Boxes
from jaxctmc.algorithms.filtering.surface import NO_ROW, Evaluation, Surface
from jaxctmc.errors import ModelError

NEGLIGIBLE, ROUGH = 1e-7, 1e-3  # Changes of the log-likelihood as a box grows: final, and not.
COSTLY = 100  # Times the work where it was tuned. A point that needs more counts as impossible.
FREE_ENTRIES = 1e7  # So little work is never too much.
HOPELESS_MARGIN = 1000  # Data that have no chance within it are taken to have none.


def _possible(boxes: Boxes, values: np.ndarray) -> tuple[Boxes, Evaluation]:
    """Wide enough for the data to have a chance, if any are."""
    while (found := boxes.evaluated(values)).value == -np.inf and boxes.is_cramped.any():
        if found.weakest == NO_ROW or boxes.margins.max() > HOPELESS_MARGIN:
            break
        boxes = boxes.wider(values, boxes.is_cramped)
    return boxes, found


def _precise(boxes: Boxes, values: np.ndarray, tolerance: float) -> tuple[Boxes, float]:
    """Widen them a species at a time, until that changes little. Also gives the last changes."""
    boxes, found = _possible(boxes, values)
    while found.value > -np.inf:
        before, error = boxes, 0.0
        for species in np.eye(len(boxes.margins), dtype=bool)[boxes.is_cramped]:
            wider = boxes.wider(values, species)
            other = wider.evaluated(values)
            error += (change := abs(other.value - found.value))
            if change > tolerance:
                boxes, found = wider, other
        if boxes is before:
            return boxes, error
    return boxes, 0.0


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
            boxes, _ = _precise(boxes, central, NEGLIGIBLE)
            for values in others:
                boxes, _ = _precise(boxes, values, ROUGH)
        most = COSTLY * max(found.jumps / ENTRY_JUMPS, FREE_ENTRIES)
        is_near = most / 2 < self.most_entries < math.inf
        return self if boxes is self.boxes and is_near else Projected(boxes, most)

    def with_error(self, values: np.ndarray) -> tuple[Projected, float]:
        boxes, error = _precise(self.boxes, values, NEGLIGIBLE)
        return Projected(boxes), error

    def as_it_is(self) -> Projected:
        limits = self.boxes.limits._replace(
            entries=min(self.boxes.limits.entries, self.most_entries)
        )
        return Projected(dataclasses.replace(self.boxes, limits=limits), self.most_entries)

    def details(self) -> dict:
        return {"states": self.boxes.size}
