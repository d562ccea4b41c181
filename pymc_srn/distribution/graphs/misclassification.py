"""The noise of a panel: the chance of each outcome, given the individual's true state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_srn.distribution.graphs.tensors import as_tensor, example_values
from pymc_srn.errors import InputError
from pymc_srn.observations.panels import STATE, Panel, code_of
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import look_up


@dataclass(frozen=True, eq=False)
class PanelModel:
    """Has the methods of a `NoiseModel`. The true value is 1 + the state's place in the panel."""

    panel: Panel  # without its misclassification, which may belong to a model
    fixed: np.ndarray  # (true, seen) the chances, with 0 for each parameter
    slopes: np.ndarray  # (true, seen, parameter)
    initial: list[np.ndarray]
    species, covariates_read, stands_for = STATE, (), None

    @property
    def program(self) -> Programs:
        return look_up(1 + len(self.fixed))

    def table(self, rows: Any, parameters: Sequence[Any]) -> TensorVariable:
        """Return the log chance of each row's outcome: in no state, and then in each."""
        outcomes, states = self.panel.outcomes, self.panel.states
        holds = np.array([[state in outcome for state in states] for outcome in outcomes], float)
        chances = pt.as_tensor_variable(self.fixed) + self._varying(parameters)
        weights = (holds[:, None] * chances).sum(axis=2) * (chances >= 0).all()
        weights = pt.concatenate([np.zeros((len(outcomes), 1)), weights], axis=1)
        logs = pt.switch(weights > 0, pt.log(pt.switch(weights > 0, weights, 1.0)), -np.inf)
        codes = np.array([code_of(outcome) for outcome in outcomes])
        return logs[pt.eq(pt.as_tensor_variable(rows)[:, :1], codes).argmax(axis=1)]

    def check(self, rows: np.ndarray) -> None:
        """Refuse readings that are none of the outcomes."""
        self.panel.decode(rows[:, 0])

    def draw(self, given: Sequence[np.ndarray], values: Sequence[Any], rng: Any) -> np.ndarray:
        """Draw the code of the state that is seen, for each true value."""
        chances = self.fixed + self._varying(values)
        if chances.min() < 0:
            raise InputError("A state's chances in misclassification add up to over 1.")
        below = chances.cumsum(axis=1)[given[0].astype(np.int64) - 1]
        seen = (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)
        return np.array([code_of((state,)) for state in self.panel.states])[seen]

    def _varying(self, parameters: Sequence[Any]) -> Any:
        return sum(p * self.slopes[..., index] for index, p in enumerate(parameters))


def trace_panel(panel: Panel) -> tuple[PanelModel, list[TensorVariable]]:
    """Return a panel's model, and the variables that are its parameters."""
    size, parameters, slopes = len(panel.states), [], []
    fixed = np.eye(size)
    for (true, seen), chance in panel.misclassification.items():
        slope, row = np.zeros((size, size)), panel.states.index(true)
        slope[row, panel.states.index(seen)], slope[row, row] = 1.0, -1.0
        if isinstance(chance, Real):
            fixed += float(chance) * slope
        elif chance.ndim:
            raise InputError(f"misclassification[{true!r}][{seen!r}] must be a scalar.")
        else:
            parameters.append(pt.cast(as_tensor(chance), "float64"))
            slopes.append(slope)
    stacked = np.moveaxis(np.reshape(slopes, (-1, size, size)), 0, 2)
    bare = replace(panel, misclassification={})
    return PanelModel(bare, fixed.clip(0), stacked, example_values(parameters)), parameters
