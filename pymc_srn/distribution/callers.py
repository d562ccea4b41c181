"""What PyMC knows when it calls a distribution or a step method, and does not pass on.

PyMC copies a model's variables without a word to their distribution, so nothing that is stored
with them can tell which model they are in now. The functions of PyMC that are running can.
"""

import inspect
from collections.abc import Iterator
from types import FrameType

import pymc as pm

# The functions that store draws of a variable, and the name under which each holds their number.
_DRAWS = {
    "draw": "draws",
    "sample_prior_predictive": "draws",
    "sample_posterior_predictive": "samples",
}


def calling_model() -> pm.Model | None:
    """Return the model that PyMC is working on, if any."""
    for frame in _frames():
        for name in ("model", "self"):
            if "rvs_to_values" in getattr(found := frame.f_locals.get(name), "__dict__", ()):
                return found
    return None


def draws_wanted() -> int:
    """Return the number of draws that PyMC is about to store."""
    for frame in _frames():
        if name := _DRAWS.get(frame.f_code.co_name):
            return frame.f_locals.get(name, 1)
    return 1


def sampler_wanted() -> str:
    """Return the implementation of NUTS that `pymc.sample` was asked for."""
    asked = (frame.f_locals.get("nuts_sampler") for frame in _frames())
    return next(filter(None, asked), "pymc")


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("pymc."):
            yield frame
        frame = frame.f_back
