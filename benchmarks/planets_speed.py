"""A planet fit as a whole process beside dynesty, and its cost against the number of rows."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import REFERENCE_DATA, ROOT, heading, timed
from planets import STARS

import jabc

STAR = "HD73526_Tinney2006"
COLD = """
import sys, jax, jabc
fit = jabc.rv.fit(jax.random.key(0), jabc.rv.read(sys.argv[1]), int(sys.argv[2]))
print([fit.log_evidence, fit.log_evidence_error])
"""
ROWS = """
import resource, sys, time, jax, numpy as np, jabc
rng, size = np.random.default_rng(0), int(sys.argv[1])
days = rng.uniform(0, 2000, size)
velocity = jabc.rv.radial_velocity(days, 23.4, 10.0, 0.3, 1.0, 2.0) + rng.normal(0, 3, size)
seconds = []
for seed in range(2):
    began = time.perf_counter()
    jabc.rv.fit(jax.random.key(seed), jabc.rv.Data(days, velocity, np.full(size, 2.0)), 1)
    seconds.append(time.perf_counter() - began)
print([*seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20])
"""


def process(*command):
    seconds, done = timed(subprocess.run, [*map(str, command)], check=True, capture_output=True)
    return seconds, json.loads(done.stdout)


def beside_dynesty(python, live_points):
    heading(f"{STAR}: whole processes, and log10 Z less the reference")
    path = REFERENCE_DATA / f"rv/stars/{STAR}.tbl"
    if not path.exists():
        print("  The velocities are absent: set JABC_REFERENCE_DATA to their folder.")
        return
    data, script = jabc.rv.read(path), Path(__file__).parent / "peers" / "run_dynesty.py"
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "star.npy"
        np.save(table, [data.time, data.velocity, data.error])
        for count in (1, 2):
            commands = {"jabc": (sys.executable, "-c", COLD, path, count)}
            commands |= {f"dynesty, {n:,}": (python, script, table, count, n) for n in live_points}
            for name, command in commands.items():
                seconds, result = process(*command)
                value, error = np.array(result) / np.log(10)
                print(
                    f"  {count}: {name:<16} {seconds:6.1f} s, off by"
                    f" {value - STARS[STAR][count]:+.3f}, stated error {error:.3f}",
                    flush=True,
                )


def against_rows():
    heading("One planet, by number of rows")
    for size in (200, 2000):
        _, (cold, warm, memory) = process(sys.executable, "-c", ROWS, size)
        print(
            f"  {size:,} rows: {warm:.1f} s warm, {cold:.1f} s cold, {memory:.2f} GiB", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", default=ROOT / ".venv-peers/bin/python")
    parser.add_argument("--live-points", type=int, nargs="*", default=[1000, 10_000])
    arguments = parser.parse_args()
    against_rows()
    beside_dynesty(arguments.peers, arguments.live_points)
