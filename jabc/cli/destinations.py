"""The files that a command is asked to write."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jabc import JabcError, Posterior
from jabc.results import files

_SUFFIXES = {"--output": (".nc", ".csv"), "--plot": (".png", ".pdf", ".svg")}


def _checked(option: str, name: str | None, used: dict[str, str]) -> Path | None:
    if name is None:
        return None
    # Absolute, since a model file may change the working directory.
    path = files.check_writable(name).absolute()
    suffixes = _SUFFIXES.get(option)
    if suffixes and path.suffix.lower() not in suffixes:
        raise JabcError(f"{option} needs a name that ends in {' or '.join(suffixes)}, not {name}.")
    if (role := used.setdefault(os.path.realpath(path), option)) != option:
        raise JabcError(f"{option} would overwrite {name}, given as {role}; choose another name.")
    return path


def write_result(posterior: Posterior, path: Path) -> None:
    (posterior.to_csv if path.suffix.lower() == ".csv" else posterior.save)(path)


def _write_plot(posterior: Posterior, path: Path) -> None:
    from jabc.results.plots import canvas

    canvas.write(posterior.plot(), path)


class Destinations(NamedTuple):
    output: Path | None
    plot: Path | None
    checkpoint: Path | None

    @classmethod
    def checked(
        cls,
        output: str | None,
        plot: str | None,
        inputs: Mapping[str, Any],
        checkpoint: str | None = None,
    ) -> "Destinations":
        """Before any long work. `inputs` has the files that the command reads, by their role."""
        used = {os.path.realpath(files.as_path(p)): role for role, p in inputs.items() if p}
        names = {"--output": output, "--plot": plot, "--checkpoint": checkpoint}
        return cls(*(_checked(option, name, used) for option, name in names.items()))

    def write(self, posterior: Posterior) -> None:
        """Each file is tried, whatever became of the one before."""
        failures = []
        for path, write in ((self.output, write_result), (self.plot, _write_plot)):
            try:
                if path is not None:
                    write(posterior, path)
            except JabcError as error:
                failures.append(str(error))
        if failures:
            raise JabcError(" ".join(failures))
