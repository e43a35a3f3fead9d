"""The inside is as docs/architecture.md draws it."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from fastkf.learners import METHODS
from helpers import ROOT

LAYERS = {
    "fastkf": [
        {"cli"},
        {"engine", "online"},
        {"sweep", "store"},
        {"older"},
        {"simulation"},
        {"learners"},
        {"sources", "filters"},
        {"usercode"},
        {"model", "lanes", "files"},
        {"common"},
    ],
    "fastkf_analysis": [
        {name} for name in ("result", "report", "figures", "summary", "statistics", "reading")
    ]
    + [{"wording"}],
}
MODULES = {
    ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
    for root, package in ((ROOT, "fastkf"), (ROOT / "analysis", "fastkf_analysis"))
    for path in (root / package).rglob("*.py")
}


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text()))


def imports(module):
    """The modules that it names anywhere: in functions and for types too."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in MODULES else node.module


def within(package):
    return [module for module in MODULES if module.startswith(f"{package}.")]


def test_there_is_no_circle_of_imports():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert "fastkf_analysis.figures.plot" in graph["fastkf_analysis.result"]  # in a function
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_imports_only_those_below_it(package):
    depth = {name: k for k, layer in enumerate(LAYERS[package]) for name in layer}
    for module in set(within(package)) - {"fastkf.__main__"}:
        part = module.split(".")[1]
        for top, other, *_ in (f"{name}.".split(".") for name in imports(module)):
            assert top != package or other == part or depth[other] > depth[part], module
            assert top != "llvmlite" or part == "lanes", module
            assert top != "numba" or part != "model", module
            assert package == "fastkf" or top not in ("fastkf", "numba"), module


def test_each_package_says_where_to_start_and_names_only_what_is_there():
    words = {word for path in MODULES.values() for word in (path.stem, path.parent.name)}
    for module in MODULES:
        for node in nodes(module):
            words |= {getattr(node, key, None) for key in ("name", "id", "arg")}
    for path in (path for path in MODULES.values() if path.stem == "__init__"):
        text = ast.get_docstring(ast.parse(path.read_text()))
        assert "start at" in " ".join(text.lower().split()), path
        assert set(re.findall(r"`(\w+)`", text)) <= words | {"fastkf"}, path


def test_the_online_filter_knows_no_method_by_name_and_touches_no_learners_arrays():
    names, learners = {*METHODS, "own"}, {"fastkf.learners"}
    learners |= {f"fastkf.learners.{name}" for name in ("base", "taps")}
    for module in set(within("fastkf.online")) - {"fastkf.online.single"}:
        assert set(imports(module)) & set(within("fastkf.learners")) <= learners, module
        for node in nodes(module):
            if isinstance(node, ast.Compare | ast.Match):
                assert not names & {getattr(part, "value", 0) for part in ast.walk(node)}, module
            assert getattr(node, "attr", "") not in ("stages", "state", "kernel"), module
            assert getattr(node, "id", "") != "is_own", module


def test_the_filter_of_a_known_plant_stands_apart_from_the_online_filter():
    shared = set(imports("fastkf.online.kalman")) & set(within("fastkf.online"))
    assert shared == {"fastkf.online.arrays", "fastkf.online.names"}


def test_no_two_classes_have_one_name():
    """But for the arguments that every kernel has, and the keys that every rival has."""
    classes = (node for module in MODULES for node in nodes(module))
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    twice = {name for name, count in names.items() if count > 1 and name[0] != "_"}
    assert twice == {"Settings", "State", "Signals", "Keys"}
