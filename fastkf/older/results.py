"""What earlier results say of their learners."""

import re
from typing import Any

_FORMER: dict[str, dict[str, float]] = {  # results up to release 1.2 store these as if stated
    "ogd": {"step": 1.0},
    "vaw": {"ridge": 1.0},
    "epochs": {"ridge": 1.0},
    "ons": {"step": 4.0, "ridge": 1000.0},
    "slip": {"filters": 20, "ridge": 1.0},
}


def with_former_defaults(keys: dict[str, Any]) -> dict[str, Any]:
    return _FORMER.get(keys["method"], {}) | keys


def is_same_class(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Where one of the two has only the hashes of release 1.1."""
    if old["digest"] == new["digest"]:
        return True
    if old.get("python") == new.get("python"):
        return "rounded" in old and old["rounded"] == new["rounded"]
    values = {code["values"] for code in (old, new) if "values" in code}
    texts = [sorted(re.split(r"\n\n(?=\S)", code["source"].strip())) for code in (old, new)]
    return bool(old["source"]) and texts[0] == texts[1] and len(values) < 2
