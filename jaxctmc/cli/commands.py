"""The commands. Each imports the library only when it runs, so that `--help` is quick."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc.cli import data_commands, saved_commands, values
from jaxctmc.cli import options as o
from jaxctmc.cli.output import Output
from jaxctmc.errors import ModelError
from jaxctmc.io.files import check_apart

if TYPE_CHECKING:
    from jaxctmc.results.base import Result

GRID_STEPS = 20  # Up to a single time of `simulate`.

app = typer.Typer(
    help="Stochastic reaction networks: trajectories, sensitivities, steady states and "
    "distributions, with error bars.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxctmc {jc.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _flags(function: Callable) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    named = (p for p in parameters if p.name != "net" and p.kind != p.VAR_KEYWORD)
    return [p.replace(kind=p.KEYWORD_ONLY) for p in named]


def _values(flags: Iterable[inspect.Parameter], given: dict[str, Any]) -> dict[str, Any]:
    return {flag.name: given[flag.name] for flag in flags}


def _add(function: Callable, flags: list[inspect.Parameter]) -> Callable:
    function.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    function.__annotations__ = {p.name: p.annotation for p in flags}
    return app.command()(function)


@contextlib.contextmanager
def _saying_what_was_kept() -> Iterator[None]:
    """On Ctrl-C. Typer then exits with status 130, and would say nothing."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        notes = getattr(interrupt, "__notes__", [])
        print("Interrupted.", *notes[-1:], file=sys.stderr)
        raise


def _refuse_replacing(given: dict[str, Any]) -> None:
    """No output may be an input, or another output."""
    start = given.get("start") or ""
    files = {"the data": given.get("data"), "the file of --start": values.start_file(start)}
    files["the model"] = given["model"]
    for name, file in map(values.assignment, given["inputs"] or ()):
        files[f"the table of --input {name}"] = file
    taken = {role: f for role, f in files.items() if f and os.path.isfile(os.path.expanduser(f))}
    for name in ("checkpoint", "out", "plot", "failed_path"):
        if path := given.get(name):
            flag = f"--{name.replace('_', '-')}"
            check_apart(path, flag, taken)
            taken[f"the file of {flag}"] = path


def command(*shared: inspect.Parameter) -> Callable[[Callable], Callable]:
    """Give a command these flags, and those of the model, execution and output, which all have.

    Those that it does not name come as the library's keyword arguments, for it to pass on.
    """

    def add(function: Callable) -> Callable:
        flag_sets = [_flags(o.network), _flags(function), shared, _flags(o.running), _flags(Output)]

        @functools.wraps(function)
        def wrapped(**given: Any) -> None:
            model, own, rest, running, output = (_values(flags, given) for flags in flag_sets)
            _refuse_replacing(given)
            with _saying_what_was_kept():
                deliver, net = Output(**output), o.network(**model)
                drawing = deliver.drawing(own)
                with o.running(**running) as execution, deliver.keeping_failures():
                    deliver(function(net, **own, **values.arguments(rest), **execution), drawing)

        return _add(wrapped, [p for flags in flag_sets for p in flags])

    return add


def _show_result(model: dict[str, Any], output: dict[str, Any]) -> None:
    if any(model[flag.name] != flag.default for flag in _flags(o.network)[1:]):
        raise ModelError(f"'{model['model']}' is a saved result, which no flag of a model changes.")
    deliver, result = Output(**output), jc.load_result(model["model"])
    for note in result.notes:
        print(f"Warning: {note}", file=sys.stderr)
    deliver(result, deliver.drawing({}))


def show(**given: Any) -> None:
    """Print a model as it was understood, or a result that was saved as .nc."""
    from jaxctmc.cli.describe import describe

    model, output = _values(_flags(o.network), given), _values(_flags(Output), given)
    if Path(model["model"]).suffix.lower() == ".nc":
        _refuse_replacing(given)
        return _show_result(model, output)
    if output["out"] or output["plot"]:
        raise ModelError("With show, --out and --plot are for a result that was saved as .nc.")
    print(describe(o.network(**model), output["as_json"]))


_add(show, _flags(o.network) + _flags(Output))


@app.command()
def examples() -> None:
    """List the example models. Any command takes one's name in place of a file."""
    width = max(map(len, jc.models.__all__))
    for name in jc.models.__all__:
        summary, *_ = getattr(jc.models, name).__doc__.splitlines()
        print(f"{name:{width}}  {summary}")


