"""Run the manual's illustrated pages, and rewrite their pictures, their outputs and its table.

A block of `text` right after a block of Python is what that prints. A picture is what it writes.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

from .method_table import method_table

DOCS = Path(__file__).resolve().parents[1] / "docs"
ILLUSTRATED = ("tutorial.md", "everyday.md", "gallery.md")
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL
)
TABLE = re.compile(r"(?m)^\| Question \| Methods \|.*(\n\|.*)+")


def printed_by(code: str, names: dict, page: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, page, "exec"), names)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def _refreshed(page: Path) -> None:
    names: dict = {}

    def with_output(example: re.Match) -> str:
        printed = printed_by(example["code"], names, page.name)
        return f"```python\n{example['code']}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page.write_text(EXAMPLE.sub(with_output, text), encoding="utf-8")
        for picture in filter(Path.exists, map(Path, re.findall(r"\(images/([^)]+)\)", text))):
            shutil.copyfile(picture, DOCS / "images" / picture)


def main() -> None:
    for name in ILLUSTRATED:
        _refreshed(DOCS / name)
    page = DOCS / "methods.md"
    page.write_text(TABLE.sub(method_table(), page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
