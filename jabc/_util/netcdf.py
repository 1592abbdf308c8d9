"""netCDF files of named arrays, which may be damaged, or not jabc's at all.

They are read as plain HDF5, so that each array is measured before it is loaded.
"""

import json
import math
import stat
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from jabc._util import files
from jabc._util.errors import JabcError
from jabc._util.text import claim, distinct, for_netcdf

T = TypeVar("T")
Groups = Mapping[str, Mapping[str, np.ndarray]]

MAX_BYTES = 20_000_000_000
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Above zlib's best ratio: a file that declares more data than this per byte cannot hold them.
_MAX_COMPRESSION = 1100
_BYTES_PER_BLOCK, _OVERHEAD = 2**25, 2**14


class Refusal(Exception):
    """Why a file is refused, worded to follow its name."""


def foreign() -> Refusal:
    return Refusal("is not a jabc result. Give a file written by save() or by --output FILE.nc")


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def checksum(array: np.ndarray, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, start)


def member(group: Any, name: str) -> Any:
    import h5py

    # Any other link could lead to another file.
    is_here = "/" not in name and isinstance(group.get(name, getlink=True), h5py.HardLink)
    require(is_here, f"{name!r} is missing")
    return group[name]


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(
            f"holds or declares {size / 1e9:.3g} GB, and such a file is limited to"
            f" {limit / 1e9:g} GB. Check that it is the right file"
        )


class File:
    """An open file. `root` is its HDF5 group."""

    def __init__(self, root: Any, size: int) -> None:
        self.root, self._size, self._declared, self._limit = root, size, 0, MAX_BYTES

    def is_of(self, attribute: str, newest: int, limit: int = MAX_BYTES) -> bool:
        """Whether the root has this attribute, which must then name a format that can be read."""
        if attribute not in list(self.root.attrs):
            return False
        number, self._limit = np.asarray(self.root.attrs[attribute]).item(), limit
        if number > newest:
            raise Refusal(
                f"has format {number}, from a newer jabc; this one reads up to format {newest}."
                " Upgrade jabc"
            )
        require(number == newest, f"there is no format {number}")
        _check_size(self._size, limit)
        return True

    def array(self, group: Any, name: str) -> np.ndarray:
        dataset = member(group, name)
        self._declared += dataset.dtype.itemsize * math.prod(max(n, 1) for n in dataset.shape)
        _check_size(self._declared, self._limit)
        require(self._declared <= _MAX_COMPRESSION * self._size, f"{name!r} lacks its data")
        require(not (dataset.external or dataset.is_virtual), f"{name!r} is in another file")
        require(dataset.dtype.kind in "iuf", f"{name!r} does not hold numbers")
        array = np.asarray(dataset[()])
        is_intact = np.all(dataset.attrs["crc32"] == checksum(array))
        require(is_intact, f"{name!r} does not match its checksum")
        return array

    def contents(self) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
        """The header and the groups that `write` was given."""
        header, groups = json.loads(self.array(self.root, "header").tobytes()), {}
        for label, entries in header.pop("arrays").items():
            groups[label] = dict[str, np.ndarray]()
            for name, variable, shape, kind in entries:
                require(np.dtype(kind).kind in "biufc", f"{name!r} does not hold numbers")
                found = np.zeros(0)
                if math.prod(shape):
                    found = self.array(member(self.root, label), variable)
                    found = found.view(kind) if np.dtype(kind).kind == "c" else found
                groups[label][name] = found.astype(kind, copy=False).reshape(shape)
        return header, groups


