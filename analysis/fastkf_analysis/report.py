"""Write a result's report: index.html, figures, summary.json and summary.csv."""

import io
from pathlib import Path

from fastkf_analysis import drawing, figures, page, summary
from fastkf_analysis.result import Result, ResultError


def write_report(result: Result, folder: Path) -> Path:
    """Returns the page. Nothing is written until everything has been worked out."""
    cases = summary.summarise(result)
    files = {
        "summary.json": summary.as_json(result, cases).encode(),
        "summary.csv": summary.as_csv(result, cases).encode(),
    }
    pictures = []
    with drawing.style():
        for name, title, caption, figure in figures.draw(result, cases):
            for kind in ("png", "pdf"):
                figure.savefig(image := io.BytesIO(), format=kind)
                figure.set_layout_engine("none")
                files[f"{name}.{kind}"] = image.getvalue()
            pictures.append(page.Picture(name, title, caption, files[f"{name}.png"]))
            figure.clear()
    files["index.html"] = page.render(result, cases, pictures).encode(errors="replace")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_old_figures(folder)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise ResultError(
            f"The report cannot be written to {folder}: {error.strerror}. The result is safe: "
            "give `fastkf report` another folder with -o."
        ) from None
    return folder / "index.html"


def _remove_old_figures(folder: Path) -> None:
    """Those that the last report here names, which might otherwise pass for this one's."""
    index = folder / "index.html"
    old = index.read_text(errors="replace") if index.is_file() else ""
    for stem in figures.NAMES:
        for name in (stem, *(f"{stem}-{k}" for k in range(2, figures.MAX_PAGES + 1))):
            if f"Files: {name}.png, {name}.pdf." in old:
                for kind in ("png", "pdf"):
                    (folder / f"{name}.{kind}").unlink(missing_ok=True)
