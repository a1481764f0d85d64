"""Every kind of plot, on a small model and on one with 50 species."""

import functools
import itertools
import os

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm, to_rgba
from matplotlib.text import Text
from support import telegraph

import jaxctmc as jc
from jaxctmc.results.plots.canvas import UNSURE, shorts

GENE = telegraph(0.5, 1.5, 200, 1)
BIRTHS = jc.models.birth_death()
TIMES = np.linspace(0, 10, 41)


@functools.cache
def cascade():
    """Fifty species of many sizes, with names as long as those of published models."""
    names = [f"phospho_kinase_complex_{i}" + "_in_the_nucleus" * (i % 7 == 0) for i in range(50)]
    rates = {f"synthesis_rate_of_{name}": 0.3 * 1.15**i for i, name in enumerate(names)}
    reactions = [jc.Reaction(f"0 -> {s}", k) for s, k in zip(names, rates, strict=True)]
    reactions += [jc.Reaction(f"{s} -> 0", "decay") for s in names]
    return jc.Network(dict.fromkeys(names, 0), rates | {"decay": 0.5}, reactions)


def wide(count):
    return list(cascade().species)[-count:]


def courses():
    return pd.DataFrame({"time": [2, 5, 10, 20], "X": [4, 9, 12, 19]})


SMALL = {
    "five paths": lambda: jc.simulate(jc.models.toggle(), np.linspace(0, 50, 201), 5, seed=1),
    "many paths": lambda: jc.simulate(GENE, TIMES, 200, seed=1),
    "jumps": lambda: jc.simulate(GENE, 3, 2, keep="jumps", seed=1),
    "moments": lambda: jc.simulate(GENE, TIMES, 200, keep="moments", seed=1),
    "one time": lambda: jc.simulate(GENE, 5, 200, seed=1),
    "swept paths": lambda: jc.simulate(BIRTHS, TIMES, 200, over={"birth": [1, 4, 16]}, seed=1),
    "rate equations": lambda: jc.simulate(GENE, TIMES, method="ode"),
    "values": lambda: jc.stationary(GENE, ["On", "M", jc.Fano("M"), jc.CV("M")]),
    "curves": lambda: jc.expectation(GENE, ["On", "Off", "M"], TIMES, paths=300, seed=1),
    "sweep": lambda: jc.stationary(GENE, jc.Fano("M"), over={"koff": np.geomspace(0.1, 100, 7)}),
    "swept curves": lambda: jc.expectation(
        BIRTHS, "X", TIMES, over={"birth": [1, 4, 16]}, paths=300, seed=1
    ),
    "two sweeps": lambda: jc.expectation(
        BIRTHS, "X", 5, over={"birth": range(1, 8), "death": np.linspace(0.1, 1, 7)}, method="ode"
    ),
    "lags": lambda: jc.stationary(BIRTHS, jc.Autocorrelation("X", range(0, 40, 2))),
    "ranking": lambda: jc.stationary(GENE, jc.Fano("M"), list(GENE.parameters)).relative(),
    "gradient": lambda: jc.sensitivity(BIRTHS, "X", TIMES, method="clr", paths=2000, seed=1),
    "hessian": lambda: jc.hessian(BIRTHS, "X", 5, paths=20_000, seed=1),
    "law": lambda: jc.distribution(BIRTHS, 10, method="classical", paths=2000, seed=1),
    "steady law": lambda: jc.distribution(GENE, "stationary", "M"),
    "joint law": lambda: jc.distribution(jc.models.toggle(), 20, method="classical", seed=1),
    "laws": lambda: jc.distribution(BIRTHS, [1, 5, 30], method="exact"),
    "many laws": lambda: jc.distribution(BIRTHS, range(31), method="exact"),
}
FITTED = {
    "fit": lambda: jc.fit(BIRTHS, courses(), ["birth"], rows="averages", seed=1),
    "likely fit": lambda: jc.fit(BIRTHS, courses(), ["birth"], rows="path", method="exact", seed=1),
    "posterior": lambda: jc.posterior(
        BIRTHS,
        courses(),
        {"birth": "lognormal(1, 0.5)", "death": "lognormal(-2, 0.5)"},
        rows="path",
        draws=2000,
        seed=1,
    ),
}
LARGE = {
    "50 few paths": lambda: jc.simulate(cascade(), TIMES, 3, seed=1),
    "50 many paths": lambda: jc.simulate(cascade(), TIMES, 50, seed=1),
    "50 moments": lambda: jc.simulate(cascade(), TIMES, 50, keep="moments", seed=1),
    "50 swept paths": lambda: jc.simulate(cascade(), TIMES, 20, over={"decay": [0.5, 1]}, seed=1),
    "50 values": lambda: jc.expectation(cascade(), wide(50), 5, paths=200, seed=1),
    "50 curves": lambda: jc.expectation(cascade(), wide(50), TIMES, method="ode"),
    "50 ranking": lambda: jc.sensitivity(cascade(), wide(2), 5, method="ode"),
    "50 gradients": lambda: jc.sensitivity(cascade(), wide(2), TIMES, method="ode"),
    "50 hessian": lambda: jc.hessian(
        cascade(), wide(1)[0], 1, list(cascade().parameters)[-12:], paths=20_000, seed=1
    ),
    "50 laws": lambda: jc.distribution(cascade(), 5, method="classical", paths=500, seed=1),
    "50 laws in time": lambda: jc.distribution(cascade(), [1, 5], paths=500, seed=1),
}


@functools.cache
def result_of(kind):
    return (SMALL | FITTED | LARGE)[kind]()


