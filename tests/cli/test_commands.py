import json
import re
import subprocess
import sys

import pytest
from support import for_release, shared

import jaxctmc as jc
from jaxctmc.run.run import Run

pytestmark = pytest.mark.filterwarnings("default::jaxctmc.ResultWarning")


def test_show(command, tmp_path):
    (tmp_path / "m.ant").write_text(
        "J: A -> B; kf * A - B; A = 0.5; B = 0; kf = 2; at time > 1: kf = 3; A => ; 1"
    )
    status, out, err = command("show m.ant --molecules-per-unit 10 --set B=1")
    assert status == 0 and "J.reverse" in out and "time > 1" in out and "can so go negative" in err
    assert json.loads(command("show adsorption --json")[1])["conservation_laws"] == {
        "A + B + Site": 100
    }


@pytest.mark.release
def test_an_input_from_a_file(command, tmp_path):
    (tmp_path / "birth.csv").write_text("day,rate\n0,0\n1,0\n2,9\n")
    status, out, _ = command("show birth_death --input birth=birth.csv --json")
    assert status == 0 and json.loads(out)["inputs"] == ["birth"]
    command("simulate birth_death --input birth=birth.csv --between step --time 1.9,3 --out x.nc")
    paths = jc.load_result(tmp_path / "x.nc")
    assert paths.derived_mean.values.tolist() == [[0], [9]] and not paths.mean.values[0, 0]
    status, _, err = command("show birth_death --input brith=birth.csv")
    assert status == 2 and "Did you mean 'birth'" in err


def test_sensitivity_ranks_and_marks(command, tmp_path):
    status, out, _ = command(
        "sensitivity switch --of B --time 1 --seed 1 --paths 1e4 --plot p.png --out r.nc --wrt "
        "theta1,theta2,theta3"
    )
    assert status == 0 and [line.split()[2] for line in out.splitlines()[2:]] == [
        "theta3",
        "theta2",
        "theta1",
    ]
    assert (
        jc.load_result("r.nc").data.identical(
            jc.sensitivity(jc.models.switch(), "B", 1, paths=1e4, seed=1).data
        )
        and (tmp_path / "p.png").exists()
    )
    assert (
        command("sensitivity switch --of A --time 1 --seed 1")[1]
        .splitlines()[-1]
        .endswith("includes 0")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "rows"),
    [
        ("simulate birth_death --time 5 --paths 1e2 --moments --over birth=1:3:3", 63),
        ("expectation birth_death --of X,Integral(X,start=1) --time 2,3", 4),
        ("sensitivity adsorption --of B --time 1 --fast 0,1 --paths 999", 6),
        ("hessian birth_death --of X --time 5", 4),
        ("stationary birth_death --of X --wrt birth", 1),
        ("distribution switch --time 9 --species C --set A=2", 3),
        ("fit birth_death cells.csv --parameters birth --paths 1024", 1),
    ],
)
def test_json(command, words, rows, tmp_path):
    (tmp_path / "cells.csv").write_text("time,X\n5,8.1\n10,12.5\n20,17.2\n")
    status, out, _ = command(words, "--json --seed 3")
    assert status == 0 and len(json.loads(out)["table"]) == rows and json.loads(out)["seed"] == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("show gene_dimmer", "Did you mean 'gene_dimer'"),
        ("show none.xml", "does not exist"),
        ("show switch --set A", "NAME=VALUE"),
        ("simulate switch --time soon", "takes a number"),
        ("simulate switch --time 1 --out no/a.nc", "does not exist"),
        ("simulate switch --time 1 --plot a.doc", ".png"),
        ("sensitivity switch --of c --time 1", "Did you mean 'C'"),
        ("simulate linear_growth --time 99 --max-jumps 1000", "max_jumps"),
        ("simulate switch --time 1 --paths 1.5", "whole number"),
        ("simulate switch --time 0:10:0.5", "For steps of 0.5, write 0:10:21."),
        ("show switch --plot a.png", "saved as .nc"),
        ("show a.nc --set k=1", "no flag of a model"),
    ],
)
def test_mistakes_get_one_line(command, words, message):
    status, out, err = command(words)
    assert (status, out) == (2, "") and message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    ("times", "count", "hint"),
    [("0:100:10", 10, "write 0:100:11."), ("0:100:11", 11, ""), ("0:20:5", 5, "")],
)
def test_a_range_that_looks_like_steps_keeps_its_meaning(command, times, count, hint):
    status, out, err = command(f"simulate birth_death --time {times} --moments --paths 8 --json")
    assert status == 0 and len(json.loads(out)["table"]) == count
    assert hint in err if hint else not err


