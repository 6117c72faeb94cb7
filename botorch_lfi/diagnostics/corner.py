"""The corner plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..data import shown
from ..inputs import as_column, optional
from ..prior import Prior
from .axes import BLUE, GREY, RED, Axis, Labels, axes_of
from .chances import Chances
from .informed import MANY, Informed
from .uncertainty import Uncertainty

# After the first, Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000"
BAND, REGIONS = "#f0b95a", ("#c9dbef", "#7fa8d6")
MARGIN = 0.08  # Of a panel, on each side of the draws.
MOST_BARS = 40  # A count with more likely values than this is drawn as if it were continuous.
MOST_SHOWN = 6  # Of many parameters: the most informed.
WIDTH = 0.8  # Of the bars at a level, together.


@dataclass(frozen=True)
class Layer:
    """One posterior of a figure, with its `n x d` evaluated points."""

    prior: Prior
    uncertainty: Uncertainty
    chances: Mapping[str, Chances]
    evaluated: Tensor
    label: str

    def draws(self, name: str, axis: Axis) -> np.ndarray:
        """Their places along the axis."""
        return self.placed(self.uncertainty.draws[:, self.prior.names.index(name)], name, axis)

    def points(self, name: str, axis: Axis) -> np.ndarray:
        """Those of the evaluations."""
        return self.placed(self.evaluated[:, self.prior.names.index(name)], name, axis)

    def placed(self, values: Tensor, name: str, axis: Axis) -> np.ndarray:
        """Levels go by their labels, since two priors may number them differently."""
        if not axis.levels:
            return values.cpu().numpy()
        places = {label: k for k, label in enumerate(axis.levels)}
        labels = map(self.prior.levels[name].label, values.tolist())
        return np.array([places.get(label, np.nan) for label in labels])

    def marginal(self, name: str, axis: Axis) -> tuple[np.ndarray, ...]:
        """Its density is over the axis's own scale, so that areas are probabilities."""
        uncertainty = self.uncertainty.mapped(torch.log10) if axis.logarithmic else self.uncertainty
        grid, *rest = (x.cpu().numpy() for x in uncertainty.marginal(self.prior.names.index(name)))
        return axis.unscaled(grid), *rest


def corner(layers: Sequence[Layer], truth: Any, parameters: Any, labels: Labels) -> Any:
    """Marginals with their 90% bands, and each pair's 50% and 90% regions."""
    if not 0 < len(layers) <= len(COLOURS):
        raise ValueError(f"There are {len(layers)} posteriors. Pass from 1 to {len(COLOURS)}.")
    names = _chosen(layers, parameters)
    marks, axes = _marks(layers[0].prior, truth, names), axes_of(layers[0].prior, labels, names)
    ends = {}
    for name, axis in axes.items():
        axes[name], ends[name] = _fitted(axis, layers, name, marks.get(name))
    places = {name: layers[0].placed(x, name, axes[name])[0] for name, x in marks.items()}
    d, plt = len(names), optional("matplotlib.pyplot", "plot")
    side = max(4.5, 1.9 * d + 0.6)
    figure, grid = plt.subplots(d, d, figsize=(side + 1, side), squeeze=False, layout="constrained")
    for (i, j), ax in np.ndenumerate(grid):
        x, y = names[j], names[i]
        if j > i:
            ax.set_axis_off()
            continue
        if i == j:
            (_bars if axes[x].levels else _marginals)(ax, layers, x, axes[x])
        else:
            draw = _boxes if axes[x].levels or axes[y].levels else _contours
            draw(ax, layers, {x: axes[x], y: axes[y]})
            axes[y].mark(ax, "y", axes[y].unscaled(ends[y]))
        if i == j and x in marks:
            ax.axvline(places[x], color=RED, lw=1.2, label="truth")
        elif x in marks and y in marks:
            ax.plot(places[x], places[y], "+", color=RED, ms=11, mew=2)
        axes[x].mark(ax, "x", axes[x].unscaled(ends[x]))
        ax.tick_params(labelbottom=i == d - 1, labelleft=j == 0 and i > 0)
        if i < d - 1:
            ax.set_xlabel("")
        if j > 0:
            ax.set_ylabel("")
    grid[0, 0].set_ylabel("probability" if axes[names[0]].levels else "density")
    figure.align_labels()
    _legend(figure, layers, d, bool(marks))
    return figure


