"""The likelihood of one population's readings under the law in a box, and its adjoint."""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.compiled.vectors import add_up, dot
from pymc_srn.problem.laws.interpreter import pullback
from pymc_srn.problem.laws.readings import log_density
from pymc_srn.solvers.populations.kernels.structures import Emissions, Histograms, Ladder, Workspace

_UNDERFLOW = 1e-200  # A reading that is less likely than this is weighed in logs.
_NEGLIGIBLE = 1e-14  # the share of a reading's chance below which a range of kinds is left out
_TINY = 1e-300


@subroutine
def weigh(
    ladder: Ladder,
    histograms: Histograms,
    emissions: Emissions,
    own: int,
    box: Workspace,
    gradient: bool,
    noise_weight: float,
) -> tuple[float, float]:
    """Return the log-likelihood, and the most that it can change for each unit of missing mass.

    With ``gradient`` it fills in the shares, and adds to the noise table's with that weight.
    """
    ranges = _sum_by_kind(ladder, emissions, box)
    loglik, sensitivity, individuals = 0.0, 0.0, 0.0
    for row in range(histograms.offsets[own], histograms.offsets[own + 1]):
        reading, count = histograms.reading[row], histograms.multiplicity[row]
        chance, peak = 0.0, 1.0
        if ladder.is_noisy:
            credit = count if gradient else 0.0
            chance = _noisy_chance(ladder, emissions, reading, ranges, box, credit, noise_weight)
            peak = max(peak, emissions.peaks[reading, ranges - 1])
        elif 0 <= reading < box.kinds:
            chance = box.kind_law[reading]
            box.kind_bar[reading] += count / chance if chance > _UNDERFLOW else 0.0
        if chance > _UNDERFLOW:
            log_chance = math.log(chance)
        else:
            log_chance = _log_chance(ladder, emissions, reading, box)
            if gradient and log_chance > -math.inf:
                _credit_in_logs(ladder, emissions, reading, box, log_chance, count, noise_weight)
        loglik += count * log_chance
        sensitivity += count * peak / max(chance, 1e-260)
        individuals += count
    for x in range(box.states if gradient else 0):
        box.shares[x] += box.law[x] * (box.kind_bar[ladder.kind[x]] - individuals)
    return loglik, sensitivity


@subroutine
def _sum_by_kind(ladder: Ladder, emissions: Emissions, box: Workspace) -> int:
    """Sum the law by kinds and by their ranges, clear the derivatives, and count those ranges."""
    kind_law, kind_bar, shares = box.kind_law, box.kind_bar, box.shares
    law, kind_of = box.law, ladder.kind
    for kind in range(box.kinds):
        kind_law[kind] = kind_bar[kind] = 0.0
    for x in range(box.states):
        kind_law[kind_of[x]] += law[x]
        shares[x] = 0.0
    ranges = 0
    while ladder.is_noisy and emissions.edges[ranges] < box.kinds:
        first, end = emissions.edges[ranges], min(emissions.edges[ranges + 1], box.kinds)
        box.range_law[ranges] = add_up(at(kind_law, first), end - first)
        ranges += 1
    return ranges


@subroutine
def _noisy_chance(
    ladder: Ladder,
    emissions: Emissions,
    reading: int,
    ranges: int,
    box: Workspace,
    credit: float,
    noise_weight: float,
) -> float:
    """Return a reading's chance, and add ``credit`` times the derivatives of its log.

    A range adds at most its mass times its peak. The one that may add most gives a lower bound on
    the chance, beside which those at either end are often negligible.
    """
    peaks, range_law = at(emissions.peaks, reading * emissions.peaks.shape[1]), box.range_law
    edges, kind_law, best, most = emissions.edges, box.kind_law, 0, 0.0
    for index in range(ranges):
        if peaks[index] == 0.0:
            _find_densities(ladder, emissions, reading, index, box)
        if peaks[index] * range_law[index] > most:
            best, most = index, peaks[index] * range_law[index]
    if most <= _UNDERFLOW:
        return 0.0
    first, end = edges[best], min(edges[best + 1], box.kinds)
    densities = _densities(ladder, emissions, reading, first, end, box)
    least = _NEGLIGIBLE * dot(at(densities, first), at(kind_law, first), end - first)

    low, high = 0, ranges - 1
    while low < best and peaks[low] * range_law[low] <= least:
        low += 1
    while high > best and peaks[high] * range_law[high] <= least:
        high -= 1
    first, end = edges[low], min(edges[high + 1], box.kinds)
    densities = _densities(ladder, emissions, reading, first, end, box)
    chance = dot(at(densities, first), at(kind_law, first), end - first)
    if credit != 0.0 and chance > _UNDERFLOW:
        kind_bar, factor = box.kind_bar, credit / chance
        for kind in range(first, end):
            kind_bar[kind] += factor * densities[kind]
        for kind in range(first, end if noise_weight != 0.0 else first):
            seed = noise_weight * factor * densities[kind] * kind_law[kind]
            _credit_noise(ladder, emissions, reading, kind, seed, box)
    return chance


