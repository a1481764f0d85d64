"""The calls behind `stored/results-f66aa69` and `stored/checkpoints-2`.

Release f66aa69 ran each with seed 1. It saved `RESULTS`, and `contents.json` holds the `contents`
of each as it was in memory. It ran `RIGHT` and `WRONG` with a checkpoint, which was then cut after
half of its records. `answers.json` holds what it answered, and the work in the half that is kept.
"""

import io
import json
import struct

import numpy as np
import pandas as pd
from released_calls import BIRTHS, DOSED, MEANS, ruled, tabulated
from support import network, telegraph

import jaxctmc as jc
from jaxctmc import methods, models

COURSE = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
CELLS = pd.DataFrame({"time": [2] * 4 + [10] * 4, "X": [3, 5, 2, 4, 12, 15, 9, 14]})
PRIORS = {"birth": "loguniform(0.1, 100)"}
GRID = {"birth": [1, 2], "death": [0.1, 0.2, 0.3]}
PARREP = methods.ParRep(sets="On", replicas=16, horizon=20_000, keep_visits=True)
DRAWN = jc.Network(
    {"X": "poisson(5)"},
    {"k": 2},
    [jc.Reaction("0 -> X", "k", burst="geometric(4)"), jc.Reaction("X -> 0", 1)],
)
DELAYED = jc.Network({"X": 0}, {"k": 2, "tau": 1.5}, [jc.Reaction("0 -> X", "k", delay="tau")])
# One course of exact counts.
COUNTED = pd.DataFrame(
    {"time": np.arange(1, 31), "X": np.cumsum([4, 7, 5, 3, 6, 5, 8, 2, 5, 6] * 3)}
)
FAR_MEANS = pd.DataFrame({"time": [1, 3, 8], "X": [235.1, 467.6, 612.0]})


def births(birth, death):
    return BIRTHS.with_values({"birth": birth, "death": death})


def averaged():
    return jc.averaged(models.isomerisation(1e-5), [0, 1])


def ring(size=75):
    """Two reactions for each species."""
    hops = [(f"S{i} -> S{(i + 1) % size}", f"k * S{i}") for i in range(size)]
    losses = [(f"S{i} -> 0", f"g * S{i}") for i in range(size)]
    species = {f"S{i}": 0 if i else 10 for i in range(size)}
    return network(species, {"k": 1, "g": 0.1}, *hops, *losses)


def mutants():
    reactions = ("S -> 0", "0.3 * S"), ("S -> R", "1e-8 * S"), ("R -> 2 R", "r * R")
    return network({"S": 1000, "R": 0}, {"r": 1.5}, *reactions)


def rarely_on(rate):
    reactions = ("Off -> On", "k * Off"), ("0 -> P", "10 + 2000 * On"), ("P -> 0", "P")
    return network({"Off": 1, "On": 0, "P": 0}, {"k": rate}, *reactions)


def pure_births():
    return network({"X": 0}, {"k": 4}, ("0 -> X", "k"))


