"""The flags that commands share, and their meaning as Python arguments."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.algorithms import registry
from jaxctmc.errors import ModelError, needs_extra, unknown

# With the arguments of each.
OBSERVABLES = {
    "Integral": "f, start=0",
    "TimeAverage": "f, start=0",
    "Variance": "f",
    "Fano": "f",
    "CV": "f",
    "Covariance": "f, g",
    "Correlation": "f, g",
    "Autocorrelation": "f, lags=0:10:11",
    "Reached": "condition",
    "FirstPassage": "condition",
    "Firings": "reaction",
}


def _option(text: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False
    )


Model = Annotated[
    str,
    typer.Argument(
        help="An SBML, Antimony or BioNetGen .net file, or a name from `jaxctmc examples`.",
        show_default=False,
    ),
]
Of = Annotated[
    list[str] | None,
    _option(
        "A species, a formula, or one of "
        + ", ".join(f"{kind}({arguments})" for kind, arguments in OBSERVABLES.items())
        + ". Repeat it for more. By default, the groups of a .net file.",
        metavar="FORMULA",
    ),
]
Time = Annotated[
    list[str],
    _option(
        "A time, a list like 1,2,5, or START:STOP:COUNT.",
        None,
        "--time",
        "--times",
        metavar="TIMES",
    ),
]
Wrt = Annotated[
    list[str] | None, _option("The parameters to differentiate by, like k1,k2.", metavar="NAMES")
]
AllowBias = Annotated[
    bool, _option("Let auto pick finite differences, or leaps.", None, "--allow-bias")
]
LeapStep = Annotated[float | None, _option("A fixed step for tau-leap.", metavar="TIME")]
LeapTolerance = Annotated[
    float | None, _option("The share by which a rate may change in a leap.", metavar="SHARE")
]
Over = Annotated[
    list[str] | None,
    _option("Sweep a parameter or count, like k=1,2,4 or k=1:4:7.", metavar="NAME=VALUES"),
]
Start = Annotated[
    str | None,
    _option("Start from 'stationary', or from paths or a law saved as .nc.", metavar="FROM"),
]
Relative = Annotated[bool, _option("Give d ln value / d ln parameter.", None, "--relative")]
Fast = Annotated[
    list[str] | None,
    _option(
        "Average over these reactions (names or indices), or auto.", "Model", metavar="REACTIONS"
    ),
]
Paths = Annotated[
    int | None,
    typer.Option(
        help="Independent paths, like 4096 or 1e6.",
        rich_help_panel="Effort",
        metavar="N",
        parser=float,
    ),
]
Rtol = Annotated[float | None, _option("Relative half-width of the 95% interval.", "Effort")]
Atol = Annotated[float | None, _option("Absolute half-width of the 95% interval.", "Effort")]
Seconds = Annotated[float | None, _option("Time to spend, compilation excluded.", "Effort")]
MaxJumps = Annotated[
    float, _option("Jumps after which a path is a runaway; by default 1e8.", "Effort", metavar="N")
]
ParticleJumps = Annotated[
    float,
    _option("Jumps between two rows that drop a particle; by default 1e6.", "Effort", metavar="N"),
]
Data = Annotated[
    Path, typer.Argument(help="A CSV, TSV or xlsx table of times and measurements, long or wide.")
]
Rows = Annotated[str, _option("What a row is: path, cells or auto.", metavar="KIND")]
Observed = Annotated[
    list[str] | None,
    _option("A column's law, like 'prey=normal(A, 10)'. Repeat it for more.", metavar="COLUMN=LAW"),
]
Particles = Annotated[int | None, _option("Of the filter; by default it chooses.", metavar="N")]
Decimal = Annotated[
    str | None, _option("The decimal mark, if the table leaves it open.", metavar="MARK")
]


def method_option(question: str) -> Any:
    names = [name for name in registry.entries_for(question) if name != "auto"]
    return _option(f"auto (the default), {registry.listed(names)}.", metavar="NAME")


def chosen(method: str, step: float | None, tolerance: float | None) -> Any:
    """The method's name, or the settings that the flags for leaps give."""
    if step is None and tolerance is None:
        return method
    settings = jc.methods.TauLeap(step, tolerance)
    if not {"auto", settings.name}.intersection(registry.meanings(method)):
        raise ModelError(f"--leap-step and --leap-tolerance are for --method {settings.name}.")
    return settings


def filtering(method: str, particles: int | None) -> Any:
    if particles is None:
        return method
    settings = jc.methods.Particle(particles)
    if not {"auto", settings.name}.intersection(registry.meanings(method)):
        raise ModelError(f"--particles is for --method {settings.name}.")
    return settings


