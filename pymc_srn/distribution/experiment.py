"""All that defines a `ReactionProcess`, apart from the tensors that are its parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_srn.distribution.graphs.noise_tables import (
    Model,
    distinct_rows,
    initial_table,
    stack_tables,
)
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.labels import Ties
from pymc_srn.errors import InputError
from pymc_srn.network.expression import Number
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable, describe_rate
from pymc_srn.observations.records import Columns, Records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.initial import draw_cell_starts
from pymc_srn.progress import working_on
from pymc_srn.simulation.leap_error import settle_leap
from pymc_srn.simulation.sample_paths import Stops, TooManyEvents
from pymc_srn.simulation.ssa import simulate_records


@dataclass(frozen=True, eq=False)
class Experiment:
    """A network, what is seen of it, and how its likelihood is to be computed."""

    network: Network  # with its additions
    columns: Columns  # with the noise as the engine takes it
    numbers: dict[str, Number]  # the rates that are fixed
    options: Options
    noise: tuple[Model, ...]  # of the measured species that have one, in order
    initial: RateTable  # the rates at the model's initial point
    from_records: bool  # draws imitate records, from their first counts on
    single: bool  # the user does not think of it as having cells
    ties: Ties
    generic_rates: np.ndarray | None  # as `Problem` has them
    density: Callable[..., pt.TensorVariable] | None = None  # stands in for the likelihood
    _plans: dict[bytes, PlannedLikelihood] = field(default_factory=dict, repr=False)
    _leaps: dict[tuple, float] = field(default_factory=dict, repr=False)

    def records(self, value: np.ndarray) -> Records:
        """Check a value and remove its padding."""
        records = Records.from_array(value, *self.columns)
        return replace(records, single=self.single and len(records) == 1)

    @working_on("Planning the likelihood")
    def plan(self, value: np.ndarray) -> PlannedLikelihood:
        """Plan the likelihood for a value. The plan is valid for any other value too."""
        key = blake2b(repr(value.shape).encode() + value.tobytes()).digest()
        if key not in self._plans:
            records = self.records(value)
            table = initial_table(self.noise, records)
            records = replace(records, single=len(records) == 1)
            rates = replace(self.initial, values=self._initial_rates(len(value)))
            is_fixed = not any(model.initial for model in self.noise)
            problem = Problem(
                self.network, records, self.options, rates, table, self.generic_rates, is_fixed
            )
            self._plans[key] = PlannedLikelihood(Likelihood(problem), value)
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
        observed, measured, *_, covariates = self.columns
        places = [1 + len(observed) + measured.index(model.species) for model in self.noise]
        distinct = [distinct_rows(value, place, len(covariates)) for place in places]
        return stack_tables(self.noise, distinct, [own for _, own in self._with_own(parameters)])

    def draw(
        self,
        rates: np.ndarray,
        template: np.ndarray,
        max_events: int | None,
        parameters: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> Records:
        """Simulate cells that are watched and read as those of the template are."""
        like = self.records(template)
        table = self.table(rates, len(like))
        if not like.are_populations:
            return self._draw(table, like, max_events, parameters, rng)
        readings = like.readings.copy()
        for cell in range(len(like)):
            individuals, rows = like.individuals(range(cell, cell + 1))
            drawn = self._draw(table.of_cell(cell), individuals, None, parameters, rng)
            readings[rows] = drawn.readings
        return replace(like, readings=readings)

    def _draw(
        self,
        table: RateTable,
        like: Records,
        max_events: int | None,
        parameters: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> Records:
        network, starts = self.network, None
        if not self.from_records:
            starts = draw_cell_starts(network, table, like.times[like.offsets[:-1]], None, rng)
        noise = partial(self.draw_noise, parameters=parameters, rng=rng)
        try:
            return simulate_records(
                network,
                table,
                like,
                rng,
                max_events=max_events,
                starts=starts,
                noise=noise,
                leap=partial(self.leap, network, table),
            )
        except TooManyEvents as error:
            if max_events is None:
                raise
            raise InputError(
                f"A draw of the ReactionProcess has too many events to store. {error} Cutting it "
                "short would bias the draws: pass a larger max_events to ReactionProcess (an "
                "existing posterior stays valid), or narrow the priors."
            ) from None

    def draw_noise(
        self,
        name: str,
        true: list[np.ndarray],
        covariates: np.ndarray,
        parameters: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw a column's readings, from the arguments of its noise and the covariates."""
        model, own = next(pair for pair in self._with_own(parameters) if pair[0].species == name)
        if not np.isfinite(readings := model.draw([*true, *covariates.T], own, rng)).all():
            raise InputError(f"The noise of {name!r} drew a reading that is not finite.")
        return readings

    def leap(self, network: Network, table: RateTable, starts: np.ndarray, stops: Stops) -> float:
        """Return the leap of draws, if one was asked for. It is measured once for each design."""
        key = network.species, stops.times[: stops.offsets[1]].tobytes()
        if key not in self._leaps:
            self._leaps[key] = settle_leap(
                network, table, starts, stops, self.options.leap or False
            )[0]
        return self._leaps[key]

    def table(self, rates: np.ndarray, cells: int) -> RateTable:
        """Check a value of the rate tensor before a simulation."""
        if len(rates) not in (1, cells):
            raise InputError(
                f"The rates have {len(rates)} entries, for {cells} cell(s). Give a scalar, or one "
                "entry for each cell."
            )
        if len(faulty := np.argwhere(~np.isfinite(rates))):
            place = faulty[0]
            name = describe_rate(self.network.parameters[place[-1]])
            raise InputError(f"The {name} is {rates[tuple(place)]}. Narrow its prior.")
        return replace(self.initial, values=rates)

    def _initial_rates(self, cells: int) -> np.ndarray:
        values = self.initial.values
        # New data may have more cells than the model was built with.
        return values if len(values) == 1 else values[np.arange(cells) % len(values)]

    def _with_own(self, parameters: Sequence[Any]) -> Iterator[tuple[Model, Sequence[Any]]]:
        for model in self.noise:
            count = len(model.initial)
            yield model, parameters[:count]
            parameters = parameters[count:]
