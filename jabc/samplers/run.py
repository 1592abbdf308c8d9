"""A run so far."""

import dataclasses
from typing import Any

from jabc.core.generation import Tally
from jabc.results.history import GenerationRecord

NO_DRAWS = Tally(*[0] * len(Tally._fields))


@dataclasses.dataclass(frozen=True)
class Run:
    """Replaced whole at each step, so that Ctrl-C always finds it consistent."""

    state: Any
    # Of the pending generation, as Python integers.
    tally: Tally = NO_DRAWS
    history: tuple[GenerationRecord, ...] = ()

    @property
    def num_simulations(self) -> int:
        return sum(record.num_simulations for record in self.history) + self.tally.simulations

    @property
    def num_failed(self) -> int:
        return sum(record.num_failed for record in self.history) + self.tally.failed
