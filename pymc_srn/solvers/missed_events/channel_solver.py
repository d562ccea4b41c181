"""The solver of records that have a dead time, or that are cut into groups."""

from contextlib import suppress

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import Solver
from pymc_srn.solvers.missed_events.chain import Chain
from pymc_srn.solvers.missed_events.mechanism import Mechanism
from pymc_srn.solvers.missed_events.patch import OPEN, SHUT, Patch, Record

_LARGE = 0.25  # an error of a cell's log-likelihood that is reported
_STIFFEST = 1e13  # the fastest rate times the longest interval, past which slow rates are rounding
_TABLES, _FEW = 2e6, 16  # the multiplications that take as long as a patch's tables; and patches


class ChannelSolver(Solver):
    """Keeps every species, and corrects exactly for the intervals that were missed."""

    method = "hjc"
    is_exact = has_gradient = draws_paths = True
    is_noisy = is_biased = False

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        super().__init__(problem, block, block.species)
        if problem.options.method not in ("auto", "ffsp") and problem.records.has_dead_time:
            raise InputError(
                "A record with a dead time is solved exactly. Leave out method and keep."
            )
        self.mechanism, records = Mechanism(problem, block), problem.records
        self.records = [
            Record.of(records, c, self.mechanism.levels[1]) for c in range(len(records))
        ]
        for cell in (cell for cell, own in enumerate(self.records) if not len(own.groups)):
            raise InputError(
                f"The record that starts at {records.where(int(records.offsets[cell]))} has no "
                "finished opening that can be used. Check dead_time, and the unit of time."
            )
        self._allowed = _LARGE * problem.options.tol / Options.tol  # of the asymptotic form
        self.size = self.mechanism.size
        self.work = _TABLES * len(records) + 5.0 * self.size**2 * len(records.times)

    def chunks(self, shared: bool) -> list[range]:
        # The work is mostly in Python, so only a cluster gains by sharing it, and only on many.
        cells = len(self.records)
        return super().chunks(shared) if cells > _FEW else [range(cells)]

    def awaited_rows(self) -> np.ndarray:
        return np.concatenate([record.is_finished for record in self.records])

    def patch(self, rates: np.ndarray, cell: int) -> Patch | Outcome:
        """Return a cell's tables at its rates (parameter), or why there are none."""
        record = self.records[cell]
        if (generator := self.mechanism.generator(rates)) is None:
            return Outcome.BAD_PROPENSITY
        longest = record.rests.max() + record.resolution.dead_time
        if -generator.diagonal().min() * longest > _STIFFEST:
            return Outcome.TOO_COSTLY
        given = self.mechanism, record, generator, self.problem.network.stationary
        with suppress(np.linalg.LinAlgError, ValueError):  # the second is for numbers not finite
            found = Patch(*given, is_asymptotic=True)
            return found if found.error < self._allowed else Patch(*given, is_asymptotic=False)
        return Outcome.IMPOSSIBLE

    @np.errstate(all="ignore")
    def evaluate(self, request: Request, cells: range) -> Evaluation:
        offsets = self.problem.records.offsets[cells.start : cells.stop + 1]
        found = Evaluation.blank(request, offsets - offsets[0])
        if found.rates_bar is not None:
            found.rates_bar = found.rates_bar[: len(cells)]
        for place, cell in enumerate(cells):
            rates, chain, failed, bar = request.rates_of(cell)[0], None, 0, None
            if isinstance(patch := self.patch(rates, cell), Patch):
                with suppress(np.linalg.LinAlgError):
                    chain, failed, bar = patch.solve(request.cotangent is not None)
            if chain is None or not isinstance(patch, Patch) or failed >= 0:
                found.outcome[place] = Outcome.IMPOSSIBLE if isinstance(patch, Patch) else patch
                found.loglik[place], found.row[place] = -np.inf, offsets[place] + failed + 1
                continue
            found.loglik[place], error = chain.terms.sum(), patch.error
            found.error[place] = error * (error > _LARGE)
            if request.cotangent is not None and found.rates_bar is not None and bar is not None:
                own = request.cotangent[cell] * self.mechanism.gradient(rates, bar)
                found.rates_bar[place % len(found.rates_bar), 0] += own
            if found.survival is not None and found.update is not None:
                rows = slice(offsets[place] - offsets[0] + 1, offsets[place + 1] - offsets[0])
                found.survival[rows], found.update[rows] = _by_row(patch, chain)
        return found

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        raise InputError(NO_STATES)


NO_STATES = (
    "Hidden states and forecasts are not available for a record that has a dead_time or a t_crit. "
    "For a picture that ignores missed events, build the record without them and use smooth."
)


def _by_row(patch: Patch, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Split each interval's term into the log chance of a longer one, and the rest."""
    record, survival = patch.record, np.zeros(len(chain.terms))
    for which in (SHUT, OPEN):
        own = record.is_finished & (record.is_open == which)
        longer = patch.longer(which, chain.vectors[:-1][own], record.rests[own])
        survival[own] = np.log(longer.clip(1e-300, 1))
    # A group's end is the chance of the long shut time that follows it.
    return survival, chain.terms[:, 0] + np.append(0, chain.terms[:-1, 1]) - survival
