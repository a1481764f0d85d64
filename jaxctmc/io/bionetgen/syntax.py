"""The syntax of BioNetGen files: blocks of numbered lines, and formulas.

The formulas differ from SBML's in a few words.
"""

import math
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxctmc.errors import ModelError, shorten, unknown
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

_BEGINS = re.compile(
    r"^[ \t]*begin[ \t]+(model|parameters|species|reactions|(molecule|seed|reaction)[ _]\w+)\b",
    re.MULTILINE | re.IGNORECASE,
)
_ONLY_IN_RULES = ("model", "molecule types", "seed species", "reaction rules", "observables")


class Line(NamedTuple):
    number: int
    text: str
    comment: str
    source: str

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.source}"

    def error(self, why: str) -> ModelError:
        return ModelError(f"Cannot read {self.place}, '{shorten(self.text)}': {why}.")

    def fields(self, form: re.Pattern[str], example: str) -> tuple[str, ...]:
        found = form.fullmatch(self.text)
        if not found:
            raise self.error(f"it should be like '{example}'")
        return found.groups("")


Blocks = dict[str, list[Line]]


def is_bionetgen(text: str) -> bool:
    return _BEGINS.search(text) is not None


def _lines(text: str, source: str) -> list[Line]:
    """Those that say something. One that ends in a backslash goes on in the next."""
    lines, begun = [], ""
    for number, whole in enumerate(text.split("\n"), 1):
        said, _, comment = whole.partition("#")
        said = said.rstrip()
        if said.endswith("\\"):
            begun += said[:-1]
        elif begun or said:
            lines.append(Line(number, " ".join((begun + said).split()), comment, source))
            begun = ""
    return lines


def read_blocks(text: str, source: str) -> tuple[Blocks, list[Line]]:
    """With the lines outside them, which are BioNetGen's actions."""
    blocks: Blocks = {}
    inside, loose, actions = None, [], []
    for line in _lines(text, source):
        word, _, title = line.text.lower().replace("_", " ").partition(" ")
        if word == "begin" and inside is None:
            if title in blocks and title != "actions":
                raise line.error("that block stands twice")
            blocks[title] = []
            inside = None if title == "model" else title  # It only wraps the others.
        elif word in ("begin", "end") and inside is not None:
            if (word, title) != ("end", inside):
                raise line.error(f"'end {inside}' should come first")
            inside = None
        elif inside == "actions":
            actions.append(line)
        elif inside is not None:
            blocks[inside].append(line)
        elif word[:1].isdigit() or (word == "end" and title != "model"):
            loose.append(line)
        elif word != "end":
            actions.append(line)

    if inside is not None:
        raise ModelError(f"{_capital(source)} is cut off: it has no 'end {inside}'.")
    if loose:
        raise loose[0].error("it stands outside any block")
    has_rules = "reactions" not in blocks and any(title in blocks for title in _ONLY_IN_RULES)
    for title in ("reaction rules",) if has_rules else ("species", "reactions"):
        if title not in blocks:
            raise ModelError(f"{_capital(source)} is cut off: it has no 'begin {title}'.")
    return blocks, actions


def _capital(source: str) -> str:
    return source[0].upper() + source[1:]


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
