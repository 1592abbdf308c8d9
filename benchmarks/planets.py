"""Planet evidences beside published and reference values. Name some parts to run only those."""

import dataclasses
import sys
import warnings

import jax
import numpy as np
from common import REFERENCE_DATA, heading, timed

import jabc
from jabc import rv

# log10 Z by number of planets. The stars': quadrature, and importance sampling written twice.
STARS = {
    "HD73526_Tinney2003": [-47.381],
    "HD73526_Tinney2006": [-76.047, -70.302, -63.546],
    "HD217107_Vogt2005": [-167.438, -140.282, -103.837],
    "HD37124_Vogt2005": [-109.681, -101.306, -94.606, -86.516],
}
# Nelson et al. (2020): exact, the longest run, and two medians over the teams.
CHALLENGE = {
    1: [-211.9774, -193.68, -174.1, -174.4],
    2: [-197.1098, -167.67, -166.1, -166.8],
    3: [-169.6445, -163.36, -159.4, -160.1],
}
NARROW = {1: -191.79, 2: -165.33, 3: -161.81}


def row(label, data, count, reference, priors=None, num_seeds=5):
    runs = [timed(rv.fit, jax.random.key(s), data, count, priors=priors) for s in range(num_seeds)]
    values = np.array([fit.log_evidence for _, fit in runs]) / np.log(10)
    error = np.median([fit.log_evidence_error for _, fit in runs]) / np.log(10)
    doubts = ["Raise the effort" in " ".join(fit.diagnostics["warnings"]) for _, fit in runs]
    print(
        f"  {label:<20} {count}: {values.min():.3f} to {values.max():.3f} (± {error:.3f}),"
        f" reference {reference}; {sum(doubts)} warned; {np.median([t for t, _ in runs]):.0f} s",
        flush=True,
    )


def stars():
    for name, references in STARS.items():
        data = rv.read(REFERENCE_DATA / f"rv/stars/{name}.tbl")
        for count, reference in enumerate(references):
            row(name, data, count, reference)


def eprv3():
    priors, folder = rv.Priors.preset("eprv3"), REFERENCE_DATA / "rv/eprv3"
    for number, references in CHALLENGE.items():
        data = rv.read(folder / f"rvs_000{number}.txt")
        bounds = (folder / f"prior_bounds_000{number}.txt").read_text().splitlines()[0]
        narrow = rv.log_uniform(*map(float, bounds.split(",")[2:]))
        row(
            f"set {number}, narrow",
            data,
            1,
            NARROW[number],
            dataclasses.replace(priors, period=narrow),
            2,
        )
        for count, reference in enumerate(references):
            row(f"set {number}", data, count, reference, priors, 5 if count > 1 else 2)


def uma():
    data = rv.read(REFERENCE_DATA / "rv/stars/47UMa_Rosenthal2021_CLS.mrt")
    seconds, comparison = timed(rv.compare, jax.random.key(0), data, 3)
    print(comparison, comparison[comparison.best], f"{seconds:.0f} s", sep="\n", flush=True)


def noise():
    """Stars with jitter but no planet, seen at night and in season."""
    highest = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        nights = 365 * rng.integers(0, 4, 40) + rng.integers(0, 200, 40)
        error = rng.uniform(1, 3, 40)
        velocity = rng.normal(0, np.hypot(error, rng.uniform(0, 5)))
        data = rv.Data(nights + rng.normal(0, 0.06, 40), velocity, error)
        highest.append(1 - rv.compare(jax.random.key(seed), data, 2).probabilities[0])
    print(f"  P(any planet): median {np.median(highest):.2f}, highest {max(highest):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jabc.JabcWarning)
    parts = {part.__name__: part for part in (stars, eprv3, uma, noise)}
    for name in sys.argv[1:] or parts:
        heading(f"Planets, log10 Z: {name}")
        if name == "noise" or (REFERENCE_DATA / "rv").is_dir():
            parts[name]()
        else:
            print("  The velocities are absent: set JABC_REFERENCE_DATA to their folder.")
