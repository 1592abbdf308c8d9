"""Simulations and error at default settings: `python benchmarks/accuracy.py [--seeds 21]`."""

import argparse

import jax
import numpy as np
from common import TONI_TOLERANCES, heading, mixture_error, toni

import jabc


def report(title, seeds, model, observed, measures, **options):
    runs = [jabc.pmc(jax.random.key(seed), model, observed, **options) for seed in seeds]
    print(f"{title}; stopped by {sorted({run.stop_reason for run in runs})}")
    standard = {
        "simulations": lambda run: run.num_simulations,
        "tolerance": lambda run: run.tolerance,
        "ESS": lambda run: run.ess,
    }
    for name, measure in (standard | measures).items():
        low, median, high = np.quantile([measure(run) for run in runs], [0, 0.5, 1])
        print(f"  {name:<28} median {median:<10.6g} range {low:.6g} to {high:.6g}")


def simulations_until(tolerance):
    def measure(run):
        spent = np.cumsum([each.num_simulations for each in run.history])
        return min(spent[[each.tolerance <= tolerance for each in run.history]], default=np.inf)

    return measure


def correlation(run):
    covariance = np.cov(run.particles["a"], run.particles["b"], aweights=run.weights)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def main(seeds):
    heading(f"Default settings, 1,000 particles, {len(seeds)} seeds")
    model = jabc.models.gaussian_mixture()
    error = {"KS": lambda run: mixture_error(run.particles["theta"], run.weights)}
    report("Gaussian mixture", seeds, model, model.observed, error)

    model = jabc.models.local_mode()
    near = {"weight within 0.01 of 3": lambda p: p.weights @ (abs(p.particles["theta"] - 3) < 0.01)}
    report("Local mode", seeds, model, model.observed, near)

    if published := toni():
        costs = {f"simulations until {each}": simulations_until(each) for each in (4.76, 4.3)}
        report("Lotka-Volterra", seeds, *published, costs)
        moments = {
            "mean of a": lambda run: run.mean()["a"],
            "sd of a": lambda run: run.std()["a"],
            "mean of b": lambda run: run.mean()["b"],
            "sd of b": lambda run: run.std()["b"],
            "correlation": correlation,
        }
        report(
            "The same at Toni's tolerances", seeds, *published, moments, schedule=TONI_TOLERANCES
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=21)
    main(range(parser.parse_args().seeds))
