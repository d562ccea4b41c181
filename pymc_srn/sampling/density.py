"""A model's log density at many points, shared among threads or the workers of a cluster.

The graph round the likelihood runs in NumPy. That costs a millisecond or so for each point, and
spares the ten seconds or more that compiling it would take.
"""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import Variable

from pymc_srn.compiled.parallel.cluster import Remote
from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.distribution.graphs.op import likelihoods_in
from pymc_srn.problem.budgets import WORK_PER_SECOND
from pymc_srn.sampling.numpy_mode import NUMPY
from pymc_srn.sampling.space import Space
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK

_building = threading.Lock()


class Density:
    """The log density of a model, with the Jacobians of its transforms, as its samplers see it."""

    def __init__(self, model: pm.Model, space: Space) -> None:
        self.model, self.space, self._logp = model, space, model.logp()
        self._ops = likelihoods_in([self._logp])
        planned = [op.likelihood for op in self._ops]
        self.work = sum(own.plan.seconds or 0.0 for own in planned) * WORK_PER_SECOND
        options = [own.problem.options for own in planned]
        self._threads = min((own.threads for own in options if own.threads), default=None)
        self._client = next((own.client for own in options if own.client), None)
        self.changed()
        self._functions: dict[bool, Any] = {}
        self._local, self._meets_zeros = threading.local(), False

    def __reduce__(self) -> tuple:
        return _on_worker, (type(self), cloudpickle.dumps(self.model))

    @property
    def troubles(self) -> float:
        """How many evaluations were inaccurate or cut off; NaN if others did the work."""
        return np.nan if self._remote else sum(op.evaluator.troubles for op in self._ops)

    def changed(self) -> None:
        """Have a cluster's copies made again, after a change to the model's shared variables."""
        self._remote = Remote(self._client, self) if self._client else None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point, which is -inf wherever it is undefined."""
        return self.evaluate(points, False)[0]

    def evaluate(self, points: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density, and its gradient (point, variable) if that is asked for."""
        tasks = [(point, gradient) for point in points]
        self._function(gradient)  # so that any error of the graph is raised here
        # Threads gain only on the solvers, since the graph holds Python's lock.
        values, gradients = zip(
            *self.map(Density._at, tasks, self.work > CHUNK_WORK / 4), strict=True
        )
        return np.array(values), np.array(gradients)

    def map(self, function: Callable, tasks: list[tuple], heavy: bool) -> list:
        """Return ``function(self, *task)`` for each task. Only heavy work goes to threads."""
        if self._remote and (found := self._remote.map(function, tasks)) is not None:
            return found
        return thread_map(lambda task: function(self, *task), tasks, self._threads if heavy else 1)

    @property
    def has_cluster(self) -> bool:
        return self._remote is not None

    def _at(self, point: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        if self._meets_zeros and not self._prior_allows(point):
            return -np.inf, np.zeros(len(point) if gradient else 0)
        with np.errstate(all="ignore"):
            value, *slopes = self._function(gradient)(*self.space.values(point))
        slopes = np.concatenate([np.zeros(0), *map(np.ravel, slopes)])
        is_defined = np.isfinite(value) and np.isfinite(slopes).all()
        self._meets_zeros |= not is_defined
        return float(value) if is_defined else -np.inf, slopes

    def _prior_allows(self, point: np.ndarray) -> bool:
        """Say whether to ask the solvers, which would warn of rates that the prior rules out."""
        with _building, np.errstate(all="ignore"):
            return bool(self._prior(*self.space.values(point)) > -np.inf)

    @cached_property
    def _prior(self) -> Callable:
        with self.model, pytensor.config.change_flags(cxx=""):
            prior = self.model.varlogp
            return pm.compile(self.model.value_vars, prior, mode=NUMPY, on_unused_input="ignore")

    def _function(self, gradient: bool) -> Callable:
        """Return this thread's own copy of a function, since each keeps its working storage."""
        own = vars(self._local).setdefault("functions", {})
        if gradient not in own:
            with _building, pytensor.config.change_flags(cxx=""):
                if gradient not in self._functions:
                    self._functions[gradient] = self._compiled(gradient)
                own[gradient] = self._functions[gradient].copy()
                own[gradient].trust_input = True
        return own[gradient]

    def _compiled(self, gradient: bool) -> Any:
        inputs = self.model.value_vars
        outputs: list[Variable] = [pm.pytensorf.rewrite_pregrad(self._logp)]
        if gradient:
            outputs += pytensor.grad(outputs[0], inputs, disconnected_inputs="ignore")
        with self.model:  # which says whether to check the bounds of parameters
            return pm.compile(inputs, outputs, mode=NUMPY, on_unused_input="ignore")


def _on_worker(kind: type[Density], contents: bytes) -> Density:
    """Return a cluster's copy of a density, which does its own work."""
    model = cloudpickle.loads(contents)
    for op in likelihoods_in([model.logp()]):
        op.likelihood.work_alone()
    return kind(model, Space(model))
