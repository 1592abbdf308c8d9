"""pandas and xarray objects are matched by label."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from support import KEY, assert_moments

import jabc
from jabc import HostSimulator, JabcError
from jabc.backends.setup import Setup
from jabc.core.layout import Layout
from jabc.core.model import problem_of

PRIOR = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
SERIES = pd.Series({"a": 1.0, "b": 2.0, "c": 0.0})
FRAME = pd.DataFrame([[1.0, 5.0], [4.0, 2.0], [3.0, 9.0]], index=[*"xyz"], columns=["a", "b"])
NUMBERED = FRAME.reset_index(drop=True)
ARRAY = xr.DataArray(FRAME, dims=["site", "kind"])
GROUPED = FRAME.assign(group=["u", "v", "u"])


def arranged(result, observed, leading=()):
    return np.concatenate(
        [np.ravel(x) for x in Layout.of_observed(observed).arrays(result, leading)]
    )


@pytest.mark.parametrize(
    ("result", "observed", "expected"),
    [
        (SERIES, SERIES[::-1], [0, 2, 1]),
        (dict(SERIES), SERIES[::-1], [0, 2, 1]),
        (SERIES[::-1], dict(SERIES), [1, 2, 0]),
        ({"s": SERIES}, {"s": SERIES[::-1]}, [0, 2, 1]),
        ({"s": SERIES[::-1]}, {"s": dict(SERIES)}, [1, 2, 0]),
        (FRAME, FRAME.iloc[::-1, ::-1], [9, 3, 2, 4, 5, 1]),
        (NUMBERED["a"], NUMBERED["a"].iloc[[2, 0, 1]], [3, 1, 4]),
        (dict(FRAME[::-1]), FRAME[["b", "a"]], [5, 1, 2, 4, 9, 3]),
        (FRAME, {"a": [0, 0, 0], "b": [0, 0, 0]}, [1, 4, 3, 5, 2, 9]),
        (GROUPED[::-1], GROUPED, [1, 5, 4, 2, 3, 9]),
        (ARRAY, ARRAY.T[::-1], [5, 2, 9, 1, 4, 3]),
        (ARRAY.to_dataset("kind"), ARRAY[::-1].to_dataset("kind"), [3, 4, 1, 9, 2, 5]),
        (FRAME.stack(), FRAME.stack()[::-1], [9, 3, 2, 4, 5, 1]),
        (pd.Series([1, 2], [0.1 * 3, 0.6]), pd.Series([0, 0], [0.6, 0.3]), [2, 1]),
        (pd.Series([0, 1, 1]).value_counts(), pd.Series([0, 0, 1]).value_counts(), [1, 2]),
        # Without labels on one side, by position.
        (FRAME.to_numpy(), FRAME[::-1], [1, 5, 4, 2, 3, 9]),
        (FRAME, np.zeros((3, 2)), [1, 5, 4, 2, 3, 9]),
        (NUMBERED, FRAME, [1, 5, 4, 2, 3, 9]),
        (NUMBERED, NUMBERED.set_axis([3, 7, 9]), [1, 5, 4, 2, 3, 9]),
        # Both are sorted, and the rows' numbers mean nothing.
        (NUMBERED["a"].sort_values(), NUMBERED["b"].sort_values(), [1, 3, 4]),
    ],
)
def test_results_are_arranged_as_the_observed_data(result, observed, expected):
    np.testing.assert_array_equal(arranged(result, observed), expected)


def test_blocks():
    np.testing.assert_array_equal(arranged(FRAME, SERIES[["b", "a"]], (3,)), [5, 1, 2, 4, 9, 3])
    np.testing.assert_array_equal(arranged(ARRAY.T, ARRAY[0, ::-1], (3,)), [5, 1, 2, 4, 9, 3])


def test_any_order_of_rows_and_columns_is_undone():
    rng = np.random.default_rng(0)
    for _ in range(50):
        frame = pd.DataFrame(rng.normal(size=(7, 3)), rng.permutation([*"abcdefg"]), [*"xyz"])
        shuffled = frame.iloc[rng.permutation(7), rng.permutation(3)]
        np.testing.assert_array_equal(arranged(shuffled, frame), frame.to_numpy().ravel())


@pytest.mark.parametrize(
    ("result", "observed", "message"),
    [
        (SERIES, SERIES.rename({"c": "d"}), r"labels \['a', 'b', 'c'\].*\['a', 'b', 'd'\]"),
        ({"a": 0, "b": 0, "d": 0}, SERIES, r"names \['a', 'b', 'd'\].*\['a', 'b', 'c'\]"),
        (SERIES, {"a": 0, "b": 0, "d": 0}, r"Series with \['a', 'b', 'c'\].*'d'"),
        (pd.Series([0, 1]).value_counts(), pd.Series([0, 2]).value_counts(), "reindex"),
        (NUMBERED["a"].sort_values(), NUMBERED["b"], "reset_index"),
        (NUMBERED["a"], NUMBERED["b"].sort_values(), "reset_index"),
        (ARRAY, ARRAY.rename(site="time"), "dimensions"),
        (GROUPED.assign(group=[*"vuu"]), GROUPED, "column 'group'"),
    ],
)
def test_other_labels_are_refused(result, observed, message):
    with pytest.raises(JabcError, match=message):
        arranged(result, observed)


def test_labels_that_change_are_not_matched_by_position():
    layout = Layout.of_observed([2, 1])
    layout.arrays(pd.Series([0, 0, 1]).value_counts())
    with pytest.raises(JabcError, match="changes its labels"):
        layout.arrays(pd.Series([0, 1, 1]).value_counts())


def distance_of(result, observed, summary=None, distance=None):
    model = jabc.Model(PRIOR, HostSimulator(lambda *_: result), summary=summary, distance=distance)
    comparison = Setup.of(problem_of(model), observed).comparison
    found, failures = comparison.distances([[x] for x in comparison.layout.arrays(result)])
    assert not failures
    return found[0]


CODED = FRAME.assign(n=[1, 2, 2], ok=[False, True, True])
ZEROS = 0 * FRAME[["b", "a"]]


@pytest.mark.parametrize(
    ("result", "observed", "summary", "distance", "expected"),
    [
        (FRAME, ZEROS, lambda f: f.mean(), None, np.hypot(8 / 3, 16 / 3)),
        (FRAME, ZEROS, lambda f: f["a"], None, 26**0.5),
        (FRAME, ZEROS, None, lambda f, g: abs(f["b"] - g["b"]).max(), 9),
        (FRAME, ZEROS, np.sqrt, lambda f, g: abs(f - g).loc["y", "a"], 2),
        (FRAME, FRAME.mask(FRAME == 4) + 1, lambda f: f.max(), None, 2**0.5),
        (CODED, CODED.assign(a=[0, None, 0]), lambda f: f[f.ok].groupby("n").a.sum(), None, 3),
        # The larger mean comes first on one side, and last on the other.
        (FRAME, 20 - FRAME, lambda f: f.mean().sort_values(), None, np.hypot(44 / 3, 28 / 3)),
        (GROUPED, GROUPED.assign(a=0), lambda f: f.groupby("group")["a"].sum(), None, 32**0.5),
        (ARRAY, 0 * ARRAY.T, lambda x: x.sel(kind="b").sum("site"), None, 16),
        (ARRAY.to_dataset("kind"), 0 * ARRAY.to_dataset("kind"), lambda x: x.max(), None, 97**0.5),
        # These were written for the arrays that the simulator returns.
        (FRAME.to_numpy(), ZEROS, lambda x: x.mean(), None, 4),
        (FRAME.to_numpy(), ZEROS, lambda x: x[:, 0], None, 26**0.5),
        (np.arange(3.0), SERIES, lambda x: (x[1:] * x[:-1]).sum(), None, 0),
        (FRAME, ZEROS, jax.numpy.mean, None, 4),
    ],
)
def test_summaries_get_what_they_were_written_for(result, observed, summary, distance, expected):
    assert distance_of(result, observed, summary, distance) == pytest.approx(expected)


def frames(rng, params):
    return pd.DataFrame({name: rng.normal(params[name], 1.0, 3) for name in ("a", "b")})


def test_a_frame_in_another_order_gives_the_posterior_and_every_call_is_counted():
    calls = []
    simulator = HostSimulator(lambda rng, params: calls.append(1) or frames(rng, params))
    model = jabc.Model(PRIOR, simulator, summary=lambda frame: frame.mean())
    observed = pd.DataFrame({"b": [-1.0, -1.0, -1.0], "a": [0.0, 1.0, 2.0]})
    options = {"num_particles": 200, "adjust": jabc.adjustments.Linear()}
    posterior = jabc.rejection(KEY, model, observed, num_simulations=2000, **options)
    assert_moments(posterior, "a", 0.75, 0.5, bias=0.1)
    assert_moments(posterior, "b", -0.75, 0.5, bias=0.1)
    assert posterior.num_simulations == len(calls)


def test_a_jax_simulator_matches_its_names_to_labels():
    model = problem_of(jabc.Model(PRIOR, lambda key, params: {"x": dict(params)}))
    for observed in (SERIES[["b", "a"]], xr.Dataset({"b": 2, "a": 1})):
        assert Setup.of(model, {"x": observed}).data == {"x": {"a": 1, "b": 2}}
    with pytest.raises(JabcError, match=r"returns \{'x': \{'a': \(\), 'b'"):
        Setup.of(model, {"x": SERIES})


def test_calibrate_and_the_predictive_plot_keep_the_labels():
    model, seen = jabc.Model(PRIOR, HostSimulator(frames)), []

    def exact(key, model, observed):
        seen.append(observed)
        noise = np.random.default_rng(len(seen)).normal(0, 0.5, (2, 200))
        return jabc.Posterior(
            {name: 0.75 * observed[name].mean() + noise[i] for i, name in enumerate("ab")},
            np.ones(200),
        )

    assert jabc.calibrate(KEY, model, exact, num_data_sets=100).passed
    observed = pd.DataFrame({"b": [-50.0, None, -50.0], "a": [50.0] * 3})
    posterior = jabc.Posterior({"a": [50.0] * 2, "b": [-50.0] * 2}, [1, 1])
    figure = posterior.plot_predictive(KEY, model, observed, num_draws=100)
    assert [axes.get_ylabel() for axes in figure.axes] == ["b", "a"]
    assert [round(np.mean(axes.get_ylim()), -1) for axes in figure.axes] == [-50, 50]


@pytest.mark.slow
def test_neither_library_is_imported():
    code = (
        "import sys, jabc, jax; model = jabc.models.normal_mean();"
        " jabc.functional.pmc(model).init(jax.random.key(0), list(model.observed));"
        " assert not {'pandas', 'xarray'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
