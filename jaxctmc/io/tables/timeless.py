"""A table without times, as one that has them."""

from collections.abc import Iterator, Sequence

from jaxctmc.io.tables.cells import is_numeric, tidy
from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.header import is_comment
from jaxctmc.io.tables.sheets import Sheet


def _is_data(row: Sequence[str]) -> bool:
    return any(map(is_numeric, row)) and not is_comment(row[0])


def with_times(sheet: Sheet, vocabulary: Vocabulary) -> Sheet:
    """With a last column of times that are all 0, unless it has times already."""
    head = list(sheet.head())
    end = next((i for i, row in enumerate(head) if _is_data(row) and len(row) >= len(head[-1])), 0)
    above = [i for i, row in enumerate(head[:end]) if any(row)]
    if not above or any(vocabulary.time_column(head[i]) is not None for i in above):
        return sheet
    named = [i for i in above if any(vocabulary.heading(text).name for text in head[i])]
    top = max(named, key=lambda i: sum(map(bool, head[i])), default=above[-1])
    titles = head[top][1:] if head[top][:1] == ["#"] else head[top]
    width = max(len(titles), len(head[end]))

    def rows() -> Iterator[Sequence[object]]:
        for i, row in enumerate(sheet.rows()):
            if i == top:
                yield [*[""] * (width - len(titles)), *titles, "time"]  # R's row names have none.
            elif i < end or not (any(row) or _is_data(list(map(tidy, row)))):
                yield row
            else:
                is_data = len(row) == width or _is_data(list(map(tidy, row)))
                yield [*row[:width], *[""] * (width - len(row)), *["0"] * is_data, *row[width:]]

    return sheet._replace(rows=rows)
