"""A table's times, in the model's unit if it declares one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables.cells import are_numeric, not_a_number, numbers_in
from jaxctmc.io.tables.columns import time_unit_in
from jaxctmc.io.tables.labels import Label
from jaxctmc.io.tables.units import SECONDS, Time, is_scale, name_of_unit, time_in

DIGITS = 14  # That a converted time keeps, so that 6 min and 0.1 h are one time.


class Clock(NamedTuple):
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
        for level in np.flatnonzero(~are_numeric(self.texts)).tolist():
            text = self.texts[level]
            if (found := time_in(text) if text else Time("nan", None)) is None:
                raise self._fault(level)
            self._spelled[level] = found
            self.texts[level] = "0" if found.is_duration else found.number

    def _fault(self, level: int) -> ModelError:
        place = self._place(int((self._label.codes == level).argmax()))
        return not_a_number(self._label.levels[level], place)

    def _unit_of_header(self, declared: float | None) -> float | None:
        text = time_unit_in(self._label.title)
        unit = SECONDS.get(text.lower().rstrip(".").split(" ")[0])
        if text and (is_scale(text) or (declared and not unit)):
            raise ModelError(
                f"The times of {self._source} are in '{shorten(text)}', which cannot be converted. "
                "Give them in the model's unit, under the header 'time'."
            )
        return unit

    def clock(self, mark: str, declared: float | None) -> Clock:
        """`declared` is the model's unit, in seconds."""
        source, header = self._source, self._unit_of_header(declared)
        found, numbers = self._spelled.values(), numbers_in(self.texts, mark)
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
        return Clock(numbers[self._label.codes], unit, own / unit if own and unit else 1.0, notes)
