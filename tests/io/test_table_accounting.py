"""Every cell of a table has a role, and where two readings would fit differently, it is refused."""

import dataclasses
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import typer

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.api.data import Data, HowToRead
from jaxctmc.cli.commands import app
from jaxctmc.definition.model import Definition
from jaxctmc.io.tables.cells import are_numeric, is_numeric
from jaxctmc.network.network import definition_of, network_of

NET = jc.models.birth_death()
CELLS = [(1, 3), (1, 4), (1, 8), (2, 5), (2, 6), (2, 12)]


def declaring(seconds):
    old = definition_of(NET)
    model = dataclasses.replace(old.model, time_unit=seconds)
    return network_of(Definition(model, old.parameters, old.given))


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text.replace(" // ", "\n"), encoding="utf-8")
        return tmp_path / "t.csv"

    return save


@pytest.fixture
def read(saved):
    def table(source, net=NET, observed=None, t0=None, **more):
        how = HowToRead("auto", observed, None, t0, False, **more)
        return Data(
            net, saved(source) if isinstance(source, str) else source, (), how
        ).observations.table

    return table


def cells(table):
    return sorted(zip(table.times.tolist(), table.values[:, 0].tolist(), strict=True))


def with_column(title, labels):
    rows = (f"{t},{label},{x}" for (t, x), label in zip(CELLS, labels.split(","), strict=True))
    return " // ".join([f"time,{title},X", *rows])


def with_row_names(header, row):
    return " // ".join([header, *(row.format(i + 1, *cell) for i, cell in enumerate(CELLS))])


WIDE = " // 1,3,4,8 // 2,5,6,12"
GROUPED = [
    with_column("sample", "WT,WT,KO,WT,KO,KO"),
    with_column("strain", "a,b,c,a,b,c"),
    with_column("strain", "1,2,3,1,2,3"),
    with_column("strain", "a,a,a,b,b,b"),
    with_column("sample", "1,1,2,1,2,2"),
    with_column("sample", "0,10,100,0,10,100"),
    with_column("IPTG", "0,10,100,0,10,100"),
    with_column("arabinose", "0,10,100,1,3,30"),
    with_column("replicate", "WT_1,WT_2,KO_1,WT_1,KO_1,KO_2"),
    with_column("id", "red1,red2,blue1,red3,blue2,blue3"),
    with_column("cell", "HeLa,HeLa,HEK,HeLa,HEK,HEK"),
    with_column("mouse", "WT,KO,het,WT,KO,het"),
    with_column("well", "A1,A1,B1,A1,B1,B1"),
    with_column("", "a,a,b,a,b,b"),
    with_column("added", ",,yes,,yes,yes"),
    with_column("notes", "WT,WT,KO,WT,KO,KO"),
    with_column("decay", "0.1,0.1,0.5,0.1,0.5,0.5"),
    ",WT,WT,KO // time,X,X,X" + WIDE,
    ",WT,,KO //  // time,X,X,X" + WIDE,
    ",1,1,2 // time,X,X,X" + WIDE,
    "dose,0,10,100 // time,X,X,X" + WIDE,
    "time,X,X,X // ,WT,WT,KO" + WIDE,
    "time,X,X,X // strain,WT,WT,KO" + WIDE,
    "time,WT,WT,KO // ,X,X,X" + WIDE,
    "time,X_0,X_10,X_100" + WIDE,
    "time,X_1,X_2,X_4" + WIDE,
    "time,X0,X10,X100" + WIDE,
    "time,X_WT,X_het,X_KO" + WIDE,
    "time,WT X,het X,KO X" + WIDE,
    "time,X (WT),X (het),X (KO)" + WIDE,
    "time,X_WT_1,X_WT_2,X_KO_1" + WIDE,
    "time,X_0.1,X_0.2,X_0.3" + WIDE,
    "time,dose 1,dose 2,dose 3" + WIDE,
    "time,0,10,100" + WIDE,
    "time,X // 1,3 // 1,4 // 2,5 // time,X // 1,8 // 2,6 // 2,12",
    "WT // time,X // 1,3 // 1,4 // 2,5 //  // KO // time,X // 1,8 // 2,6 // 2,12",
    "time,X // WT, // 1,3 // 1,4 // 2,5 // KO, // 1,8 // 2,6 // 2,12",
    "# WT // time,X // 1,3 // 1,4 // 2,5 // # KO // 1,8 // 2,6 // 2,12",
    "strain,time,X // a,1,3 // ,1,4 // ,2,5 // b,1,8 // ,2,6 // ,2,12",
    "strain,1,2 // a,3,5 // a,4,6 // b,8,12",
    "time,1,2 // GAPDH,3,5 // ACTB,4,6 // MYC,8,12",
    "species,strain,1,2 // X,a,3,5 // X,a,4,6 // X,b,8,12",
    "species,1,2 // X WT,3,5 // X het,4,6 // X KO,8,12",
    "time,species,WT,het,KO // 1,X,3,4,8 // 2,X,5,6,12",
]


