"""Printing results and warnings."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TextIO

import numpy as np

from jabc import JabcError, JabcWarning, Posterior
from jabc.results.wording import Caution, cautions


def plain(value: Any) -> Any:
    """Numbers and arrays as JSON has them, with null for what is not finite."""
    if value is None:
        return None
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def as_json(posterior: Posterior) -> dict[str, Any]:
    means, spreads = posterior.mean(), posterior.std()
    parameters = {name: {"mean": plain(means[name]), "std": plain(spreads[name])} for name in means}
    return {
        "parameters": parameters,
        "ess": posterior.ess,
        "tolerance": plain(posterior.tolerance),
        "num_simulations": posterior.num_simulations,
        "num_failed": posterior.num_failed,
        "log_evidence": plain(posterior.log_evidence),
        "log_evidence_error": plain(posterior.log_evidence_error),
        "stop_reason": posterior.stop_reason,
        "warnings": cautions(posterior),
    }


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """At the level of descriptors too, where compiled code and outside programs write."""
    sys.stdout.flush()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            stack.callback(sys.stdout.flush)
            os.dup2(2, 1)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(message: Any) -> None:
    print(f"jabc: warning: {message}", file=sys.stderr)


class Result(NamedTuple):
    """How to word a command's result, and how to write its files."""

    text: Callable[[], str]
    json: Callable[[], dict[str, Any]]
    write: Callable[[], None]


class Reporter(contextlib.ExitStack):
    """While it is open, warnings are plain sentences. Then it prints and saves `result`."""

    def __init__(self, wants_json: bool) -> None:
        super().__init__()
        self.result: Result | None = None
        self._wants_json = wants_json

    def __enter__(self) -> "Reporter":
        self.callback(self._deliver)
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", JabcWarning)
        warnings.showwarning = self._print_warning
        if self._wants_json:
            # Whatever the user's own code prints must not spoil the JSON.
            self.enter_context(_stdout_to_stderr())
        return self

    def tell(self, text: str) -> None:
        """Say something beside the result. A failure to do so is no reason to stop."""
        stream = sys.stderr if self._wants_json or sys.stdout.closed else sys.stdout
        with contextlib.suppress(OSError):
            _print(text, stream)

    def _print_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._wants_json or not issubclass(category, Caution):
            warn(message)

    def _deliver(self) -> None:
        if (result := self.result) is None:
            return
        # Neither a closed pipe nor a full disk may cost the other copy of the result.
        try:
            text = json.dumps(result.json(), indent=2) if self._wants_json else result.text()
            _print(text, sys.stdout)
        except OSError as error:
            # Or Python would try the same write again as it exits.
            with contextlib.suppress(OSError):
                sys.stdout.close()
            raise JabcError(f"Cannot print the result: {str(error.strerror).lower()}.") from error
        finally:
            result.write()
