"""What the benchmarks share."""

import os
import platform
import time
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jabc

ROOT = Path(__file__).parents[1]
REFERENCE_DATA = Path(os.environ.get("JABC_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
MIXTURE_TOLERANCES = jabc.schedules.Fixed([2, 0.5, 0.1, 0.035])
TONI_TOLERANCES = jabc.schedules.Fixed([30, 16, 6, 5, 4.3])


def heading(title):
    device = jax.devices()[0].device_kind
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {device}"
    print(f"\n{title} (jabc {jabc.__version__}, JAX {jax.__version__}; {machine})")


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def mixture_error(theta, weights):
    """The weighted Kolmogorov distance to the Gaussian mixture's exact posterior."""
    order = np.argsort(theta)
    theta, weights = np.asarray(theta)[order], np.asarray(weights)[order] / np.sum(weights)
    gaps = np.cumsum(weights) - (stats.norm.cdf(theta) + stats.norm.cdf(theta, scale=0.1)) / 2
    return max(gaps.max(), (weights - gaps).max())


def toni(**options):
    """The Lotka-Volterra model with Toni's table, or None if the table is absent."""
    path = REFERENCE_DATA / "toni_lotka_volterra.csv"
    if not path.exists():
        print(f"  Toni's table is absent: set JABC_REFERENCE_DATA to the folder with {path.name}.")
        return None
    table = jabc.read_table(path)
    return jabc.models.lotka_volterra(table[0], **options), np.column_stack([table[1], table[2]])
