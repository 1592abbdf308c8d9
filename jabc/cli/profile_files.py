"""The files that `jabc ccf` reads and writes."""

import functools
import glob
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jabc import JabcError
from jabc.ccf import Correction, Fits
from jabc.ccf._activity.result import write_csv
from jabc.cli import destinations
from jabc.cli.destinations import FIGURES, TABLES, Job

_FITS_NAME = re.compile(r"[^.].*\.fits?(\.gz)?", re.IGNORECASE)


class Outcome(NamedTuple):
    """`fits` is None for a table of indicators. Without a correction, there is a `reason`."""

    fits: Fits | None
    correction: Correction | None
    reason: str | None


def _in_folder(folder: str) -> list[str]:
    found = glob.glob(os.path.join(glob.escape(folder), "**", "*"), recursive=True)
    return sorted(each for each in found if _FITS_NAME.fullmatch(os.path.basename(each)))


def expanded(patterns: Sequence[str]) -> list[str]:
    """Each file once. Folders are opened, and wildcards filled in, as a Windows shell does not."""
    found: dict[str, str] = {}
    for pattern in patterns:
        name, matches = os.path.expanduser(pattern), []
        if not os.path.lexists(name):
            # A folder's name may have brackets, which are no wildcard on Windows.
            matches = glob.glob(name.replace("[", "[[]")) or glob.glob(name)
        for match in sorted(matches) or [name]:
            for file in (_in_folder(match) if os.path.isdir(match) else []) or [match]:
                found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def _write_table(outcome: Outcome, path: Path) -> None:
    columns: dict[str, np.ndarray] = {} if outcome.fits is None else outcome.fits._table()
    if (correction := outcome.correction) is not None:
        unit = f" ({correction.unit})" * bool(correction.unit)
        if not columns:
            columns = {"row": correction.rows, "time": correction.time}
            columns[f"velocity{unit}"] = correction.velocity
        columns |= {
            f"corrected{unit}": correction.corrected,
            f"corrected_error{unit}": correction.error,
            "group": correction.group,
            "left_out": correction.problem,
        }
    write_csv(path, columns)


def _write_velocities(outcome: Outcome, path: Path) -> None:
    if outcome.correction is None:
        raise JabcError(f"{path.name} was not written, since there is no correction.")
    outcome.correction.to_csv(path)


def _draw(outcome: Outcome) -> Any:
    from jabc.ccf import _figure

    return _figure.page(outcome.fits, outcome.correction)


def _namesake(fits: Fits | None, first_input: str) -> str:
    if fits is None:
        return Path(first_input).stem
    stars = {re.sub(r"[^\w+.-]", "", name) for name in fits.object[fits.problem == ""]}
    return stars.pop() if len(stars) == 1 else "stars"


class ProfileFiles(NamedTuple):
    table: Path | None
    corrected: Path | None
    plot: Path | None
    first_input: str
    wants_corrected: bool
    wants_plot: bool

    @classmethod
    def checked(cls, flags: Mapping[str, Any], inputs: Sequence[str]) -> "ProfileFiles":
        for name in ("corrected", "plot"):
            if flags[f"no_{name}"] and flags[name] is not None:
                raise JabcError(f"Give --{name} or --no-{name}, not both.")
        used = {os.path.realpath(name): "an input" for name in inputs}
        return cls(
            destinations.check("--output", flags["output_file"], used, TABLES),
            destinations.check("--corrected", flags["corrected"], used, TABLES),
            destinations.check("--plot", flags["plot"], used, FIGURES),
            inputs[0],
            wants_corrected=not (flags["no_corrected"] or flags["as_json"]),
            wants_plot=not (flags["no_plot"] or flags["as_json"]),
        )

    def write(self, outcome: Outcome, tell: Callable[[str], None]) -> None:
        stem = destinations.stem(_namesake(outcome.fits, self.first_input), "star")
        wants_corrected = self.wants_corrected and outcome.correction is not None
        jobs = [
            Job("the table", functools.partial(_write_table, outcome), self.table),
            Job(
                "the corrected velocities",
                functools.partial(_write_velocities, outcome),
                self.corrected,
                f"{stem}-rv.csv" if wants_corrected else None,
                "No file of corrected velocities was written. {}.",
            ),
            destinations.figure(
                functools.partial(_draw, outcome),
                self.plot,
                f"{stem}-ccf.png" if self.wants_plot else None,
            ),
        ]
        destinations.write_all(jobs, tell)
