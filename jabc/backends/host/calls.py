"""Calling a simulator, wherever that happens.

Workers receive this module by value. It must import nothing of jabc, or they would load JAX.
"""

import contextlib
import copy
import functools
import hashlib
import pickle
import random
import subprocess
import sys
import time
import traceback
import types
from collections.abc import Callable
from typing import Any

import numpy as np

# Whether any call drew from its `rng`, and digests of the other generators that were used.
Randomness = tuple[bool, list[str]]
# Each call's result, `describe` for each call that raised, the seconds taken, and the randomness.
Outcome = tuple[list[Any], dict[int, tuple[str, str, str]], float, Randomness]

_LAST_LINES, _LAST_CHARACTERS = 15, 1500
# A generator lies near the function that uses it; a search beyond this is lost in data.
_MAX_OBJECTS = 2000
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _program_output(error: BaseException | None) -> str:
    """The end of what an outside program wrote, if its failure is the error or lies behind it."""
    for _ in range(10):
        if error is None:
            break
        if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            name, text = (
                ("standard error", error.stderr) if error.stderr else ("output", error.output)
            )
            text = text.decode(errors="replace") if isinstance(text, bytes) else text or ""
            end = "\n".join(text.strip().splitlines()[-_LAST_LINES:])[-_LAST_CHARACTERS:]
            advice = "\nTo see its standard error here, run the program with capture_output=True."
            return f"\nThe program's {name} ends:\n{end}" * bool(end) + advice * (
                error.stderr is None
            )
        error = error.__cause__ or error.__context__
    return ""


def describe(error: BaseException) -> tuple[str, str, str]:
    """A phrase, the traceback, and a program's output. Not every exception survives pickling."""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    name = type(error).__name__ + (f": {first_line}" if first_line else "")
    return f"raised {name}", "".join(traceback.format_exception(error)), _program_output(error)


def _parts(value: Any, names: set[str]) -> list[Any]:
    """What code can reach through a value. Of modules and classes, only what some code names."""
    if isinstance(value, types.CodeType):
        names.update(value.co_names)
        return [_parts(each, names) for each in value.co_consts if isinstance(each, types.CodeType)]
    if isinstance(value, types.FunctionType):
        _parts(value.__code__, own := set[str]())
        names |= own
        used = [value.__globals__.get(name) for name in own]
        return [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, *used]
    if isinstance(value, types.CellType):
        return [value.cell_contents]
    if isinstance(value, tuple | list | dict):
        return list(value.values() if isinstance(value, dict) else value)[:100]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.ModuleType | type):
        return [part for name, part in vars(value).items() if name in names]
    bound = [getattr(value, name, None) for name in ("__func__", "__self__")] * callable(value)
    return [*bound, type(value), getattr(value, "__dict__", None)]


def _generator_states(fn: Callable[..., Any]) -> dict[Any, str]:
    """Of the global generators, and of those that the function holds."""
    queue: list[Any] = [np.random.normal, random.random, fn]
    seen, names, states = set[int](), {"__call__"}, dict[Any, str]()
    for value in queue:
        if id(value) in seen or len(seen) > _MAX_OBJECTS:
            continue
        seen.add(id(value))
        with contextlib.suppress(Exception):
            if isinstance(value, _GENERATORS):
                states[value] = hashlib.sha1(pickle.dumps(_state(value))).hexdigest()
            elif callable(value) and isinstance(getattr(value, "__self__", None), _GENERATORS):
                queue.append(value.__self__)
            else:
                queue += _parts(value, names)
    return states


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        return bits.state, getattr(bits.seed_seq, "n_children_spawned", 0)
    is_python = isinstance(generator, random.Random)
    return generator.getstate() if is_python else generator.get_state(legacy=False)


def _used_states(before: dict[Any, str], after: dict[Any, str], uses_rng: bool) -> list[str]:
    """Two copies of a simulator that share one of these have drawn the same numbers."""
    found = []
    for generator, state in after.items():
        first = before.get(generator)
        if first is None:
            found += [state] * (not uses_rng)
        elif first != state:
            # One that is seeded from `rng` starts alike on every worker, but does not end so.
            may_be_seeded = uses_rng and not isinstance(generator, np.random.Generator)
            found.append(first + state * may_be_seeded)
    return found


def run(
    fn: Callable[..., Any],
    is_batched: bool,
    is_fresh: list[bool],
    seeds: np.ndarray,
    params: dict[str, np.ndarray],
) -> Outcome:
    """One call for each draw, or one for them all. Every call is made, whichever fail.

    Each copy of the simulator has its own `is_fresh`, which its first task empties.
    """
    before = None
    with contextlib.suppress(IndexError):
        before = _generator_states(fn) if is_fresh.pop() else None
    started = time.perf_counter()
    results: list[Any] = []
    failures, uses_rng, states = {}, False, list[str]()
    # A simulator may write to its arguments, and may return the same buffer each time.
    params = {name: values.copy() for name, values in params.items()}
    for row, seed in enumerate(seeds[: 1 if is_batched else None].tolist()):
        own = params if is_batched else {name: values[row] for name, values in params.items()}
        rng = np.random.Generator(np.random.PCG64(seed))
        unused = uses_rng or _state(rng)
        try:
            result = fn(rng, own)
            results.append(result if isinstance(result, float) else copy.deepcopy(result))
        except (Exception, SystemExit) as error:
            results.append(None)
            failures[row] = describe(error)
        except KeyboardInterrupt as interruption:
            # The calls that have ended are not lost.
            seconds = time.perf_counter() - started
            vars(interruption)["outcome"] = results, failures, seconds, (uses_rng, states)
            raise
        uses_rng = uses_rng or _state(rng) != unused
        if before is not None:
            states, before = _used_states(before, _generator_states(fn), uses_rng), None
    return results, failures, time.perf_counter() - started, (uses_rng, states)


def twice(fn: Callable[..., Any], rng: np.random.Generator, params: dict[str, Any]) -> Any:
    """The results of two calls in a row, with the same random numbers."""
    return copy.deepcopy(fn(*copy.deepcopy((rng, params)))), fn(rng, params)


def run_pickled(token: str, payload: bytes, *arguments: Any) -> Outcome:
    """Unpickles once in each process, so that a simulator keeps whatever it loads or compiles."""
    # This function's own globals are made anew for every task.
    held_token, function = getattr(sys, "_jabc_simulator", (None, None))
    if held_token != token:
        function = pickle.loads(payload)
        vars(sys)["_jabc_simulator"] = token, function
    return function(*arguments)  # type: ignore[misc]
