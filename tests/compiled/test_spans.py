import numba
import numpy as np
import pytest

from pymc_srn.compiled.spans import address_of, at, floats_at


def read(array, offset, index):
    return at(array, offset)[index]


def write(array, offset, index):
    at(at(array, 1), offset - 1)[index] = 7


def test_a_span_is_the_flat_array_from_an_offset_on():
    array = np.arange(6.0).reshape(2, 3)
    compiled = numba.njit(read)
    assert [compiled(array, 2, index) for index in (-2, 0, 3)] == [0, 2, 5]
    assert numba.njit(lambda a: len(at(a, 2)))(array) == 4
    numba.njit(write)(array, 4, 1)
    assert array[1, 2] == 7


def test_an_address_and_a_shape_give_the_array_back():
    array = np.arange(6.0)
    assert numba.njit(lambda a: floats_at(address_of(at(a, 2)), (2, 2))[1, 0])(array) == 4


@pytest.mark.parametrize("access", [read, write])
def test_with_bounds_checking_a_span_ends_where_its_array_does(access, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    compiled, array = numba.njit(access), np.arange(10)[2:8]
    for index in (-2, 3):
        compiled(array, 2, index)
    for index in (-3, 4):
        with pytest.raises(IndexError):
            compiled(array, 2, index)