def test_examples_are_listed(command):
    status, out, _ = command("examples")
    assert status == 0 and [line.split()[0] for line in out.splitlines()] == jc.models.__all__


def test_show_opens_a_saved_result(command, tmp_path):
    _, first, _ = command("expectation birth_death --of X --time 1,2 --out a.nc")
    assert command("show a.nc --out a.csv --plot a.png") == (0, first, "")
    assert (tmp_path / "a.csv").read_text().count("\n") == 3 and (tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("flags", "line"),
    [
        ("", "Nothing was kept."),
        ("--checkpoint kept", r"The checkpoint '.*kept' keeps \d+ finished"),
    ],
)
def test_ctrl_c_says_what_was_kept(command, monkeypatch, flags, line):
    def interrupted(self, *arguments):
        yield next(blocks(self, *arguments))
        raise KeyboardInterrupt

    words = f"expectation birth_death --of X --time 1 --method direct --seed 1 {flags}"
    blocks = Run.blocks
    with monkeypatch.context() as patch:
        patch.setattr(Run, "blocks", interrupted)
        status, out, err = command(words)
    assert (status, out, err.count("\n")) == (130, "", 1) and re.match(f"Interrupted. {line}", err)
    assert command(words)[0] == 0


def test_help_imports_no_jax():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxctmc", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "sensitivity" in process.stdout and not {"jax", "numpy"} & {
        line.split()[-1] for line in process.stderr.splitlines()
    }


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "of", "time", "count"),
    [
        ("vilar", "R", 20, 16),
        for_release("repressilator", "PX", 100, 7),
        for_release("autoregulation", "P2", 100, 8),
    ],
)
def test_published_models(command, name, of, time, count, tmp_path):
    status, out, _ = command(
        "sensitivity",
        shared(f"models/{name}.xml"),
        f"--of {of} --time {time} --paths 4096 --plot out.png --seed 1",
    )
    assert (
        status == 0
        and len(out.splitlines()) == 3 + count
        and "NaN" not in out
        and (tmp_path / "out.png").exists()
    )


@pytest.mark.release
def test_large_counts(command, tmp_path):
    status, out, _ = command("expectation birth_death --of Variance(X) --time 200 --method lna")
    assert status == 0 and "(approximate) by lna" in out and out.split()[-1] == "20"
    assert command("simulate birth_death --time 5 --ode --plot paths.png")[0] == 0
    assert (tmp_path / "paths.png").stat().st_size > 1000
    assert "add --plot" in command("simulate birth_death --time 5 --ode")[2]
    assert "for --method" in command("simulate birth_death --time 5 --method ode --leap-step 1")[2]
    leaping = "expectation birth_death --set birth=1e6 --of X --time 5 --leap-step 0.5 --json"
    (row,) = json.loads(command(leaping)[1])["table"]
    assert row["bias"] == pytest.approx(1e7 * (2.718282**-0.5 - 0.95**10), rel=0.05)


@pytest.mark.release
def test_from_a_table_to_a_posterior(command, tmp_path):
    (tmp_path / "course.csv").write_text("hours;y\n2;3,1\n5;9,4\n7;8,8\n10;12,9\n")
    data = "birth_death course.csv --seed 1 --observed"
    status, out, _ = command(f"fit {data} y=normal(X,1) --parameters birth=1 --bounds birth=0.1:")
    assert status == 0 and "Read 1 time course" in out and "Log-likelihood -8.17" in out
    assert "by particle" in command(f"loglikelihood {data} y=normal(X,1) --particles 500 --t0 1")[1]
    priors = "--prior birth=gamma(2,1) --prior s=uniform(0.5,2) --draws 400"
    files = "--out posterior.nc --plot data.png --predictive"
    status, out, _ = command(f"posterior {data} y=normal(X,s) {priors} {files}")
    assert status == 0 and jc.load_result("posterior.nc").draws.shape == (4, 100, 2)
    assert (tmp_path / "data.png").stat().st_size > 1000


def table_of(command, *words):
    status, out, err = command(*words, "--json --seed 1")
    assert status == 0, err
    return json.loads(out)["table"]


