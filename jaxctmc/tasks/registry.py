"""The one list of methods. The API, `auto`, the command line, messages and the docs read it.

It imports no method until one is needed, so `--help` does not wait for JAX.
"""

import functools
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

QUESTIONS = (
    "simulate",
    "expectation",
    "sensitivity",
    "hessian",
    "stationary",
    "distribution",
    "fit",
    "loglikelihood",
    "posterior",
)
# Those about a steady state: its averages, its law, and paths' starts from it.
STEADY = ("stationary", "stationary_law", "start")


@functools.cache
def _imported(module: str) -> ModuleType:
    return importlib.import_module(f"jaxctmc.{module}")


class Entry(NamedTuple):
    """A module under `jaxctmc`, whose `METHOD` is a `Method`."""

    module: str
    settings: tuple[str, ...]  # Its classes that `jaxctmc.methods` exports.
    names: Mapping[str, list[str]]  # By the question that they answer.

    def load(self) -> ModuleType:
        return _imported(self.module)


def entry(module: str, *settings: str, **names: str) -> Entry:
    return Entry(module, settings, {question: text.split() for question, text in names.items()})


EXACT_PATHS = "direct next-reaction rejection"
SOLVABLE = ("expectation", "sensitivity", "hessian", "distribution", *STEADY)
MEANS_AND_PATHS = ("simulate", "expectation", "sensitivity")
OF_DATA = ("fit", "loglikelihood", "posterior")
REGISTRY = (
    entry("select", **dict.fromkeys(QUESTIONS + STEADY, "auto")),
    entry(
        "estimators.monte_carlo",
        simulate=EXACT_PATHS,
        expectation=EXACT_PATHS,
        distribution="classical rejection",
    ),
    entry("estimators.likelihood_ratio", sensitivity="lr clr lr-cv", hessian="lr"),
    entry(
        "estimators.control_variate",
        "Guided",
        expectation="guided",
        sensitivity="guided",
        stationary="guided",
    ),
    entry(
        "estimators.pathwise", "Pathwise", "Hybrid", sensitivity="pathwise rpd hybrid rpd-hybrid"
    ),
    entry(
        "estimators.finite_difference",
        "Difference",
        sensitivity="irn crn crp cfd",
        hessian="irn crn crp cfd2",
    ),
    entry("estimators.exact", "Exact", **dict.fromkeys(SOLVABLE, "exact")),
    entry(
        "estimators.multilevel",
        "TauLeap",
        **dict.fromkeys((*MEANS_AND_PATHS, "distribution"), "tau-leap"),
    ),
    entry("estimators.deterministic", **dict.fromkeys(MEANS_AND_PATHS, "ode lna")),
    entry(
        "estimators.batch_means",
        "BatchMeans",
        stationary="batch-means rejection lr clr elr celr",
        stationary_law="batch-means rejection",
        start="batch-means",
    ),
    entry("estimators.parrep", "ParRep", stationary="parrep embedded-parrep"),
    entry("estimators.averaging", sensitivity="elr celr"),
    entry("estimators.conditional", "Conditional", distribution="conditional"),
    entry("inference.moment_matching", fit="moments"),
    entry("inference.likelihood_methods", "Particle", **dict.fromkeys(OF_DATA, "exact particle")),
)
# What other tools call a method. A question takes the first of these names that answers it.
_OF_GILLESPIE = ("direct", "classical", "batch-means")
SYNONYMS = {
    "gillespie": _OF_GILLESPIE,
    "ssa": _OF_GILLESPIE,
    "classical": ("classical", "batch-means"),
    "tau-leaping": ("tau-leap",),
}


@functools.cache
def entries_for(question: str) -> Mapping[str, Entry]:
    """By the name of each method that answers a question."""
    return {name: found for found in REGISTRY for name in found.names.get(question, ())}


def meanings(spelling: str) -> tuple[str, ...]:
    """The names that a user may mean, whatever the case and the joining of words."""
    plain = "-".join(spelling.casefold().replace("_", " ").split())
    return SYNONYMS.get(plain, (plain,))


def listed(names: list[str]) -> str:
    """As in "a, b or c"."""
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
