import itertools

import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.network.conservation import conserved_totals, null_space


def test_the_null_space_is_exact_and_complete():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = rng.integers(0, 8), rng.integers(1, 9)
        matrix = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.5)
        basis = null_space(matrix)
        assert not (matrix @ basis.T).any()
        rank = np.linalg.matrix_rank(matrix) if matrix.size else 0
        assert len(basis) == shape[1] - rank
        assert not len(basis) or np.linalg.matrix_rank(basis) == len(basis)


def test_totals_are_minimal_and_cover_every_species_found_by_enumeration():
    rng = np.random.default_rng(1)
    candidates = np.array(list(itertools.product(range(4), repeat=6)))
    for _ in range(60):
        matrix = rng.integers(-1, 2, (rng.integers(1, 4), 6))
        laws = conserved_totals(matrix)
        assert (laws >= 0).all() and not (matrix @ laws.T).any()
        found = candidates[~(candidates @ matrix.T).any(axis=1)]
        assert (laws.any(axis=0) >= found.any(axis=0)).all()
        assert all(np.linalg.matrix_rank(matrix[:, law > 0]) == (law > 0).sum() - 1 for law in laws)


def test_an_enzyme_has_two_totals():
    network = srn.Network("E + S <-> C @ a, b\nC -> E + P @ c")
    assert sorted(conserved_totals(network.stoichiometry).tolist()) == [[0, 1, 1, 1], [1, 0, 1, 0]]


def test_weights_too_large_for_int64_are_refused():
    network = srn.Network("\n".join(f"A{i} -> 1000000 A{i + 1} @ k" for i in range(4)))
    with pytest.raises(srn.InputError, match="smaller coefficients"):
        null_space(network.stoichiometry)
