"""Adjustment by a learned conditional density."""

from dataclasses import dataclass

import numpy as np

from jabc.core.learners import Adjustment
from jabc.numerics.networks import conditional, training
from jabc.numerics.networks.mixtures import Mixtures, transport

_FEWEST_PARTICLES, _MAX_STEPS = 100, 4000


@dataclass(frozen=True)
class Density(Adjustment):
    """Adjustment by a neural posterior estimate, as `jabc.infer` makes it.

    A mixture density network learns q(θ | s) from the particles. Each particle then moves from the
    mixture at its own summary to the same place within the mixture at the observed one. The
    mixture's weights, means and covariances may vary in any smooth way, so a large tolerance and
    many summaries do less harm than under `Linear`. It needs several thousand particles, and leaves
    fewer than a hundred as they are.

    Example:
        >>> import numpy as np, jabc
        >>> theta, noise = np.random.default_rng(0).normal(size=(2, 1000, 1))
        >>> adjustment, summaries = jabc.adjustments.Density(), theta + 0.1 * noise
        >>> moved, weights = adjustment.apply(theta, np.ones(1000), summaries, np.ones(1))
        >>> mean = np.average(moved[:, 0], weights=weights)
        >>> print(f"{mean:.1f} ± {np.cov(moved.T, aweights=weights) ** 0.5:.1f}")
        1.0 ± 0.1
    """

    def apply(
        self,
        coordinates: np.ndarray,
        weights: np.ndarray,
        summaries: np.ndarray,
        observed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        if len(weights) < _FEWEST_PARTICLES:
            return coordinates, weights
        # The particles are the only source of chance, as under any other adjustment.
        rng, is_held_out = np.random.default_rng(0), training.held_out(len(weights))
        density = conditional.fit(
            rng,
            conditional.Given(summaries),
            coordinates,
            weights,
            is_held_out,
            max_steps=_MAX_STEPS,
            design=conditional.Design(learning_rate=training.LEARNING_RATE),
        )

        def mixtures_of(rows: np.ndarray) -> Mixtures:
            return density.mixtures(conditional.Given(rows))

        moved, factors, _ = transport(
            rng, mixtures_of, summaries, coordinates, observed, is_held_out
        )
        return moved, weights * factors
