"""Pictures of a run. Each returns a matplotlib figure; the corner plot is `posterior.plot()`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from scipy import stats
from torch import Tensor

from .diagnostics.axes import BLUE, GREY, RED, Axis, Labels, axes_of, mathtext, titled
from .diagnostics.calibration import Calibration
from .diagnostics.corner import corner as draw_corner
from .diagnostics.forecast import Forecast
from .diagnostics.informed import MANY
from .diagnostics.predictive import Predictive
from .inputs import optional
from .posteriors.posterior import Posterior
from .prior import Prior
from .study.study import Study

__all__ = [
    "acquisition",
    "calibration",
    "convergence",
    "corner",
    "portfolio",
    "predictive",
    "surrogate",
]

MOST_PANELS = 16  # With more summaries than this, they are drawn as one series.
MOST_PARAMETER_PANELS = 8  # Of many, the number that get a panel.
MOST_FORECAST_PANELS = 6
BINS, RANK_BINS = 20, 10


@torch.no_grad()
def surrogate(posterior: Posterior, *, labels: Labels = None) -> Any:
    """The model's mean, its uncertainty and the posterior density, for one or two parameters.

    For the summary route, the mean is the distance from the observed summaries, in noise units.
    """
    predictor, prior, what = posterior.predictor, posterior.prior, posterior.link.quantity
    X, values = _grid(prior), predictor.warp.inverse(predictor.targets)
    quantiles = (partial(predictor.quantile, z=z) for z in (-1.645, 0, 1.645))
    low, middle, high = (predictor.map(quantile, X) for quantile in quantiles)
    log_prob = posterior.log_prob(X)
    density = (log_prob - log_prob.max()).exp()
    figure, axes = _panels(prior.dim + 1)
    if prior.dim == 1:
        _panel(axes[0], prior, X, middle, what, label="model")
        axes[0].fill_between(*_host(X[:, 0], low, high), color=BLUE, alpha=0.2, label="90% band")
        axes[0].plot(*_host(predictor.train_X[:, 0], values), ".", color=GREY, label="evaluations")
        axes[0].legend()
    else:
        # Far from the posterior, values run to extremes that would take up all the colours.
        sign = posterior.link.model_sign
        typical = values.quantile(0.5 - 0.3 * sign)
        _panel(
            axes[0], prior, X, sign * (sign * middle).maximum(sign * typical), f"{what} (clipped)"
        )
        spread = ((high - low) / 3.29).clamp_min(1e-12).log10()
        _panel(axes[1], prior, X, spread, "log10 of its standard deviation")
        for ax in axes[:2]:
            ax.plot(*_host(*predictor.train_X.T), ".", color="white", mec="black", mew=0.5, ms=6)
    _panel(axes[-1], prior, X, density, "posterior density (peak = 1)")
    if prior.dim == 1:
        axes[-1].set_ylim(bottom=0)
    _mark(axes, prior, labels)
    return figure


@torch.no_grad()
def acquisition(function: AcquisitionFunction, prior: Any = None, *, labels: Labels = None) -> Any:
    """The value of one more point, for one or two parameters.

    Args:
        function: Any acquisition.
        prior: Its box is what is drawn. Needed only if the acquisition is not ours.
        labels: Mathtext for the axes, by name; or one for each.
    """
    if prior is None and not hasattr(function, "prior"):
        raise ValueError(f"{type(function).__name__} has no prior. Pass prior=, or bounds.")
    prior = Prior(function.prior if prior is None else prior)
    X = _grid(prior)
    values = function(X.reshape(-1, 1, prior.dim))
    best = X.reshape(-1, prior.dim)[values.argmax()].tolist()
    figure, (ax,) = _panels(1)
    clipped = values.maximum(values.quantile(0.2)).reshape(X.shape[:-1])
    _panel(ax, prior, X, clipped, f"{type(function).__name__} (lowest fifth clipped)")
    ax.plot(*[*best, values.max().item()][:2], "*", color=RED, ms=13, clip_on=False, label="best")
    pending = getattr(function, "X_pending", None)
    if pending is not None:
        heights = pending[:, 1] if prior.dim == 2 else clipped.min().expand(len(pending))
        ax.plot(*_host(pending[:, 0], heights), "o", color="white", mec="black", label="pending")
    _mark([ax], prior, labels)
    ax.legend()
    return figure


def convergence(study: Study, tolerance: float | None = None, *, labels: Labels = None) -> Any:
    """The uncertainty that `tolerance=` bounds, and each parameter's posterior, batch by batch.

    Of over 20 parameters, it shows those that have narrowed most beside the search box.
    """
    measured = (batch for batch in study.history if batch.uncertainty is not None)
    history = [next(run) for _, run in groupby(measured, lambda batch: batch.uncertainty)]
    if not history:
        raise ValueError("No model has chosen a batch yet. Run the study with a larger budget.")
    means, sds = np.array([(batch.mean, batch.sd) for batch in history]).transpose(1, 2, 0)
    rows = _least(sds[:, -1] / _host(study.prior.bounds.diff(dim=0)[0])[0])
    axes = axes_of(study.prior, labels, [study.prior.names[j] for j in rows])
    counts = [batch.evaluations for batch in history]
    figure, (top, *rest) = optional("matplotlib.pyplot", "plot").subplots(
        len(axes) + 1, sharex=True, figsize=(7, 2.6 + 1.3 * len(axes)), layout="constrained"
    )
    top.plot(counts, [batch.uncertainty for batch in history], ".-", color=BLUE)
    top.set_yscale("log")
    if tolerance is not None:
        top.axhline(tolerance, color=RED, ls="--", label="tolerance")
        top.legend()
    Axis("uncertainty\n(posterior sd)", logarithmic=True).mark(top, "y")
    for ax, axis, mean, sd in zip(rest, axes.values(), means[rows], sds[rows], strict=True):
        ax.plot(counts, mean, color=BLUE)
        ax.fill_between(counts, mean - sd, mean + sd, color=BLUE, alpha=0.2, lw=0)
        positive = axis.logarithmic and bool((mean > sd).all())
        replace(axis, logarithmic=positive).mark(ax, "y", suffix="\n(mean ± sd)")
    rest[-1].set_xlabel("evaluations")
    return figure


def portfolio(study: Study) -> Any:
    """A portfolio's probability of choosing each of its rules, batch by batch."""
    history = [batch for batch in study.history if batch.probabilities]
    if not history:
        raise ValueError("No portfolio has chosen a batch. Run with design=Hedge(), or the like.")
    figure, (ax,) = _panels(1, width=8.5)
    for name in dict.fromkeys(name for batch in history for name in batch.probabilities):
        shares = [batch.probabilities.get(name, np.nan) for batch in history]
        ax.plot([batch.evaluations for batch in history], shares, ".-", label=name)
    ax.set(xlabel="evaluations", ylabel="probability of being chosen", ylim=(-0.02, 1.02))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def corner(
    posteriors: Mapping[str, Posterior] | Sequence[Posterior],
    truth: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    labels: Labels = None,
) -> Any:
    """Several posteriors on one corner plot, which shows the parameters that they share.

    Args:
        posteriors: Up to six, by the mathtext that the legend is to give them; or a list.
        truth: The first posterior's parameters to mark, or a dict of some.
        parameters: The names of those to show, in order.
        labels: Mathtext for the axes, by name; or one for each.
    """
    if not isinstance(posteriors, Mapping):
        listed: Any = posteriors if isinstance(posteriors, list | tuple) else [posteriors]
        posteriors = {f"posterior {k}": each for k, each in enumerate(listed, 1)}
    for each in posteriors.values():
        if not isinstance(each, Posterior):
            raise TypeError(f"{each!r:.60} is no posterior. Pass a dict or a list of posteriors.")
    layers = [each.layer(mathtext(label)) for label, each in posteriors.items()]
    return draw_corner(layers, truth, parameters, labels)


