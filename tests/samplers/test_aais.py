"""The annealed sampler against closed forms.

Compilation dominates, so most tests share one likelihood, whose numbers are traced.
"""

import json
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import special, stats
from support import (
    KEY,
    SIGMAS,
    assert_evidence,
    assert_mean,
    assert_moments,
    assert_same_draws,
    counting_compilations,
)

import jabc
from jabc.cli.output import as_json
from jabc.engine import checkpoint as checkpoint_file
from jabc.results.progress import ProgressBar

PRIOR = {"x": dist.Normal(np.zeros(2), 3.0)}
SMALL = {"num_particles": 1000, "num_draws": 2000, "max_components": 12}
CENTRES = np.array([[-4.0, 1.0], [3.0, -2.0]])


def _peaks(centres, widths, shares, edge, beyond, offset, params):
    terms = dist.Normal(centres, widths).log_prob(params["x"]).sum(axis=1) + jnp.log(shares)
    return jnp.where(params["x"][0] < edge, beyond, jax.nn.logsumexp(terms) + offset)


def peaks(widths=0.05, shares=(0.2, 0.8), edge=-np.inf, beyond=0.0, offset=0.0):
    """Two normal modes, replaced by the value `beyond` to the left of `edge`."""
    widths = np.broadcast_to(widths, (2, 2))
    return Partial(_peaks, CENTRES, widths, np.array(shares), edge, beyond, offset)


def masses(widths=0.05, shares=(0.2, 0.8)):
    return shares * stats.norm.pdf(CENTRES, 0, np.hypot(widths, 3)).prod(axis=1)


def run(log_likelihood=None, key=KEY, **options):
    return jabc.aais(key, PRIOR, log_likelihood or peaks(), **SMALL | options)


def clouds(widths, counts):
    rng, widths = np.random.default_rng(0), np.broadcast_to(widths, (2, 2))
    return [
        {"x": rng.normal(centre, width, (count, 2))}
        for centre, width, count in zip(CENTRES, widths, counts, strict=False)
    ]


def assert_both_modes(posterior, expected, offset=0.0):
    assert_evidence(posterior, np.log(expected.sum()) + offset)
    assert_mean(posterior, posterior.particles["x"][:, 0] < 0, expected[0] / expected.sum())


@pytest.fixture(scope="module")
def posterior():
    return run()


def test_separate_narrow_modes(posterior):
    assert_both_modes(posterior, masses())
    assert posterior.stop_reason == "adapted"
    assert posterior.diagnostics["efficiency"] == pytest.approx(posterior.ess / 8000)
    assert posterior.diagnostics["efficiency"] > 0.7
    temperatures = [record.temperature for record in posterior.history]
    assert temperatures == sorted(temperatures)
    assert temperatures[0] < 0.01 < temperatures[-1] == 1
    annealing = 4000 * (len(temperatures) - 1) + 8000
    assert sum(record.num_simulations for record in posterior.history) == annealing
    # The rest are the search's.
    assert annealing < posterior.num_simulations < 1.2 * annealing
    assert posterior.diagnostics["modes_added"] == 0


@pytest.mark.slow
def test_error_bars_cover_and_new_data_compile_nothing(posterior):
    with counting_compilations() as compiled:
        runs = [run(peaks(0.5), jax.random.key(seed)) for seed in range(50)]
    assert not compiled
    gaps = np.array([each.log_evidence for each in runs]) - np.log(masses(0.5).sum())
    errors = np.array([each.log_evidence_error for each in runs])
    assert np.sum(np.abs(gaps) < 1.96 * errors) >= 43
    assert abs(gaps.mean()) < SIGMAS * gaps.std() / 50**0.5
    assert errors.mean() < 2 * gaps.std()


def test_constant_likelihood_gives_the_prior():
    flat = run(peaks(edge=np.inf, beyond=2.0))
    assert_evidence(flat, 2)
    assert_moments(flat, "x", 0, 3)


def test_likelihood_that_is_zero_on_most_of_the_prior():
    # So wide that it is constant to the right of the edge.
    height = 2 * stats.norm.logpdf(0, 0, 1e4)
    tail = run(peaks(1e4, edge=9.0, beyond=-np.inf, offset=-height))
    assert_evidence(tail, stats.norm.logsf(3))
    assert_mean(tail, tail.particles["x"][:, 0], 3 * stats.truncnorm.mean(3, np.inf))


@pytest.mark.parametrize("level", [-1e30, -1e10, float(np.finfo(np.float32).min), -700.0])
def test_a_plateau_on_nearly_all_the_prior_acts_as_zero(level):
    height, edge = 2 * stats.norm.logpdf(0, 0, 1e4), 3 * stats.norm.isf(1e-4)
    tail = run(peaks(1e4, edge=edge, beyond=level, offset=-height))
    assert_evidence(tail, np.log(1e-4))
    assert_same_draws(tail, run(peaks(1e4, edge=edge, beyond=-np.inf, offset=-height)))


