"""Every `python`, `sh` and `toml` block of the manual is run, in order. `bash` blocks are not."""

import re
import shlex
from pathlib import Path

import pytest

import fastkf
import fastkf_analysis
from helpers import ROOT

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(PAGES[name].read_text())])
def test_examples_run(name, cli):
    names = {}
    for language, text in BLOCK.findall(PAGES[name].read_text()):
        if named := re.match(r"# (\w+\.(py|toml))\n", text):
            Path(named[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "fastkf"
                cli(*arguments)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / target
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_every_public_name_is_documented():
    for package, name in ((fastkf_analysis, "analysis.md"), (fastkf, "python-api.md")):
        page = PAGES[name].read_text()
        for public in package.__all__:
            assert f"## `{package.__name__}.{public}" in page
    for member in dir(fastkf.OnlineFilter):
        assert member.startswith("_") or f"`{member}" in page


def test_the_example_runs_as_a_notebook(monkeypatch):
    import jupytext
    import nbclient

    monkeypatch.setenv("IPYTHONDIR", str(Path.cwd()))
    notebook = nbclient.execute(jupytext.read(ROOT / "docs" / "example.py"), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("<table" in data.get("text/html", "") for data in shown) == 4
    assert "image/png" in shown[-1]
    assert "plain Python" not in str(outputs)
    assert Path("example.pdf").exists()


def test_the_architecture_names_every_package_and_no_file_that_is_gone():
    page = PAGES["architecture.md"].read_text()
    for path in (ROOT / "fastkf").glob("*/__init__.py"):
        assert f"`{path.parent.name}`" in page
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert any(
            path.match(name) for top in ("fastkf", "tests") for path in (ROOT / top).rglob("*.py")
        )
