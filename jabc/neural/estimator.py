"""`Estimator`: what `train` returns."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc._util.errors import JabcError, warn
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core.complexes import namespace
from jabc.core.observed import as_numbers
from jabc.core.prior import Params
from jabc.neural import misfit, storage
from jabc.neural.amortised import Networks
from jabc.neural.posteriors import Posteriors, log_likelihood_at
from jabc.results import from_prior
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution, cautions


@functools.partial(jit, static_argnums=3)
def _sample(networks: Bundle[Networks], key: Array, features: Array, size: int) -> Params:
    return networks.open().sample(key, features, size)


@jit
def _log_prob(networks: Bundle[Networks], params: Params, features: Array) -> Array:
    return jax.vmap(networks.open().log_prob, (0, None))(params, features)


class Estimator:
    """An amortised posterior and likelihood, from `jabc.train` or `jabc.load`.

    Data are arranged as one simulation is, or carry its labels. NaN is a missing value. `sample`,
    `log_prob` and `log_likelihood` are pure JAX: they work under `jit`, `vmap` and `grad`.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
        >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
        >>> jabc.train(key, prior, jabc.simulate(key, model, 4000))
        Estimator(of mu, given data of shape (); learned from the numbers of 4,000 simulations)
    """

    def __init__(self, _trained: storage.Trained) -> None:
        if not isinstance(_trained, storage.Trained):
            raise JabcError("An Estimator comes from jabc.train(key, prior, table) or jabc.load.")
        self._trained, self._posteriors = _trained, Posteriors(_trained)
        self._bundles: dict[Any, Bundle[Networks]] = {}

    @property
    def prior(self) -> Any:
        """The prior, as it was given."""
        return self._trained.given_prior

    @property
    def _networks(self) -> Bundle[Networks]:
        """In the precision of the moment, which need not be that of the training."""
        if (real := jnp.result_type(float)) not in self._bundles:
            plain = bundle(self._trained.networks)
            numbers = [np.asarray(each) for each in plain.numbers]
            numbers = [each.astype(real) if each.dtype.kind == "f" else each for each in numbers]
            self._bundles[real] = Bundle(numbers, plain.skeleton)
        return self._bundles[real]

    def _features(self, observed: Any, trials: Any = None, *, warns: bool = True) -> Any:
        """(n, f), of one data set or of several trials."""
        trained, template = self._trained, self._trained.template
        if (observed is None) == (trials is None):
            raise JabcError("Give either one data set as observed, or several as trials=.")
        if trials is None:
            leaves = [leaf[None] for leaf in template.leaves_of(observed, "observed")]
        else:
            leaves = template.leaves_of(trials, "trials", 1)
        features = template.flatten(leaves)
        features = namespace(features).where(template.arrangement.padding(features), 0, features)
        if isinstance(features, np.ndarray):
            self._check(np.where(trained.never_seen, np.nan, features), trials is None, warns)
        return namespace(features).where(trained.never_seen, 0, features)

    def _check(self, features: np.ndarray, is_one: bool, warns: bool) -> None:
        """What can be seen at a glance, where the data are numbers and not JAX's tracers."""
        role, (low, high) = "observed" if is_one else "trials[:]", self._trained.reach
        if np.isnan(features).all():
            raise JabcError("Every observed value is missing (NaN), so there is nothing to fit.")
        is_infinite = np.isinf(features).any(axis=0)
        is_beyond = is_infinite | ((features < low) | (features > high)).any(axis=0)
        if is_infinite.any() or (warns and is_beyond.any()):
            names = misfit.number_names(self._trained.template.arrangement, role)
            if is_infinite.any():
                raise JabcError(
                    f"{names[is_infinite.argmax()]} is infinite. Mend it, or make it NaN."
                )
            warn(
                f"{names[is_beyond.argmax()]} lies far outside the estimator's training set, so the"
                " result is an extrapolation. Check the data's units and order, and the prior."
            )

    def _at(self, params: Any, function: Callable[[Params], Array]) -> Array:
        """`function` takes parameters with one leading axis; these may have any."""
        sites = [site for site in self._trained.networks.prior.sites if site.free]
        wanted = {site.name: site.shape for site in sites}
        if not isinstance(params, Mapping) or set(wanted) - set(params):
            raise JabcError(f"params must be a dict with {', '.join(wanted)}, not {params!r:.60}.")
        arrays = {name: jnp.asarray(as_numbers(name, params[name]), float) for name in wanted}
        leading = {name: x.shape[: x.ndim - len(wanted[name])] for name, x in arrays.items()}
        try:
            batch = np.broadcast_shapes(*leading.values())
            if any(x.shape != leading[name] + wanted[name] for name, x in arrays.items()):
                raise ValueError
        except ValueError:
            raise JabcError(
                f"params has shapes { {name: x.shape for name, x in arrays.items()} }, but the"
                f" prior has {wanted}. Any further axes must come first, and be the same for all."
            ) from None
        flat = {
            name: jnp.broadcast_to(arrays[name], batch + shape).reshape(-1, *shape)
            for name, shape in wanted.items()
        }
        return function(flat).reshape(batch)

    @standard_promotion()
    def posterior(self, key: Array, observed: Any = None, *, trials: Any = None) -> Posterior:
        """The posterior of one data set, or of independent trials, with its checks.

        For one data set it blends the learned posterior and likelihood, as `infer` does, and so can
        be better than `sample`. For trials it runs `aais` on the product of their likelihoods.

        Args:
            key: A JAX random key.
            observed: One data set.
            trials: Any number of data sets that share their parameters, on a first axis.

        Returns:
            A `Posterior`. Its `diagnostics` have the `learning_error` and the `misfit_p_value`. It
            warns if either is bad, or if the data are unlike the training set.

        Example:
            >>> import jax, jabc, numpyro.distributions as dist
            >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
            >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
            >>> estimator = jabc.train(key, prior, jabc.simulate(key, model, 4000))
            >>> print(f"{estimator.posterior(key, trials=[0.0, 1.0, 1.0]).std()['mu']:.1f}")
            0.5
        """
        key, features = random_key(key), self._features(observed, trials, warns=trials is not None)
        if not isinstance(features, np.ndarray):
            raise JabcError("posterior cannot run under jit, vmap or grad. There, use sample.")
        if trials is None:
            posterior = self._posteriors.of_one(key, features[0])
        else:
            posterior = self._posteriors.of_trials(key, self._networks, features)
        posterior = from_prior.completed(posterior, self._trained.networks.prior)
        for message in cautions(posterior):
            warn(message, Caution)
        return posterior

    @standard_promotion()
    def sample(self, key: Array, observed: Any, n: int) -> dict[str, Array]:
        """Independent draws from the learned posterior. Their gradients are reparameterised.

        Args:
            key: A JAX random key.
            observed: One data set.
            n: How many draws to make.

        Returns:
            A dict with each parameter's draws on its first axis.

        Example:
            >>> import jax, jax.numpy as jnp, jabc, numpyro.distributions as dist
            >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
            >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
            >>> estimator = jabc.train(key, prior, jabc.simulate(key, model, 4000))
            >>> jax.vmap(lambda x: estimator.sample(key, x, 100))(jnp.zeros(7))["mu"].shape
            (7, 100)
        """
        size = whole_number("n", n, minimum=0)
        return _sample(self._networks, random_key(key), self._features(observed)[0], size)

    @standard_promotion()
    def log_prob(self, params: Mapping[str, Any], observed: Any) -> Array:
        """The log density of the posterior that `sample` draws from, on the parameters' own scales.

        Args:
            params: A dict. Further axes come first.
            observed: One data set.

        Returns:
            A number for each set of parameters: −∞ outside the prior.

        Example:
            >>> import jax, jabc, numpyro.distributions as dist
            >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
            >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
            >>> estimator = jabc.train(key, prior, jabc.simulate(key, model, 4000))
            >>> print(f"{estimator.log_prob({'mu': 0.5}, 1.0):.0f}")
            -1
        """
        features = self._features(observed)[0]
        return self._at(params, lambda flat: _log_prob(self._networks, flat, features))

    @standard_promotion()
    def log_likelihood(
        self, params: Mapping[str, Any], observed: Any = None, *, trials: Any = None
    ) -> Array:
        """The learned log-likelihood, for NumPyro's `factor` or for `aais`.

        It holds within the prior that it was trained on. For data of over 128 numbers it lacks a
        constant that depends on the data, and so gives no evidence.

        Args:
            params: A dict. Further axes come first.
            observed: One data set.
            trials: Independent data sets on a first axis, whose terms are summed.

        Returns:
            A number for each set of parameters.

        Example:
            >>> import jax, jabc, numpyro.distributions as dist
            >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
            >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
            >>> estimator = jabc.train(key, prior, jabc.simulate(key, model, 4000))
            >>> print(f"{estimator.log_likelihood({'mu': 0.0}, trials=[0.5, -0.5]):.0f}")
            -2
        """
        features = self._features(observed, trials)
        counts = np.ones(len(features), features.dtype)
        return self._at(
            params, lambda flat: log_likelihood_at(self._networks, flat, features, counts)
        )

    def save(self, path: str | Path) -> None:
        """Write it to a netCDF file of numbers and text, for `jabc.load(path, prior=prior)`.

        Args:
            path: The file to write, usually ending in `.nc`.

        Example:
            >>> import tempfile, jax, jabc, numpyro.distributions as dist
            >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
            >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jabc.train(key, prior, jabc.simulate(key, model, 4000)).save(f"{folder}/mu.nc")
            ...     jabc.load(f"{folder}/mu.nc", prior=prior).sample(key, 1.0, 3)["mu"].shape
            (3,)
        """
        storage.save(self._trained, path)

    def __repr__(self) -> str:
        _, template, networks, *_, findings = self._trained
        names = ", ".join(site.name for site in networks.prior.sites)
        learned = f"{networks.complete.embedding}".removeprefix("the ")
        return (
            f"Estimator(of {names}, given data of shape {template}; learned from the {learned} of"
            f" {findings['num_stored']:,} simulations)"
        )
