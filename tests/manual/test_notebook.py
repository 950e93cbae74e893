"""The example notebook, run whole in a Jupyter kernel."""

import nbformat
from nbclient import NotebookClient

import torchcr as cr
from tests.manual.test_examples import ROOT


def test_the_notebook_goes_from_a_ringing_file_to_a_figure(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs/ringing-to-figure.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert {"text/html", "text/markdown", "image/png"} <= shown
    assert (tmp_path / "figure-1.pdf").read_bytes().startswith(b"%PDF")
    fit = cr.load(tmp_path / "runs/ringing")
    assert fit.warnings == []
    for row, truth in {"N": 900, "survival[mass]": -0.45}.items():
        assert fit.summary().at[row, "q2.5"] < truth < fit.summary().at[row, "q97.5"]
