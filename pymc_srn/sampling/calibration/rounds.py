"""Fit a correction to each process's conditional moments, where the model's posterior lies.

NUTS draws an ensemble from the model on moments, and particles measure their error there. If the
correction moves the posterior far, the ensemble is drawn again. If no smooth correction follows the
error, more species are kept.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import toposort_replace
from pytensor.graph import ancestors

from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.observed import ObservedMixture, ObservedProcess, find_observed
from pymc_srn.distribution.variable import with_density
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.planning.choice import moment_solver
from pymc_srn.planning.keep import more_to_keep
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.posterior.progress import log
from pymc_srn.problem.solver import TooLarge
from pymc_srn.sampling.calibration.ensemble import (
    Explorer,
    constrainer,
    initial_point,
    probe_points,
)
from pymc_srn.sampling.calibration.fitter import Corrector, Values

_ENSEMBLE, _FIRST_POINTS, _OUTER_POINTS = 120, 32, 30
_ROUNDS, _WIDENINGS = 4, 3
_FAR = 0.6  # a change of the correction over the ensemble, as an sd, that calls for a new one
_MOST_WORK = 5e7  # multiplications in a pass that keeps more species, for as many rows as a round
_LARGE, _LITTLE_WORK = 0.25, 2e6  # the sd of a correction that passes, but is worth that much work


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
    calibration = Calibration(pm.modelcontext(model), np.random.default_rng(rng), progressbar)
    if calibration.correctors:
        calibration.run()
        error = np.sqrt(sum(max(own.check.misfit, 0) for own in calibration.correctors))
        log.info(f"Calibrated: the log-likelihood's error has sd {error:.2f}.")
        if faults := calibration.faults:
            message = f"The calibrated model is unreliable: {faults[0]}. {calibration.remedy}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        for corrector in calibration.correctors:
            corrector.check_particles(calibration.ensemble[-1])
    return calibration.model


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
        self, model: pm.Model, rng: np.random.Generator, show: bool, initvals: dict | None = None
    ) -> None:
        self._original, self._rng, self._show = model, rng, show
        self.correctors: list[Corrector] = []
        self.rounds, self.is_settled = 0, True
        if not (processes := projected_processes(model)):
            self.model = _copy(model, [])
            return
        if not model.free_RVs:
            raise InputError("The model has no free variables. Give some rate a prior.")
        self._constrain, self._start = constrainer(model), initial_point(model, initvals)
        self._probes = [self._constrain(point) for point in probe_points(self._start, rng)]
        pairs = ((p.likelihood.with_particles(), p.likelihood.with_moments()) for p in processes)
        self._build([(process, *pair) for process, pair in zip(processes, pairs, strict=True)])

    def _build(self, parts: Sequence[tuple[ObservedProcess, Likelihood, Likelihood]]) -> None:
        self.correctors = [Corrector(*part, self._probes, self._rng.spawn(1)[0]) for part in parts]
        self.model = _copy(self._original, self.correctors)
        self.explorer = Explorer(self.model, self._start, self._rng)

    @property
    def faults(self) -> list[str]:
        """The reasons not to trust the correction."""
        faults = ["the posterior was still moving when calibration stopped"] * (not self.is_settled)
        for name, check in ((own.process.name, own.check) for own in self.correctors):
            if check.is_blind:
                faults.append(f"the moments of {name!r} rule out rates that the particles favour")
            elif check.is_noisy:
                faults.append(f"the particles are too noisy, or too slow, to check {name!r}")
            elif check.is_misfit:
                faults.append(
                    f"the log-likelihood of {name!r} is off by about {check.misfit**0.5:.1f}"
                )
        return faults

    @property
    def remedy(self) -> str:
        """What to change, if there are faults."""
        for own in (own for own in self.correctors if own.check.noise > 2):
            wanted = float(f"{min(own.check.noise, 100) * own.comparison.particles:.0e}")
            return (
                "Give ReactionProcess a keep with the species that drive the observed reactions "
                f"(or leave keep unset), or about particles={wanted:.0f}. Check, too, that the "
                "network can make these data, and that the priors are not far from them."
            )
        return (
            "Moments do not describe these species. Use pm.sample on the original model with "
            "method='cmp' or 'pf', which needs none; or method='ffsp' if the network allows it."
        )

    def run(self, share: float = 1.0) -> None:
        """Calibrate the model, with a share of the measurements that are wanted."""
        for widening in range(_WIDENINGS + 1):
            for _ in range(_ROUNDS):
                if self._round(share):
                    break
            if not self.faults:
                self._look_outside()
            if widening == _WIDENINGS or not self.keep_more():
                break
        for corrector in self.correctors:
            corrector.publish(is_tempered=False)
        if any(corrector.power < 1 for corrector in self.correctors):
            self._draw(_ENSEMBLE // 2, is_new=True)

    def _draw(self, size: int, is_new: bool) -> list[Values]:
        self.ensemble: list[Values] = [
            self._constrain(point) for point in self.explorer.draw(size, is_new)
        ]
        return self.ensemble

    def _round(self, share: float) -> bool:
        """Draw, measure and fit; say whether another round would be of no use."""
        self.rounds += 1
        for corrector in self.correctors:
            corrector.publish(is_tempered=True)
        ensemble, self.is_settled = self._draw(_ENSEMBLE, is_new=True), True
        order = self._rng.permutation(len(ensemble))
        for own in self.correctors:
            inputs = own.inputs(ensemble)
            before, points = own.correction(inputs), [ensemble[i] for i in order]
            own.begin(ensemble)
            wanted = int(share * own.points_wanted)
            own.measure(points[: min(wanted, _FIRST_POINTS)], self._show)
            change = own.power**0.5 * (own.correction(inputs) - before).std(axis=0).max()
            if change < 1.5 * _FAR and own.check.misfit < 3:
                wanted = int(share * (own.points_wanted + _FIRST_POINTS)) * (wanted > 0)
                if wanted > len(points):
                    points += self._draw(wanted - len(points), is_new=False)
                own.measure(points[_FIRST_POINTS:wanted], self._show)
                change = own.power**0.5 * (own.correction(inputs) - before).std(axis=0).max()
            self.is_settled &= bool(change < _FAR)
            log.debug(f"{own.process.name}: {own.check}, change {change:.2f}")
        return self.is_settled or any(own.check.misfit > 3 for own in self.correctors)

    def _look_outside(self) -> None:
        """Look for posterior mass that the moments rule out, and that no draw would ever show."""
        if any(own.power < 1 for own in self.correctors):
            return  # the ensemble was far wider than the posterior
        for corrector in self.correctors:
            corrector.publish(is_tempered=False)
        points, log_ratios = self.explorer.stretched(_OUTER_POINTS)
        for corrector in self.correctors:
            corrector.weigh_outside([self._constrain(point) for point in points], log_ratios)

    def keep_more(self, faults: Sequence[str] = ()) -> bool:
        """Keep more species wherever the moments are poor, and say whether any could be."""
        parts = []
        for own in self.correctors:
            is_wrong = own.check.is_misfit or own.check.is_blind or not self.is_settled
            is_wrong |= bool(faults) and not own.check.is_noisy
            size = own.power**0.5 * own.correction(own.inputs(self.ensemble)).std(axis=0).mean()
            allowed = (
                _MOST_WORK if is_wrong else _LITTLE_WORK * (size > _LARGE or own.check.is_noisy)
            )
            wider = _wider(own.moments, allowed / own.power) if allowed else own.moments
            parts.append((own.process, own.live, wider))
            if wider is not own.moments and self._show:
                why = [*faults, *self.faults, "the moments need a large correction"][0]
                log.info(f"Keeping {', '.join(wider.plan.kept)}, since {why}.")
        if all(part[2] is own.moments for part, own in zip(parts, self.correctors, strict=True)):
            return False
        self._start = self.explorer.position
        self._build(parts)
        return True


def _wider(moments: Likelihood, most_work: float) -> Likelihood:
    problem, solvers = moments.problem, list(moments.solvers)
    for index, solver in enumerate(solvers):
        most = solver.size * most_work / solver.work if solver.is_biased else 0
        if most and (kept := more_to_keep(problem, solver.block, solver.kept, most)) != solver.kept:
            with suppress(TooLarge):
                if (wider := moment_solver(problem, solver.block, kept)).work <= most_work:
                    solvers[index] = wider
    return moments if solvers == moments.solvers else Likelihood(problem, solvers=solvers)


def _copy(model: pm.Model, correctors: Sequence[Corrector]) -> pm.Model:
    """Copy a model, with the correctors' densities in place of their processes'."""
    # PyMC refuses to copy a model that has initial values, so a stand-in for it has none.
    stand_in = object.__new__(type(model))
    vars(stand_in).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    graph, copies = fgraph_from_model(stand_in)
    pairs = [(copies[e.process.rv].owner.inputs[0], e.density) for e in correctors]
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
