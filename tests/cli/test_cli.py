"""The commands, run in this process."""

import errno
import io
import json
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jabc
from jabc.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
TWO = jabc.Posterior({"θ": [0.0, 1.0]}, [0.9, 0.1], log_evidence=np.nan)
MODEL_FILE = """
import os
import jax, numpyro.distributions as dist
import jabc

print("from Python")
os.write(1, b"from C")

def build(path):
    def simulator(key, params):
        return params["mu"] + jax.random.normal(key)
    return jabc.Model({"mu": dist.Normal(0, 1)}, simulator), float(path.read_text())
"""
FILES = {
    "model.py": MODEL_FILE,
    "data.csv": "1",
    "text.csv": "one",
    "empty.py": "",
    "syntax.py": "def f(:",
    "raises.py": "\n1 / 0",
    "exits.py": "raise SystemExit(0)",
    "wrong.py": "model, observed = 1, 2",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.fixture
def calls(monkeypatch):
    """Stands in for the sampler where only the command around it is under test."""
    made = []

    def pmc(key, model, observed, **options):
        made.append(options | {"key": key, "observed": observed, "float64": jax.enable_x64.value})
        return TWO

    monkeypatch.setattr(jabc, "pmc", pmc)
    return made


@pytest.fixture
def result(capfd):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        output, run.errors = capfd.readouterr()
        return json.loads(output, parse_constant=pytest.fail)

    return run


def test_help_and_version(capfd):
    assert main([]) == 0
    assert {"demo", "run", "show"} <= set(capfd.readouterr().out.split())
    assert main(["--version"]) == 0
    assert capfd.readouterr().out == f"{jabc.__version__}\n"


@pytest.mark.slow
def test_run_with_infer(result):
    options = "--sampler", "infer", "--max-simulations", "2e3"
    command = "run", "model.py", "--observed", "data.csv"
    found = result(*command, *options, "--checkpoint", "state", "--save-simulations", "table.nc")
    assert found["parameters"]["mu"]["mean"] == pytest.approx(0.5, abs=0.15)
    assert (found["num_simulations"], found["tolerance"]) == (2000, None)
    again = result(*command, "--sampler", "infer", "--simulations", "table.nc")
    assert again["parameters"]["mu"]["mean"] == pytest.approx(0.5, abs=0.15)
    assert (again["num_simulations"], len(jabc.load("table.nc"))) == (0, 2000)
    assert Path("state").is_file()


def test_demo_with_files_and_a_checkpoint(result):
    first = result("demo", "--output", "a.nc", "--plot", "a.png", "--checkpoint", "state")
    # Half N(0, 1) and half N(0, 0.1²).
    assert first["parameters"]["theta"] == pytest.approx({"mean": 0, "std": 0.505**0.5}, abs=0.15)
    assert {"ess", "tolerance", "num_simulations", "stop_reason"} <= set(first)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert Path("state").is_file()
    assert len(jabc.load("a.nc").history) > 1
    assert result("show", "a.nc") == first


def test_seed(calls):
    assert main(["demo"]) == main(["demo", "--seed", "7"]) == 0
    assert [call["key"] for call in calls] == [jax.random.key(0), jax.random.key(7)]


def test_observed_data_and_prints_in_a_model_file(calls, result):
    assert "parameters" in result("run", "model.py", "--observed", "data.csv")
    assert calls[0]["observed"] == 1
    assert "from Python" in result.errors
    assert "from C" in result.errors


def test_options_reach_the_sampler(calls, capfd):
    model = str(EXAMPLES / "normal_mean.py")
    assert main(["run", model, "--particles", "50", "--max-simulations", "1e4", "--float64"]) == 0
    assert main(["run", model, "--checkpoint", "state", "--max-seconds", "3"]) == 0
    assert {"num_particles": 50, "max_simulations": 1e4, "float64": True}.items() <= calls[
        0
    ].items()
    assert "checkpoint" not in calls[0]
    assert (calls[1]["checkpoint"], calls[1]["max_seconds"]) == (Path("state").absolute(), 3)
    assert not calls[1]["float64"]
    assert capfd.readouterr().out == f"{TWO}\n" * 2


def test_infer_is_given_only_its_budget(monkeypatch, result):
    given = []
    monkeypatch.setattr(jabc, "infer", lambda *_, **options: given.append(options) or TWO)
    result("demo", "--sampler", "infer", "--max-simulations", "2e3")
    assert given == [{"max_simulations": 2000, "progress": None}]


def test_show(result, capfd):
    TWO.save("two.nc")
    found = result("show", "two.nc", "--output", "two.CSV", "--plot", "two.pdf")
    assert found["parameters"]["θ"] == pytest.approx({"mean": 0.1, "std": 0.3})
    assert (found["tolerance"], found["log_evidence"]) == (None, None)
    assert "effective sample size is low" in found["warnings"][0]
    assert np.loadtxt("two.CSV", delimiter=",", skiprows=1).tolist() == [[0, 0.9], [1, 0.1]]
    assert Path("two.pdf").read_bytes().startswith(b"%PDF")
    assert main(["show", "two.nc"]) == 0
    assert capfd.readouterr() == (f"{TWO}\n", "")


def test_a_terminal_without_unicode(calls, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["demo"]) == 0
    assert rb"\u03b8" in sys.stdout.buffer.getvalue()


def test_a_failed_write_loses_nothing_else(calls, capfd, monkeypatch):
    replace = os.replace

    def fail(source, target):
        if Path(target).suffix == ".nc":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail)
    assert main(["demo", "--json", "--output", "a.nc", "--plot", "a.svg"]) == 2
    output, errors = capfd.readouterr()
    assert json.loads(output)["parameters"]["θ"]["mean"] == pytest.approx(0.1)
    assert "a.nc: no space left" in errors
    assert set(os.listdir()) == {*FILES, "a.svg"}


