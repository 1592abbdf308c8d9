"""Objects of pandas and xarray as arrays, matched by label. Neither library is imported."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jabc._util.errors import JabcError

_KINDS = {"pandas": ("Series", "DataFrame"), "xarray": ("DataArray", "Dataset")}
_PLAIN = np.ndarray, np.generic, float, int, dict, tuple, list


def kind_of(value: Any) -> str | None:
    """The name of its labelled class, if it has one."""
    if isinstance(value, _PLAIN):
        return None
    for library, names in _KINDS.items():
        for name in names:
            if isinstance(value, getattr(sys.modules.get(library), name, ())):
                return name
    return None


def is_absent(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def numbers(value: Any) -> np.ndarray:
    """As an array, with NaN for whatever marks a missing value. What is not numbers stays so."""
    if isinstance(value, list) and any(map(np.ma.isMaskedArray, value)):
        return np.array([numbers(each) for each in value])
    array = np.asarray(value.to_numpy() if kind_of(value) in _KINDS["pandas"] else value)
    if isinstance(value, np.ma.MaskedArray) and array.dtype.kind in "biufc":
        return np.where(np.ma.getmaskarray(value), np.nan, array) if value.mask.any() else array
    if array.dtype == object:
        with contextlib.suppress(ValueError):
            items = [np.nan if is_absent(each) else each for each in array.flat]
            return np.array(items).reshape(array.shape)
    return array


def by_name(value: Any) -> Any:
    """A labelled object as a dict of its entries, columns or variables. Others stay as they are."""
    kind = kind_of(value)
    if kind is None or (kind == "DataArray" and value.dims[-1:] not in zip(value.indexes)):
        return value
    if kind == "DataArray":
        last = value.dims[-1]
        pairs = [(name, value.isel({last: i})) for i, name in enumerate(value.indexes[last])]
    else:
        pairs = list(value.items())
    if len(named := dict(pairs)) < len(pairs):
        raise JabcError(
            f"The labels {_listed(name for name, _ in pairs)} repeat. Make them unique."
        )
    return named


def _listed(labels: Any) -> str:
    shown = [repr(each) if isinstance(each, str) else str(each) for each in labels]
    return f"[{', '.join(shown[:8])}{', ...' * (len(shown) > 8)}]"


class _Axis(NamedTuple):
    name: Any
    # A pandas index, or None.
    labels: Any
    # Whether the labels may be no more than the numbers that pandas gave the rows.
    is_numbered: bool = False

    @classmethod
    def of(cls, index: Any, is_count: bool = False) -> "_Axis":
        is_numbered = index.name is None and index.dtype.kind == "i" and not is_count
        return cls(index.name, index, is_numbered)

    @property
    def is_default(self) -> bool:
        if self.labels is None or not self.is_numbered:
            return self.labels is None
        return np.array_equal(self.labels, np.arange(len(self.labels)))


class Table:
    """A labelled array: its numbers, its axes, and a frame's columns that are not numbers."""

    def __init__(self, source: Any) -> None:
        self.source, self.kind = source, kind_of(source)
        self.text: dict[Any, np.ndarray] = {}
        if self.kind == "DataArray":
            indexes = source.indexes
            # Such names are xarray's own, for dimensions that were given none.
            names = [None if str(dim).startswith("dim_") else dim for dim in source.dims]
            self.axes = list(map(_Axis, names, map(indexes.get, source.dims)))
            self.values = numbers(source.values)
            return
        is_count = self.kind == "Series" and str(source.name) in ("count", "proportion")
        self.axes = [_Axis.of(index, is_count) for index in source.axes]
        self.values = numbers(source)
        if self.kind == "DataFrame" and self.values.dtype.kind not in "biufc":
            columns = [(name, numbers(column)) for name, column in source.items()]
            is_number = np.array([each.dtype.kind in "biufc" for _, each in columns])
            if is_number.any():
                self.text = {name: each for name, each in columns if each.dtype.kind not in "biufc"}
                self.axes[1] = _Axis.of(source.columns[is_number])
                self.values = np.column_stack([each for n, each in columns if n not in self.text])

    def like(self, values: np.ndarray) -> Any:
        """Other numbers under the same labels."""
        source, values = self.source, np.array(values)
        if self.kind == "DataArray":
            return source.copy(deep=False, data=values)
        if self.kind == "Series":
            return type(source)(values, index=source.index, name=source.name, copy=False)
        if self._is_uniform:
            return type(source)(values, index=source.index, columns=source.columns, copy=False)
        columns = iter(values.T)
        typed = {
            name: source[name] if name in self.text else _as_type(next(columns), kind)
            for name, kind in self._kinds.items()
        }
        return type(source)(typed, index=source.index, columns=source.columns)

    @functools.cached_property
    def _kinds(self) -> dict[Any, str]:
        return {name: dtype.kind for name, dtype in self.source.dtypes.items()}

    @functools.cached_property
    def _is_uniform(self) -> bool:
        return not self.text and len(set(self._kinds.values())) == 1

    def _sorted_by(self) -> set[tuple[Any, int]]:
        """The columns whose values never fall, or never rise, with that direction."""
        names = self.axes[1].labels if self.kind == "DataFrame" else [None]
        steps = np.diff(self.values.real.astype(float).reshape(len(self.values), -1), axis=0)
        return {
            (name, sign)
            for name, column in zip(names, steps.T, strict=False)
            for sign in (1, -1)
            if not np.any(sign * column < 0) and np.any(column)
        }

    def arranged_as(self, pattern: "Table", role: str, origin: str) -> np.ndarray:
        """Its numbers in the order of the pattern's labels. A further axis, of draws, is first."""
        values, axes, wanted = self.values, self.axes, [axis.name for axis in pattern.axes]
        names = [axis.name for axis in axes]
        if None not in wanted and set(wanted) <= set(names) and len(set(wanted)) == len(wanted):
            order = [i for i, name in enumerate(names) if name not in wanted]
            order += map(names.index, wanted)
            values, axes = values.transpose(order), [axes[i] for i in order]
        elif self.kind == pattern.kind == "DataArray" and None not in names + wanted:
            raise JabcError(
                f"{role} has the dimensions {_listed(names)}, but {origin} has {_listed(wanted)}."
                " Give both the same names."
            )
        if (extra := len(axes) - len(wanted)) < 0:
            return values
        text = self.text
        for place, (own, theirs) in enumerate(zip(axes[extra:], pattern.axes, strict=True), extra):
            rows = self._places(own, theirs, pattern, place == 0, role, origin)
            if rows is not None:
                values = values.take(rows, place)
                text = text if place else {name: each[rows] for name, each in text.items()}
        for name, column in text.items():
            if not np.array_equal(column, pattern.text.get(name, ())):
                raise JabcError(
                    f"{role} differs from {origin} in the column {name!r}, which is not numbers and"
                    " so labels the rows. Make it the index of both, or code it as numbers."
                )
        return values

    def _places(
        self, own: _Axis, theirs: _Axis, pattern: "Table", is_rows: bool, role: str, origin: str
    ) -> np.ndarray | None:
        """Where each of their labels lies among these, or None to go by position."""
        if own.labels is None or theirs.labels is None or own.labels.equals(theirs.labels):
            return None
        if is_rows and own.is_numbered and theirs.is_numbered and self.kind == pattern.kind:
            # Sorting carries the row numbers along, and to match those would undo it.
            is_moved = not own.labels.is_monotonic_increasing
            were_moved = not (
                theirs.labels.is_monotonic_increasing or theirs.labels.is_monotonic_decreasing
            )
            keys = pattern._sorted_by() if len(theirs.labels) > 2 else set()
            if (is_moved or were_moved) and keys & self._sorted_by():
                return None
            if (is_moved and self._sorted_by()) or (were_moved and keys):
                raise JabcError(
                    f"{role} and {origin} number their rows in different orders, and only one is"
                    " sorted by value. To match rows by number, call .sort_index() on both; to"
                    " match them by position, .reset_index(drop=True)."
                )
        places = _indexer(own.labels, theirs.labels)
        if places is not None or own.is_default or theirs.is_default:
            return places
        raise JabcError(
            f"{role} has the labels {_listed(own.labels)}, but {origin} has"
            f" {_listed(theirs.labels)}. Give both the same labels, each once (for counts, by"
            " .reindex(labels, fill_value=0)), or use .to_numpy() on both to match by position."
        )

    def unmatched_labels(self, pattern: "Table | None", skip: int) -> list[list[Any]]:
        """Those that name something, as row numbers and times need not, where it has none."""
        theirs = pattern.axes if pattern else []
        by_name = {axis.name: axis for axis in theirs if axis.name is not None}
        return [
            own.labels.tolist()
            for own, placed in itertools.zip_longest(
                self.axes[skip:], theirs[: len(self.axes) - skip]
            )
            if not (own.labels is None or own.is_numbered or own.labels.dtype.kind in "fmM")
            and ((other := by_name.get(own.name, placed)) is None or other.is_default)
            and not (pattern and self.kind == "DataArray" and skip and own.name not in by_name)
        ]