RESULTS = {
    "paths": lambda **k: jc.simulate(ruled(), [1, 2], 5, **k),
    "paths-sweep": lambda **k: jc.simulate(BIRTHS, [1, 2], 3, over=GRID, **k),
    "paths-averaged": lambda **k: jc.simulate(averaged(), [0.5], 5, **k),
    "paths-tau-leap": lambda **k: jc.simulate(BIRTHS, [1, 2], 5, method="tau-leap", **k),
    "moments": lambda **k: jc.simulate(ruled(), [1, 2], 100, keep="moments", **k),
    "jumps": lambda **k: jc.simulate(BIRTHS, 2, 3, keep="jumps", **k),
    "ode": lambda **k: jc.simulate(BIRTHS, [1, 2], method="ode", **k),
    "lna": lambda **k: jc.simulate(models.mrna(), [1, 2], method="lna", **k),
    "mean": lambda **k: jc.expectation(BIRTHS, "X", 5, paths=500, **k),
    "mean-exact": lambda **k: jc.expectation(BIRTHS, ["X", "X^2"], [1, 5], method="exact", **k),
    "mean-tau-leap": lambda **k: jc.expectation(BIRTHS, "X", 5, method="tau-leap", paths=500, **k),
    "mean-warned": lambda **k: jc.expectation(BIRTHS, "X > 99", 5, paths=500, **k),
    "statistic": lambda **k: jc.expectation(
        BIRTHS, [jc.Variance("X"), jc.Fano("X")], 5, paths=2000, **k
    ),
    "sweep": lambda **k: jc.expectation(BIRTHS, "X", 5, over=GRID, paths=500, **k),
    "gradient": lambda **k: jc.sensitivity(BIRTHS, ["X", "X^2"], [1, 5], paths=2000, **k),
    "gradient-sweep": lambda **k: jc.sensitivity(
        BIRTHS, "X", 5, "birth", method="cfd", over={"birth": [1, 2]}, paths=500, **k
    ),
    "hessian": lambda **k: jc.hessian(BIRTHS, "X", 5, paths=2000, **k),
    "stationary": lambda **k: jc.stationary(BIRTHS, "X", ["birth"], **k),
    "stationary-chains": lambda **k: jc.stationary(
        BIRTHS, "X", method=methods.BatchMeans(chains=32), rtol=0.05, **k
    ),
    "stationary-visits": lambda **k: jc.stationary(
        telegraph(0.01, 0.01, 10, 1), "M", method=PARREP, **k
    ),
    "law": lambda **k: jc.distribution(
        BIRTHS, 50, method=methods.Conditional(m=8, h=5), paths=100, **k
    ),
    "law-joint": lambda **k: jc.distribution(
        models.switch(), 2, ["B", "C"], method="classical", paths=100, **k
    ),
    "laws": lambda **k: jc.distribution(BIRTHS, [1, 2], over={"birth": [1, 2]}, paths=100, **k),
    "law-exact": lambda **k: jc.distribution(BIRTHS, [1, 2], method="exact", **k),
    "law-steady": lambda **k: jc.distribution(BIRTHS, "stationary", **k),
    "fit-moments": lambda **k: jc.fit(BIRTHS, MEANS, paths=4096, **k),
    "fit-exact": lambda **k: jc.fit(BIRTHS, CELLS, ["birth"], method="exact", **k),
    "fit-python": lambda **k: jc.fit(
        tabulated(), pd.DataFrame({"time": [1, 2, 3], "X": [10.7, 14.2, 15.1]}), paths=1024, **k
    ),
    "loglikelihood": lambda **k: jc.loglikelihood(BIRTHS, COURSE, **k),
    "loglikelihood-particle": lambda **k: jc.loglikelihood(BIRTHS, COURSE, method="particle", **k),
    "posterior": lambda **k: jc.posterior(BIRTHS, COURSE, PRIORS, draws=400, **k),
}
RIGHT = {
    "simulate": lambda **k: jc.simulate(ruled(), [1], 2200, **k),
    "simulate-rejection": lambda **k: jc.simulate(
        BIRTHS, [1, 5], 300_000, method="rejection", keep="moments", **k
    ),
    "simulate-tau-leap": lambda **k: jc.simulate(
        births(200, 0.1), [1, 5], 9000, method="tau-leap", keep="moments", **k
    ),
    "simulate-averaged": lambda **k: jc.simulate(averaged(), [0.5], 9000, keep="moments", **k),
    "simulate-large": lambda **k: jc.simulate(ring(), [1], 9000, keep="moments", **k),
    "expectation": lambda **k: jc.expectation(BIRTHS, "X", 5, paths=20_000, **k),
    "expectation-default": lambda **k: jc.expectation(BIRTHS, "X", 5, **k),
    "expectation-tolerance": lambda **k: jc.expectation(
        BIRTHS, "X", 5, method="direct", rtol=0.004, **k
    ),
    "expectation-guided": lambda **k: jc.expectation(
        models.gene_dimer(), "D", 2, method="guided", paths=9000, **k
    ),
    "expectation-tau-leap": lambda **k: jc.expectation(
        births(200, 0.1), "X", 5, method="tau-leap", paths=9000, **k
    ),
    "expectation-events": lambda **k: jc.expectation(DOSED, "X", 2, paths=9000, **k),
    "expectation-draws": lambda **k: jc.expectation(DRAWN, "X", 2, paths=9000, **k),
    "expectation-delays": lambda **k: jc.expectation(DELAYED, "X", 5, paths=9000, **k),
    "expectation-start": lambda **k: jc.expectation(
        BIRTHS, "X", 5, start=jc.distribution(BIRTHS, 2, method="exact"), paths=9000, **k
    ),
    "expectation-steady-start": lambda **k: jc.expectation(
        BIRTHS, "X", 5, start="stationary", paths=9000, **k
    ),
    "expectation-variance": lambda **k: jc.expectation(
        BIRTHS, jc.Variance("X"), 5, paths=9000, **k
    ),
    "expectation-passage": lambda **k: jc.expectation(
        births(10, 1), jc.FirstPassage("X >= 5"), 100, paths=9000, **k
    ),
    "expectation-sweep": lambda **k: jc.expectation(
        BIRTHS, "X", 5, over={"birth": [1, 2]}, paths=9000, **k
    ),
    "expectation-large": lambda **k: jc.expectation(ring(), "S1", 1, paths=9000, **k),
    "sensitivity": lambda **k: jc.sensitivity(BIRTHS, "X", 5, paths=20_000, **k),
    "sensitivity-default": lambda **k: jc.sensitivity(BIRTHS, "X", 5, **k),
    "sensitivity-guided": lambda **k: jc.sensitivity(
        models.gene_dimer(), "D", 2, method="guided", paths=9000, **k
    ),
    "sensitivity-cfd": lambda **k: jc.sensitivity(BIRTHS, "X", 5, method="cfd", paths=9000, **k),
    "sensitivity-hybrid": lambda **k: jc.sensitivity(
        models.switch(), "C", 2, method="hybrid", paths=20_000, **k
    ),
    "hessian": lambda **k: jc.hessian(BIRTHS, "X", 5, paths=20_000, **k),
    "stationary": lambda **k: jc.stationary(
        BIRTHS, "X", method=methods.BatchMeans(chains=32), rtol=0.01, **k
    ),
    "stationary-gradient": lambda **k: jc.stationary(
        BIRTHS, "X", ["birth"], method=methods.BatchMeans("celr", 32), rtol=0.1, **k
    ),
    "stationary-parrep": lambda **k: jc.stationary(
        telegraph(0.05, 0.05, 100, 5),
        "M",
        method=methods.ParRep(sets="On", replicas=16),
        rtol=0.1,
        **k,
    ),
    "distribution": lambda **k: jc.distribution(BIRTHS, 2, method="classical", paths=9000, **k),
    "distribution-conditional": lambda **k: jc.distribution(
        BIRTHS, 10, method=methods.Conditional(m=8, h=1), paths=3000, **k
    ),
    "fit": RESULTS["fit-moments"],
    "fit-cells": lambda **k: jc.fit(BIRTHS, CELLS, ["birth"], paths=4096, **k),
    "fit-particle": lambda **k: jc.fit(
        BIRTHS, COURSE, ["birth"], rows="path", method="particle", **k
    ),
    "loglikelihood": lambda **k: jc.loglikelihood(
        BIRTHS, COURSE, method="particle", atol=0.03, **k
    ),
    "posterior": RESULTS["posterior"],
    "posterior-particle": lambda **k: jc.posterior(
        BIRTHS, COURSE, PRIORS, method="particle", draws=400, **k
    ),
}
# Each with its right value, and the error that this should have where the release's was too small.
WRONG = {
    "wrong-passage": (
        lambda **k: jc.expectation(births(10, 1), jc.FirstPassage("X >= 22"), 100, paths=4096, **k),
        228.4,
        None,
    ),
    "wrong-mutants": (
        lambda **k: jc.expectation(mutants(), "S + R", 10, paths=9000, **k),
        67.95,
        None,
    ),
    "wrong-fano": (
        lambda **k: jc.expectation(rarely_on(1e-5), jc.Fano("P"), 5, paths=9000, **k),
        15.04,
        None,
    ),
    "wrong-rows": (lambda **k: jc.fit(pure_births(), COUNTED, paths=4096, **k), 5.1, 0.412),
    "wrong-search": (
        lambda **k: jc.fit(births(50, 0.5), FAR_MEANS, ["birth"], paths=1024, **k),
        305,
        None,
    ),
}


