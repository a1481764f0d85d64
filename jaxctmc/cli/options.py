"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxctmc.algorithms import registry
from jaxctmc.cli.values import OBSERVABLES


def option(text: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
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
    option(
        "A species, a formula, or one of "
        + ", ".join(f"{kind}({arguments})" for kind, arguments in OBSERVABLES.items())
        + ". Repeat it for more. By default, the groups of a .net file.",
        metavar="FORMULA",
    ),
]
Time = Annotated[
    list[str],
    option(
        "A time, a list like 1,2,5, or START:STOP:COUNT.",
        None,
        "--time",
        "--times",
        metavar="TIMES",
    ),
]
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
    Path, typer.Argument(help="A CSV, TSV or xlsx table of times and measurements, long or wide.")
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


def method_option(question: str) -> Any:
    names = [name for name in registry.entries_for(question) if name != "auto"]
    return option(f"auto (the default), {registry.listed(names)}.", metavar="NAME")
