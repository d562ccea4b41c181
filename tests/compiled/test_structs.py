import ctypes
import gc
import pickle

import numba
import numpy as np
import pytest

from pymc_srn.compiled.arena import discard, floats, ints, new_arena, release, release_last, reserve
from pymc_srn.compiled.linking import call, link, named_words
from pymc_srn.compiled.spans import Floats, Floats2, Ints, address_of, at
from pymc_srn.compiled.structs import EMPTY, Struct, on_stack, reference_to


class Inner(Struct):
    counts: Ints
    scale: float


class Outer(Struct):
    offset: int
    inner: Inner
    note: str
    matrix: Floats2
    out: Floats = EMPTY


class Flat(Struct):
    mutable = True
    number: int
    vector: Floats
    matrix: Floats2


outer_at, new_flat = reference_to(Outer), on_stack(Flat)


def example():
    inner = Inner(np.array([[1, 2], [3, 4]]), 0.5)
    return Outer(10, inner, "for Python alone", matrix=np.arange(6.0).reshape(2, 3))


@numba.njit
def total(outer):
    inner = outer.inner
    value = outer.offset + inner.scale * inner.counts[len(inner.counts) - 1] + outer.matrix[1, 2]
    for i in range(len(outer.out)):
        outer.out[i] = value
    return value


def test_a_kernel_reads_every_kind_of_field_and_writes_through_to_the_arrays():
    outer = example()
    gc.collect()
    assert total(outer) == 10 + 0.5 * 4 + 5
    assert numba.njit(lambda address: total(outer_at(address)))(outer.address) == 17
    other = outer.replace(offset=0, out=np.zeros(2))
    total(other)
    assert (other.out.tolist(), other.note, outer.offset) == ([7, 7], outer.note, 10)


def test_a_pickled_structure_points_to_its_own_arrays():
    outer = example()
    copy = pickle.loads(pickle.dumps(outer))
    outer.matrix[:], outer.inner.counts[:] = 0, 0
    assert (total(outer), total(copy), len(copy.out)) == (10, 17, 0)


@pytest.mark.parametrize(
    "matrix", [np.zeros((2, 3), np.float32), np.zeros(6), np.zeros((3, 2)).T, np.zeros((2, 3), int)]
)
def test_an_array_that_a_kernel_would_misread_is_refused(matrix):
    with pytest.raises(TypeError, match="'matrix' must be a contiguous"):
        example().replace(matrix=matrix)


def test_fields_must_be_known_and_complete():
    with pytest.raises(TypeError, match="no field 'ofset'"):
        example().replace(ofset=1)
    with pytest.raises(AttributeError, match="scale"):
        Inner(np.arange(2))


def test_a_kernel_may_assign_only_to_a_mutable_structure():
    def assign(outer):
        outer.offset = 1

    with pytest.raises(Exception, match="must be declared mutable"):
        numba.njit(assign)(example())


def test_python_can_read_a_structure_that_a_kernel_made():
    seen = []

    @ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)
    def callback(address, extra):
        flat = Flat.read(address)
        seen.extend([flat.number + extra, flat.vector.tolist(), flat.matrix.shape])
        flat.vector[0] = -1
        return 5

    @numba.njit
    def make(function, array):
        flat = new_flat()
        flat.number, flat.vector = 3, at(array, 1)
        return call(function, address_of(flat), 4)

    array = np.arange(3.0)
    assert make(ctypes.cast(callback, ctypes.c_void_p).value, array) == 5
    assert (seen, array[1]) == ([7, [1, 2], (0, 0)], -1)


def test_named_words_follow_their_array():
    words = np.array([1, 2])
    find = named_words("pymc_srn_test_words", words)
    second = numba.njit(lambda: find()[1])
    assert second() == 2
    words[1] = 9
    assert second() == 9


def test_an_arena_gives_zeros_frees_in_order_and_survives_a_refusal():
    link(reserve)
    link(discard)

    @numba.njit
    def use(size):
        arena = new_arena()
        matrix, numbers = floats(arena, (2, 3), True), ints(arena, (size,), False)
        found = matrix.sum(), len(numbers), arena.failed, release_last(arena)
        release(arena)
        return found, arena.last + arena.failed

    assert use(4) == ((0.0, 4, 0, True), 0)
    assert use(2**59) == ((0.0, 2**59, 1, False), 0)
