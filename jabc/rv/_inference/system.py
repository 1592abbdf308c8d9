"""From data and priors to the arrays that the likelihood needs."""

import math
from typing import Any, NamedTuple

import numpy as np

from jabc.rv._data import Data
from jabc.rv._inference.likelihood import System
from jabc.rv._inference.tabulation import KNOTS, Tabulated, shortest_period, tabulate
from jabc.rv._priors import Priors, completed

# Rayleigh distributions with scales drawn as K / √(π/2) have K's own density near zero.
_SCALE_PER_AMPLITUDE = math.sqrt(2 / math.pi)
_ONE_SIGMA = np.array([0.158655, 0.5, 0.841345])


class Linear(NamedTuple):
    """An offset or the trend: its prior, and the Gaussian that stands in for it."""

    prior: Tabulated
    mean: float
    spread: float

    @classmethod
    def of(cls, prior: Tabulated) -> "Linear":
        low, middle, high = prior.quantiles(_ONE_SIGMA, _ONE_SIGMA[::-1])
        return cls(prior, middle, (high - low) / 2)


class Setup(NamedTuple):
    """A `System`, with what is needed to turn its coordinates into physical quantities."""

    system: System
    priors: Priors
    epoch: float
    span: float
    # Each instrument's mean velocity.
    centres: np.ndarray
    # The offsets, then the trend if there is one.
    linear: list[Linear]
    amplitudes: list[Tabulated]
    is_ordered: bool
    period_range: list[float]


def _per_planet(name: str, priors: Priors, count: int, *limits: float) -> list[Tabulated]:
    prior = getattr(priors, name)
    if isinstance(prior, tuple):
        return [tabulate(name, each, *limits) for each in prior[:count]]
    return [tabulate(name, prior, *limits)] * count


def _stack(tables: list[np.ndarray]) -> np.ndarray:
    return np.reshape(tables, (len(tables), len(KNOTS)))


def set_up(data: Data, num_planets: int, priors: Priors, has_trend: bool) -> Setup:
    # Phases and frequencies are least correlated about the middle of the data.
    epoch, span = float(np.round(data.time.mean(), 1)), float(np.ptp(data.time))
    time = data.time - epoch
    priors = completed(priors, max(num_planets, 1), span)
    membership = np.array([data.instrument == name for name in data.instruments], float)
    centres = membership @ data.velocity / membership.sum(axis=1)

    linear = [Linear.of(tabulate("offset", priors.offset))] * len(membership)
    shapes = membership
    if has_trend:
        linear.append(Linear.of(tabulate("trend", priors.trend)))
        shapes = np.vstack([membership, time])
    velocity = data.velocity - centres @ membership - [each.mean for each in linear] @ shapes
    columns = shapes * np.array([each.spread for each in linear])[:, None]

    variance, jitter_rows = data.error**2, membership
    rotation: Any = None
    if priors.noise is not None:
        # One decomposition serves every value of a jitter that all the rows share.
        eigenvalues, rotation = np.linalg.eigh(priors.noise._covariance(time) + np.diag(variance))
        variance, jitter_rows = np.maximum(eigenvalues, variance.min()), np.ones((1, len(time)))
        velocity, columns = velocity @ rotation, columns @ rotation

    # A fit of no planets still has a periodogram drawn over this range.
    periods = [each.at_knots() for each in _per_planet("period", priors, num_planets or 1, 1e-3)]
    period_range = [shortest_period(np.array(periods)), float(np.max(periods))]
    amplitudes = _per_planet("semi_amplitude", priors, num_planets, 0)
    eccentricities = _per_planet("eccentricity", priors, num_planets, 0, 1)
    system = System(
        time=time,
        velocity=velocity,
        variance=variance,
        jitter_rows=jitter_rows,
        columns=columns,
        rotation=rotation,
        periods=_stack(periods[:num_planets]),
        eccentricities=_stack([each.at_radii() for each in eccentricities]),
        scales=_stack([each.at_knots() * _SCALE_PER_AMPLITUDE for each in amplitudes]),
        jitters=_stack([tabulate("jitter", priors.jitter, 0).at_knots()] * len(jitter_rows)),
    )
    tables = system.periods, system.eccentricities, system.scales
    is_shared = all(np.all(table == table[:1]) for table in tables)
    return Setup(system, priors, epoch, span, centres, linear, amplitudes, is_shared, period_range)
