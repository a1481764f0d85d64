"""What the text of a flag means as a Python argument."""

import math
import re
import sys
from pathlib import Path
from typing import Any

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.errors import ModelError
from jaxctmc.tasks import registry

# With the arguments of each.
OBSERVABLES = {
    "Integral": "f, start=0",
    "TimeAverage": "f, start=0",
    "Variance": "f",
    "Fano": "f",
    "CV": "f",
    "Covariance": "f, g",
    "Correlation": "f, g",
    "Autocorrelation": "f, lags=0:10:11",
    "Reached": "condition",
    "FirstPassage": "condition, cap=inf",
    "Firings": "reaction",
}


def chosen(method: str, step: float | None, tolerance: float | None) -> Any:
    """The method's name, or the settings that the flags for leaps give."""
    if step is None and tolerance is None:
        return method
    settings = jc.methods.TauLeap(step, tolerance)
    if not {"auto", settings.name}.intersection(registry.meanings(method)):
        raise ModelError(f"--leap-step and --leap-tolerance are for --method {settings.name}.")
    return settings


def filtering(method: str, particles: int | None) -> Any:
    if particles is None:
        return method
    settings = jc.methods.Particle(particles)
    if not {"auto", settings.name}.intersection(registry.meanings(method)):
        raise ModelError(f"--particles is for --method {settings.name}.")
    return settings


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} takes a number, not '{text}'.") from None


def assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise ModelError(f"Write '{text}' as NAME=VALUE.")
    return name.strip(), value


def names(texts: list[str] | None) -> list[str] | None:
    """Split at the commas that are outside brackets."""
    found = []
    for text in texts or ():
        depth, start = 0, 0
        for i, character in enumerate(text + ","):
            depth += (character in "([") - (character in ")]")
            if (character == "," and depth <= 0) or i == len(text):
                found.append(text[start:i].strip())
                start = i + 1
    return [name for name in found if name] if texts else None


def _as_steps(start: float, stop: float, step: float) -> str | None:
    """How to write a range whose last number was meant as a step, if it could be one."""
    steps = (stop - start) / step if step > 0 else math.nan
    if not (2 <= steps < limits.OUTPUT_TIMES and math.isclose(steps, round(steps))):
        return None
    return f"For steps of {step:g}, write {start:.15g}:{stop:.15g}:{round(steps) + 1}."


def _range(item: str, flag: str) -> list[float]:
    parts = [number(part, flag) for part in item.split(":")]
    hint = _as_steps(*parts) if len(parts) == 3 else None
    if not (len(parts) == 3 and 2 <= parts[2] <= limits.OUTPUT_TIMES and parts[2].is_integer()):
        raise ModelError(
            f"In {flag}, write the range '{item}' as START:STOP:COUNT, with a whole count "
            f"from 2 to {limits.OUTPUT_TIMES:,}. {hint or ''}".rstrip()
        )
    start, stop, count = parts
    spacing = (stop - start) / (count - 1)
    if hint and spacing != count:
        print(f"Note: '{item}' is {count:g} values, {spacing:.4g} apart. {hint}", file=sys.stderr)
    return [start + (stop - start) * i / (count - 1) for i in range(int(count))]


def numbers(texts: list[str], flag: str) -> list[float]:
    found = []
    for item in names(texts) or ():
        found += _range(item, flag) if ":" in item else [number(item, flag)]
    return found


def single(items: list) -> Any:
    return items[0] if len(items) == 1 else items


def times(texts: list[str]) -> float | list[float]:
    return single(numbers(texts, "--time"))


def _call(kind: str, text: str) -> Any:
    """An observable from the text between its brackets."""
    if kind == "Firings":
        return jc.Firings(int(text) if text.strip().isdecimal() else text.strip())
    formulas, named = [], {}
    for argument in names([text]) or ():
        if keyword := re.fullmatch(r"(start|lags|cap)\s*=(?!=)\s*\[?(.*?)\]?", argument):
            values = numbers([keyword[2]], keyword[1])
            named[keyword[1]] = single(values) if "[" not in argument else values
        else:
            formulas.append(_observable(argument))
    try:
        return getattr(jc, kind)(*formulas, **named)
    except TypeError:
        raise ModelError(f"Write {kind}({OBSERVABLES[kind]}).") from None


def _observable(text: str) -> Any:
    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    return _call(call[1], call[2]) if call and call[1] in OBSERVABLES else text


def observed(texts: list[str] | None) -> Any:
    return single(list(map(_observable, names(texts) or ()))) if texts else None


def start_file(text: str) -> str:
    """Without the time that may follow it."""
    file = text.rpartition("@")[0]
    return file if file.lower().endswith(".nc") else text


def start_of(text: str | None) -> Any:
    if text is None or text == "stationary":
        return text
    if (file := start_file(text)) != text:
        return jc.StartAt(start_of(file), number(text.rpartition("@")[2], "--start"))
    if Path(text).suffix.lower() != ".nc":
        raise ModelError(f"--start takes 'stationary' or a result saved as .nc, not '{text}'.")
    return jc.load_result(text)


def laws(texts: list[str] | None) -> dict[str, str] | None:
    return dict(map(assignment, names(texts) or ())) or None


def fitted(net: "jc.Network", texts: list[str] | None) -> Any:
    """Names; or, if any has a starting value, a mapping."""
    listed = names(texts)
    if not listed or not any("=" in text for text in listed):
        return listed
    known = {**net.species, **net.parameters}
    starts = (text if "=" in text else f"{text}={known.get(text, 1)}" for text in listed)
    return {name: number(value, name) for name, value in map(assignment, starts)}


def bounds(texts: list[str] | None) -> dict[str, Any]:
    return {
        name: [number(end, f"--bounds {name}") if end.strip() else None for end in text.split(":")]
        for name, text in map(assignment, names(texts) or ())
    }


def sweep(texts: list[str] | None) -> dict[str, list[float]]:
    assignments = map(assignment, texts or ())
    return {name: numbers([values], f"--over {name}") for name, values in assignments}


def arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The library's keyword arguments, from the flags of the same names and those for leaps."""
    given = dict(flags)
    if "leap_step" in given:
        leaps = given.pop("leap_step"), given.pop("leap_tolerance")
        given["method"] = chosen(given["method"], *leaps)
    readers: dict[str, Any] = {"over": sweep, "start": start_of, "pool": names}
    readers["time"] = lambda text: text if text in (None, "stationary") else number(text, "--time")
    return given | {name: read(given[name]) for name, read in readers.items() if name in given}


def subject(net: "jc.Network", fast: list[str] | None) -> Any:
    """The network, or under --fast its averaged process."""
    listed = names(fast)
    if not listed:
        return net
    if listed == ["auto"]:
        return jc.averaged(net)
    return jc.averaged(net, [int(name) if name.isdecimal() else name for name in listed])
