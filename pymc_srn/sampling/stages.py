"""Calibrate, run NUTS, check against particles, and add the hidden states."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_srn.compiled.parallel.threads import available_cores
from pymc_srn.distribution.observed import ObservedProcess, find_observed, find_processes
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.planning.hidden_species import work_of_states
from pymc_srn.posterior import hidden
from pymc_srn.posterior.each_draw import evaluate_each_draw
from pymc_srn.posterior.groups import add_group, posterior_of
from pymc_srn.posterior.progress import log
from pymc_srn.sampling.calibration.ensemble import Explorer
from pymc_srn.sampling.calibration.rounds import Calibration, projected_processes
from pymc_srn.sampling.importance import flat, resample, weigh
from pymc_srn.sampling.start_checks import check_start
from pymc_srn.sampling.warm_up import needs_warm_up, warm_up

_TUNE, _ATTEMPTS = 100, 2
_SHARE = 0.7  # of the particles' measurements that come before NUTS; the rest check its draws
_OWN_SAMPLER = {"init", "backend", "compile_kwargs", "nuts_sampler_kwargs"}
_MOST_SOLVES = 100_000  # draws times cells, past which hidden states must be asked for
_STATES_WORK, _FEWEST_STATES = 2.5e11, 50  # multiplications and draws, for hidden states
_FOR_ALL = "For all, give hidden_states=True."
_LATER = "For hidden states, call hidden_states(idata.sel(draw=slice(None, None, 10)))."


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    hidden_states: bool | None = None,
    **kwargs: Any,
) -> Any:
    r"""Sample the posterior of a model with reaction processes, and their hidden species.

    If every plan is exact, this is `pymc.sample` and then `hidden_states`. Where the gradient is
    dear and ``tune`` is unset, a short warm-up first learns a full mass matrix.

    Otherwise NUTS runs on the model from `calibrate`: conditional moments, corrected by particles.
    More particles then check its draws, which are resampled by Pareto-smoothed importance weights.
    If the moments fail the check, more species are kept; then particles weigh every draw; and then
    there is a warning. Once there are draws, a stage that fails gives a warning, and the draws are
    still returned.

    Parameters
    ----------
    draws : int, default 1000
        For each chain.
    model : pymc.Model, optional
        By default the current one.
    random_seed : int or numpy.random.Generator, optional
        The seed of every stage.
    hidden_states : bool, optional
        Whether to add that group. By default it is added unless the draws times the cells exceed
        100,000, and for only some of the draws if all would take over a minute or so.
    **kwargs
        For `pymc.sample`. On a projected plan, ``tune`` is 100 by default and PyMC's own NUTS goes
        on from the calibration, unless ``nuts_sampler``, ``init`` or a back end is given.

    Returns
    -------
    InferenceData or DataTree
        As from `pymc.sample`. ``posterior.attrs`` has the ``plan`` and, if that is projected,
        ``corrected`` (1, or 0 after an interrupt or a failure), ``pareto_k``, ``weights_ess``,
        ``loglik_noise`` (a standard deviation), ``particles``, ``calibrations``, ``moments``
        and ``check``.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("-> A @ k \n A -> B @ 2 \n B -> C @ 2")
    >>> path = srn.Trajectory([0, 1, 1.5, 2.5], counts={"C": [0, 1, 2, 3]}, t_end=3)
    >>> with pm.Model():
    ...     rates = {"k": pm.LogNormal("k")}
    ...     y = srn.ReactionProcess("y", net, rates=rates, observed=path, keep=["B"])
    ...     idata = srn.sample(100, tune=100, chains=2, cores=1, random_seed=1, quiet=True)
    >>> idata.posterior.attrs["corrected"], idata.hidden_states["A"].dims
    (1, ('chain', 'draw', 'time'))
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    if not kwargs.get("return_inferencedata", True) or kwargs.get("trace") is not None:
        raise InputError(
            "sample returns an ArviZ result, so it takes neither return_inferencedata=False nor "
            "trace. For those, use pm.sample."
        )
    show = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet", False)
    # Every free variable is needed to check the draws, whichever the user wants to keep.
    unwanted: list[str] = []
    if (names := kwargs.get("var_names")) is not None:
        unwanted = [rv.name for rv in model.free_RVs if rv.name not in names]
        kwargs["var_names"] = [*names, *unwanted]

    observed, processes = find_observed(model), find_processes(model)
    check_start(model, observed, draws, kwargs)
    if projected_processes(model):
        idata, whole = _sample_projected(model, draws, kwargs, rng, show)
    else:
        seed = rng.spawn(1)[0] if isinstance(random_seed, np.random.Generator) else random_seed
        idata = _sample_exact(model, processes, draws, kwargs, seed, show)
        whole = _is_whole(idata, model, draws, kwargs)
    with _keeping_draws("The plan could not be recorded"):
        # The plan's own particles and noise are those at the initial point, and were not used.
        plans = {p.title: replace(p.planned.plan, particles=None, noise=None) for p in processes}
        idata.posterior.attrs["plan"] = "\n\n".join(f"{n}: {plan}" for n, plan in plans.items())
    if whole and processes:
        with _keeping_draws("The draws were not checked, and have no hidden states"):
            _add_hidden(idata, model, hidden_states, rng, show)
    if unwanted:
        with _keeping_draws("The posterior holds more than var_names"):
            add_group(idata, "posterior", posterior_of(idata).drop_vars(unwanted))
    return idata


