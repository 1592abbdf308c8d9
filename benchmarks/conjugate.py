"""The Hellinger distance to two exact posteriors, by number of particles: thesis, 3.3 and B."""

import argparse
import warnings

import jax
import numpy as np
from common import heading
from scipy import stats

import jabc

CASES = {
    "beta-binomial": (jabc.models.beta_binomial(), stats.beta(31, 71)),
    "exponential-gamma": (jabc.models.exponential_gamma(), stats.gamma(102, scale=1 / 103)),
}


def hellinger(values, weights, exact):
    """Equation 3.6, with Silverman's bandwidth for the effective sample size."""
    values, size = np.asarray(values, float), 1 / np.sum(weights**2)
    low, high = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    spread = np.sqrt(np.cov(values, aweights=weights))
    bandwidth = 0.9 * min(spread, (high - low) / 1.34 or spread) * size**-0.2
    grid, step = np.linspace(*exact.ppf([1e-9, 1 - 1e-9]), 200, retstep=True)
    estimate = np.exp(-0.5 * ((grid[:, None] - values) / bandwidth) ** 2) @ weights
    overlap = np.sqrt(estimate / (bandwidth * np.sqrt(2 * np.pi)) * exact.pdf(grid)).sum() * step
    return np.sqrt(max(2 - 2 * overlap, 0))


def row(sampler, name, size, seeds):
    model, exact = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jabc.JabcWarning)
        runs, num_warned = [], 0
        for seed in seeds:
            caught.clear()
            runs.append(sampler(jax.random.key(seed), model, model.observed, num_particles=size))
            num_warned += bool(caught)
    errors = [hellinger(*run.particles.values(), run.weights, exact) for run in runs]
    equal = np.full(size, 1 / size)
    ideal = [hellinger(exact.rvs(size, random_state=seed), equal, exact) for seed in seeds]
    counts = [run.num_simulations for run in runs]
    print(
        f"  {sampler.__name__} {name:<18} {size:>5} particles: Hellinger {np.median(errors):.3f}"
        f" (to {max(errors):.3f}; exact draws {np.median(ideal):.3f}), {np.median(counts):,.0f}"
        f" simulations (to {max(counts):,}), {num_warned} warned,"
        f" {sorted({run.stop_reason for run in runs})}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, nargs="*", default=[2000, 100, 50, 20, 10])
    parser.add_argument("--sampler", choices=["pmc", "smc"], default="pmc")
    parser.add_argument("--seeds", type=int, default=21)
    arguments = parser.parse_args()
    heading(f"Default settings, medians over {arguments.seeds} seeds")
    for size in arguments.particles:
        for name in CASES:
            row(getattr(jabc, arguments.sampler), name, size, range(arguments.seeds))
