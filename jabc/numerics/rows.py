"""Matrices that may be too large to copy, and are then read a few rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# A larger matrix is not kept, but made again whenever its rows are needed.
_MAX_KEPT = 30_000_000
_NUMBERS_PER_BLOCK, _ROWS_PER_BLOCK = 2**20, 2**16


class Streamed:
    """A matrix of which `read(indices)` makes any rows. Indexing it gives an array."""

    def __init__(self, read: Callable[[np.ndarray], np.ndarray], count: int) -> None:
        self._read, first = read, read(np.arange(min(count, 1)))
        self._indices, self.shape = np.arange(count), (count, first.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        indices = self._indices[rows]
        return self._read(indices.ravel()).reshape(*indices.shape, self.shape[1])


Matrix = np.ndarray | Streamed


def blocks(matrix: Matrix, max_rows: int = _ROWS_PER_BLOCK) -> Iterator[slice]:
    """At least one, so that a function of no rows still gives its shape."""
    size = int(np.clip(_NUMBERS_PER_BLOCK // max(matrix.shape[1], 1), 1, max_rows))
    return (slice(start, start + size) for start in range(0, max(len(matrix), 1), size))


def applied(
    function: Callable[[np.ndarray], np.ndarray], matrix: Matrix, max_rows: int = _ROWS_PER_BLOCK
) -> np.ndarray:
    """The result of a function that treats each row on its own."""
    found = None
    for rows in blocks(matrix, max_rows):
        part = function(matrix[rows])
        if found is None:
            found = np.empty((len(matrix), *part.shape[1:]), part.dtype)
        found[rows] = part
    assert found is not None
    return found


def matrix_of(read: Callable[[np.ndarray], np.ndarray], count: int, cost: int = 1) -> Matrix:
    """An array if that is small enough to keep. Reading a row takes up `cost` numbers."""
    streamed = Streamed(read, count)
    if count * streamed.shape[1] > _MAX_KEPT:
        return streamed
    return applied(np.asarray, streamed, min(_NUMBERS_PER_BLOCK // cost + 1, _ROWS_PER_BLOCK))


def take(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """`rows` are indices."""
    return matrix_of(lambda own: matrix[rows[own]], len(rows))


def joined(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return matrix_of(lambda rows: np.hstack([each[rows] for each in parts]), len(parts[0]))


def stacked(parts: list[Matrix]) -> Matrix:
    ends = np.cumsum([0, *map(len, parts)])

    def read(rows: np.ndarray) -> np.ndarray:
        owners = np.searchsorted(ends, rows, "right") - 1
        found = [part[rows[owners == n] - ends[n]] for n, part in enumerate(parts)]
        return np.vstack(found)[np.argsort(np.argsort(owners, kind="stable"))]

    return parts[0] if len(parts) == 1 else matrix_of(read, ends[-1])


def thinned(matrix: Matrix, max_numbers: float, fewest: int = 1) -> np.ndarray:
    """The indices of evenly spaced rows, with about so many numbers in all."""
    count = int(min(len(matrix), max(max_numbers / max(matrix.shape[1], 1), fewest)))
    return np.arange(count) * len(matrix) // max(count, 1)
