"""Say that kernels are being compiled, so that a first use does not look like a hang."""

import logging
from typing import Any

from numba.core import event

_PARTS = {
    "ffsp": "exact solver",
    "missed_events": "solver for dead times",
    "moments": "conditional moments",
    "particles": "particle filter",
    "simulation": "simulator",
}


class _Notices(event.Listener):
    def __init__(self) -> None:
        self._untold = dict(_PARTS)

    def on_start(self, started: Any) -> None:
        package, *inner = (started.data["dispatcher"].py_func.__module__ or "").split(".")
        if package == "pymc_srn" and inner and (part := self._untold.pop(inner[0], None)):
            message = "Compiling the %s of pymc-srn. That takes up to a minute, and is then cached."
            logging.getLogger("pymc_srn").warning(message, part)

    def on_end(self, ended: Any) -> None:
        pass


def announce_compilations() -> None:
    """Log the first compilation of each part in this process; a cached kernel has none."""
    event.register("numba:compile", _Notices())
