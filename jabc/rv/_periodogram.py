"""The Lomb-Scargle periodogram of velocities from several instruments."""

import math
from typing import NamedTuple

import numpy as np

_SAMPLES_PER_PEAK = 8
_MAX_FREQUENCIES = 2_000_000
_NUM_LONG_PERIODS = 400
_NUM_BINS = 1200


class Periodogram(NamedTuple):
    periods: np.ndarray
    power: np.ndarray


def _highest_per_bin(periods: np.ndarray, power: np.ndarray) -> Periodogram:
    """As many points as a panel has pixels, with every peak at its full height."""
    logs = np.log(periods)
    bins = ((logs - logs.min()) / np.ptp(logs) * _NUM_BINS).astype(int)
    order = np.lexsort((-power, bins))
    kept = order[np.unique(bins[order], return_index=True)[1]]
    return Periodogram(periods[kept], power[kept])


def compute(
    time: np.ndarray,
    velocity: np.ndarray,
    error: np.ndarray,
    instrument: np.ndarray,
    period_range: tuple[float, float],
) -> Periodogram | None:
    """The power once each instrument's mean is removed, or None if there is nothing to explain.

    `instrument` holds indices. Past two million frequencies, the shortest periods are left out.
    """
    from astropy.timeseries import LombScargle

    totals = np.bincount(instrument, error**-2.0)
    velocity = velocity - (np.bincount(instrument, velocity / error**2) / totals)[instrument]
    span = float(np.ptp(time))
    # A sine and a mean fit any three points.
    if len(np.unique(time)) < 4 or not np.any(np.abs(velocity) > 1e-9 * error):
        return None
    method = LombScargle(time - time.min(), velocity, error)
    step, lowest = 1 / (_SAMPLES_PER_PEAK * span), 1 / period_range[1]
    highest = min(1 / period_range[0], lowest + step * _MAX_FREQUENCIES)
    # An even grid allows the fast method, but looks coarse at long periods on a log axis.
    joint = min(max(lowest, 20 / span), highest)
    long = np.geomspace(lowest, joint, _NUM_LONG_PERIODS)
    short = joint + step * np.arange(1, math.floor((highest - joint) / step) + 1)
    with np.errstate(all="ignore"):
        powers = [method.power(long, method="slow")]
        if len(short):
            is_quick = len(short) * len(time) < 1e6
            powers.append(method.power(short, method="slow" if is_quick else "fast"))
    power = np.clip(np.nan_to_num(np.concatenate(powers), posinf=0), 0, 1)
    return _highest_per_bin(1 / np.concatenate([long, short]), power)
