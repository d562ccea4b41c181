"""Short runs of PyMC's own samplers on a model whose density changes between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull

from pymc_srn.graphs.tensors import interpret

Point = dict[str, np.ndarray]

_WALKERS = 4
_FIRST_TUNING = 220  # PyMC's estimate of the scales forgets its start after two windows of 101
_TUNING = 30
_BURN = 5
_THINNING = 3


def initial_point(model: pm.Model, initvals: dict | None = None) -> Point:
    """Return where a sampler would start, with no draw from a prior and no compiler."""
    given = (model.rvs_to_initial_values | convert_str_to_rv_dict(model, initvals or {})).items()
    strategies = {rv: None if isinstance(value, str) else value for rv, value in given}
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )
    pairs = zip(model.value_vars, interpret([], starts)(), strict=True)
    return {value.name: np.array(start, dtype=value.dtype) for value, start in pairs}


def probe_points(start: Point, rng: np.random.Generator) -> list[Point]:
    """Return the start, and points scattered ever farther from it whatever their density."""
    return [
        {
            name: np.array(value + scale * rng.standard_normal(value.shape), dtype=value.dtype)
            for name, value in start.items()
        }
        for scale in (0, *np.logspace(-1, 4, 60))
    ]


def constrainer(model: pm.Model) -> Callable[[Point], list[np.ndarray]]:
    """Return the function from a sampler's point to the values of the free variables."""
    function = interpret(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
    names = [value.name for value in model.value_vars]
    return lambda point: list(map(np.array, function(*(point[name] for name in names))))


class ThinnedNUTS(pm.NUTS):
    """Several transitions to a draw: they cost far less than the live likelihood of that draw."""

    def astep(self, position: Any) -> tuple[Any, list[dict[str, Any]]]:
        reports = []
        for _ in range(1 if self.tune else _THINNING):
            position, [report] = super().astep(position)
            reports.append(report)
        diverged = [report for report in reports if report["diverging"]]
        trouble = {key: diverged[0][key] for key in ("diverging", "warning")} if diverged else {}
        return position, [reports[-1] | trouble]


class Explorer:
    """Draws ensembles from a model, compiling its density only once."""

    def __init__(self, model: pm.Model, start: Point, rng: np.random.Generator) -> None:
        # A step method takes the order of a point for that of its variables.
        start = {value.name: start[value.name] for value in model.value_vars}
        self._model, self._start, self._rng = model, start, rng
        self._walkers = [start] * _WALKERS
        self._members: list[Point] = []
        self._before = self._walkers, self._members
        self._others = [
            pm.Metropolis([value], model=model, initial_point=start, rng=rng.spawn(1)[0])
            for value in model.discrete_value_vars
        ]
        if continuous := model.continuous_value_vars:
            self._density = model.logp_dlogp_function(
                continuous, ravel_inputs=True, initial_point=start
            )
            self._density.trust_input = True

    @np.errstate(over="ignore")  # first steps that are far too long overflow, and are rejected
    def draw(self, size: int) -> list[Point]:
        """Move the walkers under the density as it is now, and return their positions."""
        self._before = list(self._walkers), self._members
        # The step size never stops adapting: an ensemble need only cover the density.
        steps = self.steps(max_treedepth=7, early_max_treedepth=7)

        def advance(point: Point) -> Point:
            for step in steps:
                point, _ = step.step(point)
            return point

        if not self._members:
            for _ in range(_FIRST_TUNING):
                self._walkers = [advance(self._walkers[0])] * _WALKERS
        for turn in range(_TUNING):
            self._walkers[turn % _WALKERS] = advance(self._walkers[turn % _WALKERS])
        self._members = []
        for turn in range(-_BURN, -(-size // _WALKERS)):
            self._walkers = [advance(walker) for walker in self._walkers]
            if turn >= 0:
                self._members += self._walkers
        return self._members

    def rewind(self) -> None:
        """Undo the last draw."""
        self._walkers, self._members = self._before

    def starts(self, chains: int) -> list[Point]:
        """Return members of the last ensemble as initial values, from one walker after another."""
        places = (-1 - chain * (4 * _WALKERS + 1) % len(self._members) for chain in range(chains))
        # PyMC takes no initial value for a transformed variable of pymc.dims; tuning moves it.
        names = [
            value.name
            for value in self._model.value_vars
            if value.name in self._model.named_vars or not hasattr(value.type, "dims")
        ]
        return [{name: self._members[place][name] for name in names} for place in places]

    def steps(self, **options: Any) -> list[Any]:
        """Return step methods that suit the last ensemble, with these options for NUTS."""
        if not self._model.continuous_value_vars:
            return self._others
        nuts = ThinnedNUTS(
            self._model.continuous_value_vars,
            model=self._model,
            initial_point=self._start,
            logp_dlogp_func=self._density,
            potential=self._potential() if self._members else None,
            rng=self._rng.spawn(1)[0],
            **options,
        )
        return [nuts, *self._others]

    def _potential(self) -> Any:
        names = [value.name for value in self._model.continuous_value_vars]
        positions = np.array(
            [
                DictToArrayBijection.map({name: p[name] for name in names}).data
                for p in self._members
            ]
        )
        variance = positions.var(axis=0) + 1e-20
        rng = self._rng.spawn(1)[0]
        if positions.shape[1] > len(positions) / 8:
            return QuadPotentialDiagAdapt(
                len(variance), positions.mean(axis=0), variance, 50, rng=rng
            )
        return QuadPotentialFull(np.cov(positions.T) + np.diag(1e-3 * variance), rng=rng)
