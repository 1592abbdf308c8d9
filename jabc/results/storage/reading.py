"""Reading a result from its file."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jabc._util import netcdf
from jabc._util.netcdf import member, require
from jabc.results.history import GenerationRecord
from jabc.results.storage import writing

Result = TypeVar("Result")


class _Reader:
    def __init__(self, file: netcdf.File) -> None:
        self._root, self._array = file.root, file.array

    def _numbers(self, group_name: str, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        group = member(self._root, group_name)
        present = set(group)
        return {name: self._array(group, name) for name in names if name in present}

    def _named(self, group_name: str) -> dict[str, np.ndarray]:
        group, arrays = member(self._root, group_name), {}
        for entry in json.loads(group.attrs["parameters"]):
            values, dtype = self._array(group, entry["variable"]), np.dtype(entry["dtype"])
            require(dtype.kind in "biuf", f"{entry['name']!r} does not hold numbers")
            arrays[entry["name"]] = values.astype(dtype, copy=False)
        return arrays

    def _sample(self, group_name: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
        weights = self._array(member(self._root, group_name), "weight")
        particles = self._named(group_name)
        for values in particles.values():
            require(values.shape[:1] == weights.shape, "particles and weights differ in number")
        return particles, weights

    def _history(self) -> tuple[GenerationRecord, ...]:
        if not {"history", "history_particles"} & set(self._root):
            return ()
        columns = self._numbers("history", (*writing.HISTORY_FIELDS, "num_particles"))
        particles, weights = self._sample("history_particles")
        counts = columns.pop("num_particles")
        require(np.all(counts >= 0) and counts.sum() == len(weights), "its history is uneven")
        records = []
        for number, end in enumerate(np.cumsum(counts)):
            rows = slice(end - counts[number], end)
            figures = dict.fromkeys(writing.HISTORY_FIELDS)
            figures |= {name: _unwrap(column[number]) for name, column in columns.items()}
            records.append(
                GenerationRecord(
                    **figures,  # type: ignore[arg-type]
                    particles={name: values[rows] for name, values in particles.items()},
                    weights=weights[rows],
                )
            )
        return tuple(records)

    def result(self, build: Callable[..., Result]) -> Result:
        text = {"diagnostics": {}} | json.loads(self._root.attrs["jabc_metadata"])
        kinds = {"stop_reason": str | None, "settings": dict, "diagnostics": dict, "versions": dict}
        for name in writing.TEXT_FIELDS:
            require(isinstance(text[name], kinds[name]), f"{name} has the wrong type")
        sentences = text["diagnostics"].get("warnings", [])
        require(isinstance(sentences, list), "warnings has the wrong type")
        figures = self._numbers("run", writing.RUN_FIELDS)
        for name, value in figures.items():
            require(value.ndim <= (name == "tolerance"), f"{name} has the wrong shape")
        particles, weights = self._sample("particles")
        return build(
            particles,
            weights,
            history=self._history(),
            learned=self._named("learned") if "learned" in set(self._root) else {},
            **{name: _unwrap(value) for name, value in figures.items()},
            **{name: text[name] for name in writing.TEXT_FIELDS},
        )


def _unwrap(value: np.ndarray) -> Any:
    return value if value.ndim else value.item()


def result(file: netcdf.File, build: Callable[..., Result]) -> Result:
    """The file's fields as `build(particles, weights, ...)`."""
    return _Reader(file).result(build)
