"""Exact values to test against, computed without the library, and the rule for comparing."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxctmc as jc
from jaxctmc.api.data import Data, HowToRead
from jaxctmc.inference.likelihood_methods import as_pure_function
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.tasks.observations import Sought

SHARED = Path(__file__).resolve().parents[2] / "shared"
Z = 4.5  # A right estimator strays further once in 150,000 comparisons.


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def for_release(*values, **more):
    """A case of a test that only `make release-check` runs."""
    return pytest.param(*values, marks=pytest.mark.release, **more)


def for_release_but(cases, is_kept):
    return [case if is_kept(case) else for_release(case) for case in cases]


def reference(model, quantity):
    entries = json.loads(shared("reference/values.json").read_text())
    return next(e for e in entries if e["model"] == model and e["quantity"].startswith(quantity))


def agrees(estimate, exact, precision, bias=0.0):
    """Within Z standard errors, which must themselves be under `precision` of the largest exact
    value.
    """
    value, stderr, exact = (
        np.asarray(estimate.value),
        np.asarray(estimate.stderr),
        np.asarray(exact, float),
    )
    size = np.abs(exact).max()
    assert stderr.max() <= precision * size, f"too imprecise to tell: {stderr} against {exact}"
    assert (
        np.abs(value - exact) <= Z * stderr + bias * size + 1e-4 * np.abs(exact) + 1e-9
    ).all(), f"{value} ± {stderr} against {exact}"


def same_mean(samples, exact):
    samples = np.asarray(samples, float)
    assert (
        np.abs(samples.mean(0) - exact) <= Z * samples.std(0) / len(samples) ** 0.5 + 1e-12
    ).all(), (
        samples.mean(0),
        exact,
    )


def network(species, parameters, *reactions, **more):
    """Reactions are pairs of equation and propensity."""
    return jc.Network(
        species, parameters, [jc.Reaction(e, propensity=p) for e, p in reactions], **more
    )


def telegraph(kon, koff, v, g, leak=0):
    return network(
        {"Off": 1, "On": 0, "M": 0},
        {"kon": kon, "koff": koff, "v": v, "g": g},
        ("Off -> On", "kon * Off"),
        ("On -> Off", "koff * On"),
        ("0 -> M", f"{leak} + v * On"),
        ("M -> 0", "g * M"),
    )


def rates(net):
    """The propensities at the start, as the library reads them."""
    model, values = net._definition.model, {**net._definition.constants, **net.species}
    values |= dict(zip(model.dynamic, evaluate(model.dynamic.values(), values), strict=True))
    return [float(v) for v in evaluate([c.propensity for c in model.channels], values)]


def master_equation(shape, start, reactions, t):
    """The law at time t on a box of counts. Reactions are pairs of change and rate(*counts)."""
    counts = np.indices(shape).reshape(len(shape), -1)
    size = counts.shape[1]
    generator = sparse.csr_array((size, size))
    for change, rate in reactions:
        after = counts + np.array(change)[:, None]
        inside = np.flatnonzero(((after >= 0) & (after < np.array(shape)[:, None])).all(0))
        flow = np.broadcast_to(rate(*counts.astype(float)), size)[inside]
        target = np.ravel_multi_index(after[:, inside], shape)
        generator += sparse.csr_array(
            (np.r_[flow, -flow], (np.r_[target, inside], np.r_[inside, inside])), (size, size)
        )
    return expm_multiply(
        generator * t, np.eye(1, size, np.ravel_multi_index(start, shape))[0]
    ).reshape(shape)


def slopes(function, values):
    """The gradient of an exact function by centred differences."""
    steps = np.diag(1e-5 * np.asarray(values, float))
    return np.array(
        [(function(*(values + h)) - function(*(values - h))) / (2 * h.sum()) for h in steps]
    )


def birth_death_mean(birth, death, t, start=0):
    return birth / death + (start - birth / death) * np.exp(-death * t)


def covered(results, exact):
    return np.mean(
        [
            (low.values <= exact) & (exact <= high.values)
            for low, high in (r.interval() for r in results)
        ],
        0,
    )


def same_law(samples, law):
    """Against a frozen law of SciPy's, by the largest gap between the distribution functions.

    By Massart's inequality a right sampler fails once in 150,000 times, as in `agrees`.
    """
    values, counts = np.unique(samples, return_counts=True)
    up_to = np.cumsum(counts) / counts.sum()
    below = up_to - counts / counts.sum()
    just_below = values - 1 if hasattr(law.dist, "pmf") else values
    gap = max(np.abs(up_to - law.cdf(values)).max(), np.abs(below - law.cdf(just_below)).max())
    assert gap < np.sqrt(np.log(300_000) / (2 * counts.sum())), gap


def pure_likelihood(net, data, names, start=None, rows="auto", observed=None, headroom=1.0):
    read = Data(net, data, names, HowToRead(rows, observed, None, None, True), start)
    return as_pure_function(read.task("loglikelihood", "exact", Effort(), Sought()), headroom)
