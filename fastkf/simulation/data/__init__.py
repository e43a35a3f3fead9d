"""`[data]`: signals in the place of a rollout. Start at `base`, for what any data provide.

They come from `files`, or from a user's `functions`. A `feed` screens those of a unit, `starts`
measures them, and `pieces` puts them in the lanes. The keys are here.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastkf.common.errors import InputError
from fastkf.common.settings import Schema
from fastkf.simulation.data.base import Data, Wanted


class _Keys(Schema):
    file: Any = None
    draw: Any = None


def parse_data(
    stated: Mapping[str, Any], wanted: Wanted, folder: Path, loaded: dict[Any, Any]
) -> Data:
    """A resolved sweep has its file's `digest` too, which must then be the file's."""
    found = ("code", "digest", "shared") if stated.keys() & {"code", "digest"} else ()
    keys = _Keys.parse({k: v for k, v in stated.items() if k not in found}, "data")
    if (keys.file is None) == (keys.draw is None):
        raise InputError("file or draw says where the data come from. Give one of the two.")
    if keys.file is None:
        from fastkf.simulation.data.functions import DrawnData

        return DrawnData(keys.draw, wanted, folder, loaded)
    from fastkf.simulation.data.files import FileData

    return FileData(keys.file, wanted, folder, stated.get("digest"))
