"""What an estimator holds, and its file. docs/estimators.md describes the format.

The functions in `statistics` and `encoders` give the stored weights their meaning. A change to
them needs a new format, with the old functions kept for the old files.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util import netcdf
from jabc._util.errors import JabcError
from jabc.backends.simulations import Probe
from jabc.core.prior import Prior
from jabc.core.template import Template
from jabc.neural import encoders, misfit
from jabc.neural.amortised import Networks
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import NeuralLikelihood, NeuralPosterior
from jabc.neural.training_set import TrainingSet
from jabc.numerics.networks.conditional import Conditional, Frame
from jabc.numerics.networks.lattice import Lattice
from jabc.numerics.networks.warp import Warp

MARK = "jabc_estimator_format", 1
_NUM_PROBES = 4


class Trained(NamedTuple):
    """An estimator's contents.

    Attributes:
        given_prior: As the user stated it.
        reference: Some of the simulations, to check each posterior by. Large data leave very few.
        reference_features: Of more of them, for the test of fit.
        never_seen: (f,): where every simulation had NaN.
        reach: (2, f): each feature's range, with a margin.
        findings: What the training has to say, in JSON's terms.
    """

    given_prior: Any
    template: Template
    networks: Networks
    reference: TrainingSet
    reference_features: misfit.Features
    never_seen: np.ndarray
    reach: np.ndarray
    findings: dict[str, Any]


def _outline(tree: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON in which each array is replaced by its name."""
    if isinstance(tree, np.ndarray | jax.Array):
        arrays[name] = np.asarray(tree)
        return {"array": name}
    tree = tree._asdict() if hasattr(tree, "_asdict") else tree
    if isinstance(tree, dict):
        return {
            key: _outline(each, f"{name}.{key}".lstrip("."), arrays) for key, each in tree.items()
        }
    if isinstance(tree, list | tuple):
        return [_outline(each, f"{name}.{index}", arrays) for index, each in enumerate(tree)]
    return tree