@contextmanager
def _keeping_draws(loss: str) -> Iterator[None]:
    """Run a stage that follows sampling, and warn of a failure: raising it would lose the draws."""
    try:
        yield
    except KeyboardInterrupt:
        log.warning(f"Interrupted. {loss}.")
    except AccuracyWarning:  # the user has made it an error
        raise
    except Exception as error:
        warnings.warn(f"{loss}: {_cause(error)}", AccuracyWarning, stacklevel=4)


def _cause(error: BaseException | None) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "sampling was interrupted."
    return str(error) if isinstance(error, InputError) else f"{error!r} was raised."


def _is_whole(idata: Any, model: pm.Model, draws: int, kwargs: dict[str, Any]) -> bool:
    """Say whether `pymc.sample` ran to its end; after an interrupt it returns what it has."""
    if not hasattr(idata, "posterior"):
        raise KeyboardInterrupt
    posterior = idata.posterior
    return (
        posterior.sizes["draw"] == draws
        and posterior.sizes["chain"] >= (kwargs.get("chains") or 2)
        # nutpie pads the chains that had not finished.
        and not any(posterior[rv.name].isnull().any() for rv in model.free_RVs)
    )


def _sample_exact(
    model: pm.Model,
    processes: Sequence[ObservedProcess],
    draws: int,
    kwargs: dict[str, Any],
    seed: Any,
    show: bool,
) -> Any:
    if not _leaves_nuts_open(kwargs) or not needs_warm_up(model, processes, kwargs):
        return pm.sample(draws, model=model, random_seed=seed, **kwargs)
    rng = np.random.default_rng(seed)
    explorer, starts = warm_up(model, kwargs.get("initvals"), _chains(kwargs), rng, show)
    options = _going_on(explorer, kwargs | {"initvals": starts})
    with np.errstate(over="ignore", invalid="ignore"):  # in the long first steps of tuning
        return pm.sample(draws, model=model, random_seed=int(rng.integers(2**30)), **options)


def _sample_projected(
    model: pm.Model, draws: int, kwargs: dict[str, Any], rng: np.random.Generator, show: bool
) -> tuple[Any, bool]:
    """Return the result, and whether it is fit for hidden states."""
    if kwargs.get("step") is not None:
        raise InputError(
            "A step belongs to the original model, and sample runs on a calibrated copy. Leave it "
            "out, or use pm.sample on the model that calibrate returns."
        )
    given = kwargs.get("initvals")
    start = given[0] if isinstance(given, Sequence) else given
    calibration = Calibration(model, rng.spawn(1)[0], show, start)
    calibration.run(_SHARE)

    @np.errstate(over="ignore", invalid="ignore")  # in the long first steps of tuning
    def nuts() -> Any:
        seed = int(rng.integers(2**30))
        return pm.sample(draws, random_seed=seed, **_options(calibration, kwargs))

    idata = nuts()
    try:
        for attempt in range(1, _ATTEMPTS + 1):
            if not _is_whole(idata, model, draws, kwargs):
                raise KeyboardInterrupt
            run = weigh(idata, calibration, rng, show)
            if not run.faults or attempt == _ATTEMPTS or not calibration.keep_more(run.faults):
                break
            calibration.run(_SHARE)
            if not hasattr(again := nuts(), "posterior"):
                raise KeyboardInterrupt
            idata = again
        is_corrected = run.weights.usable and run.is_checked
        cause = f"{', and '.join(run.faults)}. {calibration.remedy}"
        if is_corrected:
            idata = resample(run, sources := run.weights.resample(rng))
        is_fit = run.weights.usable
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, AccuracyWarning) or not hasattr(idata, "posterior"):
            raise
        is_corrected = is_fit = False
        cause = f"{_cause(error)} Run sample to its end to correct them."
    plans = (f"{own.process.name}: {own.moments.plan}" for own in calibration.correctors)
    checks = (f"{own.process.name}: {own.live.plan}" for own in calibration.correctors)
    idata.posterior.attrs["check"] = "\n\n".join(checks)
    idata.posterior.attrs.update(corrected=int(is_corrected), moments="\n\n".join(plans))
    if not is_corrected:
        _warn(
            f"These draws of the calibrated model may be unreliable, and are NOT corrected: {cause}"
        )
        return idata, is_fit

    idata.posterior.attrs.update(
        pareto_k=run.weights.pareto_k,
        weights_ess=run.weights.effective_size,
        loglik_noise=float(np.sqrt(run.variance)),
        particles=[own.comparison.particles for own in calibration.correctors],
        calibrations=calibration.rounds,
    )
    with _keeping_draws("The likelihood could not be checked at the corrected draws"):
        for corrector in calibration.correctors:
            corrector.check_particles(run.points[flat(sources)[-1]])
    if not kwargs.get("quiet", False):
        log.info(
            f"Corrected: Pareto k {run.weights.pareto_k:.2f}, and the weights keep "
            f"{run.weights.effective_size:.0f} of {run.weights.raw.size} draws."
        )
        if kwargs.get("compute_convergence_checks", True):
            with _keeping_draws("Convergence could not be checked"):
                log_warnings(run_convergence_checks(idata, model))
    if run.faults:
        _warn(f"The posterior is unreliable: {cause}")
    return idata, True


