"""What the benchmarks share."""

import os
import platform
import re
import time
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jabc

ROOT = Path(__file__).parents[1]
REFERENCE_DATA = Path(os.environ.get("JABC_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
OUTPUT = Path(os.environ.get("JABC_BENCHMARK_OUTPUT", ROOT / "benchmarks" / "output"))
MIXTURE_TOLERANCES = jabc.schedules.Fixed([2, 0.5, 0.1, 0.035])
TONI_TOLERANCES = jabc.schedules.Fixed([30, 16, 6, 5, 4.3])


def machine():
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and (name := re.search(r"model name\s*: (.*)", listing.read_text())):
        processor = name[1]
    return f"{processor}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}"


def heading(title):
    print(f"\n{title} (jabc {jabc.__version__}, JAX {jax.__version__}; {machine()})")


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def kolmogorov(levels, weights):
    """The distance of a weighted sample from a distribution, whose CDF there is `levels`."""
    order = np.argsort(levels)
    weights = np.asarray(weights)[order] / np.sum(weights)
    gaps = np.cumsum(weights) - np.asarray(levels)[order]
    return max(gaps.max(), (weights - gaps).max())


def mixture_error(theta, weights, observed=0.0):
    """The Kolmogorov distance to the Gaussian mixture's exact posterior."""
    points = np.append([-10, 10], theta)
    masses = sum(stats.norm.cdf(points, observed, sd) for sd in (1, 0.1))
    return kolmogorov((masses[2:] - masses[0]) / (masses[1] - masses[0]), weights)


def toni(**options):
    """The Lotka-Volterra model with Toni's table, or None if the table is absent."""
    path = REFERENCE_DATA / "toni_lotka_volterra.csv"
    if not path.exists():
        print(f"  Toni's table is absent: set JABC_REFERENCE_DATA to the folder with {path.name}.")
        return None
    table = jabc.read_table(path)
    return jabc.models.lotka_volterra(table[0], **options), np.column_stack([table[1], table[2]])
