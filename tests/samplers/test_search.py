"""The search for lost modes, on NumPy likelihoods and a sample that has only the broad mode."""

import numpy as np
import pytest
from scipy import special, stats

from jabc.samplers.aais.atlas import Draws
from jabc.samplers.aais.search import Search, Terrain

DIMENSION, NARROW_WIDTH, HALF_WIDTH = 12, 0.4, 10
# As far from each other as from the prior's middle.
BROAD, NARROW = np.full(DIMENSION, 2.6), np.repeat([2.6, -2.6], [9, 3])
BROAD_MODES = {
    "stairs": lambda x: np.round(x, 1) - BROAD,
    "ripples": lambda x: x - BROAD + 0.05 * np.sin(40 * x),
    "skewed": lambda x: (x - BROAD) * (1 + 0.1 * np.tanh((x - BROAD) / 3)),
}


def log_terms(standardise, x):
    """Of the broad mode and of the narrow one, which have about the same mass."""
    broad, narrow = standardise(x), (x - NARROW) / NARROW_WIDTH
    return (
        -np.sum(broad**2, axis=1) / 2,
        -np.sum(narrow**2, axis=1) / 2 - DIMENSION * np.log(NARROW_WIDTH),
    )


def coordinates(x):
    return special.logit((x / HALF_WIDTH + 1) / 2)


def search_beside(standardise, rng):
    def evaluate(points):
        shares = special.expit(points)
        x = HALF_WIDTH * (2 * shares - 1)
        log_likelihood = np.logaddexp(*log_terms(standardise, x))
        return Draws(points, x, log_likelihood, np.log(shares * (1 - shares)).sum(axis=1))

    def log_proposals(draws):
        density = stats.multivariate_t(BROAD, df=16).logpdf(draws.values)
        return (density + DIMENSION * np.log(2 * HALF_WIDTH) + draws.log_prior)[:, None]

    terrain = Terrain(
        evaluate,
        lambda size: evaluate(rng.logistic(size=(int(min(size, 8000)), DIMENSION))),
        log_proposals,
        sites=[np.array([each]) for each in range(DIMENSION)],
        is_integer=np.zeros(DIMENSION, bool),
        epsilon=1e-7,
    )
    sample = evaluate(coordinates(rng.normal(BROAD, 1, (2000, DIMENSION))))
    log_evidence = DIMENSION * np.log((2 * np.pi) ** 0.5 / (2 * HALF_WIDTH))
    return Search(rng, terrain, sample, np.ones(2000), log_evidence, 20_000, is_strict=False)


def on_the_rim(standardise, rng):
    """A point beside the narrow mode, at which that adds only 6 to the log-likelihood."""
    apart, side = NARROW - BROAD, rng.normal(size=DIMENSION)
    side -= apart * (side @ apart) / (apart @ apart)
    line = NARROW + np.linspace(0, 8, 400)[:, None] * side / np.linalg.norm(side)
    broad, narrow = log_terms(standardise, line)
    return line[np.argmax(narrow - broad < 6)]


@pytest.mark.parametrize("shape", BROAD_MODES)
@pytest.mark.parametrize("seed", range(3))
def test_one_candidate_on_the_rim_of_a_basin_is_enough(shape, seed, monkeypatch):
    rng, standardise = np.random.default_rng(seed), BROAD_MODES[shape]
    search = search_beside(standardise, rng)

    def shells(size):
        x = np.clip(rng.normal(0, 2.6, (size, DIMENSION)), -9.9, 9.9)
        x = x[np.greater(*log_terms(standardise, x))]
        return coordinates(np.vstack([x, on_the_rim(standardise, rng)]))

    # Neither luck nor the known peak's mirror image may lead to the narrow mode.
    monkeypatch.setattr(search, "_shells", shells)
    monkeypatch.setattr(search, "_variations", lambda _: coordinates(BROAD[None]))
    with np.errstate(all="ignore"):
        search.run(np.zeros((0, DIMENSION)))
    (gap,) = search.weighty_gaps
    np.testing.assert_allclose(gap.point, coordinates(NARROW), atol=0.05)
