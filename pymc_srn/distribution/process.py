"""`ReactionProcess`, the PyMC distribution of a partly observed network's records."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_srn.arguments import check_size, whole_number
from pymc_srn.distribution.component import as_component
from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.graphs.noise_tables import engine_noise, noise_models
from pymc_srn.distribution.graphs.start_law import trace_start
from pymc_srn.distribution.graphs.tensors import as_tensor, current_value, foreign_draws
from pymc_srn.distribution.indexed_variables import split_variable
from pymc_srn.distribution.labels import ModelCells
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.distribution.packing import column_labels, holds_records, read_observe
from pymc_srn.distribution.rate_tensor import at_a_generic_point, rate_tensor
from pymc_srn.distribution.step import PseudoMarginal
from pymc_srn.distribution.variable import ReactionProcessRV, warn_if_rounded
from pymc_srn.errors import InputError, user_level
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import all_rates, named_rates
from pymc_srn.observations.panels import ENTRIES
from pymc_srn.observations.records import Columns, Records
from pymc_srn.planning.diagnosis import check_evaluation
from pymc_srn.problem.augmentation.counters import check_readable, readable_members
from pymc_srn.problem.augmentation.fixed_members import with_fixed_members
from pymc_srn.problem.augmentation.start_columns import with_first_states_read
from pymc_srn.problem.augmentation.studies import augment, fixed_numbers, records_for
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Outcome
from pymc_srn.progress import working_on

STEP_METHODS.append(PseudoMarginal)


class ReactionProcess(pm.Distribution):
    """The records of cells in which a reaction network runs, its hidden species summed out.

    The value is an array ``(cell, row, column)``; see `pack` and `unpack`. The log density has
    one term for each cell, and is conditional on the cell's first counts. `pm.sample` uses NUTS
    where the plan is exact, and pseudo-marginal Metropolis where it is projected.

    Parameters
    ----------
    name : str
        The variable's name.
    network : Network
        The reactions and their start.
    rates : mapping, optional
        Values that add to or replace the network's own. Each is a number or a scalar variable,
        a vector with one entry for each cell, or a `Schedule` of those. A dict, Series, DataArray
        or variable with labelled dimensions is matched to the cells by label.
    initial : mapping, or list of (probability, mapping), optional
        The start of the species that it names; the others start as in the network. A count is a
        number, a variable, a frozen law of SciPy, or a discrete PyMC law of the model's variables,
        such as ``pm.Poisson.dist(mean)``, which is summed out. A probability may be a variable.
        All of these may have one entry for each cell. If it names states of a panel, each
        individual starts from it, and its first row is a reading like the others.
    observed : Trajectory, Snapshots, a list or dict of them, or `pm.Data`, optional
        The data. `pm.Data` holds ``pack(records)``, and needs `observe`.
    dims : str, optional
        The model's dimension of cells. The cells of a dict are matched to its coordinates.
    observe : str, list of str, or records, optional
        Without records in `observed`: the species that are watched, or records to imitate in
        their species, noise, first counts and times.
    t_end : float or one per cell, optional
        Without any records: when draws end. They start at time 0.
    max_events : int or `pm.Data`, optional
        The room for one cell's events in a draw. A longer draw is an error, and is never cut
        short. By default three times the longest record, and more if there are few cells.
        The likelihood does not depend on it.
    **solver
        As in `loglik`. Without ``rng`` the particles' seed is fixed, so that a sampler's seed
        decides its result.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("-> M @ k")
    >>> path = srn.Trajectory([0, 1.0, 1.5], counts={"M": [0, 1, 2]}, t_end=3)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 2, 1)}, observed=path)
    >>> dist = srn.ReactionProcess.dist(net, rates={"k": 1.0}, observe="M", t_end=3)
    >>> pm.logp(dist, path).eval().round(6)
    array([-3.])
    """

    rv_type = ReactionProcessRV

    def __new__(
        cls,
        name: str,
        network: Network,
        *,
        rates: Mapping[str, Any] | None = None,
        initial: Any = None,
        observed: Any = None,
        dims: str | Sequence[str] | None = None,
        observe: Any = None,
        t_end: Any = None,
        max_events: Any = None,
        size: Any = None,
        **solver: Any,
    ) -> TensorVariable:
        """Add the variable to the current model."""
        if not isinstance(name, str):
            raise InputError("The first argument is a name, as in ReactionProcess('y', network).")
        model = pm.modelcontext(None)
        dims = [dims] if isinstance(dims, str) else list(dims or ())
        if len(dims) not in (0, 1, 3):
            raise InputError(f"dims names the dimension of cells, as in dims='cell'; got {dims}.")
        order = ModelCells(
            model, dims[0] if dims else None, observe if observed is None else observed
        )
        layout = _layout(network, observed, observe, t_end, order, initial)
        if dims and dims[0] in model.dim_lengths:
            if size is not None:
                raise InputError(f"{dims[0]!r} says how many cells there are. Leave out size.")
            size = model.dim_lengths[dims[0]]
        arguments = network, rates, initial, layout, order, size, max_events, solver
        rv = _build(*arguments, has_cells=bool(dims))
        if observed is not None:
            _check_all_are_sampled(rv)
        rv = _planned(rv)

        own = [f"{model.name_for(name)}_{axis}" for axis in ("cell", "row", "column")]
        cell, row, column = dims = dims + own[len(dims) :]
        template, room = rv.owner.inputs[2:4]
        rows = rv.owner.op.rows(template.shape[1], room)
        if cell not in model.dim_lengths:
            if isinstance(observed, Mapping):
                model.add_coord(cell, [key if np.isscalar(key) else str(key) for key in observed])
            else:
                model.add_coord(cell, length=template.shape[0])
        # Rows have no labels, since the data and the draws have different numbers of them.
        if row not in model.dim_lengths:
            model.add_coord(row, length=rows)
        if column not in model.dim_lengths:
            model.add_coord(column, column_labels(layout.records))
        value = None if observed is None else layout.template
        with pytensor.config.change_flags(floatX="float64"):  # PyMC casts data to floatX
            rv = super().__new__(cls, name, rv, dims=tuple(dims), observed=value)
        if observed is not None:
            _warn_if_impossible(ObservedProcess(model, rv), layout.records)
        return rv

    @classmethod
    def dist(
        cls,
        network: Network,
        *,
        rates: Mapping[str, Any] | None = None,
        initial: Any = None,
        observe: Any = None,
        t_end: Any = None,
        max_events: Any = None,
        size: Any = None,
        **solver: Any,
    ) -> TensorVariable:
        """Return the distribution alone, for `pm.logp`, `pm.draw` and `pm.Mixture`.

        ``size`` counts cells.
        """
        if isinstance(network, Variable) and isinstance(network.owner.op, ReactionProcessRV):
            return network  # built by __new__, whose base class calls this
        rv = _planned(unplanned(network, rates, initial, observe, t_end, max_events, size, solver))
        return as_component(rv.owner.op, *rv.owner.inputs)


def unplanned(
    network: Network,
    rates: Mapping[str, Any] | None,
    initial: Any,
    observe: Any,
    t_end: Any,
    max_events: Any,
    size: Any,
    solver: Mapping[str, Any],
) -> TensorVariable:
    """Return a process without data, and do not yet plan for any records that it imitates."""
    order = ModelCells(pm.Model.get_context(error_if_none=False), None, observe)
    layout = _layout(network, None, observe, t_end, order, initial)
    return _build(network, rates, initial, layout, order, size, max_events, solver, has_cells=False)


def _check_all_are_sampled(rv: TensorVariable) -> None:
    """Refuse parameters that no sampler would set, since each evaluation would draw them anew."""
    _, rates, _, _, *noise = rv.owner.inputs
    for place, parameters in (("rates or the start", [rates]), ("noise", noise)):
        if draws := foreign_draws(parameters):
            names = [draw.name for draw in draws if draw.name]
            culprit = repr(names[0]) if names else "a distribution from .dist"
            raise InputError(
                f"The {place} cannot depend on {culprit}, which is random but no variable of this "
                "model. Define it in this model, as in pm.Gamma('k', 2, 1), and then make the "
                "rates and the records that use it."
            )


def _planned(rv: TensorVariable) -> TensorVariable:
    """Plan for a process's own records, so that their faults show where it is built."""
    if (experiment := rv.owner.op.experiment).from_records:
        experiment.plan(np.asarray(current_value(rv.owner.inputs[2])))
    return rv


