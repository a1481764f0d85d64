"""From the rules of a `.bngl` file to the blocks of their network.

BioNetGen runs as Perl whatever stands outside a block. So it gets a text that is written here: the
checked lines of the model's blocks, and options that are plain numbers and names.
"""

import re

from jaxctmc.errors import shorten
from jaxctmc.io.bionetgen.actions import Actions, read_actions
from jaxctmc.io.bionetgen.blocks import Blocks, Line, read_blocks
from jaxctmc.io.bionetgen.generator import generate
from jaxctmc.io.definitions import Interpretation

_OF_THE_MODEL = (
    "parameters",
    "compartments",
    "molecule types",
    "species",
    "seed species",
    "observables",
    "functions",
    "energy patterns",
    "reaction rules",
)
_WITHOUT_BEARING = ("model", "actions", "protocol", "population types", "population maps")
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
        elif inside and title not in _WITHOUT_BEARING:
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
