"""The notebook, and the Python of the README and the manual."""

import re

import nbformat
import pytest
from nbclient import NotebookClient


def test_the_notebook_runs_to_its_plot(project):
    folder = project / "examples/python"
    notebook = nbformat.read(folder / "munich.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", [])}
    assert {"image/png", "text/html"} <= shown


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_a_pages_code_runs(project, tmp_path, page):
    (tmp_path / "examples").symlink_to(project / "examples")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (project / page).read_text(), re.S)), names)
    assert names["result"].sum_se_realised > 0
