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
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path(text.split()[1]).write_text(text)  # its first line is a comment with its name
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "fastkf"
                cli(*arguments)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[name].read_text()):
        assert (path := PAGES[name].parent / target).exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower()


def test_every_public_name_is_documented():
    page = PAGES["python-api.md"].read_text()
    for package in (fastkf, fastkf_analysis):
        for name in package.__all__:
            assert f"## `{package.__name__}.{name}" in page
    for member in dir(fastkf.OnlineFilter):
        assert member.startswith("_") or f"`{member}" in page
