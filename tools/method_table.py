"""Which method serves which question and model, as the registry's methods say themselves."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn
from unittest import mock

import jaxctmc as jc
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task

from .kinds import ASKED, KINDS, ask, can_be_asked, has_meaning, methods

YES, MEANINGLESS = "\N{CHECK MARK}", "\N{EN DASH}"


class _Accepted(Exception):
    pass


def _before_any_work(task: Task, *running: object) -> NoReturn:
    dispatch.check(task)
    raise _Accepted


def is_served(call: Callable[[], object]) -> bool:
    with mock.patch("jaxctmc.api.answering.opened", _before_any_work):
        try:
            call()
        except _Accepted:
            return True
        except jc.ModelError:
            return False
    raise AssertionError("The call answered without a run.")


def _mark(question: str, name: str, title: str) -> str:
    if not has_meaning(question, title):
        return MEANINGLESS
    call = partial(ask, question, name, (KINDS | ASKED)[title])
    return YES if can_be_asked(question, title) and is_served(call) else ""


def method_table() -> str:
    """Methods that serve the same share a row."""
    rows: dict[tuple, list[str]] = {}
    for question, name in methods():
        row = {title: _mark(question, name, title) for title in KINDS | ASKED}
        rows.setdefault((question, *row.values()), []).append(f"`{name}`")
    lines = [["Question", "Methods", *row], ["---", "---", *[":-:"] * len(row)]]
    for (question, *marks), names in rows.items():
        lines.append([f"`{question}`", ", ".join(names), *marks])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
