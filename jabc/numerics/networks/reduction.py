"""Sufficient dimension reduction: the few combinations of many inputs that the targets move.

A network that is given hundreds of noisy statistics fits their noise before it has found those.
"""

import numpy as np
import scipy

_NUM_WAVES, _ROWS_PER_COLUMN = 200, 4
# The scale of a combination that shows no sign of moving. It is not zero, so nothing is lost.
_FLOOR = 0.03


def mixing(
    inputs: np.ndarray, targets: np.ndarray, importance: np.ndarray, is_used: np.ndarray
) -> np.ndarray | None:
    """A matrix that turns the used inputs into canonical variates, scaled by their correlations.

    Those are with smooth functions of the targets. None if the rows are too few to find them.
    """
    (count, dimension), rng = targets.shape, np.random.default_rng(0)
    effective = importance.sum() ** 2 / np.sum(importance**2)
    size = int(min(_NUM_WAVES, effective / (4 * _ROWS_PER_COLUMN)))
    if effective < _ROWS_PER_COLUMN * (is_used.sum() + size + dimension):
        return None
    ranks = scipy.stats.rankdata(targets, axis=0) / count
    frequencies = rng.normal(size=(dimension, size)) * rng.uniform(1.5, 10, size) / dimension**0.5
    waves = np.cos(ranks @ frequencies + rng.uniform(0, 2 * np.pi, size))

    def whitened(table: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        shares = importance / importance.sum()
        table = (table - shares @ table) * np.sqrt(shares)[:, None]
        values, vectors = np.linalg.eigh(table.T @ table)
        matrix = vectors / np.sqrt(np.maximum(values, 0) + ridge)
        return table @ matrix, matrix

    basis, (scores, matrix) = (
        whitened(np.hstack([ranks, waves]), 1e-5)[0],
        whitened(inputs[:, is_used], 1e-3),
    )
    cross = basis.T @ scores
    squares, axes = np.linalg.eigh(cross.T @ cross)
    # The largest squared correlation that noise alone gives.
    chance = (np.linalg.norm(basis) + np.linalg.norm(scores)) ** 2 / effective
    found = np.eye(len(is_used))
    scales = np.maximum(np.maximum(squares - chance, 0) ** 0.25, _FLOOR)
    found[np.ix_(is_used, is_used)] = matrix @ axes * scales
    return found
