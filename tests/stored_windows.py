"""Let stored answers of chains repeat on any processor.

The length of a chain's window names its random stream, and is computed from earlier paths, so its
last digit depends on the processor. `stored/windows-*.json` holds the lengths behind the stored
answers, and `with_stored_windows` puts those in place of lengths that differ only by rounding.
"""

import contextlib
import json
import math
from pathlib import Path
from unittest import mock

from jaxctmc.run.chains import Chains

FILES = sorted((Path(__file__).parent / "stored").glob("windows-*.json"))
WINDOWS = {name: found for path in FILES for name, found in json.loads(path.read_text()).items()}
ROUNDING = 1e-9


@contextlib.contextmanager
def with_stored_windows(name):
    """Yields the list of the lengths that are used, for recording."""
    advance, used = Chains.advance, []

    def snapped(chains, window, *more, **named):
        stored = WINDOWS.get(name, [])[len(used) : len(used) + 1]
        if stored and math.isclose(window, float(stored[0]), rel_tol=ROUNDING):
            window = type(window)(stored[0])  # A NumPy float prints otherwise than a plain one.
        used.append(float(window))
        return advance(chains, window, *more, **named)

    with mock.patch.object(Chains, "advance", snapped):
        yield used
