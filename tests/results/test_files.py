import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import network

import jaxctmc as jc
from jaxctmc import models

STORED = Path(__file__).parents[1] / "stored"
BIRTHS = models.birth_death()
CALLS = {
    "paths": lambda: jc.simulate(jc.load("=> X; 2; X = 0; twice := 2 * X"), [0, 1, 2], 30, seed=1),
    "moments": lambda: jc.simulate(
        BIRTHS, [0, 1, 2], 30, keep="moments", over={"birth": [1, 2], "death": [1, 2, 3]}, seed=1
    ),
    "mean": lambda: jc.expectation(BIRTHS, "X", 5, seed=2**64 - 1),
    "gradient": lambda: jc.sensitivity(BIRTHS, ["X", "X^2"], [1, 5], seed=1),
    "one slope": lambda: jc.sensitivity(BIRTHS, "X", 5, "birth", over={"birth": [1, 2]}, seed=1),
    "hessian": lambda: jc.hessian(BIRTHS, "X", 5, seed=1),
    "one curvature": lambda: jc.hessian(BIRTHS, "X", 5, "death", seed=1),
    "stationary": lambda: jc.stationary(BIRTHS, "X", ["birth"], seed=1),
    "law": lambda: jc.distribution(BIRTHS, 50, paths=200, seed=1),
    "joint law": lambda: jc.distribution(
        models.switch(), 2, ["B", "C"], paths=500, method="classical", seed=1
    ),
}


@functools.cache
def result_of(name):
    return CALLS[name]()


@pytest.mark.parametrize("name", CALLS)
def test_results_save_load_and_plot(name, tmp_path):
    result = result_of(name)
    result.save(tmp_path / "é a.NC")
    back = jc.load_result(tmp_path / "é a.NC")
    assert (
        type(back) is type(result)
        and back.data.identical(result.data)
        and back._record() == result._record()
    )
    assert repr(back) == repr(result) and result.method in repr(result)
    result.save(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").shape == result.to_dataframe().shape
    assert back.plot(tmp_path / "a.png").axes and (tmp_path / "a.png").stat().st_size > 5000


def test_format_1_opens_whole():
    loaded = {path.stem: jc.load_result(path) for path in STORED.glob("*-1.nc")}
    assert (
        loaded["paths-1"].counts.shape == (30, 3, 1)
        and (loaded["paths-1"].derived.values == 2 * loaded["paths-1"].counts.values).all()
    )
    assert (
        loaded["hessian-1"].sensitivity.value.dims == ("parameter",)
        and loaded["law-1"].error_bound() > 0
    )
    assert list(loaded["fit-1"].network.parameters.values()) == list(loaded["fit-1"].value.values)


def test_format_1_opens_whole_with_laws_jumps_and_relative_gradients():
    laws, jumps, gradient = (
        jc.load_result(STORED / f"{name}-1.nc") for name in ("laws", "jumps", "gradient")
    )
    none = laws.sel(birth=1, time=1).probability_of("X == 0")
    assert laws.data["probability"].shape == (2, 2, 16) and float(none) == pytest.approx(0.405)
    reactions = jumps.to_dataframe()["reaction"]
    assert len(reactions) == 26 and list(reactions[:3]) == ["(start)", "Off -> On", "0 -> M"]
    assert gradient.relative().value.values.ravel() == pytest.approx([-0.212, 0.031], abs=1e-3)


def test_names_stay_text(tmp_path):
    net = network({"X": 0}, {"_k": 2}, ("0 -> X", "_k"))

    def odd(x, p):
        return x["X"]

    odd.__name__ = "=cmd|$\\frac{$"
    result = jc.sensitivity(net, ["-X", odd], np.arange(1, 7), seed=1)
    result.save(tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert set(table["observable"]) == {"'-X", "'" + odd.__name__} and table["value"].min() < 0
    assert result.plot(tmp_path / "a.png").axes[1].get_title().startswith(odd.__name__)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(self, stream, **options):
        stream.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "a.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="No space"):
        result_of("mean").save(tmp_path / "a.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["a.nc", "a.csv", "a.png"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(name, mode, tmp_path):
    (tmp_path / name).write_text("old")
    (tmp_path / name).chmod(mode)
    (result_of("mean").plot if name == "a.png" else result_of("mean").save)(tmp_path / name)
    assert (tmp_path / name).stat().st_mode & 0o777 == mode and (tmp_path / name).stat().st_size > 3


@pytest.mark.parametrize("novelty", [{"kind": "NotYetInvented"}, {"draws": 4}], ids=str)
def test_unknown_kinds_and_fields_come_from_a_newer_version(novelty, tmp_path, monkeypatch):
    record = result_of("mean")._record()
    with monkeypatch.context() as patch:
        patch.setattr(jc.Estimate, "_record", lambda self: record | novelty)
        result_of("mean").save(tmp_path / "a.nc")
    with pytest.raises(jc.ModelError, match="made by a newer version"):
        jc.load_result(tmp_path / "a.nc")


def test_foreign_and_future_files(tmp_path, monkeypatch):
    (tmp_path / "text.nc").write_text("no")
    with monkeypatch.context() as patch:
        patch.setattr("jaxctmc.results.base.FORMAT", 99)
        result_of("mean").save(tmp_path / "future.nc")
    for name, message in (
        ("text.nc", "not a result"),
        ("future.nc", "format 99"),
        ("none.nc", "does not exist"),
    ):
        with pytest.raises(jc.ModelError, match=message):
            jc.load_result(tmp_path / name)
