"""ELFI's `SMC` if there are `tolerances`, and otherwise its adaptive sampler."""

import time

import elfi
import numpy as np
from cases import serve

# Larger batches correlate ELFI's proposals with the simulator's noise.
BATCH_SIZE = 1000


def run(case, observed, size, seed, tolerances=None):
    def simulator(*parameters, batch_size=1, random_state=None):
        return case.simulate(random_state, *parameters)

    model = elfi.ElfiModel()
    priors = [
        elfi.Prior("uniform", low, high - low, model=model, name=name)
        for name, (low, high) in case.bounds.items()
    ]
    data = elfi.Simulator(simulator, *priors, observed=np.array([observed]))
    distance = elfi.Distance("euclidean", data)
    start = time.perf_counter()
    if tolerances:
        sampler = elfi.SMC(distance, batch_size=BATCH_SIZE, seed=seed)
        result = sampler.sample(size, thresholds=tolerances, bar=False)
    else:
        sampler = elfi.AdaptiveThresholdSMC(distance, batch_size=BATCH_SIZE, seed=seed)
        result = sampler.sample(size, bar=False)
    particles = np.column_stack([result.samples[name] for name in case.bounds])
    return time.perf_counter() - start, result.n_sim, particles, result.weights


if __name__ == "__main__":
    serve(run, elfi.__version__)
