"""Whether several models' ABC evidences measure the same thing."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util.errors import JabcError
from jabc.backends.setup import Setup
from jabc.core.model import has_learners, problem_of
from jabc.core.reading import Reading

# A factor and a shift for each probe.
_CHANGES = ((1, 0), (0.5, 0), (1.5, 0), (1, 1), (2, 1), (-1, 0), (1, -1), (-2, -1))


@contextlib.contextmanager
def naming(name: Any) -> Iterator[None]:
    try:
        yield
    except JabcError as error:
        raise JabcError(f"In the model {name!r}: {error}") from error


def _probes(observed: Any) -> list[Any]:
    """Data sets like the observed one, at no cost in simulations: above, below and negated."""
    rng = np.random.default_rng(0)

    def vary(leaf: np.ndarray, factor: float, shift: int) -> np.ndarray:
        picked = rng.choice(np.ravel(leaf), leaf.shape)
        if leaf.dtype == bool:
            return np.asarray(picked ^ (rng.random(leaf.shape) < 0.3))
        moved = factor * rng.uniform(0.6, 1, leaf.shape) * picked
        return np.asarray(moved + shift * rng.integers(1, 4, leaf.shape)).astype(leaf.dtype)

    with np.errstate(all="ignore"):
        varied = [jax.tree.map(lambda leaf, by=by: vary(leaf, *by), observed) for by in _CHANGES]
    return [observed, *varied]


def _attempt(function: Any, *arguments: Any) -> Any:
    """None if the function refuses these made-up data, as an equal function will too."""
    if any(each is None for each in arguments):
        return None
    for convert in (np.asarray, jnp.asarray):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return function(*jax.tree.map(convert, arguments))
    return None


def _table(results: list[Any]) -> np.ndarray:
    """A row for each result, of NaN where there is none."""
    rows = [
        np.concatenate([[], *map(np.ravel, jax.tree.leaves(each))]).astype(float)
        for each in results
    ]
    width = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


def _behaviour(reading: Reading) -> dict[str, np.ndarray]:
    """Functions are compared by what they do, since equal ones are often different objects."""
    model, probes = reading.adapted, _probes(jax.tree.map(np.asarray, reading.data))
    observed, *others = (_attempt(model.summary, probe) for probe in probes)
    distances = [_attempt(model.distance, each, observed) for each in others]
    return {"summary": _table([*others, observed]), "distance": _table(distances)}


def _fault(found: np.ndarray, wanted: np.ndarray) -> str | None:
    if found.shape != wanted.shape:
        return "differ in"
    sizes = np.where(np.isfinite(wanted), np.abs(wanted), 0).max(axis=0)
    if not np.isclose(found, wanted, 1e-4, 1e-6 * sizes, equal_nan=True).all():
        return "differ in"
    return None if np.isfinite(wanted).any(axis=1).sum() > 1 else "cannot be seen to agree in"


def require_comparable(models: Any, observed: Any, has_tolerance: bool) -> None:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise JabcError(f"compare needs a dict of two or more models by name, not {models!r:.60}.")
    readings: dict[Any, Any] = {}
    for name, model in models.items():
        with naming(name):
            problem = problem_of(model, allows_learners=True)
            if has_learners(model):
                raise JabcError(
                    "its summary or distance is fitted to it alone, so its evidence would be on a"
                    " scale of its own. Give all the models one fixed summary and distance."
                )
            readings[name] = Setup.of(problem, observed).reading
            if readings[name].signature.deterministic and not has_tolerance:
                raise JabcError(
                    "the simulator has no noise, so the probabilities would depend on the tolerance"
                    " for ever. Add the data's noise to it, or give a tolerance that stands for it."
                )
    (first, reference), *others = models.items()
    expected = _behaviour(readings[first])
    for name, model in others:
        for role, found in _behaviour(readings[name]).items():
            is_same = getattr(model, role) is getattr(reference, role)
            if not is_same and (fault := _fault(found, expected[role])):
                raise JabcError(
                    f"The models {first!r} and {name!r} {fault} their {role}, so their evidences"
                    f" cannot be compared. Give all the models one {role} function."
                )
