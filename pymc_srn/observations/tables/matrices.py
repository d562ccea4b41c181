"""A matrix of counts with its labels, from a file, a data frame, an array or AnnData."""

import os
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_srn.arguments import check_size
from pymc_srn.errors import InputError
from pymc_srn.observations.checks import Floats, shown
from pymc_srn.observations.tables import files
from pymc_srn.observations.tables.cell_labels import SUMMARY
from pymc_srn.observations.tables.columns import Head, file_grid
from pymc_srn.observations.tables.options import Options
from pymc_srn.observations.values.numerals import MISSING, Numerals, as_texts, is_number

_FEWER = "Select some genes or cells first."


class Matrix(NamedTuple):
    """Numbers, with NaN for those that are missing. An axis without labels has None."""

    values: Floats
    rows: Sequence[Hashable] | None
    columns: Sequence[Hashable] | None

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.values.T, self.columns, self.rows)

    def place(self, row: int, column: int) -> str:
        """Name an entry of a matrix whose rows are genes."""
        gene = row if self.rows is None else self.rows[row]
        cell = column if self.columns is None else self.columns[column]
        return f"the gene {shown(gene)} in the cell {shown(cell)}"

    def check_labels(self) -> None:
        """Refuse a gene that has two rows, and a row or a column that sums up the others."""
        for label in (*(self.rows or ()), *(self.columns or ())):
            if isinstance(label, str) and SUMMARY.fullmatch(label.strip()):
                raise InputError(
                    f"{shown(label)} seems to sum up the other genes or cells. Remove it or, if it "
                    "is one of them, rename it."
                )
        repeated = [label for label, n in Counter(self.rows or ()).items() if n > 1]
        if repeated:
            raise InputError(
                f"The gene {shown(repeated[0])} appears twice. Give each its own label; if these "
                "are the labels of the cells, the matrix is the other way round: see genes=."
            )


def is_anndata(table: Any) -> bool:
    """Say whether a table is an AnnData, without importing that package."""
    return all(hasattr(table, name) for name in ("X", "obs_names", "var_names"))


def read_matrix(table: Any, layer: str | None, options: Options) -> Matrix:
    """Return a table as it lies; that of AnnData has a row for each cell."""
    if layer is not None and not is_anndata(table):
        raise InputError("layer= chooses a matrix of an AnnData, and this is none. Leave it out.")
    if isinstance(table, str | os.PathLike) or hasattr(table, "read"):
        return _of_file(table, options)
    if options != Options():
        raise InputError("decimal=, encoding= and sheet= are for files. Leave them out.")
    if is_anndata(table):
        if layer is not None and layer not in table.layers:
            raise InputError(f"There is no layer {layer!r}. The layers are {list(table.layers)}.")
        values = _dense(table.X if layer is None else table.layers[layer])
        return Matrix(values, list(table.obs_names), list(table.var_names))
    if hasattr(table, "columns"):
        return _of_frame(table)
    return Matrix(_dense(table), None, None)


def _dense(array: Any) -> Floats:
    if sparse.issparse(array):
        check_size(np.prod(array.shape, dtype=float), "The whole matrix", _FEWER)
        array = array.toarray()
    try:
        values = np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not values.size:
        raise InputError(
            "Give a matrix of numbers with a gene and a cell at least: a file, a data frame, an "
            f"array, a sparse matrix or an AnnData. Got {shown(array)}."
        )
    return np.asarray(values)


def _of_frame(frame: Any) -> Matrix:
    import pandas as pd

    def is_numeric(column: Any) -> bool:
        return pd.api.types.is_numeric_dtype(column.dtype)

    is_numbered = isinstance(frame.index, pd.RangeIndex)
    if is_numbered and frame.shape[1] > 1 and not is_numeric(frame.iloc[:, 0]):
        frame = frame.set_index(frame.columns[0])
    rows, columns = list(frame.index), []
    for heading, column in frame.items():
        if is_numeric(column):
            columns.append(column.to_numpy(float, na_value=np.nan))
        else:
            texts, what = as_texts(column.to_numpy(object)), f"The count in {shown(heading)}"
            columns.append(Numerals().floats(texts, what, lambda r: f"row {shown(rows[r])}"))
    return Matrix(_dense(np.transpose(columns)), rows, list(frame.columns))


def _of_file(file: Any, options: Options) -> Matrix:
    data, name = files.load(file, options)
    found = file_grid(data, name, options, _first_row_of_counts)
    if found is None:
        raise InputError(
            f"{name} holds no matrix. It needs a row of headings, and below it rows that have a "
            "label and then counts."
        )
    table, above = found
    headings = next((row for row in reversed(above) if sum(map(bool, row)) > 0), [])
    labels, *columns = table.columns
    headings = [text.strip() for text in headings]
    while headings and not headings[-1]:
        headings.pop()
    # R's write.table leaves out the heading of the labels, so it has one heading less.
    if len(headings) != len(columns) or not headings[0]:
        headings = headings[1:]
    if len(headings) < len(columns):
        raise InputError(
            f"{name} has {len(headings)} headings above {len(columns)} columns of counts. Give "
            "each column its own."
        )
    if "" in labels:
        place = table.source.place(labels.tolist().index(""))
        raise InputError(f"The first field at {place} is empty. Give each row its label there.")
    numerals = Numerals(columns, table.separator, options.decimal)
    remedy = "Correct it or, if the column holds no counts, remove it. Labels go in the first."
    values = np.full((len(labels), len(headings)), np.nan)
    for index, column in enumerate(columns):
        what = f"The count in {shown(headings[index])}"
        texts = np.where(column == "", "nan", column).astype(column.dtype)
        values[:, index] = numerals.floats(texts, what, table.source.place, remedy)
    return Matrix(values, labels.tolist(), headings)


def _first_row_of_counts(head: Head) -> int | None:
    """Find the first row below the headings, which may be numbers themselves."""
    is_below = False
    for index, row in enumerate(head):
        fields = [text.strip() for text in row]
        if sum(map(bool, fields)) < 2 and not (is_below and len(fields) > 1 and fields[0]):
            continue
        rest = [text for text in fields[1:] if text.casefold() not in MISSING]
        if is_below and sum(map(is_number, rest)) >= len(rest) / 2:
            return index
        is_below = not fields[0].startswith("# ")
    return None
