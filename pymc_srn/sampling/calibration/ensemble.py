"""Short runs of PyMC's own samplers on a model whose density changes between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag, QuadPotentialFull

from pymc_srn.distribution.graphs.tensors import interpret

Point = dict[str, np.ndarray]

_WINDOW, _FEWEST_WINDOWS, _MOST_WINDOWS = 25, 4, 16  # of tuning
_JITTERS = 10
MOST_DENSE = 100  # variables that get a full mass matrix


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


class Explorer:
    """Draws ensembles from a model, compiling its density only once."""

    def __init__(self, model: pm.Model, start: Point, rng: np.random.Generator) -> None:
        # A step method takes the order of a point for that of its variables.
        self.position = {value.name: start[value.name] for value in model.value_vars}
        self._model, self._rng, self._step_size = model, rng, 0.25
        self._members: list[Point] = []
        self._scales: np.ndarray | None = None  # the covariance that NUTS assumes, or its diagonal
        self._others = [
            pm.Metropolis([value], model=model, initial_point=self.position, rng=rng.spawn(1)[0])
            for value in model.discrete_value_vars
        ]
        if continuous := model.continuous_value_vars:
            self._density = model.logp_dlogp_function(
                continuous, ravel_inputs=True, initial_point=self.position
            )
            self._density.trust_input = True

    def restart(self, start: Point) -> None:
        """Move to a possible point near a start, jittered as PyMC's samplers do it."""
        for jitter in [1] * _JITTERS + [0]:
            self.position = {
                name: np.array(start[name] + jitter * self._rng.uniform(-1, 1, x.shape), x.dtype)
                for name, x in self.position.items()
            }
            _, level, gradient = self._at(self.position)
            if np.isfinite(level) and np.isfinite(gradient).all():
                # However steep the density is, the first steps stay among sensible rates.
                self._scales, self._step_size = 1 / np.maximum(abs(gradient), 1.0), 0.25
                return

    def draw(self, size: int, is_new: bool) -> list[Point]:
        """Return positions under the density as it is now, after tuning if that ``is_new``."""
        fewest, level = 1 if self._members else _FEWEST_WINDOWS, -np.inf
        for window in range(_MOST_WINDOWS * is_new):
            before, level = level, self._move(_WINDOW, 5 if window < 2 else 7)
            if (
                window >= fewest
                and level < before + 1 + 0.5 * sum(map(np.size, self.position.values())) ** 0.5
            ):
                break
        if size:
            self._move(size, 7)
        return self._members

    @np.errstate(over="ignore", invalid="ignore")  # steps that are far too long, and are rejected
    def _move(self, size: int, depth: int) -> float:
        """Take some steps, learn the scales from them, and return the mean log density."""
        # The step size never stops adapting: an ensemble need only cover the density.
        steps, self._members = self.steps(max_treedepth=depth, early_max_treedepth=depth), []
        for _ in range(size):
            for step in steps:
                self.position, _ = step.step(self.position)
            self._members.append(self.position)
        if not self._model.continuous_value_vars:
            return 0.0
        found = map(self._at, self._members[size // 5 :])
        positions, levels, gradients = map(np.array, zip(*found, strict=True))
        if (scales := _scales(positions, gradients)) is not None:
            self._step_size = 0.6 if self._scales is None else steps[0].step_adapt.current(False)
            self._scales = scales
        else:
            self._step_size = steps[0].step_adapt.current(False)
        return float(levels.mean())

    def stretched(self, size: int) -> tuple[list[Point], np.ndarray]:
        """Move members away from their centre; return them and their log importance ratios."""
        members = [self._members[i] for i in self._rng.integers(len(self._members), size=size)]
        if not (names := [value.name for value in self._model.continuous_value_vars]):
            return members, np.zeros(size)
        centre = {name: np.mean([own[name] for own in self._members], axis=0) for name in names}
        count = sum(value.size for value in centre.values())
        factor = 1 + 1.2 / count**0.5
        points = [
            own
            | {n: np.asarray(c + factor * (own[n] - c), own[n].dtype) for n, c in centre.items()}
            for own in members
        ]
        before, after = (np.array([self._at(x)[1] for x in own]) for own in (members, points))
        return points, after - before + count * np.log(factor)

    def _at(self, point: Point) -> tuple[np.ndarray, ...]:
        """Return a point as a vector, its log density and the gradient."""
        self._density.set_extra_values(point)
        own = {value.name: point[value.name] for value in self._model.continuous_value_vars}
        position = DictToArrayBijection.map(own).data
        return position, *map(np.array, self._density(position))

    def starts(self, chains: int) -> list[Point]:
        """Return members of the last ensemble as initial values, far apart in it."""
        places = np.linspace(0, len(self._members) - 1, chains + 1)[1:].astype(int)
        # PyMC takes no initial value for a transformed variable of pymc.dims; tuning moves it.
        names = [
            value.name
            for value in self._model.value_vars
            if value.name in self._model.named_vars or not hasattr(value.type, "dims")
        ]
        return [{name: self._members[place][name] for name in names} for place in places]

    def steps(self, **options: Any) -> list[Any]:
        """Return step methods that suit the last ensemble, with these options for NUTS."""
        if not (continuous := self._model.continuous_value_vars):
            return self._others
        size = sum(self.position[value.name].size for value in continuous)
        scales = np.ones(size) if self._scales is None else self._scales
        potential = QuadPotentialFull if scales.ndim == 2 else QuadPotentialDiag
        nuts = pm.NUTS(
            continuous,
            model=self._model,
            initial_point=self.position,
            logp_dlogp_func=self._density,
            potential=potential(scales, rng=self._rng.spawn(1)[0]),
            rng=self._rng.spawn(1)[0],
            **{"step_scale": self._step_size * size**0.25} | options,
        )
        return [nuts, *self._others]


def _scales(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """Estimate the covariance from a few draws, unless they have not moved.

    It is the geometric mean of theirs and the inverse of their gradients', which is exact for a
    Gaussian density wherever the draws lie. nutpie adapts in the same way.
    """
    spread, steepness = positions.std(axis=0), gradients.std(axis=0)
    distinct, size = len(np.unique(positions, axis=0)), positions.shape[1]
    if distinct < 5 or not np.all((spread > 0) & np.isfinite(steepness)):
        return None
    variance = spread / np.maximum(steepness, 1e-2 / spread)
    if size > min(distinct - 2, MOST_DENSE):
        return variance
    scale = np.sqrt(variance)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return axes * values.clip(1e-12) ** exponent @ axes.T

    wide, steep = (np.atleast_2d(np.cov(x.T)) for x in (positions / scale, gradients * scale))
    wide, steep = (
        x + 1e-6 * np.trace(x) / size * np.eye(size) + 1e-12 * np.eye(size) for x in (wide, steep)
    )
    root, inverse = power(steep, 0.5), power(steep, -0.5)
    mean = inverse @ power(root @ wide @ root, 0.5) @ inverse
    return (mean + mean.T) / 2 * np.outer(scale, scale)
