"""An increasing map for each column of a table, which brings it near a standard normal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

_LEVELS = np.concatenate([[0.001, 0.004], np.linspace(0.015, 0.985, 45), [0.996, 0.999]])
_NUM_KNEES = 16
# In spreads: with its knee this far out, the map is linear for all ordinary values.
_STRAIGHT = 30.0
# A bend must raise the correlation with normal scores by this much; by more with `prefers_linear`.
_LEAST_GAIN, _INNER_PENALTY = 0.003, 0.12
_MAX_ROWS = 20_000
_REACH = 6.0


class Warp(NamedTuple):
    """The map (asinh((x − centre) / knee) − mean) / spread, for each column.

    It is linear within `knee` of the centre and logarithmic beyond. So it tames heavy tails and
    values that span decades, and no value is out of its domain.
    """

    centre: Any
    knee: Any
    mean: Any
    spread: Any

    @classmethod
    def of(cls, table: np.ndarray, *, prefers_linear: bool = False) -> "Warp":
        """Fit the map to finite rows (n, k). A constant column maps to zero.

        With `prefers_linear`, it bends in the midst of the values only for very heavy tails. Milder
        ones often come from a noise level that varies, and the bend would distort that noise.
        """
        table = np.asarray(table[:: len(table) // _MAX_ROWS + 1], float)
        quantiles = np.quantile(table, _LEVELS, axis=0, method="nearest")
        centre, knee = _bend(quantiles, np.ptp(table, axis=0), _INNER_PENALTY * prefers_linear)
        bent = np.arcsinh((table - centre) / knee)
        spread = bent.std(axis=0)
        parts = centre, knee, bent.mean(axis=0), np.where(spread > 1e-12, spread, 1 / _STRAIGHT)
        return cls(*(part.astype(jnp.result_type(float)) for part in parts))

    def forward(self, values: Any) -> Array:
        return (jnp.arcsinh(self._ratio(values)) - self.mean) / self.spread

    def bounded(self, values: Any) -> Array:
        """As `forward`, but a rare value in a nearly constant column cannot swamp the others."""
        standard = self.forward(values)
        excess = jnp.maximum(jnp.abs(standard) - _REACH, 0)
        return jnp.clip(standard, -_REACH, _REACH) + jnp.sign(standard) * jnp.log1p(excess)

    def log_slopes(self, values: Any) -> Array:
        """The log derivative of `forward`."""
        return -jnp.log(jnp.hypot(1, self._ratio(values))) - jnp.log(self.knee * self.spread)

    def inverse(self, warped: Any) -> Array:
        return self.centre + self.knee * jnp.sinh(
            jnp.clip(warped * self.spread + self.mean, -60, 60)
        )

    def _ratio(self, values: Any) -> Array:
        return jnp.clip((values - self.centre) / self.knee, -1e30, 1e30)


def _bend(
    quantiles: np.ndarray, ranges: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and knee under which the quantiles (levels, k) are the most nearly normal."""
    scores = scipy.special.ndtri(_LEVELS)
    scores /= np.linalg.norm(scores)

    def normality(centre: np.ndarray, knee: np.ndarray) -> np.ndarray:
        bent = np.arcsinh((quantiles - centre) / knee)
        bent -= bent.mean(axis=0)
        return scores @ bent / np.maximum(np.linalg.norm(bent, axis=0), 1e-300)

    median, width = quantiles[len(quantiles) // 2], (quantiles[-3] - quantiles[2]) / 4
    width = np.where(width > 0, width, np.where(ranges > 0, ranges, np.maximum(np.abs(median), 1)))
    best_centre, best_knee = median, _STRAIGHT * width
    best = normality(best_centre, best_knee) + _LEAST_GAIN
    # Zero is a natural end only where the values come near it.
    zero = np.where(np.abs(median) < _STRAIGHT * width, 0.0, median)
    for centre in (zero, median):
        gaps = np.abs(quantiles - centre)
        nearest = np.where(gaps > 0, gaps, width).min(axis=0)
        # A sharp knee amid the values would tear them apart.
        is_one_sided = (quantiles[0] >= centre) | (quantiles[-1] <= centre)
        sharpest = np.where(is_one_sided, nearest, np.maximum(np.median(gaps, axis=0) / 2, nearest))
        for knee in np.geomspace(np.maximum(sharpest, 1e-30), _STRAIGHT * width, _NUM_KNEES):
            found = normality(centre, knee) - penalty * ~is_one_sided
            is_better = found > best
            best_centre = np.where(is_better, centre, best_centre)
            best_knee, best = np.where(is_better, knee, best_knee), np.maximum(found, best)
    return best_centre, best_knee
