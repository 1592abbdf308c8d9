"""Printing results and warnings."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jabc import JabcError, JabcWarning, Posterior
from jabc.cli.destinations import Destinations
from jabc.results.wording import Caution, cautions


def _plain(value: Any) -> Any:
    """Numbers and arrays as JSON has them, with null for what is not finite."""
    if value is None:
        return None
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def as_json(posterior: Posterior) -> str:
    means, spreads = posterior.mean(), posterior.std()
    parameters = {
        name: {"mean": _plain(means[name]), "std": _plain(spreads[name])} for name in means
    }
    return json.dumps(
        {
            "parameters": parameters,
            "ess": posterior.ess,
            "tolerance": _plain(posterior.tolerance),
            "num_simulations": posterior.num_simulations,
            "num_failed": posterior.num_failed,
            "log_evidence": _plain(posterior.log_evidence),
            "log_evidence_error": _plain(posterior.log_evidence_error),
            "stop_reason": posterior.stop_reason,
            "warnings": cautions(posterior),
        },
        indent=2,
    )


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


class Reporter(contextlib.ExitStack):
    """While it is open, warnings are plain sentences. Then it prints and saves `posterior`."""

    def __init__(self, wants_json: bool, destinations: Destinations) -> None:
        super().__init__()
        self.posterior: Posterior | None = None
        self._wants_json = wants_json
        self._destinations = destinations

    def __enter__(self) -> "Reporter":
        self.callback(self._deliver)
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", JabcWarning)
        warnings.showwarning = self._print_warning
        if self._wants_json:
            # Whatever the user's own code prints must not spoil the JSON.
            self.enter_context(_stdout_to_stderr())
        return self

    def _print_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._wants_json or not issubclass(category, Caution):
            print(f"jabc: warning: {message}", file=sys.stderr)

    def _deliver(self) -> None:
        if self.posterior is None:
            return
        # Neither a closed pipe nor a full disk may cost the other copy of the result.
        try:
            text = as_json(self.posterior) if self._wants_json else str(self.posterior)
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except OSError as error:
            # Or Python would try the same write again as it exits.
            with contextlib.suppress(OSError):
                sys.stdout.close()
            raise JabcError(f"Cannot print the result: {str(error.strerror).lower()}.") from error
        finally:
            self._destinations.write(self.posterior)
