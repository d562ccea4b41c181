"""Find which variables and which terms of a model's density belong to each label of a dimension."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable, ancestors

from pymc_srn.errors import InputError, suggest
from pymc_srn.sampling.density import Density
from pymc_srn.sampling.numpy_mode import NUMPY
from pymc_srn.sampling.space import Space

_NUDGE = 0.3  # the sd of the moves that show what a term depends on
_UNMOVED = 1e-6  # a change of a term that a solver's own error may make
_TOGETHER = "Leave out by= to fit the model as a whole."


def sources_of(model: pm.Model) -> list[Variable]:
    """Return what adds terms to a model's log density."""
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]


class Terms(Density):
    """A model's log density term by term, with the gradient of their sum."""

    def at(self, point: np.ndarray, gradient: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the terms of each of the model's `sources_of`, and the gradient if it is asked."""
        with np.errstate(all="ignore"):
            found = self._function(gradient)(*self.space.values(point))
        sources = len(sources_of(self.model))
        return found[:sources], np.concatenate([np.zeros(0), *map(np.ravel, found[sources:])])

    def _compiled(self, gradient: bool) -> Any:
        terms = self.model.logp(sources_of(self.model), sum=False)
        outputs = [pm.pytensorf.rewrite_pregrad(term) for term in terms]
        if gradient:
            total = pt.add(0.0, *(term.sum() for term in outputs))
            outputs += pytensor.grad(total, self.model.value_vars, disconnected_inputs="ignore")
        # PyMC's check of a parameter would fail all the terms if one did. Without it, one is NaN.
        mode = NUMPY.including("local_remove_check_parameter")
        return pytensor.function(
            self.model.value_vars, outputs, mode=mode, on_unused_input="ignore"
        )


class Separation(NamedTuple):
    """The shares of the fits in a model's density."""

    places: np.ndarray  # (fit, variable) in a point of the whole model
    owners: list[np.ndarray]  # by source, each term's fit, or their number for a constant term

    def summed(self, terms: list[np.ndarray], sources: slice = slice(None)) -> np.ndarray:
        """Return the sum of each fit's terms."""
        count = len(self.places)
        pairs = zip(self.owners[sources], terms[sources], strict=True)
        sums = (np.bincount(owners, np.ravel(own), count + 1)[:count] for owners, own in pairs)
        return sum(sums, np.zeros(count))


def places_by(model: pm.Model, space: Space, by: str) -> np.ndarray:
    """Return the places (fit, variable), or refuse a model whose variables do not separate."""
    if not isinstance(by, str) or by not in model.dim_lengths:
        raise InputError(f"by={by!r} is no dimension of the model.{suggest(by, model.dim_lengths)}")
    count, found = int(model.dim_lengths[by].eval(mode=NUMPY)), []
    for rv, places in zip(model.free_RVs, space.places(), strict=True):
        dims = tuple(model.named_vars_to_dims.get(rv.name) or ())
        if not rv.dtype.startswith("float"):
            raise InputError(f"by= needs continuous variables, and {rv.name!r} is not. {_TOGETHER}")
        if dims.count(by) != 1 or places.shape[dims.index(by)] != count:
            raise InputError(
                f"The variable {rv.name!r} is shared among the labels of {by!r}, so their fits are "
                f"not independent. Give it dims={by!r}, or fix it. {_TOGETHER}"
            )
        found.append(np.moveaxis(places, dims.index(by), 0).reshape(count, -1))
    return np.hstack(found)


def separate(density: Terms, by: str, places: np.ndarray, origin: np.ndarray) -> Separation:
    """Find the owner of each term, and refuse a term that has two.

    For each bit, the fits whose numbers have it set are moved, and then the others. A term that
    belongs to one fit moves with just one of the two, which gives that bit of its owner.
    """
    model, count = density.model, len(places)
    moved = origin + _NUDGE * np.random.default_rng(0).standard_normal(len(origin))
    before = [np.array(own) for own in density.at(origin, False)[0]]

    def changes(is_moved: np.ndarray) -> list[np.ndarray]:
        point = origin.copy()
        point[places[is_moved]] = moved[places[is_moved]]
        pairs = zip(density.at(point, False)[0], before, strict=True)
        return [~np.isclose(*pair, 0, _UNMOVED, equal_nan=True).ravel() for pair in pairs]

    owners = [np.zeros(own.size, np.int64) for own in before]
    is_owned = [np.zeros(own.size, dtype=bool) for own in before]
    for bit in range(max((count - 1).bit_length(), 1)):
        is_set = np.arange(count) >> bit & 1 == 1
        for index, pair in enumerate(zip(changes(is_set), changes(~is_set), strict=True)):
            if (pair[0] & pair[1]).any():
                raise _shared(model, sources_of(model)[index], by)
            owners[index] += pair[0].astype(np.int64) << bit
            is_owned[index] |= pair[0] | pair[1]

    for index, source in enumerate(sources_of(model)):
        # A term that did not move, as that of impossible data, is known by its place alone.
        by_place = np.full(before[index].shape, count)
        dims = tuple(model.named_vars_to_dims.get(source.name) or ())[: by_place.ndim]
        if by in dims and by_place.shape[dims.index(by)] == count:
            by_place = np.indices(by_place.shape)[dims.index(by)]
        owners[index] = np.where(is_owned[index], owners[index], by_place.ravel())
        if not np.isfinite(before[index].ravel()[owners[index] == count]).all():
            raise InputError(
                f"Part of {source.name!r} is impossible at the initial point, so it is not known "
                f"to which label of {by!r} it belongs. Check its data, or give initvals."
            )
    return Separation(places, owners)


def _shared(model: pm.Model, source: Variable, by: str) -> InputError:
    free = set(model.free_RVs)
    used = set(ancestors(source.owner.inputs, blockers=free))
    names = ", ".join(repr(rv.name) for rv in model.free_RVs if rv in used or rv is source)
    return InputError(
        f"One term of {source.name!r} depends on several labels of {by!r}, through {names}. So "
        f"their fits are not independent. {_TOGETHER}"
    )
