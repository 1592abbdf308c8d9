"""Which networks an estimator gets, and for how long they train. Held-out simulations decide."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jabc.backends.simulations import prior_draws
from jabc.core.prior import Prior
from jabc.neural import estimators, missing
from jabc.neural.amortised import Networks
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import Learned, NeuralLikelihood, NeuralPosterior
from jabc.neural.particles import Contrasts
from jabc.neural.proposal import Region
from jabc.neural.training_set import Pool, TrainingSet, held_out
from jabc.numerics import rows
from jabc.numerics.networks import conditional
from jabc.numerics.networks.conditional import Conditional, Design, Given
from jabc.numerics.networks.warp import Warp
from jabc.numerics.ridge import is_gain
from jabc.results.progress import ProgressBar

STEPS, _FIRST_STEPS, _STEPS_FOR_GAPS = 6000, 4000, 2500
_POSTERIOR, _COMPACT = Design(max_components=24), Design(16, 1, 4, 512, 2.5)
_MAX_COMPACT_COLUMNS = 12
# Emulated data are many, and are worth this many times the steps.
_LONGER = 2.0
_EMULATED_ROWS, _EMULATED_NUMBERS = 150_000, 1e7
# In nats: an NLE that loses less than this is still the better likelihood, since it is normalised.
_WORSE = 0.1
# A larger table is worth more steps, by the root of its size, up to this factor.
_ORDINARY_ROWS, _MAX_EFFORT = 20_000, 3
_FEWEST_FAILURES = 5
_SHARPENINGS = 0, 0.025, 0.05, 0.075, 0.1


class Recipe:
    """A compact network is taken wherever it is no worse: a large one's wiggles spoil its
    gradients, and add up over many trials."""

    def __init__(
        self, rng: np.random.Generator, prior: Prior, table: TrainingSet, bar: ProgressBar
    ) -> None:
        self._rng, self._prior, self._table, self._bar = rng, prior, table, bar
        self._effort = float(
            np.clip((len(table.importance) / _ORDINARY_ROWS) ** 0.5, 1, _MAX_EFFORT)
        )
        self._warp = Warp.of(table.coordinates, prefers_linear=True)

    def networks(self, pool: Pool, choices: list[Embedding]) -> Networks:
        rng, prior, table, embedding = self._rng, self._prior, self._table, choices[0]
        if choices[1:]:
            self._bar.show_share("choosing an embedding", None)
            embedding = NeuralPosterior.best_of(rng, table, choices).embedding
        self._bar.show_share(f"training on {embedding}", None)
        rngs = rng.spawn(4)
        nle, (npe, has_stopped), success = estimators.side_by_side(
            [
                lambda: self._likelihood(rngs[0]),
                lambda: self._first_posterior(rngs[1], embedding),
                lambda: _success(rngs[2], pool),
            ]
        )
        gain, error = 0.0, math.inf
        if nle is not None:
            gain, error = Contrasts.of(rng, Region(prior), table, npe, nle).gain_of_likelihood()
        lessons, steps = table, 0 if has_stopped else STEPS * self._effort / 1.5
        is_few = len(table.importance) < _EMULATED_ROWS / 2 and not embedding.is_trained
        if nle is not None and is_few and success is None and gain > 2 * error:
            lessons, steps = _with_emulated(rng, prior, table, nle), _LONGER * STEPS
        self._bar.show_share("training for longer, and for missing values", None)
        embedding.of_table(lessons.features, lessons.embedded)
        # A step takes the longer, the more parameters there are.
        steps /= max(prior.dimension / 2, 1) ** 0.5
        longer = functools.partial(npe.anew, table=lessons, max_steps=int(steps), design=_POSTERIOR)
        tasks: list[Any] = [functools.partial(longer, own) for own in rng.spawn(2 * bool(steps))]
        gap_steps = int(self._effort * _STEPS_FOR_GAPS)
        tasks.append(lambda: missing.train(rngs[3], lessons, embedding, self._warp, gap_steps))
        *pair, incomplete = estimators.side_by_side(tasks)
        if pair:
            rival = npe._replace(density=pair[0].density.joined(pair[1].density))
            npe = self._sharpened(rival) if self._is_better(rival, npe, 2) else npe
        uses_nle = nle is not None and bool(gain + 2 * error > -_WORSE)
        limits = np.array([table.coordinates.min(axis=0), table.coordinates.max(axis=0)])
        return Networks(prior, npe, incomplete, nle, success, uses_nle, limits)

    def _is_better(self, one: Learned, other: Learned, least_score: float) -> bool:
        """By so many standard errors."""
        gains = np.clip(np.nan_to_num(one.scores(self._table) - other.scores(self._table)), -10, 10)
        shares = self._table.importance[self._table.is_held_out]
        return bool(is_gain(gains, shares / shares.sum(), least_score))

    def _sharpened(self, npe: NeuralPosterior) -> NeuralPosterior:
        """An average of networks is a little too wide, as is what an emulator has taught."""
        shares = self._table.importance[self._table.is_held_out]
        fits = [npe._replace(density=npe.density.sharpened(each)) for each in _SHARPENINGS]
        scores = np.array([each.scores(self._table) for each in fits])
        return fits[np.argmax(np.clip(np.nan_to_num(scores - scores[0]), -10, 10) @ shares)]

    def _first_posterior(
        self, rng: np.random.Generator, embedding: Embedding
    ) -> tuple[NeuralPosterior, bool]:
        """With whether more steps on the same rows would be of no use, or too costly."""
        steps = int(self._effort * STEPS) if embedding.is_trained else _FIRST_STEPS
        options: Any = {"target": self._warp, "design": _POSTERIOR, "fewest": 2}
        npe = NeuralPosterior.of(rng, self._table, embedding, steps, **options)
        if embedding.is_trained:
            return npe, True
        compact = npe.anew(rng, self._table, int(self._effort * STEPS), design=_COMPACT, fewest=2)
        return npe if self._is_better(npe, compact, 2) else compact, len(npe.density.networks) > 2

    def _likelihood(self, rng: np.random.Generator) -> NeuralLikelihood | None:
        table, steps = self._table, int(self._effort * STEPS)
        nle = NeuralLikelihood.of(rng, self._prior, table, steps, fewest=2)
        if nle is None or len(nle.columns) > _MAX_COMPACT_COLUMNS:
            return nle
        compact = nle.anew(rng, table, STEPS // 2, design=_COMPACT)
        if compact is None or self._is_better(nle, compact, 1):
            return nle
        # It is too small to overfit, and stopping early would add the held-out rows' noise.
        everything = table._replace(is_held_out=np.zeros_like(table.is_held_out))
        return nle.anew(rng, everything, steps, design=_COMPACT, fewest=2)


def _with_emulated(
    rng: np.random.Generator, prior: Prior, table: TrainingSet, nle: NeuralLikelihood
) -> TrainingSet:
    """A likelihood is often the easier to learn, and can then teach the posterior without end.

    Only real simulations are held out.
    """
    count = int(min(_EMULATED_ROWS, _EMULATED_NUMBERS / table.features.shape[1]))
    key = jax.random.key(rng.integers(2**31))
    coordinates = prior_draws(prior, key, count).coordinates
    features = nle.emulate(rng, coordinates, table.features[:1000])
    importance = table.importance / np.average(table.importance, weights=table.importance)
    return TrainingSet(
        np.vstack([table.coordinates, coordinates]),
        rows.stacked([table.features, features]),
        np.append(importance, np.ones(count)),
        np.append(table.is_held_out, np.zeros(count, bool)),
        embedded={},
    )


def _success(rng: np.random.Generator, pool: Pool) -> Conditional | None:
    inside = np.flatnonzero(np.isfinite(pool.stored_rates))
    if np.sum(~pool.is_good[inside]) < max(_FEWEST_FAILURES, 0.003 * len(inside)):
        return None
    targets = pool.is_good[inside, None].astype(pool.coordinates.dtype)
    examples = Given(pool.coordinates[inside]), targets, np.ones(len(inside)), held_out(len(inside))
    return conditional.fit(rng, *examples, max_steps=_STEPS_FOR_GAPS, may_be_discrete=True)