@pytest.mark.parametrize("text", GROUPED)
def test_groups_are_pooled_only_as_the_refusal_says(text, read):
    with pytest.raises(jc.ModelError, match="--pool") as caught:
        read(text)
    title = re.search(r"pool=\['(.*?)'\]", str(caught.value))[1]
    table = read(text, pool=[title])
    assert cells(table) == CELLS and any(title in note for note in table.notes)


PLAIN = [
    with_column("replicate", "1,2,3,1,2,3"),
    with_column("replicate", "1,1,2,1,2,2"),
    with_column("Rep", "a,b,c,a,b,c"),
    with_column("sample", "S1,S2,S3,S1,S2,S3"),
    with_column("sample", "1,2,3,4,5,6"),
    with_column("id", "17,803,45,2,99,100"),
    with_column("well", "A1,A2,B1,A1,A2,B1"),
    with_column("mouse", "Tom,Jerry,Max,Tom,Jerry,Max"),
    with_column("label", "cell 1,cell 2,cell 3,cell 1,cell 2,cell 3"),
    with_column("", "0,1,2,3,4,5"),
    with_row_names('"time" "X"', '"{}0" {} {}'),
    with_row_names('"time","X"', '"{}",{},{}'),
    with_row_names("time\tX", "{}\t{}\t{}"),
    with_row_names("time X", "cell{} {} {}"),
    '"1" "2" // "c1" 3 5 // "c2" 4 6 // "c3" 8 12',
    '"cell","time","X" // ' + " // ".join(f'"c{x}",{t},{x},' for t, x in CELLS),
    "# time, X, X, X // 1 3 4 8 // 2 5 6 12",
    "# time,X,X,X // 1\t3\t4\t8 // 2\t5\t6\t12",
    "Time after induction (h),X,X,X" + WIDE,
    "Hours post stimulation,X,X,X" + WIDE,
    "Time..h.,X,X,X" + WIDE,
    "time since division,t,X,X,X // 0.3,1,3,4,8 // 0.7,2,5,6,12",
    "Cycle Nr.,1,2 // Time [s],1,2 // c1,3,5 // c2,4,6 // c3,8,12",
    "cell,1,2 // 1,3,5 // 2,4,6 // 3,8,12 // Max,8,12 // Grand Total,15,23",
    "time,X_1,X_2,X_3" + WIDE,
    "time,X_0,X_1,X_2" + WIDE,
    "time,X_rep_A,X_rep_B,X_rep_C" + WIDE,
    "time,X rep 10,X rep 100,X rep 1000" + WIDE,
    "time,X per cell,X per cell,X per cell" + WIDE,
    with_column("track", "1_1,1_2,2_1,1_1,1_2,2_1"),
    "cell,1,2 // 1,3,5 // 2,4,6 // 3,8,12 // AVERAGE,5,7.7 // STDEV.S,2.6,3.8 // Count,3,3",
    "time,X rep1,X rep2,X rep4" + WIDE,
    "time,X (1),X (2),X (3)" + WIDE,
    "time,Rep 1 X,Rep 2 X,Rep 3 X" + WIDE,
    "time,X,X,X // ,1,2,3" + WIDE,
    ",WT,, // time,X,X,X" + WIDE,
    "Run 7, time course, by Ann //  // time,X,X,X" + WIDE,
    "Induced with 10 nM IPTG // Time,14:32 // Date,2024-01-02 //  // time,X,X,X" + WIDE,
    "time / h,X / molecules,X / molecules,X / molecules" + WIDE,
    "time [h],X (counts),X (counts),X (counts)" + WIDE,
    "time,X_1,X_2,X_3,mean,SD // 1,3,4,8,5,2.6 // 2,5,6,12,7.7,3.8",
    "time,X,X,X,X_mean,X_sd,n // 1,3,4,8,5,2.6,3 // 2,5,6,12,7.7,3.8,3",
    "time,cell 1,cell 2,cell 3,Average // 1,3,4,8,5 // 2,5,6,12,7.7",
    "cell,1,2 // 1,3,5 // 2,4,6 // 3,8,12 // Mean,5,7.7 // SD,2.6,3.8 // n,3,3",
    "Time (h),1 h,2 h // 1,3,5 // 2,4,6 // 3,8,12",
    "cell,1,2,mean // a,3,5,4 // b,4,6,5 // c,8,12,10 //  // Total,15,23,",
    "time,X,X,X" + WIDE + " // Mean,4,5,10 // SD,1.4,1.4,2.8 // n,2,2,2",
    "time,cell,X // 1,1,3 // 1,2,4 // 1,3,8 // 1,mean,5 // 2,1,5 // 2,2,6 // 2,3,12 // ,mean,7.7",
    "species,1,2 // X,3,5 // X,4,6 // X,8,12 // GAPDH,900,950",
    "time,1,2 // GAPDH,900,950 // ,910,940 // ,920,930 // X,3,5 // ,4,6 // ,8,12",
    "species,1,1,1,2,2,2 // X,3,4,8,5,6,12",
    "species,1,,,2,, // X,3,4,8,5,6,12",
    "Day 1,Day 2 // 3,5 // 4,6 // 8,12",
    "# time X X X // 1.0e+000 3.0e+000 4.0e+000 8.0e+000 // 2.0e+000 5.0e+000 6.0e+000 1.2e+001",
    "#          time    X    X    X //  1.0e+00  3  4  8 //  2.0e+00  5  6  12",
    "#\ttime\tX\tX\tX // 1\t3\t4\t8 // 2\t5\t6\t12",
    "# time X X X" + WIDE,
    "# time course of X // # time,X,X,X" + WIDE,
    "time (h) X X X // 1 3 4 8 // 2 5 6 12",
    "time / h X [molecules] X [molecules] X [molecules] // 1 3 4 8 // 2 5 6 12",
    "time,X // 1,3 // ,4 // ,8 // 2,5 // ,6 // ,12",
    "time,X // 1,3 // 1,4 // time,X // 1,8 // 2,5 // # new lamp // 2,6 // 2,12 // Exported by Ann",
    "Replicate 1 // time,X // 1,3 // 1,4 // 2,5 // Replicate 2 // time,X // 1,8 // 2,6 // 2,12",
    'time,X,X,X,notes // 1,3,4,8,"two\nlines, of text" // 2,5,6,12,',
    "time,X,number of cells // 1,3,1 // 1,4,1 // 1,5,0 // 1,8,1 // 2,5,1 // 2,6,1 // 2,12,1",
    "time,X,# cells // 1,3,1 // 1,4,1 // 1,5,0 // 1,8,1 // 2,5,1 // 2,6,1 // 2,12,1",
]


