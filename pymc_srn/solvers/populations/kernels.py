"""The stationary law of a first-order network, and the likelihood of many histograms under it.

States are sorted by their *level*, the total of their counts. So every reaction stays within a
band of the generator, and the states up to any level are a box whose top face reflects. The law
comes from the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts. The
gradient retraces that elimination, by the logs of the masses.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Ints2, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.interpreter import Programs, evaluate, pullback, scratch_size
from pymc_srn.problem.laws.readings import Noise, log_density, scratch_for

# What became of a population. The general solver must take one that is `IRREGULAR`: a rate is 0,
# negative or infinite, or a reading is impossible.
SOLVED, IRREGULAR, TOO_WIDE = range(3)
_RANGE = 1e60  # A mass beyond this, or below its inverse, gets a scale of its own.
_UNDERFLOW = 1e-200  # A reading that is less likely than this is weighed in logs.
_SLOWEST_DECAY = 0.995  # of the mass from level to level, that is assumed beyond the top


class Ladder(Struct):
    """The states up to a great level, and what is read of each."""

    constants: Programs  # (reaction) of mass action, from the rates
    factor: Floats2  # (state, reaction) the count of its reactant, or 1
    shift: Ints2  # (state, reaction) from the state to its target, in the order of the states
    band: int  # the longest shift
    states_below: Ints  # (level + 1)
    is_whole: bool  # no reaction leads past the last level
    noise: Noise  # of the one column
    # States are of one *kind* if the noise reads the same in them. Kinds are numbered as they
    # first appear, so a box has the first so many.
    kind: Ints  # (state)
    kinds_below: Ints  # (level + 1)
    arguments: Floats2  # (kind, argument)
    is_noisy: bool


class Histograms(Struct):
    """The distinct readings of each population."""

    offsets: Ints  # (population + 1)
    reading: Ints  # a row of the noise table, or if there is no noise, a kind of state or -1
    multiplicity: Floats
    first_level: Ints  # (population) the top of its first box


class Emissions(Struct):
    """The densities of the noisy readings in the first kinds of state, found as they are needed."""

    table: Floats2  # the noise table
    densities: Floats2  # (reading, kind)
    known: Ints  # (reading) how many kinds are filled in


@kernel
def solve_populations(
    ladder: Ladder,
    histograms: Histograms,
    emissions: Emissions,
    populations: Ints,
    rates: Floats2,
    tol: float,
    loglik: Floats,
    rates_bar: Floats2,
    noise_weights: Floats,
    noise_bar: Floats2,
) -> Ints:
    """Fill in ``loglik`` for some populations, and return what became of each.

    Unless they are empty, each one's gradient is written to ``rates_bar``, and that by the noise
    table is added to ``noise_bar`` with the population's weight.
    """
    top, reactions = len(ladder.states_below) - 1, ladder.factor.shape[1]
    states, width = len(ladder.kind), 2 * ladder.band + 1
    flows, flows_bar = np.empty(states * width), np.empty(states * width)
    by_state, by_kind = np.empty((5, states)), np.empty((3, len(ladder.arguments)))
    slots = max(scratch_size(ladder.constants), scratch_for(ladder.noise))
    values, adjoints, constants = np.empty(slots), np.empty(slots), np.empty(reactions)
    outcomes = np.full(len(populations), IRREGULAR)
    for place in range(len(populations)):
        # A span does not keep its array alive, so these are taken anew within the loop.
        exits, mass, scale = at(by_state, 0), at(by_state, states), at(by_state, 2 * states)
        law, shares = at(by_state, 3 * states), at(by_state, 4 * states)
        own = populations[place]
        is_usable = True
        for j in range(reactions):
            constants[j] = evaluate(ladder.constants, j, rates[own], rates[own], values)
            is_usable &= 0.0 <= constants[j] < math.inf
        level, weight = histograms.first_level[own], noise_weights[own] if len(noise_bar) else 0.0
        while is_usable:
            n = ladder.states_below[level]
            _fill(ladder, at(constants, 0), n, at(flows, 0))
            if not _eliminate(at(flows, 0), n, ladder.band, exits):
                break
            log_total = _substitute(at(flows, 0), n, ladder.band, exits, mass, scale, law)
            scratch = at(by_kind, 0), at(values, 0), at(adjoints, 0)
            vectors = mass, scale, law, shares
            loglik[own], sensitivity = _weigh(
                ladder,
                histograms,
                emissions,
                own,
                level,
                log_total,
                vectors,
                scratch,
                0.0,
                noise_bar,
            )
            levels = _levels_wanted(ladder, level, law, sensitivity / tol)
            if levels == 0 and loglik[own] > -math.inf:
                outcomes[place] = SOLVED
                if weight != 0.0:
                    _weigh(
                        ladder,
                        histograms,
                        emissions,
                        own,
                        level,
                        log_total,
                        vectors,
                        scratch,
                        weight,
                        noise_bar,
                    )
                if len(rates_bar):
                    bars = at(flows_bar, 0), law  # the law is needed no more
                    _retrace(at(flows, 0), n, ladder.band, exits, mass, scale, shares, bars)
                    rates_bar[own] = 0.0
                    for j in range(reactions):
                        evaluate(ladder.constants, j, rates[own], rates[own], values)
                        seed = _constant_bar(ladder, j, n, at(flows_bar, 0))
                        pullback(ladder.constants, j, seed, values, adjoints, rates_bar[own])
                break
            if level == top:
                outcomes[place] = TOO_WIDE if loglik[own] > -math.inf else IRREGULAR
                break
            level = min(level + (levels or level), top)
    return outcomes


@inlined
def _entry(band: int, source: int, target: int) -> int:
    """Return the place of a flow in the banded generator."""
    return 2 * band * source + band + target


@subroutine
def _fill(ladder: Ladder, constants: Span, n: int, flows: Span) -> None:
    band, reactions = ladder.band, ladder.factor.shape[1]
    factor, shift = at(ladder.factor, 0), at(ladder.shift, 0)
    for i in range(n * (2 * band + 1)):
        flows[i] = 0.0
    # A flow out of the box has its place too, which the elimination never reads.
    for x in range(n):
        row = at(flows, _entry(band, x, x))
        for j in range(reactions):
            row[shift[x * reactions + j]] += constants[j] * factor[x * reactions + j]


@subroutine
def _eliminate(flows: Span, n: int, band: int, exits: Span) -> bool:
    """Take out the states from the top down. ``exits`` gets one over each one's rate of leaving."""
    for k in range(n - 1, 0, -1):
        low, row, total = max(k - band, 0), at(flows, _entry(band, k, 0)), 0.0
        for j in range(low, k):
            total += row[j]
        if not 1e-200 < total < 1e200:
            return False
        exits[k] = 1.0 / total
        for i in range(low, k):
            other = at(flows, _entry(band, i, 0))
            share = other[k] * exits[k]
            for j in range(low, k if share != 0.0 else low):
                other[j] += share * row[j]
    return True


