"""Deterministic simulators of 25 to 400 parameters, most of which are the cells of a field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from .model import Array, Data, stored


@dataclass(frozen=True)
class Field:
    """A calibration under a normal prior, of logarithms wherever a quantity is positive.

    Attributes:
        mean: Of the prior's `d` parameters.
        covariance: The same.
        predict: The means of the data, at one point.
        observed: The data.
        reference: `n x d` draws from the posterior.
        sd: Of the data's Gaussian errors, if they have such.
        law: Otherwise their distribution, from batches of predictions and of points.
        nuisance: How many of the last parameters only `law` reads.
        forecast: Outputs that nobody measured, at one point.
    """

    mean: Array
    covariance: Array
    predict: Callable[[Array], Array]
    observed: Array
    reference: Array
    sd: Array | None = None
    law: Callable[[torch.Tensor, torch.Tensor], Any] | None = None
    nuisance: int = 0
    forecast: Callable[[Array], Array] | None = None

    def log_likelihoods(self, X: Array) -> Array:
        """By the simulator, at `n x d` points."""
        predictions = torch.tensor(np.array([self.predict(x) for x in X]))
        if self.law is None:
            law = torch.distributions.Normal(predictions, torch.tensor(self.sd))
        else:
            law = self.law(predictions, torch.tensor(X))
        return law.log_prob(torch.tensor(self.observed)).sum(-1).numpy()


def matern(places: Array, length: float) -> Array:
    """The correlations between `n x k` places, of smoothness 3/2."""
    r = np.sqrt(3) * cdist(places, places) / length
    return (1 + r) / np.exp(r)


def sounding(data: Data) -> Field:
    """The log10 resistivities of 25 layers, from apparent ones at 24 spacings of the electrodes.

    Pekeris's recurrence carries the resistivity transform up from the deepest layer, and a digital
    filter takes its Hankel transform. The forecasts are the conductances down to three depths.
    """
    thickness, wavenumbers = data["thickness"], np.outer(1 / data["spacing"], data["nodes"])
    tanhs = [np.tanh(h * wavenumbers) for h in thickness]

    def predict(x: Array) -> Array:
        *layers, transform = 10**x
        for resistivity, tanh in zip(layers[::-1], tanhs[::-1], strict=True):
            ratio = transform / resistivity
            transform = resistivity * (ratio + tanh) / (1 + ratio * tanh)
        return np.log10(abs(transform @ data["weights"]))

    def forecast(x: Array) -> Array:
        return np.log10([thickness[:k] @ 10 ** -x[:k] for k in (12, 16, 20)])

    prior = np.full(25, 2.0), matern(np.arange(25.0)[:, None], 2)
    return Field(*prior, predict, data["y"], data["reference"], data["sd"], forecast=forecast)


def _cells(values: Array, side: int) -> Array:
    """A square field's values, on a finer square grid: flat."""
    coarse = round(len(values) ** 0.5)
    index = np.arange(side) * coarse // side
    return values.reshape(coarse, coarse)[np.ix_(index, index)].ravel()


def aquifer(data: Data, side: int = 10) -> Field:
    """The log conductivities of `side x side` zones, from the steady heads at 36 gauges.

    It has 20 x 20 finite volumes, with rain, two wells, and a river along one edge. The forecasts
    are how far a third well would lower the heads at three places.
    """
    grid = np.arange(400).reshape(20, 20)
    a, b = (
        np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()],
        np.r_[grid[:, 1:].ravel(), grid[1:].ravel()],
    )
    each = sparse.identity(400, format="csr")
    faces, sources, new_well = each[a] - each[b], np.full(400, 0.05), 3.0 * (grid.ravel() == 264)
    sources[[146, 313]] -= 3

    def heads(x: Array, inflow: Array, places: Any) -> Array:
        k = _cells(np.exp(x), 20)
        flows = faces.T @ sparse.diags(2 * k[a] * k[b] / (k[a] + k[b])) @ faces
        return spsolve((flows + sparse.diags(2 * k * (grid.ravel() < 20))).tocsc(), inflow)[places]

    centres = np.stack(np.divmod(np.arange(side**2), side), -1) / side
    return Field(
        np.zeros(side**2),
        matern(centres, 0.3),
        partial(heads, inflow=sources, places=data["gauges"].astype(int)),
        data["y"],
        data["reference"],
        np.full(36, 0.1),
        forecast=partial(heads, inflow=new_well, places=[264, 54, 378]),
    )


