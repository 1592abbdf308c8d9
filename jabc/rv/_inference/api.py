"""`fit` and `compare`: search for the modes, weigh them with `aais`, and complete the orbits."""

import dataclasses
import functools
import math
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from threadpoolctl import threadpool_limits

from jabc._util.arguments import random_key, real_number, standard_promotion, whole_number
from jabc._util.errors import JabcError, warn
from jabc._util.files import as_path, check_writable
from jabc.backends.mesh import DeviceMesh
from jabc.core.model import Target
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import Caution
from jabc.rv._data import Data
from jabc.rv._inference import likelihood
from jabc.rv._inference.completion import TooFaint, complete
from jabc.rv._inference.likelihood import Setup, set_up
from jabc.rv._inference.search import OutOfTime, Start, find_starts
from jabc.rv._kepler import masses_and_axes
from jabc.rv._priors import PLANET_FIELDS, SHARED_FIELDS, Priors, describe
from jabc.rv._results.fits import Comparison, Fit
from jabc.rv._results.report import cautions, planets
from jabc.samplers.aais.api import launch_aais
from jabc.samplers.aais.settings import make_settings

_NUM_REPEATS = 4
_NUM_PARTICLES, _NUM_DRAWS = 4096, 16_384
_MAX_COMPONENTS = 112
_MAX_PLANETS, MAX_EFFORT = 12, 64
# `aais` gets at least this long, so that a search that used up the time is not wasted.
_LEAST_SECONDS = 5.0


class _Options(NamedTuple):
    """The checked arguments of `fit` that do not change the model."""

    stellar_mass: float | None
    effort: float
    max_seconds: float
    devices: Sequence[Any] | None
    checkpoint: Path | None
    progress: bool | None


def _sample_coordinates(key: jax.Array, seeds: list, setup: Setup, options: _Options) -> Posterior:
    system, count = setup.system, setup.system.num_planets
    num_calls, seconds = 0, options.max_seconds

    @functools.cache
    def searched(progress: bool | None) -> Iterator[Start]:
        nonlocal num_calls, seconds
        began = time.monotonic()
        with ProgressBar(progress) as bar:
            report = functools.partial(bar.show_share, f"searching for {count}")
            found, num_calls = find_starts(seeds, setup, options.effort, seconds, report)
        seconds = max(seconds - (time.monotonic() - began), _LEAST_SECONDS)
        return iter(found)

    # A checkpoint is written after the search, so resuming one needs none.
    is_resumed = options.checkpoint is not None and options.checkpoint.exists()
    ready = searched(options.progress) if count and not is_resumed else None
    with warnings.catch_warnings(), ProgressBar(options.progress) as bar:
        bar.show_share(f"weighing {count}", None)
        # `_fit` gives these warnings, once the posterior is complete.
        warnings.simplefilter("ignore", Caution)
        target = Target.of(
            {"u": dist.Normal(np.zeros(system.dimension), 1.0)},
            Partial(likelihood.ordered if setup.is_ordered else likelihood.labelled, system),
        )
        num_draws = 1024 * math.ceil(_NUM_DRAWS * options.effort / 1024)
        sizes = _NUM_PARTICLES, num_draws, _NUM_REPEATS, _MAX_COMPONENTS if count else 8
        budget = Budget.of(None, seconds if math.isfinite(seconds) else None)
        # This leaves out the general search for modes, since a planet's periodogram does better.
        posterior = launch_aais(
            key,
            target,
            make_settings(target.prior, *sizes, None),
            (lambda _: next(ready or searched(False))) if count else None,
            likelihood.batch_size(system) * len(options.devices or [None]),
            Execution(budget, DeviceMesh.of(options.devices), options.checkpoint, progress=False),
        )
    return dataclasses.replace(posterior, num_simulations=posterior.num_simulations + num_calls)


