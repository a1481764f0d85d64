"""Whether a file's amounts are molecules, or are in the unit that it declares.

Many stochastic models count molecules under a unit that nobody chose, such as the mole. Others mean
their units. One reading seldom gives plausible counts where the other does.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.io.sbml.meanings import Meanings
from jaxctmc.io.sbml.units import Scale, declared_scale, units_of_amounts
from jaxctmc.symbolic.evaluate import Values, evaluate, is_whole
from jaxctmc.symbolic.expression import Expr

MOST_MOLECULES = 1e12  # Of one species. A large cell has fewer of any ion.
FEW_MOLECULES = 0.01  # In a unit of concentration. With fewer, a file is plainly not in molecules.
SLOW = 1e-3  # Firings in a unit of time. An empty model that is slower may not be in molecules,
STILL = 1e-9  # and one that is slower than this is not.
_FLAG = "(--molecules-per-unit)"


class _Sizes(NamedTuple):
    """At the start, with a unit of amount taken as one molecule."""

    amounts: list[float]
    rate: float  # The highest.
    volume: float  # The largest that holds a concentration; 1 if there is none.

    def are_molecules(self, may_round: bool, has_unit: bool) -> bool:
        if any(self.amounts):
            are_whole = may_round or all(map(is_whole, self.amounts))
            return are_whole and max(self.amounts) >= 0.5
        if self.volume < FEW_MOLECULES:
            return self.rate >= SLOW
        return not (has_unit and 0 < self.rate < STILL)

    def are_plausible(self, molecules: float) -> bool:
        largest = max(self.amounts) or self.rate or self.volume
        return (
            largest * molecules <= MOST_MOLECULES
            and max(largest, self.rate / SLOW) * molecules >= 1
        )


def _largest(formulas: Iterable[Expr], start: Values) -> float:
    values = (abs(float(value)) for value in evaluate(formulas, start))
    return max(filter(math.isfinite, values), default=0.0)


def _sizes(elements: Elements, meanings: Meanings, start: Values) -> _Sizes:
    volumes = [meanings.now[key] for key in elements.dissolving]
    return _Sizes(
        amounts=[float(start[key]) for key in elements.counted],
        rate=_largest((meanings.now[key] for key in elements.reactions), start),
        volume=_largest(volumes, start) or 1.0,
    )


def declared_if_plausible(
    elements: Elements, meanings: Meanings, start: Values, may_round: bool
) -> Scale | None:
    """The scale that the file declares, or None for molecules. `elements` are in molecules."""
    if not elements.counted or elements.tool.writes_propensities:
        return None
    declared = None
    with contextlib.suppress(ModelError):
        declared = declared_scale(elements.sbml)
    molecules = max(declared.species.values()) if declared else math.nan
    if molecules == 1:
        return None
    sizes = _sizes(elements, meanings, start)
    is_stated = any(unit.is_stated for unit in units_of_amounts(elements.sbml).values())
    as_molecules, as_declared = (
        sizes.are_molecules(may_round, is_stated),
        sizes.are_plausible(molecules),
    )
    if as_molecules and as_declared and is_stated:
        raise ModelError(
            f"The model declares its amounts in a unit of {molecules:.3g} molecules, but they "
            "would be plausible as molecules too. Give "
            f'molecules_per_unit="declared" {_FLAG} to convert them, or 1 to keep them.'
        )
    if not (as_molecules or as_declared or any(sizes.amounts)):
        raise ModelError(
            f"Read as molecules, the model starts empty and makes {sizes.rate:.3g} in a unit of "
            f"time, in a volume of {sizes.volume:.3g}; and it declares no unit that gives "
            f"plausible counts. Give molecules_per_unit= {_FLAG}: the molecules in its unit of "
            "amount, or 1."
        )
    return None if as_molecules or not as_declared else declared
