"""An estimator's posteriors, with their checks: of one data set, or of independent trials."""

import dataclasses
import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError
from jabc.backends import simulations
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core.model import Target
from jabc.core.prior import Params
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution
from jabc.learned.adjusting import is_possible
from jabc.neural import accuracy, checks, local, misfit, particles
from jabc.neural.accuracy import Errors, Neighbours, Statistics
from jabc.neural.amortised import Networks
from jabc.neural.particles import UNBLENDED, Contrasts, Draws, Estimate
from jabc.neural.proposal import Region, generator
from jabc.neural.refining import Assessed
from jabc.neural.storage import Trained
from jabc.numerics.networks.training import in_batches
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution, annotated
from jabc.samplers.aais.api import launch_aais
from jabc.samplers.aais.settings import make_settings

_NUM_PARTICLES, _MAX_BATCHES = 10_000, 4
# With fewer simulations at hand, a posterior is checked only by its networks' agreement.
_FEWEST_TO_CHECK = 500
# Each likelihood costs as much as all the trials do, so `aais` runs at a small size.
_PARTICLES_PER_PARAMETER, _NUM_DRAWS, _NUM_REPEATS, _MAX_COMPONENTS = 300, 2000, 2, 16
# Among so few parameters annealing seldom loses a mode, and the search would double the cost.
_FEW_PARAMETERS = 3
_NUM_REPLICAS, _NUM_EXAMPLES = 20_000, 256
# About how many numbers the networks must fit to give the score of one trial, for each parameter.
_FREEDOM = 3
_CURE = "Train on more simulations"
_OUTSIDE = (
    "The observed data lie outside the estimator's training set: they are farther from its"
    " simulations than any of those is from the others. The posterior is an extrapolation. Check"
    " the data's units and order, the simulator and the prior."
)


def _log_likelihoods(constants: tuple[Bundle[Networks], Array, Array], params: Params) -> Array:
    networks, trials, counts = constants
    return jax.vmap(networks.open().log_likelihood, (0, None, None))(params, trials, counts)


@jit
def log_likelihood_at(
    networks: Bundle[Networks], params: Params, trials: Array, counts: Array
) -> Array:
    return _log_likelihoods((networks, trials, counts), params)


def _log_likelihood(
    networks: Bundle[Networks], trials: Array, counts: Array, params: Params
) -> Array:
    return networks.open().log_likelihood(params, trials, counts)


