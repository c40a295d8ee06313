"""The notebook, and the commands and snippets of the README, the tutorials and the page on Python."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient


def test_the_notebook_runs_to_its_plot(project):
    folder = project / "examples/python"
    notebook = nbformat.read(folder / "munich.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", [])}
    assert {"image/png", "text/html"} <= shown


def run_page(project, page):
    """Runs its commands and snippets in order, but for those that install or test, which CI has run by now."""
    names = {}
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (project / page).read_text(), re.S)
    for language, group in itertools.groupby(blocks, key=lambda block: block[0]):
        code = "\n".join(text for _, text in group)
        if language == "python":
            exec(code, names)
            continue
        code = re.sub(
            r"^(cargo (test|install)|pip install) .*", "", code.replace("cargo run --release --", "hcran"), flags=re.M
        )
        # A file, since a service that a failure leaves behind would keep a pipe open.
        with open("output.txt", "w") as output:
            script = "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + code
            done = subprocess.run(["bash", "-e", "-c", script], stdout=output, stderr=output, timeout=900)
        assert done.returncode == 0, Path("output.txt").read_text()
    return names


@pytest.fixture
def clone(project, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(project / "examples")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return project


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_a_pages_code_runs(clone, page):
    assert run_page(clone, page)["result"].sum_se_realised > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("page", "picture"), [("channels", "munich.html"), ("engine", "engine.png"), ("distributed", "fault.html")]
)
def test_a_tutorial_runs_to_its_picture(clone, page, picture):
    run_page(clone, f"docs/tutorials/{page}.md")
    assert Path(picture).stat().st_size > 10_000


def test_the_readme_has_the_rates_that_the_comparison_prints(project):
    table = subprocess.check_output([sys.executable, "-B", project / "examples/python/compare.py"], text=True)
    rates = [re.findall(r"(\d+\.\d)\** in \d+ µs", text) for text in (table, (project / "README.md").read_text())]
    assert len(rates[0]) == 12 and list(map(float, rates[0])) == pytest.approx(list(map(float, rates[1])), abs=0.11)
