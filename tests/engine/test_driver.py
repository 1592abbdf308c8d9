"""The driver runs a task written in plain Python, with its budgets, checkpoints and signals."""

import signal
from typing import NamedTuple

import numpy as np
import pytest

import jabc
from jabc.core import identity
from jabc.engine import checkpoint, migrations
from jabc.engine.driver import Budget, Driver
from jabc.results.history import GenerationRecord
from jabc.results.progress import ProgressBar


class Collected(NamedTuple):
    """Rounds of 10, 20 and 40 simulations, kept in a tuple that grows."""

    values: tuple = ()
    history: tuple = ()
    num_failed: int = 0

    @property
    def num_simulations(self):
        return len(self.values)

    @property
    def is_ready(self):
        return len(self.values) == (10, 30, 70)[len(self.history)]

    @property
    def stop_reason(self):
        return "done" if len(self.history) == 3 else None


class Counting:
    def __init__(self, at_each=lambda count: None):
        self.at_each = at_each

    def simulate(self, run, max_simulations, seconds):
        self.at_each(len(run.values))
        return run._replace(values=(*run.values, len(run.values))) if max_simulations else None

    def update(self, run):
        record = GenerationRecord(1.0, 0, 0, 1.0, 1.0, 1.0, {"x": np.zeros(1)}, np.ones(1))
        return run._replace(history=(*run.history, record))

    def contents(self, run):
        return checkpoint.Contents({}, {"values": np.array(run.values)}, run.history)

    def conclude(self, run, reason):
        return jabc.Posterior({"x": np.array(run.values, float)}, np.ones(len(run.values)))

    def show(self, run, bar):
        bar.show_share("counting", None)

    def agree(self, value):
        return value

    def release(self):
        return 0


def drive(task, path=None, **limits):
    with checkpoint.owning(path, None, checkpoint.Checkpoint) as file, ProgressBar(False) as bar:
        saved = file and file.saved
        run = Collected(tuple(saved.state["values"]), saved.history) if saved else Collected()
        return Driver(task, run, Budget(**limits), bar, file).sample()


def test_a_budget_ends_it_and_a_larger_one_extends_it(tmp_path):
    short = drive(Counting(), tmp_path / "run", max_simulations=25)
    assert (short.stop_reason, short.num_simulations, len(short.history)) == (
        "max_simulations",
        25,
        1,
    )
    counts = []
    whole = drive(Counting(counts.append), tmp_path / "run")
    assert (whole.stop_reason, counts) == ("done", list(range(25, 70)))
    np.testing.assert_array_equal(whole.particles["x"], np.arange(70))


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_no_simulation_is_lost_to_an_exception(tmp_path, error):
    def fail(count):
        if count == 7:
            raise error

    with pytest.raises(error):
        drive(Counting(fail), tmp_path / "run")
    assert len(checkpoint.read(tmp_path / "run").state["values"]) == 7


def test_a_users_own_handler_of_sigterm_runs_after_the_save_and_is_put_back(tmp_path):
    path, found = tmp_path / "run", []

    def own(number, frame):
        found.append(len(checkpoint.read(path).state["values"]))

    previous = signal.signal(signal.SIGTERM, own)
    try:
        task = Counting(lambda count: count == 17 and signal.raise_signal(signal.SIGTERM))
        assert drive(task, path).stop_reason == "done"
        assert signal.getsignal(signal.SIGTERM) is own
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert found == [17]


def test_a_forked_process_does_not_save_at_sigterm(tmp_path, monkeypatch):
    def pretend_to_be_a_child(count):
        if count == 5:
            with monkeypatch.context() as patch:
                patch.setattr("os.getpid", lambda: -1)
                signal.raise_signal(signal.SIGTERM)
            assert not (tmp_path / "run").exists()

    previous = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        drive(Counting(pretend_to_be_a_child), tmp_path / "run")
    finally:
        signal.signal(signal.SIGTERM, previous)


def test_every_strategy_is_described_as_format_1_printed_it():
    stop, summaries = jabc.stopping, jabc.summaries
    strategies = [stop.Tolerance((0.1, 2.0)), stop.Generations(3), jabc.schedules.Fixed([2, 1])]
    strategies += [
        summaries.Regression(features=np.sort),
        summaries.Regression(features=lambda x: x),
    ]
    for module in (jabc.kernels, jabc.schedules, stop, summaries, jabc.distances):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                try:
                    strategies.append(kind())
                except TypeError:
                    continue
    assert len(strategies) > 20
    for each in strategies:
        assert identity.parse(repr(each)) == identity.describe(each)


def test_format_1_names_become_todays():
    assert (
        migrations._stored_name("pending.measure.stages.summaries['a_b']") == "stages.summaries.a_b"
    )
    assert migrations._stored_name("proposal[0].scale") == "proposal.0.scale"