class Posteriors:
    def __init__(self, trained: Trained) -> None:
        self._trained, self._networks = trained, trained.networks
        self._prior, self._arrangement = trained.networks.prior, trained.template.arrangement
        # Data sets often share their gaps, and the blend for those is then found once.
        self._estimate = functools.lru_cache(maxsize=4)(self._estimate_for)

    def _estimate_for(self, gaps: bytes) -> tuple[Estimate, misfit.Features]:
        """The blend for data with these gaps, and the features of simulations with the same."""
        is_missing, (_, _, networks, table, features, *_) = np.frombuffer(gaps, bool), self._trained
        npe, nle, region = networks.complete, networks.nle, Region(self._prior)
        is_enough = len(table.features) >= min(_FEWEST_TO_CHECK, len(features.learned))
        if is_missing.any():
            npe = networks.incomplete
            table = table._replace(features=np.where(is_missing, np.nan, table.features[:]))
            if is_enough:
                features = misfit.Features.of(npe, table.features)
            else:
                # Statistics of complete data are no guide to those of a part.
                blanks = {
                    n: getattr(features, n) * np.nan for n in ("numbers", "statistics", "tails")
                }
                features = features._replace(**blanks)
        nle = None if networks.success or table.failed_share > 0.01 else nle
        if is_enough:
            return Estimate.blended(np.random.default_rng(0), region, table, npe, nle), features
        contrasts = Contrasts(np.zeros((0, 1, 2)), np.zeros((0, 1), bool))
        return Estimate(region, table, npe, None, UNBLENDED, contrasts), features

    def of_one(self, key: Array, observed: np.ndarray) -> Posterior:
        rng, is_missing = generator(key), np.isnan(observed)
        estimate, features = self._estimate(is_missing.tobytes())
        region, table, npe, nle, powers, contrasts = estimate
        draws, notes = None, []
        if powers is not UNBLENDED:
            sizes = _NUM_PARTICLES, _MAX_BATCHES
            draws = particles.reweighted(rng, region, npe, nle, powers, observed, *sizes)
        if draws is None:
            points = npe.given(observed[None]).sample(rng, _NUM_PARTICLES)[0]
            draws = Draws(points, is_possible(self._prior, points).astype(float), "sampled")
        if not draws.weights.any():
            raise JabcError(f"The learned posterior lies outside the prior. {_OUTSIDE}")
        nearest = local.correction(rng, table, draws, observed)
        statistics = Statistics(rng, self._prior, draws := nearest or draws)
        errors, doubts = statistics.sampling_error, []
        if nearest:
            notes.append(checks.OVERRULED)
        else:
            scatter = accuracy.scatter(estimate, (None, None), statistics, observed)
            bias = Errors(*map(np.zeros_like, scatter))
            if len(contrasts.terms):
                bias = Neighbours.of(rng, estimate, observed).bias(statistics.modes)
            found = Assessed(estimate, draws, scatter, bias)
            errors, doubts = found.errors, list(checks.doubts(found, _CURE))
        own = misfit.Features.of(npe, observed[None])
        is_outside = _is_outside(features, own)
        posterior = annotated(
            self._posterior(draws, observed),
            notes=notes,
            warnings=[_OUTSIDE] * is_outside + doubts,
            **checks.findings(estimate, errors),
        )
        fit = misfit.check(features, own, misfit.Names.of(self._arrangement, self._prior))
        return annotated(posterior, **fit.findings()) if fit else posterior

    def _posterior(self, draws: Draws, observed: np.ndarray) -> Posterior:
        values, findings = (
            simulations.values_at(self._prior, draws.coordinates)[0],
            self._trained.findings,
        )
        posterior = Posterior(
            self._prior.unflatten(values),
            draws.weights,
            settings={"sampler": "estimator", "dtype": jnp.result_type(float).name},
            diagnostics={"particles": draws.kind, "num_stored": findings["num_stored"]},
        )
        if count := int(np.isnan(observed).sum()):
            note = (
                f"{count:,} of the {observed.size:,} observed values {'are' if count > 1 else 'is'}"
            )
            posterior = annotated(posterior, notes=[f"{note} missing."], num_missing=count)
        return annotated(posterior, warnings=findings["warnings"])

    def of_trials(self, key: Array, networks: Bundle[Networks], trials: np.ndarray) -> Posterior:
        rng, prior = generator(key), self._prior
        trials = trials[~np.isnan(trials[:, ~self._trained.never_seen]).all(axis=1)]
        # Counts repeat. The rest is padded, so that few sizes are compiled.
        distinct, counts = np.unique(trials, axis=0, return_counts=True)
        size = 16 if len(distinct) <= 16 else 2 ** math.ceil(math.log2(max(len(distinct), 64)))
        counts = np.pad(counts, (0, size - len(counts))).astype(trials.dtype)
        padded = distinct[np.arange(size) % len(distinct)], counts
        sizes = (
            _PARTICLES_PER_PARAMETER * (1 + prior.dimension),
            _NUM_DRAWS,
            _NUM_REPEATS,
            _MAX_COMPONENTS,
        )
        target = Target(prior, jax.tree_util.Partial(_log_likelihood, networks, *padded))
        settings, execution = (
            make_settings(prior, *sizes, None),
            Execution(Budget(), progress=False),
        )
        with warnings.catch_warnings(action="ignore", category=Caution):
            searches = prior.dimension > _FEW_PARAMETERS
            sampled = launch_aais(key, target, settings, None, None, execution, searches=searches)
        count = len(sampled.weights)
        values = np.hstack(
            [sampled.particles[site.name].reshape(count, -1) for site in prior.sites]
        )
        coordinates = simulations.coordinates_of(prior, values, unconstrained=True)
        draws = Draws(coordinates, sampled.weights, "reweighted")
        statistics = Statistics(rng, prior, draws, max_draws=1024)
        params = prior.unflatten(simulations.values_at(prior, statistics.coordinates)[0])
        members = map(bundle, self._networks.members())
        terms = np.array([in_batches(_log_likelihoods, (x, *padded), params, 128) for x in members])
        terms = np.nan_to_num(terms - terms.mean(axis=0))
        # Every network saw the same simulations, and their noise adds up over the trials.
        rows = self._trained.findings["effective_rows"]
        shared = math.sqrt(_FREEDOM * prior.dimension * len(trials) / rows)
        scatter = statistics.scatter(terms) if len(terms) > 1 else statistics.sampling_error
        scatter = scatter._replace(means=np.hypot(scatter.means / len(terms) ** 0.5, shared))
        errors = accuracy.in_quadrature([scatter, statistics.sampling_error])
        doubts = checks.large_errors(errors, Errors(*map(np.zeros_like, errors)), _CURE)
        posterior = annotated(
            self._posterior(draws, trials),
            warnings=[*sampled.diagnostics.get("warnings", ()), *(map(_for_trials, doubts))],
            learning_error=errors.of_moments,
            mode_share_error=errors.of_shares,
            num_trials=len(trials),
        )
        if self._networks.uses_nle and sampled.log_evidence is not None:
            error = math.hypot(sampled.log_evidence_error or 0, np.std(terms.mean(axis=1)))
            error = math.hypot(error, shared * len(trials) ** 0.5)
            posterior = dataclasses.replace(
                posterior, log_evidence=sampled.log_evidence, log_evidence_error=error
            )
        fit = self._fit_of_trials(rng, draws, trials)
        return annotated(posterior, **fit.findings()) if fit else posterior

    def _fit_of_trials(
        self, rng: np.random.Generator, draws: Draws, trials: np.ndarray
    ) -> misfit.Misfit | None:
        """Against trials that the NLE makes at a central draw."""
        nle = self._networks.nle
        if nle is None or not self._networks.uses_nle:
            return None
        points = rng.choice(draws.coordinates, 256, p=draws.weights / draws.weights.sum())
        gaps = np.abs(points[:, None] - points) / np.maximum(points.std(axis=0), 1e-30)
        centre = points[np.argmin(np.median(gaps.sum(axis=2), axis=1))]
        examples = self._trained.reference.features[:_NUM_EXAMPLES]
        replicas = nle.emulate(rng, np.tile(centre, (_NUM_REPLICAS, 1)), examples)[:, nle.columns]
        names = np.array(misfit.number_names(self._arrangement, "trials[:]"))[nle.columns]
        return misfit.of_trials(replicas, trials[:, nle.columns], names.tolist())


def _for_trials(doubt: str) -> str:
    return doubt.replace("independently trained networks disagree", "errors add up over the trials")


def _is_outside(simulated: misfit.Features, observed: misfit.Features) -> bool:
    for table, row in zip(simulated[:2], observed[:2], strict=True):
        is_known = np.isfinite(row[0]) & np.isfinite(table).all(axis=0)
        if is_known.any() and checks.is_outside(table[:, is_known], row[0, is_known]):
            return True
    return False
