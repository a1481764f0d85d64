"""Units of time, which are converted, and units of amounts, which must not be dropped."""

import re
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import NUMERIC

_DAY = 86400.0
_MICRO = "u\N{GREEK SMALL LETTER MU}"
_SPELLINGS = {
    1e-9: "ns nsec nanosecond",
    1e-6: "us \N{GREEK SMALL LETTER MU}s usec \N{GREEK SMALL LETTER MU}sec microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "m min minute",
    3600.0: "h hr hour hpi",
    _DAY: "d day dpi",
    7 * _DAY: "wk week",
    365.25 / 12 * _DAY: "month",
    365.25 * _DAY: "yr year",
}
SECONDS = {
    word + plural: seconds
    for seconds, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s" * (word[-1] != "s" and len(word) > 1))
}
TIME_UNIT = "|".join(sorted(SECONDS, key=len, reverse=True))
_TIME = re.compile(
    rf"(?i)(?:(?:time|t)|(?P<before>day|week|month|year|hour|minute))?[ _=:]*(?P<number>{NUMERIC})"
    rf"[ _]?[(\[]?(?P<after>{TIME_UNIT})?[)\]]?"
)
_PER_TIME = re.compile(rf"(?:/|\bper )\s*({TIME_UNIT})$|\b({TIME_UNIT}) ?\^?-1$")
_DURATION = re.compile(r"(-?)(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_WITH_UNIT = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<a>.*)[)\]]|(?:/|,| in )\s*(?P<b>.+))")
_COUNTED = r"counts?|molecules?|copies|copy ?number|number|items?|spots?|transcripts?|individuals?"
_COUNTS = re.compile(
    rf"(?i)(?:(?:{_COUNTED}|cells?|values?|amount|n|#|-|1)(?: ?(?:/|per) ?cell)?)?"
)
_MULTIPLE = (
    r"[x\N{MULTIPLICATION SIGN}*] ?10+|10 ?\^|1e\+?\d|"
    r"'?000s?\b|thousands?|millions?|billions?|hundreds?"
)
_MOLAR = rf"(?-i:[afpn{_MICRO}m]M)|[afpn{_MICRO}m]?mol(?:es?|ar)?"
_SCALE = re.compile(rf"(?i)(?<![a-z])(?:{_MULTIPLE}|(?:log(?:2|10|1p)?|ln|fold)(?![a-z]))|%|^k$")
_MEASURE = re.compile(
    rf"(?i)[\d/‰]|(?<![a-z])(?:{_MOLAR}|(?-i:M)|[kmnp{_MICRO}]?[gl]|per(?:cent\w*)?"
    r"|a\.? ?u|arb\w*|r[fl]u|mfi|od|[ct]pm|[rf]pkm|c[tq]|conc\w*|dens\w*|inten\w*|fluor\w*|norm\w*"
    r"|rel\w*|ratio|frac\w*|prop\w*|scaled|z-?scores?)(?![a-z])"
)
_UNIT_IN_TITLE = re.compile(
    rf"(?i)(?:\bin |[(\[]|\bunits?\W+)((?:{_MULTIPLE}|{_MOLAR}|%|percent)(?![a-z])[^)\],;]*)"
)


class Time(NamedTuple):
    number: str
    seconds: float | None  # In its unit, if it has one.
    is_duration: bool = False  # As 1:30:00, which has no number to keep.


def time_in(text: str) -> Time | None:
    """As 2, 2.5 h, t=2, Day 2 or 1:30:00."""
    if found := _TIME.fullmatch(text):
        return Time(found["number"], SECONDS.get((found["after"] or found["before"] or "").lower()))
    if found := _DURATION.fullmatch(text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4])
        return Time(f"{found[1]}{seconds!r}", 1.0, is_duration=True)
    return None


def split_unit(text: str) -> tuple[str, str]:
    """The name and the unit of X (nM), X [nM], X / nM or X in nM."""
    found = _WITH_UNIT.fullmatch(text)
    return (found["name"], (found["a"] or found["b"] or "").strip()) if found else (text, "")


def says_counts(unit: str) -> bool:
    return bool(_COUNTS.fullmatch(unit))


def is_scale(unit: str) -> bool:
    """As x1000, % of max or log2."""
    return bool(_SCALE.search(unit))


def is_measure(unit: str) -> bool:
    """Whether numbers in it are no counts: it is a scale, a concentration, an intensity..."""
    return not says_counts(unit) and (is_scale(unit) or bool(_MEASURE.search(unit)))


def unit_in_title(title: str) -> str:
    found = _UNIT_IN_TITLE.search(title)
    return found[1].strip() if found else ""


def name_of_unit(seconds: float) -> str:
    words = _SPELLINGS.get(seconds, "").split()
    return f"{max(words, key=len)}s" if words else f"units of {seconds:g} s"


def factor_of(unit: str, clock: float | None, what: str) -> float:
    """What turns a parameter, such as a rate in 1/min, into the `clock`'s unit of time."""
    if is_scale(unit):
        raise ModelError(f"{what} is in '{unit}'. Give the values themselves, with no scale.")
    if clock and (found := _PER_TIME.search(unit)):
        return clock / SECONDS[(found[1] or found[2]).lower()]
    return SECONDS[unit] / clock if clock and unit in SECONDS and unit != "m" else 1.0
