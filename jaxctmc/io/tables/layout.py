"""What each value of a table measures, and whether it is a replicate or a statistic."""

import re
from collections.abc import Iterable

import numpy as np

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.tables.body import Body
from jaxctmc.io.tables.cells import advice
from jaxctmc.io.tables.columns import SHORT_NAME, SPREADS, Heading, Vocabulary, statistic_in
from jaxctmc.io.tables.header import Header
from jaxctmc.io.tables.labels import COLUMNS, ROWS, Label, count, listed
from jaxctmc.io.tables.units import is_measure, is_scale, says_counts, split_unit, unit_in_title
from jaxctmc.io.tables.values import Values, is_titled_as_names, names_values

_UNIT = re.compile(r"(?:value)?units?")


class TableLayout:
    """The values lie where the rows and the columns of `places` cross. Labels run along either."""

    def __init__(
        self, header: Header, body: Body, values: Values, vocabulary: Vocabulary, pool: set[str]
    ) -> None:
        self._vocabulary, self._pool, self._source = vocabulary, pool, body.source
        self.places = [body.rows, np.array(values.columns)]
        self.labels, self.time, self.notes = list(values.labels), values.time, list[str]()
        self.name = Label.blank(ROWS, len(body.rows))
        self.statistics = [Label.blank(axis, self.size(axis)) for axis in (ROWS, COLUMNS)]
        self.used_of_pool: set[str] = set()
        self._units = [Label.of("", COLUMNS, [values.units[j] for j in values.columns])]
        self._headings: Label | None = None

        title = [header.sheet.title, *(" ".join(filter(None, row)) for row in header.above)]
        self._find_names(title)
        self._find_statistics()
        self._check_units(title)
        self._check_suffixes()

    def size(self, axis: int) -> int:
        return len(self.places[axis])

    def describe(self, axis: int, index: int | np.integer) -> str:
        return f"{'row' if axis == ROWS else 'column'} {self.places[axis][index] + 1}"

    def keep(self, axis: int, index: np.ndarray) -> None:
        def kept(label: Label) -> Label:
            return label.at(index) if label.axis == axis else label

        if np.array_equal(index, np.arange(self.size(axis))):
            return
        if not len(index):
            raise ModelError(f"{self._source} has no values. {' '.join(self.notes)}")
        self.places[axis] = self.places[axis][index]
        self.time, self.name = kept(self.time), kept(self.name)
        self._headings = self._headings and kept(self._headings)
        for labels in (self.labels, self.statistics, self._units):
            labels[:] = map(kept, labels)

    def check_unlike_the_model(self, text: str, what: str) -> None:
        if text in self._pool:
            self.used_of_pool.add(text)
        elif near := self._vocabulary.nearly(text):
            raise ModelError(
                f"{what} '{text}' in {self._source} may be meant for '{near}' in the model. Spell "
                f"it as the model does, or give {advice('pool', text)} to leave it out."
            )

    def _sole_name(self, title: list[str]) -> str:
        vocabulary, words = self._vocabulary, re.split(r"[\s,;:()]+", " ".join(title))
        said = (w for w in words if w in vocabulary.measured or len(w) > SHORT_NAME)
        mentioned = {h.name for word in said if (h := vocabulary.heading(word)) == Heading(h.name)}
        if len(mentioned - {""}) == 1:
            return max(mentioned)
        if vocabulary.sole is None:
            example = next(iter(vocabulary.measured), "X")
            raise ModelError(
                f"{self._source} does not say what it measures. Name the species in the header or "
                f"in a column 'species', or give observed={{'{example}': '{example}'}} "
                "(--observed)."
            )
        self.notes.append(f"Took the values for {vocabulary.sole}, as the table names nothing.")
        return vocabulary.sole

    def _names_a_stranger(self, label: Label) -> bool:
        text = label.levels[0]
        is_lone = self.time.axis == COLUMNS and label.axis == ROWS and label.levels == [text]
        is_word = not (text[-1:].isdigit() or says_counts(text) or statistic_in(text))
        return is_titled_as_names(label) or (is_lone and is_word and not label.key)

    def _find_names(self, title: list[str]) -> None:
        vocabulary = self._vocabulary
        free = [
            label
            for label in self.labels
            if label.title not in self._pool - {"header"} and not label.is_numeric
            if not vocabulary.condition_in(label.title)[0]
        ]
        free.sort(key=lambda label: (label.axis == ROWS, not is_titled_as_names(label)))
        naming = next((label for label in free if names_values(label, vocabulary)), None)
        if naming is None:
            for label in filter(self._names_a_stranger, free):
                raise unknown("species", label.levels[0], vocabulary.measured, self._source)
            self.name = self.name.renamed([self._sole_name(title)])
            return

        self.labels.remove(naming)
        naming = naming.unmerged()
        texts = self._headings = naming.renamed(vocabulary.with_sizes(naming.levels))
        headings = [Heading() if t in self._pool else vocabulary.heading(t) for t in texts.levels]
        self.used_of_pool |= self._pool.intersection(texts.levels)
        names, statistics, suffixes, units = map(texts.renamed, zip(*headings, strict=True))
        if "" in texts.levels:
            place = self.describe(texts.axis, texts.where([""]).argmax()).capitalize()
            raise ModelError(f"{place} of {self._source} does not say what it measures.")
        if count([names, units], len(texts.codes)) > len(names.levels):  # X (WT) and X (KO).
            both = (f"{h.suffix} {h.unit * (not says_counts(h.unit))}".strip() for h in headings)
            suffixes = texts.renamed(list(both))
        is_bare = names.where([""]) & ~statistics.where([""])
        self.name, suffixes = names.carried(~is_bare), suffixes.carried(~is_bare)
        if is_bare[0] and len(known := set(names.levels) - {""}) == 1:
            is_first = np.cumsum(~is_bare) == 0
            levels = [*self.name.levels, *known]
            self.name = Label("", naming.axis, levels, np.where(is_first, -1, self.name.codes))
        self.statistics[naming.axis] = statistics
        self.labels.insert(0, suffixes.renamed(suffixes.levels, "suffix"))
        self._units.append(units)

        strangers = [t for t, h in zip(texts.levels, headings, strict=True) if not any(h[:2])]
        for text in strangers:
            self.check_unlike_the_model(text, "The name")
        if strangers:
            self.notes.append(f"Left out what the model does not name: {listed(strangers)}.")
        self.keep(naming.axis, np.flatnonzero(~self.name.where([""])))

    def _take_statistics(self, label: Label) -> Label:
        """The label without them: a statistic is of what comes before it."""
        if self._vocabulary.condition_in(label.title)[0]:
            return label
        if not any(map(statistic_in, label.levels)):
            return label
        levels = self._vocabulary.with_sizes(label.levels)
        kinds = label.renamed(list(map(statistic_in, levels)))
        is_clear = not {"total", "sum", "median"}.isdisjoint(map(str.lower, label.levels))
        plain = [text for text in levels if not statistic_in(text)]
        is_clear |= len(plain) > 1 and all(text[-1:].isdigit() for text in plain)  # Max is no name.
        if not is_clear and {"mean", *SPREADS}.isdisjoint(kinds.levels):  # As y and n, or min.
            return label
        is_plain, old = kinds.where([""]), self.statistics[label.axis]
        codes = np.where(is_plain, old.codes, kinds.codes + len(old.levels))
        self.statistics[label.axis] = Label("", label.axis, old.levels + kinds.levels, codes)
        without = label.renamed(["" if statistic_in(text) else text for text in levels])
        return without.carried(is_plain)

    def _find_statistics(self) -> None:
        """Beside the replicates that they summarise, statistics are left out."""
        self.labels = list(map(self._take_statistics, self.labels))
        for axis, kinds in enumerate(self.statistics):
            if kinds.levels == [""]:
                continue
            names = self.name.codes if self.name.axis == axis else np.zeros(self.size(axis), int)
            counted = ("", "mean", *SPREADS)
            tally = {kind: np.bincount(names, kinds.where([kind]))[names] for kind in counted}
            spreads = np.max([tally[kind] for kind in SPREADS], axis=0)
            is_summary = (tally[""] == 0) | ((tally["mean"] == 0) & (tally[""] == spreads))
            is_kept = kinds.where([""]) | (is_summary & kinds.where(["mean", *SPREADS]))
            has_spreads = (is_kept & kinds.where(SPREADS)).any()
            is_kept |= kinds.where(["n"]) & has_spreads
            if not is_kept.any() and self.name.axis == axis and self.headings:
                raise ModelError(
                    f"{self._source} seems to hold only statistics. If '{self.headings[0]}' holds "
                    f"counts, give observed={{{self.headings[0]!r}: {self.name.levels[0]!r}}} "
                    "(--observed)."
                )
            if not is_kept.all():
                where = listed(map(str, self.places[axis][~is_kept] + 1))
                noun = "rows" if axis == ROWS else "columns"
                self.notes.append(f"Left out {noun} which summarise others: {where}.")
            self.keep(axis, np.flatnonzero(is_kept))
            kinds = self.statistics[axis]
            kinds = kinds.renamed([(kind or "mean") * bool(has_spreads) for kind in kinds.levels])
            self.statistics[axis] = kinds
            if (is_size := kinds.where(["n"])).sum() == 1:
                self._share_size(axis, int(is_size.argmax()))
        if all(kinds.levels != [""] for kinds in self.statistics):
            raise ModelError(f"{self._source} has statistics both as rows and as columns.")

    def _share_size(self, axis: int, size: int) -> None:
        """A single n is that of every mean."""
        kinds, place = self.statistics[axis], self.places[axis][size]
        others = np.flatnonzero(~kinds.where(["n"]))
        means = np.flatnonzero(kinds.where(["mean"]))
        self.keep(axis, np.r_[others, means])
        self.places[axis] = np.r_[self.places[axis][: len(others)], np.full(len(means), place)]
        codes = np.r_[kinds.codes[others], np.full(len(means), kinds.codes[size])]
        self.statistics[axis] = Label("", axis, kinds.levels, codes)

    def _pairs(self, label: Label) -> Iterable[tuple[str, str]]:
        """Each name with each of the label's texts that it has."""
        if label.axis != self.name.axis:
            return [(name, text) for text in label.levels if text for name in self.name.levels]
        pairs = np.unique(self.name.codes * len(label.levels) + label.codes).tolist()
        found = (divmod(pair, len(label.levels)) for pair in pairs)
        return [(self.name.levels[i], label.levels[j]) for i, j in found if label.levels[j]]

    def _check_units(self, title: list[str]) -> None:
        for i, label in enumerate(self.labels):
            if label.title == "header" and label.axis == COLUMNS:  # As value (nM), or intensity.
                names, units = zip(*map(split_unit, label.levels), strict=True)
                said = [n * (n.isalpha() and len(n) > 2 and is_measure(n)) for n in names]
                self._units += [label.renamed(units), label.renamed(said)]
                self.labels[i] = label.renamed(names)
            elif label.title == "suffix" and all(re.fullmatch("10+", t) for t in label.levels):
                self._units.append(label)  # X / 1000, unlike the thousandth replicate.
                self.labels[i] = label.renamed([""] * len(label.levels))
            elif label.axis == COLUMNS and label.title.startswith("row "):
                self._units.append(label.renamed([unit_in_title(f"({t})") for t in label.levels]))
        self._units += [label for label in self.labels if _UNIT.fullmatch(label.key)]
        self.labels = [label for label in self.labels if not _UNIT.fullmatch(label.key)]
        pairs = [pair for units in self._units for pair in self._pairs(units)]
        pairs += [(name, unit_in_title(text)) for text in title for name in self.name.levels]

        vocabulary, kept = self._vocabulary, []
        for name, unit in dict.fromkeys(pair for pair in pairs if not says_counts(pair[1])):
            is_own = name in vocabulary.observed and not is_scale(unit)
            if is_measure(unit) and not is_own and name not in vocabulary.rescaled:
                is_logarithm = re.search(r"(?i)(?<![a-z])(?:log|ln)", unit)
                fault = "holds logarithms" if is_logarithm else f"is in '{unit}', and not in counts"
                formula = "normal(ln(X + 1), sigma)" if is_logarithm else "X / 1000"
                formula = formula.replace("X", name if name not in vocabulary.observed else "X")
                raise ModelError(
                    f"'{name}' in {self._source} {fault}. Give counts, or say how its values "
                    f"follow from counts, as in observed={{'{name}': '{formula}'}} (--observed). "
                    "To leave a column out, name it in pool= (--pool)."
                )
            kept.append(f"{name} ({unit})")
        if kept:
            self.notes.append(f"Took values as they stand, with no unit: {listed(kept)}.")

    def _check_suffixes(self) -> None:
        """By itself, X_2 or X_nuclear may be another species."""
        if (texts := self._headings) is None:
            return
        suffixes, names, size = self.labels[0], self.name, self.size(texts.axis)
        pairs = list(self._pairs(suffixes))
        is_pooled = "suffix" in self._pool or any(s.lower().startswith("rep") for _, s in pairs)
        if pairs and not is_pooled and count([names, suffixes], size) == len(names.levels):
            at = int((~suffixes.where([""])).argmax())
            text, name = texts.levels[texts.codes[at]], names.levels[names.codes[at]]
            raise ModelError(
                f"'{text}' in {self._source} may be {name} or something else. Give "
                f"observed={{'{text}': '{name}'}} (--observed), or {advice('pool', text)} to leave "
                "it out."
            )
        own = [names, suffixes, self.statistics[texts.axis]]
        may_repeat = texts.axis == ROWS or self.is_summary
        if not may_repeat and count([*own, texts], size) > count(own, size):
            raise ModelError(
                f"{self._source} has two columns for one name, among {listed(texts.levels)}. "
                "Give replicates the same header, or name the column to leave out in pool= "
                "(--pool)."
            )

    @property
    def is_summary(self) -> bool:
        return any(kinds.levels != [""] for kinds in self.statistics)

    @property
    def headings(self) -> list[str]:
        """The texts that gave the names."""
        return self._headings.levels if self._headings else []
