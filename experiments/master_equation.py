"""The master equation on real problems, on one core. Run `toggle` alone, for its memory."""

import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from scipy import special, stats

import jaxctmc as jc
from jaxctmc.api.data import Data, HowToRead
from jaxctmc.inference.likelihood_methods import as_pure_function
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.observations import Sought

from .common import SHARED_MODELS, Lab, interleaved, on_one_core, run_parts, timed

DUSP1 = SHARED_MODELS.parent / "cases" / "dusp1_smfish.csv"
DUSP1_RATES = {
    "koff": 0.136,
    "kon": 0.00246,
    "kr": 2.93,
    "gr": 0.00555,
    "a1": 60,
    "r1": 0.04,
    "r2": 0.0356,
}
DUSP1_STARTS = dict(zip(DUSP1_RATES, [0.14, 0.14, 1, 0.01, 0.4, 0.04, 0.1], strict=True))  # SSIT's.
DUSP1_LOGLIKELIHOOD, DUSP1_GRADIENT = -44922.736, [-6.16, 2.12, 47.32, 2.50, 22.06, 3.63, 6.45]
# The baseline's counts and its step in minutes: near the least work that meets the reference.
BASELINE_COUNTS, BASELINE_STEP = 360, 1 / 6


def _network(species: dict, rates: dict, laws: dict[str, str]) -> jc.Network:
    return jc.Network(species, rates, [jc.Reaction(e, propensity=law) for e, law in laws.items()])


def dusp1() -> jc.Network:
    laws = {
        "Off -> On": "kon * Off * (1 + a1 * exp(-r1 * time) * (1 - exp(-r2 * time)))",
        "On -> Off": "koff * On",
        "On -> On + rna": "kr * On",
        "rna -> 0": "gr * rna",
    }
    return _network({"Off": 2, "On": 0, "rna": 0}, DUSP1_RATES, laws)


def runge_kutta(cells: pd.DataFrame, logs: jax.Array) -> jax.Array:
    """The log-likelihood of that one model, by the classical method of order 4."""
    koff, kon, kr, gr, a1, r1, r2 = jnp.exp(logs)
    on, rna = np.arange(3.0)[:, None], np.arange(BASELINE_COUNTS + 0.0)

    def rates(t: float) -> list:
        rising = kon * (2 - on) * (1 + a1 * jnp.exp(-r1 * t) * (1 - jnp.exp(-r2 * t)))
        return [rising, koff * on, kr * on * (rna < rna[-1]), gr * rna]

    def slope(t: float, p: jax.Array) -> jax.Array:
        up, down, made, lost = (rate * p for rate in rates(t))
        switched = jnp.pad(up[:-1], [(1, 0), (0, 0)]) + jnp.pad(down[1:], [(0, 1), (0, 0)])
        moved = jnp.pad(made[:, :-1], [(0, 0), (1, 0)]) + jnp.pad(lost[:, 1:], [(0, 0), (0, 1)])
        return switched + moved - up - down - made - lost

    def step(p: jax.Array, t: float) -> tuple:
        h = BASELINE_STEP
        k1 = slope(t, p)
        k2 = slope(t + h / 2, p + h / 2 * k1)
        k3 = slope(t + h / 2, p + h / 2 * k2)
        return p + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + h, p + h * k3)), p.sum(0)

    # At the steady state, as much crosses each cut between counts upwards as downwards.
    switching = jnp.diag(kon * jnp.array([2.0, 1]), -1) + jnp.diag(koff * jnp.array([1.0, 2]), 1)
    switching, making = switching - jnp.diag(switching.sum(0)), jnp.diag(kr * on[:, 0])

    def eliminated(above: jax.Array, n: float) -> tuple:
        own = making * (n < rna[-1]) + gr * n * jnp.eye(3) - switching - gr * (n + 1) * above
        return (ratio := jnp.linalg.solve(own, making)), ratio

    first, ratios = lax.scan(eliminated, jnp.zeros((3, 3)), rna[1:], reverse=True)
    lowest = jnp.linalg.solve((switching - making + gr * first).at[0].set(1), jnp.eye(3)[0])
    _, higher = lax.scan(lambda p, ratio: (ratio @ p,) * 2, lowest, ratios)
    start = jnp.vstack([lowest, higher]).T
    times = np.arange(round(cells["time"].max() / BASELINE_STEP) + 1) * BASELINE_STEP
    _, marginals = lax.scan(step, start / start.sum(), times)
    rows = np.round(cells["time"].to_numpy() / BASELINE_STEP).astype(int)
    return jnp.log(marginals[rows, cells["RNA_nuc"].to_numpy()]).sum()


def stimulus(lab: Lab) -> None:
    """DUSP1 after dexamethasone: the log-likelihood of 9,639 cells, with its gradient."""
    if not DUSP1.exists():
        return
    net = dusp1()
    cells, how = (
        pd.read_csv(DUSP1)[["time", "RNA_nuc"]],
        HowToRead("cells", {"RNA_nuc": "rna"}, None, None, True),
    )
    task = Data(net, cells, [*DUSP1_RATES], how, "stationary").task(
        "loglikelihood", "exact", Effort(), Sought()
    )
    tuning, ours = timed(lambda: as_pure_function(task))
    functions = {
        "ours": lambda logs: ours(jnp.exp(logs))[0],
        "Runge-Kutta": functools.partial(runge_kutta, cells),
    }
    with jax.enable_x64():
        at = jnp.log(jnp.array([*DUSP1_RATES.values()]))
        compiled = {name: jax.jit(jax.value_and_grad(f)) for name, f in functions.items()}
        jobs = {name: lambda f=f: jax.block_until_ready(f(at)) for name, f in compiled.items()}
        cold = {name: timed(job)[0] + tuning * (name == "ours") for name, job in jobs.items()}
        found = interleaved(jobs, rounds=9)
    rows = [
        {
            "solver": name,
            "warm s": seconds,
            "cold s": cold[name],
            "off by": abs(float(value) - DUSP1_LOGLIKELIHOOD),
        }
        | {"gradient off by": np.abs(np.asarray(gradient) - DUSP1_GRADIENT).max()}
        for name, (seconds, (value, gradient)) in found.items()
    ]
    table = lab.table("master_equation_stimulus", rows)
    if not ((table["off by"] < 0.01) & (table["gradient off by"] < 0.1)).all():
        raise SystemExit("A log-likelihood or its gradient misses the reference.")


