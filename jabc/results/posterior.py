"""What every sampler returns."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import numpy as np

from jabc.core.arguments import random_key, whole_number
from jabc.core.bundle import set_field
from jabc.core.errors import JabcError
from jabc.results import resampling, statistics, wording
from jabc.results.history import GenerationRecord


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Weighted particles, as NumPy arrays. Print it for a table. Every statistic is weighted.

    Attributes:
        particles: Each parameter's values, particle axis first.
        weights: Positive, and summing to one.
        tolerance: The largest distance accepted.
        num_simulations: Every call of the simulator.
        num_failed: The draws rejected because their simulation failed.
        log_evidence: The natural log of P(distance ≤ tolerance) under the prior.
        log_evidence_error: Its standard error.
        stop_reason: A short, stable code, which the table puts in words.
        history: A record of each generation.
        settings: The sampler and its choices, as text and numbers.
    """

    particles: dict[str, np.ndarray]
    weights: np.ndarray
    _: KW_ONLY
    tolerance: float | None = None
    num_simulations: int = 0
    num_failed: int = 0
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    stop_reason: str | None = None
    history: tuple[GenerationRecord, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        weights = np.asarray(self.weights, float)
        if weights.ndim != 1 or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise JabcError(
                "weights must be a vector of finite numbers, none negative, not all zero."
            )
        particles = {name: np.asarray(values) for name, values in self.particles.items()}
        for name, values in particles.items():
            if values.shape[:1] != weights.shape:
                raise JabcError(
                    f"particles[{name!r}] has shape {values.shape}, but there are {weights.size}"
                    " weights. Put the particle axis first."
                )
        keep = weights > 0
        set_field(self, "particles", {name: values[keep] for name, values in particles.items()})
        total = weights[keep].sum()
        # Weights that are normalised already keep their bits.
        set_field(self, "weights", weights[keep] / (1 if abs(total - 1) < 1e-13 else total))

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return float(1 / np.sum(self.weights**2))

    def mean(self) -> dict[str, Any]:
        return {name: statistics.mean(each, self.weights) for name, each in self.particles.items()}

    def std(self) -> dict[str, Any]:
        return {name: statistics.std(each, self.weights) for name, each in self.particles.items()}

    def quantile(self, levels: Any) -> dict[str, Any]:
        """Each parameter's quantiles at one level or several, which are then the first axis."""
        if not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
            raise JabcError(f"Quantile levels must lie between 0 and 1, not {levels!r}.")
        return {
            name: statistics.quantile(each, self.weights, levels)
            for name, each in self.particles.items()
        }

    def sample(self, key: jax.Array, n: int, *, smooth: bool = False) -> dict[str, np.ndarray]:
        """`n` draws of equal weight.

        With `smooth`, each moves a little towards a neighbouring particle, so that none repeats.
        Integers, bounds and any other convex constraint are kept.
        """
        rng = np.random.default_rng(np.asarray(jax.random.key_data(random_key(key))))
        rows = resampling.resample(rng, self.weights, whole_number("n", n, minimum=0))
        if smooth:
            return resampling.smooth(rng, self.particles, self.weights, rows)
        return {name: values[rows] for name, values in self.particles.items()}

    def __repr__(self) -> str:
        return wording.describe(self)
