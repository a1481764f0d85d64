"""Likelihoods, fits and posteriors. They need the extra [bayes], and the peer needs [bench]."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxctmc as jc

from .common import SHARED_MODELS, Lab, interleaved, run_parts, timed
from .coverage import FALSE_ALARMS, HIGHEST, LOWEST, MOST_WARNED, NOMINAL

DATA = SHARED_MODELS.parent / "data"
ONE = jc.Execution(threads=1, progress=False)
SEEN = {"prey": "normal(A, 10)", "predator": "normal(B, 10)"}
RATES = {"a": 1.0, "b": 0.005, "c": 0.6}


def plague() -> jc.Network:
    reactions = [jc.Reaction("S + I -> 2 I", "b"), jc.Reaction("I -> 0", "r")]
    return jc.Network({"S": 254, "I": 7}, {"b": 0.01, "r": 1.0}, reactions)


def predation() -> jc.Network:
    equations = "A -> 2 A", "A + B -> 2 B", "B -> 0"
    species = {"A": "poisson(50)", "B": "poisson(100)"}
    return jc.Network(species, RATES, list(map(jc.Reaction, equations, RATES)))


def published(lab: Lab) -> None:
    """Whole calls on all cores, with their compilation."""
    far = predation().with_values({"a": 0.5, "b": 0.01, "c": 1})
    wide = {name: f"loguniform({rate / 20}, {rate * 20})" for name, rate in RATES.items()}
    flat = {"b": "loguniform(1e-3, 1)", "r": "loguniform(0.1, 100)"}
    eyam, prey = DATA / "eyam.csv", DATA / "lv_noise.csv"
    jobs = {
        "Eyam, maximum": lambda: jc.fit(plague(), eyam, rows="path", seed=1),
        "Eyam, posterior": lambda: jc.posterior(plague(), eyam, flat, seed=1),
        "predation, posterior": lambda: jc.posterior(far, prey, wide, observed=SEEN, seed=1),
        "predation, maximum": lambda: jc.fit(far, prey, observed=SEEN, seed=1),
        "predation, likelihood": lambda: jc.loglikelihood(
            predation(), prey, observed=SEEN, atol=0.06, seed=1
        ),
    }
    tables = []
    for name, job in jobs.items():
        seconds, result = timed(job)
        tables.append(result.to_dataframe().assign(job=name, seconds=seconds))
    lab.table("inference_published", pd.concat(tables).to_dict("records"))


def _jsmfsb(particles: int) -> Callable[[int], float]:
    import jax
    import jsmfsb

    def start(key: Any, _time: Any, _rates: Any) -> Any:
        return jax.random.poisson(key, np.array([50, 100])).astype("float32")

    def step(key: Any, x: Any, time: Any, span: Any, rates: Any) -> Any:
        return jsmfsb.models.lv(rates).step_gillespie()(key, x, time, span)

    def weight(x: Any, _time: Any, seen: Any, _rates: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(seen - x, scale=10).sum()

    data = jax.numpy.array(pd.read_csv(DATA / "lv_noise.csv").to_numpy())
    estimate = jsmfsb.pf_marginal_ll(particles, start, 0, step, weight, data)
    return lambda seed: float(estimate(jax.random.key(seed), np.array(list(RATES.values()))))


def against_jsmfsb(lab: Lab) -> None:
    """One filter of 100 particles. Ours is the whole public call, which reads the file."""
    ours = functools.partial(
        jc.loglikelihood, predation(), DATA / "lv_noise.csv", observed=SEEN, execution=ONE
    )
    tools = {
        "jaxctmc": lambda seed: float(ours(method=jc.methods.Particle(100), seed=seed).value),
        "jsmfsb": _jsmfsb(100),
    }
    values: dict[str, list[float]] = {name: [] for name in tools}

    def once(name: str) -> None:
        values[name].append(tools[name](len(values[name])))

    jobs = {name: functools.partial(once, name) for name in tools}
    cold = {name: timed(job)[0] for name, job in jobs.items()}
    runs = interleaved(jobs, lab.size(10, 400))
    rows = [
        {"tool": name, "cold": cold[name], "warm": runs[name][0]}
        | {"mean": np.mean(values[name]), "sd": np.std(values[name], ddof=1)}
        for name in tools
    ]
    lab.table("inference_peer", rows)


TRUTH = {"birth": 6.0, "death": 0.5}
BIRTHS = jc.models.birth_death().with_values(TRUTH)
GENE = jc.Network(
    {"M": 0, "P": 0},
    {"k": 20.0, "g": 0.5},
    [jc.Reaction(*r) for r in (("0 -> M", "k"), ("M -> 0", "g"), ("M -> M + P", 3), ("P -> 0", 1))],
)
NOISY = {"y": "normal(X, 2)"}


def _courses(net: jc.Network, seed: int, paths: int, times: Any) -> pd.DataFrame:
    return jc.simulate(net, times, paths, seed=seed, execution=ONE).to_dataframe()


def _noisy_courses(net: jc.Network, seed: int, paths: int = 4) -> pd.DataFrame:
    frame = _courses(net, seed, paths, np.arange(0.5, 5.1, 0.5))
    return frame.assign(y=np.random.default_rng(seed).normal(frame.pop("X"), 2))


def _cells(seed: int) -> pd.DataFrame:
    frame = _courses(BIRTHS, seed, 180, [0.5, 2, 8])
    return frame[frame["path"] % 3 == frame.index % 3].drop(columns="path")


def _correlated(seed: int, replicates: int, times: int) -> pd.DataFrame:
    """Means of large cultures. One error, as of loading a sample, scales both of its columns."""
    at, random = np.linspace(1, 10, times), np.random.default_rng(seed)
    means = np.repeat(jc.simulate(GENE, at, method="ode").mean.values, replicates, 0)
    errors = random.normal(0, 0.1, (len(means), 1)) + random.normal(0, 0.02, means.shape)
    return pd.DataFrame(means * (1 + errors), columns=["M", "P"]).assign(time=at.repeat(replicates))


class Design(NamedTuple):
    name: str
    net: jc.Network
    data: Callable[[int], pd.DataFrame]
    options: dict[str, Any] = {}


DESIGNS = [
    Design(
        "moments, 4 correlated replicates", GENE, lambda s: _correlated(s, 4, 6), {"paths": 2048}
    ),
    Design(
        "moments, 12 correlated replicates", GENE, lambda s: _correlated(s, 12, 4), {"paths": 4096}
    ),
    Design("moments, no replicates", GENE, lambda s: _correlated(s, 1, 12), {"paths": 2048}),
    Design(
        "moments, 40 linked cells",
        BIRTHS,
        lambda s: _courses(BIRTHS, s, 40, [1, 1.5, 2, 3, 6]),
        {"method": "moments"},
    ),
    Design("exact, cells", BIRTHS, _cells, {"method": "exact"}),
    *(
        Design(
            f"{method}, noisy courses", BIRTHS, functools.partial(_noisy_courses, BIRTHS), options
        )
        for method in ("exact", "particle")
        for options in [{"method": method, "observed": NOISY}]
    ),
]


def fit_coverage(lab: Lab) -> None:
    """How often each parameter's interval holds it, from a start that is off by a factor of two."""
    rows, repeats = [], lab.size(6, 120)
    for name, net, data, options in DESIGNS:
        truth = np.array(list(net.parameters.values()))
        start = net.with_values(dict(zip(net.parameters, truth * [2, 0.5], strict=True)))
        fits = [jc.fit(start, data(s), seed=s, execution=ONE, **options) for s in range(repeats)]
        intervals = [fit.interval() for fit in fits if not fit.notes]
        held = np.sum(
            [(low.values <= truth) & (truth <= high.values) for low, high in intervals], 0
        )
        warned, shares = repeats - len(intervals), held / len(intervals)
        rows.append({"design": name, "least": shares.min(), "most": shares.max(), "warned": warned})
        print(rows[-1], {fit.notes[0][:60] for fit in fits if fit.notes}, flush=True)
        chance = FALSE_ALARMS / len(DESIGNS) / len(truth)
        is_off = [stats.binomtest(int(n), len(intervals), NOMINAL).pvalue < chance for n in held]
        is_loud = stats.binom.sf(warned - 1, repeats, MOST_WARNED) < chance
        if (is_off & ((shares < LOWEST) | (shares > HIGHEST))).any() or is_loud:
            raise SystemExit(f"Intervals are not honest: {rows[-1]}")
    lab.table("inference_coverage", rows)


