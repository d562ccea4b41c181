"""The expected Fisher information of a planned record: the variance of simulated scores."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import pytensor
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Apply

from pymc_srn.arguments import CellOrder, check_size, species_names, whole_number
from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.graphs.noise_tables import initial_table
from pymc_srn.distribution.graphs.tensors import current_value, interpret, is_data
from pymc_srn.distribution.packing import holds_records
from pymc_srn.distribution.process import unplanned
from pymc_srn.errors import AccuracyWarning, InputError, suggest, user_level
from pymc_srn.network.expression import symbols
from pymc_srn.network.members import members_among
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import RateTable, all_rates, in_cell_order, map_entries
from pymc_srn.network.schedules import Schedule
from pymc_srn.observations.snapshots import Snapshots
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.augmentation.counters import readable_members
from pymc_srn.problem.problem import Problem
from pymc_srn.progress import working_on

_BATCH = 250  # cells that are simulated and solved together
_ROUGH = 0.2  # a relative Monte Carlo error past which that error is itself unsure
_SINGULAR = 1e-9  # an eigenvalue of the scores' correlations
_STEP = 0.02  # in a log rate, for the curvature of moments
# A flaw of approximate scores is reported once it is so large, and so many standard errors.
_SHIFT, _MISMATCH, _SURE = 0.25, 0.1, 4.5


@working_on("Computing the Fisher information")
def fisher_information(
    network: Network,
    observe: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    t_end: Any = None,
    times: ArrayLike | None = None,
    initial: Any = None,
    parameters: str | Iterable[str] | None = None,
    draws: int = 2000,
    method: str = "ffsp",
    **solver: Any,
) -> xr.Dataset:
    """Estimate how much a planned experiment will tell about the logs of the rates.

    Records are simulated at the given rates, and each gives a score: the gradient of its
    log-likelihood. The information is the scores' variance, added up over the cells.

    Parameters
    ----------
    network, rates, initial, **solver
        As for `loglik`. A rate that differs by cell or in time is taken as known up to one factor.
    observe : str, list of str, or records
        The species, definitions or reactions' labels to see. Or records to imitate in their cells,
        times, noise, covariates, dead time and first counts; their other values are not used.
    t_end : float or one per cell, optional
        With names: see every jump from time 0 to this.
    times : array_like, optional
        With names: read them exactly at these times instead, in one cell.
    parameters : str or list of str, optional
        The unknown rates; the others are taken as known. By default all that are not 0 and set no
        dose or reset.
    draws : int, default 2000
        The number of cells to simulate, rounded up to whole experiments, and to two at least.
    method : {"ffsp", "moments"}, default "ffsp"
        Moments suit large counts. They cost two more passes for each rate, which check that their
        scores behave as exact ones do.

    Returns
    -------
    xarray.Dataset
        ``information (rate, other_rate)`` about the log rates, and ``sd (rate)``: the Cramér–Rao
        bound on the sd of each log rate, which is about its relative error. That is ``inf`` for a
        rate that the record cannot tell from others. ``information_error`` and ``sd_error`` are
        their Monte Carlo standard errors. Independent experiments add their information.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("-> M @ k", rates={"k": 5.0})
    >>> found = srn.fisher_information(net, "M", times=[20], rng=1)
    >>> found["sd"].values.round(2)  # one over the root of the 100 molecules expected
    array([0.1])
    """
    check_network(network)
    if method not in ("ffsp", "moments") or (method == "ffsp" and solver.get("keep")):
        raise InputError(
            "The information needs a gradient, which particles do not give. Use method='ffsp' "
            "without keep, or method='moments' if the counts are large."
        )
    draws, solver = whole_number("draws", draws, 2), solver | {"method": method}
    if not holds_records(observe):
        observe = readable_members(network, species_names("observe", observe))
    observe = _planned(observe, t_end, times)

    def process(rates: Mapping[str, Any] | None) -> Apply:
        return unplanned(network, rates, initial, observe, t_end, None, None, solver).owner

    if not all(map(is_data, process(rates).inputs[1:])):
        raise InputError(
            "The rates, the start or the noise depend on a random variable, which has no value "
            "here. Give numbers, such as a prior's median or a pilot fit's means."
        )
    order = CellOrder(observe if isinstance(observe, Mapping) else None)
    rates = in_cell_order(all_rates(network, rates), order)
    design = _Design.of(process, rates, _unknown(network, rates, parameters))

    cells, names = len(design.template), design.names
    repeats = max(2, -(-draws // cells))
    check_size(4 * repeats * cells * len(names) ** 2, "The scores", "Give fewer draws or cells.")
    found = design.simulate(repeats, np.random.default_rng(solver.get("rng")))
    scores = found[:, :, 0]
    information, error = _total(scores[..., None] * scores[..., None, :])
    covariance, is_known = _inverse(information)
    # By the delta method, a variance errs as the squared score in its own direction does.
    variance, variance_error = _total((scores @ covariance) ** 2)
    sd = np.sqrt(np.where(is_known, variance, np.inf))
    if method == "moments":
        _warn_if_inexact(names, scores, found[:, :, 1])
    _warn_if_rough(names, scores, is_exact=method == "ffsp")
    square = "rate", "other_rate"
    variables = {
        "information": (square, information),
        "information_error": (square, error),
        "sd": ("rate", sd),
        "sd_error": ("rate", np.where(is_known, variance_error / (2 * sd), np.nan)),
    }
    return xr.Dataset(variables, {dim: [*names] for dim in square}, {"draws": repeats * cells})


def _planned(observe: Any, t_end: Any, times: ArrayLike | None) -> Any:
    """Return what to observe, as `ReactionProcess` takes it."""
    if holds_records(observe) + (t_end is not None) + (times is not None) != 1:
        raise InputError(
            "Say when to look, in one way: t_end to see every jump, times to read counts, or "
            "records to imitate as observe."
        )
    if times is None:
        return observe
    moments = np.atleast_1d(times)
    blank = np.zeros(len(moments))
    return Snapshots(moments, dict.fromkeys(species_names("observe", observe), blank))


def _unknown(network: Network, rates: Mapping[str, Any], given: Any) -> tuple[str, ...]:
    """Return the rates whose logs are asked about."""
    timed = {n for event in network._events for n in (*symbols(event.time), *symbols(event.amount))}
    timed |= {n for own in network._transfers for time in own.times for n in symbols(time)}
    usable = [
        name
        for name, rate in rates.items()
        if name not in timed
        and any(map(np.any, rate.values if isinstance(rate, Schedule) else [rate]))
    ]
    names = tuple(usable) if given is None else species_names("parameters", given)
    names = members_among(network._families, names, rates)
    for name in (name for name in names if name not in usable):
        raise InputError(
            f"The rate {name!r} is 0, or sets a dose or reset. Leave it out of parameters."
            if name in rates
            else f"The network has no rate {name!r}.{suggest(name, usable)}"
        )
    if not names:
        raise InputError("The network has no rate to learn. Name one, as in 'A -> B @ k'.")
    return names


class _Design(NamedTuple):
    """A planned experiment, whose rates are a linear function of the unknown factors."""

    experiment: Experiment
    template: np.ndarray  # (cell, row, column)
    noise_parameters: list[np.ndarray]
    names: tuple[str, ...]
    values: np.ndarray  # (cell, epoch, parameter)
    slopes: np.ndarray  # (unknown, cell, epoch, parameter)

    @classmethod
    def of(cls, process: Callable[[dict], Apply], rates: dict, names: tuple[str, ...]) -> "_Design":
        factors = {name: pytensor.shared(np.array(1.0)) for name in names}
        rates = map_entries(
            rates, lambda n, x: factors[n] * np.asarray(x, float) if n in names else x
        )
        node = process(rates)
        template, *noise = (
            np.asarray(current_value(x)) for x in (node.inputs[2], *node.inputs[4:])
        )
        function, found = interpret([], node.inputs[1:2]), []
        for doubled in (None, *names):
            for name, factor in factors.items():
                factor.set_value(np.array(1.0 + (name == doubled)))
            [values] = function()
            found.append(np.broadcast_to(values, (len(template), *values.shape[1:])).copy())
        return cls(node.op.experiment, template, noise, names, found[0], found[1:] - found[0])

    def simulate(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        """Return (repeat, cell, kind, unknown) the scores and then, for moments, the curvatures."""
        everyone = np.tile(np.arange(len(self.template)), repeats)
        # Equal records at equal rates are solved once. Counts read once or twice are mostly equal.
        known: dict[bytes, np.ndarray] = {}
        found = []
        for cells in np.split(everyone, range(_BATCH, len(everyone), _BATCH)):
            own, given = self._of(cells), (self.template[cells], None, self.noise_parameters, rng)
            drawn = own.draw(own.initial.values, *given).to_array()
            keys = [self._key(*pair) for pair in zip(cells, drawn, strict=True)]
            if new := {key: index for index, key in enumerate(keys) if key not in known}:
                chosen = [*new.values()]
                known.update(zip(new, self._solve(cells[chosen], drawn[chosen]), strict=True))
            found += [known[key] for key in keys]
        return np.reshape(found, (repeats, len(self.template), -1, len(self.names)))

    def _of(self, cells: np.ndarray) -> Experiment:
        table = self.experiment.initial
        changes = table.changes[cells] if table.changes.ndim == 2 else table.changes
        since = table.since[cells] if np.ndim(table.since) else table.since
        rates = RateTable(self.values[cells], changes, since)
        return replace(self.experiment, initial=rates, single=False)

    def _key(self, cell: int, record: np.ndarray) -> bytes:
        parts = self.values[cell], self.experiment.initial.changes_of(cell), record
        return blake2b(b"".join(part.tobytes() for part in parts)).digest()

    def _solve(self, cells: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        own, slopes = self._of(cells), self.slopes[:, cells]
        table = initial_table(own.noise, records := own.records(drawn))
        likelihood = Likelihood(Problem(own.network, records, own.options, own.initial, table))
        found = [_scores(likelihood, own.initial.values, slopes)]
        if own.options.method == "moments":
            found.append(np.stack([_curvature(likelihood, slope) for slope in slopes], axis=1))
        return np.stack(found, axis=1)


def _scores(likelihood: Likelihood, rates: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    found = likelihood.evaluate(rates, cotangent=np.ones(len(rates)))
    likelihood.check(found)
    if found.outcome.any() or not np.isfinite(found.rates_bar).all():  # type: ignore[arg-type]
        raise InputError(
            "A simulated record has no finite score. Raise max_counts or max_states; if the method "
            "is 'moments', keep the species that have few molecules, or use method='ffsp'."
        )
    return np.einsum("cep,ucep->cu", found.rates_bar, slopes)  # type: ignore[arg-type]


def _curvature(likelihood: Likelihood, slope: np.ndarray) -> np.ndarray:
    """Return minus each cell's second derivative by one log rate."""
    rates = likelihood.problem.rates.values
    below, above = (
        _scores(likelihood, rates + (factor - 1) * slope, factor * slope[None])[:, 0]
        for factor in np.exp([-_STEP, _STEP])
    )
    return (below - above) / (2 * _STEP)


