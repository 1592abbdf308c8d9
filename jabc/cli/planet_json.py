"""Planet fits in JSON's terms."""

from typing import Any

from jabc.cli.output import plain
from jabc.rv import _report, _summary
from jabc.rv._comparison import Comparison
from jabc.rv._data import Data
from jabc.rv._modes import Mode
from jabc.rv._result import Fit


def _numbers(values: _summary.Estimate | _summary.Limits | None) -> dict[str, Any] | None:
    return None if values is None else dict(zip(values._fields, plain(values), strict=True))


def _estimates(estimates: dict[str, _summary.Estimate]) -> dict[str, Any]:
    return {name: _numbers(each) for name, each in estimates.items()}


def _mode(mode: Mode) -> dict[str, Any]:
    instruments = _summary.instruments(mode)
    return {
        "share": mode.share,
        "ess": mode.posterior.ess,
        "planets": [_estimates(orbit) for orbit in _summary.orbits(mode)],
        "num_unconstrained": mode.num_unconstrained,
        "unconstrained": _numbers(_summary.limits(mode)),
        "instruments": {name: _estimates(each) for name, each in instruments.items()},
        "trend": _numbers(_summary.trend(mode)),
    }


def of_fit(fit: Fit) -> dict[str, Any]:
    return {
        "num_planets": int(fit.settings["num_planets"]),
        "epoch": plain(fit.settings["epoch"]),
        "priors": fit.settings.get("priors"),
        "modes": [_mode(mode) for mode in fit.modes()],
    }


def of_comparison(comparison: Comparison, data: Data) -> dict[str, Any]:
    probabilities, errors = comparison.probabilities, comparison.probability_errors
    models = [
        {
            "num_planets": count,
            "log_evidence": plain(fit.log_evidence),
            "log_evidence_error": plain(fit.log_evidence_error),
            "probability": plain(probabilities[count]),
            "probability_error": plain(errors[count]),
            "ess": fit.ess,
            "stop_reason": fit.stop_reason,
            "warnings": _report.cautions(fit, fit.modes()),
            **of_fit(fit),
        }
        for count, fit in comparison.items()
    ]
    return {"models": models, "verdict": " ".join(comparison._verdict()), "data": data._summary()}