def _filled(outline: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(outline, list):
        return [_filled(each, arrays) for each in outline]
    if not isinstance(outline, dict):
        return outline
    if list(outline) == ["array"]:
        array = arrays[outline["array"]]
        return array.astype(jnp.result_type(float)) if array.dtype.kind == "f" else array
    return {key: _filled(each, arrays) for key, each in outline.items()}


def _posterior_parts(estimate: NeuralPosterior) -> dict[str, Any]:
    embedding, (frame, networks) = estimate
    encoder: Any = frame.encoder
    if isinstance(encoder, encoders.Builtin):
        encoder = {"warps": encoder.warps}
    elif encoder is not None:
        encoder = {"centre": encoder.centre, "spread": encoder.spread}
    density = Conditional(frame._replace(encoder=encoder), networks)
    parts = {"parts": embedding.parts, "network": embedding.network, "fill": embedding.fill}
    return parts | {"density": density}


def save(trained: Trained, path: Any) -> None:
    networks, arrays = trained.networks, dict[str, np.ndarray]()
    own, probes = networks.complete.embedding.own, trained.reference.features[:_NUM_PROBES]
    tree = {
        "complete": _posterior_parts(networks.complete),
        "incomplete": _posterior_parts(networks.incomplete),
        **{name: getattr(networks, name) for name in ("success", "uses_nle", "limits")},
        "nle": networks.nle and networks.nle._replace(prior=None),  # type: ignore[arg-type]
        "own": own and {"weights": own.weights, "outputs": own.outputs(probes)},
        "prior": Probe.of(networks.prior),
        "reference": trained.reference._replace(
            features=trained.reference.features[:], embedded=None
        ),
        **{name: getattr(trained, name) for name in ("reference_features", "never_seen", "reach")},
    }
    header = {
        "parameters": [[site.name, list(site.shape)] for site in networks.prior.sites],
        "data": trained.template.as_json(),
        "findings": trained.findings,
        "outline": _outline(tree, "", arrays),
    }
    netcdf.write(path, MARK, header, {"arrays": arrays})


def _density(parts: dict[str, Any], encoder: Any = None) -> Conditional:
    frame = parts["frame"]
    frame |= {name: Warp(**frame[name]) for name in ("given", "target")}
    frame |= {"lattice": frame["lattice"] and Lattice(**frame["lattice"]), "encoder": encoder}
    return Conditional(Frame(**frame), tuple(parts["networks"]))


def _posterior(parts: dict[str, Any], template: Template, own: Any = None) -> NeuralPosterior:
    arrangement, encoder = template.arrangement, parts["density"]["frame"]["encoder"]
    if parts["network"]:
        encoder = encoders.Builtin(
            [Warp(**x) for x in encoder["warps"]], parts["network"], arrangement
        )
    elif encoder is not None:
        encoder = own._replace(**encoder)
    embedding = Embedding(arrangement, tuple(parts["parts"]), parts["network"], own, parts["fill"])
    return NeuralPosterior(embedding, _density(parts["density"], encoder))


class Stored(NamedTuple):
    """A file's contents, which lack the user's code."""

    header: dict[str, Any]
    template: Template
    tree: dict[str, Any]

    @classmethod
    def read(cls, file: netcdf.File) -> "Stored":
        header, groups = file.contents()
        return cls(
            header, Template.from_json(header["data"]), _filled(header["outline"], groups["arrays"])
        )

    def _prior(self, path: Any, given: Any) -> Prior:
        stored = {name: tuple(shape) for name, shape in self.header["parameters"]}
        if given is None:
            raise JabcError(
                f"{path} is an estimator of {', '.join(stored)}, and a file cannot hold its prior."
                " Give that again: jabc.load(path, prior=prior)."
            )
        prior = Prior.of(given)
        if isinstance(given, dict) and set(given) == set(stored):
            prior = Prior.of({name: given[name] for name in stored})
        shapes = {site.name: site.shape for site in prior.sites}
        if list(shapes.items()) != list(stored.items()):
            cause = f"its parameters have the shapes {stored}, and this one's {shapes}"
        elif not Probe(**self.tree["prior"]).fits(prior):
            cause = "the parameters are the same, but their distribution is not"
        else:
            return prior
        raise JabcError(
            f"{path} was trained with another prior: {cause}. Give that, or train anew."
        )

    def _own(self, path: Any, given: Any) -> encoders.Own | None:
        if (stored := self.tree["own"]) is None:
            return None
        if not callable(given):
            raise JabcError(
                f"{path} was trained with an embedding of your own, and a file cannot hold code."
                " Give that again: jabc.load(path, prior=prior, embedding=embedding)."
            )
        own = encoders.Own.of(given, self.template.arrangement)
        if [*map(np.shape, own.weights)] == [*map(np.shape, stored["weights"])]:
            own, expected = own._replace(weights=stored["weights"]), stored["outputs"]
            found = own.outputs(self.tree["reference"]["features"][:_NUM_PROBES])
            slack = 1e-3 * np.abs(expected).max(axis=0)
            if found.shape == expected.shape and np.all(np.abs(found - expected) <= slack + 1e-6):
                return own
        raise JabcError(f"{path} was trained with another embedding. Give that, or train anew.")

    def restored(self, path: Any, given_prior: Any, embedding: Any) -> Trained:
        prior, own, tree = self._prior(path, given_prior), self._own(path, embedding), self.tree
        nle = tree["nle"] and NeuralLikelihood(
            prior, tree["nle"]["columns"], _density(tree["nle"]["density"])
        )
        networks = Networks(
            prior,
            _posterior(tree["complete"], self.template, own),
            _posterior(tree["incomplete"], self.template),
            nle,
            tree["success"] and _density(tree["success"]),
            tree["uses_nle"],
            tree["limits"],
        )
        return Trained(
            given_prior,
            self.template,
            networks,
            TrainingSet(**tree["reference"]),
            misfit.Features(**tree["reference_features"]),
            tree["never_seen"],
            tree["reach"],
            self.header["findings"],
        )
