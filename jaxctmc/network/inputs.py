"""Quantities that a table gives as functions of time."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import one_of, positive
from jaxctmc.definition.model import Definition, varying
from jaxctmc.definition.reaction import Trigger
from jaxctmc.definition.validity import check_model
from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.expression import TIME, Expr, apply, num, sym

INTERPOLATIONS = ("linear", "step")


def _numbers(given: Sequence[float], what: str) -> tuple[float, ...]:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(
            f"The {what} of an input must be a list of finite numbers, not {shorten(repr(given))}."
        )
    return tuple(numbers.tolist())


@dataclasses.dataclass(frozen=True)
class Input:
    """A function of time from a table. Before and after it, its first and last values hold.

    Args:
        times: In rising order. With `linear`, a time that stands twice is a sudden change.
        values: One for each time.
        between: `linear` joins the values by lines, and `step` holds each until the next time.
        time_unit: That of the times, in seconds. They are converted if the model declares its own.

    Example:
        >>> import jaxctmc as jc
        >>> dose = jc.Input([0, 1], [30, 0], between="step")
        >>> births = [jc.Reaction("0 -> X", rate="dose")]
        >>> net = jc.Network({"X": 0}, reactions=births, inputs={"dose": dose})
        >>> round(float(jc.expectation(net, "X", 5, seed=1).value))
        30
    """

    times: Sequence[float]
    values: Sequence[float]
    between: str = "linear"
    time_unit: float | None = None

    def __post_init__(self) -> None:
        times, values = _numbers(self.times, "times"), _numbers(self.values, "values")
        one_of(self.between, "between", INTERPOLATIONS)
        if self.time_unit is not None:
            positive(self.time_unit, "time_unit")
        if len(times) != len(values):
            raise ModelError(f"An input has {len(times)} times, but {len(values)} values.")
        if len(times) > limits.INPUT_ROWS:
            raise ModelError(f"An input has more than {limits.INPUT_ROWS:,} times, the limit.")
        gaps = np.diff(times)
        is_repeated = (gaps == 0) & (self.between == "step" or np.r_[False, gaps[:-1] == 0])
        for i in np.flatnonzero((gaps < 0) | is_repeated)[:1]:
            raise ModelError(
                f"The times of an input must rise, but {times[i + 1]:g} follows {times[i]:g}."
            )
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)

    @staticmethod
    def read(
        table: Any,
        name: str,
        between: str = "linear",
        *,
        sheet: str | int | None = None,
        decimal: str | None = None,
        time_unit: float | None = None,
    ) -> "Input":
        """Read an input from a table.

        Args:
            table: A CSV, TSV or xlsx file, or a DataFrame. It has just two columns, or else one
                called `time` and one called `name`.
            name: That of the column of values.
            between: `linear` or `step`.
            sheet: That of a workbook, by its name or by its place from 0.
            decimal: The decimal mark, where the table leaves it open.
            time_unit: The model's, in seconds, for a table whose times have several units.

        Returns:
            An `Input`.

        Example:
            >>> import pandas as pd, jaxctmc as jc
            >>> jc.Input.read(pd.DataFrame({"time": [0, 6], "light": [0, 1]}), "light").values
            (0.0, 1.0)
        """
        from jaxctmc.io.tables import read_series

        found = read_series(table, name, decimal=decimal, sheet=sheet, time_unit=time_unit)
        return Input(found.times.tolist(), found.values[:, 0].tolist(), between, found.time_unit)


def _pieces(table: Input) -> Iterator[tuple[float, dict[str, float]]]:
    """For each linear piece of the input, the time at which it begins and its coefficients."""
    times, values = table.times, table.values
    rows = zip(times, values, [*times[1:], np.inf], [*values[1:], values[-1]], strict=True)
    for begin, level, end, next_level in [(-np.inf, values[0], times[0], values[0]), *rows]:
        if end > max(begin, 0):
            is_flat = table.between == "step" or level == next_level
            slope = 0.0 if is_flat else (next_level - level) / (end - begin)
            # The line is measured from its lower end, so that rounding cannot take it below that.
            since, level = (end, next_level) if slope < 0 else (begin, level)
            yield begin, {"level": level, "slope": slope, "since": since if slope else 0.0}


def _with_input(definition: Definition, name: str, table: Input) -> Definition:
    """Replace a parameter by a rule `level + slope * (time - since)`, whose coefficients timed
    events set.
    """
    (_, first), *later = pieces = list(_pieces(table))
    has_slopes = any(numbers["slope"] for _, numbers in pieces)
    names = {part: f"{name}.{part}" for part in (first if has_slopes else ["level"])}
    now = {part: sym(varying(names[part])) for part in names}
    meaning: Expr = now["level"]
    if has_slopes:
        meaning += now["slope"] * (TIME - now["since"])
    changes = []
    for begin, numbers in later:
        assignments = tuple((now[part].value, num(numbers[part])) for part in names)
        changes.append(Trigger(f"{name} at {begin!r}", apply("geq", TIME, begin), assignments))
    at_start = num(first["level"] - first["slope"] * first["since"])
    model = definition.model.with_symbols({name: meaning}, {name: at_start})
    model = dataclasses.replace(
        model,
        meanings={**model.meanings, **{names[part]: now[part] for part in names}},
        triggers=(*changes, *model.triggers),
        dynamic={**model.dynamic, **{now[part].value: num(first[part]) for part in names}},
        derived=(*model.derived, name),
    )
    given = {key: value for key, value in definition.given.items() if key != name}
    return Definition(model, tuple(key for key in definition.parameters if key != name), given)


def with_inputs(definition: Definition, inputs: Mapping[str, Input]) -> Definition:
    """The definition with each input in place of the parameter of that name."""
    if not isinstance(inputs, Mapping) or not all(isinstance(i, Input) for i in inputs.values()):
        raise ModelError("inputs= maps names to tables, like {'light': jc.Input(times, values)}.")
    for name, table in inputs.items():
        key = definition.key_of(name)
        if definition.model.meanings.get(key) is not sym(key):
            raise ModelError(
                f"An input can replace only a parameter that nothing changes, not '{name}'."
            )
        if table.time_unit and (unit := definition.model.time_unit):
            times = [time * table.time_unit / unit for time in table.times]
            table = table if unit == table.time_unit else Input(times, table.values, table.between)
        definition = _with_input(definition, key, table)
    check_model(definition.model)
    return definition
