"""A process in the form that PyMC takes as a part of another distribution, such as a mixture."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.graphs.tensors import current_value
from pymc_srn.distribution.variable import ReactionProcessRV
from pymc_srn.errors import InputError


class ComponentRV(SymbolicRandomVariable):
    """Wraps a `ReactionProcessRV`, and has the same inputs."""

    name, _print_name = ReactionProcessRV.name, ReactionProcessRV._print_name
    default_output = 1
    ndim_supp = 2

    @property
    def process(self) -> ReactionProcessRV:
        return self.inner_outputs[1].owner.op

    @property
    def experiment(self) -> Experiment:
        return self.process.experiment

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return self.process.update(node)

    def dist_params(self, node: Apply) -> list[Variable]:
        return self.process.dist_params(node)


def as_component(process: ReactionProcessRV, *inputs: Variable) -> TensorVariable:
    """Return a draw of a process from these inputs, as a component."""
    inner = [x.type() for x in inputs]
    return ComponentRV(inputs=inner, outputs=process.make_node(*inner).outputs)(*inputs)


@_logprob.register(ComponentRV)
def _logp(op: ComponentRV, *arguments: Any, **keywords: Any) -> TensorVariable:
    return _logprob(op.process, *arguments, **keywords)


@_support_point.register(ComponentRV)
def _template(op: ComponentRV, *arguments: Any) -> TensorVariable:
    return _support_point(op.process, *arguments)


@_change_dist_size.register(ComponentRV)
def _with_cells(op: ComponentRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    _, rates, template, *others = rv.owner.inputs
    if len(new_size) + expand != 1:
        raise InputError(
            "A ReactionProcess has one dimension of cells. Give pm.Mixture no dims or three: cell, "
            "row and column."
        )
    if not expand:
        size, cells = pt.as_tensor_variable(new_size[0]), current_value(template.shape[0])
        if cells == 1 and not op.experiment.from_records:
            template = pt.repeat(template, size, axis=0)
        elif (wanted := current_value(size)) is not None and cells not in (None, wanted):
            raise InputError(
                f"A ReactionProcess.dist has {cells} cell(s), but the data or size have {wanted}. "
                "Give each type observe=records, and pm.Mixture observed=pack(records)."
            )
    rng = pytensor.shared(np.random.default_rng())
    return as_component(op.process, rng, rates, template, *others)
