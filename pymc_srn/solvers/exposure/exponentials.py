"""Exponentials of many small matrices at once, and their adjoints."""

import numpy as np

_TERMS = 14  # of the series, which reach the rounding of a double for a norm of a half


def exponential(matrices: np.ndarray) -> np.ndarray:
    """Return ``exp`` of matrices ``[..., n, n]`` that have no negative entry off their diagonals.

    Nothing is subtracted, so a small probability keeps its precision and a zero stays one.
    """
    return _series_and_squares(matrices, np.abs(matrices).sum(axis=-1).max(axis=-1, initial=0.0))


def exponential_adjoint(matrices: np.ndarray, result_bar: np.ndarray) -> np.ndarray:
    """Take the adjoint of the exponentials back to the matrices."""
    size = matrices.shape[-1]
    block = np.zeros((*matrices.shape[:-2], 2 * size, 2 * size))
    block[..., :size, :size] = block[..., size:, size:] = matrices.mT
    block[..., :size, size:] = result_bar  # in which the result is linear, whatever its norm
    norms = np.abs(matrices).sum(axis=-1).max(axis=-1, initial=0.0)
    return _series_and_squares(block, norms)[..., :size, size:]


def _series_and_squares(matrices: np.ndarray, norms: np.ndarray) -> np.ndarray:
    size, halvings = matrices.shape[-1], np.ceil(np.log2(np.maximum(2 * norms, 1.0))).astype(int)
    # States that lie many steps apart need as many factors to be joined at all.
    halvings = np.maximum(halvings, (size // _TERMS).bit_length())
    small, identity = matrices / 2.0 ** halvings[..., None, None], np.eye(size)
    shift = -small.diagonal(axis1=-2, axis2=-1).min(axis=-1)[..., None, None]
    shifted, found = small + shift * identity, identity
    for power in range(_TERMS, 0, -1):
        found = identity + shifted @ found / power
    found = found * np.exp(-shift)
    for done in range(halvings.max(initial=0)):
        is_left = halvings > done
        found[is_left] = found[is_left] @ found[is_left]
    return found
