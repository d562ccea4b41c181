"""Read a matrix of genes by cells as a population for each gene."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.arguments import CellOrder, label_order
from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.checks import LARGEST_EXACT, Floats, Noise, shown
from pymc_srn.observations.populations import Population
from pymc_srn.observations.tables.matrices import Matrix, is_anndata, read_matrix
from pymc_srn.observations.tables.options import Options
from pymc_srn.progress import working_on

_AXES = ("rows", "columns")


@working_on("Reading the matrix")
def read_populations(
    table: Any,
    species: str | None = None,
    *,
    genes: str | None = None,
    times: ArrayLike = 0.0,
    noise: Noise | None = None,
    covariates: Mapping[str, Any] | None = None,
    t_start: float = 0.0,
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> dict[Hashable, Population]:
    r"""Read the raw counts of many genes in many cells.

    Parameters
    ----------
    table : path, open file, data frame, array, sparse matrix or AnnData
        A file has a row of headings, and its first column holds the labels of the rows. An empty
        entry or NaN is missing, but what a sparse matrix leaves out is 0. For several species,
        such as unspliced and spliced RNA, give a mapping from each to its table.
    species : str
        What the network calls the counted species, unless `table` is a mapping.
    genes : {"rows", "columns"}, optional
        Which way round the matrix is. By default the genes are the rows, or AnnData's variables.
    times : float or array_like, default 0
        When the cells were read: one time for all, or one for each.
    noise, t_start
        As for `Population`.
    covariates : mapping, optional
        One number for each cell, or one for all. A dict or Series is matched to the cells by label.
    layer : str, optional
        The layer of an AnnData that holds the raw counts; by default its ``X``.
    decimal, encoding, sheet : optional
        As for `read_trajectory`.

    Returns
    -------
    dict
        A `Population` for each gene's label, or for its number if it has none.

    Examples
    --------
    >>> import io, pymc_srn as srn
    >>> file = io.StringIO("gene,a,b,c\nSox2,3,0,\nNanog,1,7,2")
    >>> srn.read_populations(file, species="M")["Sox2"]
    <Population of 3 individuals: 2 readings of M at time 0>
    """
    if isinstance(table, Mapping) == (species is not None):
        raise InputError(
            "Name the counted species, as in species='M'. For several, leave that out and give a "
            "table for each, as in {'U': unspliced, 'S': spliced}."
        )
    if genes not in (None, *_AXES):
        raise InputError(
            f"genes must be 'rows' or 'columns', not {genes!r}.{suggest(genes, _AXES)}"
        )
    options = Options.of({"decimal": decimal, "encoding": encoding, "sheet": sheet})
    matrices = {}
    for name, own in (table if species is None else {species: table}).items():
        matrix = read_matrix(own, layer, options)
        is_across = genes == "columns" or (genes is None and is_anndata(own))
        matrices[name] = matrix.transposed if is_across else matrix
        matrices[name].check_labels()
        _check_raw(matrices[name])
    if not matrices:
        raise InputError("The mapping holds no table.")
    first = next(iter(matrices.values()))
    counts = np.stack([_like(first, own, name) for name, own in matrices.items()], axis=2)

    order = CellOrder(first.columns)
    known = {name: order(f"the covariate {name!r}", x) for name, x in (covariates or {}).items()}
    # What all the genes share is checked once, on cells that have a reading in any of them.
    is_read = ~np.isnan(counts).all(axis=0)
    example = dict(zip(matrices, np.where(is_read, 0.0, np.nan).T, strict=True))
    clock = order("times", times)
    for what, values in (("times", clock), *known.items()):
        if np.ndim(values) and len(values) != counts.shape[1]:
            raise InputError(
                f"{what} has {len(values)} entries, for {counts.shape[1]} cells. If the matrix is "
                "the other way round, say so with genes=."
            )
    like = Population(clock, example, noise=noise, covariates=known, t_start=t_start)
    clock, shared = like.times, (like._sorted._noise, like.covariates, like.t_start)
    return {
        label: object.__new__(Population)._fill(clock, like.species, own, *shared)
        for label, own in zip(first.rows or range(len(counts)), counts, strict=True)
    }


def _check_raw(matrix: Matrix) -> None:
    values = matrix.values
    with np.errstate(invalid="ignore"):
        is_wrong = (values < 0) | (values >= LARGEST_EXACT) | (values % 1 > 0)
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        value = values[row, column]
        fault = "negative" if value < 0 else "too large" if value >= LARGEST_EXACT else "fractional"
        raise InputError(
            f"The count of {matrix.place(row, column)} is {fault}: {shown(value)}. Give raw "
            "counts, which have not been normalised, scaled or logged. In an AnnData they may be "
            "in a layer, which layer= chooses. Give each cell's depth as a covariate of the noise."
        )


def _like(first: Matrix, other: Matrix, name: str) -> Floats:
    """Return a matrix's values, with the genes and the cells in the order of the first."""
    values = other.values
    if values.shape != first.values.shape:
        raise InputError(
            f"The table of {name!r} has the shape {values.shape}, and the first one "
            f"{first.values.shape}. Give all the same genes and cells."
        )
    for axis, (given, wanted) in enumerate(zip(other[1:], first[1:], strict=True)):
        if given is not None and wanted is not None:
            order = label_order(f"the table of {name!r}", given, wanted, "the first table")
            values = values.take(order, axis)
    return values