def outline(value: Any) -> str:
    """For messages: its kind and shape, or its names."""
    kind = kind_of(value)
    if kind == "Dataset":
        return f"a Dataset of {_listed(value)}"
    names = "" if kind == "DataArray" else f" with {_listed(value.keys())}"
    return f"{value.shape}, a {kind}{names}"


def _as_type(column: np.ndarray, kind: str) -> np.ndarray:
    """Flags and counts regain their type, which an array of the whole frame has lost."""
    column = column if kind == "c" else column.real
    if kind not in "biu" or not np.isfinite(column).all():
        return column
    typed = column.astype(bool if kind == "b" else int)
    return typed if np.array_equal(typed, column) else column


def _indexer(own: Any, theirs: Any) -> np.ndarray | None:
    if len(own) != len(theirs) or not (own.is_unique and theirs.is_unique):
        return None
    with contextlib.suppress(TypeError, ValueError):
        if own.nlevels > 1 and None not in own.names and set(own.names) == set(theirs.names):
            own = own.reorder_levels(theirs.names)
        if (places := own.get_indexer(theirs)).min() >= 0:
            return places
    if own.dtype.kind == theirs.dtype.kind == "f" and len(own) > 1:
        # Times that were read from a file differ from computed ones in their last digits.
        places = np.argsort(own.values)[np.argsort(np.argsort(theirs.values))]
        step = np.diff(np.sort(theirs.values)).min()
        if np.allclose(own.values[places], theirs.values, 0, 1e-3 * step):
            return places
    return None


