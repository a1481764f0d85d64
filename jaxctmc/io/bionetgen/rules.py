"""From the rules and actions of a `.bngl` file to the blocks of their network.

BioNetGen runs as Perl whatever stands outside a block, actions included. So the actions are only
parsed here, and BioNetGen gets a rewritten text: the checked lines of the model's blocks, and
options that are plain numbers and names.
"""

import dataclasses
import re
from collections.abc import Iterator

from jaxctmc.errors import shorten
from jaxctmc.io.bionetgen.generator import generate
from jaxctmc.io.bionetgen.syntax import Blocks, Line, read_blocks
from jaxctmc.io.definitions import Interpretation

_ACTION = re.compile(r"(?:\d+ )?(\w+) ?\((.*)\) ?;?")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = rf"""(?:"([^"']*)"|'([^"']*)'|({_NUMBER}))"""
_TWO_VALUES = re.compile(rf" ?{_VALUE} ?(?:,|=>) ?{_VALUE} ?", re.ASCII)
_ENTRY = re.compile(
    rf""" ?["']?([A-Za-z_]\w*)["']? ?=> ?(?:{_VALUE}|\{{([^{{}}]*)\}}) ?(?:,|$)""", re.ASCII
)
_SIMULATES = re.compile(r"simulate\w*|parameter_scan|bifurcate|LinearParameterSensitivity")
_IGNORED_ACTIONS = re.compile(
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
        elif _IGNORED_ACTIONS.fullmatch(name) or is_idle:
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


_OF_THE_MODEL = ["parameters", "compartments", "molecule types", "species", "seed species"]
_OF_THE_MODEL += ["observables", "functions", "energy patterns", "reaction rules"]
_IGNORED_BLOCKS = ("model", "actions", "protocol", "population types", "population maps")
_STRANGE = re.compile(r"[^\w ()\[\]{}.,:;+\-*/^<>=!~@$%&|?]", re.ASCII)
_PARAMETER = re.compile(r"(?:\d+ |\w+ ?: )?(\w+)")
_SITES = re.compile(r"\(([^()]*)\)")


def _checked(line: Line) -> str:
    if re.search(r"(?<!\w)tfun ?\(", line.text, re.IGNORECASE):
        raise line.error("tables (tfun) are not supported; write the function with if()")
    if strange := _STRANGE.search(line.text):
        raise line.error(f"the character {strange[0]!r} has no place in a block")
    if re.match(r"begin|end\b", line.text):
        raise line.error("BioNetGen would take it for the start or the end of a block")
    if "TotalRate" in line.text.split():
        raise line.error("BioNetGen's network generator ignores TotalRate, which only NFsim knows")
    return line.text


def _text(blocks: Blocks, actions: Actions) -> tuple[str, list[int]]:
    """With the line of the file from which each of its lines comes, or 0."""
    lines = [(f"setOption('{key}','{value}')", 0) for key, value in actions.options.items()]
    for title, inside in blocks.items():
        if title in _OF_THE_MODEL:
            own = [(_checked(line), line.number) for line in inside]
            lines += [(f"begin {title}", 0), *own, (f"end {title}", 0)]
        elif inside and title not in _IGNORED_BLOCKS:
            raise inside[0].error(f"BioNetGen has no block '{shorten(title)}'")
    molecules = ",".join(f"'{name}'=>{most}" for name, most in actions.max_stoich.items())
    bounds = "".join(f"{key}=>{most}," for key, most in actions.bounds.items())
    lines.append((f"generate_network({{{bounds}max_stoich=>{{{molecules}}},overwrite=>1}})", 0))
    return "".join(f"{text}\n" for text, _ in lines), [number for _, number in lines]


def _set_parameter(parameters: list[Line], name: str, value: str, action: Line) -> None:
    for i, line in enumerate(parameters):
        if (found := _PARAMETER.match(line.text)) and found[1] == name:
            parameters[i] = action._replace(text=f"{name} {value}")
            return
    raise action.error(f"there is no parameter '{shorten(name)}'")


def _plain_pattern(pattern: str) -> str:
    """With its sites in order, and its compartment last."""
    pattern = re.sub(r"^(@\w+)::?(.*)", r"\2\1", pattern.replace("$", "").replace(" ", ""))
    in_order = _SITES.sub(lambda sites: f"({','.join(sorted(sites[1].split(',')))})", pattern)
    return in_order.replace("()", "")


def _set_amount(species: list[Line], kind: str, pattern: str, value: str, action: Line) -> None:
    for i, line in enumerate(species):
        index, listed, amount = line.text.split(" ", 2)
        if _plain_pattern(listed) == _plain_pattern(pattern):
            total = f"({amount})+({value})" if kind == "addConcentration" else value
            species[i] = action._replace(text=f"{index} {listed} {total}")
            return
    raise action.error("no species of the network is written so. Set its amount as a seed species")


def _notes(actions: Actions, is_cut: bool) -> list[str]:
    notes: list[str] = []
    if actions.settings:
        done = shorten(", ".join(line.text for *_, line in actions.settings), 200)
        notes.append(Interpretation(f"The file's actions have been applied to the model: {done}."))
    if actions.later:
        left = shorten(", ".join(line.text for line in actions.later), 200)
        notes.append(
            f"The model is that of the file's first simulation. Later actions are not run: {left}."
        )
    if is_cut:
        notes.append(
            f"The network was still growing at max_iter = {actions.bounds['max_iter']}, so its "
            "last species lack their reactions."
        )
    return notes


def network_from_rules(
    blocks: Blocks, outside: list[Line], source: str
) -> tuple[Blocks, list[str]]:
    """With the notes."""
    actions = read_actions(outside)
    for kind, name, value, line in actions.settings:
        if kind == "setParameter":
            _set_parameter(blocks.get("parameters", []), name, value, line)
    text, numbers = _text(blocks, actions)
    net, is_cut = generate(text, numbers, source, may_be_cut="max_iter" in actions.bounds)
    network, _ = read_blocks(net, f"the network of {source}")
    for kind, pattern, value, line in actions.settings:
        if kind != "setParameter":
            _set_amount(network["species"], kind, pattern, value, line)
    return network, _notes(actions, is_cut)
