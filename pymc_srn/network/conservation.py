"""Conservation laws: weighted totals of the counts that no reaction changes."""

from math import gcd, lcm

import numpy as np

from pymc_srn.errors import InputError

_Row = dict[int, int]


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Return independent integer vectors, as rows, that span ``{c : matrix @ c = 0}``.

    Elimination runs on sparse rows of Python integers, so the result is exact. Each vector is
    positive in one column where all the others are 0, and has no common divisor.
    """
    matrix = np.asarray(matrix, dtype=np.int64)
    width = matrix.shape[1]
    pivots: dict[int, _Row] = {}
    for dense in matrix:
        row = {int(column): int(dense[column]) for column in np.flatnonzero(dense)}
        for column in [column for column in row if column in pivots]:
            row = _eliminate(row, pivots[column], column)
        if row:
            column = min(row)
            for other, earlier in pivots.items():
                if column in earlier:
                    pivots[other] = _eliminate(earlier, row, column)
            pivots[column] = row

    basis = np.zeros((width - len(pivots), width), dtype=np.int64)
    free = (column for column in range(width) if column not in pivots)
    for vector, column in zip(basis, free, strict=True):
        tied = {pivot: row for pivot, row in pivots.items() if column in row}
        scale = lcm(*(row[pivot] for pivot, row in tied.items()))
        entries = {pivot: -row[column] * scale // row[pivot] for pivot, row in tied.items()}
        entries = _primitive(entries | {column: scale})
        if max(map(abs, entries.values())) >= 2**63:
            raise InputError(
                "A conserved total weighs one species over 2^63 times another. Use smaller"
                " coefficients in the reactions."
            )
        vector[list(entries)] = list(entries.values())
    return basis


def _eliminate(row: _Row, pivot: _Row, column: int) -> _Row:
    combined = {index: value * pivot[column] for index, value in row.items()}
    for index, value in pivot.items():
        combined[index] = combined.get(index, 0) - value * row[column]
    return _primitive(combined)


def _primitive(row: _Row) -> _Row:
    divisor = gcd(*row.values())
    return {index: value // divisor for index, value in row.items() if value}


def conserved_totals(stoichiometry: np.ndarray) -> np.ndarray:
    """Return non-negative conservation laws, as rows, covering every species that has one.

    Each law is minimal: no other involves only some of its species. There can be exponentially
    many minimal laws, so not all of them are returned.
    """
    stoichiometry = np.asarray(stoichiometry, dtype=np.int64)
    basis = null_space(stoichiometry)
    laws = basis[(basis >= 0).all(axis=1)]
    involved = np.flatnonzero(basis.any(axis=0))
    for position, species in enumerate(involved):
        if not laws[:, species].any():
            support = involved[_minimal_support(stoichiometry[:, involved], position)]
            if len(support):
                law = np.zeros_like(basis[:1])
                law[:, support] = null_space(stoichiometry[:, support])
                laws = np.vstack([laws, law])
    return laws


def _minimal_support(stoichiometry: np.ndarray, species: int) -> np.ndarray:
    """Find the species of a minimal law that holds a given one, as a vertex of a linear program."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    reactions, width = stoichiometry.shape
    bounds = [(1, 1) if index == species else (0, None) for index in range(width)]
    result = linprog(
        np.ones(width),
        A_eq=stoichiometry,
        b_eq=np.zeros(reactions),
        bounds=bounds,
        method="highs-ds",
    )
    return np.flatnonzero(result.x > 1e-9) if result.success else np.empty(0, dtype=np.intp)
