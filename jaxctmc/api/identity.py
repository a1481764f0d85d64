"""The identity of a request, by which a checkpoint knows it."""

import hashlib
from collections.abc import Sequence

import numpy as np

from ..estimators.problem import Problem
from ..execution.checkpoint import Identity
from ..network.calculus import step_symbols
from ..network.expression import walk
from ..network.fingerprint import fingerprint


def identify(
    problem: Problem, averaging: tuple | None, settings: Sequence[object], old_settings: Sequence[object] | None
) -> Identity:
    """`settings` start with the entry point's name. `old_settings` are those of format 1, where they differ."""
    structure = problem.model.fingerprint
    observables = [(o.expression, o.start, o.averaged) for o in problem.observables]
    digest = fingerprint(structure, problem.constants, averaging, observables, problem.times, problem.wrt, settings)
    old_digest = _format_1_digest(problem, averaging, settings if old_settings is None else old_settings)
    return Identity({1: old_digest, 2: digest}, _format_1_doubt(problem, shows_rules=settings[0] == "simulate"))


def _format_1_digest(problem: Problem, averaging: tuple | None, settings: Sequence[object]) -> str:
    """Format 1 hashed this very text, so each `repr` in it must stay as it is."""
    model = problem.model
    values = {key: np.asarray(value).tolist() for key, value in problem.constants.items()}
    parts = model.species, model.channels, model.changes, model.triggers, dict(model.dynamic), values, averaging
    text = repr((*parts, problem.observables, problem.times.tolist(), problem.wrt, tuple(settings)))
    return hashlib.sha256(text.encode()).hexdigest()


def _format_1_doubt(problem: Problem, shows_rules: bool) -> str | None:
    """What that digest left out, or its release could get wrong."""
    model = problem.model
    formulas = [*(c.propensity for c in model.channels), *(o.expression for o in problem.observables)]
    operations = {node.op for node in walk(formulas)}
    doubts = []
    if shows_rules and model.derived:
        doubts.append("a rule has been edited")
    if "call" in operations:
        doubts.append("a constant of a Python function has changed")
    if model.triggers:
        doubts.append("the version that wrote it missed or mistimed an event")
    if step_symbols(formulas) and operations & {"ln", "pow"}:
        doubts.append("the version that wrote it rounded a logarithm or a root wrongly")
    return ", or ".join(doubts) or None
