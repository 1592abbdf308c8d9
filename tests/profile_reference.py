"""Line profiles and spectra with known answers, and their fits by SciPy. Speeds are in km/s."""

import numpy as np
from scipy import interpolate, optimize, special, stats

LIGHT = 299_792.458
FWHM = 2 * np.sqrt(2 * np.log(2))
LIMIT = 0.995
STARTS = (-0.99, -0.9, -0.6, -0.2, -0.02, 0.02, 0.2, 0.6, 0.9, 0.99)
TIGHT = {"method": "lm", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
# Simola's thesis: the mean, variance and skewness for each shape α.
TABLE_5_1 = {
    -3: (-0.757, 0.427, -0.667),
    0: (0.0, 1.0, 0.0),
    2: (0.714, 0.491, 0.454),
    6: (0.787, 0.381, 0.891),
    10: (0.794, 0.370, 0.956),
}


def direct(mean, sigma, gamma):
    """The shape α, location ξ and scale ω: equation 5.5 of Simola's thesis, inverted."""
    ratio = np.cbrt(2 * gamma / (4 - np.pi))
    scale = sigma * np.sqrt(1 + ratio**2)
    delta = np.sqrt(np.pi / 2) * ratio * sigma / scale
    return delta / np.sqrt(1 - delta**2), mean - sigma * ratio, scale


def line(velocity, continuum=1.0, depth=0.5, mean=0.0, sigma=3.0, gamma=0.0):
    """`depth` is that of the Gaussian with the same area and variance."""
    alpha, location, scale = direct(mean, sigma, gamma)
    u = (velocity - location) / scale
    return continuum - 2 * depth * sigma / scale * np.exp(-0.5 * u * u) * special.ndtr(alpha * u)


def median(mean, sigma, gamma):
    return stats.skewnorm.median(*direct(mean, sigma, gamma))


def gaussian_fit(velocity, flux):
    """Continuum, depth, mean and sigma."""
    start = [flux.max(), np.ptp(flux), velocity[flux.argmin()], np.ptp(velocity) / 12]
    return optimize.least_squares(lambda x: line(velocity, *x) - flux, start, **TIGHT).x


def skew_normal_fit(velocity, flux, starts=STARTS):
    """The best of several starts: the arguments of `line`, and the sum of squares."""

    def residuals(x):
        return line(velocity, *x[:4], LIMIT * np.sin(x[4])) - flux

    normal = gaussian_fit(velocity, flux)
    fits = [
        optimize.least_squares(residuals, [*normal, np.arcsin(gamma / LIMIT)], **TIGHT)
        for gamma in starts
    ]
    best = min(fits, key=lambda each: each.cost)
    return np.array([*best.x[:4], LIMIT * np.sin(best.x[4])]), 2 * best.cost


def bisector_span(velocity, flux):
    """By the roots of a cubic spline, at each 1% of the Gaussian fit's depth."""
    continuum, depth, *_ = gaussian_fit(velocity, flux)
    spline = interpolate.CubicSpline(velocity, (continuum - flux) / depth)
    middles = np.array(
        [spline.solve(level / 100, extrapolate=False).mean() for level in range(10, 91)]
    )
    return middles[:31].mean() - middles[-31:].mean()


def _skewed(low, high):
    def draw(rng, z):
        return line(z, 0, -1, 0, 1, rng.choice([-1, 1]) * rng.uniform(low, high))

    return draw


def _winged(rng, z):
    share = rng.uniform(0, 1)
    return (1 - share) * _skewed(0, 0.02)(rng, z) + share / (1 + 0.72 * z**2)


def _boxy(rng, z):
    return np.exp(-(np.abs(z / 1.5) ** rng.uniform(2, 4))) * (1 + rng.normal(0, 0.01) * z)


def _blended(rng, z):
    other = line(z, 0, -rng.uniform(-0.1, 0.3), rng.uniform(-3, 3), rng.uniform(0.4, 1.2))
    return line(z, 0, -1, 0, 1) + other


FAMILIES = {
    "γ = 0": _skewed(0, 0),
    "|γ| < 0.02": _skewed(0, 0.02),
    "|γ| < 0.95": _skewed(0.02, 0.95),
    "|γ| 0.95 to 0.995": _skewed(0.95, LIMIT),
    "Lorentzian wings": _winged,
    "flat-bottomed": _boxy,
    "blended": _blended,
}


def random_profiles(rng, family, velocity, count):
    """On a grid of about ±20, with noise from 0.001% to 5% of the depth."""
    flux = np.empty((count, len(velocity)))
    for row in flux:
        shape = FAMILIES[family](rng, (velocity - rng.uniform(-4, 4)) / rng.uniform(2, 4))
        noise = rng.normal(0, 10 ** rng.uniform(-5, -1.3), len(velocity))
        row[:] = 1 - rng.uniform(0.1, 0.6) * (shape + noise)
    return flux


def spectrum(rng, num_lines, photons, *, shift=0.0, gamma=0.03, depths=(0.2, 0.8)):
    """Wavelengths of 0.82 km/s pixels, their mean counts, and the lines' wavelengths and depths."""
    position = 0.82 * np.arange(int(60 * (num_lines + 1) / 0.82))
    centres = 60 * np.arange(1, num_lines + 1) + rng.uniform(-5, 5, num_lines)
    depths = rng.uniform(*depths, num_lines)
    counts = np.full(len(position), float(photons))
    for centre, depth in zip(centres, depths, strict=True):
        near = slice(*np.searchsorted(position, centre + shift + np.array([-30, 30])))
        offset = LIGHT * np.expm1((position[near] - centre) / LIGHT)
        counts[near] *= line(offset, 1, depth, shift, 2.7, gamma)
    return 5000 * np.exp(position / LIGHT), counts, 5000 * np.exp(centres / LIGHT), depths


def mask_matrix(wavelength, lines, weights, velocity, width=0.82):
    """The share of each pixel that passes the mask at each velocity, for pixels even in log."""
    half = np.sqrt(wavelength[1] / wavelength[0])
    low, high = wavelength * (1 + half**-2) / 2, wavelength * (1 + half**2) / 2
    matrix = np.zeros((len(velocity), len(wavelength)))
    for centre, weight in zip(lines, weights, strict=True):
        start, end = centre * (1 + (velocity[:, None] + [[[-width / 2]], [[width / 2]]]) / LIGHT)
        overlap = np.minimum(end, high) - np.maximum(start, low)
        matrix += weight * np.maximum(overlap, 0) / (high - low)
    return matrix


def density_profile(alpha):
    """A line in the shape of SciPy's skew normal with location 0 and scale 1."""
    velocity = np.linspace(-6, 6, 241)
    return velocity, 1 - stats.skewnorm.pdf(velocity, alpha)


def moments(fits):
    return np.array([fits.sn_mean[0], (fits.sn_fwhm[0] / FWHM) ** 2, fits.sn_gamma[0]])