def test_a_low_constant_may_be_the_likelihood_or_stand_for_zero():
    with pytest.warns(jabc.JabcWarning, match="-700 at every draw, so this is only the prior"):
        flat = run(peaks(edge=np.inf, beyond=-700.0))
    assert_evidence(flat, -700, bias=1e-3)


def test_nan_is_counted_and_reported():
    with pytest.warns(jabc.JabcWarning, match="log-likelihood was NaN in"):
        half = run(peaks(edge=0.0, beyond=np.nan))
    assert_evidence(half, np.log(masses()[1]))
    assert abs(half.history[0].num_failed - 2000) < SIGMAS * 1000**0.5


def test_large_constant_in_float32_is_reported():
    with pytest.warns(jabc.JabcWarning) as caught:
        run(peaks(offset=1e8))
    assert any("float32 has steps of 8" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("edge", "beyond", "cause"),
    [
        (np.inf, np.nan, "NaN at all"),
        (np.inf, -np.inf, "-inf or NaN"),
        (np.inf, -1e30, r"-1e\+30 at every draw"),
        (-5.0, np.inf, r"\+inf"),
    ],
)
def test_impossible_values_are_errors(edge, beyond, cause):
    with pytest.raises(jabc.JabcError, match=cause):
        run(peaks(edge=edge, beyond=beyond))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"log_likelihood": lambda params: params["x"]}, r"shape \(2,\)"),
        ({"log_likelihood": lambda params: np.sin(params["x"]).sum()}, "calls NumPy"),
        ({"log_likelihood": lambda params: params["y"]}, "KeyError"),
        ({"log_likelihood": lambda params: None}, "one real number"),
        ({"log_likelihood": 3}, "must be a function"),
        ({"temperatures": [0.1, 0.5]}, "temperatures"),
        ({"temperatures": [0.5, 0.1, 1]}, "temperatures"),
        ({"temperatures": [1], "start": clouds(1, [9])}, "not both"),
        ({"num_repeats": 0}, "num_repeats"),
        ({"num_draws": 1e9}, "exceed the limit"),
        ({"max_simulations": 100}, "Raise max_simulations"),
        ({"start": {"x": np.zeros((5, 2))}}, "must be a list"),
        ({"start": [{"x": np.zeros((5, 3))}]}, "draws first"),
        ({"start": [{"x": np.full((5, 2), np.nan)}]}, "NaN or outside"),
        ({"start": [{"x": np.zeros((5, 2))}]}, "never varies"),
        ({"start": clouds(1, [9]) * 13}, "max_components is 12"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(jabc.JabcError, match=cause):
        run(**options)


@pytest.mark.slow
def test_start_with_wrong_shares_and_a_large_constant(float64):
    widths = np.array([[1e-6, 0.3], [1.0, 0.1]])
    started = run(peaks(widths, offset=1e8), start=clouds(widths, [10, 10_000]))
    assert_both_modes(started, masses(widths), offset=1e8)
    assert started.diagnostics["efficiency"] > 0.7
    assert {record.temperature for record in started.history} == {1}


def test_a_mode_that_one_repeat_found_is_covered_and_reported(tmp_path):
    starts = iter([clouds(1e-3, [50, 50]), *[clouds(1e-3, [50])] * 3])
    with pytest.warns(jabc.JabcWarning, match="repeats disagree"):
        uneven = run(peaks(1e-3), start=lambda key: next(starts))
    expected = masses(1e-3)
    assert abs(uneven.log_evidence - np.log(expected.sum())) < 0.05
    assert uneven.log_evidence_error > 0.3
    own = np.log([expected.sum(), *[expected[0]] * 3])
    np.testing.assert_allclose(uneven.diagnostics["repeat_log_evidences"], own, atol=0.05)
    uneven.save(tmp_path / "run.nc")
    loaded = jabc.load(tmp_path / "run.nc")
    assert loaded.diagnostics == uneven.diagnostics
    assert [each.temperature for each in loaded.history] == [1] * len(uneven.history)
    assert "Warning: The repeats disagree" in str(loaded)
    assert "likelihood calls" in str(loaded)
    assert "repeats disagree" in json.loads(json.dumps(as_json(loaded)))["warnings"][0]


def test_repeats_that_each_found_another_equal_mode_are_reported():
    first, second = clouds(1e-3, [50, 50])
    starts, shares = iter([[first], [second]] * 2), (0.5, 0.5)
    with pytest.warns(jabc.JabcWarning, match="repeats disagree"):
        split = run(peaks(1e-3, shares), start=lambda key: next(starts))
    assert abs(split.log_evidence - np.log(masses(1e-3, shares).sum())) < 0.05
    assert split.log_evidence_error > 0.5


def test_a_proposal_far_too_wide_is_reported():
    with pytest.warns(jabc.JabcWarning) as caught:
        wide = run(start=clouds(2, [50, 50]), max_simulations=4000)
    assert abs(wide.log_evidence - np.log(masses().sum())) < 2 * wide.log_evidence_error
    assert any("tail is too heavy" in str(each.message) for each in caught)


def one_mode_given(**options):
    """The other mode, with most of the mass, is far too narrow for any draw to hit."""
    return run(peaks(1e-3), start=clouds(1e-3, [50]), **options)


@pytest.fixture(scope="module")
def mended():
    return one_mode_given()


def test_a_mode_that_the_sample_lacks_is_found_and_added(mended):
    assert_both_modes(mended, masses(1e-3))
    assert mended.diagnostics["modes_added"] == 1
    assert "Note: A search found modes" in str(mended)


def test_a_search_keeps_to_the_budget_and_resumes_to_the_same_bits(mended, tmp_path):
    sizes = [record.num_simulations for record in mended.history]
    first = sum(sizes[: sizes.index(8000) + 1])
    # Before the first search, within it, after the repair, and within the second search.
    for budget in (first, first + 4200, first + sizes[sizes.index(8000) + 1], sum(sizes) + 100):
        with pytest.warns(jabc.JabcWarning) as caught:
            cut = one_mode_given(max_simulations=budget, checkpoint=tmp_path / "run")
        assert "run is unfinished" in str(caught[0].message)
        assert cut.stop_reason == "max_simulations"
        assert cut.num_simulations <= budget
        assert cut.log_evidence_error >= 1
    for _ in range(2):
        resumed = one_mode_given(checkpoint=tmp_path / "run")
        assert_same_draws(resumed, mended)
        assert resumed.num_simulations == mended.num_simulations
        assert resumed.diagnostics == mended.diagnostics


def test_every_call_of_a_likelihood_without_a_gradient_is_counted():
    sizes = []

    def in_numpy(x):
        sizes.append(len(x))
        terms = stats.norm.logpdf(np.asarray(x)[:, None], CENTRES, 1e-3).sum(axis=2)
        return special.logsumexp(terms, b=[0.2, 0.8], axis=1).astype(x.dtype)

    def log_likelihood(params):
        result = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(in_numpy, result, params["x"], vmap_method="expand_dims")

    found = run(log_likelihood, start=clouds(1e-3, [50]))
    assert_both_modes(found, masses(1e-3))
    assert found.num_simulations == sum(sizes)


@pytest.mark.slow
def test_more_modes_than_components_are_reported():
    def log_likelihood(params):
        return jnp.sum(dist.Normal(0, 0.002).log_prob((params["x"] + 0.5) % 1 - 0.5))

    start = [{"x": np.random.default_rng(0).normal(0, 0.002, (50, 2))}]
    with pytest.warns(jabc.JabcWarning) as caught:
        lattice = run(log_likelihood, start=start)
    assert any("The sample lacks about" in str(each.message) for each in caught)
    # The likelihood's mean over any cell is one.
    assert abs(lattice.log_evidence) < 2 * lattice.log_evidence_error


@pytest.mark.slow
def test_a_narrow_mode_in_twenty_dimensions():
    def log_likelihood(params):
        broad = np.log(0.3) + dist.Normal(-4, 1).log_prob(params["x"]).sum()
        return jnp.logaddexp(broad, np.log(0.7) + dist.Normal(4, 0.5).log_prob(params["x"]).sum())

    both = jabc.aais(KEY, {"x": dist.Uniform(np.full(20, -10.0), 10.0)}, log_likelihood)
    assert_evidence(both, -20 * np.log(20))
    assert_mean(both, both.particles["x"][:, 0] > 0, 0.7)


def test_a_spent_budget_is_no_posterior_and_resumes_to_the_same_bits(posterior, tmp_path):
    path = tmp_path / "run"
    with pytest.warns(jabc.JabcWarning) as caught:
        early = run(max_simulations=13_000, checkpoint=path)
    assert "This is not the posterior" in str(caught[0].message)
    assert (early.stop_reason, early.log_evidence) == ("max_simulations", None)
    assert early.num_simulations <= 13_000
    with pytest.warns(jabc.JabcWarning, match="run is unfinished"):
        late = run(max_simulations=posterior.num_simulations - 1, checkpoint=path)
    assert_both_modes(late, masses())
    for other, cause in [
        ({"log_likelihood": peaks(0.06)}, "its data"),
        ({"key": jax.random.key(1)}, "key"),
    ]:
        with pytest.raises(jabc.JabcError, match=cause):
            run(checkpoint=path, **other)
    assert_same_draws(run(checkpoint=path), posterior)
    # Under other libraries a digest proves nothing, so saved likelihoods are computed again.
    saved = checkpoint_file.read(path)
    saved.identity["fingerprints"]["model"] = ""
    checkpoint_file.write(path, saved)
    with pytest.raises(jabc.JabcError, match="its data"):
        run(peaks(0.06), checkpoint=path)
    with pytest.warns(jabc.JabcWarning, match="version of JAX"):
        assert_same_draws(run(checkpoint=path), posterior)


def test_format_1_still_resumes(tmp_path):
    """Written by this call with max_simulations=13_000. It must never be written again."""
    path = shutil.copy(
        Path(__file__).parents[1] / "fixtures" / "format-1-aais.checkpoint", tmp_path
    )
    stored = checkpoint_file.read(Path(path)).history
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's code or the version of JAX")
        resumed = run(checkpoint=path)
    np.testing.assert_array_equal(resumed.history[0].particles["x"], stored[0].particles["x"])
    assert_both_modes(resumed, masses())
    assert resumed.num_simulations == sum(record.num_simulations for record in resumed.history)


def test_start_is_not_called_again_on_resuming(tmp_path):
    keys = []

    def start(key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return clouds(0.05, [50, 50])

    first = run(start=start, checkpoint=tmp_path / "run")
    assert_same_draws(run(start=start, checkpoint=tmp_path / "run"), first)
    assert len(keys) == len(set(keys)) == 4


def test_interrupt_and_progress(monkeypatch, capsys):
    show = ProgressBar.show

    def interrupt(bar, history, *others):
        show(bar, history, *others)
        if len(history) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(ProgressBar, "show", interrupt)
    with pytest.warns(jabc.JabcWarning):
        stopped = run(progress=True)
    assert (stopped.stop_reason, stopped.log_evidence) == ("interrupted", None)
    assert "generation 2   temperature" in capsys.readouterr().err


@pytest.mark.slow
def test_devices_and_batch_size_change_no_draw(posterior):
    assert_same_draws(run(batch_size=1536, devices=jax.devices()), posterior)


@pytest.mark.slow
def test_devices_change_no_draw_of_a_mended_run(mended):
    assert_same_draws(one_mode_given(batch_size=1536, devices=jax.devices()), mended)


def test_history_plot_shows_the_temperature(posterior):
    figure = posterior.plot_history()
    assert [axes.get_ylabel() for axes in figure.axes] == ["temperature", "effective sample size"]


@pytest.mark.slow
def test_constrained_priors_on_a_fixed_ladder():
    def prior():
        numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("count", dist.DiscreteUniform(1, 12))
        top = numpyro.sample("top", dist.Uniform(0, 1))
        numpyro.sample("below", dist.Uniform(0, top))

    def log_likelihood(params):
        return jnp.log(params["shares"]) @ np.array([3.0, 1.0, 0.0]) - params["count"] / 2

    ladder = [0.1, 0.3, 1.0]
    result = jabc.aais(KEY, prior, log_likelihood, temperatures=ladder, **SMALL)
    counts = np.arange(1, 13)
    chances = np.exp(-counts / 2) / 12
    simplex = 2 * special.gamma([4, 2, 1]).prod() / special.gamma(7)
    assert_evidence(result, np.log(simplex * chances.sum()))
    assert_mean(result, "shares", np.array([4, 2, 1]) / 7)
    assert_mean(result, "count", np.average(counts, weights=chances))
    assert_mean(result, "below", 0.25)
    assert [each.temperature for each in result.history[:3]] == pytest.approx(ladder)


@pytest.mark.slow
def test_many_data_sets_in_twenty_dimensions_under_vmap():
    def log_likelihood(params, observed):
        return dist.Normal(params["x"], 0.5).log_prob(observed).sum()

    prior = {"x": dist.Normal(np.zeros(20), 1.0)}
    sampler = jabc.functional.aais(
        prior, log_likelihood, num_particles=2000, num_draws=2000, num_repeats=2, max_components=2
    )

    def fit(key, observed):
        state = jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: sampler.step(key, state)[0],
            sampler.init(key, observed),
        )
        return sampler.finalize(state)

    observed = np.random.default_rng(0).normal(size=(2, 20))
    result = jax.jit(jax.vmap(fit))(jax.random.split(KEY), observed)
    exact = stats.norm.logpdf(observed, 0, 1.25**0.5).sum(axis=1)
    assert np.all(result.log_evidence_error < 0.05)
    assert np.all(np.abs(result.log_evidence - exact) < SIGMAS * result.log_evidence_error)