@pytest.mark.parametrize("text", PLAIN)
def test_ordinary_tables_need_no_argument(text, read):
    assert cells(read(text)) == CELLS


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("comment", "ok,ok,bubble,ok,redo,redo"),
        ("seen", "a small cell,out of focus,,near the edge,,dividing"),
        ("operator", "Ann,Ann,Ann,Ann,Ann,Ann"),
        ("temperature", "37,37,37,37,37,37"),
        ("date", "2024-01-01,2024-01-01,2024-01-01,2024-01-02,2024-01-02,2024-01-02"),
        ("GAPDH", "900,950,910,940,920,930"),
        ("area", "1.5,2.25,1.75,1.1,3.5,2.5"),
    ],
)
def test_what_is_left_out_is_noted(title, labels, read):
    table = read(with_column(title, labels))
    assert cells(table) == CELLS and f"'{title}'" in table.notes[0]


def test_small_counts_are_a_measurement_and_shuffled_doses_are_not(read):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"time": np.repeat([1, 2], 200), "X": random.poisson(5, 400)})
    assert "'GAPDH'" in read(frame.assign(GAPDH=random.poisson(1.5, 400))).notes[0]
    assert "'heat'" in read(frame.assign(heat=random.normal(37, 0.1, 400).round(1))).notes[0]
    with pytest.raises(jc.ModelError, match="'salt' .* splits the rows"):
        read(frame.assign(salt=random.choice([0, 1, 10, 100], 400, p=[0.6, 0.2, 0.1, 0.1])))


