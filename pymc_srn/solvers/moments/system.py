"""A block's reactions and readings, laid out for the moment filter on a box of kept counts."""

from collections.abc import Iterable
from fractions import Fraction
from math import lcm

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.network.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    evaluate,
    linear_form,
    symbols,
)
from pymc_srn.network.formula import signed_sum, substitute
from pymc_srn.problem.blocks import Block, bursting
from pymc_srn.problem.laws.interpreter import COUNT, RATE
from pymc_srn.problem.laws.programs import (
    compile_groups,
    compile_programs,
    inputs_read,
    join_programs,
)
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.states.boxes import Box, StateIndex, reachable
from pymc_srn.problem.timeline import jump_kinds
from pymc_srn.solvers.moments.closure import (
    Weights,
    close,
    in_sums,
    mean_of,
    moment_names,
    with_burst,
    with_white_noise,
)
from pymc_srn.solvers.moments.kernels.structures import CONSTANT, INTERPRETED, Closure, Gauges

_SUM = "(sum)"  # the count through which a reading sees the dropped species
_LEVEL = 2.0**20  # a mean so large that the law of a sum which may be negative is Gaussian
_MOST_PROPAGATED = 6  # species. With more, a propagator's gradient costs as much as the steps do.


def must_keep(problem: Problem, block: Block) -> set[str]:
    """Return the species of readings whose true value is no function of one sum."""
    found: set[str] = set()
    for reading in problem.readings_of(block).values():
        sums = in_sums(reading.value, {*block.species}, {*problem.network.species})[1]
        if linear_form(reading.value) is None and (len(sums) > 1 or reading.noise is None):
            found.update(*sums.values())
    return found


