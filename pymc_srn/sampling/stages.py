"""`sample`: calibrate if need be, draw, check the draws, and add the hidden states."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_srn.distribution.observed import ObservedProcess, find_processes
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.planning.hidden_species import has_states, work_of_states
from pymc_srn.posterior import hidden
from pymc_srn.posterior.each_draw import evaluate_each_draw
from pymc_srn.posterior.groups import add_group, posterior_of
from pymc_srn.progress import log, silenced, working_on
from pymc_srn.sampling.calibration.loop import Calibration, projected_processes
from pymc_srn.sampling.fit import Fit, draw
from pymc_srn.sampling.importance import evidence_of
from pymc_srn.sampling.many.fits import draw_apart
from pymc_srn.sampling.posterior import Posterior
from pymc_srn.sampling.results import reweighted
from pymc_srn.sampling.start_checks import check_arguments
from pymc_srn.sampling.weights import smooth_weights

_SHARE = 0.7  # of the particles' measurements that come before the draws; the rest check those
_ROUGH_EVIDENCE = 0.5  # a standard error of its log, past which it is left out
_STATES_SHARE = 0.15  # of the work of a fit, for hidden states; in time that is up to a quarter
_STATES_WORK = 6e9  # multiplications that they may take in any case
_FEWEST_STATES = 4  # draws in each chain that get them
_FIT_PASSES = 2000  # of the likelihood, which take about as long as a fit
_FIT_RUNS = 200  # of the particles, which do so too if they are the slower part


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    hidden_states: bool | None = None,
    by: str | None = None,
    **kwargs: Any,
) -> Any:
    r"""Sample the posterior of a model with reaction processes, and their hidden species.

    It finds the modes, fits a Student law to each, and weighs independent points from those by
    Pareto-smoothed importance sampling. Where the weights fail their checks, or the model has a
    discrete variable or over 100 continuous ones, it runs NUTS.

    On a projected plan it samples the model from `calibrate`: conditional moments, corrected by
    particles. More particles then check the draws. If the moments fail, more species are kept; then
    particles weigh every draw; and then there is a warning. Once there are draws, a stage that
    fails gives a warning, and the draws are still returned.

    Parameters
    ----------
    draws : int, default 1000
        For each chain.
    model : pymc.Model, optional
        By default the current one.
    random_seed : int or numpy.random.Generator, optional
        The seed of every stage.
    hidden_states : bool, optional
        Whether to add that group. By default it is added, but for only some of the draws if all
        would take over a quarter of the time of the fit, and over a few seconds.
    by : str, optional
        A dimension along which the model separates, such as genes or channels, and that every free
        variable has. Each of its labels gets its own fit, by importance sampling. ``evidence`` and
        ``sample_stats`` then have that dimension. A fit that fails has ``reliable`` 0 there, and
        its ``fault`` says why. After an interrupt, the fits that had ended are returned.
    **kwargs
        As for `pymc.sample`. Any that only a Markov chain can use, such as ``tune``, ``step``,
        ``target_accept`` or ``nuts_sampler``, asks for `pymc.sample` in place of the importance
        sampler. ``initvals`` say where to look for modes.

    Returns
    -------
    InferenceData or DataTree
        As from `pymc.sample`, with the group ``evidence`` where that can be trusted.
        ``posterior.attrs`` has the ``plan``, the ``sampler``, its ``accuracy``, and ``reliable``,
        which is 1 or 0. Weighted draws also have ``pareto_k`` and ``weights_ess``. A projected plan
        adds ``corrected`` (0 if the correction failed or was interrupted), ``loglik_noise`` (a
        standard deviation), ``particles``, ``calibrations``, ``moments`` and ``check``.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("-> A @ k \n A -> B @ 2 \n B -> C @ 2")
    >>> path = srn.Trajectory([0, 1, 1.5, 2.5], counts={"C": [0, 1, 2, 3]}, t_end=3)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.LogNormal("k")}, observed=path)
    ...     idata = srn.sample(100, chains=2, random_seed=1, quiet=True)
    >>> idata.posterior.attrs["reliable"], idata.hidden_states["A"].dims
    (1, ('chain', 'draw', 'time'))
    >>> round(idata.evidence["log_evidence"].item())
    -3
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    options = {key: value for key, value in kwargs.items() if value is not None}
    check_arguments(model, draws, options)
    show = bool(options.get("progressbar", True)) and not options.get("quiet", False)
    # Every free variable is needed to check the draws, whichever the user wants to keep.
    if (names := options.get("var_names")) is not None:
        options["var_names"] = list({*names, *(rv.name for rv in model.free_RVs)})
    seed = rng.spawn(1)[0] if isinstance(random_seed, np.random.Generator) else random_seed

    with silenced(options.get("quiet", False)), working_on("Sampling"):
        if by is not None:
            fit = draw_apart(model, by, draws, options, rng, show)
        elif projected_processes(model):
            fit = _fit_projected(model, draws, options, seed, rng, show)
        else:
            fit = draw(Posterior(model, options.get("initvals"), rng, show), draws, options, seed)
        if fit.is_whole and find_processes(model):
            with _keeping_draws("The draws were not checked, and have no hidden states", fit):
                _add_hidden(fit, model, hidden_states, rng, show)
        if names is not None:
            add_group(fit.idata, "posterior", posterior_of(fit.idata)[list(names)])
        if fit.is_whole and options.get("compute_convergence_checks", by is None):
            with _keeping_draws("Convergence could not be checked", fit):
                log_warnings(run_convergence_checks(fit.idata, model))
        _report(fit, model)
    return fit.idata


