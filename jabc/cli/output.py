"""Printing results and warnings."""

import contextlib
import json
import sys
import warnings
from typing import Any

import numpy as np

from jabc import JabcWarning, Posterior
from jabc.results.wording import Caution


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
        },
        indent=2,
    )


class Reporter(contextlib.ExitStack):
    """While it is open, warnings are plain sentences. On closing, it prints `posterior`."""

    def __init__(self, wants_json: bool) -> None:
        super().__init__()
        self.posterior: Posterior | None = None
        self._wants_json = wants_json

    def __enter__(self) -> "Reporter":
        self.callback(self._print_result)
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", JabcWarning)
        warnings.showwarning = self._print_warning
        if self._wants_json:
            # Whatever the user's own code prints must not spoil the JSON.
            self.enter_context(contextlib.redirect_stdout(sys.stderr))
        return self

    def _print_warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._wants_json or not issubclass(category, Caution):
            print(f"jabc: warning: {message}", file=sys.stderr)

    def _print_result(self) -> None:
        if self.posterior is not None:
            print(as_json(self.posterior) if self._wants_json else self.posterior)
