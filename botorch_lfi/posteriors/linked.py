"""The posterior of a route that is written outside the package."""

from __future__ import annotations

import os
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs import require_instance
from ..links.base import Link
from .base import Posterior

__all__ = ["LinkedPosterior"]

REACH, TRIES = 2.0, 9  # The upper bound tries so many values, within so many standard deviations.


class LinkedPosterior(Posterior):
    r"""The prior times the likelihood that a link gives to a GP's mean `m`.

    .. math:: \pi(\theta) \exp \ell\left(m(\theta), \theta, \sigma_n^2(\theta)\right)

    Its error bars pass functions that are drawn from the GP through the same link.

    Args:
        model: A fitted single-output GP.
        prior: Whatever `Prior` accepts.
        link: `l`, of values on the scale of `model.posterior`.
    """

    def __init__(self, model: Model, prior: Any, link: Link) -> None:
        require_instance(link, "link", Link, "an instance of your subclass of botorch_lfi.Link")
        super().__init__(model, prior)
        self._link = link

    @property
    def link(self) -> Link:
        return self._link

    def log_upper_bound(self, X: Tensor) -> Tensor:
        scores = torch.linspace(-REACH, REACH, TRIES, dtype=X.dtype, device=X.device)
        return self._at_scores(X, scores).amax(0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Refuses, since a file holds no code."""
        raise TypeError(
            f"A LinkedPosterior cannot be saved, as its {type(self.link).__name__} is code. Give "
            "the Study a path=, whose journal rebuilds the posterior; or store its draws."
        )

    def _log_likelihood(self, X: Tensor) -> Tensor:
        return self._at_scores(X, X.new_zeros(1))[0]

    def _at_scores(self, X: Tensor, scores: Tensor) -> Tensor:
        """`k x m` log-likelihoods, at `k` numbers of standard deviations from the mean."""
        belief = self.predictor.at(X)
        f = belief.mean + scores[:, None, None] * belief.variance.sqrt()
        values = self.link(f[..., None], X, belief.noise.expand_as(f)[..., None])
        if values.shape != f.shape:
            raise ValueError(
                f"{type(self.link).__name__} gave shape {tuple(values.shape)} for values of shape "
                f"{(*f.shape, 1)}. Return {tuple(f.shape)}: drop the last dimension."
            )
        return self.predictor.average(values)
