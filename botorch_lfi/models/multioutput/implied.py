"""The log-likelihood that an emulator of the outputs implies, seen as one GP."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...measurement.laws import LogLikelihood, Measurement
from ...numerics.objectives import psd_root
from ...prior import Prior
from ...sampling.smc import Target
from ..predictor import TINY, Prediction, Predictor
from ..transforms.warps import Warp
from .conditional import Conditional
from .incumbent import HELD_OUT, Incumbent
from .transforms import Arcsinh

# The share of the expected loss from the emulator's error that is taken off the log-likelihood.
# With all of it a search creeps along ridges; with none the mass runs to where nothing is known.
CAUTION = 0.1
MOST_SPREAD = 2.0  # In nats. A larger one would draw every run to where the emulator knows least.


@dataclass
class ImpliedPredictor(Predictor):
    r"""The outputs have the covariance `v(x, x') B`; the link has the slopes `g` and curvature `H`.

    To second order in the emulator's error, the log-likelihood has

    .. math:: m = \ell(\text{mean}) - \frac{c}{2} v \operatorname{tr}(H B), \quad
        s^2 = v\, g^\top B g + \frac{v^2}{2} \operatorname{tr}(H B H B)

    `c` is `CAUTION`. That term grows away from the runs, so it is the trust region of the search.
    `s` levels off at `MOST_SPREAD`. A run reveals all the outputs, so it removes the same share of
    `s^2` as of `v`: covariances are those of `v`, rescaled.

    `l` is the link, widened by the emulator's own left-out errors near the posterior. Early on that
    is a strong tempering, and it fades as they do, with no schedule.

    Attributes:
        outputs: The GPs of the outputs, on the scale of `output_warp`.
        incumbent: Supplies `H`, as a diagonal matrix.
        root: `r x p`, such that `B = root' root`.
        nugget: The variance of a new run, in the units of `v`.
        doubt: The share of those errors' covariance that is added to the measurement's.
        temperature: It divides the log-likelihood.
    """

    train_X: Tensor
    train_Y: Tensor
    outputs: Conditional
    output_warp: Arcsinh
    link: Measurement
    incumbent: Incumbent
    root: Tensor
    nugget: Tensor
    doubt: float = 0.0
    temperature: Tensor | float = 1.0

    def __post_init__(self) -> None:
        self.warp, self.log_weights = Warp(), self.train_X.new_zeros(1)
        self.targets = self.incumbent.log_likelihoods.clamp_min(-1e100) / self.temperature
        scaled = self.root * self.incumbent.scales(self.output_warp)
        self.widened: LogLikelihood = self.link
        self._loss = self._mean_loss = scaled.square().sum() / 2
        if self.doubt:
            misses, best = self.doubt**0.5 * self.misses, self.incumbent
            self.widened, felt = self.link.widened(misses, best.errors, best.log_likelihood)
            self._loss = felt * self._loss
        self._loss_variance = (scaled @ scaled.T).square().sum() / 2

    def predict(self, X: Tensor) -> Tensor:
        """The emulated outputs, `m x d -> m x p`."""
        return self.output_warp.inverse(self.outputs.mean(X))

    def sample(self, X: Tensor) -> Tensor:
        """The same with the emulator's error: a left-out run's, scaled to the point's variance."""
        (Z, v, _), misses = self.outputs.at(X), self.standardised_misses
        drawn = misses[torch.randint(len(misses), (len(X),), device=X.device)]
        return self.output_warp.inverse(
            Z + drawn * torch.randn_like(v).sign() * (v + self.nugget).sqrt()
        )

    @cached_property
    def standardised_misses(self) -> Tensor:
        """`k x p` left-out errors of the warped outputs, over the root of their `v`.

        They are of the runs that fit best, which the kernel's metric has not seen.
        """
        rows = self.incumbent.log_likelihoods.topk(math.ceil(HELD_OUT * len(self.train_X))).indices
        return (self.outputs.weights * self._left_out_variance.sqrt()[:, None])[rows]

    def mean(self, X: Tensor) -> Tensor:
        Z, v, _ = self.outputs.at(X)
        return self._cautious(self.widened(self.output_warp.inverse(Z), X), v[:, 0])

    def at(self, X: Tensor) -> Prediction:
        Z, v, points = self.outputs.at(X)
        (values, loadings), v = self._linearised(self.widened, Z, X), v[:, 0]
        ratio = (loadings.square().sum(-1) + v * self._loss_variance) / self.temperature**2
        ratio = ratio.nan_to_num(1e100).clamp(TINY, 1e100)
        ratio = ratio / (1 + v * ratio / MOST_SPREAD**2)
        factors = points, ratio.sqrt(), loadings
        return Prediction(self, X, self._cautious(values, v), (v * ratio)[None], factors)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        shared = self.outputs.covariance(a.factors[0], b.factors[0])
        return shared * a.factors[1].outer(b.factors[1])

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        sizes = prediction.factors[1].view(-1, q, 1)
        return self.outputs.blocks(prediction.factors[0], q) * (sizes * sizes.mT)

    def noise(self, X: Tensor) -> Tensor:
        return self.noise_of(self.at(X))

    def noise_of(self, prediction: Prediction) -> Tensor:
        return self.nugget * prediction.factors[1].square()[None]

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """An error that raises the fit on one side of the mode lowers it on the other."""
        prediction = self.at(X)
        (points, _, loadings), variance = prediction.factors, prediction.variance[0]
        v = self.outputs.covariance(points, points)[0]
        covariance = (v * (loadings @ loadings.T + v * self._loss_variance)).nan_to_num(0, 0, 0)
        sizes = (variance / covariance.diagonal().maximum(variance)).sqrt()
        root = psd_root(covariance * sizes.outer(sizes))
        draws = prediction.mean + torch.randn_like(variance.expand(count, -1)) @ root.T
        return draws[:, None], torch.zeros_like(draws[:, None])

    def residuals(self) -> Tensor:
        """Of each run's log-likelihood, as the other runs predict it."""
        values, sds = self._expected(*self.left_out, self.incumbent.X)
        return ((self.incumbent.log_likelihoods - values) / sds).nan_to_num(0.0, 0.0, 0.0)[:, None]

    def forecast(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `m` log-likelihoods that new runs would have, and the errors that it expects in them.

        Neither is widened, tempered or levelled off, so they can be held to account.
        """
        Z, v, _ = self.outputs.at(X)
        return self._expected(Z, v[:, 0] + self.nugget, X)

    @cached_property
    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each run's `p` warped outputs as the others predict them, and its `v`."""
        v = self._left_out_variance
        return self.output_warp(self.train_Y) - self.outputs.weights * v[:, None], v

    @cached_property
    def misses(self) -> Tensor:
        """`k x p` left-out errors of the runs that fit best, over the root of `k`.

        None counts as larger than their median, so that a stray run does not widen the posterior.
        """
        rows = self.incumbent.near[: math.ceil(HELD_OUT * len(self.train_X))]
        errors, warp = self.incumbent.errors, self.output_warp
        misses = (self.outputs.weights * self._left_out_variance[:, None])[rows]
        misses = misses * warp.slope(self.incumbent.outputs)
        norms = (misses / errors).norm(dim=-1, keepdim=True)
        return misses * (norms.median() / norms).nan_to_num(1.0).clamp_max(1) / len(rows) ** 0.5

    def target(self, log_density: Callable[[Tensor], Tensor], prior: Prior) -> Target:
        anchors = self.train_X
        if self.incumbent.X is not anchors:  # The runs with nuisance parameters that suit them.
            anchors = torch.cat([anchors, self.incumbent.X])
        return Target(log_density, prior, anchors, smooth=prior.smooth and self._has_gradient)

    @cached_property
    def _has_gradient(self) -> bool:
        return self.link.has_gradient(self.incumbent.outputs, self.train_X[:8])

    @cached_property
    def _left_out_variance(self) -> Tensor:
        return 1 / self.outputs.basis.square().sum(-1)

    def _expected(self, Z: Tensor, v: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """An error in the outputs lowers the fit on average, which is part of the miss."""
        values, loadings = self._linearised(self.link, Z, X)
        second_order = self._loss_variance + self._mean_loss.square()
        return values, (v * (loadings.square().sum(-1) + v * second_order)).sqrt()

    def _linearised(self, link: LogLikelihood, Z: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `m` log-likelihoods of warped outputs, and their `m x r` slopes along the `root`."""
        values, loadings, rows = [], [], max(self._rows(), 64)
        for z, x in zip(Z.split(rows), X.split(rows), strict=True):
            Y = self.output_warp.inverse(z)
            values.append(link(Y, x))
            loadings.append((self.link.slopes(Y, x) * self.output_warp.slope(Y)) @ self.root.T)
        return torch.cat(values), torch.cat(loadings)

    def _cautious(self, values: Tensor, v: Tensor) -> Tensor:
        return ((values - CAUTION * self._loss * v) / self.temperature)[None]

    def _rows(self) -> int:
        return self.room // max(self.train_Y.shape)
