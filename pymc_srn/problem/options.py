"""The solver keywords, which are the same everywhere and travel as one object."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from pymc_srn.arguments import leap_size, species_names, whole_number
from pymc_srn.compiled.parallel.cluster import Connection
from pymc_srn.errors import InputError, suggest, user_level

METHODS = ("auto", "ffsp", "cmp", "moments", "ump", "pf")
ESTIMATORS = ("cells", "regression")
_UNUSED = {  # the keywords that each method has no use for
    "ffsp": ("particles", "guide", "estimator", "time_step"),
    "moments": ("estimator", "time_step"),
    "pf": ("estimator", "time_step"),
    "ump": ("guide",),
}


@dataclass(frozen=True)
class Options:
    """How to compute a likelihood; `pymc_srn.loglik` documents the keywords."""

    method: str = "auto"
    keep: tuple[str, ...] | None = None
    particles: int | None = None
    guide: bool | None = None
    leap: float | bool | None = None  # True leaves its size to the plan
    estimator: str = "cells"
    time_step: float | None = None
    max_counts: Mapping[str, int] = field(default_factory=dict)
    max_states: int = 200_000
    tol: float = 1e-8
    threads: int | None = None
    client: Connection | None = None
    seed: int = 0
    once: bool = False  # the plan is for a single evaluation, so an exact one may be slow

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Options:
        """Check users' keywords, where None stands for the default and `rng` gives the seed."""
        names = [item.name for item in fields(cls) if item.name not in ("seed", "once")] + ["rng"]
        for name in keywords:
            if name not in names:
                raise InputError(f"Unknown keyword {name!r}.{suggest(name, names)}")
        given = {name: value for name, value in keywords.items() if value is not None}
        try:
            given["seed"] = int(np.random.default_rng(given.pop("rng", None)).integers(2**63))
        except (TypeError, ValueError):
            raise InputError(
                f"rng must be a whole number or a NumPy Generator, not {keywords['rng']!r}."
            ) from None
        for name, choices in (("method", METHODS), ("estimator", ESTIMATORS)):
            if name in given and given[name] not in choices:
                raise InputError(f"Unknown {name} {given[name]!r}.{suggest(given[name], choices)}")
        for name, least in (("particles", 2), ("max_states", 1), ("threads", 1)):
            if name in given:
                given[name] = whole_number(name, given[name], least)
        for name in ("tol", "time_step"):
            if name in given and not (isinstance(given[name], Real) and 0 < given[name] < np.inf):
                raise InputError(f"{name} must be a positive number, not {given[name]!r}.")
        if not isinstance(given.get("guide", False), bool | np.bool_):
            raise InputError(f"guide must be True, False or None, not {given['guide']!r}.")
        if "leap" in given:
            given["leap"] = leap_size(given["leap"])
        if not isinstance(caps := given.get("max_counts", {}), Mapping):
            raise InputError(f"max_counts maps species to counts, as in {{'M': 50}}; got {caps!r}.")
        given["max_counts"] = {
            name: whole_number(f"max_counts[{name!r}]", count, 0) for name, count in caps.items()
        }
        if "client" in given:
            given["client"] = Connection(given["client"])
        if "keep" in given:
            given["keep"] = species_names("keep", given["keep"])
            method = given.get("method", "auto")
            if method in ("ffsp", "pf"):
                raise InputError(
                    f"keep names the species of a projection, and method={method!r} makes none. "
                    "Leave out one of the two."
                )
            given["method"] = "cmp" if method == "auto" else method
        method = given.get("method", "auto")
        for name in _UNUSED.get(method, ()):
            if name in given:
                warnings.warn(
                    f"{name} has no effect with method={method!r}. Leave out one of the two.",
                    stacklevel=user_level(),
                )
        return cls(**given)
