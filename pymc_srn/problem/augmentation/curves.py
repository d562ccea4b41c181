"""Turn the functions of time in some laws into curves, and cut each into pieces.

A function that also reads counts, such as ``t > a + 0.1 * M``, is a different curve at each count.
Its counts are halved into boxes, until the pieces at the lowest counts of a box serve all of it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, Number, Symbol, linear_form, symbols
from pymc_srn.network.network import Network
from pymc_srn.problem.augmentation.forcing import TIME
from pymc_srn.problem.laws.bisection import (
    SWITCH,
    Curves,
    Scales,
    find_switches,
    find_unserved,
    jump_gradients,
    refine,
)
from pymc_srn.problem.laws.programs import compile_groups
from pymc_srn.problem.laws.smoothness import new_enclosure

CountRanges = Mapping[str, tuple[float, float]]  # the least and the most of some species

# A count of which nothing is known may be this large.
_MOST_COUNT = 1e15
# One function at one set of rates may need this many boxes of counts. Each adds steps in time.
_MOST_BOXES = 4096
# Where a function's counts have at most this many states, its kinks are located in every one.
_FEW_STATES = 256
# Elsewhere a kink may change it by this share of its largest value within one piece.
_KINK_SHARE = 0.5


class TooManyChanges(InputError):
    """A law changes too often in time, or at too many counts, to be followed at these rates."""


class Intervals(NamedTuple):
    """The time that is spent at each distinct set of rates."""

    rates: np.ndarray  # (interval, parameter)
    cell: np.ndarray  # (interval) in order; a cell has one interval for each epoch
    start: np.ndarray
    end: np.ndarray

    def widened(self) -> "Intervals":
        """Return the intervals with a few roundings of the time added at each end."""
        least = np.minimum(self.end - self.start, 1.0)  # as for a switch near time 0
        before, after = (4 * np.spacing(np.maximum(abs(x), least)) for x in (self.start, self.end))
        return self._replace(start=self.start - before, end=self.end + after)


class Pieces(NamedTuple):
    """The pieces of some curves, in no order. Those of different curves may overlap."""

    interval: np.ndarray
    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray  # constant, varying or a switch
    jump_piece: np.ndarray  # (jump) the switch that holds it
    jump_gradient: np.ndarray  # (jump, parameter) of its time
    error: float  # the largest share of a function's area that the pieces may miss


class Functions:
    """The functions of time in some reactions' laws, compiled.

    Those that read no count share the first program. Each of the others has its own.
    """

    def __init__(self, network: Network, reactions: Sequence[int]) -> None:
        species, declared = set(network.species), network._written
        owners = {f: j for j in reversed(reactions) for f in network._added.forcing[j]}
        plain = [f for f in owners if species.isdisjoint(symbols(f))]
        counted = [f for f in owners if not species.isdisjoint(symbols(f))]
        self._sums: dict[str, dict[str, float]] = {}  # the counts that the programs read
        rewritten = [_in_sums(f, species, self._sums) for f in counted]
        groups = [plain, *([f] for f in rewritten)]
        self._programs, slots = compile_groups(groups, network.parameters, [*self._sums])
        self._results = np.array([slot for group in slots for slot in group], np.int64)
        self._first_result = np.cumsum([0, *map(len, groups)])
        self._reads = np.array([[name in symbols(f) for name in self._sums] for f in rewritten])
        self._clock, self._has_plain = network.parameters.index(TIME), bool(plain)
        self._laws = [f"'{declared[owners[f]]}'" for f in counted]
        self.read_counts = bool(counted)

    def cut(self, intervals: Intervals, ranges: CountRanges, for_gradient: bool) -> Pieces | None:
        """Return the pieces of all the curves, or None if those without counts have too many."""
        parts = []
        if self._has_plain:
            index = np.arange(len(intervals.start))
            counts = np.zeros((len(index), len(self._sums)))
            group = np.unique(intervals.cell, return_inverse=True)[1]
            curves = self._curves(intervals, index, np.zeros_like(index), counts, group)
            pieces, scales = self._bisect(curves)
            if not len(pieces):
                return None
            parts.append(_gathered(curves, index, pieces, scales, for_gradient))
        for function in range(len(self._laws)):
            parts += self._cut_in_boxes(function, intervals, ranges, for_gradient)
        return parts[0] if len(parts) == 1 else _joined(parts)

    def _cut_in_boxes(
        self, function: int, intervals: Intervals, ranges: CountRanges, for_gradient: bool
    ) -> list[Pieces]:
        """Cut one function that reads counts, in as many boxes of them as it needs."""
        limits = np.array([_range_of(weights, ranges) for weights in self._sums.values()])
        limits[~self._reads[function]] = 0.0
        is_few = np.log1p(limits[:, 1] - limits[:, 0]).sum() <= np.log(_FEW_STATES)
        index = np.arange(len(intervals.start))
        least, most = (np.tile(limit, (len(index), 1)) for limit in limits.T)
        boxes, parts = np.ones(len(index), int), []
        while len(index):
            program, group = np.full(len(index), 1 + function), np.arange(len(index))
            curves = self._curves(intervals, index, program, least, group)
            pieces, scales = self._bisect(curves)
            if not len(pieces) or boxes.max() > _MOST_BOXES:
                raise TooManyChanges(
                    f"The law of {self._laws[function]} reads the time and a count together, and "
                    "changes at too many different times to be followed at these rates. Bound the "
                    "count in the law, as with min(M, 100), or write the law as a sum of products "
                    "whose factors each read only the time or only counts."
                )
            shares = np.full(len(index), 0.0 if is_few else _KINK_SHARE)
            is_unserved = find_unserved(curves, pieces, scales, most, shares, for_gradient) > 0
            is_unserved &= (least < most).any(axis=1)
            scales.unresolved[is_unserved] = 0.0
            served = pieces[~is_unserved[pieces[:, 0].astype(int)]]
            parts.append(_gathered(curves, index, served, scales, for_gradient))
            boxes += np.bincount(index[is_unserved], minlength=len(boxes))
            least, most = _halved(least[is_unserved], most[is_unserved])
            index = np.tile(index[is_unserved], 2)
        return parts

    def _curves(
        self,
        intervals: Intervals,
        index: np.ndarray,
        program: np.ndarray,
        counts: np.ndarray,
        group: np.ndarray,
    ) -> Curves:
        return Curves(
            programs=self._programs,
            results=self._results,
            first_result=self._first_result,
            clock=self._clock,
            program=program,
            rates=intervals.rates[index],
            counts=counts,
            start=intervals.start[index],
            end=intervals.end[index],
            group=group,
            # The curves of one function at many counts would each need that near their own zeros.
            by_factor=bool(program[0] == 0),
            enclosure=new_enclosure(self._programs),
            values=np.zeros(len(self._programs.code)),
        )

    def _bisect(self, curves: Curves) -> tuple[np.ndarray, Scales]:
        shape = curves.group[-1] + 1, len(self._results)
        scales = Scales(np.full(shape, np.inf), np.full(shape, -np.inf), *np.zeros((3, *shape)))
        return refine(curves, find_switches(curves), scales), scales


def _gathered(
    curves: Curves, interval: np.ndarray, pieces: np.ndarray, scales: Scales, for_gradient: bool
) -> Pieces:
    """Name the columns of the kernels' pieces, given the interval of each curve."""
    curve, start, end, kind = pieces.T
    switches = np.flatnonzero(kind == SWITCH)
    jumps = np.zeros((0, 1 + curves.rates.shape[1]))
    if for_gradient and len(switches):
        jumps = jump_gradients(curves, pieces[switches])
    # An area of under one firing, as after an onset at the very end, need not be right in itself.
    shares = scales.unresolved / np.maximum(scales.area, scales.unresolved).clip(min=1.0)
    return Pieces(
        interval=interval[curve.astype(int)],
        start=start,
        end=end,
        kind=kind.astype(int),
        jump_piece=switches[jumps[:, 0].astype(int)],
        jump_gradient=jumps[:, 1:],
        error=float(shares.max()),
    )


