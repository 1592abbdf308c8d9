"""Gradients, calibration and model choice, against exact answers."""

import argparse
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import ROOT, heading
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS

import jabc

sys.path.append(str(ROOT / "tests"))
from counts import count_models, poisson_probability

PRIOR = {"theta": dist.Normal(0.0, 1.0)}
MODEL = jabc.Model(PRIOR, lambda key, params: params["theta"] + jax.random.normal(key))


def worst_slope(function, params):
    flat, unravel = ravel_pytree(jax.tree.map(jnp.asarray, params))
    slopes = ravel_pytree(jax.grad(function)(unravel(flat)))[0]
    steps = 1e-6 * np.eye(len(flat))
    rises = [function(unravel(flat + step)) - function(unravel(flat - step)) for step in steps]
    return np.max(np.abs(np.array(rises) / 2e-6 / slopes - 1))


def gradients(key):
    orbit = {"period": 12.31, "semi_amplitude": 48.0, "eccentricity": 0.25, "periastron": 1.1}
    orbit |= {"longitude": 2.5, "offset": 0.5, "jitter": 4.0}
    with jax.enable_x64():
        for name, model, params in (
            ("Lotka-Volterra", jabc.models.lotka_volterra(noise=0.5), {"a": 1.05, "b": 0.95}),
            ("Kepler", jabc.models.keplerian(), orbit),
        ):
            options = {"bandwidth": 3.0, "num_simulations": 64}
            function = jabc.smooth_log_likelihood(key, model, model.observed, **options)
            print(f"  {name}: slopes within {worst_slope(function, params):.1e} of differences")
    # With bandwidth 0.5, the noise has variance 1.25.
    function = jabc.smooth_log_likelihood(key, MODEL, 1.0, bandwidth=0.5, num_simulations=4000)

    def joint():
        numpyro.factor("data", function({"theta": numpyro.sample("theta", PRIOR["theta"])}))

    chain = MCMC(NUTS(joint), num_warmup=500, num_samples=20_000, progress_bar=False)
    chain.run(key)
    draws = chain.get_samples()["theta"]
    print(f"  NUTS: {draws.mean():.3f} ± {draws.std():.3f}; exactly {4 / 9:.3f} ± {5**0.5 / 3:.3f}")

    def mean(key, observed):
        sample = jabc.smooth_rejection(key, MODEL, observed, bandwidth=0.5, num_simulations=100_000)
        return sample.mean()["theta"]

    slopes = np.array([jax.grad(mean, 1)(each, 1.5) for each in jax.random.split(key, 20)])
    print(f"  A posterior mean's slope, 20 seeds: within {np.abs(slopes * 9 / 4 - 1).max():.1%}")


def normal_density(observed, params):
    return dist.Normal(params["theta"], 1.0).log_prob(observed)


def with_aais(key, model, observed):
    log_likelihood = jax.tree_util.Partial(normal_density, jnp.asarray(observed))
    sizes = {"num_particles": 500, "num_draws": 1000, "num_repeats": 2, "max_components": 4}
    return jabc.aais(key, model.prior, log_likelihood, **sizes)


def halved(key, model, observed):
    posterior = jabc.pmc(key, model, observed)
    narrow = (posterior.particles["theta"] + posterior.mean()["theta"]) / 2
    return jabc.Posterior({"theta": narrow}, posterior.weights)


def calibration(key):
    for sampler in (jabc.pmc, jabc.smc, with_aais, halved):
        found = jabc.calibrate(key, MODEL, sampler, num_data_sets=500)
        held = ", ".join(f"{each:.1%}" for each in found.coverage([0.5, 0.9, 0.95])["theta"])
        print(f"  {sampler.__name__}: 50, 90 and 95% hold {held}; p {found.p_values['theta']:.2g}")
        print(f"    {found.verdict}", flush=True)


def choice_among(key, size, count):
    rng, models, gaps, costs = np.random.default_rng(0), count_models(size), [], []
    for index in range(count):
        if index % 2:
            counts = rng.poisson(rng.exponential(), size)
        else:
            counts = rng.geometric(rng.uniform(0.25, 1), size) - 1
        found = jabc.compare(jax.random.fold_in(key, index), models, counts)
        exact = poisson_probability(counts)
        gaps.append(abs(found.probabilities["poisson"] - exact))
        costs.append(found.num_simulations)
        print(
            f"    sum {counts.sum():3}: {exact:.3f}, off by {gaps[-1]:.3f} ±"
            f" {found.probability_errors['poisson']:.3f} at tolerance {found.tolerance:.2f},"
            f" {costs[-1]:,} simulations",
            flush=True,
        )
    print(
        f"  {count} sets of {size} counts: off by {np.median(gaps):.3f} (median), {max(gaps):.3f}"
        f" at most; {np.median(costs):,.0f} simulations, {max(costs):,} at most"
    )


def choice(key):
    choice_among(key, 8, 20)
    choice_among(key, 40, 10)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradients, calibration, choice)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.parts:
        heading(name.capitalize())
        parts[name](jax.random.key(options.seed))
