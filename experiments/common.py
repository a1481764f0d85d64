"""What the experiments share: their size, interleaved timing, and where results go."""

import argparse
import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxctmc as jc

SHARED_MODELS = Path(__file__).resolve().parents[2] / "shared" / "models"
PUBLISHED = {  # A horizon, and a species to observe.
    "vilar": (20, "R"),
    "repressilator": (100, "PX"),
    "autoregulation": (100, "P2"),
    "p53_atm": (7200, "p53"),
    "hsp90": (10, "MisP"),
    "proteasome": (10_000, "MisP"),
    "uchl1": (100, "MisP"),
    "schlogl": (10, "X"),
}
# For the script of a whole process: its peak memory in GB. getrusage would give its parent's.
DEFINE_PEAK = """
import re
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
"""


def published_model(name: str) -> jc.Network:
    return jc.load(SHARED_MODELS / f"{name}.xml", constant=["ES"] * (name == "schlogl"))


@dataclasses.dataclass(frozen=True)
class Lab:
    full: bool
    out: Path

    def size(self, small: Any, full: Any) -> Any:
        return full if self.full else small

    def table(self, name: str, rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
        table.to_csv(self.out / f"{name}.csv", index=False)
        return table

    def curves(
        self,
        name: str,
        table: pd.DataFrame,
        x: str,
        y: str,
        by: str,
        panel: str | None = None,
        log: str = "",
    ) -> None:
        """One curve for each value of `by`.

        A column `half_width` gives error bars; `log` names the logarithmic axes.
        """
        panels = list(table.groupby(panel, sort=False)) if panel else [("", table)]
        figure = Figure((5 * len(panels), 3.8), layout="constrained")
        for i, (title, part) in enumerate(panels):
            axes = figure.add_subplot(1, len(panels), i + 1, title=str(title), xlabel=x, ylabel=y)
            for label, curve in part.groupby(by, sort=False):
                axes.errorbar(
                    curve[x], curve[y], curve.get("half_width"), marker=".", label=str(label)
                )
            axes.set(**{f"{axis}scale": "log" for axis in log})
            axes.legend()
        figure.savefig(self.out / f"{name}.png")


def run_parts(parts: Mapping[str, Callable[[Lab], None]], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    parser.add_argument(
        "--full", action="store_true", help="the papers' sizes; without it, small ones"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(__file__).parent / "output",
        help="the folder for tables and figures",
    )
    arguments = parser.parse_args()
    if strange := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(strange)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jc.ResultWarning)  # Small sizes support few intervals.
    for name in arguments.parts or parts:
        seconds, _ = timed(functools.partial(parts[name], Lab(arguments.full, arguments.out)))
        print(f"\n{name} took {seconds:.0f} s", flush=True)


def on_one_core() -> None:
    """Must come before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def interleaved(
    jobs: Mapping[str, Callable[[], Any]], rounds: int = 5
) -> dict[str, tuple[float, Any]]:
    """The median seconds and the last result of each job.

    They take turns, after a round that compiles.
    """
    runs = [{name: timed(job) for name, job in jobs.items()} for _ in range(rounds + 1)][1:]
    return {
        name: (float(np.median([run[name][0] for run in runs])), runs[-1][name][1]) for name in jobs
    }


def variance(estimate: jc.Estimate) -> np.ndarray:
    """Of one sample."""
    return estimate.stderr.values**2 * estimate.paths


def row(estimate: jc.Estimate, **labels: Any) -> dict[str, Any]:
    half = 1.96 * float(estimate.stderr)
    return labels | {
        "paths": estimate.paths,
        "estimate": float(estimate.value),
        "half_width": half,
        "jumps": estimate.jumps,
        "seconds": estimate.seconds,
    }
