"""A run so far."""

import dataclasses
from typing import Any

import numpy as np

from jabc.core.generation import Tally
from jabc.results.history import GenerationRecord

NO_DRAWS = Tally(*[0] * len(Tally._fields))


@dataclasses.dataclass(frozen=True)
class Run:
    """Replaced whole at each step, so that Ctrl-C always finds it consistent."""

    state: Any
    # Of `state.pending`, as Python integers.
    tally: Tally = NO_DRAWS
    history: tuple[GenerationRecord, ...] = ()

    @property
    def generation_tally(self) -> Tally:
        """With the earlier rounds, where a generation has several."""
        earlier = getattr(self.state, "earlier_counts", None)
        return self.tally if earlier is None else Tally(*np.add(earlier, self.tally).tolist())

    @property
    def num_simulations(self) -> int:
        past = sum(record.num_simulations for record in self.history)
        return past + self.generation_tally.simulations

    @property
    def num_failed(self) -> int:
        return sum(record.num_failed for record in self.history) + self.generation_tally.failed
