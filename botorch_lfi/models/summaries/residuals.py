"""What the left-out residuals near the posterior say of the noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...numerics.objectives import factorise
from .covariances import validated_covariance
from .predictor import SummaryPredictor
from .shape import Shape
from .variation import Variation

# With fewer simulations near the posterior, in all or for each summary, the noise is one Gaussian.
FEWEST, FEWEST_EACH = 30, 5
MILD = 1.0  # An allowance for misfit, in noise variances, under which a row counts in full.
SHARP = (
    2.0  # The information, over a Gaussian's, at which the mean is worth refitting to a mixture.
)
Density = Callable[[Tensor, Tensor, Tensor], Tensor]  # As `NoiseLaw.log_prob`.


@dataclass(frozen=True)
class Residuals:
    """Those of `m` chosen simulations, less the model's own error, in units of `Sigma`.

    Attributes:
        chosen: `n` booleans.
        values: `m x h`.
    """

    predictor: SummaryPredictor
    chosen: Tensor
    values: Tensor

    @classmethod
    def of(cls, predictor: SummaryPredictor, chosen: Tensor) -> Residuals | None:
        """`None` if they are too few."""
        if chosen.sum() < max(FEWEST, FEWEST_EACH * len(predictor.centre)):
            return None
        own_share = 1 / (1 + predictor.variances / predictor.noise(predictor.train_X).T)
        values = predictor.errors * (own_share * predictor.widening).sqrt()
        return cls(predictor, chosen, values[chosen])

    def covariance(self, sd: Tensor) -> tuple[Tensor, Tensor]:
        """A better `Sigma`, from the roots of the present one's diagonal; and its shrinkage."""
        predictor = self.predictor
        variances = predictor.noise(predictor.train_X)[0] + (predictor.misfit - MILD).relu()
        rows = self.values / variances[self.chosen, None].sqrt()
        return validated_covariance(predictor.law.by_summary(rows) * sd)

    def variation(self, positive: Tensor) -> Variation:
        """How they vary, given which parameters are positive."""
        law, X = self.predictor.law, self.predictor.train_X[self.chosen]
        variation = Variation(X)
        variation.fit(X, positive, law.by_summary(self.values), law.whiten)
        return variation

    def shape(self) -> Shape:
        """Their shape, once the predictor's own `variation` is taken out."""
        law, X = self.predictor.law, self.predictor.train_X[self.chosen]
        shape = Shape(X)
        # Each summary's own noise, and what the others leave of it.
        lines = torch.cat([torch.linalg.inv(law.whiten), law.whiten], -1)
        shape.fit(law.standardised(X, self.values)[0] @ law.rotation.T, lines)
        if shape.mixed:
            variances = self.predictor.variances[self.chosen]
            scores = replace(law, shape=shape).score(X, self.values, variances) @ law.rotation.T
            scores = scores * law.variation.sizes(X)[:, None]
            information = scores.T @ scores / len(scores)
            if information.diagonal().mean() > SHARP:
                shape.information = information
        return shape

    def other_law(self, positive: Tensor, shrinkage: Tensor) -> Density:
        """The law that a random half of them gives, chosen and fitted as the model's own is.

        It differs from the model's by about as much as that does from the truth (McCarthy, 1969).
        Resampling with replacement would put copies in the folds that choose the law.
        """
        law, size = self.predictor.law, len(self.values)
        half = torch.randperm(size, device=self.values.device)[: size // 2].sort().values

        def root(values: Tensor) -> Tensor:
            rows = law.by_summary(values)
            scatter = rows.T @ rows / len(rows)
            return factorise(scatter.lerp(scatter.diagonal().diag(), shrinkage))

        # It takes the half's covariance to that of them all, which the model's units presume.
        turn = torch.linalg.solve_triangular(
            root(self.values[half]).T, root(self.values).T, upper=True
        )
        turn = (
            law.by_summary(torch.diag(torch.ones_like(turn[0]))) @ turn @ law.whiten @ law.rotation
        )
        chosen = torch.zeros_like(self.chosen).index_fill(0, self.chosen.nonzero()[half, 0], True)
        other = Residuals(copy.copy(self.predictor), chosen, self.values[half] @ turn)
        other.predictor.law = replace(law, variation=other.variation(positive))
        found = replace(other.predictor.law, shape=other.shape())
        return lambda X, gaps, variance: (
            found.log_prob(X, gaps @ turn, variance) + turn.slogdet()[1]
        )
