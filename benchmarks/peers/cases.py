"""The models that the peers are run on, in NumPy. Each simulates a batch of summaries."""

import json
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SERIES_LENGTH = 100


class Case(NamedTuple):
    """The prior is uniform within `bounds`. `simulate(rng, *parameters)` gives (n, summaries)."""

    bounds: dict
    simulate: Callable


def mixture(rng, theta):
    scale = np.where(rng.random(len(theta)) < 0.5, 1.0, 0.1)
    return (theta + scale * rng.standard_normal(len(theta)))[:, None]


def moving_average(rng, first, second):
    """The autocovariances of an MA(2) series, at lags 1 and 2."""
    noise = rng.standard_normal((len(first), SERIES_LENGTH + 2))
    series = noise[:, 2:] + first[:, None] * noise[:, 1:-1] + second[:, None] * noise[:, :-2]
    return np.column_stack([(series[:, lag:] * series[:, :-lag]).mean(axis=1) for lag in (1, 2)])


CASES = {
    "mixture": Case({"theta": (-10.0, 10.0)}, mixture),
    "ma2": Case({"first": (-2.0, 2.0), "second": (-1.0, 1.0)}, moving_average),
}


def serve(run, version):
    """Each line of input is the arguments of a run, and each line of output its result."""
    for line in sys.stdin:
        job = json.loads(line)
        seconds, num_simulations, particles, weights = run(CASES[job.pop("case")], **job)
        result = {"seconds": seconds, "num_simulations": int(num_simulations), "version": version}
        result |= {
            "particles": np.asarray(particles).tolist(),
            "weights": list(map(float, weights)),
        }
        print(json.dumps(result), flush=True)
