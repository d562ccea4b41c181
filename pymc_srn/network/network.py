"""A reaction network: its reactions, default rates and start."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network import display
from pymc_srn.network.base import BaseNetwork, Start, State
from pymc_srn.network.fixed_values import still_fixed, warn_of_fixed_values
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.indices import read_indices
from pymc_srn.network.limits import MAX_CHARACTERS
from pymc_srn.network.parser import parse
from pymc_srn.network.rates import default_rates
from pymc_srn.network.sbml.sources import Source, Volume, require
from pymc_srn.network.sbml.writer import write_sbml
from pymc_srn.network.stages import read_stages
from pymc_srn.network.start import (
    Initial,
    format_count,
    read_mixture,
    read_start,
    warn_if_forgotten,
)
from pymc_srn.network.white_noise import read_white_noise, refuse_white_noise, with_white_noise


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Network(BaseNetwork):
    """A stochastic reaction network. It cannot be changed, and compares by value.

    Parameters
    ----------
    text : str
        One reaction to a line. ``A + 2 B -> C @ k`` is mass action, with propensity
        ``k * A * B * (B - 1)``. ``-> M ; v / (1 + P^2)`` gives the whole propensity.
        ``<->`` takes two rates, ``label:`` may open a line and ``#`` starts a comment.
        ``N := S + I + R`` names an expression. ``at 10, 20: A += 5, B = 0`` gives doses and
        resets counts at set times; with ``after`` for ``at``, a reading at that time comes first.
        ``at 10, 20: S -> V @ p`` moves each molecule with the chance ``p``, and
        ``-> geometric(b) M @ k`` or ``poisson(b) M`` makes a burst of the mean ``b``.
    initial : mapping, or list of (probability, mapping), optional
        Each species' count at the start, as a number or a frozen discrete law from
        `scipy.stats`. Species left out start at 0.
    rates : mapping, optional
        Default values, for any of the rates: numbers, or a `Schedule` of numbers.
    stationary : bool, default False
        Start from the stationary law. `initial` then only sets the conserved totals.
    time : str, optional
        The name by which the laws read the time, such as ``"t"``.
    white_noise : mapping, optional
        By a reaction's label, the intensity of gamma white noise on its rate: a number, or the
        name of a rate. Over a time ``h``, the rate's multiplier has variance ``intensity**2 / h``.
    indices : mapping, optional
        The labels of each index, as in ``{"a": ["young", "old"]}``. A line with ``S[a]`` stands for
        one for each label, ``sum(I[b], b)`` adds up, and ``S[a + 1]`` is the next where there is
        one. One member is ``S[young]``. A start or a rate for a whole family is one value for all,
        an array with those axes last, or a mapping or table by label.
    stages : mapping, optional
        By a reaction's label, the shape of its wait, which is then gamma with the same mean.

    Attributes
    ----------
    species, parameters : tuple of str
        The names of the counts and of the rates, in order of first appearance.
    reactions : tuple
        One entry for each direction of each reaction. It prints as its line of `text`, and its
        ``reactants`` and ``products`` map species to their numbers.
    text : str
        The reactions, definitions and events in a standard form, which `Network` reads. With
        indices, the lines are as they were written.
    initial, rates, stationary, time, white_noise, indices, stages
        As given, with every species named in `initial`.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.Network(
    ...     '''
    ...     Off <-> On    @ k_on, k_off
    ...     On -> On + M  @ k_tx
    ...     2 M ->        @ k_deg
    ...     ''',
    ...     initial={"Off": 1},
    ...     rates={"k_on": 0.5, "k_off": 1, "k_deg": 0.1},
    ... )
    Network of 3 species and 4 reactions
      reaction       propensity
      Off -> On      k_on * Off
      On -> Off      k_off * On
      On -> On + M   k_tx * On
      2 M ->         k_deg * M * (M - 1)
    rates: k_on = 0.5, k_off = 1, k_tx (no default), k_deg = 0.1
    start: Off = 1
    """

    def __init__(
        self,
        text: str,
        *,
        initial: Initial | None = None,
        rates: Mapping[str, Any] | None = None,
        stationary: bool = False,
        time: str | None = None,
        white_noise: Mapping[str, str | float] | None = None,
        indices: Mapping[str, Iterable[Hashable]] | None = None,
        stages: Mapping[str, Any] | None = None,
    ) -> None:
        self._fill(text, initial, rates, stationary, time, white_noise, indices, stages)
        warn_if_forgotten(self, self.species)

    def _fill(
        self,
        text: str,
        initial: Initial | None,
        rates: Mapping[str, Any] | None,
        stationary: bool,
        time: str | None,
        white_noise: Mapping[str, str | float] | None,
        indices: Mapping[str, Iterable[Hashable]] | None = None,
        stages: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(
                f"A network's text must be one string, not {type(text).__name__}. Join lines with"
                " newlines, or read a file with Network.from_sbml or Network.from_antimony."
            )
        if not isinstance(stationary, bool | np.bool_):
            raise InputError(f"stationary must be True or False, not {stationary!r}.")
        if time is not None and not (isinstance(time, str) and time.isidentifier()):
            raise InputError(f"time is a name for the laws to use, as in time='t'; got {time!r}.")
        start, labels = read_mixture(initial), read_indices(indices)
        parsed = parse(text, {name for _, state in start for name in state}, time, labels)
        taken = *parsed.species, *parsed.derived, time
        intensities = read_white_noise(white_noise, parsed.reactions, parsed.families, taken)
        named = [name for name in intensities.values() if isinstance(name, str)]
        reactions = tuple(with_white_noise(own, intensities) for own in parsed.reactions)
        if stationary:
            refuse_white_noise(reactions, "a stationary start cannot follow", "Give initial=.")
        # Copies are made from the standard text, so it must be within the limit too.
        if len(standard := parsed.text()) >= MAX_CHARACTERS:
            raise InputError(f"Written out, the network is over {MAX_CHARACTERS:,} characters.")
        vars(self).update(
            species=parsed.species,
            parameters=tuple(dict.fromkeys([*parsed.parameters, *named])),
            reactions=reactions,
            _derived=FrozenDict(parsed.derived),
            text=standard,
            stationary=bool(stationary),
            time=time,
            white_noise=FrozenDict(intensities),
            _events=tuple(parsed.events),
            _start=read_start(start, parsed.species, parsed.families),
            indices=FrozenDict(labels),
            stages=FrozenDict(read_stages(stages, reactions, parsed.families)),
            _families=FrozenDict(parsed.families),
            _transfers=tuple(parsed.transfers),
        )
        vars(self).update(rates=FrozenDict(default_rates(self, rates)))

    @staticmethod
    def from_sbml(file: Source, *, volume: Volume | None = None) -> Network:
        """Read an SBML model as a network of counts. Needs the extra ``sbml``.

        Each kinetic law is the whole propensity, and the parameters' values become default
        rates. Laws may read the time. Events at fixed times become doses, resets and schedules.
        Events that the counts trigger, rate rules and delays in laws are refused. Initial
        assignments and schedules are worked out once, and later rates that they would have to
        follow get a warning.

        Parameters
        ----------
        file : path, open file or str
            The model, of any level, plain or gzipped. A string may hold the XML itself.
        volume : float or mapping, optional
            Convert moles and concentrations to molecules in this many litres: the total of the
            compartments, or one of them, as in ``{"cytosol": 1e-15}``. Their ratios and the
            concentrations stay, and the rates keep the model's units. ``k * A * A`` for ``2 A``
            then counts pairs, ``A * (A - 1)``. By default the amounts are counts as they stand.

        Examples
        --------
        >>> import io, pymc_srn as srn
        >>> file = io.StringIO()
        >>> srn.models.sir().to_sbml(file)
        >>> srn.Network.from_sbml(file.getvalue()).rates
        {'beta': 0.001, 'gamma': 0.1}
        """
        require("libsbml")
        from pymc_srn.network.sbml.reader import read_sbml

        return read_sbml(file, Network, volume)

    @staticmethod
    def from_antimony(file_or_text: Source, *, volume: Volume | None = None) -> Network:
        """Read an Antimony model, by the conventions of `from_sbml`. Needs the extra ``sbml``.

        Parameters
        ----------
        file_or_text : path, open file or str
            The model's file, or its text.
        volume : float or mapping, optional
            Litres, as in `from_sbml`. A model that declares no units is in moles and litres.

        Examples
        --------
        >>> import pymc_srn as srn
        >>> network = srn.Network.from_antimony("bind: A -> B; kf*A - kr*B; A = 10; kf = 2")
        >>> print(network.text)
        bind_forward: A -> B @ kf
        bind_reverse: B -> A @ kr
        >>> model = "unit substance = 1e-9 mole; A => ; k * A; A = 500; k = 1"
        >>> srn.Network.from_antimony(model, volume=1e-15).initial
        {'A': 301}
        """
        require("libsbml")
        from pymc_srn.network.sbml.antimony import read_antimony

        return read_antimony(file_or_text, Network, volume)

    def to_sbml(self, file: Source) -> None:
        """Write the network as SBML Level 3 Version 2, in counts.

        Doses, resets and the steps of a `Schedule` become events. A random or stationary start,
        white noise, stages, bursts, transfers, a linear `Schedule` and changes before time 0 are
        refused. Indices are written out, so that ``S[young]`` becomes ``S_young``.

        Parameters
        ----------
        file : path or open file
            Where to write. A path that ends in ``.gz`` is compressed.

        Examples
        --------
        >>> import io, pymc_srn as srn
        >>> file = io.StringIO()
        >>> srn.models.telegraph().to_sbml(file)
        >>> srn.Network.from_sbml(file.getvalue()) == srn.models.telegraph()
        True
        """
        write_sbml(self, file)

    def replace(
        self,
        *,
        initial: Initial | None = None,
        rates: Mapping[str, Any] | None = None,
        stationary: bool | None = None,
    ) -> Network:
        """Return a network with the same reactions, and another start or other defaults.

        Parameters
        ----------
        initial : mapping, or list of (probability, mapping), optional
            The whole new start: species left out start at 0.
        rates : mapping, optional
            Defaults to change or add. The others stay.
        stationary : bool, optional
            Whether to start from the stationary law.

        Examples
        --------
        >>> import pymc_srn as srn
        >>> decay = srn.Network("A -> B @ k", initial={"A": 5})
        >>> decay.replace(initial={"A": 50}).initial
        {'A': 50, 'B': 0}
        """
        start = self._start
        if initial is not None:
            start = read_start(read_mixture(initial), self.species, self._families)
        given, named = default_rates(self, rates), () if initial is None else self.species
        network = _copy(
            self.text,
            start,
            {**self.rates, **given},
            self.stationary if stationary is None else stationary,
            self.time,
            self.white_noise,
            self.indices,
            self.stages,
            still_fixed(self, given, has_new_start=initial is not None),
        )
        warn_if_forgotten(network, named)
        warn_of_fixed_values(self, given, start, named)
        return network

    @property
    def initial(self) -> State | Start:
        """The declared start: a mapping, or (probability, mapping) pairs if there are several."""
        return self._start if len(self._start) > 1 else self._start[0][1]

    @cached_property
    def _digest(self) -> str:
        """A hash of the content, in hexadecimal, that is the same in every process."""
        start = [
            (weight, [(format_count(count), _fingerprint(count)) for count in state.values()])
            for weight, state in self._start
        ]
        content = (self.text, self.species, dict(self.rates), start, self.stationary, self.time)
        options = [
            *self.white_noise.items(),
            *self.indices.items(),
            *[self.stages] * bool(self.stages),
        ]
        return sha256(ascii([content, *options]).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return self._digest == other._digest if isinstance(other, Network) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        # Text is flat, where pickling a deep law would recurse several frames for each level.
        arguments = self.text, self._start, self.rates, self.stationary, self.time
        options = map(dict, (self.white_noise, self.indices, self.stages))
        return _copy, (*arguments, *options, self._fixed_values)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def _copy(*arguments: Any) -> Network:
    """Build a network without repeating its warnings. Pickles call this, so it must stay.

    The arguments are those of `Network` in their order, and then the fixed values.
    """
    network = object.__new__(Network)
    network._fill(*arguments[:-1])
    vars(network).update(_fixed_values=arguments[-1])
    return network


def check_network(network: object) -> None:
    """Refuse an argument that is no network."""
    if not isinstance(network, Network):
        raise InputError(
            f"Expected a Network, not a {type(network).__name__}. Build one with Network(text)."
        )


def _fingerprint(count: Any) -> list[str]:
    """Tell apart home-made laws, which may share a name and their parameters."""
    if isinstance(count, int):
        return []
    return [f"{p:.9g}" for p in count.pmf(count.support()[0] + np.arange(256))]
