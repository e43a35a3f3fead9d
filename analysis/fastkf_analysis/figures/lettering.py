"""Users' words in figures: never read as TeX, and in a font that has their script."""

import functools
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.text import Text

BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
ABOVE = BESIDE | {"loc": "lower right", "bbox_to_anchor": (1, 1)}


class Entry(NamedTuple):
    """One line of a legend."""

    line: Line2D
    name: str
    law: str = ""  # in TeX


def literal(text: Text, words: str, width: int, lines: int = 3) -> None:
    """Set a text to a user's words, wrapped at `width` and cut in the middle if too long."""
    words = re.sub(r"[\x00-\x1f\x7f]", " ", words)
    if len(words) > lines * width:
        half = (lines * width - 1) // 2
        words = f"{words[:half]}…{words[-half:]}"
    text.set(text="\n".join(textwrap.wrap(words, width)), parse_math=False, usetex=False)
    if not words.isascii():
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = frozenset(sign for sign in words if not font.get_char_index(ord(sign)))
        text.set_fontfamily([*text.get_fontfamily(), *_families(lacking)])


@functools.lru_cache(maxsize=256)
def _families(lacking: frozenset[str]) -> list[str]:
    """Installed ones that have these characters, as far as any has."""
    families = []
    fonts = _fonts()
    while lacking and (entry := next(fonts, None)):
        with suppress(OSError, RuntimeError):
            font = FT2Font(entry.fname)
            if font.scalable and (has := {s for s in lacking if font.get_char_index(ord(s))}):
                families.append(font.family_name)
                lacking -= has
    return families


def _fonts() -> Iterator[font_manager.FontEntry]:
    """Plain sans-serif faces first, and last those installed since Matplotlib made its list."""
    known = font_manager.fontManager.ttflist
    for entry in sorted(known, key=lambda f: ("Sans" not in f.name, f.weight != 400, f.name)):
        if entry.style == "normal" and not re.search("Last ?Resort|Emoji|^cm", entry.name):
            yield entry
    for path in sorted(set(font_manager.findSystemFonts()) - {entry.fname for entry in known}):
        with suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            font_manager.fontManager.addfont(path)
            yield known[-1]


def legend(owner: Any, entries: Sequence[Entry], **options: Any) -> None:
    """On axes or a figure. Fitted laws take a second column, each beside its case."""
    handles, labels = [entry.line for entry in entries], ["x"] * len(entries)
    if laws := any(entry.law for entry in entries):
        for entry in entries:
            handles.append(Line2D([], [], color=entry.line.get_color(), linestyle=":"))
            handles[-1].set_visible(bool(entry.law))
            labels.append(entry.law or " ")
        # Handles taller than any formula keep the two columns in step.
        options |= {"ncols": 2, "columnspacing": 1, "handleheight": 2.2, "labelspacing": 0}
    box = owner.legend(handles, labels, **options)
    for text, entry in zip(box.get_texts(), entries, strict=False):
        literal(text, entry.name, 44, lines=1 if laws else 3)
