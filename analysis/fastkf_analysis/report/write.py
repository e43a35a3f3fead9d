"""Write a result's report: index.html, figures, and the summary as JSON, CSV and LaTeX."""

import io
from pathlib import Path

from fastkf_analysis.figures import drawing, pages
from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.report import exports, page
from fastkf_analysis.report.folder import SIGNATURE, replace_report
from fastkf_analysis.summary.cases import summarise
from fastkf_analysis.summary.rankings import rank


def write_report(
    result: Datasets, folder: Path, overwrite: bool = False, decibels: bool = False
) -> Path:
    """Returns the page.

    Raises ResultError rather than replace a file that is no report's, and OSError if writing
    fails. Either way the folder stays as it was.
    """
    cases = summarise(result)
    rankings = rank(result, cases)
    files = {
        "summary.json": exports.as_json(result, cases, rankings).encode(),
        "summary.csv": exports.as_csv(result, cases).encode(),
        "summary.tex": exports.as_latex(result, cases).encode(),
    }
    pictures = []
    with drawing.style():
        for name, title, caption, figure in pages.draw(result, cases, decibels):
            for kind in ("png", "pdf"):
                figure.savefig(image := io.BytesIO(), format=kind, metadata={"Author": SIGNATURE})
                figure.set_layout_engine(None)
                files[f"{name}.{kind}"] = image.getvalue()
            pictures.append(page.picture(name, title, caption, files[f"{name}.png"]))
            figure.clear()
    text = page.render(result, cases, rankings, pictures, decibels)
    files["index.html"] = text.encode(errors="replace")
    replace_report(folder, files, overwrite, result.rights)
    return folder / "index.html"
