"""What a likelihood's Op needs to know, in a form that can be pickled into other processes."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from pymc_srn.filtering.likelihood import Likelihood
from pymc_srn.filtering.plan import Plan
from pymc_srn.filtering.solver import Solver
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.records import Records

# The noise in the log-likelihood at which pseudo-marginal Metropolis is about most efficient,
# less a margin because it is measured at the initial point.
_NOISE = 0.8
_building = threading.RLock()


@dataclass(frozen=True, eq=False)
class Planning:
    """A plan, with the value and the point at which it was made."""

    plan: Plan
    value: np.ndarray
    rates: np.ndarray
    log_weights: np.ndarray
    token: int  # tells compiled code which likelihood is meant


@dataclass(frozen=True, eq=False)
class Spec:
    """A network, what is seen of it and how it is solved; `planned` settles the rest."""

    network: Network
    observed: tuple[str, ...]
    measured: tuple[str, ...]
    noise: Mapping[str, Any]  # the `Programs` of each measured species that has a noise
    solver: Solver
    changes: np.ndarray
    since: float
    planning: Planning | None = None

    @property
    def settled(self) -> Planning:
        """The planning of a planned spec."""
        assert self.planning is not None
        return self.planning

    @property
    def plan(self) -> Plan:
        return self.settled.plan

    @property
    def exact(self) -> bool:
        return self.plan.exact

    def planned(self, value: np.ndarray, rates: np.ndarray, log_weights: np.ndarray) -> Spec:
        """Choose each block's method and kept species, which then hold for any value."""
        value = np.array(value, dtype=float, order="C")
        likelihood = self._build(value, rates, log_weights, None)
        if self.solver.particles is None:
            likelihood.measure_noise(_NOISE)
        planning = Planning(likelihood.plan, value, rates, log_weights, uuid4().int >> 68)
        spec = replace(self, planning=planning)
        spec._built.append((value, likelihood))
        return spec

    def likelihood(
        self, value: np.ndarray, rates: np.ndarray, log_weights: np.ndarray
    ) -> Likelihood:
        """Return the likelihood of a value.

        Its first state space is fitted at the planning point, so that no result depends on what
        was evaluated first. The point given serves only where that one does not fit the value.
        """
        planning = self.settled
        with _building:
            for known, likelihood in self._built:
                if known is value or np.array_equal(known, value):
                    return likelihood
            if value is planning.value or np.array_equal(value, planning.value):
                value, log_weights = planning.value, planning.log_weights
            else:
                value, log_weights = value.copy(), np.array(log_weights)
            rates = planning.rates if len(planning.rates) in (1, len(value)) else planning.rates[:1]
            self._built[:] = [
                *self._built[-2:],
                (value, self._build(value, rates, log_weights, self.plan)),
            ]
            return self._built[-1][1]

    @cached_property
    def _built(self) -> list[tuple[np.ndarray, Likelihood]]:
        return []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_built"}

    def _build(
        self, value: np.ndarray, rates: np.ndarray, log_weights: np.ndarray, plan: Plan | None
    ) -> Likelihood:
        records = Records.from_array(value, self.observed, self.measured, self.noise)
        records = replace(records, single=len(records) == 1)
        table = RateTable(rates, self.changes, self.since)
        return Likelihood(self.network, records, self.solver, table, log_weights, plan)
