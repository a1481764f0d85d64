"""The commands that read a table of data."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc.cli import options as o
from jaxctmc.cli import values
from jaxctmc.errors import ModelError

if TYPE_CHECKING:
    from jaxctmc.results.base import Result

T0 = Annotated[
    float | None,
    o.option("The time of the table at which the model starts.", None, "--t0", metavar="TIME"),
]
Pool = Annotated[
    list[str] | None,
    o.option("A column to ignore, though it groups the rows. Repeat it for more.", metavar="NAME"),
]
Sheet = Annotated[str | None, o.option("The sheet of a workbook.", metavar="NAME")]
Missing = Annotated[
    list[str] | None,
    o.option("A mark of a missing value, like ND. Repeat it for more.", metavar="TEXT"),
]
Time = Annotated[
    str | None,
    o.option("For a table without times: stationary, or the time of all rows.", metavar="TIME"),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        "--parameters",
        "--wrt",
        help="What to estimate, by default all. NAME=VALUE also gives a value, or adds noise.",
        metavar="NAMES",
    ),
]
Predictive = Annotated[bool, typer.Option("--predictive", help="Let --plot show the data in time.")]
Histograms = Annotated[bool, typer.Option("--histograms", help="Let --plot show histograms.")]
TABLE_FLAGS = (
    o.START,
    o.flag("time", Time),
    o.flag("t0", T0),
    o.flag("pool", Pool),
    o.flag("sheet", Sheet),
    o.flag("missing", Missing),
    o.flag("decimal", o.Decimal),
)
PARTICLE_JUMPS = o.flag("max_jumps", o.ParticleJumps, 1e6)
FIT_FLAGS = (*TABLE_FLAGS, o.PATHS, o.SECONDS, o.MAX_JUMPS)
LOGLIKELIHOOD_FLAGS = (*TABLE_FLAGS, o.ATOL, o.SECONDS, PARTICLE_JUMPS)
POSTERIOR_FLAGS = (*TABLE_FLAGS, o.SECONDS, PARTICLE_JUMPS)


def _with_notes_printed(result: "Result") -> "Result":
    o.print_interpretations(result.notes)
    return result


def _observation(observed: list[str] | None, method: str, particles: int | None) -> dict[str, Any]:
    return {"observed": values.laws(observed), "method": values.filtering(method, particles)}


def fit(
    net: "jc.Network",
    data: o.Data,
    parameters: Parameters = None,
    by: Annotated[
        list[str] | None,
        o.option("Fit each value of these columns, or each gene.", metavar="NAMES"),
    ] = None,
    interval: Annotated[
        list[str] | None, o.option("Also give that of a formula, like v/koff.", metavar="FORMULA")
    ] = None,
    predictive: Predictive = False,
    rows: Annotated[
        str, typer.Option(help="What a row is: cells, path, averages or auto.", metavar="KIND")
    ] = "auto",
    observed: o.Observed = None,
    method: Annotated[str, o.method_option("fit")] = "auto",
    particles: o.Particles = None,
    bounds: Annotated[
        list[str] | None, typer.Option(help="Like k=0.1:10, or k=0.1:.", metavar="NAME=LOW:HIGH")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(help="From how many points to search.", metavar="N")
    ] = None,
    **rest: Any,
) -> "Result":
    """Estimate parameters from a table of data."""
    rest |= {"rows": rows, "starts": starts, "bounds": values.bounds(bounds)}
    rest |= _observation(observed, method, particles)
    if by and predictive:
        raise ModelError("With --by, a plot has a point for each group, so leave out --predictive.")
    result = jc.fit(net, data, values.fitted(net, parameters), by=values.names(by), **rest)
    return _with_notes_printed(
        result.with_formulas(values.names(interval) or ()) if interval else result
    )


def loglikelihood(
    net: "jc.Network",
    data: o.Data,
    rows: o.Rows = "auto",
    observed: o.Observed = None,
    method: Annotated[str, o.method_option("loglikelihood")] = "auto",
    particles: o.Particles = None,
    **rest: Any,
) -> "Result":
    """Compute the log-likelihood of a table of data."""
    rest |= _observation(observed, method, particles)
    return _with_notes_printed(jc.loglikelihood(net, data, rows=rows, **rest))


def posterior(
    net: "jc.Network",
    data: o.Data,
    prior: Annotated[
        list[str],
        typer.Option(
            "--prior",
            "--priors",
            help="Like 'k=loguniform(0.1, 10)'. Repeat it for each parameter.",
            metavar="NAME=LAW",
            show_default=False,
        ),
    ],
    rows: o.Rows = "auto",
    observed: o.Observed = None,
    method: Annotated[str, o.method_option("posterior")] = "auto",
    particles: o.Particles = None,
    draws: Annotated[int, typer.Option(help="In all chains together.", metavar="N")] = 4000,
    chains: Annotated[int, typer.Option(help="How many to run.", metavar="N")] = 4,
    predictive: Predictive = False,
    histograms: Histograms = False,
    **rest: Any,
) -> "Result":
    """Sample the law of parameters given a table of data."""
    priors = values.laws(prior) or {}
    rest |= _observation(observed, method, particles)
    result = jc.posterior(net, data, priors, rows=rows, draws=draws, chains=chains, **rest)
    return _with_notes_printed(result)


def information(
    net: "jc.Network",
    times: Annotated[
        str, o.times_option("A time, a list like 1,2,5, START:STOP:COUNT, or stationary.")
    ],
    parameters: Parameters = None,
    observed: o.Observed = None,
    cells: Annotated[
        int | None, o.option("Give the best design for so many cells instead.", metavar="N")
    ] = None,
    criterion: Annotated[
        str, o.option("Of that design: D (the default) or A.", metavar="NAME")
    ] = "D",
    **rest: Any,
) -> "Result":
    """Compute the Fisher information of one cell at each time, or a design."""
    when = times if times == "stationary" else values.numbers([times], "--time")
    rest = {name: rest[name] for name in ("over", "start")} | {"observed": values.laws(observed)}
    found = jc.information(net, when, values.fitted(net, parameters), **rest)
    return found if cells is None else found.design(cells, criterion)
