"""The day-care model at full size. Name some parts to run only those; `full` must be named."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from common import REFERENCE_DATA, ROOT, heading

import jabc

TRUTH = {"beta": 3.6, "lambda": 0.6, "theta": 0.1}
PRIOR_ENDS = np.array([11.0, 2.0, 1.0])
# Points, and the centres that the slow reference simulates at each.
CHECKS = {
    (3.6, 0.6, 0.1): 1000,
    (5.5, 1.0, 0.5): 200,
    (11.0, 2.0, 1.0): 100,
    (11.0, 2.0, 0.0): 300,
    (0.0, 2.0, 1.0): 300,
    (11.0, 0.01, 1.0): 300,
    (1.0, 0.02, 0.5): 1000,
}
BATCH_SIZE = 480


def frequencies():
    path = REFERENCE_DATA / "daycare_strain_frequencies.csv"
    if path.exists():
        return np.asarray(jabc.read_table(path)[1], float)
    print("  The published frequencies are absent (see JABC_REFERENCE_DATA); using the default.")
    falling = 0.9 ** np.arange(33)
    return falling / falling.sum()


def clocked(function, *arguments, **options):
    """Wall and CPU seconds, and the result."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = jax.block_until_ready(function(*arguments, **options))
    return np.array([time.perf_counter(), time.process_time()]) - start, result


def batch(points, seed=0, size=BATCH_SIZE):
    columns = np.broadcast_to(np.float32(points), (size, 3)).T
    return jax.random.split(jax.random.key(seed), size), dict(zip(TRUTH, columns, strict=True))


def elfi_seconds(python, shares, point, batch_sizes):
    arguments = map(json.dumps, (shares.tolist(), point, *batch_sizes))
    command = [python, Path(__file__).parent / "peers" / "run_elfi_day_care.py", *arguments]
    lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    seconds, sizes = np.array([json.loads(line) for line in lines]), np.array(batch_sizes)
    return {size: np.median(seconds[sizes == size], axis=0) for size in sorted(set(batch_sizes))}


def speed(options):
    """jabc's times include the summaries and the distance, and ELFI's do not."""
    shares = frequencies()
    model = jabc.models.day_care(frequencies=shares)
    observed = model.summary(model.observed)

    def distance(key, params):
        return model.distance(model.summary(model.simulator(key, params)), observed)

    seconds, compiled = clocked(jax.jit(jax.vmap(distance)).lower(*batch(0)).compile)
    print(f"  Compilation: {seconds[0]:.1f} s. Per draw, medians of wall and CPU time:")

    def ours(label, points, seeds):
        runs = [clocked(compiled, *batch(points, seed))[0] / BATCH_SIZE for seed in seeds]
        wall, cpu = np.median(runs, axis=0)
        print(f"  {label}: jabc {1e3 * wall:.2f} ms, {1e3 * cpu:.2f} ms", flush=True)
        return np.array([wall, cpu])

    for label, point, batch_sizes in [
        ("The truth", list(TRUTH.values()), [1, 1, 1, 4]),
        ("The prior's centre", (PRIOR_ENDS / 2).tolist(), [1]),
    ]:
        seconds = ours(label, point, range(3))
        if not options.peer_python.exists():
            print(f"    There is no {options.peer_python}. Run: make .venv-peers/ready")
            continue
        for size, theirs in elfi_seconds(options.peer_python, shares, point, batch_sizes).items():
            wall, cpu = theirs / seconds
            print(
                f"    ELFI in batches of {size}: {1e3 * theirs[0]:,.0f} ms,"
                f" {1e3 * theirs[1]:,.0f} ms; ratios {wall:,.0f}, {cpu:,.0f}"
            )
    ours("The whole prior", np.random.default_rng(0).random((BATCH_SIZE, 3)) * PRIOR_ENDS, range(1))


def accuracy(options):
    """Four summaries of single centres, beside the tests' Gillespie simulator."""
    sys.path.append(str(ROOT / "tests"))
    import day_care_reference as reference

    shares = frequencies()
    simulate = jax.jit(jax.vmap(jabc.models.day_care(frequencies=shares).simulator))
    for seed, (point, count) in enumerate(CHECKS.items()):
        rng = np.random.default_rng(seed)
        tables = [reference.simulate(rng, point, shares, 20, 53, 36) for _ in range(count // 20)]
        theirs = reference.summaries(np.concatenate(tables))
        ours = reference.summaries(np.concatenate(np.asarray(simulate(*batch(point, seed, 200)))))
        scores, p_values = reference.disagreement(ours, theirs)
        print(
            f"  {point}, {ours.shape[1]:,} and {count:,} centres: means {ours.mean(1).round(3)},"
            f" z {scores.round(1)}, KS p {p_values.round(2)}",
            flush=True,
        )


def fit(options, part, num_particles, acceptance):
    model = jabc.models.day_care(frequencies=frequencies())
    (wall, cpu), posterior = clocked(
        jabc.pmc,
        jax.random.key(options.seed),
        model,
        model.observed,
        num_particles=num_particles,
        stop=jabc.stopping.Stable()
        | jabc.stopping.AcceptanceRate(options.acceptance or acceptance),
        devices=jax.devices(),
        max_seconds=options.max_seconds,
        checkpoint=options.checkpoint and f"{options.checkpoint}.{part}",
    )
    print(posterior)
    for number, each in enumerate(posterior.history, 1):
        print(
            f"  Generation {number}: tolerance {each.tolerance:.4f},"
            f" {each.num_simulations:,} draws, acceptance {each.acceptance_rate:.2%},"
            f" q {each.quantile:.2f}, ESS {each.ess:,.0f}"
        )
    for name, (low, high) in posterior.quantile([0.025, 0.975]).items():
        verdict = "holds" if low <= TRUTH[name] <= high else "MISSES"
        print(f"  {name}: the 95% interval ({low:.3f}, {high:.3f}) {verdict} {TRUTH[name]}")
    print(f"  This call, compilation included: {wall:,.0f} s of wall time, {cpu:,.0f} s of CPU.")


def inference(options):
    fit(options, "inference", 1000, acceptance=0.05)


def full(options):
    """About the 1.1 million draws of Simola et al., whose last acceptance rate was 0.0126."""
    fit(options, "full", 10_000, acceptance=0.03)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, accuracy, inference, full)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--checkpoint", help="A path, to which the part's name is added.")
    parser.add_argument("--acceptance", type=float, help="The rate below which a fit stops.")
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peer-python", type=Path, default=ROOT / ".venv-peers/bin/python")
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    # The simulator keeps one core busy for each device. Only the fits use more than one.
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    for name in options.parts or ["speed", "accuracy", "inference"]:
        heading(f"Day care: {name}")
        parts[name](options)
