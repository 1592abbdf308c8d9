"""The error of the final estimate, and the further networks that a large one calls for."""

from typing import Any, NamedTuple

import numpy as np

from jabc.neural import accuracy, estimators
from jabc.neural.accuracy import Errors, Neighbours, Statistics
from jabc.neural.estimators import FINAL_STEPS, ROUGH_STEPS, Learned
from jabc.neural.particles import Draws, Estimate
from jabc.numerics.networks import training

# Beyond this scatter of the moments, or of a mode's share, one or two networks are too few.
_SCATTERED, _SCATTERED_SHARE = 0.2, 0.07
# An estimator with a lower power has too little say to be worth more networks.
_LEAST_POWER = 0.3


class Assessed(NamedTuple):
    """An estimate, its particles, and their errors of either kind."""

    estimate: Estimate
    draws: Draws
    scatter: Errors
    bias: Errors

    @classmethod
    def of(
        cls, rng: np.random.Generator, estimate: Estimate, draws: Draws, observed: np.ndarray
    ) -> "Assessed":
        statistics = Statistics(rng, estimate.region.prior, draws)
        # A network that took all the steps has no peer, so a brief one is compared with it.
        peers = _retrained(rng, estimate, fewer_than=2, max_steps=ROUGH_STEPS)
        scatter = accuracy.scatter(estimate, peers, statistics, observed)
        bias = Neighbours.of(rng, estimate, observed).bias(statistics.modes)
        return cls(estimate, draws, scatter, bias)

    @property
    def errors(self) -> Errors:
        return accuracy.in_quadrature([self.scatter, self.bias])


def refined(
    rng: np.random.Generator, estimate: Estimate, draws: Draws, observed: np.ndarray
) -> Assessed:
    """The estimate as it is, or with about twice the networks if it has few and they scatter."""
    found = Assessed.of(rng, estimate, draws, observed)
    if found.scatter.of_moments < _SCATTERED and found.scatter.of_shares < _SCATTERED_SHARE:
        return found
    if training.is_overdue():
        return found
    more = _retrained(rng, estimate, fewer_than=3, max_steps=FINAL_STEPS)
    if not any(more):
        return found
    npe, nle = (
        own._replace(density=own.density.joined(new.density)) if new else own
        for own, new in zip(estimate.estimators, more, strict=True)
    )
    estimate = Estimate.blended(rng, estimate.region, estimate.table, npe, nle)
    return Assessed.of(rng, estimate, estimate.draws(rng, observed), observed)


def _retrained(
    rng: np.random.Generator, estimate: Estimate, fewer_than: int, max_steps: int
) -> list[Any]:
    """For the NPE and the NLE: new networks if it has a say and too few of them, or else None."""

    def train(own: np.random.Generator, estimator: Learned | None, power: float) -> Any:
        if not estimator or power < _LEAST_POWER or len(estimator.density.networks) >= fewer_than:
            return None
        return estimator.anew(own, estimate.table, max_steps)

    cases = zip(rng.spawn(2), estimate.estimators, estimate.powers, strict=True)
    return estimators.side_by_side([lambda case=case: train(*case) for case in cases])
