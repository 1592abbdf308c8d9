"""Every sampler, schedule and stop on the harder models. Name some models to run only those."""

import sys
import time
import warnings

import jax
import mixtures
import numpy as np
import stellar_masses
from common import heading

import jabc
from jabc import kernels, schedules, stopping

BUDGET = 1_000_000
SEEDS = range(3)


def moment_error(means, sds):
    """The largest error of any mean or sd, in exact sds."""

    def error(run):
        pairs = (run.mean(), means), (run.std(), sds)
        return max(np.max(np.abs(a[name] - b[name]) / sds[name]) for a, b in pairs for name in sds)

    return error


def stars():
    model, mean, sd = stellar_masses.case(num_stars=200)
    (name,) = model.prior
    return model, moment_error({name: mean}, {name: sd})


def mixture():
    model, means, sds = mixtures.case("two groups")
    return model, moment_error(means, sds)


def minima():
    """The error is the weight that lies farther than 0.01 from the solution."""
    model = jabc.models.local_mode(second_minimum=True)
    return model, lambda run: run.weights @ (np.abs(run.particles["theta"] - 3) > 0.01)


def recipes(model, tolerances):
    """`tolerances` are those of a default run, for the recipes that need to be given some."""
    yield "pmc", jabc.pmc, {}
    yield "pmc, Quantile()", jabc.pmc, {"schedule": schedules.Quantile()}
    yield "pmc, AcceptanceCurve()", jabc.pmc, {"schedule": schedules.AcceptanceCurve()}
    yield "pmc, Fixed", jabc.pmc, {"schedule": schedules.Fixed(tolerances)}
    for stop in (stopping.PriorRatio(), stopping.Hellinger(), stopping.AcceptanceRate(0.05)):
        yield f"pmc, {type(stop).__name__}", jabc.pmc, {"stop": stop}
    yield "smc", jabc.smc, {}
    walk = {"kernel": kernels.RandomWalk(), "simulations_per_particle": 4}
    yield "smc, RandomWalk(), M = 4", jabc.smc, walk
    if hasattr(model, "relabel"):
        yield "smc, DirichletMove(0.9)", jabc.smc, {"kernel": kernels.DirichletMove(0.9)}
    yield "mcmc", jabc.mcmc, {"tolerance": tolerances[-1], "num_samples": 4}
    yield "rejection", jabc.rejection, {"num_simulations": BUDGET // 4}


def compare(model, error):
    def run(sampler, seed, options):
        key, start = jax.random.key(seed), time.process_time()
        posterior = sampler(key, model, model.observed, max_simulations=BUDGET, **options)
        return time.process_time() - start, posterior

    tolerances = [each.tolerance for each in run(jabc.pmc, 0, {})[1].history]
    for name, sampler, options in recipes(model, tolerances):
        (cold, *warm), runs = zip(*(run(sampler, seed, options) for seed in SEEDS), strict=True)
        print(
            f"  {name:<26} {np.median([each.num_simulations for each in runs]):>9,.0f} simulations,"
            f" error {np.median([error(each) for each in runs]):.2f},"
            f" CPU {np.mean(warm):.2f} s warm and {cold:.0f} s cold,"
            f" {sorted({each.stop_reason for each in runs})}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jabc.JabcWarning)
    cases = {case.__name__: case for case in (mixture, stars, minima)}
    for name in sys.argv[1:] or cases:
        heading(f"{name}: medians over {len(SEEDS)} seeds")
        compare(*cases[name]())
