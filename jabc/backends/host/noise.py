"""Whether a host simulator has noise, and fresh noise at every call."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jabc.backends.host.calls import Randomness
from jabc.backends.host.draws import Draws
from jabc.core.layout import Layout

_MAX_KEPT, _FEWEST_KEPT = 256, 32
# With few possible results, repeats can agree by chance, even many of them.
_FEWEST_DISTINCT = 5
_REPEATS, _DISCRETE_REPEATS = 3, 32

NO_NOISE = (
    "The simulator has no noise: with other random numbers it gave the same data. So the"
    " posterior's width reflects only the tolerance, and not the uncertainty of the data. Draw the"
    " data's noise from rng, and set no seed of your own (give another program"
    " rng.integers(2**31)). If no noise is meant, pass deterministic=True to HostSimulator."
)
REPEATED_NOISE = (
    "The simulator draws from a random generator of its own, or from a global one, and each copy"
    " on the workers starts from the same state. So its noise repeats, and the posterior may be"
    " wrong. Draw every random number from its first argument, rng (in SciPy, random_state=rng)."
)


class NoiseCheck:
    """Watches the calls of one run. It asks for a few more only if the simulator is suspect."""

    def __init__(self, layout: Layout, is_batched: bool, is_deterministic: bool) -> None:
        self._layout, self._is_batched = layout, is_batched
        self._is_settled, self._uses_rng = is_deterministic, False
        self._states: set[str] = set()
        # The first calls, with a digest of each draw's result.
        self._kept: list[tuple[Draws, list[bytes]]] = []
        self._num_kept = 0
        self._has_no_noise = self._repeats = False

    def findings(self) -> dict[str, Any]:
        if self._has_no_noise:
            return {"warnings": [NO_NOISE], "has_noise": False}
        return {"warnings": [REPEATED_NOISE] * self._repeats}

    def see(self, draws: Draws, results: list[Any], randomness: Randomness) -> None:
        uses_rng, states = randomness
        self._uses_rng |= uses_rng
        self._repeats |= not self._states.isdisjoint(states)
        self._states.update(states)
        width = len(draws) // len(results)
        for call, result in enumerate(results):
            if self._is_settled or self._num_kept >= _MAX_KEPT:
                return
            own = draws.part(call * width, (call + 1) * width)
            if digests := self._digests(own, result):
                self._kept.append((own, digests))
                self._num_kept += width

    def _digests(self, draws: Draws, result: Any) -> list[bytes] | None:
        """None for a result that is not a data set, which is reported elsewhere."""
        try:
            leaves = self._layout.arrays(result, (len(draws),) if self._is_batched else ())
        except Exception:
            return None
        rows = np.hstack([leaf.reshape(len(draws), -1) for leaf in leaves])
        return [hashlib.sha1(row.tobytes()).digest() for row in rows]

    def settle(
        self, call: Callable[[Draws], Any], room: float, is_collapsing: bool = False
    ) -> None:
        """Repeat some calls with other random numbers, within `room`, until one differs."""
        is_suspect = is_collapsing or not self._uses_rng
        if self._is_settled or not is_suspect or self._num_kept < _FEWEST_KEPT:
            return
        num_distinct = len({digest for _, digests in self._kept for digest in digests})
        if num_distinct < _FEWEST_DISTINCT:
            return
        is_plain = num_distinct > 0.9 * self._num_kept and not self._uses_rng
        wanted = _REPEATS if is_plain else _DISCRETE_REPEATS
        # One call for each result comes first, since a common one may be a certain one.
        firsts = {digests[0]: index for index, (_, digests) in enumerate(self._kept)}
        for index in dict.fromkeys([*firsts.values(), *range(len(self._kept))]):
            draws, digests = self._kept[index]
            if (room := room - len(draws)) < 0:
                return
            result = call(dataclasses.replace(draws, seeds=~draws.seeds))
            wanted -= len(draws)
            is_same = self._digests(draws, result) == digests
            if not is_same or wanted <= 0:
                self._is_settled, self._has_no_noise = True, is_same
                return
