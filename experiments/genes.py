"""A fit for each gene: its accuracy, its speed, the coverage of its intervals, and its tests."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxctmc as jc

from .common import SHARED_MODELS, Lab, on_one_core, run_parts, timed

DEX = SHARED_MODELS.parent / "cases" / "dex_scrnaseq.csv"
BOUNDS = {"kon": (1e-3, 1e3), "koff": (1e-3, 1e3), "transcription": (1e-2, 1e4)}
LOG_BOUNDS = np.log(list(BOUNDS.values()))
QUANTITIES = {"burst size": "transcription / koff", "burst frequency": "kon"}
NODES = 50
CELLS, TOLERANCE, FALSE_ALARMS = 200, 0.01, 0.01


def fitted(counts: object, by: object = "gene", net: jc.Network | None = None, **more) -> jc.Fits:
    more = {"parameters": list(BOUNDS), "bounds": BOUNDS, "seed": 1} | more
    return jc.fit(net or jc.models.telegraph(), counts, time="stationary", by=by, **more)


def genes(count: int, largest_mean: float, seed: int) -> np.ndarray:
    """(gene, parameter), with means from 0.1 on, and bursts of up to a few hundred."""
    random = np.random.default_rng(seed)
    ranges = np.log([(0.1, largest_mean), (0.1, 5), (0.5, 20)])
    mean, kon, koff = np.exp(random.uniform(*ranges.T, (count, 3))).T
    return np.c_[kon, koff, np.minimum(mean * (kon + koff) / kon, 5000)]


def counts_of(values: np.ndarray, seed: int, cells: int = CELLS) -> pd.DataFrame:
    random, (kon, koff, rate) = np.random.default_rng([seed, 1]), values.T
    counts = random.poisson(rate * random.beta(kon, koff, (cells, len(values))))
    return pd.DataFrame(counts, columns=[f"g{i}" for i in range(len(values))])


def poisson_beta(logs: np.ndarray, counts: np.ndarray, cells: np.ndarray) -> float:
    """By Gauss-Jacobi quadrature over the Beta variate. SciPy's confluent series is far slower."""
    a, b, rate = np.exp(logs)
    nodes, weights = special.roots_jacobi(NODES, b - 1, a - 1)
    means = rate * (1 + nodes) / 2
    terms = np.exp(
        special.xlogy(counts[:, None], means) - means - special.gammaln(counts + 1)[:, None]
    )
    return float(
        np.nan_to_num(cells @ np.log(terms @ weights / weights.sum()), neginf=-1e9, nan=-1e9)
    )


def by_series(logs: np.ndarray, counts: np.ndarray, cells: np.ndarray) -> float:
    """The same without quadrature, by Kummer's series, whose terms are all positive."""
    a, b, rate = np.exp(logs)
    n, k = np.arange(round(rate + 12 * rate**0.5 + 50)), counts[:, None]
    ways = (
        special.betaln(a + k, b + n)
        - special.betaln(a, b)
        - special.gammaln(k + 1)
        - special.gammaln(n + 1)
    )
    return float(cells @ special.logsumexp(ways + (k + n) * logs[2] - rate, axis=1))


def by_scipy(column: np.ndarray, starts: tuple = ((1, 3),)) -> list[np.ndarray]:
    """The maxima from some values of kon and koff, with the rate that gives the mean."""
    counts, cells = np.unique(column, return_counts=True)

    def climbed(kon: float, koff: float) -> np.ndarray:
        first = np.clip(
            np.log([kon, koff, (column.mean() + 1e-3) * (1 + koff / kon)]), *LOG_BOUNDS.T
        )
        return optimize.minimize(
            lambda x: -poisson_beta(x, counts, cells), first, bounds=LOG_BOUNDS
        ).x

    with np.errstate(all="ignore"):
        return [climbed(*start) for start in starts]


def accuracy(lab: Lab) -> None:
    """Each gene at each time after dexamethasone, against the best of six searches by SciPy."""
    if not DEX.exists():
        return
    seconds, fits = timed(lambda: fitted(DEX, ["gene", "time"]))
    table, starts = (
        pd.read_csv(DEX, index_col=0),
        ((1, 3), (0.1, 1), (3, 300), (0.02, 20), (0.05, 0.05), (30, 30)),
    )
    gaps, errors = [], []
    for hour, rows in table.groupby("time"):
        for gene in fits.value["gene"].values[: lab.size(10, None)]:
            own, column = fits.data.sel(gene=gene, time=hour), rows[gene].to_numpy()
            cells, found = np.unique(column, return_counts=True), float(own["loglikelihood"])
            gaps.append(max(by_series(logs, *cells) for logs in by_scipy(column, starts)) - found)
            errors.append(abs(by_series(np.log(own["value"].values), *cells) - found))
    row = {"fits": len(gaps), "seconds": seconds, "most_below_scipy": max(gaps)}
    lab.table(
        "gene_accuracy", [row | {"most_above": -min(gaps), "largest_error": np.nanmax(errors)}]
    )
    if max(gaps) > TOLERANCE:
        raise SystemExit("A fit is below SciPy's maximum.")


