"""What jabc adds to a simulator outside JAX: `python benchmarks/host.py`.

The model is θ ~ N(0, 1), x ~ N(θ, 1) with 1 observed, under PMC with fixed tolerances. Compilation
is timed apart; starting the workers is included. Needs two free cores.
"""

import argparse
import json
import statistics
import subprocess
import time
from pathlib import Path

import jax
import numpyro.distributions as dist

import jabc

SLOW_SECONDS = 0.01
SLOW = {"num_particles": 200, "schedule": jabc.schedules.Fixed([2.0, 1.0, 0.5])}
TRIVIAL = {"num_particles": 1000, "schedule": jabc.schedules.Fixed([1.0, 0.3, 0.1])}


def trivial(rng, params):
    return rng.normal(params["theta"], 1.0)


def slow(rng, params):
    """Works for 10 ms of processor time. Sleeping would scale on any machine."""
    end = time.thread_time() + SLOW_SECONDS
    while time.thread_time() < end:
        pass
    return trivial(rng, params)


def timed(fn, settings, seed=0, **options):
    model = jabc.Model({"theta": dist.Normal(0.0, 1.0)}, jabc.HostSimulator(fn, **options))
    start = time.perf_counter()
    posterior = jabc.pmc(jax.random.key(seed), model, 1.0, progress=False, **settings)
    return time.perf_counter() - start, posterior


def warm_up(settings, **options):
    first, second = (timed(trivial, settings, **options)[0] for _ in range(2))
    print(f"  compilation, not counted below: {first - second:.1f} s")


def slow_simulator():
    print("A simulator of 10 ms")
    warm_up(SLOW)

    def report(label, num_workers, **options):
        seconds, posterior = timed(slow, SLOW, **options)
        share = posterior.num_simulations * SLOW_SECONDS / (seconds * num_workers)
        print(
            f"  {label:<28}{seconds:6.2f} s  {posterior.num_simulations:,} simulations"
            f"  {share:.1%} of the time in the simulator"
        )
        return seconds

    report("in process", 1)
    seconds = []
    for label, size, timeout in [
        ("one worker", 1, None),
        ("two workers", 2, None),
        ("two workers, with a timeout", 2, 60),
    ]:
        with jabc.WorkerPool(size) as pool:
            seconds.append(report(label, size, executor=pool, timeout=timeout))
    print(f"  two workers against one: {seconds[0] / seconds[1]:.2f}×")


def rate(label, **options):
    warm_up(TRIVIAL, **options)
    runs = [timed(trivial, TRIVIAL, seed, **options) for seed in range(3)]
    median = statistics.median(posterior.num_simulations / seconds for seconds, posterior in runs)
    print(f"  {label:<28}{median:10,.0f} draws/s  mean {runs[0][1].mean()['theta']:.3f}")
    return median


def trivial_simulator(peer_python):
    print("A trivial simulator, in process (jabc: median of three runs)")
    rate("blocks of 1,000", block_size=1000)
    ours = rate("one draw a call")
    if not peer_python.exists():
        print(f"  pyABC was not run: there is no {peer_python}. Name one with --peer-python.")
        return
    script = Path(__file__).parent / "peers" / "run_pyabc_throughput.py"
    arguments = [TRIVIAL["num_particles"], *TRIVIAL["schedule"].tolerances]
    command = [peer_python, script, *map(str, arguments)]
    peer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    theirs = peer["num_simulations"] / peer["seconds"]
    print(f"  {'pyABC ' + peer['version']:<28}{theirs:10,.0f} draws/s  mean {peer['mean']:.3f}")
    print(f"  one draw a call against pyABC: {ours / theirs:.1f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", type=Path, default=Path(".venv-peers/bin/python"))
    peer_python = parser.parse_args().peer_python
    slow_simulator()
    trivial_simulator(peer_python)
