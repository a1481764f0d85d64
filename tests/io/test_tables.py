import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxctmc as jc
from jaxctmc.io.tables import Vocabulary, read_series, read_table

KNOWN = ("M", "Protéine")
NAMES = Vocabulary(KNOWN)
CLEAN = "time,M,Protéine\n0.5,1,1200\n2,,7\n"
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "european": "Time (min); m ;PROTÉINE\n0,5;1;1.200\n2;NA;7\n".encode("cp1252"),
    "title": ("Run 7, time course\n\n" + CLEAN.replace("\n", "\n,,\n")).encode(),
    "quoted": 'sep=,\n"time","M","Protéine"\n0.5,1,"1,200"\n2,-,7'.encode(),
}


def check(table):
    assert table.names == list(KNOWN)
    np.testing.assert_array_equal(
        np.column_stack([table.times, table.values]), [[0.5, 1, 1200], [2, np.nan, 7]]
    )


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_saved(name, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED[name])
    check(read_table(tmp_path / "t.csv", NAMES))


def test_workbooks_and_frames(tmp_path):
    book, rows = openpyxl.Workbook(), [["time", *KNOWN], [0.5, 1, 1200], [2, None, 7]]
    sheet = book.create_sheet("data")
    for row in [["A title"], [], *rows]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    check(read_table(tmp_path / "t.xlsx", NAMES))
    check(read_table(pd.DataFrame(rows[1:], columns=rows[0]).set_index("time"), NAMES))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time;M\n1;1.200\n", "thousands"),
        ("time;M\n0,5;1.5\n", "mixes"),
        ("time,M\n0,5,1\n", "more values"),
        ("time,M\n1,many\n", "'many' in row 2"),
        ("M,Protéine\n1,2\n", "column 'time'"),
        ("time,Mm\n1,2\n", "Did you mean 'M'"),
        ("time,M,m\n1,2,3\n", "two columns"),
        ("time,M\n", "no values"),
        ("time,M\n,3\n", "Row 2 .* has no time"),
    ],
)
def test_doubt_is_named(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    with pytest.raises(jc.ModelError, match=message):
        read_table(tmp_path / "t.csv", NAMES)


@given(
    st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 10**7)), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", "\t,", "\t."]),
)
def test_numbers_read_back(tmp_path_factory, rows, marks):
    path = tmp_path_factory.mktemp("table") / "t.txt"
    path.write_text(
        "\n".join(
            [
                f"time{marks[0]}M",
                *(f"{t / 100:.2f}".replace(".", marks[1]) + f"{marks[0]}{n}" for t, n in rows),
            ]
        )
    )
    table = read_table(path, NAMES)
    assert list(zip(table.times, table.values[:, 0], strict=True)) == [
        (t / 100, n) for t, n in rows
    ]


@pytest.mark.parametrize(
    "text",
    [
        "time,light\n0,1.5\n2,3\n",
        "\ufeffday;lux\r\n0;1,5\r\n2;3\r\n\r\n",
        "0,1.5\n2,3",
        "Lamp 4\nheat,Light,t\n9,1.5,0\n9,,1\n9,3,2\n",
        "lux\ttime\n1.5\t0\n3\t2\n",
    ],
)
def test_the_table_of_an_input(text, tmp_path):
    (tmp_path / "light.csv").write_bytes(text.encode())
    table = read_series(tmp_path / "light.csv", "light")
    assert table.times.tolist() == [0, 2] and table.values.tolist() == [[1.5], [3]]


def test_an_input_among_other_columns_must_be_named(tmp_path):
    (tmp_path / "light.csv").write_text("time,a,b\n0,1,2\n")
    with pytest.raises(jc.ModelError, match="two columns, or one 'time' and one 'light'"):
        read_series(tmp_path / "light.csv", "light")


CELLS = [(1, 3, 30), (1, 4, 40), (1, 8, 80), (2, 5, 50), (2, 5, 60), (2, 7, 70)]
LONG = [
    (t, name, n, i % 3)
    for i, (t, *both) in enumerate(CELLS)
    for name, n in zip("XY", both, strict=True)
]
SIDE_BY_SIDE = "1,3,4,8,30,40,80\n2,5,5,7,50,60,70"
LAYOUTS = {
    "merged header": "time,X,,,Y,,\n1,3,4,8,30,40,80\n2,5,5,7,50,60,70",
    "repeated header": "hours,X,Y,X,Y,X,Y\n1,3,30,4,40,8,80\n2,5,50,5,60,7,70",
    "numbered": "time_h,X_1,X_2,X_3,Y_3,Y_2,Y_1\n1,3,4,8,80,40,30\n2,5,5,7,70,60,50",
    "run on": "Timepoint,X1,X2,X3,Y1,Y2,Y3\n1 h,3,4,8,30,40,80\n2 h,5,5,7,50,60,70",
    "as pandas renames": "time,X,X.1,X.2,Y,Unnamed: 5,Unnamed: 6\n" + SIDE_BY_SIDE,
    "two rows": "time,X,,,Y,,\n,r1,r2,r3,r1,r2,r3\n1,3,4,8,30,40,80\n2,5,5,7,50,60,70",
    "names above": ",X,,,Y,,\ntime,rep 1,rep 2,rep 3,rep 1,rep 2,rep 3\n" + SIDE_BY_SIDE,
    "a row of units": "t,X,Y\nmin,copies,copies\n" + "\n".join(f"{t},{x},{y}" for t, x, y in CELLS),
    "with IDs": ",cell,time,X,Y\n"
    + "\n".join(f"{i},c{i},{t},{x},{y}" for i, (t, x, y) in enumerate(CELLS)),
    "times across": "time,1,2\nX,3,5\nX,4,5\nX,8,7\nY,30,50\nY,40,60\nY,80,70",
    "across, labelled": "species,rep,t=1,t=2\n"
    "X,a,3,5\nY,b,40,60\nX,b,4,5\nX,c,8,7\nY,a,30,50\nY,c,80,70",
    "long": "time,species,value\n" + "\n".join(f"{t},{name},{n}" for t, name, n, _ in LONG),
    "long, by replicate": "replicate;Gene;Time;Copies\n"
    + "\n".join(f"{r};{name};{t};{n}" for t, name, n, r in sorted(LONG, key=lambda row: -row[2])),
}
ONE_SPECIES = {
    "a column for each cell": "time,cell 1,cell 2,cell 3\n1,3,4,8\n2,5,5,7",
    "cells by number": "time,1,2,3\n2,5,5,7\n1,3,4,8",
    "a row for each cell": "cell,1,2\na,3,5\nb,4,5\nc,8,7",
    "only times": "1 h,2 h\n3,5\n4,5\n8,7",
    "histogram": "time,X,cells\n1,3,1\n1,4,1\n1,5,0\n1,8,1\n2,5,2\n2,7,1",
    "nameless histogram": "time,count,frequency\n1,3,1\n1,4,1\n1,8,1\n2,5,2\n2,7,1",
}


