"""The work that a comparison has done, and the file that keeps it.

A comparison's decisions follow from the results of its runs. So it resumes by starting again, and
taking each result from here. docs/model-choice.md describes the format.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError
from jabc.backends.mesh import DeviceMesh
from jabc.backends.setup import Setup
from jabc.core import identity
from jabc.core.model import Model, problem_of
from jabc.engine import checkpoint as checkpoints
from jabc.engine import resuming
from jabc.engine.checkpoint import COMPARISON_KIND, Checkpoint, Contents, PacedStore
from jabc.engine.driver import before_termination
from jabc.engine.launch import require_same_progress
from jabc.learned.units import Noise
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior

FORMAT = 1


class Request(NamedTuple):
    """What tells one step from another, in JSON's terms."""

    # The model's place among the models.
    model: int
    # A run to its own stop is "stable" or "stable_unscaled", and others are "tolerance" or
    # "schedule". "noise" is no run, but a measurement.
    aim: str
    num_particles: int
    # Whether the distance has the factors that all the models share.
    is_scaled: bool
    # For a schedule, a list of them.
    tolerance: Any = None
    least_acceptance: float = 0.0
    # The run's place among the runs, which decides its random key.
    number: int = 0


class Level(NamedTuple):
    """A complete generation, with what it takes to find the evidence at any lower tolerance."""

    number: int
    record: GenerationRecord
    distances: np.ndarray
    log_evidence: float
    num_draws: float


@dataclasses.dataclass(eq=False)
class Step:
    request: Request
    # Whether it was begun before its turn, which has not come yet.
    is_early: bool = False
    num_simulations: int = 0
    # The budget that it last had.
    max_simulations: int | None = None
    levels: tuple[Level, ...] = ()
    # Of a run that may go on, or by which the model is recognised.
    contents: Contents | None = None
    posterior: Posterior | None = None
    noise: Noise | None = None


# The stored name of each kind of record, and of its fields. To change one needs a migration.
_RECORDS: dict[str, tuple[type, str]] = {
    "step": (
        Step,
        "request is_early num_simulations max_simulations levels contents posterior noise",
    ),
    "request": (Request, "model aim num_particles is_scaled tolerance least_acceptance number"),
    "level": (Level, "number record distances log_evidence num_draws"),
    "run": (Contents, "identity state history format"),
    "noise": (Noise, "sds is_informative"),
    "generation": (
        GenerationRecord,
        "tolerance num_simulations num_failed acceptance_rate ess quantile particles weights",
    ),
    "posterior": (
        Posterior,
        "particles weights tolerance num_simulations num_failed log_evidence log_evidence_error"
        " stop_reason history settings diagnostics versions",
    ),
}
_TAGS = {kind: (tag, fields.split()) for tag, (kind, fields) in _RECORDS.items()}


