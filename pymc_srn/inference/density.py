"""The log density of a calibrated process: its exact blocks, and a surrogate for the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_srn.errors import InputError
from pymc_srn.inference.op import LogLikelihood
from pymc_srn.inference.spec import Spec
from pymc_srn.inference.surrogate import Surrogate
from pymc_srn.inference.tensors import current_value

_STALE = "changed after the model was calibrated. Change the original, and calibrate it again."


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
    fixed: np.ndarray  # indices of those that no free variable moves
    values: np.ndarray  # (group, fixed)

    @classmethod
    def find(cls, probes: np.ndarray, relevant: np.ndarray, constant: np.ndarray) -> Inputs:
        """Classify candidates (probe, group, candidate), of which the first probe is the start."""
        moves = (probes != probes[0]).any(axis=(0, 1))
        signed = (probes < 0).any(axis=(0, 1)) & (probes > 0).any(axis=(0, 1))
        varying, fixed = np.flatnonzero(relevant & moves), np.flatnonzero(relevant & ~moves)
        constants = np.flatnonzero(constant & signed)
        return cls(varying, signed[varying], constants, fixed, probes[0][:, fixed])


class SmoothDensity:
    """Builds the graph. Its coefficients are shared variables, so a new fit needs no compiler."""

    def __init__(
        self, spec: Spec, data: np.ndarray, inputs: Inputs, surrogate: Surrogate, exact: bool
    ) -> None:
        self._spec, self._data, self._inputs, self._exact = spec, data, inputs, exact
        self._surrogate = Surrogate(*map(_shared, surrogate))
        # Cells that share their rates share one surrogate, and differ from it by a linear term.
        self._shares = None
        if len(surrogate.radius) < len(data):
            self._shares = _shared(np.zeros((1 + len(inputs.varying), len(data))))

    def update(self, surrogate: Surrogate, shares: np.ndarray) -> None:
        """Set the coefficients, and the (1 + input, cell) departures of the cells from the mean."""
        for variable, value in zip(self._surrogate, surrogate, strict=True):
            variable.set_value(np.ascontiguousarray(value))
        if self._shares is not None:
            self._shares.set_value(shares)

    def __call__(self, rates: Any, value: Any, log_weights: Any, *noise: Any) -> pt.TensorVariable:
        if (data := current_value(value)) is None or not np.array_equal(data, self._data):
            raise InputError(f"The observed records {_STALE}")
        candidates, inputs = candidate_inputs(rates, noise), self._inputs
        varying = pt.specify_shape(
            candidates[:, inputs.varying], (len(inputs.values), len(inputs.varying))
        )
        points = self._surrogate.whiten(varying, pt)
        regressed, wall = self._surrogate.terms(points, pt)
        logp = regressed - wall
        if self._shares is not None:
            departures = self._shares[0] + (points.T * self._shares[1:]).sum(axis=0)
            logp = logp / len(self._data) + departures
        if self._exact:
            logp += LogLikelihood(self._spec, part="exact")(rates, value, log_weights)
        if inputs.constants.size:
            logp = pt.switch(pt.any(candidates[:, inputs.constants] < 0, axis=1), -np.inf, logp)
        if inputs.fixed.size:
            same = pt.all(pt.isclose(candidates[:, inputs.fixed], inputs.values, 1e-12, 0))
            logp = CheckAndRaise(InputError, f"A fixed rate {_STALE}")(logp, same)
        return logp


def _shared(value: np.ndarray) -> Any:
    return pytensor.shared(np.ascontiguousarray(value), shape=value.shape)
