"""A report replaces only a report, and does so whole or not at all."""

import errno
import os
from pathlib import Path

import pytest

from fastkf_analysis.report.folder import replace_report
from fastkf_analysis.result import ResultError
from helpers import files

PAGE = b'<!doctype html><meta name="generator" content="fastkf"><title>a: fastkf report</title>'
OLD = {"regret.png": b"old fastkf report", "queries.pdf": b"fastkf report", "index.html": PAGE}
NEW = {"regret.png": b"new fastkf report", "grid.png": b"fastkf report", "index.html": PAGE + b"2"}


@pytest.mark.parametrize("name", ["index.html", "summary.json", "summary.csv", "regret.png"])
def test_someone_elses_file_is_replaced_only_on_request(name):
    replace_report(folder := Path("r"), OLD, False)
    (folder / name).write_text("mine, by Matplotlib")
    (folder / "exponent.png").write_text("mine too")
    before, new = files(), NEW | {name: b"new"}
    with pytest.raises(ResultError, match=f"{name} is not part of a fastkf report"):
        replace_report(folder, new, False)
    assert files() == before
    replace_report(folder, new, True)
    assert {p.name: p.read_bytes() for p in folder.iterdir()} == new | {"exponent.png": b"mine too"}


def test_a_report_with_unsigned_figures_is_known_by_its_page():
    page = b"<!doctype html><title>a: fastkf report</title> Files: regret.png, Files: queries.png,"
    old = dict.fromkeys(("regret.png", "queries.pdf", "exponent.png"), b"Matplotlib")
    replace_report(Path("r"), old | {"index.html": page}, False)
    replace_report(Path("r"), NEW, False)
    assert set(os.listdir("r")) == {*NEW, "exponent.png"}


@pytest.mark.parametrize(
    ("call", "nth"), [("fsync", 0), ("fsync", 2), *(("replace", k) for k in range(7))]
)
@pytest.mark.parametrize("folder", ["r", "new/r"])
def test_a_failure_at_any_point_changes_nothing(monkeypatch, call, nth, folder):
    replace_report(Path("r"), OLD, False)
    before, real, calls = files(), getattr(os, call), iter(range(100))

    def failing(*arguments):
        if next(calls) == nth:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(OSError, match="No space"):
        replace_report(Path(folder), NEW | {"summary.tex": b""}, False)
    assert files() == before


@pytest.mark.parametrize("folder", ["file", "file/r", "r"])
def test_files_and_folders_are_not_taken_for_each_other(folder):
    Path("file").write_text("mine")
    Path("r/index.html").mkdir(parents=True)
    with pytest.raises(ResultError, match="another folder"):
        replace_report(Path(folder), NEW, True)
