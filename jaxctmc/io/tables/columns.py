"""What each column of a table holds, by its header."""

import collections
import enum
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import TIME_UNIT, key, squashed, tidy

_TIME = re.compile(rf"(?:elapsed|sample|sampling)?time(?:points?|s)?(?:in)?(?:{TIME_UNIT})?")
_SHORT_TIME = re.compile(rf"t(?:{TIME_UNIT})?|(?!.$|ms$)(?:{TIME_UNIT})|h")
_STATISTICS = {
    "mean": "mean avg average",
    "sd": "sd std stdev stddev standarddeviation",
    "sem": "sem se stderr standarderror",
    "variance": "var variance",
    "n": "n ncells nreps replicates samplesize",
}
_STATISTIC_OF = {word: kind for kind, words in _STATISTICS.items() for word in words.split()}
_WORDS = "|".join(sorted(_STATISTIC_OF, key=len, reverse=True))
_GAP = r"[\s_.\-#:(\[]"
_SERIAL = r"(?:rep(?:licate)?|r|cell|run|well|sample|trial|path)"
_WITH_STATISTIC = (
    re.compile(rf"(?i)(?P<name>.+?){_GAP}+(?P<word>{_WORDS})[)\]]?"),
    re.compile(rf"(?i)(?P<word>{_WORDS}){_GAP}+(?:of )?(?P<name>.+?)[)\]]?"),
)
_WITH_SERIAL = (
    re.compile(rf"(?i)(?P<name>.+?){_GAP}+(?:{_SERIAL}{_GAP}*)?(?P<serial>\d+)[)\]]?"),
    re.compile(rf"(?i){_SERIAL}{_GAP}*(?P<serial>\d+){_GAP}+(?P<name>.+)"),
)
_RUN_ON_SERIAL = re.compile(r"(?P<name>.*?)(?P<serial>\d+)")
_LOGARITHM = re.compile(r"(?i)(?<![a-z])(?:log(?:2|10|1p)?|ln)(?![a-z])")
LINKING = {"path", "pathid", "trajectory", "track", "trackid", "course", "series"}
INDIVIDUAL = re.compile(
    r"(?:cell|subject|mouse|animal|patient|individual|culture)(?:id|no|number)?"
)
_IDS = {*LINKING, "replicate", "rep", "id", "index", "well", "run", "sample", "trial"}
VALUE_WORDS = {"value", "values", "count", "counts", "measurement", "amount", "molecules", "copies"}
FREQUENCY_WORDS = {"frequency", "freq", "cells", "ncells", "count", "counts", "n"}


class Role(enum.Enum):
    TIME = enum.auto()
    VALUE = enum.auto()
    NAMES = enum.auto()  # In the long form: what a row's value measures.
    CONDITION = enum.auto()
    ID = enum.auto()
    FREQUENCY = enum.auto()
    OTHER = enum.auto()


class Column(NamedTuple):
    role: Role
    name: str | None = None  # Of a value, None where its header does not say what was measured.
    statistic: str = "mean"  # A single value is its own mean.
    serial: int | None = None  # Of a replicate, as its header numbers it.


class Vocabulary:
    """The names that a model gives meaning to."""

    def __init__(
        self, measured: Iterable[str], conditions: Iterable[str] = (), sole: str | None = None
    ) -> None:
        self.measured = dict.fromkeys(measured)
        self.conditions = dict.fromkeys(conditions)
        self.sole = sole  # What a table measures if it does not say.

    @functools.cached_property
    def _alike(self) -> Mapping[str, list[str]]:
        alike = collections.defaultdict(list)
        for name in self.measured:
            alike[key(name)].append(name)
        return alike

    @functools.cached_property
    def _squashed_conditions(self) -> dict[str, list[str]]:
        alike = collections.defaultdict(list)
        for name in self.conditions:
            alike[squashed(name)].append(name)
        return alike

    def spellings(self, cell: object) -> list[str]:
        """The measured names that a header may mean."""
        return [tidy(cell)] if tidy(cell) in self.measured else self._alike.get(key(cell), [])

    def name_in(self, cell: object, source: str) -> str | None:
        if len(matches := self.spellings(cell)) > 1:
            raise ModelError(
                f"'{tidy(cell)}' in {source} may be {' or '.join(matches)}. Spell it as the model "
                "does."
            )
        return matches[0] if matches else None

    def condition_in(self, cell: object) -> str | None:
        if tidy(cell) in self.conditions or tidy(cell) in self.measured:
            return tidy(cell) if tidy(cell) in self.conditions else None
        if squashed(cell).endswith("(0)"):
            matches = self._squashed_conditions.get(squashed(cell), [])
        else:
            matches = [] if self.spellings(cell) else self._squashed_conditions.get(key(cell), [])
        return matches[0] if len(matches) == 1 else None

    def is_mentioned_in(self, cell: object) -> bool:
        """By itself, or with a statistic or a serial number."""
        patterns = *_WITH_STATISTIC, *_WITH_SERIAL, _RUN_ON_SERIAL
        parts = (found["name"] for p in patterns if (found := p.fullmatch(tidy(cell))))
        return any(map(self.spellings, (cell, *parts)))


def time_column(header: Sequence[object], vocabulary: Vocabulary) -> int | None:
    for pattern in (_TIME, _SHORT_TIME):
        for j, cell in enumerate(header):
            is_taken = tidy(cell) in vocabulary.measured or (
                tidy(cell) in vocabulary.conditions and key(cell) != "t"
            )
            if pattern.fullmatch(key(cell)) and not (is_taken and pattern is _SHORT_TIME):
                return j
    return None


def _check_scale(cell: object, vocabulary: Vocabulary, source: str) -> None:
    bare = _LOGARITHM.sub(" ", tidy(cell))
    if bare != tidy(cell) and vocabulary.spellings(re.sub(r"[()\[\]]", " ", bare)):
        raise ModelError(
            f"The column '{tidy(cell)}' of {source} holds logarithms. Give counts, or name the "
            f"column's law, as in observed={{'{tidy(cell)}': 'normal(ln(X + 1), sigma)'}}."
        )


def column_of(cell: object, vocabulary: Vocabulary, source: str) -> Column:
    """By its own header alone."""
    text = tidy(cell)
    if text in vocabulary.measured:
        return Column(Role.VALUE, text)
    if condition := vocabulary.condition_in(cell):
        return Column(Role.CONDITION, condition)
    _check_scale(cell, vocabulary, source)
    for found in filter(None, (pattern.fullmatch(text) for pattern in _WITH_STATISTIC)):
        if name := vocabulary.name_in(found["name"], source):
            return Column(Role.VALUE, name, _STATISTIC_OF[found["word"].casefold()])
    for found in filter(None, (pattern.fullmatch(text) for pattern in _WITH_SERIAL)):
        if name := vocabulary.name_in(found["name"], source):
            return Column(Role.VALUE, name, serial=int(found["serial"]))
    if name := vocabulary.name_in(cell, source):
        return Column(Role.VALUE, name)
    if key(cell) in _STATISTIC_OF:
        return Column(Role.VALUE, None, _STATISTIC_OF[key(cell)])
    return Column(Role.ID if key(cell) in _IDS or INDIVIDUAL.fullmatch(key(cell)) else Role.OTHER)


def numbered(cell: object) -> tuple[str, int] | None:
    """The stem and the number of a header such as X2 or cell 7."""
    found = _RUN_ON_SERIAL.fullmatch(re.sub(r"\.0$", "", tidy(cell)))
    return found and (found["name"].rstrip(" _.-#"), int(found["serial"]))
