"""The lines of a network's reactions as channels."""

import collections
import re
from collections.abc import Callable, Mapping

from jaxctmc import limits
from jaxctmc.io.bionetgen.blocks import Line
from jaxctmc.network.reaction import Channel
from jaxctmc.symbolic.expression import Expr, add, apply, mul, num, sym, where

_REACTION = re.compile(r"(\d+) (\d+(?:, ?\d+)*) (\d+(?:, ?\d+)*) (.+)", re.ASCII)
_TYPED_LAW = re.compile(r"(?:(\S+)\*)?(Ele|Sat|MM|Hill) (\w.*)")
NOTHING = "0"  # In place of a species' index, unless a species has it.


def _saturating(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    top, *halves = constants
    if len(halves) > len(amounts):
        return None
    if not halves:
        return top
    saturations = (
        x / (half + all_) for half, x, all_ in zip(halves, amounts, totals, strict=False)
    )
    return mul(top, *saturations, *amounts[len(halves) :])


def _hill(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    if len(constants) != 3 or not amounts:
        return None
    top, half, exponent = constants
    power = apply("pow", amounts[0], exponent)
    return mul(top, power / (apply("pow", half, exponent) + power), *amounts[1:])


def _michaelis_menten(
    constants: list[Expr], amounts: list[Expr], totals: list[Expr]
) -> Expr | None:
    """With the free substrate, as the total quasi-steady state gives it."""
    if len(constants) != 2 or len(totals) < 2:
        return None
    (turnover, half), substrate, enzyme = constants, totals[0], add(*totals[1:])
    # The bound enzyme is the lesser root of a quadratic, in the form that cancels nothing.
    gap, total = substrate - enzyme, substrate + enzyme + half
    root = apply("sqrt", gap * gap + half * (total + substrate + enzyme))
    return mul(2, turnover, substrate, enzyme, where(total, num(1) / (total + root), 0))


def _elementary(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    return mul(*constants, *amounts) if len(constants) == 1 else None


# Each takes its constants, what each reactant has left to offer, and all that there is of each.
_LAWS = {"Ele": _elementary, "Sat": _saturating, "Hill": _hill, "MM": _michaelis_menten}


class Reactions:
    """`read` gives a formula's meaning, and `scale` is the molecules in a unit of amount."""

    def __init__(
        self, species: Mapping[str, str], read: Callable[[str, Line], Expr], scale: float
    ) -> None:
        self._species = species  # By index.
        self._read = read
        self._scale = scale

    def _side(self, indices: str, line: Line) -> list[str]:
        listed = indices.replace(" ", "").split(",")
        for index in listed:
            if index not in self._species and index != NOTHING:
                raise line.error(f"there is no species {index}")
        return [self._species[index] for index in listed if index in self._species]

    def _amounts(self, reactants: list[str], line: Line) -> list[Expr]:
        """A species that reacts again has one molecule fewer to offer."""
        if len(reactants) > limits.MASS_ACTION_ORDER:
            raise line.error(f"its order is past the limit of {limits.MASS_ACTION_ORDER}")
        earlier = (reactants[:i].count(species) for i, species in enumerate(reactants))
        counts = [sym(s) - n if n else sym(s) for s, n in zip(reactants, earlier, strict=True)]
        return counts if self._scale == 1 else [count / self._scale for count in counts]

    def _propensity(self, rate: str, reactants: list[str], line: Line) -> Expr:
        amounts = self._amounts(reactants, line)
        typed = _TYPED_LAW.fullmatch(rate)
        if not typed:
            return mul(self._scale, self._read(rate, line), *amounts)
        symmetry, kind, constants = typed.groups("1")
        totals = [sym(species) / self._scale for species in reactants]
        law = _LAWS[kind]([self._read(text, line) for text in constants.split()], amounts, totals)
        if law is None:
            raise line.error(f"the law {kind} has the wrong number of constants or of reactants")
        return mul(self._scale, self._read(symmetry, line), law)

    def channel(self, line: Line) -> Channel:
        index, left, right, rate = line.fields(_REACTION, "1 1,2 3 k")
        reactants, products = self._side(left, line), self._side(right, line)
        return Channel(
            name=f"R{index}",
            reactants=tuple(collections.Counter(reactants).items()),
            products=tuple(collections.Counter(products).items()),
            propensity=self._propensity(rate, reactants, line),
        )
