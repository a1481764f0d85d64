"""Leaps and the rate equations, on one core. The parts with peers need the extra [bench]."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxctmc as jc
from jaxctmc.network.network import definition_of

from . import dynamics
from .common import (
    PUBLISHED,
    SHARED_MODELS,
    Lab,
    interleaved,
    on_one_core,
    run_parts,
    timed,
)
from .coverage import FALSE_ALARMS, HIGHEST, LOWEST, MOST_WARNED, NOMINAL

ONE = jc.Execution(threads=1, progress=False)
PRECISION = 1 / 30  # Of the species' standard deviation, for the half-width of the interval.
MOST_FIRINGS = 2e7  # Of a path, for exact methods to be run.
LONG_SECONDS = 20  # A longer job is timed once, with its compilation.
TOLERANCES, OUTPUTS = (0.03, 0.1), 20
LOOSEST = 0.25  # Ours is also run at this, where its bias comes nearer to the peers'.
PLAIN_STEP = 0.01
PAST_FIRST_SPIKES = {117: 30, 195: 200}  # Horizons that only the rate equations can be held to.


def gene(size: float) -> jc.Network:
    """Its protein settles at `size`."""
    reactions = [("0 -> M", "k"), ("M -> 0", 1), ("M -> M + P", 10), ("P -> 0", "decay")]
    values = {"k": size / 10, "decay": 1.0}
    return jc.Network({"M": 0, "P": 0}, values, [jc.Reaction(*r) for r in reactions])


def epidemic(size: float) -> jc.Network:
    reactions = [jc.Reaction("S + I -> 2 I", "b"), jc.Reaction("I -> R", 1)]
    return jc.Network({"S": 0.99 * size, "I": 0.01 * size, "R": 0}, {"b": 2 / size}, reactions)


def _questions(sizes: list[float]) -> Iterator[tuple[str, jc.Network, str, float]]:
    yield "dimerization", jc.models.dimerization(), "D", 10
    for build, of, time in ((gene, "P", 5), (epidemic, "R", 10)):
        for size in sizes:
            yield f"{build.__name__} {size:.0e}", build(size), of, time


def _deviation(net: jc.Network, of: str, time: float) -> float:
    """By the linear noise approximation, unless counts are too low for that."""
    spread = jc.expectation(net, jc.Variance(of), time, method="lna")
    if not spread.notes:
        return float(spread.value) ** 0.5
    return float(jc.simulate(net, time, 10_000, seed=9).std.sel(species=of)[0])


def _reference(net: jc.Network, of: str, time: float, sd: float) -> float:
    """The mean, to a fifth of the precision that is asked."""
    mean = jc.expectation(net, of, time, method="tau-leap", atol=PRECISION * sd / 5, seed=9)
    return float(mean.value)


def _firings(net: jc.Network, time: float) -> float:
    total = " + ".join(repr(c.propensity) for c in definition_of(net).model.channels)
    return float(jc.expectation(net, jc.Integral(total), time, method="ode").value)


def times(lab: Lab) -> None:
    """Seconds to a mean within a thirtieth of a standard deviation, and errors in that unit.

    A family's first size gives its cold times. Exact paths that would take too long are timed on
    the same family at a smaller size, and scaled by the firings.
    """
    rows, scalable = [], {}
    for name, net, of, time in _questions(lab.size([1e5], [1e6, 1e2, 1e4, 1e8])):
        sd, firings = _deviation(net, of, time), _firings(net, time)
        mean = functools.partial(jc.expectation, net, of, time, atol=PRECISION * sd, execution=ONE)
        methods = ["tau-leap", "ode", "lna"] + ["direct", "guided"] * (firings < MOST_FIRINGS)
        jobs = {method: functools.partial(mean, method=method, seed=1) for method in methods}
        first = {method: timed(job) for method, job in jobs.items()}
        quick = {method: job for method, job in jobs.items() if first[method][0] < LONG_SECONDS}
        warm, exact = first | interleaved(quick, lab.size(1, 3)), _reference(net, of, time, sd)
        row = {"model": name, "sd": sd} | {method: run[0] for method, run in warm.items()}
        for method in ("direct", "guided"):
            key = name.split()[0], method
            row[method] = row.get(method) or scalable[key] * firings
            scalable.setdefault(key, row[method] / firings)
        leaps = warm["tau-leap"][1]
        rows.append(
            row
            | {"cold": first["tau-leap"][0], "sooner": row["direct"] / row["tau-leap"]}
            | {"levels": len(leaps.details["levels"]), "unbiased": leaps.unbiased}
            | {"bias": 0.0 if leaps.unbiased else float(leaps.bias) / sd / PRECISION}
            | {
                f"{m} error": (float(warm[m][1].value) - exact) / sd / PRECISION
                for m in methods[:2]
            }
        )
        print(rows[-1], flush=True)
    lab.table("leaping_times", rows)


def _copasi(net: jc.Network, of: str, time: float, tolerance: float) -> Callable[[int], np.ndarray]:
    import basico
    import COPASI

    with tempfile.TemporaryDirectory() as folder:
        net.save(file := Path(folder) / "model.xml")
        document = basico.load_model(str(file))
    model, task = document.getModel(), document.getTask("Time-Course")
    task.setMethodType(COPASI.CTaskEnum.Method_tauLeap)
    task.getMethod().getParameter("Epsilon").setDblValue(tolerance)
    task.getMethod().getParameter("Max Internal Steps").setUIntValue(10**9)
    problem = task.getProblem()
    problem.setStepNumber(OUTPUTS)
    problem.setDuration(time)
    problem.setTimeSeriesRequested(False)
    species = next(item for item in model.getMetabolites() if item.getSBMLId() == of)
    task.initialize(COPASI.CCopasiTask.NO_OUTPUT)

    def one_path() -> float:
        if not task.processRaw(True):
            raise RuntimeError(COPASI.CCopasiMessage.getAllMessageText())
        return species.getValue()

    return lambda paths: np.array([one_path() for _ in range(paths)])


def _gillespy2(net: jc.Network, of: str, time: float, tolerance: float) -> Callable[[int], Any]:
    import gillespy2

    model = gillespy2.Model()
    model.add_species([gillespy2.Species(s, n, mode="discrete") for s, n in net.species.items()])
    model.add_parameter([gillespy2.Parameter(*item) for item in net.parameters.items()])
    for k, channel in enumerate(definition_of(net).model.channels):
        sides, law = (dict(channel.reactants), dict(channel.products)), repr(channel.propensity)
        model.add_reaction(gillespy2.Reaction(f"r{k}", *sides, propensity_function=law))
    model.timespan(np.linspace(0, time, OUTPUTS + 1))
    solver = gillespy2.TauLeapingCSolver(model=model)

    def run(paths: int) -> np.ndarray:
        found = solver.run(number_of_trajectories=paths, tau_tol=tolerance, seed=1)
        return np.array([path[of][-1] for path in found])

    return run


def _ours(net: jc.Network, of: str, time: float, tolerance: float) -> Callable[[int], np.ndarray]:
    def run(paths: int) -> np.ndarray:
        times, method = np.linspace(0, time, OUTPUTS + 1), jc.methods.TauLeap(tolerance=tolerance)
        found = jc.simulate(net, times, paths, method=method, seed=1, execution=ONE)
        return found.counts.sel(species=of).values[:, -1]

    return run


def against_peers(lab: Lab) -> None:
    """Paths a second, and the bias of the mean in standard deviations.

    Our times include the pairs that measure the bias.
    """
    tools = [("jaxctmc", _ours, 8192), ("COPASI", _copasi, 1024), ("GillesPy2", _gillespy2, 256)]
    rows = []
    for name, net, of, time in _questions(lab.size([], [1e4, 1e6])):
        jobs = {
            f"{tool} {tolerance}": functools.partial(prepare(net, of, time, tolerance), paths)
            for tool, prepare, paths in tools
            for tolerance in (*TOLERANCES, *[LOOSEST] * (prepare is _ours))
        }
        runs, sd = interleaved(jobs, lab.size(1, 3)), _deviation(net, of, time)
        exact = _reference(net, of, time, sd)
        rows += [
            {"model": name, "tool and tolerance": tool, "paths a second": len(ends) / seconds}
            | {"bias": (ends.mean() - exact) / sd, "its error": stats.sem(ends) / sd}
            | {"sd ratio": ends.std() / sd}
            for tool, (seconds, ends) in runs.items()
        ]
    lab.table("leaping_peers", rows)


def _published() -> Iterator[tuple[Path, float, dict[str, Any]]]:
    for name, (horizon, _) in PUBLISHED.items():
        yield SHARED_MODELS / f"{name}.xml", horizon, {"constant": ["ES"] * (name == "schlogl")}
    for number, (horizon, _, unit) in dynamics.PUBLISHED.items():
        file = SHARED_MODELS.parent / "refused" / f"BIOMD{number:010d}.xml"
        # So many molecules that rounding the start moves nothing.
        options = {"molecules_per_unit": 1e3 * unit, "round_amounts": True}
        yield file, PAST_FIRST_SPIKES.get(number, horizon), options


def ode_gaps() -> Iterator[dict[str, Any]]:
    """The largest gap to libroadrunner at 21 times, over each quantity's largest value."""
    for file, horizon, options in _published():
        net = jc.load(file, **options)
        names, solution = dynamics.by_roadrunner(file, net, horizon, options)
        seconds, paths = timed(
            functools.partial(jc.simulate, net, np.linspace(0, horizon, 21), method="ode")
        )
        ours = paths.to_dataframe()[names].to_numpy()
        yield {"model": file.stem, "gap": dynamics.largest_gap(ours, solution), "seconds": seconds}


