"""What a header says, in the light of the names that a model gives meaning to."""

import collections
import dataclasses
import functools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import squashed
from jaxctmc.io.tables.units import SECONDS, TIME_UNIT, is_measure, is_scale, split_unit

_TIME = re.compile(
    rf"(?:elapsed|sample|sampling)?time(?:points?|s)?(?:in)?(?P<unit>{TIME_UNIT})?"
    rf"|(?P<short>t(?P<after>{TIME_UNIT})?|(?P<alone>h|(?!.$|[mnu]s$)(?:{TIME_UNIT})))"
)
_SINCE = re.compile(r"(?i)[ _.](?:after|post|since)[ _.-][a-z]+")
_STATISTICS = {
    "mean": "mean means avg average",
    "sd": "sd std stdev stdevs stdevp stddev standarddev standarddeviation",
    "sem": "sem se stderr stderror standarderror",
    "variance": "var variance",
    "n": "n ncells nreps replicates samplesize",
    "other": "median min max minimum maximum sum total grandtotal cv fano range iqr ci q1 q3 "
    "25% 50% 75%",
}
_STATISTIC_OF = {word: kind for kind, words in _STATISTICS.items() for word in words.split()}
SPREADS = ("sd", "sem", "variance")
SIZE = "samplesize"
_GAP = re.compile(r"[\s_.\-#:=*/,()\[\]]+")
_RUN_ON = re.compile(r"(.*\D)(\d+)")
_FILLER = re.compile(
    r"(?i)of|counts?|molecules|copies|copy|number|num|values?|amount|obs(?:erved)?"
)
_RATE = re.compile(r"rate|decay|degrad|production|synthesis|halflife|lifetime|initial")
MOST_WORDS = 8  # Of a header that is searched for a name.
SHORT_NAME = 3  # Up to this length, a name is part of other words by chance.


class Heading(NamedTuple):
    """The parts of a header such as X_2, mean X (nM) or X WT."""

    name: str = ""
    statistic: str = ""
    suffix: str = ""  # What else it says.
    unit: str = ""


def statistic_in(text: str) -> str:
    if text[-2:].isdigit():  # As most identifiers are, of which there may be a million.
        return ""
    text = re.sub(r"(?i)(?: of .*| cells)$", "", text)
    return _STATISTIC_OF.get(_GAP.sub("", split_unit(text)[0]).casefold(), "")


def _as_time_header(text: str) -> re.Match[str] | None:
    """R turns `Time (h)` into `Time..h.`."""
    return _TIME.fullmatch(squashed(_SINCE.sub("", split_unit(text)[0])).replace(".", ""))


def is_time_header(text: str) -> bool:
    return bool(_as_time_header(text))


def time_unit_in(header: str) -> str:
    unit, found = split_unit(header)[1], _as_time_header(header)
    return unit or (found and (found["unit"] or found["after"] or found["alone"])) or ""


def _by_spelling(names: Iterable[str]) -> dict[str, list[str]]:
    alike = collections.defaultdict(list)
    for name in dict.fromkeys(names):
        alike[squashed(name)].append(name)
    return dict(alike)


def _slips(word: str) -> set[str]:
    """Two words that are one slip of the hand apart have one of these in common."""
    return {word, *(word[:i] + word[i + 1 :] for i in range(len(word)) if not word[i].isdigit())}