@pytest.mark.parametrize("title", ["decay", "deth", "death rate", "k_death", "degradation"])
def test_a_name_that_nearly_matches_is_not_left_out(title, read):
    text = with_column(title, "0.5,0.5,0.5,0.5,0.5,0.5")
    with pytest.raises(jc.ModelError, match=f"'{title}' .* meant for 'death'.*pool="):
        read(text)
    assert cells(read(text, pool=title)) == CELLS


@pytest.mark.parametrize(
    "text",
    [
        "birth,1,10 // time,X,X // 1,3,30 // 2,4,40",
        "time,X,X // birth,1,10 // 1,3,30 // 2,4,40",
        "birth,1,2 // 1,3,4 // 10,30,40",
        "birth = 1 // time,X // 1,3 // 2,4 // birth = 10 // time,X // 1,30 // 2,40",
        "birth,1 // time,X // 1,3 // 2,4 // birth,10 // time,X // 1,30 // 2,40",
        "birth,time,X // 1,1,3 // ,2,4 // 10,1,30 // ,2,40",
        "time,birth,level,X // 1,1,low,3 // 2,1,low,4 // 1,10,high,30 // 2,10,high,40",
    ],
)
def test_conditions_wherever_they_stand(text, read):
    table = read(text)
    found = zip(table.conditions["birth"], table.times, table.values[:, 0], strict=True)
    assert sorted(found) == [(1, 1, 3), (1, 2, 4), (10, 1, 30), (10, 2, 40)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time (h),1,2,4,8 // 1,3,4,5,6 // 2,3,4,5,6 // 3,1,2,3,4", "head the first column 'cell'"),
        ("Time (h),1,2,3 // 1,3,4,5 // 2,3,4,5 // 3,1,2,3", "head the first column 'cell'"),
        ("gene,1,2 // GAPDH,900,950", "Unknown species 'GAPDH'"),
        ("time,1,2 // GAPDH,900,950", "Unknown species 'GAPDH'"),
        ("cell,1,2 // c1,3,5 // c2,4,6 // c3,8,12 // Mittel,5,7.7", "Mittel"),
        ("time,X,,, // 1,3,4,8,5 // 2,5,6,12,7.67", "Column 5 .* holds the mean"),
        ("time,X,,, // 1,3,4,8,15 // 2,5,6,12,23", "Column 5 .* holds the sum"),
        ("1 h,2 h // 3,5 // 4,6 // 8,12 //  // 15,23", "Row 6 .* holds the sum"),
        ("time,X // 1,3 // ,4 // ,8 // ,15 // 2,5 // ,6 // ,12 // ,23", "Row 9 .* holds the sum"),
        ("time,X // 1,3 // ,4 // ,9 // ,5.3 // 2,5 // ,6 // ,7 // ,6", "Row 9 .* holds the mean"),
        ("time,X // 1,3" + " // ,4" * 5 + " // 2,5" + " // ,6" * 5 + " // ,58", "Row 14 .* sum"),
        ("cell,1,2" + "".join(f" // {i},3,5" for i in range(9)) + " // blank,0,0", "blank.*Delete"),
        ("Bin Center,1 h,2 h // 0,5,1 // 1,3,4 // 2,1,3 // 3,0,1", "a histogram with a column"),
        ("cell1,1,3 // cell2,1,4 // cell3,2,5", "no header with a column 'time'"),
        ("time,X // 1,3 // X,time // 4,2", "Row 3 .* begins another table"),
        ("time since birth,time since dose,X // 1,2,3", "no header with a column 'time'"),
        ("time X // 1 3 4 // 2 9 6 // 3 5 5 // 4 7 8", "more values than the header has names"),
        ("time X // 0 0 0 // 1 3 4 // 2 5 6 // 3 7 8", "more values than the header has names"),
        ("time,X // 1,3,5 // 2,4,5 // 3,6,5 // 4,7,5", "decimal commas"),
        ("Time of day,X // 1,3", "no header with a column 'time'"),
        ("time,n_X // 1,3", "observed={'n_X': 'X'}"),
        ("time,X_nuclear // 1,3", "observed={'X_nuclear': 'X'}"),
        ("time,X,x // 1,3,0.5", "two columns"),
        ("time,X,,time,X // 1,3,,1,30", "two columns for 'time'"),
        ("time,X // 1,3 // time,Y // 1,4", "Row 3 .* begins another table"),
        ("day,hour,X // 1,6,3 // 1,12,4", "two columns for 'day'"),
        ("1,3 // time,X // 2,4", "Row 1 .* above the header"),
        ("count,1 h,2 h // 0,5,1 // 1,3,4", "a histogram with a column for each time"),
        ("species,,1,2 // X,3,4,5", r"cell B1. is no time"),
        ("species,1,2,overnight // X,3,4,5", "'overnight' .* is no time"),
        ("time,X,frequency // 1,3, // 1,4,", "'frequency' in row 2"),
        ("time,X,% of cells // 1,0,60 // 1,1,40", "not their shares"),
        ("WT // time,X // 1,3 // KO // time,X // 2,30", "stacked blocks"),
        ("time X Y // 1 3 // 2 4", "2 values under 3 names"),
        ("1,3 // 2,5 // 4,9", "no header with a column 'time'"),
        ('time,X,note // 1,3,"ok // 2,4,a // 3,5,b // 4,6,c', "Row 2 .* opens a quote"),
        ('time,X,note // 1,3,"ok // 2,4,a // 3,5,b" // 4,6,c', "Row 2 .* opens a quote"),
        ("time,X,Anzahl // 1,0,5 // 1,1,9 // 1,2,4 // 1,3,1", "'Anzahl' .* histogram"),
        ("time,X,fraction // 1,0,0.5 // 1,1,0.5", "not their shares"),
        ("time,X // 1,3 // ,4 // 3,5 // 4,6", "Row 3 .* has no time"),
        ("time,X // 1,3 // about 2,4", "'about 2' in row 3"),
        ("time,X // 2024-01-01,3 // 2024-01-02,4", "is a date"),
        ("time,X // 500 ms,3 // 1 min,4", "several units"),
        ("time (x1000 s),X // 1,3", "cannot be converted"),
        ("time,X,birth (x1000) // 1,3,2", "with no scale"),
        ("time,X,X(0) (nM) // 1,3,2", "a start is a count"),
        ("time,X // -1,3 // 1,4", "before t0=0.*--t0"),
    ],
)
def test_refusals_name_their_cause(text, message, read):
    with pytest.raises(jc.ModelError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"time,{header} // 1,3"
            for header in (
                *("X (x1000)", "X (10^6 cells)", "X (% of max)", "X (nM)", "X [µM]", "X / nM"),
                *("X (×10³)", "X (thousands)", "X (a.u.)", "X (cells/ml)", "X_nM", "X x1000"),  # noqa: RUF001
                *("X in nM", "X (k)", "X %", "X (1000)", "X/1000", "X (1e3)", "X*1000", "[X]"),
            )
        ),
        "time,X // h,nM // 1,3",
        "time,X // ,x1000 // 1,3",
        "time,X,unit // 1,3,nM",
        "time,species,value (nM) // 1,X,3",
        "time,species,concentration // 1,X,3",
        "species,1,2 // X (nM),3,4",
        "Counts in thousands // time,X // 1,3",
        "X (nM) // time,cell 1,cell 2 // 1,3,4",
    ],
)
def test_a_scale_or_a_concentration_is_never_dropped(text, read):
    for observed in (None, {"X": "normal(X, 2)"}, {"X": "binomial(X, 0.5)"}):
        with pytest.raises(jc.ModelError, match="not in counts.*observed="):
            read(text, observed=observed)
    assert read(text, observed={"X": "X / 1000"}).values[0, 0] == 3


