"""pyABC's defaults, to the last of the `tolerances`: it has no stop of its own."""

import logging
import time

import numpy as np
import pyabc
from cases import serve


def run(case, observed, size, seed, tolerances):
    np.random.seed(seed)  # noqa: NPY002 - pyABC draws from the global generator
    rng = np.random.default_rng(seed)

    def simulator(params):
        return {"x": case.simulate(rng, *(np.array([params[name]]) for name in case.bounds))[0]}

    bounds = case.bounds.items()
    sampler = pyabc.ABCSMC(
        simulator,
        pyabc.Distribution(**{name: pyabc.RV("uniform", a, b - a) for name, (a, b) in bounds}),
        lambda simulated, observed: np.linalg.norm(simulated["x"] - observed["x"]),
        population_size=size,
        sampler=pyabc.SingleCoreSampler(),
    )
    sampler.new("sqlite://", {"x": np.array(observed)})
    start = time.perf_counter()
    history = sampler.run(minimum_epsilon=tolerances[-1])
    seconds = time.perf_counter() - start
    particles, weights = history.get_distribution()
    return seconds, history.total_nr_simulations, particles[list(case.bounds)], weights


if __name__ == "__main__":
    logging.disable(logging.INFO)
    serve(run, pyabc.__version__)
