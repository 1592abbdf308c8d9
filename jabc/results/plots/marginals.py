"""One scalar's marginal distribution, and the axis on which it is best seen."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jabc._util.errors import JabcError
from jabc.numerics import statistics
from jabc.results import angles
from jabc.results.plots import canvas, density

if TYPE_CHECKING:
    from jabc.results.posterior import GenerationRecord, Posterior

# Beyond this ratio of the 99% to the 68% interval, a linear axis shows only a spike.
_MAX_TAIL_RATIO = 12
_EDGE, _TAIL_ROOM = 0.02, 0.15
_MAX_ATOMS = 12
_MAX_INTEGER_RANGE = 50


@dataclasses.dataclass(frozen=True)
class Scale:
    """An axis: its range, its transformation and its ticks.

    `step` is the width of a bar if the values are few enough for bars, and otherwise zero. An
    `asinh` axis is linear within `core` of `centre`, and logarithmic beyond.
    """

    low: float
    high: float
    kind: Literal["linear", "log", "asinh"] = "linear"
    centre: float = 0.0
    core: float = 1.0
    step: float = 0.0
    is_integer: bool = False

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Scale":
        values = values.astype(float)
        atoms = np.unique(values)
        is_integer = bool(np.all(atoms == np.round(atoms)) and np.abs(atoms).max() < 2**31)
        span = atoms[-1] - atoms[0]
        if is_integer and span <= _MAX_INTEGER_RANGE:
            return cls(atoms[0], atoms[-1], step=1.0, is_integer=True)
        if len(atoms) <= _MAX_ATOMS:
            step = span / 40 or abs(atoms[0]) / 10
            return cls(atoms[0], atoms[-1], step=step, is_integer=is_integer)
        levels = [0.001, 0.005, 0.16, 0.5, 0.84, 0.995, 0.999]
        low, far_left, left, median, right, far_right, high = statistics.quantile(
            values, weights, levels
        )
        if low == high:
            low, high = atoms[0], atoms[-1]
        scale = cls(low, high, is_integer=is_integer)
        if far_right - far_left > _MAX_TAIL_RATIO * (right - left) > 0 or (
            low > 0 and right > 30 * left
        ):
            if low > 0 and right > 3 * left:
                scale = dataclasses.replace(scale, kind="log")
            else:
                scale = scale.stretched(median, (right - left) / 2)
        # Particles just outside belong in view; a far outlier would squeeze the rest.
        near = atoms[atoms > 0] if scale.kind == "log" else atoms
        near = near[np.abs(scale.position(near) - 0.5) < 0.65]
        return dataclasses.replace(scale, low=near[0], high=near[-1])._with_tail_room(
            values, weights
        )

    def _with_tail_room(self, values: np.ndarray, weights: np.ndarray) -> "Scale":
        """Extend each end where the density tails off. A dense end is taken for a prior's bound."""
        if self.kind == "asinh":
            return self
        positions = self.position(values)
        ends = [self.low, self.high]
        for side, beyond in enumerate(self.value(np.array([-_TAIL_ROOM, 1 + _TAIL_ROOM]))):
            close = weights[np.abs(positions - side) < _EDGE]
            if len(close) < 5 or close.sum() < 0.5 * _EDGE * weights.sum():
                ends[side] = beyond
        # Nothing says where the prior ends, but 0 and 1 are the usual places.
        floor, ceiling = (0 if self.low >= 0 else -np.inf), (1 if self.high <= 1 else np.inf)
        return dataclasses.replace(self, low=max(ends[0], floor), high=min(ends[1], ceiling))

    def stretched(self, centre: float, core: float) -> "Scale":
        place = math.floor(math.log10(core))
        centre = 0.0 if abs(centre) < core else round(float(centre), -place)
        return dataclasses.replace(self, kind="asinh", centre=centre, core=core)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            return np.log(np.maximum(values, np.finfo(float).tiny))
        return np.arcsinh((values - self.centre) / self.core) if self.kind == "asinh" else values

    def _backward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "linear":
            return values
        values = np.clip(values, -700, 700)
        return np.exp(values) if self.kind == "log" else self.centre + self.core * np.sinh(values)

    def position(self, values: np.ndarray) -> np.ndarray:
        """From 0 at `low` to 1 at `high`."""
        start, end = self._forward(np.array([self.low, self.high]))
        return (self._forward(np.asarray(values, float)) - start) / (end - start or 1)

    def value(self, positions: np.ndarray) -> np.ndarray:
        start, end = self._forward(np.array([self.low, self.high]))
        return self._backward(start + positions * (end - start))

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.value(np.array([-0.03, 1.03]))
        margin = self.step * (0.7 if self.low < self.high else 2)
        return low - margin, high + margin

    def _linear_ticks(self, count: int) -> tuple[np.ndarray, list[str], float, int]:
        """Ticks and short labels, with the offset and the power of ten that were taken out."""
        low, high = self.limits
        offset = 0.0
        if min(abs(low), abs(high)) > 2000 * (high - low):
            offset = round(float(low + high) / 2, -math.floor(math.log10(high - low)) - 1)
        power = math.floor(math.log10(max(abs(low - offset), abs(high - offset))))
        power = 0 if -3 < power < 5 else power
        ends = (np.array([low, high]) - offset) / 10.0**power
        is_whole = self.is_integer and not power
        for num_bins in range(count, 3 * count):
            locator = ticker.MaxNLocator(num_bins, steps=[1, 2, 5, 10], integer=is_whole)
            ticks = np.asarray(locator.tick_values(*ends))
            decimals = max(0, -math.floor(math.log10(ticks[1] - ticks[0]) + 1e-6))
            ticks = ticks[(ticks >= ends[0]) & (ticks <= ends[1])]
            if len(ticks) > 1:
                break
        labels = [f"{tick:z.{decimals}f}" for tick in ticks]
        return offset + ticks * 10.0**power, labels, offset, power

    def _stretched_ticks(self, count: int) -> tuple[np.ndarray, list[str], float, int]:
        """Powers of ten, or their distances from the centre, as far apart as labels need."""
        low, high = self.limits
        if self.kind == "log":
            powers = np.arange(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
            candidates = list(10.0**powers)
        else:
            reach = max(high - self.centre, self.centre - low)
            powers = np.arange(math.floor(math.log10(self.core)), math.ceil(math.log10(reach)))
            candidates = [0.0, *(sign * 10.0**power for power in powers for sign in (1, -1))]
        gaps: list[float] = []
        for gap in candidates:
            places = self.position(self.centre + np.array([gap, *gaps]))
            is_clear = np.all(np.abs(places[1:] - places[0]) > 0.8 / count)
            if is_clear and low <= self.centre + gap <= high:
                gaps.append(gap)
        gaps.sort()
        labels = [
            f"{gap:g}" if 1e-3 <= abs(gap) < 1e4 or not gap else superscripted(gap) for gap in gaps
        ]
        return self.centre + np.array(gaps), labels, self.centre, 0

    def apply(self, axes: Axes, which: str, name: str | None, count: int = 4) -> None:
        """Set up the x or the y axis, in the parameter's own units. Unnamed, it has no labels."""
        if self.kind == "log":
            axes.set(**{f"{which}scale": "log"})
        elif self.kind == "asinh":
            getattr(axes, f"set_{which}scale")(
                "function", functions=(self._forward, self._backward)
            )
        make_ticks = self._linear_ticks if self.kind == "linear" else self._stretched_ticks
        ticks, labels, offset, power = make_ticks(count)
        axis = getattr(axes, f"{which}axis")
        shown = [label.replace("-", "−") if name is not None else "" for label in labels]
        axis.set_ticks(ticks, shown, usetex=False)
        axis.set_minor_locator(ticker.NullLocator())
        axes.set(**{f"{which}lim": self.limits})
        if name is not None:
            label = canvas.short(name)
            if offset:
                label = f"{label} {'−' if offset > 0 else '+'} {abs(offset):.15g}"
            if power:
                label = f"({label})" if offset else label
                label = f"{label} / {superscripted(10.0**power)}"
            label += " (asinh)" * (self.kind == "asinh")
            size = canvas.FONT_SIZE if len(label) < 20 else canvas.SMALL_FONT_SIZE
            canvas.put(getattr(axes, f"set_{which}label"), label, size)


def superscripted(number: float) -> str:
    """A power of ten, written with a superscript."""
    exponent = str(round(math.log10(abs(number))))
    raised = exponent.translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{'−' if number < 0 else ''}10{raised}"


class Marginal(NamedTuple):
    name: str
    values: np.ndarray
    weights: np.ndarray
    scale: Scale
    # If it is an angle, whose values are then in one piece around the posterior's mean.
    circle: angles.Circle | None = None

    @classmethod
    def of(cls, name: str, values: np.ndarray, weights: np.ndarray) -> "Marginal":
        if not np.isfinite(values).all():
            raise JabcError(
                f"{name!r} holds NaN or infinity, so it cannot be drawn. Choose the others with"
                " parameters=[...]."
            )
        values, weights = values[weights > 0].astype(float), weights[weights > 0].astype(float)
        return cls(name, values, weights / weights.sum(), Scale.of(values, weights))

    def quantile(self, levels: Any) -> Any:
        return statistics.quantile(self.values, self.weights, levels)

    def bars(self) -> tuple[np.ndarray, np.ndarray]:
        atoms, rows = np.unique(self.values, return_inverse=True)
        return atoms, np.bincount(rows, self.weights)

    def curve(self, per_decade: bool) -> tuple[np.ndarray, np.ndarray]:
        """The density up to a factor: of the value, or of its logarithm."""
        scale = self.scale
        least = 0.7 / (scale.high - scale.low) if scale.is_integer else 0
        grid, heights = density.curve(scale.position(self.values), self.weights, least)
        x = scale.value(grid)
        if scale.kind == "asinh":
            heights = heights / np.hypot(1, (x - scale.centre) / scale.core)
        heights = heights * np.abs(x) ** (per_decade - (scale.kind == "log"))
        return x, heights / heights.max()


def choose(
    particles: Mapping[str, np.ndarray], parameters: str | Sequence[str] | None, limit: int
) -> tuple[list[tuple[str, int]], list[str]]:
    """The labels and numbers of the columns to draw, and a caption about those left out."""
    columns = list(statistics.columns(particles))
    owners = [name for name, values in particles.items() for _ in range(values[0].size)]
    notes = []
    if parameters is None:
        chosen = [n for n, (_, values) in enumerate(columns) if np.any(values != values[0])]
        chosen = chosen or list(range(len(columns)))
        constants = [columns[n] for n in sorted(set(range(len(columns))) - set(chosen))]
        if constants:
            listed = [
                f"{canvas.short(name)} = {float(each[0]):.6g}" for name, each in constants[:6]
            ]
            notes.append(f"Constant: {', '.join(listed)}{' and more' * (len(constants) > 6)}.")
    else:
        chosen = []
        is_list = isinstance(parameters, list | tuple) and parameters
        for name in parameters if is_list else [parameters]:
            found = [
                n
                for n, (label, _) in enumerate(columns)
                if isinstance(name, str) and name in (label, owners[n])
            ]
            if not found:
                raise JabcError(
                    f"There is no parameter {name!r:.60}. Give a list of names from"
                    f" {list(particles)!r:.200}, or of elements such as 'theta[0]'."
                )
            chosen += [n for n in found if n not in chosen]
    if len(chosen) > limit:
        notes.append(f"The first {limit} of {len(chosen):,} parameters are shown.")
    return [(columns[n][0], n) for n in chosen[:limit]], notes


def select(
    sample: "Posterior | GenerationRecord", chosen: list[tuple[str, int]], final: "Posterior"
) -> list[Marginal]:
    """The marginals of the columns that `choose` returned. Angles are cut opposite `final`'s."""
    columns = [values for _, values in statistics.columns(sample.particles)]
    circles, last = angles.recorded(final.diagnostics), dict(statistics.columns(final.particles))
    found = []
    for label, n in chosen:
        values, circle = columns[n], circles.get(label) if label in last else None
        if circle is not None:
            values = circle.around(values, circle.mean(last[label], final.weights))
        found.append(Marginal.of(label, values, np.asarray(sample.weights))._replace(circle=circle))
    return found


def headline(marginal: Marginal) -> str:
    """Mean ± sd, to the sd's second digit; the median where heavy tails make those useless."""
    if marginal.scale.kind != "linear":
        left, median, right = marginal.quantile([0.16, 0.5, 0.84])
        digits = 2 + math.ceil(math.log10(max(abs(median) / (right - left), 1) * 1.01))
        return f"median {median:.{min(digits, 16)}g}".replace("-", "−")
    measure = marginal.circle or statistics
    mean = measure.mean(marginal.values, marginal.weights)
    spread = measure.std(marginal.values, marginal.weights)
    if not spread:
        return f"{mean:.7g}".replace("-", "−")
    place = math.floor(math.log10(spread)) - 1
    power = math.floor(math.log10(max(abs(mean), spread)))
    if -4 < power < 7 and place < 4:
        power = 0
    decimals = min(max(power - place, 0), 16)
    text = f"{mean / 10.0**power:z.{decimals}f} ± {spread / 10.0**power:.{decimals}f}"
    return (f"({text}) × {superscripted(10.0**power)}" if power else text).replace("-", "−")


def draw(axes: Axes, marginal: Marginal) -> None:
    """Bars of probability, or a density with its central 68% and 95% shaded."""
    scale = marginal.scale
    if scale.step:
        atoms, heights = marginal.bars()
        axes.bar(atoms, heights, 0.8 * scale.step, color=canvas.MIDDLE, edgecolor="none")
    else:
        x, heights = marginal.curve(per_decade=scale.kind == "log")
        for levels, colour in (([0.025, 0.975], canvas.LIGHT), ([0.16, 0.84], canvas.MIDDLE)):
            low, high = np.clip(marginal.quantile(levels), x[0], x[-1])
            part = np.concatenate([[low], x[(x > low) & (x < high)], [high]])
            axes.fill_between(part, np.interp(part, x, heights), color=colour, linewidth=0)
        axes.plot(x, heights, color=canvas.DARK, linewidth=1.2)
    axes.set_ylim(0, 1.06 * heights.max())
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def angle_note(columns: Sequence[Marginal]) -> list[str]:
    has_angles = any(each.circle for each in columns)
    return ["An angle is drawn within half a turn of its circular mean."] * has_angles


def stretch_note(scales: Sequence[Scale]) -> list[str]:
    is_stretched = any(scale.kind == "asinh" for scale in scales)
    return ["An asinh axis is logarithmic away from its zero."] * is_stretched
