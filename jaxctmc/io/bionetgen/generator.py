"""BioNetGen's network generator, as a process with limits.

The package `bionetgen` only supplies the Perl program, and is never imported.
"""

import contextlib
import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.files import read_bytes

POLL_SECONDS = 0.2
_FOLDERS = {"win32": "bng-win", "darwin": "bng-mac"}
_ITERATION = re.compile(r"^Iteration +\d+: +(\d+) species +(\d+) rxns", re.MULTILINE)
_YOURSELF = "run BioNetGen yourself, and load the .net file that it writes"
_BOUND_IT = (
    "If the rules make chains without end, bound them in the file, as with "
    f"generate_network({{max_stoich=>{{A=>10}}}}). Otherwise {_YOURSELF}."
)


def _command() -> list[str]:
    package = importlib.util.find_spec("bionetgen")
    folder = _FOLDERS.get(sys.platform, "bng-linux")
    origin = package.origin if package else None
    program = Path(origin).parent / folder / "BNG2.pl" if origin else None
    if program is None or not program.is_file():
        raise ModelError(
            'Rules (.bngl) need the extra [bionetgen]: pip install "jaxctmc[bionetgen]". '
            f"Or {_YOURSELF}."
        )
    if (perl := shutil.which("perl")) is None:
        raise ModelError("BioNetGen needs Perl, and there is no 'perl' on the PATH. Install it.")
    return [perl, str(program)]


def _limit_memory(process: subprocess.Popen) -> None:
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(OSError, ValueError):  # It has ended, or has a lower limit.
            resource.prlimit(process.pid, resource.RLIMIT_AS, (limits.GENERATOR_BYTES,) * 2)


def _stop(process: subprocess.Popen) -> None:
    if process.poll() is None:
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _sizes(log: Path) -> list[tuple[int, int]]:
    """The species and reactions after each round of applying the rules."""
    return [(int(s), int(r)) for s, r in _ITERATION.findall(log.read_text(errors="replace"))]


def _wait(process: subprocess.Popen, log: Path, source: str) -> None:
    deadline = time.monotonic() + limits.GENERATOR_SECONDS
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(POLL_SECONDS)
        species, reactions = [(0, 0), *_sizes(log)][-1]
        if reactions > limits.REACTIONS:
            limit = f"{limits.REACTIONS:,} reactions"
        elif process.returncode and "Out of memory" in log.read_text(errors="replace"):
            limit = f"{limits.GENERATOR_BYTES // 2**20:,} MiB"
        elif process.returncode is not None:
            return
        elif time.monotonic() > deadline:
            limit = f"{limits.GENERATOR_SECONDS:g} s"
        else:
            continue
        raise ModelError(
            f"Generating the network of {source} passed the limit of {limit}, at {species:,} "
            f"species and {reactions:,} reactions. {_BOUND_IT}"
        )


def _complaint(log: Path, numbers: list[int]) -> str:
    def in_the_file(line: re.Match[str]) -> str:
        number = dict(enumerate(numbers, 1)).get(int(line[1]))
        return f"at line {number}" if number else ""

    said = log.read_text(errors="replace").strip()
    why = said.partition("ABORT:")[2] or said.rpartition("\n")[2]
    return shorten(re.sub(r"at line (\d+)", in_the_file, why), 300)


def generate(rules: str, numbers: list[int], source: str, may_be_cut: bool) -> tuple[str, bool]:
    """The text of the network, and whether it was still growing.

    `rules` must have been checked. `numbers` are those of its lines in the user's file.
    """
    command = _command()
    # Perl and BioNetGen load code from where other variables point.
    environment = {key: os.environ[key] for key in ("PATH", "SYSTEMROOT") if key in os.environ}
    with tempfile.TemporaryDirectory() as folder:
        model, network, log = (Path(folder, f"model.{end}") for end in ("bngl", "net", "log"))
        model.write_text(rules, "ascii")
        with log.open("wb") as output:
            process = subprocess.Popen(
                [*command, model.name],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            _limit_memory(process)
            _wait(process, log, source)
        finally:
            _stop(process)
        if process.returncode or not network.exists():
            why = _complaint(log, numbers)
            raise ModelError(f"BioNetGen cannot generate the network of {source}: {why}")
        species = [count for count, _ in _sizes(log)]
        is_growing = len(species) < 2 or species[-1] > species[-2]
        if is_growing and not may_be_cut:
            raise ModelError(
                f"The network of {source} is still growing after {len(species) - 1} rounds of its "
                f"rules. {_BOUND_IT}"
            )
        return read_bytes(network, limits.MODEL_BYTES).decode("ascii", "replace"), is_growing