def test_a_law_may_name_a_column_with_its_unit_or_without(read):
    assert read("time,X (nM) // 1,3", observed={"X (nM)": "X / 0.6"}).names == ["X (nM)"]
    assert read("time,y (a.u.) // 1,3", observed={"y": "normal(X, 2)"}).names == ["y"]
    assert read("time,X_nuc,X_cyto // 1,3,4", observed={"X_nuc": "X"}).names == ["X_nuc"]


@pytest.mark.parametrize(
    "text",
    [
        "time (min),X // 0.5,3 // 1,4",
        "time_min,X // 0.5,3 // 1,4",
        "minutes,X // 0.5,3 // 1,4",
        "time,X // min,molecules // 0.5,3 // 1,4",
        "time,unit,X // 30,s,3 // 1,min,4",
        "time,X // 30000 ms,3 // 1 min,4",
        "time,X // 0:00:30,3 // 0:01:00,4",
        "Time (min),0.5,1 // X,3,4",
        "species,30 s,1 min // X,3,4",
        "time,X // 30,3 // 60,4",
    ],
)
def test_times_are_converted_to_the_unit_that_the_model_declares(text, read):
    assert cells(read(text, declaring(1.0))) == [(30, 3), (60, 4)]


def test_what_goes_with_a_converted_time(read):
    late = "time (min),X,birth (1/min) // 101,3,120 // 102,4,120"
    with pytest.raises(jc.ModelError, match="t0=101"):
        read(late, declaring(1.0))
    table = read(late, declaring(1.0), t0=100)
    assert table.times.tolist() == [60, 120] and table.conditions["birth"].tolist() == [2, 2]
    assert "Converted the times to seconds." in table.notes
    assert read("time (min),X // 30 s,3 // 1,4").times.tolist() == [0.5, 1]
    frame = pd.DataFrame({"time": pd.to_timedelta([1.5, 36], "h"), "X": [3, 4]})
    assert read(frame, declaring(3600.0)).times.tolist() == [1.5, 36]