def network(
    model: Model,
    values: Annotated[
        list[str] | None,
        _option("Set a parameter or an initial count.", "Model", "--set", metavar="NAME=VALUE"),
    ] = None,
    molecules_per_unit: Annotated[
        str | None,
        _option(
            "Molecules in one unit of the file's amounts, or 'declared' for its own units.",
            "Model",
            metavar="NUMBER",
        ),
    ] = None,
    round_amounts: Annotated[
        bool, _option("Round amounts that are not whole.", "Model", "--round-amounts")
    ] = False,
    constant: Annotated[
        list[str] | None,
        _option("Species that reactions leave unchanged.", "Model", metavar="NAMES"),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        _option(
            "Take a parameter from a table of times and values.",
            "Model",
            "--input",
            metavar="NAME=FILE",
        ),
    ] = None,
    between: Annotated[
        str,
        _option(
            "The rows of --input are joined as linear (the default) or step.",
            "Model",
            metavar="HOW",
        ),
    ] = "linear",
    steps: Annotated[
        list[str] | None,
        _option(
            "Change a parameter at a time, like k=2@10.",
            "Model",
            "--step",
            metavar="NAME=VALUE@TIME",
        ),
    ] = None,
) -> "jc.Network":
    if not Path(model).is_file() and re.fullmatch(r"\w+", model):
        if model not in jc.models.__all__:
            raise unknown(
                "file or example",
                model,
                [*jc.models.__all__, *filter(os.path.isfile, os.listdir())],
            )
        if molecules_per_unit is not None or constant:
            raise ModelError(
                "--molecules-per-unit and --constant apply to a model file, not to an example."
            )
        net = getattr(jc.models, model)()
    else:
        unit: dict[str, Any] = {}
        if (given := molecules_per_unit) is not None:
            scale = given if given == "declared" else _number(given, "--molecules-per-unit")
            unit = {"molecules_per_unit": scale}
        net = jc.load(
            Path(model),
            round_amounts=round_amounts,
            constant=names(constant) or (),
            **unit,
        )
    if inputs:
        net = net.with_inputs(
            {name: _input(name, file, between) for name, file in map(_assignment, inputs)}
        )
    net = net.with_values(
        {name: _number(text, f"--set {name}") for name, text in map(_assignment, values or ())}
    )
    return net.with_inputs(_steps(net, steps)) if steps else net


def _steps(net: "jc.Network", texts: list[str]) -> dict[str, "jc.Input"]:
    changes: dict[str, dict[float, float]] = {}
    for name, text in map(_assignment, texts):
        if name not in net.parameters:
            raise unknown("parameter", name, net.parameters, "--step")
        value, sign, time = text.partition("@")
        if not sign or not _number(time, "--step") > 0:
            raise ModelError(f"Write --step as {name}=VALUE@TIME, with a time after 0.")
        changes.setdefault(name, {0: net.parameters[name]})[float(time)] = _number(value, "--step")
    return {
        name: jc.Input(sorted(own), [own[time] for time in sorted(own)], "step")
        for name, own in changes.items()
    }


def _input(name: str, file: str, between: str) -> "jc.Input":
    from jaxctmc.io.tables import read_series

    table = read_series(Path(file), name)
    return jc.Input(table.times.tolist(), table.values[:, 0].tolist(), between)


@contextlib.contextmanager
def running(
    seed: Annotated[
        int | None,
        _option("Fixes the answer; by default a fresh one is drawn and shown.", "Execution"),
    ] = None,
    threads: Annotated[
        int | None, _option("CPU threads; by default all cores.", "Execution")
    ] = None,
    devices: Annotated[
        int | None, _option("How many of JAX's devices to use.", "Execution")
    ] = None,
    scheduler: Annotated[
        str | None, _option("The address of a Dask scheduler.", "Execution", metavar="ADDRESS")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        _option("Keep finished blocks here, and resume from them.", "Execution", metavar="FILE"),
    ] = None,
) -> Iterator[dict[str, Any]]:
    with contextlib.ExitStack() as stack:
        client = None
        if scheduler is not None:
            distributed = needs_extra("distributed", "dask")
            client = stack.enter_context(distributed.Client(scheduler, timeout=10))
        yield {"seed": seed, "execution": jc.Execution(threads, devices, client, checkpoint)}


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} takes a number, not '{text}'.") from None


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise ModelError(f"Write '{text}' as NAME=VALUE.")
    return name.strip(), value


