"""Checks of the observed data against what the simulator makes."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util.errors import FLOAT64_ADVICE, JabcError, warn
from jabc.core import labels
from jabc.core.layout import parts_of
from jabc.core.tracing import Signature


def as_numbers(name: str, leaf: Any) -> Any:
    if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(leaf)):
        return jnp.asarray(leaf)
    with contextlib.suppress(TypeError, ValueError):
        if (array := labels.numbers(leaf)).dtype.kind in "biufc":
            return array
    raise JabcError(f"{name} must be an array of numbers, not {leaf!r:.60}.")


def _first_position(mask: np.ndarray) -> str:
    return f" at position {np.argwhere(mask)[0].tolist()}" if mask.ndim else ""


def _loses_digits(array: np.ndarray) -> bool:
    """Whether float32 blurs the differences between these numbers, or miscounts them."""
    if jnp.result_type(float) == np.float64 or array.dtype.kind not in "iuf":
        return False
    exact = array[np.isfinite(array)].astype(float)
    if exact.size == 0:
        return False
    size, limits = np.abs(exact), np.finfo(np.float32)
    if size.max() > limits.max or 0 < size.max() < limits.tiny:
        return True
    is_count = (exact == np.round(exact)) & (size < 2**53)
    miscounted = is_count & (exact.astype(np.float32) != exact)
    spread = np.ptp(exact)
    if spread == 0:
        return bool(size.max() > 2**24 and is_count.all())
    return bool(limits.eps * size.max() > 1e-3 * spread or (is_count.all() and miscounted.any()))


def warn_of_lost_digits(name: str, array: np.ndarray) -> None:
    if _loses_digits(array):
        warn(
            f"{name} has values near {np.abs(array[np.isfinite(array)]).max():.3g} that float32"
            f" cannot tell apart. Subtract an offset or rescale them. {FLOAT64_ADVICE}"
        )


def canonical(array: np.ndarray) -> np.ndarray:
    """In JAX's precision. Integers that would wrap around become floats."""
    if array.dtype.kind in "iu":
        converted = array.astype(jnp.result_type(int))
        if (converted == array).all():
            return converted
    with np.errstate(over="ignore"):
        return array.astype(jnp.result_type(float)) if array.dtype.kind in "iuf" else array


def observed_parts(observed: Any, structure: Any, shapes: Any) -> list[Any]:
    """A part for each of the simulator's arrays. Labels are matched to the names of a dict."""
    try:
        return parts_of(observed, structure)
    except (ValueError, TypeError):
        shown = f"of shape {labels.outline(observed)}" if labels.kind_of(observed) else observed
        raise JabcError(
            f"The simulator returns {structure.unflatten(shapes)} (by shape), but observed is"
            f" {shown!s:.200}. Pass the raw data, arranged in the same way."
        ) from None


def conform(observed: Any, signature: Signature, *, allows_gaps: bool = False) -> Any:
    """The observed data as arrays of the simulator's structure and shapes, or an error.

    Missing values become NaN.
    """
    structure = signature.structure
    if observed is None:
        raise JabcError("observed must be an array of numbers, not None.")
    parts = observed_parts(observed, structure, signature.shapes)
    paths = jax.tree.leaves_with_path(structure.unflatten(range(len(parts))))
    arrays: list[Any] = []
    for (path, _), part, shape in zip(paths, parts, signature.shapes, strict=True):
        name = f"observed{jax.tree_util.keystr(path)}"
        array = as_numbers(name, part)
        if array.shape != shape:
            raise JabcError(
                f"{name} has shape {array.shape}, but the simulator returns shape {shape}. Pass the"
                " raw data, in the simulator's shape; jabc applies the summary."
            )
        if isinstance(array, np.ndarray):
            if not allows_gaps and np.isnan(array).any():
                raise JabcError(
                    f"{name} holds NaN{_first_position(np.isnan(array))}. jabc.functional cannot"
                    " leave missing values out, but jabc.pmc, jabc.smc and jabc.pmc_many do."
                )
            warn_of_lost_digits(name, array)
            array = canonical(array)
        # The summary was written for the simulator's floats; in integers it could overflow.
        if len(arrays) in signature.floats:
            if array.dtype.kind == "c":
                raise JabcError(f"{name} is complex, but the simulator returns real numbers.")
            array = array.astype(jnp.result_type(float))
        elif len(arrays) in signature.complexes:
            array = array.astype(jnp.result_type(complex))
        arrays.append(array)
    return structure.unflatten(arrays)


def check_summary(summary: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(summary):
        bad = ~np.isfinite(np.asarray(leaf))
        if bad.any():
            raise JabcError(
                f"The summary{jax.tree_util.keystr(path)} of the observed data is NaN or infinite"
                f"{_first_position(bad)}, so no simulation can match it. Mend the data or the"
                " summary."
            )
