"""Time `jabc.rv.solve_kepler` against exoplanet-core, in float64, on the same random orbits.

    python benchmarks/kepler.py [--sizes 1000 100000] [--repeats 21]

jabc returns E and may use several cores; exoplanet-core returns the sine and cosine of the true
anomaly and uses one. On Linux, run under `taskset -c 0` to compare them on one core.
"""

import argparse
import sys
import time

import jax
import numpy as np

from jabc.rv import solve_kepler

MAX_ECCENTRICITY = 0.999


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def max_residual(anomaly, mean_anomaly, e):
    """The largest |E − e sin E − M|, up to whole turns."""
    residual = anomaly - e * np.sin(anomaly) - mean_anomaly
    return np.abs(residual - 2 * np.pi * np.round(residual / (2 * np.pi))).max()


def from_true_anomaly(sine, cosine, e):
    """E, by whichever half-angle formula does not cancel."""
    y, x = np.where(cosine > 0, [sine, 1 + cosine], [1 - cosine, sine])
    return 2 * np.arctan2(np.sqrt(1 - e) * y, np.sqrt(1 + e) * x)


def compare(peer, size, repeats):
    rng = np.random.default_rng(0)
    mean_anomaly, e = rng.uniform(0, 2 * np.pi, size), rng.uniform(0, MAX_ECCENTRICITY, size)
    on_device = jax.device_put((mean_anomaly, e))

    start = time.perf_counter()
    compiled = jax.jit(solve_kepler).lower(*on_device).compile()
    compile_seconds = time.perf_counter() - start

    calls = (lambda: compiled(*on_device).block_until_ready(), lambda: peer(mean_anomaly, e))
    our_residual = max_residual(np.asarray(calls[0]()), mean_anomaly, e)
    peer_residual = max_residual(from_true_anomaly(*calls[1](), e), mean_anomaly, e)
    # Taking turns exposes both to the same changes in the machine's load.
    timings = [[seconds(call) for call in calls] for _ in range(repeats)]
    ours, theirs = np.median(timings, axis=0) * 1e9 / size
    print(
        f"{size:>9} {ours:>8.1f} {theirs:>8.1f} {theirs / ours:>8.2f}x {compile_seconds:>10.2f}"
        f" {our_residual:>14.1e} {peer_residual:>14.1e}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 100_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=21)
    arguments = parser.parse_args()
    try:
        import exoplanet_core
    except ImportError:
        sys.exit(f"exoplanet-core is missing. Run: {sys.executable} -m pip install exoplanet-core")

    print(f"JAX {jax.__version__} on {jax.default_backend()}; ", end="")
    print(f"the peer is exoplanet-core {exoplanet_core.__version__}")
    print(f"e up to {MAX_ECCENTRICITY}; median ns a solution over {arguments.repeats} calls")
    print("     size     jabc     peer  speed-up  compile s  jabc residual  peer residual")
    with jax.enable_x64():
        for size in arguments.sizes:
            compare(exoplanet_core.kepler, size, arguments.repeats)


if __name__ == "__main__":
    main()