def _in_a_new_process(lab: Lab, job: str) -> list[float]:
    """Its seconds with an empty cache, and what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        began, code = time.perf_counter(), f"from experiments import genes; genes.{job}"
        environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {
            "JAXCTMC_CACHE": cache
        }
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return [time.perf_counter() - began, *map(float, done.stdout.split())]


def many(count: int, with_intervals: bool) -> None:
    import resource

    fits = fitted(counts_of(genes(count, 100, 0), 0))
    for formula in QUANTITIES.values() if with_intervals else ():
        fits.interval(of=formula)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, int((fits.faults != "").sum()))


def low(count: int, peer: bool) -> None:
    on_one_core()
    counts = counts_of(genes(count, 10, 1), 1)
    for _ in range(1 if peer else 2):
        print(timed(lambda: [*map(by_scipy, counts.to_numpy().T)] if peer else fitted(counts))[0])


def speed(lab: Lab) -> None:
    count, rows = lab.size(200, 5000), []
    for with_intervals in (False, True):
        seconds, memory, marked = _in_a_new_process(lab, f"many({count}, {with_intervals})")
        rows.append(
            {
                "genes": count,
                "intervals": with_intervals,
                "seconds": seconds,
                "GB": memory,
                "marked": marked,
            }
        )
    lab.table("gene_speed", rows)
    runs = [
        [_in_a_new_process(lab, f"low({count}, {peer})")[1:] for peer in (False, True)]
        for _ in range(lab.size(1, 2))
    ]
    cold, warm, peer = np.median([[*ours, *theirs] for ours, theirs in runs], 0)
    row = {"genes": count, "scipy": peer, "cold": cold, "warm": warm}
    lab.table(
        "gene_speed_against_scipy", [row | {"ratio_cold": peer / cold, "ratio_warm": peer / warm}]
    )


def coverage(lab: Lab) -> None:
    values = genes(lab.size(200, 4000), 100, 2)
    fits, rows = fitted(counts_of(values, 2)), []
    truths = {"kon": values[:, 0], "koff": values[:, 1], "transcription": values[:, 2]}
    table = fits.to_dataframe()
    found = {
        name: (own["low"].values, own["high"].values, own["open"].values != "")
        for name, own in table.groupby("parameter")
    }
    low, high = (end.values for end in fits.interval(of=QUANTITIES["burst size"]))
    truths["burst size"], found["burst size"] = (
        values[:, 2] / values[:, 1],
        (low, high, high > 1e3 * low),
    )
    for name, (low, high, is_open) in found.items():
        holds = (low <= truths[name]) & (truths[name] <= high)
        row = {"quantity": name, "covered": holds.mean(), "share_open": is_open.mean()}
        rows.append(
            row
            | {
                "covered_if_closed": holds[~is_open].mean(),
                "covered_if_open": holds[is_open].mean(),
            }
        )
        if stats.binom.cdf(holds.sum(), len(holds), 0.92) < FALSE_ALARMS:
            raise SystemExit(f"The intervals of {name} cover too rarely.")
    lab.table("gene_coverage", rows)


def size_of_the_test(lab: Lab) -> None:
    """Between two conditions that do not differ."""
    values = genes(lab.size(200, 4000), 100, 3)
    counts = counts_of(values, 3, 2 * CELLS).assign(condition=np.repeat(["a", "b"], CELLS))
    same, apart = fitted(counts, pool=["condition"]), fitted(counts, ["gene", "condition"])
    tests = jc.compare({"same": same, "apart": apart}).query("model == 'apart'")
    bands = pd.cut(counts.drop(columns="condition").mean().to_numpy(), [-1, 1, 10, np.inf])
    rows = [
        {
            "means": str(band),
            "genes": len(own),
            **{f"p < {p}": (own["p_value"] < p).mean() for p in (0.1, 0.05, 0.01)},
        }
        for band, own in [*tests.groupby(bands, observed=True), ("all", tests)]
    ]
    lab.table("gene_test_size", rows)


PARTS = {
    "gene-accuracy": accuracy,
    "gene-speed": speed,
    "gene-coverage": coverage,
    "gene-tests": size_of_the_test,
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
