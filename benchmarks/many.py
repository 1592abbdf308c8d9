"""`pmc_many` on Gaussian-mixture data sets from the prior, beside loops over `pmc` and ELFI."""

import argparse

import beside
import jax
import numpy as np
from common import MIXTURE_TOLERANCES, heading, mixture_error, timed
from peers.cases import mixture
from scipy import stats

import jabc

KEY, MODEL = jax.random.key(0), jabc.models.gaussian_mixture()


def loop(data, schedule):
    keys = jax.random.split(KEY, len(data))
    return [jabc.pmc(key, MODEL, x, schedule=schedule) for key, x in zip(keys, data, strict=True)]


def report(data, schedule, share):
    compiling = timed(jabc.pmc_many, KEY, MODEL, np.zeros(1), schedule=schedule)[0]
    loop(data[:1], schedule)
    seconds, runs = timed(jabc.pmc_many, KEY, MODEL, data, schedule=schedule)
    looping = timed(loop, data[::share], schedule)[0] * share
    print(f"  pmc_many {seconds:.1f} s, after {compiling:.1f} s of compiling;", end=" ")
    print(f"a loop over pmc takes {looping / seconds:.2f}× that")
    errors, sizes = np.transpose(
        [
            (mixture_error(run.particles["theta"], run.weights, x), run.ess)
            for run, x in zip(runs, data, strict=True)
        ]
    )
    chance = stats.kstwobign.ppf(0.5 ** (1 / len(data)))
    print(
        f"  KS: median {np.median(errors):.3f}, largest {errors.max():.3f}; largest KS × √ESS"
        f" {np.max(errors * sizes**0.5):.2f}, where exact draws would give about {chance:.2f}"
    )
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    count = parser.parse_args().data_sets
    heading(f"{count:,} data sets; the loops are timed on a fifth and a fiftieth of them")
    rng = np.random.default_rng(0)
    data = mixture(rng, rng.uniform(-10, 10, count))[:, 0]
    print("Fixed tolerances")
    seconds = report(data, MIXTURE_TOLERANCES, 5)
    job = {"case": "mixture", "size": 1000, "tolerances": MIXTURE_TOLERANCES.tolerances}
    jobs = [job | {"observed": [x], "seed": seed} for seed, x in enumerate(data[::50].tolist())]
    looping = 50 * sum(run["seconds"] for run in beside.run("ELFI", jobs[:1] + jobs)[1][1:])
    print(f"  A loop over ELFI takes {looping:.0f} s, {looping / seconds:.0f}× that")
    print("Defaults")
    report(data, None, 5)
