"""Find a sweep, read it as TOML, and apply `--set`."""

import copy
import functools
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fastkf.common.errors import InputError, nearest, within
from fastkf.files.encoding import encoding_of

MAX_FILE_BYTES = 32 * 2**20

SweepLike = str | os.PathLike[str] | Mapping[str, Any]


def ready_sweeps() -> dict[str, Path]:
    """A wheel carries runs/ inside the package; a checkout has it alongside."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "runs" if (package / "runs").is_dir() else package.parent / "runs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load(sweep: SweepLike, assignments: Iterable[str] = ()) -> tuple[dict[str, Any], str, Path]:
    """Its keys, its name for messages, and the folder that relative paths start from."""
    if isinstance(sweep, Mapping):
        return assigned(_plain(sweep), assignments), "sweep", Path()
    if not isinstance(sweep, str | os.PathLike):
        raise InputError(f"The sweep is a {type(sweep).__name__}. Give a path, a name or a dict.")
    path = _locate(Path(sweep).expanduser())
    return assigned(_read(path), assignments), path.name, path.parent


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, list) else value


def _locate(path: Path) -> Path:
    if os.path.exists(path) and not path.is_dir():
        return path
    ready = ready_sweeps()
    if (name := str(path).removesuffix(".toml")) in ready:
        return ready[name]
    raise InputError(
        f"'{path}' is neither a file nor a ready sweep. The nearest ready sweep is "
        f"'{nearest(path.stem, ready)}'; they are {', '.join(ready)}."
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file. Give the sweep's TOML file.")
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_FILE_BYTES >> 20} MiB. "
            "Put large matrices in a .npz or .mat file."
        )
    with within(f"{path}: "):
        text = raw.decode(encoding_of(raw))
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def assigned(keys: dict[str, Any], assignments: Iterable[str]) -> dict[str, Any]:
    """The same dict, changed by each KEY=VALUE."""
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as trials=100.")
        *parents, last = split_key(key, keys.get("learners"))
        inner, value = keys, _value(text)
        for depth, parent in enumerate(parents):
            if not isinstance(inner := inner.setdefault(parent, {}), dict):
                raise InputError(f"--set {key}: {'.'.join(parents[: depth + 1])} is not a table.")
        inner[last] = os.path.abspath(os.path.expanduser(str(value))) if last == "file" else value
    return keys


def table_at(keys: dict[str, Any], place: tuple[str, ...]) -> dict[str, Any]:
    """Empty if it has none there."""
    return functools.reduce(lambda table, key: table.get(key) or {}, place, keys)


def with_keys(keys: dict[str, Any], more: dict[tuple[str, ...], dict[str, Any]]) -> dict[str, Any]:
    """The same dict, with more keys in the tables at some places."""
    for place, table in more.items():
        table_at(keys, place).update(table)
    return keys


def split_key(key: str, learners: Any) -> list[str]:
    """A dotted key's parts. A learner's name, and a key of the grid, may hold dots."""
    if key.startswith("grid."):
        return ["grid", key.removeprefix("grid.").strip("\"'")]
    for name in sorted(learners if isinstance(learners, dict) else (), key=len, reverse=True):
        for written in (name, f'"{name}"', f"'{name}'"):
            if key.startswith(prefix := f"learners.{written}."):
                return ["learners", name, *key.removeprefix(prefix).split(".")]
    return key.split(".")


def _value(text: str) -> Any:
    """A TOML value, a list without its brackets, or else the text itself."""
    for candidate in (text, f"[{text}]") if text else ():
        try:
            return tomllib.loads(f"value = {candidate}")["value"]
        except ValueError:
            continue
    if text.startswith("[") and text.endswith("]"):  # a shell has eaten the quotes
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text