class _Layout(NamedTuple):
    """What is watched and read in which cells."""

    records: Records
    template: TensorVariable  # the same as a value, which may follow `pm.Data`
    is_real: bool  # False if it was made up from the names of species and t_end


def _layout(
    network: Network, observed: Any, observe: Any, t_end: Any, order: ModelCells, initial: Any
) -> _Layout:
    check_network(network)
    is_array = isinstance(observed, Variable | np.ndarray)
    if t_end is not None and (observed is not None or holds_records(observe)):
        raise InputError("The records say when they end. Give t_end to the Trajectory instead.")
    if observed is not None and not is_array:
        if observe is not None:
            raise InputError("The observed records say what they hold. Leave out observe.")
        observe = observed
    if observe is None:
        raise InputError(
            "Say what the array holds: observe=['M'] for watched species, or observe=records."
            if is_array
            else "Give observed=records. Without data, give observe=['M'] and t_end."
        )
    if (observed is not None or holds_records(observe)) and not is_array:
        if isinstance(observe, Mapping):
            observe = dict(zip(order.labels or (), order("the data", observe), strict=True))
        order.is_fixed = True
        like = records_for(network, observe)
        if observed is not None:  # otherwise the value is yet to come, with the rows that it has
            like = with_first_states_read(network, like, initial, order)
        return _Layout(like, pt.constant(like.to_array()), True)
    columns = read_observe(observe)
    if not holds_records(observe):
        columns = Columns(tuple(sorted(readable_members(network, columns.observed))))
    if not columns.panel:
        check_readable(network, "observe", columns.observed + columns.measured)
    if is_array:
        warn_if_rounded(observed)
    template = (
        pt.cast(as_tensor(observed), "float64")
        if is_array
        else _blank(len(columns.observed), t_end, order)
    )
    if (data := current_value(template)) is None:
        raise InputError("observed and t_end must be numbers or pm.Data, not random variables.")
    return _Layout(records_for(network, Records.from_array(data, *columns)), template, is_array)


