"""Runs of ELFI and pyABC, each in the peers' own environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import ROOT, timed

PYTHON = Path(os.environ.get("JABC_PEER_PYTHON", ROOT / ".venv-peers/bin/python"))
SCRIPTS = {"ELFI": "run_elfi.py", "pyABC": "run_pyabc.py"}


def run(peer, jobs):
    """One process for all the jobs: its whole time, and their results. See `peers/cases.py`."""
    if not PYTHON.exists():
        sys.exit(f"There is no {PYTHON}. Run: make .venv-peers/ready")
    command = [PYTHON, ROOT / "benchmarks/peers" / SCRIPTS[peer]]
    lines = "".join(json.dumps(job, default=np.ndarray.tolist) + "\n" for job in jobs)
    seconds, finished = timed(subprocess.run, command, input=lines, text=True, capture_output=True)
    if finished.returncode:
        sys.exit(f"{peer} failed:\n{finished.stderr}")
    results = [json.loads(line) for line in finished.stdout.splitlines() if line.startswith("{")]
    for each in results:
        each["particles"] = np.array(each["particles"])
    return seconds, results
