"""The files that `jabc rv` writes."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jabc import JabcError
from jabc.cli import destinations, output
from jabc.results import names
from jabc.rv import _report
from jabc.rv._comparison import Comparison

_MAX_STEM_BYTES = 200


def _numbered(path: Path, count: int) -> Path:
    return path.with_name(f"{path.stem}-{count}{path.suffix}")


def _write_figure(comparison: Comparison, path: Path) -> None:
    from jabc.results.plots import canvas

    canvas.write(comparison.plot(), path)


def _reserve(data_file: str) -> Path:
    """Create an empty file under a free name, which no other run can then take."""
    stem = Path(data_file).stem.lstrip(".-") or "rv"
    stem = os.fsencode(stem)[:_MAX_STEM_BYTES].decode(errors="ignore")
    candidates = (Path(f"{stem}{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    while True:
        with contextlib.suppress(FileExistsError):
            path = next(candidates)
            path.touch(exist_ok=False)
            return path


def _write_default_figure(comparison: Comparison, data_file: str) -> Path:
    path = _reserve(data_file)
    try:
        _write_figure(comparison, path)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path


class PlanetFiles(NamedTuple):
    asked: destinations.Destinations
    # The data file that an unasked figure is named after, if there is to be one.
    namesake: str | None

    @classmethod
    def checked(
        cls,
        data_files: Sequence[str],
        max_planets: int,
        output_file: str | None,
        plot: str | None,
        checkpoint: str | None,
        wants_default_figure: bool,
    ) -> "PlanetFiles":
        inputs = {f"data file {number}": name for number, name in enumerate(data_files, 1)}
        asked = destinations.Destinations.checked(output_file, plot, inputs, checkpoint)
        if asked.output is not None:
            for count in range(max_planets + 1):
                name = str(_numbered(asked.output, count))
                destinations.Destinations.checked(name, plot, inputs, checkpoint)
        return cls(asked, data_files[0] if wants_default_figure and plot is None else None)

    def write(self, comparison: Comparison, tell: Callable[[str], None]) -> None:
        """Each file is tried, whatever became of the one before."""
        jobs: list[tuple[str, Path, Callable[[Path], None]]] = []
        if (target := self.asked.output) is not None:
            for count, fit in comparison.items():
                save = functools.partial(destinations.write_result, fit)
                what = f"the fit of {_report.planets(count)}"
                jobs.append((what, _numbered(target, count), save))
                if count == comparison.best:
                    jobs.append((f"{what}, the most probable,", target, save))
        if self.asked.plot is not None:
            jobs.append(
                ("the figure", self.asked.plot, functools.partial(_write_figure, comparison))
            )

        failures, written = [], []
        for what, path, write in jobs:
            try:
                write(path)
                written.append((what, path))
            except JabcError as error:
                failures.append(str(error))
        if self.namesake is not None:
            try:
                written.append(("the figure", _write_default_figure(comparison, self.namesake)))
            except (JabcError, OSError) as error:
                cause = str(getattr(error, "strerror", None) or error).rstrip(".")
                output.warn(f"No figure was written ({cause}). Name another place with --plot.")
        for what, path in written:
            with contextlib.suppress(ValueError, OSError):
                path = path.relative_to(Path.cwd())
            tell(f"Wrote {what} to {names.printable(str(path))}.")
        if failures:
            raise JabcError(" ".join(failures))
