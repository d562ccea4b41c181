"""A likelihood as an Op holds it: planned once, good for any data, and cheap to pickle."""

import threading
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from pymc_srn.observations.records import Records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.planner import for_metropolis

_building = threading.RLock()


class PlannedLikelihood:
    """Holds a likelihood whose records are ``value`` as an array.

    Unless it ``is_corrected``, conditional moments are checked where a sampler goes.
    """

    def __init__(
        self, likelihood: Likelihood, value: np.ndarray, is_corrected: bool = False
    ) -> None:
        self.problem, self.plan = likelihood.problem, likelihood.plan
        self.is_noisy, self.is_corrected = likelihood.is_noisy, is_corrected
        self.value = np.array(value, dtype=float, order="C")
        self.token = uuid4().int >> 68  # tells compiled code which likelihood is meant
        self._built, self._has_particles = [(self.value, likelihood)], False

    def choose_particles(self) -> None:
        """Run the trials that suit Metropolis. `sample` needs none, so they wait until now."""
        with _building:
            if self.is_noisy and not self._has_particles:
                likelihood = for_metropolis(self.of(self.value, self.problem.noise_table))
                self.plan, self._has_particles = likelihood.plan, True
                self._built = [(self.value, likelihood)]

    def work_alone(self) -> None:
        """Make a copy on a cluster's worker use one thread, and not call on the cluster itself."""
        self.problem.options = replace(self.problem.options, client=None, threads=1)
        self.token = uuid4().int >> 68  # the original may be in this very process

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": []}

    def of(self, value: np.ndarray, noise_table: np.ndarray) -> Likelihood:
        """Return the likelihood of a value, by the same plan.

        Its first state space is fitted at the planning point, so that no result depends on what
        was evaluated first. The noise table serves only for a new value, which has other readings.
        """
        with _building:
            for known, likelihood in self._built:
                if known is value or np.array_equal(known, value):
                    return likelihood
            problem, like, rates = self.problem, self.problem.records, self.problem.rates
            if np.array_equal(value, self.value):
                value = self.value
            else:
                value = value.copy()
                records = Records.from_array(value, *like.columns)
                if len(rates.values) != len(value):
                    rates = replace(rates, values=rates.values[:1])
                records = replace(records, single=len(records) == 1)
                problem = replace(
                    problem, records=records, rates=rates, noise_table=noise_table.copy()
                )
            self._built = [*self._built[-2:], (value, Likelihood(problem, self.plan))]
            return self._built[-1][1]
