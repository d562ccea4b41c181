"""The time steps over which a projection holds its tables constant."""

from collections.abc import Iterable

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.network.expression import Expression, evaluate, factors, product, symbols
from pymc_srn.network.network import Network
from pymc_srn.problem.augmentation.transfers import is_transfer
from pymc_srn.problem.blocks import Block, species_read
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.timeline import Timeline, jump_kinds
from pymc_srn.solvers.particles.pilot import pilot_propensities, pilot_states

# The step, in relaxation times, with 500 particles. The bias is of second order in the step, so
# a step that shrinks as the cube root of the particles keeps it below the noise.
_STEP = 0.5
_GRADING = 0.5  # the log of the ratio of consecutive steps, where they must grow


def refinement(particles: int) -> float:
    """Return how many times finer the steps are than with 500 particles."""
    return (particles / 500) ** (1 / 3)


def rate_constant(network: Network, reaction: int) -> Expression:
    """Return the factor of a propensity that reads no count."""
    terms = factors(network.reactions[reaction].law)
    return product(term for term in terms if {*symbols(term)}.isdisjoint(network.species))


class Relaxation:
    """How fast the laws of some species change, as a function of the rates.

    That is the rate for each molecule at which it is used up, breeds, or gives itself away by an
    observed reaction. A reading makes a species' law narrow, so for those that are read it is also
    the rate at which new molecules move it by half its width. It is measured on a pilot run, and
    scaled by each reaction's rate constant.
    """

    def __init__(self, problem: Problem, block: Block, species: Iterable[str]) -> None:
        network, names = problem.network, list(species)
        states = pilot_states(problem, block)
        seen = jump_kinds(network, problem.records.observed)[1] >= 0
        change = network.stoichiometry[:, columns(network, names)]
        means = np.array([max(states[name].mean(), 1e-9) for name in names])
        measured = np.isin(names, [*problem.measured])
        self._parameters, self._constants, shares = network.parameters, [], []
        for j, flux in pilot_propensities(problem, block, constants=False).items():
            reads = np.isin(names, [*species_read(network, network.reactions[j])])
            weight = reads * np.maximum(np.abs(change[j]), seen[j]) / means
            weight += 2 * measured * np.maximum(change[j], 0) / np.sqrt(means + 1)
            if weight.any():
                # The pilot run never looks within a transfer, where a species may briefly be.
                shares.append(
                    1.0 * (weight > 0) if is_transfer(network, j) else weight * flux.mean()
                )
                self._constants.append(rate_constant(network, j))
        self._shares = np.reshape(shares, (len(shares), len(names))).T

    def rate(self, rates: np.ndarray) -> np.ndarray:
        """Return the fastest rate of relaxation in each epoch of ``rates[epoch, parameter]``."""
        values = dict(zip(self._parameters, rates.T, strict=True))
        constants = np.zeros((len(self._constants), len(rates)))
        for row, constant in zip(constants, self._constants, strict=True):
            row[:] = evaluate(constant, values)
        return np.fmax.reduce(self._shares @ np.abs(constants), axis=0, initial=1e-100)

    def steps(self, rates: np.ndarray, particles: int) -> tuple[float, ...]:
        """Return a step for each epoch, from a coarse scale so that nearby rates share theirs."""
        wanted = _STEP / np.minimum(self.rate(rates), 1e100) / refinement(particles)
        return tuple((2 ** (np.round(3 * np.log2(wanted)) / 3)).tolist())


def subdivide(
    timeline: Timeline, steps: np.ndarray, longest: np.ndarray, split: int = 1
) -> Timeline:
    """Cut one cell's segments into steps of ``steps[epoch]``, and each of those into ``split``.

    Where ``longest[epoch]`` is longer, only the first step after an update is that short, since
    that is when tables change fastest, and the later ones grow to ``longest``.
    """
    short = steps[timeline.epoch]
    long = np.maximum(short, longest[timeline.epoch])
    # A smooth map from a count of steps to time: exponential up to `bend`, and linear from there.
    bend, bend_time = np.log(long / short) / _GRADING, (long - short) / _GRADING
    early = np.minimum(timeline.duration, bend_time)
    span = np.log1p(_GRADING * early / short) / _GRADING + (timeline.duration - early) / long
    pieces = np.maximum(np.ceil(span - 1e-9), 1).astype(np.int64) * split

    source, last = np.repeat(np.arange(len(pieces)), pieces), np.cumsum(pieces) - 1
    count = (1 - (last[source] - np.arange(len(source))) / pieces[source]) * span[source]
    graded = np.minimum(count, bend[source])
    elapsed = (
        short[source] * np.expm1(_GRADING * graded) / _GRADING + (count - graded) * long[source]
    )
    elapsed[last] = timeline.duration
    duration = np.diff(elapsed, prepend=0.0)
    duration[last - pieces + 1] = elapsed[last - pieces + 1]

    def at_ends(values: np.ndarray) -> np.ndarray:
        spread = np.full((len(source), *values.shape[1:]), -1)
        spread[last] = values
        return spread

    return Timeline(
        offsets=np.array([0, len(source)]),
        end=timeline.end[source] - (timeline.duration[source] - elapsed),
        duration=np.maximum(duration, 0.0),
        epoch=timeline.epoch[source],
        counts=timeline.counts[source],
        jump=at_ends(timeline.jump),
        reading=at_ends(timeline.reading),
        output=at_ends(timeline.output),
        row=timeline.row[source],
    )
