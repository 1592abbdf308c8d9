"""Noticing that a function has changed although it is the same object, as in a notebook.

Compiled code is cached by function, and holds the values that its globals had when it was traced.
Lists, dicts and names that the function itself assigns are left out: they are more often logs and
counters than settings, and would force a compilation at every run.
"""

import dis
import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("jabc", "jax", "numpy", "numpyro")


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code reads, and the outer names that it assigns."""
    steps = list(dis.get_instructions(code))
    read = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    assigned = frozenset(s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_assigned = _names(constant)
            read, assigned = read | inner_read, assigned | inner_assigned
    return read, assigned


def _outer_values(function: types.FunctionType) -> Iterator[Any]:
    read, assigned = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in sorted(read - assigned))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned:
            try:
                yield cell.cell_contents
            except ValueError:
                yield None


def _state(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, bool | int | float | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.shape, zlib.crc32(value.tobytes())
    elif isinstance(value, jax.Array):
        # Immutable, and kept alive by the program that was traced with it.
        yield id(value)
    elif isinstance(value, tuple):
        for part in value:
            yield from _state(part, seen)
    elif isinstance(value, functools.partial):
        # The arrays of a `Partial` are traced, so they never go stale.
        yield from _state((value.func, *filter(callable, value.args)), seen)
    elif isinstance(value, types.FunctionType) and id(value) not in seen:
        seen.add(id(value))
        if (value.__module__ or "").partition(".")[0] not in _LIBRARIES:
            yield value.__code__
            yield from _state((*_outer_values(value), value.__defaults__), seen)


def revision(*functions: Any) -> int:
    return hash(tuple(_state(functions, set())))
