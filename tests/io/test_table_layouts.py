"""A clean table, written in a random layout and spelling, reads back the same."""

import contextlib
import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxctmc import ModelError
from jaxctmc.io.tables import Vocabulary, read_table

NAMES = ("M", "Protéine")
seeded = settings(derandomize=True, max_examples=100, deadline=None)


def by_cell(times, counts, time, names):
    yield [time, *names]
    for t, cells in zip(times, counts, strict=True):
        yield from ([t, *cell] for cell in cells)


def with_identifiers(times, counts, time, names):
    yield ["cell", *names, time, "comment"]
    for t, cells in zip(times, counts, strict=True):
        yield from ([f"c{i}", *cell, t, "ok" * i] for i, cell in enumerate(cells))


def merged_times(times, counts, time, names):
    yield [time, *names]
    for t, cells in zip(times, counts, strict=True):
        yield from (["" if i else t, *cell] for i, cell in enumerate(cells))


def side_by_side(times, counts, time, names):
    yield [time, *(f"{name}_{i + 1}" for name in NAMES for i in range(len(counts[0])))]
    for t, cells in zip(times, counts, strict=True):
        yield [t, *(cell[k] for k in range(len(names)) for cell in cells)]


def long(times, counts, time, names):
    yield [time, "replicate", "species", "value"]
    for k, name in enumerate(names):
        for t, cells in zip(times, counts, strict=True):
            yield from ([t, str(i + 1), name, cell[k]] for i, cell in enumerate(cells))


def across(times, counts, time, names):
    yield ["species", *times]
    for k, name in enumerate(names):
        yield from ([name, *(cells[i][k] for cells in counts)] for i in range(len(counts[0])))


@st.composite
def tables(draw):
    times = sorted(draw(st.sets(st.integers(0, 9999), min_size=2, max_size=4)))
    cell = st.tuples(*[st.integers(0, 10**7)] * len(NAMES))
    replicates = draw(st.integers(2, 4))
    cells = st.lists(cell, min_size=replicates, max_size=replicates)
    return [t / 100 for t in times], [draw(cells) for _ in times]


@seeded
@given(
    table=tables(),
    layout=st.sampled_from([by_cell, with_identifiers, merged_times, side_by_side, long, across]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    spelling=st.sampled_from(["{}", "{:.1f}", "{:.7e}", "{:_}"]),
    time=st.sampled_from(["time", "Time (h)", "t", "time / min", "Timepoint", "hours"]),
    name=st.sampled_from([str, str.upper, " {} ".format, "{} (molecules)".format]),
    title=st.sampled_from([[], [["Run 7, a time course"], []], [["Date", "2024-01-02"], []]]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_layout_and_spelling_reads_back(
    tmp_path_factory, table, layout, marks, spelling, time, name, title, end, quoting, encoding
):
    (times, counts), (separator, mark), text = table, marks, io.StringIO()
    spelled = [
        [[spelling.format(n).replace(".", mark).replace("_", " ") for n in cell] for cell in cells]
        for cells in counts
    ]
    rows = layout(
        [f"{t:.2f}".replace(".", mark) for t in times], spelled, time, [*map(name, NAMES)]
    )
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(
        [*title, *rows]
    )
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    found = read_table(path, Vocabulary(NAMES))
    assert found.names == list(NAMES)
    clean = [[t, *cell] for t, cells in zip(times, counts, strict=True) for cell in cells]
    assert sorted(np.c_[found.times, found.values].tolist()) == sorted(clean)


WORDS = st.sampled_from(
    [
        *(
            "time",
            "M",
            "M_2",
            "mean",
            "sd",
            "n",
            "cell",
            "species",
            "value",
            "k",
            "WT",
            "frequency",
        ),
        *("", "", "NA", "#", "h", "nM", '"', "0", "1", "1", "2", "2", "3", "1.5", "2 h"),
    ]
)


@seeded
@given(
    st.sampled_from(["time,M\n", "time,", "species,1,2\nM,", ""]),
    st.lists(st.lists(WORDS, max_size=4)),
)
def test_any_other_text_is_read_or_refused(tmp_path_factory, beginning, rows):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text(beginning + "\n".join(map(",".join, rows)), encoding="utf-8")
    with contextlib.suppress(ModelError):
        found = read_table(path, Vocabulary(NAMES, ["k"], "M"))
        assert np.isfinite(found.times).all() and len(found.times) == len(found.values) > 0
