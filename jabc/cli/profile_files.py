"""The files that `jabc ccf` reads and writes."""

import contextlib
import glob
import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jabc import JabcError
from jabc.cli import destinations, output
from jabc.results import files, names

_MAX_STEM = 50


class Job(NamedTuple):
    what: str
    write: Callable[[Path], None]
    asked: Path | None
    # The end of its name, if it is to be written although nobody asked.
    default: str | None = None


def expanded(patterns: Sequence[str]) -> list[str]:
    """Each file once, with the wildcards filled in that a Windows shell leaves alone."""
    found: dict[str, str] = {}
    for pattern in patterns:
        name, matches = os.path.expanduser(pattern), []
        if not os.path.lexists(name):
            # A folder's name may have brackets, which are no wildcard on Windows.
            matches = glob.glob(name.replace("[", "[[]")) or glob.glob(name)
        for match in sorted(matches) or [name]:
            found.setdefault(os.path.realpath(match), match)
    return list(found.values())


def checked(options: Mapping[str, str | None], inputs: Sequence[str]) -> list[Path | None]:
    """The path of each option, which is neither an input nor another option's."""
    used = {os.path.realpath(name): "an input" for name in inputs}
    for option, name in options.items():
        # This also keeps `--corrected *.txt` from replacing the first profile.
        if name is not None and option != "--plot" and files.as_path(name).suffix.lower() != ".csv":
            raise JabcError(f"{option} needs a name that ends in .csv, not {name}.")
    return [destinations._checked(option, name, used) for option, name in options.items()]


def figure_writer(draw: Callable[[], Any]) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        from jabc.results.plots import canvas

        canvas.write(draw(), path)

    return write


@contextlib.contextmanager
def _reserved(namesake: str, ending: str) -> Iterator[Path]:
    """An empty file under a free name, which no other run can then take."""
    stem = re.sub(r"[^\w+.-]+", "", namesake).lstrip(".-")[:_MAX_STEM] or "star"
    first = Path(stem + ending)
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


def write(jobs: Sequence[Job], namesake: str, tell: Callable[[str], None]) -> None:
    """Each file is tried, whatever became of the one before."""
    failures = []
    # Named files first, so that no free name is one of theirs.
    for job in sorted(jobs, key=lambda job: job.asked is None):
        try:
            if (path := job.asked) is not None:
                job.write(path)
            elif job.default is not None:
                with _reserved(namesake, job.default) as path:
                    job.write(path)
            else:
                continue
        except (JabcError, OSError) as error:
            cause = str(getattr(error, "strerror", None) or error).rstrip(".")
            if job.asked is None:
                output.warn(f"Did not write {job.what}. {cause}.")
            else:
                failures.append(f"{cause}.")
            continue
        with contextlib.suppress(ValueError, OSError):
            path = path.relative_to(Path.cwd())
        tell(f"Wrote {job.what} to {names.printable(str(path))}.")
    if failures:
        raise JabcError(" ".join(failures))
