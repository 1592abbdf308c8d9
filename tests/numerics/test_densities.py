"""The parts of the density networks that need no training, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, SIGMAS

from jabc.numerics import rows
from jabc.numerics.networks import conditional, differentiable, reduction
from jabc.numerics.networks.conditional import Conditional, Frame, Given
from jabc.numerics.networks.lattice import FAR, Lattice, log_mass


def test_the_mass_of_a_cell():
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(-5, 5, 500), 10 ** rng.uniform(-5, 0.7, 500)
    ends = -np.abs(centres) + np.array([[-0.5], [0.5]]) * widths
    expected = np.log(np.diff(stats.norm.cdf(ends), axis=0))[0]
    np.testing.assert_allclose(log_mass(centres, -widths / 2, widths / 2), expected, atol=5e-3)
    np.testing.assert_allclose(log_mass(centres, -FAR, 0.0), stats.norm.logcdf(centres), atol=1e-4)
    assert log_mass(30.0, 0.0, FAR) == pytest.approx(stats.norm.logsf(30), rel=0.01)
    assert np.isfinite(jax.grad(log_mass, (0, 1, 2))(3e4, -1.0, FAR)).all()


def test_counts_choices_and_censored_ends_are_found():
    rng, size = np.random.default_rng(0), 5000
    normal = rng.normal(size=size)
    columns = normal, rng.poisson(30, size) / 10, np.sign(normal), np.minimum(normal, 1)
    lattice = Lattice.of(np.column_stack(columns).astype("f"))
    np.testing.assert_allclose(lattice.steps, [0, 0.1, 2, 0], rtol=1e-4)
    assert lattice.highest.tolist() == [np.inf, np.inf, 1, 1]
    assert lattice.is_coarse.tolist() == [False, False, True, False]
    assert Lattice.of(normal[:, None]) is None


def untrained(targets, is_discrete=False):
    """A density whose weights are random, and large enough to couple its columns."""
    rng = np.random.default_rng(0)
    given, targets = rng.normal(size=(len(targets), 1)).astype("f"), targets.astype("f")
    frame = Frame.of(
        given, targets, np.ones(len(given)), Lattice.of(targets) if is_discrete else None
    )
    weights = conditional._initial_weights(rng, frame, conditional.Design(max_components=3))
    return Conditional(frame, (weights | {"exit": 10 * weights["exit"]},))


def test_a_density_of_mixed_columns_sums_to_one_and_has_its_marginals_and_draws():
    rng = np.random.default_rng(1)
    normal = rng.normal(size=2000)
    density = untrained(
        np.column_stack([rng.poisson(np.exp(2 + normal / 4)), normal, normal > 1]), True
    )
    lowest, highest = (end[0] for end in density.frame.lattice[1:3])
    axes = (
        np.arange(max(lowest, -20), min(highest, 150) + 1),
        np.linspace(-12, 12, 241),
        np.arange(2),
    )
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).astype("f")
    given = Given(np.zeros((grid.size // 3, 1), "f"))
    masses = 0.1 * np.exp(density.log_prob(given, grid.reshape(-1, 3))).reshape(grid.shape[:3])
    assert masses.sum() == pytest.approx(1, abs=2e-3)

    marginal = jax.jit(
        lambda *point: differentiable.marginal_log_prob(density, given.at(0), jnp.array(point))
    )
    row = int(np.argmax(axes[0] == 7))
    assert np.exp(marginal(7.0, 0.0, 1.0)) == pytest.approx(masses[row, 120, 1] / 0.1, rel=1e-3)
    assert np.exp(marginal(7.0, np.nan, np.nan)) == pytest.approx(masses[row].sum(), rel=5e-3)
    drawn = density.frame.lattice.snapped(
        density.sample(rng, np.zeros((20_000, 1), "f")), np.zeros(3)
    )
    assert drawn[:, 2].mean() == pytest.approx(masses[..., 1].sum(), abs=SIGMAS * 0.5 / 141)


def test_the_three_forms_of_a_continuous_density_agree():
    rng = np.random.default_rng(2)
    density = untrained(rng.lognormal(size=(500, 3)) @ rng.random((3, 3)))
    given, points = Given(np.ones((20, 1), "f")), rng.lognormal(size=(20, 3)).astype("f")
    expected, warp = density.log_prob(given, points), density.frame.target
    np.testing.assert_allclose(
        density.mixtures(given.at([0])).log_prob(points[None])[0], expected, 1e-3
    )
    mixture = jax.jit(differentiable.Mixture.of)(density, given.at(0))
    found = jax.vmap(mixture.log_prob)(warp.forward(points)) + warp.log_slopes(points).sum(axis=1)
    np.testing.assert_allclose(found, expected, 1e-3)


def test_the_gradient_of_draws_sees_a_change_of_shares():
    """The mean is share × (3, −1), whose slope no draw of a fixed component would show."""

    def mean(share):
        unit, means = jnp.tile(jnp.eye(2), (2, 1, 1)), jnp.array([[3.0, -1.0], [0.0, 0.0]])
        log_shares = jnp.log(jnp.array([share, 1 - share]))
        mixture = differentiable.Mixture(log_shares, means, unit, unit, jnp.zeros(2))
        return differentiable.reparameterised(mixture, mixture.sample(KEY, 40_000)).mean(axis=0)

    # One draw's slope has an sd of under 3.
    np.testing.assert_allclose(jax.jit(jax.jacrev(mean))(0.3), [3, -1], atol=SIGMAS * 3 / 200)


def test_a_reduction_finds_the_one_combination_that_the_target_moves():
    rng = np.random.default_rng(0)
    target, direction = rng.uniform(-1, 1, (5000, 1)), rng.normal(size=30)
    inputs = target**2 * direction + rng.normal(size=(5000, 30))
    mixing = reduction.mixing(inputs, target, np.ones(5000), np.ones(30, bool))
    sizes = np.linalg.norm(mixing, axis=0)
    assert np.sort(sizes)[-2] < 0.1 * sizes.max()
    assert abs(np.corrcoef(mixing[:, sizes.argmax()], direction)[0, 1]) > 0.98


def test_streamed_matrices_give_the_rows_of_plain_ones(monkeypatch):
    monkeypatch.setattr(rows, "_MAX_KEPT", 0)
    rng = np.random.default_rng(0)
    parts, chosen = [rng.normal(size=(n, 3)) for n in (5, 0, 8)], rng.integers(13, size=20)
    matrix = rows.take(rows.stacked(parts), chosen)
    matrix, expected = rows.joined([matrix, matrix]), np.tile(np.vstack(parts)[chosen], 2)
    assert isinstance(matrix, rows.Streamed)
    for index in (slice(None), 3, rng.integers(20, size=(2, 4))):
        np.testing.assert_array_equal(matrix[index], expected[index])
    np.testing.assert_array_equal(rows.applied(np.abs, matrix, 7), np.abs(expected))
