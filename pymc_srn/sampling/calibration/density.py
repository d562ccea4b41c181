"""The log density of a calibrated process: conditional moments, and their correction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.tensors import current_value
from pymc_srn.errors import InputError
from pymc_srn.sampling.calibration.correction_op import STALE, CorrectionTerms
from pymc_srn.sampling.calibration.regression import Correction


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

    varying: np.ndarray  # indices of those that the correction takes
    fixed: np.ndarray  # (group, candidate) the value of those that no free variable moves, or NaN

    @classmethod
    def find(cls, probes: np.ndarray, relevant: np.ndarray) -> Inputs:
        """Classify candidates (probe, group, candidate), of which the first probe is the start."""
        moves = (probes != probes[0]).any(axis=(0, 1))
        varying, by_candidate = np.flatnonzero(relevant & moves), np.moveaxis(probes, 2, 0)
        # Where some other rate has a schedule, each one recurs in every epoch.
        distinct = {by_candidate[index].tobytes(): index for index in varying[::-1]}
        return cls(
            np.sort(np.fromiter(distinct.values(), np.int64)),
            np.where(relevant & ~moves, probes[0], np.nan),
        )


class SmoothDensity:
    """Builds the graph. Its coefficients are shared variables, so a new fit needs no compiler."""

    def __init__(self, planned: PlannedLikelihood, inputs: Inputs, is_tempered: bool) -> None:
        self._planned, self._data = planned, planned.value
        self._layout = _shared(inputs.fixed), _shared(inputs.varying)
        self._coefficients = [
            *map(_shared, Correction.none(len(inputs.fixed), len(inputs.varying)))
        ]
        self._power = _shared(np.ones(1)) if is_tempered else None

    def update(self, correction: Correction, power: float) -> None:
        """Set the correction, and the power to which the likelihood is raised."""
        cells = len(self._data) // len(correction.level)  # share their group's correction equally
        parts = {
            name: getattr(correction, name) / cells for name in ("level", "slopes", "curvature")
        }
        for variable, value in zip(self._coefficients, correction._replace(**parts), strict=True):
            variable.set_value(np.ascontiguousarray(value))
        if self._power is not None:
            self._power.set_value(np.array([power]))

    def __call__(self, rates: Any, value: Any, noise_table: Any, *noise: Any) -> pt.TensorVariable:
        if (data := current_value(value)) is None or not np.array_equal(data, self._data):
            raise InputError(f"The observed records {STALE}")
        candidates = candidate_inputs(rates, noise)
        if not isinstance(value, pt.TensorConstant):  # it may change after this is compiled
            unchanged = CheckAndRaise(InputError, f"The observed records {STALE}")
            same = unchanged(value, pt.all(pt.eq(value.shape, np.array(data.shape))))
            candidates = unchanged(candidates, pt.all(pt.eq(same, _shared(data))))
        correction, _ = CorrectionTerms()(candidates, *self._layout, *self._coefficients)
        logp = LogLikelihood(self._planned)(rates, value, noise_table) + correction
        return logp if self._power is None else self._power * logp


def _shared(value: np.ndarray) -> Any:
    # With PyMC 5, nutpie tells shared variables apart by their names.
    return pytensor.shared(np.ascontiguousarray(value), f"srn_{uuid4().hex}", shape=value.shape)
