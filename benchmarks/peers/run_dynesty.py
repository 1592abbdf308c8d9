"""dynesty on the planet model, with a likelihood compiled by numba. Prints one line of JSON."""

import json
import math
import sys

import dynesty
import numba
import numpy as np

time, velocity, error = np.load(sys.argv[1])
time, velocity = time - time.mean(), velocity - velocity.mean()
num_planets, num_live = int(sys.argv[2]), int(sys.argv[3])


@numba.njit(fastmath=True)
def prior_transform(unit):
    values = unit.copy()
    values[0], values[1] = 4256 * (unit[0] - 0.5), 2129 ** unit[1] - 1
    values[2::5], values[3::5] = 365_250 ** unit[2::5], 2129 ** unit[3::5] - 1
    values[5::5], values[6::5] = math.tau * unit[5::5], math.tau * unit[6::5]
    return values


@numba.njit(fastmath=True)
def log_likelihood(values):
    residuals = velocity - values[0]
    for first in range(2, len(values), 5):
        period, amplitude, e, omega, phase = values[first : first + 5]
        cos_omega, sin_omega, ratio = math.cos(omega), math.sin(omega), math.sqrt(1 - e * e)
        for row in range(len(time)):
            mean = (math.tau * time[row] / period + phase) % math.tau
            anomaly = mean + 0.85 * e * (1 if mean < math.pi else -1)
            for _ in range(50):
                sine, cosine = math.sin(anomaly), math.cos(anomaly)
                step = (anomaly - e * sine - mean) / (1 - e * cosine)
                if abs(step) < 1e-9:
                    break
                anomaly -= step
            along = ((cosine - e) * cos_omega - ratio * sine * sin_omega) / (1 - e * cosine)
            residuals[row] -= amplitude * (along + e * cos_omega)
    variance = error**2 + values[1] ** 2
    return -0.5 * np.sum(residuals**2 / variance + np.log(math.tau * variance))


dimension = 2 + 5 * num_planets
sampler = dynesty.NestedSampler(
    log_likelihood,
    prior_transform,
    dimension,
    nlive=num_live,
    # Uniform sampling in ellipsoids, the default below ten dimensions, stalls on narrow periods.
    sample="rwalk",
    periodic=[*range(5, dimension, 5), *range(6, dimension, 5)],
    rstate=np.random.default_rng(0),
)
sampler.run_nested(print_progress=False)
print(json.dumps([sampler.results.logz[-1], sampler.results.logzerr[-1]]))
