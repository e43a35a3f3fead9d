"""Learn Kalman filters online when the system is unknown, and measure their regret fast.

To follow a sweep, start at engine/runner.py: `sweep` says what to run, `simulation` runs `learners`
in `lanes` on a `model`, and `store` writes the result. For measured data, start at `online`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fastkf.common.identity import VERSION

if TYPE_CHECKING:
    from fastkf.engine.planning import plan
    from fastkf.engine.runner import run
    from fastkf.engine.trace import trace
    from fastkf.model.riccati import steady_state
    from fastkf.model.system import LinearSystem
    from fastkf.online.filter import OnlineFilter
    from fastkf.online.kalman import kalman_filter

__version__ = VERSION
__all__ = ["LinearSystem", "OnlineFilter", "kalman_filter", "plan", "run", "steady_state", "trace"]

# Loaded on first use, so that `fastkf --help` and `fastkf report` start without Numba.
_HOMES = {
    "LinearSystem": "model.system",
    "OnlineFilter": "online.filter",
    "kalman_filter": "online.kalman",
    "plan": "engine.planning",
    "run": "engine.runner",
    "steady_state": "model.riccati",
    "trace": "engine.trace",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fastkf' has no attribute '{name}'")
    return getattr(importlib.import_module(f"fastkf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
