"""Say that kernels are being compiled, so that a first use does not look like a hang."""

import logging
from typing import Any

from numba.core import event

_PARTS = {
    "pymc_srn.solvers.ffsp": "exact solver",
    "pymc_srn.solvers.missed_events": "solver for dead times",
    "pymc_srn.solvers.moments": "conditional moments",
    "pymc_srn.solvers.particles": "particle filter",
    "pymc_srn.simulation": "simulator",
}


class _Notices(event.Listener):
    def __init__(self) -> None:
        self._untold = dict(_PARTS)

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        folder = next((folder for folder in self._untold if module.startswith(folder)), None)
        if folder is not None:
            message = "Compiling the %s of pymc-srn. That takes up to a minute, and is then cached."
            logging.getLogger("pymc_srn").warning(message, self._untold.pop(folder))

    def on_end(self, ended: Any) -> None:
        pass


def announce_compilations() -> None:
    """Log the first compilation of each part in this process; a cached kernel has none."""
    event.register("numba:compile", _Notices())
