"""The noise of all columns together: one table, with a row for each distinct reading."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_srn.distribution.graphs.misclassification import PanelModel, trace_panel
from pymc_srn.distribution.graphs.noise import Column, NoiseModel, past_the_end, trace_noise
from pymc_srn.distribution.graphs.tensors import current_value
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.expression import Expression, Symbol, evaluate, symbols
from pymc_srn.network.network import Network
from pymc_srn.observations import checks
from pymc_srn.observations.panels import Panel
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.start_laws import most_count
from pymc_srn.problem.laws.programs import inputs_read

Model = NoiseModel | PanelModel
_MOST_STATES = 10**6  # that are listed to find the largest value of what is read


def noise_models(network: Network, records: Records) -> list[tuple[Model, list[TensorVariable]]]:
    """Trace each column that has noise, in order; return its model and its parameters."""
    found: list[tuple[Model, list[TensorVariable]]] = []
    for name, rows in records.distinct_readings.items():
        if isinstance(law := records.noise[name], Panel):
            found.append(trace_panel(law))
        else:
            arguments = network._added.readings.get(name, [Symbol(name)])
            largest = [_largest(network, records, argument) for argument in arguments]
            column = Column(
                name, law, arguments, records.covariates, rows, largest, records.has_exposures
            )
            found.append(trace_noise(column))
    return found


def _largest(network: Network, records: Records, value: Expression) -> float:
    """Return the most that a function of the counts can be, or inf if no limit is known."""
    weights, totals = _conserved(network, records)
    names = symbols(value)
    states, used = np.zeros((1, 0)), np.zeros((1, len(totals)))
    for weight in weights[:, columns(network, names)].T:
        most = np.min(totals[weight > 0] // weight[weight > 0], initial=np.inf)
        if len(states) * (most + 1) > _MOST_STATES:
            return np.inf
        counts = np.tile(np.arange(most + 1), len(states))
        states = np.column_stack([np.repeat(states, int(most) + 1, axis=0), counts])
        used = np.repeat(used, int(most) + 1, axis=0) + np.outer(counts, weight)
        fits = (used <= totals).all(axis=1)
        states, used = states[fits], used[fits]
    found = np.nanmax(evaluate(value, dict(zip(names, states.T, strict=True))))
    return max(float(found), 0.0)


def _conserved(network: Network, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights (sum, species) of some sums that cannot rise, and the most of each."""
    size = len(network.species)
    weights = np.vstack([network._totals, np.eye(size), np.ones(size)])
    is_changed = np.isin(network.species, [event.species for event in network._events])
    can_rise = (weights @ network.stoichiometry.T > 0).any(axis=1) | (weights @ is_changed > 0)
    most = [[most_count(state[name]) for name in network.species] for _, state in network._start]
    starts = np.array(most, dtype=float)
    watched = columns(network, records.observed)
    first_counts = records.counts[records.offsets[:-1]].max(axis=0)
    starts[:, watched] = np.maximum(starts[:, watched], first_counts)
    is_open = np.isinf(starts)
    weights = weights[~can_rise & (weights @ is_open.any(axis=0) == 0)]
    return weights, (np.where(is_open, 0, starts) @ weights.T).max(axis=0)


def engine_noise(models: Sequence[Model]) -> dict[str, Any]:
    """Return the noise of each column in the form that the solvers take."""
    return {m.species: m.panel if isinstance(m, PanelModel) else m.program for m in models}


def distinct_rows(value: Any, column: int, covariates: int) -> Any:
    """Return the sorted distinct rows (reading, covariates) of one column of a padded array.

    This is `Records.distinct` for an array that may be a tensor. The padding is -inf.
    """
    places = [column, *range(-covariates, 0)]
    if isinstance(value, Constant):
        rows = value.data[..., places].reshape(-1, len(places))
        return checks.distinct_rows(np.nan_to_num(rows[rows[:, 0] > -np.inf], neginf=0.0))[0]
    data = disconnected_grad(value)
    is_read = data[..., column].ravel() > -np.inf
    rows = pt.stack([data[..., place].ravel()[is_read] for place in places], axis=1)
    rows = pt.switch(rows > -np.inf, rows, 0.0)
    for place in reversed(range(len(places))):
        rows = rows[disconnected_grad(pt.argsort(rows[:, place], kind="mergesort"))]
    before = rows[pt.maximum(pt.arange(rows.shape[0]) - 1, 0)]
    return rows[pt.neq(rows, before).any(axis=1) | pt.eq(pt.arange(rows.shape[0]), 0)]


def stack_tables(
    models: Sequence[Model], rows: Sequence[Any], parameters: Sequence[Sequence[Any]]
) -> TensorVariable:
    """Stack the laws' tables of their distinct readings."""
    width = max((inputs_read(model.program) for model in models), default=1)
    tables = []
    for model, *arguments in zip(models, rows, parameters, strict=True):
        table = model.table(*arguments)
        if padding := width - inputs_read(model.program):
            table = pt.concatenate([table, pt.zeros((table.shape[0], padding), "float64")], axis=1)
        tables.append(table)
    return pt.concatenate(tables) if tables else pt.constant(np.empty((0, width)))


def initial_table(models: Sequence[Model], records: Records) -> np.ndarray:
    """Return the noise table of some records at the initial point."""
    rows = [records.distinct_readings[model.species] for model in models]
    initial = [list(map(pt.as_tensor_variable, model.initial)) for model in models]
    try:
        table = np.array(current_value(stack_tables(models, rows, initial)))
    except IndexError:
        raise past_the_end(" or ".join(model.species for model in models), True) from None
    for model, own in zip(models, rows, strict=True):
        model.check(own)
    return table


def fixed_noise(network: Network, records: Records) -> tuple[Records, np.ndarray]:
    """Return records with programs in place of laws that have fixed parameters, and their table."""
    models = []
    for model, parameters in noise_models(network, records):
        if any(current_value(parameter) is None for parameter in parameters):
            raise InputError(
                f"The noise of {model.species!r} depends on a random variable, which has no value "
                "here. Give it numbers, or use the snapshots in a ReactionProcess."
            )
        models.append(model)
    return replace(records, noise=engine_noise(models)), initial_table(models, records)
