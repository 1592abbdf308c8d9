"""Levenberg-Marquardt for many profiles at once; each leaves as soon as it has converged."""

from typing import Any, NamedTuple

import numpy as np

from jabc.ccf._profile import Array
from jabc.ccf._shapes import CUBIC, HALF_NORMAL, MAX_SKEWNESS, root_of
from jabc.ccf._sums import Batch, Sums

# The size of the last step, in units of the line's depth and width. That step is still taken.
TOLERANCE = 1e-6
_MAX_STEPS = 150
# The least share of the Gauss-Newton curvature in γ that a step relies on.
MIN_CURVATURE = 0.1


class Solution(NamedTuple):
    """The profiles are on the last axis."""

    parameters: Array
    cost: Array
    gram: Array
    cusp: Array
    converged: Any

    def improve(self, rows: Any, other: "Solution") -> None:
        """Take over each of `other`, which is for `rows`, that fits better."""
        margin = np.where(other.converged == self.converged[rows], 0.0, 1e-9)
        margin = np.where(other.converged, margin, -margin)
        better = (other.cost < self.cost[rows] * (1 + margin)) | np.isnan(self.cost[rows])
        for mine, theirs in zip(self, other, strict=True):
            mine[..., rows[better]] = theirs[..., better]


def eliminate(matrix: Array, right: Array) -> None:
    """Make each system upper triangular, in place. LAPACK is slow on many small ones."""
    for i in range(len(matrix) - 1):
        factor = matrix[i, i + 1 :] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= factor[:, None] * matrix[i, i + 1 :]
        right[i + 1 :] -= np.expand_dims(factor, tuple(range(1, right.ndim - 1))) * right[i]


def substitute(matrix: Array, right: Array) -> Array:
    for i in reversed(range(len(matrix))):
        for j in range(i + 1, len(matrix)):
            right[i] -= matrix[i, j] * right[j]
        right[i] /= matrix[i, i]
    return right


def _skewness_step(gamma: Array, pull: Array, curvature: Array, cusp: Array) -> Array:
    """The step in γ, once the other parameters are eliminated.

    The kurtosis grows as |γ|^(4/3), so the cost has a term whose curvature is infinite at 0.
    Where that term is convex Newton's steps overshoot, so its cubic in the root is solved exactly.
    """
    root = root_of(gamma)
    newton = pull / np.maximum(curvature + cusp / (3 * CUBIC * root**2), MIN_CURVATURE * curvature)
    third = cusp / (3 * CUBIC * curvature)
    level = root**3 + (pull + cusp * root) / (CUBIC * curvature)
    target = 2 * np.sqrt(third) * np.sinh(np.arcsinh(level / (2 * third * np.sqrt(third))) / 3)
    step = np.where(third > 1e-30, CUBIC * target**3 - gamma, newton)
    lowest = np.maximum(gamma - np.minimum(0.8 * (HALF_NORMAL + gamma), 0.5), -MAX_SKEWNESS)
    highest = np.minimum(gamma + np.minimum(0.8 * (HALF_NORMAL - gamma), 0.5), MAX_SKEWNESS)
    return np.clip(gamma + step, lowest, highest) - gamma


def step_from(parameters: Array, sums: Sums, damping: Any) -> Array:
    matrix, right = sums.gram.copy(), sums.pull.copy()
    for i in range(len(matrix)):
        matrix[i, i] *= 1 + damping
    eliminate(matrix, right)
    if len(parameters) == 5:
        right[4] = matrix[4, 4] * _skewness_step(parameters[4], right[4], matrix[4, 4], sums.cusp)
    return substitute(matrix, right)


def descend(batch: Batch, rows: Any, start: Array, tolerance: float = TOLERANCE) -> Solution:
    """The local least-squares optimum for each of `rows`, from its column of `start`."""
    here, sums = start.copy(), batch.sums(rows, start)
    solution = Solution(
        start.copy(),
        sums.cost.copy(),
        sums.gram.copy(),
        sums.cusp.copy(),
        np.zeros(len(rows), bool),
    )
    active, damping = np.arange(len(rows)), np.zeros(len(rows))
    for count in range(_MAX_STEPS + 1):
        step = step_from(here, sums, damping)
        units = np.abs(here[[1, 1, 3, 3]])
        size = np.maximum(np.max(np.abs(step[:4]) / units, axis=0), np.abs(step[4:]).sum(axis=0))
        # Damping shortens a step, which must not pass for convergence.
        converged = size * (1 + 30 * damping) < tolerance
        # A line far outside the grid, which spans ±1, is running away.
        lost = ~np.isfinite(size) | (np.abs(here[2]) + here[3] > 20) | (damping > 1e8)
        done = converged | lost | (count == _MAX_STEPS)
        if done.any():
            last = np.where(converged, step, 0.0)
            cost = np.maximum(sums.cost - np.sum(last * sums.pull, axis=0), 0.0)
            final = (here + last, cost, sums.gram, sums.cusp, converged)
            for target, source in zip(solution, final, strict=True):
                target[..., active[done]] = source[..., done]
            stay = np.flatnonzero(~done)
            active, damping, here, step = active[stay], damping[stay], here[:, stay], step[:, stay]
            sums = Sums(*(each[..., stay] for each in sums))
        if not len(active):
            break
        # The width may change by half at most, and the position by two widths.
        step /= np.maximum(np.maximum(2 * np.abs(step[3]), np.abs(step[2]) / 2) / here[3], 1.0)
        trial = batch.sums(rows[active], here + step)
        gain = (sums.cost - trial.cost) / np.abs(np.sum(step * sums.pull, axis=0))
        accepted = trial.cost <= sums.cost * (1 + 1e-14)
        here = np.where(accepted, here + step, here)
        if not accepted.all():
            trial = Sums(*(np.where(accepted, *pair) for pair in zip(trial, sums, strict=True)))
        sums = trial
        damping = np.where(gain > 0.25, damping / 4, np.maximum(5 * damping, 1e-3))
    return solution
