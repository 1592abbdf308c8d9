"""How far an ABC posterior lies from the one at a tolerance of zero, judged by its residuals.

Each parameter's mean and variance are regressed on the particles' residuals, and on their squared
distance, and are extrapolated to a perfect match. Nothing is moved, as an adjustment would do: the
size of the change is the estimate.
"""

from typing import NamedTuple

import numpy as np

from jabc.numerics.ridge import decompose

# In root mean squares: a residual is clipped here, so that no outlier decides a slope.
_REACH = 5.0
# With more residuals, their squared length and the squared distance stand in for their squares.
_MAX_SQUARED = 4
# A line would take a variance through zero, so it is followed only down to this share.
_LEAST_FACTOR = 0.25


class ToleranceError(NamedTuple):
    """For each parameter, in the sds that it would have at a tolerance of zero."""

    shifts: np.ndarray
    # The sd now, over that one.
    widths: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.abs(self.shifts), np.abs(self.widths - 1))


def standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = values - weights @ values
    spreads = np.sqrt(weights @ centred**2)
    return centred / np.where(spreads > 1e-12 * np.abs(values).max(axis=0), spreads, np.inf)


class _Regression:
    """Weighted least squares on a design (n, k), as seen from the design's origin."""

    def __init__(self, design: np.ndarray, weights: np.ndarray) -> None:
        centre, self._roots = weights @ design, np.sqrt(weights)[:, None]
        variances, self._left, right = decompose((design - centre) * self._roots, (1e-9, 1e-9))
        # The prediction at the origin, less the mean, is `pull @ targets`.
        self.pull = -self._roots[:, 0] * (self._left @ (centre @ right / np.sqrt(variances)))
        # A fit follows the noise of its heaviest and farthest rows, whose residuals are too small.
        leverages = weights + np.einsum("ij,ij->i", self._left, self._left)
        self._inflation = 1 / (self._roots * np.sqrt(np.maximum(1 - leverages, 0.05))[:, None])

    def residuals(self, centred: np.ndarray) -> np.ndarray:
        rows = centred * self._roots
        return (rows - self._left @ (self._left.T @ rows)) * self._inflation


def _change(
    line: _Regression, curve: _Regression, centred: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each target's change from its mean to the origin, and its residuals.

    The line's part and the curve's each count only as far as they exceed their noise, by a margin
    that allows for the largest of many targets being reported.
    """
    residuals, margin = curve.residuals(centred), 6 + 2 * np.log(centred.shape[1])
    pulls = np.stack([line.pull, curve.pull - line.pull])
    parts, variances = pulls @ centred, pulls**2 @ residuals**2
    kept = np.maximum(1 - margin * variances / np.maximum(parts**2, 1e-300), 0)
    return np.sum(parts * np.sqrt(kept), axis=0), residuals


def relative(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In units of their root mean squares, which leaves the origin where it is."""
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    return np.clip(columns / np.sqrt(weights @ columns**2 + 1e-300), -_REACH, _REACH)


def tolerance_error(
    values: np.ndarray, weights: np.ndarray, residuals: np.ndarray, distances: np.ndarray
) -> ToleranceError:
    """For parameters (n, p), weights that sum to one, residuals (n, k) and distances (n, m)."""
    linear = relative(residuals, weights)
    if 0 < linear.shape[1] <= _MAX_SQUARED:
        squares = linear**2
    else:
        lengths = np.linalg.norm(residuals, axis=1)
        squares = relative(np.column_stack([lengths, distances]), weights) ** 2
    line, curve = _Regression(linear, weights), _Regression(np.hstack([linear, squares]), weights)
    shifts, errors = _change(line, curve, standardised(values, weights))
    variances = weights @ errors**2
    ratios = np.minimum(errors**2 / np.where(variances > 0, variances, 1), _REACH**2)
    growth, _ = _change(line, curve, ratios - weights @ ratios)
    factors = np.maximum(1 + growth, _LEAST_FACTOR)
    sds = np.sqrt(np.where(variances > 0, np.maximum(variances * factors, 1e-12), 1))
    return ToleranceError(-shifts / sds, 1 / sds)
