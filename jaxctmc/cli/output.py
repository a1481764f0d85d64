"""Results to standard output and to files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxctmc.errors import ModelError
from jaxctmc.io.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    from jaxctmc.results.base import Result

MOST_ROWS = 400
PLOT_FLAGS = {"ode": ("ode", True), "predictive": ("kind", "data")}


class Output:
    """Checks its paths at once, so that a long run is not lost to a typing error."""

    def __init__(
        self,
        out: Annotated[
            Path | None,
            typer.Option(
                help="Save the result as .nc or .csv.", metavar="FILE", rich_help_panel="Output"
            ),
        ] = None,
        plot: Annotated[
            Path | None,
            typer.Option(
                help="Save a plot as .png, .svg or .pdf.", metavar="FILE", rich_help_panel="Output"
            ),
        ] = None,
        as_json: Annotated[
            bool,
            typer.Option(
                "--json", help="Print JSON in place of a table.", rich_help_panel="Output"
            ),
        ] = False,
    ) -> None:
        self.out = out
        self.plot = plot
        self.as_json = as_json
        if out:
            from jaxctmc.results.base import check_suffix

            check_suffix(check_writable(out))
        if plot:
            from jaxctmc.results.plots import check_format

            check_format(check_writable(plot))

    def drawing(self, flags: Mapping[str, object]) -> dict[str, object]:
        """The arguments for the plot, from a command's own flags."""
        given = [flag for flag in PLOT_FLAGS if flags.get(flag)]
        if given and not self.plot:
            raise ModelError(f"--{given[0]} is for a plot: add --plot FILE.")
        return dict(PLOT_FLAGS[flag] for flag in given)

    def __call__(self, result: "Result", drawing: dict[str, object]) -> None:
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
