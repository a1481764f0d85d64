"""From Antimony text, as people type or paste it, to SBML text; and back."""

import importlib
import re
import threading
import unicodedata
from collections.abc import Iterable
from types import ModuleType
from xml.etree import ElementTree

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.sources import refuse_other_text
from jaxctmc.symbolic.formula import mixes_or_with_and, unchained, without_rationals

# Comments, notes and strings.
_PROSE = re.compile(r'(?s)(/\*.*?\*/|```.*?```|(?://|#)[^\n]*|"[^"\n]*")')
_TYPESET = str.maketrans(
    {
        "\N{RIGHTWARDS ARROW}": "=>",
        "\N{LONG RIGHTWARDS ARROW}": "=>",
        "\N{RIGHTWARDS DOUBLE ARROW}": "=>",
        "\N{LEFT RIGHT ARROW}": "->",
        "\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}": "->",
        "\N{RIGHTWARDS ARROW OVER LEFTWARDS ARROW}": "->",
        "\N{EMPTY SET}": " ",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{DOT OPERATOR}": "*",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
        "\N{NOT EQUAL TO}": "!=",
        "\N{NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{ZERO WIDTH SPACE}": "",
    }
)
_ALL_SYMBOLS = 0  # The library's `allSymbols`, which its Python package does not name.
_lock = threading.Lock()  # The library keeps one global registry.


def _plain_code(text: str) -> str:
    """Without comments, with typeset signs spelled in ASCII, and with every line where it was."""
    pieces = _PROSE.split(text)
    pieces[::2] = [code.translate(_TYPESET) for code in pieces[::2]]
    # Names, notes and annotations have no bearing on the dynamics, but must not pass for formulas.
    pieces[1::2] = [_emptied(prose) for prose in pieces[1::2]]
    return "".join(pieces)


def _emptied(prose: str) -> str:
    if prose.startswith(('"', "```")):
        return re.sub(r"[()<>]|[^\x00-\x7f]", "_", prose)
    return " " + "\n" * prose.count("\n")


def _check(code: str, source: str) -> None:
    if strange := re.search(r"[^\x00-\x7f]", code):
        line, character = code.count("\n", 0, strange.start()) + 1, strange[0]
        raise ModelError(
            f"Line {line} of {source} holds the character '{character}' "
            f"({unicodedata.name(character, 'unnamed').lower()}), which Antimony does not allow. "
            "Spell names with the letters A to Z, digits and '_'."
        )
    code = _PROSE.sub("", code)
    if re.search(r"(?m)(^|;)\s*import\b", code):
        raise ModelError(
            f"{source} uses Antimony's 'import', which is not supported. Put the model in one file."
        )
    if re.search(r"\blog\s*\((?:[^(),]|\([^()]*\))*\)", code):
        raise ModelError(
            f"A bare 'log' in {source} is ambiguous; write ln(x), log10(x) or log(base, x)."
        )
    if (at := mixes_or_with_and(code)) is not None:
        raise ModelError(
            f"Line {code.count(chr(10), 0, at) + 1} of {source} has a || b && c, which Antimony "
            "reads as (a || b) && c, unlike most languages. Write the brackets that you mean."
        )
    if len(re.findall("[-=]>", code)) > limits.ANTIMONY_REACTIONS:
        raise ModelError(
            f"{source} has more than {limits.ANTIMONY_REACTIONS:,} reactions, the limit for "
            "Antimony. Give it as SBML or as a .net file."
        )
    for statement in re.split(r"[;\n]", code):
        operators = len(re.findall(r"[-+*/^(]", statement))
        if len(statement) > limits.FORMULA_CHARACTERS or operators > limits.XML_NESTING:
            raise ModelError(f"A formula in {source} is past the limits on length and nesting.")


