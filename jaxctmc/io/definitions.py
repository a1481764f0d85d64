"""What the readers of all formats share."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from jaxctmc.definition.model import Definition
from jaxctmc.errors import shorten
from jaxctmc.symbolic.evaluate import evaluate

NOTABLE_ROUNDING = 0.01  # As a share of an amount, which is then under 50 molecules.
DECLARED = "declared"


class ReadModel(NamedTuple):
    """How a file is to be read. None leaves a choice to the reader."""

    name: str
    molecules_per_unit: float | Literal["declared"] | None
    round_amounts: bool
    held: list[str]  # Species that reactions are to leave alone.
    split_differences: bool | None
    is_antimony: bool


class Interpretation(str):
    """A note on how a file was read. Any other note is also given as a warning."""


def quoted(names: Iterable[str]) -> str:
    return shorten(", ".join(f"'{name}'" for name in names))


def rounded_amounts(definition: Definition, share: float = NOTABLE_ROUNDING) -> str:
    """The initial amounts that rounding moves by more than that share, for a message."""
    model, counts = definition.model, definition.initial_counts
    amounts = evaluate(model.typical_counts.values(), definition.constants)
    moved = (
        f"{model.patterns.get(key, key)} = {amount:.6g}"
        for key, amount in zip(model.assigned, amounts, strict=True)
        if abs(amount - counts[key]) > share * amount
    )
    return shorten(", ".join(moved))


def on_asked_rounding(definition: Definition) -> list[str]:
    """No warning, since the user asked for it. But it stays with the results."""
    moved = rounded_amounts(definition)
    return [Interpretation(f"As asked, initial amounts were rounded: {moved}.")] * bool(moved)
