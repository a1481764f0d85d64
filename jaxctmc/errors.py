"""The errors and the warning of the library."""

import difflib
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any

FOR_FAST_REACTIONS = "jc.averaged (--fast) treats fast reactions."  # Advice in messages.
FOR_ENDLESS_PASSAGE = (
    "Ask for the chance to have passed by a time, with Reached, or for the mean of a wait that is "
    "cut off, with FirstPassage(condition, cap=...)."
)
FOR_LARGE_COUNTS = (
    "For large counts, method='tau-leap' is far sooner and measures its bias, and 'ode' and 'lna' "
    "solve their limit."
)
FAILED_PATH = "_path"  # Where a `SimulationError` keeps its path, or a function that finds it.


class ModelError(ValueError):
    """A model or a request that cannot be run. The message names the cause.

    Example:
        >>> import jaxctmc as jc
        >>> try:
        ...     jc.models.birth_death().with_values({"brith": 3})
        ... except jc.ModelError as error:
        ...     print(error)
        Unknown parameter or species 'brith'. Did you mean 'birth'?
    """


class SimulationError(RuntimeError):
    """A path went wrong: a negative count, a bad propensity, a runaway or a stalled clock.

    Example:
        >>> import jaxctmc as jc
        >>> try:
        ...     jc.expectation(jc.models.birth_death(), "X", 1000, paths=10, max_jumps=100)
        ... except jc.SimulationError as error:
        ...     print(str(error)[:29])
        A path passed max_jumps = 100
    """

    @property
    def path(self) -> Any:
        """The `Trajectories` of the path that failed, up to its fault; None if no path did.

        It is run again when first asked for. It has every jump, or 1,000 times if it is very long.
        """
        own = vars(self)
        if callable(own.get(FAILED_PATH)):
            own[FAILED_PATH] = own[FAILED_PATH]()
        return own.get(FAILED_PATH)


class ResultWarning(UserWarning):
    """A result, or the model behind it, should be read with care. Results keep theirs as `.notes`.

    Example:
        >>> import warnings, jaxctmc as jc
        >>> with warnings.catch_warnings(action="ignore", category=jc.ResultWarning):
        ...     mean = jc.expectation(jc.models.birth_death(), "X", 5, rtol=1e-4, paths=100)
        >>> mean.notes
        ('The tolerance was not met within the paths given.',)
    """


def warn(message: str) -> None:
    """Warn at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


def needs_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return importlib.import_module(module)
    except ImportError:
        raise ModelError(
            f'This needs {module}, of the extra [{extra}]: pip install "jaxctmc[{extra}]"'
        ) from None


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
    elif names:
        hint = f"Choose from: {shorten(', '.join(names), 200)}"
    else:
        hint = "There is none to choose from."
    return ModelError(f"Unknown {kind} '{shorten(name)}'{where and ' in ' + where}. {hint}")
