"""A result holds no full path, which would tell where it was made, and break when it is moved."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any


def relative_to(result: Path, sweep: dict[str, Any]) -> dict[str, Any]:
    """A resolved sweep. Code that was named by a full path is marked `beside` the result."""

    def relative(path: str) -> str:
        with suppress(ValueError):  # it is on another drive
            return os.path.relpath(os.path.realpath(path), result.parent)
        return os.path.basename(path)

    def moved(table: dict[str, Any]) -> dict[str, Any]:
        nested = (key for key in ("system", "model") if isinstance(table.get(key), dict))
        inner: dict[str, Any] = {key: moved(table[key]) for key in nested}
        key = "method" if "method" in table else "draw"
        file, colon, name = str(table.get(key)).rpartition(":")
        if "code" in table and os.path.isabs(file):
            inner |= {key: relative(file) + colon + name, "code": table["code"] | {"beside": True}}
        return table | inner

    found = moved(sweep) | {"learners": {k: moved(keys) for k, keys in sweep["learners"].items()}}
    if data := sweep.get("data"):
        found["data"] = data | {"file": relative(data["file"])} if "file" in data else moved(data)
    return found
