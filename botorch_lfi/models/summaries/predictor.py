"""The summaries as independent GPs with unit noise, which is what they are after whitening."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..multioutput.conditional import Conditional
from ..parts.kernels import evaluate
from ..predictor import Prediction, Predictor
from ..transforms.frame import Frame
from ..transforms.warps import Warp
from .branch import Chance
from .law import NoiseLaw
from .regression import Regression

EXPLODED = 5.0  # In knees: a simulation this far from the data says nothing of the noise near it.


def knee_of(distances: Tensor, h: int, dim: int) -> Tensor:
    """The distance from the observed summaries within which a simulation counts in full.

    It takes in any from the posterior, and enough to determine the noise however far they are.
    """
    count = min(len(distances), max(len(distances) // 4, 2 * (h + dim) + 6))
    return distances.kthvalue(count).values.clamp_min(math.sqrt(2 * h) + 3)


@dataclass
class SummaryPredictor(Predictor):
    """`h` runs over the whitened directions, and the observed summaries are at 0.

    Attributes:
        kernel: Without its amplitude.
        coordinates: From the parameters to the kernel's inputs.
        train_X: `n x d`.
        gaps: `n x h` whitened summaries, less the observed ones.
        centre: `h` prior means.
        regression: Its amplitudes are in rising order.
        misfit: `n` variances that excuse the mean's errors far from the observed summaries.
        law: Of the noise.
        widening: The multiple of `Sigma` that is the unit here, since `Sigma` is an estimate.
        log_jacobian: From the user's units to these, at the observed summaries.
        strays: Which of the `n` simulations lie across the model's `Branch`.
        frame: For the samplers and the designs, if the model has moved it.
        errors: `n x h`, each of the `gaps` less its prediction from the others.
        variances: `n x h`, of those predictions.
    """

    kernel: Kernel
    coordinates: Callable[[Tensor], Tensor]
    train_X: Tensor
    gaps: Tensor
    centre: Tensor
    regression: Regression
    misfit: Tensor
    law: NoiseLaw
    widening: Tensor
    log_jacobian: Tensor
    strays: Tensor
    frame: Frame | None = None

    def __post_init__(self) -> None:
        self.warp, self.targets = Warp(), self.gaps.norm(dim=-1)
        self.log_weights = torch.full_like(self.centre, -math.log(len(self.centre)))
        self.amplitudes, centred = self.regression.amplitudes, self.gaps - self.centre
        working = centred
        if self.law.shape.information.numel():
            working = self.regression.propagated(centred, self._score)
        mean, self.variances = self.regression.left_out(working)
        self.errors = centred - mean
        U, weights = self.coordinates(self.train_X), self.regression.weights(working)
        self.outputs = Conditional(
            partial(evaluate, self.kernel),
            self.coordinates,
            U,
            self.centre,
            weights,
            *self.regression.felt(),
        )

    def mean(self, X: Tensor) -> Tensor:
        return self.outputs.mean(X).T

    def at(self, X: Tensor) -> Prediction:
        mean, variance, points = self.outputs.at(X)
        return Prediction(self, X, mean.T, (self.amplitudes * variance).T, (points,))

    def log_likelihood(self, prediction: Prediction) -> Tensor:
        """The `m` log densities of the observed summaries, in the whitened directions."""
        X, residuals = prediction.X, -prediction.mean.T
        return self.law.log_prob(X, residuals, prediction.variance.T) + self._log_chance(X)

    def log_upper_bound(self, prediction: Prediction) -> Tensor:
        """The same, if the mean's error has all gone against them."""
        X, residuals = prediction.X, -prediction.mean.T
        return self.law.log_upper_bound(X, residuals, prediction.variance.T) + self._log_chance(X)

    def log_density_of(self, residuals: Tensor, noise: Tensor) -> Tensor:
        """Of the observed summaries, from what `paths` gives."""
        density = self.law.parts.log_prob(residuals.mT)
        return self.log_jacobian + density - residuals.shape[-2] / 2 * noise[0].log()

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self.amplitudes[:, None, None] * self.outputs.covariance(a.factors[0], b.factors[0])

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        return self.amplitudes[:, None, None, None] * self.outputs.blocks(prediction.factors[0], q)

    def noise(self, X: Tensor) -> Tensor:
        return self.law.variation.sizes(X)[None].square()

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The observed summaries' standardised residual from each draw, and the noise's size.

        A branch's chance lowers the density as a larger size would, and is counted in that.
        """
        Z, log_size = self.law.standardised(
            X, -self._joint_draws(self.at(X), count).permute(1, 2, 0)
        )
        return Z.mT, (2 * (log_size - self._log_chance(X) / Z.shape[-1])).exp()[None]

    def residuals(self) -> Tensor:
        """Left out, and as independent standard normals if the law is right: `n x h`."""
        # The allowance for misfit is not counted: it must not hide what the noise is like.
        return self.law.normal_scores(self.train_X, self.errors, self.variances)

    def tested(self) -> tuple[Tensor, Tensor]:
        """The law is not of the runs across the model's branch, so they are no test of it."""
        return self.train_X[~self.strays], self.residuals()[~self.strays]

    def quantile(self, X: Tensor, z: float) -> Tensor:
        """Of the distance from the observed summaries, in units of the noise."""
        belief = self.at(X)
        return (belief.mean.norm(dim=0) + z * belief.variance.mean(0).sqrt()).relu()

    def near(self) -> Tensor:
        """Which of the `n` simulations were predicted to land near the observed summaries.

        Choosing by where they did land would leave out the tails of the noise.
        """
        predicted = (self.gaps - self.errors).norm(dim=-1)
        knee = knee_of(predicted[~self.strays], len(self.centre), self.train_X.shape[-1])
        return (predicted <= knee + 1) & (self.targets <= EXPLODED * knee) & ~self.strays

    def noise_share(self) -> Tensor:
        """Near the posterior, the size of a left-out error over that of the summaries' spread."""
        near = self.near() if self.near().any() else self.targets >= 0
        spread = self.gaps[near] - self.gaps[near].mean(0)
        return self.errors[near].norm(dim=-1).median() / spread.norm(dim=-1).median()

    @cached_property
    @torch.no_grad()
    def _chance(self) -> Chance | None:
        return Chance.of(self.coordinates, self.train_X, self.strays) if self.strays.any() else None

    def _log_chance(self, X: Tensor) -> Tensor | float:
        return 0.0 if self._chance is None else self._chance.log_prob(X)

    def _score(self, residuals: Tensor, variances: Tensor) -> Tensor:
        return self.law.score(self.train_X, residuals, variances + self.misfit[:, None])

    def _rows(self) -> int:
        return self.room // len(self.train_X)


