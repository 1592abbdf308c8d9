"""jabc beside ELFI and pyABC on the Gaussian mixture, warm and as whole cold processes."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from common import MIXTURE_TOLERANCES, ROOT, heading, mixture_error, timed

import jabc

PEERS = Path(__file__).parent / "peers"
COLD = """
import jax, jabc
model = jabc.models.gaussian_mixture()
print(jabc.pmc(jax.random.key(0), model, model.observed, schedule={}))
"""


def ours(schedule, seeds):
    model, rows = jabc.models.gaussian_mixture(), []
    for seed in seeds:
        seconds, run = timed(jabc.pmc, jax.random.key(seed), model, 0.0, schedule=schedule)
        rows.append(
            [seconds, run.num_simulations, mixture_error(run.particles["theta"], run.weights)]
        )
    return rows


def process(*command):
    return timed(subprocess.run, [*map(str, command)], check=True, capture_output=True)


def theirs(python, script, *arguments):
    """One process: its whole time, and a row for each seed."""
    seconds, finished = process(python, PEERS / script, *arguments)
    results = map(json.loads, finished.stdout.splitlines())
    return seconds, [
        [
            each["seconds"],
            each["num_simulations"],
            mixture_error(each["particles"], each["weights"]),
        ]
        for each in results
    ]


def show(label, rows, baseline=None):
    seconds, simulations, error = np.median(rows, axis=0)
    ratio = f"  {seconds / baseline:,.0f}× jabc's time" if baseline else ""
    print(f"  {label:<12}{seconds:9.3f} s {simulations:9,.0f} simulations  KS {error:.3f}{ratio}")
    return seconds


def compare(title, schedule, peers, python, rounds):
    """Ours and theirs take turns, so that both meet the same changes in the machine's load."""
    print(title)
    print(f"  jabc's first run, with compilation: {ours(schedule, [0])[0][0]:.1f} s")
    warm, cold = {name: [] for name in ("jabc", *peers)}, {"jabc": [], "ELFI": []}
    text = f"jabc.schedules.{schedule!r}" if schedule else None
    for number in range(rounds):
        warm["jabc"] += ours(schedule, range(7 * number, 7 * number + 7))
        cold["jabc"].append(process(sys.executable, "-c", COLD.format(text))[0])
        for name, command in peers.items():
            seconds, rows = theirs(python, *command, number + 1)
            cold.get(name, []).append(seconds)
            # A short run is repeated in one process, and only the later ones count as warm.
            if rows[0][0] < 3:
                rows = theirs(python, *command, *range(8 * number, 8 * number + 8))[1][1:]
            warm[name] += rows
    baseline = show("jabc", warm.pop("jabc"))
    for name, rows in warm.items():
        show(name, rows, baseline)
    own, peer = np.median(cold["jabc"]), np.median(cold["ELFI"])
    print(f"  cold process: jabc {own:.1f} s, ELFI {peer:.1f} s, {peer / own:.2f}× jabc's time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", type=Path, default=ROOT / ".venv-peers/bin/python")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not options.peer_python.exists():
        sys.exit(f"There is no {options.peer_python}. Run: make .venv-peers/ready")
    heading("Medians, 1,000 particles")
    shared = options.peer_python, options.rounds
    compare("Fixed tolerances", MIXTURE_TOLERANCES, {"ELFI": ("run_elfi.py", "fixed")}, *shared)
    adaptive = {"ELFI": ("run_elfi.py", "adaptive"), "pyABC": ("run_pyabc.py",)}
    compare("Each library's adaptive default", None, adaptive, *shared)