def names(texts: list[str] | None) -> list[str] | None:
    """Split at the commas that are outside brackets."""
    found = []
    for text in texts or ():
        depth, start = 0, 0
        for i, character in enumerate(text + ","):
            depth += (character in "([") - (character in ")]")
            if (character == "," and depth <= 0) or i == len(text):
                found.append(text[start:i].strip())
                start = i + 1
    return [name for name in found if name] if texts else None


def _as_steps(start: float, stop: float, step: float) -> str | None:
    """How to write a range whose last number was meant as a step, if it could be one."""
    steps = (stop - start) / step if step > 0 else math.nan
    if not (2 <= steps < limits.OUTPUT_TIMES and math.isclose(steps, round(steps))):
        return None
    return f"For steps of {step:g}, write {start:.15g}:{stop:.15g}:{round(steps) + 1}."


def _range(item: str, flag: str) -> list[float]:
    parts = [_number(part, flag) for part in item.split(":")]
    hint = _as_steps(*parts) if len(parts) == 3 else None
    if not (len(parts) == 3 and 2 <= parts[2] <= limits.OUTPUT_TIMES and parts[2].is_integer()):
        raise ModelError(
            f"In {flag}, write the range '{item}' as START:STOP:COUNT, with a whole count "
            f"from 2 to {limits.OUTPUT_TIMES:,}. {hint or ''}".rstrip()
        )
    start, stop, count = parts
    spacing = (stop - start) / (count - 1)
    if hint and spacing != count:
        print(f"Note: '{item}' is {count:g} values, {spacing:.4g} apart. {hint}", file=sys.stderr)
    return [start + (stop - start) * i / (count - 1) for i in range(int(count))]


def numbers(texts: list[str], flag: str) -> list[float]:
    found = []
    for item in names(texts) or ():
        found += _range(item, flag) if ":" in item else [_number(item, flag)]
    return found


def single(items: list) -> Any:
    return items[0] if len(items) == 1 else items


def _call(kind: str, text: str) -> Any:
    """An observable from the text between its brackets."""
    if kind == "Firings":
        return jc.Firings(int(text) if text.strip().isdecimal() else text.strip())
    formulas, named = [], {}
    for argument in names([text]) or ():
        if keyword := re.fullmatch(r"(start|lags)\s*=(?!=)\s*\[?(.*?)\]?", argument):
            values = numbers([keyword[2]], keyword[1])
            named[keyword[1]] = single(values) if "[" not in argument else values
        else:
            formulas.append(_observable(argument))
    try:
        return getattr(jc, kind)(*formulas, **named)
    except TypeError:
        raise ModelError(f"Write {kind}({OBSERVABLES[kind]}).") from None


def _observable(text: str) -> Any:
    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    return _call(call[1], call[2]) if call and call[1] in OBSERVABLES else text


def observed(texts: list[str] | None) -> Any:
    return single(list(map(_observable, names(texts) or ()))) if texts else None


def start_of(text: str | None) -> Any:
    if text is None or text == "stationary":
        return text
    if Path(text).suffix.lower() != ".nc":
        raise ModelError(f"--start takes 'stationary' or a result saved as .nc, not '{text}'.")
    return jc.load_result(text)


def laws(texts: list[str] | None) -> dict[str, str] | None:
    return dict(map(_assignment, names(texts) or ())) or None


def fitted(net: "jc.Network", texts: list[str] | None) -> Any:
    """Names; or, if any has a starting value, a mapping."""
    listed = names(texts)
    if not listed or not any("=" in text for text in listed):
        return listed
    known = {**net.species, **net.parameters}
    starts = (text if "=" in text else f"{text}={known.get(text, 1)}" for text in listed)
    return {name: _number(value, name) for name, value in map(_assignment, starts)}


def bounds(texts: list[str] | None) -> dict[str, Any]:
    return {
        name: [_number(end, f"--bounds {name}") if end.strip() else None for end in text.split(":")]
        for name, text in map(_assignment, names(texts) or ())
    }


def sweep(texts: list[str] | None) -> dict[str, list[float]]:
    return {
        name: numbers([values], f"--over {name}") for name, values in map(_assignment, texts or ())
    }


def subject(net: "jc.Network", fast: list[str] | None) -> Any:
    """The network, or under --fast its averaged process."""
    listed = names(fast)
    if not listed:
        return net
    if listed == ["auto"]:
        return jc.averaged(net)
    return jc.averaged(net, [int(name) if name.isdecimal() else name for name in listed])
