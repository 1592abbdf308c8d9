"""Finite mixtures against a Gibbs sampler: `python benchmarks/mixtures.py [PART ...]`.

The parts are thesis, galaxies, others, hellinger and prior; by default, all.
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import REFERENCE_DATA, ROOT, heading, timed

import jabc

sys.path.insert(0, str(ROOT / "tests"))
import mixture_reference as reference

GALAXIES = REFERENCE_DATA / "galaxies.csv"
THESIS_CASES = ("two groups", "three groups", "false mode")
OTHER_CASES = ("separate", "one centre", "overlapping", "errors")
THESIS_GALAXIES = {"weights": (0.089, 0.85, 0.061), "means": (9.36, 21.32, 32.94)}


def _problem(name, rng):
    """The data, the true means, and what is known."""
    if name == "galaxies":
        return jabc.read_table(GALAXIES)[0] / 1000, [10, 21, 33], {}
    if name == "two groups":
        return rng.normal(np.repeat([-20, 20], 20)), [-20, 20], {"variances": 1}
    if name == "three groups":
        return rng.normal(np.repeat([-20, 0, 20], [20, 5, 20])), [-20, 0, 20], {"variances": 1}
    if name == "false mode":
        known = {"weights": np.array([0.7, 0.3]), "variances": 1}
        return reference.draw_mixture(rng, 500, known["weights"], [0, 2.5], [1, 1]), [0, 2.5], known
    if name == "separate":
        means = [0, 6, 13]
        return reference.draw_mixture(rng, 82, [0.3, 0.5, 0.2], means, [1, 1, 1.5]), means, {}
    means, sds = {"one centre": ([0, 0], [1, 5]), "overlapping": ([0, 4], [1, 1])}[name]
    return reference.draw_mixture(rng, 200, [0.6, 0.4], means, sds), means, {}


def case(name, data_seed=0, distance=None):
    """A model that holds its data, and dicts of the exact posterior's means and sds.

    `name` is one of `THESIS_CASES`, `OTHER_CASES` and "galaxies", which needs the reference data.
    A result for "one centre" must go through `model.relabel` first.
    """
    # Equal errors of 0.6 on a known variance of 0.64 leave the posterior of a variance of 1.
    errors = {"errors": 0.6, "variances": 0.64} if name == "errors" else {}
    name = "two groups" if errors else name
    data, means, known = _problem(name, np.random.default_rng(data_seed))
    mean_prior = (0.0, 10.0) if name in THESIS_CASES else None
    prior = {"means": dist.Normal(*mean_prior)} if mean_prior else {}
    # The default prior does not suit such unequal variances, and says so. Elsewhere the reference
    # has the thesis's prior, even where the model has raised its rate.
    variance_prior = (1.0, 1.0) if name == "one centre" else None
    prior |= {"variances": dist.InverseGamma(*variance_prior)} if variance_prior else {}
    model = jabc.models.finite_mixture(
        data, len(means), prior=prior, distance=distance, **known | errors
    )
    draws = reference.gibbs(
        data, means, mean_prior=mean_prior, variance_prior=variance_prior, **known
    )
    if "weights" not in known:
        draws = reference.ordered(draws, "variances" if name == "one centre" else "means")
    return model, *reference.moments(draws)


def fit(name, seed, distance=None, **options):
    """Prints a row: the worst mean's shift in exact sds, and the worst sd's relative error."""
    model, means, sds = case(name, seed, distance)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, run = timed(jabc.pmc, jax.random.key(seed), model, model.observed, **options)
    run = model.relabel(run) if name == "one centre" else run
    shift, spread = reference.discrepancy(run, means, sds)
    ending = run.stop_reason + ", warned" * bool(caught)
    print(
        f"  {name:<13}{seed:2}  shift {shift:5.2f}  sd off {spread:4.0%}  ESS {run.ess:5.0f}"
        f"  {run.num_simulations:>10,}  {seconds:5.1f} s  {ending}",
        flush=True,
    )
    return run, means, sds


def thesis(options):
    heading("Thesis 4.3.1 and 4.3.2, default pmc; each seed has its own data")
    for name in THESIS_CASES[:2]:
        for seed in range(options.seeds):
            fit(name, seed)
    draws = [fit("false mode", seed)[0].particles["means"] for seed in range(10)]
    avoided = sum(np.all(means[:, 0] < means[:, 1]) for means in draws)
    print(f"  No particle in the false mode: {avoided} of 10 seeds")


def galaxies(options):
    heading("82 galaxies, three components, in thousands of km/s")
    if not GALAXIES.exists():
        print(f"  Absent: set JABC_REFERENCE_DATA to the folder with {GALAXIES.name}.")
        return
    for seed in range(options.seeds):
        run, means, sds = fit("galaxies", seed, max_simulations=options.budget)
        for name in means:
            row = f"    {name:<10} {run.mean()[name].round(3)} ± {run.std()[name].round(3)}"
            if name in THESIS_GALAXIES:
                row += f"; {np.abs(run.mean()[name] - THESIS_GALAXIES[name]).max():.3f} from thesis"
            print(row)
    for name in means:
        print(f"  exact {name:<10} {means[name].round(3)} ± {sds[name].round(3)}")


def others(options):
    heading("Unknown variances, and measurement errors")
    for name in OTHER_CASES:
        for seed in range(options.seeds):
            fit(name, seed, max_simulations=options.budget)


def hellinger(options):
    heading("The thesis's Hellinger distance, at about the default summary's cost in simulations")
    budgets = {"two groups": 400_000, "three groups": 1_500_000, "false mode": 150_000}
    for name, budget in (budgets | {"galaxies": options.budget}).items():
        if name != "galaxies" or GALAXIES.exists():
            distance, budget = jabc.distances.Hellinger(), min(budget, options.budget)
            run, _, _ = fit(name, 0, distance, max_simulations=budget)
            print("   ", *(f"{each} {values.round(3)}" for each, values in run.mean().items()))


def _noise(simulated, observed):
    bits = jax.lax.bitcast_convert_type(simulated[0].astype(jnp.float32), jnp.uint32)
    return jax.random.uniform(jax.random.fold_in(jax.random.key(0), bits))


def prior(options):
    heading("A distance of pure noise: the worst of 27 prior quantiles, in standard errors")
    data, kernels = np.linspace(0, 10, 8), jabc.kernels
    variances = {"variances": dist.InverseGamma(2.0, 0.3)}
    model = jabc.models.finite_mixture(data, 3, prior=variances, distance=_noise)
    draws = reference.prior_draws(data, 3, 0.3)
    schedule = jabc.schedules.Fixed([0.8, 0.4, 0.2, 0.1])
    moves = {
        jabc.pmc: [kernels.Gaussian(), kernels.LocalCovariance(), kernels.Uniform()],
        jabc.smc: [kernels.RandomWalk(), kernels.DirichletMove()],
    }
    for sampler, choices in moves.items():
        for kernel in [kernels.StudentMixture(), *choices]:
            run = sampler(
                jax.random.key(0), model, data, num_particles=2000, schedule=schedule, kernel=kernel
            )
            row = f"  {sampler.__name__} {type(kernel).__name__:<16} ESS {run.ess:5.0f}"
            row += f"  as sampled {reference.prior_errors(run, reference.ordered(draws)).max():.1f}"
            for name in ("variances", "weights"):
                exact = reference.ordered(draws, name)
                errors = reference.prior_errors(model.relabel(run, name), exact)
                row += f"  by {name} {errors.max():.1f}"
            print(row, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (thesis, galaxies, others, hellinger, prior)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=2_000_000, help="simulations; not for thesis")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options)