def hard_cases(lab: Lab) -> None:
    """A switching time of 1e9 jumps, rates from 1 to 1e10, and a network that is too large."""
    switch = jc.Network(
        {"X": 120},
        {"a": 0.0775, "b": 7e-5, "c": 1908, "d": 24.2},
        [jc.Reaction("2 X <-> 3 X", ("a", "b")), jc.Reaction("0 <-> X", ("c", "d"))],
    )
    steps = [("A <-> B", (1e10, 1e10)), ("B <-> C", (1e4, 1e4)), ("C -> D", "k")]
    scales = jc.Network(
        {"A": 20, "B": 0, "C": 0, "D": 0}, {"k": 1}, [jc.Reaction(*s) for s in steps]
    )
    signalling = {
        "0 -> R": 0.0038,
        "R -> 0": 4e-4,
        "L + R -> L + RL": 0.042,
        "RL -> R": 0.01,
        "0 -> RL": 3.21,
    }
    signalling |= {"RL + G -> Ga + Gbg": 0.011, "Ga -> Gd": 0.1, "Gd + Gbg -> G": 1050}
    counts = {"R": 50, "L": 2, "G": 50} | dict.fromkeys(["RL", "Ga", "Gbg", "Gd"], 0)
    yeast = jc.Network(counts, {}, [jc.Reaction(*pair) for pair in signalling.items()])

    def polarised() -> object:
        try:
            return float(jc.expectation(yeast, jc.Reached("Gbg >= 50"), 20, method="exact"))
        except jc.ModelError:
            return "refused"

    wait = jc.FirstPassage("X >= 600")
    jobs = {
        "switching time, with its gradient": lambda: float(
            jc.sensitivity(switch, wait, np.inf).data["mean"].mean()
        ),
        "three scales": lambda: float(jc.expectation(scales, "D", 1, method="exact")),
        "three scales, gradient": lambda: float(
            jc.sensitivity(scales, "D", 1, "k", method="exact")
        ),
        "yeast polarisation": polarised,
    }
    timings = ((name, *timed(job)) for name, job in jobs.items())
    lab.table(
        "master_equation_cases",
        [{"case": n, "seconds": s, "value": f"{v:.10}"} for n, s, v in timings],
    )


def poisson_beta(counts: np.ndarray, kon: float, koff: float, v: float) -> np.ndarray:
    """By Gauss-Jacobi quadrature over the mean."""
    nodes, weights = special.roots_jacobi(160, koff - 1, kon - 1)
    return stats.poisson.pmf(counts[:, None], v * (1 + nodes) / 2) @ weights / weights.sum()


def genes(lab: Lab) -> None:
    """The steady distributions of 5,000 telegraph genes, of which every 7th is checked."""
    over = {
        "kon": np.geomspace(0.05, 5, 20),
        "koff": np.geomspace(0.1, 20, 10),
        "transcription": np.geomspace(1, 300, 25),
    }
    net = jc.models.telegraph()
    seconds, found = timed(lambda: jc.distribution(net, "stationary", "M", over=over))
    points = np.stack(np.meshgrid(*over.values(), indexing="ij"), -1).reshape(-1, 3)
    solved, counts = found.probability.values.reshape(len(points), -1), found.states.values[:, 0]
    gap = max(
        np.abs(own - poisson_beta(counts, *point)).max()
        for own, point in zip(solved[::7], points[::7], strict=True)
    )
    lab.table(
        "master_equation_genes", [{"genes": len(points), "seconds": seconds, "largest error": gap}]
    )


def toggle(lab: Lab) -> None:
    """The gradient by six parameters after five lifetimes; in full, also at triple the rates."""
    laws = {
        "0 -> A": "a / (1 + (B / K)^n)",
        "0 -> B": "b / (1 + (A / K)^n)",
        "A -> 0": "d * A",
        "B -> 0": "e * B",
    }
    rows = []
    for scale in lab.size([1, 1], [1, 1, LARGER_TOGGLE]):  # The first run compiles.
        rates = {"a": 570 * scale, "b": 570 * scale, "K": 262 * scale, "n": 2, "d": 1, "e": 1}
        net, method = (
            _network({"A": 0, "B": 0}, rates, laws),
            jc.methods.Exact(max_states=3_000_000),
        )
        seconds, found = timed(functools.partial(jc.sensitivity, net, "A", 5, method=method))
        rows.append(
            {
                "states": found.details["states"],
                "seconds": seconds,
                "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
            }
        )
    lab.table("master_equation_toggle", rows)


LARGER_TOGGLE = 10**0.5
PARTS = {"stimulus": stimulus, "hard-cases": hard_cases, "genes": genes, "toggle": toggle}

if __name__ == "__main__":
    on_one_core()
    run_parts(PARTS, __doc__)
