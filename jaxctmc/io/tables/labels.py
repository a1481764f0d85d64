"""The labels and times of a table's rows.

A label may number cells or replicates, group them, or say nothing about them. Times are converted
to the model's unit if it declares one.
"""

import collections
import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables import cells
from jaxctmc.io.tables.columns import time_unit_in
from jaxctmc.io.tables.units import SECONDS, Time, is_scale, name_of_unit, time_in

ROWS, COLUMNS = 0, 1
MANY = 10  # Labels. An experiment seldom has so many conditions, numbered one by one.
UNEVEN = 3  # The commonest level of a measurement is at least this many times the rarest.
LEAST_MEASURED = 4  # Levels, for evenly spaced numbers to be taken for a measurement.
_NUMBERED = "(?:id|no|nr|num|number|index|name|barcode)?"
LINKING = re.compile(rf"(?:path|trajectory|track|course|series){_NUMBERED}")
INDIVIDUAL = re.compile(rf"(?:cell|subject|mouse|rat|animal|patient|individual|culture){_NUMBERED}")
_REPLICATE = re.compile(
    rf"{LINKING.pattern}|{INDIVIDUAL.pattern}|barcode|(?:(?:bio|tech)(?:logical|nical)?)?"
    rf"(?:rep|replicate|replica|repeat|run|trial|sim|simulation|reali[sz]ation|seed){_NUMBERED}"
)
# These may just as well stand for conditions.
_SERIAL = re.compile(rf"(?:sample|well|row|obs|object|roi|event|[csrn])?{_NUMBERED}")
_CONDITION = re.compile(
    r"strain|genotype|condition|treat|group|dose|drug|medium|variant|celltype|cellline|inducer"
    r"|iptg|dilution"
)
_CONTROL = re.compile(
    r"(?i)(?<![a-z])(?:wt|ko|kd|wild.?type|mut(?:ant)?|ctr?l|control|(?:un)?treated|mock|dmso)"
    r"(?![a-z])"
)
FREQUENCY = re.compile(
    r"(?:abs(?:olute)?)?freq(?:uency|uencies)?|occurrences|multiplicity|n|counts?|number"
    r"|(?:n|no|nr|num|number|count)?(?:of)?(?:cells|events|obs(?:ervations)?)|cellcounts?"
)
_REMARK = re.compile(r"note|comment|remark|description|annotation")
_NO_LETTERS = re.compile(r"[\d_]+|[^\w\n]+")
_LAST_NUMBER = re.compile(r"(?:\D*[^\d.,]|\D+\.)?(\d{1,18})(?:\.0+)?")
SETTING = re.compile(rf"(.+?)[ =:]+({cells.NUMERIC})")
_WELL = re.compile(r"[A-P]\d\d?")


def listed(items: Iterable[str], most: int = 5) -> str:
    first = list(itertools.islice(items, most + 1))
    return ", ".join(shorten(item, 40) for item in first[:most]) + " and more" * (len(first) > most)


def stem_of(text: str) -> str:
    """A label without its numbers."""
    return _NO_LETTERS.sub("", text).casefold()


