"""The files that `jabc rv` writes."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jabc.cli import destinations
from jabc.cli.destinations import Job
from jabc.rv import _report
from jabc.rv._comparison import Comparison


def _numbered(path: Path, count: int) -> Path:
    return path.with_name(f"{path.stem}-{count}{path.suffix}")


class PlanetFiles(NamedTuple):
    asked: destinations.Destinations
    # The name of an unasked figure, if there is to be one.
    default_figure: str | None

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
        name = destinations.stem(Path(data_files[0]).stem, "rv")
        return cls(asked, f"{name}.png" if wants_default_figure else None)

    def write(self, comparison: Comparison, tell: Callable[[str], None]) -> None:
        jobs = []
        if (target := self.asked.output) is not None:
            for count, fit in comparison.items():
                save = functools.partial(destinations.write_result, fit)
                what = f"the fit of {_report.planets(count)}"
                jobs.append(Job(what, save, _numbered(target, count)))
                if count == comparison.best:
                    jobs.append(Job(f"{what}, the most probable,", save, target))
        jobs.append(destinations.figure(comparison.plot, self.asked.plot, self.default_figure))
        destinations.write_all(jobs, tell)
