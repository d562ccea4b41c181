"""The step method that `pm.sample` chooses for the rates of a projected likelihood.

Particles make the likelihood an unbiased but noisy estimate, whose noise is a fixed function of
the rates. A Metropolis chain that keeps its current point's estimate is then pseudo-marginal
(Andrieu and Roberts, 2009): the noise slows it, and does not change its target.
"""

import multiprocessing
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile.ops import view_op
from pytensor.graph import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_srn.distribution.adaptation import Proposals
from pymc_srn.distribution.observed import find_processes
from pymc_srn.distribution.variable import processes_in
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.planning.accuracy import warn_of_bias
from pymc_srn.problem.requests import Outcome

Point = dict[str, np.ndarray]

_STUCK = 100  # kept draws in a row at one point


@dataclass_state
class PseudoMarginalState(StepMethodState):
    """What a chain needs to resume."""

    tune: bool
    _proposals: Proposals
    _level: float
    _steps: int
    _accepted: int
    _stayed: int
    _warned: set[str]


class PseudoMarginal(BlockedStep):
    """Adaptive block Metropolis for a noisy log density.

    Each draw makes a random-walk move and, if ``independent``, one from a fit to the posterior.
    """

    name = "pseudo_marginal"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict] = {
        "accepted": (bool, []),
        "accept_rate": (np.float64, []),
        "tune": (bool, []),
        "warning": (SamplerWarning, None),
    }
    _state_class = PseudoMarginalState

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        independent: bool = True,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        for rv in (model.values_to_rvs[value] for value in self.vars):
            if processes_in(rv):
                raise InputError(
                    f"The ReactionProcess {rv.name!r} has no data, and MCMC cannot sample a "
                    "record. Give it observed=, or draw it with pm.sample_prior_predictive."
                )
        self.independent, self.blocked, self.rng = independent, blocked, get_random_generator(rng)
        processes = find_processes(model)
        self._planned = [(process.planned, process.is_component) for process in processes]
        inputs = model.replace_rvs_by_values(
            [view_op(tensor) for p in processes for tensor in (p.value, p.rates, p.noise_table)]
        )
        self._function = model.compile_fn(
            [model.logp(), *inputs],
            inputs=model.value_vars,
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        point = model.initial_point() if initial_point is None else initial_point
        self._size = len(self._ravel(point).data)
        logp, inputs = self._evaluate(point)
        if logp == -np.inf:
            self._check(inputs)  # PyMC cannot say why this start is impossible
        self.tune = True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Start a new chain."""
        self._proposals = Proposals(self._size)
        self._point: Point = {}
        self._inputs: list[np.ndarray] = []
        self._logp = self._level = np.nan
        self._steps = self._accepted = self._stayed = 0
        self._warned: set[str] = set()

    def stop_tuning(self) -> None:
        self._proposals.fit()
        self._steps = self._accepted = self._stayed = 0
        super().stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not all(np.array_equal(point[name], self._point.get(name, np.nan)) for name in point):
            # Another step method moved. Equal rates give equal noise, so this draws none anew.
            self._point, (self._logp, self._inputs) = point, self._evaluate(point)
        position = self._ravel(point).data
        if self.tune and (self._stayed % 4 == 0 or not np.isfinite(self._level)):
            # For tuning only. The current estimate is no fair level: it was kept for being high.
            self._level = self._estimate_again()
        moved, logp = self._try(self._proposals.walk(position, self.rng), 0.0)
        if self.tune and np.isfinite(self._level):
            self._proposals.learn_fall(self._level - logp)
        if self.independent and self._proposals.mean is not None:
            position = self._ravel(self._point).data
            moved |= self._try(*self._proposals.leap(position, self.rng))[0]
        if self.tune:
            self._proposals.learn_position(self._ravel(self._point).data)
        self._steps += 1
        self._accepted += moved
        self._stayed = 0 if moved else self._stayed + 1
        stats = {
            "accepted": moved,
            "accept_rate": self._accepted / self._steps,
            "tune": self.tune,
            "warning": None if self.tune else self._review(),
        }
        return dict(self._point), [stats]

    def _try(self, position: np.ndarray, hastings: float) -> tuple[bool, float]:
        proposal = self._at(position)
        logp, inputs = self._evaluate(proposal)
        accept = bool(logp + hastings > self._logp - self.rng.standard_exponential())
        if accept:
            self._point, self._logp, self._inputs = proposal, logp, inputs
        return accept, logp

    def _evaluate(self, point: Point) -> tuple[float, list[np.ndarray]]:
        logp, *inputs = self._function(point)
        return float(logp) if logp < np.inf else -np.inf, inputs

    def _estimate_again(self) -> float:
        """Estimate the current log density with other noise, by nudging the point."""
        position = self._ravel(self._point).data
        nudge = self._proposals.walk(position, self.rng) - position
        return self._evaluate(self._at(position + 1e-6 * nudge))[0]

    def _ravel(self, point: Point) -> RaveledVars:
        return DictToArrayBijection.map({value.name: point[value.name] for value in self.vars})

    def _at(self, position: np.ndarray) -> Point:
        layout = self._ravel(self._point).point_map_info
        return DictToArrayBijection.rmap(RaveledVars(position, layout), self._point)

    def _check(self, inputs: list[np.ndarray], *, bias: bool = False) -> None:
        """Check the likelihoods at a point. They remember it, so only ``bias`` runs particles."""
        for index, (planned, is_component) in enumerate(self._planned):
            data, rates, noise_table = inputs[3 * index : 3 * index + 3]
            likelihood = planned.of(data, noise_table)
            # One type of a mixture need not explain every cell, and its estimate of 0 is unbiased.
            excused = (Outcome.IMPOSSIBLE, Outcome.PARTICLES_DIED) if is_component else ()
            likelihood.check(likelihood.evaluate(rates, noise_table).excusing(*excused))
            if bias:
                warn_of_bias(likelihood, likelihood.request(rates, noise_table, seed=0))

    def _review(self) -> SamplerWarning | None:
        """Warn, once for each cause in a chain, about a kept draw that should not be trusted."""
        if self._stayed >= _STUCK and "stuck" not in self._warned:
            self._warned.add("stuck")
            estimates = np.array([self._estimate_again() for _ in range(20)])
            noise = (
                f"the log-likelihood's noise has sd {estimates.std():.1f} there (1 is best)"
                if np.isfinite(estimates).all()
                else "all particles often die there"
            )
            return _warn(
                f"The chain stuck at one point for {_STUCK} draws, and {noise}. Raise particles, "
                "keep more species, tune for longer, or use pymc_srn.sample()."
            )
        if (self._stayed == 0 or self._steps == 1) and "error" not in self._warned:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AccuracyWarning)
                self._check(self._inputs, bias=self._steps == 1)
            for warning in (w for w in caught if w.category is AccuracyWarning):
                self._warned.add("error")
                return _warn(f"At a kept draw: {warning.message}")
        return None

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        if processes_in(var):
            return Competence.IDEAL
        is_ours = getattr(var.tag, "beside_reaction_process", False)
        if is_ours and not has_grad and var.dtype.startswith("float"):
            return Competence.IDEAL
        return Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list, dict[str, list]]:
        heading = Column("Accept Rate", ratio=1)
        column = TextColumn("{task.fields[accept_rate]:0.2f}", table_column=heading)
        return [column], {"accept_rate": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple:
        return (lambda stats: {"accept_rate": stats["accept_rate"]},)


def _warn(message: str) -> SamplerWarning | None:
    """Warn now, or in a chain's own process return a warning for PyMC to carry to the user."""
    if multiprocessing.parent_process() is not None:
        return SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
    warnings.warn(message, AccuracyWarning, stacklevel=user_level())
    return None
