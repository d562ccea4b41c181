"""The random variable behind `ReactionProcess`, and its log density.

Its value is the padded array (cell, row, column) of `Records.to_array`. Cells are its batch
dimension, so its log density has one term for each.
"""

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, finalize, ref

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.mixture import MixtureRV
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Variable, ancestors
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_srn.arguments import check_size, within_memory
from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.graphs.tensors import current_model, current_value, is_random
from pymc_srn.distribution.packing import same_times
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.observations.populations import Population
from pymc_srn.observations.records import as_records
from pymc_srn.observations.snapshots import Snapshots
from pymc_srn.observations.trajectory import Trajectory

_SMALLER = "Lower max_events, or draw fewer cells or fewer times, as from a thinned posterior."
_built_in: WeakKeyDictionary[Experiment, ref[pm.Model]] = WeakKeyDictionary()
_numbers_held = np.zeros(1, np.int64)  # in all the draws that are still in memory


class ReactionProcessRV(MeasurableOp, RNGConsumerOp):
    """Draws records. Its inputs are ``rng, rates, template, max_events, *noise_parameters``.

    The template is a value that gives each cell's start, end and reading times. This is no
    `RandomVariable`, which the numba back end would draw one cell at a time.
    """

    __props__ = ("experiment",)
    name = "ReactionProcess"
    _print_name = (name, r"\operatorname{ReactionProcess}")
    default_output = 1
    ndim_supp = 2

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment

    def __str__(self) -> str:
        return self.name

    def make_node(self, rng: Variable, *parameters: TensorVariable) -> Apply:
        # PyMC shows a step method the variable alone, and not its model. Tags survive its copies.
        variables = list(filter(is_random, ancestors(parameters)))
        if (model := current_model()) is not None:
            _built_in.setdefault(self.experiment, ref(model))
            variables += model.free_RVs  # `pm.do` may put any of them among the rates
        for variable in variables:
            variable.tag.beside_reaction_process = True
        observed, measured, _, covariates = self.experiment.columns.names
        columns = 1 + len(observed) + len(measured) + len(covariates)
        value = pt.tensor(dtype="float64", shape=(None, None, columns))
        return Apply(self, [rng, *parameters], [rng.type(), value])

    def rows(self, template_rows: Any, max_events: Any) -> Any:
        """Return the length of a draw: room for the events, the readings, the start and the end."""
        if not self.experiment.columns.observed:
            return template_rows
        return max_events + 2 + (template_rows if self.experiment.columns.measured else 0)

    @within_memory(_SMALLER)
    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        given, rates, template, max_events, *parameters = inputs
        rows = int(self.rows(template.shape[1], int(max_events)))
        numbers = len(template) * rows * template.shape[2]
        # Padding a draw takes two more arrays of its size, and PyMC copies all that it has kept.
        check_size(3 * numbers + 2 * _numbers_held.item(), "Draws of a ReactionProcess", _SMALLER)
        self._check_model(template)
        rng = deepcopy(given)  # an Op must not change its input
        drawn = self.experiment.draw(rates, template, int(max_events), parameters, rng)
        outputs[0][0], outputs[1][0] = rng, drawn.to_array(rows)
        _numbers_held[0] += numbers
        finalize(outputs[1][0], np.subtract, _numbers_held, numbers, _numbers_held)

    def _check_model(self, template: np.ndarray) -> None:
        """Warn of draws that are not comparable with the data, as `pm.observe` can leave them."""
        if (model := _model_of(self.experiment)) is None:
            return
        self.experiment.ties.check(model)
        for rv in model.observed_RVs:
            if not _holds(rv, self.experiment):
                continue
            data = current_value(model.rvs_to_values[rv])
            if data is None or np.array_equal(data, template):
                continue
            if not same_times(data, template, self.experiment.columns) or (
                self.experiment.from_records and not np.array_equal(data[:, 0], template[:, 0])
            ):
                warnings.warn(
                    f"The draws of {rv.name!r} have the cells, times and first counts that it was "
                    "built with, which are not those of the data from pm.observe or pm.Mixture. To "
                    "compare the two, build the ReactionProcess with observed=records, or each "
                    "type of a mixture with observe=records.",
                    AccuracyWarning,
                    stacklevel=user_level(),
                )

    def infer_shape(self, *arguments: Any) -> list:
        node, shapes = arguments[-2:]
        cells, rows, columns = shapes[2]
        return [None, (cells, self.rows(rows, node.inputs[3]), columns)]

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}

    def dist_params(self, node: Apply) -> list[Variable]:
        """Return the inputs that PyMC prints."""
        return [node.inputs[1], *node.inputs[4:]]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
        return [grad_undefined(self, index, value) for index, value in enumerate(inputs)]

    L_op = pullback


