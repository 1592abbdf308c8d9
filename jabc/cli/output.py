"""What a command prints, and the files that it writes."""

import contextlib
import itertools
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from jabc import JabcError, JabcWarning, Posterior
from jabc._util import files
from jabc._util.text import printable
from jabc.results import angles
from jabc.results.wording import Caution, cautions

FIGURES, TABLES = (".png", ".pdf", ".svg"), (".csv",)
_SUFFIXES = {"--output": (".nc", *TABLES), "--plot": FIGURES, "--save-simulations": (".nc",)}
_MAX_STEM_BYTES = 200
_LEARNED_FINDINGS = "learning_error", "misfit_p_value", "misfit_features"


def plain(value: Any) -> Any:
    """Numbers and arrays as JSON has them, with null for what is not finite."""
    if value is None:
        return None
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def as_json(posterior: Posterior) -> dict[str, Any]:
    means, spreads = posterior.mean(), posterior.std()
    parameters = {name: {"mean": plain(means[name]), "std": plain(spreads[name])} for name in means}
    circles = angles.recorded(posterior.diagnostics)
    # Only where there are any, so that other results keep their keys.
    extras = {"angles": circles, "notes": posterior.diagnostics.get("notes")}
    extras |= {name: posterior.diagnostics.get(name) for name in _LEARNED_FINDINGS}
    return {
        "parameters": parameters,
        "ess": posterior.ess,
        "tolerance": plain(posterior.tolerance),
        "num_simulations": posterior.num_simulations,
        "num_failed": posterior.num_failed,
        "log_evidence": plain(posterior.log_evidence),
        "log_evidence_error": plain(posterior.log_evidence_error),
        "stop_reason": posterior.stop_reason,
        "warnings": cautions(posterior),
    } | {name: each for name, each in extras.items() if each}


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """At the level of descriptors too, where compiled code and outside programs write."""
    sys.stdout.flush()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            stack.callback(sys.stdout.flush)
            os.dup2(2, 1)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(message: Any) -> None:
    print(f"jabc: warning: {message}", file=sys.stderr)


class Job(NamedTuple):
    """A file to write: where the user asked, or else under a free name like `default`, if any."""

    what: str
    write: Callable[[Path], None]
    asked: Path | None
    default: str | None = None
    # Printed if the default cannot be written, with the cause filled in.
    warning: str = "{}."


def check(
    option: str, name: str | None, used: dict[str, str], suffixes: tuple[str, ...] | None
) -> Path | None:
    """The writable path that an option names, unless it is in `used`, which then gains it.

    `used` maps each real path that the command reads or writes to its role.
    """
    if name is None:
        return None
    # Absolute, since a model file may change the working directory.
    path = files.check_writable(name).absolute()
    if suffixes and path.suffix.lower() not in suffixes:
        raise JabcError(f"{option} needs a name that ends in {' or '.join(suffixes)}, not {name}.")
    if (role := used.setdefault(os.path.realpath(path), option)) != option:
        raise JabcError(f"{option} would overwrite {name}, given as {role}; choose another name.")
    return path


def saving(what: str, posterior: Posterior, path: Path | None) -> Job:
    is_table = path is not None and path.suffix.lower() in TABLES
    return Job(what, posterior.to_csv if is_table else posterior.save, path)


def figure(draw: Callable[[], Any], asked: Path | None, default: str | None = None) -> Job:
    def write(path: Path) -> None:
        from jabc.results.plots import canvas

        canvas.write(draw(), path)

    warning = "No figure was written ({}). Name another place with --plot."
    return Job("the figure", write, asked, default, warning)


def stem(name: str, fallback: str) -> str:
    """The start of a file's name that is not hidden, not like a flag, and not too long."""
    return os.fsencode(name.lstrip(".-") or fallback)[:_MAX_STEM_BYTES].decode(errors="ignore")


@contextlib.contextmanager
def _reserved(first: Path) -> Iterator[Path]:
    """An empty file under a free name, which no other run can then take."""
    for number in itertools.count(1):
        path = first.with_stem(first.stem + f"-{number}" * (number > 1))
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
    try:
        yield path
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _write_all(jobs: Iterable[Job], tell: Callable[[str], None] | None) -> None:
    """Each file is tried, whatever became of the one before. A failed default only warns."""
    failures = []
    # Named files first, so that no free name is one of theirs.
    for job in sorted(jobs, key=lambda job: job.asked is None):
        try:
            if (path := job.asked) is not None:
                job.write(path)
            elif job.default is not None:
                with _reserved(Path(job.default)) as path:
                    job.write(path)
        except (JabcError, OSError) as error:
            cause = str(getattr(error, "strerror", None) or error).rstrip(".")
            if job.asked is None:
                warn(job.warning.format(cause))
            else:
                failures.append(f"{cause}.")
            continue
        if path is not None and tell is not None:
            with contextlib.suppress(ValueError, OSError):
                path = path.relative_to(Path.cwd())
            tell(f"Wrote {job.what} to {printable(str(path))}.")
    if failures:
        raise JabcError(" ".join(failures))


class Destinations(NamedTuple):
    output: Path | None
    plot: Path | None
    checkpoint: Path | None
    simulations: Path | None

    @classmethod
    def checked(
        cls,
        output: str | None,
        plot: str | None,
        inputs: Mapping[str, Any],
        checkpoint: str | None = None,
        simulations: str | None = None,
    ) -> "Destinations":
        """Before any long work. `inputs` has the files that the command reads, by their role."""
        used = {os.path.realpath(files.as_path(p)): role for role, p in inputs.items() if p}
        asked = {"--output": output, "--plot": plot, "--checkpoint": checkpoint}
        asked["--save-simulations"] = simulations
        return cls(*(check(flag, name, used, _SUFFIXES.get(flag)) for flag, name in asked.items()))


class Result(NamedTuple):
    """A command's result as text and as JSON, and the files to write."""

    text: Callable[[], str]
    json: Callable[[], dict[str, Any]]
    files: list[Job]
    # Whether to say where each file went.
    names_files: bool = True


class Reporter(contextlib.ExitStack):
    """While it is open, warnings are plain sentences. Then it prints and saves `result`."""

    def __init__(self, wants_json: bool) -> None:
        super().__init__()
        self.result: Result | None = None
        self._wants_json = wants_json

    def __enter__(self) -> "Reporter":
        self.callback(self._deliver)
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", JabcWarning)
        warnings.showwarning = self._print_warning
        if self._wants_json:
            # Whatever the user's own code prints must not spoil the JSON.
            self.enter_context(_stdout_to_stderr())
        return self

    def tell(self, text: str) -> None:
        """Say something beside the result. A failure to do so is no reason to stop."""
        stream = sys.stderr if self._wants_json or sys.stdout.closed else sys.stdout
        with contextlib.suppress(OSError):
            _print(text, stream)

    def _print_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._wants_json or not issubclass(category, Caution):
            warn(message)

    def _deliver(self) -> None:
        if (result := self.result) is None:
            return
        # The files are written even if printing fails, as it does on a closed pipe.
        try:
            text = json.dumps(result.json(), indent=2) if self._wants_json else result.text()
            _print(text, sys.stdout)
        except OSError as error:
            # Or Python would try the same write again as it exits.
            with contextlib.suppress(OSError):
                sys.stdout.close()
            raise JabcError(f"Cannot print the result: {str(error.strerror).lower()}.") from error
        finally:
            _write_all(result.files, self.tell if result.names_files else None)