def _chosen(layers: Sequence[Layer], parameters: Any) -> list[str]:
    shared = [n for n in layers[0].prior.names if all(n in each.prior.names for each in layers)]
    if not shared:
        raise ValueError("The posteriors share no parameter. Give the same ones the same names.")
    prior = layers[0].prior
    if parameters is None and len(shared) > MANY:
        order = Informed.of(layers[0].uncertainty.draws, prior).order
        return [name for name in order if name in shared][:MOST_SHOWN]
    if parameters is None:
        return shared
    names = list(prior.expanded([parameters] if isinstance(parameters, str) else parameters))
    if not names or any(name not in shared for name in names) or len(set(names)) < len(names):
        raise ValueError(f"parameters={parameters!r:.80}. List some of {shown(shared)}, once each.")
    return names


def _marks(prior: Prior, truth: Any, names: Sequence[str]) -> dict[str, Tensor]:
    """The true values, of which a dict need give only some."""
    if truth is None:
        return {}
    given = prior.names
    if isinstance(truth, dict):
        truth = prior.by_element(truth, "truth")
    if isinstance(truth, dict) and set(truth) < set(prior.all_names):
        filler = dict(zip(prior.names, prior.sample(1, seed=0)[0].tolist(), strict=True))
        given, truth = tuple(truth), filler | truth
    values = as_column(prior.points(truth, "truth").flatten(), prior.dim, "truth").reshape(-1, 1)
    return {n: x for n, x in zip(prior.names, values, strict=True) if n in given and n in names}


def _fitted(
    axis: Axis, layers: Sequence[Layer], name: str, mark: Tensor | None
) -> tuple[Axis, np.ndarray]:
    """The axis that suits all the posteriors and the mark, and its ends on its own scale."""
    values = np.array([np.quantile(each.draws(name, axis), [0.001, 0.999]) for each in layers])
    values = np.append(values, [] if mark is None else mark.tolist())
    low, high = values.min(), values.max()
    if all(name in each.chances for each in layers):
        found = [each.chances[name] for each in layers]
        kinds = bool(found[0].levels.texts) or not found[0].levels.ordered
        pairs = sorted(pair for own in found for pair in zip(own.numbers, own.labels, strict=True))
        labels = tuple({label: 0 for x, label in pairs if kinds or low - 1 <= x <= high + 1})
        if kinds or len(labels) <= MOST_BARS:
            return replace(axis, logarithmic=False, levels=labels), np.array(
                [-0.5, len(labels) - 0.5]
            )
    axis = replace(axis, logarithmic=axis.logarithmic and low > 0)
    return axis, _padded(axis.scaled([low, high]))


def _padded(ends: np.ndarray) -> np.ndarray:
    return ends + MARGIN * (np.ptp(ends) or 1) * np.array([-1, 1])


def _bars(ax: Any, layers: Sequence[Layer], name: str, axis: Axis) -> None:
    width, alone = WIDTH / len(layers), len(layers) == 1
    for k, (layer, colour) in enumerate(zip(layers, COLOURS, strict=False)):
        chances = layer.chances[name]
        places = layer.placed(chances.probabilities.new_tensor(chances.numbers), name, axis)
        kept = np.isfinite(places)
        places = places[kept] + (k + 0.5) * width - WIDTH / 2
        ax.bar(places, chances.probabilities.cpu().numpy()[kept], width, color=colour)
        ax.vlines(places, *chances.interval.cpu().numpy()[:, kept], BAND if alone else GREY, lw=2.5)
    ax.set(yticks=[])