class System:
    """All that does not depend on the box."""

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...]) -> None:
        network, observed = problem.network, problem.records.observed
        self.problem, self.kept = problem, kept
        self.dropped = tuple(name for name in block.species if name not in kept)
        if names := bursting(network, block, any_kind=True).intersection(kept):
            raise TooLarge(
                f"{min(names)} comes in bursts, which the moments can follow only if they do not "
                "keep it. Leave it out of keep, or use method='ffsp' or 'pf'."
            )
        changes, kinds = jump_kinds(network, observed)
        self._reactions = sorted(block.reactions, key=lambda j: kinds[j])
        self._first = np.searchsorted(kinds[self._reactions], np.arange(len(changes) + 1))
        groups = {*kept}, {*self.dropped}, {*network.species}
        named = {f"(coefficient {j})": network.reactions[j] for j in self._reactions}
        self._laws = [
            with_burst(with_white_noise(close(x, *groups), x, name), x) for name, x in named.items()
        ]
        bursts = (network.reactions[j].burst for j in self._reactions)
        self._trigger = _ints(self._reactions.index(own.trigger) if own else -1 for own in bursts)
        self._counts = [*kept, *observed, _SUM]
        self._inputs = [*network.parameters, *named, *moment_names(self.dropped)]
        self.readings = problem.readings_of(block)
        self.gauges = self._gauges(self.readings.values())

        # The timeline's kinds of jump and its maps, or -1 for those that leave this block alone.
        keeps, adds = (own[:, columns(network, block.species)] for own in problem.resets[:2])
        matters = np.append(np.diff(self._first) > 0, ((keeps == 0) | (adds != 0)).any(axis=1))
        self.own_kind = np.append(np.where(matters, np.arange(len(matters)), -1), -1)

        own = columns(network, kept)
        steps, (keeps, adds) = network.stoichiometry[self._reactions], problem.resets[:2]
        self._needs = np.vstack([network._needs[self._reactions], 0 * adds])[:, own]
        self._keeps = np.vstack([np.ones_like(steps), keeps])[:, own]
        self._steps = np.vstack([steps, adds])[:, own]
        for row in np.flatnonzero(self._trigger >= 0):  # a burst arrives where its trigger leads
            for array in (self._needs, self._steps):
                array[row] = array[self._trigger[row]]

    def states(
        self, seeds: np.ndarray, box: Box, ceilings: np.ndarray, most: int
    ) -> np.ndarray | None:
        """Return the kept counts that some reach within a box, unless they are too many."""
        rows = np.column_stack([np.zeros(len(seeds), np.int64), seeds])
        found = reachable(
            rows, self._needs, self._steps, box, most, keeps=self._keeps, totals=ceilings
        )
        return None if found is None else found[:, 1:]

    def closure(self, counts: np.ndarray, box: Box) -> Closure:
        """Lay out the reactions on some kept states."""
        network, laws, dropped = self.problem.network, self._laws, self.dropped
        after = counts[:, None] * self._keeps + self._steps
        flat = after.reshape(after.shape[0] * after.shape[1], len(self.kept))
        target = StateIndex(counts).find(flat).reshape(after.shape[:2])
        factor, values = (
            np.zeros((len(counts), len(laws))),
            dict(zip(self.kept, counts.T, strict=True)),
        )
        for j, law in enumerate(laws):
            factor[:, j] = np.where(
                (counts >= self._needs[j]).all(axis=1), evaluate(law.kept, values), 0
            )
        factor[~(np.isfinite(factor) & (factor > 0))] = 0.0
        leaves = (box.exits(flat) >= 0).reshape(target.shape)[:, : len(laws)] & (factor > 0)
        factor[:, : self._first[0]] *= target[:, : self._first[0]] >= 0

        place = {name: index for index, name in enumerate(dropped)}
        forms = [
            place.get(next(iter(law.taken), ""), CONSTANT)
            if law.is_mass_action and sum(law.taken.values()) < 2
            else INTERPRETED
            for law in laws
        ]
        groups = ([law.pairs or law.mean, law.mean, *law.slopes.values()] for law in laws)
        programs, slots = compile_groups(groups, self._inputs, self._counts)
        steps = network.stoichiometry[self._reactions][:, columns(network, dropped)]
        reaction, changed = np.nonzero(steps)
        moved = [
            sum(abs(step[place[n]]) for n in law.slopes)
            for step, law in zip(steps, laws, strict=True)
        ]
        maps = np.stack(self.problem.resets[:2], axis=1)[..., columns(network, dropped)]
        return Closure(
            dropped=len(dropped),
            coefficients=compile_programs(
                [x.coefficient for x in laws], self._inputs, self._counts
            ),
            laws=programs,
            form=_ints(forms),
            mean_slot=_ints(own[1] for own in slots),
            pairs_slot=_ints(own[0] if x.pairs else -1 for own, x in zip(slots, laws, strict=True)),
            trigger=self._trigger,
            first_read=np.cumsum([0, *(len(law.slopes) for law in laws)]),
            species=_ints(place[name] for law in laws for name in law.slopes),
            slope_slot=_ints(slot for own in slots for slot in own[2:]),
            taken=1.0 * _ints(law.taken.get(name, 0) for law in laws for name in law.slopes),
            tilts=1.0 * _ints(bool(law.taken) for law in laws),
            first_change=np.searchsorted(reaction, np.arange(len(laws) + 1)),
            changed=changed.copy(),
            change=1.0 * steps[reaction, changed],
            feedback=np.maximum(moved, 0.5),
            first=self._first,
            counts=np.ascontiguousarray(counts, dtype=float),
            factor=factor,
            target=np.ascontiguousarray(target[:, : len(laws)]),
            rim=np.flatnonzero(leaves.any(axis=1)),
            maps=np.ascontiguousarray(maps, dtype=float),
            mapped=np.ascontiguousarray(target[:, len(laws) :].T),
            propagator_stages=self._propagator_stages(forms),
        )

    def _propagator_stages(self, forms: list[int]) -> float:
        """Return about how many evaluations of the equations cost as much as a propagator."""
        n, is_hidden = len(self.dropped), self._first[0] == len(forms)
        is_linear = INTERPRETED not in forms and not any(law.pairs for law in self._laws)
        if self.kept or n > _MOST_PROPAGATED or not (is_hidden and is_linear):
            return np.inf
        return np.inf if (self._trigger >= 0).any() else (1 + n + n * n) ** 3 / 20

    def _gauges(self, readings: Iterable[Reading]) -> Gauges:
        readings = list(readings)
        width = max((inputs_read(r.noise) for r in readings if r.noise), default=0)
        noise = join_programs([reading.noise for reading in readings if reading.noise])
        loads = noise.code[:, 0] == COUNT  # as rates, the arguments get a gradient
        noise.code[loads, 0], noise.code[loads, 1] = RATE, noise.code[loads, 1] + width
        sums, arguments, reads_state = [], [], []
        of_state = {*self.kept, *moment_names(self.dropped)}
        for reading in readings:
            weights, own = self._through_one_sum([reading.value, *reading.others])
            sums.append([weights.get(name, 0.0) for name in self.dropped])
            reads_state.append(any(of_state.intersection(symbols(law)) for law in own))
            arguments += own
        table = np.array(sums, dtype=float).reshape(len(readings), len(self.dropped))
        noisy = np.array([reading.noise is not None for reading in readings], dtype=bool)
        return Gauges(
            weights=table,
            level=_LEVEL * (table < 0).any(axis=1),
            arguments=compile_programs(arguments, self._inputs, self._counts),
            first=np.cumsum([0, *(1 + len(reading.others) for reading in readings)]),
            noise=noise,
            program=np.where(noisy, np.cumsum(noisy) - 1, -1),
            reads_state=_ints(reads_state),
            width=width,
        )

    def _through_one_sum(self, laws: list[Expression]) -> tuple[Weights, list[Expression]]:
        """Rewrite laws in the first sum of dropped species that they hold, and others' means."""
        groups = {*self.dropped}, {*self.problem.network.species}
        together, sums = in_sums(Call("min", (*laws, Symbol("(none)"))), *groups)
        assert isinstance(together, Call)
        meanings: dict[str, Expression] = {
            name: signed_sum([(True, Call("mul", (Number(w), mean_of(n)))) for n, w in own.items()])
            for name, own in sums.items()
        }
        weights: Weights = {}
        if sums:
            name, own = next(iter(sums.items()))
            scale = lcm(*(Fraction(w).limit_denominator(100).denominator for w in own.values()))
            weights = {member: scale * w for member, w in own.items()}
            meanings[name] = (
                Call("div", (Symbol(_SUM), Number(scale))) if scale > 1 else Symbol(_SUM)
            )
        return weights, [substitute(law, meanings) for law in together.args[:-1]]


def _ints(values: Iterable[int]) -> np.ndarray:
    return np.fromiter(values, np.int64)
