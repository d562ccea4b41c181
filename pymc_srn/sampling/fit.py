"""One fit of a model that has a gradient: its draws, and what is known against them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_srn.compiled.parallel.threads import available_cores
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.budgets import WORK_PER_SECOND
from pymc_srn.progress import duration, log
from pymc_srn.sampling.importance import Evidence, bridged_evidence, evidence_of
from pymc_srn.sampling.posterior import Posterior
from pymc_srn.sampling.results import result_of
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.start_checks import check_start
from pymc_srn.sampling.weights import Weights

# The arguments of `pymc.sample` that say nothing of a Markov chain. Any other asks for one.
GENERAL = {"chains", "cores", "random_seed", "progressbar", "progressbar_theme", "quiet"}
GENERAL |= {"initvals", "var_names", "idata_kwargs", "compute_convergence_checks"}
GENERAL |= {"return_inferencedata", "blas_cores", "mp_ctx"}
_LARGEST_R_HAT, _MOST_DIVERGENT = 1.05, 0.001  # and the share of the draws that may diverge
# Chains that are worth fewer draws than this, and than this share of theirs, have mixed too slowly
# for their sds or R-hat to be trusted (Vehtari and others, 2021).
_FEWEST_EFFECTIVE, _LEAST_SHARE = 400, 0.2
_NUTS_GRADIENTS, _LONG_WAIT = 15_000, 1800.0  # of a usual run, and the seconds that earn a notice


@dataclass(eq=False)
class Fit:
    """A result as it passes through the stages of `sample`."""

    idata: Any
    sampler: str  # "importance", or "nuts" for whatever `pymc.sample` chose
    is_whole: bool = True  # False after an interrupt
    is_checked: bool = False  # no evaluation behind the draws was inaccurate
    weights: list[Weights] = field(default_factory=list)  # by which the draws were resampled
    evidence: Evidence | None = None
    faults: list[str] = field(default_factory=list)  # of which the user is yet to be warned
    doubts: list[str] = field(default_factory=list)  # of which PyMC or a solver has warned


def chains_of(options: dict[str, Any]) -> int:
    """Return as many chains as `pymc.sample` would run."""
    return options.get("chains") or max(2, options.get("cores") or min(4, available_cores()))


def draw(
    posterior: Posterior,
    draws: int,
    options: dict[str, Any],
    seed: Any,
    known: np.ndarray | None = None,
) -> Fit:
    """Draw by importance sampling if that is allowed and passes its checks, or else by NUTS.

    Some points of the posterior may be ``known`` already.
    """
    chains = chains_of(options)
    if not GENERAL.issuperset(options):
        if known is not None:
            options = posterior.nuts_among(known, options | {"chains": chains})
        fit = _by_chain(posterior, draws, options, seed)
        fit.doubts += _chain_faults(fit)
        return fit
    sample = posterior.weighted_sample(max(chains * draws, SETTINGS.first_points), chains)
    if sample is not None and not sample.weights.faults:
        idata = result_of(
            posterior.space, sample, draws, options.get("idata_kwargs", {}), posterior.rng
        )
        fit = Fit(idata, "importance", True, posterior.is_accurate, [sample.weights])
        fit.evidence = evidence_of(sample.weights)
    else:
        why = sample.weights.faults[0] if sample else posterior.obstacle
        seconds = _NUTS_GRADIENTS * posterior.density.work / WORK_PER_SECOND
        log.info(f"Using NUTS, since {why}.")
        if seconds > _LONG_WAIT:
            log.warning(f"That may take {duration(seconds)} or more. find_modes is far quicker.")
        if sample is not None and sample.weights.usable:
            known = sample.best(SETTINGS.first_points, posterior.rng)
        if known is not None:
            options = posterior.nuts_among(
                known, options | {"chains": chains, "target_accept": 0.9}
            )
        fit = _by_chain(posterior, draws, options, seed)
        # PyMC says itself that the diagnostics of a very short run mean little.
        (fit.faults if draws >= SETTINGS.first_points else fit.doubts).extend(_chain_faults(fit))
        if sample is not None and fit.is_whole and draws >= SETTINGS.first_points:
            points = posterior.space.points_of(fit.idata.posterior)
            size = min(float(pm.stats.ess(own)) for own in np.moveaxis(points, 2, 0))
            if size < min(_FEWEST_EFFECTIVE, _LEAST_SHARE * chains * draws):
                fit.faults.append(
                    f"the chains are worth only {size:.0f} draws. Draw more or, if the data tell "
                    "only of a sum or a product of rates, make that a variable"
                )
            fit.evidence = bridged_evidence(posterior.density, points, size, posterior.rng)
    if fit.evidence is not None:
        level = fit.evidence.log_evidence - posterior.space.log_prior_mass(posterior.rng)
        fit.evidence = fit.evidence._replace(log_evidence=level) if np.isfinite(level) else None
    if (found := posterior.search) is not None and found.major > 1:
        log.info(f"The posterior has {found.major} modes; find_modes lists them.")
        if fit.sampler == "nuts" or not found.is_complete:
            fit.faults.append(
                f"it has {found.major} or more separate modes, which could not be weighed against "
                "each other. If labels can swap, tell them apart by their priors or by an order"
            )
    return fit


def _by_chain(posterior: Posterior, draws: int, options: dict[str, Any], seed: Any) -> Fit:
    model = posterior.model
    check_start(posterior.space, options.get("initvals"))
    with np.errstate(over="ignore", invalid="ignore"):  # in the long first steps of tuning
        quiet = {"compute_convergence_checks": False}  # until the draws are final
        idata = pm.sample(draws, model=model, random_seed=seed, **options | quiet)
    if not hasattr(idata, "posterior"):
        raise KeyboardInterrupt
    found = idata.posterior  # after an interrupt, PyMC returns what it has
    is_whole = (
        found.sizes["draw"] == draws
        and found.sizes["chain"] >= options.get("chains", 2)
        # nutpie pads the chains that had not finished.
        and not any(found[rv.name].isnull().any() for rv in model.free_RVs)
    )
    return Fit(idata, "nuts", is_whole)


def _chain_faults(fit: Fit) -> list[str]:
    """Return the reasons not to trust a Markov chain."""
    if not fit.is_whole:
        return ["sampling was interrupted"]
    faults, stats, posterior = [], fit.idata.sample_stats, posterior_of(fit.idata)
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > _MOST_DIVERGENT:
        faults.append(
            f"{share:.1%} of NUTS's steps diverged. Write a hierarchy in its non-centred form, or "
            "raise target_accept"
        )
    if posterior.sizes["chain"] > 1 and posterior.sizes["draw"] > 3:
        with np.errstate(all="ignore"):
            r_hats = pm.stats.rhat(posterior)
        r_hat = max(np.nan_to_num(own.values).max(initial=0) for own in r_hats.data_vars.values())
        if r_hat > _LARGEST_R_HAT:
            faults.append(f"the chains disagree, with an R-hat of {r_hat:.2f}. Draw more")
    return faults
