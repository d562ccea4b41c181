"""Matrices that remember how they were made, so that a gradient can go back through them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy import linalg

_serials = count()


class Matrix:
    """A value, and the function from its adjoint to those of the matrices that it was made from."""

    __slots__ = ("parents", "pullback", "serial", "value")

    def __init__(
        self, value: np.ndarray, parents: Sequence[Matrix] = (), pullback: Callable = lambda _: ()
    ) -> None:
        self.value, self.parents, self.pullback = value, parents, pullback
        self.serial = next(_serials)

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(self.value + other.value, (self, other), lambda bar: (bar, bar))

    def __mul__(self, factor: float) -> Matrix:
        return Matrix(self.value * factor, (self,), lambda bar: (bar * factor,))

    def __matmul__(self, other: Matrix) -> Matrix:
        left, right = self.value, other.value
        return Matrix(left @ right, (self, other), lambda bar: (bar @ right.T, left.T @ bar))

    def __getitem__(self, index: Any) -> Matrix:
        """Take some entries, none of them twice."""

        def pullback(bar: np.ndarray) -> tuple[np.ndarray]:
            whole = np.zeros(self.value.shape)
            whole[index] = bar
            return (whole,)

        return Matrix(self.value[index], (self,), pullback)

    def rearranged(self, shape: Sequence[int], axes: Sequence[int]) -> Matrix:
        """Reshape, transpose and flatten."""
        moved, back = self.value.reshape(shape).transpose(axes), np.argsort(axes)
        return Matrix(
            moved.ravel(),
            (self,),
            lambda bar: (bar.reshape(moved.shape).transpose(back).reshape(self.value.shape),),
        )

    def inverse(self) -> Matrix:
        found = np.linalg.inv(self.value)
        return Matrix(found, (self,), lambda bar: (-found.T @ bar @ found.T,))

    def exponential(self) -> Matrix:
        def pullback(bar: np.ndarray) -> tuple[np.ndarray]:
            return (linalg.expm_frechet(self.value.T, bar, compute_expm=False, check_finite=False),)

        return Matrix(linalg.expm(self.value), (self,), pullback)


def joined(parts: Sequence[Matrix], axis: int) -> Matrix:
    """Concatenate matrices."""

    def pullback(bar: np.ndarray) -> list[np.ndarray]:
        return np.split(bar, np.cumsum([part.value.shape[axis] for part in parts[:-1]]), axis)

    return Matrix(np.concatenate([part.value for part in parts], axis), parts, pullback)


def gradient(source: Matrix, adjoints: dict[Matrix, np.ndarray]) -> np.ndarray:
    """Return the adjoint of a matrix, given those of some that were made from it."""
    needed, pending = {source}, list(adjoints)
    while pending:
        if (node := pending.pop()) not in needed:
            needed.add(node)
            pending += node.parents
    for node in sorted(needed - {source}, key=lambda node: -node.serial):
        for parent, bar in zip(node.parents, node.pullback(adjoints.pop(node)), strict=True):
            adjoints[parent] = adjoints[parent] + bar if parent in adjoints else bar
    return adjoints[source]
