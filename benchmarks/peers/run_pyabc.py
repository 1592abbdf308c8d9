"""pyABC's defaults on the Gaussian mixture: `run_pyabc.py SEED...` prints a JSON line per seed."""

import json
import logging
import sys
import time

import numpy as np
import pyabc

# pyABC has no stop of its own.
FINAL_TOLERANCE = 0.06


def run(seed):
    np.random.seed(seed)  # noqa: NPY002 - pyABC draws from the global generator
    rng = np.random.default_rng(seed)

    def simulator(params):
        return {"x": rng.normal(params["theta"], 1.0 if rng.random() < 0.5 else 0.1)}

    sampler = pyabc.ABCSMC(
        simulator,
        pyabc.Distribution(theta=pyabc.RV("uniform", -10, 20)),
        lambda simulated, observed: abs(simulated["x"] - observed["x"]),
        population_size=1000,
        sampler=pyabc.SingleCoreSampler(),
    )
    sampler.new("sqlite://", {"x": 0.0})
    start = time.perf_counter()
    history = sampler.run(minimum_epsilon=FINAL_TOLERANCE)
    seconds = time.perf_counter() - start
    particles, weights = history.get_distribution()
    return {
        "seconds": seconds,
        "num_simulations": int(history.total_nr_simulations),
        "particles": particles["theta"].tolist(),
        "weights": weights.tolist(),
        "version": pyabc.__version__,
    }


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for seed in sys.argv[1:]:
        print(json.dumps(run(int(seed))), flush=True)
