"""Whether several models' ABC evidences measure the same thing."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jabc.backends.host.setup import signature_of
from jabc.core.errors import JabcError
from jabc.core.model import Model, has_learners, problem_of
from jabc.core.observed import conform

_NUM_PROBES = 4


@contextlib.contextmanager
def naming(name: Any) -> Iterator[None]:
    try:
        yield
    except JabcError as error:
        raise JabcError(f"In the model {name!r}: {error}") from error


def _probes(observed: Any) -> Iterator[Any]:
    """Data sets like the observed one, at no cost in simulations."""
    rng = np.random.default_rng(0)

    def vary(leaf: np.ndarray) -> np.ndarray:
        picked = rng.choice(np.ravel(leaf), np.shape(leaf))
        return np.asarray(
            picked
            if leaf.dtype == bool
            else picked * rng.integers(1, 3) + rng.integers(1, 4, np.shape(leaf)),
            leaf.dtype,
        )

    yield observed
    for _ in range(_NUM_PROBES):
        yield jax.tree.map(vary, observed)


def _behaviour(model: Model, probes: list[Any]) -> dict[str, np.ndarray]:
    """Functions are compared by what they do, since equal ones are often different objects."""

    def flat(tree: Any) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)

    summaries, distances = [], []
    for probe in probes:
        # A function may refuse made-up data. One that is the same will refuse them too.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            summaries.append(model.summary(probe))
            distances.append(model.distance(summaries[-1], summaries[0]))
    return {"summary": flat([0, summaries]), "distance": flat([0, distances])}


def require_comparable(models: Any, observed: Any, has_tolerance: bool) -> None:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise JabcError(f"compare needs a dict of two or more models by name, not {models!r:.60}.")
    for name, model in models.items():
        with naming(name):
            problem = problem_of(model, allows_learners=True)
            if has_learners(model):
                raise JabcError(
                    "its summary or distance is fitted to it alone, so its evidence would be on a"
                    " scale of its own. Give all the models one fixed summary and distance."
                )
            signature = signature_of(problem, observed)
            with jax.enable_x64():
                data = conform(observed, signature)
            if signature.deterministic and not has_tolerance:
                raise JabcError(
                    "the simulator has no noise, so the probabilities would depend on the tolerance"
                    " for ever. Add the data's noise to it, or give a tolerance that stands for it."
                )
    probes = list(_probes(jax.tree.map(np.asarray, data)))
    (first, reference), *others = models.items()
    expected = _behaviour(reference, probes)
    for name, model in others:
        for role, found in _behaviour(model, probes).items():
            wanted = expected[role]
            if found.shape != wanted.shape or not np.allclose(found, wanted, 1e-4, 0, True):
                raise JabcError(
                    f"The models {first!r} and {name!r} differ in their {role}, so their evidences"
                    f" cannot be compared. Give all the models one {role}."
                )
