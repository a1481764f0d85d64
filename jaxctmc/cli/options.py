"""The flags that several commands share, among them those for the model and for how it runs."""

import contextlib
import inspect
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc.cli.values import OBSERVABLES, assignment, names, number
from jaxctmc.errors import ModelError, needs_extra, unknown
from jaxctmc.tasks import registry


def option(text: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False
    )


def times_option(text: str) -> Any:
    return option(text, None, "--time", "--times", metavar="TIMES")


def flag(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    """One that a command passes on to the library, and so need not name in its signature."""
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


Model = Annotated[
    str,
    typer.Argument(
        help="An SBML, Antimony or BioNetGen .net file, or a name from `jaxctmc examples`.",
        show_default=False,
    ),
]
Of = Annotated[
    list[str] | None,
    option(
        "A species, a formula, or one of "
        + ", ".join(f"{kind}({arguments})" for kind, arguments in OBSERVABLES.items())
        + ". Repeat it for more. By default, the groups of a .net file.",
        metavar="FORMULA",
    ),
]
Time = Annotated[list[str], times_option("A time, a list like 1,2,5, or START:STOP:COUNT.")]
Wrt = Annotated[
    list[str] | None, option("The parameters to differentiate by, like k1,k2.", metavar="NAMES")
]
AllowBias = Annotated[
    bool, option("Let auto pick finite differences, or leaps.", None, "--allow-bias")
]
LeapStep = Annotated[float | None, option("A fixed step for tau-leap.", metavar="TIME")]
LeapTolerance = Annotated[
    float | None, option("The share by which a rate may change in a leap.", metavar="SHARE")
]
Over = Annotated[
    list[str] | None,
    option("Sweep a parameter or count, like k=1,2,4 or k=1:4:7.", metavar="NAME=VALUES"),
]
Start = Annotated[
    str | None,
    option(
        "'stationary', or paths or a law saved as .nc; FILE@T at the model's time T.",
        metavar="FROM",
    ),
]
Relative = Annotated[bool, option("Give d ln value / d ln parameter.", None, "--relative")]
Fast = Annotated[
    list[str] | None,
    option(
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
Rtol = Annotated[float | None, option("Relative half-width of the 95% interval.", "Effort")]
Atol = Annotated[float | None, option("Absolute half-width of the 95% interval.", "Effort")]
Seconds = Annotated[float | None, option("Time to spend, compilation excluded.", "Effort")]
MaxJumps = Annotated[
    float, option("Jumps after which a path is a runaway; by default 1e8.", "Effort", metavar="N")
]
ParticleJumps = Annotated[
    float,
    option("Jumps between two rows that drop a particle; by default 1e6.", "Effort", metavar="N"),
]
Data = Annotated[
    Path, typer.Argument(help="A CSV, TSV or xlsx table, long or wide; or with --by, an .h5ad.")
]
Rows = Annotated[str, option("What a row is: path, cells or auto.", metavar="KIND")]
Observed = Annotated[
    list[str] | None,
    option("A column's law, like 'prey=normal(A, 10)'. Repeat it for more.", metavar="COLUMN=LAW"),
]
Particles = Annotated[int | None, option("Of the filter; by default it chooses.", metavar="N")]
Decimal = Annotated[
    str | None, option("The decimal mark, if the table leaves it open.", metavar="MARK")
]

OVER, START, PATHS = flag("over", Over), flag("start", Start), flag("paths", Paths)
ATOL, SECONDS = flag("atol", Atol), flag("seconds", Seconds)
MAX_JUMPS = flag("max_jumps", MaxJumps, 1e8)
LEAPS = (flag("leap_step", LeapStep), flag("leap_tolerance", LeapTolerance))
EFFORT = (PATHS, flag("rtol", Rtol), ATOL, SECONDS)
AT_FIXED_TIMES = (flag("allow_bias", AllowBias, False), OVER, START, *EFFORT, MAX_JUMPS)


def method_option(question: str) -> Any:
    names = [name for name in registry.entries_for(question) if name != "auto"]
    return option(f"auto (the default), {registry.listed(names)}.", metavar="NAME")


def method_flag(question: str) -> inspect.Parameter:
    return flag("method", Annotated[str, method_option(question)], "auto")


def print_interpretations(notes: Iterable[str]) -> None:
    """Print the notes on how a file was read. The others have come as warnings."""
    from jaxctmc.io.definitions import Interpretation

    for note in notes:
        if isinstance(note, Interpretation):
            print(f"Note: {note}", file=sys.stderr)


def network(
    model: Model,
    values: Annotated[
        list[str] | None,
        option("Set a parameter or an initial count.", "Model", "--set", metavar="NAME=VALUE"),
    ] = None,
    molecules_per_unit: Annotated[
        str | None,
        option(
            "Molecules in one unit of the file's amounts, or 'declared' for its own units.",
            "Model",
            metavar="NUMBER",
        ),
    ] = None,
    round_amounts: Annotated[
        bool, option("Round amounts that are not whole.", "Model", "--round-amounts")
    ] = False,
    constant: Annotated[
        list[str] | None,
        option("Species that reactions leave unchanged.", "Model", metavar="NAMES"),
    ] = None,
    split_differences: Annotated[
        bool | None,
        option(
            "Whether a law like k * (N - A) is the net rate of two directions.",
            "Model",
            "--split-differences/--no-split-differences",
        ),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        option(
            "Take a parameter from a table of times and values.",
            "Model",
            "--input",
            metavar="NAME=FILE",
        ),
    ] = None,
    between: Annotated[
        str,
        option(
            "The rows of --input are joined as linear (the default) or step.",
            "Model",
            metavar="HOW",
        ),
    ] = "linear",
    input_sheet: Annotated[
        str | None, option("The sheet of a workbook in --input.", "Model", metavar="NAME")
    ] = None,
    input_decimal: Annotated[
        str | None,
        option("The decimal mark of --input, if it leaves that open.", "Model", metavar="MARK"),
    ] = None,
    steps: Annotated[
        list[str] | None,
        option(
            "Change a parameter at a time, like k=2@10.",
            "Model",
            "--step",
            metavar="NAME=VALUE@TIME",
        ),
    ] = None,
) -> "jc.Network":
    if not Path(model).is_file() and re.fullmatch(r"\w+", model):
        if model not in jc.models.__all__:
            known = [*jc.models.__all__, *filter(os.path.isfile, os.listdir())]
            raise unknown("file or example", model, known)
        if molecules_per_unit is not None or constant:
            raise ModelError(
                "--molecules-per-unit and --constant apply to a model file, not to an example."
            )
        net = getattr(jc.models, model)()
    else:
        reading: dict[str, Any] = {
            "round_amounts": round_amounts,
            "constant": names(constant) or (),
        }
        if (given := molecules_per_unit) is not None:
            scale = given if given == "declared" else number(given, "--molecules-per-unit")
            reading["molecules_per_unit"] = scale
        net = jc.load(Path(model), split_differences=split_differences, **reading)
        print_interpretations(net.notes)
    if inputs:
        from jaxctmc.network.network import definition_of

        how: dict[str, Any] = {"sheet": input_sheet, "decimal": input_decimal}
        how["time_unit"] = definition_of(net).model.time_unit
        files = dict(map(assignment, inputs))
        net = net.with_inputs({n: jc.Input.read(files[n], n, between, **how) for n in files})
    changed = {name: number(text, f"--set {name}") for name, text in map(assignment, values or ())}
    net = net.with_values(changed)
    return net.with_inputs(_steps(net, steps)) if steps else net


def _steps(net: "jc.Network", texts: list[str]) -> dict[str, "jc.Input"]:
    changes: dict[str, dict[float, float]] = {}
    for name, text in map(assignment, texts):
        if name not in net.parameters:
            raise unknown("parameter", name, net.parameters, "--step")
        value, sign, time = text.partition("@")
        if not sign or not number(time, "--step") > 0:
            raise ModelError(f"Write --step as {name}=VALUE@TIME, with a time after 0.")
        changes.setdefault(name, {0: net.parameters[name]})[float(time)] = number(value, "--step")
    return {
        name: jc.Input(sorted(own), [own[time] for time in sorted(own)], "step")
        for name, own in changes.items()
    }


@contextlib.contextmanager
def running(
    seed: Annotated[
        int | None,
        option("Fixes the answer; by default a fresh one is drawn and shown.", "Execution"),
    ] = None,
    threads: Annotated[
        int | None, option("CPU threads; by default all cores.", "Execution")
    ] = None,
    devices: Annotated[int | None, option("How many of JAX's devices to use.", "Execution")] = None,
    scheduler: Annotated[
        str | None, option("The address of a Dask scheduler.", "Execution", metavar="ADDRESS")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        option("Keep finished blocks here, and resume from them.", "Execution", metavar="FILE"),
    ] = None,
) -> Iterator[dict[str, Any]]:
    with contextlib.ExitStack() as stack:
        client = None
        if scheduler is not None:
            distributed = needs_extra("distributed", "dask")
            client = stack.enter_context(distributed.Client(scheduler, timeout=10))
        yield {"seed": seed, "execution": jc.Execution(threads, devices, client, checkpoint)}
