"""Fit smooth surrogates to a model's projected likelihoods, where its posterior lies.

An ensemble of points starts round the model's initial point. Each round draws it afresh from the
model with the surrogates so far, evaluates the live likelihoods there, and fits again. The
surrogates are tempered so that no round goes far past what is known, and they stay tempered until
the ensemble has stopped moving, so that the tails of the posterior are covered. If the particles
die at the start, the first rounds look for rates at which they get further through the records.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import toposort_replace
from pytensor.graph import ancestors

from pymc_srn.distribution.observed import ObservedProcess, find_processes
from pymc_srn.distribution.variable import with_density
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.graphs.op import LogLikelihood
from pymc_srn.posterior.progress import log, with_progress
from pymc_srn.sampling.calibration.ensemble import (
    Explorer,
    constrainer,
    initial_point,
    probe_points,
)
from pymc_srn.sampling.calibration.fitter import Live, SurrogateFitter, Values

# Noise of variance v keeps exp(-v) of the draws at a cost of 1 / v each. That is best at v = 1,
# but the FFSP and the sampler cost the same for any v, and the surrogate's error adds to it.
NOISE_VARIANCE = 0.6
OUTSIDE = 0.05  # the share of points past a wall that shows it to hold the posterior back
_TEMPERED = 0.6  # the inverse temperature at which the ensemble must settle
_STRIDE = (
    2.0  # how many of its standard deviations one round's tempering_step may move the ensemble
)
_FAR, _REWINDS = 5.0, 6  # the distance past a wall that undoes a move, and how often it can
_MISFIT = 0.25  # a variance of the surrogates' error that is good enough, if there is no noise
_ROUNDS, _LAST_ROUNDS = 40, 4  # in all, and without tempering
_REPLICATES = 20


class Check(NamedTuple):
    """How the surrogates fared at an ensemble that they had not seen."""

    misfit: float  # the variance of their error, with the noise taken off
    noise: float  # the variance of the live log-likelihood
    outside: float  # the share of the ensemble past a wall


def calibrate(
    model: pm.Model | None = None, *, rng: Any = None, progressbar: bool = True
) -> pm.Model:
    r"""Return a copy of a model in which every projected likelihood is smooth in all its rates.

    The copy has gradients, so NUTS, nutpie, `pymc.find_MAP` and ADVI work on it. It approximates
    the model in the region of its posterior, for the present data and priors. The size of the
    error is logged, with a warning if it is large; `sample` also corrects it.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the current one. It is not changed.
    rng : int or numpy.random.Generator, optional
        The seed.
    progressbar : bool, default True

    Returns
    -------
    pymc.Model
        With the same variables, and the same predictive draws.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("-> A @ k \n A -> B @ 2 \n B -> C @ 2")
    >>> path = srn.Trajectory([0, 1, 1.5, 2.5], counts={"C": [0, 1, 2, 3]}, t_end=3)
    >>> with pm.Model() as model:
    ...     rates = {"k": pm.LogNormal("k")}
    ...     y = srn.ReactionProcess("y", net, rates=rates, observed=path, keep=["B"])
    >>> smooth = srn.calibrate(model, rng=1, progressbar=False)
    >>> smooth.free_RVs, smooth.dlogp().ndim  # it has a gradient
    ([k], 1)
    """
    calibration = Calibration(pm.modelcontext(model), np.random.default_rng(rng), progressbar)
    if calibration.fitters:
        check = calibration.run()
        log.info(f"Calibrated: the log-likelihood's error has sd {np.sqrt(check.misfit):.2f}.")
        if check.outside > OUTSIDE or check.misfit > 1 or check.noise > 4:
            fault = f"its log-likelihood is off by about {np.sqrt(check.misfit):.1f}"
            if check.outside > OUTSIDE:
                fault = "its posterior was still moving when calibration stopped"
            elif check.noise > 4:
                fault = "the likelihood is too noisy to fit"
            warnings.warn(
                f"The calibrated model is unreliable: {fault}. {calibration.remedy(check.noise)}",
                AccuracyWarning,
                stacklevel=2,
            )
    return calibration.model


def projected_processes(model: pm.Model) -> list[ObservedProcess]:
    """Return the processes that need a surrogate, and refuse a likelihood that cannot have one."""
    for potential in model.potentials:
        for variable in ancestors([potential], blockers=model.basic_RVs):
            op = variable.owner and variable.owner.op
            if isinstance(op, LogLikelihood) and op.likelihood.is_noisy:
                raise InputError(
                    f"The potential {potential.name!r} holds a projected likelihood, which cannot "
                    "be calibrated there. Make it an observed ReactionProcess, or use pm.sample."
                )
    return [process for process in find_processes(model) if process.planned.is_noisy]


class Calibration:
    """A copy of a model with surrogates, and the means to improve them."""

    def __init__(self, model: pm.Model, rng: np.random.Generator, progressbar: bool) -> None:
        self._progressbar, self._rounds = progressbar, 0
        self.fitters: list[SurrogateFitter] = []
        if processes := projected_processes(model):
            if not model.free_RVs:
                raise InputError("The model has no free variables. Give some rate a prior.")
            self._constrain, start = constrainer(model), initial_point(model)
            probes = [self._constrain(point) for point in probe_points(start, rng)]
            self.fitters = [
                SurrogateFitter(process, probes, rng.spawn(1)[0]) for process in processes
            ]
        self.model = _copy(model, self.fitters)
        if processes:
            self.explorer = Explorer(self.model, start, rng)

    def run(self, anchors: Sequence[Values] = ()) -> Check:
        """Calibrate, or go on from an earlier run, with `anchors` as part of every ensemble."""
        size = 32 + 4 * max(fitter.size for fitter in self.fitters)
        if anchors:
            size *= 2
            for fitter in self.fitters:
                fitter.fit(fitter.inputs([*self.ensemble, *anchors]))
                fitter.inverse_temperature = _TEMPERED
                fitter.publish()
        last = 0
        for _ in range(_ROUNDS):
            if (check := self._round(size, anchors)) is None:
                continue
            inverse_temperature, settled = self._inverse_temperature, check.outside <= OUTSIDE
            if inverse_temperature == 1:
                last += 1
                if settled and (check.misfit <= _MISFIT + check.noise / 2 or last >= _LAST_ROUNDS):
                    break
                size += size // 2 if last < _LAST_ROUNDS else 0
            for fitter in self.fitters:
                ceiling = (
                    1.0
                    if fitter.inverse_temperature == 1
                    or (inverse_temperature >= _TEMPERED and settled)
                    else _TEMPERED
                )
                fitter.inverse_temperature = min(
                    ceiling, fitter.inverse_temperature + self._tempering_step(fitter)
                )
                fitter.publish()
        else:
            check = Check(*(check or (np.inf, np.inf))[:2], outside=1.0)
        for fitter in self.fitters:
            fitter.inverse_temperature = 1.0
            fitter.publish()
        return check

    def remedy(self, noise: float) -> str:
        """Say what to change, given the variance of the live log-likelihood."""
        if noise > 1:
            factor = noise / NOISE_VARIANCE
            wanted = float(f"{factor * max(e.particles for e in self.fitters):.0e}")
            return (
                f"The log-likelihood's noise has sd {np.sqrt(noise):.1f}. Give ReactionProcess a "
                "keep with the species that drive the observed reactions (or leave keep unset), "
                f"or about particles={wanted:.0f}."
            )
        return (
            "The surrogate does not follow the likelihood over the whole posterior. Narrow the "
            "priors of rates that the data say little about, and centre them nearer the data; or "
            "use pm.sample on the original model, which needs no surrogate."
        )

    @property
    def _inverse_temperature(self) -> float:
        return min(fitter.inverse_temperature for fitter in self.fitters)

    def _draw(self, size: int) -> None:
        """Draw the ensemble, cooling any surrogate whose extrapolation carries it far away."""
        for _ in range(_REWINDS):
            self.ensemble = [self._constrain(point) for point in self.explorer.draw(size)]
            wild = [
                e
                for e in self.fitters
                if e.inverse_temperature > 0
                and e.surrogate.outside(e.inputs(self.ensemble), _FAR) > OUTSIDE
            ]
            if not wild:
                return
            self.explorer.rewind()
            for fitter in wild:
                fitter.inverse_temperature /= 3
                fitter.publish()

    def _round(self, size: int, anchors: Sequence[Values]) -> Check | None:
        """Draw, evaluate and fit; or return None to ask for the round again."""
        self._rounds += 1
        self._draw(max(2 * size, 160))
        points = self.ensemble[:: len(self.ensemble) // size][:size]
        errors, noise, outside = [], 0.0, 0.0
        for fitter in self.fitters:
            title = f"Calibrating {fitter.process.name}, round {self._rounds}"
            inputs, members = fitter.inputs(points), fitter.inputs([*self.ensemble, *anchors])
            found = fitter.evaluations(points, "noisy")
            live = fitter.live(inputs, with_progress(found, title, size, self._progressbar))
            if not self._is_usable(fitter, live, members):
                return None
            errors.append(live.groups - fitter.surrogate(inputs))
            outside = max(outside, fitter.surrogate.outside(members[: len(self.ensemble)]))
            if self._inverse_temperature >= _TEMPERED:
                replicates = (
                    min(size, 2 * _REPLICATES) if fitter.inverse_temperature == 1 else _REPLICATES
                )
                noise += fitter.noise(points, live, np.arange(replicates))
                fitter.choose_particles(NOISE_VARIANCE / len(self.fitters))
            fitter.fit(members)
        total = np.ma.masked_invalid(np.hstack(errors)).var(axis=0, ddof=1).sum()
        check = Check(max(float(total) - noise, 0.0), noise, outside)
        tempering = f"inverse temperature {fitter.inverse_temperature:.3g}"
        log.debug(f"{title}: {tempering}, {fitter.particles} particles, {check}")
        return check

    def _is_usable(self, fitter: SurrogateFitter, live: Live, members: np.ndarray) -> bool:
        """Say whether a round can be judged; if particles died too often, steer the next one."""
        searching = fitter.searches(live)
        if not (searching or fitter.retreats(live)):
            if not fitter.survives(live):
                return False
            if not fitter.end_search():
                return True
        fitter.fit(members)
        fitter.inverse_temperature = (
            min(1.0, fitter.inverse_temperature + self._tempering_step(fitter))
            if searching
            else 1.0
        )
        fitter.publish()
        return False

    def _tempering_step(self, fitter: SurrogateFitter) -> float:
        loglik = fitter.surrogate(fitter.inputs(self.ensemble))
        # Quantiles, since a few very poor points would make the standard deviation huge.
        spread = np.ptp(np.quantile(loglik, [0.1, 0.9], axis=0), axis=0).max() / 2.56
        return _STRIDE / max(spread, 1e-9)


def _copy(model: pm.Model, fitters: Sequence[SurrogateFitter]) -> pm.Model:
    """Copy a model, with the fitters' densities in place of their processes'."""
    # PyMC refuses to copy a model that has initial values, so a stand-in for it has none.
    stand_in = object.__new__(type(model))
    vars(stand_in).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    graph, copies = fgraph_from_model(stand_in)
    pairs = [(copies[e.process.rv].owner.inputs[0], e.density) for e in fitters]
    toposort_replace(
        graph, [(rv, with_density(rv, density)) for rv, density in pairs], reverse=True
    )
    result = model_from_fgraph(graph, mutate_fgraph=True)
    result.check_bounds = model.check_bounds
    # Results that are flat vectors, as ADVI's are, follow the order of the variables.
    order = {name: index for index, name in enumerate(model.named_vars)}
    for variables in (result.free_RVs, result.observed_RVs, result.deterministics):
        variables.sort(key=lambda variable: order[variable.name])
    for rv, value in model.rvs_to_initial_values.items():
        result.set_initval(result[rv.name], value)
    return result
