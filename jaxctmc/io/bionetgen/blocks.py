"""The text of a BioNetGen file as blocks of numbered lines."""

import re
from typing import NamedTuple

from jaxctmc.errors import ModelError, shorten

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
