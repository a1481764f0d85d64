"""BioNetGen's formulas, which differ from SBML's in a few words."""

import math
import re
from collections.abc import Callable, Collection

from jaxctmc.errors import unknown
from jaxctmc.io.bionetgen.blocks import Line
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    LOGIC,
    TIME,
    Expr,
    add,
    apply,
    num,
    sym,
    walk,
    where,
)
from jaxctmc.symbolic.formula import Functions, parse

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_CALL_OF_NOTHING = re.compile(r"(?<!\w)(\w+) ?\( ?\)")
_POWER = re.compile(r"\^")
_POWER_OF_A_POWER = re.compile(r"\^ ?-? ?[\w.]+ ?\^")
_INNERMOST_BRACKET = re.compile(r"\([^()]*\)")
_COMPARISON = re.compile(r"[<>]=?|[=!]=")
_COMPARISON_OF_A_COMPARISON = re.compile(r"([<>]|[=!]=)[^()&|,<>]*([<>]|[=!]=)")
_CLOCK = "_clock_of_the_run"
_CONSTANTS = {"_pi": num(math.pi), "_e": num(math.e), _CLOCK: TIME}


def _if(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """BioNetGen's simulator takes a number above one half as true."""
    is_truth = condition.op in (*COMPARISONS, *LOGIC)
    return where(condition if is_truth else apply("gt", condition, 0.5), then, otherwise)


# Each with its number of arguments, if that is fixed.
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    "if": (3, _if),
    "log2": (1, lambda x: apply("ln", x) / apply("ln", 2)),
    "rint": (1, lambda x: apply("floor", x + 0.5)),
    "sum": (None, add),
    "avg": (None, lambda *terms: add(*terms) / len(terms)),
}


def _has_chain(text: str, operator: re.Pattern[str], chain: re.Pattern[str]) -> bool:
    """Whether two of an operator form a chain at one level of brackets."""
    while len(operator.findall(text)) > 1:
        brackets = _INNERMOST_BRACKET.findall(text)
        if any(map(chain.search, [text, *brackets])):
            return True
        if not brackets:
            break
        text = _INNERMOST_BRACKET.sub("x", text)
    return False


def _refuse_chained_powers(text: str, line: Line) -> None:
    """BioNetGen's own programs do not agree on them."""
    if _has_chain(text, _POWER, _POWER_OF_A_POWER):
        raise line.error("a^b^c is ambiguous; write a^(b^c) or (a^b)^c")


def _refuse_chained_comparisons(text: str, line: Line) -> None:
    """BioNetGen's simulator compares the truth of `a < b` with c, which is seldom what is meant."""
    if _has_chain(text, _COMPARISON, _COMPARISON_OF_A_COMPARISON):
        raise line.error("a < b < c is ambiguous; write a < b && b < c")


def _refuse_logic_of_fractions(formula: Expr, line: Line) -> None:
    """To BioNetGen's simulator `0.3 && 1` is false, though `p && 1` is true at p = 0.3."""
    for node in walk([formula]):
        if node.op in ("and", "or"):
            numbers = evaluate([arg for arg in node.args if not arg.symbols], {})
            if len(numbers) > 1 and any(0 < abs(number) < 1 for number in numbers):
                raise line.error("a fraction beside && or || is ambiguous; write a comparison")


def _functions(line: Line) -> Functions:
    def checked(name: str) -> Callable[[list[Expr]], Expr]:
        count, meaning = _FUNCTIONS[name]

        def call(args: list[Expr]) -> Expr:
            if not args or count not in (None, len(args)):
                raise line.error(f"'{name}' has the wrong number of arguments")
            return meaning(*args)

        return call

    return {name: checked(name) for name in _FUNCTIONS}


def read_formula(text: str, names: Collection[str], line: Line) -> Expr:
    """With the file's `names` as symbols."""
    if _NUMBER.fullmatch(text):
        return num(float(text))
    if text in names:
        return sym(text)
    if re.search(r"(?<!\w)tfun ?\(", text, re.IGNORECASE):
        raise line.error("tables (tfun) are not supported; write the function with if()")

    def without_brackets(call: re.Match[str]) -> str:
        return _CLOCK if call[1] == "time" or (call[1] == "t" and "t" not in names) else call[1]

    def resolve(name: str) -> Expr:
        if name in names:
            return sym(name)
        if name not in _CONSTANTS:
            raise unknown("name", name, names, line.place)
        return _CONSTANTS[name]

    plain = _CALL_OF_NOTHING.sub(without_brackets, text).replace("~=", "!=").replace("**", "^")
    formula = parse(plain, names, resolve, line.place, _functions(line))
    _refuse_chained_powers(plain, line)
    _refuse_chained_comparisons(plain, line)
    _refuse_logic_of_fractions(formula, line)
    return formula