def in_order(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys as they first appear. It also gives where each does."""
    if keys.min() < 0 or keys.max() > 2 * len(keys):
        keys = np.unique(keys, return_inverse=True)[1]
    places = np.arange(len(keys))
    first = np.full(keys.max() + 1, len(keys))
    np.minimum.at(first, keys, places)
    is_first = first[keys] == places
    return (np.cumsum(is_first) - 1)[first[keys]], places[is_first]


def combined(codes: Iterable[np.ndarray], size: int) -> np.ndarray:
    """One number for each combination of codes, as they first appear."""
    keys = np.zeros(size, np.int64)
    for each in codes:
        if (most := int(each.max(initial=0))) > 0:
            keys = in_order(keys * (most + 1) + each)[0]
    return keys


def turns(keys: np.ndarray) -> np.ndarray:
    """How often each key has come before."""
    order, found = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


class Label:
    """A text for each row of values, or for each column."""

    def __init__(self, title: str, axis: int, texts: Sequence[str], codes: np.ndarray) -> None:
        """`codes` index `texts`."""
        self.title, self.axis = title, axis
        codes, first = (found := in_order(codes))[0], codes[found[1]]
        used = list(map(texts.__getitem__, first.tolist()))
        self.levels, self.codes = list(dict.fromkeys(used)), codes
        if len(self.levels) < len(used):
            index = {level: i for i, level in enumerate(self.levels)}
            self.codes = np.fromiter(map(index.__getitem__, used), int)[codes]

    @staticmethod
    def of(title: str, axis: int, texts: Sequence[str]) -> "Label":
        return Label(title, axis, texts, np.arange(len(texts)))

    @staticmethod
    def blank(axis: int, size: int) -> "Label":
        return Label("", axis, [""], np.zeros(size, int))

    def at(self, index: np.ndarray) -> "Label":
        return Label(self.title, self.axis, self.levels, self.codes[index])

    def renamed(self, levels: Sequence[str], title: str | None = None) -> "Label":
        return Label(self.title if title is None else title, self.axis, levels, self.codes)

    def where(self, levels: Collection[str]) -> np.ndarray:
        return np.array([level in levels for level in self.levels], bool)[self.codes]

    def carried(self, is_source: np.ndarray) -> "Label":
        """Each other place takes the label of the last source before it."""
        places = np.arange(len(self.codes))
        return self.at(np.maximum.accumulate(np.where(is_source, places, 0)))

    def unmerged(self) -> "Label":
        """Where each label is written once, above empty cells, as merged cells are saved."""
        if "" not in self.levels or not self.levels[0]:
            return self
        is_blank = self.where([""])
        stated = np.flatnonzero(~is_blank)
        is_merged = np.r_[is_blank, False][stated + 1]
        is_once = (np.diff(self.codes[stated]) != 0).all()
        is_plain = is_once and 2 * is_merged.sum() > len(stated) and is_blank.sum() > 1
        return self.carried(~is_blank) if is_plain else self

    @functools.cached_property
    def key(self) -> str:
        """Its title as a bare word. One that was made up for it, as `column 1`, is none."""
        title = cells.squashed(self.title)
        return re.sub(r"^(?:(?:row|column)\d+|header|suffix|block)$|\(.*|\W", "", title)

    @functools.cached_property
    def stems(self) -> "Label":
        return self.renamed(stem_of("\n".join(self.levels)).split("\n"))

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Most of its cells that are not empty."""
        sizes = np.bincount(self.codes) * np.fromiter(map(bool, self.levels), bool)
        return bool(2 * (sizes @ cells.are_numeric(self.levels)) > sizes.sum())

    @property
    def is_unique(self) -> bool:
        return len(self.levels) == len(self.codes)

    @property
    def is_titled_as_id(self) -> bool:
        return bool(_REPLICATE.fullmatch(self.key) or (self.key and _SERIAL.fullmatch(self.key)))


def count(labels: Sequence[Label], size: int) -> int:
    """Of their combinations."""
    return int(combined((label.codes for label in labels), size).max()) + 1


def is_remark(label: Label) -> bool:
    return bool(_REMARK.search(label.key))


def _numbers_in_a_row(levels: Sequence[str], axis: int) -> bool:
    """As 1, 2, 3 are, and as the doses 0, 10, 100 are not. Of many, some may be missing."""
    found = [_LAST_NUMBER.fullmatch(level) for level in levels if level]
    if not all(found) or (len(found) < len(levels) and axis == ROWS):
        return False
    numbers = np.unique([int(match[1]) for match in found if match])
    span = numbers[-1] - numbers[0] + 1
    if len(found) < len(levels):  # X, X.1, X.2
        return bool(span == len(numbers) and numbers[0] in (1, 2))
    if len(numbers) >= MANY:
        return bool(span < 2 * len(numbers))
    return bool(span == len(numbers) and (numbers[0] == 1 or (numbers[0] == 0 and span > 2)))


def numbers_replicates(label: Label, moment: Sequence[Label]) -> bool:
    """Whether it plainly tells cells or replicates apart. Rows of one `moment` are alike."""
    levels, size = label.levels, len(label.codes)
    if _CONDITION.search(label.key) or is_remark(label):
        return False
    is_said, is_many = bool(_REPLICATE.fullmatch(label.key)), len(levels) >= MANY
    may_be = is_said or bool(_SERIAL.fullmatch(label.key))
    if not (may_be or is_many or not label.is_numeric):
        return False
    stems = [stem for stem in label.stems.levels if stem] or [""]
    if any(_CONTROL.fullmatch(stem) or _CONDITION.search(stem) for stem in stems):
        return False
    if len(stems) == 1 and not (label.axis == ROWS and "" in levels):
        is_numbered = all(map(_LAST_NUMBER.fullmatch, filter(None, levels)))
        if not is_numbered and (LINKING.fullmatch(label.key) or INDIVIDUAL.fullmatch(label.key)):
            is_numbered = all(level[-1:].isdigit() for level in levels)  # As 2_17.
        if is_numbered and (is_said or _REPLICATE.fullmatch(stems[0])):
            return len(label.stems.levels) == 1 or "" in levels
    is_single = count([*moment, label], size) == size
    if all(_WELL.fullmatch(level) for level in levels) and (is_many or "well" in label.key):
        return is_single and may_be
    if len(stems) > 1 or (stems[0] and len(label.stems.levels) > 1 and "" not in levels):
        # Each has a name of its own, unlike WT1, WT2, KO1, KO2, or a stray label among cells.
        sharing = collections.Counter(label.stems.codes[in_order(label.codes)[1]].tolist())
        are_names = 2 * len(sharing) > len(levels) >= 2 * max(sharing.values())
        lettered = "." if is_said else r"(?i)rep(?:licate)?.?[a-z]"
        are_letters = all(re.fullmatch(lettered, level) for level in levels)
        return are_letters or (are_names and is_single and (is_said or (may_be and is_many)))
    if not is_single or not (_SERIAL.fullmatch(stems[0]) or (label.axis == ROWS and is_many)):
        return False
    is_whole = all(_LAST_NUMBER.fullmatch(level) for level in levels)
    return (label.is_titled_as_id and (is_many or label.key in ("id", "index")) and is_whole) or (
        (may_be or (is_many and not label.is_unique)) and _numbers_in_a_row(levels, label.axis)
    )


def _are_round(numbers: np.ndarray) -> bool:
    """As doses are: 0, 1, 10, 100, or 0, 25, 50, 75. They are distinct, and rise."""
    if len(numbers) < 2 or numbers[-1] < MANY * max(numbers[0], 0):
        return False
    are_sparse = len(numbers) >= LEAST_MEASURED and not (numbers % 5).any()
    is_one_digit = [float(f"{number:.0e}") == number for number in numbers]
    return are_sparse or (all(is_one_digit) and numbers[-1] >= max(MANY, UNEVEN * len(numbers)))


def _is_designed(label: Label, moment: Sequence[Label]) -> bool:
    """Whether numbers are set by the experimenter, and not measured."""
    size, sizes = len(label.codes), np.bincount(label.codes)
    moments, levels = count(moment, size), len(sizes)
    texts = [text.replace(",", ".") for text in label.levels[: 2 * MANY] if cells.is_numeric(text)]
    numbers = np.unique(np.nan_to_num(cells.numbers_in(texts, ".")))
    if levels <= 2 * MANY and _are_round(numbers):
        return True
    if 2 * levels > size:
        is_whole = all(level.isdigit() for level in label.levels)
        return is_whole and label.is_titled_as_id and levels < MANY
    runs = np.count_nonzero(np.diff(label.codes)) + 1
    if count([*moment, label], size) == moments:  # It changes only with time.
        return bool(runs == levels < MANY and sizes.min() > 1)
    if sizes.min() == sizes.max() or runs == levels:
        return True
    if levels >= MANY or levels**2 > size:
        return bool(sizes.min() > 1 and sizes.max() < UNEVEN * sizes.min() and size > MANY * levels)
    gaps = np.diff(numbers)
    are_steps = len(numbers) >= LEAST_MEASURED and np.isclose(np.median(gaps), gaps.min())
    is_shuffled = runs > levels * moments or size < UNEVEN * runs
    return not (are_steps and is_shuffled and sizes.max() >= UNEVEN * sizes.min())


def groups_rows(label: Label, moment: Sequence[Label]) -> bool:
    """Whether a column that numbers no replicates may stand for conditions."""
    size, levels = len(label.codes), label.levels
    if is_remark(label):
        return 2 * len(levels) <= size and any(_CONTROL.fullmatch(level) for level in levels)
    if _CONDITION.search(label.key):
        return True
    if not label.is_numeric and len(levels) < MANY and any(map(_CONTROL.search, levels)):
        return True
    follows_time = count([*moment, label], size) == count(moment, size)
    if follows_time and (len(levels) == count(moment, size) or all(map(cells.is_date, levels))):
        return False
    if label.is_numeric:
        return _is_designed(label, moment)
    if len(levels) > 2 and 2 * label.where([""]).sum() > size and " " in "".join(levels):
        return False  # Remarks on a few rows.
    for each in label, label.stems:
        sizes = np.bincount(each.codes)
        if np.count_nonzero(sizes > 1) > 1 and 2 * sizes[sizes > 1].sum() >= size:
            return True
    are_words = len(levels) < MANY and not any(" " in level or not level for level in levels)
    return not follows_time and are_words and len(label.stems.levels) > 1


DIGITS = 14  # That a converted time keeps, so that 6 min and 0.1 h are one time.


class TimeColumn(NamedTuple):
    times: np.ndarray  # NaN where the cell is empty.
    unit: float | None  # Of those, in seconds.
    scale: float  # What the table's own numbers were multiplied by.
    notes: list[str]


class Times:
    def __init__(self, label: Label, source: str, place: Callable[[int], str]) -> None:
        self._source, self._place = source, place
        self._label = label.unmerged()
        self._was_merged = self._label is not label
        self.texts = list(self._label.levels)  # Their numbers, as they are spelled.
        self._spelled: dict[int, Time] = {}  # By level: those that are not bare numbers.
        for level in np.flatnonzero(~cells.are_numeric(self.texts)).tolist():
            text = self.texts[level]
            if (found := time_in(text) if text else Time("nan", None)) is None:
                raise self._fault(level)
            self._spelled[level] = found
            self.texts[level] = "0" if found.is_duration else found.number

    def _fault(self, level: int) -> ModelError:
        place = self._place(int((self._label.codes == level).argmax()))
        return cells.not_a_number(self._label.levels[level], place)

    def _unit_of_header(self, declared: float | None) -> float | None:
        text = time_unit_in(self._label.title)
        unit = SECONDS.get(text.lower().rstrip(".").split(" ")[0])
        if text and (is_scale(text) or (declared and not unit)):
            raise ModelError(
                f"The times of {self._source} are in '{shorten(text)}', which cannot be converted. "
                "Give them in the model's unit, under the header 'time'."
            )
        return unit

    def clock(self, mark: str, declared: float | None) -> TimeColumn:
        """`declared` is the model's unit, in seconds."""
        source, header = self._source, self._unit_of_header(declared)
        found, numbers = self._spelled.values(), cells.numbers_in(self.texts, mark)
        for level in np.flatnonzero(~np.isfinite(numbers)).tolist():
            if self._label.levels[level]:
                raise self._fault(level)
        stated = {t.seconds for t in found if t.seconds}
        own = header or (min(stated) if len(stated) == 1 else None)
        if any(t.is_duration for t in found) and not declared:
            raise ModelError(
                f"The times of {source} are durations, but the model's unit of time is not known. "
                "Give plain numbers in that unit, as by frame['time'] / pandas.Timedelta(hours=1)."
            )
        seconds = np.full(len(numbers), own or math.nan)
        for level, time in self._spelled.items():
            seconds[level] = time.seconds or seconds[level]
            numbers[level] = float(time.number) if time.is_duration else numbers[level]
        is_bare = np.isnan(seconds) & (np.nan_to_num(numbers) != 0)
        if len(stated) > 1 and not header and (not declared or is_bare.any()):
            raise ModelError(
                f"The times of {source} are in several units. Give each its unit, and name the "
                "model's in the header, as in 'time (min)'."
            )
        unit, notes = declared or own, []
        if unit and ((seconds != unit) & ~np.isnan(seconds)).any():
            converted = (numbers * np.nan_to_num(seconds) / unit).tolist()
            numbers = np.array([float(f"{time:.{DIGITS}g}") for time in converted])
            notes.append(f"Converted the times to {name_of_unit(unit)}.")
        if self._was_merged:
            notes.append("Took each empty time for the one above it, as of merged cells.")
        scale = own / unit if own and unit else 1.0
        return TimeColumn(numbers[self._label.codes], unit, scale, notes)
