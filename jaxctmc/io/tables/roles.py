"""Give every other label a role, or refuse it where two readings would give different fits."""

import re

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import advice, numbers_in
from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.labels import (
    COLUMNS,
    FREQUENCY,
    MANY,
    ROWS,
    SETTING,
    Label,
    combined,
    count,
    groups_rows,
    in_order,
    is_remark,
    listed,
    numbers_replicates,
)
from jaxctmc.io.tables.layout import TableLayout
from jaxctmc.io.tables.units import is_scale, says_counts, time_in

LEAST_BARS = 4  # At each time, for rows to look like a histogram's.
_ROW_NUMBERS = "", "id", "index", "row"
_SHARE = re.compile(r"(?:rel(?:ative)?freq|probab|fraction|proportion|percent|share|pmf)\w*|p|prob")


class Roles:
    def __init__(
        self,
        layout: TableLayout,
        values: np.ndarray,
        vocabulary: Vocabulary,
        pool: set[str],
        source: str,
    ) -> None:
        self._values = values
        self._layout, self._vocabulary, self._pool, self._source = layout, vocabulary, pool, source
        self.conditions: dict[str, Label] = {}
        self.identifiers: list[Label] = []
        self.pooled: list[Label] = []
        self.frequency: Label | None = None
        self._left_out: dict[str, list[str]] = {}

        others = [label for label in layout.labels if not self._is_condition(label)]
        others = [label for label in others if not self._is_pooled(label)]
        others = [label for label in others if not self._is_identifier(label)]
        for label in others:
            if not self._is_frequency(label):
                self._leave_out(label)
        # A number for each row tells nothing that another identifier does not.
        recurring = [label for label in self.identifiers if not label.is_unique or label.axis]
        self.identifiers = recurring or self.identifiers

    @property
    def notes(self) -> list[str]:
        return [f"{what}: {listed(titles, 20)}." for what, titles in self._left_out.items()]

    def _note(self, what: str, label: Label) -> None:
        self._left_out.setdefault(what, []).append(f"'{label.title}'")

    def _settings(self, axis: int) -> list[Label]:
        layout = self._layout
        labels = layout.name, layout.statistics[axis], *self.conditions.values(), *self.pooled
        return [label for label in labels if label.axis == axis]

    def _moment(self, axis: int) -> list[Label]:
        """Rows or columns that are alike in these are replicates."""
        return self._settings(axis) + [self._layout.time] * (self._layout.time.axis == axis)

    def _is_condition(self, label: Label) -> bool:
        if label.title in self._pool:
            return False
        is_block = label.title == "block"
        if len(label.levels) > 1 and SETTING.fullmatch(label.levels[0]):  # As birth = 2.
            found = [SETTING.fullmatch(text) for text in label.levels]
            titles = {match and match[1] for match in found}
            is_one_condition = len(titles) == 1 and titles <= {*self._vocabulary.conditions}
            if label.title != "suffix" and is_one_condition:
                label = label.renamed([match[2] for match in found if match], titles.pop())
        if not (name := self._vocabulary.condition_in(label.title)[0]):
            return False
        if not label.is_numeric and label.title != name:
            return False
        if FREQUENCY.fullmatch(label.key) and not label.axis and not self._layout.time.axis:
            times = self._layout.time.codes
            if len(times) >= LEAST_BARS * (times.max() + 1) and self._are_bars(times, True):
                raise ModelError(
                    f"The column '{label.title}' of {self._source} may hold the parameter, or a "
                    "histogram's numbers of cells. Head those 'frequency'."
                )
        # The first block's heading also stands above the header.
        if name in self.conditions and not is_block:
            raise ModelError(f"{self._source} has two columns for '{name}'. Keep one.")
        self.conditions[name] = label.unmerged()
        return True

    def _is_pooled(self, label: Label) -> bool:
        if label.title not in self._pool:
            return False
        label, moment = label.unmerged(), self._moment(label.axis)
        size = len(label.codes)
        is_measured = label.axis == ROWS and label.is_numeric and not groups_rows(label, moment)
        if not is_measured and count([*moment, label], size) > count(moment, size):
            self.pooled.append(label)
        self._note("Pooled or left out, as asked", label)
        return True

    def _is_identifier(self, label: Label) -> bool:
        if len(label.levels) == 1 or FREQUENCY.fullmatch(label.key):
            return False
        if label.is_numeric and not label.is_titled_as_id and self._vocabulary.nearly(label.key):
            return False
        label = label.unmerged()
        # A header's numbers may begin anew under each of its other labels.
        others = [each for each in self._layout.labels if each.axis and each.title != label.title]
        moment = self._moment(label.axis) + others * label.axis
        if not numbers_replicates(label, moment):
            return False
        self.identifiers.append(label)
        if label.key and not label.is_titled_as_id:
            self._note("Took for the numbers of replicates", label)
        return True

    def _are_bars(self, moment: np.ndarray, must_rise: bool) -> bool:
        """Whether the rows of a moment all differ in their values."""
        if must_rise:  # More steadily than by chance.
            order = np.argsort(moment, kind="stable")
            steps = np.diff(self._values[order, 0])[np.diff(moment[order]) == 0]
            return bool((steps > 0).all() and (np.median(steps) == 1 or len(steps) >= MANY))
        columns = (np.unique(column, return_inverse=True)[1] for column in self._values.T)
        return bool(combined([moment, *columns], len(moment)).max() + 1 == len(moment))

    def _is_frequency(self, label: Label) -> bool:
        """A histogram has several rows at a time, each with other values."""
        layout, size = self._layout, len(label.codes)
        if label.axis or layout.time.axis or layout.is_summary:
            return False
        ids = [each for each in self.identifiers if not each.axis and each.key not in _ROW_NUMBERS]
        moment = combined((each.codes for each in self._moment(ROWS) + ids), size)
        if self.frequency or (moment.max() + 1 == size and not label.key.startswith("freq")):
            return False
        is_named, is_share = FREQUENCY.fullmatch(label.key), _SHARE.fullmatch(label.key)
        if not (label.is_numeric or label.levels == [""]):
            return False
        if not (is_named or is_share or size >= LEAST_BARS * (moment.max() + 1)):
            return False
        if not self._are_bars(moment, must_rise=not (is_named or is_share)):
            if not is_named:
                return False
        elif is_share or (is_named and is_scale(label.title)):
            raise ModelError(
                f"'{label.title}' in {self._source} is no number of cells. A histogram needs the "
                f"numbers of cells, not their shares. If it is none, give "
                f"{advice('pool', label.title)}."
            )
        elif is_named:
            self.frequency = label
            return True
        elif not all(text.isdigit() for text in label.levels):
            return False
        raise ModelError(
            f"The column '{label.title}' of {self._source} may hold a histogram's numbers of "
            "cells. If so, head it 'frequency', with one row for each value at each time. If not, "
            f"give {advice('pool', label.title)}."
        )

    def _leave_out(self, label: Label) -> None:
        layout, size, settings = self._layout, len(label.codes), self._settings(label.axis)
        is_header = label.axis == COLUMNS or label.title in ("suffix", "block")
        is_counted = says_counts(label.key) or bool(self._vocabulary.heading(label.title).name)
        is_counted &= not label.is_titled_as_id
        if layout.time.axis and not label.axis and label.key and label.is_numeric:
            bins = numbers_in([text.replace(",", ".") for text in label.levels], ".")
            are_bins = len(bins) == size >= LEAST_BARS and (bins[1:] > bins[:-1]).all()
            are_cells = label.is_titled_as_id or (bins[0] == 1 and "bin" not in label.key)
            if is_counted or (are_bins and not are_cells):
                raise ModelError(
                    f"{self._source} may be a histogram with a column for each time. If so, give "
                    "it three columns: time, the species, and frequency. If its rows are "
                    f"replicates, give {advice('pool', label.title)}."
                )
        if label.is_numeric and label.key:
            layout.check_unlike_the_model(label.title, "The row" if label.axis else "The column")
        label = label if is_remark(label) else label.unmerged()
        if count([*settings, label], size) == count(settings, size):
            if not is_header:
                self._note("Left out columns that tell no rows apart", label)
            return
        moment = self._moment(label.axis)
        time = [layout.time] * (layout.time.axis == label.axis)
        says_times = is_header and all(map(time_in, label.levels))
        if says_times and count([*time, label], size) == len(label.levels) == count(time, size):
            return  # A heading for each time.
        is_first = layout.time.axis == COLUMNS and not self.identifiers and not label.is_numeric
        must_number = (label.is_titled_as_id or is_first) and not is_remark(label)
        is_unique_id = label.is_titled_as_id and label.is_unique and not layout.time.axis
        if is_header or (must_number and not is_unique_id) or groups_rows(label, moment):
            raise self._grouping(label)
        if label.is_numeric:
            self._note("Left out measurements that neither the model nor observed= names", label)
        else:
            self._note("Left out columns of text", label)

    def _grouping(self, label: Label) -> ModelError:
        # One of each kind comes first, so that a blank or a total among many cells is named.
        firsts = in_order(label.stems.codes)[1]
        shown = dict.fromkeys([*label.codes[firsts].tolist(), *range(len(label.levels))])
        source, levels = self._source, listed(label.levels[i] or "empty" for i in shown)
        in_a_row = "a row above the header that begins with a parameter's name"
        cure = "To fit them as conditions, give their values in "
        cure += in_a_row if label.axis == COLUMNS else "a column named after a parameter"
        if label.title == "suffix":
            what = f"The names {listed(self._layout.headings)} in {source} may be of several"
        elif label.title == "block":
            what = f"The stacked blocks of {source} ({levels}) may be several"
        elif label.axis == COLUMNS:
            what = f"The header of {source} splits the columns ({levels}) into"
        else:
            what = f"The column '{label.title}' of {source} splits the rows ({levels}) into"
        cure += f". To fit them as replicates, give {advice('pool', label.title)}."
        cure += " To leave a column out, name it there." * (label.title in ("suffix", "header"))
        is_stray = label.is_unique and 1 < len(firsts) < len(label.levels) and not label.axis
        cure += " Delete any row that is neither, such as a blank or a total." * is_stray
        return ModelError(f"{what} groups. {cure}")
