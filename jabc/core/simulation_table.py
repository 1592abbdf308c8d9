"""`SimulationTable`: parameters with the data that were simulated at them."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jabc._util import netcdf
from jabc._util.arguments import real_array
from jabc._util.errors import JabcError, warn
from jabc.core import identity, labels
from jabc.core.observed import as_numbers
from jabc.core.template import Template

MARK = "jabc_table_format", 1
MAX_NUMBERS = 2_000_000_000
_NUMBERS_PER_BLOCK = 2**22


class Origin(NamedTuple):
    """Where each row's parameters came from. Their proposal is exp(log_density − log_weight)."""

    # Whether `log_density` is that of a prior, and not of a proposal that a user stated.
    is_prior: np.ndarray
    # NaN if it is not known.
    log_density: np.ndarray
    log_weight: np.ndarray

    @classmethod
    def of(cls, count: int, log_prior: Any = np.nan, log_weight: Any = 0.0) -> "Origin":
        return cls(np.ones(count, bool), np.zeros(count) + log_prior, np.zeros(count) + log_weight)


class Columns(NamedTuple):
    """All that has the simulations on its first axis."""

    parameters: dict[str, np.ndarray]
    leaves: list[np.ndarray]
    origin: Origin
    # The rows that failed although their numbers may be finite.
    is_marked: np.ndarray


def _parameters(given: Any) -> dict[str, np.ndarray]:
    named = labels.by_name(given)
    if not (isinstance(named, Mapping) and named and all(isinstance(n, str) for n in named)):
        raise JabcError(
            'parameters must be a dict from names to arrays, such as {"mu": mus}, not'
            f" {given!r:.60}."
        )
    arrays = {name: as_numbers(f"parameters[{name!r}]", each) for name, each in named.items()}
    for name, values in arrays.items():
        if values.dtype.kind == "c" or not values.ndim or not np.isfinite(values).all():
            raise JabcError(
                f"parameters[{name!r}] must be finite, real numbers, with one row for each"
                " simulation."
            )
    return arrays


def _checked_columns(
    parameters: dict[str, np.ndarray], template: Template, leaves: list[np.ndarray], **extras: Any
) -> Columns:
    extras = {n: real_array(n, x, kinds="biuf") for n, x in extras.items() if x is not None}
    arrays = {f"parameters[{name!r}]": each for name, each in parameters.items()}
    names = [f"data{name}" for name in template.arrangement.leaf_names]
    first, count = next((name, len(each)) for name, each in arrays.items())
    for name, each in (arrays | dict(zip(names, leaves, strict=True)) | extras).items():
        if each.shape[: None if name in extras else 1] != (count,):
            raise JabcError(
                f"The lengths differ: {first} has {count:,} rows, but {name} has shape"
                f" {each.shape}. Give each one row for every simulation, on its first axis."
            )
    if not count or not template.arrangement.size:
        raise JabcError("The table is empty. Give it at least one simulation, of some numbers.")
    origin = Origin.of(count)
    if (log_proposal := extras.get("log_proposal")) is not None:
        if not np.isfinite(log_proposal).all():
            raise JabcError("log_proposal must be finite, since every row was drawn from it.")
        origin = origin._replace(is_prior=~origin.is_prior, log_density=log_proposal.astype(float))
    failed = extras.get("failed", np.zeros(count, bool))
    if not np.isin(failed, (0, 1)).all():
        raise JabcError("failed must be True or False for each row.")
    return Columns(parameters, leaves, origin, failed.astype(bool))


