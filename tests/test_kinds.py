"""Every method on every kind of model: it agrees with the exact value, or is refused by name."""

import functools
import warnings

import numpy as np
import pytest
from support import Z, agrees, for_release

import jaxctmc as jc
from tools.kinds import ASKED, KINDS, TIME, K, among_bystanders, ask, can_be_asked, methods
from tools.manual import DOCS
from tools.method_table import is_served, method_table

# Compiling is most of a cell's cost. So CI takes only the methods of gradients, each on one
# kind, in turn. The others have their own tests there.
CELLS = [
    (*method, kind)
    if method[0] == "sensitivity" and row % len(KINDS) == column
    else for_release(*method, kind)
    for column, kind in enumerate(KINDS)
    for row, method in enumerate(methods())
]
CELLS += [
    for_release(question, name, title)
    for title in ASKED
    for question, name in methods()
    if can_be_asked(question, title)
]
PATHS = {("hessian", "lr"): 250_000}
MORE_PATHS = {"Variances": 10, "Passages": 40, "Steady start": 8}  # Factors.
# These compile each reaction by itself whatever their number, which takes minutes for 152.
ALWAYS_UNROLLED = ("next-reaction", "crp", "pathwise", "rpd", "hybrid", "rpd-hybrid")
# What must warn here, and says so rightly: tiny counts at a threshold, and sets that are not deep.
EXPECTED = "Counts are too low|The sets are not metastable"


def check_paths(paths, kind):
    total = paths.mean.sel(species=kind.species).sum().item()
    spread = sum(paths[s] for s in kind.species).std() / paths.paths**0.5 if paths.paths else 1e-6
    assert abs(total - kind.mean()) < Z * spread < 0.04 * kind.mean()


def check(question, name, kind, title):
    usual = 20_000 if question in ("sensitivity", "hessian") else 40_000
    effort = {"paths": PATHS.get((question, name), usual) * MORE_PATHS.get(title, 1)}
    effort = {"loglikelihood": {"atol": 0.03}, "stationary": {"rtol": 0.05}}.get(question, effort)
    # A step's own bias is nil on a square, and a wide one has less noise. A passage is no square.
    is_difference = name in ("irn", "crn", "crp", "cfd", "cfd2")
    step = 0.2 if title == "Passages" else 0.5
    method = jc.methods.Difference(name, step=step) if is_difference else name
    result = ask(question, method, kind, seed=1, **effort)
    if question == "simulate":
        check_paths(result, kind)
    elif question == "distribution":
        agrees(result.probability_of(f"{kind.total} == 0"), kind.chance_of_none(), 0.03)
    elif question == "loglikelihood":
        agrees(result, np.log(kind.chance_of_none()), 0.02)
    elif question == "fit":
        agrees(result, K, 0.02)
    elif question == "stationary":
        level = 4 if title == "Variances" else kind.steady_level
        agrees(result, K**2 * level, 0.03)
        if result.sensitivity is not None:
            agrees(result.sensitivity, 2 * K * level, 0.03)
    else:
        order = ("expectation", "sensitivity", "hessian").index(question)
        is_biased = is_difference and title == "Passages"
        exact = kind.mean(order, order * step * K / 2) if is_biased else kind.mean(order)
        if name in ("ode", "lna"):
            assert float(result) == pytest.approx(exact, rel=1e-6)
        else:
            agrees(result, exact, 0.05, bias=2e-3 * name.startswith("rpd"))


@pytest.mark.slow
@pytest.mark.parametrize(("question", "name", "title"), CELLS)
def test_each_cell(question, name, title):
    is_too_slow = title == "Many reactions" and name in ALWAYS_UNROLLED
    kind = among_bystanders(10) if is_too_slow else (KINDS | ASKED)[title]
    if is_served(functools.partial(ask, question, name, kind)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", EXPECTED, jc.ResultWarning)
            return check(question, name, kind, title)
    has_another = any(
        is_served(functools.partial(ask, question, other, kind))
        for asked, other in methods()
        if asked == question
    )
    advice = r"\. Use '" if has_another else r"\.$"
    by_name = rf"The method '{name}' does not apply to .+{advice}|steady state|jc.hessian does not"
    with pytest.raises(jc.ModelError, match=by_name):
        ask(question, name, kind)


def test_the_exact_values_differ_from_kind_to_kind():
    """So a method that ignored what makes a kind would fail."""
    plain = K**2 * (1 - np.exp(-TIME))
    same_mean = [title for title, kind in KINDS.items() if abs(kind.mean() / plain - 1) < 0.15]
    assert same_mean == ["Events on counts", "Bursts", "Many reactions"]
    assert KINDS["Bursts"].chance_of_none() > 1.5 * np.exp(-plain)


def test_the_manual_has_the_table_of_the_registry():
    assert method_table() in (DOCS / "methods.md").read_text(encoding="utf-8"), (
        "Run `make gallery`."
    )
