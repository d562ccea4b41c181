"""An independent filter and smoother: all hidden species in one space, and SciPy's exponential.

Noise is given as a function from true counts to a frozen law of `scipy.stats`.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from pymc_srn import Schedule
from pymc_srn.network.expression import evaluate
from pymc_srn.network.start import start_distribution
from pymc_srn.observations.records import as_records


def log_density(law, reading):
    return law.logpmf(reading) if hasattr(law.dist, "logpmf") else law.logpdf(reading)


def value_at(rate, time):
    """A rate just before a time."""
    if not isinstance(rate, Schedule):
        return rate
    return rate.values[max(np.searchsorted(rate.times, time) - 1, 0)]


class Dense:
    """One record, with each hidden species from 0 to its entry in `tops`."""

    def __init__(self, net, record, tops):
        self.net, self.records, self.known = net, as_records(record), {}
        self.hidden = [name for name in net.species if name not in self.records.observed]
        self.shape = [tops[name] + 1 for name in self.hidden]
        self.states = np.array(list(product(*map(range, self.shape))), dtype=int)
        self.counts = dict(zip(self.hidden, self.states.T, strict=True))

    def start(self, seen):
        pmf = np.zeros(len(self.states))
        for weight, state in start_distribution(self.net, seen):
            for name, counts in self.counts.items():
                law = state[name]
                weight = weight * (counts == law if isinstance(law, int) else law.pmf(counts))
            pmf += weight
        return pmf

    def flows(self, rates, seen, change):
        """Return the flow by the reactions that make an observed change, and the total outflow."""
        key = (*rates.items(), *seen.items(), *change)
        if key not in self.known:
            self.known[key] = self.build_flows(rates, seen, change)
        return self.known[key]

    def build_flows(self, rates, seen, change):
        n, values = len(self.states), rates | seen | self.counts
        entries, total = [np.zeros((3, 0))], np.zeros(n)
        for reaction in self.net.reactions:
            propensity = evaluate(reaction.law, values) * np.ones(n)
            for name, count in reaction.reactants.items():
                propensity = np.where(values[name] >= count, propensity, 0.0)
            total += propensity
            step = {s: reaction.products.get(s, 0) - reaction.reactants.get(s, 0) for s in values}
            if [step[name] for name in seen] == list(change):
                after = self.states + np.array([step[name] for name in self.hidden], dtype=int)
                source = np.flatnonzero(((after >= 0) & (after < self.shape)).all(axis=1))
                sink = np.ravel_multi_index(after[source].T, self.shape) if self.hidden else source
                entries.append([propensity[source], sink, source])
        rate, *places = np.concatenate(entries, axis=1)
        return sparse.csr_array((rate, np.array(places, dtype=int)), shape=(n, n)), total

    def weights(self, readings):
        weights = np.ones(len(self.states))
        for name, reading in zip(self.records.measured, readings, strict=True):
            if name in self.records.noise and not np.isnan(reading):
                weights *= np.exp(log_density(self.records.noise[name](self.counts[name]), reading))
            elif not np.isnan(reading):
                weights *= self.counts[name] == reading
        return sparse.diags_array(weights)

    def solve(self, rates=None, times=(), start=None):
        """Return `loglik`, `survival` and `update` by row, and `filtered` and `smoothed` laws."""
        records, rates = self.records, dict(self.net.rates) | (rates or {})
        now, end = records.times[0], records.times[-1]
        changes = {t for rate in rates.values() for t in getattr(rate, "times", ())}
        stops = [(time, 0, row) for row, time in enumerate(records.times)]
        stops += [(time, 1, None) for time in changes if now < time < end]
        stops += [(time, 2, None) for time in times]
        counts = records.counts[0]
        seen = dict(zip(records.observed, counts.tolist(), strict=True))
        rho = self.start(seen) if start is None else start
        terms, tape, last = np.zeros((2, len(records.times) + 1)), [], -1
        for time, kind, row in sorted(stops, key=lambda stop: stop[:2]):
            current = {name: value_at(rate, time) for name, rate in rates.items()}
            flow, total = self.flows(current, seen, 0 * counts)
            generator = (flow - sparse.diags_array(total)) * (time - now)
            rho, now = propagate(generator, rho), time
            terms[0, last + 1] += np.log(rho.sum())
            rho, update = rho / rho.sum(), sparse.eye_array(len(rho))
            if kind == 0:
                change, counts, last = records.counts[row] - counts, records.counts[row], row
                update = self.weights(records.readings[row])
                update = self.flows(current, seen, change)[0] if change.any() else update
                seen = dict(zip(records.observed, counts.tolist(), strict=True))
                rho = update @ rho
                terms[1, row], rho = np.log(rho.sum()), rho / rho.sum()
            tape.append((generator, update, rho if kind == 2 else None))

        filtered, smoothed, beta = [], [], np.ones(len(rho))
        for generator, update, rho in reversed(tape if len(times) else []):
            if rho is not None:
                filtered.insert(0, rho)
                smoothed.insert(0, rho * beta / (rho @ beta))
            beta = propagate(generator.T, update.T @ beta)
            beta /= beta.max()
        return SimpleNamespace(
            loglik=terms.sum(),
            survival=terms[0, :-1],
            update=terms[1, :-1],
            filtered=self.marginals(filtered),
            smoothed=self.marginals(smoothed),
        )

    def marginals(self, laws):
        return {
            name: np.array([np.bincount(counts, law) for law in laws])
            for name, counts in self.counts.items()
        }


def propagate(generator, vector):
    if len(vector) <= 150:
        return expm(generator.toarray()) @ vector
    return expm_multiply(generator, vector)