def _fit_projected(
    model: pm.Model,
    draws: int,
    options: dict[str, Any],
    seed: Any,
    rng: np.random.Generator,
    show: bool,
) -> Fit:
    """Draw from the corrected moments, and weigh the draws by fresh particles."""
    if "step" in options:
        raise InputError(
            "A step belongs to the original model, and sample runs on a calibrated copy. Leave it "
            "out, or use pm.sample on the model that calibrate returns."
        )
    calibration = Calibration(model, options.get("initvals"), rng, show)
    calibration.run(_SHARE)
    posterior = calibration.posterior
    fit = draw(posterior, draws, options, seed, calibration.ensemble)
    try:
        if not fit.is_whole:
            raise KeyboardInterrupt
        _correct(fit, calibration, rng)
    except (KeyboardInterrupt, Exception) as error:
        fit.is_whole = False
        fit.faults.append(f"its draws are NOT corrected: {_cause(error)} Run sample to its end")
        fit.idata.posterior.attrs["corrected"] = 0
    correctors = calibration.correctors
    fit.idata.posterior.attrs.update(
        accuracy=calibration.report,
        moments="\n\n".join(f"{own.process.name}: {own.moments.plan}" for own in correctors),
        check="\n\n".join(f"{own.process.name}: {own.reference.plan}" for own in correctors),
        loglik_noise=calibration.noise,
        particles=[own.particles for own in correctors],
        calibrations=calibration.rounds,
    )
    if fit.is_whole and not fit.faults:
        with _keeping_draws("The particles could not be checked", fit):
            calibration.check_references()
    return fit


def _correct(fit: Fit, calibration: Calibration, rng: np.random.Generator) -> None:
    """Resample a fit by what particles measure at its own draws."""
    points = calibration.posterior.space.points_of(posterior_of(fit.idata))
    by_process, faults = calibration.errors_at(points.reshape(-1, points.shape[2]))
    log_weights = np.hstack(list(by_process.values())).sum(axis=1).reshape(points.shape[:2])
    weights = smooth_weights(log_weights)
    if faults := faults + weights.faults:
        fit.faults.append(f"{', and '.join(faults)}. {calibration.remedy}")
    if weights.usable:
        fit.idata = reweighted(fit.idata, weights, by_process, rng)
        fit.weights.append(weights)
    fit.is_whole = weights.usable
    fit.idata.posterior.attrs["corrected"] = int(not faults)
    if fit.evidence is not None and weights.usable:
        change = evidence_of(weights)
        errors = [fit.evidence.standard_error, change.standard_error, calibration.level_error]
        fit.evidence = fit.evidence._replace(
            log_evidence=fit.evidence.log_evidence + change.log_evidence,
            standard_error=float(np.linalg.norm(errors)),
        )


