"""The errors and the warning of the library."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable


class ModelError(ValueError):
    """A model or a request that cannot be run. Raised before anything compiles."""


class SimulationError(RuntimeError):
    """A path went wrong: a negative count, a bad propensity, a runaway or a stalled clock."""


class ResultWarning(UserWarning):
    """A result, or the model behind it, should be read with care."""


def warn(message: str) -> None:
    """Warn at the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


def shorten(text: object, length: int = 80) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= length else line[: length - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> ModelError:
    """The error for a mistyped name, with the nearest real one."""
    names = list(known)
    folded = {n.casefold(): n for n in reversed(names)}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if near:
        hint = f"Did you mean '{folded[near[0]]}'?"
    else:
        hint = f"Choose from: {shorten(', '.join(names), 200)}" if names else "There is none to choose from."
    return ModelError(f"Unknown {kind} '{shorten(name)}'{where and ' in ' + where}. {hint}")
