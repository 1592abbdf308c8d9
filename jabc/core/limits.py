"""Sizes that are refused at once, before they exhaust the memory."""

from jabc.core.errors import JabcError
from jabc.core.prior import Prior

MAX_PARTICLE_NUMBERS = 20_000_000


def require_room(prior: Prior, num_particles: int) -> None:
    if num_particles * prior.num_values > MAX_PARTICLE_NUMBERS:
        raise JabcError(
            f"{num_particles:,} particles of {prior.num_values:,} parameters exceed the limit of"
            f" {MAX_PARTICLE_NUMBERS:,} for their product. Use fewer particles."
        )
