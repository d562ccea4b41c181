"""Draw from a model that has a gradient: by importance sampling where that works, else by NUTS."""

import time
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pytensor.gradient import NullTypeGradError

from pymc_srn.compiled.parallel.threads import available_cores
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.progress import duration, log
from pymc_srn.sampling.density import Density
from pymc_srn.sampling.importance import Sample, importance_sample
from pymc_srn.sampling.modes import Search, climb_to_modes, search
from pymc_srn.sampling.proposal import Proposal
from pymc_srn.sampling.queries import answered
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.space import Space

_NUTS = {"target_accept", "max_treedepth", "early_max_treedepth", "Emax"}  # options of PyMC's own
_OTHER_SAMPLER = {"init", "backend", "compile_kwargs", "nuts_sampler_kwargs"}
_SEARCHING = "Finding the modes"
_USUAL_GRADIENTS = 2000  # take as long as the search and the draws of a usual fit; for a message


class Posterior:
    """A model's posterior, which may change between calls. Each call goes on from the last."""

    def __init__(
        self, model: pm.Model, initvals: Any, rng: np.random.Generator, show: bool
    ) -> None:
        self.model, self.space = model, Space(model)
        self._initvals, self.rng, self._show = initvals, rng, show
        self.search: Search | None = None
        self._has_peak = False
        self.is_accurate = False  # no solver reported a trouble at a point of the last sample
        self.obstacle = ""  # why NUTS has to serve, if it has to
        if model.discrete_value_vars:
            self.obstacle = "the model has a discrete variable"
        elif not 0 < self.space.size <= SETTINGS.most_variables:
            self.obstacle = f"the model has {self.space.size:,} variables"

    @cached_property
    def density(self) -> Density:
        return Density(self.model, self.space)

    def find_modes(self) -> Search:
        """Search from several starts the first time, and later from the modes as they were."""
        if self.search is not None and self.search.modes:
            self.move_to(np.array([mode.point for mode in self.search.modes]))
        else:
            self._say_how_long()
            budget = SETTINGS.search_work / max(self.density.work, 1.0)
            asking = search(partial(self.space.starts, self._initvals, rng=self.rng), budget)
            self.search = answered(asking, self.density, _SEARCHING, self._show)
            if not self.search.is_complete:
                log.info("The search ran out of starts or of work, so it may have missed a mode.")
        return self.search

    def move_to(self, starts: np.ndarray) -> None:
        """Take the modes that some points lead to, in place of all that the search found."""
        assert self.search is not None
        moved = answered(climb_to_modes(starts, Search([])), self.density, _SEARCHING, self._show)
        self.search = moved._replace(is_complete=self.search.is_complete)

    def _say_how_long(self) -> None:
        start = self.space.starts(self._initvals, 1, np.random.default_rng(0))[:1]
        self.density.evaluate(start, True)  # the first one may compile
        began = time.perf_counter()
        self.density.evaluate(start, True)
        seconds = time.perf_counter() - began
        whole = duration(_USUAL_GRADIENTS * seconds / min(available_cores(), 4))
        log.info(
            f"A gradient takes {duration(seconds)}, so a posterior should take about {whole}. It "
            "takes several times that if NUTS or particles are needed."
        )

    def _proposal(self) -> Proposal | None:
        """Return the law round the modes, or None if there is no mode to go by."""
        if self.obstacle:
            return None
        try:
            found = self.find_modes()
        except (NullTypeGradError, NotImplementedError):
            self.obstacle = "the model has no gradient"
            return None
        # A correction is bounded, so it can hide a mode from the search but not remove it.
        self._has_peak |= bool(found.modes) and found.modes[0].is_peak
        if not (found.modes and self._has_peak):
            self.obstacle = "the density has no mode"
            return None
        return Proposal.at_modes(found)

    def sketch(self) -> np.ndarray | None:
        """Return points round the modes, if there are any, without weighing them."""
        proposal = self._proposal()
        rng = np.random.default_rng(0)
        return None if proposal is None else proposal.draw(SETTINGS.first_points, rng)

    def weighted_sample(self, wanted: float, chains: int) -> Sample | None:
        """Return points whose weights are worth so many, or half if the density is slow.

        There are none if there is no mode to go by.
        """
        if (proposal := self._proposal()) is None:
            return None
        troubles, quick = self.density.troubles, 2 * BUDGETS.slow_work / max(self.density.work, 1.0)
        wanted = float(np.clip(quick, wanted / 2, wanted))
        asking = importance_sample(proposal, wanted, chains, self.rng)
        sample = answered(asking, self.density, "Drawing", self._show)
        self.is_accurate = self.density.troubles == troubles
        return sample

    def ensemble(self) -> np.ndarray:
        """Return distinct points in random order, which cover the posterior if only roughly."""
        size = SETTINGS.first_points
        sample = self.weighted_sample(size, 1)
        if sample is not None and sample.weights.effective_size > size / 4:
            return sample.best(min(size, int(sample.weights.effective_size)), self.rng)
        given = self._initvals[0] if isinstance(self._initvals, Sequence) else self._initvals
        options = {"chains": 1, "tune": size, "initvals": given, "quiet": not self._show}
        if sample is not None and sample.weights.usable:
            options = self.nuts_among(sample.best(size // 3, self.rng), options)
        seed = self.rng.spawn(1)[0]
        with np.errstate(over="ignore", invalid="ignore"):  # in the long first steps of tuning
            idata = pm.sample(
                size,
                model=self.model,
                random_seed=seed,
                compute_convergence_checks=False,
                **options,
            )
        if idata.posterior.sizes["draw"] < size:
            raise KeyboardInterrupt
        return self.rng.permutation(self.space.points_of(idata.posterior)[0])

    def nuts_among(self, points: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
        """Return arguments of `pymc.sample` by which NUTS gains from some points of the posterior.

        Each chain starts at one of its own, unless the user says where. PyMC's tuning of a full
        mass matrix starts from their covariance, unless the arguments ask for another sampler.
        """
        starts = [
            self.space.initvals(point)
            for point in np.resize(points, (options["chains"], self.space.size))
        ]
        nuts = options.get("nuts", {}) | {key: options[key] for key in _NUTS & options.keys()}
        size = int(self.space.is_continuous.sum())
        if (
            options.get("nuts_sampler", "pymc") != "pymc"
            or _OTHER_SAMPLER.intersection(options)
            or not _NUTS.issuperset(nuts)
            or not 0 < size <= SETTINGS.most_variables
        ):
            return options | {"initvals": options.get("initvals") or starts[0]}
        law = Proposal.around(points[:, self.space.is_continuous]).laws[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            potential = QuadPotentialFullAdapt(
                size, law.centre, law.root @ law.root.T, 2 * size + 10
            )
        step = pm.NUTS(
            self.model.continuous_value_vars, model=self.model, potential=potential, **nuts
        )
        others = {key: x for key, x in options.items() if key != "nuts" and key not in nuts}
        starts = options.get("initvals") or starts
        return {"tune": 500} | others | {"step": step, "initvals": starts, "nuts_sampler": "pymc"}
