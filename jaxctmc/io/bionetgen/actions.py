"""The actions of a `.bngl` file. BioNetGen would run them as Perl; here they are only parsed."""

import dataclasses
import re
from collections.abc import Iterator

from jaxctmc.io.bionetgen.blocks import Line

_ACTION = re.compile(r"(?:\d+ )?(\w+) ?\((.*)\) ?;?")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = rf"""(?:"([^"']*)"|'([^"']*)'|({_NUMBER}))"""
_TWO_VALUES = re.compile(rf" ?{_VALUE} ?(?:,|=>) ?{_VALUE} ?", re.ASCII)
_ENTRY = re.compile(
    rf""" ?["']?([A-Za-z_]\w*)["']? ?=> ?(?:{_VALUE}|\{{([^{{}}]*)\}}) ?(?:,|$)""", re.ASCII
)
_SIMULATES = re.compile(r"simulate\w*|parameter_scan|bifurcate|LinearParameterSensitivity")
_WITHOUT_BEARING = re.compile(
    r"write\w+|visualize|version|codename|setModelName|setOutputDir|substanceUnits|save\w+"
)
_SETTING = ("setParameter", "setConcentration", "addConcentration")
_OPTIONS = {  # Those that bear on the network, each with the form of its value.
    "NumberPerQuantityUnit": _NUMBER,
    "MoleculesObservables": "CountUnique|CountAll",
    "SpeciesObservables": "CountUnique|CountAll",
}


@dataclasses.dataclass
class Actions:
    options: dict[str, str] = dataclasses.field(default_factory=dict)  # Of `setOption`.
    bounds: dict[str, int] = dataclasses.field(default_factory=dict)  # max_iter and max_agg.
    max_stoich: dict[str, int] = dataclasses.field(default_factory=dict)
    # Before the first simulation: the action, its target and its value.
    settings: list[tuple[str, str, str, Line]] = dataclasses.field(default_factory=list)
    later: list[Line] = dataclasses.field(default_factory=list)  # Changes after it.


def _two_values(arguments: str, line: Line) -> tuple[str, str]:
    if not (found := _TWO_VALUES.fullmatch(arguments)):
        raise line.error("its two arguments must be numbers or quoted text")
    parts = found.groups("")
    return "".join(parts[:3]).strip(), "".join(parts[3:]).strip()


def _entries(text: str, line: Line) -> Iterator[tuple[str, str]]:
    """Of a Perl hash, without its braces."""
    at = 0
    while text[at:].strip():
        if not (found := _ENTRY.match(text, at)):
            raise line.error("its options must be like {max_iter=>5, max_stoich=>{A=>2}}")
        yield found[1], "".join(found.groups("")[1:])
        at = found.end()


def _bound(key: str, value: str, line: Line) -> int:
    if not re.fullmatch(_NUMBER, value) or not 0 <= float(value) < float("inf"):
        raise line.error(f"'{key}' must be a number that is not negative")
    return int(min(float(value), 2**31 - 1))  # Perl counts no further in a range.


def _read_generation(actions: Actions, arguments: str, line: Line) -> None:
    """Its other options only say what is written and how."""
    for key, value in _entries(arguments.strip().removeprefix("{").removesuffix("}"), line):
        if key in ("max_iter", "max_agg"):
            actions.bounds[key] = _bound(key, value, line)
        elif key == "max_stoich":
            limited = ((m, n) for m, n in _entries(value, line) if n != "unlimited")
            actions.max_stoich = {molecule: _bound(molecule, n, line) for molecule, n in limited}


def _read_option(actions: Actions, arguments: str, line: Line) -> None:
    key, value = _two_values(arguments, line)
    if key in _OPTIONS:
        if not re.fullmatch(_OPTIONS[key], value, re.ASCII):
            raise line.error(f"that is no value of {key}")
        actions.options[key] = value


def read_actions(lines: list[Line]) -> Actions:
    actions, has_simulated = Actions(), False
    for line in lines:
        if not (found := _ACTION.fullmatch(line.text)):
            raise line.error("it is neither in a block nor an action")
        name, arguments = found.groups()
        is_idle = name.startswith("reset") and not (actions.settings or actions.later)
        if name == "quit":
            break
        if _SIMULATES.fullmatch(name):
            has_simulated = True
        elif _WITHOUT_BEARING.fullmatch(name) or is_idle:
            continue
        elif has_simulated:
            actions.later.append(line)
        elif name == "generate_network":
            _read_generation(actions, arguments, line)
        elif name == "setOption":
            _read_option(actions, arguments, line)
        elif name in _SETTING:
            actions.settings.append((name, *_two_values(arguments, line), line))
        else:
            raise line.error(
                f"the action {name} may change the model, and is not run. Make its change in the "
                "model's blocks, or load the .net file that BioNetGen writes"
            )
    return actions
