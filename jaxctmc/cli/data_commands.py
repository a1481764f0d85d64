"""The commands that read a table of data."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc.cli import options as o
from jaxctmc.cli import values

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


def _with_notes_printed(result: "Result") -> "Result":
    """Those on how the table was read. The others have come as warnings."""
    from jaxctmc.io.definitions import Interpretation

    for note in result.notes:
        if isinstance(note, Interpretation):
            print(f"Note: {note}", file=sys.stderr)
    return result


def fit(
    net: "jc.Network",
    data: o.Data,
    parameters: Annotated[
        list[str] | None,
        typer.Option(
            "--parameters",
            "--wrt",
            help="What to fit, by default all. NAME=VALUE also gives a start, or adds noise.",
            metavar="NAMES",
        ),
    ] = None,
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
    t0: T0 = None,
    pool: Pool = None,
    sheet: Sheet = None,
    missing: Missing = None,
    decimal: o.Decimal = None,
    paths: o.Paths = None,
    seconds: o.Seconds = None,
    max_jumps: o.MaxJumps = 1e8,
    **shared: Any,
) -> "Result":
    """Estimate parameters from a table of data."""
    result = jc.fit(
        net,
        data,
        values.fitted(net, parameters),
        rows=rows,
        observed=values.laws(observed),
        method=values.filtering(method, particles),
        bounds=values.bounds(bounds),
        starts=starts,
        t0=t0,
        pool=values.names(pool),
        sheet=sheet,
        missing=missing,
        decimal=decimal,
        paths=paths,
        seconds=seconds,
        max_jumps=max_jumps,
        **shared,
    )
    return _with_notes_printed(result)


def loglikelihood(
    net: "jc.Network",
    data: o.Data,
    rows: o.Rows = "auto",
    observed: o.Observed = None,
    method: Annotated[str, o.method_option("loglikelihood")] = "auto",
    particles: o.Particles = None,
    t0: T0 = None,
    pool: Pool = None,
    sheet: Sheet = None,
    missing: Missing = None,
    decimal: o.Decimal = None,
    atol: o.Atol = None,
    seconds: o.Seconds = None,
    max_jumps: o.ParticleJumps = 1e6,
    **shared: Any,
) -> "Result":
    """Compute the log-likelihood of a table of data."""
    result = jc.loglikelihood(
        net,
        data,
        rows=rows,
        observed=values.laws(observed),
        method=values.filtering(method, particles),
        t0=t0,
        pool=values.names(pool),
        sheet=sheet,
        missing=missing,
        decimal=decimal,
        atol=atol,
        seconds=seconds,
        max_jumps=max_jumps,
        **shared,
    )
    return _with_notes_printed(result)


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
    predictive: Annotated[
        bool, typer.Option("--predictive", help="Let --plot show the data, not the pairs.")
    ] = False,
    t0: T0 = None,
    pool: Pool = None,
    sheet: Sheet = None,
    missing: Missing = None,
    decimal: o.Decimal = None,
    seconds: o.Seconds = None,
    max_jumps: o.ParticleJumps = 1e6,
    **shared: Any,
) -> "Result":
    """Sample the law of parameters given a table of data."""
    result = jc.posterior(
        net,
        data,
        values.laws(prior) or {},
        rows=rows,
        observed=values.laws(observed),
        method=values.filtering(method, particles),
        draws=draws,
        chains=chains,
        t0=t0,
        pool=values.names(pool),
        sheet=sheet,
        missing=missing,
        decimal=decimal,
        seconds=seconds,
        max_jumps=max_jumps,
        **shared,
    )
    return _with_notes_printed(result)
