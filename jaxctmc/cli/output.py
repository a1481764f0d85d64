"""Results to standard output and to files."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ..network.files import check_writable

MOST_ROWS = 400


class Output:
    """Checks its paths at once, so that a long run is not lost to a typing error."""

    def __init__(
        self,
        out: Annotated[
            Path | None, typer.Option(help="Save the result as .nc or .csv.", metavar="FILE", rich_help_panel="Output")
        ] = None,
        plot: Annotated[
            Path | None,
            typer.Option(help="Save a plot as .png, .svg or .pdf.", metavar="FILE", rich_help_panel="Output"),
        ] = None,
        as_json: Annotated[
            bool, typer.Option("--json", help="Print JSON in place of a table.", rich_help_panel="Output")
        ] = False,
    ) -> None:
        self.out, self.plot, self.as_json = out, plot, as_json
        if out:
            from ..results.base import check_suffix

            check_suffix(check_writable(out))
        if plot:
            from ..results.plots import check_format

            check_format(check_writable(plot))

    def __call__(self, result: Any) -> None:
        try:
            if self.out:
                result.save(self.out)
            if self.plot:
                result.plot(self.plot)
        finally:
            print(_as_json(result) if self.as_json else result._text(MOST_ROWS, notes=False))


def _rows(table: Any) -> list[dict]:
    return json.loads(table.to_json(orient="records", double_precision=15))


def _as_json(result: Any) -> str:
    record = {key: value for key, value in result._record().items() if key != "fitted"}
    record["table"] = _rows(result.to_dataframe())
    if getattr(result, "sensitivity", None) is not None:
        record["sensitivity"] = _rows(result.sensitivity.to_dataframe())
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda name: None), indent=1)


def describe(net: Any, as_json: bool) -> str:
    """The model as it was understood."""
    from ..network.expression import add, sym
    from ..network.structure import conservation_laws

    model = net._model
    laws = conservation_laws(model) if len(model.species) <= 400 else []
    sections = {
        "species": dict(net.species),
        "parameters": dict(net.parameters),
        "reactions": [{"name": c.name, "equation": c.equation, "propensity": repr(c.propensity)} for c in model.channels],
        "rules": {name: repr(model.meanings[name]) for name in model.derived},
        "events": [{"name": t.name, "trigger": repr(t.condition), "sets": ", ".join(f"{k} = {e}" for k, e in t.assignments)} for t in model.triggers],
        "conservation laws": {
            repr(add(*(sym(s) * n for s, n in law.items()))): sum(n * net.species[s] for s, n in law.items())
            for law in laws if not any(name in law for t in model.triggers for name, _ in t.assignments)
        },
        "held constant": sorted(model.constant),
        "warnings": [*model.notes, *["Conservation laws are not listed above 400 species."] * (len(model.species) > 400)],
    }  # fmt: skip
    if as_json:
        return json.dumps({key.replace(" ", "_"): value for key, value in sections.items()}, indent=1)
    lines = [repr(net)[1:-1]]
    for title, items in sections.items():
        if isinstance(items, dict):
            rows = [[name, f"= {value}"] for name, value in items.items()]
        else:
            rows = [
                [item] if isinstance(item, str) else [str(i), *dict.fromkeys(item.values())]
                for i, item in enumerate(items)
            ]
        widths = [
            min(max(len(row[j]) for row in rows if j < len(row)), 40) for j in range(max(map(len, rows), default=0))
        ]
        lines += ["", title.capitalize()] * bool(rows)
        lines += [
            "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip()
            for row in rows
        ]
    return "\n".join(lines)
