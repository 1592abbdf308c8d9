"""The stellar mass function's slope against quadrature: `python benchmarks/stellar_masses.py`.

Add `--shape density --clusters 1 --seeds 1` for the lecture's distances, which take minutes a run.
"""

import argparse
import sys

import jax
import numpy as np
from common import ROOT, heading, timed

import jabc

sys.path.insert(0, str(ROOT / "tests"))
from stellar_reference import Cluster


def case(data_seed=0, slope=2.35, shape="mean", **settings):
    """A model that holds a generated cluster, and the exact mean and sd of its slope."""
    cluster = Cluster(**settings)
    masses = cluster.draw(data_seed, slope)
    model = jabc.models.stellar_masses(masses, shape=shape, **settings)
    return model, *cluster.posterior(masses)


def main(num_clusters, num_seeds, slopes, shape):
    heading(f"Stellar masses, shape={shape!r}, default pmc")
    print("true slope, cluster, seed; exact mean ± sd; shift in sds; ratio of sds; simulations")
    rows = []
    for index in range(num_clusters):
        slope = slopes[index % len(slopes)]
        model, mean, sd = case(index, slope, shape)
        for seed in range(num_seeds):
            key = jax.random.key(index * num_seeds + seed)
            seconds, run = timed(jabc.pmc, key, model, model.observed)
            shift, ratio = (run.mean()["slope"] - mean) / sd, run.std()["slope"] / sd
            rows.append((abs(shift), ratio, run.num_simulations, seconds))
            print(
                f"  {slope:4.2f} {index:2} {seed:2}  {mean:.3f} ± {sd:.3f}  {shift:+.2f}  {ratio:.2f}"
                f"  {run.num_simulations:>9,}  {seconds:5.1f} s  {run.stop_reason}",
                flush=True,
            )
    names = "|shift| in sds", "ratio of sds", "simulations", "seconds (the first compiles)"
    for name, column in zip(names, np.transpose(rows), strict=True):
        low, median, high = np.quantile(column, [0, 0.5, 1])
        print(f"  {name:<28} median {median:<10.6g} range {low:.6g} to {high:.6g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--slopes", type=float, nargs="+", default=[2.35, 1.5, 2.35, 4.0, 2.35])
    parser.add_argument("--shape", choices=["mean", "density"], default="mean")
    options = parser.parse_args()
    main(options.clusters, options.seeds, options.slopes, options.shape)
