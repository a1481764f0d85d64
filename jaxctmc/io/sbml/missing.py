"""Values that a file leaves out, and the typing errors behind them."""

import difflib
import math
from collections.abc import Iterable, Mapping

from jaxctmc.errors import ModelError
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.network.model import Model
from jaxctmc.symbolic.expression import symbols_of

NEAR = 0.75  # The likeness of two names of four letters of which one is wrong.


def species_without_amounts(elements: Elements) -> list[str]:
    unassigned = (k for k in (*elements.counted, *elements.flowing) if k not in elements.starts)
    return [
        species.getId()
        for species in map(elements.species.__getitem__, unassigned)
        if not (species.isSetInitialAmount() or species.isSetInitialConcentration())
    ]


def _used_symbols(model: Model) -> frozenset[str]:
    formulas = [*model.assigned.values(), *model.dynamic.values(), *model.flows.values()]
    formulas += [channel.propensity for channel in model.channels]
    formulas += [model.meanings[key] for key in model.derived]
    formulas += [formula for trigger in model.triggers for formula in trigger.formulas()]
    return symbols_of(formulas)


def _near_miss(name: str, unused: Iterable[str]) -> str | None:
    """As `mrna`, `mRAN` or `mRNA0` is for `mRNA`."""

    def is_near(other: str) -> bool:
        a, b = name.casefold(), other.casefold()
        is_its_start = b.removeprefix(a) in ("0", "_0", "_init") and b.startswith(a)
        return is_its_start or difflib.SequenceMatcher(None, a, b).ratio() >= NEAR

    return next(filter(is_near, unused), None)


def refuse_missing_values(elements: Elements, model: Model, values: Mapping[str, float]) -> None:
    """Antimony makes a parameter of any name that is given a value, so a typing error is silent."""
    used = _used_symbols(model)
    formulas = (elements.laws | elements.rules | elements.rate_rules | elements.starts).values()
    read = used | symbols_of(formulas) | elements.set_by_events
    valued = [key for key, value in values.items() if not math.isnan(value)]
    unused = [k for k in (*valued, *elements.starts) if k in elements.parameters and k not in read]
    for key in (key for key, value in values.items() if math.isnan(value) and key in used):
        near = _near_miss(key, unused)
        hint = f" Is '{near}', which nothing uses, meant for it?" if near else ""
        raise ModelError(f"The parameter '{key}' has no value.{hint}")
    for key in species_without_amounts(elements):
        if near := _near_miss(key, unused):
            raise ModelError(
                f"The species '{key}' has no initial amount, and nothing uses '{near}'. Correct "
                f"that name, or write {key} = 0."
            )
