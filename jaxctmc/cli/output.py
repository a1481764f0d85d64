"""Results to standard output and to files."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxctmc.cli.options import option
from jaxctmc.cli.values import names
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.io.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    from jaxctmc.results.base import Result

MOST_ROWS = 400
PLOT_FLAGS = {
    "ode": ("ode", True),
    "predictive": ("kind", "data"),
    "histograms": ("kind", "histograms"),
}


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".csv")


def _check_plot(path: Path) -> None:
    from jaxctmc.results.plots.canvas import check_format

    check_format(check_writable(path))


class Output:
    """Checks its paths at once, so that a long run is not lost to a typing error."""

    def __init__(
        self,
        out: Annotated[
            Path | None, option("Save the result as .nc or .csv.", "Output", metavar="FILE")
        ] = None,
        plot: Annotated[
            Path | None, option("Save a plot as .png, .svg or .pdf.", "Output", metavar="FILE")
        ] = None,
        as_json: Annotated[
            bool, option("Print JSON in place of a table.", "Output", "--json")
        ] = False,
        show: Annotated[
            list[str] | None,
            option("The species or observables to plot.", "Output", metavar="NAMES"),
        ] = None,
        log: Annotated[
            bool, option("Plot values on a logarithmic scale.", "Output", "--log")
        ] = False,
        log_x: Annotated[bool, option("The same for the other axis.", "Output", "--log-x")] = False,
        failed_path: Annotated[
            Path | None, option("If a path fails, save or plot it here.", "Output", metavar="FILE")
        ] = None,
    ) -> None:
        self._plot_flags = {"show": names(show), "log": log, "log-x": log_x}
        self._failed_path = failed_path
        self.out = out
        self.plot = plot
        self.as_json = as_json
        if out:
            from jaxctmc.results.base import check_suffix

            check_suffix(check_writable(out))
        if plot:
            _check_plot(plot)
        if failed_path and not _is_table(check_writable(failed_path)):
            _check_plot(failed_path)

    def drawing(self, flags: Mapping[str, object]) -> dict[str, Any]:
        """The arguments for the plot, from a command's own flags."""
        own = self._plot_flags
        given = [flag for flag in PLOT_FLAGS if flags.get(flag)]
        for flag in () if self.plot else [*given, *filter(own.get, own)]:
            raise ModelError(f"--{flag} is for a plot: add --plot FILE.")
        log = ("xy" if own["log"] else "x") if own["log-x"] else own["log"]
        return {"species": own["show"], "log": log, **dict(PLOT_FLAGS[flag] for flag in given)}

    @contextlib.contextmanager
    def keeping_failures(self) -> Iterator[None]:
        try:
            yield
        except SimulationError as error:
            file = self._failed_path
            if file and (path := error.path) is not None:
                (path.save if _is_table(file) else path.plot)(file)
                error.args = (f"{error} The path is in '{file}'.",)
            raise

    def __call__(self, result: "Result", drawing: dict[str, Any]) -> None:
        from jaxctmc.results.base import text_of

        try:
            if self.out:
                result.save(self.out)
            if self.plot:
                result.plot(self.plot, **drawing)
        finally:
            print(_as_json(result) if self.as_json else text_of(result, MOST_ROWS))


def _rows(table: "pd.DataFrame") -> list[dict]:
    return json.loads(table.to_json(orient="records", double_precision=15))


def _as_json(result: "Result") -> str:
    from jaxctmc.results.base import record_of

    record = {key: value for key, value in record_of(result).items() if key != "fitted"}
    record["table"] = _rows(result.to_dataframe())
    if (gradient := getattr(result, "sensitivity", None)) is not None:
        record["sensitivity"] = _rows(gradient.to_dataframe())
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda name: None), indent=1)
