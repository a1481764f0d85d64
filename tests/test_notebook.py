"""The manual's notebook, in a real kernel."""

import os
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[1] / "docs/everyday.ipynb"


@pytest.mark.release
def test_the_notebook_shows_each_figure_once_with_tables_and_progress(tmp_path, monkeypatch):
    import nbformat  # The quick tests do without these.
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")  # The kernel then chooses its own.
    notebook, lines = nbformat.read(NOTEBOOK, 4), []
    eager = "import jaxctmc.run.progress as progress; progress.DELAY = 0.1"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(eager))

    class Watched(NotebookClient):
        def process_message(self, message, *place):
            if message["msg_type"] in ("display_data", "update_display_data"):
                lines.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *place)

    Watched(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    if kept := os.environ.get("PLOTS"):  # Set it to look at the output.
        nbformat.write(notebook, Path(kept) / NOTEBOOK.name)

    _, _, *cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    for cell in cells:
        assert all(output.output_type != "stream" for output in cell.outputs), cell.outputs
        shown = [kind for output in cell.outputs for kind in output.data if kind != "text/plain"]
        assert shown == ["image/png" if ".plot(" in cell.source else "text/html"], cell.source
        progress = [o.data["text/plain"] for o in cell.outputs if list(o.data) == ["text/plain"]]
        assert not any(progress)  # It has been cleared.
    assert any(line.startswith("sampling") and "asked" in line for line in lines), lines