def _blank(species: int, t_end: Any, order: ModelCells) -> TensorVariable:
    """Return a value whose cells have a start at time 0, an end, and nothing between."""
    if t_end is None:
        raise InputError("Without data, give t_end, the time at which draws end.")
    if isinstance(t_end, Variable):
        t_end = order.arrange("t_end", as_tensor(t_end))
        ends = current_value(t_end)
    else:
        ends = t_end = np.asarray(order("t_end", t_end))
    if (
        ends is None
        or ends.dtype.kind not in "iuf"
        or ends.ndim > 1
        or not np.all((ends >= 0) & np.isfinite(ends))
    ):
        raise InputError(f"t_end must be a finite time, 0 or more, or one per cell; got {t_end}.")
    unit = np.zeros((2, 1 + species))
    unit[1, 0] = 1
    return pt.atleast_1d(pt.cast(t_end, "float64"))[:, None, None] * unit


@working_on("Building the reaction process")
def _build(
    network: Network,
    rates: Mapping[str, Any] | None,
    initial: Any,
    layout: _Layout,
    order: ModelCells,
    size: Any,
    max_events: Any,
    keywords: Mapping[str, Any],
    *,
    has_cells: bool,
) -> TensorVariable:
    records, template, is_real = layout
    seed = keywords.get("rng")
    options = Options.from_keywords({**keywords, "rng": 0 if seed is None else seed})
    is_open = not is_real and len(records) == 1
    cells = None if is_open else len(records)
    if size is not None:
        size = _count("size", size[0] if isinstance(size, tuple) and len(size) == 1 else size)
        wanted = int(np.asarray(current_value(size)))
        if cells not in (None, wanted):
            raise InputError(f"There are {cells} records, but dims or size has {wanted} cells.")
        check_size(100 * wanted, f"A draw of {wanted:,} cells", "Give fewer as size or dims.")
        cells = wanted
    split = partial(split_variable, order)
    rates = named_rates(network, rates, split)
    numbers = fixed_numbers(all_rates(network, rates))
    trace = partial(trace_start, arrange=order.arrange)
    network, rates = augment(
        network,
        rates,
        records.columns,
        initial=initial,
        order=order,
        trace=trace,
        calendars=records.calendars,
        split_variable=split,
    )
    network = with_fixed_members(network, numbers)
    tensor, table = rate_tensor(network, rates, cells, order, _pace(layout))
    if is_open:
        template = pt.repeat(template, len(table.values) if size is None else size, axis=0)
    if is_real:
        # Planning would find the same faults, but only these records know their files' lines.
        Problem(network, records, options, table)

    traced = noise_models(network, records)
    parameters = [parameter for _, own in traced for parameter in own]
    is_constant = isinstance(template, pt.TensorConstant)
    single = not has_cells and (records.single or not is_constant)
    noise = tuple(own for own, _ in traced)
    columns = records.columns._replace(noise=engine_noise(noise))
    generic = at_a_generic_point(tensor) if len(table.values) > 1 else None
    experiment = Experiment(
        network, columns, numbers, options, noise, table, is_real, single, order.ties, generic
    )

    if max_events is not None and not records.observed:
        warnings.warn(
            "max_events has no effect, since no species is watched.", stacklevel=user_level()
        )
    if max_events is None and records.columns.panel and _are_absorbing(network, records.observed):
        max_events = max(len(records.observed), 1)
    elif max_events is None:
        longest = 3 * template.shape[1] + 100 if is_real else 1000
        max_events = pt.maximum(longest, 5000 // template.shape[0])
    rng = pytensor.shared(np.random.default_rng())
    room = _count("max_events", max_events)
    return ReactionProcessRV(experiment)(rng, tensor, template, room, *parameters)


def _are_absorbing(network: Network, entries: Sequence[str]) -> bool:
    """Say whether no reaction leaves the states whose entries are watched."""
    states = [name.removesuffix(ENTRIES) for name in entries]
    is_left = dict(zip(network.species, (network.stoichiometry < 0).any(axis=0), strict=True))
    return not any(is_left.get(state, True) for state in states)


@working_on("Checking the data against the network")
def _warn_if_impossible(process: ObservedProcess, records: Records) -> None:
    """Name the row now, since a sampler would only say that its first logp is -inf."""
    problem = process.planned.problem
    if not process.planned.is_noisy:
        found = process.likelihood.evaluate(problem.rates.values)
        if found.outcome.max() == Outcome.IMPOSSIBLE:
            records = replace(records, noise=problem.records.noise)  # they know their files' lines
            check_evaluation(replace(problem, records=records), found, noisy=False)


def _pace(layout: _Layout) -> float:
    """Return roughly how many events happen in a cell in unit time, as far as the records tell."""
    records = layout.records
    span = np.max(records.times[records.offsets[1:] - 1] - records.times[records.offsets[:-1]])
    largest = 0 if records.columns.panel else np.nanmax(np.abs(records.readings), initial=0)
    events = np.diff(records.offsets).max() + largest
    return float((events + (10 if layout.is_real else 1000)) / span) if span else np.inf


def _count(name: str, value: Any) -> TensorVariable:
    number = current_value(value) if isinstance(value, Variable) else value
    whole_number(name, number[()] if isinstance(number, np.ndarray) else number, 1)
    return pt.cast(as_tensor(value) if isinstance(value, Variable) else np.int64(value), "int64")
