"""Imports point down, as docs/architecture.md draws them."""

import ast

from helpers import ROOT

LAYERS = [
    {"cli"},
    {"engine", "online", "tables"},
    {"sweep", "store"},
    {"simulation"},
    {"learners"},
    {"model", "lanes"},
    {"common"},
]
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_package_imports_only_those_below_it():
    root = ROOT / "fastkf"
    assert {path.parent.name for path in root.glob("*/__init__.py")} == set(DEPTH)
    for path in root.glob("*/**/*.py"):
        own = path.relative_to(root).parts[0]
        for top, package, *_ in (f"{name}.".split(".") for name in imports(path)):
            assert top != "fastkf" or package == own or DEPTH[package] > DEPTH[own], path
            assert top != "llvmlite" or own == "lanes", path
            assert top != "numba" or own != "model", path


def test_the_analysis_needs_neither_fastkf_nor_numba():
    for path in (ROOT / "analysis").rglob("*.py"):
        assert not {name.split(".")[0] for name in imports(path)} & {"fastkf", "numba"}, path
