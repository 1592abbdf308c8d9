"""The checked choices of a sequential ABC run, and which of them may change when it resumes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jabc import kernels, schedules, stopping
from jabc._util.arguments import require_room, require_room_for_features, whole_number
from jabc._util.errors import JabcError
from jabc.core import identity, tolerances
from jabc.core.generation import STALL_RATE, Columns, Particles, Pending
from jabc.core.prior import Prior
from jabc.core.residuals import Scaling
from jabc.core.tracing import Signature
from jabc.engine.checkpoint import Checkpoint, Contents

StopLike = stopping.Stop | Sequence[stopping.Stop] | None

_Stop = TypeVar("_Stop", bound=stopping.Stop)

DEFAULT_STOP = stopping.Stable() | stopping.Collapsed() | stopping.AcceptanceRate()
# Reasons that hold whatever the stops are. A state's `stop_code` counts from one, through these
# and then through the stops.
ENGINE_REASONS = ("exact_match", "schedule_end", "tolerance_floor", "stalled")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """Holds nothing of the simulator, so that models of one size share their compiled steps."""

    schedule: schedules.Schedule
    kernel: Any
    stops: tuple[stopping.Stop, ...]
    num_particles: int
    columns: Columns = dataclasses.field(metadata={"static": True})
    recycle: bool
    deterministic: bool
    summary_size: int
    stall_rate: float
    is_scalable: bool

    @property
    def distance_shape(self) -> tuple[int, ...]:
        return self.columns.score_shape

    @property
    def fixed_tolerances(self) -> Sequence[Any]:
        """Empty if the tolerances adapt."""
        return self.schedule.tolerances if isinstance(self.schedule, schedules.Fixed) else ()

    @property
    def is_fixed(self) -> bool:
        return bool(self.fixed_tolerances)

    @property
    def measures_change(self) -> bool:
        return self.schedule.uses_density_ratio or any(s.uses_density_ratio for s in self.stops)

    @property
    def first_draws(self) -> int:
        """The draws from the prior among which the first tolerance is found, if it is not given."""
        return 0 if self.is_fixed else self.schedule.initial_factor * self.num_particles

    @property
    def reasons(self) -> tuple[str, ...]:
        return (*ENGINE_REASONS, *(stop.reason for stop in self.stops))

    @property
    def hopeless_reason(self) -> str:
        """Why the run ends if it abandons a generation."""
        return "acceptance_rate" if self.stops_of(stopping.AcceptanceRate) else "stalled"

    def hopeless_rate(self, is_first: bool) -> Any:
        """The acceptance rate below which a generation is abandoned."""
        rates: list[Any] = [stop.minimum / 10 for stop in self.stops_of(stopping.AcceptanceRate)]
        return self.stall_rate if is_first or not rates else functools.reduce(jnp.maximum, rates)

    def describe(self) -> dict[str, Any]:
        return {
            "sampler": "pmc",
            "num_particles": self.num_particles,
            "schedule": repr(self.schedule),
            "kernel": repr(self.kernel),
            "stop": " | ".join(map(repr, self.stops)),
            "recycle": self.recycle,
        }

    def stops_of(self, kind: type[_Stop]) -> list[_Stop]:
        return [stop for stop in self.stops if isinstance(stop, kind)]

    def first_generation(self, capacity: int = 0) -> Pending:
        """With no draws yet, and room for at least `capacity`."""
        size, min_draws = self.num_particles, self.first_draws
        tolerance = self.fixed_tolerances[0] if self.is_fixed else jnp.inf
        room = Particles.empty(max(size, min_draws, capacity), self.columns)
        first = Pending.first(room, tolerance, size, min_draws, self.hopeless_rate(is_first=True))
        return (
            first._replace(scaling=Scaling.none(self.summary_size)) if self.is_scalable else first
        )

    @property
    def has_own_tolerance(self) -> bool:
        """Whether the user has given a tolerance, or a strategy that could hold one."""
        homes = [type(each).__module__ for each in (self.schedule, *self.stops)]
        is_custom = not all(home.startswith("jabc.") for home in homes)
        return self.is_fixed or is_custom or bool(self.stops_of(stopping.Tolerance))

    def may_overrule(self, stop_code: int) -> bool:
        """Whether this stop only claims convergence, so that the residuals can prove it wrong."""
        index = stop_code - 1 - len(ENGINE_REASONS)
        stop = self.stops[index] if index >= 0 else None
        return isinstance(stop, stopping.Stable) and stop.safeguards and not self.is_fixed

    def identify(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What a call must share with the checkpoint that it resumes, and what it may change."""
        schedule = identity.parse("Fixed") if self.is_fixed else identity.describe(self.schedule)
        shared = {"num_particles": self.num_particles, "kernel": identity.describe(self.kernel)}
        stops = [identity.describe(stop) for stop in self.stops]
        return shared | {"schedule": schedule, "recycle": self.recycle}, {"stops": stops}

    def reconcile(self, checkpoint: Checkpoint, saved: Contents) -> dict[str, np.ndarray]:
        """The saved arrays under this call's stops. A fixed list must begin as it did."""
        arrays, real = dict(saved.state), jnp.result_type(float)
        if self.is_fixed:
            goal = arrays.get("goal", arrays["pending.tolerance"])
            used = [*(record.tolerance for record in saved.history), goal]
            pairs = zip(used, self.fixed_tolerances, strict=False)
            if len(self.fixed_tolerances) < len(used) or any(
                (np.array(old, real) != np.array(new, real)).any() for old, new in pairs
            ):
                raise checkpoint.refusal("another schedule")
        old, new = saved.identity["stops"], self.identify()[1]["stops"]
        if old != new:
            kept = [
                arrays["stop_memory"][old.index(each)] if each in old else np.nan for each in new
            ]
            arrays["stop_memory"] = np.array(kept, real)
            arrays["deferred_code"] = arrays["num_repeats"] = np.zeros((), np.int32)
        rate = self.hopeless_rate(is_first=not saved.history)
        return arrays | {"pending.hopeless_rate": np.array(rate, real)}


