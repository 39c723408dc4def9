"""The tutorial's notebook has the page's code, and prints what the page says."""

import csv
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.tools import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)\n```", PAGE)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)


def test_the_notebook_has_the_code_of_the_page_and_no_outputs(notebook):
    nbformat.validate(notebook)
    assert [cell.source for cell in code_cells(notebook)] == blocks("python")
    assert not any(cell.outputs for cell in code_cells(notebook))


@pytest.mark.system
def test_the_notebook_gives_the_results_and_the_figures_of_the_page(notebook):
    NotebookClient(notebook, resources={"metadata": {"path": str(Path.cwd())}}).execute()
    outputs = [cell.outputs for cell in code_cells(notebook)]

    printed = ["".join(one.text for one in own if one.get("name") == "stdout") for own in outputs]
    assert [text.split() for text in printed if text] == [text.split() for text in blocks("text")]

    pictures = {path.name for path in (ROOT / "docs/tutorial").glob("*.png")}
    assert {path.name for path in Path().glob("*.png")} == pictures
    shown = [one for own in outputs for one in own if "image/png" in one.get("data", {})]
    assert len(shown) == len(pictures)

    assert Path("comparison.pdf").read_bytes().startswith(b"%PDF-")
    rows = csv.DictReader(Path("comparison.csv").read_text().splitlines())
    assert {row["label"] for row in rows} == {"Patient", "credit"}