def contents(result):
    """All that a result holds, as JSON data."""
    table = result.to_dataframe()
    fields = ("method", "seed", "paths", "jumps", "seconds", "details", "notes", "approximate")
    found = {
        "kind": type(result).__name__,
        "record": {name: getattr(result, name) for name in fields},
        "coords": list(result.data.coords),
        "arrays": {
            name: [array.dims, array.dtype.kind in "iu", array.values.tolist()]
            for name, array in result.data.variables.items()
        },
        "table": {str(name): table[name].tolist() for name in table},
    }
    return json.loads(json.dumps(found))


def estimates(result):
    """A value and its standard error, by a label that does not depend on the sample."""
    if isinstance(result, jc.Distribution):
        labels = map(str, result.states.values.tolist())
        values, errors = result.probability.values, result.stderr.values
        return {
            label: [float(p), float(error)]
            for label, p, error in zip(labels, values, errors, strict=True)
            if p > 0.01
        }
    if isinstance(result, jc.Trajectories):
        parts = {"mean": (result.mean, result.std / result.paths**0.5)}
    elif isinstance(result, jc.Posterior):
        parts = {"mean": (result.value, result.stderr / result.ess**0.5)}
    else:
        parts = {"value": (result.value, result.stderr)}
        if (gradient := getattr(result, "sensitivity", None)) is not None:
            parts["gradient"] = gradient.value, gradient.stderr
    return {
        f"{name} {i}": [float(value), float(error)]
        for name, (values, errors) in parts.items()
        for i, (value, error) in enumerate(zip(np.ravel(values), np.ravel(errors), strict=True))
    }


def records(data):
    """Those of a checkpoint's bytes: where each ends, and its note."""
    mark, frame, at = b"\x89jaxctmc checkpoint\n", struct.Struct("<QI"), 0
    while at < len(data):
        assert data.startswith(mark, at)
        body = at + len(mark) + frame.size
        at = body + frame.unpack_from(data, body - frame.size)[0]
        yield at, json.loads(str(np.load(io.BytesIO(data[body:at]))["note"]))


def work(data):
    """What a checkpoint's bytes hold."""
    blocks = [note for _, note in records(data) if "job" in note]
    return {
        "blocks": len(blocks),
        "paths": sum(note["count"] for note in blocks),
        "jumps": sum(note["jumps"] for note in blocks),
    }
