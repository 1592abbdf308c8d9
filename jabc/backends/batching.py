"""How many simulations run at once."""

import math
from typing import Any

from jabc.core.arguments import whole_number

_SMALLEST, _LARGEST = 100, 8192


def choose_batch_size(
    requested: Any, num_particles: int, max_simulations: float = math.inf, exact_total: int = 0
) -> int:
    """A few populations: enough to fill the cores, yet half a batch is wasted in each generation.

    A run of exactly `exact_total` draws wastes none, so it takes a large divisor of that.
    """
    if requested is not None:
        return int(min(whole_number("batch_size", requested), max_simulations))
    if exact_total:
        largest = min(exact_total, _LARGEST)
        divisors = (size for size in range(largest, largest // 8, -1) if exact_total % size == 0)
        return next(divisors, largest)
    # A divisor of the first generation's usual five populations.
    first_draws = 5 * num_particles
    size = math.ceil(first_draws / max(2, math.ceil(first_draws / _LARGEST)))
    if max_simulations < 20 * size:
        size = min(size, num_particles)
    return int(min(max(size, _SMALLEST), max_simulations))