def _report(fit: Fit, model: pm.Model) -> None:
    """Store with the result how it was made and whether to trust it, and warn if one should not."""
    attrs, problems = fit.idata.posterior.attrs, fit.faults + fit.doubts
    # A plan's own particles and noise are those at the initial point, and were not used.
    plans = {
        p.title: replace(p.planned.plan, particles=None, accuracy=None)
        for p in find_processes(model)
    }
    attrs["plan"] = "\n\n".join(f"{title}: {plan}" for title, plan in plans.items())
    lines = [attrs.get("accuracy", "The likelihood is exact.")]
    if fit.weights:
        attrs["pareto_k"] = float(np.fmax.reduce([own.pareto_k for own in fit.weights]))
        attrs["weights_ess"] = min(own.effective_size for own in fit.weights)
        lines.append(
            f"The weights have a Pareto k of {attrs['pareto_k']:.2f}, and are worth "
            f"{attrs['weights_ess']:.0f} draws."
        )
        log.info(lines[-1])
    lines += [f"Unreliable: {problem.rstrip('.')}." for problem in problems]
    attrs.update(sampler=fit.sampler, accuracy="\n".join(lines), reliable=int(not problems))
    if fit.evidence is not None and not problems and fit.evidence.standard_error < _ROUGH_EVIDENCE:
        add_group(fit.idata, "evidence", xr.Dataset(fit.evidence._asdict()))
    for fault in fit.faults:
        warnings.warn(
            f"The posterior is unreliable: {fault.rstrip('.')}.",
            AccuracyWarning,
            stacklevel=user_level(),
        )


@contextmanager
def _keeping_draws(loss: str, fit: Fit) -> Iterator[None]:
    """Run a stage that follows sampling, and note its warnings of accuracy in the fit.

    A failure becomes a warning too, since to raise it would lose the draws.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            yield
        except KeyboardInterrupt:
            log.warning(f"Interrupted. {loss}.")
        except Exception as error:
            warnings.warn(f"{loss}: {_cause(error)}", AccuracyWarning, stacklevel=user_level())
    for warning in caught:
        if warning.category is AccuracyWarning:
            fit.doubts.append(str(warning.message))
        warnings.warn(warning.message, stacklevel=user_level())


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "sampling was interrupted."
    return str(error) if isinstance(error, InputError) else f"{error!r} was raised."


def _add_hidden(
    fit: Fit, model: pm.Model, wanted: bool | None, rng: np.random.Generator, show: bool
) -> None:
    """Add the hidden states, which checks the truncation at each draw; or else only check it."""
    posterior, processes = posterior_of(fit.idata), find_processes(model)
    is_default = wanted is None
    if is_default and not all(has_states(process.records) for process in processes):
        log.info("Hidden states were left out, as populations and dead times have none.")
    elif is_default or wanted:
        try:
            chosen = _affordable(posterior, processes) if is_default else posterior
            if states := hidden.hidden_states(chosen, model=model, rng=rng, progressbar=show):
                add_group(fit.idata, "hidden_states", states)
            if chosen is posterior:
                return
        except Exception as error:
            message = f"The draws have no hidden states: {_cause(error)}"
            warnings.warn(message, AccuracyWarning, stacklevel=user_level())
    for process in processes:
        if _is_truncated(process) and not fit.is_checked:
            _check_exact_blocks(process, posterior, show)


def _affordable(posterior: xr.Dataset, processes: Sequence[ObservedProcess]) -> xr.Dataset:
    """Return evenly spaced draws, as many as can have hidden states by default."""
    particles = np.max(posterior.attrs.get("particles", 0))
    work = sum(work_of_states(process.likelihood, particles) for process in processes)
    of_fit = sum(
        max(_FIT_PASSES * own.with_moments().cost(), _FIT_RUNS * own.cost(particles))
        for own in (process.likelihood for process in processes)
    )
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    most = max(max(_STATES_SHARE * of_fit, _STATES_WORK) / work / chains, _FEWEST_STATES)
    if (every := int(np.ceil(draws / most))) <= 1:
        return posterior
    log.info(f"Only 1 draw in {every} gets hidden states. For all, give hidden_states=True.")
    return posterior.isel(draw=slice(None, None, every))


def _is_truncated(process: ObservedProcess) -> bool:
    return any(solver.block.species for solver in process.likelihood.part("noise-free"))


def _check_exact_blocks(process: ObservedProcess, posterior: xr.Dataset, show: bool) -> None:
    for _ in evaluate_each_draw(process, posterior, "Checking", show):
        pass
