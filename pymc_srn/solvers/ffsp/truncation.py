"""Run the FFSP of a block in one box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_srn.arguments import check_size
from pymc_srn.compiled.interrupts import INTERRUPTED, resume
from pymc_srn.compiled.linking import link, link_wanted
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.errors import InputError
from pymc_srn.problem.histograms import Histogram
from pymc_srn.problem.requests import IMPOSSIBLE, TOO_COSTLY, Evaluation
from pymc_srn.problem.states.boxes import Box, StateIndex
from pymc_srn.solvers.ffsp.kernels.log_ffsp import solve_in_logs
from pymc_srn.solvers.ffsp.kernels.passes import VANISHED, WAITING, faces_to_widen, judge
from pymc_srn.solvers.ffsp.kernels.structures import NEGLIGIBLE, Job, Lattice, Node, Segments
from pymc_srn.solvers.ffsp.kernels.updates import credit_readings, log_densities
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.starts import InferredStarts, StationaryStarts

_FEWER = "Ask for fewer times, or leave out species with very large counts."


@dataclass(frozen=True, eq=False)
class Answer:
    """A finished job, with the truncation that it ran on and the verdict on that truncation."""

    truncation: Truncation
    segments: Segments  # those that it ran on, which may be steps of those asked for
    job: Job
    verdict: int
    in_logs: bool = False
    to_rates: Callable[[], np.ndarray] | None = None  # if the job's gradient is not all of it
    step_error: float = 0.0  # of the steps in time, where it exceeds its target

    def gradient(self) -> np.ndarray:
        """Return the gradient by the rates, with what comes through the start."""
        return self.to_rates() if self.to_rates else self.job.rates_bar

    @property
    def error(self) -> float:
        """The estimated truncation error of the log-likelihood."""
        return float(self.job.errors.sum())

    @property
    def is_cut_off(self) -> bool:
        """Whether some of it would have taken more work than was allowed."""
        return bool((self.job.outcome[:, 0] == TOO_COSTLY).any())

    @property
    def is_finished(self) -> bool:
        """Whether it was neither cut off nor left with an error from its steps in time."""
        return not (self.is_cut_off or self.step_error)

    def evaluation(self) -> Evaluation:
        """Read the cells' results off the probes."""
        job, segments, probe = self.job, self.segments, self.segments.probe_of
        outcome, loglik = job.outcome[probe, 0], job.loglik[probe]
        failed = segments.row[job.outcome[probe, 1]] if segments.row_of is None else segments.row_of
        error = (self.step_error + (self.error if self.verdict else 0.0)) / len(probe)
        result = Evaluation(
            loglik, np.full(len(probe), error), outcome, np.where(outcome, failed, -1)
        )
        if job.with_terms:
            before = np.append(0.0, job.terms[:-1, 1])
            before[segments.offsets[:-1]] = 0.0
            with np.errstate(invalid="ignore"):
                parts = (job.terms[:, 0] - before, job.terms[:, 1] - job.terms[:, 0])
            result.survival, result.update = (
                np.bincount(segments.row - segments.row[0], np.where(np.isnan(part), 0.0, part))
                for part in parts
            )
        return result

    def histograms(self, pmfs: np.ndarray) -> dict[str, Histogram]:
        """Return the `marginals` on bins that suit their counts."""
        lattice, scheme = self.truncation.lattice, self.truncation.layout.scheme
        time, index = np.nonzero(pmfs)
        states = lattice.first[self.segments.subspaces[self.segments.output >= 0]][time] + index
        counts = dict(zip(scheme.species, lattice.counts.T.astype(np.int64), strict=True))
        mass = pmfs[time, index]
        return {n: Histogram.of(time, counts[n][states], mass, len(pmfs)) for n in scheme.shown}

    def marginals(self, pmfs: np.ndarray) -> dict[str, np.ndarray]:
        """Sum ``job.filtered`` or ``job.smoothed`` into ``(output, count)`` for each species."""
        lattice, segments = self.truncation.lattice, self.segments
        states = lattice.states(segments.subspaces[segments.output >= 0])
        result, scheme = {}, self.truncation.layout.scheme
        for name in scheme.shown:
            counts = lattice.counts[:, scheme.species.index(name)].astype(np.int64)
            width = int(counts.max()) + 1
            check_size(width * len(pmfs), "A law with a place for every count", _FEWER)
            bins = counts[states] + width * np.arange(len(pmfs))[:, None]
            sums = np.bincount(bins.ravel(), pmfs.ravel(), width * len(pmfs))
            result[name] = sums.reshape(-1, width)
        return result


