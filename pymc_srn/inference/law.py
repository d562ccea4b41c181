"""All that defines a `ReactionProcess`, apart from the tensors that are its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant

from pymc_srn.errors import InputError
from pymc_srn.inference.labels import Ties
from pymc_srn.inference.noise import NoiseLaw, initial_table, noise_table
from pymc_srn.inference.spec import Spec
from pymc_srn.inference.tensors import Distinct
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.records import Records
from pymc_srn.simulation.ssa import TooManyEvents, simulate_records
from pymc_srn.simulation.starts import draw_cell_starts


class Planned(NamedTuple):
    """How to compute the likelihood of one value, and the point at which that was decided."""

    spec: Spec
    rates: np.ndarray
    log_weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Law:
    """The law of some cells' records, given the rates and the noise's parameters."""

    spec: Spec  # not yet planned
    noise: tuple[NoiseLaw, ...]  # in the order of `spec.noise`
    initial: RateTable  # the rates at the model's initial point
    from_records: bool  # draws imitate records, from their first counts on
    single: bool  # the user does not think of it as having cells
    ties: Ties
    density: Callable[..., pt.TensorVariable] | None = None  # stands in for the likelihood
    _plans: dict[bytes, Planned] = field(default_factory=dict, repr=False)

    def records(self, value: np.ndarray) -> Records:
        """Check a value and remove its padding."""
        noise: Any = {law.species: law for law in self.noise}
        records = Records.from_array(value, self.spec.observed, self.spec.measured, noise)
        return replace(records, single=self.single and len(records) == 1)

    def plan(self, value: np.ndarray) -> Planned:
        """Plan the likelihood for a value. The plan is valid for any other value too."""
        key = blake2b(repr(value.shape).encode() + value.tobytes()).digest()
        if key not in self._plans:
            weights = initial_table(self.noise, self.records(value))
            rates = self._initial_rates(len(value))
            self._plans[key] = Planned(self.spec.planned(value, rates, weights), rates, weights)
        return self._plans[key]

    def example(self, template: np.ndarray) -> np.ndarray:
        """Return a typical value, to plan with when the real one is not known yet."""
        if self.from_records:
            return template
        with suppress(InputError):
            rates, rng = self._initial_rates(len(template)), np.random.default_rng(0)
            return self.draw(rates, template, 10_000, [], rng).to_array()
        return template

    def log_weights(self, value: Any, parameters: Sequence[Any]) -> pt.TensorVariable:
        """Return the noise table (distinct reading, input) for the readings in a value."""
        distinct = []
        for law in self.noise:
            column = 1 + len(self.spec.observed) + self.spec.measured.index(law.species)
            if isinstance(value, Constant):
                readings = np.unique(value.data[..., column])
            else:
                readings = Distinct()(value[..., column].ravel())
            distinct.append(readings[readings > -np.inf])
        return noise_table(self.noise, distinct, [own for _, own in self._with_own(parameters)])

    def draw(
        self,
        rates: np.ndarray,
        template: np.ndarray,
        max_events: int,
        parameters: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> Records:
        """Simulate cells that are watched and read as those of the template are."""
        network, like = self.spec.network, self.records(template)
        table = self.table(rates, len(like))
        starts = None
        if not self.from_records:
            starts = draw_cell_starts(network, table, like.times[like.offsets[:-1]], {}, rng)
        try:
            drawn = simulate_records(
                network, table, like, rng, max_events=max_events, starts=starts
            )
        except TooManyEvents as error:
            raise InputError(
                f"A draw of the ReactionProcess has too many events to store. {error} Cutting it "
                "short would bias the draws: pass a larger max_events to ReactionProcess (an "
                "existing posterior stays valid), or narrow the priors."
            ) from None
        for law, own in self._with_own(parameters):
            column = drawn.readings[:, self.spec.measured.index(law.species)]
            read = ~np.isnan(column)
            column[read] = law.draw(column[read].astype(np.int64), own, rng)
            if not np.isfinite(column[read]).all():
                raise InputError(f"The noise of {law.species!r} drew a reading that is not finite.")
        return drawn

    def table(self, rates: np.ndarray, cells: int) -> RateTable:
        """Check a value of the rate tensor before a simulation."""
        if len(rates) not in (1, cells):
            raise InputError(
                f"The rates have {len(rates)} entries, for {cells} cell(s). Give a scalar, or one "
                "entry for each cell."
            )
        for place in np.argwhere(~np.isfinite(rates))[:1]:
            name = self.spec.network.parameters[place[-1]]
            raise InputError(f"The rate {name!r} is {rates[tuple(place)]}. Narrow its prior.")
        return replace(self.initial, values=rates)

    def _initial_rates(self, cells: int) -> np.ndarray:
        values = self.initial.values
        # New data may have more cells than the model was built with.
        return values if len(values) == 1 else values[np.arange(cells) % len(values)]

    def _with_own(self, parameters: Sequence[Any]) -> Iterator[tuple[NoiseLaw, Sequence[Any]]]:
        for law in self.noise:
            count = len(law.parameters)
            yield law, parameters[:count]
            parameters = parameters[count:]