@pytest.mark.parametrize("mark", ["ND", "n.d.", "<5"])
def test_not_detected_may_be_zero_or_missing(mark, read):
    text = f"time,X // 1,3 // 2,{mark} // 3,5"
    with pytest.raises(jc.ModelError, match=r"cell B3.* may mean 0.*missing=\[.*--missing"):
        read(text)
    assert cells(read(text, missing=[mark])) == [(1, 3), (3, 5)]


def test_tiny_numbers_and_ragged_columns(read):
    assert read("time,X // 1,6.6e-112 // 2,2.0e+000").values.ravel().tolist() == [6.6e-112, 2]
    ragged = read("0,1,2 // 0,3,5 // 0,4,6 // ,8,12")
    assert cells(ragged) == [(0, 0), (0, 0), *CELLS]


@pytest.mark.parametrize("title", ["", "nucleus"])
def test_the_numbers_of_chosen_cells_are_no_bins(title, read):
    rows = "".join(f" // {i},3,5" for i in (1, 2, 3, 4, 6, 7, 9))
    assert len(read(f"{title},1 h,2 h{rows}").times) == 14


def test_a_heading_sets_a_parameter_for_a_single_block_too(read):
    text = "birth = 10 // time,X // 1,3"
    assert read(text).conditions["birth"].tolist() == [10] and "birth = 10" in read(text).notes[0]
    assert not read(text, pool=["birth"]).conditions and not read("# " + text).conditions