def _packed(value: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """As JSON, in which each object has one key that names its kind. Arrays are set aside, once."""
    if isinstance(value, np.ndarray):
        return {"array": arrays.setdefault(id(value), (f"array{len(arrays)}", value))[0]}
    if type(value) in _TAGS:
        tag, fields = _TAGS[type(value)]
        return {tag: {name: _packed(getattr(value, name), arrays) for name in fields}}
    if isinstance(value, dict):
        return {"dict": {name: _packed(each, arrays) for name, each in value.items()}}
    if isinstance(value, list | tuple):
        items = [_packed(each, arrays) for each in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _unpacked(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_unpacked(each, arrays) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "tuple":
        return tuple(_unpacked(content, arrays))
    fields = {name: _unpacked(each, arrays) for name, each in content.items()}
    try:
        return fields if tag == "dict" else _RECORDS[tag][0](**fields)
    except JabcError as error:
        # A posterior's complaint would not say that the file is at fault.
        raise ValueError(str(error)) from error


class _File(PacedStore):
    def __init__(self, path: Path, is_writer: bool) -> None:
        super().__init__(path, is_writer)
        saved = checkpoints.read_archive(path, COMPARISON_KIND, FORMAT, self._parse)
        self.identity: dict[str, Any] | None = saved[0] if saved else None
        self.saved = saved[1] if saved else []

    @staticmethod
    def _parse(header: dict[str, Any], arrays: Any) -> tuple[Any, list[Step]]:
        return dict(header["identity"]), _unpacked(header["steps"], dict(arrays))

    def _write(self, contents: list[Step]) -> None:
        arrays: dict[int, tuple[str, np.ndarray]] = {}
        header = {"kind": COMPARISON_KIND, "format": FORMAT, "identity": self.identity}
        header["steps"] = _packed(contents, arrays)
        checkpoints.write_archive(self.path, header, dict(arrays.values()))


class Journal:
    """The steps of a comparison, in memory and in its file if it has one."""

    def __init__(self, file: _File | None) -> None:
        self.file = file
        self.steps: list[Step] = [] if file is None else file.saved
        self._has_news = False

    @property
    def num_simulations(self) -> int:
        return sum(step.num_simulations for step in self.steps)

    def step(self, request: Request, is_early: bool = False) -> Step:
        """The one that was begun for this request, or else a new one."""
        found = next((step for step in self.steps if step.request == request), None)
        if found is None:
            self.steps.append(found := Step(request, is_early))
        found.is_early &= is_early
        return found

    def is_due(self) -> bool:
        return self.file is not None and self.file.is_due(is_ready=False)

    def note_change(self, is_urgent: bool = True) -> None:
        """What is not urgent waits for the next save."""
        self._has_news = True
        if is_urgent:
            self.save()

    def save(self) -> None:
        if self.file is not None and self._has_news:
            try:
                self.file.save([step for step in self.steps if step.num_simulations])
            except JabcError:
                # The same write would fail again on the way out.
                self._has_news = False
                raise
        self._has_news = False


class StepCheckpoint(Checkpoint):
    """What a run takes for its own file is its step of the journal."""

    def __init__(self, journal: Journal, step: Step, is_model_checked: bool) -> None:
        self._journal, self._step, self.is_model_checked = journal, step, is_model_checked
        super().__init__(journal.file.path if journal.file else Path(), is_writer=True)

    def _read(self) -> Contents | None:
        return self._step.contents

    def is_due(self, is_ready: bool) -> bool:
        return self._journal.is_due()

    def save(self, contents: Contents) -> None:
        self._step.contents = contents
        self._journal.note_change(is_urgent=self._journal.is_due())


def identify(
    key: Array, models: Mapping[Any, Model], observed: Any, tolerance: Any, num_particles: int
) -> dict[str, Any]:
    """What a call must share with the one that wrote its checkpoint. Each run knows its model."""
    data = Setup.of(problem_of(next(iter(models.values()))), observed).data
    return {
        "models": [re.sub(r" at 0x[0-9a-f]+", "", repr(name)) for name in models],
        "dtype": jnp.result_type(float).name,
        "key": jax.random.key_data(key).tolist(),
        "observed": identity.of_arrays(data),
        "tolerance": np.asarray(tolerance).tolist(),
        "num_particles": num_particles,
    }


@contextlib.contextmanager
def keeping(
    path: Any, mesh: DeviceMesh | None, identify_call: Callable[[], dict[str, Any]]
) -> Iterator[Journal]:
    """The journal at a path, if one is given. It is saved however the comparison ends."""
    with checkpoints.owning(path, mesh, _File) as file:
        journal = Journal(file)
        if file is None:
            yield journal
            return
        call = identify_call()
        if file.identity is not None:
            if (names := file.identity.get("models", [])) != call["models"]:
                raise file.refusal(f"other models, or another order of them ({', '.join(names)})")
            resuming.require_same(file, file.identity, call)
        file.identity = call
        if mesh is not None:
            require_same_progress(mesh.agree, journal.num_simulations)
        with before_termination(journal.save):
            try:
                yield journal
            finally:
                journal.save()
