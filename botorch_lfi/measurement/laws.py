"""The likelihood of measured data, given a simulator's exact prediction of them."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

LogLikelihood = Callable[[Tensor, Tensor], Tensor]
# One temperature also flattens the directions that are well known, and under a larger one a
# plateau can outweigh the mode.
MOST_HEAT = 4.0
LEAST_LEVEL = 1e-12  # Of the data's size: an unknown error is never taken to be below rounding.
# A series gets a level of its own if it has more values than there are parameters, or than this.
# Fewer could be fitted exactly, which would take their level to 0.
FEW = 4
GUESSED_LEVEL = 0.1  # Of their size: the least level of so few, beside series that have their own.


class Measurement(ABC):
    """The law of `p` observed values about their prediction.

    Args:
        observed: The `p` values.
    """

    def __init__(self, observed: Tensor) -> None:
        self.observed = observed

    @abstractmethod
    def __call__(self, f: Tensor, X: Tensor) -> Tensor:
        """The log-likelihoods of `... x m x p` predictions at `m x d` points, `... x m`."""

    def given(self, observed: Tensor) -> Self:
        """The same law, of `p` other values."""
        twin = copy.copy(self)
        twin.observed = observed
        return twin

    def sample(self, predictions: Tensor, X: Tensor) -> Tensor | None:
        """Data as they might be measured, for each of `m x p` predictions; `None` if it cannot.

        They are NaN for a prediction that is impossible.
        """
        return None

    def chi_square(self, predictions: Tensor, X: Tensor) -> Tensor | None:
        """How badly each of `m x p` predictions fits: about `p` if it is right; or `None`."""
        return None

    def refuses(self, predictions: Tensor, X: Tensor) -> bool:
        """Whether none of these `m x p` predictions is allowed, as negative rates are not."""
        return False

    def has_gradient(self, prediction: Tensor, X: Tensor) -> bool:
        """Whether torch can differentiate it by `m x d` parameters, at a prediction of `p`."""
        return True

    def alike(self) -> list[Tensor]:
        """The indices of each set of values whose Gaussian errors are said to be of one size."""
        return []

    def widened(self, misses: Tensor, errors: Tensor, top: Tensor) -> tuple[LogLikelihood, Tensor]:
        """The log-likelihood if the predictions err too, and the share of their loss that is left.

        With no formula for that, it is tempered by one plus their typical variance, in errors.

        Args:
            misses: `k x p`; the predictions' errors have the covariance `misses' misses`.
            errors: `p`: by how much it lets each prediction move.
            top: A high value of it, which stays as it is.
        """
        heat = (1 + _typical_variance(misses / errors)).clamp_max(MOST_HEAT)
        return partial(_tempered, self, top, heat), 1 / heat

    def slopes(self, predictions: Tensor, X: Tensor) -> Tensor:
        """The `m x p` derivatives of the log-likelihood by the predictions; 0 where it has none."""
        with torch.enable_grad():
            free = (
                predictions if predictions.requires_grad else predictions.clone().requires_grad_()
            )
            total = self(free, X).sum()
            if not total.requires_grad:
                return torch.zeros_like(predictions)
            (slopes,) = torch.autograd.grad(
                total, free, create_graph=predictions.requires_grad, materialize_grads=True
            )
        return slopes.nan_to_num(0.0, 0.0, 0.0)


def _typical_variance(rows: Tensor) -> Tensor:
    """`tr(C^2) / tr(C)`, for the covariance `C` of which `k x p` rows are draws over root `k`.

    It leaves out each row's product with itself, which would spread `C` over only `k` directions.
    """
    products, k = rows @ rows.T, len(rows)
    return (2 * products.triu(1).square().sum() * k / max(k - 1, 1) / products.trace()).nan_to_num()


def _tempered(law: Measurement, top: Tensor, heat: Tensor, f: Tensor, X: Tensor) -> Tensor:
    return top + (law(f, X) - top) / heat


class KnownError(Measurement):
    r"""Gaussian errors: :math:`\log N(y \mid f, \Sigma)`.

    Args:
        observed: The `p` values `y`.
        error: `p` variances, or the `p x p` covariance `Sigma`.
    """

    def __init__(self, observed: Tensor, error: Tensor) -> None:
        super().__init__(observed)
        self._root = error.sqrt() if error.ndim == 1 else torch.linalg.cholesky(error)
        sds = self._root if error.ndim == 1 else self._root.diagonal()
        self.sds = sds
        self._peak = -(math.sqrt(2 * math.pi) * sds).log().sum()

    def __call__(self, f: Tensor, X: Tensor) -> Tensor:
        return self._peak - self._standardised(f).square().sum(-1) / 2

    def chi_square(self, predictions: Tensor, X: Tensor) -> Tensor:
        return self._standardised(predictions).square().sum(-1)

    def sample(self, predictions: Tensor, X: Tensor) -> Tensor:
        normals, root = torch.randn_like(predictions), self._root
        return predictions + (normals * root if root.ndim == 1 else normals @ root.T)

    def alike(self) -> list[Tensor]:
        if self._root.ndim > 1:
            return []
        sds, counts = self.sds.unique(return_counts=True)
        return [(self.sds == sd).nonzero()[:, 0] for sd in sds[counts > FEW]]

    def widened(self, misses: Tensor, errors: Tensor, top: Tensor) -> tuple[LogLikelihood, Tensor]:
        """The two covariances add. Directions that so few misses lack get a typical variance."""
        standardised = self._standardised(self.observed - misses)
        _, sizes, axes = torch.linalg.svd(standardised, full_matrices=False)
        variances, p = sizes.square(), len(self.observed)
        heat = 1 + variances.median().minimum(_typical_variance(standardised)) * (len(axes) < p)
        peak = self._peak - (p * heat.log() + (variances / heat).log1p().sum()) / 2
        felt = ((variances / (heat + variances)).sum() / variances.sum()).nan_to_num(1.0)
        return partial(self._softened, axes, 1 - (1 + variances / heat).rsqrt(), heat, peak), felt

    def _softened(
        self, axes: Tensor, shrinks: Tensor, heat: Tensor, peak: Tensor, f: Tensor, X: Tensor
    ) -> Tensor:
        r = self._standardised(f)
        return peak - (r - (r @ axes.T * shrinks) @ axes).square().sum(-1) / (2 * heat)

    def _standardised(self, predictions: Tensor) -> Tensor:
        residuals = self.observed - predictions
        if self._root.ndim == 1:
            return residuals / self._root
        return torch.linalg.solve_triangular(self._root.T, residuals, upper=True, left=False)


class UnknownError(Measurement):
    r"""Independent Gaussian errors, with an unknown level for each series of `p` values.

    Each level is integrated out under Jeffreys's prior:

    .. math:: \int N(y \mid f, \sigma^2 I)\, \frac{d\sigma}{\sigma}
        = \frac{\Gamma(p / 2)}{2} \left(\pi \lVert y - f \rVert^2\right)^{-p / 2}

    Args:
        observed: All the values.
        groups: The name of the series that each belongs to; by default there is one.
        dim: The number of parameters.

    Attributes:
        names: Of the `k` levels. The series that are too short for one share the level "".
        guessed: The indices of the values whose level they are too few to tell, even together.
    """

    def __init__(self, observed: Tensor, groups: Sequence[str] = (), dim: int = 0) -> None:
        super().__init__(observed)
        few, sizes = min(dim, FEW), Counter(groups := groups or [""] * len(observed))
        sizes = Counter(groups := [name if sizes[name] > few else "" for name in groups])
        self.names, places = tuple(sizes), {name: k for k, name in enumerate(sizes)}
        self.guessed = [j for j, name in enumerate(groups) if sizes[name] <= few]
        self._index = observed.new_tensor([places[name] for name in groups], dtype=torch.long)
        self._counts, self._least = (
            observed.new_tensor([*sizes.values()]),
            torch.full_like(observed, LEAST_LEVEL),
        )
        if len(sizes) > 1:
            self._least[self.guessed] = GUESSED_LEVEL
        self._peak = sum(math.lgamma(size / 2) - math.log(2) for size in sizes.values())

    def __call__(self, f: Tensor, X: Tensor) -> Tensor:
        return self._peak - (self._counts / 2 * (math.pi * self._squares(f)).log()).sum(-1)

    def sample(self, predictions: Tensor, X: Tensor) -> Tensor:
        return predictions + self.levels(predictions)[:, self._index] * torch.randn_like(
            predictions
        )

    def alike(self) -> list[Tensor]:
        return [(self._index == k).nonzero()[:, 0] for k in range(len(self.names))]

    def levels(self, predictions: Tensor) -> Tensor:
        """A draw of the `k` values of `sigma` for each of `m x p` predictions."""
        chi = torch.distributions.Chi2(self._counts.expand(len(predictions), -1))
        return (self._squares(predictions) / chi.sample()).sqrt()

    def _squares(self, predictions: Tensor) -> Tensor:
        """`... x p -> ... x k`."""

        def sums(values: Tensor) -> Tensor:
            if len(self.names) == 1:
                return values.sum(-1, keepdim=True)
            return values.new_zeros(*values.shape[:-1], len(self.names)).index_add(
                -1, self._index, values
            )

        least = sums((self._least * self.observed).square()) + 1e-300
        return sums((self.observed - predictions).square()) + least
