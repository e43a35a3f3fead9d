"""Reach a Dask scheduler, and say why when that fails."""

import logging
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

from fastkf.common.errors import InputError, RunError, log, shorten

_ANSWER_SECONDS = 10.0
_QUIET_SECONDS = 3.0
_PATIENCE = 60.0  # seconds, for a scheduler that is still starting


class Connection:
    """To an address, or through the user's own `Client`, which is left as it is."""

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("A scheduler needs Dask. Install fastkf[cluster].") from None
        self.dask, self.mismatch = distributed, ""
        self._client: Any = None
        self._undo = ExitStack()
        if isinstance(scheduler, distributed.Client):
            if scheduler.asynchronous or scheduler.status != "running":
                raise InputError("The Dask client is closed or asynchronous. Give a new Client.")
            self._client, scheduler = scheduler, scheduler.scheduler.address
        elif not isinstance(scheduler, str) or not scheduler.strip():
            raise InputError(
                f"scheduler is {shorten(scheduler)}. Give an address or a dask.distributed.Client."
            )
        self._address = scheduler

    def open(self) -> Any:
        if self._client is None:
            for logger in map(logging.getLogger, ("distributed", "distributed.client")):
                self._undo.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)  # failures are told once, here
            self._client = self._connect()
            self._undo.callback(self._client.close, timeout=0.5)
        self.mismatch = self._compare_versions()
        return self._client

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may have gone
            self._undo.close()

    def threads(self) -> int:
        return sum(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values())

    def lost(self, error: Exception) -> RunError:
        if self.mismatch:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            return RunError(
                f"The scheduler at {self._address} failed ({cause}). {self.mismatch} "
                "Work so far is saved."
            )
        return RunError(
            f"The scheduler at {self._address} has gone. Work so far is saved: "
            "give the same command again once it is back."
        )

    def _connect(self) -> Any:
        deadline = time.monotonic() + _PATIENCE
        waiting = f"Waiting up to {_PATIENCE:.0f} s for a Dask scheduler at {self._address}."
        notice = threading.Timer(_QUIET_SECONDS, log.warning, [waiting])
        notice.start()
        try:
            while True:
                try:
                    return self.dask.Client(
                        self._address, timeout=_ANSWER_SECONDS, set_as_default=False
                    )
                except Exception as error:
                    if not isinstance(error, OSError) or time.monotonic() > deadline:
                        raise InputError(
                            f"No Dask scheduler answers at {self._address} ({error}). Start one "
                            f"with `dask scheduler`, of this machine's version "
                            f"({self.dask.__version__}), and give the address that it prints."
                        ) from None
                time.sleep(0.2)
        finally:
            notice.cancel()

    def _compare_versions(self) -> str:
        """Different versions sometimes work together, so this is only told with a failure."""
        client, ours = self._client, self.dask.__version__
        with suppress(Exception):
            found = client.sync(client.scheduler.versions, callback_timeout=_ANSWER_SECONDS)
            if (theirs := found["packages"]["distributed"]) != ours:
                return (
                    f"The scheduler has Dask {theirs}, and this machine has {ours}. "
                    "Install the same version everywhere."
                )
        return ""