def _parse(stream: BinaryIO, size: int, parse: Callable[[File], T]) -> T:
    import h5py

    start = stream.read(len(_SIGNATURE))
    if not start:
        raise Refusal("is empty. Copy it again, or repeat the run")
    if not _SIGNATURE.startswith(start):
        raise foreign()
    try:
        with h5py.File(stream, "r") as root:
            return parse(File(root, size))
    except Refusal:
        raise
    except MemoryError:
        raise Refusal("does not fit in memory. Open it on a larger machine") from None
    except Exception as error:  # HDF5 reports damage by almost any kind of exception.
        fault = "it is truncated" if "truncated" in str(error) else f"{error!s:.120}".rstrip(".")
        raise Refusal(f"is damaged ({fault}). Copy it again, or repeat the run") from error


def _open(path: Path, parse: Callable[[File], T]) -> T:
    try:
        status = path.stat()
        # Before opening it: a pipe would wait for ever.
        if not stat.S_ISREG(status.st_mode):
            raise Refusal("is a folder or a device, not a file. Name a result file")
        _check_size(status.st_size, MAX_BYTES)
        with path.open("rb") as stream:
            return _parse(stream, status.st_size, parse)
    except FileNotFoundError:
        raise Refusal("does not exist. Check the name and the folder") from None
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise Refusal(f"cannot be read ({cause}). Check the path and its permissions") from error


def read(path: Any, parse: Callable[[File], T]) -> T:
    """What `parse` makes of the file. Its errors count as damage, but for a `Refusal`."""
    path = files.as_path(path)
    try:
        return _open(path, parse)
    except Refusal as refusal:
        raise JabcError(f"{path} {refusal}.") from refusal.__cause__


def storable(values: np.ndarray) -> np.ndarray:
    """netCDF has no half precision, no booleans and no complex numbers."""
    if values.dtype.kind == "c":
        return np.stack([values.real, values.imag], axis=-1)
    name = values.dtype.name
    return values.astype({"float16": "f4", "bool": "i1"}.get(name, name), copy=False)


def _write_array(group: Any, variable: str, values: np.ndarray, axes: list[str]) -> None:
    """A block at a time, since it may be a view of a file that is larger than the memory."""
    first = storable(values[:1])
    for axis, size in zip(axes, (len(values), *first.shape[1:]), strict=True):
        if axis not in group.dimensions:
            group.dimensions[axis] = size
    stored, total = group.create_variable(variable, tuple(axes), first.dtype), 0
    step = _BYTES_PER_BLOCK // first.nbytes + 1
    for start in range(0, len(values), step):
        stored[start : start + step] = block = storable(values[start : start + step])
        total = checksum(block, total)
    stored.attrs["crc32"] = total


def write(
    path: Any, mark: tuple[str, int], header: dict[str, Any], groups: Groups, first_axis: str = ""
) -> None:
    """`mark` is the root's attribute and the format. Any `first_axis` is shared by every array."""
    import h5netcdf

    size = sum(each.nbytes + _OVERHEAD for group in groups.values() for each in group.values())
    if size > MAX_BYTES:
        raise JabcError(
            f"This needs {size / 1e9:.3g} GB, and a file is limited to {MAX_BYTES / 1e9:g} GB. Save"
            " it in parts."
        )
    index: dict[str, list[Any]] = {}
    with (
        files.replacing(files.check_writable(path), size) as stream,
        h5netcdf.File(stream, "w") as root,
    ):
        root.attrs[mark[0]] = mark[1]
        for label, arrays in groups.items():
            group, index[label] = root.create_group(label), []
            variables = distinct(list(arrays), for_netcdf, {first_axis})
            taken = {first_axis, *variables}
            for variable, (name, values) in zip(variables, arrays.items(), strict=True):
                index[label].append([name, variable, values.shape, values.dtype.name])
                if values.size:
                    values = np.atleast_1d(values)
                    count = storable(values[:1]).ndim - bool(first_axis)
                    own = [claim(f"{variable}_dim_{n}", taken) for n in range(count)]
                    _write_array(group, variable, values, [first_axis] * bool(first_axis) + own)
        text = np.frombuffer(json.dumps(header | {"arrays": index}).encode(), np.uint8)
        _write_array(root, "header", text, ["character"])
