"""What a GP of summaries holds, and what it predicts from that."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...inputs import as_points
from ..building import grid_of, search_box, support_around, training_points
from ..multioutput.base import MisfitNoise, MultiOutputGP
from ..multioutput.inputs import as_error, as_observed, as_outputs
from ..multioutput.kernels import SmoothWithSlope
from ..parts.hyperpriors import register_hyperparameter
from .branch import Branch
from .covariances import directions, symmetric_basis
from .frame import SummaryFrame
from .law import NoiseLaw
from .outputs import Outputs
from .predictor import SummaryPredictor, knee_of
from .reduction import Reduction
from .regression import Regression
from .shape import Shape
from .transform import SummaryWarp, dithered
from .variation import Variation

LOG_RATIO, LOG_SLACK = (4.0, 4.0), (math.log(0.2), 0.5)  # The mean and standard deviation of each.
LEFT_OUT = 1e8  # The excess of a simulation that is not to count.
CLOSED_FORM = ("kept", "signal", "noise")


class SummaryEmulator(MultiOutputGP):
    """All of `SummaryGP` but its fit. It takes the same arguments."""

    sign, options = -1.0, ("noise",)
    log_ratio: Tensor
    observed: Tensor | None
    error: Tensor | None
    shrinkage: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        observed: Any = None,
        bounds: Any = None,
        prior: Any = None,
        *,
        noise: Any = None,
        covar_module: Kernel | None = None,
    ) -> None:
        X, prior = training_points(train_X, prior)
        Y, layout = as_outputs(train_Y, observed, X)
        kernel = SmoothWithSlope(X.shape[-1]) if covar_module is None else covar_module
        categorical = grid_of(prior).categorical
        super().__init__(X, Y, kernel, MisfitNoise(*LOG_SLACK), X.shape[-1], categorical)
        self.layout, self._options = layout, {"covar_module": covar_module}
        observed = None if observed is None else as_observed(observed, Y, layout)
        error = None if noise is None else as_error(noise, Y[0], layout)
        self.register_buffer("observed", observed, persistent=False)
        self.register_buffer("error", error, persistent=False)
        register_hyperparameter(self, "log_ratio", X.new_tensor(LOG_RATIO[0]), LOG_RATIO[1])
        self.keep_defaults()
        self.box, self.warp = search_box(X, bounds, prior), SummaryWarp(Y[0])
        given = None if bounds is None else self.box.bounds
        self.frame = SummaryFrame(self.box, support_around(X, prior.support if prior else given))
        self.usual_bends = self.frame.bends.tolist()
        self.reduction, self.variation, self.shape = Reduction(X), Variation(X), Shape(X)
        self.branch = Branch(X)
        # These are estimated in closed form. As parameters they travel with the others.
        self.kept, self.signal, self.noise = (
            nn.Parameter(X.new_zeros(0), False) for _ in CLOSED_FORM
        )
        self.register_buffer("shrinkage", X.new_zeros(()))

    @property
    def centre(self) -> Tensor:
        """The prior mean of each warped summary, or of each component."""
        return self.mean_module.constant

    @property
    def noise_covariance(self) -> Tensor:
        """`Sigma`, `p x p`, on the scale of `posterior`: typical of the posterior's region."""
        return self._outputs().noise_covariance()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint Gaussian of the warped summaries' means at `... x q x d` points."""
        X = as_points(X, self.train_X.shape[-1], device=self.train_X.device)
        posterior = self._outputs().posterior(X, output_indices, observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def arguments(self) -> dict[str, Any]:
        data = {"train_X": self.train_X, "train_Y": self.train_Y, "observed": self.observed}
        options = {"noise": self.error} | self._options
        return data | {name: value for name, value in options.items() if value is not None}

    def coordinates(self, X: Tensor) -> Tensor:
        return self._coordinates().transform(X)

    def _condition(self) -> SummaryPredictor:
        return self._conditioned(self._excess())

    def _observed(self) -> Tensor:
        return self.train_Y.median(0).values if self.observed is None else self.observed

    def _values(self) -> Tensor:
        """The `n x k` summaries that the GP is of."""
        Y = self.train_Y
        return self.reduction(Y) if self.reduction.active else self.warp(dithered(Y))

    def _target(self) -> Tensor:
        """The observed ones."""
        return (self.reduction if self.reduction.active else self.warp)(self._observed()[None])[0]

    def _inflation(self, excess: Tensor) -> Tensor:
        return self.likelihood.noise_covar.sd(self.variation.sizes(self.train_X), excess)

    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        """`h x h` for the kept summaries, `h` amplitudes, and the noise that it whitens."""
        kept = self.kept > 0
        noise = self.noise[kept][:, kept]
        if self.error is not None:
            noise = noise + torch.diag(torch.ones_like(noise[0]))
        return *directions(self.signal[kept][:, kept], noise), noise

    def _own_share(self) -> Tensor:
        """Of each direction's noise, the part that is the simulator's and not the measurement's."""
        W, kept = self._whitening()[0], self.kept > 0
        return (W * (self.noise[kept][:, kept] @ W)).sum(0).clamp_min(1e-12)

    def _gaps(self) -> Tensor:
        return (self._values() - self._target())[:, self.kept > 0]

    def _distances(self) -> Tensor:
        return (self._gaps() @ self._whitening()[0]).norm(dim=-1)

    def _strays(self) -> Tensor:
        strays = self.branch.strays(self.train_Y)
        return strays & ~strays.all()  # A cut from other data may leave nothing on this side.

    @torch.no_grad()
    def _excess(self) -> Tensor:
        """How much further each simulation is from `observed` than any from the posterior."""
        if self.observed is None:
            return torch.zeros_like(self.train_X[:, 0])
        distances, strays = self._distances(), self._strays()
        knee = knee_of(distances[~strays], int(self.kept.sum()), self.train_X.shape[-1])
        # One that is far beyond nearly all the others has exploded, and is as good as left out.
        beyond = (distances / (2 * distances[~strays].quantile(0.9).maximum(knee))).clamp(1, 1e3)
        return ((distances - knee) * beyond**8).clamp(0, LEFT_OUT).masked_fill(strays, LEFT_OUT)

    def _coordinates(self) -> Any:
        return self.frame if self.frame.placed else self.box

    def _spectrum(self, inflation: Tensor) -> tuple[Tensor, Tensor]:
        K = self.kernel_matrix(self.train_X)
        values, vectors = torch.linalg.eigh(K / inflation.outer(inflation))
        return values.clamp_min(0), vectors

    def _widening(self, regression: Regression) -> Tensor:
        """`Sigma` is itself an estimate; its inverse is too large by this factor on average."""
        if self.error is not None:
            return torch.ones_like(self.shrinkage)
        h, signal = len(regression.noise), regression.spectrum[0] * regression.amplitudes.median()
        counted = (self.variation.sizes(self.train_X) / regression.inflation).square().sum()
        unknowns = 2 + (h - 1) * (1 - self.shrinkage).square()
        spare = counted - (signal / (1 + signal)).sum() - unknowns - 3
        return 1 + unknowns / spare.clamp_min(1)

    def _conditioned(
        self, excess: Tensor, spectrum: tuple[Tensor, Tensor] | None = None
    ) -> SummaryPredictor:
        (W, amplitudes, noise), kept = self._whitening(), self.kept > 0
        frozen = copy.deepcopy((self.variation, self.shape, self._coordinates()))
        law, coordinates = NoiseLaw(*frozen[:2], *symmetric_basis(noise, W)), frozen[2]
        coordinates.requires_grad_(False)
        inflation = self._inflation(excess * law.sharpness.mean().sqrt())
        sites = self._own_share() / law.sharpness
        regression = Regression(spectrum or self._spectrum(inflation), inflation, amplitudes, sites)
        widening = self._widening(regression)
        W = W / widening.sqrt()
        if self.reduction.active:
            log_slope = self.reduction.remainder[1:].sum()
        else:
            log_slope = self.warp.log_slope(self._observed())[kept].sum()
        return SummaryPredictor(
            kernel=self.frozen_kernel(),
            coordinates=coordinates.transform,
            train_X=self.train_X,
            gaps=self._gaps() @ W,
            centre=(self.centre - self._target())[kept] @ W,
            regression=regression,
            misfit=self.likelihood.noise_covar.misfit(excess).square(),
            law=law,
            widening=widening,
            log_jacobian=W.slogdet()[1] + log_slope,
            strays=self._strays(),
            frame=coordinates if self.frame.placed else None,
        )

    @torch.no_grad()
    def _outputs(self) -> Outputs:
        warped = self.warp(self.train_Y)
        if not self.reduction.active:
            warped = torch.where(self.kept > 0, self._values(), warped)
        return Outputs.of(self.predictor(), warped, self._own_share())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in CLOSED_FORM:
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, nn.Parameter(self.train_X.new_zeros(stored.shape), False))
        super()._load_from_state_dict(state_dict, prefix, *args)