def checked_setup(data: Any, count: int, priors: Any, trend: bool) -> Setup:
    """`set_up`, after refusing data and priors that cannot be fitted."""
    if not isinstance(data, Data):
        raise JabcError(f"data must come from rv.read or rv.Data, not {data!r:.60}.")
    if not isinstance(priors, Priors | None):
        raise JabcError(
            f'priors must be an rv.Priors, such as rv.Priors.preset("eprv3"), not {priors!r:.60}.'
        )
    if count > _MAX_PLANETS:
        raise JabcError(f"At most {_MAX_PLANETS} planets can be fitted, not {count}.")
    if priors is not None and priors.trend is not None and not trend:
        raise JabcError("The priors have one for a trend, so give trend=True to fit it.")
    spare = len(data) - len(data.instruments) - bool(trend) - 1
    if spare < 5 * count:
        most = spare // 5
        advice = f"Fit at most {most} (--max-planets {most})" if most >= 0 else "Add velocities"
        raise JabcError(
            f"{len(data)} velocities are too few for {planets(count)}, which with the"
            f" offsets and the noise need {len(data) - spare + 5 * count}. {advice}."
        )
    if np.ptp(data.time) == 0:
        raise JabcError("All the velocities have the same time. Check the time column.")
    return set_up(data, count, priors or Priors(), bool(trend))


def _checked_options(
    mass: Any, effort: Any, max_seconds: Any, devices: Any, checkpoint: Any, progress: bool | None
) -> _Options:
    DeviceMesh.of(devices)
    return _Options(
        stellar_mass=None if mass is None else real_number("stellar_mass", mass),
        effort=real_number("effort", effort, 0, MAX_EFFORT, ends="(]"),
        max_seconds=math.inf if max_seconds is None else real_number("max_seconds", max_seconds),
        devices=devices,
        checkpoint=None if checkpoint is None else check_writable(checkpoint),
        progress=progress,
    )


def _fit(key: Array, data: Data, setup: Setup, options: _Options) -> Fit:
    system, priors, stellar_mass = setup.system, setup.priors, options.stellar_mass
    key = jax.random.fold_in(key, system.num_planets)
    entropy = np.random.SeedSequence(jax.random.key_data(key).tolist())
    own_seed, *seeds = entropy.spawn(1 + _NUM_REPEATS)
    # On busy cores, BLAS's waiting threads make the search's small products ten times slower.
    with threadpool_limits(1, "blas"):
        rough = _sample_coordinates(key, seeds, setup, options)
        posterior = complete(np.random.default_rng(own_seed), setup, rough)
    particles = posterior.particles
    if stellar_mass is not None and system.num_planets:
        particles = particles | masses_and_axes(particles, stellar_mass)
    used = [name for name in (*PLANET_FIELDS, *SHARED_FIELDS) if name in particles]
    described = {name: describe(getattr(priors, name)) for name in used}
    settings = posterior.settings | {
        "application": "rv",
        "num_planets": system.num_planets,
        "epoch": setup.epoch,
        "span": setup.span,
        "instruments": list(data.instruments),
        "priors": described | ({} if priors.noise is None else {"noise": repr(priors.noise)}),
        "period_range": setup.period_range,
        "correlated_noise": priors.noise is not None,
        "stellar_mass": stellar_mass,
        "effort": options.effort,
    }
    result = Fit.of(dataclasses.replace(posterior, particles=particles, settings=settings), data)
    for message in cautions(result, result.modes()):
        warn(f"{planets(system.num_planets)}: {message}", Caution)
    return result


