"""Sending functions to other processes, closures and notebook cells included."""

import functools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from importlib.machinery import PathFinder
from types import ModuleType
from typing import Any

import cloudpickle

from jabc._util.errors import JabcError
from jabc.backends.host import calls

# cloudpickle's list of modules to send by value is global.
_REGISTRY_LOCK = threading.RLock()


def _was_loaded_by_path(name: str, module: Any) -> bool:
    """Whether no other process can import it by name, as with a model file."""
    if "." in name or name in sys.stdlib_module_names or type(module) is not ModuleType:
        return False
    fields = vars(module)
    if fields.get("__name__") != name or "__path__" in fields:
        return False
    return str(fields.get("__file__")).endswith(".py") and PathFinder.find_spec(name) is None


def dumps(function: Any) -> bytes:
    loose = [each for name, each in sys.modules.copy().items() if _was_loaded_by_path(name, each)]
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [each for each in (calls, *loose) if each.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(function)
        except Exception as error:
            raise JabcError(
                f"The function cannot be sent to other processes ({type(error).__name__}: {error})."
                " Open files, locks and connections inside it, or run it without an executor."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


class Parcel:
    """`calls.run` for one simulator, in a form that any executor's pickler can carry."""

    def __init__(self, fn: Callable[..., Any], is_batched: bool, may_be_copied: bool) -> None:
        # Dask names tasks after it.
        self.__name__ = "simulate"
        self._run = functools.partial(calls.run, fn, is_batched, [may_be_copied])

    def __call__(self, *arguments: Any) -> calls.Outcome:
        return self._run(*arguments)

    @functools.cached_property
    def payload(self) -> bytes:
        return dumps(self._run)

    @functools.cached_property
    def _wrapped(self) -> bytes:
        # Opened only when called: a scheduler need not be able to import the simulator's modules.
        return dumps(functools.partial(calls.run_pickled, uuid.uuid4().hex, self.payload))

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._wrapped,)