class SimulationTable:
    """Simulations to learn from: those of `jabc.simulate` or `jabc.infer`, or any others.

    Index it for some of its rows. Its arrays are not copied, so they may be memory maps.

    Args:
        parameters: A dict of arrays, or a data frame, with the simulations on the first axis.
        data: An array or a pytree of arrays, likewise. pandas and xarray objects keep their labels.
        log_proposal: For each row, the log density of the distribution that its parameters were
            drawn from. By default they are draws from the prior.
        failed: Marks rows as failed. Those with NaN or infinity in their data are so already,
            unless every row has NaN in that place.

    Example:
        >>> import numpy as np, jabc
        >>> mu = np.random.default_rng(0).normal(size=1000)
        >>> jabc.SimulationTable({"mu": mu}, np.column_stack([mu + 1, mu - 1]))
        SimulationTable(1,000 simulations of mu, with data of shape (2,))
    """

    def __init__(
        self, parameters: Any, data: Any, *, log_proposal: Any = None, failed: Any = None
    ) -> None:
        self._template, leaves = Template.of(data, "data", 1)
        if labels.kind_of(parameters) in ("DataFrame", "Dataset"):
            rows = labels.rows_matching(data, parameters, "data", "parameters")
            leaves = [leaf[rows] for leaf in leaves]
        self._columns = _checked_columns(
            _parameters(parameters),
            self._template,
            leaves,
            log_proposal=log_proposal,
            failed=failed,
        )
        # A digest of the summary whose values stand for data that were too large to keep.
        self._summary = ""

    @classmethod
    def _of(cls, columns: Columns, template: Template, summary: str = "") -> "SimulationTable":
        table = object.__new__(cls)
        table._columns, table._template, table._summary = columns, template, summary
        return table

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """Each parameter's values, the simulation axis first."""
        return dict(self._columns.parameters)

    @property
    def data(self) -> Any:
        """The simulated data, as NumPy arrays with the simulation axis first."""
        return self._template.structure.unflatten(self._columns.leaves)

    @property
    def log_proposal(self) -> np.ndarray | None:
        """The log density that each row was drawn from, or None if all are from the prior."""
        is_prior, log_density, log_weight = self._columns.origin
        return None if is_prior.all() and not log_weight.any() else log_density - log_weight

    @functools.cached_property
    def _never_seen(self) -> list[np.ndarray]:
        """For each leaf, the places where every simulation has NaN."""
        found, is_marked = [], self._columns.is_marked
        for leaf in self._columns.leaves:
            is_gone = np.ones(leaf.shape[1:], bool)
            for rows in self._blocks():
                is_gone &= np.isnan(leaf[rows][~is_marked[rows]]).all(axis=0)
                if not is_gone.any():
                    break
            found.append(is_gone)
        return [each & ~np.all([each.all() for each in found]) for each in found]

    @functools.cached_property
    def failed(self) -> np.ndarray:
        """Whether each simulation failed. Such rows are kept, but nothing is learned from them."""
        failed = self._columns.is_marked.copy()
        for leaf, is_gone in zip(self._columns.leaves, self._never_seen, strict=True):
            for rows in self._blocks():
                failed[rows] |= ~(np.isfinite(leaf[rows]) | is_gone).all(tuple(range(1, leaf.ndim)))
        return failed

    def _blocks(self) -> list[slice]:
        step = _NUMBERS_PER_BLOCK // self._template.arrangement.size + 1
        return [slice(start, start + step) for start in range(0, len(self), step)]

    def _digest(self) -> str:
        """Of its parameters and some of its data, by which a checkpoint knows it again."""
        some = [leaf[:: len(self) // 64 + 1] for leaf in self._columns.leaves]
        return identity.of_arrays([self.parameters, some])

    def __len__(self) -> int:
        return len(self._columns.is_marked)

    def __getitem__(self, rows: Any) -> "SimulationTable":
        if not isinstance(rows, slice):
            rows = np.atleast_1d(rows)
            if rows.dtype.kind not in "biu" or rows.ndim > 1:
                raise JabcError("Index a table by a slice, by row numbers or by a boolean mask.")
        parameters, leaves, origin, is_marked = self._columns
        is_stretch = isinstance(rows, slice) and rows.step is None and rows != slice(None)
        if is_stretch and origin.log_weight.any():
            warn(
                "This table's rows come from several rounds, and have their proposal only together."
                " To learn from a part of it, take a random one, or every k-th row."
            )
        columns = Columns(
            {name: each[rows] for name, each in parameters.items()},
            [leaf[rows] for leaf in leaves],
            Origin(*(each[rows] for each in origin)),
            is_marked[rows],
        )
        return self._of(columns, self._template, self._summary)

    def join(self, *others: "SimulationTable") -> "SimulationTable":
        """The rows of this table and then of the others, each with its own proposal. `+` does this.

        Args:
            others: Tables of the same parameters and the same kind of data.

        Returns:
            A new table.

        Example:
            >>> import jabc
            >>> first = jabc.SimulationTable({"mu": [0.0, 1.0]}, [0.3, 0.8])
            >>> first.join(jabc.SimulationTable({"mu": [2.0]}, [2.4])).data
            array([0.3, 0.8, 2.4])
        """
        shapes = {name: each.shape[1:] for name, each in self.parameters.items()}
        parts = [self._columns]
        for other in others:
            if not isinstance(other, SimulationTable):
                raise JabcError(f"A table can be joined only with tables, not {other!r:.60}.")
            theirs = {name: each.shape[1:] for name, each in other.parameters.items()}
            if theirs != shapes or other._summary != self._summary:
                raise JabcError(
                    f"Tables of different models cannot be joined: {self!r} has parameters of"
                    f" shapes {shapes}, and {other!r} has {theirs}."
                )
            leaves = self._template.taking(
                other._template, other._columns.leaves, "The other table"
            )
            parts.append(other._columns._replace(leaves=leaves))
        columns = Columns(
            {name: np.concatenate([part.parameters[name] for part in parts]) for name in shapes},
            [np.concatenate(each) for each in zip(*(part.leaves for part in parts), strict=True)],
            Origin(*map(np.concatenate, zip(*(part.origin for part in parts), strict=True))),
            np.concatenate([part.is_marked for part in parts]),
        )
        _warn_of_repeats(columns, [len(part.is_marked) for part in parts])
        return self._of(columns, self._template, self._summary)

    def __add__(self, other: "SimulationTable") -> "SimulationTable":
        return self.join(other)

    def save(self, path: str | Path) -> None:
        """Write it to a netCDF file, for `jabc.load`. If that fails, an old file stays whole.

        Args:
            path: The file to write, usually ending in `.nc`.

        Example:
            >>> import tempfile, jabc
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jabc.SimulationTable({"mu": [0.0, 1.0]}, [0.3, 0.8]).save(f"{folder}/table.nc")
            ...     len(jabc.load(f"{folder}/table.nc"))
            2
        """
        parameters, leaves, origin, is_marked = self._columns
        names = dict[str, int]()
        for index, name in enumerate(self._template.names):
            names[f"{name} {index}" if name in names else name or "data"] = index
        groups = {
            "parameters": parameters,
            "data": {name: leaves[index] for name, index in names.items()},
            "rows": origin._asdict() | {"failed": self.failed, "is_marked": is_marked},
        }
        header = {"data": self._template.as_json(), "summary": self._summary}
        netcdf.write(path, MARK, header, groups, "simulation")

    def __repr__(self) -> str:
        kind = "summaries" if self._summary else "data"
        failures = f"; {count:,} failed" if (count := int(self.failed.sum())) else ""
        return (
            f"SimulationTable({len(self):,} simulation{'s' * (len(self) != 1)} of"
            f" {', '.join(self.parameters)}, with {kind} of shape {self._template}{failures})"
        )


def _warn_of_repeats(columns: Columns, lengths: list[int]) -> None:
    """Rows that two tables share would count twice, and be tested on after they were trained on."""
    arrays = [*columns.parameters.values(), *columns.leaves]
    firsts = [each.reshape(len(each), math.prod(each.shape[1:]))[:, :4] for each in arrays[:16]]
    rows = np.hstack([np.nan_to_num(each.real).astype(np.float32) for each in firsts])
    _, groups = np.unique(
        np.ascontiguousarray(rows).view(f"V{rows[:1].nbytes}"), return_inverse=True
    )
    num_distinct = sum(len(np.unique(own)) for own in np.split(groups, np.cumsum(lengths)[:-1]))
    # Discrete rows repeat by chance, within a table too.
    if (count := num_distinct - groups.max(initial=-1) - 1) > 10 * (len(rows) - num_distinct) + 2:
        warn(
            f"{count:,} rows are in more than one of these tables, so they count twice. Make each"
            " table with a random key of its own."
        )


def require_table(given: Any) -> SimulationTable:
    if not isinstance(given, SimulationTable):
        raise JabcError(
            "simulations must be a jabc.SimulationTable(parameters, data), or a table from"
            f" jabc.simulate or jabc.load, not {given!r:.60}."
        )
    return given


def require_room(num_rows: int, size: int) -> None:
    if num_rows * size > MAX_NUMBERS:
        raise JabcError(
            f"Keeping {num_rows:,} simulations of {size:,} numbers each exceeds the limit of"
            f" {MAX_NUMBERS:,} for their product. Make fewer, or bin the data in the simulator."
        )


def read(file: netcdf.File) -> SimulationTable:
    header, groups = file.contents()
    template, rows = Template.from_json(header["data"]), groups["rows"]
    leaves = list(groups["data"].values())
    netcdf.require(tuple(leaf.shape[1:] for leaf in leaves) == template.shapes, "shapes differ")
    columns = _checked_columns(groups["parameters"], template, leaves, failed=rows["is_marked"])
    origin = Origin(*(rows[name] for name in Origin._fields))
    return SimulationTable._of(columns._replace(origin=origin), template, header["summary"])