PRIORS = {"birth": (2.0, 20.0), "death": (0.1, 1.0)}
RANK_DRAWS = 200


def _ranks(method: str, repeats: int) -> Iterator[np.ndarray]:
    """The share of the posterior's draws that lie below a truth which is drawn from the prior."""
    priors = {name: f"loguniform{ends}" for name, ends in PRIORS.items()}
    for seed in range(repeats):
        random = np.random.default_rng([seed, len(method)])
        truth = np.exp(random.uniform(*np.log(list(PRIORS.values())).T))
        data = _noisy_courses(BIRTHS.with_values(dict(zip(PRIORS, truth, strict=True))), seed, 1)
        options = {"observed": NOISY, "draws": RANK_DRAWS, "chains": 2, "execution": ONE}
        found = jc.posterior(BIRTHS, data, priors, method=method, seed=seed, **options)
        below = (found.draws.values < truth).sum((0, 1))
        yield (below + random.uniform(size=len(truth))) / (RANK_DRAWS + 1)


def calibration(lab: Lab) -> None:
    """Simulation-based calibration (Talts et al., 2018): those shares must be uniform."""
    rows = []
    for method in ("exact", "particle"):
        ranks = np.array(list(_ranks(method, lab.size(6, 100))))
        for name, own in zip(PRIORS, ranks.T, strict=True):
            # A posterior that is too narrow or too wide shows in the distance from the middle.
            chances = [stats.kstest(u, "uniform").pvalue for u in (own, np.abs(2 * own - 1))]
            rows.append(
                {"method": method, "parameter": name, "p": chances[0], "p, folded": chances[1]}
            )
    table = lab.table("inference_calibration", rows)
    chances = table[["p", "p, folded"]].to_numpy()
    if chances.min() < FALSE_ALARMS / chances.size:
        raise SystemExit("The posterior's ranks are not uniform.")


PARTS = {"fit-coverage": fit_coverage, "calibration": calibration}  # They need no peer and no file.

if __name__ == "__main__":
    os.environ["JAXCTMC_CACHE"] = ""  # So that a time includes compiling.
    # The comparison goes first, since `published` would compile its filter for it.
    run_parts({"against_jsmfsb": against_jsmfsb, "published": published, **PARTS}, __doc__)
