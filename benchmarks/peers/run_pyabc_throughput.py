"""pyABC on a trivial simulator: `run_pyabc_throughput.py PARTICLES TOLERANCE...` prints JSON."""

import json
import logging
import sys
import time

import numpy as np
import pyabc

RNG = np.random.default_rng(0)


def simulator(params):
    return {"x": RNG.normal(params["theta"], 1.0)}


def distance(simulated, observed):
    return abs(simulated["x"] - observed["x"])


def run(num_particles, tolerances):
    sampler = pyabc.ABCSMC(
        simulator,
        pyabc.Distribution(theta=pyabc.RV("norm", 0, 1)),
        distance,
        population_size=num_particles,
        eps=pyabc.ListEpsilon(tolerances),
        # Its fastest on a simulator this cheap.
        sampler=pyabc.SingleCoreSampler(),
    )
    sampler.new("sqlite://", {"x": 1.0})
    start = time.perf_counter()
    history = sampler.run(max_nr_populations=len(tolerances))
    seconds = time.perf_counter() - start
    particles, weights = history.get_distribution()
    return {
        "seconds": seconds,
        "num_simulations": int(history.total_nr_simulations),
        "mean": float(weights @ particles["theta"]),
        "version": pyabc.__version__,
    }


if __name__ == "__main__":
    logging.disable(logging.INFO)
    print(json.dumps(run(int(sys.argv[1]), [float(each) for each in sys.argv[2:]])))
