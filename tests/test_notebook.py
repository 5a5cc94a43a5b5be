"""The example notebook runs in a Jupyter kernel, and shows its tables and figures."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

import exactchain

TOUR = Path(__file__).parents[1] / "examples" / "tour.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_it_is_stored_without_outputs():
    cells = code_cells(nbformat.read(TOUR, as_version=4))
    assert {(len(cell.outputs), cell.execution_count) for cell in cells} == {(0, None)}


def test_it_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(exactchain.__file__).parents[1]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # Not the user's own kernels and settings.
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(TOUR, as_version=4)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    shown = [output.data for output in outputs if "data" in output]
    tables = [data["text/html"] for data in shown if "text/html" in data]
    assert len(tables) == 3 and "402.76" in tables[0]
    assert sum("image/png" in data for data in shown) == 2
