"""sbi's NPE with a neural spline flow, at its defaults, on the rows in a file."""

import contextlib
import json
import sys
import tempfile
import time

import numpy as np
import torch
from sbi.inference import NPE
from sbi.utils import BoxUniform

path = sys.argv[1]
with np.load(path) as stored:
    arrays = {name: torch.as_tensor(stored[name], dtype=torch.float32) for name in stored.files}
torch.manual_seed(0)
# It writes logs to the current folder, and reports on standard output.
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    with contextlib.redirect_stdout(sys.stderr):
        started = time.perf_counter()
        method = NPE(BoxUniform(arrays["low"], arrays["high"]), "nsf", show_progress_bars=False)
        method.append_simulations(arrays["theta"], arrays["data"]).train()
        posterior = method.build_posterior()
        seconds = time.perf_counter() - started
    draws = [posterior.sample((10_000,), x, show_progress_bars=False) for x in arrays["observed"]]
np.savez(path, draws=np.array(draws))
print(json.dumps({"seconds": seconds}))