@pytest.fixture
def read(tmp_path):
    def of_text(text, sole=None, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        names = Vocabulary(("X", "Y"), ("dose", "n", "X(0)"), sole)
        return read_table(tmp_path / "t.csv", names, **options)

    return of_text


def rows_of(table):
    values = table.values[:, np.argsort(table.names)]
    return sorted(map(tuple, np.column_stack([table.times, values]).tolist()))


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_cells(name, read):
    assert rows_of(read(LAYOUTS[name])) == CELLS


@pytest.mark.parametrize("name", ONE_SPECIES)
def test_and_so_does_one_that_names_no_species(name, read):
    assert rows_of(read(ONE_SPECIES[name], sole="X")) == [cell[:2] for cell in CELLS]
    if name == "a column for each cell":
        assert read("Counts of Y\n" + ONE_SPECIES[name]).names == ["Y"]
        with pytest.raises(jc.ModelError, match="does not say what it measures"):
            read(ONE_SPECIES[name])


@pytest.mark.parametrize(
    "text",
    [
        "time,mean,sd,n\n1,5,2,16",
        "time,X,SD,N\n1,5,2,16",
        "time,X (mean),X (sd),X (n)\n1,5,2,16",
        "time,X_mean,X_sem,n\n1,5,0.5,16",
        "time,species,mean,variance,n\n1,X,5,4,16",
        "time,X,,\n,mean,sd,n\n1,5,2,16",
    ],
)
def test_a_summary_stands_for_rows_with_its_mean_and_spread(text, read):
    table = read(text, sole="X")
    assert table.is_summary and table.names == ["X"] and not table.conditions
    assert (len(table.values), table.values.mean(), table.values.std(ddof=1)) == pytest.approx(
        (16, 5, 2)
    )


def test_conditions_are_read_and_other_groups_are_never_pooled_silently(read):
    text = "time,{},X\n1,1,3\n2,1,4\n1,5,6\n2,5,7"
    for name in ("dose", "X(0)"):
        assert read(text.format(name)).conditions[name].tolist() == [1, 1, 5, 5]
    with pytest.raises(jc.ModelError, match="'drug' .* splits the rows"):
        read(text.format("drug"))
    assert read(text.format("path")).is_linked and not read(text.format("replicate")).is_linked
    assert read("time,X,X2\n1,3,4", pool=["X2"]).values.tolist() == [[3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,X,sd\n1,5,2", "no column n"),
        ("time,X,sd,n\n1,5,-2,3", "row 2 .* missing or negative"),
        ("time,log2(X)\n1,5", "holds logarithms"),
        ("time,X (log10)\n1,5", "holds logarithms"),
        ("time,X\n30 min,5\n1 h,6", "several units"),
        ("time,X,frequency\n1,5,0.4\n1,6,0.6", "not their shares"),
        ("time,X,cells\n1,5,1e9\n1,6,1", "the limit"),
        ("time,0,1,2\n1,9,4,1", "times, cells or a histogram"),
        ("time,dose,X\n1,,5", "no value for the condition 'dose'"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(jc.ModelError, match=message):
        read(text)


def test_a_point_between_bare_commas_is_the_decimal_mark(read):
    assert read("time,X\n1,7.853").values.item() == 7.853


def test_frames_and_workbooks_with_traps(tmp_path):
    frame = pd.DataFrame({"time": [1, 2], "X": [3, 4]})
    assert read_table(frame.set_index("time", drop=False), Vocabulary(["X"])).times.tolist() == [
        1,
        2,
    ]
    assert rows_of(read_table(frame.set_index("time").T, Vocabulary(["X"]))) == [(1, 3), (2, 4)]
    with pytest.raises(jc.ModelError, match="unit of time is not known"):
        read_table(frame.assign(time=pd.to_timedelta(frame["time"], "h")), Vocabulary(["X"]))
    book = openpyxl.Workbook()
    for row in (["time", "X"], [1, 3], [2, "=B2+1"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(jc.ModelError, match="B3.* is a formula with no stored value"):
        read_table(tmp_path / "t.xlsx", Vocabulary(["X"]))
