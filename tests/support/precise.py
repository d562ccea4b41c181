"""An independent likelihood that keeps the relative accuracy of very small probabilities.

All species, watched ones too, share one list of states. Sums have no negative term, and are taken
in extended precision, whose range reaches 1e-4900 on most machines.
"""

import numpy as np
from scipy import sparse

from pymc_srn.network.expression import evaluate
from pymc_srn.network.start import start_distribution
from pymc_srn.observations.records import as_records
from tests.support.dense import log_density, value_at

Long = np.longdouble


class Precise:
    """A network with each species from 0 to its entry in `tops`."""

    def __init__(self, net, tops, totals=()):
        """Each of `totals` is some species and their sum, which determines the last of them."""
        self.net, self.shape = net, [tops[name] + 1 for name in net.species]
        free = [name for name in net.species if name not in {names[-1] for names, _ in totals}]
        grid = np.indices([tops[name] + 1 for name in free]).reshape(len(free), -1)
        counts = dict(zip(free, grid, strict=True))
        for names, total in totals:
            counts[names[-1]] = total - sum(counts[name] for name in names[:-1])
        states = np.column_stack([counts[name] for name in net.species])
        states = states[((states >= 0) & (states < self.shape)).all(axis=1)]
        self.keys, first = np.unique(np.ravel_multi_index(states.T, self.shape), return_index=True)
        self.states, self.known = states[first], {}
        self.counts = dict(zip(net.species, self.states.T, strict=True))

    def flows(self, rates):
        """Return the flow (to, from), and the rate of leaving each state, the box included."""
        if (key := tuple(rates.items())) not in self.known:
            n, values = len(self.states), rates | self.counts
            flow, total = sparse.csr_array((n, n), dtype=Long), np.zeros(n, Long)
            for reaction, step in zip(self.net.reactions, self.net.stoichiometry, strict=True):
                rate = evaluate(reaction.law, values) * np.ones(n, Long) * step.any()
                for name, count in reaction.reactants.items():
                    rate[values[name] < count] = 0
                inside = (rate > 0) & (self.states + step < self.shape).all(axis=1)
                keys = np.ravel_multi_index((self.states[inside] + step).T, self.shape)
                places = np.searchsorted(self.keys, keys), np.flatnonzero(inside)
                flow, total = flow + sparse.csr_array((rate[inside], places), (n, n)), total + rate
            self.known[key] = flow, total
        return self.known[key]

    def start(self, rates, seen):
        agrees = self.agreeing(seen)
        if self.net.stationary:
            return settle(self.flows(rates)[0])[agrees]
        pmf = np.zeros(len(agrees), Long)
        for weight, state in start_distribution(self.net, seen):
            for name, law in state.items():
                counts = self.counts[name][agrees]
                fixed = isinstance(law, int)
                weight = weight * (counts == law if fixed else np.exp(Long(law.logpmf(counts))))
            pmf += weight
        return pmf

    def agreeing(self, seen):
        tests = [self.counts[name] == count for name, count in seen.items()]
        return np.flatnonzero(np.all([np.ones(len(self.states), bool), *tests], axis=0))

    def loglik(self, record, rates):
        records, rates = as_records(record), dict(self.net.rates) | rates
        now, end = records.times[0], records.times[-1]
        changes = {t for rate in rates.values() for t in getattr(rate, "times", ())}
        stops = [(time, row) for row, time in enumerate(records.times)]
        stops += [(time, np.inf) for time in changes if now < time < end]
        seen = dict(zip(records.observed, records.counts[0].tolist(), strict=True))
        rho = self.start({name: value_at(rate, now) for name, rate in rates.items()}, seen)
        rho, here, total = rho / rho.sum(), self.agreeing(seen), Long(0)
        for time, row in sorted(stops):
            flow, leaving = self.flows({name: value_at(rate, time) for name, rate in rates.items()})
            rho, now = propagate(flow[here][:, here], leaving[here], time - now, rho), time
            if row < np.inf:
                there = self.agreeing(dict(zip(records.observed, records.counts[row], strict=True)))
                if not np.array_equal(here, there):
                    rho, here = flow[there][:, here] @ rho, there
                for name, reading in zip(records.measured, records.readings[row], strict=True):
                    counts = self.counts[name][here]
                    if name in records.noise and not np.isnan(reading):
                        rho = rho * np.exp(Long(log_density(records.noise[name](counts), reading)))
                    elif not np.isnan(reading):
                        rho = rho * (counts == reading)
            total, rho = total + np.log(rho.sum()), rho / rho.sum()
        return float(total)


def propagate(flow, leaving, time, rho):
    """Sum the Poisson series of the uniformised chain, or square its matrix if that is quicker."""
    steps, n = (speed := leaving.max()) * time, len(rho)
    if steps == 0:
        return rho
    chain = (flow + sparse.diags_array(speed - leaving)) / speed
    if steps * (flow.nnz + 3000) < 50 * n**3:
        parts = int(steps / 3000) + 1
        for _ in range(parts):
            rho = poisson_series(chain, steps / parts, rho)
        return rho
    squarings = max(int(np.log2(steps)), 0)
    matrix = poisson_series(chain, steps / 2**squarings, np.eye(n, dtype=Long))
    for _ in range(squarings):
        matrix = matrix @ matrix
    return matrix @ rho


def poisson_series(chain, mean, start):
    total = term = start * np.exp(-mean)
    power = 0
    while power % 8 or power < mean or (term > 1e-19 * total).any():
        power += 1
        term = chain @ term * (mean / power)
        total = total + term
    return total


def settle(flow):
    """Remove the states one by one, last first, rerouting the flow through each."""
    rates = flow.T.toarray()
    for k in range(len(rates) - 1, 0, -1):
        sources, sinks = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[sources, k] /= rates[k, sinks].sum()
        rates[np.ix_(sources, sinks)] += np.outer(rates[sources, k], rates[k, sinks])
    mass = np.ones(len(rates), Long)
    for k in range(1, len(rates)):
        mass[k] = mass[:k] @ rates[:k, k]
    return mass
