"""Star clusters drawn by SciPy, and the exact posterior of their slope by quadrature."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Cluster(NamedTuple):
    """The settings of `jabc.models.stellar_masses`."""

    num_stars: int = 1000
    mass_range: tuple = (2.0, 60.0)
    age: float = 30.0
    completeness: tuple = (2.0, 4.0)
    error: float = 0.25

    @property
    def heaviest_alive(self):
        return min(self.age ** (-2 / 5) * 10 ** (8 / 5), self.mass_range[1])

    def chance_seen(self, masses):
        return np.interp(masses, self.completeness, [0, 1]) * (masses <= self.heaviest_alive)

    def draw(self, seed, slope):
        """The measured masses of the stars that are seen. The slope must exceed one."""
        rng, (low, high) = np.random.default_rng(seed), self.mass_range
        masses = stats.truncpareto(slope - 1, high / low, scale=low).rvs(self.num_stars, rng)
        seen = masses[rng.uniform(size=self.num_stars) < self.chance_seen(masses)]
        return seen * rng.lognormal(0, self.error, seen.size)

    def seen_masses(self, slopes):
        """Cells of true mass, and for each slope the chance that a star is in one and is seen."""
        low, high = self.mass_range
        edges = np.geomspace(low, self.heaviest_alive, 2001)
        masses, power = np.sqrt(edges[1:] * edges[:-1]), 1 - np.asarray(slopes)[:, None]
        born = np.diff(edges**power, axis=1) / (high**power - low**power)
        return masses, born * self.chance_seen(masses)

    def posterior(self, measured):
        """The slope's mean and sd under U(0, 6), given the masses and how many stars are unseen."""
        slopes = (np.arange(1200) + 0.5) / 200
        masses, chances = self.seen_masses(slopes)
        errors = stats.norm.pdf(np.log(measured), np.log(masses)[:, None], self.error)
        log_likelihood = np.log(chances @ errors).sum(axis=1)
        log_likelihood += (self.num_stars - len(measured)) * np.log1p(-chances.sum(axis=1))
        weights = np.exp(log_likelihood - log_likelihood.max())
        mean = np.average(slopes, weights=weights)
        return mean, np.sqrt(np.average((slopes - mean) ** 2, weights=weights))
