"""Tables made from a user's arrays: their checks, labels, joins and files."""

import collections
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jabc
from jabc import JabcError, SimulationTable

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1-table.nc"
Pair = collections.namedtuple("Pair", "second first")


def awkward():
    """The table that the fixture holds."""
    steps = np.arange(6)
    data = {
        "counts": np.outer(steps, [1, 2, 3]),
        "=wave/é": np.where(steps == 2, np.nan, steps) * 1j + 0.5,
        "flags": (steps > 2, [np.float32(steps / 4)]),
    }
    parameters = {"simulation": steps / 7, "n": np.outer(steps, [1, -1])}
    return SimulationTable(parameters, data, log_proposal=-steps / 3, failed=steps == 5)


def assert_equal_tables(one, other):
    for name in ("parameters", "data", "log_proposal", "failed"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name))
    assert repr(one) == repr(other)


def test_failed_rows_are_kept_and_marked():
    table = awkward()
    assert len(table) == 6
    assert np.flatnonzero(table.failed).tolist() == [2, 5]
    assert len(table[~table.failed]) == 4


def test_a_place_that_no_simulation_fills_is_no_failure():
    data = np.array([[1, np.nan], [np.inf, np.nan], [2, np.nan]])
    assert SimulationTable({"a": [0, 1, 2]}, data).failed.tolist() == [False, True, False]
    assert SimulationTable({"a": [0, 1]}, [np.nan, np.nan]).failed.all()


def test_a_file_gives_back_every_type_and_name(tmp_path):
    awkward().save(tmp_path / "table.nc")
    loaded = jabc.load(tmp_path / "table.nc")
    assert_equal_tables(loaded, awkward())
    assert loaded.data["flags"][0].dtype == bool
    with xr.open_datatree(tmp_path / "table.nc") as tree:
        assert tree["data"]["counts"].sizes["simulation"] == 6


def test_format_1_opens():
    assert_equal_tables(jabc.load(FIXTURE), awkward())


def test_damage_and_newer_formats_are_named(tmp_path):
    awkward().save(path := tmp_path / "table.nc")
    with h5py.File(path, "r+") as root:
        root["data/counts"][1, 1] = 99
    with pytest.raises(JabcError, match=r"damaged.*checksum"):
        jabc.load(path)
    with h5py.File(path, "r+") as root:
        root.attrs["jabc_table_format"] = 2
    with pytest.raises(JabcError, match="newer jabc"):
        jabc.load(path)


def test_a_list_of_arrays_is_saved_and_joined_whole(tmp_path):
    SimulationTable({"a": [0.0]}, [np.ones((1, 2)), np.zeros(1)]).save(tmp_path / "table.nc")
    other = SimulationTable({"a": [1.0]}, [np.zeros((1, 2)), np.ones(1)])
    np.testing.assert_equal(
        (jabc.load(tmp_path / "table.nc") + other).data, [[[1, 1], [0, 0]], [0, 1]]
    )


def test_a_named_tuple_keeps_its_order_through_a_file(tmp_path):
    table = SimulationTable({"a": [0.0, 1.0]}, Pair(np.array([1, 2]), np.array([3, 4])))
    table.save(tmp_path / "table.nc")
    other = SimulationTable({"a": [2.0]}, Pair(np.array([5]), np.array([6])))
    joined = jabc.load(tmp_path / "table.nc") + other
    assert (joined.data.second.tolist(), joined.data.first.tolist()) == ([1, 2, 5], [3, 4, 6])


def test_frames_are_joined_by_label_even_after_a_file(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0], "a": [0.1, 0.2]})
    SimulationTable(frame[["a"]], frame[["x", "y"]]).save(tmp_path / "table.nc")
    first = jabc.load(tmp_path / "table.nc")
    swapped = SimulationTable({"a": [0.3]}, pd.DataFrame({"y": [6.0], "x": [5.0]}))
    named = SimulationTable({"a": [0.4]}, {"y": np.array([8.0]), "x": np.array([7.0])})
    assert first.join(swapped, named).data.tolist() == [[1, 3], [2, 4], [5, 6], [7, 8]]
    with pytest.raises(JabcError, match="has the labels"):
        first + SimulationTable({"a": [0.3]}, pd.DataFrame({"z": [6.0], "x": [5.0]}))


def test_the_rows_of_two_frames_are_matched_by_their_index():
    parameters = pd.DataFrame({"a": [1.0, 2.0, 3.0]}, index=["p", "q", "r"])
    table = SimulationTable(parameters, 10 * parameters.loc[["r", "p", "q"]])
    assert table.data.ravel().tolist() == [10, 20, 30]


def test_each_row_keeps_its_proposal_in_a_join():
    plain = SimulationTable({"a": [0.0]}, [1.0])
    assert plain.log_proposal is None
    joined = plain + SimulationTable({"a": [1.0]}, [2.0], log_proposal=[-3.0])
    np.testing.assert_equal(joined.log_proposal, [np.nan, -3])


def test_rows_that_two_tables_share_are_warned_of_but_chance_repeats_are_not():
    rng = np.random.default_rng(0)
    table = SimulationTable({"a": rng.normal(size=100)}, rng.normal(size=100))
    with pytest.warns(jabc.JabcWarning, match="30 rows are in more than one"):
        table + table[:30]
    frames = [pd.DataFrame(rng.integers(0, 10**4, (300, 3)), columns=[*"axy"]) for _ in "ab"]
    first, second = (SimulationTable(each[["a"]], each[["x", "y"]]) for each in frames)
    assert len(first + second) == 600
    coins = [SimulationTable({"a": rng.integers(0, 4, 50)}, rng.integers(0, 2, 50)) for _ in "ab"]
    assert len(coins[0] + coins[1]) == 100


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "data.npy", np.ones((4, 3)))
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    assert np.shares_memory(SimulationTable({"a": np.arange(4)}, mapped).data, mapped)


@pytest.mark.parametrize(
    ("parameters", "data", "options", "message"),
    [
        ({"a": [1, 2]}, [1, 2, 3], {}, r"lengths differ.*2 rows, but data has shape \(3,\)"),
        ({"a": [1, 2], "b": [1]}, [1, 2], {}, r"lengths differ.*parameters\['b'\]"),
        ({"a": [1, 2]}, {"x": [1, 2], "y": 3.0}, {}, r"lengths differ.*data\['y'\]"),
        ({"a": [1, 2]}, [1, 2], {"log_proposal": [0.0]}, "lengths differ.*log_proposal"),
        ({"a": [1, 2]}, [1, 2], {"log_proposal": [0, -np.inf]}, "must be finite"),
        ({"a": [1, np.nan]}, [1, 2], {}, "finite, real numbers"),
        (np.ones(2), [1, 2], {}, "must be a dict"),
        ({"a": [1, 2]}, ["x", "y"], {}, "array of numbers"),
        ({"a": np.ones(0)}, np.ones(0), {}, "empty"),
    ],
)
def test_mistakes_are_named(parameters, data, options, message):
    with pytest.raises(JabcError, match=message):
        SimulationTable(parameters, data, **options)


def test_tables_of_different_models_are_not_joined():
    table = SimulationTable({"a": [1.0]}, np.ones((1, 2)))
    with pytest.raises(JabcError, match="different models"):
        table + SimulationTable({"b": [1.0]}, np.ones((1, 2)))
    with pytest.raises(JabcError, match=r"has shape \(1, 3\)"):
        table + SimulationTable({"a": [1.0]}, np.ones((1, 3)))
