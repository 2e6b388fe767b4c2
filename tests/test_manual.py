"""The code in the README, the docs, the examples and the notebooks runs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import gelkit as gk
from gelkit._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")


@pytest.fixture(autouse=True)
def contained(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_runs_and_prints_what_it_shows_and_its_links_resolve(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    for block, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.S):
        exec(block, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    for command in re.findall(r"^gelkit (.*dataset:.*)$", text, re.M):
        assert main([*shlex.split(command), "--no-cache"]) == 0
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#:]+)[)#]", text))


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"~gelkit\.(\w+)", text)) == {*gk.__all__, "typing"}


def test_the_equations_are_numbered_in_turn_and_the_source_cites_each():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("methods.md", "calibration.md"))
    numbers = [*map(int, re.findall(r"\\tag\{M(\d+)\}", text))]
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("gelkit/**/*.py"))
    assert numbers == [*range(1, len(numbers) + 1)]
    assert {*map(int, re.findall(r"\(M(\d+)\)", source))} == set(numbers)


def test_the_citation_has_this_version():
    assert f"version: {gk.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"Version {gk.__version__}." in (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8")


EXAMPLES = {
    "great_moderation": "Its date is 1984Q2 | 1984Q3",
    "euler_break": "no break found",
    "garch_break": "Did log_omega change",
    "weak_identification": "upper bound",
    "local_projection": "p-value of no break",
    "okun_drift": "Nyblom",
    "crisis_2008": "2008Q2 to 2009Q3",
    "train_instruments": "after",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[path.stem] in " ".join(capsys.readouterr().out.split())
    assert path.stem != "train_instruments" or names["after"] < 0.7 * names["before"]


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_clean(path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output["text"] for output in outputs if "Warning" in output.get("text", "")]