def _joined(parts: list[Pieces]) -> Pieces:
    offsets = np.cumsum([0, *(len(part.start) for part in parts[:-1])])
    parts = [
        part._replace(jump_piece=part.jump_piece + offset)
        for part, offset in zip(parts, offsets, strict=True)
    ]
    *arrays, errors = zip(*parts, strict=True)
    return Pieces._make([*map(np.concatenate, arrays), max(errors)])


def _halved(least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut boxes in two, at the geometric mean of the count that spans the largest factor."""
    box, axis = np.arange(len(least)), np.argmax((most + 1) / (least + 1), axis=1)
    low, high = least[box, axis], most[box, axis]
    middle = np.clip(np.floor(np.sqrt((low + 1) * (high + 1))) - 1, low, high - 1)
    lower_most, upper_least = most.copy(), least.copy()
    lower_most[box, axis], upper_least[box, axis] = middle, middle + 1
    return np.vstack([least, upper_least]), np.vstack([lower_most, most])


def _range_of(weights: Mapping[str, float], ranges: CountRanges) -> np.ndarray:
    own = np.array([ranges.get(name, (0.0, _MOST_COUNT)) for name in weights])
    return np.minimum(np.array([*weights.values()]) @ own, _MOST_COUNT)


def _in_sums(law: Expression, species: set[str], sums: dict[str, dict[str, float]]) -> Expression:
    """Put one count in place of each total such as S + I + R, and add its weights to ``sums``."""
    names = set(symbols(law))
    if names and names <= species and (form := linear_form(law)):
        weights, constant = form
        is_whole = all(weight > 0 and weight % 1 == 0 for weight in weights.values())
        if isinstance(law, Symbol) or (is_whole and len(weights) > 1):
            name = f"{sorted(weights.items())} (sum)"
            sums[name] = weights
            return Call("add", (Symbol(name), Number(constant))) if constant else Symbol(name)
    if isinstance(law, Call):
        return Call(law.op, tuple(_in_sums(argument, species, sums) for argument in law.args))
    return law


def conserved_ranges(species: Sequence[str], ceilings: np.ndarray) -> CountRanges:
    """Return the ranges that totals allow. A row of ``ceilings`` is a total, then its weights."""
    ranges: dict[str, tuple[float, float]] = {}
    for total, *weights in ceilings.tolist():
        for name, weight in zip(species, weights, strict=True):
            if weight > 0 and total // weight < ranges.get(name, (0, np.inf))[1]:
                ranges[name] = 0, total // weight
    return ranges