@inlined
def _mass_at_scale(mass: Span, scale: Span, state: int, wanted: float) -> float:
    """Return a state's mass, which is ``mass * exp(scale)``, over ``exp(wanted)``."""
    if scale[state] == wanted:
        return mass[state]
    return mass[state] * math.exp(min(scale[state] - wanted, 600.0))


@subroutine
def _substitute(
    flows: Span, n: int, band: int, exits: Span, mass: Span, scale: Span, law: Span
) -> float:
    """Find the masses from the bottom up, and the law. Return the log of their total."""
    mass[0], scale[0], largest = 1.0, 0.0, 0.0
    for k in range(1, n):
        own, inflow = scale[k - 1], 0.0
        for i in range(max(k - band, 0), k):
            inflow += _mass_at_scale(mass, scale, i, own) * flows[_entry(band, i, k)]
        inflow *= exits[k]
        if inflow > _RANGE or 0.0 < inflow < 1 / _RANGE:
            own, inflow = own + math.log(inflow), 1.0
            largest = max(largest, own)
        mass[k], scale[k] = inflow, own
    total, last, factor = 0.0, math.nan, 0.0
    for k in range(n):
        if scale[k] != last:
            last, factor = scale[k], math.exp(scale[k] - largest)
        law[k] = mass[k] * factor
        total += law[k]
    for k in range(n):
        law[k] *= 1.0 / total
    return largest + math.log(total)


