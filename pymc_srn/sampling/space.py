"""A model's free variables as one vector, on the unbounded scale that samplers use."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.pytensorf import collect_default_updates, find_rng_nodes, reseed_rngs
from pytensor import function, shared
from pytensor.compile.mode import Mode
from pytensor.compile.ops import view_op
from pytensor.graph import Variable, clone_replace

from pymc_srn.distribution.graphs.tensors import has_dims, interpret
from pymc_srn.sampling.settings import SETTINGS

_PRIOR_DRAWS = 64  # enough for starts, and for a rough median and spread


class Space:
    """Maps vectors to a model's variables and back. Discrete variables are held as floats."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        first = self._initial_values(None)
        self._shapes = [value.shape for value in first]
        self._ends = np.cumsum([0, *(value.size for value in first)])
        self.size = int(self._ends[-1])
        self._first = _joined(first)
        self.is_continuous = self._by_entry([v.dtype.startswith("float") for v in model.value_vars])

    def values(self, point: np.ndarray) -> list[np.ndarray]:
        """Return a point as the inputs of the model's log density."""
        parts = np.split(point, self._ends[1:-1])
        return [
            part.reshape(shape).astype(value.dtype)
            for part, shape, value in zip(parts, self._shapes, self.model.value_vars, strict=True)
        ]

    def places(self) -> list[np.ndarray]:
        """Return, in the shape of each input of the log density, its places in a point."""
        pairs = zip(self._ends, self._shapes, strict=False)
        return [
            first + np.arange(np.prod(shape, dtype=int)).reshape(shape) for first, shape in pairs
        ]

    def function(self, outputs: Sequence[Variable]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return graphs of the model's variables as a function of a point."""
        graphs = self.model.replace_rvs_by_values([view_op(output) for output in outputs])
        compiled = interpret(self.model.value_vars, graphs)
        return lambda point: [np.array(x) for x in compiled(*self.values(point))]

    def initvals(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return a point as `pymc.sample` takes it."""
        # PyMC takes no initial value for a transformed variable of pymc.dims; tuning moves it.
        transforms = self.model.rvs_to_transforms
        free = [rv for rv in self._free if transforms[rv] is None or not has_dims(rv)]
        return dict(zip((rv.name for rv in free), self.function(free)(point), strict=True))

    def points_of(self, posterior: xr.Dataset) -> np.ndarray:
        """Return the draws of a posterior as points (chain, draw, variable)."""
        free = {rv: rv.type() for rv in self.model.free_RVs}
        given = free | {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        compiled = interpret(list(free.values()), clone_replace(self._unbounded, given))
        columns = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in free]
        columns = [own.astype(rv.dtype) for own, rv in zip(columns, free, strict=True)]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        points = [
            _joined(compiled(*(np.asarray(own[index]) for own in columns)))
            for index in np.ndindex(shape)
        ]
        return np.reshape(points, (*shape, self.size))

    def initial_point(self, initvals: dict | None = None) -> np.ndarray:
        """Return where PyMC would start a chain, before its jitter."""
        return _joined(self._initial_values(initvals)) if initvals else self._first

    def starts(self, initvals: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the initial points, and pairs of others on opposite sides of them.

        The others lie towards draws from the prior, but within reach of an initial point.
        """
        given = initvals if isinstance(initvals, Sequence) else [initvals]
        draws = self.prior_draws(max(count, _PRIOR_DRAWS), rng)
        if draws is not None:
            draws = draws[np.isfinite(draws).all(axis=1)]
        if draws is None or len(draws) < 8:
            first = np.where(np.isfinite(self._first), self._first, 0.0)  # a mean may overflow
            draws = first + rng.uniform(-1, 1, (max(count, _PRIOR_DRAWS), self.size))
        median = np.median(draws, axis=0)
        points = [self._centre(own, median) for own in given]
        centres = np.array(list({point.tobytes(): point for point in points}.values()))
        pairs = (count - len(centres) + 1) // 2
        homes = np.resize(centres, (max(pairs, 0), self.size))
        # A variable without a transform may be a level in the thousands, and no log rate.
        is_plain = self._by_entry([self.model.rvs_to_transforms[rv] is None for rv in self._free])
        reach = np.maximum(SETTINGS.reach, is_plain * np.abs(homes) / 2)
        steps = (np.resize(draws, homes.shape) - median).clip(-reach, reach)
        return np.vstack(
            [centres, np.hstack([homes + steps, homes - steps]).reshape(-1, self.size)]
        )

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Return points, or None if a prior is improper or cannot be drawn from.

        A draw that breaks a constraint, such as that of an ordered variable, holds NaN.
        """
        draw, generators = self._prior
        reseed_rngs(generators, int(rng.integers(2**31)))
        try:
            with np.errstate(all="ignore"):
                return np.array([_joined(draw()) for _ in range(count)])
        except (NotImplementedError, ValueError, RuntimeError):
            return None

    def log_prior_mass(self, rng: np.random.Generator) -> float:
        """Return the log of the priors' integral: NaN if one is improper, and otherwise about 0.

        It is less where a transform rules out some of a prior, as an ordered one does.
        """
        draws = self.prior_draws(_PRIOR_DRAWS, rng)
        if draws is not None and np.isnan(draws).any():
            draws = self.prior_draws(100 * _PRIOR_DRAWS, rng)
        with np.errstate(divide="ignore"):
            return np.nan if draws is None else np.log(np.mean(~np.isnan(draws).any(axis=1)))

    @cached_property
    def _prior(self) -> tuple[Callable[[], list], list]:
        outputs = _with_own_generators(self._unbounded)
        updates = collect_default_updates(outputs=outputs, inputs=[])
        return function([], outputs, updates=updates, mode=Mode("py", None)), list(updates)

    @property
    def _free(self) -> list[Variable]:
        return self.model.free_RVs

    @cached_property
    def _unbounded(self) -> list[Variable]:
        """Each free variable on the sampler's scale, as a graph of the random variables."""
        transforms = self.model.rvs_to_transforms
        return [
            rv.copy() if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in self._free
        ]

    def _centre(self, initvals: dict | None, median: np.ndarray) -> np.ndarray:
        """Return an initial point, but the prior's median where that is the less extreme.

        PyMC starts a vague prior at its mean, which is 270,000 for LogNormal(0, 5).
        """
        point, given = self.initial_point(initvals), self._strategies(initvals)
        is_open = self._by_entry([given.get(rv) is None for rv in self._free])
        return np.where(is_open & (np.abs(median) < np.abs(point) - 1), median, point)

    def _by_entry(self, flags: Sequence[bool]) -> np.ndarray:
        return np.repeat(flags, np.diff(self._ends))

    def _strategies(self, initvals: dict | None) -> dict[Variable, Any]:
        named = {
            key if isinstance(key, str) else key.name: x for key, x in (initvals or {}).items()
        }
        given = self.model.rvs_to_initial_values | convert_str_to_rv_dict(self.model, named)
        return {rv: None if isinstance(start, str) else start for rv, start in given.items()}

    def _initial_values(self, initvals: dict | None) -> list[np.ndarray]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Support point not defined")
            starts = make_initial_point_expression(
                free_rvs=self._free,
                rvs_to_transforms=self.model.rvs_to_transforms,
                initval_strategies=self._strategies(initvals),
                return_transformed=True,
            )
        return [np.array(x) for x in interpret([], _with_own_generators(starts))()]


def _with_own_generators(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs whose draws have fixed seeds, and leave the model's generators alone."""
    generators = find_rng_nodes(outputs)
    own = [shared(np.random.default_rng(seed)) for seed in range(len(generators))]
    return clone_replace(list(outputs), dict(zip(generators, own, strict=True)))


def _joined(values: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, values)])
