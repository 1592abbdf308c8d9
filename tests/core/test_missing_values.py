"""Missing values are left out of both sides, and complex numbers are compared by their parts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import KEY, assert_moments

import jabc
from jabc.backends.setup import Setup
from jabc.core.model import problem_of

PRIOR = {"mu": dist.Normal(0.0, 1.0)}
NAN = np.nan
# The posterior is N(1.5, sd ½).
GAPPY = np.array([1.5, NAN, 2.0, NAN, 2.5, NAN])


def six(key, params):
    return params["mu"] + jax.random.normal(key, (6,))


def six_on_host(rng, params):
    return rng.normal(params["mu"][:, None], 1.0, (len(params["mu"]), 6))


HOST = jabc.HostSimulator(six_on_host, block_size=256)


def distance_of(simulated, observed, on_host, summary=None, distance=None):
    """What a run would make of these simulated data."""
    simulator = jabc.HostSimulator(lambda *_: 0) if on_host else lambda *_: simulated
    model = jabc.Model(PRIOR, simulator, summary=summary, distance=distance)
    setup = Setup.of(problem_of(model), observed)
    if on_host:
        columns = [[leaf] for leaf in setup.comparison.layout.arrays(simulated)]
        found, failures = setup.comparison.distances(columns)
        assert not failures
        return found[0]
    return jax.jit(setup.traced.score)(KEY, {"mu": 0.0}, setup.summary)


X = np.array([0.5, 7.0, 3.0, NAN, 1.25, -9.0])
A, B = X[::2], GAPPY[::2]
WEIGHTS = np.arange(6.0)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize(
    ("summary", "distance", "expected"),
    [
        (None, None, np.linalg.norm(A - B)),
        (jnp.mean, None, abs(A.mean() - B.mean())),
        (jnp.nanmean, None, abs(A.mean() - B.mean())),
        (jnp.median, None, abs(np.median(A) - np.median(B))),
        (jnp.sort, None, np.linalg.norm(np.sort(A) - np.sort(B))),
        (lambda x: x[2:4], None, 1.0),
        (lambda x: x.reshape(2, 3).sum(axis=1), None, np.hypot(0, 1.25)),
        (lambda x: jnp.nanmax(x.reshape(2, 3), axis=1), None, np.hypot(1, 1.25)),
        (None, jabc.distances.Wasserstein(), stats.wasserstein_distance(A, B)),
        (None, lambda a, b: jnp.abs(a - b).mean(), np.abs(A - B).mean()),
        (None, lambda a, b: WEIGHTS @ jnp.abs(a - b), WEIGHTS[::2] @ np.abs(A - B)),
        (None, lambda a, b: jnp.abs(a - b)[2:], [1, 0, 1.25, 0]),
    ],
)
def test_the_same_entries_are_absent_from_both_sides(summary, distance, expected, on_host):
    np.testing.assert_allclose(distance_of(X, GAPPY, on_host, summary, distance), expected, 1e-5)


@pytest.mark.parametrize(
    "observed",
    [
        np.ma.masked_equal([1.5, 0, 2, 0, 2.5, 0], 0),
        [1.5, None, 2, np.ma.masked, 2.5, pd.NA],
        pd.Series([1.5, None, 2, None, 2.5, None], dtype="Float64"),
    ],
)
@pytest.mark.parametrize("on_host", [False, True])
def test_every_mark_of_a_missing_value(observed, on_host):
    assert distance_of(X, observed, on_host) == pytest.approx(np.linalg.norm(A - B))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_whole_part_may_be_missing_and_counts_stay_integers(on_host):
    simulated = {"counts": np.array([0, 1, 1, 2]), "other": 5.0}
    observed = {"counts": [2, None, 2, 2], "other": None}
    found = distance_of(simulated, observed, on_host, lambda d: jnp.bincount(d["counts"], length=3))
    assert found == pytest.approx(np.linalg.norm([1, 1, -2]))
    assert distance_of(simulated, observed, on_host) == pytest.approx(np.linalg.norm([2, 1, 0]))


def test_random_gaps_in_a_matrix_agree_with_numpy():
    rng = np.random.default_rng(0)
    for _ in range(30):
        simulated, observed = rng.normal(size=(2, 5, 3))
        gone = rng.random((5, rng.choice([1, 3]))) < 0.3
        gone[:2] = False
        a, b = (np.where(gone, NAN, each) for each in (simulated, observed))
        for summary, reference in [
            (None, lambda x: np.nan_to_num(x)),
            (np.std, np.nanstd),
            (lambda x: x.sum(axis=0), lambda x: np.nansum(x, axis=0)),
            (lambda x: np.nanmedian(x, axis=0), lambda x: np.nanmedian(x, axis=0)),
        ]:
            expected = np.linalg.norm(np.ravel(reference(a) - reference(b)))
            assert distance_of(simulated, b, True, summary) == pytest.approx(expected)


@pytest.mark.parametrize(
    "summary", [lambda x: np.std(x[:3]), np.argmax, lambda x: [x[0], np.max(x[2:])]]
)
def test_a_summary_that_would_waste_values_is_refused(summary):
    with pytest.raises(jabc.JabcError, match=r"summary cannot leave them out.*nanstd"):
        distance_of(X, GAPPY, True, summary)


def test_the_pure_layer_names_the_samplers_that_take_gaps():
    with pytest.raises(jabc.JabcError, match=r"NaN at position \[1\].*jabc.pmc"):
        jabc.functional.pmc(jabc.Model(PRIOR, six)).init(KEY, GAPPY)


@pytest.mark.parametrize("simulator", [six, HOST])
def test_the_result_says_how_many_are_missing(simulator):
    posterior = jabc.pmc(KEY, jabc.Model(PRIOR, simulator, summary=jnp.mean), GAPPY)
    assert_moments(posterior, "mu", 1.5, 0.5, bias=0.1)
    assert posterior.diagnostics["num_missing"] == 3
    assert "Note: 3 of the 6 observed values are missing" in str(posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "parts"),
    [
        (jabc.smc, {"summary": jabc.summaries.Regression()}),
        (lambda *given: jabc.infer(*given, max_simulations=3000), {}),
        (
            lambda *given: jabc.rejection(
                *given, num_simulations=200_000, adjust=jabc.adjustments.Linear()
            ),
            {"distance": lambda a, b: (1 + WEIGHTS) @ jnp.abs(a - b)},
        ),
    ],
)
def test_what_is_learned_leaves_them_out(run, parts):
    posterior = run(KEY, jabc.Model(PRIOR, six, **parts), GAPPY)
    assert posterior.mean()["mu"] == pytest.approx(1.5, abs=0.15)
    assert posterior.std()["mu"] == pytest.approx(0.5, rel=0.2)
    assert posterior.diagnostics["num_missing"] == 3


def test_a_checkpoint_knows_the_gaps(tmp_path):
    model, options = jabc.Model(PRIOR, six, summary=jnp.mean), {"checkpoint": tmp_path / "run"}
    jabc.pmc(KEY, model, GAPPY, **options)
    with pytest.raises(jabc.JabcError, match="other data"):
        jabc.pmc(KEY, model, np.roll(GAPPY, 1), **options)


Z, W = np.array([1 + 2j, -3j, 0.5]), np.array([2 - 1j, 1, 1j])


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize(
    ("observed", "summary", "distance", "expected"),
    [
        (W, None, None, np.linalg.norm(Z - W)),
        (W, jnp.mean, None, abs(Z.mean() - W.mean())),
        (W, None, lambda a, b: jnp.abs(jnp.abs(a) - jnp.abs(b)).sum(), 2.5),
        (W * [1, NAN, 1], None, None, np.linalg.norm((Z - W)[::2])),
    ],
)
def test_complex_data(observed, summary, distance, expected, on_host):
    assert distance_of(Z, observed, on_host, summary, distance) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_complex_summary_of_real_data(on_host):
    expected = np.linalg.norm(np.fft.rfft(A - B))
    assert distance_of(A, B, on_host, jnp.fft.rfft) == pytest.approx(expected, 1e-5)


def test_the_imaginary_part_informs_the_synthetic_likelihood():
    def simulator(key, params):
        return 1j * params["mu"] + jax.random.normal(key, (2,)) @ jnp.array([1, 1j])

    model = jabc.Model(PRIOR, simulator)
    found = jabc.synthetic_log_likelihood(KEY, model, 0.5 + 1j, num_simulations=20_000)({"mu": 0.0})
    assert found == pytest.approx(stats.norm.logpdf([0.5, 1]).sum(), abs=0.05)


def test_a_smooth_likelihood_leaves_them_out_under_jit_too():
    def at_zero(key):
        model = jabc.Model(PRIOR, six, summary=jnp.mean)
        return jabc.synthetic_log_likelihood(key, model, GAPPY - 1.5, num_simulations=20_000)(
            {"mu": 0.0}
        )

    assert jax.jit(at_zero)(KEY) == pytest.approx(stats.norm.logpdf(0.5, 0, 3**-0.5), abs=0.05)