def _boxes(ax: Any, layers: Sequence[Layer], axes: dict[str, Axis]) -> None:
    """At each level, boxes whose breadth, or area if both are discrete, is its probability."""
    plt, width = optional("matplotlib.pyplot", "plot"), WIDTH / len(layers)
    discrete = np.array([bool(axis.levels) for axis in axes.values()])
    for k, (layer, colour) in enumerate(zip(layers, COLOURS, strict=False)):
        draws = np.column_stack([layer.draws(*pair) for pair in axes.items()])
        draws = draws[np.isfinite(draws).all(1)]
        cells, counts = np.unique(draws[:, discrete], axis=0, return_counts=True)
        for cell, size in zip(cells, (counts / counts.max()) ** (1 / discrete.sum()), strict=True):
            own = draws[(draws[:, discrete] == cell).all(1)]
            for tail, alpha in ((0.05, 0.25), (0.25, 0.45)):
                ends = np.quantile(own, [tail, 1 - tail], axis=0)
                middle = cell + (k + 0.5) * width - WIDTH / 2
                ends[:, discrete] = middle + size * width * np.array([[-0.5], [0.5]])
                ax.add_patch(
                    plt.Rectangle(ends[0], *(ends[1] - ends[0]), color=colour, alpha=alpha, lw=0)
                )
    if len(layers) == 1 and not discrete.all():
        _evaluations(ax, layers[0], axes)


def _evaluations(ax: Any, layer: Layer, axes: dict[str, Axis]) -> None:
    ax.plot(*(layer.points(*pair) for pair in axes.items()), ".", color=GREY, ms=2, alpha=0.7)


def _marginals(ax: Any, layers: Sequence[Layer], name: str, axis: Axis) -> None:
    top, alone = 0.0, len(layers) == 1
    for layer, colour in zip(layers, COLOURS, strict=False):
        grid, density, band = layer.marginal(name, axis)
        ax.plot(grid, density, color=colour)
        ax.fill_between(
            grid, *band, color=BAND if alone else colour, alpha=0.55 if alone else 0.2, lw=0
        )
        top = max(top, min(max(band.max(), density.max()), 2.5 * density.max()))
    if alone:
        ax.plot(
            points := layers[0].points(name, axis), np.zeros_like(points), ".", color=GREY, ms=3
        )
    ax.set(yticks=[], ylim=(-0.04 * top * alone, 1.05 * top))


def _contours(ax: Any, layers: Sequence[Layer], axes: dict[str, Axis]) -> None:
    for layer, colour in zip(layers, COLOURS, strict=False):
        draws = [axis.scaled(layer.draws(name, axis)) for name, axis in axes.items()]
        # Each has its own grid, or a narrow one would be smoothed as much as the widest.
        own = [_padded(np.quantile(x, [0.001, 0.999])) for x in draws]
        counts, *edges = np.histogram2d(draws[0], draws[1], 60, own)
        density = gaussian_filter(counts, 1.6).T
        ordered = np.sort(density.ravel())
        low, high = ordered[np.searchsorted(ordered.cumsum(), np.array([0.1, 0.5]) * ordered.sum())]
        centres = (
            a.unscaled((e[1:] + e[:-1]) / 2) for a, e in zip(axes.values(), edges, strict=True)
        )
        if len(layers) == 1:
            ax.contourf(*centres, density, [low, high + 1e-9, np.inf], colors=REGIONS)
            _evaluations(ax, layer, axes)
        else:
            ax.contour(*centres, density, [low, high + 1e-9], colors=colour, linewidths=[0.8, 1.5])


def _legend(figure: Any, layers: Sequence[Layer], d: int, truth: bool) -> None:
    plt = optional("matplotlib.pyplot", "plot")
    pairs = zip(layers, COLOURS, strict=False)
    keys = [(plt.Line2D([], [], color=colour), layer.label) for layer, colour in pairs]
    band = BAND if len(layers) == 1 else GREY
    keys.append(
        (plt.Rectangle((0, 0), 1, 1, color=band, alpha=0.4, lw=0), "90% band, from the model")
    )
    if len(layers) == 1:
        keys.append((plt.Line2D([], [], color=GREY, marker=".", ms=3, ls=""), "evaluations"))
    if d > 1:
        filled = plt.Rectangle((0, 0), 1, 1, color=REGIONS[1])
        key = filled if len(layers) == 1 else plt.Line2D([], [], color=GREY, lw=0.8)
        keys.append((key, "50% and 90% of the mass"))
    if truth:
        keys.append((plt.Line2D([], [], color=RED, lw=1.2), "truth"))
    where = "upper right" if d > 1 else "outside upper right"
    size = "small" if d == 2 else None
    figure.legend(*zip(*keys, strict=True), loc=where, frameon=False, fontsize=size)