@dataclass(eq=False)
class Truncation:
    """The states of one box, ready for the kernel."""

    layout: Layout
    box: Box
    lattice: Lattice
    index: StateIndex
    children: dict[int, Truncation | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.links = np.zeros((32, 2), dtype=np.int64)
        self.node = Node(self.layout.scheme.kinetics, self.lattice, self.links)

    @property
    def size(self) -> int:
        """The number of states in the largest subspace."""
        return self.lattice.start.shape[2]

    @cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's rank in its subspace, and each subspace's longest move in those ranks."""
        lattice, hidden = self.lattice, self.layout.scheme.kind < 0
        subspace = np.repeat(np.arange(len(lattice.first) - 1), np.diff(lattice.first))
        reaction, source = np.nonzero(lattice.target[hidden] >= 0)
        sink = lattice.first[subspace[source]] + lattice.target[hidden][reaction, source]
        links = sparse.csr_array((np.ones(len(sink)), (source, sink)), shape=(len(subspace),) * 2)
        found = []
        by_counts = np.lexsort(lattice.counts[:, np.argsort(np.ptp(lattice.counts, axis=0))].T)
        for order in (by_counts, reverse_cuthill_mckee(links)):
            rank = np.argsort(order[np.argsort(subspace[order], kind="stable")])
            width = np.zeros(len(lattice.first) - 1, np.int64)
            np.maximum.at(width, subspace[source], np.abs(rank[source] - rank[sink]))
            found.append((rank - lattice.first[subspace], width))
        return min(found, key=lambda pair: pair[1].max())

    def solve(self, segments: Segments, job: Job, budget: float) -> Answer:
        """Run the kernel; ``budget`` bounds the multiplications of one pass."""
        if job.is_bare:
            return self._judge(segments, job.replace(budget=budget))
        start, pullback = EMPTY, None
        if isinstance(self.layout.starts, InferredStarts | StationaryStarts):
            epoch = segments.epoch[segments.context[0]]  # all the runs share their first rates
            origin, box = self.layout.subspaces.origin, self.layout.first_box(self.box)
            laws, pullback = self.layout.starts.at(job.rates[0, epoch], box, origin[segments.start])
            starts = [laws[index] for index in origin]
            start, places = self.layout.lay(starts, self.index, self.lattice.first)
        tables = job.tabulate(self.lattice, self.index) if job.tabulate else EMPTY
        job = job.replace(budget=budget, start=start, tables=tables)

        answer = None if job.in_logs else self._judge(segments, job)
        if answer and answer.verdict & VANISHED and job.negligible > NEGLIGIBLE:
            answer = self._judge(segments, job.replace(negligible=NEGLIGIBLE))
        if answer is None or answer.verdict & VANISHED:
            answer = self._recover(segments, job, answer)
        if pullback is None:
            return answer

        done = answer.job

        @np.errstate(invalid="ignore")
        def through_start() -> np.ndarray:
            # The states of a mixture may share a place, and then share its adjoint.
            adjoints = [np.zeros(len(law.counts)) if len(law.counts) else EMPTY for law in laws]
            for laid in np.unique(segments.start):
                at = places[laid]
                shares = np.nan_to_num(np.exp(starts[laid].log_mass - start[0, laid, at]))
                adjoints[origin[laid]] += done.start_bar[laid, at] * shares
            rates_bar = done.rates_bar.copy()
            rates_bar[0, epoch] += pullback(adjoints)
            return rates_bar

        return replace(answer, to_rates=through_start)

    def _judge(self, segments: Segments, job: Job) -> Answer:
        job = self._with_results(segments, job)
        addresses = self.node.address, segments.address, job.address
        while (verdict := link(judge).ctypes(*addresses)) == WAITING:
            link_wanted()
        if verdict == -INTERRUPTED:
            resume()
        if verdict < 0:
            raise InputError(f"No memory for an FFSP on {self.size:,} states. Lower max_states.")
        return Answer(self, segments, job, verdict)

    def _recover(self, segments: Segments, job: Job, plain: Answer | None) -> Answer:
        """Find out where the mass that vanished is truly 0, and solve in logs if any is not."""

        def run(reflect: bool, support: bool = False, **changes: Any) -> Job:
            done = self._with_results(segments, job.replace(**changes))
            for called in (judge, log_densities, credit_readings):
                link(called)
            if (
                stopped := solve_in_logs(self.node, segments, done, reflect, support)
            ) == INTERRUPTED:
                resume()
            if stopped:
                done.loglik[:], done.outcome[:, 0] = -np.inf, stopped
            done.work[0] = plain.job.work[0] if plain else 0.0
            return done

        judged = bool(self.lattice.faces) and job.judged
        empty = run(judged, True, outputs=0, with_terms=False).outcome
        if plain and (empty[plain.job.outcome[:, 0] > 0, 0] > 0).all():
            plain.job.outcome[:] = empty
            return replace(plain, verdict=plain.verdict & ~VANISHED)
        if not judged:
            return Answer(self, segments, run(False), 0, in_logs=True)
        done = run(True, cotangent=segments.multiplicity)
        verdict = faces_to_widen(done.errors, job.tol, len(self.layout.scheme.species))
        if not (verdict or (done.outcome[:, 0] > IMPOSSIBLE).any()):
            done = run(False).replace(errors=done.errors)
        return Answer(self, segments, done, verdict, in_logs=True)

    def _with_results(self, segments: Segments, job: Job) -> Job:
        check_size(4 * job.outputs * self.size, "The states at all these times", _FEWER)
        probes, pmfs = len(segments.multiplicity), (job.outputs, self.size)
        return job.replace(
            loglik=np.full(probes, np.nan),
            outcome=np.zeros((probes, 2), dtype=np.int64),
            errors=np.zeros(2 * len(self.box.low)),
            work=np.full(1, np.nan),
            rates_bar=np.zeros(job.rates.shape),
            noise_bar=np.zeros(job.noise_table.shape),
            start_bar=np.zeros(job.start.shape[1:]) if len(job.start) else EMPTY,
            terms=np.full((len(segments.row), 2), -np.inf) if job.with_terms else EMPTY,
            filtered=np.zeros(pmfs),
            smoothed=np.zeros(pmfs) if len(job.cotangent) else EMPTY,
            drawn=np.zeros(job.outputs, dtype=np.int64),
        )
