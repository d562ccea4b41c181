"""A record of many individuals that share their rates, and that were each read once."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import Floats, Noise, check_started, frozen, plural
from pymc_srn.observations.covariates import columns_among
from pymc_srn.observations.snapshots import Snapshots, one_time_each

# A covariate of 1, which tells `Records` and their arrays that each row is another individual.
INDIVIDUAL = "(individual)"


class Population:
    r"""Many individuals, each read once, as the cells of an smFISH or sequencing experiment are.

    They share their rates, and make one term of the log-likelihood. So a dict of populations is
    many genes or conditions, with rates that have one entry for each. A population is always
    solved exactly. For a term, rates or hidden states for each cell, or for a projected plan, use
    `Snapshots.population`.

    Parameters
    ----------
    times : float or array_like
        When the individuals were read: one time for all, or one for each, in any order. Under a
        stationary start with constant rates, any time serves.
    counts : mapping of str to array_like
        For each thing measured, one reading per individual. NaN or None is a missing reading.
    noise : mapping of str to callable, optional
        As for `Snapshots`.
    covariates : mapping of str to float or array_like, optional
        Known numbers for the noise, such as each cell's capture efficiency.
    t_start : float, default 0
        When every individual was in the network's initial state.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> cells = srn.Population(0.0, {"M": [3, 0, None, 1]})
    >>> cells
    <Population of 4 individuals: 3 readings of M at time 0>
    >>> net = srn.Network("-> M @ 2 \n M -> @ 1", stationary=True)
    >>> round(srn.loglik(net, cells), 4)  # Poisson, of mean 2
    -5.0192
    """

    __slots__ = ("_order", "_sorted")
    _sorted: Snapshots  # the individuals as rows, in the order of their times
    _order: np.ndarray  # the row of each

    def __init__(
        self,
        times: ArrayLike,
        counts: Mapping[str, ArrayLike],
        *,
        noise: Noise | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        t_start: float = 0.0,
    ) -> None:
        clock, start = one_time_each(times, counts), checks.as_time(t_start, "t_start")
        given = object.__new__(Snapshots)._fill(clock, counts, noise, None, covariates)
        check_aligned(times, {**counts, **columns_among(covariates)})
        check_started(clock, start, checks.by_index)
        self._fill(clock, given._species, given._readings, given._noise, given._covariates, start)

    def _fill(
        self,
        times: Floats,
        species: tuple[str, ...],
        readings: Floats,
        noise: Noise,
        covariates: Mapping[str, Floats],
        t_start: float,
    ) -> "Population":
        order = np.argsort(times, kind="stable")
        known = {INDIVIDUAL: np.ones(len(times))} | {n: x[order] for n, x in covariates.items()}
        self._sorted = Snapshots._unchecked(
            times[order], species, readings[order], noise, t_start, covariates=known
        )
        self._order = np.argsort(order)
        return self

    @classmethod
    def _of_rows(cls, rows: Snapshots) -> "Population":
        own = rows._times, rows._species, rows._readings, rows._noise, rows._covariates
        return object.__new__(cls)._fill(*own, rows.t_start)

    @property
    def times(self) -> Floats:
        """When each individual was read."""
        return frozen(self._sorted.times[self._order])

    @property
    def counts(self) -> Mapping[str, Floats]:
        """For each thing measured, every individual's reading; NaN where there is none."""
        return self._in_order(self._sorted.counts)

    @property
    def covariates(self) -> Mapping[str, Floats]:
        """The value of each covariate for each individual."""
        return self._in_order(self._sorted.covariates)

    def _in_order(self, columns: Mapping[str, Floats]) -> Mapping[str, Floats]:
        return MappingProxyType(
            {name: frozen(x[self._order]) for name, x in columns.items() if name != INDIVIDUAL}
        )

    @property
    def species(self) -> tuple[str, ...]:
        """The names of what was measured."""
        return self._sorted.species

    @property
    def noise(self) -> Noise:
        """The measurement law of each species that has one."""
        return self._sorted.noise

    @property
    def t_start(self) -> float:
        """When the individuals were in the network's initial state."""
        return self._sorted.t_start

    def __len__(self) -> int:
        return len(self._order)

    def __eq__(self, other: object) -> bool:
        return self._sorted == other._sorted if isinstance(other, Population) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._sorted)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self._sorted.__array__(dtype)

    def __repr__(self) -> str:
        rows = self._sorted
        names = ", ".join(f"{n} (noisy)" if n in self.noise else n for n in self.species)
        readings = plural(int(np.isfinite(rows._readings).sum()), "reading")
        first, last = rows.times[[0, -1]]
        when = f"at time {first:g}" if first == last else f"at times from {first:g} to {last:g}"
        given = f", given {', '.join(self.covariates)}" if self.covariates else ""
        return (
            f"<Population of {plural(len(self), 'individual')}: {readings} of {names} {when}"
            f"{given}>"
        )


def as_rows(cells: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return records with the rows of each population in its place, unless only some are those."""
    kinds = {isinstance(cell, Population): label for label, cell in cells.items()}
    if len(kinds) > 1:
        raise InputError(
            f"The record {checks.shown(kinds[True])} is a Population, and "
            f"{checks.shown(kinds[False])} is not. Give each kind its own ReactionProcess."
        )
    return {label: cell._sorted if True in kinds else cell for label, cell in cells.items()}
