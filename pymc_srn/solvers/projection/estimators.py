"""Estimate projected propensities: the mean of each dropped factor, given the kept counts.

The paper's estimate for a state is the weighted mean over the particles in it, extrapolated
linearly to states that have too few. All the estimators here begin with a least-squares fit, and
differ in how far they then move each occupied state towards its own mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_srn.problem.states.boxes import StateIndex
from pymc_srn.solvers.ffsp.kernels.structures import Lattice
from pymc_srn.solvers.particles.summaries import COUNTS, SQUARES, WEIGHT, Summaries

_SHRINKAGE = 30.0  # the number of particles that the fit is worth in each state
_RELIABLE = 10  # the paper's least number of samples in a state, for the unconditional projection
_RIDGE = 5.0  # the number of particles that a slope of 0 is worth
_LOW = 0.1  # the least that a fit may give, as a share of the mean
# A count with a larger standard deviation spreads the particles too thinly for the states' own
# means to correct a straight line, so its fit bends at these quantiles.
_WIDE, _BENDS = 4.0, np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.9])


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit for each snapshot and factor, with the states that the particles were in."""

    rule: str  # "cells" shrinks, "reliable" takes a state's mean or the fit, "regression" the fit
    centre: np.ndarray  # (covariate)
    knots: list[tuple[int, float]]  # a covariate, and where the fit may bend, from its centre
    coefficients: np.ndarray  # (snapshot, factor, 1 + term)
    low: np.ndarray  # (snapshot, factor, 1) bounds on the fit
    high: np.ndarray
    offsets: np.ndarray  # (snapshot + 1) the first entry of each
    counts: np.ndarray  # (covariate, entry)
    means: np.ndarray  # (factor, entry)
    trust: np.ndarray  # (entry) the share of the estimate that is the entry's own mean
    samples: float  # the effective number of particles, summed over the snapshots
    sightings: np.ndarray  # (factor) its sum over those samples

    @classmethod
    def of(cls, summaries: Summaries, rule: str) -> Fit:
        offsets = summaries.offsets[: summaries.snapshots.max() + 2]
        entries, first = np.ascontiguousarray(summaries.entries[: offsets[-1]].T), offsets[:-1]
        weight, counts = entries[WEIGHT], entries[COUNTS : COUNTS + len(summaries.slots)]
        sums = entries[COUNTS + len(summaries.slots) :]
        # A factor can be undefined only where the rest of its propensity is 0, as in A / (A + B).
        means = np.where(np.isfinite(sums), sums, 0.0) / np.maximum(weight, 1e-300)
        samples = weight * weight / np.maximum(entries[SQUARES], 1e-300)
        effective = 1 / np.add.reduceat(entries[SQUARES], first)
        if rule == "reliable":
            trust = 1.0 * (samples > _RELIABLE - 1e-6)
            # The unreliable states count only in a snapshot that has no others.
            weight = weight * (trust + 1e-6)
        else:
            trust = samples / (samples + _SHRINKAGE) * (rule == "cells")

        centre = counts.mean(axis=1)
        knots = _knots(counts - centre[:, None], weight) if rule == "cells" else []
        terms = _terms(counts - centre[:, None], rule, knots)
        coefficients, level = _regress(terms, means, weight, first, _RIDGE / effective)
        # What any snapshot shows stays possible in all, and no fit can make the network explode.
        low = _LOW * level + 1e-3 * level.max(axis=0) / effective[:, None]
        high = 2 * np.maximum.reduceat(means, first, axis=1).T + low
        # A factor that never passes 1 is a fraction, such as a gene's state or a Hill term.
        high = np.where(means.max(axis=1) <= 1 + 1e-9, np.minimum(high, 1.0), high)
        bounds = low[..., None], high[..., None]
        return cls(
            rule,
            centre,
            knots,
            coefficients,
            *bounds,
            offsets,
            counts,
            means,
            trust,
            effective.sum(),
            effective @ level,
        )

    def at(self, snapshots: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Evaluate the fits of some snapshots on ``states[covariate, 1 or snapshot, :]``."""
        terms = _terms(states - self.centre[:, None, None], self.rule, self.knots)
        basis = np.concatenate([np.ones((1, *states.shape[1:])), terms])
        coefficients = self.coefficients[snapshots]
        if states.shape[1] == 1:
            values = coefficients.reshape(-1, len(basis)) @ basis[:, 0]
        else:
            values = coefficients @ basis.swapaxes(0, 1)
        values = values.reshape(*coefficients.shape[:2], -1)
        np.maximum(values, self.low[snapshots], out=values)
        return np.minimum(values, self.high[snapshots], out=values)


def _knots(counts: np.ndarray, weight: np.ndarray) -> list[tuple[int, float]]:
    share = weight / weight.sum()
    wide = np.flatnonzero(counts**2 @ share - (counts @ share) ** 2 > _WIDE**2).tolist()
    return [
        (covariate, float(knot))
        for covariate in wide
        for knot in np.unique(
            np.quantile(counts[covariate], _BENDS, weights=share, method="inverted_cdf")
        )
    ]


def _terms(counts: np.ndarray, rule: str, knots: list[tuple[int, float]]) -> np.ndarray:
    """Return the basis without its constant: piecewise linear, or for pure regression quadratic."""
    if rule != "regression":
        # Each bend opens away from the centre, so that it leaves the bulk of the fit alone.
        bends = [np.maximum(np.copysign(1, at) * (counts[i] - at), 0) for i, at in knots]
        return np.concatenate([counts, bends]) if bends else counts
    left, right = np.triu_indices(len(counts))
    return np.concatenate([counts, counts[left] * counts[right]])


def _regress(
    terms: np.ndarray, means: np.ndarray, weight: np.ndarray, first: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each snapshot by weighted least squares; return the coefficients and the mean factors."""
    size, both = len(terms), np.concatenate([terms, means])
    total, weighted = np.add.reduceat(weight, first), both * weight
    mean = (np.add.reduceat(weighted, first, axis=1) / total).T
    covariance = np.empty((len(first), size, len(both)))
    for i in range(size):
        covariance[:, i, i:] = (np.add.reduceat(weighted[i:] * both[i], first, axis=1) / total).T
        covariance[:, i:, i] = covariance[:, i, i:size]
    covariance -= mean[:, :size, None] * mean[:, None, :]
    # The 0.1 tames the slope on a count in which only a stray particle differs.
    diagonal = np.arange(size)
    covariance[:, diagonal, diagonal] += ridge[:, None] * (covariance[:, diagonal, diagonal] + 0.1)
    slopes = np.linalg.solve(covariance[..., :size], covariance[..., size:])
    constant = mean[:, None, size:] - mean[:, None, :size] @ slopes
    return np.concatenate([constant, slopes], axis=1).swapaxes(1, 2), mean[:, size:]


def tabulate(
    fit: Fit,
    snapshots: np.ndarray,
    subspaces: np.ndarray,
    observed: np.ndarray,
    lattice: Lattice,
    index: StateIndex,
) -> np.ndarray:
    """Return `Job.tables`: the trapezoid rule over each segment, and its end value for the jump.

    ``snapshots[segment]`` are those at its two ends. ``observed[segment]`` holds the counts that
    are covariates beside the kept ones, as they are in the unconditional projection.
    """
    # A snapshot gives one table, unless it is met again with other observed counts.
    visit = np.cumsum(np.append(False, (observed[1:] != observed[:-1]).any(axis=1)))
    _, example, table_of = np.unique(snapshots + visit[:, None], True, True)
    snapshot, subspace = snapshots.ravel()[example], subspaces[example // 2]
    seen = observed[example // 2]
    stride, kept = lattice.start.shape[2], lattice.counts.shape[1]
    if len(lattice.first) == 2 and not observed.size:
        states = lattice.counts.T[:, None]
    else:
        rows = lattice.states(subspace)
        states = np.concatenate([lattice.counts.T[:, rows], seen.T[..., None].repeat(stride, 2)])
    values = fit.at(snapshot, states)

    if fit.rule != "regression":
        lengths = np.diff(fit.offsets)[snapshot]
        table = np.repeat(np.arange(len(snapshot)), lengths)
        entry = np.arange(len(table)) + (fit.offsets[snapshot + 1] - np.cumsum(lengths))[table]
        counts = fit.counts.take(entry, axis=1).astype(np.int64)
        found = index.find(np.vstack([subspace[table], counts[:kept]]).T)
        inside = (found >= 0) & (counts[kept:] == seen.T[:, table]).all(axis=0)
        table, entry = table[inside], entry[inside]
        place = table * values[0].size + found[inside] - lattice.first[subspace][table]
        flat, trust = values.reshape(-1), fit.trust[entry]
        for factor, means in enumerate(fit.means):
            fitted = flat[place + factor * stride]
            # Even a state that is fully trusted keeps a trace of the fit, so that it is not 0.
            flat[place + factor * stride] = fitted + 0.999999 * trust * (means[entry] - fitted)

    tables = values[table_of.reshape(-1, 2)]
    tables[:, 0] += tables[:, 1]
    tables[:, 0] *= 0.5
    return tables
