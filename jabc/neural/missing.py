"""Training a posterior for data with missing values, on simulations with values taken out."""

import math

import numpy as np

from jabc.core.measure import Arrangement
from jabc.neural import embeddings, statistics
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import NeuralPosterior
from jabc.neural.training_set import TrainingSet
from jabc.numerics import rows
from jabc.numerics.networks import conditional
from jabc.numerics.networks.warp import Warp

# A simulation is used several times, with other gaps, within these limits.
_MAX_COPIES, _MAX_ROWS, _MAX_NUMBERS = 8, 100_000, 2e7
_NUM_MASKS = 20_000


def _masks(rng: np.random.Generator, arrangement: Arrangement, count: int) -> np.ndarray:
    """Gaps (n, f) as data have them: scattered, in runs, in whole rows, or in whole arrays."""
    shares, kinds, parts = rng.random((count, 1)) ** 1.5, rng.integers(0, 6, (count, 1)), []
    # A run at the end is padding.
    starts = np.where(kinds == 4, 1, rng.random((count, 1))) * (1 - shares)
    for index, shape in enumerate(arrangement.shapes):
        size, length = math.prod(shape), (*shape, 1)[0]
        places = (np.arange(size) + 0.5) / size
        in_rows = np.repeat(
            rng.random((count, length), np.float32) < shares, size // max(length, 1), 1
        )
        is_gone = np.select(
            [kinds == 2, (kinds == 3) | (kinds == 4), (kinds == 5) & (len(arrangement.shapes) > 1)],
            [in_rows, (places > starts) & (places < starts + shares), rng.random((count, 1)) < 0.5],
            rng.random((count, size), np.float32) < shares,
        )
        parts.append(
            is_gone
            & (index not in arrangement.booleans or size == 1 or shape != arrangement.shapes[0][:1])
        )
    masks = np.hstack(parts)
    # Complete data have a network of their own.
    masks[np.arange(count), rng.integers(0, arrangement.size, count)] |= ~masks.any(axis=1)
    return masks


def _embedding(complete: Embedding) -> Embedding:
    """The same fixed parts. A network that is trained would double the time."""
    arrangement = complete.arrangement
    parts = (
        complete.parts
        or embeddings.by_name(arrangement).get("series", Embedding(arrangement)).parts
    )
    is_long = bool(statistics.series(arrangement, np.zeros((1, arrangement.size))))
    return Embedding(arrangement, (*parts, *["gaps"] * is_long))


def train(
    rng: np.random.Generator, table: TrainingSet, complete: Embedding, warp: Warp, max_steps: int
) -> NeuralPosterior:
    """`warp` is the complete data's NPE's, of the parameters."""
    count, size = table.features.shape
    total = int(min(_MAX_COPIES * count, _MAX_ROWS, max(_MAX_NUMBERS / size, min(count, 5000))))
    index = np.resize(rng.permutation(count), total)
    masks = _masks(rng, complete.arrangement, int(min(_NUM_MASKS, _MAX_NUMBERS / size)))
    chosen = rng.integers(len(masks), size=total)
    features = rows.Streamed(
        lambda own: np.where(masks[chosen[own]], np.nan, table.features[index[own]]), total
    )
    embedding = _embedding(complete)
    typical = embedding.with_gaps(table.features[rows.thinned(table.features, 1e6, 32)])
    embedding = embedding._replace(fill=np.median(np.nan_to_num(typical), axis=0))
    examples = table.coordinates[index], table.importance[index], table.is_held_out[index]
    given = embedding.of_table(features)
    density = conditional.fit(rng, given, *examples, max_steps=max_steps, target=warp, fewest=2)
    return NeuralPosterior(embedding, density)
