"""A posterior as a table and a few sentences."""

import dataclasses
import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jabc._util.errors import JabcWarning
from jabc._util.text import aligned, printable
from jabc.core import tolerances
from jabc.numerics import statistics
from jabc.results import angles

if TYPE_CHECKING:
    from jabc.results.posterior import Posterior

_LOW_ESS = 100
_REASONS = {
    "stable": "the posterior stopped changing as the tolerance fell.",
    "collapsed": (
        "the simulator has no noise, and the particles have closed in on its best fit. Their spread"
        " reflects the tolerance, not the uncertainty of the data."
    ),
    "prior_ratio": "the posterior's largest ratio to the prior stopped rising.",
    "hellinger": "no marginal changed much in the last generation.",
    "exact_match": "the tolerance reached zero: every particle matches the observed summary.",
    "tolerance_floor": "the tolerance cannot fall: no simulation came closer than it.",
    "target_tolerance": "the tolerance asked for was reached.",
    "outmatched": "another model's evidence is far higher.",
    "schedule_end": "the list of tolerances is finished.",
    "acceptance_rate": "too few simulations were accepted to go on.",
    "stalled": "almost no simulation came within the next tolerance.",
    "max_generations": "the limit on generations was reached.",
    "max_simulations": "the budget of simulations is spent.",
    "max_seconds": "the time is up.",
    "interrupted": "it was interrupted; this is the last complete generation.",
}
_LIKELIHOOD_REASONS = {
    "adapted": "the mixture was adapted to the posterior, and its fresh draws are made.",
    "max_simulations": "the budget of likelihood calls is spent.",
    "max_seconds": "the time is up.",
    "interrupted": "it was interrupted.",
    "stalled": "the temperature rose too slowly.",
}
_LEARNED_REASONS = {
    "max_simulations": "the budget is spent.",
    "exact_match": "the budget is spent. Every particle matches the observed data exactly.",
    "interrupted": "it was interrupted; this is the last round's rough posterior.",
    "max_seconds": "the time is up.",
}


def _has_likelihood(posterior: "Posterior") -> bool:
    return posterior.settings.get("sampler") == "aais"


def _has_few_particles(posterior: "Posterior") -> bool:
    """Whether a run chose its own tolerances from too few particles to do so reliably."""
    settings = posterior.settings
    is_adaptive = not str(settings.get("schedule", "Fixed")).startswith("Fixed")
    return is_adaptive and settings.get("num_particles") in range(_LOW_ESS + 1)


class Caution(JabcWarning):
    """A warning that the printed table repeats."""


def annotated(
    posterior: "Posterior", *, notes: Iterable[str] = (), warnings: Iterable[str] = (), **found: Any
) -> "Posterior":
    """With more diagnostics. The table prints the notes; the warnings are raised as well."""
    diagnostics = posterior.diagnostics | found
    for name, sentences in (("notes", notes), ("warnings", warnings)):
        if joined := [*diagnostics.get(name, ()), *sentences]:
            diagnostics[name] = joined
    return dataclasses.replace(posterior, diagnostics=diagnostics)


def cautions(posterior: "Posterior") -> list[str]:
    """What a reader must know before trusting the numbers."""
    found = [str(each) for each in posterior.diagnostics.get("warnings", ())]
    if posterior.ess < _LOW_ESS - 1e-6:
        cures = {"infer": "Raise max_simulations", "estimator": "Train on more simulations"}
        found.append(
            f"The effective sample size is low ({posterior.ess:.3g}), so these figures are noisy."
            f" {cures.get(str(posterior.settings.get('sampler')), 'Use more particles')}."
        )
    elif _has_few_particles(posterior):
        found.append(
            f"With only {posterior.settings['num_particles']} particles, a run can stop too early"
            " or miss a mode, and these figures are noisy. Use more particles."
        )
    if posterior.num_failed and _has_likelihood(posterior):
        found.append(
            f"The log-likelihood was NaN in {posterior.num_failed:,} of"
            f" {posterior.num_simulations:,} calls. The posterior and the evidence take the"
            " likelihood to be zero there; return -inf if that is meant."
        )
    elif posterior.num_failed:
        found.append(
            f"{posterior.num_failed:,} of {posterior.num_simulations:,} simulations failed (NaN,"
            " infinity or an error) and were rejected. That biases the posterior away from the"
            " parameters at which they fail."
        )
    history = posterior.history
    if posterior.stop_reason == "tolerance_floor" and history and history[-1].acceptance_rate == 1:
        found.append(
            "Every simulation had the same distance, so this is only the prior. Check that the"
            " distance tells near misses from far ones."
        )
    return found