class LeadingDirection(Predictor):
    """The direction with the most signal, whose `mean` is replaced by the whole log-likelihood.

    All directions share one kernel, so a design that suits this one suits the others.

    Attributes:
        mixed: Whether the noise is a mixture.
    """

    def __init__(self, whole: SummaryPredictor) -> None:
        self._whole, self._last = whole, copy.copy(whole)
        self._last.amplitudes, self._last.outputs = (
            whole.amplitudes[-1:],
            replace(whole.outputs, gains=whole.outputs.gains[:, -1:]),
        )
        self.train_X, self.targets, self.warp = whole.train_X, whole.targets, whole.warp
        self.log_weights, self.frame = torch.zeros_like(whole.log_weights[:1]), whole.frame
        self.mixed = whole.law.shape.mixed

    def at(self, X: Tensor) -> Prediction:
        prediction = self._whole.at(X)
        log_likelihood = self._whole.log_likelihood(prediction)[None]
        return Prediction(self, X, log_likelihood, prediction.variance[-1:], prediction.factors)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self._last.covariance(a, b)

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        return self._last.blocks(prediction, q)

    def noise(self, X: Tensor) -> Tensor:
        # The same everywhere: a design that sought the least noise would never learn the rest.
        return self._whole.regression.noise[-1].expand(1, len(X))