@pytest.mark.release
def test_observables_are_written_as_in_python(command):
    of = [
        "Fano(X)",
        "Covariance(X, max(X, 0))",
        "Firings(X -> 0)",
        "Autocorrelation(X, lags=[0, 10])",
    ]
    table = table_of(command, "stationary birth_death", *(w for f in of for w in ("--of", Word(f))))
    assert [row["value"] for row in table] == pytest.approx([1, 20, 2, 1, 0.36787944])
    table = table_of(command, "stationary birth_death --of Autocorrelation(X,lags=0:20:3)")
    assert [row["lag"] for row in table] == [0, 10, 20]
    (row,) = table_of(command, "expectation birth_death --of CV(FirstPassage(X>=1)) --time 1e3")
    assert abs(row["value"] - 1) < 4.5 * row["stderr"] < 0.06
    assert "Write Covariance(f, g)" in command("stationary birth_death --of Covariance(X)")[2]


class Word:
    """An argument with spaces in it."""

    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


@pytest.mark.slow
def test_starts_steps_laws_and_relative_effects(command, tmp_path):
    step = "expectation birth_death --of X --time 0,15 --step birth=4@5 --method exact"
    response = [20, 40 - 20 * 0.36787944]
    assert [r["value"] for r in table_of(command, step, "--start stationary")] == pytest.approx(
        response
    )
    assert command("distribution birth_death --time stationary --out law.nc")[0] == 0
    assert [r["value"] for r in table_of(command, step, "--start law.nc")] == pytest.approx(
        response
    )
    assert command("show law.nc --plot law.png --log --show X")[0] == 0
    table = table_of(command, "stationary birth_death --of CV(X) --relative --over birth=1,2")
    assert [row["value"] for row in table] == pytest.approx([-0.5, 0.5] * 2)
    table = table_of(command, "distribution birth_death --time 0,1 --over birth=0,1 --method exact")
    assert {(row["birth"], row["time"]) for row in table} == {(0, 0), (0, 1), (1, 0), (1, 1)}
    for words, cause in (
        ("--step birth=4", "birth=VALUE@TIME"),
        ("--start steady", "'stationary' or a result"),
        ("--log", "add --plot"),
        ("--jumps --moments", "not both"),
    ):
        status, _, err = command("simulate birth_death --time 1", words)
        assert status == 2 and cause in err


@pytest.mark.slow
def test_jumps_and_the_path_that_failed(command, tmp_path):
    table = table_of(command, "simulate birth_death --time 5 --jumps")
    assert [row["reaction"] for row in table[:2]] == ["(start)", "0 -> X"]
    failing = "simulate birth_death --time 500 --max-jumps 99 --failed-path failed.csv"
    status, _, err = command(failing)
    assert status == 2 and "The path is in 'failed.csv'" in err
    assert len((tmp_path / "failed.csv").read_text().splitlines()) > 99


@pytest.mark.parametrize(
    ("words", "role"),
    [
        ("fit birth_death cells.csv --out cells.csv", "the data"),
        ("fit birth_death cells.csv --out sub/../cells.csv", "the data"),
        ("loglikelihood birth_death cells.csv --out soft.csv", "the data"),
        ("fit birth_death cells.csv --plot hard.png", "the data"),
        ("simulate birth_death --time 1 --input birth=cells.csv --out cells.csv", "the table"),
        ("simulate birth_death --time 1 --start old.nc@0 --out old.nc", "the file of --start"),
        ("simulate birth_death --time 1 --checkpoint a.nc --out ./a.nc", "the file of --check"),
        ("simulate birth_death --time 1 --out a.csv --failed-path a.csv", "the file of --out"),
        ("simulate m.ant --time 1 --checkpoint m.ant", "the model"),
        ("show old.nc --out old.nc", "the model"),
    ],
)
def test_no_output_replaces_an_input(command, words, role, tmp_path):
    files = [tmp_path / name for name in ("cells.csv", "old.nc", "m.ant")]
    for file in files:
        file.write_text("kept")
    (tmp_path / "sub").mkdir()
    (tmp_path / "soft.csv").symlink_to(files[0])
    (tmp_path / "hard.png").hardlink_to(files[0])
    status, _, err = command(words)
    assert status == 2 and f"which is {role}" in err
    assert {file.read_text() for file in files} == {"kept"}
