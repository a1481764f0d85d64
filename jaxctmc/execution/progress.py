"""A bar on standard error that appears once work has taken a while."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

DELAY = 1.5  # Seconds. Shorter work would only make the bar flicker.


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        self.wanted = (
            (sys.stderr.isatty() or "ipykernel" in sys.modules) if wanted is None else wanted
        )
        self.due = time.perf_counter() + DELAY
        self.bar: rich.progress.Progress | None = None

    def show(self, label: str, done: float, total: float) -> None:
        if self.wanted and self.bar is None and time.perf_counter() > self.due:
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
            )
            self.bar = progress.Progress(
                *columns,
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self.bar.add_task(label)
            self.bar.start()
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], description=label, completed=done, total=total)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
