"""From the sampler's coordinates to whole orbits, under the true priors.

Each particle gets K, ω, the offsets and the trend from their conditional Gaussian, and a weight:
the true prior of those over its stand-in. The mean of that weight corrects the evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from jabc.results.posterior import Posterior
from jabc.rv._inference.conflicts import Agreement
from jabc.rv._inference.evaluation import Evaluator
from jabc.rv._inference.likelihood import PER_PLANET
from jabc.rv._inference.system import Linear, Setup
from jabc.rv._inference.tabulation import KNOTS, REACH, interpolate

_NUM_TRIES = 8
_CHUNK = 8192


class Completed(NamedTuple):
    particles: dict[str, np.ndarray]
    corrections: np.ndarray
    agreements: list[Agreement]


def _log_stand_in(amplitude: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The density of K that Gaussian coefficients imply, averaged over their scale."""
    scales, knots = scales[::16], KNOTS[::16]
    grid = np.geomspace(scales[0] / 10, scales[-1] * 40, 2048)[:, None]
    terms = np.log(grid / scales**2) - (grid / scales) ** 2 / 2 - knots**2 / 2
    largest = terms.max(axis=1)
    logs = largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
    logs -= np.log(np.exp(-(knots**2) / 2).sum())
    return np.interp(np.log(amplitude), np.log(grid[:, 0]), logs)


def _log_correction(linear: Linear, standard: np.ndarray) -> np.ndarray:
    if linear.prior.is_fixed:
        return np.zeros_like(standard)
    true = linear.prior.log_density(linear.mean + linear.spread * standard)
    return true + standard**2 / 2 + math.log(linear.spread * math.sqrt(math.tau))


def _values(tables: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    columns = [interpolate(*pair) for pair in zip(tables, coordinates.T, strict=True)]
    return np.reshape(columns, (len(tables), len(coordinates))).T


def _coefficients(rng: np.random.Generator, factors: np.ndarray) -> np.ndarray:
    """(n, coefficients, tries), each in units of its stand-in's standard deviation."""
    factor, whitened_mean = factors[:, :-1, :-1], factors[:, -1, :-1]
    normals = rng.standard_normal((*whitened_mean.shape, _NUM_TRIES))
    return np.linalg.solve(factor.mT, whitened_mean[..., None] + normals)


def complete(
    rng: np.random.Generator, setup: Setup, evaluator: Evaluator, rough: Posterior
) -> Completed:
    points = rough.particles["u"]
    system, count, size = setup.system, setup.system.num_planets, len(points)
    planets = points[:, : PER_PLANET * count].reshape(size, count, PER_PLANET)
    period, x, y, scale = np.moveaxis(planets, -1, 0)
    chunks = np.split(points, range(_CHUNK, size, _CHUNK))
    standard = np.concatenate([_coefficients(rng, evaluator.factors(each)) for each in chunks])
    vectors = standard[:, :count] + 1j * standard[:, count : 2 * count]
    vectors *= _values(system.scales, scale)[..., None]
    linear = standard[:, 2 * count :]

    num_instruments = len(setup.centres)
    logs, agreements = np.zeros((size, _NUM_TRIES)), []

    def correct(name: str, terms: np.ndarray, is_below: bool = False) -> None:
        # A Cholesky factor fails only at a point of no weight.
        terms = np.where(np.isnan(terms), -np.inf, terms)
        logs[:] += terms
        agreements.append(Agreement(rough.weights @ np.exp(terms).mean(axis=1), name, is_below))

    for planet, prior in enumerate(setup.amplitudes):
        amplitude = np.abs(vectors[:, planet])
        terms = prior.log_density(amplitude) - _log_stand_in(amplitude, system.scales[planet])
        is_low = amplitude[:, 0] < np.interp(0.5, prior.below, prior.grid)
        correct("semi_amplitude", terms, is_below=rough.weights @ is_low > 0.5)
    for index, each in enumerate(setup.linear):
        name = "offset" if index < num_instruments else "trend"
        correct(name, _log_correction(each, linear[:, index]))
    # One of the tries, picked by weight, carries their mean weight.
    chosen = np.arange(size), slice(None), np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
    vectors, linear = vectors[chosen], linear[chosen]
    linear = linear * [each.spread for each in setup.linear] + [each.mean for each in setup.linear]

    jitter = _values(system.jitters, points[:, PER_PLANET * count :])
    orbits = {
        "period": _values(system.periods, period),
        "semi_amplitude": np.abs(vectors),
        "eccentricity": _values(system.eccentricities, 2 * np.hypot(x, y) - REACH),
        "argument_of_periastron": np.angle(vectors) % math.tau,
        "mean_anomaly": np.arctan2(y, x) % math.tau,
    }
    particles = (orbits if count else {}) | {
        "offset": setup.centres + linear[:, :num_instruments],
        "jitter": np.broadcast_to(jitter, (size, num_instruments)),
    }
    if len(setup.linear) > num_instruments:
        particles["trend"] = linear[:, -1]
    return Completed(particles, np.exp(logs).mean(axis=1), agreements)
