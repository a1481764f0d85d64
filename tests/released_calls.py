"""The calls behind `stored/checkpoints-1`.

Release e8f3f7b ran each with seed 1 and a checkpoint, which was then cut after half of its records.
`answers.json` holds what that release answered.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from support import network, telegraph

import jaxctmc as jc
from jaxctmc import methods, models

BIRTHS = models.birth_death()
DOSED = network(
    {"X": 0}, {"k": 2}, ("X -> 0", "k * X"), events=[jc.Event("time >= 1", {"X": "X + 30"})]
)
TICKING = network(
    {"X": 0, "Y": 0},
    {},
    ("0 -> Y", 1),
    events=[jc.Event("time > 0 && time % 0.1 == 0", {"X": "X + 1"})],
)
RESET = network({"X": 0}, {"k": 1}, ("0 -> X", "k"), events=[jc.Event("X >= 4", {"X": 0})])
MEANS = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [3.7, 7.7, 12.8, 17.1, 19.8]})


def ruled(rule="A"):
    return jc.load(f"=> A; 2; A = 0; tot := {rule}")


def tabulated():
    def births(x, p):
        return p["k"] * jnp.interp(x["X"], jnp.array([0.0, 99]), jnp.array([9.0, 1]))

    return network({"X": 0}, {"k": 2}, ("0 -> X", births), ("X -> 0", "X"))


def wide():
    """More states than the release's `auto` would solve for."""
    reactions = ("0 -> A", "k"), ("A -> B", "A"), ("B -> 0", "B")
    return network({"A": 400, "B": 400}, {"k": 400}, *reactions)


RIGHT = {
    "simulate": lambda **k: jc.simulate(ruled(), [1], 2200, **k),
    "simulate-moments": lambda **k: jc.simulate(ruled(), [1, 2], 9000, keep="moments", **k),
    "simulate-averaged": lambda **k: jc.simulate(
        jc.averaged(models.isomerisation(1e-5), [0, 1]), [0.5], 9000, keep="moments", **k
    ),
    "expectation": lambda **k: jc.expectation(
        BIRTHS, ["X", jc.TimeAverage("X")], 5, rtol=0.005, **k
    ),
    "expectation-events": lambda **k: jc.expectation(DOSED, "X", 2, paths=9000, **k),
    "expectation-python": lambda **k: jc.expectation(tabulated(), "X", 2, paths=9000, **k),
    "expectation-sweep": lambda **k: jc.expectation(
        BIRTHS, "X", 5, over={"birth": [1, 2]}, paths=9000, **k
    ),
    "sensitivity-auto": lambda **k: jc.sensitivity(models.gene_dimer(), "D", 5, rtol=0.025, **k),
    "sensitivity-hybrid": lambda **k: jc.sensitivity(
        models.switch(), "C", 2, method="hybrid", paths=20_000, **k
    ),
    "sensitivity-pathwise": lambda **k: jc.sensitivity(
        BIRTHS, "X", 5, method="pathwise", paths=9000, **k
    ),
    "sensitivity-cfd": lambda **k: jc.sensitivity(
        BIRTHS, "X", 5, method=methods.Difference(step=0.1), **k
    ),
    "hessian": lambda **k: jc.hessian(BIRTHS, "X", 5, **k),
    "stationary-auto": lambda **k: jc.stationary(RESET, "X", **k),
    "stationary-wide": lambda **k: jc.stationary(wide(), "B", **k),
    "stationary-celr": lambda **k: jc.stationary(
        BIRTHS, "X", method=methods.BatchMeans("celr", 32), rtol=0.2, **k
    ),
    "distribution": lambda **k: jc.distribution(BIRTHS, 50, paths=600, **k),
    "fit": lambda **k: jc.fit(BIRTHS, MEANS, paths=4096, **k),
}
WRONG = {
    "wrong-hybrid": lambda **k: jc.sensitivity(
        telegraph(1, 1, 20, 1, 1e-6), "M", 5, "koff", method="hybrid", **k
    ),
    "wrong-trigger": lambda **k: jc.expectation(TICKING, "X + Y", 10.05, **k),
    "wrong-labels": lambda **k: jc.expectation(models.mrna(), {"M": "2 * P"}, 2, **k),
}


def numbers(result):
    """Enough of a result to tell it from any other."""
    if isinstance(result, jc.Trajectories):
        arrays = result.mean, result.std, result.derived_mean
    elif isinstance(result, jc.Distribution):
        arrays = result.probability, result.stderr
    else:
        gradient = getattr(result, "sensitivity", None)
        arrays = (
            result.value,
            result.stderr,
            *([gradient.value, gradient.stderr] if gradient else []),
        )
    return [float(x) for array in arrays for x in np.ravel(array)]
