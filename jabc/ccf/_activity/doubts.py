"""Reasons to distrust one group's regression."""

import math
from collections.abc import Iterator

import numpy as np

from jabc.ccf._activity.regression import Solution, share_explained

_LEVEL, _MAX_ADDED = 0.05, 3
_MAX_INFLATION, _MAX_CHANCE_SHARE, _MAX_TREND_SHARE = 25, 0.1, 0.25


def _in_time(solution: Solution, time: np.ndarray) -> Iterator[str]:
    if repeats := len(time) - len(np.unique(time)):
        yield (
            f"{repeats:,} of the rows repeat the time of another. If these are products of one"
            " exposure, as with two masks, give one kind only."
        )
    share, p_value = share_explained(solution, time)
    if share > _MAX_TREND_SHARE and p_value < 1e-3:
        yield (
            f"A linear trend explains {share:.0%} of what is left, and can bias the coefficients;"
            " fit it with trend=True (--trend)."
        )
    ordered = solution.residuals[np.argsort(time)]
    lag = ordered[1:] @ ordered[:-1] / (ordered @ ordered)
    if lag > max(0.3, 3 / math.sqrt(len(time))):
        yield (
            f"Successive residuals are correlated ({lag:.2f}), as by a planet or by activity"
            " that is left: the p-values and the intervals are too small."
        )


def about(solution: Solution, time: np.ndarray, noise: float) -> Iterator[str]:
    """`noise` is the usual error of one velocity."""
    fit = solution.regression
    if fit.p_value > _LEVEL:
        yield (
            f"The indicators explain no more than chance would (p = {fit.p_value:.2g}), so the"
            " correction may only add noise. If a large planet hides the activity, give its period."
        )
    if (share := len(solution.slopes) / (fit.num_rows - 1)) > _MAX_CHANCE_SHARE:
        yield f"With {fit.num_rows} rows, the correction takes about {share:.0%} of any planet."
    added = solution.residuals.std() * math.sqrt(share)
    if added > _MAX_ADDED * noise and fit.p_value <= _LEVEL:
        yield (
            f"So much scatter is left that chance alone moves the correction by {added / noise:.0f}"
            " times the velocities' error. If it is a planet's, give its period."
        )
    if solution.inflation > _MAX_INFLATION:
        yield "The terms are nearly collinear, so the single coefficients mean little."
    if np.isfinite(time).all() and solution.residuals.any():
        yield from _in_time(solution, time)
