"""The commands that ask more of saved fits and posteriors."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxctmc as jc
from jaxctmc.cli import options as o
from jaxctmc.cli import values
from jaxctmc.errors import ModelError
from jaxctmc.io.files import atomic, check_apart, check_writable

if TYPE_CHECKING:
    from jaxctmc.results.base import Result

Saved = Annotated[Path, typer.Argument(help="A result that was saved as .nc.", show_default=False)]
Seed = Annotated[int | None, o.option("By default, that of the saved result.", metavar="N")]


def _loaded(path: Path) -> Any:
    if not isinstance(result := jc.load_result(path), jc.Fit | jc.Posterior):
        raise ModelError(f"'{path}' holds neither a fit nor a posterior.")
    return result


def profile(
    result: Saved,
    of: Annotated[str, o.option("A parameter or a formula, like v/koff.", metavar="FORMULA")],
) -> "Result":
    """Compute the profile likelihood of a saved fit."""
    if not isinstance(fit := _loaded(result), jc.Fit):
        raise ModelError(f"'{result}' holds a posterior, and only a fit has profiles.")
    return fit.profile(of)


def forecast(
    result: Saved,
    time: Annotated[list[str] | None, o.times_option("By default, those of the rows.")] = None,
    paths: o.Paths = None,
    seed: Seed = None,
) -> "Result":
    """Draw the hidden paths behind a saved fit or posterior, and their future."""
    return _loaded(result).states(
        values.numbers(time, "--time") if time else None, paths, seed=seed
    )


def compare(
    results: Annotated[list[Path], typer.Argument(help="Fits, or posteriors, saved as .nc.")],
    replicates: Annotated[
        int | None, o.option("The most data sets of a bootstrap; 0 for none.", metavar="N")
    ] = None,
    seed: Seed = None,
    out: Annotated[Path | None, o.option("Save the table as .csv.", metavar="FILE")] = None,
) -> None:
    """Compare saved fits, or posteriors, of the same data."""
    from jaxctmc.results.base import PRINTED_ROWS, write_csv

    if out:
        if check_writable(out).suffix.lower() != ".csv":
            raise ModelError(f"Cannot save to '{out}': the name must end in .csv.")
        check_apart(out, "--out", {f"the result {path.stem}": path for path in results})
    are_distinct = len({path.stem for path in results}) == len(results)
    named = {path.stem if are_distinct else str(path): _loaded(path) for path in results}
    table = jc.compare(named, replicates=replicates, seed=seed).reset_index()
    if out:
        with atomic(out) as stream:
            write_csv(table, stream)
    print(table.to_string(index=False, max_rows=PRINTED_ROWS))
