"""The activity regression on real stars, against SciPy, and on the simulated spotted star."""

import warnings

import numpy as np
from common import REFERENCE_DATA, heading
from scipy import linalg, optimize, stats

import jabc
from jabc import ccf
from jabc.ccf import _spotted

FOLDER = REFERENCE_DATA / "ccf"
SEEDS = range(20)
# In days. Only the two longest pauses of the season exceed it.
ALPHA_CEN_GAP = 6


def gap_to_scipy(correction):
    """The largest relative difference of any coefficient, error, p-value, R² or interval."""
    gaps = []
    for name, fit in correction.groups.items():
        used = (correction.group == name) & (correction.problem == "")
        y = correction.velocity[used]
        x = np.column_stack([np.ones(len(y)), *(c[used] for c in correction.indicators.values())])
        values, covariance = optimize.curve_fit(
            lambda x, *beta: x @ beta, x, y, np.ones(x.shape[1]), jac=lambda x, *_: x, xtol=1e-14
        )
        errors = np.sqrt(np.diag(covariance))
        p_values = 2 * stats.t.sf(abs(values / errors), len(y) - len(values))
        links = [stats.pearsonr(column, y) for column in x.T[1:]]
        theirs = np.r_[values, errors, p_values, stats.pearsonr(x @ values, y).statistic ** 2]
        theirs = np.r_[theirs, *([each.statistic, *each.confidence_interval()] for each in links)]
        ours = [*fit.coefficients.values(), *fit.errors.values(), *fit.p_values.values()]
        ours = np.r_[ours, fit.r_squared, *fit.correlations.values()]
        gaps.append(np.max(abs(ours - theirs) / np.maximum(abs(theirs), 1e-290)))
    return max(gaps)


def gap_with_trend(correction):
    """The same, of the slopes alone."""
    used = correction.problem == ""
    x = np.column_stack([*correction.indicators.values(), correction.time])[used]
    y = correction.velocity[used]
    theirs = linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0][:-1]
    return np.max(abs(list(correction.coefficients.values())[1:] / theirs - 1))


def show(title, correction, trend=False):
    fits = correction.groups.values()
    gap = gap_with_trend(correction) if trend else gap_to_scipy(correction)
    slopes = [[round(fit.coefficients[name], 5) for name in correction.indicators] for fit in fits]
    used = sum(fit.num_rows for fit in fits)
    print(
        f"  {title}: {used} of {len(correction)} rows, slopes {slopes},"
        f" R² {correction.r_squared:.4f}; from SciPy {gap:.0e}"
    )


def real_stars():
    heading("Real stars")
    if not FOLDER.is_dir():
        print("  The files are absent: set JABC_REFERENCE_DATA to the folder that holds ccf/.")
        return
    show("CoRoT-7", ccf.correct(FOLDER / "CoRoT7_LineProf.txt"))
    fits = ccf.fit(sorted((FOLDER / "HD224789_HARPS").glob("*.fits")))
    for velocity in ("rv", "sn_mean", "sn_median"):
        show(f"HD 224789, {velocity}", ccf.correct(fits, velocity=velocity))

    table = jabc.read_table(FOLDER / "AlphaCenB_LineProf.txt")
    screened = ccf.correct(table)
    show("α Cen B", screened)
    show("  far-off rows kept", ccf.correct(table, keep_outliers=True))
    show("  three groups", ccf.correct(table, gap=ALPHA_CEN_GAP))
    show("  with a trend", ccf.correct(table, trend=True), trend=True)
    offsets = table["RV"] - np.median(table["RV"])
    for kind, rows in {
        "with a NaN": np.isnan(table["BIS"]),
        "0.9 km/s off": abs(offsets - 0.9) < 0.1,
        "far off in shape alone": abs(offsets) < 0.1,
    }.items():
        lines = table.lines[rows & (screened.problem != "")]
        print(f"  {len(lines)} left out {kind}, lines {' '.join(map(str, lines))}")


def corrected_season(seed, **star):
    season = _spotted.observe(seed, **star)
    correction = ccf.correct(ccf.fit(season.grid, season.flux))
    is_kept = np.isfinite(correction.corrected)
    return season.time[is_kept], correction.velocity[is_kept], correction.corrected[is_kept]


def spread(values):
    return f"{np.mean(values):.2f} ({np.min(values):.2f} to {np.max(values):.2f})"


def spotted_star():
    heading(f"The spotted star: amplitudes in m/s, mean and range over {len(SEEDS)} seeds")
    for latitude in (_spotted.LATITUDE, 55, 40, 20):
        rows = []
        for seed in SEEDS:
            time, *series = corrected_season(seed, latitude=latitude)
            before, after = (_spotted.amplitudes(time, 1000 * each) for each in series)
            rows.append([before["spot"].value, after["spot"].value, after["planet"].value])
        before, after, planet = map(spread, np.transpose(rows))
        print(f"  latitude {latitude:g}: spots {before}, then {after}; the planet of 4, {planet}")

    for period in (_spotted.ROTATION_PERIOD, _spotted.ROTATION_PERIOD / 2):
        shares = []
        for seed in SEEDS:
            # An endless period is no planet, on the same nights and with the same noise.
            (_, *present), (_, *absent) = (
                corrected_season(seed, period=p) for p in (period, np.inf)
            )
            before, after = (a - b - np.mean(a - b) for a, b in zip(present, absent, strict=True))
            shares.append(after @ before / (before @ before))
        print(f"  share kept of a planet of {period:g} days: {spread(shares)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jabc.JabcWarning)
    real_stars()
    spotted_star()
