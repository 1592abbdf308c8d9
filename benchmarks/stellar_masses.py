"""The stellar mass function's slope against quadrature: `python benchmarks/stellar_masses.py`.

Add `--shape density --clusters 1 --seeds 1` for the lecture's distances, which take minutes a run.
`--table` shows what they give on many clusters, from one table of binned simulations.
"""

import argparse
import sys

import jax
import numpy as np
from common import ROOT, heading, timed
from scipy import stats

import jabc

sys.path.insert(0, str(ROOT / "tests"))
from stellar_reference import Cluster


def case(data_seed=0, slope=2.35, shape="mean", **settings):
    """A model that holds a generated cluster, and the exact mean and sd of its slope."""
    cluster = Cluster(**settings)
    masses = cluster.draw(data_seed, slope)
    model = jabc.models.stellar_masses(masses, shape=shape, **settings)
    return model, *cluster.posterior(masses)


def table(num_clusters, num_draws=2_000_000, num_kept=400):
    """Rejection on the lecture's distances, about as strict as the end of a default run.

    Binned masses and one bandwidth, Silverman's for a typical cluster, make it affordable.
    """
    heading(f"The lecture's distances: the best {num_kept} of {num_draws:,} draws, in NumPy")
    cluster, rng = Cluster(), np.random.default_rng(0)
    slopes, edges = np.linspace(1.5, 3.2, 400), np.linspace(-0.5, 3.5, 81)
    masses, chances = cluster.seen_masses(slopes)
    bins = chances @ np.diff(stats.norm.cdf(edges, np.log(masses)[:, None], cluster.error))
    centres = (edges[1:] + edges[:-1]) / 2
    kernels = stats.norm.pdf(centres[:, None], centres, 0.12)
    data = [cluster.draw(seed, 2.35) for seed in range(num_clusters)]
    targets = [np.histogram(np.log(each), edges)[0] @ kernels / len(each) for each in data]
    found = [[] for _ in data]
    for slope, row in zip(slopes, bins, strict=True):
        counts = rng.multinomial(1000, [*row, 1 - row.sum()], num_draws // len(slopes))[:, :-1]
        totals = counts.sum(axis=1)
        densities = counts @ kernels / totals[:, None]
        for each, target, rows in zip(data, targets, found, strict=True):
            gaps = densities[np.abs(1 - totals / len(each)) <= 0.02] - target
            rows.append(np.column_stack([np.sum(gaps**2, axis=1), np.full(len(gaps), slope)]))
    results = []
    for each, rows in zip(data, map(np.concatenate, found), strict=True):
        kept, (mean, sd) = rows[np.argsort(rows[:, 0])[:num_kept], 1], cluster.posterior(each)
        results.append((abs(kept.mean() - mean) / sd, kept.std() / sd))
    summarise(["|shift| in sds", "ratio of sds"], results)
    misses = sum(shift > 0.3 or abs(ratio - 1) > 0.3 for shift, ratio in results)
    print(f"  {misses} of {num_clusters} clusters are off by over 0.3 sd, or 30% of the sd")


def summarise(names, rows):
    for name, column in zip(names, np.transpose(rows), strict=True):
        low, median, high = np.quantile(column, [0, 0.5, 1])
        print(f"  {name:<28} median {median:<10.6g} range {low:.6g} to {high:.6g}")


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
                f"  {slope:4.2f} {index:2} {seed:2}  {mean:.3f} ± {sd:.3f}  {shift:+.2f}"
                f"  {ratio:.2f}  {run.num_simulations:>9,}  {seconds:5.1f} s  {run.stop_reason}",
                flush=True,
            )
    summarise(["|shift| in sds", "ratio of sds", "simulations", "seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--slopes", type=float, nargs="+", default=[2.35, 1.5, 2.35, 4.0, 2.35])
    parser.add_argument("--shape", choices=["mean", "density"], default="mean")
    parser.add_argument("--table", action="store_true")
    options = parser.parse_args()
    if options.table:
        table(options.clusters)
    else:
        main(options.clusters, options.seeds, options.slopes, options.shape)
