"""The multi-output GP of a simulator's summaries."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor, nn

from ...numerics.objectives import descend, factorise
from ...validation.inputs import as_points, as_tensor, require_finite
from ..contract import SEARCH_AT, Fit
from ..data import search_box, training_points
from ..embedding import Embedder
from ..standalone import StandaloneModel
from .covariances import directions, estimated, shrunk_scatter
from .predictor import SummaryPredictor
from .transform import SummaryWarp, dithered, informative, typical

__all__ = ["SummaryGP"]

REFINE_AT = 1.15  # The growth of the data at which the hyperparameters move.
FITTED = 250  # The hyperparameters are fitted to at most this many evaluations, or 40 a parameter.
HYPERPRIORS = {  # The mean and standard deviation of each.
    "log_lengthscale": (0.0, 1.5),
    "log_trend": (0.0, 1.5),
    "log_ratio": (4.0, 4.0),
    "log_slack": (math.log(0.05), 1.5),
}


class SummaryGP(StandaloneModel):
    r"""The mean of each of `p` summaries, and the covariance of their noise.

    .. math:: \text{warp}(s) = f(\theta) + N(0, \Sigma), \quad
        \operatorname{cov}(f(\theta), f(\theta')) = k(\theta, \theta')\, B

    `k` is a squared exponential plus a linear trend. A simulation that lands far from `observed`
    gets extra noise in proportion to its distance, so `f` and `Sigma` are fitted to the region of
    the posterior, and elsewhere need only be right about being far. Summaries that are constant,
    or follow from others, are set aside.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x p` finite summaries.
        observed: The `p` observed summaries. Without them, all the simulations count alike.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.

    Attributes:
        warp: Maps summaries to the scale of `posterior`; `warp.inverse` maps back.
    """

    reads = "summaries"
    sign = -1.0
    train_Y: Tensor
    observed: Tensor | None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        observed: Any = None,
        bounds: Any = None,
        prior: Any = None,
    ) -> None:
        super().__init__()
        X, prior = training_points(train_X, prior)
        Y = require_finite(as_tensor(train_Y, "train_Y", X.device), "train_Y").detach()
        if Y.ndim == 0 or len(Y) != len(X):
            raise ValueError(
                f"train_Y has shape {tuple(Y.shape)}. Pass {len(X)} x p: a row a point."
            )
        Y = Y.reshape(len(X), -1)
        observed = None if observed is None else as_observed(observed, Y)
        for name, values in (("train_X", X), ("train_Y", Y), ("observed", observed)):
            self.register_buffer(name, values, persistent=False)
        self.box, self.warp = search_box(X, bounds, prior), SummaryWarp(Y[0])
        self.log_lengthscale = nn.Parameter(torch.zeros_like(X[:1]))
        self.log_trend, self.log_ratio, self.log_slack = (
            nn.Parameter(X.new_zeros(())) for _ in range(3)
        )
        # These are estimated in closed form. As parameters they travel with the others.
        self.kept, self.centre = (nn.Parameter(torch.zeros_like(Y[0]), False) for _ in range(2))
        self.signal, self.noise = (nn.Parameter(torch.diag(self.centre), False) for _ in range(2))
        self._cached: SummaryPredictor | None = None
        self._start_afresh()

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @property
    def noise_covariance(self) -> Tensor:
        """`Sigma`, `p x p`, on the scale of `posterior`."""
        loadings = self._loadings(self.predictor())[0]
        return loadings.T @ loadings

    def fit(self) -> Self:
        """Fits all the simulations alike, and then closes in on those near `observed`."""
        self._start_afresh()
        self._improve(torch.zeros_like(self.train_X[:, 0]), steps=25)
        for _ in range(0 if self.observed is None else 3):
            self._improve(self._excess(), steps=15)
        return self.eval()

    def update(self, last: Fit) -> Fit:
        """Fits as much as the data that came since the `last` fit call for."""
        n = len(self.train_X)
        if n >= SEARCH_AT * last.searched:
            self.fit()
            return Fit({}, n, 0.0, n, n)
        if n >= REFINE_AT * last.refined:
            self._improve(self._excess(), steps=12)
            return replace(last, size=n, refined=n)
        return replace(last, size=n)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint Gaussian of the warped summaries at `... x q x d` points."""
        X, predictor = as_points(X, self.train_X.shape[-1]), self.predictor()
        prediction, q = predictor.at(X.reshape(-1, X.shape[-1])), X.shape[-2]
        loadings, offset = (
            t[..., output_indices or slice(None)] for t in self._loadings(predictor)
        )
        blocks = predictor.blocks(prediction, q)
        if observation_noise is True:
            blocks = blocks + torch.diag(torch.ones_like(blocks[0, 0, 0]))
        mean = (offset + prediction.mean.T @ loadings).reshape(*X.shape[:-1], -1)
        size = q * len(offset)
        covariance = torch.einsum("hbqr,hi,hj->bqirj", blocks, loadings, loadings)
        covariance = covariance.reshape(*X.shape[:-2], size, size)
        # The summaries that were set aside would make it singular.
        extra = 1e-9 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-30
        if isinstance(observation_noise, Tensor):
            extra = extra + observation_noise.expand_as(mean).flatten(-2)
        covariance = covariance + torch.diag_embed(extra)
        posterior = GPyTorchPosterior(
            MultitaskMultivariateNormal(mean, covariance)
            if len(offset) > 1
            else MultivariateNormal(mean[..., 0], covariance)
        )
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def arguments(self) -> dict[str, Any]:
        return {"train_X": self.train_X, "train_Y": self.train_Y, "observed": self.observed}

    def adapt(self) -> None:
        self._cached = None

    @torch.no_grad()
    def _start_afresh(self) -> None:
        for name, (mean, _) in HYPERPRIORS.items():
            self.get_parameter(name).fill_(mean)
        self.warp.anchor(self.train_Y, self._target())
        self.warp.power.fill_(1)
        self.kept.copy_(informative(self.train_Y))
        if not self.kept.any():
            self.kept[0] = 1
        warped = self.warp(dithered(self.train_Y))
        self.centre.copy_(warped.median(0).values)
        both = torch.cat([warped, self.warp(self._target())[None]]) - self.centre
        self.noise.copy_(torch.diag(both.abs().amax(0).clamp(1e-100, 1e100).square()))
        self.signal.copy_(self.noise)
        self.adapt()

    def _improve(self, excess: Tensor, steps: int) -> None:
        n, d = self.train_X.shape
        if n < 2 * d + 6:
            return  # So few could be fitted exactly. The defaults call their whole range noise.
        free = {name: self.get_parameter(name) for name in HYPERPRIORS}
        bounds = {name: (m - 4 * sd, m + 4 * sd) for name, (m, sd) in HYPERPRIORS.items()}
        U, Y, kept = self.box.transform(self.train_X), dithered(self.train_Y), self.kept > 0
        count = min(len(U), max(FITTED, 40 * U.shape[-1]))
        rows = torch.arange(count, device=U.device) * len(U) // count
        descend(
            lambda: self._loss(U[rows], Y[rows], excess[rows]),
            free | {"power": self.warp.power},
            bounds | {"power": (0.0, 2.0)},
            steps,
        )
        self.zero_grad()
        with torch.no_grad():
            inflation, warped = self._noise_inflation(excess), self.warp(Y)
            self.centre.copy_(_weighted_mean(warped, inflation))
            eigenvalues, vectors = self._spectrum(inflation)
            rotated = vectors.T @ ((warped - self.centre) / inflation[:, None])[:, kept]
            # The floor is for a summary with no noise, which would make the posterior a point.
            floor = (1e-4 * typical(warped - self.centre, 0.9)[kept]).square()
            found = estimated(rotated, eigenvalues, self.log_ratio.exp(), floor)
            for parameter, matrix in zip((self.signal, self.noise), found, strict=True):
                parameter[kept[:, None] & kept] = matrix.flatten()
        self.adapt()

    def _loss(self, U: Tensor, Y: Tensor, excess: Tensor) -> Tensor:
        """For `B` proportional to `Sigma`, which then profiles out (Conti and O'Hagan, 2010)."""
        kept, inflation = self.kept > 0, self._noise_inflation(excess)
        points, warped = self._embedder()(U), self.warp(Y)[:, kept]
        K = self.log_ratio.exp() * points.covariance(points) + torch.diag(inflation.square())
        root, (n, p) = factorise(K), warped.shape
        centred = warped - _weighted_mean(warped, inflation)
        scatter = shrunk_scatter(torch.linalg.solve_triangular(root, centred, upper=False))
        misfit = p * root.diagonal().log().sum() + n * factorise(scatter).diagonal().log().sum()
        penalty = (self.warp.power - 1).square().sum() / 2
        for name, (mean, sd) in HYPERPRIORS.items():
            penalty = penalty + ((self.get_parameter(name) - mean) / sd).square().sum() / 2
        return (misfit + penalty - self.warp.log_slope(Y)[:, kept].sum()) / (n * p)

    def _noise_inflation(self, excess: Tensor) -> Tensor:
        return (1 + (self.log_slack.exp() * excess).square()).sqrt()

    def _target(self) -> Tensor:
        return self.train_Y.median(0).values if self.observed is None else self.observed

    def _whitening(self) -> tuple[Tensor, Tensor]:
        """`p x h`, with zeros for the summaries that are set aside, and `h` amplitudes."""
        kept = self.kept > 0
        W, amplitudes = directions(self.signal[kept][:, kept], self.noise[kept][:, kept])
        return torch.diag(self.kept)[:, kept] @ W, amplitudes

    @torch.no_grad()
    def _excess(self) -> Tensor:
        """How much further each simulation is from `observed` than any from the posterior."""
        W, _ = self._whitening()
        distances = ((self.warp(dithered(self.train_Y)) - self.warp(self._target())) @ W).norm(
            dim=-1
        )
        if self.observed is None:
            return torch.zeros_like(distances)
        # Enough must count in full to determine the noise, however far they all are.
        (n, d), h = self.train_X.shape, W.shape[-1]
        knee = distances.kthvalue(min(n, max(n // 4, 2 * (h + d) + 6))).values
        knee = knee.clamp_min(math.sqrt(2 * h) + 3)
        # One that is far beyond nearly all the others has exploded, and is as good as left out.
        beyond = (distances / (2 * distances.quantile(0.9).maximum(knee))).clamp(1, 1e3)
        return ((distances - knee) * beyond**8).clamp(0, 1e8)

    def _embedder(self) -> Embedder:
        centre, terms = (
            self.box.transform(self.train_X).median(0).values,
            self.train_X.shape[-1] + 1,
        )
        no_amplitude = torch.zeros_like(self.log_trend)
        return Embedder(
            centre, self.log_lengthscale.exp(), no_amplitude, self.log_trend.exp(), terms
        )

    def _spectrum(self, inflation: Tensor) -> tuple[Tensor, Tensor]:
        points = self._embedder()(self.box.transform(self.train_X))
        values, vectors = torch.linalg.eigh(points.covariance(points) / inflation.outer(inflation))
        return values.clamp_min(0), vectors

    @torch.no_grad()
    def predictor(self) -> SummaryPredictor:
        if self._cached is not None and self._cached.train_X is self.train_X:
            return self._cached
        excess, (W, amplitudes), kept = self._excess(), self._whitening(), self.kept > 0
        inflation, target = self._noise_inflation(excess), self.warp(self._target())
        spectrum = self._spectrum(inflation)
        # Sigma is itself an estimate; its inverse is too large by this factor on average.
        h, signal = len(amplitudes), spectrum[0] * amplitudes.median()
        spare = inflation.pow(-2).sum() - (signal / (1 + signal)).sum() - h - 4
        widening = 1 + (h + 1) / spare.clamp_min(1)
        W = W / widening.sqrt()
        self._cached = SummaryPredictor(
            embed=self._embedder(),
            box=copy.deepcopy(self.box),
            train_X=self.train_X,
            gaps=(self.warp(dithered(self.train_Y)) - target) @ W,
            centre=(self.centre - target) @ W,
            amplitudes=amplitudes,
            inflation=inflation,
            spectrum=spectrum,
            log_jacobian=W[kept].slogdet()[1] + self.warp.log_slope(self._target())[kept].sum(),
        )
        return self._cached

    @torch.no_grad()
    def _loadings(self, predictor: SummaryPredictor) -> tuple[Tensor, Tensor]:
        """`h x p` and `p`, from the whitened directions to all the warped summaries."""
        warped = torch.where(
            self.kept > 0, self.warp(dithered(self.train_Y)), self.warp(self.train_Y)
        )
        H = torch.cat([predictor.gaps, torch.ones_like(warped[:, :1])], -1)
        weights = 1 / H.norm(dim=-1, keepdim=True)
        solution = torch.linalg.pinv(H * weights) @ (warped * weights)
        return solution[:-1], solution[-1]


def as_observed(observed: Any, Y: Tensor) -> Tensor:
    """`p` finite summaries that go with the `n x p` simulated ones."""
    observed = require_finite(as_tensor(observed, "observed", Y.device), "observed").detach()
    if observed.numel() != Y.shape[-1]:
        raise ValueError(
            f"observed has shape {tuple(observed.shape)}, and each simulation {Y.shape[-1]} "
            "summaries. Pass the same summaries of the observed data."
        )
    return observed.reshape(-1)


def _weighted_mean(values: Tensor, inflation: Tensor) -> Tensor:
    return (-2 * inflation.log()).softmax(0) @ values
