"""One seeded call for every method that samples. `stored/frozen-*.json` holds their outputs.

A named method with a seed keeps its numbers. Add a call for a new method, and record it in a new
file with `python tests/frozen_calls.py FILE`, which leaves out the calls that are recorded already.
"""

import functools
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from support import network, telegraph

import jaxctmc as jc
from jaxctmc import methods, models

STORED = Path(__file__).parent / "stored"
BIRTHS, SWITCH = models.birth_death(), models.switch()
EVENTFUL = jc.Network(
    {"X": "negbinomial(20, 3)"},
    {"k": "lognormal(1, 0.2)"},
    [
        jc.Reaction("0 -> X", "k * (1 + sin(time))", delay="uniform(0, 1)", burst="geometric(4)"),
        jc.Reaction("X -> 0", 0.2),
    ],
    [jc.Event("X > 30", {"X": "binomial(X, 0.5)"}, delay=0.1)],
)
DOSED = network(
    {"X": 0},
    {"k": 2, "b": 1},
    ("X -> 0", "k * X"),
    ("0 -> X", "b"),
    events=[
        jc.Event("time >= 1", {"X": "X + 30", "k": "2 * k"}),
        jc.Event("X < 3", {"b": "b + 1"}),
    ],
)
CHAIN = network(
    {f"X{i}": 5 for i in range(80)},
    {"a": 1, "b": 0.1},
    *((f"X{i} -> X{(i + 1) % 80}", f"a * X{i}") for i in range(80)),
    *((f"X{i} + X{(i + 7) % 80} -> X{i}", f"b * X{i} * X{(i + 7) % 80}") for i in range(80)),
)
STIFF = models.adsorption(1e-5).with_values({"A": 3, "B": 6, "Site": 1})
SOLVED = jc.averaged(STIFF, [0, 1], solver="exact")
SIMULATED = jc.averaged(STIFF, [0, 1], solver="batch-means")
EVERY_KIND = ["C", "B^2", jc.Integral("B", 0.5), jc.TimeAverage("theta2 * A")]
GUIDED = methods.Guided(pieces=16, pilot=128)
MEANS = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [3.7, 7.7, 12.8, 17.1, 19.8]})
CELLS = pd.DataFrame(
    {"time": np.repeat([5, 30], 20), "X": [6, 9, 7, 11, 5] * 4 + [15, 22, 19, 25, 14] * 4}
)


def call(entry, *args, **settings):
    return functools.partial(entry, *args, seed=1, **settings)


def parrep(name, threshold, resampling):
    method = methods.ParRep(
        name, None, [1, 2], 16, threshold, resampling=resampling, horizon=600, keep_visits=True
    )
    return call(jc.stationary, models.metastable_linear(), "A + B", method=method)


def through_jax():
    mean = jc.differentiable(SWITCH, EVERY_KIND, [1, 2], paths=500, method="clr")
    with jax.enable_x64(True):
        point, key = {"theta1": 0.3, "theta2": 1.0}, jax.random.key(1)
        return {"value": mean(point, key), **jax.jacfwd(mean)(point, key)}


