"""Find a model's observed processes, and their inputs at the draws of a posterior."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors, clone_replace
from pytensor.tensor import TensorVariable

from pymc_srn.errors import InputError, suggest
from pymc_srn.filtering.likelihood import Likelihood
from pymc_srn.inference.labels import draws_of
from pymc_srn.inference.law import Law, Planned
from pymc_srn.inference.spec import Spec
from pymc_srn.inference.tensors import current_value, initial_values, interpret
from pymc_srn.inference.variable import is_process
from pymc_srn.observations.records import Records


@dataclass(frozen=True, eq=False)
class Process:
    """An observed `ReactionProcess`, with its data as they were when first asked for.

    Its tensors are functions of the model's random variables.
    """

    model: pm.Model
    rv: TensorVariable

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def law(self) -> Law:
        return self.rv.owner.op.law

    @property
    def density(self) -> Callable | None:
        """What stands in for the likelihood, if anything does."""
        return self.law.density

    @property
    def rates(self) -> TensorVariable:
        return self.rv.owner.inputs[1]

    @property
    def noise_parameters(self) -> list[TensorVariable]:
        return self.rv.owner.inputs[4:]

    @property
    def value(self) -> TensorVariable:
        return self.model.rvs_to_values[self.rv]

    @cached_property
    def log_weights(self) -> TensorVariable:
        return self.law.log_weights(self.value, self.noise_parameters)

    @cached_property
    def data(self) -> np.ndarray:
        return np.asarray(current_value(self.value))

    @cached_property
    def records(self) -> Records:
        return self.law.records(self.data)

    @cached_property
    def planned(self) -> Planned:
        return self.law.plan(self.data)

    @property
    def spec(self) -> Spec:
        return self.planned.spec

    @property
    def likelihood(self) -> Likelihood:
        return self.spec.likelihood(self.data, self.planned.rates, self.planned.log_weights)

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
        outputs = [self.rates, self.log_weights]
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
            rates, log_weights = function(*(np.asarray(values[index]) for values in draws))
            self.law.table(rates, len(self.data))
            yield np.array(rates), np.array(log_weights)


def find_processes(model: pm.Model | None, var_name: str | None = None) -> list[Process]:
    """Return the observed processes of a model, or only the one that is named."""
    model = pm.modelcontext(model)
    found = {rv.name: Process(model, rv) for rv in model.observed_RVs if is_process(rv)}
    for process in found.values():
        process.law.ties.check(model)
    if var_name is None:
        return list(found.values())
    if var_name not in found:
        raise InputError(
            f"{var_name!r} is not an observed ReactionProcess of the model."
            f"{suggest(var_name, found)}"
        )
    return [found[var_name]]


def one_process(model: pm.Model | None, var_name: str | None) -> Process:
    """Return the process that is named, or the only one."""
    processes = find_processes(model, var_name)
    if not processes:
        raise InputError("The model has no observed ReactionProcess. Give one observed=records.")
    if len(processes) > 1:
        names = ", ".join(repr(process.name) for process in processes)
        raise InputError(f"The model has several processes. Choose one of {names} as var_name.")
    return processes[0]


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the posterior group of either ArviZ release, or a Dataset of draws as it is."""
    posterior = idata if isinstance(idata, xr.Dataset) else getattr(idata, "posterior", None)
    if posterior is None or not all(posterior.sizes.get(dim) for dim in ("chain", "draw")):
        raise InputError(
            "Expected the result of sampling, or a Dataset with the dimensions chain and draw. "
            "To choose draws, keep both: idata.sel(draw=slice(None, None, 10))."
        )
    return posterior if isinstance(posterior, xr.Dataset) else posterior.to_dataset()


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def add_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group .* is not defined")
            idata.add_groups({name: dataset})
