"""Stopping at once, although XLA's compiler cannot be interrupted."""

import atexit
import concurrent.futures as futures
import contextlib
import gc
import io
import os
import sys
import threading
from collections.abc import Callable
from typing import NoReturn, Protocol, TypeVar

INTERRUPTED = 130  # The exit status that shells give for Ctrl-C.
THREAD_NAME = "jaxctmc compiler"
POLL_SECONDS = 0.05  # Between two looks at whether the run has stopped.

Result = TypeVar("Result")


class Cancelled(Exception):
    """The run that this block belongs to has stopped."""


class Flag(Protocol):
    def is_set(self) -> bool: ...


class _ThisThread(threading.local):
    stopped: Flag = threading.Event()


this_thread = _ThisThread()


def heed_stop() -> None:
    if this_thread.stopped.is_set():
        raise Cancelled


def interruptibly(call: Callable[[], Result]) -> Result:
    """Wait for a call on a thread of its own, and leave it there on Ctrl-C or if the run stops."""
    outcome: futures.Future[Result] = futures.Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name=THREAD_NAME, daemon=True).start()
    while futures.wait([outcome], POLL_SECONDS).not_done:
        heed_stop()
    return outcome.result()


def left_running() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]


def exit_at_once() -> NoReturn:
    """Flush files and exit after Ctrl-C. An ordinary exit would free what the compiler is using,
    and crash.
    """
    for stream in gc.get_objects():
        if issubclass(type(stream), io.IOBase):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
    os._exit(INTERRUPTED)


@atexit.register
def _leave_the_compiler() -> None:
    for thread in left_running():
        if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            exit_at_once()
        thread.join()
