"""Reactions and events, as users write them and as a network holds them."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxctmc import limits
from jaxctmc.errors import ModelError, SimulationError, shorten
from jaxctmc.symbolic.expression import ZERO, Expr, num

Formula = str | float | Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
Side = tuple[tuple[str, int], ...]

CONSTRAINT = "(constraint) "  # Begins the name of a channel that only checks a constraint.
_ARROW = re.compile(r"-+>|=>|\N{RIGHTWARDS ARROW}")
_REVERSIBLE_ARROW = re.compile(
    "<-+>|<=+>|\N{LEFT RIGHT ARROW}|\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}"
    "|\N{RIGHTWARDS ARROW OVER LEFTWARDS ARROW}"
)
_TERM = re.compile(r"(?:([0-9]*\.?[0-9]+)\s*\*?\s*)?([^\W\d]\w*)")
_NOTHING = ("", "0", "\N{EMPTY SET}")


def parse_equation(equation: str) -> tuple[Side, Side]:
    """The reactants and the products of text like `2 A + B -> C`."""
    if not isinstance(equation, str):
        raise ModelError(
            f"A reaction is written as text like 'A + B -> C', not as {shorten(repr(equation))}."
        )
    quoted = f"'{shorten(equation)}'"
    halves = _ARROW.split(_REVERSIBLE_ARROW.sub("->", equation))
    if len(halves) != 2:
        raise ModelError(f"The reaction {quoted} needs exactly one '->' or '<->'.")
    sides = []
    for half in halves:
        counts: dict[str, int] = {}
        for term in [] if half.strip() in _NOTHING else half.split("+"):
            found = _TERM.fullmatch(term.strip())
            if not found:
                raise ModelError(
                    f"Cannot read '{shorten(term)}' in the reaction {quoted}. Write it like '2 A "
                    "+ B -> 0'."
                )
            coefficient, species = found.groups()
            n = stoichiometry(float(coefficient or 1), species, quoted)
            counts[species] = counts.get(species, 0) + n
        sides.append(tuple((name, n) for name, n in counts.items() if n))
    return sides[0], sides[1]


def stoichiometry(value: float, species: str, reaction: str) -> int:
    if not abs(value) <= limits.STOICHIOMETRY:
        raise ModelError(
            f"The stoichiometry of '{species}' in reaction {reaction} is past the limit of "
            f"{limits.STOICHIOMETRY:,}."
        )
    if value != round(value):
        raise ModelError(
            f"Reaction {reaction} has the fractional stoichiometry {value:g} for '{species}'. "
            "Molecules are whole: scale the reaction to whole numbers."
        )
    return round(value)


@dataclasses.dataclass(frozen=True)
class Reaction:
    """A reaction, with one of `rate` and `propensity`.

    Args:
        equation: Like `"2 A + B -> C"`, with `0` for nothing. With `<->` it is two reactions, and
            `rate` or `propensity` is a pair. The second is named `NAME.reverse`.
        rate: For mass action, `rate * A * (A - 1) * B`, with no factor 1/2. It is a parameter, a
            formula in parameters, or a number.
        propensity: The firings per unit time, as written: a formula, or a JAX function of the
            counts `x` and the parameters `p`.
        name: By default, the equation.
        delay: What it consumes leaves at once, and what it makes arrives so much later; a
            catalyst stays. It is a number, a formula or a draw such as `"gamma(4, tau / 4)"`.
        burst: What it makes is multiplied by this, such as `"geometric(b)"`.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.Network({"A": 9}, {"k": 0.1}, [jc.Reaction("2 A -> 0", rate="k")])
        >>> net.reactions[0].propensity
        'k * A * (A - 1)'
    """

    equation: str
    rate: str | float | tuple[str | float, str | float] | None = None
    propensity: Formula | tuple[Formula, Formula] | None = None
    name: str | None = None
    delay: Formula | None = None
    burst: Formula | None = None

    def __post_init__(self) -> None:
        parse_equation(self.equation)
        subject = f"The reaction '{shorten(self.equation)}'"
        if (self.rate is None) == (self.propensity is None):
            raise ModelError(f"{subject} needs either rate= (mass action) or propensity=.")
        rates = self.propensity if self.rate is None else self.rate
        rate_count = len(rates) if isinstance(rates, (tuple, list)) else None
        is_reversible = _REVERSIBLE_ARROW.search(self.equation)
        if is_reversible and rate_count != 2:
            raise ModelError(
                f"{subject} is reversible, so it needs a pair, as in rate=(forward, backward)."
            )
        if is_reversible and (self.delay, self.burst) != (None, None):
            raise ModelError(
                f"{subject} goes both ways. For a delay or a burst, write each way as a reaction."
            )
        if not is_reversible and rate_count is not None:
            raise ModelError(f"{subject} goes one way, so it takes one rate. Write '<->' for both.")


def directions(reaction: Reaction) -> list[Reaction]:
    """The reaction as one or two irreversible reactions, each with a name."""
    name = " ".join(reaction.equation.split()) if reaction.name is None else reaction.name
    if not _REVERSIBLE_ARROW.search(reaction.equation):
        return [dataclasses.replace(reaction, name=name)]
    left, right = _REVERSIBLE_ARROW.split(reaction.equation)
    field = "propensity" if reaction.rate is None else "rate"
    forward, backward = getattr(reaction, field)
    return [
        Reaction(f"{left} -> {right}", name=name, **{field: forward}),
        Reaction(f"{right} -> {left}", name=f"{name}.reverse", **{field: backward}),
    ]


@dataclasses.dataclass(frozen=True)
class Event:
    """Assignments that are made at the moment when a condition turns true, as in SBML.

    Args:
        trigger: The condition: a formula or a function `(x, p)`.
        assignments: A formula for each species or parameter to set. It may hold draws.
        priority: Of simultaneous events, the highest goes first.
        initial_value: The trigger's value before time 0, so False lets the event fire at 0.
        persistent: If not, it is dropped when its trigger turns false before it has run.
        values_from_trigger_time: Whether its formulas are computed when it is triggered, and not
            when it runs.
        name: For messages.
        delay: The time from its trigger to its assignments: a number, a formula or a draw.

    Example:
        >>> import jaxctmc as jc
        >>> dose = jc.Event("time >= 1", {"X": "X + 30"})
        >>> net = jc.Network({"X": 0}, events=[dose])
        >>> jc.simulate(net, [0.5, 1], paths=1).counts.values.ravel().tolist()
        [0, 30]
    """

    trigger: Formula
    assignments: Mapping[str, Formula]
    priority: Formula | None = None
    initial_value: bool = False
    persistent: bool = True
    values_from_trigger_time: bool = False
    name: str | None = None
    delay: Formula | None = None


class Channel(NamedTuple):
    """A reaction whose propensity has been parsed."""

    name: str
    reactants: Side
    products: Side
    propensity: Expr
    delay: Expr | None = None
    burst: Expr | None = None

    def formulas(self) -> list[Expr]:
        return list(filter(None, (self.propensity, self.delay, self.burst)))

    @property
    def constraint(self) -> Expr | None:
        """The condition, if `constraint_check` made this channel."""
        is_check = self.name.startswith(CONSTRAINT) and self.propensity.op == "where"
        return self.propensity.args[0] if is_check else None

    def mapped(self, function: Callable[[Expr], Expr]) -> "Channel":
        """The channel with a function applied to each formula."""
        return self._replace(
            propensity=function(self.propensity),
            delay=self.delay and function(self.delay),
            burst=self.burst and function(self.burst),
        )

    @property
    def equation(self) -> str:
        terms = (
            [f"{n} {s}" if n != 1 else s for s, n in side]
            for side in (self.reactants, self.products)
        )
        return " -> ".join(" + ".join(side) or "0" for side in terms)

    def holding(self, constant: frozenset[str]) -> "Channel":
        """The same reaction, with an equation that itself leaves the constant species unchanged."""
        made = [(species, n) for species, n in self.products if species not in constant]
        returned = [(species, n) for species, n in self.reactants if species in constant]
        return self._replace(products=(*made, *returned))

    def change(self, constant: frozenset[str] = frozenset()) -> Side:
        net = dict(self.products)
        for species, n in self.reactants:
            net[species] = net.get(species, 0) - n
        return tuple((species, n) for species, n in net.items() if n and species not in constant)


def constraint_check(condition: Expr, label: str) -> Channel:
    """A channel that never fires. Its propensity is NaN where the condition fails, which stops the
    path.
    """
    check = Expr("where", (condition, ZERO, num(math.nan)))
    return Channel(CONSTRAINT + label, (), (), check)


def violation(name: str, place: str) -> SimulationError:
    """The error for a violation of the constraint that the channel of this name checks."""
    label = shorten(name.removeprefix(CONSTRAINT), 200)
    return SimulationError(f"The model's constraint '{label}' is violated {place}.")


class Trigger(NamedTuple):
    """An event whose formulas have been parsed."""

    name: str
    condition: Expr
    assignments: tuple[tuple[str, Expr], ...]
    priority: Expr | None = None
    initial_value: bool = False
    persistent: bool = True
    values_from_trigger_time: bool = False
    delay: Expr | None = None

    @property
    def flags(self) -> tuple[bool, bool, bool]:
        return self.initial_value, self.persistent, self.values_from_trigger_time

    def formulas(self) -> list[Expr]:
        values = (value for _, value in self.assignments)
        return list(filter(None, (self.condition, self.priority, *values, self.delay)))

    def mapped(self, function: Callable[[Expr], Expr]) -> "Trigger":
        """The event with a function applied to each formula."""
        return self._replace(
            condition=function(self.condition),
            assignments=tuple((name, function(value)) for name, value in self.assignments),
            priority=self.priority and function(self.priority),
            delay=self.delay and function(self.delay),
        )


def consumed_and_made(change: Side) -> tuple[Side, Side]:
    """The negative and the positive entries of a state change."""
    return tuple((s, n) for s, n in change if n < 0), tuple((s, n) for s, n in change if n > 0)


def as_delay(formula: Expr | None) -> Expr | None:
    """The formula, or None if it is literally 0."""
    return None if formula is ZERO else formula