@subroutine
def _weigh(
    ladder: Ladder,
    histograms: Histograms,
    emissions: Emissions,
    own: int,
    level: int,
    log_total: float,
    vectors: tuple,
    scratch: tuple,
    noise_weight: float,
    noise_bar: Floats2,
) -> tuple[float, float]:
    """Return the log-likelihood, and the most that it can change for each unit of missing mass.

    ``shares`` gets its derivative by the log of each state's mass.
    """
    (mass, scale, law, shares), (by_kind, values, adjoints) = vectors, scratch
    n, kinds = ladder.states_below[level], ladder.kinds_below[level]
    kind_law, kind_bar, spare = by_kind, at(by_kind, kinds), at(by_kind, 2 * kinds)
    for kind in range(kinds):
        kind_law[kind] = kind_bar[kind] = 0.0
    for x in range(n):
        kind_law[ladder.kind[x]] += law[x]
        shares[x] = 0.0
    loglik, sensitivity, individuals = 0.0, 0.0, 0.0
    for row in range(histograms.offsets[own], histograms.offsets[own + 1]):
        reading, count = histograms.reading[row], histograms.multiplicity[row]
        individuals += count
        chance, peak, densities = 0.0, 1.0, spare
        if ladder.is_noisy:
            densities = _densities(ladder, emissions, reading, kinds, spare, values)
            for kind in range(kinds):
                chance += densities[kind] * kind_law[kind]
            peak = max(peak, densities[kinds - 1])
        elif 0 <= reading < kinds:
            chance = kind_law[reading]

        if chance > _UNDERFLOW:
            log_chance = math.log(chance)
            if not ladder.is_noisy:
                kind_bar[reading] += count / chance
            for kind in range(kinds if ladder.is_noisy else 0):
                kind_bar[kind] += count / chance * densities[kind]
            for kind in range(kinds if noise_weight != 0.0 else 0):
                seed = noise_weight * count / chance * densities[kind] * kind_law[kind]
                _credit_noise(ladder, emissions, reading, kind, seed, values, adjoints, noise_bar)
        else:
            log_chance = -math.inf
            for is_crediting in range(2):
                for x in range(n if log_chance > -math.inf or not is_crediting else 0):
                    kind = ladder.kind[x]
                    term = _log_density(ladder, emissions, reading, kind, values)
                    if term == -math.inf or mass[x] == 0.0:
                        continue
                    term += math.log(mass[x]) + scale[x] - log_total
                    if not is_crediting:
                        log_chance = np.logaddexp(log_chance, term)
                        continue
                    share = count * math.exp(term - log_chance)
                    shares[x] += share
                    seed = noise_weight * share
                    _credit_noise(
                        ladder, emissions, reading, kind, seed, values, adjoints, noise_bar
                    )
        loglik += count * log_chance
        sensitivity += count * peak * math.exp(min(-log_chance, 600.0))
    for x in range(n):
        shares[x] += law[x] * (kind_bar[ladder.kind[x]] - individuals)
    return loglik, sensitivity


@subroutine
def _log_density(
    ladder: Ladder, emissions: Emissions, reading: int, kind: int, values: Span
) -> float:
    if not ladder.is_noisy:
        return 0.0 if kind == reading else -math.inf
    arguments = at(ladder.arguments, kind * ladder.arguments.shape[1])
    return log_density(ladder.noise, 0, reading, emissions.table, arguments, values)