def is_process(variable: Variable) -> bool:
    """Say whether a variable is a `ReactionProcess`."""
    op = variable.owner and variable.owner.op
    return isinstance(getattr(op, "experiment", None), Experiment)


def processes_in(variable: Variable) -> list[TensorVariable]:
    """Return a process itself, or the components of a mixture of processes, or else nothing."""
    is_mixture = variable.owner is not None and isinstance(variable.owner.op, MixtureRV)
    parts = variable.owner.inputs[2:] if is_mixture else [variable]
    return parts if all(map(is_process, parts)) else []


def _holds(variable: Variable, experiment: Experiment) -> bool:
    return any(own.owner.op.experiment is experiment for own in processes_in(variable))


def _model_of(experiment: Experiment) -> pm.Model | None:
    """Return the current model if it holds a process, or else the one that that was built in.

    They differ after `pm.observe` or `pm.do`, which copy a model.
    """
    model = current_model()
    if model is not None and any(_holds(rv, experiment) for rv in model.basic_RVs):
        return model
    return _built_in[experiment]() if experiment in _built_in else None


def warn_if_rounded(value: Any) -> None:
    """Warn of records that are held in single precision, as `pm.Data` does if floatX says so."""
    parts = ancestors([value]) if isinstance(value, Variable) else [value]
    if any(getattr(x, "ndim", 0) == 3 and str(x.dtype) in ("float16", "float32") for x in parts):
        warnings.warn(
            "The records are held in single precision, which rounds their times to 7 digits. Give "
            "them as observed=records, or set pytensor.config.floatX = 'float64' for pm.Data.",
            AccuracyWarning,
            stacklevel=user_level(),
        )


def with_density(rv: TensorVariable, density: Callable[..., TensorVariable]) -> TensorVariable:
    """Return a variable with the same draws and another log density.

    That is ``density(rates, value, noise_table, *noise_parameters)``, with a term for each cell.
    """
    other = ReactionProcessRV(replace(rv.owner.op.experiment, density=density))(*rv.owner.inputs)
    other.name = rv.name
    return other


@_logprob.register(ReactionProcessRV)
def _logp(op: ReactionProcessRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], experiment = values, op.experiment
    _, rates, template, _, *parameters = inputs
    expected = experiment.columns.names
    given = getattr(value.tag, "species", expected)
    if _describe(*given).casefold() != _describe(*expected).casefold():
        raise InputError(
            f"The distribution is of records that {_describe(*expected)}, but the value is of "
            f"records that {_describe(*given)}. Give the same species as observe=."
        )
    if value.ndim != 3:
        raise InputError(
            f"The value must be one record or an array (cell, row, column), not one of "
            f"{value.ndim} dimensions. For several cells, give pymc_srn.pack(records)."
        )
    if (model := _model_of(experiment)) is not None:
        experiment.ties.check(model)
    warn_if_rounded(value)
    value = value.astype("float64")
    if (data := current_value(value)) is None:
        if (known := current_value(template)) is None:
            raise InputError("To plan the likelihood, t_end must be a number or pm.Data.")
        data = experiment.example(known)
    planned = experiment.plan(data)
    noise_table = experiment.noise_table(value, parameters)
    if experiment.density is not None:
        return experiment.density(rates, value, noise_table, *parameters)
    return LogLikelihood(planned)(rates, value, noise_table)


def _describe(*names: tuple[str, ...]) -> str:
    """Say what a kind of record holds."""
    parts = zip(("watch", "read", "hold increments of", "have the covariates"), names, strict=True)
    return " and ".join(f"{verb} {', '.join(own)}" for verb, own in parts if own)


@_support_point.register(ReactionProcessRV)
def _padded_template(op: ReactionProcessRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    template, max_events = inputs[2:4]
    steps, length = pt.arange(op.rows(inputs[2].shape[1], max_events)), template.shape[1]
    is_reading = pt.arange(template.shape[2]) > len(op.experiment.columns.observed)
    padded = template[:, pt.minimum(steps, length - 1)]
    return pt.switch((steps >= length)[:, None] & is_reading, -np.inf, padded)


@numba_funcify.register(ReactionProcessRV)
def _draw_in_python(op: ReactionProcessRV, node: Apply, **kwargs: Any) -> Callable:
    # The simulation is compiled already, so PyTensor's warning about speed does not apply.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node)


@pt._as_tensor_variable.register(Trajectory)
@pt._as_tensor_variable.register(Snapshots)
@pt._as_tensor_variable.register(Population)
def _record_as_tensor(record: Any, name: str | None, *args: Any, **kwargs: Any) -> TensorVariable:
    """Let `pm.logp` take a record, and keep the species' names for it to check."""
    records = as_records(record)
    value = pt.constant(records.to_array(), name=name)
    value.tag.species = records.columns.names
    return value
