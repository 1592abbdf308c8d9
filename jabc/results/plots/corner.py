"""Every parameter's marginal, and every pair's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jabc.numerics.statistics import effective_size
from jabc.results import wording
from jabc.results.plots import canvas, density, marginals
from jabc.results.plots.marginals import Marginal

if TYPE_CHECKING:
    from jabc.results.posterior import Posterior

_MAX_CORNER = 10
_MAX_PANELS = 100
_MIN_ESS_FOR_CONTOURS = 50
_MAX_DOTS = 1500
# Above this ratio of the 30% to the 68% level (2.2 for a Gaussian), two levels hide a peak.
_MAX_PEAK_RATIO = 8


def _dots(axes: Axes, first: Marginal, second: Marginal) -> None:
    """The particles themselves, with areas in proportion to their weights."""
    rng = np.random.default_rng(0)
    points = np.column_stack([first.values, second.values])
    points, weights = density.thin(rng, points, first.weights, _MAX_DOTS)
    steps = np.array([first.scale.step, second.scale.step])
    if not steps.all():
        # Spread over the width of the bar, or they would hide each other.
        points = points + steps * rng.uniform(-0.3, 0.3, points.shape)
    areas = weights * min(2500 / weights.sum(), 120 / weights.max())
    alpha = 0.85 if steps.all() else 0.45
    axes.scatter(points[:, 0], points[:, 1], s=areas, color=canvas.DARK, alpha=alpha, linewidths=0)


class _Contours(NamedTuple):
    mesh: tuple[np.ndarray, np.ndarray, np.ndarray]
    levels: list[float]

    @classmethod
    def of(cls, first: Marginal, second: Marginal) -> "_Contours":
        positions = np.column_stack([each.scale.position(each.values) for each in (first, second)])
        x, y, heights, levels = density.surface(positions, first.weights, [0.95, 0.68, 0.3])
        top = heights.max()
        outer = np.clip(levels[0], 1e-9 * top, 0.9 * top)
        inner = np.clip(levels[1], 1.001 * outer, 0.95 * top)
        core = [levels[2]] if _MAX_PEAK_RATIO * inner < levels[2] < top else []
        return cls((first.scale.value(x), second.scale.value(y), heights), [outer, inner, *core])

    def draw(self, axes: Axes) -> None:
        colours = [canvas.LIGHT, canvas.MIDDLE, canvas.DARK][: len(self.levels)]
        axes.contourf(*self.mesh, [*self.levels, 2 * self.mesh[2].max()], colors=colours)
        axes.contour(*self.mesh, self.levels[:2], colors=canvas.DARK, linewidths=[0.5, 0.9])


def _has_contours(first: Marginal, second: Marginal) -> bool:
    is_smooth = not (first.scale.step or second.scale.step)
    return is_smooth and effective_size(first.weights) >= _MIN_ESS_FOR_CONTOURS


def _diagonal(axes: Axes, marginal: Marginal, name: str | None, num_ticks: int) -> None:
    marginals.draw(axes, marginal)
    marginal.scale.apply(axes, "x", name, num_ticks)
    title = marginals.headline(marginal)
    canvas.put(axes.set_title, title, 9 if len(title) < 22 else 7, pad=4)


def plot(posterior: "Posterior", parameters: str | Sequence[str] | None) -> Figure:
    chosen, notes = marginals.choose(posterior.particles, parameters, _MAX_PANELS)
    columns = marginals.select(posterior, chosen, posterior)
    size, warnings = len(columns), wording.cautions(posterior)
    pairs = [(a, b) for b in range(size) for a in range(b) if size <= _MAX_CORNER]
    contours = {
        (a, b): _Contours.of(columns[a], columns[b])
        for a, b in pairs
        if _has_contours(columns[a], columns[b])
    }
    caption = ["Titles: mean ± sd."] * any(each.scale.kind == "linear" for each in columns)
    caption += ["Shading holds 68% and 95% of the weight."] * any(not c.scale.step for c in columns)
    caption += ["A dark core holds 30%."] * any(len(c.levels) > 2 for c in contours.values())
    caption += ["A dot's area is its weight."] * (len(contours) < len(pairs))
    caption.append(
        wording.learning_error(posterior) or f"Effective sample size {posterior.ess:,.0f}."
    )
    caption += marginals.angle_note(columns)
    caption += [*marginals.stretch_note([each.scale for each in columns]), *notes]

    if size == 1 or size > _MAX_CORNER:
        if size > 1:
            caption.append(f"Pairs are drawn for up to {_MAX_CORNER} parameters.")
        panel, num_ticks = ((4.4, 2.6), 7) if size == 1 else ((1.6, 0.95), 4)
        page, panels = canvas.Page.holding(
            size, 5 if size <= 40 else 8, panel, (0.3, 0.8), caption, warnings, left=0.3, below=0.6
        )
        for axes, marginal in zip(panels, columns, strict=True):
            _diagonal(axes, marginal, marginal.name, num_ticks)
        return page.figure

    side, num_ticks = (2.1, 5) if size == 2 else (1.6 if size < 6 else 1.35, 4)
    page = canvas.Page((size, size), (side, side), (0.14, 0.14), caption, warnings, below=0.75)
    for row, second in enumerate(columns):
        for column, first in enumerate(columns[: row + 1]):
            axes = page.panel(row, column)
            name = first.name if row == size - 1 else None
            if column == row:
                _diagonal(axes, first, name, num_ticks)
            else:
                if (column, row) in contours:
                    contours[column, row].draw(axes)
                else:
                    _dots(axes, first, second)
                first.scale.apply(axes, "x", name, num_ticks)
                second.scale.apply(axes, "y", second.name if column == 0 else None, num_ticks)
                axes.spines[:].set_visible(True)
                axes.yaxis.set_label_coords(-0.6 / side, 0.5)
            if size > 2:
                axes.tick_params("x", labelrotation=45)
                axes.xaxis.set_label_coords(0.5, -0.5 / side)
    return page.figure
