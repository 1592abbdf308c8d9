"""What a result remembers of each generation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class GenerationRecord:
    """One generation, on its own: its particles and ESS are without recycling.

    `quantile` is one over the largest density ratio to the generation before, or NaN if the run
    had no use for it. `tolerance` is as in `Posterior`. `temperature` is the power of the
    likelihood that the weights hold, from 0 to 1, or None for ABC. `aais` has no tolerance
    and no acceptance rate, and keeps an equal-weight resample of the generation's draws.
    """

    tolerance: Any
    num_simulations: int
    num_failed: int
    acceptance_rate: Any
    ess: float
    quantile: float
    particles: dict[str, np.ndarray] = field(repr=False)
    weights: np.ndarray = field(repr=False)
    temperature: float | None = None