@command(o.OVER, o.START, o.PATHS, o.SECONDS, o.MAX_JUMPS)
def simulate(
    net: "jc.Network",
    time: o.Time,
    method: Annotated[str, o.method_option("simulate")] = "auto",
    leap_step: o.LeapStep = None,
    leap_tolerance: o.LeapTolerance = None,
    allow_bias: o.AllowBias = False,
    moments: Annotated[
        bool, typer.Option("--moments", help="Keep only means and standard deviations.")
    ] = False,
    jumps: Annotated[
        bool, typer.Option("--jumps", help="Keep every jump, of one path unless --paths is given.")
    ] = False,
    ode: Annotated[
        bool, typer.Option("--ode", help="Lay the rate equations over the --plot.")
    ] = False,
    fast: o.Fast = None,
    **rest: Any,
) -> "Result":
    """Simulate paths. A single --time gives 21 points from 0 to it."""
    times = values.numbers(time, "--time")
    if len(times) == 1 and times[0] > 0:
        times = [times[0] * i / GRID_STEPS for i in range(GRID_STEPS + 1)]
    if moments and jumps:
        raise ModelError("Give --moments or --jumps, not both.")
    keep = "moments" if moments else "jumps" if jumps else "paths"
    subject, chosen = values.subject(net, fast), values.chosen(method, leap_step, leap_tolerance)
    return jc.simulate(subject, times, method=chosen, allow_bias=allow_bias, keep=keep, **rest)


@command(o.method_flag("expectation"), *o.LEAPS, *o.AT_FIXED_TIMES)
def expectation(
    net: "jc.Network", time: o.Time, of: o.Of = None, fast: o.Fast = None, **rest: Any
) -> "Result":
    """Estimate an observable: a mean, a probability, a variance or a passage time."""
    subject = values.subject(net, fast)
    return jc.expectation(subject, values.observed(of), values.times(time), **rest)


@command(o.method_flag("sensitivity"), *o.LEAPS, *o.AT_FIXED_TIMES)
def sensitivity(
    net: "jc.Network",
    time: o.Time,
    of: o.Of = None,
    wrt: o.Wrt = None,
    relative: o.Relative = False,
    fast: o.Fast = None,
    **rest: Any,
) -> "Result":
    """Rank the parameters, by default all, by their effect on an observable."""
    subject, observables = values.subject(net, fast), values.observed(of)
    gradient = jc.sensitivity(subject, observables, values.times(time), values.names(wrt), **rest)
    return gradient.relative() if relative else gradient


@command(o.method_flag("hessian"), *o.AT_FIXED_TIMES)
def hessian(
    net: "jc.Network",
    time: o.Time,
    of: o.Of = None,
    wrt: o.Wrt = None,
    fast: o.Fast = None,
    **rest: Any,
) -> "Result":
    """Estimate second derivatives of the mean of an observable."""
    subject = values.subject(net, fast)
    return jc.hessian(subject, values.observed(of), values.times(time), values.names(wrt), **rest)


@command(o.OVER, *o.EFFORT)
def stationary(
    net: "jc.Network",
    of: o.Of = None,
    wrt: o.Wrt = None,
    relative: o.Relative = False,
    method: Annotated[str, o.method_option("stationary")] = "auto",
    fast: o.Fast = None,
    **rest: Any,
) -> "Result":
    """Estimate a steady-state average, and with --wrt its gradient.

    With --relative, the gradient is by all parameters unless --wrt names some. Under ParRep,
    --fast defines the metastable sets.
    """
    subject, chosen = values.subject(net, fast), method
    if method.endswith("parrep") and fast:
        reactions = None if subject.fast == "auto" else subject.fast
        subject, chosen = net, jc.methods.ParRep(method, fast=reactions)
    parameters = values.names(wrt) or (list(net.parameters) if relative else None)
    steady = jc.stationary(subject, values.observed(of), parameters, method=chosen, **rest)
    return steady.relative() if relative else steady


@command(o.method_flag("distribution"), *o.LEAPS, *o.AT_FIXED_TIMES)
def distribution(
    net: "jc.Network",
    time: Annotated[
        str, o.times_option("A time, a list like 1,2,5, START:STOP:COUNT, or stationary.")
    ],
    species: Annotated[
        list[str] | None,
        typer.Option("--species", "--of", help="The species, by default all.", metavar="NAMES"),
    ] = None,
    **rest: Any,
) -> "Result":
    """Estimate the joint law of species, at given times or at the steady state."""
    when = time if time == "stationary" else values.times([time])
    return jc.distribution(net, when, values.names(species), **rest)


command(*data_commands.FIT_FLAGS)(data_commands.fit)
command(*data_commands.LOGLIKELIHOOD_FLAGS)(data_commands.loglikelihood)
command(*data_commands.POSTERIOR_FLAGS)(data_commands.posterior)
command(o.OVER, o.START)(data_commands.information)


def _of_saved(function: Callable) -> None:
    """Add a command that gives a result from a saved one."""

    @functools.wraps(function)
    def wrapped(**given: Any) -> None:
        _refuse_replacing(given | {"model": given["result"], "inputs": None})
        deliver = Output(**_values(_flags(Output), given))
        drawing = deliver.drawing({})
        deliver(function(**_values(_flags(function), given)), drawing)

    _add(wrapped, _flags(function) + _flags(Output))


_of_saved(saved_commands.profile)
_of_saved(saved_commands.forecast)
app.command()(saved_commands.compare)


@app.command()
def check_gpu(
    paths: Annotated[int, typer.Option(help="For each job.", metavar="N")] = 2**18,
) -> None:
    """Run the same seeded jobs on the GPU and the CPU, compare them, and print their speeds."""
    from jaxctmc.cli.gpu_check import check

    if not check(paths):
        raise typer.Exit(1)
