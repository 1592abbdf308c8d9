"""Writing a posterior as netCDF, as CSV or for ArviZ. docs/results.md specifies the layout."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jabc._util import files
from jabc._util.errors import JabcError
from jabc._util.netcdf import checksum, storable
from jabc._util.text import claim, distinct, for_netcdf, for_spreadsheet, printable
from jabc.numerics import resampling, statistics
from jabc.results import wording
from jabc.results.history import GenerationRecord

if TYPE_CHECKING:
    import xarray

    from jabc.results.posterior import Posterior

FORMAT = 1
MAX_BYTES = 4_000_000_000
# The numeric fields of a posterior and of a generation. One that is None is not stored.
RUN_FIELDS = ("tolerance", "num_simulations", "num_failed", "log_evidence", "log_evidence_error")
HISTORY_FIELDS = (
    "tolerance",
    "num_simulations",
    "num_failed",
    "acceptance_rate",
    "ess",
    "quantile",
    "temperature",
)
# The keys of the root's JSON.
TEXT_FIELDS = ("stop_reason", "settings", "diagnostics", "versions")

_DRAWS_STEP = 1000
_CELLS_PER_BLOCK = 100_000
# Seventeen digits, a sign, a point, an exponent and a comma.
_MAX_CELL_BYTES = 25


def _num_draws(posterior: "Posterior") -> int:
    """The particles' count, rounded up to thousands so that round weights resample exactly."""
    return -(-len(posterior.weights) // _DRAWS_STEP) * _DRAWS_STEP


def _num_bytes(posterior: "Posterior") -> int:
    samples: list[Any] = [posterior, *posterior.history]
    arrays = [array for each in samples for array in (each.weights, *each.particles.values())]
    arrays += posterior.learned.values()
    row = sum(values[:1].nbytes for values in posterior.particles.values())
    return sum(np.asarray(array).nbytes for array in arrays) + (row + 8) * _num_draws(posterior)


def _plain(value: Any) -> Any:
    """A setting as JSON types. Anything else becomes its repr, so that saving cannot fail."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, str | int | float | None) else repr(value)


def _sample(
    particles: Mapping[str, np.ndarray], axes: tuple[str, ...], weights: np.ndarray | None = None
) -> "xarray.Dataset":
    import xarray

    group: dict[str, Any] = {} if weights is None else {"weight": (axes, weights)}
    reserved = {*axes, *group}
    variables = distinct(list(particles), for_netcdf, reserved)
    taken = {*reserved, *variables}
    index = []
    for variable, (name, values) in zip(variables, particles.items(), strict=True):
        own = [claim(f"{variable}_dim_{n}", taken) for n in range(values.ndim - len(axes))]
        attributes = {} if variable == name else {"long_name": printable(name) or variable}
        group[variable] = ((*axes, *own), storable(values), attributes)
        index.append({"name": name, "variable": variable, "dtype": values.dtype.name})
    return xarray.Dataset(group, attrs={"parameters": json.dumps(index)})


def _draws(posterior: "Posterior") -> "xarray.Dataset":
    # A fixed seed: the same posterior always gives the same draws.
    rows = resampling.resample(np.random.default_rng(0), posterior.weights, _num_draws(posterior))
    group = _sample(
        {name: values[rows][None] for name, values in posterior.particles.items()},
        ("chain", "draw"),
    )
    note = (
        f"An equal-weight resample of {len(posterior.weights):,} weighted particles. Its effective"
        f" sample size is {posterior.ess:,.1f}, whatever diagnostics for Markov chains say."
    )
    return group.assign_coords(
        {axis: np.arange(size) for axis, size in group.sizes.items()}
    ).assign_attrs(
        inference_library="jabc",
        inference_library_version=posterior.versions.get("jabc", "unknown"),
        comment=" ".join([note, *wording.cautions(posterior)]),
    )


def _numbers(values: Mapping[str, Any], axes: tuple[str, ...]) -> "xarray.Dataset":
    import xarray

    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    for name, array in arrays.items():
        if array.dtype.kind not in "iuf" or array.ndim > len(axes) + (name == "tolerance"):
            raise JabcError(f"{name} must be a number to be stored, not {values[name]!r:.60}.")
    return xarray.Dataset(
        {name: ((*axes, "distance")[: each.ndim], each) for name, each in arrays.items()}
    )


def _structure(record: GenerationRecord) -> Any:
    values = [getattr(record, name) for name in HISTORY_FIELDS]
    return (
        [None if value is None else np.shape(value) for value in values],
        {name: (each.dtype, each.shape[1:]) for name, each in record.particles.items()},
    )


def _history(history: Sequence[GenerationRecord]) -> dict[str, "xarray.Dataset"]:
    if any(_structure(record) != _structure(history[0]) for record in history):
        raise JabcError(
            "This history cannot be stored: its generations differ in their parameters, or in the"
            " shape of a figure. Give them the same, or leave the history out."
        )
    columns = {
        name: [getattr(record, name) for record in history]
        for name in HISTORY_FIELDS
        if getattr(history[0], name) is not None
    }
    columns["num_particles"] = [len(record.weights) for record in history]
    particles = {
        name: np.concatenate([record.particles[name] for record in history])
        for name in history[0].particles
    }
    weights = np.concatenate([record.weights for record in history])
    numbers = np.arange(1, len(history) + 1)
    return {
        "history": _numbers(columns, ("generation",)).assign_coords(generation=numbers),
        "history_particles": _sample(particles, ("particle",), weights),
    }


def _groups(posterior: "Posterior") -> dict[str, "xarray.Dataset"]:
    learned = {name: np.asarray(each) for name, each in posterior.learned.items()}
    return {
        "posterior": _draws(posterior),
        "particles": _sample(posterior.particles, ("particle",), posterior.weights),
        "run": _numbers({name: getattr(posterior, name) for name in RUN_FIELDS}, ()),
        **(_history(posterior.history) if posterior.history else {}),
        **({"learned": _sample(learned, ())} if learned else {}),
    }


def _root_attributes(posterior: "Posterior") -> dict[str, Any]:
    text = {name: _plain(getattr(posterior, name)) for name in TEXT_FIELDS}
    if not posterior.diagnostics:
        del text["diagnostics"]
    return {"jabc_format": FORMAT, "jabc_metadata": json.dumps(text)}


def _check_size(size: int, cure: str) -> None:
    if size > MAX_BYTES:
        raise JabcError(
            f"This result needs up to {size / 1e9:.3g} GB, and a file is limited to"
            f" {MAX_BYTES / 1e9:g} GB. {cure}."
        )


def _tree(attributes: dict[str, Any], groups: dict[str, "xarray.Dataset"]) -> "xarray.DataTree":
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})


def _fixed_length(attributes: dict[str, Any]) -> dict[str, Any]:
    # HDF5 keeps other strings in a heap with no checksum, where damage can hang a reader.
    return {
        name: np.bytes_(value) if isinstance(value, str) and value.isascii() else value
        for name, value in attributes.items()
    }


def save(posterior: "Posterior", path: Any) -> None:
    cure = "Leave out the history, with dataclasses.replace(posterior, history=())"
    _check_size(_num_bytes(posterior), cure)
    path = files.check_writable(path)
    groups = _groups(posterior)
    for name, group in groups.items():
        group.attrs = _fixed_length(group.attrs)
        for variable in group.data_vars.values():
            variable.encoding["_FillValue"] = None
            if name != "posterior":
                variable.attrs["crc32"] = checksum(variable.values)
    # In memory, so that HDF5 never meets a full disk.
    buffer = io.BytesIO()
    _tree(_fixed_length(_root_attributes(posterior)), groups).to_netcdf(buffer, engine="h5netcdf")
    content = buffer.getvalue()
    _check_size(len(content), cure)
    files.write_atomically(path, content)


def to_csv(posterior: "Posterior", path: Any) -> None:
    num_cells = posterior.weights.size + sum(each.size for each in posterior.particles.values())
    _check_size(num_cells * _MAX_CELL_BYTES, "Save it as netCDF instead")
    path = files.check_writable(path)
    labels, columns = zip(*statistics.columns(posterior.particles), strict=True)
    header = [*distinct(list(labels), for_spreadsheet, ["weight"]), "weight"]
    numbers = [each.astype(int) if each.dtype == bool else each for each in columns]
    numbers.append(posterior.weights)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(header)
    step = _CELLS_PER_BLOCK // len(numbers) + 1
    for start in range(0, len(posterior.weights), step):
        cells = [each[start : start + step].astype(str).tolist() for each in numbers]
        text.writelines(f"{','.join(row)}\n" for row in zip(*cells, strict=True))
    files.write_atomically(path, text.getvalue().encode())


def to_arviz(posterior: "Posterior") -> Any:
    try:
        import arviz
    except ImportError as error:
        raise JabcError(
            f"to_arviz needs ArviZ, which cannot be imported ({error}). Install it with"
            " pip install arviz."
        ) from error
    attributes, groups = _root_attributes(posterior), _groups(posterior)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attributes, **groups)
    return _tree(attributes, groups)