def _total(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected sum over the cells of terms (repeat, cell, ...), and its error."""
    variance = terms.var(axis=0, ddof=1).sum(axis=0) / len(terms)
    return terms.mean(axis=0).sum(axis=0), np.sqrt(variance)


def _inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a generalised inverse, and which rates lie in no direction without information."""
    scale = np.sqrt(information.diagonal())
    scale = np.where(scale > _SINGULAR, scale, np.inf)  # or it is rounding error
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    is_null = values < _SINGULAR
    kept = vectors[:, ~is_null] / scale[:, None]
    return kept / values[~is_null] @ kept.T, (vectors[:, is_null] ** 2).sum(axis=1) < 1e-6


def _warn_if_rough(names: tuple, scores: np.ndarray, is_exact: bool) -> None:
    (information, error), (mean, spread) = _total(scores**2), _total(scores)
    # Exact scores have a mean of 0, unless records that would balance them were never drawn.
    is_rough = (error > _ROUGH * information) | (is_exact & (abs(mean) > _SURE * spread))
    if (is_faulty := is_rough & (information > _SINGULAR**2)).any():
        index = int(np.argmax(is_faulty))
        warnings.warn(
            f"The information about {names[index]!r} rests on rare records, of which "
            f"{scores[..., 0].size:,} simulated cells hold too few. It may be off by more than its "
            "error says. Raise draws.",
            AccuracyWarning,
            stacklevel=user_level(),
        )


def _warn_if_inexact(names: tuple, scores: np.ndarray, curvatures: np.ndarray) -> None:
    """Exact scores have a mean of 0, and a variance that equals the mean curvature."""
    information = _total(scores**2)[0]
    limits = _SHIFT * np.sqrt(information), _MISMATCH * information
    for terms, limit in zip((scores, scores**2 - curvatures), limits, strict=True):
        total, error = _total(terms)
        for index in np.flatnonzero(abs(total) > np.maximum(limit, _SURE * error) + _SINGULAR):
            warnings.warn(
                f"The conditional moments misjudge the information about {names[index]!r}: their "
                f"scores have a mean of {_total(scores)[0][index]:.2g}, where 0 is right, and a "
                f"variance of {information[index]:.3g}, against a curvature of "
                f"{_total(curvatures)[0][index]:.3g}. Keep the species that have few molecules, or "
                "use method='ffsp'.",
                AccuracyWarning,
                stacklevel=user_level(),
            )
            return