def labels_of(figure):
    """Each text that is drawn, with its box. Ticks outside an axis's range are not."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    hidden = set()
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        drawn = axis._update_ticks() if axis.axes.axison else []
        for tick in (*axis.majorTicks, *axis.minorTicks):
            hidden |= set() if tick in drawn else {tick.label1, tick.label2}
    texts = {t for t in figure.findobj(Text) if t.get_visible() and t.get_text().strip()} - hidden
    return [(text.get_text(), text.get_window_extent(canvas.get_renderer())) for text in texts]


def check_labels(figure):
    labels, page = labels_of(figure), figure.bbox.padded(1)
    assert len(labels) > 4
    for text, box in labels:
        assert page.contains(*box.min) and page.contains(*box.max), f"{text!r} is cut"
        assert "mathdefault" not in text
    for (text, box), (other, others) in itertools.combinations(labels, 2):
        assert not box.padded(-0.5).overlaps(others.padded(-0.5)), f"{text!r} overlaps {other!r}"


def test_the_check_finds_labels_that_overlap_or_are_cut():
    for place, fault in ((0.5, "overlaps"), (1.2, "is cut")):
        figure, axes = pyplot.subplots()
        axes.text(0.5, 0.5, "one")
        axes.text(place, 0.5, "another")
        with pytest.raises(AssertionError, match=fault):
            check_labels(figure)
        pyplot.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL | FITTED | LARGE)
def test_no_label_overlaps_or_is_cut(kind, tmp_path):
    folder = os.environ.get("PLOTS", tmp_path)  # Set it to look at them.
    for log in (False, True):
        check_labels(result_of(kind).plot(f"{folder}/{kind}{' log' * log}.png", log=log))


def test_long_names_stay_apart():
    names = [*cascade().parameters, *(f"{'a' * 30}{i}{'b' * 30}" for i in range(12))]
    for length in (20, 30):
        cut = shorts(names, length)
        assert len(set(cut)) == len(names) and max(map(len, cut)) == length


def test_few_paths_are_steps_and_many_have_quantile_bands(tmp_path):
    few = result_of("five paths")
    for axes, name in zip(few.plot(tmp_path / "a.png").axes, "AB", strict=True):
        assert axes.get_ylabel() == name and not axes.collections
        assert {line.get_drawstyle() for line in axes.lines} == {"steps-post"}
        np.testing.assert_array_equal([line.get_ydata() for line in axes.lines], few[name])

    many = result_of("many paths")
    (axes,) = many.plot(tmp_path / "a.png", species="M").axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), many["M"].median("path"))
    edges = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert edges.min() == 0 and edges.max() == many["M"].quantile(0.95, "path").max()
    assert (many.mean - many.std).sel(species="M").min() < 0  # Where a symmetric band would go.


@pytest.mark.slow
def test_kept_jumps_are_all_drawn(tmp_path):
    paths = result_of("jumps")
    (axes,) = paths.plot(tmp_path / "a.png", species="M").axes
    first = paths.to_dataframe().query("path == 0")
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [*first["time"], 3])


@pytest.mark.slow
def test_sizes_get_panels_and_a_sweep_is_laid_over(tmp_path):
    large, small = result_of("curves").plot(tmp_path / "a.png").axes
    assert (large.get_ylabel()[:2], len(large.lines), len(small.lines)) == ("M\n", 1, 2)
    figure = result_of("swept curves").plot(tmp_path / "a.png")
    assert len(figure.axes) == 1 and len(figure.axes[0].lines) == 3
    assert [text.get_text().strip() for text in figure.legends[0].texts][-1] == "birth = 16"
    assert result_of("sweep").plot(tmp_path / "a.png").axes[0].get_xscale() == "log"


@pytest.mark.slow
def test_a_hessians_noise_is_grey(tmp_path):
    hessian = result_of("hessian")
    (image,) = hessian.plot(tmp_path / "a.png").axes[0].images
    low, high = hessian.interval()
    is_grey = (image.to_rgba(image.get_array()) == to_rgba(UNSURE)).all(-1)
    np.testing.assert_array_equal(is_grey, (low < 0) & (high > 0))
    assert is_grey[0, 0] and not is_grey.all()


def test_logarithmic_axes_and_colours(tmp_path):
    axes = result_of("law").plot(tmp_path / "a.png", log=True).axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    axes = result_of("gradient").plot(tmp_path / "a.png", log="xy").axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "symlog")
    (mesh,) = result_of("joint law").plot(tmp_path / "a.png", log=True).axes[0].collections
    assert isinstance(mesh.norm, LogNorm)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
def test_the_users_own_axes_are_drawn_in(kind):
    figure, (own, other) = pyplot.subplots(1, 2, figsize=(9, 3))
    figures = pyplot.get_fignums()
    assert result_of(kind).plot(ax=own) is figure
    assert own.has_data() and not other.has_data() and pyplot.get_fignums() == figures
    assert tuple(figure.get_size_inches()) == (9, 3) and not figure.get_suptitle()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"species": "m"}, "Did you mean 'M'"),
        ({"species": []}, "nothing"),
        ({"log": "z"}, "True, 'x'"),
        ({"ax": "left"}, "Matplotlib axes"),
    ],
)
def test_bad_arguments_leave_no_figure(arguments, message):
    figures = pyplot.get_fignums()
    for kind in ("many paths", "curves", "steady law"):
        with pytest.raises(jc.ModelError, match=message):
            result_of(kind).plot(**arguments)
    assert pyplot.get_fignums() == figures