def _refusal(why: str, text: str, source: str) -> ModelError:
    number, lines = re.search(r"line (\d+)", why), text.split("\n")
    line = lines[int(number[1]) - 1] if number and int(number[1]) <= len(lines) else ""
    quoted = f" Line {number[1]} is: {shorten(line)}" if number and line else ""
    if re.search(r"<[-=]>", line):
        advice = (
            " Antimony writes a reversible reaction as 'A -> B', "
            "and a one-way reaction as 'A => B'."
        )
    elif re.search(r"[-=]>\s*0\s*(;|$)|(^|[:;])\s*0\s*[-=]>", line):
        advice = " Antimony leaves a side empty for nothing, as in 'A => ; k * A'."
    elif "unexpected" in why:
        advice = (
            " Rename any species or parameter that is a reserved word of Antimony, "
            "such as 'in' or 'time'."
        )
    else:
        advice = ""
    reason = f"{shorten(why, 240)}.{quoted}{advice}"
    return ModelError(f"{source} is neither SBML nor valid Antimony: {reason}")


def _library() -> ModuleType:
    try:
        return importlib.import_module("antimony")
    except ImportError:
        raise ModelError(
            "Antimony text needs the package antimony: pip install 'antimony>=3.1'. It has no "
            "wheel for Linux on ARM; there, use SBML."
        ) from None


def to_sbml(text: str, source: str) -> str:
    antimony = _library()
    code = _plain_code(text) + "\n"
    _check(code, source)
    with _lock:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(without_rationals(unchained(code))) < 0:
            refuse_other_text(code, source)
            raise _refusal(antimony.getLastError(), text, source)
        return antimony.getSBMLString(antimony.getMainModuleName())


def reserved(names: Iterable[str]) -> set[str]:
    """Those that Antimony would not read as names. It keeps no list, so it is asked."""
    antimony = _library()

    def among(suspects: list[str]) -> set[str]:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString("".join(f"{name} = 1\n" for name in suspects)) >= 0:
            found = antimony.getSymbolNamesOfType(antimony.getMainModuleName(), _ALL_SYMBOLS)
            return set(suspects) - set(found or ())
        half = len(suspects) // 2
        return among(suspects[:half]) | among(suspects[half:]) if half else set(suspects)

    with _lock:
        return among([name for name in set(names) if name.isascii() and name.isidentifier()])


def _operator(element: ElementTree.Element) -> str:
    return element[0].tag if element.tag == "apply" else ""


def _wrap(call: ElementTree.Element, place: int) -> None:
    """In a sum of one term, which Antimony writes as `plus(term)`."""
    term, call[place] = call[place], ElementTree.Element("apply")
    call[place].extend([ElementTree.Element("plus"), term])


def _bracketed(math: re.Match[str]) -> str:
    """Antimony's writer drops the brackets of `(k^2)^3` and `(-2)^2`, and fails on `exp(1/2)`."""
    root = ElementTree.fromstring(f"<math>{math[2]}</math>")
    for call in list(root.iter("apply")):
        operator = _operator(call)
        for place, argument in enumerate(call[1:], 1):
            is_negative = (argument.text or "").startswith("-")
            is_fraction = [part.tag for part in argument] == ["divide", "cn", "cn"]
            if operator == "power" and (_operator(argument) == "power" or is_negative):
                _wrap(call, place)
            elif is_fraction and len(call) == 2:
                _wrap(argument, 1)
    return f"{math[1]}{ElementTree.tostring(root[0], 'unicode')}</math>"


def from_sbml(xml: str) -> str:
    """Of SBML that this library wrote."""
    antimony = _library()
    xml = re.sub("(<math [^>]*>)(.*?)</math>", _bracketed, xml)
    with _lock:
        antimony.clearPreviousLoads()
        if antimony.loadSBMLString(xml) < 0:
            why = shorten(antimony.getLastError(), 240)
            raise ModelError(f"Antimony cannot write this network: {why}. Save it as .xml.")
        return antimony.getAntimonyString(antimony.getMainModuleName())