@subroutine
def _densities(
    ladder: Ladder, emissions: Emissions, reading: int, kinds: int, spare: Span, values: Span
) -> Span:
    """Return a noisy reading's density in each kind of state.

    Two threads may fill in the same entries at once, since they write the same numbers.
    """
    room = emissions.densities.shape[1]
    kept, known = at(emissions.densities, reading * room), emissions.known[reading]
    for kind in range(known, min(kinds, room)):
        kept[kind] = math.exp(_log_density(ladder, emissions, reading, kind, values))
    if known < min(kinds, room):
        emissions.known[reading] = min(kinds, room)
    if kinds <= room:
        return kept
    for kind in range(room):
        spare[kind] = kept[kind]
    for kind in range(room, kinds):
        spare[kind] = math.exp(_log_density(ladder, emissions, reading, kind, values))
    return spare


@subroutine
def _credit_noise(
    ladder: Ladder,
    emissions: Emissions,
    reading: int,
    kind: int,
    seed: float,
    values: Span,
    adjoints: Span,
    noise_bar: Floats2,
) -> None:
    if abs(seed) > 1e-14:
        _log_density(ladder, emissions, reading, kind, values)
        bar = at(noise_bar, reading * noise_bar.shape[1])
        pullback(ladder.noise.programs, 0, seed, values, adjoints, bar)


@subroutine
def _levels_wanted(ladder: Ladder, level: int, law: Span, sensitivity: float) -> int:
    """Return how many more levels should make the mass beyond the top negligible, or 0 if it is.

    That mass is extrapolated from the two bands of states below the top.
    """
    n = ladder.states_below[level]
    if ladder.is_whole and n == len(ladder.kind):
        return 0
    if n < 2 * ladder.band:
        return level
    band, upper, lower = ladder.band, 0.0, 0.0
    for x in range(band):
        upper += law[n - 1 - x]
        lower += law[n - 1 - band - x]
    decay = min(upper / lower, _SLOWEST_DECAY) if lower > 0.0 else _SLOWEST_DECAY
    excess = upper / (1.0 - decay) * sensitivity
    if not excess > 1.0:
        return 0
    # A reflecting face bends the law beside it, so the decay there is a rough guide at best.
    bands = math.log(excess) / -math.log(max(decay, 1e-3))
    return int(min(1.3 * bands * band * level / n + 8.0, 3.0 * level))


@subroutine
def _retrace(
    flows: Span, n: int, band: int, exits: Span, mass: Span, scale: Span, shares: Span, bars: tuple
) -> None:
    """Take the derivatives by the logs of the masses back to the flows."""
    flows_bar, total_bar = bars
    for i in range(n * (2 * band + 1)):
        flows_bar[i] = 0.0
    for k in range(n - 1, 0, -1):
        total_bar[k] = -shares[k] * exits[k]
        weight = shares[k] * exits[k] / mass[k] if mass[k] > 0.0 else 0.0
        for i in range(max(k - band, 0), k):
            bar = weight * _mass_at_scale(mass, scale, i, scale[k])
            flows_bar[_entry(band, i, k)] += bar
            shares[i] += bar * flows[_entry(band, i, k)]
    for k in range(1, n):
        low, bar = max(k - band, 0), total_bar[k]
        row, row_bar = at(flows, _entry(band, k, 0)), at(flows_bar, _entry(band, k, 0))
        for i in range(low, k):
            other_bar = at(flows_bar, _entry(band, i, 0))
            share, share_bar = flows[_entry(band, i, k)] * exits[k], 0.0
            for j in range(low, k):
                share_bar += other_bar[j] * row[j]
                row_bar[j] += other_bar[j] * share
            other_bar[k] += share_bar * exits[k]
            bar -= share_bar * share * exits[k]
        for j in range(low, k):
            row_bar[j] += bar


@subroutine
def _constant_bar(ladder: Ladder, j: int, n: int, flows_bar: Span) -> float:
    total = 0.0
    for x in range(n):
        total += ladder.factor[x, j] * flows_bar[_entry(ladder.band, x, x + ladder.shift[x, j])]
    return total
