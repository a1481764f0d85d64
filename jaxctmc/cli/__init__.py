"""Arguments in, tables out."""

import os
import sys
import warnings

from jaxctmc.cli.commands import app
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.run.interrupts import INTERRUPTED, exit_at_once, left_running


def _show_warning(message: Warning | str, *where: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """A user's mistake, or a model that goes wrong, gets one message and exit status 2."""
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxctmc")
    except SystemExit as end:
        if end.code == INTERRUPTED and left_running():
            exit_at_once()
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ModelError, SimulationError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
