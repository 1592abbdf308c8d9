"""How a run went: each generation's marginals, and its figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jabc._util.errors import JabcError
from jabc.results import wording
from jabc.results.history import GenerationRecord
from jabc.results.plots import canvas, marginals
from jabc.results.plots.marginals import Marginal, Scale

if TYPE_CHECKING:
    from jabc.results.posterior import Posterior

_MAX_ROWS = 12
_MAX_PANELS = 40
_MAX_NARROWING = 25
_HEIGHT = 0.9
_SHADES = colors.LinearSegmentedColormap.from_list("generations", [canvas.LIGHT, canvas.MIDDLE])


def _history(posterior: "Posterior") -> tuple[GenerationRecord, ...]:
    if not posterior.history:
        raise JabcError("This posterior has no history of generations. Use plot() instead.")
    return posterior.history


def _common_scale(rows: list[Marginal]) -> Scale:
    """Wide enough for the first generation, and stretched if the last would be a mere line."""
    low, high = min(row.scale.low for row in rows), max(row.scale.high for row in rows)
    last = rows[-1].scale
    if all(row.scale.step for row in rows):
        return Scale(low, high, step=max(r.scale.step for r in rows), is_integer=last.is_integer)
    if low > 0 and last.kind == "log":
        return Scale(low, high, "log")
    scale = Scale(low, high, is_integer=last.is_integer)
    left, median, right = rows[-1].quantile([0.05, 0.5, 0.95])
    if high - low > _MAX_NARROWING * (right - left) > 0:
        return scale.stretched(median, (right - left) / 2)
    return scale


def _ridges(axes: Axes, rows: list[Marginal], scale: Scale) -> None:
    for number, row in enumerate(rows):
        base, shade = -number, _SHADES((number + 1) / len(rows))
        axes.axhline(base, color="#dddddd", linewidth=0.5, zorder=0)
        if row.scale.step:
            atoms, heights = row.bars()
            width = 0.8 * (scale.step or row.scale.step)
            heights = _HEIGHT * heights / heights.max()
            axes.bar(atoms, heights, width, base, color=shade, edgecolor=canvas.DARK, linewidth=0.4)
            continue
        x, heights = row.curve(per_decade=scale.kind == "log")
        y = base + _HEIGHT * heights
        axes.fill_between(x, base, y, color=shade, linewidth=0)
        axes.plot(x, y, color=canvas.DARK, linewidth=0.8)
    axes.set_ylim(0.9 - len(rows), _HEIGHT + 0.1)
    axes.spines["left"].set_visible(False)
    scale.apply(axes, "x", rows[-1].name, 5)


def plot_marginals(posterior: "Posterior", parameters: str | Sequence[str] | None) -> Figure:
    history = _history(posterior)
    if not history[0].particles:
        raise JabcError("This history holds no particles. Use plot_history() instead.")
    numbers = np.unique(np.linspace(0, len(history) - 1, _MAX_ROWS).round().astype(int))
    chosen, notes = marginals.choose(history[0].particles, parameters, _MAX_PANELS)
    generations = [marginals.select(history[number], chosen, posterior) for number in numbers]
    columns = [list(rows) for rows in zip(*generations, strict=True)]
    scales = [_common_scale(rows) for rows in columns]
    caption = ["Each generation's weighted marginal, scaled to the same height."]
    if len(numbers) < len(history):
        caption.append(f"{len(numbers)} of {len(history)} generations are shown.")
    caption += [*marginals.stretch_note(scales), *marginals.angle_note(generations[0]), *notes]
    warnings = wording.cautions(posterior)
    panel = 4.2 if len(columns) == 1 else 2.5, 0.6 + 0.33 * len(numbers)
    page, panels = canvas.Page.holding(
        len(columns), 4, panel, (0.45, 0.7), caption, warnings, left=0.65, below=0.6
    )
    for axes, rows, scale in zip(panels, columns, scales, strict=True):
        _ridges(axes, rows, scale)
        axes.set_yticks(0.3 - np.arange(len(numbers)), [str(number + 1) for number in numbers])
        axes.tick_params("y", length=0)
        if axes.get_position().x0 == panels[0].get_position().x0:
            canvas.put(axes.set_ylabel, "generation")
    return page.figure


def _series(axes: Axes, label: str, values: np.ndarray, may_be_log: bool) -> None:
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
    lines = axes.plot(np.arange(1, len(values) + 1), values, "o-", linewidth=1.2, clip_on=False)
    for number, line in enumerate(lines):
        line.set(label=f"distance {number}", markersize=4 if len(values) < 30 else 2)
    if len(lines) == 1:
        lines[0].set_color(canvas.DARK)
    if 1 < values.shape[1] <= 8:
        axes.legend(fontsize=canvas.SMALL_FONT_SIZE, frameon=False)
    positive = values[values > 0]
    if may_be_log and positive.size and positive.max() > 20 * positive.min():
        if np.any(values <= 0):
            # An exact match has tolerance zero, which a logarithm would drop.
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
            axes.set_ylim(0, 1.5 * positive.max())
        else:
            axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * positive.max() if positive.size else 1)
    axes.set_xlim(0.5, len(values) + 0.5)
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axes.grid(axis="y", color="#e8e8e8", linewidth=0.6)
    canvas.put(axes.set_xlabel, "generation")
    canvas.put(axes.set_ylabel, label)


def plot_figures(posterior: "Posterior") -> Figure:
    history = _history(posterior)
    labels = {
        "tolerance": "tolerance",
        "temperature": "temperature",
        "acceptance_rate": "acceptance rate",
        "ess": "effective sample size",
    }
    fields = [name for name in labels if getattr(history[-1], name) is not None]
    text = wording.figures(posterior), wording.cautions(posterior)
    page, panels = canvas.Page.holding(
        len(fields), 3, (2.3, 2.0), (0.85, 0), *text, left=0.8, below=0.6
    )
    for axes, name in zip(panels, fields, strict=True):
        values = np.array([getattr(record, name) for record in history], float)
        _series(axes, labels[name], values, may_be_log=name != "ess")
    return page.figure
