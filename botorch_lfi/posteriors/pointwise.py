"""Posteriors whose uncertainty at each point has a closed form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Self

from torch import Tensor

from .base import Posterior


class PointwisePosterior(Posterior):
    """A posterior that is a monotone function of one GP.

    The GP is uncertain, so the unnormalised density at each point is a random variable. The
    methods here describe it, in logs, and map `... x d` points to `...` values.
    """

    _estimate: str

    @abstractmethod
    def _log_mean(self, X: Tensor) -> Tensor:
        """Of the likelihood, `m x d -> m`, as are the next three."""

    @abstractmethod
    def _log_median(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_variance(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_quantile(self, X: Tensor, level: float) -> Tensor: ...

    def log_mean(self, X: Any) -> Tensor:
        """The log of the mean of the unnormalised density."""
        return self._times_prior(self._log_mean, X)

    def log_median(self, X: Any) -> Tensor:
        """The log of the median of the unnormalised density."""
        return self._times_prior(self._log_median, X)

    def log_variance(self, X: Any) -> Tensor:
        """The log of the variance of the unnormalised density."""
        return self._times_prior(self._log_variance, X, power=2)

    def log_quantile(self, X: Any, level: float) -> Tensor:
        """The log of the unnormalised density's quantile at `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level={level}. Pass a probability strictly between 0 and 1.")
        return self._times_prior(lambda chunk: self._log_quantile(chunk, level), X)

    def mean_estimate(self) -> Self:
        """The posterior whose `log_prob` is `log_mean`."""
        return self.with_estimate("_log_mean")

    def median_estimate(self) -> Self:
        """The posterior whose `log_prob` is `log_median`."""
        return self.with_estimate("_log_median")

    def with_estimate(self, estimate: str) -> Self:
        twin = self.replaced()
        twin._estimate = estimate
        return twin

    def _log_likelihood(self, X: Tensor) -> Tensor:
        return getattr(self, self._estimate)(X)

    def log_upper_bound(self, X: Tensor) -> Tensor:
        return self._log_quantile(X, NormalDist().cdf(2))

    def _times_prior(self, function: Callable[[Tensor], Tensor], X: Any, power: int = 1) -> Tensor:
        X = self._points(X)
        return self.predictor.map(function, X) + power * (self._log_usable_prior(X))
