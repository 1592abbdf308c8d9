"""Tables of simulations as a network learns from them: an importance sample of the prior."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util.errors import JabcError, warn
from jabc.backends import simulations
from jabc.core.prior import Prior
from jabc.core.simulation_table import SimulationTable
from jabc.neural.proposal import Region, log_prior_at
from jabc.numerics import rows
from jabc.numerics.rows import Matrix
from jabc.numerics.statistics import effective_size

_MAX_HELD_OUT = 5000
_NEGLIGIBLE = 1e-3
_FEWEST_TO_TRAIN, _ROWS_PER_PARAMETER, MAX_DIMENSION = 400, 40, 64
_NUM_PRIOR_DRAWS = 20_000
# A Kolmogorov distance of so many standard errors comes by chance once in ten million times.
_CHANCE = 2.9
# Beyond this distance from the prior a table is refused, and before it there is a warning.
_FAR_FROM_PRIOR, _LEAST_COVER = 0.1, 0.85


def fewest_rows(prior: Prior) -> int:
    return max(_FEWEST_TO_TRAIN, _ROWS_PER_PARAMETER * prior.dimension)


class TrainingSet(NamedTuple):
    """The good simulations within a region.

    Attributes:
        coordinates: The parameters (n, d), unconstrained.
        features: The flattened data (n, f).
        importance: The importance weights (n,).
        is_held_out: Which rows are kept out of training.
        failed_share: The share of the simulations in the region that failed, and are left out.
        boundary_share: The share of the weight that rounding has put on the prior's boundary,
            where no density describes it.
        embedded: Keeps the parts of embeddings that have been computed for these features.
    """

    coordinates: np.ndarray
    features: Matrix
    importance: np.ndarray
    is_held_out: np.ndarray
    failed_share: float = 0.0
    boundary_share: float = 0.0
    embedded: dict[str, Matrix] | None = None

    @property
    def has_boundary_mass(self) -> bool:
        return self.boundary_share > _NEGLIGIBLE

    def take(self, indices: np.ndarray) -> "TrainingSet":
        return self._replace(
            coordinates=self.coordinates[indices],
            features=rows.take(self.features, indices),
            importance=self.importance[indices],
            is_held_out=self.is_held_out[indices],
            embedded={},
        )

    def subset(self, rng: np.random.Generator, size: int) -> "TrainingSet":
        """With all the held-out rows, as long as they are at most half."""
        tests, others = (rng.permutation(np.flatnonzero(self.is_held_out == x)) for x in (1, 0))
        return self.take(np.sort(np.concatenate([tests[: size // 2], others])[:size]))


def held_out(size: int) -> np.ndarray:
    return np.arange(size) % max(8, size // _MAX_HELD_OUT) == 0


class Stored(NamedTuple):
    """The rows of a user's table, with how densely they fall, over the prior's density."""

    coordinates: np.ndarray
    # Infinite outside the prior.
    rates: np.ndarray
    # The sum of prior / proposal over the rows.
    total: float = 0.0

    @classmethod
    def of(cls, rng: np.random.Generator, prior: Prior, table: SimulationTable) -> "Stored":
        """Refuses a table that cannot stand for this prior."""
        values = _values(prior, table)
        coordinates = simulations.coordinates_of(prior, values, unconstrained=True, rng=rng)
        is_outside = _is_outside(prior, values, coordinates)
        is_prior, log_density, log_weight = table._columns.origin
        if len(wrong := np.flatnonzero(is_outside & is_prior)):
            shown = {
                s.name: table.parameters[s.name][wrong[0]].tolist() for s in prior.sites if s.free
            }
            raise JabcError(
                f"{len(wrong):,} of the table's {len(table):,} rows have parameters outside the"
                f" prior, the first being row {wrong[0]:,}: {shown!s:.200}. Give the prior that"
                " they were drawn from; or select the rows within this one, as table[mask]."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = simulations.log_prior_of(prior, values) - log_density
            # Rounding is no change of prior, and a draw on the boundary has no density.
            gaps = np.where(np.isfinite(gaps) & (np.abs(gaps) > 1e-3 * is_prior), gaps, 0)
            weights = np.where(is_outside, 0, np.exp(np.clip(log_weight + gaps, -600, 300)))
        coordinates[is_outside] = 0
        _require_prior_draws(prior, coordinates, weights, table)
        _require_cover(weights)
        with np.errstate(divide="ignore"):
            return cls(coordinates, weights.sum() / weights, weights.sum())


def _values(prior: Prior, table: SimulationTable) -> np.ndarray:
    """The flattened parameters. Those that are constant or derived need not be given."""
    given, columns = table.parameters, []
    for site in prior.sites:
        own = given.get(site.name) if site.free else np.zeros((len(table), *site.shape))
        if own is None or own.shape[1:] not in (site.shape, site.shape or (1,)):
            shapes = {name: each.shape[1:] for name, each in given.items()}
            raise JabcError(
                f"The prior has {site.name!r} of shape {site.shape}, but the table's parameters"
                f" have shapes {shapes!s:.200}. Give the prior that they were drawn from."
            )
        columns.append(own.reshape(len(table), -1))
    return np.hstack(columns).astype(jnp.result_type(float))


def _is_outside(prior: Prior, values: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    found, log_prior = simulations.values_at(prior, np.nan_to_num(coordinates))
    typical = np.median(np.abs(values), axis=0)
    is_moved = (
        np.abs(found - values) > 1e-3 * (np.abs(values) + typical) + 1e-30
    ) & prior.is_random
    return np.isnan(coordinates).any(axis=1) | is_moved.any(axis=1) | (log_prior == -np.inf)


def _require_cover(weights: np.ndarray) -> None:
    """Rows from a small part of the prior, joined to others, would make that part count twice."""
    if weights.mean() + 4 * weights.std() / len(weights) ** 0.5 < _LEAST_COVER:
        raise JabcError(
            f"The mean of prior / proposal over the table is {weights.mean():.2g}, and not 1. So"
            " some rows come from a proposal or another prior that covers only a part of this"
            " prior, or log_proposal is not normalised. Leave those rows out; or give every row, as"
            " log_proposal, the density of the whole mixture that the table was drawn from."
        )


def _require_prior_draws(
    prior: Prior, coordinates: np.ndarray, weights: np.ndarray, table: SimulationTable
) -> None:
    """A network learns the posterior under whatever distribution its parameters have."""
    if not weights.any():
        raise JabcError("All the table's parameters are outside the prior.")
    draws = simulations.prior_draws(prior, jax.random.key(0), _NUM_PRIOR_DRAWS).coordinates
    step = len(weights) // (5 * _NUM_PRIOR_DRAWS) + 1
    own, shares = coordinates[::step], weights[::step] / weights[::step].sum()
    names = prior.coordinate_names
    if len(names) > 1:
        # Right marginals may still be wrongly tied to each other.
        names.append("the joint distribution")
        centre, spread = np.median(draws, axis=0), np.subtract(*np.quantile(draws, [0.75, 0.25], 0))
        scores = [np.tanh((each - centre) / (spread + 1e-30)) for each in (own, draws)]
        own, draws = (
            np.column_stack([x, z.sum(1)]) for x, z in zip((own, draws), scores, strict=True)
        )
    distances = []
    for column, expected in zip(own.T, draws.T, strict=True):
        # The far tails are left out, where rounding piles draws onto the boundary.
        edges = np.quantile(expected, np.linspace(0.01, 0.99, 99))
        edges = edges[np.abs(edges) < 12] if np.ptp(edges) > 24 > np.abs(edges).min() else edges
        masses = [
            np.bincount(np.searchsorted(edges, x), w, 100)
            for x, w in ((column, shares), (expected, None))
        ]
        distances.append(np.abs(np.cumsum(masses[0] - masses[1] / len(expected))).max())
    worst = int(np.argmax(distances))
    if distances[worst] < _CHANCE * (1 / effective_size(shares) + 1 / _NUM_PRIOR_DRAWS) ** 0.5:
        return
    cure = "Give the prior that they were drawn from, or their density as log_proposal."
    if table.log_proposal is not None or np.isfinite(table._columns.origin.log_density).all():
        cure = "Its proposal must be the density that they were drawn from, and cover the prior."
    message = (
        f"The table's parameters do not follow this prior: for {names[worst]}, the distribution"
        f" functions differ by {distances[worst]:.2f}. The posterior would be that of another"
        f" prior. {cure}"
    )
    if distances[worst] > _FAR_FROM_PRIOR:
        raise JabcError(message)
    warn(message)


class Pool(NamedTuple):
    """All the simulations at hand: first any stored ones, and then those of each round.

    Attributes:
        rounds: Each one's region, and its number of rows.
        stored_rates: Those of the first rows, which came from a table.
    """

    coordinates: np.ndarray
    features: Matrix
    is_good: np.ndarray
    rounds: Sequence[tuple[Region, int]]
    stored_rates: np.ndarray = np.zeros(0)

    def weights(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Prior / Σ (draws × proposal) within the region, so that regions need not nest.

        A table's proposal is known only at its own rows. So it is taken for as many draws from the
        prior as it is worth within the region, and its rows make up for the difference.
        Also returns the log prior.
        """
        log_prior, count = log_prior_at(region.prior, self.coordinates), len(self.stored_rates)
        factors = region.contains(self.coordinates, log_prior).astype(float)
        stored = factors[:count] / self.stored_rates
        worth = stored.sum() / np.sum(stored**2) if stored.any() else float(count)
        factors[:count] = worth * stored
        inside = np.flatnonzero(factors)
        rates = np.full(len(inside), worth)
        for own, size in self.rounds:
            rates += own.rate(size, self.coordinates[inside], log_prior[inside])
        factors[inside] /= np.maximum(rates, 1e-300)
        return factors, log_prior

    def within(self, region: Region) -> TrainingSet:
        weights, log_prior = self.weights(region)
        kept = np.flatnonzero((weights > 0) & self.is_good)
        failed_share = 1 - len(kept) / max(int(np.count_nonzero(weights)), 1)
        is_on_boundary = ~np.isfinite(log_prior[kept])
        boundary_share = np.average(is_on_boundary, weights=weights[kept]) if len(kept) else 0
        is_all = len(kept) == len(weights)
        return TrainingSet(
            self.coordinates[kept],
            self.features if is_all else rows.take(self.features, kept),
            weights[kept],
            held_out(len(kept)),
            failed_share,
            float(boundary_share),
            {},
        )