def test_a_time_keeps_its_unit_among_other_words(read):
    for header in ("time_after_stimulus_min", "Time..min.", "Minutes post induction"):
        assert cells(read(f"{header},X // 1,3", declaring(1.0))) == [(60, 3)]


def test_true_is_not_the_number_one(tmp_path, read):
    frame = pd.DataFrame({"in focus": True, "time": [1, 1, 2], "X": [0, 1, 2]})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    for source in (frame, tmp_path / "t.xlsx"):
        assert cells(read(source)) == [(1, 0), (1, 1), (2, 2)]
    workbook(tmp_path / "t.xlsx", WT=[("time", "X"), (1, 3), (2, True)])
    with pytest.raises(jc.ModelError, match="'True' in row 3"):
        read(tmp_path / "t.xlsx")


def test_numbers_are_told_alike_in_bulk_and_one_by_one():
    for text in ("", ".", ",.", "1.", "-1", "1e5", "1\n2", "\N{ARABIC-INDIC DIGIT ONE}", "a"):
        assert are_numeric(["1.5", text, "2"]).tolist() == [True, is_numeric(text), True]


def test_a_histogram_keeps_its_frequencies(read):
    table = read("time,X,Number of cells // 1,3,2 // 1,4,1 // 2,3,0 // 2,5,3")
    assert cells(table) == [(1, 3), (1, 3), (1, 4), (2, 5), (2, 5), (2, 5)]


@pytest.mark.parametrize(
    "text",
    [
        "time,1,2 // Mean,5,7 // SD,2,3 // n,16,16",
        "species,1,,,2,, // ,mean,sd,n,mean,sd,n // X,5,2,16,7,3,16",
        "time,statistic,X // 1,mean,5 // 1,sd,2 // 1,n,16 // 2,mean,7 // 2,sd,3 // 2,n,16",
        "time,count,mean,std,min,max // 1,16,5,2,1,9 // 2,16,7,3,1,12",
        "time,X_mean,X_std,X_count // 1,5,2,16 // 2,7,3,16",
        "time,X,X,X // ,mean,std,count // 1,5,2,16 // 2,7,3,16",
        "n,sd,X,time // 16,2,5,1 // 16,3,7,2",
        "time,X,sd,GAPDH,sd,n // 1,5,2,900,70,16 // 2,7,3,950,80,16",
    ],
)
def test_summaries_in_other_layouts(text, read):
    table = read(text)
    first = table.values[table.times == 1]
    assert (len(first), first.mean(), first.std(ddof=1)) == pytest.approx((16, 5, 2))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_sheets(tmp_path, read):
    path, rows = tmp_path / "t.xlsx", [("time", "X"), *CELLS]
    for other in (rows[:3], [("time", "cell 1", "cell 2"), (1, 2, 3)], CELLS):
        workbook(path, KO=other, WT=rows)
        with pytest.raises(jc.ModelError, match="'KO', 'WT'.*sheet="):
            read(path)
        assert cells(read(path, sheet="WT")) == cells(read(path, sheet=1)) == CELLS
    with pytest.raises(jc.ModelError, match="Did you mean 'WT'"):
        read(path, sheet="wt")
    workbook(path, About=[("Made by", "Ann"), ("Temperature", 37)], WT=rows)
    assert "'About'" in read(path).notes[0]


def test_hidden_and_merged_cells(tmp_path, read):
    path = tmp_path / "t.xlsx"
    book = workbook(path, WT=[("time", "X"), (1, 3), (2, 5), (None, 6), (3, 7)])
    book["WT"].merge_cells("A3:A4")
    book.save(path)
    assert cells(read(path)) == [(1, 3), (2, 5), (2, 6), (3, 7)]
    book["WT"].row_dimensions[5].hidden = True
    book.save(path)
    with pytest.raises(jc.ModelError, match="hidden rows: 5"):
        read(path)
    book = workbook(path, WT=[("time", "X", "X"), (1, 3, 4)])
    book["WT"].column_dimensions["C"].hidden = True
    book.save(path)
    with pytest.raises(jc.ModelError, match="hidden columns: 3"):
        read(path)


