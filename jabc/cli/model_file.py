"""Loading a user's model file."""

import contextlib
import importlib.machinery
import inspect
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jabc import JabcError, Model

_MODULE_NAME = "jabc_model_file"


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever the user's code raises into one sentence, with its line."""
    try:
        yield
    except JabcError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}," if lines else str(path)
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        raise JabcError(f"{place} raised {cause}.") from error


def _execute(path: Path) -> ModuleType:
    loader = importlib.machinery.SourceFileLoader(_MODULE_NAME, str(path))
    module = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    sys.modules[_MODULE_NAME] = module
    # As for any script, the modules beside it can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    with _blaming(path):
        # From source each time: cached bytecode can miss an edit made within the same second.
        exec(loader.source_to_code(path.read_bytes(), str(path)), module.__dict__)
    return module


def _build(module: ModuleType, path: Path, observed_path: Path | None) -> Any:
    arguments = () if observed_path is None else (observed_path,)
    try:
        inspect.signature(module.build).bind(*arguments)
    except TypeError:
        cure = "it must take one argument" if arguments else "name the data with --observed FILE"
        raise JabcError(f"{path} defines build(path), so {cure}.") from None
    with _blaming(path):
        return module.build(*arguments)


def load(path: Path, observed_path: Path | None) -> tuple[Model, Any]:
    if not path.is_file():
        raise JabcError(f"There is no model file {path}.")
    if observed_path is not None and not observed_path.exists():
        raise JabcError(f"There is no data file {observed_path}.")
    module = _execute(path)
    if observed_path is None and hasattr(module, "model") and hasattr(module, "observed"):
        pair = module.model, module.observed
    elif callable(getattr(module, "build", None)):
        pair = _build(module, path, observed_path)
    elif observed_path is None:
        raise JabcError(f"{path} must define `model` and `observed`, or `build(path)`.")
    else:
        raise JabcError(f"{path} must define `build(path)` to read the file given by --observed.")
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Model)):
        raise JabcError(f"{path} must give a jabc.Model and the observed data, in that order.")
    return pair[0], pair[1]