def _row(
    label: str, values: np.ndarray, weights: np.ndarray, circle: angles.Circle | None
) -> list[str]:
    """One parameter's statistics, each rounded at the sd's third significant digit."""
    mean, spread = statistics.mean(values, weights), statistics.std(values, weights)
    if circle is not None:
        mean, spread = circle.mean(values, weights), circle.std(values, weights)
        label, values = f"{label} (angle)", circle.unwrap(values, weights)
    quantiles = statistics.quantile(values, weights, [0.025, 0.5, 0.975])

    def show(number: float) -> str:
        if not 0 < spread < math.inf:
            return f"{number:.7g}"
        place = math.floor(math.log10(spread)) - 2
        if -9 < place < 4:
            return f"{number:z.{max(-place, 0)}f}"
        leading = math.floor(math.log10(max(abs(number), spread)))
        return f"{number:.{min(leading - place, 16)}e}"

    ends = [str(int(each)) if values.dtype.kind in "iub" else show(each) for each in quantiles]
    return [printable(label), show(mean), show(spread), *ends]


def _table(posterior: "Posterior") -> list[str]:
    rows = [["parameter", "mean", "sd", "2.5%", "median", "97.5%"]]
    circles = angles.recorded(posterior.diagnostics)
    for label, values in statistics.columns(posterior.particles):
        rows.append(_row(label, values, posterior.weights, circles.get(label)))
    return aligned(rows)


def learning_error(posterior: "Posterior") -> str | None:
    """What stands in place of the ESS where the particles come from networks, or else None."""
    found = posterior.diagnostics
    is_rough = posterior.stop_reason == "interrupted"
    is_learned = posterior.settings.get("sampler") in ("infer", "estimator")
    if not is_learned or found.get("particles") == "nearest":
        return None
    if (error := found.get("learning_error")) is None:
        return "The learning's error is unknown." if is_rough or "learned_from" in found else None
    return f"The learning's estimated error is {error:.2f} posterior sds."


def figures(posterior: "Posterior") -> list[str]:
    """Sentences on the run: its sample size, its cost, its evidence and why it stopped."""
    lines = [
        learning_error(posterior)
        or f"Effective sample size {posterior.ess:,.0f}, of {len(posterior.weights):,} particles."
    ]
    call = "likelihood call" if _has_likelihood(posterior) else "simulation"
    counts = {"generation": len(posterior.history), call: posterior.num_simulations}
    work = " and ".join(f"{n:,} {noun}{'s' * int(n != 1)}" for noun, n in counts.items() if n)
    if posterior.tolerance is not None:
        tolerance = tolerances.text(posterior.tolerance)
        lines.append(f"Tolerance {tolerance}{', after ' * bool(work)}{work}.")
    elif work:
        lines.append(f"The run took {work}.")
    if posterior.log_evidence is not None:
        error = posterior.log_evidence_error
        margin = "" if error is None else f" ± {error:.3f}"
        lines.append(f"Log evidence {posterior.log_evidence:.3f}{margin}.")
    if posterior.stop_reason is not None:
        special = {"aais": _LIKELIHOOD_REASONS, "infer": _LEARNED_REASONS}
        reasons = special.get(str(posterior.settings.get("sampler")), _REASONS)
        words = reasons.get(posterior.stop_reason, f"its rule {posterior.stop_reason!r} was met.")
        lines.append(f"Stopped because {words}")
    if (p_value := posterior.diagnostics.get("misfit_p_value")) is not None:
        lines.append(f"The test for a misfit of the model gives p = {p_value:.2g}.")
    return lines + _tolerance_error(posterior)


def _tolerance_error(posterior: "Posterior") -> list[str]:
    if (error := posterior.diagnostics.get("tolerance_error")) is not None:
        about = f"about {error:.{1 if error >= 1 else 2}f}"
        size = "under 0.1" if error < 0.1 else about if error < 10 else "over 10"
        return [f"The tolerance's estimated error is {size} posterior sds."]
    is_abc = posterior.settings.get("sampler") in ("pmc", "smc", "mcmc", "rejection")
    if not is_abc or posterior.stop_reason == "collapsed" or not np.any(posterior.tolerance):
        return []
    return [
        "The tolerance's error is unknown: the posterior may be too wide, too narrow or displaced."
    ]


def describe(posterior: "Posterior") -> str:
    sentences = figures(posterior)
    sentences += [f"Note: {each}" for each in posterior.diagnostics.get("notes", ())]
    sentences += [f"Warning: {each}" for each in cautions(posterior)]
    return "\n".join([*_table(posterior), "", *(textwrap.fill(each, 88) for each in sentences)])
