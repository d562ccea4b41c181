"""Find a model's observed processes, and their inputs at the draws of a posterior."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.ops import view_op
from pytensor.graph import ancestors, clone_replace
from pytensor.tensor import TensorVariable

from pymc_srn.arguments import find_labels
from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.tensors import current_value, initial_values, interpret
from pymc_srn.distribution.labels import draws_of
from pymc_srn.distribution.variable import is_process, processes_in
from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.records import Records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.requests import Evaluation, Outcome


class ObservedProcess:
    """An observed `ReactionProcess`, with its data as they were when first asked for.

    Its tensors are functions of the model's random variables. It may be a ``component`` of an
    observed mixture.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable, component: int | None = None) -> None:
        self.model, self.name, self.value = model, rv.name, model.rvs_to_values[rv]
        self.rv, self.is_component = processes_in(rv)[component or 0], component is not None
        self.title = f"{self.name}, type {component}" if self.is_component else self.name
        self.experiment: Experiment = self.rv.owner.op.experiment
        _, self.rates, _, _, *self.noise_parameters = self.rv.owner.inputs
        self.dim: str | None = (model.named_vars_to_dims.get(self.name) or [None])[0]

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
        """The cells' coordinates in the model, or else their keys in a dict of records."""
        labels = self.model.coords.get(self.dim) or self.experiment.ties.fixed
        return labels if labels is not None and len(labels) == len(self.records) else None

    @property
    def cells(self) -> dict[str, np.ndarray]:
        """The dimension of cells in results, with its labels; empty for a lone record."""
        if self.records.single:
            return {}
        # Results have their own time and event.
        dim = "cell" if self.dim in (None, f"{self.name}_cell", "time", "event") else str(self.dim)
        return {dim: np.array(self.labels or range(len(self.records)))}

    @property
    def types(self) -> list["ObservedProcess"]:
        """The processes of which a cell follows one."""
        return [self]

    def inputs(self, posterior: xr.Dataset) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rates and the log weights at each draw, one chain after another."""
        outputs = [self.rates, self.noise_table]
        for rates, noise_table in _at_draws(self.model, self.name, outputs, posterior):
            self.experiment.table(rates, len(self.data))
            yield np.array(rates), np.array(noise_table)

    def noise_values(self, posterior: xr.Dataset) -> Iterator[list[np.ndarray]]:
        """Yield the parameters of the noise at each draw."""
        return _at_draws(self.model, self.name, self.noise_parameters, posterior)

    def faults(self, found: Evaluation) -> Evaluation:
        """Return an evaluation as it is to be checked: a cell may be impossible for one type."""
        return found.excusing(Outcome.IMPOSSIBLE) if self.is_component else found


class ObservedMixture:
    """An observed `pm.Mixture` of processes, one for each type of cell."""

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        self.model, self.rv, self.name = model, rv, rv.name
        self.types = [ObservedProcess(model, rv, i) for i in range(len(processes_in(rv)))]
        first = self.types[0]
        keys, labels = first.experiment.ties.fixed, first.labels
        if keys and labels and find_labels(labels, keys) != list(range(len(labels))):
            raise InputError(
                f"The coordinates of {first.dim!r} are not the keys of the records of "
                f"{self.name!r}, in their order. A mixture goes by position: give list(records)."
            )
        for index, other in enumerate(self.types):
            columns = [own.experiment.columns.names for own in (first, other)]
            if columns[0] != columns[1] or keys != other.experiment.ties.fixed:
                raise InputError(
                    f"Types 0 and {index} of {self.name!r} describe different records. Give both "
                    "the same observe=."
                )
        self.records, self.cells = first.records, first.cells

    def weights(self, posterior: xr.Dataset) -> Iterator[np.ndarray]:
        """Yield the weights (type) or (cell, type) at each draw."""
        for [weights] in _at_draws(self.model, self.name, self.rv.owner.inputs[1:2], posterior):
            yield weights

    def require_exact(self, loss: str) -> None:
        """Refuse a mixture in which some type has a projected plan."""
        for index, process in enumerate(self.types):
            if not process.planned.plan.exact:
                raise InputError(
                    f"Type {index} of the mixture {self.name!r} has a projected plan, so {loss}. "
                    "Give it method='ffsp' if the network allows it. Otherwise use pm.sample for "
                    "the rates, and pymc_srn.loglik and pymc_srn.smooth for each type."
                )


def _at_draws(
    model: pm.Model, name: str, outputs: Sequence[TensorVariable], posterior: xr.Dataset
) -> Iterator[list[np.ndarray]]:
    random = set(model.basic_RVs)
    used = [v for v in ancestors(outputs, blockers=random) if v in random]
    free = {rv: rv.type() for rv in used if rv in model.free_RVs}
    for rv in (rv for rv in free if rv.name not in posterior):
        raise InputError(
            f"{name!r} depends on {rv.name!r}, which the posterior lacks. Give the model "
            "that was sampled, and keep that variable in var_names."
        )
    given = {rv: free.get(rv, model.rvs_to_values[rv]) for rv in used}
    function = interpret([*free.values()], clone_replace([view_op(v) for v in outputs], given))
    with model:
        shapes = [np.asarray(start).shape for start in initial_values([*free])]
    draws = [draws_of(posterior, model, *pair) for pair in zip(free, shapes, strict=True)]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield function(*(np.asarray(values[index]) for values in draws))


def find_observed(
    model: pm.Model | None, var_name: str | None = None
) -> list[ObservedProcess | ObservedMixture]:
    """Return the observed processes and mixtures of a model, or only the one that is named."""
    model = pm.modelcontext(model)
    found: dict[str, ObservedProcess | ObservedMixture] = {
        rv.name: ObservedProcess(model, rv) if is_process(rv) else ObservedMixture(model, rv)
        for rv in filter(processes_in, model.observed_RVs)
    }
    for process in (process for own in found.values() for process in own.types):
        process.experiment.ties.check(model)
    if var_name is None:
        return list(found.values())
    if var_name not in found:
        raise InputError(
            f"{var_name!r} is not an observed ReactionProcess of the model."
            f"{suggest(var_name, found)}"
        )
    return [found[var_name]]


def find_processes(model: pm.Model | None) -> list[ObservedProcess]:
    """Return the observed processes of a model, with each type of its mixtures."""
    return [process for own in find_observed(model) for process in own.types]


def one_process(model: pm.Model | None, var_name: str | None) -> ObservedProcess:
    """Return the process that is named, or the only one."""
    processes = find_observed(model, var_name)
    if not processes:
        raise InputError("The model has no observed ReactionProcess. Give one observed=records.")
    if len(processes) > 1:
        names = ", ".join(repr(process.name) for process in processes)
        raise InputError(f"The model has several processes. Choose one of {names} as var_name.")
    if isinstance(process := processes[0], ObservedMixture):
        raise InputError(
            f"{process.name!r} is a mixture, and this needs a single ReactionProcess. Find the "
            "cells' types with hidden_states, and build a model of one type's cells and rates, "
            "with the same names, to use with this posterior."
        )
    return process
