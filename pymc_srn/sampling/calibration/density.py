"""The log density of a calibrated process: its exact blocks, and a surrogate for the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_srn.errors import InputError
from pymc_srn.graphs.op import LogLikelihood
from pymc_srn.graphs.planned import PlannedLikelihood
from pymc_srn.graphs.tensors import current_value
from pymc_srn.sampling.calibration.surrogate import Surrogate
from pymc_srn.sampling.calibration.surrogate_op import STALE, SurrogateLogLikelihood


def candidate_inputs(rates: Any, noise_parameters: Sequence[Any]) -> pt.TensorVariable:
    """Return (group, candidate) the rates of every epoch, and then the noise's parameters."""
    parts = [rates.reshape((rates.shape[0], -1))]
    for parameter in noise_parameters:
        flat = parameter.ravel().astype("float64")
        parts.append(pt.broadcast_to(flat, (rates.shape[0], flat.shape[0])))
    return pt.concatenate(parts, axis=1) if noise_parameters else parts[0]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Which candidates the projected blocks depend on."""

    varying: np.ndarray  # indices of those that the surrogate takes
    signed: np.ndarray  # (varying) whether each can have either sign
    constants: np.ndarray  # indices of the mass-action constants that a prior can make negative
    fixed: np.ndarray  # (group, candidate) the value of those that no free variable moves, or NaN

    @classmethod
    def find(cls, probes: np.ndarray, relevant: np.ndarray, constant: np.ndarray) -> Inputs:
        """Classify candidates (probe, group, candidate), of which the first probe is the start."""
        moves = (probes != probes[0]).any(axis=(0, 1))
        signed = (probes < 0).any(axis=(0, 1)) & (probes > 0).any(axis=(0, 1))
        varying, constants = np.flatnonzero(relevant & moves), np.flatnonzero(constant & signed)
        fixed = np.where(relevant & ~moves, probes[0], np.nan)
        return cls(varying, signed[varying], constants, fixed)


class SmoothDensity:
    """Builds the graph. Its coefficients are shared variables, so a new fit needs no compiler."""

    def __init__(
        self,
        planned: PlannedLikelihood,
        data: np.ndarray,
        inputs: Inputs,
        surrogate: Surrogate,
        exact: bool,
    ) -> None:
        self._planned, self._data, self._exact = planned, data, exact
        self._constants = inputs.constants
        self._layout = _shared(inputs.fixed), _shared(inputs.varying)
        shares = np.zeros((len(data), 1 + len(inputs.varying)))
        self._coefficients = [*map(_shared, (shares, *surrogate))]

    def update(self, surrogate: Surrogate, shares: np.ndarray) -> None:
        """Set the coefficients, and the cells' (cell, 1 + input) departures from their group."""
        for variable, value in zip(self._coefficients, (shares, *surrogate), strict=True):
            variable.set_value(np.ascontiguousarray(value))

    def __call__(self, rates: Any, value: Any, noise_table: Any, *noise: Any) -> pt.TensorVariable:
        if (data := current_value(value)) is None or not np.array_equal(data, self._data):
            raise InputError(f"The observed records {STALE}")
        candidates = candidate_inputs(rates, noise)
        if not isinstance(value, pt.TensorConstant):  # it may change after this is compiled
            unchanged = CheckAndRaise(InputError, f"The observed records {STALE}")
            same = unchanged(value, pt.all(pt.eq(value.shape, np.array(data.shape))))
            candidates = unchanged(candidates, pt.all(pt.eq(same, _shared(data))))
        logp, _ = SurrogateLogLikelihood()(candidates, *self._layout, *self._coefficients)
        if self._exact:
            logp += LogLikelihood(self._planned, part="noise-free")(rates, value, noise_table)
        if self._constants.size:
            logp = pt.switch(pt.any(candidates[:, self._constants] < 0, axis=1), -np.inf, logp)
        return logp


def _shared(value: np.ndarray) -> Any:
    # With PyMC 5, nutpie tells shared variables apart by their names.
    return pytensor.shared(np.ascontiguousarray(value), f"srn_{uuid4().hex}", shape=value.shape)
