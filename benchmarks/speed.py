"""jabc beside ELFI on the Gaussian mixture: warm on fixed tolerances, and as cold processes."""

import argparse
import os
import subprocess
import sys
import tempfile

import beside
import jax
import numpy as np
from common import MIXTURE_TOLERANCES, heading, mixture_error, timed

import jabc

COLD = """
import jax, jabc
model = jabc.models.gaussian_mixture()
print(jabc.pmc(jax.random.key(0), model, model.observed, schedule={}))
"""
FIXED = f"jabc.schedules.{MIXTURE_TOLERANCES!r}"


def ours(seeds):
    model, rows = jabc.models.gaussian_mixture(), []
    for seed in seeds:
        seconds, run = timed(
            jabc.pmc, jax.random.key(seed), model, 0.0, schedule=MIXTURE_TOLERANCES
        )
        rows.append([seconds, mixture_error(run.particles["theta"], run.weights)])
    return rows


def theirs(seeds, tolerances):
    job = {"case": "mixture", "observed": [0.0], "size": 1000, "tolerances": tolerances}
    seconds, runs = beside.run("ELFI", [job | {"seed": seed} for seed in seeds])
    return seconds, [
        [each["seconds"], mixture_error(each["particles"][:, 0], each["weights"])] for each in runs
    ]


def process(schedule, cache=None):
    settings = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}
    if cache:
        settings |= {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    command = [sys.executable, "-c", COLD.format(schedule)]
    return timed(subprocess.run, command, check=True, capture_output=True, env=settings)[0]


def main(rounds, cache):
    """The libraries take turns, so that both meet the same changes in the machine's load."""
    ours([0])
    process(None, cache)
    warm, cold = {"jabc": [], "ELFI": []}, []
    for number in range(rounds):
        seeds, tolerances = range(8 * number, 8 * number + 8), MIXTURE_TOLERANCES.tolerances
        warm["jabc"] += ours(seeds)
        warm["ELFI"] += theirs(seeds, tolerances)[1][1:]
        fixed = process(FIXED), theirs([number], tolerances)[0]
        cold.append([*fixed, process(None), process(None, cache), theirs([number], None)[0]])
    (own, own_error), (peer, peer_error) = (np.median(rows, axis=0) for rows in warm.values())
    print(f"  Warm, fixed tolerances: jabc {own:.3f} s (KS {own_error:.3f}),", end=" ")
    print(f"ELFI {peer:.2f} s (KS {peer_error:.3f}): {peer / own:.0f}×")
    line = "  Cold, fixed tolerances: jabc {:.1f} s, ELFI {:.1f} s\n"
    line += "  Cold, defaults: jabc {:.1f} s, or {:.1f} s from JAX's cache on disk; ELFI {:.1f} s"
    print(line.format(*np.median(cold, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    heading("The Gaussian mixture: medians, 1,000 particles")
    with tempfile.TemporaryDirectory() as folder:
        main(options.rounds, folder)