def test_a_failed_print_loses_no_file(calls, capfd, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(sys, "stdout", Full())
    assert main(["demo", "--output", "a.nc"]) == 2
    assert "no space left" in capfd.readouterr().err
    assert jabc.load("a.nc").weights.tolist() == [0.9, 0.1]


def test_a_model_file_that_changes_directory(calls, tmp_path):
    Path("below").mkdir()
    source = (EXAMPLES / "normal_mean.py").read_text()
    Path("moves.py").write_text(f"{source}\nimport os\nos.chdir('below')")
    assert main(["run", "moves.py", "--output", "a.csv"]) == 0
    assert (tmp_path / "a.csv").is_file()


def assert_refused(command, words, capfd):
    assert main(command.split()) == 2
    output, errors = capfd.readouterr()
    (line,) = errors.replace("from Python\n", "").replace("from C", "").splitlines()
    assert line.startswith("jabc: ")
    assert line.endswith(".")
    assert words in line
    assert not output


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("nothing", "No such command"),
        ("demo nothing", "choose from"),
        ("demo --nothing", "No such option"),
        ("demo --seed -1", "--seed"),
        ("demo --seed one", "--seed"),
        ("demo --particles 0", "num_particles"),
        ("demo --sampler infer", "needs a budget"),
        ("demo --sampler infer --max-simulations 1e4 --tolerance 5", "no --tolerance"),
        ("demo --tolerance -1", "--tolerance"),
        ("demo --max-simulations 10", "budget"),
        ("demo --max-seconds nan", "max_seconds"),
        ("run", "Missing argument"),
        ("run absent.py", "no model file"),
        ("run empty.py", "must define"),
        ("run empty.py --observed data.csv", "build(path)"),
        ("run syntax.py", "SyntaxError"),
        ("run raises.py", "line 2, raised ZeroDivisionError"),
        ("run exits.py", "SystemExit"),
        ("run wrong.py", "jabc.Model"),
        ("run model.py --json", "--observed FILE"),
        ("run model.py --observed absent.csv", "no data file"),
        ("run model.py --observed text.csv --json", "ValueError"),
        ("show absent.nc", "does not exist"),
        ("show data.csv --json", "not a jabc result"),
        ("show .", "is a folder"),
    ],
)
def test_bad_input(command, words, capfd):
    assert_refused(command, words, capfd)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("demo --output absent/a.nc", "no folder"),
        ("demo --output a.txt", ".nc or .csv"),
        ("demo --plot a", ".png or"),
        ("demo --plot data.csv/a.png", "no folder"),
        ("demo --checkpoint .", "is a folder"),
        ("demo --output a.nc --checkpoint ./a.nc", "would overwrite"),
        ("run model.py --observed data.csv --output data.csv", "would overwrite"),
        ("run model.py --checkpoint model.py", "would overwrite"),
        ("show a.nc --output a.nc", "would overwrite"),
    ],
)
def test_bad_destinations_are_refused_before_the_run(command, words, calls, capfd):
    assert_refused(command, words, capfd)
    assert not calls
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


@pytest.mark.slow
def test_tonis_lotka_volterra(reference_data, result):
    table = reference_data / "toni_lotka_volterra.csv"
    model = EXAMPLES / "lotka_volterra.py"
    found = result("run", model, "--observed", table, "--tolerance", 4.3, "--output", "a.nc")
    assert found["parameters"]["a"] == pytest.approx({"mean": 1.061, "std": 0.036}, abs=0.005)
    assert found["parameters"]["b"] == pytest.approx({"mean": 0.983, "std": 0.075}, abs=0.01)
    posterior = jabc.load("a.nc")
    (aa, ab), (_, bb) = np.cov(list(posterior.particles.values()), aweights=posterior.weights)
    assert ab / np.sqrt(aa * bb) == pytest.approx(-0.56, abs=0.07)


@pytest.mark.slow
def test_the_planet_of_hd_217107(reference_data, result):
    table = reference_data / "rv" / "stars" / "HD217107_Vogt2005.tbl"
    model = EXAMPLES / "radial_velocity.py"
    found = result("run", model, "--observed", table, "--particles", 300)["parameters"]
    assert found["period"]["mean"] == pytest.approx(7.1264, abs=0.002)
    assert found["semi_amplitude"]["mean"] == pytest.approx(143, rel=0.1)
