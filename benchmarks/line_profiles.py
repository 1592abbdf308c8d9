"""Line profiles against the pipelines, Simola's thesis, SciPy and fresh noise.

Name parts to run only those: `python benchmarks/line_profiles.py speed`.
"""

import resource
import sys
import time

import jax
import numpy as np
from common import REFERENCE_DATA, ROOT, heading
from scipy import optimize

import jabc
from jabc import ccf

sys.path.insert(0, str(ROOT / "tests"))
import profile_reference as reference

FOLDER = REFERENCE_DATA / "ccf"
GRID = np.linspace(-20, 20, 161)
INDICATORS = ("rv", "sn_mean", "sn_median", "fwhm", "sn_fwhm", "bis_span", "sn_gamma")


def real():
    heading("Real profiles: the largest differences")
    if not FOLDER.is_dir():
        print("  The profiles are absent: set JABC_REFERENCE_DATA to the folder with ccf/.")
        return
    table = jabc.read_table(FOLDER / "reference.csv")
    fits = ccf.fit([FOLDER / name for name in table.text("file")])
    print(f"  {np.sum(fits.problem == '')} of {len(fits)} fitted")
    for name, theirs in {
        "rv": table["hdr_rv"],
        "fwhm": table["hdr_fwhm"],
        "sn_mean": table["sn_mean"],
        "sn_median": table["sn_median"],
        "sn_fwhm": reference.FWHM * table["sn_sigma"],
    }.items():
        print(f"  {name}: {1000 * np.max(abs(fits[name] - theirs)):.4f} m/s")
    print(f"  sn_gamma: {np.max(abs(fits.sn_gamma - table['sn_gamma'])):.1e}")
    harps = np.array([each.instrument == "HARPS" for each in fits.profiles])
    gaps = 1000 * abs(fits.bis_span - table["hdr_bis_span"])[harps]
    print(f"  bis_span of {np.isfinite(gaps).sum()} HARPS files: {np.nanmax(gaps):.2f} m/s")
    splines = [reference.bisector_span(each.velocity, each.flux) for each in fits.profiles]
    print(f"  bis_span of all, from splines: {1000 * np.max(abs(fits.bis_span - splines)):.2f} m/s")
    for name in ("sn_mean", "sn_median"):
        ratio = np.median(fits[f"{name}_error"] / fits.rv_error)
        print(f"  approximate error of {name} over that of rv, median: {ratio:.2f}")
    bare = ccf.fit([ccf.Profile(each.velocity, each.flux) for each in fits.profiles])
    ratios = np.percentile(bare.rv_error / fits.rv_error, [0, 50, 100]).round(2)
    print(
        f"  error of rv from the flux alone over that from the file: least, median, most {ratios}"
    )


def thesis():
    heading("Table 5.1: mean, variance and γ of fits to SciPy's densities, and as published")
    for alpha, published in reference.TABLE_5_1.items():
        found = reference.moments(ccf.fit(*reference.density_profile(alpha)))
        print(f"  α = {alpha:>2}: {found.round(3) + 0.0}  {published}")


def optimum(count=40):
    heading(f"Against the best of {len(reference.STARTS)} starts of SciPy, {count} profiles a row")
    rng = np.random.default_rng(0)
    for family in reference.FAMILIES:
        flux = reference.random_profiles(rng, family, GRID, count)
        fits = ccf.fit(GRID, flux)
        excess = [
            np.sum((flux[row] - fits.curves(row)[1]) ** 2)
            / reference.skew_normal_fit(GRID, flux[row])[1]
            - 1
            for row in np.flatnonzero(fits.problem == "")
        ]
        print(
            f"  {family:<18} sum of squares over SciPy's, less 1: {min(excess):.0e} to"
            f" {max(excess):.0e}; flagged {fits.problem[fits.problem != ''].tolist()}"
        )


