"""Which method serves which question and model, as the registry's methods say themselves."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn
from unittest import mock

import jaxctmc as jc
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task

from .kinds import KINDS, PLAIN, ask, methods

YES = "\N{CHECK MARK}"
WITH_OBSERVABLES = ("expectation", "sensitivity", "hessian", "stationary")
WITH_STARTS = ("simulate", "expectation", "sensitivity", "hessian", "distribution")


class _Accepted(Exception):
    pass


def _before_any_work(task: Task, *running: object) -> NoReturn:
    dispatch.check(task)
    raise _Accepted


def is_served(call: Callable[[], object]) -> bool:
    with mock.patch("jaxctmc.api.answering._opened", _before_any_work):
        try:
            call()
        except _Accepted:
            return True
        except jc.ModelError:
            return False
    raise AssertionError("The call answered without a run.")


def _row(question: str, name: str) -> dict[str, bool]:
    asked = partial(ask, question, name)
    row = {title: is_served(partial(asked, kind)) for title, kind in KINDS.items()}
    for title, of in {"Variances": jc.Variance("X"), "Passages": jc.Reached("X > 3")}.items():
        row[title] = question in WITH_OBSERVABLES and is_served(partial(asked, PLAIN, of))
    from_steady = partial(asked, PLAIN, start="stationary")
    return row | {"Steady start": question in WITH_STARTS and is_served(from_steady)}


def method_table() -> str:
    """Methods that serve the same share a row."""
    rows: dict[tuple, list[str]] = {}
    for question, name in methods():
        row = _row(question, name)
        rows.setdefault((question, *row.values()), []).append(f"`{name}`")
    lines = [["Question", "Methods", *row], ["---", "---", *[":-:"] * len(row)]]
    for (question, *served), names in rows.items():
        lines.append([f"`{question}`", ", ".join(names), *(YES * own for own in served)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