def rows_matching(value: Any, pattern: Any, role: str, origin: str) -> Any:
    """An index that puts the first axis in the pattern's order, if both have labels there."""
    if not (kind_of(value) and kind_of(pattern)):
        return slice(None)
    own, theirs = (
        Table(next(iter(each.values())) if kind_of(each) == "Dataset" else each)
        for each in (value, pattern)
    )
    rows = own._places(own.axes[0], theirs.axes[0], theirs, False, role, origin)
    return slice(None) if rows is None else rows


def first_draw(block: Any) -> Any:
    """Of a labelled object with the draws on its first axis."""
    if kind_of(block) == "Dataset":
        return block.isel({next(iter(block.values())).dims[0]: 0}, drop=True)
    return block.iloc[0] if kind_of(block) in _KINDS["pandas"] else block[0]


def named_entries(value: Mapping[Any, Any], pattern: Table, role: str, origin: str) -> list[Any]:
    """A dict's values, in the order of the labels on the pattern's last axis."""
    labels = pattern.axes[-1].labels if pattern.axes else None
    if labels is None or set(value) - set(pattern.text) != set(labels):
        raise JabcError(
            f"{role} has the names {_listed(value)}, but {origin} has"
            f" {'none' if labels is None else _listed(labels)}. Give both the same names."
        )
    return [value[name] for name in labels]