@dataclasses.dataclass
class Vocabulary:
    """The names that a table may use."""

    measured: Collection[str]
    conditions: Collection[str] = ()
    sole: str | None = None  # What a table measures if it does not say.
    observed: Collection[str] = ()  # Those of `measured` that are no names of the model.
    rescaled: Collection[str] = ()  # Those whose formula turns counts into another unit.
    explained: Collection[str] = ()  # The model's names that another column's formula reads.
    given: Collection[str] = ()  # Those of `measured` that the user has named.
    transcript: str | None = None  # What a table of genes measures, if nothing else says.

    def __post_init__(self) -> None:
        self.measured, self.conditions = map(dict.fromkeys, (self.measured, self.conditions))
        self._measured, self._conditions = map(_by_spelling, (self.measured, self.conditions))
        self.heading = functools.cache(self._heading)

    def _name_in(self, text: str) -> str:
        if text in self.measured or text in self.conditions:
            return text if text in self.measured else ""
        if len(matches := self._measured.get(squashed(text), [""])) > 1:
            raise ModelError(f"'{text}' may be {' or '.join(matches)}. Spell it as the model does.")
        return matches[0]

    def condition_in(self, text: str) -> tuple[str, str]:
        """The parameter or the start that a header names, if any, and its unit."""
        start = re.fullmatch(r"(.+?\(0\))(.*)", text)
        parts = (start[1], start[2].strip(" ()[]/")) if start else split_unit(text)
        for name, unit in (text, ""), parts:
            if name in self.measured:
                break
            matches = [name] if name in self.conditions else self._conditions.get(squashed(name))
            if matches and len(matches) == 1 and (matches == [name] or not self._name_in(name)):
                return matches[0], unit
        return "", ""

    def _name_among(self, text: str) -> tuple[str, str]:
        """The longest name that a header begins or ends with, and the rest."""
        gaps = list(_GAP.finditer(text))[:MOST_WORDS]
        splits = [(text[: gap.start()], text[gap.end() :]) for gap in reversed(gaps)]
        splits += [(rest, name) for name, rest in reversed(splits)]
        splits += [(found[1], found[2]) for found in [_RUN_ON.fullmatch(text)] if found]
        for part, rest in splits:
            name = self._name_in(part)
            is_clear = rest.isdigit() or statistic_in(rest) or rest.lower().startswith("rep")
            is_distinct = (part == name or len(name) > SHORT_NAME) and name not in self.explained
            if name and (is_clear or is_distinct):
                return name, rest
        return "", ""

    def _heading(self, text: str) -> Heading:
        if name := self._name_in(text):
            return Heading(name)
        if self.condition_in(text)[0]:
            return Heading()
        bare, unit = split_unit(re.sub(r"(?i)[ _]per[ _]cell$", "", text))
        if text.startswith("[") and not bare and self._name_in(unit):
            return Heading(self._name_in(unit), unit="concentration")
        name, rest = (self._name_in(bare), "") if self._name_in(bare) else self._name_among(bare)
        if not name and self._name_in(unit):  # As in mean(X) or log2(X).
            name, rest, unit = self._name_in(unit), bare, ""
        if not name:
            return Heading(statistic=statistic_in(text), unit=unit)
        words, statistic, units = [], "", []
        is_serial = re.fullmatch(r"(?i)(?:(?!x)[a-z]+\W?)?(?!00)\d+", unit)
        for part in filter(None, (rest, unit)):
            if statistic_in(part):
                statistic = statistic_in(part)
            elif part is unit and not (is_serial and not is_measure(re.sub(r"\d", "", unit))):
                units.append(unit)
            else:
                for word in filter(None, _GAP.split(part)):
                    if word.isalpha() and statistic_in(word) and not statistic:
                        statistic = statistic_in(word)
                    elif word.isdigit():
                        words.append(word)
                    elif is_scale(word) or (word.isalpha() and is_measure(word) and len(word) > 1):
                        units.append(word)
                    elif not _FILLER.fullmatch(word):
                        words.append(word)
        unit = " ".join(units)
        whole = self._name_in(f"{name} ({unit})") or self._name_in(f"{name} [{unit}]")
        return Heading(whole or name, statistic, " ".join(words), "" if whole else unit)

    def with_sizes(self, texts: Sequence[str]) -> list[str]:
        """Beside a spread, n is a number of cells, and so is the `count` that pandas gives."""
        kinds = {self.heading(text).statistic for text in set(texts) if not text[-1:].isdigit()}
        if kinds.isdisjoint(SPREADS):
            return list(texts)
        bare = next((n for n in "nN" if n in texts and n not in self.measured), None)
        count = r"(?i)(?<![a-z])(?:count|size)$" if "mean" in kinds and not bare else "$^"
        return [SIZE if t == bare else t and re.sub(count, SIZE, t) for t in texts]

    def time_column(self, header: Sequence[str]) -> int | None:
        """`time` wins over `t` and `hours`, which may also be names in the model."""
        short, since = list[int](), list[int]()
        for j, text in enumerate(header):
            if found := _as_time_header(text):
                is_since = _SINCE.search(split_unit(text)[0])
                if not (found["short"] or is_since):
                    return j
                if not (text in self.measured or (text in self.conditions and text != "t")):
                    (since if is_since else short).append(j)
        # Two may count from different events.
        return short[0] if short else since[0] if len(since) == 1 else None

    @functools.cached_property
    def _by_slip(self) -> dict[str, str]:
        names = {_GAP.sub("", name).casefold(): name for name in (*self.conditions, *self.measured)}
        longer = (word for word in names if len(word) > SHORT_NAME and "(0)" not in names[word])
        return {slip: names[word] for word in longer for slip in _slips(word)} | names

    def nearly(self, text: str) -> str:
        """The name that an unknown one may be meant for."""
        bare = split_unit(text)[0]
        word = _GAP.sub("", bare).casefold()
        if not word or word in ("date", "data", *SECONDS):
            return ""
        parts = [p for p in _GAP.split(bare) if p in self.conditions or len(p) > SHORT_NAME]
        parts = [p for p in parts if self._by_slip.get(p.casefold()) not in self.explained]
        slips = _slips(word) if len(word) > SHORT_NAME else {word, re.sub(r"(\D)\1", r"\1", word)}
        for slip in (word, *sorted(slips), *map(str.casefold, parts)):
            if name := self._by_slip.get(slip):
                return name
        if _RATE.search(word) and (parameters := [c for c in self.conditions if "(0)" not in c]):
            return max(parameters, key=lambda name: name.casefold()[0] == word[0])
        return ""