@subroutine
def _find_densities(
    ladder: Ladder, emissions: Emissions, reading: int, index: int, box: Workspace
) -> None:
    """Find a reading's peak in one range of kinds, and keep its densities if there is room."""
    peak = _TINY
    for kind in range(emissions.edges[index], emissions.edges[index + 1]):
        density = math.exp(_log_density(ladder, emissions, reading, kind, box))
        peak = max(peak, density)
        if kind < emissions.densities.shape[1]:
            emissions.densities[reading, kind] = density
    emissions.peaks[reading, index] = peak


@inlined
def _densities(
    ladder: Ladder, emissions: Emissions, reading: int, first: int, end: int, box: Workspace
) -> Span:
    """Return a reading's densities by kind, of which those from one kind to another are right."""
    room = emissions.densities.shape[1]
    kept = at(emissions.densities, reading * room)
    if end <= room:
        return kept
    for kind in range(first, room):
        box.densities[kind] = kept[kind]
    for kind in range(max(first, room), end):
        box.densities[kind] = math.exp(_log_density(ladder, emissions, reading, kind, box))
    return box.densities


@subroutine
def _log_chance(ladder: Ladder, emissions: Emissions, reading: int, box: Workspace) -> float:
    total = -math.inf
    for x in range(box.states):
        term = _log_term(ladder, emissions, reading, x, box)
        if term > -math.inf:
            total = np.logaddexp(total, term)
    return total


@subroutine
def _credit_in_logs(
    ladder: Ladder,
    emissions: Emissions,
    reading: int,
    box: Workspace,
    log_chance: float,
    count: float,
    noise_weight: float,
) -> None:
    for x in range(box.states):
        term = _log_term(ladder, emissions, reading, x, box)
        if term > -math.inf:
            share = count * math.exp(term - log_chance)
            box.shares[x] += share
            _credit_noise(ladder, emissions, reading, ladder.kind[x], noise_weight * share, box)


@inlined
def _log_term(ladder: Ladder, emissions: Emissions, reading: int, x: int, box: Workspace) -> float:
    """Return the log of the chance of a state and a reading together."""
    term = _log_density(ladder, emissions, reading, ladder.kind[x], box)
    if term == -math.inf or box.mass[x] == 0.0:
        return -math.inf
    return term + math.log(box.mass[x]) + box.scale[x] - box.log_total


@inlined
def _log_density(
    ladder: Ladder, emissions: Emissions, reading: int, kind: int, box: Workspace
) -> float:
    if not ladder.is_noisy:
        return 0.0 if kind == reading else -math.inf
    arguments = at(ladder.arguments, kind * ladder.arguments.shape[1])
    return log_density(ladder.noise, 0, reading, emissions.table, arguments, box.values)


@subroutine
def _credit_noise(
    ladder: Ladder, emissions: Emissions, reading: int, kind: int, seed: float, box: Workspace
) -> None:
    if abs(seed) > _NEGLIGIBLE:
        _log_density(ladder, emissions, reading, kind, box)
        bar = at(box.noise_bar, reading * box.noise_bar.shape[1])
        pullback(ladder.noise.programs, 0, seed, box.values, box.adjoints, bar)
