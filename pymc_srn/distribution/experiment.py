"""All that defines a `ReactionProcess`, apart from the tensors that are its parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant

from pymc_srn.distribution.labels import Ties
from pymc_srn.errors import InputError
from pymc_srn.graphs.noise import NoiseModel, initial_table, stack_tables
from pymc_srn.graphs.planned import PlannedLikelihood
from pymc_srn.graphs.tensors import Distinct
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.records import Records
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.simulation.ssa import TooManyEvents, simulate_records
from pymc_srn.states.initial import draw_cell_starts


@dataclass(frozen=True, eq=False)
class Experiment:
    """A network, what is seen of it, and how its likelihood is to be computed."""

    network: Network
    observed: tuple[str, ...]
    measured: tuple[str, ...]
    options: Options
    noise: tuple[NoiseModel, ...]  # of the measured species that have one, in order
    initial: RateTable  # the rates at the model's initial point
    from_records: bool  # draws imitate records, from their first counts on
    single: bool  # the user does not think of it as having cells
    ties: Ties
    density: Callable[..., pt.TensorVariable] | None = None  # stands in for the likelihood
    _plans: dict[bytes, PlannedLikelihood] = field(default_factory=dict, repr=False)

    def records(self, value: np.ndarray) -> Records:
        """Check a value and remove its padding."""
        noise: Any = {model.species: model for model in self.noise}
        records = Records.from_array(value, self.observed, self.measured, noise)
        return replace(records, single=self.single and len(records) == 1)

    def plan(self, value: np.ndarray) -> PlannedLikelihood:
        """Plan the likelihood for a value. The plan is valid for any other value too."""
        key = blake2b(repr(value.shape).encode() + value.tobytes()).digest()
        if key not in self._plans:
            records = self.records(value)
            programs = {model.species: model.program for model in self.noise}
            table, noise = initial_table(self.noise, records), cast(Any, programs)
            records = replace(records, noise=noise, single=len(records) == 1)
            rates = replace(self.initial, values=self._initial_rates(len(value)))
            problem = Problem(self.network, records, self.options, rates, table)
            self._plans[key] = PlannedLikelihood(problem, value)
        return self._plans[key]

    def example(self, template: np.ndarray) -> np.ndarray:
        """Return a typical value, to plan with when the real one is not known yet."""
        if self.from_records:
            return template
        with suppress(InputError):
            rates, rng = self._initial_rates(len(template)), np.random.default_rng(0)
            return self.draw(rates, template, 10_000, [], rng).to_array()
        return template

    def noise_table(self, value: Any, parameters: Sequence[Any]) -> pt.TensorVariable:
        """Return the noise table (distinct reading, input) for the readings in a value."""
        distinct = []
        for model in self.noise:
            column = 1 + len(self.observed) + self.measured.index(model.species)
            if isinstance(value, Constant):
                readings = np.unique(value.data[..., column])
            else:
                readings = Distinct()(value[..., column].ravel())
            distinct.append(readings[readings > -np.inf])
        return stack_tables(self.noise, distinct, [own for _, own in self._with_own(parameters)])

    def draw(
        self,
        rates: np.ndarray,
        template: np.ndarray,
        max_events: int,
        parameters: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> Records:
        """Simulate cells that are watched and read as those of the template are."""
        network, like = self.network, self.records(template)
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
        for model, own in self._with_own(parameters):
            column = drawn.readings[:, self.measured.index(model.species)]
            read = ~np.isnan(column)
            column[read] = model.draw(column[read].astype(np.int64), own, rng)
            if not np.isfinite(column[read]).all():
                raise InputError(
                    f"The noise of {model.species!r} drew a reading that is not finite."
                )
        return drawn

    def table(self, rates: np.ndarray, cells: int) -> RateTable:
        """Check a value of the rate tensor before a simulation."""
        if len(rates) not in (1, cells):
            raise InputError(
                f"The rates have {len(rates)} entries, for {cells} cell(s). Give a scalar, or one "
                "entry for each cell."
            )
        for place in np.argwhere(~np.isfinite(rates))[:1]:
            name = self.network.parameters[place[-1]]
            raise InputError(f"The rate {name!r} is {rates[tuple(place)]}. Narrow its prior.")
        return replace(self.initial, values=rates)

    def _initial_rates(self, cells: int) -> np.ndarray:
        values = self.initial.values
        # New data may have more cells than the model was built with.
        return values if len(values) == 1 else values[np.arange(cells) % len(values)]

    def _with_own(self, parameters: Sequence[Any]) -> Iterator[tuple[NoiseModel, Sequence[Any]]]:
        for model in self.noise:
            count = len(model.parameters)
            yield model, parameters[:count]
            parameters = parameters[count:]