def membrane(data: Data) -> Field:
    """64 log stiffnesses from 169 deflections (Aristoff and Bangerth, 2023).

    Poisson's equation with a load of 10 is solved on 32 x 32 bilinear elements, with fixed edges.
    """
    nodes = np.arange(33**2).reshape(33, 33)
    corners = nodes[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 34, 33])
    element = np.array([np.roll([4, -1, -2, -1], k) for k in range(4)]) / 6
    pairs, inner = (
        (corners.repeat(4, 1).ravel(), np.tile(corners, 4).ravel()),
        nodes[1:-1, 1:-1].ravel(),
    )
    edges, gauges = np.linspace(0, 1, 33), np.stack(np.divmod(np.arange(169), 13), -1) + 1

    def predict(x: Array) -> Array:
        stiffness = sparse.csc_matrix((np.outer(_cells(np.exp(x), 32), element).ravel(), pairs))
        heights = spsolve(stiffness[inner][:, inner], np.full(len(inner), 10 / 32**2))
        return RegularGridInterpolator((edges, edges), np.pad(heights.reshape(31, 31), 1))(
            gauges / 14
        )

    prior = np.full(64, 4.0), 2.0**2 * np.eye(64)
    return Field(*prior, predict, data["y"], data["reference"], np.full(169, 0.05))


def pandemic(data: Data) -> Field:
    """Daily deaths in 14 countries, after Flaxman et al. (2020) but with no hyperparameters.

    Each country has a reproduction number, a seeding and a factor on its fatality, and all share
    the effects of six measures and a dispersion. The forecasts are the next fortnight's log deaths.
    """
    seen, days = data["seen"] > 0, np.arange(100)
    lags, countries = days[:, None] - 1 - days, np.nonzero(seen)[0]
    # Row t weighs the infections of each earlier day.
    infectious, fatal = (data[key][..., lags] * (lags >= 0) for key in ("serial", "delay"))
    ahead = (days >= data["last"][:, None]) & (days < data["last"][:, None] + 14)

    def deaths(x: Array) -> Array:
        first, seeds, effects = np.split(np.exp(x[:34]), [14, 28])
        rates, cases = (
            first[:, None] / np.exp(data["measures"] @ effects),
            np.outer(seeds, days < 6),
        )
        for t in days[6:]:
            spared = np.exp(-cases.sum(1) / data["people"])
            cases[:, t] = spared * rates[:, t] * (cases @ infectious[t])
        return np.einsum("cts,cs->ct", fatal, cases)

    def law(expected: torch.Tensor, X: torch.Tensor) -> Any:
        log_means, log_size = expected.log() + X[..., 34:48][..., countries], X[..., 48:]
        return torch.distributions.NegativeBinomial(log_size.exp(), logits=log_means - log_size)

    counts = [14, 14, 6, 14, 1]
    return Field(
        np.log([3.28, 30, 0.1, 1, 5]).repeat(counts),
        np.diag(np.square([0.25, 1, 1, 0.1, 1]).repeat(counts)),
        lambda x: deaths(x)[seen],
        data["y"],
        data["reference"],
        law=law,
        nuisance=15,
        forecast=lambda x: np.log(deaths(x).sum(1, where=ahead)),
    )


BUILDERS: dict[str, Callable[[Data], Field]] = {
    "sounding": sounding,
    "pandemic": pandemic,
    "membrane": membrane,
    "aquifer": aquifer,
    "fine_aquifer": partial(aquifer, side=20),
}


def load(name: str) -> Field:
    """One of the `BUILDERS`."""
    return BUILDERS[name](stored(name))
