"""Tables for a terminal and for a notebook, with each number cut to what its error supports."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

PRINTED_ROWS, PRINTED_COLUMNS = 40, 14
ERROR_DIGITS = 2  # With one, rounding could move a number by half of its error.
PLAIN_DIGITS = 5  # Of a number whose error is not known, or is 0.
MOST_DIGITS = 10  # Past these, a solver's own rounding shows.
MOST_DECIMALS, LARGEST_PLAIN = 6, 1e10  # Past either, a number gets an exponent.
# Jupyter would typeset what stands between two dollar signs, and a user's names may hold them.
NO_MATHS = "tex2jax_ignore mathjax_ignore"

Block: TypeAlias = "str | pd.DataFrame"  # Of what a result shows.
Errors: TypeAlias = "Mapping[str, pd.Series]"  # By the column whose errors they are.
ErrorsOf: TypeAlias = "Callable[[pd.DataFrame], Errors]"


def _plain(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.{PLAIN_DIGITS}g}"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def to_its_error(value: float, error: float) -> str:
    """As 12.35 for an error of 0.27."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return _plain(value)
    decimals = ERROR_DIGITS - 1 - _exponent(error)
    if value and decimals > MOST_DIGITS - 1 - _exponent(value):
        return f"{value:.{MOST_DIGITS}g}"
    rounded = round(value, decimals) + 0.0  # The sum drops the sign of -0.
    is_small = decimals > MOST_DECIMALS and abs(rounded) < 10.0**-ERROR_DIGITS
    if not (is_small or abs(rounded) >= LARGEST_PLAIN):
        return f"{rounded:.{max(decimals, 0)}f}"
    return f"{rounded:.{_exponent(rounded) + decimals}e}" if rounded else "0"


def _rounded(table: pd.DataFrame, errors_of: ErrorsOf, rows: int) -> pd.DataFrame:
    """Of a long table only the ends are printed, so its middle is dropped first."""
    if len(table) > 2 * rows:
        table = table.iloc[[*range(rows), *range(-rows, 0)]]
    errors = {name: own for name, own in errors_of(table).items() if name in table}
    texts = {name: list(map(to_its_error, table[name], own)) for name, own in errors.items()}
    return table.assign(**texts)


def _layout(rows: int) -> dict[str, Any]:
    return {"index": False, "max_rows": rows, "max_cols": PRINTED_COLUMNS, "float_format": _plain}


def as_text(blocks: Iterable[Block], errors_of: ErrorsOf, rows: int) -> str:
    def shown(block: Block) -> str:
        if isinstance(block, str):
            return block
        return _rounded(block, errors_of, rows).to_string(**_layout(rows))

    return "\n".join(map(shown, blocks))


def as_html(blocks: Iterable[Block], errors_of: ErrorsOf) -> str:
    def shown(block: Block) -> str:
        if isinstance(block, str):
            return "<p>" + html.escape(block).replace("\n", "<br>") + "</p>"
        table = _rounded(block, errors_of, PRINTED_ROWS)
        return table.to_html(**_layout(PRINTED_ROWS), border=0, escape=True)

    return f'<div class="{NO_MATHS}">{"".join(map(shown, blocks))}</div>'
