"""Random draws in formulas.

A draw is a node whose first argument counts the *occasions* on which it is sampled. The node's
value holds the distribution's name and a label, so two draws that are written alike are still
independent.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.distributions import DISTRIBUTIONS, NEVER_TRUNCATED
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    num,
    rebuild,
    sym,
    symbols_of,
    walk,
    where,
)

DRAW_STREAM = "(chance)"  # A model's placeholder for the count of occasions.
TRUNCATION_BOUNDS = 2  # SBML allows a lower and an upper bound after the arguments.


class Draw(NamedTuple):
    """The parts of a `draw` node. `bounds` is empty unless the distribution is truncated."""

    distribution: str
    label: str
    occasion: Expr
    arguments: tuple[Expr, ...]
    bounds: tuple[Expr, ...] = ()

    @staticmethod
    def of(node: Expr) -> "Draw":
        distribution, _, label = node.value.partition(" ")
        end = 1 + len(DISTRIBUTIONS[distribution].arguments)
        return Draw(distribution, label, node.args[0], node.args[1:end], node.args[end:])

    @property
    def node(self) -> Expr:
        args = self.occasion, *self.arguments, *self.bounds
        return Expr("draw", args, f"{self.distribution} {self.label}")

    @property
    def scores(self) -> tuple[Expr | None, ...]:
        """The score by each argument and bound. All are None for a truncated distribution, whose
        normalising constant is not known.
        """
        if self.bounds:
            return (None,) * (len(self.arguments) + TRUNCATION_BOUNDS)
        return DISTRIBUTIONS[self.distribution].scores(self.node, *self.arguments)


def draw(distribution: str, args: Sequence[Expr], labels: Iterator[str], place: str) -> Expr:
    """A draw from one of `DISTRIBUTIONS`, or from another of SBML's by transforming those."""

    def of(distribution: str, *args: Expr | float) -> Expr:
        return draw(distribution, list(map(num, args)), labels, place)

    match distribution, args:
        case "chisquare", [freedom, *bounds]:
            return of("gamma", freedom / 2, 2, *bounds)
        case "rayleigh", [scale, *bounds]:
            squares = (apply("max", bound, 0) * bound for bound in bounds)
            return apply("sqrt", of("exponential", num(0.5) / (scale * scale), *squares))
        case "cauchy" | "laplace", [scale]:
            return of(distribution, 0, scale)
        case "cauchy", [centre, scale, *bounds]:
            angles = [apply("arctan", (bound - centre) / scale) for bound in bounds]
            angle = of("uniform", *(angles or (-math.pi / 2, math.pi / 2)))
            return centre + scale * apply("tan", angle)
        case "laplace", [centre, scale, *bounds]:
            shares = [_laplace_centred_cdf((bound - centre) / scale) for bound in bounds]
            share = of("uniform", *(shares or (-1, 1)))
            return centre - scale * apply("sign", share) * apply("ln", ONE - apply("abs", share))
    known = DISTRIBUTIONS.get(distribution)
    names = known.arguments if known else ("location", "scale")
    with_bounds = len(names) + TRUNCATION_BOUNDS * (distribution not in NEVER_TRUNCATED)
    if len(args) not in (len(names), with_bounds):
        raise ModelError(f"Write the draw in {place} as {distribution}({', '.join(names)}).")
    own, extra = tuple(args[: len(names)]), tuple(args[len(names) :])
    return Draw(distribution, next(labels), sym(DRAW_STREAM), own, extra).node


def _laplace_centred_cdf(z: Expr) -> Expr:
    """2 F(z) - 1, where F is the standard Laplace distribution function."""
    return apply("sign", z) * (ONE - apply("exp", -apply("abs", z)))


def is_random(formula: Expr) -> bool:
    """True if a model's formula holds a draw. This does not apply to a system's formulas."""
    return DRAW_STREAM in formula.symbols


def draws_in(formulas: Iterable[Expr]) -> list[Expr]:
    return [node for node in walk(formulas) if node.op == "draw"]


def with_draws(formulas: Iterable[Expr], replace: Callable[[Draw], Expr]) -> list[Expr]:
    """The formulas with each distinct draw replaced once, inner draws first."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        return replace(Draw.of(node)) if node.op == "draw" and args else node

    formulas = list(formulas)
    holders: set[Expr] = set()
    for node in walk(formulas):
        if node.op == "draw" or not holders.isdisjoint(node.args):
            holders.add(node)
    return fold(formulas, visit, lambda node: node not in holders) if holders else formulas


def _typical(found: Draw) -> Expr:
    mean = DISTRIBUTIONS[found.distribution].mean(*found.arguments)
    if found.bounds:
        low, high = found.bounds
        return apply("min", apply("max", mean, low), high)
    return mean


def typical(formula: Expr) -> Expr:
    """The formula with each draw replaced by its mean. The result need not be a whole number."""
    if not draws_in([formula]):
        return formula
    bare = formula.args[0] if formula.op == "whole" else formula
    return with_draws([bare], _typical)[0]


def typical_count(formula: Expr) -> Expr:
    return apply("round", apply("max", typical(formula), num(0)))


def without_draws(formulas: Iterable[Expr]) -> list[Expr]:
    """The formulas with a placeholder for each draw, so that symbols which act only through a
    draw's distribution are gone.
    """
    return with_draws(formulas, lambda found: found.occasion)


def score_of(formulas: Iterable[Expr], tangents: Mapping[str, Expr]) -> Expr:
    """The directional derivative of the log-likelihood of the draws in some formulas."""
    terms = []
    for found in map(Draw.of, draws_in(formulas)):
        for argument, score in zip(found.arguments, found.scores, strict=False):
            if score is not None and (derivative := differentiate(argument, tangents)) is not ZERO:
                terms.append(where(apply("eq", derivative, 0), 0, score * derivative))
    return add(*terms)


def refuse_draws(formula: Expr, place: str) -> None:
    if is_random(formula):
        raise ModelError(
            f"There is a random draw in {place}, which has no moment at which to take it. A draw "
            "may give a start, a burst, a delay or an event's assignment."
        )


def check_arguments(formulas: Iterable[Expr], constants: Values) -> None:
    """Refuse invalid arguments of the draws that read only constants. Other draws are checked when
    a path samples them.
    """
    for found in map(Draw.of, draws_in(formulas)):
        if symbols_of(found.arguments) <= constants.keys():
            distribution = DISTRIBUTIONS[found.distribution]
            values = evaluate(found.arguments, constants)
            if not np.all(distribution.is_valid(*values) & np.isfinite(sum(values))):
                raise ModelError(
                    f"The draw {shorten(repr(found.node))} is not valid at these values: "
                    f"{found.distribution}({', '.join(distribution.arguments)}) "
                    f"needs {distribution.requirement}."
                )
