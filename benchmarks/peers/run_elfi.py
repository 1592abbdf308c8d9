"""ELFI on the Gaussian mixture: `run_elfi.py fixed|adaptive SEED...` prints JSON lines."""

import json
import sys
import time

import elfi
import numpy as np

TOLERANCES = [2, 0.5, 0.1, 0.035]
# Larger batches correlate ELFI's proposals with the simulator's noise.
BATCH_SIZE = 1000


def simulator(theta, batch_size=1, random_state=None):
    scale = np.where(random_state.random(batch_size) < 0.5, 1.0, 0.1)
    return theta + scale * random_state.standard_normal(batch_size)


def run(mode, seed):
    model = elfi.ElfiModel()
    theta = elfi.Prior("uniform", -10, 20, model=model, name="theta")
    data = elfi.Simulator(simulator, theta, observed=np.zeros(1))
    distance = elfi.Distance("euclidean", data)
    start = time.perf_counter()
    if mode == "fixed":
        sampler = elfi.SMC(distance, batch_size=BATCH_SIZE, seed=seed)
        result = sampler.sample(1000, thresholds=TOLERANCES, bar=False)
    else:
        sampler = elfi.AdaptiveThresholdSMC(distance, batch_size=BATCH_SIZE, seed=seed)
        result = sampler.sample(1000, bar=False)
    return {
        "seconds": time.perf_counter() - start,
        "num_simulations": int(result.n_sim),
        "particles": result.samples["theta"].tolist(),
        "weights": result.weights.tolist(),
        "version": elfi.__version__,
    }


if __name__ == "__main__":
    for seed in sys.argv[2:]:
        print(json.dumps(run(sys.argv[1], int(seed))), flush=True)
