"""Known motions of the star, which are fitted beside the indicators but not subtracted."""

from typing import NamedTuple

import numpy as np


class Signals(NamedTuple):
    periods: np.ndarray
    trend: bool

    @property
    def names(self) -> list[str]:
        planets = [f"a sinusoid of {period:g} days" for period in self.periods]
        return planets + ["a linear trend"] * self.trend

    def columns(self, time: np.ndarray, fitted_time: np.ndarray) -> np.ndarray:
        """Of order one at the times that are fitted, and with time counted from their mean."""
        if not self.names or not len(fitted_time):
            return np.zeros((len(time), 2 * len(self.periods) + self.trend))
        days = (time - fitted_time.mean())[:, None]
        angles = 2 * np.pi * days / self.periods
        line = [days / (fitted_time.std() or 1)] * self.trend
        return np.hstack([np.cos(angles), np.sin(angles), *line])