def errors(num_fresh=1000, num_bootstraps=10):
    heading(f"Errors over the scatter of {num_fresh} spectra with fresh Poisson noise")
    print(f"  {'':<30}" + "".join(f"{name:>11}" for name in INDICATORS))
    rng = np.random.default_rng(0)
    for photons, gamma, step in [
        (400, 0.03, 0.25),
        (400, 0.0, 0.25),
        (10_000, 0.03, 0.25),
        (10_000, 0.0, 0.25),
        (10_000, -0.2, 0.82),
        (250_000, 0.03, 0.25),
        (250_000, 0.0, 0.5),
    ]:
        grid = np.arange(-20, 20.01, step)
        wavelength, counts, lines, depths = reference.spectrum(rng, 40, photons, gamma=gamma)
        spectra = rng.poisson(counts, (num_fresh, len(counts)))
        flux = spectra @ reference.mask_matrix(wavelength, lines, depths, grid).T
        fresh = ccf.fit(grid, flux)
        profiles = [
            ccf.correlate(wavelength, each, lines, grid, weights=depths)
            for each in spectra[:num_bootstraps]
        ]
        drawn, scatter, alone, known = (
            np.array([fits[name + suffix] for name in INDICATORS])
            for fits, suffix in [
                (ccf.bootstrap(jax.random.key(0), profiles), "_error"),
                (fresh, ""),
                (fresh, "_error"),
                (ccf.fit(profiles), "_error"),
            ]
        )
        scatter = scatter.std(axis=1, ddof=1)
        mean, ratios = drawn.mean(axis=1), drawn / scatter[:, None]
        # As in the thesis, γ is put on the span's scale by the slope between the two.
        bent = [reference.spectrum(np.random.default_rng(0), 40, 1e4, gamma=gamma + change)
                for change in (-0.02, 0.02)]  # fmt: skip
        pair = ccf.fit([ccf.correlate(*each[:3], grid, weights=each[3]) for each in bent])
        slope = np.ptp(pair.bis_span) / np.ptp(pair.sn_gamma)
        gaussian = mean[[0, 0, 0, 3, 3, 5, 5]] / [1, 1, 1, 1, 1, 1, slope]
        print(f"  S/N {photons**0.5:.0f}, γ {gamma}, step {step} km/s")
        for label, row in {
            "bootstrap, mean": mean / scatter,
            f"bootstrap, worst of {num_bootstraps}": ratios[range(7), abs(ratios - 1).argmax(1)],
            "approximate, with errors": known.mean(axis=1) / scatter,
            "approximate, flux alone": alone.mean(axis=1) / scatter,
            "bootstrap over the Gaussian's": mean / gaussian,
        }.items():
            print(f"    {label:<30}"[:34] + "".join(f"{each:>9.2f}  " for each in row))


def scipy_loop(flux, **options):
    """One start for each fit. Returns the Gaussian's centre, and the skew normal's mean and γ."""
    found = []
    for row in flux:
        start = [row.max(), np.ptp(row), GRID[row.argmin()], 3.0]
        normal = optimize.least_squares(_gaussian_residuals, start, args=(row,), **options).x
        skewed = optimize.least_squares(_residuals, [*normal, 0.01], args=(row,), **options).x
        found.append([normal[2], skewed[2], reference.LIMIT * np.sin(skewed[4])])
    return np.array(found)


def _gaussian_residuals(x, flux):
    return x[0] - x[1] * np.exp(-0.5 * ((GRID - x[2]) / x[3]) ** 2) - flux


def _residuals(x, flux):
    return reference.line(GRID, *x[:4], reference.LIMIT * np.sin(x[4])) - flux


def clocked(function, *arguments, **options):
    """Seconds on the wall and of all the threads' CPU, and the result, which is NumPy."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return np.array([time.perf_counter() - wall, time.process_time() - cpu]), result


def speed(count=10_000, sample=200, rounds=3):
    heading(f"{count:,} profiles of {len(GRID)} points; the loops are timed on {sample} a round")
    rng = np.random.default_rng(0)
    depth, mean, sigma = rng.uniform([0.2, -3, 2], [0.6, 3, 4], (count, 3)).T[..., None]
    flux = reference.line(GRID, 1, depth, mean, sigma, rng.normal(0, 0.05, (count, 1)))
    flux += rng.normal(0, 1e-3, flux.shape)
    cold, fits = clocked(ccf.fit, GRID, flux)
    print(f"  first call {cold[0]:.1f} s; {np.sum(fits.problem == ''):,} fitted")
    ours = np.column_stack([fits.rv, fits.sn_mean, fits.sn_gamma])
    loops = {"least_squares, defaults": {}, 'least_squares, method="lm"': {"method": "lm"}}
    times = {name: [] for name in ("ccf.fit", *loops)}
    gaps = {name: [] for name in loops}
    for rows in np.arange(rounds * sample).reshape(rounds, sample):
        times["ccf.fit"].append(clocked(ccf.fit, GRID, flux)[0])
        for name, options in loops.items():
            seconds, theirs = clocked(scipy_loop, flux[rows], **options)
            times[name].append(seconds * count / sample)
            gaps[name].extend(abs(theirs - ours[rows]))
    for name, seconds in times.items():
        wall, cpu = np.median(seconds, axis=0)
        print(
            f"  {name:<28} wall {wall:6.2f} s, CPU {cpu:6.2f} s", end="" if name in gaps else "\n"
        )
        if name in gaps:
            wall, cpu = np.median(np.divide(seconds, times["ccf.fit"]), axis=0)
            close = np.all(np.array(gaps[name]) < [5e-5, 5e-5, 1e-4], axis=1)
            print(
                f"; ratios: wall {wall:.0f}×, CPU {cpu:.0f}×;"
                f" {close.sum()} of {len(close)} within 0.05 m/s and 1e-4 in γ"
            )
    unit = 1 if sys.platform == "darwin" else 1024
    print(
        f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30:.2f} GiB"
    )


# Speed comes first, so that the peak of memory and the first call are its own.
PARTS = {each.__name__: each for each in (speed, real, thesis, optimum, errors)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"Choose among {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
