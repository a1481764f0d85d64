"""What was released keeps working: its names, arguments and flags."""

import json
from pathlib import Path

import pytest
import released_interface

RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))


def still_accepts(now, released):
    """Positional arguments keep their places, defaults stay, and new arguments are optional."""
    required = {name for name, _, default in released if default is None}
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
    added = [argument for argument in now if argument not in released]
    return (
        now[: len(positional)] == positional
        and all(argument in now for argument in released)
        and all(default is not None or kind == "VAR_KEYWORD" for _, kind, default in added)
    )


@pytest.mark.parametrize(
    ("now", "accepts"),
    [
        (lambda a=0, b=1, c=2, **more: None, True),
        (lambda a, b=2: None, False),
        (lambda a, b: None, False),
        (lambda b=1, a=0: None, False),
        (lambda a, b=1, *, c: None, False),
        (lambda a, *, b=1: None, False),
        (lambda a, **more: None, False),
    ],
)
def test_what_counts_as_a_break(now, accepts):
    both = map(released_interface.arguments, (now, lambda a, b=1: None))
    assert still_accepts(*both) == accepts


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_and_flags(path):
    released, now = json.loads(path.read_text(encoding="utf-8")), released_interface.interface()
    for name, was in released["names"].items():
        item = now["names"][name]
        assert set(was.get("bases", ())) <= set(item.get("bases", ())), name
        assert still_accepts(item.get("arguments", []), was.get("arguments", [])), name
        for member, arguments in was.get("members", {}).items():
            assert still_accepts(item["members"][member] or [], arguments or []), (name, member)
    for name, flags in released["commands"].items():
        command = now["commands"][name]
        for flag, (was_required, *kind) in flags.items():
            is_required, *kind_now = command[flag]
            assert kind_now == kind and is_required <= was_required, (name, flag)
        for spellings in released_interface.required_flags(name):
            assert flags.keys() & set(spellings), (name, spellings)