GRADIENTS = "lr clr lr-cv irn crn crp cfd hybrid rpd-hybrid"
ABUNDANT = BIRTHS.with_values({"birth": 1e6})
SPREADS = [jc.Fano("B"), jc.Correlation("A", "B"), jc.Autocorrelation("B", 0.5)]
NAMED = {
    "differentiable": through_jax,
    "simulate direct": call(jc.simulate, DOSED, [0.5, 2], 20, method="direct"),
    "simulate next-reaction": call(jc.simulate, DOSED, [0.5, 2], 20, method="next-reaction"),
    "simulate moments": call(
        jc.simulate, BIRTHS, [1], 3000, keep="moments", over={"birth": [1, 2]}
    ),
    "simulate tabled": call(jc.simulate, CHAIN, [1], 100, keep="moments", method="direct"),
    "simulate solved classes": call(jc.simulate, SOLVED, [0, 1], 20),
    "simulate simulated classes": call(jc.simulate, SIMULATED, [0, 1], 20),
    "expectation direct": call(
        jc.expectation, SWITCH, EVERY_KIND, [1, 2], method="direct", rtol=0.02
    ),
    "expectation next-reaction": call(jc.expectation, BIRTHS, "X > 18", 5, method="next-reaction"),
    **{
        f"sensitivity {name}": call(
            jc.sensitivity, SWITCH, EVERY_KIND, [1, 2], method=name, paths=1500
        )
        for name in GRADIENTS.split()
    },
    "sensitivity pathwise": call(jc.sensitivity, BIRTHS, "X^2", 5, method="pathwise", rtol=0.02),
    "sensitivity rpd": call(
        jc.sensitivity, BIRTHS, "X", 5, method="rpd", over={"birth": [1, 2]}, paths=900
    ),
    "sensitivity floored": call(
        jc.sensitivity, telegraph(1, 1, 20, 1, 1e-6), "M", 5, "koff", method="hybrid", rtol=0.2
    ),
    "sensitivity events": call(jc.sensitivity, DOSED, "X", 2, method="clr", paths=1500),
    "sensitivity of a count": call(jc.sensitivity, SWITCH, "C", 2, "A", method="cfd", paths=1500),
    "sensitivity tabled": call(jc.sensitivity, CHAIN, "X0", 1, method="clr", paths=200),
    "sensitivity solved classes": call(jc.sensitivity, SOLVED, "B", 1, method="clr", paths=1500),
    "sensitivity simulated classes": call(
        jc.sensitivity, SIMULATED, "B", 1, method="clr", paths=1600
    ),
    **{
        f"sensitivity {name}": call(
            jc.sensitivity, SOLVED, jc.TimeAverage("B"), 1, method=name, paths=900
        )
        for name in ("elr", "celr")
    },
    **{
        f"hessian {name}": call(jc.hessian, BIRTHS, ["X", "birth * X"], 5, method=name, paths=1500)
        for name in ("lr", "irn", "crn", "crp", "cfd2")
    },
    "stationary exact": call(
        jc.stationary, telegraph(1, 2, 20, 1), "M", ["kon", "g"], method="exact"
    ),
    "stationary batch-means": call(
        jc.stationary, BIRTHS, ["X", "X^2"], method="batch-means", rtol=0.004
    ),
    **{
        f"stationary {name}": call(jc.stationary, BIRTHS, "X", method=name, rtol=0.15)
        for name in ("lr", "clr", "elr", "celr")
    },
    "stationary solved classes": call(
        jc.stationary, SOLVED, "B", "beta1", method="celr", paths=4000
    ),
    "stationary simulated classes": call(jc.stationary, SIMULATED, "B", method="batch-means"),
    "stationary parrep": parrep("parrep", 0.02, "fleming-viot"),
    "stationary parrep rejection": parrep("parrep", 0.02, "rejection"),
    "stationary embedded-parrep": parrep("embedded-parrep", 15, "fleming-viot"),
    "stationary embedded-parrep rejection": parrep("embedded-parrep", 15, "rejection"),
    "stationary parrep to a tolerance": call(
        jc.stationary,
        telegraph(0.05, 0.05, 100, 5),
        "M",
        method=methods.ParRep(sets="On", replicas=16),
        rtol=0.1,
    ),
    "distribution classical": call(jc.distribution, BIRTHS, 5, method="classical", rtol=0.1),
    "distribution conditional": call(
        jc.distribution, BIRTHS, 50, method=methods.Conditional(8, 1.0), paths=600
    ),
    "expectation guided": call(
        jc.expectation, SWITCH, EVERY_KIND, [1, 2], method=GUIDED, paths=900
    ),
    "sensitivity guided": call(jc.sensitivity, DOSED, "X", 2, method=GUIDED, paths=1500),
    "stationary guided": call(jc.stationary, BIRTHS, "X", "death", method="guided", paths=2048),
    "simulate rejection": call(jc.simulate, DOSED, [0.5, 2], 20, method="rejection"),
    "simulate thinning, delays and draws": call(jc.simulate, EVENTFUL, [1, 4], 20, method="direct"),
    "simulate tau-leap": call(jc.simulate, ABUNDANT, [1, 5], 20, method="tau-leap"),
    "expectation tau-leap": call(jc.expectation, ABUNDANT, "X", 5, method="tau-leap", paths=600),
    "fit averages": call(jc.fit, BIRTHS, MEANS, paths=4096),
    "loglikelihood particle": call(jc.loglikelihood, BIRTHS, CELLS, method=methods.Particle(300)),
    "expectation of spreads": call(
        jc.expectation, SWITCH, SPREADS, [1, 2], method="direct", paths=900
    ),
    "sensitivity of a passage": call(
        jc.sensitivity, BIRTHS, jc.FirstPassage("X >= 9"), 999, method="clr", paths=900
    ),
    "simulate from the steady state": call(
        jc.simulate, BIRTHS, [0, 1], 20, method="direct", start="stationary"
    ),
    "fit cells": call(jc.fit, BIRTHS, CELLS, "birth", paths=4096),
}


def output_of(name, calls=NAMED):
    """All of a result but its seconds, as JSON."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ResultWarning)
        result = calls[name]()
    if isinstance(result, dict):
        return {"arrays": {key: np.ravel(array).tolist() for key, array in result.items()}}
    arrays = {key: array for key, array in result.data.items() if key != "cells"}
    return {
        "method": result.method,
        "paths": result.paths,
        "jumps": result.jumps,
        "arrays": {key: array.values.ravel().tolist() for key, array in arrays.items()},
    }


def recorded():
    outputs = {}
    for path in sorted(STORED.glob("frozen-*.json")):
        outputs |= json.loads(path.read_text(encoding="utf-8"))
    return outputs


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(output_of(name))}"
        for name in NAMED
        if name not in recorded()
    ]
    with open(sys.argv[1], "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
