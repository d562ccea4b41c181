"""The hidden states at the output times of a pass, which may lie within an exposure."""

from itertools import pairwise

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import distinct_rows
from pymc_srn.solvers.exposure.emissions import Frames
from pymc_srn.solvers.exposure.exponentials import exponential
from pymc_srn.solvers.exposure.kernels import best_path, trace_back
from pymc_srn.solvers.exposure.passes import Pass
from pymc_srn.solvers.exposure.quadrature import Tallies


def smoothed_states(
    done: Pass, parts: int, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the laws (output, state) and paths (draw, output), given all the data."""
    steps = done.film.steps
    every = done.smoothed(np.zeros(len(steps.offsets) - 1))[0]
    paths = np.empty((draws, len(steps.kind)), np.int64)
    trace_back(done.matrices, done.which, steps.offsets, done.logs, rng.random(paths.shape), paths)
    laws, drawn = every[steps.output_step], paths[:, steps.output_step]
    inner = np.flatnonzero(steps.output_share < 1)
    within = _WithinFrames(done, parts) if len(inner) else None
    for own in np.split(inner, np.flatnonzero(np.diff(steps.output_step[inner])) + 1):
        if within:
            step, shares = steps.output_step[own[0]], steps.output_share[own]
            ends = paths[:, [step - 1, step]]
            laws[own], drawn[:, own] = within.smoothed(step, shares, every[step], ends, rng)
    return laws, drawn


def filtered_states(
    done: Pass, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the laws given the frames that have ended, and independent draws from those."""
    steps = done.film.steps
    laws, inner = np.exp(done.logs[steps.output_step]), steps.output_share < 1
    moves = done.exponents(steps.output_step[inner]) * steps.output_share[inner, None, None]
    before = np.exp(done.logs[steps.output_step[inner] - 1])
    laws[inner] = np.einsum("ti,tij->tj", before, exponential(moves))
    sums = np.cumsum(laws := laws / laws.sum(axis=1, keepdims=True), axis=1)
    return laws, (sums[:, :-1] <= rng.random((draws, len(laws), 1))).sum(axis=2)


def likeliest_states(done: Pass) -> np.ndarray:
    """Return the likeliest states at the outputs of one cell."""
    steps = done.film.steps
    if (steps.output_share < 1).any():
        raise InputError("A row lies within another's exposure, so it has no likeliest state.")
    # The states between the outputs are summed over, and only those at the outputs chosen.
    edges, joined = np.append(0, steps.output_step), [np.eye(done.chain.size)]
    for first, last in pairwise(edges):
        matrices = done.matrices[done.which[first + 1 : last + 1]]
        joined.append(np.linalg.multi_dot([joined[0], joined[0], *matrices]))
    with np.errstate(divide="ignore"):
        start = np.log(np.exp(done.logs[0]) @ joined[1])
    return best_path(np.array(joined[1:]), np.arange(len(joined) - 1), start)


class _WithinFrames:
    """Follows the tally of a frame's samples together with the state, from time to time."""

    def __init__(self, done: Pass, parts: int) -> None:
        self._done, self._parts = done, parts
        values, kind = distinct_rows(done.chain.arguments)
        tallies = Tallies.of(values, parts, np.inf)
        self._means, self._following = tallies.sums / parts, [x[:, kind] for x in tallies.following]

    def smoothed(
        self,
        step: int,
        shares: np.ndarray,
        later: np.ndarray,
        ends: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the laws (share, state) and draws (draw, share) at some shares of a frame.

        ``later`` is the smoothed law at its end, and ``ends`` (draw, 2) the states round it.
        """
        done, size = self._done, self._done.chain.size
        moments = np.concatenate([(np.arange(self._parts) + 0.5) / self._parts, shares])
        order = np.argsort(moments, kind="stable")
        gaps = np.diff(moments[order], prepend=0.0, append=1.0)
        moves, states = (
            exponential(done.exponents(np.array([step])) * gaps[:, None, None]),
            np.arange(size),
        )

        # The chance of the readings and the last state, by the tally and the state at each moment.
        rows = done.film.steps.reading[[done.which[step]]]
        densities = Frames(done.film.noises, rows).densities(done.table, self._means)[0]
        ahead = [densities[:, :, None] * np.eye(size)]
        for move, moment in zip(moves[:0:-1], order[::-1], strict=True):
            ahead.append(move @ ahead[-1])
            if moment < self._parts:
                ahead[-1] = ahead[-1][self._following[moment], states]
        ahead.reverse()

        law = np.exp(done.logs[step - 1] - done.logs[step - 1].max())[None]
        totals = law[0] @ moves[0] @ ahead[0][0]
        weights = np.divide(later, totals, out=np.zeros(size), where=totals > 0)
        (state, last), tally = ends.T, np.zeros(len(ends), np.int64)
        laws, drawn = np.empty((len(shares), size)), np.empty((len(ends), len(shares)), np.int64)
        for move, moment, chances in zip(moves, order, ahead, strict=False):
            law = law @ move
            sums = np.cumsum(move[state] * chances[tally, :, last], axis=1)
            state = (
                (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1).clip(max=size - 1)
            )
            if moment >= self._parts:
                mass = (law * (chances @ weights)).sum(axis=0)
                laws[moment - self._parts], drawn[:, moment - self._parts] = (
                    mass / mass.sum(),
                    state,
                )
                continue
            following, tally = self._following[moment], self._following[moment][tally, state]
            sampled = np.zeros((following.max() + 1, size))
            sampled[following, states] = law
            law = sampled
        return laws, drawn
