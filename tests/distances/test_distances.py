"""Distances between samples, against SciPy and plain NumPy."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from support import KEY, assert_mean

import jabc
from jabc.core import tracing
from jabc.distances import L2, MMD, Energy, Hellinger, Wasserstein, pad

# One shape for nearly every call, so that each distance compiles once.
ROWS = 300
ON_A_LINE = [Hellinger(), L2(), Wasserstein(), Energy(), MMD()]


def scattered(points, seed=0):
    """In their order, but among rows of rubbish."""
    rng = np.random.default_rng(seed)
    shape = (ROWS, *points.shape[1:])
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-30, 37, shape)
    mask = rng.permutation(ROWS) < len(points)
    values[mask] = points
    return values, mask


def silverman(values):
    spread, quartiles = values.std(ddof=1), stats.iqr(values) / 1.34
    return 0.9 * (min(spread, quartiles) or spread) * len(values) ** -0.2


def by_quadrature(transform, first, second, bandwidths=None):
    pairs = list(zip((first, second), bandwidths or map(silverman, (first, second)), strict=True))
    near = [np.unique(np.round(8 * x[:, None] / h) + np.arange(-64, 65)) * h / 8 for x, h in pairs]
    grid = np.unique(np.concatenate(near))
    f, g = (transform(stats.norm.pdf(grid[:, None], x, h).mean(axis=1)) for x, h in pairs)
    return np.sqrt(np.trapezoid((f - g) ** 2, grid))


def by_pairs(kernel, first, second):
    first, second = (each.reshape(len(each), -1) for each in (first, second))
    pairs = (first, first), (second, second), (first, second)
    return np.sqrt(np.dot([1, 1, -2], [kernel(cdist(*pair)).mean() for pair in pairs]))


def mmd(first, second, bandwidth=None):
    if bandwidth is None:
        gaps = pdist(second.reshape(len(second), -1))
        bandwidth = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    return by_pairs(lambda r: np.exp(-0.5 * (r / bandwidth) ** 2), first, second)


def as_float32(*arrays):
    return [array.astype(np.float32).astype(float) for array in arrays]


CASES = {
    "alike": lambda x, y: (x, y),
    "shifted": lambda x, y: (x + 3, y),
    "far away": lambda x, y: (x - 1e4, y),
    "narrow": lambda x, y: (x / 1000, y),
    "wide": lambda x, y: (x * 100, y),
    "offset": lambda x, y: (x + 1e6, y + 1e6),
    "huge": lambda x, y: (x * 1e30, y * 1e30),
    "tiny": lambda x, y: (x * 1e-25, y * 1e-25),
    "heavy tails": lambda x, y: (x / x[::-1], y / y[::-1]),
    "outliers": lambda x, y: (np.append(x, 1e9), np.append(y, -1e6)),
    "ties": lambda x, y: (np.round(2 * x), np.round(y)),
    "tied quartiles": lambda x, y: (x * (x > 1), y * (y > 1)),
    "two points": lambda x, y: (x[:2], y),
}


@pytest.mark.parametrize("case", CASES)
def test_distances_on_a_line_match_their_definitions(case):
    rng = np.random.default_rng(1)
    x, y = as_float32(*CASES[case](rng.normal(size=250), rng.normal(size=120)))
    found = [float(distance(scattered(x), scattered(y, 1))) for distance in ON_A_LINE]
    on_a_grid = by_quadrature(np.sqrt, x, y), by_quadrature(np.positive, x, y)
    np.testing.assert_allclose(found[:2], on_a_grid, rtol=0.02)
    exact = stats.wasserstein_distance(x, y), stats.energy_distance(x, y)
    np.testing.assert_allclose(found[2:4], exact, rtol=1e-3)
    # Its square is a difference of sums near one, rounded to float32.
    assert found[4] ** 2 == pytest.approx(mmd(x, y) ** 2, abs=1e-5)


def test_given_bandwidths_serve_a_constant_observed_sample_too():
    x = np.random.default_rng(2).normal(size=200)
    for y in (x[:50] + 0.5, np.full(7, 0.3)):
        pair = scattered(x), scattered(y)
        assert L2(0.2)(*pair) == pytest.approx(by_quadrature(np.positive, x, y, (0.2, 0.2)), 0.01)
        assert MMD(0.2)(*pair) == pytest.approx(mmd(x, y, 0.2), 1e-3)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_points_in_several_dimensions(offset):
    rng = np.random.default_rng(3)
    x, y = as_float32(offset + rng.normal(0.3, 2, (200, 3)), offset + rng.normal(size=(90, 3)))
    assert Energy()(scattered(x), scattered(y)) == pytest.approx(by_pairs(np.negative, x, y), 1e-3)
    assert MMD()(scattered(x), scattered(y)) == pytest.approx(mmd(x, y), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("distance", ON_A_LINE, ids=repr)
def test_masked_rows_never_matter(distance):
    rng = np.random.default_rng(4)
    for seed in range(5):
        x, y = (rng.gamma(2, size=rng.integers(2, ROWS)) for _ in range(2))
        padded = float(distance(pad(x, ROWS), pad(y, ROWS)))
        assert distance(scattered(x, seed), scattered(y, seed)) == pytest.approx(padded, 1e-3)
        assert distance(scattered(y, seed), pad(y, ROWS)) < 2e-3
    full = rng.normal(size=ROWS)
    assert distance(full, full + 1) == distance(pad(full, ROWS), (full + 1, np.ones(ROWS)))


@pytest.mark.parametrize("distance", ON_A_LINE, ids=repr)
def test_degenerate_samples(distance):
    y = np.random.default_rng(5).normal(size=100)
    observed, alike = pad(y, ROWS), pad(y[:50], ROWS)
    for broken in (pad([], ROWS), pad([0, np.nan, 1], ROWS), pad([0, np.inf, 1], ROWS)):
        assert np.isnan(distance(broken, observed))
        assert np.isnan(distance(observed, broken))
    for count in (1, 40):
        near, far = (distance(pad(np.full(count, at), ROWS), observed) for at in (0.1, 3.0))
        assert 2 * distance(alike, observed) < near < far < np.inf


def test_a_constant_observed_sample_needs_a_bandwidth():
    for distance in (Hellinger(), L2(), MMD()):
        with pytest.raises(jabc.JabcError, match="bandwidth"):
            distance(np.arange(5.0), pad([2, 2], 5))
    assert np.isnan(jax.jit(MMD())(np.arange(5.0), pad([2, 2], 5)))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_float64_keeps_its_digits():
    x, y = 1e12 + np.random.default_rng(6).normal(size=(2, 30))
    assert Wasserstein()(x, y) == pytest.approx(stats.wasserstein_distance(x, y), 1e-12)
    expected = by_quadrature(np.sqrt, x - 1e12, y - 1e12)
    assert Hellinger()(x, y) == pytest.approx(expected, 0.01)


@pytest.mark.slow
def test_the_gradient_passes_through_the_sort():
    y = np.random.default_rng(7).normal(size=ROWS)
    assert jax.grad(lambda shift: Wasserstein()(y + shift, y))(9.0) == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("distance", ON_A_LINE, ids=repr)
def test_memory_is_linear_in_the_points(distance):
    points = jnp.zeros((5000, 2 if isinstance(distance, Energy | MMD) else 1))
    program = jax.make_jaxpr(distance)(points, points)
    assert tracing.largest_bytes(types.SimpleNamespace(jaxpr=program)) < 10 * points.nbytes


def some_points(key, params):
    first, second = jax.random.split(key)
    return params["mu"] + jax.random.normal(first, (8,)), jax.random.uniform(second, (8,)) < 0.25


def some_points_in_numpy(rng, params):
    return pad(rng.normal(params["mu"], size=rng.binomial(8, 0.25)), 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulator", [some_points, jabc.HostSimulator(some_points_in_numpy)], ids=["jax", "host"]
)
def test_empty_simulated_samples_are_counted_rejections(simulator):
    model = jabc.Model({"mu": dist.Uniform(-5.0, 7.0)}, simulator, distance=Wasserstein())
    with pytest.warns(jabc.JabcWarning, match="NaN"):
        posterior = jabc.rejection(
            KEY, model, pad([0.5, 1.5], 8), num_particles=300, num_simulations=2000
        )
    assert stats.binomtest(posterior.num_failed, 2000, 0.75**8).pvalue > 1e-4
    assert_mean(posterior, "mu", 1)
    assert posterior.std()["mu"] < 1.3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Hellinger(0), "bandwidth"),
        (lambda: MMD("wide"), "bandwidth"),
        (lambda: Wasserstein()(np.ones((5, 2)), np.ones((5, 2))), "Energy or MMD"),
        (lambda: Energy()(np.ones((5, 2)), np.ones((5, 3))), "dimensions"),
        (lambda: Energy()((np.ones(5), np.ones(4)), np.ones(5)), "mask has shape"),
        (lambda: Energy()({"x": np.ones(5)}, np.ones(5)), "array or a pair"),
        (lambda: Energy()(1.0, 1.0), "shape"),
        (lambda: pad(np.ones(5), 4), "do not fit"),
        (lambda: pad("abc", 4), "array"),
        (lambda: pad(np.ma.masked_equal([1, 2], 2), 4), "masked entries"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(jabc.JabcError, match=cause):
        call()


@pytest.mark.parametrize(
    ("distance", "mask", "message"),
    [(jabc.distances.Energy(), False, "is empty"), (jabc.distances.MMD(), True, "bandwidth=")],
)
def test_an_observed_sample_that_nothing_can_match_is_refused(distance, mask, message):
    def simulator(key, params):
        return params["theta"] + jax.random.normal(key, (2,)), jnp.ones(2, bool)

    model = jabc.Model({"theta": dist.Normal()}, simulator, distance=distance)
    with pytest.raises(jabc.JabcError, match=message):
        jabc.pmc(jax.random.key(0), model, (np.ones(2), np.full(2, mask)))
