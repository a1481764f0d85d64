"""The public names, arguments and flags. `stored/interface-*.json` holds those of each release.

Record a release with `python tests/released_interface.py FILE`.
"""

import inspect
import json
import sys

import typer

import jaxctmc as jc
from jaxctmc.cli.commands import app


def arguments(function):
    """Each one's name, how it may be passed, and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def described(item):
    if not inspect.isclass(item):
        return {"arguments": arguments(item)}
    if issubclass(item, BaseException):
        return {"bases": [base.__name__ for base in item.__mro__]}
    members = {name: getattr(item, name) for name in dir(item) if not name.startswith("_")}
    return {
        "arguments": arguments(item),
        "members": {
            name: arguments(member) if inspect.isfunction(member) else None
            for name, member in members.items()
        },
    }


def required_flags(command):
    """Each as a list of its spellings."""
    return [p.opts for p in typer.main.get_command(app).commands[command].params if p.required]


def interface():
    names = {
        f"{module.__name__}.{name}": described(getattr(module, name))
        for module in (jc, jc.methods, jc.models)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    commands = {
        name: {
            flag: [p.required, p.multiple, bool(getattr(p, "is_flag", False)), repr(p.default)]
            for p in command.params
            for flag in p.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"names": names, "commands": commands}


if __name__ == "__main__":
    parts = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(item)}" for name, item in items.items())
        + "\n}"
        for part, items in interface().items()
    ]
    with open(sys.argv[1], "x", encoding="utf-8") as file:
        file.write("{" + ",\n".join(parts) + "}\n")
