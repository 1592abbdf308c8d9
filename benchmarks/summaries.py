"""Learned summaries, fitted distances and adjustment against exact posteriors, at one budget."""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import heading

import jabc
from jabc.adjustments import Linear
from jabc.distances import Mahalanobis, Scaled
from jabc.summaries import Network, Regression

NUM_POINTS = 30
MIXING = np.array([[1.0, 1.0], [1.0, 1.1], [0.0, 0.0]]) * [[1], [1e3], [1]]
NOISE = np.array([0.02, 20.0, 1e5])


def sample(key, params):
    mean, log_sd = params["theta"]
    return mean + jnp.exp(log_sd) * jax.random.normal(key, (NUM_POINTS,))


def sample_log_likelihood(theta, data):
    squares = data.var() + (data.mean() - theta[..., 0]) ** 2
    return -NUM_POINTS * (theta[..., 1] + 0.5 * squares * np.exp(-2 * theta[..., 1]))


def units(key, params):
    return MIXING @ params["theta"] + NOISE * jax.random.normal(key, (3,))


def units_log_likelihood(theta, data):
    return -0.5 * np.sum(((data - theta @ MIXING.T) / NOISE) ** 2, axis=-1)


def squares(key, params):
    signal = jnp.array([params["theta"][0] ** 2, params["theta"][1]])
    return jnp.pad(signal, (0, 8)) + np.repeat([0.1, 1], [2, 8]) * jax.random.normal(key, (10,))


def squares_log_likelihood(theta, data):
    return -50 * ((data[0] - theta[..., 0] ** 2) ** 2 + (data[1] - theta[..., 1]) ** 2)


CASES = {
    "sample": (sample, sample_log_likelihood),
    "units": (units, units_log_likelihood),
    "squares": (squares, squares_log_likelihood),
}
METHODS = {
    "Euclidean": {},
    "Scaled": {"distance": Scaled()},
    "Mahalanobis": {"distance": Mahalanobis()},
    "Regression": {"summary": Regression()},
    "Network": {"summary": Network()},
    "exchangeable": {"summary": Network(exchangeable=True)},
}
PRIOR = {"theta": dist.Normal(np.zeros(2), 1.0).to_event(1)}


@functools.cache
def problem(case, seed):
    """Data from a draw of the prior, and their posterior on a grid."""
    simulator, log_likelihood = CASES[case]
    truth_key, noise_key = jax.random.split(jax.random.key(1000 + seed))
    observed = np.asarray(simulator(noise_key, {"theta": PRIOR["theta"].sample(truth_key)}), float)
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 1201)] * 2), -1).reshape(-1, 2)
    # Jittered, since a grid's sums fall on few values.
    grid += np.random.default_rng(0).uniform(-4 / 1200, 4 / 1200, grid.shape)
    logs = log_likelihood(grid, observed) - 0.5 * np.sum(grid**2, axis=1)
    is_near = logs > logs.max() - 15
    return observed, grid[is_near], np.exp(logs[is_near] - logs.max())


def error(posterior, grid, exact):
    """The largest Kolmogorov distance along a parameter, their sum or their difference."""
    points = np.vstack([grid, posterior.particles["theta"]])
    signed = np.append(exact / exact.sum(), -posterior.weights)
    views = points @ np.array([[1, 0, 1, 1], [0, 1, 1, -1]])
    return max(np.abs(np.cumsum(signed[np.argsort(view)])).max() for view in views.T)


def run(sampler, key, model, observed, budget, adjust):
    if sampler == "pmc":
        return jabc.pmc(key, model, observed, max_simulations=budget, adjust=adjust)
    learners = model.summary, model.distance
    training = max(getattr(each, "num_simulations", 0) for each in learners)
    return jabc.rejection(key, model, observed, num_simulations=budget - training, adjust=adjust)


def row(case, method, arguments):
    model, cells = jabc.Model(PRIOR, CASES[case][0], **METHODS[method]), []
    for adjust in (None, Linear()):
        errors, num_warned = [], 0
        for seed in range(arguments.seeds):
            key, (observed, *exact) = jax.random.key(seed), problem(case, seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jabc.JabcWarning)
                posterior = run(arguments.sampler, key, model, observed, arguments.budget, adjust)
            errors.append(error(posterior, *exact))
            num_warned += bool(caught)
        cells.append(f"{np.median(errors):.3f} (to {max(errors):.3f}, {num_warned} warned)")
    print(f"  {case:<8} {method:<13} {cells[0]}; adjusted {cells[1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sampler", choices=["rejection", "pmc"], default="rejection")
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    parser.add_argument("--methods", nargs="*", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    heading(
        f"Kolmogorov distances, {arguments.sampler} with {arguments.budget:,} simulations,"
        f" medians over {arguments.seeds} data sets"
    )
    for case in arguments.cases:
        for method in arguments.methods:
            if method != "exchangeable" or case == "sample":
                row(case, method, arguments)