def _options(calibration: Calibration, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `pymc.sample`."""
    options: dict[str, Any] = dict(
        kwargs, model=calibration.model, compute_convergence_checks=False
    )
    return _going_on(calibration.explorer, options) if _leaves_nuts_open(kwargs) else options


def _leaves_nuts_open(kwargs: dict[str, Any]) -> bool:
    return kwargs.get("nuts_sampler") in (None, "pymc") and not _OWN_SAMPLER.intersection(kwargs)


def _chains(kwargs: dict[str, Any]) -> int:
    return kwargs.get("chains") or max(2, kwargs.get("cores") or min(4, available_cores()))


def _going_on(explorer: Explorer, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return arguments that go on with a sampler that is compiled, tuned and in the posterior."""
    options, chains = dict(kwargs), _chains(kwargs)
    nuts = {key: options.pop(key) for key in ("target_accept", "max_treedepth") if key in options}
    defaults = {"tune": _TUNE, "initvals": explorer.starts(chains)}
    steps = explorer.steps(**nuts | options.pop("nuts", {}))
    given = {key: value for key, value in options.items() if value is not None}
    return defaults | given | {"step": steps, "chains": chains, "nuts_sampler": "pymc"}


def _add_hidden(
    idata: Any, model: pm.Model, wanted: bool | None, rng: np.random.Generator, show: bool
) -> None:
    """Add the hidden states, which checks the truncation at each draw; or else only check it."""
    posterior, processes = posterior_of(idata), find_processes(model)
    solves = (
        posterior.sizes["chain"] * posterior.sizes["draw"] * sum(len(p.data) for p in processes)
    )
    is_default = wanted is None
    if wanted is None and any(process.records.has_dead_time for process in processes):
        log.info("Hidden states were left out, as a record has a dead time.")
    elif wanted is None and not (wanted := solves <= _MOST_SOLVES):
        log.info(f"Hidden states were left out, as there are many cells. {_LATER}")
    if wanted:
        try:
            chosen = _affordable(posterior, processes) if is_default else posterior
            if states := hidden.hidden_states(chosen, model=model, rng=rng, progressbar=show):
                add_group(idata, "hidden_states", states)
            if chosen is posterior:
                return
        except AccuracyWarning:
            raise
        except Exception as error:
            _warn(f"The draws have no hidden states: {_cause(error)}")
    for process in (process for process in processes if _is_truncated(process)):
        _check_exact_blocks(process, posterior, show)


def _affordable(posterior: xr.Dataset, processes: Sequence[ObservedProcess]) -> xr.Dataset:
    """Return evenly spaced draws, as many as can have hidden states in about a minute."""
    particles = np.max(posterior.attrs.get("particles", 0))
    work = sum(work_of_states(process.likelihood, particles) for process in processes)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    most = max(_STATES_WORK / max(work, 1), _FEWEST_STATES) / chains
    if (every := int(np.ceil(draws / most))) <= 1:
        return posterior
    log.info(f"Hidden states are slow, so 1 draw in {every} gets them. {_FOR_ALL}")
    return posterior.isel(draw=slice(None, None, every))


def _is_truncated(process: ObservedProcess) -> bool:
    return any(solver.block.species for solver in process.likelihood.part("noise-free"))


def _check_exact_blocks(process: ObservedProcess, posterior: xr.Dataset, show: bool) -> None:
    for _ in evaluate_each_draw(process, posterior, "Checking", show):
        pass


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)
