"""Every command and example of the manual is run, and every file that it names is there.

`python`, `toml` and `sh` blocks run in order, as they stand. Scripts in `bash` blocks, and commands
within sentences, run on small copies of the ready sweeps. test_cluster.py has the Dask script.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fastkf
import fastkf_analysis
from fastkf.sweep.reading import ready_sweeps
from helpers import ROOT, read

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
MANUAL = "\n".join(page.read_text() for page in PAGES.values())
SCRIPTS = [text for language, text in BLOCK.findall(MANUAL) if language == "bash"]
SPANS = re.findall(r"`([^`]+)`", BLOCK.sub("", MANUAL).replace("\n", " "))
COMMANDS = sorted(
    {span for span in SPANS if re.search(r"^(fastkf|make|pip|python) |pytest ", span)}
)


@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(PAGES[name].read_text())])
def test_examples_run(name, cli):
    names, measured = {}, np.random.default_rng(0).normal(size=(200, 2))
    np.savetxt("plant.csv", measured, delimiter=",", header="flow,level", comments="")
    for language, text in BLOCK.findall(PAGES[name].read_text()):
        if named := re.match(r"# (\w+\.(py|toml))\n", text):
            Path(named[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language not in ("bash", "py"):  # a "py" block is a sketch
            assert language == "sh"
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "fastkf"
                cli(*arguments)
                for promised in re.findall(r"[\w/-]+\.(?:png|html)", line.partition("#")[2]):
                    assert Path(promised).exists()


@pytest.fixture
def shell():
    """Runs a script with SLURM's programs stood in for, and with this environment as `.venv`."""
    for name, path in ready_sweeps().items():  # a file of that name goes before a ready sweep
        text = re.sub(r"(?m)^horizons = .*", "horizons = [30, 300]", path.read_text())
        text = re.sub(r"(?m)^trials = .*", "trials = 2", text)
        Path(name).write_text(re.sub(r'(?m)^(".*" = \[[^,]+),.*\]', r"\1]", text))
    for path in ROOT.glob("runs/*.py"):
        shutil.copy(path, ".")
    ready = " ".join(f"-o {sys.prefix}/.{extra}" for extra in ("base", "dev", "bench"))
    functions = f"""
        set -e
        srun() {{ shift; "$@"; }}
        make() {{ command make -f {ROOT}/Makefile VENV={sys.prefix} {ready} PYTEST=: "$@"; }}
        pip() {{ python -m pip $1 -q --no-deps --no-build-isolation --target site "{ROOT}/$2"; }}
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def run(script, **variables):
        command = ["bash", "-c", f"{functions}\n{script}"]
        done = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.slow
def test_the_scripts_run(shell):
    install, develop, overnight, array, dask = SCRIPTS
    assert "dask scheduler" in dask
    shell(install.replace("fastkf run", "PYTHONPATH=site site/bin/fastkf run"))
    assert Path("site/fastkf/runs/paper-output.toml").exists()
    assert Path(re.search(r"\S+\.png", install)[0]).exists()
    (plot,) = (span for span in SPANS if span.endswith(").plot()"))
    shell(f"python -c 'import fastkf_analysis; assert {plot}.lines'", MPLBACKEND="agg")
    shell(develop)
    assert Path("results/paper-state-report/index.html").exists()
    shell(f"{overnight}wait $!; rm -r overnight.h5 overnight-report")
    for task in range(2):
        shell(array.replace("/16", "/2"), SLURM_ARRAY_TASK_ID=str(task))
    shell("\n".join(command for command in COMMANDS if "overnight.h5" in command))
    assert read("overnight.h5")["status"].all()


@pytest.mark.slow
@pytest.mark.parametrize("command", [c for c in COMMANDS if "overnight.h5" not in c])
def test_a_command_within_a_sentence(command, shell, cli):
    """One that would take minutes, or install, is only checked for what it names."""
    program, first, *rest = shlex.split(command)
    if program == "fastkf" and rest and rest[0] in ready_sweeps():
        cli(first, *rest, *["--no-report"] * (first == "run"))
    elif program == "fastkf":  # it is only named, or its arguments are placeholders
        assert set(rest) <= set(cli(first, "--help").replace("{", " ").replace("}", " ").split())
    elif program == "python":
        assert "→" in shell(command.replace("docs/", f"{ROOT}/docs/"))
    elif program == "make":
        assert shell(f"{command} --dry-run")
    elif program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert re.search(r"\[(\w+)\]", command)[1] in project["optional-dependencies"]
    else:
        assert first == "pytest"
        assert (ROOT / rest[0]).exists()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", PAGES[name].read_text()):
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


@pytest.mark.slow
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


def test_the_architecture_names_every_package():
    page = PAGES["architecture.md"].read_text()
    for path in (*ROOT.glob("fastkf/*/__init__.py"), *ROOT.glob("analysis/*/*/__init__.py")):
        assert f"`{path.parent.name}`" in page


def test_no_file_or_name_that_is_mentioned_is_gone():
    tops = ("fastkf", "analysis", "tests", "docs", "runs")
    paths = [path for top in tops for path in (ROOT / top).rglob("*.py")]
    for name in (span for span in SPANS if re.fullmatch(r"[\w/]+\.py", span)):
        assert any(path.match(name) for path in paths), name
    words = set(re.findall(r"\w+", " ".join(path.read_text() for path in paths)))
    for name in re.findall(r"`([\w.]+)`", PAGES["architecture.md"].read_text()):
        assert name.endswith(".py") or set(name.split(".")) <= words, name