def predictive(posterior: Posterior | Predictive, *, labels: Labels = None) -> Any:
    """The observed summaries among draws from the posterior predictive.

    Data that lie outside them are data that the simulator does not reproduce. Any forecasts follow,
    each as a fan beyond its data.

    Args:
        posterior: What `study.predictive` simulated; or a posterior, whose model then emulates
            them. The legend says which.
        labels: Mathtext for the summaries, by name; or one for each.
    """
    check = posterior.predictive(seed=0) if isinstance(posterior, Posterior) else posterior
    if not isinstance(check, Predictive):
        raise TypeError(f"{check!r:.60} has no predictions. Pass study.predictive(simulator).")
    (Y, observed), axes = _host(check.Y, check.observed), titled(check.names, labels)
    if (p := len(observed)) > MOST_PANELS or check.forecast:
        names = list(check.forecast or ())[:MOST_FORECAST_PANELS]
        figure, grid = optional("matplotlib.pyplot", "plot").subplots(
            1 + len(names), figsize=(9, 3.8 + 2 * len(names)), squeeze=False, layout="constrained"
        )
        top, *rest = grid[:, 0]
        _fan(top, np.arange(1, p + 1), Y, observed, check.label)
        top.set_xlabel("output")
        for ax, name in zip(rest, names, strict=True):
            assert check.forecast
            _forecast(ax, check.forecast, name, check.source)
        return figure
    figure, panels = _table(p)
    for ax, axis, values, seen in zip(panels, axes.values(), Y.T, observed, strict=True):
        ax.hist(values, _bins(values), color=BLUE, alpha=0.5, label=check.label)
        ax.axvline(seen, color=RED, label="observed")
        axis.mark(ax, "x")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def calibration(posterior: Posterior | Calibration, *, labels: Labels = None) -> Any:
    """Histograms of the true values' ranks (Talts et al., 2018), which should be flat.

    High ends mean that the posteriors are too narrow, a hump too wide, and a slope biased. Of over
    20 parameters, it shows those whose intervals cover least.

    Args:
        posterior: One of `Summaries` or `Predictions`, or its `calibration()`.
        labels: Mathtext for the parameters, by name; or one for each.
    """
    check = posterior.calibration() if isinstance(posterior, Posterior) else posterior
    if not isinstance(check, Calibration):
        raise TypeError(f"{check!r:.60} has no ranks. Pass a posterior, or its calibration().")
    ranks, coverage = _host(check.ranks, check.coverage())
    axes = titled([check.names[j] for j in _least(coverage)], labels, check.names)
    (figure, panels), band = (
        _table(len(axes)),
        stats.binom(len(ranks), 1 / RANK_BINS).interval(0.99),
    )
    for ax, axis, j in zip(panels, axes.values(), _least(coverage), strict=True):
        values, share = ranks[:, j], coverage[j]
        ax.axhspan(*band, color=GREY, alpha=0.15, lw=0, label="99% range, if calibrated")
        ax.hist(values, RANK_BINS, range=(0, 1), color=BLUE, alpha=0.5, label=f"{len(ranks)} ranks")
        ax.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        ax.set_title(f"90% intervals cover {share:.0%}", fontsize="medium")
        ax.set_xlabel(f"rank of {axis.title}", parse_math=axis.typeset)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _fan(ax: Any, x: np.ndarray, Y: np.ndarray, observed: np.ndarray, label: str) -> None:
    given = ~np.isnan(Y).all(0)
    for level, alpha in ((0.05, 0.2), (0.25, 0.35)):
        band = np.nanquantile(np.where(given, Y, 0), [level, 1 - level], axis=0)
        text = f"{1 - 2 * level:.0%} of {label}"
        ax.fill_between(x, *band, given, color=BLUE, alpha=alpha, lw=0, label=text)
    if not np.isnan(observed).all():
        ax.plot(x, observed, ".", color=RED, ms=5 if len(x) < 200 else 1, label="observed")
    ax.legend()