@pytest.mark.parametrize(
    "text",
    [
        "time,birth // h,molecules/h // 0,1.5 // 2,3",
        "time,birth // 0 h,1.5 // 2 h,3",
        '"time" "birth" // "1" 0 1.5 // "2" 2 3',
        "0 h,1.5 // 2 h,3",
        "time,birth // 0,1.500 // 2,3.000",
        "Zeit;Licht // 0;1,5 // 2;3",
        "# time birth // 0.0e+000 1.5e+000 // 2.0e+000 3.0e+000",
        "time,death,birth,comment // 0,1,1.5,on // 2,1,3,",
    ],
)
def test_inputs_are_read_alike(text, saved):
    found = jc.Input.read(saved(text), "birth")
    assert (found.times, found.values) == ((0, 2), (1.5, 3))


def test_the_units_and_the_doubts_of_an_input(saved):
    table = jc.Input.read(saved("time (min),birth // 0,1 // 2,3"), "birth", "step")
    triggers = definition_of(declaring(1.0).with_inputs({"birth": table})).model.triggers
    assert [trigger.name for trigger in triggers] == ["birth at 120.0"]
    with pytest.raises(jc.ModelError, match="'birth' where the times belong"):
        jc.Input.read(saved("birth,when // 0,0 // 1,5"), "birth")
    with pytest.raises(jc.ModelError, match="--input-decimal"):
        jc.Input.read(saved("time;birth // 0;1.500"), "birth")
    assert jc.Input.read(saved("time;birth // 0;1.500"), "birth", decimal=",").values == (1500,)
    with pytest.raises(jc.ModelError, match="with no scale"):
        jc.Input.read(saved("time,birth (x1000) // 0,1"), "birth")
    with pytest.raises(jc.ModelError, match="'lamp' splits"):
        jc.Input.read(saved("time,lamp,birth // 0,a,1 // 0,b,5 // 1,a,2 // 1,b,6"), "birth")


def test_a_table_past_its_limit_is_refused_before_it_is_parsed(tmp_path, read, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 6)
    assert cells(read("time,X,X,X" + WIDE)) == cells(read(with_column("cell", "1,2,3,4,5,6")))
    with pytest.raises(jc.ModelError, match="more than 6 rows"):
        read("time,X,cells // 1,3,6 // 1,4,1")
    monkeypatch.setattr("jaxctmc.io.tables.body.Cells", None)
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"time,X\n" + b"1,2\n" * 7))
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<row></row>" * 8)
    frame = pd.DataFrame({"time": range(7), "X": 0})
    for source in ("time,X,X,X,X" + WIDE, tmp_path / "t.gz", tmp_path / "t.xlsx", frame):
        with pytest.raises(jc.ModelError, match="more than 6 rows"):
            read(source)


def test_a_mistyped_pool_is_named(read):
    with pytest.raises(jc.ModelError, match="Did you mean 'sample'"):
        read(with_column("sample", "WT,WT,KO,WT,KO,KO"), pool=["smaple"])


def test_a_thousand_replicates_are_no_scale(read):
    wide = pd.DataFrame(np.ones((2, 1001), int), pd.Index([1, 2], name="time")).add_prefix("X_")
    assert len(read(wide).times) == 2002


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("fit", "--pool --sheet --missing --t0 --observed --rows --decimal"),
        ("loglikelihood", "--pool --sheet --missing --t0 --observed --rows --decimal"),
        ("posterior", "--pool --sheet --missing --t0 --observed --rows --decimal"),
        ("simulate", "--input-decimal --input-sheet"),
    ],
)
def test_commands_have_the_flags_that_messages_name(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(flags.split()) <= {flag for parameter in parameters for flag in parameter.opts}