def _strategy(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        raise JabcError(f"{name} must be a {kind.__name__} such as {example}, not {value!r}.")
    is_frozen = getattr(getattr(value, "__dataclass_params__", None), "frozen", False)
    if vars(value) and not is_frozen:
        raise JabcError(
            f"{type(value).__name__} must be a frozen dataclass: compiled code would not notice a"
            " change to it. Add @dataclasses.dataclass(frozen=True)."
        )
    return value


def stops_of(stop: StopLike, schedule: Any) -> tuple[stopping.Stop, ...]:
    if stop is None:
        return () if isinstance(schedule, schedules.Fixed) else DEFAULT_STOP._members()
    given = stop if isinstance(stop, list | tuple) and stop else [stop]
    example = "jabc.stopping.Tolerance(0.1)"
    return tuple(
        _strategy("stop", member, stopping.Stop, example)
        for each in given
        for member in _strategy("stop", each, stopping.Stop, example)._members()
    )


def pure_stops(stop: StopLike, schedule: Any) -> tuple[stopping.Stop, ...]:
    """For a run without the driver."""
    stops = stops_of(stop, schedule)
    if any(isinstance(each, stopping.Seconds) for each in stops):
        raise JabcError(
            "Pure functions have no clock. Use jabc.pmc or jabc.smc for a limit in seconds."
        )
    return stops


def make_settings(
    prior: Prior,
    signature: Signature,
    num_particles: Any,
    schedule: Any,
    kernel: Any,
    stops: tuple[stopping.Stop, ...],
    recycle: bool,
    has_budget: bool,
    allows_moves: bool = False,
) -> Settings:
    num_particles = whole_number("num_particles", num_particles)
    fewest = max(prior.dimension + 2, 4)
    if num_particles < fewest:
        raise JabcError(
            f"{num_particles} particles are too few to estimate the covariance of"
            f" {prior.dimension} free parameters. Set num_particles to at least {fewest}, and"
            f" better to {max(25 * prior.dimension, 100)} or more."
        )
    schedule = schedules.DensityRatio() if schedule is None else schedule
    kernel = kernels.StudentMixture() if kernel is None else kernel
    is_move = isinstance(kernel, kernels.Move)
    if is_move and not allows_moves:
        raise JabcError(
            f"{kernel!r} is an MCMC move, with no density for importance weights. Use it with"
            " jabc.smc or jabc.mcmc."
        )
    kind = kernels.Move if is_move else kernels.Kernel
    columns = Columns.of(prior, signature, num_particles)
    keeps_all = 1 < signature.summary_size == columns.num_features
    settings = Settings(
        schedule=_strategy(
            "schedule", schedule, schedules.Schedule, "jabc.schedules.Fixed([1, 0.1])"
        ),
        kernel=_strategy("kernel", kernel, kind, "jabc.kernels.Gaussian()"),
        stops=stops,
        num_particles=num_particles,
        columns=columns,
        recycle=bool(recycle),
        deterministic=signature.deterministic,
        summary_size=signature.summary_size,
        stall_rate=0.0 if has_budget else STALL_RATE,
        is_scalable=signature.is_scalable
        and keeps_all
        and not isinstance(schedule, schedules.Fixed),
    )
    given = [("The stop's target", stop.target) for stop in settings.stops_of(stopping.Tolerance)]
    given += [("Each fixed tolerance", each) for each in settings.fixed_tolerances[:1]]
    for name, tolerance in given:
        tolerances.require_shape(name, tolerance, signature.distance_shape)
    require_room(prior.num_values, max(num_particles, settings.first_draws // 5))
    require_room_for_features(max(num_particles, settings.first_draws), signature.num_features)
    return settings
