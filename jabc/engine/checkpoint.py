"""A run's progress as a file, which one live run owns: a zip of NumPy arrays, without pickle.

docs/long-runs.md describes the format.
"""

import abc
import contextlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jabc._util import files
from jabc._util.errors import JabcError, warn
from jabc.backends.mesh import DeviceMesh
from jabc.results.history import GenerationRecord

FORMAT = 3
_KIND = "jabc checkpoint"
COMPARISON_KIND = "jabc comparison checkpoint"
JOURNAL_SIGNATURE = b"jabc journal\n"
_WRITERS = {_KIND: "a sampler such as jabc.pmc", COMPARISON_KIND: "jabc.compare"}
_FIGURES = [
    "tolerance",
    "num_simulations",
    "num_failed",
    "acceptance_rate",
    "ess",
    "quantile",
    "temperature",
]
_MIN_INTERVAL, _MAX_SHARE_OF_TIME = 10.0, 0.02

T = TypeVar("T")


class Contents(NamedTuple):
    """`identity` tells of the call that wrote it, and `state` holds the run's arrays by name."""

    identity: dict[str, Any]
    state: dict[str, np.ndarray]
    history: tuple[GenerationRecord, ...]
    format: int = FORMAT


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The header names the file's `kind` and `format`."""
    text = json.dumps(header, default=lambda array: array.tolist()).encode()
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, header=np.frombuffer(text, np.uint8), **arrays)
    files.write_atomically(path, buffer.getvalue())


def _check_header(path: Path, header: dict[str, Any], kind: str, newest: int) -> None:
    if header["kind"] != kind:
        if header["kind"] not in _WRITERS:
            raise ValueError("its header is another program's")
        raise JabcError(
            f"{path} is a checkpoint of {_WRITERS[header['kind']]}, not of {_WRITERS[kind]}. Repeat"
            " the call that wrote it, or give another path."
        )
    if header["format"] > newest:
        raise JabcError(
            f"The checkpoint {path} has format {header['format']}, from a newer jabc than this"
            f" one, which reads format {newest}. Upgrade jabc."
        )


def read_archive(path: Path, kind: str, newest: int, parse: Callable[[Any, Any], T]) -> T | None:
    """What `parse` makes of the header and the arrays, or None if there is nothing to resume.

    Any other file is refused, and left as it is.
    """
    if not path.exists() or path.stat().st_size == 0:
        return None
    try:
        with path.open("rb") as stream:
            if stream.read(len(JOURNAL_SIGNATURE)) == JOURNAL_SIGNATURE:
                raise JabcError(
                    f"The checkpoint {path} is of another sampler: jabc.infer or jabc.simulate."
                    " Repeat that call to resume it, or give another path to start afresh."
                )
        with zipfile.ZipFile(path) as archive:
            # Ours are never compressed, so this bounds the memory by the file's size.
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                raise ValueError("it is compressed")
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            _check_header(path, header, kind, newest)
            return parse(header, arrays)
    except JabcError:
        raise
    except Exception as error:
        # A damaged zip or array header can raise nearly anything.
        raise JabcError(
            f"{path} is not a jabc checkpoint, or it is truncated or damaged ({error}). Restore it"
            " from a copy, or give another path to start afresh."
        ) from error


def write(path: Path, contents: Contents) -> None:
    history = contents.history
    names = list(history[0].particles) if history else []
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "identity": contents.identity,
        "parameters": names,
        "history": [{name: getattr(record, name) for name in _FIGURES} for record in history],
    }
    arrays: dict[str, Any] = {f"state.{name}": leaf for name, leaf in contents.state.items()}
    arrays["weights"] = np.array([record.weights for record in history])
    for index, name in enumerate(names):
        arrays[f"particles{index}"] = np.array([record.particles[name] for record in history])
    write_archive(path, header, arrays)


def _tolerance(stored: Any) -> Any:
    return np.array(stored) if isinstance(stored, list) else stored


def _parse(header: dict[str, Any], arrays: Any) -> Contents:
    weights = arrays["weights"]
    particles = {name: arrays[f"particles{i}"] for i, name in enumerate(header["parameters"])}
    history = tuple(
        GenerationRecord(
            **scalars | {"tolerance": _tolerance(scalars["tolerance"])},
            particles={name: values[number] for name, values in particles.items()},
            weights=weights[number],
        )
        for number, scalars in enumerate(header["history"])
    )
    state = {name[6:]: arrays[name] for name in arrays.files if name.startswith("state.")}
    return Contents(header["identity"], state, history, header["format"])


def read(path: Path) -> Contents | None:
    return read_archive(path, _KIND, FORMAT, _parse)


class Store(abc.ABC):
    """A file to which a run saves its progress. In a distributed job, one process writes."""

    def __init__(self, path: Path, is_writer: bool) -> None:
        self.path, self.is_writer = path, is_writer

    @abc.abstractmethod
    def is_due(self, is_ready: bool) -> bool:
        """`is_ready` is whether the run is about to learn from its simulations."""

    @abc.abstractmethod
    def save(self, contents: Any) -> None: ...

    def refusal(self, difference: str) -> JabcError:
        return JabcError(
            f"The checkpoint {self.path} is of a run with {difference}. Repeat that call to resume"
            " it, or give another path to start afresh."
        )


class PacedStore(Store):
    """Each save replaces the file, and so is due only now and then."""

    def __init__(self, path: Path, is_writer: bool) -> None:
        super().__init__(path, is_writer)
        self._due = time.monotonic() + _MIN_INTERVAL

    @abc.abstractmethod
    def _write(self, contents: Any) -> None: ...

    def is_due(self, is_ready: bool) -> bool:
        return time.monotonic() >= self._due

    def save(self, contents: Any) -> None:
        started = time.monotonic()
        if self.is_writer:
            self._write(contents)
        ended = time.monotonic()
        self._due = ended + max(_MIN_INTERVAL, (ended - started) / _MAX_SHARE_OF_TIME)


class Checkpoint(PacedStore):
    """A sampler's run. `saved` is what the file held at the start."""

    # Whether the model is known to be the one that made `saved`.
    is_model_checked = False

    def __init__(self, path: Path, is_writer: bool) -> None:
        super().__init__(path, is_writer)
        self.saved = self._read()

    def _read(self) -> Contents | None:
        return read(self.path)

    def _write(self, contents: Contents) -> None:
        write(self.path, contents)


S = TypeVar("S", bound=Store)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Whether the path was free. The system releases the lock of a process that is killed."""
    import filelock

    lock = filelock.FileLock(files.lock_path(path), blocking=False, fallback_to_soft=False)
    is_free = True
    try:
        lock.acquire()
    except filelock.Timeout:
        is_free = False
    except (OSError, NotImplementedError):
        warn(f"The file system of {path} has no locks. Make sure that no other run uses that file.")
    try:
        yield is_free
    finally:
        if is_free:
            with contextlib.suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()


@contextlib.contextmanager
def owning(given: Any, mesh: DeviceMesh | None, kind: type[S]) -> Iterator[S | None]:
    """The checkpoint at a path, if one is given, which no other run can use meanwhile."""
    if given is None:
        yield None
        return
    path = files.check_writable(given)
    is_writer = mesh is None or not mesh.spans_processes or jax.process_index() == 0
    with _locked(path) if is_writer else contextlib.nullcontext(True) as is_free:
        if not (is_free if mesh is None else mesh.agree(is_free)):
            raise JabcError(
                f"The checkpoint {path} is in use by a run that is still going. Wait for that run"
                " or end it, or give another path."
            )
        yield kind(path, is_writer)
