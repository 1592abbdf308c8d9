"""A second look at each generation of `pmc` or `smc`, through its residuals.

`close` sees only distances. They can stop depending on the parameters while a drowned summary still
does, and then the run would end as stable. The review scales such summaries, or overrules the stop.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc import stopping
from jabc._util import streams
from jabc.backends.tabulating import Tabulator
from jabc.core.algorithm import Job, Sample
from jabc.core.generation import Particles
from jabc.core.model import Problem, euclidean
from jabc.core.residuals import Scaling
from jabc.engine import accuracy, compiled
from jabc.engine.generations import Unaffordable
from jabc.learned import units
from jabc.numerics import statistics
from jabc.samplers.sequential.settings import Settings

# The labels of the keys for the paired simulations, and for the proposal.
_PAIRS, _TIGHTEN = 0x5EED2, 0x5EED3
# The share of a population that lies within the next region, when the review chooses that.
_SHARE = 0.25
# An estimated error, in posterior sds, at which a run is not yet stable.
_UNSETTLED = 0.15
# A region within this factor of its best shape is left as it is.
_CLOSE_ENOUGH = 2.0


@dataclasses.dataclass
class Review:
    job: Job
    problem: Problem
    observed: Any

    @functools.cached_property
    def _settings(self) -> Settings:
        return self.job.settings.open()

    @functools.cached_property
    def _tabulator(self) -> Tabulator:
        return Tabulator.of(self.problem, self.observed, is_for_numpy=True)

    def __call__(self, state: Any, key: Array, max_simulations: float) -> tuple[Any, int]:
        """The state to go on from after a complete generation, and the simulations spent on it."""
        settings, code = self._settings, int(state.stop_code)
        # Only the default distance is sure to bring every residual to zero.
        is_doubtful = settings.may_overrule(code) and settings.columns.has_residuals
        is_doubtful &= self.problem.distance is euclidean
        may_scale = settings.is_scalable and not settings.has_own_tolerance
        may_scale &= not code or settings.may_overrule(code)
        if not (may_scale or is_doubtful):
            return state, 0
        seen = jax.tree.map(np.asarray, state)
        assert self.job.algorithm.latest_particles is not None
        weights = seen.population.weights.astype(float)
        particles = self.job.algorithm.latest_particles(seen).take(weights > 0)
        weights, scaling, tolerance, spent = weights[weights > 0], seen.report.scaling, None, 0
        if may_scale:
            found, spent = self._rescaled(seen, particles, weights, key, max_simulations)
            scaling, tolerance = found or (scaling, None)
        if tolerance is None and is_doubtful:
            figures = seen.report.log_evidence, np.nan
            sample = Sample(
                particles.values, weights, *figures, particles.features, particles.scores
            )
            if accuracy.estimate(self.job.prior, sample).sizes.max() > _UNSETTLED:
                targets = [stop.target for stop in settings.stops_of(stopping.Tolerance)]
                tolerance = statistics.quantile(sample.distances, weights, _SHARE)
                tolerance = max(tolerance, *targets, 0)
                tolerance = tolerance if tolerance < seen.report.tolerance else None
        if tolerance is None:
            return state, spent
        goal, key = np.asarray(tolerance, particles.rows.dtype), streams.derive(key, _TIGHTEN)
        return compiled.tighten(self.job, state, scaling, goal, key), spent

    def _rescaled(
        self, state: Any, particles: Particles, weights: np.ndarray, key: Array, budget: float
    ) -> tuple[tuple[Scaling, float] | None, int]:
        """A new scaling and its tolerance, if the summaries need one; and the simulations spent."""
        factors, tolerance = state.report.scaling.factors, float(state.report.tolerance)
        number, count = int(state.report.number), units.num_pairs(self._settings.num_particles)
        # Until a run has had to scale, it looks ever more seldom.
        is_scaled = bool(np.any(factors != 1))
        is_due = is_scaled or state.stop_code > 0 or number.bit_count() == 1
        if not (is_due and 0 < tolerance < np.inf):
            return None, 0
        features = np.asarray(particles.features, float)
        survey = units.Survey.of(np.asarray(particles.coordinates), features)
        if not (is_scaled or survey.may_be_drowned):
            return None, 0
        if budget < 2 * count:
            raise Unaffordable
        values, key = np.asarray(particles.values), streams.derive(key, _PAIRS)
        noise, spent = units.measure_noise(self._tabulator, key, values, weights, count, budget)
        if noise is None:
            return None, spent
        # Of the summaries as they are scaled now.
        wanted = noise._replace(sds=noise.sds * factors)
        changes = wanted.factors(survey.is_informative | noise.is_informative)
        is_refining = is_scaled and state.stop_code == 0
        if not (changes.max() > _CLOSE_ENOUGH if is_refining else units.drowns(changes)):
            return None, spent
        origin = self._tabulator.observed * (not self._settings.columns.has_residuals)
        radii = tolerance / factors.astype(float)
        radii = units.narrowed(features - origin, weights, radii, radii / changes, _SHARE)
        largest = float((radii * factors).max())
        scaling = Scaling((largest / radii).astype(factors.dtype), origin.astype(factors.dtype))
        return (scaling, largest), spent