def _forecast(ax: Any, forecast: Forecast, name: str, source: str) -> None:
    """An array's fan, along its flat index; or a lone number's histogram."""
    draws, observed = _host(forecast[name], forecast.observed[name])
    if observed.size > 1:
        flat = draws.reshape(len(draws), -1)
        _fan(ax, np.arange(observed.size), flat, observed.reshape(-1), f"{source} forecasts")
        ax.set_ylabel(name, parse_math=False)
        return
    if len(values := draws[np.isfinite(draws)]):
        ax.hist(values, _bins(values), color=BLUE, alpha=0.5)
    ax.set_yticks([])
    ax.set_xlabel(name, parse_math=False)


def _least(scores: np.ndarray) -> np.ndarray:
    """The indices of all the parameters, or if they are many, of those that score least."""
    return (
        np.arange(len(scores)) if len(scores) <= MANY else scores.argsort()[:MOST_PARAMETER_PANELS]
    )


def _table(count: int) -> tuple[Any, list[Any]]:
    """Small panels for histograms, in even rows of up to four."""
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = optional("matplotlib.pyplot", "plot").figure(
        figsize=(max(2.6 * columns + 0.5, 5), 2.2 * rows + 0.5), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, j + 1, yticks=[]) for j in range(count)]


def _bins(values: np.ndarray) -> np.ndarray:
    """Edges that leave out the wildest values, and give each bin as many whole numbers."""
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    if (values == values.round()).all() and max(abs(low), abs(high)) < 1e15:
        width = np.ceil((high - low + 1) / BINS)
        return np.arange(low - 0.5, high + width, width)
    pad = 0 if low < high else abs(low) / 100 or 1
    return np.linspace(low - pad, high + pad, BINS + 1)


def _grid(prior: Prior) -> Tensor:
    if prior.dim > 2:
        raise ValueError(
            f"This plot shows 1 or 2 parameters, not {prior.dim}. Use posterior.plot()."
        )
    axis = torch.linspace(
        1e-6, 1 - 1e-6, 400 if prior.dim == 1 else 90, dtype=torch.float64, device=prior.device
    )
    return prior.box.untransform(
        torch.stack(torch.meshgrid(*[axis] * prior.dim, indexing="ij"), -1)
    )


def _panels(count: int, width: float = 5.0) -> tuple[Any, Any]:
    plt = optional("matplotlib.pyplot", "plot")
    figure, axes = plt.subplots(
        1, count, figsize=(width * count, 3.8), squeeze=False, layout="constrained"
    )
    return figure, axes[0]


def _panel(ax: Any, prior: Prior, X: Tensor, values: Tensor, title: str, label: str = "") -> None:
    if prior.dim == 1:
        ax.plot(*_host(X[:, 0], values), color=BLUE, label=label)
    else:
        ax.figure.colorbar(ax.contourf(*_host(X[..., 0], X[..., 1], values), 20), ax=ax)
    ax.set_title(title)


def _mark(panels: Sequence[Any], prior: Prior, labels: Labels) -> None:
    """On the scales of the search box, which are the model's."""
    axes = titled(prior.names, labels, prior.all_names).values()
    scales = zip("xy", axes, prior.box.logarithmic.tolist(), prior.bounds.T.tolist(), strict=False)
    for side, axis, logarithmic, limits in scales:
        for ax in panels:
            replace(axis, logarithmic=logarithmic).mark(ax, side, limits)


def _host(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.cpu().numpy() for tensor in tensors]