def against_roadrunner(lab: Lab) -> None:
    lab.table("leaping_ode", ode_gaps())


def _covered_cases(full: bool) -> Iterator[tuple[str, Callable[..., jc.Estimate], float]]:
    """Each with its exact answer, from the gene's closed form or a branching process."""
    protein = 1 - 4 * np.exp(-3)  # At time 3, over its size.
    large = functools.partial(jc.expectation, gene(1e8), "P", 3)
    yield "gene 1e8, mean, atol", functools.partial(large, atol=1000), 1e8 * protein
    if not full:
        return
    yield "gene 1e8, mean, paths", functools.partial(large, paths=1000), 1e8 * protein
    small = functools.partial(jc.expectation, gene(1e4), "P", 3, atol=10)
    yield "gene 1e4, mean, exact level", small, 1e4 * protein
    slope = functools.partial(jc.sensitivity, gene(1e6), "P", 3, "k", rtol=0.1)
    yield "gene 1e6, gradient", slope, 10 * protein
    outbreak = epidemic(1e6).with_values({"I": 2})
    died = functools.partial(jc.expectation, outbreak, "R < 1000", 15, atol=0.04)
    yield "epidemic, extinction", died, (1 / (2 * 0.99)) ** 2


def coverage(lab: Lab) -> None:
    """How often the multilevel intervals hold, and how far off the first level is by itself."""
    rows, repeats = [], lab.size(20, 200)
    for name, ask, exact in _covered_cases(lab.full):
        found = [ask(method="tau-leap", seed=seed, execution=ONE) for seed in range(repeats)]
        intervals = [estimate.interval() for estimate in found if not estimate.notes]
        held = sum(bool(low <= exact <= high) for low, high in intervals)
        fixed = ask(method=jc.methods.TauLeap(step=PLAIN_STEP), seed=0, execution=ONE)
        rows.append(
            {"case": name, "covers": held / len(intervals), "warned": 1 - len(intervals) / repeats}
            | {"unbiased": np.mean([estimate.unbiased for estimate in found])}
            | {"plain leap, z": float((fixed.value - exact) / fixed.stderr)}
        )
        is_chance = stats.binomtest(held, len(intervals), NOMINAL).pvalue > FALSE_ALARMS / 5
        is_honest = is_chance or LOWEST <= rows[-1]["covers"] <= HIGHEST
        if not is_honest or rows[-1]["warned"] > MOST_WARNED:
            raise SystemExit(f"Intervals are not honest: {rows[-1]}")
    lab.table("leaping_coverage", rows)


PARTS = {"leaping-coverage": coverage}  # It needs no peer.

if __name__ == "__main__":
    on_one_core()
    os.environ["JAXCTMC_CACHE"] = ""  # So that a cold time includes compiling.
    parts = times, against_peers, against_roadrunner, coverage
    run_parts({part.__name__: part for part in parts}, __doc__)
