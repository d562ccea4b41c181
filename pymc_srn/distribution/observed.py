"""Find a model's observed processes, and their inputs at the draws of a posterior."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors, clone_replace
from pytensor.tensor import TensorVariable

from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.labels import draws_of
from pymc_srn.distribution.variable import is_process
from pymc_srn.engine.likelihood import Likelihood
from pymc_srn.errors import InputError, suggest
from pymc_srn.graphs.planned import PlannedLikelihood
from pymc_srn.graphs.tensors import current_value, initial_values, interpret
from pymc_srn.observations.records import Records


class ObservedProcess:
    """An observed `ReactionProcess`, with its data as they were when first asked for.

    Its tensors are functions of the model's random variables.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        self.model, self.rv, self.name, self.value = model, rv, rv.name, model.rvs_to_values[rv]
        self.experiment: Experiment = rv.owner.op.experiment
        _, self.rates, _, _, *self.noise_parameters = rv.owner.inputs

    @cached_property
    def noise_table(self) -> TensorVariable:
        return self.experiment.noise_table(self.value, self.noise_parameters)

    @cached_property
    def data(self) -> np.ndarray:
        return np.asarray(current_value(self.value))

    @cached_property
    def records(self) -> Records:
        return self.experiment.records(self.data)

    @cached_property
    def planned(self) -> PlannedLikelihood:
        return self.experiment.plan(self.data)

    @property
    def likelihood(self) -> Likelihood:
        return self.planned.of(self.planned.value, self.planned.problem.noise_table)

    @property
    def labels(self) -> Sequence[Hashable] | None:
        """The cells' coordinates in the model, if it has them."""
        labels = self.model.coords.get(self.model.named_vars_to_dims[self.name][0])
        return labels if labels is not None and len(labels) == len(self.records) else None

    @property
    def cells(self) -> dict[str, np.ndarray]:
        """The dimension of cells in results, with its labels; empty for a lone record."""
        if self.records.single:
            return {}
        dim = self.model.named_vars_to_dims[self.name][0]
        # Results have their own time and event.
        dim = "cell" if dim in (f"{self.name}_cell", "time", "event") else dim
        return {dim: np.array(self.labels or range(len(self.records)))}

    def inputs(self, posterior: xr.Dataset) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rates and the log weights at each draw, one chain after another."""
        outputs = [self.rates, self.noise_table]
        random = set(self.model.basic_RVs)
        used = [v for v in ancestors(outputs, blockers=random) if v in random]
        free = {rv: rv.type() for rv in used if rv in self.model.free_RVs}
        for rv in (rv for rv in free if rv.name not in posterior):
            raise InputError(
                f"{self.name!r} depends on {rv.name!r}, which the posterior lacks. Give the model "
                "that was sampled, and keep that variable in var_names."
            )
        given = {rv: free.get(rv, self.model.rvs_to_values[rv]) for rv in used}
        function = interpret([*free.values()], clone_replace([v.copy() for v in outputs], given))
        with self.model:
            shapes = [np.asarray(start).shape for start in initial_values([*free])]
        draws = [draws_of(posterior, self.model, *pair) for pair in zip(free, shapes, strict=True)]
        for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
            rates, noise_table = function(*(np.asarray(values[index]) for values in draws))
            self.experiment.table(rates, len(self.data))
            yield np.array(rates), np.array(noise_table)


def find_processes(model: pm.Model | None, var_name: str | None = None) -> list[ObservedProcess]:
    """Return the observed processes of a model, or only the one that is named."""
    model = pm.modelcontext(model)
    found = {rv.name: ObservedProcess(model, rv) for rv in model.observed_RVs if is_process(rv)}
    for process in found.values():
        process.experiment.ties.check(model)
    if var_name is None:
        return list(found.values())
    if var_name not in found:
        raise InputError(
            f"{var_name!r} is not an observed ReactionProcess of the model."
            f"{suggest(var_name, found)}"
        )
    return [found[var_name]]


def one_process(model: pm.Model | None, var_name: str | None) -> ObservedProcess:
    """Return the process that is named, or the only one."""
    processes = find_processes(model, var_name)
    if not processes:
        raise InputError("The model has no observed ReactionProcess. Give one observed=records.")
    if len(processes) > 1:
        names = ", ".join(repr(process.name) for process in processes)
        raise InputError(f"The model has several processes. Choose one of {names} as var_name.")
    return processes[0]
