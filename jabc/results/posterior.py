"""What every sampler returns."""

import importlib
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jabc._util.arguments import random_key, real_array, whole_number
from jabc._util.errors import JabcError
from jabc.compilation.bundle import set_field
from jabc.core.model import Model
from jabc.core.simulation_table import SimulationTable
from jabc.numerics import resampling, statistics
from jabc.results import angles, wording
from jabc.results.history import GenerationRecord
from jabc.results.storage import writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _versions() -> dict[str, str]:
    packages = ("jabc", "jax", "numpy", "numpyro")
    versions = {name: importlib.import_module(name).__version__ for name in packages}
    return versions | {"python": platform.python_version()}


def _real(name: str, values: Any) -> np.ndarray:
    # A masked array counts as its data.
    array = real_array(name, np.asarray(values) if np.ma.isMA(values) else values, kinds="biuf")
    if array.dtype.itemsize > 8:
        raise JabcError(f"{name} must be real numbers of at most 64 bits, not {values!r:.60}.")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A weighted sample from a posterior, which every sampler returns. Print it for a table.

    It approximates the posterior by Σᵢ wᵢ δ(θ − θᵢ), and every statistic uses the weights wᵢ. All
    its arrays are NumPy's. The attributes are its arguments too: the weights given may be on any
    scale, and particles of weight zero are dropped.

    Attributes:
        particles: Each parameter's values, particle axis first.
        weights: Positive, and summing to one.
        tolerance: The largest distance accepted: a number, a vector of them, or None.
        num_simulations: Every call of the simulator, or of the likelihood.
        num_failed: The draws rejected because their simulation failed.
        log_evidence: The natural log of P(distance ≤ tolerance) under the prior; from `aais`, of
            the marginal likelihood.
        log_evidence_error: Its standard error.
        stop_reason: A short, stable code, which the table puts in words.
        history: A record of each generation.
        settings: The sampler and its choices, as text and numbers.
        diagnostics: The sampler's checks of itself, in JSON's terms. The sentences listed under
            "warnings" are repeated by every table and picture, and the "notes" by the table.
            "angles" has the start and the length of each angle's range.
        learned: The arrays of a learned summary or a fitted distance, by name.
        versions: Those of Python and of the packages that made the result.
        simulations: From `infer`, the table of its simulations, which has a `save` of its own.

    Example:
        >>> import jabc
        >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
        >>> print(posterior.weights, posterior.ess)
        [0.75 0.25] 1.6
    """

    particles: dict[str, np.ndarray]
    weights: np.ndarray
    _: KW_ONLY
    tolerance: Any = None
    num_simulations: int = 0
    num_failed: int = 0
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    stop_reason: str | None = None
    history: tuple[GenerationRecord, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    learned: dict[str, np.ndarray] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=_versions)
    simulations: SimulationTable | None = None

    def __post_init__(self) -> None:
        weights = _real("weights", self.weights).astype(float)
        if weights.ndim != 1 or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise JabcError(
                "weights must be a vector of finite numbers, none negative, not all zero."
            )
        given = self.particles if isinstance(self.particles, Mapping) else {}
        particles = {name: _real(f"particles[{name!r}]", each) for name, each in given.items()}
        has_values = any(values.size for values in particles.values())
        if not (has_values and all(isinstance(name, str) for name in particles)):
            raise JabcError(
                'particles must be a dict from names to arrays, such as {"mu": [0.1, 0.2]}, not'
                f" {self.particles!r:.60}."
            )
        for name, values in particles.items():
            if values.shape[:1] != weights.shape:
                raise JabcError(
                    f"particles[{name!r}] has shape {values.shape}, but there are {weights.size}"
                    " weights. Put the particle axis first."
                )
        keep = weights > 0
        set_field(self, "particles", {name: values[keep] for name, values in particles.items()})
        total = weights[keep].sum()
        # Weights that are normalised already keep their bits.
        set_field(self, "weights", weights[keep] / (1 if abs(total - 1) < 1e-13 else total))

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return statistics.effective_size(self.weights)

    @property
    def _circles(self) -> dict[str, angles.Circle]:
        return angles.recorded(self.diagnostics)

    def _each(self, on_line: Callable[..., Any], on_circle: Callable[..., Any]) -> dict[str, Any]:
        found = {name: on_line(each, self.weights) for name, each in self.particles.items()}
        return angles.replaced(
            found, self.particles, self._circles, lambda on, each: on_circle(on, each, self.weights)
        )

    def mean(self) -> dict[str, Any]:
        """The posterior mean, Σᵢ wᵢ θᵢ. An angle's is the direction of Σᵢ wᵢ exp(iθᵢ).

        Returns:
            A dict with each parameter's mean, in the shape of that parameter.

        Example:
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> print(posterior.mean()["mu"])
            1.0
        """
        return self._each(statistics.mean, angles.Circle.mean)

    def std(self) -> dict[str, Any]:
        """The posterior standard deviation, √(Σᵢ wᵢ (θᵢ − mean)²).

        An angle's is the circular one, √(−2 ln |Σᵢ wᵢ exp(iθᵢ)|).

        Returns:
            A dict with each parameter's standard deviation, in the shape of that parameter.

        Example:
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> print(posterior.std()["mu"].round(3))
            1.732
        """
        return self._each(statistics.std, angles.Circle.std)

    def quantile(self, levels: Any) -> dict[str, Any]:
        """Weighted quantiles: the smallest particle with that share of the weight at or below it.

        An angle's lie within half a turn of its mean, so they rise, and may pass the range's end.

        Args:
            levels: One level from 0 to 1, or several.

        Returns:
            A dict with each parameter's quantiles. Several levels make the first axis.

        Example:
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> print(posterior.quantile([0.5, 0.9])["mu"])
            [0. 4.]
        """
        levels = _real("Quantile levels", levels).astype(float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise JabcError(f"Quantile levels must lie between 0 and 1, not {levels}.")
        whole = angles.unwrapped(self.particles, self.weights, self._circles)
        return {name: statistics.quantile(whole[name], self.weights, levels) for name in whole}

    def sample(self, key: jax.Array, n: int, *, smooth: bool = False) -> dict[str, np.ndarray]:
        """Draws of equal weight, by systematic resampling.

        Args:
            key: A JAX random key.
            n: How many draws to make.
            smooth: Move each draw a little towards a neighbouring particle, so that none repeats.
                Integers, bounds and any other convex constraint are kept.

        Returns:
            A dict with each parameter's `n` draws on its first axis, in random order.

        Example:
            >>> import jax
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> sorted(posterior.sample(jax.random.key(0), 4)["mu"].tolist())
            [0.0, 0.0, 0.0, 4.0]
        """
        rng = np.random.default_rng(np.asarray(jax.random.key_data(random_key(key))))
        rows = resampling.resample(rng, self.weights, whole_number("n", n, minimum=0))
        if smooth:
            whole = angles.unwrapped(self.particles, self.weights, self._circles)
            moved = angles.wrapped(resampling.smooth(rng, whole, self.weights, rows), self._circles)
            return {name: each.astype(self.particles[name].dtype) for name, each in moved.items()}
        return {name: values[rows] for name, values in self.particles.items()}

    def save(self, path: str | Path) -> None:
        """Write all but `simulations` to a netCDF file, for `jabc.load` or `arviz.from_netcdf`.

        If that fails, any file already at `path` stays whole.

        Args:
            path: The file to write, usually ending in `.nc`.

        Example:
            >>> import tempfile
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     posterior.save(f"{folder}/result.nc")
            ...     print(jabc.load(f"{folder}/result.nc").mean()["mu"])
            1.0
        """
        writing.save(self, path)

    def to_csv(self, path: str | Path) -> None:
        """Write a row for each particle. The last column is `weight`, which any average needs.

        Args:
            path: The file to write.

        Example:
            >>> import pathlib, tempfile
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "particles.csv")
            ...     posterior.to_csv(path)
            ...     print(path.read_text(), end="")
            "mu","weight"
            0.0,0.75
            4.0,0.25
        """
        writing.to_csv(self, path)

    def to_arviz(self) -> Any:
        """The result in ArviZ's form, as `arviz.from_netcdf` would read it from the saved file.

        Returns:
            An `InferenceData`, or from ArviZ 1 an `xarray.DataTree`. Its `posterior` group is an
            equal-weight resample, as one chain.

        Raises:
            JabcError: ArviZ is not installed.

        Example:
            >>> import warnings
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> with warnings.catch_warnings(action="ignore"):  # ArviZ may warn on import.
            ...     draws = posterior.to_arviz().posterior["mu"]
            >>> draws.shape, float(draws.mean())
            ((1, 1000), 1.0)
        """
        return writing.to_arviz(self)

    def plot(self, parameters: Sequence[str] | None = None) -> "Figure":
        """A corner plot; for more than ten parameters, their marginals alone.

        Args:
            parameters: Names, or elements such as "theta[0]". By default, all that vary.

        Returns:
            A matplotlib figure.

        Example:
            >>> import jabc
            >>> posterior = jabc.Posterior({"mu": [0.0, 4.0]}, weights=[3, 1])
            >>> [axes.get_title() for axes in posterior.plot().axes]
            ['1.0 ± 1.7']
        """
        from jabc.results.plots import corner

        return corner.plot(self, parameters)

    def plot_generations(self, parameters: Sequence[str] | None = None) -> "Figure":
        """The marginals of each generation, one below another.

        Args:
            parameters: Names, or elements such as "theta[0]". By default, all that vary.

        Returns:
            A matplotlib figure.

        Example:
            >>> import jax
            >>> import jabc
            >>> model = jabc.models.normal_mean()
            >>> posterior = jabc.pmc(jax.random.key(0), model, model.observed)
            >>> [axes.get_xlabel().split()[0] for axes in posterior.plot_generations().axes]
            ['mu']
        """
        from jabc.results.plots import generations

        return generations.plot_marginals(self, parameters)

    def plot_history(self) -> "Figure":
        """Each generation's tolerance, acceptance rate and effective sample size.

        Returns:
            A matplotlib figure.

        Example:
            >>> import jax
            >>> import jabc
            >>> model = jabc.models.normal_mean()
            >>> posterior = jabc.pmc(jax.random.key(0), model, model.observed)
            >>> [axes.get_ylabel() for axes in posterior.plot_history().axes]
            ['tolerance', 'acceptance rate', 'effective sample size']
        """
        from jabc.results.plots import generations

        return generations.plot_figures(self)

    def plot_predictive(
        self, key: jax.Array, model: Model, observed: Any, *, num_draws: int = 500, x: Any = None
    ) -> "Figure":
        """A posterior predictive check: the observed data against new simulations.

        Args:
            key: A JAX random key.
            model: The model that was fitted.
            observed: The raw data, arranged as the simulator returns them.
            num_draws: How many data sets to simulate.
            x: Where the data points lie on the horizontal axis: their times, say.

        Returns:
            A matplotlib figure.

        Example:
            >>> import jax
            >>> import jabc
            >>> model = jabc.models.normal_mean()
            >>> posterior = jabc.Posterior({"mu": [0.8, 1.0]}, weights=[1, 1])
            >>> figure = posterior.plot_predictive(jax.random.key(0), model, model.observed)
            >>> [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
            [('index', 'data')]
        """
        from jabc.results.plots import predictive

        return predictive.plot(self, key, model, observed, num_draws, x)

    def __repr__(self) -> str:
        return wording.describe(self)
