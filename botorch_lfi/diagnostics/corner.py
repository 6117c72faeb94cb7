"""The corner plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..validation.extras import optional
from .uncertainty import Uncertainty

BLUE, RED, GREY = "#1f5fa8", "#d1402f", "#444444"


def corner(
    names: Sequence[str], uncertainty: Uncertainty, evaluated: Tensor, truth: Any = None
) -> Any:
    """Marginals with their 90% bands, and each pair's 50% and 90% regions with the evaluations."""
    plt, d = optional("matplotlib.pyplot", "plot"), len(names)
    truth = None if truth is None else truth.tolist()
    draws, points = uncertainty.draws.cpu().numpy(), evaluated.cpu().numpy()
    ends = np.quantile(draws, [0.001, 0.999], axis=0)
    if truth is not None:
        ends = np.array([np.minimum(ends[0], truth), np.maximum(ends[1], truth)])
    limits = (ends + np.diff(ends, axis=0) * [[-0.08], [0.08]]).T
    side = max(4.5, 1.9 * d + 0.6)
    figure, axes = plt.subplots(d, d, figsize=(side + 1, side), squeeze=False, layout="constrained")
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.set_axis_off()
            continue
        if i == j:
            _marginal(ax, uncertainty, i, points[:, i])
        else:
            _pair(ax, draws[:, [j, i]], points[:, [j, i]], limits[[j, i]])
        if truth is not None and i == j:
            ax.axvline(truth[i], color=RED, lw=1.2, label="truth")
        elif truth is not None:
            ax.plot(truth[j], truth[i], "+", color=RED, ms=11, mew=2)
        ax.set_xlim(limits[j])
        ax.locator_params(nbins=4)
        ax.tick_params(labelbottom=i == d - 1, labelleft=j == 0 and i > 0)
        ax.set_xlabel(names[j] if i == d - 1 else "", parse_math=False)
        ax.set_ylabel((names[i] if i else "density") if j == 0 else "", parse_math=False)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if d > 1:
        handles.append(plt.Rectangle((0, 0), 1, 1, color="#7fa8d6"))
        labels.append("50% and 90% of the mass")
    where = "upper right" if d > 1 else "outside upper right"
    figure.legend(handles, labels, loc=where, frameon=False, fontsize="small" if d == 2 else None)
    return figure


def _marginal(ax: Any, uncertainty: Uncertainty, index: int, evaluated: np.ndarray) -> None:
    grid, density, band = (values.cpu().numpy() for values in uncertainty.marginal(index))
    ax.plot(grid, density, color=BLUE, label="posterior")
    ax.fill_between(
        grid, *band, color="#f0b95a", alpha=0.55, lw=0, label="90% band, from the model"
    )
    ax.plot(evaluated, np.zeros_like(evaluated), ".", color=GREY, ms=3, label="evaluations")
    top = min(max(band.max(), density.max()), 2.5 * density.max())
    ax.set(yticks=[], ylim=(-0.04 * top, 1.05 * top))


def _pair(ax: Any, draws: np.ndarray, evaluated: np.ndarray, limits: np.ndarray) -> None:
    counts, *edges = np.histogram2d(draws[:, 0], draws[:, 1], 60, limits)
    density = gaussian_filter(counts, 1.6)
    ordered = np.sort(density.ravel())
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.1, 0.5]) * ordered.sum())]
    centres = [(e[1:] + e[:-1]) / 2 for e in edges]
    ax.contourf(
        *centres, density.T, [levels[0], levels[1] + 1e-9, np.inf], colors=["#c9dbef", "#7fa8d6"]
    )
    ax.plot(*evaluated.T, ".", color=GREY, ms=2, alpha=0.7)
    ax.set_ylim(limits[1])
