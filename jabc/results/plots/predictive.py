"""The observed data against data simulated from the posterior."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jabc._util.arguments import random_key, whole_number
from jabc._util.errors import JabcError
from jabc.backends.simulations import simulate_with_labels
from jabc.core import labels
from jabc.core.layout import Layout, parts_of
from jabc.core.model import Model, problem_of
from jabc.results import wording
from jabc.results.plots import canvas, marginals
from jabc.results.plots.marginals import Marginal, Scale

if TYPE_CHECKING:
    from jabc.results.posterior import Posterior

_MAX_PANELS = 12
_MAX_COLUMNS_OF_A_MATRIX = 6
_MAX_BOXES = 12
_MAX_STROKES = 100


class _Series(NamedTuple):
    """What one panel shows. `simulated` has a row for each draw."""

    name: str
    simulated: np.ndarray
    observed: np.ndarray


def _real(name: str, values: Any) -> np.ndarray:
    """Not `real_array`, which would refuse a simulator's bfloat16."""
    try:
        return labels.numbers(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise JabcError(f"{name} must be real numbers to be drawn, not {values!r:.60}.") from None


def _split(simulated: Any, observed: Any, layout: Layout | None) -> list[_Series]:
    observed, names = (layout.plain, layout.columns) if layout else (observed, None)
    leaves, structure = jax.tree.flatten_with_path(simulated)
    try:
        parts = parts_of(observed, structure)
    except (ValueError, TypeError):
        raise JabcError(
            f"observed is {observed!r:.80}, but the simulator returns {structure}. Pass the raw"
            " data, arranged as the simulator arranges them."
        ) from None
    series = []
    for index, ((path, leaf), part) in enumerate(zip(leaves, parts, strict=True)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"data{jax.tree_util.keystr(path)}"
        if np.iscomplexobj(leaf):
            part = labels.numbers(part)
            series += _panels(f"{name} (real)", leaf.real, part.real, None)
            series += _panels(f"{name} (imaginary)", leaf.imag, part.imag + 0 * part.real, None)
        else:
            series += _panels(name, leaf, part, names[index] if names else None)
    return [each for each in series if not np.isnan(each.observed).all()]


def _panels(name: str, simulated: Any, observed: Any, columns: Any) -> list[_Series]:
    """`columns` has a frame's names for them."""
    draws, data = _real("The simulated data", simulated), _real("observed", observed)
    if data.shape != draws.shape[1:]:
        raise JabcError(
            f"The observed {name} has shape {data.shape}, but the simulator returns shape"
            f" {draws.shape[1:]}. Pass the raw data, in the simulator's shape."
        )
    if columns is not None and len(columns) <= _MAX_PANELS:
        return [_Series(str(each), draws[..., n], data[:, n]) for n, each in enumerate(columns)]
    if data.ndim == 2 and 1 < min(data.shape) <= _MAX_COLUMNS_OF_A_MATRIX:
        if data.shape[1] <= data.shape[0]:
            return [_Series(f"{name}[:,{n}]", draws[..., n], each) for n, each in enumerate(data.T)]
        return [_Series(f"{name}[{n}]", draws[:, n], row) for n, row in enumerate(data)]
    return [_Series(name, draws.reshape(len(draws), -1), data.ravel())]


def _span(values: np.ndarray, is_integer: bool = False) -> Scale:
    low, high = np.min(values[np.isfinite(values)]), np.max(values[np.isfinite(values)])
    step = 0.0 if low < high else abs(low) / 10 or 1.0
    return Scale(low, high, step=step, is_integer=is_integer)


def _draw_scalar(axes: Axes, series: _Series) -> None:
    marginal = Marginal.of(series.name, series.simulated[:, 0], np.ones(len(series.simulated)))
    marginals.draw(axes, marginal)
    scale, value = marginal.scale, series.observed[0]
    if np.isfinite(value):
        axes.axvline(value, color=canvas.ACCENT, linewidth=1.6)
        # A bad fit is what the reader looks for, so the observed value is always in view.
        kind = "linear" if scale.kind == "log" and value <= 0 else scale.kind
        low, high = min(scale.low, value), max(scale.high, value)
        scale = dataclasses.replace(scale, low=low, high=high, kind=kind)
    scale.apply(axes, "x", series.name, 6)


def _draw_vector(axes: Axes, series: _Series, x: np.ndarray | None) -> None:
    size = len(series.observed)
    has_x = x is not None and len(x) == size
    places = x if x is not None and has_x else np.arange(size, dtype=float)
    order = np.argsort(places, kind="stable")
    order = order[~np.isnan(series.observed[order])]
    places, observed = places[order], series.observed[order]
    bands = np.quantile(series.simulated[:, order], [0.025, 0.975, 0.16, 0.84, 0.5], axis=0)
    has_boxes = size <= _MAX_BOXES and not has_x
    # A band across uneven gaps would show a curve that nobody simulated.
    steps = np.diff(places)
    has_strokes = size <= _MAX_STROKES and (not steps.size or steps.max() > 3 * steps.min())
    for (low, high), colour in ((bands[:2], canvas.LIGHT), (bands[2:4], canvas.MIDDLE)):
        if has_boxes:
            axes.bar(places, high - low, 0.6, low, color=colour, linewidth=0)
        elif has_strokes:
            axes.vlines(places, low, high, color=colour, linewidth=4)
        else:
            axes.fill_between(places, low, high, color=colour, linewidth=0)
    if has_boxes:
        axes.hlines(bands[4], places - 0.3, places + 0.3, color=canvas.DARK, linewidth=1)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        canvas.put(axes.set_xlabel, "index")
    else:
        style = "_" if has_strokes else "-"
        axes.plot(places, bands[4], style, markersize=4, color=canvas.DARK, linewidth=1)
        _span(places, not has_x).apply(axes, "x", "x" if has_x else "index", 6)
    dot = 5 if has_boxes else 3.5 if size < 200 else 1.5
    axes.plot(places, observed, "o", color=canvas.ACCENT, markersize=dot, markeredgewidth=0)
    _span(np.r_[bands.ravel(), observed]).apply(axes, "y", series.name, 6)


def _checked_x(x: Any, series: list[_Series]) -> np.ndarray:
    x, sizes = _real("x", x), sorted({len(each.observed) for each in series})
    if x.ndim != 1 or len(x) not in sizes or not np.isfinite(x).all():
        raise JabcError(
            f"x must hold one finite number for each data point ({' or '.join(map(str, sizes))}),"
            f" but it has shape {x.shape}{'' if np.isfinite(x).all() else ' and NaN or infinity'}."
        )
    return x


def _check_parameters(posterior: "Posterior", model: Model) -> dict[str, tuple[int, ...]]:
    prior = problem_of(model, allows_learners=True).prior
    needed = {site.name: tuple(site.shape) for site in prior.sites}
    held = {name: values.shape[1:] for name, values in posterior.particles.items()}
    if not needed.items() <= held.items():
        raise JabcError(
            f"The model's parameters and shapes are {needed}, but the posterior's are {held}. Pass"
            " the model that was fitted."
        )
    return needed


def plot(
    posterior: "Posterior", key: Any, model: Model, observed: Any, num_draws: int, x: Any
) -> Figure:
    needed = _check_parameters(posterior, model)
    num_draws = whole_number("num_draws", num_draws, minimum=2)
    sample_key, simulation_key = jax.random.split(random_key(key))
    params = posterior.sample(sample_key, num_draws)
    params = {name: params[name] for name in needed}
    simulated, layout = simulate_with_labels(model, simulation_key, params, observed)
    if not (series := _split(simulated, observed, layout)):
        raise JabcError("Every observed value is missing (NaN), so there is nothing to draw.")
    x = None if x is None else _checked_x(x, series)
    is_good = np.all([np.isfinite(s.simulated[:, ~np.isnan(s.observed)]).all(1) for s in series], 0)
    if not is_good.any():
        raise JabcError(
            f"All {num_draws:,} simulations hold NaN or infinity, so there is nothing to draw."
            " Check that this is the model that was fitted."
        )
    caption = [
        f"Red: observed. Blue: {is_good.sum():,} simulations from the posterior, with the central"
        " 68% and 95% shaded."
    ]
    if len(series) > _MAX_PANELS:
        caption.append(f"The first {_MAX_PANELS} of {len(series):,} parts of the data are shown.")
    warnings = wording.cautions(posterior)
    if not is_good.all():
        warnings.append(f"{np.sum(~is_good):,} more simulations failed, and are left out.")
    series = [each._replace(simulated=each.simulated[is_good]) for each in series[:_MAX_PANELS]]
    panel = (5.0, 2.7) if len(series) == 1 else (3.0, 2.1)
    page, panels = canvas.Page.holding(
        len(series), 3, panel, (0.85, 0.7), caption, warnings, below=0.6
    )
    for axes, each in zip(panels, series, strict=True):
        if len(each.observed) == 1:
            _draw_scalar(axes, each)
        else:
            _draw_vector(axes, each, x)
    return page.figure
