"""Fit a correction to each process's conditional moments, where the model's posterior lies.

The posterior on the moments gives an ensemble of points, at which particles measure their error.
If the correction moves the posterior far, it is measured again there. If no smooth correction
follows the error, the moments keep more species.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.observed import ObservedMixture, ObservedProcess, find_observed
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.progress import log, working_on
from pymc_srn.sampling.calibration.corrected_model import corrected_copy
from pymc_srn.sampling.calibration.corrector import BATCH, Corrector
from pymc_srn.sampling.calibration.false_modes import FalseMode, find_false_mode
from pymc_srn.sampling.posterior import Posterior
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.space import Space
from pymc_srn.sampling.start_checks import check_arguments

_HOPELESS = 3.0  # a misfit that neither more points nor another round of the same would mend
_WIDE_REACH = 1.5  # times an ensemble's extent, which leaves the tails of its posterior whole


@working_on("Calibrating the moments")
def calibrate(
    model: pm.Model | None = None, *, rng: Any = None, progressbar: bool = True
) -> pm.Model:
    r"""Return a copy of a model in which every projected likelihood is smooth in all its rates.

    Each is that of conditional moments, with a correction that is fitted to particles. The copy has
    gradients, so NUTS, nutpie, `pymc.find_MAP` and ADVI work on it. The correction holds in the
    region of the posterior, for the present data and priors. The size of the error that is left is
    logged, with a warning if it is large.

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
    model = pm.modelcontext(model)
    if not projected_processes(model):
        return corrected_copy(model, [])
    check_arguments(model, 1, {})
    calibration = Calibration(model, None, np.random.default_rng(rng), progressbar)
    calibration.run()
    log.info(f"Calibrated. {calibration.report}")
    calibration.warn("The calibrated model")
    return calibration.posterior.model


def projected_processes(model: pm.Model) -> list[ObservedProcess]:
    """Return the processes that need a correction, and refuse a likelihood that cannot have one."""
    for potential in model.potentials:
        for variable in ancestors([potential], blockers=model.basic_RVs):
            op = variable.owner and variable.owner.op
            if isinstance(op, LogLikelihood) and not op.likelihood.plan.exact:
                raise InputError(
                    f"The potential {potential.name!r} holds a projected likelihood, which cannot "
                    "be calibrated there. Make it an observed ReactionProcess, or use pm.sample."
                )
    observed = find_observed(model)
    for mixture in (own for own in observed if isinstance(own, ObservedMixture)):
        mixture.require_exact("it cannot be calibrated")
    return [p for p in observed if isinstance(p, ObservedProcess) and not p.planned.plan.exact]


