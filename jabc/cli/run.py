"""`jabc run`: fit the model in a user's Python file."""

import contextlib
import importlib.machinery
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import jax
import typer

import jabc
from jabc import JabcError, Model
from jabc._util.arguments import real_number
from jabc.cli import options, output
from jabc.cli.show import posterior_result

_MODULE_NAME = "jabc_model_file"
NUM_PARTICLES = 1000


@contextlib.contextmanager
def _user_code(path: Path) -> Iterator[None]:
    """Turn whatever the user's code raises into one sentence, with its line."""
    try:
        yield
    except JabcError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}," if lines else str(path)
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        raise JabcError(f"{place} raised {cause}.") from error


def _execute(path: Path) -> ModuleType:
    loader = importlib.machinery.SourceFileLoader(_MODULE_NAME, str(path))
    module = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    sys.modules[_MODULE_NAME] = module
    # As for any script, the modules beside it can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    with _user_code(path):
        # From source each time: cached bytecode can miss an edit made within the same second.
        exec(loader.source_to_code(path.read_bytes(), str(path)), module.__dict__)
    return module


def _build(module: ModuleType, path: Path, observed_path: Path | None) -> Any:
    arguments = () if observed_path is None else (observed_path,)
    try:
        inspect.signature(module.build).bind(*arguments)
    except TypeError:
        cure = "it must take one argument" if arguments else "name the data with --observed FILE"
        raise JabcError(f"{path} defines build(path), so {cure}.") from None
    with _user_code(path):
        return module.build(*arguments)


def load(path: Path, observed_path: Path | None) -> tuple[Model, Any]:
    if not path.is_file():
        raise JabcError(f"There is no model file {path}.")
    if observed_path is not None and not observed_path.exists():
        raise JabcError(f"There is no data file {observed_path}.")
    module = _execute(path)
    if observed_path is None and hasattr(module, "model") and hasattr(module, "observed"):
        pair = module.model, module.observed
    elif callable(getattr(module, "build", None)):
        pair = _build(module, path, observed_path)
    elif observed_path is None:
        raise JabcError(f"{path} must define `model` and `observed`, or `build(path)`.")
    else:
        raise JabcError(f"{path} must define `build(path)` to read the file given by --observed.")
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Model)):
        raise JabcError(f"{path} must give a jabc.Model and the observed data, in that order.")
    return pair[0], pair[1]


def _table(path: str) -> jabc.SimulationTable:
    found = jabc.load(path)
    if not isinstance(found, jabc.SimulationTable):
        raise JabcError(f"--simulations needs a table of simulations, and {path} is a posterior.")
    return found


def _sampler_options(flags: Mapping[str, Any], checkpoint: Path | None) -> dict[str, Any]:
    chosen = {name: flags[name] for name in ("max_simulations", "progress")}
    if checkpoint is not None:
        chosen["checkpoint"] = checkpoint
    if flags["sampler"] != "infer":
        if flags.get("simulations") or flags.get("save_simulations"):
            raise JabcError("Only --sampler infer takes or saves a table of simulations.")
        if (tolerance := flags["tolerance"]) is not None:
            tolerance = real_number("--tolerance", tolerance, ends="[)")
            chosen["stop"] = jabc.stopping.Tolerance(tolerance)
        return chosen | {"num_particles": flags["particles"], "max_seconds": flags["max_seconds"]}
    if flags["tolerance"] is not None or flags["particles"] != NUM_PARTICLES:
        flag = "particles" if flags["tolerance"] is None else "tolerance"
        raise JabcError(f"--sampler infer takes no --{flag}; leave it out.")
    if flags["max_seconds"] is not None:
        chosen["max_seconds"] = flags["max_seconds"]
    if (path := flags.get("simulations")) is not None:
        return chosen | {
            "simulations": _table(path),
            "max_simulations": flags["max_simulations"] or 0,
        }
    if flags["max_simulations"] is None:
        raise JabcError("--sampler infer needs a budget, such as --max-simulations 1e5.")
    return chosen


def fit(build: Callable[[], tuple[Model, Any]], flags: Mapping[str, Any]) -> None:
    """Run the sampler that the flags describe. `build` gives the model and the observed data."""
    inputs = {"the model file": flags.get("model"), "--observed": flags.get("observed")}
    inputs["--simulations"] = flags.get("simulations")
    files = output.Destinations.checked(
        flags["output_file"],
        flags["plot"],
        inputs,
        flags["checkpoint"],
        flags.get("save_simulations"),
    )
    chosen = _sampler_options(flags, files.checkpoint)
    with output.Reporter(flags["as_json"]) as reporter:
        if flags["float64"]:
            before = jax.config.read("jax_enable_x64")
            reporter.callback(jax.config.update, "jax_enable_x64", before)
            jax.config.update("jax_enable_x64", True)
        model, observed = build()
        sampler, key = getattr(jabc, flags["sampler"]), jax.random.key(flags["seed"])
        reporter.result = posterior_result(sampler(key, model, observed, **chosen), files)


def run(
    context: typer.Context,
    model: Annotated[
        Path, typer.Argument(help="Defines `model` and `observed`, or `build(path)`.")
    ],
    observed: Annotated[Path | None, typer.Option(help="The file that `build` is given.")] = None,
    seed: options.Seed = 0,
    sampler: options.Sampler = "pmc",
    particles: options.Particles = NUM_PARTICLES,
    tolerance: options.Tolerance = None,
    max_simulations: options.MaxSimulations = None,
    max_seconds: options.MaxSeconds = None,
    float64: options.Float64 = False,
    progress: options.Progress = None,
    checkpoint: options.Checkpoint = None,
    output_file: options.Output = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    simulations: Annotated[
        options.Text, options.option("For infer: start from this table, at no cost.", "FILE")
    ] = None,
    save_simulations: Annotated[
        options.Text, options.option("For infer: save the run's table (.nc).", "FILE")
    ] = None,
) -> None:
    """Fit the model in your own Python file."""
    fit(lambda: load(model, observed), context.params)
