"""A copy of a model whose projected likelihoods are conditional moments and their correction."""

from collections.abc import Sequence
from typing import Any
from uuid import uuid4

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import toposort_replace
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.tensors import as_tensor, current_value
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.distribution.variable import with_density
from pymc_srn.errors import InputError
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.sampling.calibration.regression import Correction

_STALE = "changed after the model was calibrated. Change the original, and calibrate it again."


def all_inputs(rates: Any, noise_parameters: Sequence[Any]) -> pt.TensorVariable:
    """Return one vector of all that a correction may depend on: the rates, then the noise's."""
    return pt.concatenate([x.ravel().astype("float64") for x in (rates, *noise_parameters)])


class CorrectedDensity:
    """Builds one process's log density. A new fit changes shared variables, and not the graph."""

    def __init__(self, process: ObservedProcess, moments: Likelihood) -> None:
        self.rv = process.rv
        self._planned = PlannedLikelihood(moments, process.data, is_corrected=True)
        self._coefficients: Any = Correction(*map(_shared, Correction.none()))
        self._power = _shared(np.ones(1))
        given = ancestors([process.rates, *process.noise_parameters], process.model.basic_RVs)
        self._data = {v.name: v.get_value() for v in given if isinstance(v, SharedVariable)}

    def update(self, correction: Correction, power: float) -> None:
        """Set the correction, and the power to which the likelihood is raised."""
        for variable, value in zip(self._coefficients, correction, strict=True):
            variable.set_value(np.ascontiguousarray(value))
        self._power.set_value(np.array([power]))

    def __call__(self, rates: Any, value: Any, noise_table: Any, *noise: Any) -> pt.TensorVariable:
        records = self._planned.value
        if (data := current_value(value)) is None or not np.array_equal(data, records):
            raise InputError(f"The observed records {_STALE}")
        inputs = all_inputs(rates, noise)
        # Whatever is held in pm.Data may change after this is compiled.
        for variable in list(ancestors([inputs])):
            if isinstance(variable, SharedVariable) and variable.name in self._data:
                inputs = _if_unchanged(inputs, variable, self._data[variable.name], "A fixed rate")
        if not isinstance(value, pt.TensorConstant):
            inputs = _if_unchanged(inputs, value, records, "The observed records")
        # Cells that are corrected together share their correction equally.
        by_group = self._coefficients.at(inputs, pt)
        by_cell = pt.repeat(by_group, len(records) // by_group.shape[0])
        by_cell = pt.specify_shape(by_cell * by_group.shape[0] / len(records), len(records))
        return self._power[0] * (LogLikelihood(self._planned)(rates, value, noise_table) + by_cell)


def _if_unchanged(result: Any, variable: Variable, then: np.ndarray, what: str) -> Any:
    check, now = CheckAndRaise(InputError, f"{what} {_STALE}"), as_tensor(variable)
    now = check(now, pt.all(pt.eq(now.shape, np.array(np.shape(then), dtype=np.int64))))
    return check(result, pt.all(pt.eq(now, _shared(np.asarray(then)))))


def _shared(value: np.ndarray) -> Any:
    # With PyMC 5, nutpie tells shared variables apart by their names.
    return pytensor.shared(value, f"srn_{uuid4().hex}")


def corrected_copy(model: pm.Model, densities: Sequence[CorrectedDensity]) -> pm.Model:
    """Copy a model, with these densities in place of their processes'."""
    # PyMC refuses to copy a model that has initial values, so a stand-in for it has none.
    stand_in = object.__new__(type(model))
    vars(stand_in).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    graph, copies = fgraph_from_model(stand_in)
    pairs = [(copies[density.rv].owner.inputs[0], density) for density in densities]
    toposort_replace(graph, [(rv, with_density(rv, own)) for rv, own in pairs], reverse=True)
    result = model_from_fgraph(graph, mutate_fgraph=True)
    result.check_bounds = model.check_bounds
    # Points and ADVI's results are flat vectors, which follow the order of the variables.
    order = {name: index for index, name in enumerate(model.named_vars)}
    for variables in (result.free_RVs, result.observed_RVs, result.deterministics):
        variables.sort(key=lambda variable: order[variable.name])
    for rv, value in model.rvs_to_initial_values.items():
        result.set_initval(result[rv.name], value)
    return result