class Calibration:
    """A copy of a model on corrected moments, and the means to improve them."""

    def __init__(
        self, model: pm.Model, initvals: Any, rng: np.random.Generator, show: bool
    ) -> None:
        self._original, self._space = model, Space(model)
        self._initvals, self._rng, self._show = initvals, rng, show
        self.rounds, self.is_settled = 0, True
        self._false_mode: FalseMode | None = None
        self.correctors = [
            Corrector(process, process.likelihood.with_moments(), self._space, rng.spawn(1)[0])
            for process in projected_processes(model)
        ]
        self._build()

    def _build(self) -> None:
        model = corrected_copy(self._original, [own.density for own in self.correctors])
        self.posterior = Posterior(model, self._initvals, self._rng, self._show)

    def run(self, share: float = 1.0) -> None:
        """Calibrate the model, with a share of the measurements that are wanted."""
        for _ in range(SETTINGS.rounds):
            self._measure_in_rounds(share)
            self.publish(is_tempered=False)
            if not self.faults and all(own.power == 1 for own in self.correctors):
                self._look_outside()
            if self.rounds >= 3 * SETTINGS.rounds or not self._keep_more():
                break

    def _measure_in_rounds(self, share: float) -> None:
        """Measure, and again while the posterior moves or a narrower region may fit better."""
        sketch = self.posterior.sketch()
        if sketch is not None and self._leave_false_mode():
            sketch = self.posterior.sketch()
        self.ensemble = self.posterior.ensemble() if sketch is None else sketch
        for own in self.correctors:
            own.temper_for(self.ensemble)
            if self._false_mode is not None and not own.is_exact:
                own.start_at(self.ensemble)
                own.confine(_WIDE_REACH)
        for index in range(SETTINGS.rounds):
            if index or sketch is not None or any(own.power < 1 for own in self.correctors):
                self.ensemble = self._tempered_ensemble()
            self._measure(share)
            self._confine()
            if index == SETTINGS.rounds - 1:
                break
            wanting = [own for own in self.correctors if own.is_misfit or not self.is_settled]
            narrowed = [own for own in wanting if own.narrow()]
            is_hopeless = any(own.fit.misfit >= _HOPELESS for own in self.correctors)
            if not narrowed and (self.is_settled or is_hopeless):
                break

    def _tempered_ensemble(self) -> np.ndarray:
        """Return points as far apart as tempering spreads them, but round the posterior itself.

        A tempered posterior lies nearer to the prior, and the correction would hold only there.
        """
        is_tempered = any(own.power < 1 for own in self.correctors)
        self.publish(is_tempered=True)
        ensemble, tempered = self.posterior.ensemble(), self.posterior.search
        if not is_tempered or self.posterior.obstacle or tempered is None or tempered.major != 1:
            return ensemble
        self.publish(is_tempered=False)
        whole = self.posterior.find_modes()
        return ensemble + (whole.modes[0].point - tempered.modes[0].point if whole.modes else 0.0)

    def _leave_false_mode(self) -> bool:
        """Go to a lower mode if particles favour it over the highest, and say whether they do."""
        assert self.posterior.search is not None
        self._false_mode = find_false_mode(self.posterior.search, self.correctors)
        if self._false_mode is not None:
            log.info("The particles refute the moments' highest mode, and favour another.")
            self.posterior.move_to(self._false_mode.better.point[None])
        return self._false_mode is not None

    def _confine(self) -> None:
        """Keep the posterior near the ensemble if it is on the move, or a false mode could draw it.

        Farther out the correction is a guess, and the moments may favour rates that they fit badly.
        """
        for own in self.correctors:
            if not self.is_settled:
                own.confine(1.0)
            elif self._false_mode is not None:
                own.confine(_WIDE_REACH)

    def publish(self, is_tempered: bool) -> None:
        """Hand the corrections to the model."""
        for own in self.correctors:
            own.density.update(own.correction, own.power if is_tempered else 1.0)
        self.posterior.density.changed()

    def _measure(self, share: float) -> None:
        """Measure at the ensemble, and note whether that moves the posterior far from it."""
        self.rounds, self.is_settled = self.rounds + 1, True
        for own in self.correctors:
            inputs = own.inputs(self.ensemble)
            before, shift = own.correction.at(inputs), 0.0
            own.begin(self.ensemble)
            reused = own.count
            # The first points may show that the rest would be in the wrong place.
            for most in (2 * BATCH, len(self.ensemble)):
                if shift < 1.5 * SETTINGS.far and own.fit.misfit < _HOPELESS:
                    wanted = min(int(share * own.points_wanted), most)
                    fresh = max(wanted - reused, min(wanted, BATCH))
                    own.measure(self.ensemble[own.count - reused : fresh], self._show)
                    change = own.correction.at(inputs) - before
                    shift = own.power * change.std(axis=0).max()  # in sds of the ensemble
            self.is_settled &= bool(shift < SETTINGS.far)
            log.debug(f"{own.process.name}: {own.count} points, {own.accuracy}, shift {shift:.2f}")

    def _look_outside(self) -> None:
        """Look for posterior mass that the moments rule out, and that no draw would ever show."""
        if self.posterior.search is None:
            return
        centre, size = self.ensemble.mean(axis=0), self.ensemble.shape[1]
        factor, density = 1 + 1.2 / size**0.5, self.posterior.density
        # One point may seem to hold much mass by chance, so a suspicion is tested on all of them.
        suspects = self.correctors
        for inner in (self.ensemble[-2 * BATCH :], self.ensemble):
            if suspects:
                outer = centre + factor * (inner - centre)
                log_weights = density(outer) - density(inner) + size * np.log(factor)
                suspects = [
                    c for c in suspects if c.missed_mass(outer, log_weights) > SETTINGS.shift / 2
                ]
        for own in suspects:
            own.hides_mass = True

    def _keep_more(self) -> bool:
        """Keep more species wherever the moments are poor, and say whether any could be."""
        before = list(self.correctors)
        for index, own in enumerate(before):
            size = own.power**0.5 * own.correction.at(own.inputs(self.ensemble)).std(axis=0).mean()
            work = SETTINGS.wider_work / own.power
            if not (own.is_misfit or own.hides_mass or not self.is_settled):
                # A large correction that passes is still worth a little work to be rid of.
                work = work / 25 if size > SETTINGS.far / 2 or own.is_noisy else 0.0
            if (wider := own.moments.with_wider_moments(work)) is not own.moments:
                why = [*self.faults, "the moments need a large correction"][0]
                log.info(f"Keeping {', '.join(wider.plan.kept)}, since {why}.")
                self.correctors[index] = Corrector(own.process, wider, self._space, self._rng)
        if self.correctors == before:
            return False
        self._build()
        return True

    def errors_at(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
        """Measure at a posterior's own draws; return each process's log weights, and the faults.

        The weights (draw, group) are the change in the correction. Where no correction fits, they
        are the particles' own estimates at every draw.
        """
        weights = {}
        is_mended = self._false_mode is None and not any(own.hides_mass for own in self.correctors)
        distinct = self._rng.permutation(np.unique(points, axis=0))
        for own in self.correctors:
            inputs, name = own.inputs(points), own.process.name
            used = own.correction.at(inputs)
            if self.is_settled and not (own.is_exact or own.is_noisy or own.is_misfit):
                own.measure(distinct[: max(own.points_wanted - own.count, BATCH)], self._show)
                self._confine()
            weights[name] = own.correction.at(inputs) - used
            is_steady = weights[name].std(axis=0).mean() < SETTINGS.far / 2
            is_faulty = own.is_noisy or own.is_biased or own.is_misfit
            if not own.is_exact and (is_faulty or not (self.is_settled and is_steady)):
                if (errors := own.errors_at_every_point(points, self._show)) is None:
                    is_mended = False
                else:
                    weights[name] = errors - used
        return weights, [] if is_mended else self.faults

    @property
    def faults(self) -> list[str]:
        """The reasons not to trust the correction."""
        faults = [] if self._false_mode is None else [self._false_mode.describe(self._space)]
        for own in self.correctors:
            name = own.process.name
            if own.hides_mass:
                faults.append(f"the moments of {name!r} rule out rates that the particles favour")
            elif own.is_noisy or own.is_biased:
                faults.append(f"the particles are too noisy, or too slow, to check {name!r}")
            elif own.is_misfit:
                faults.append(
                    f"the log-likelihood of {name!r} is off by about {own.fit.misfit**0.5:.1f}, "
                    "which can shift the posterior by as many standard deviations"
                )
        if not self.is_settled:
            faults.append("the posterior was still moving when calibration stopped")
        return faults

    @property
    def remedy(self) -> str:
        """What to change, if there are faults."""
        if self._false_mode is not None:
            return (
                "The network may suit the data badly. Look for readings that its noise cannot "
                "explain, and give that heavier tails; or give priors that rule out one mode."
            )
        own = max(self.correctors, key=lambda own: own.fit.noise)
        if own.fit.noise > BUDGETS.large_noise**2:
            particles = max(own.particles, BUDGETS.fewest_particles) * min(own.fit.noise, 100)
            return (
                "Give ReactionProcess a keep with the species that drive the observed reactions "
                f"(or leave keep unset), or about particles={round(particles, -2):.0f}. Check "
                "that the network can make these data, and that the priors are not far from them."
            )
        return (
            "Moments do not describe these species. Use pm.sample on the original model with "
            "method='cmp' or 'pf', which needs none; or method='ffsp' if the network allows it."
        )

    @property
    def noise(self) -> float:
        """The sd of the particles' log-likelihood."""
        return float(
            np.linalg.norm(
                [own.accuracy.noise.value for own in self.correctors if own.accuracy.noise]
            )
        )

    @property
    def level_error(self) -> float:
        """The standard error of the correction's mean."""
        variances = (
            (own.fit.noise / 2 + max(own.fit.misfit, 0)) * own.groups / own.power / own.count
            for own in self.correctors
            if own.count
        )
        return sum(variances) ** 0.5

    @property
    def report(self) -> str:
        """The accuracy of each process, where the bias is its sd over the posterior."""
        lines = (f"{own.process.name}: {str(own.accuracy) or 'exact'}" for own in self.correctors)
        return "\n".join(lines)

    def warn(self, subject: str) -> None:
        """Warn of any faults, or else check the particles that were taken as true."""
        if faults := self.faults:
            message = f"{subject} is unreliable: {faults[0]}. {self.remedy}"
            warnings.warn(message, AccuracyWarning, stacklevel=user_level())
        else:
            self.check_references()

    def check_references(self) -> None:
        """Warn if the particles that were taken as true are inaccurate themselves."""
        for own in self.correctors:
            own.check_reference(self.ensemble)
