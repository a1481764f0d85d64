"""Where a line of progress goes: a terminal, a notebook or a log."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from rich.status import Status


class Display(Protocol):
    interval: float  # Seconds between two lines.

    def show(self, line: str) -> None: ...

    def clear(self) -> None:
        """At the end, whether or not anything was shown."""


class _Terminal:
    interval = 0.2

    def __init__(self) -> None:
        self._status: Status | None = None

    def show(self, line: str) -> None:
        from rich.console import Console
        from rich.text import Text

        if self._status is None:
            self._status = Console(stderr=True).status(Text(line))
            self._status.start()
        self._status.update(Text(line))

    def clear(self) -> None:
        if self._status is not None:
            self._status.stop()


class _Notebook:
    """An output that is updated in place, which needs no widgets."""

    interval = 0.5

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, line: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)

    def clear(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)


class _Log:
    interval = 5.0

    def show(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        pass


def is_in_notebook() -> bool:
    """Importing a kernel's package, as some libraries do, does not make it one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def display_here() -> Display:
    if is_in_notebook():
        return _Notebook()
    return _Terminal() if sys.stderr.isatty() else _Log()
