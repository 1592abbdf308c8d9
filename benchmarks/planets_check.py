"""A second opinion on EPRV3 set 1 with two planets, where jabc is well above the teams' median.

Plain importance sampling of all twelve parameters about the leading mode, in NumPy and SciPy. Only
the proposal comes from jabc.
"""

import jax
import numpy as np
from common import REFERENCE_DATA, heading
from scipy import special, stats

from jabc import rv

NUM_DRAWS = 40_000


def signal(time, period, amplitude, e, omega, phase):
    mean = (2 * np.pi * time / period + phase) % (2 * np.pi)
    anomaly = np.full_like(mean, np.pi)
    for _ in range(12):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
    return amplitude * (np.cos(true + omega) + e * np.cos(omega))


def log_posterior(data, time, draws):
    """Unnormalised, in P, K, √e cos ω, √e sin ω and ω + M for each planet, offset and jitter."""
    lag, (offset, jitter) = time[:, None] - time, draws[10:]
    noise = 3 * np.exp(-(np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500) / 2)
    variances, basis = np.linalg.eigh(noise + np.diag(data.error**2))
    total = -np.log(2000 * (1 + jitter) * np.log(100))
    residuals = data.velocity - offset[:, None]
    for period, amplitude, x, y, longitude in (draws[:5], draws[5:10]):
        e, omega = x * x + y * y, np.arctan2(y, x)
        total -= np.log(period * np.log(8000) * (1 + amplitude) * np.log(1000) * 2 * np.pi**2)
        total += stats.rayleigh.logpdf(e, scale=0.2)
        residuals -= signal(
            time, *np.array([period, amplitude, e, omega, longitude - omega])[..., None]
        )
    spreads = np.sqrt(variances + jitter[:, None] ** 2)
    return total + stats.norm.logpdf(residuals @ basis, scale=spreads).sum(axis=1)


def coordinates(sample):
    columns = []
    for planet in range(2):
        orbit = {name: each[:, planet] for name, each in sample.items() if each.shape[1] == 2}
        root, omega = np.sqrt(orbit["eccentricity"]), orbit["argument_of_periastron"]
        turn = np.exp(1j * (omega + orbit["mean_anomaly"]))
        longitude = np.angle(turn.mean()) + np.angle(turn / turn.mean())
        columns += [orbit["period"], orbit["semi_amplitude"], root * np.cos(omega)]
        columns += [root * np.sin(omega), longitude]
    return np.array([*columns, sample["offset"][:, 0], sample["jitter"][:, 0]])


def main(path):
    data, key = rv.read(path), jax.random.key(0)
    fit = rv.fit(key, data, 2, priors=rv.Priors.preset("eprv3"))
    points = coordinates(fit.modes()[0].posterior.sample(key, 5000))
    proposal = stats.multivariate_t(points.mean(axis=1), np.cov(points), df=8, seed=0)
    draws = proposal.rvs(NUM_DRAWS).T
    is_bound = np.all(draws[[2, 7]] ** 2 + draws[[3, 8]] ** 2 < 1, axis=0)
    draws = draws[:, is_bound & np.all(draws[[1, 6, 11]] > 0, axis=0)]
    logs = log_posterior(data, data.time - fit.settings["epoch"], draws) - proposal.logpdf(draws.T)
    # The mode has a twin, with the planets exchanged.
    value = special.logsumexp(logs) + np.log(2 / NUM_DRAWS)
    error = np.linalg.norm(special.softmax(logs))
    print(f"  {fit.modes()[0]}: jabc {fit.log_evidence / np.log(10):.3f}")
    print(f"  plain importance sampling {value / np.log(10):.3f} ± {error / np.log(10):.3f}")


if __name__ == "__main__":
    heading("EPRV3 set 1, two planets: log10 Z")
    if (file := REFERENCE_DATA / "rv/eprv3/rvs_0001.txt").exists():
        main(file)
    else:
        print("  The velocities are absent: set JABC_REFERENCE_DATA to their folder.")