@standard_promotion()
def fit(
    key: Array,
    data: Data,
    num_planets: int,
    *,
    priors: Priors | None = None,
    trend: bool = False,
    stellar_mass: float | None = None,
    effort: float = 1.0,
    max_seconds: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """The orbits of a given number of planets and their evidence, with no starting guess.

    Each velocity is normal, with variance error² + jitter², around the sum of the planets' signals
    (see `radial_velocity`) and its instrument's offset. Tempered searches find the modes, and
    `jabc.aais` weighs them. The model and the sampler follow Liu, Berger, Clyde, Crooks and Loredo,
    "Adaptive annealed importance sampling for multi-modal posterior exploration and model selection
    with application to extrasolar planet detection". Everything is computed in float64.

    Args:
        key: A JAX random key.
        data: From `read`, or a `Data`. Each instrument gets an offset and a jitter.
        num_planets: Zero or more. They come in order of period, unless their priors differ.
        priors: By default those of Liu et al.
        trend: Also fit a steady acceleration.
        stellar_mass: In solar masses; adds `minimum_mass` and `semi_major_axis`.
        effort: Scales the chains of the search and the final draws.
        max_seconds: Not counting compilation. It is an error if the search is not over by then.
        devices: For the sampling that follows the search.
        checkpoint: A file that keeps the sampling's progress; the same call resumes from it.
        progress: Show a bar on standard error. By default, in a terminal or a notebook.

    Returns:
        A `Fit`: the posterior, with its `log_evidence` and its period modes.

    Example:
        >>> import jax, numpy as np
        >>> from jabc import rv
        >>> rng = np.random.default_rng(0)
        >>> time = np.sort(rng.uniform(0, 200, 30))
        >>> velocity = rv.radial_velocity(time, 17.0, 20.0, 0.1, 0.0, 0.0) + rng.normal(0, 2, 30)
        >>> data = rv.Data(time, velocity, np.full(30, 2.0))
        >>> priors = rv.Priors(period=rv.log_uniform(2, 100))
        >>> fit = rv.fit(jax.random.key(0), data, 1, priors=priors, effort=0.25)
        >>> print(fit.quantile(0.5)["period"].round())
        [17.]
    """
    key, count = random_key(key), whole_number("num_planets", num_planets, minimum=0)
    options = _checked_options(stellar_mass, effort, max_seconds, devices, checkpoint, progress)
    with jax.enable_x64():
        return _fit(key, data, checked_setup(data, count, priors, trend), options)


@standard_promotion()
def compare(
    key: Array,
    data: Data,
    max_planets: int = 3,
    *,
    priors: Priors | None = None,
    trend: bool = False,
    stellar_mass: float | None = None,
    effort: float = 1.0,
    max_seconds: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """`fit` for every count of planets from zero to `max_planets`, with the probability of each.

    The counts have equal prior odds, so p planets have probability Z_p / Σ_q Z_q, where Z is the
    evidence. If the time runs out in a search, or at Ctrl-C, the counts so far are returned with a
    warning.

    Args:
        key: A JAX random key.
        data: From `read`, or a `Data`.
        max_planets: The largest count to fit.
        priors: By default those of Liu et al. Of a list of priors, p planets take the first p.
        trend: Also fit a steady acceleration, at every count.
        stellar_mass: In solar masses; adds `minimum_mass` and `semi_major_axis`.
        effort: Scales the chains of the search and the final draws.
        max_seconds: For each count, not counting compilation.
        devices: For the sampling that follows each search.
        checkpoint: The start of the checkpoints' names, to which "-0", "-1", ... are added.
        progress: Show a bar on standard error. By default, in a terminal or a notebook.

    Returns:
        A `Comparison`, which maps each count to its `Fit`.

    Example:
        >>> import jax, numpy as np
        >>> from jabc import rv
        >>> rng = np.random.default_rng(0)
        >>> time = np.sort(rng.uniform(0, 200, 30))
        >>> velocity = rv.radial_velocity(time, 17.0, 20.0, 0.1, 0.0, 0.0) + rng.normal(0, 2, 30)
        >>> data = rv.Data(time, velocity, np.full(30, 2.0))
        >>> priors = rv.Priors(period=rv.log_uniform(2, 100))
        >>> comparison = rv.compare(jax.random.key(0), data, 1, priors=priors, effort=0.25)
        >>> comparison.best
        1
    """
    key, largest = random_key(key), whole_number("max_planets", max_planets, minimum=0)
    options = _checked_options(stellar_mass, effort, max_seconds, devices, checkpoint, progress)
    fits, cause = dict[int, Fit](), ""
    with jax.enable_x64():
        # The largest first, since it is the one that can be refused.
        setups = [checked_setup(data, count, priors, trend) for count in range(largest, -1, -1)]
        try:
            for count, setup in enumerate(reversed(setups)):
                path = None if checkpoint is None else as_path(f"{options.checkpoint}-{count}")
                fits[count] = _fit(key, data, setup, options._replace(checkpoint=path))
                if fits[count].stop_reason == "interrupted":
                    break
        except (OutOfTime, TooFaint, KeyboardInterrupt) as error:
            if not fits:
                raise
            cause = f" {error}".rstrip()
    if len(fits) <= largest:
        warn(f"The run ended early, with no fit above {planets(max(fits))}.{cause}")
    return Comparison(fits)
