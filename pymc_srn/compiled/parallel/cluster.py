"""Run a likelihood's tasks on Dask workers.

A worker is sent the records the first time that it is asked about them, and keeps them. Tasks are
the same chunks that threads get, with the same seeds, so the numbers are the same. Nothing lives
only on a worker, so Dask can simply rerun the tasks of one that dies, and a model that outlives
its client computes here instead.
"""

import os
import pickle
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from pymc_srn.errors import InputError, user_level

_KEPT = 8  # likelihoods on each worker
_placed: dict[str, Any] = {}
_placing = threading.Lock()


class Connection:
    """A Dask client that can follow a model into another process, where it connects again."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "scheduler_info")):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        if client.status != "running":
            raise InputError("The Dask client is closed. Give a running one, or leave client out.")
        self._address = client.scheduler.address
        self._clients = {os.getpid(): client}

    def __getstate__(self) -> dict[str, Any]:
        return {"_address": self._address if self._is_open else None, "_clients": {}}

    @property
    def client(self) -> Any:
        """The client of this process, or None once the cluster is out of reach."""
        if self._is_open and os.getpid() not in self._clients:
            from distributed import Client

            try:
                self._clients[os.getpid()] = Client(self._address, set_as_default=False)
            except OSError:
                self._address = None
        return self._clients[os.getpid()] if self._is_open else None

    @property
    def _is_open(self) -> bool:
        return bool(self._address) and all(c.status == "running" for c in self._clients.values())


class Remote:
    """Calls functions of a likelihood on the workers' copies of it."""

    def __init__(self, connection: Connection, owner: Any) -> None:
        self._connection, self._owner, self._key = connection, owner, uuid4().hex

    @cached_property
    def _contents(self) -> bytes:
        return pickle.dumps(self._owner)

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list | None:
        """Return ``function(owner, *task)`` for each task, or None if the client has closed."""
        if (client := self._connection.client) is None:
            message = "The Dask client is closed, so this process does the work."
            warnings.warn(message, RuntimeWarning, stacklevel=user_level())
            return None
        count = min(len(tasks), 2 * max(1, sum(client.nthreads().values())))
        bounds = np.linspace(0, len(tasks), count + 1).astype(int)
        # Pickled, so that Dask does not search the tasks for its own objects.
        batches = [pickle.dumps(tasks[bounds[i] : bounds[i + 1]]) for i in range(count)]
        results: list = [None] * count
        for contents in (None, self._contents):
            missing = [index for index, result in enumerate(results) if result is None]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures = [
                    client.submit(_run, self._key, contents, function, batches[index], pure=False)
                    for index in missing
                ]
            for index, result in zip(missing, client.gather(futures), strict=True):
                results[index] = result
        return [result for batch in results for result in batch]


def _run(key: str, contents: bytes | None, function: Callable, batch: bytes) -> list | None:
    """Run some tasks on a worker, or return None if it has yet to be sent their object."""
    with _placing:
        owner = _placed.pop(key, None) or (contents and pickle.loads(contents))
        if not owner:
            return None
        _placed[key] = owner
        if len(_placed) > _KEPT:
            del _placed[next(iter(_placed))]
    return [function(owner, *task) for task in pickle.loads(batch)]
