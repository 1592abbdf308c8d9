"""Which of a posterior's scalars are angles, and their statistics on the circle."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jabc.numerics import statistics

Particles = Mapping[str, np.ndarray]


class Circle(NamedTuple):
    """Values from `low` up to `low + period`, which is the same place."""

    low: float
    period: float

    def wrap(self, values: Any) -> Any:
        return self.low + (np.asarray(values, float) - self.low) % self.period

    def _offsets(self, values: np.ndarray, origin: float) -> np.ndarray:
        """In radians."""
        return (values.astype(float) - origin) * (2 * np.pi / self.period)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        """The direction of the mean of unit vectors."""
        origin = float(values[np.argmax(weights)])
        turned = np.angle(weights @ np.exp(1j * self._offsets(values, origin)))
        return self.wrap(origin + turned * self.period / (2 * np.pi))

    def std(self, values: np.ndarray, weights: np.ndarray) -> float:
        """√(−2 ln R), for R the length of that mean."""
        # 1 − R, in a form that keeps its digits in a narrow peak.
        shortfall = 2 * weights @ np.sin(self._offsets(values, self.mean(values, weights)) / 2) ** 2
        return np.sqrt(-2 * np.log1p(-min(shortfall, 1 - 1e-15))) * self.period / (2 * np.pi)

    def around(self, values: np.ndarray, centre: float) -> np.ndarray:
        """Each value within half a turn of the centre."""
        return values.astype(float) - self.period * np.round((values - centre) / self.period)

    def unwrap(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Cut opposite the mean, so that a peak at the ends of the range is in one piece."""
        return self.around(values, self.mean(values, weights))


def recorded(diagnostics: Mapping[str, Any]) -> dict[str, Circle]:
    """By label. Anything else that a user keeps under "angles" is passed over."""
    found = diagnostics.get("angles")
    return {
        label: Circle(*each)
        for label, each in (found.items() if isinstance(found, Mapping) else ())
        if isinstance(each, list | tuple)
        and len(each) == 2
        and all(isinstance(end, int | float) and math.isfinite(end) for end in each)
        and each[1] > 0
    }


def replaced(
    arrays: Mapping[str, Any],
    particles: Particles,
    circles: Mapping[str, Circle],
    compute: Callable[[Circle, np.ndarray], Any],
) -> dict[str, Any]:
    """The arrays, whose last axes are their parameters', with `compute` in place for each angle."""
    result = dict(arrays)
    for name, values in particles.items() if circles else ():
        columns = statistics.columns({name: values})
        for index, (label, column) in zip(np.ndindex(values.shape[1:]), columns, strict=True):
            if label in circles:
                changed = np.array(result[name], float)
                changed[(..., *index)] = compute(circles[label], column)
                result[name] = changed[()]
    return result


def unwrapped(
    particles: Particles, weights: np.ndarray, circles: Mapping[str, Circle]
) -> dict[str, np.ndarray]:
    return replaced(particles, particles, circles, lambda on, each: on.unwrap(each, weights))


def wrapped(particles: Particles, circles: Mapping[str, Circle]) -> dict[str, np.ndarray]:
    return replaced(particles, particles, circles, Circle.wrap)
