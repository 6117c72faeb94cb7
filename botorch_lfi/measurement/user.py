"""The user's own likelihood: how it is called, and what is checked before any run."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data import shown
from ..numerics.objectives import has_gradient
from ..prior import Prior
from .constraints import constrained, validating
from .laws import Measurement
from .marginals import marginal_log_prob

Likelihood = Callable[..., Distribution | Tensor]
EXAMPLE = "torch.distributions.Normal(prediction, theta[..., -1:])"
REPLICATES = 16  # Draws of the data. They give its typical log-likelihood to a quarter of its sd.
REFUSALS = ValueError, torch.linalg.LinAlgError  # How a distribution refuses its arguments.


class UserLikelihood(Measurement):
    """Calls `likelihood(prediction, theta)`, or `likelihood(prediction, name=...)`.

    `prediction` is `m` by the data's shape. `theta` has a column for each of the prior's
    `all_names`; a parameter taken by name is `m x 1 x ...`, so that it broadcasts with that.
    An array of `k` is `m x k`.

    Args:
        likelihood: Returns a distribution of the data, or log-likelihoods.
        data: The observed data, in their own shape.
        present: Which of them are not masked, in the same shape.
        prior: Supplies the names, and the fixed values.
    """

    def __init__(self, likelihood: Likelihood, data: Tensor, present: Tensor, prior: Prior) -> None:
        super().__init__(torch.masked_select(data, present))
        self.likelihood, self._prior, self._present = likelihood, prior, present
        self._places = None if present.all() else present.flatten().nonzero()[:, 0]
        # A masked value stands in as one that was seen, which is sure to be in the support.
        self._data = data.where(present, self.observed[0])
        self._stand_in = 0  # The measured output that fills the masked ones' places.
        self._names, self._columns = _parameters_of(likelihood, prior), prior.places

    def __call__(self, f: Tensor, X: Tensor) -> Tensor:
        rows, points = f.flatten(0, -2), X.expand(*f.shape[:-1], -1).flatten(0, -2)
        # An emulated prediction can be one that the distribution refuses. That is no error.
        with constrained():
            values = self._where_defined(rows, points).view(f.shape[:-1])
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def given(self, observed: Tensor) -> Self:
        twin = super().given(observed)
        twin._data = self._data.masked_scatter(self._present, observed)
        return twin

    def check(self, X: Tensor) -> None:
        """Tries it at `m x d` prior draws, on predictions that are made up from the data."""
        share = torch.linspace(0.3, 0.7, len(X), dtype=X.dtype, device=X.device)[:, None]
        near = self.observed * (0.95 + share / 10)
        errors: list[Exception] = []
        # A prediction may be like the data, or a rate where they are 0, or a probability.
        for predictions in (near, near.abs() + share, share.expand_as(near)):
            try:
                with validating(), torch.enable_grad():
                    values = self._total(predictions.clone().requires_grad_(), X)
            except Exception as error:
                errors.append(error)
                continue
            if not values.isnan().all():
                return self._check_values(values, predictions, X)
        if not errors:
            raise ValueError(
                "The likelihood is NaN for every trial prediction and prior draw. Check that its "
                "scales are positive, and that the observed data are in its support."
            )
        if isinstance(errors[-1], _Unusable):
            raise ValueError(str(errors[-1])) from None
        names = shown(list(self._prior.places))
        given = ", ".join(self._names or ["no parameter"])
        if self._names is None:
            given = f"theta of shape {(len(X), len(self._prior.all_names))}"
        raise ValueError(
            f"The likelihood failed on a prediction of shape {(len(X), *self._data.shape)} and "
            f"{given}, so nothing was simulated. Write it in torch, with a batch dimension first, "
            f"as in {EXAMPLE}. In place of theta it may take any of {names}. "
            f"{type(errors[-1]).__name__}: {str(errors[-1])[:300]}"
        ) from errors[-1]

    def has_gradient(self, prediction: Tensor, X: Tensor) -> bool:
        return has_gradient(partial(self, prediction.expand(len(X), -1)), X)

    def refuses(self, predictions: Tensor, X: Tensor) -> bool:
        try:
            with validating():
                self._total(predictions, X)
        except REFUSALS:
            return True
        with constrained():
            return bool(self._total(predictions, X).isnan().all())

    def sample(self, predictions: Tensor, X: Tensor) -> Tensor | None:
        data = torch.full_like(predictions, math.nan)
        with constrained():
            if not (valid := ~self._where_defined(predictions, X).isnan()).any():
                return data
            draws = _sample_of(self._call(predictions[valid], X[valid]), torch.Size())
        return None if draws is None else data.index_put((valid,), draws[:, self._present].to(data))

    def chi_square(self, predictions: Tensor, X: Tensor) -> Tensor | None:
        """`p`, plus twice the nats by which the data are less likely than the law's own draws."""
        with constrained():
            if self._where_defined(predictions, X).isnan().any():
                return torch.full_like(X[:, 0], math.inf)
            law = self._call(predictions, X)
            if (draws := _sample_of(law, torch.Size([REPLICATES]))) is None:
                return None
            typical = torch.stack([self._log_prob(law, draw, X) for draw in draws]).mean(0)
        return len(self.observed) + 2 * (typical - self(predictions, X))

    def _check_values(self, values: Tensor, predictions: Tensor, X: Tensor) -> None:
        if not values.requires_grad and values.isfinite().any():
            raise ValueError(
                "The likelihood does not depend on the prediction through torch. Use torch's "
                "functions throughout, with no NumPy and no detach()."
            )
        together, alone = self(predictions, X)[-1:], self(predictions[-1:], X[-1:])
        if not torch.allclose(together, alone, rtol=1e-4, atol=1e-4):
            raise ValueError(
                f"The likelihood of one prediction is {float(alone):.6g} alone, and "
                f"{float(together):.6g} in a batch. Sum over the data's dimensions only, and "
                "index the parameters as theta[..., j:j + 1]."
            )
        if self._places is None:
            return
        twin, size = copy.copy(self), predictions.shape[-1]
        twin._stand_in = -1
        uneven = predictions * torch.linspace(0.99, 1, size, dtype=X.dtype, device=X.device)
        if not torch.allclose(self(uneven, X), twin(uneven, X), rtol=1e-9):
            raise ValueError(
                "The likelihood of the data depends on the predictions of masked ones, as when it "
                "smooths or normalises them. Do that step in the simulator."
            )

    def _call(self, predictions: Tensor, X: Tensor) -> Any:
        if self._places is not None:
            whole = predictions[:, self._stand_in, None].repeat(1, self._data.numel())
            predictions = whole.index_copy(1, self._places, predictions)
        predictions, theta = predictions.reshape(-1, *self._data.shape), self._prior.complete(X)
        if self._names is None:
            return _promoted(self.likelihood(predictions, theta), X)
        lone = (len(X), *[1] * self._data.ndim)
        columns = {name: theta[:, self._columns[name]] for name in self._names}
        named = {name: x.reshape(lone) if x.ndim == 1 else x for name, x in columns.items()}
        return _promoted(self.likelihood(predictions, **named), X)

    def _where_defined(self, predictions: Tensor, X: Tensor) -> Tensor:
        """NaN for the rows that it refuses by raising, as with a singular covariance."""
        try:
            return self._total(predictions, X)
        except _Unusable:
            raise
        except REFUSALS:
            if len(X) == 1:
                return torch.full_like(X[:, 0], math.nan)
        halves = zip(predictions.chunk(2), X.chunk(2), strict=True)
        return torch.cat([self._where_defined(*half) for half in halves])

    def _total(self, predictions: Tensor, X: Tensor) -> Tensor:
        terms, whole = self._call(predictions, X), (len(X), *self._data.shape)
        if isinstance(terms, Distribution):
            if (shape := tuple(terms.batch_shape + terms.event_shape)) != whole:
                raise _Unusable(
                    f"The likelihood is a distribution of shape {shape}, for a prediction of shape "
                    f"{whole}. Give them the same shape, as in {EXAMPLE}."
                )
            return self._log_prob(terms, self._data, X)
        return self._sum(terms, X)

    def _log_prob(self, law: Distribution, data: Tensor, X: Tensor) -> Tensor:
        if self._places is None:
            return self._sum(law.log_prob(data), X)
        try:
            return marginal_log_prob(law, data, self._present).reshape(len(X), -1).sum(-1).to(X)
        except NotImplementedError as kind:
            raise _Unusable(
                f"Some data are masked, and the marginals of a {kind} are not known. Use "
                "independent values, or a multivariate normal or t; or leave those data out."
            ) from None

    def _sum(self, terms: Any, X: Tensor) -> Tensor:
        whole = (len(X), *self._data.shape)
        if not isinstance(terms, Tensor):
            raise _Unusable(
                f"The likelihood returned {terms!r:.60}. Return a torch or pyro distribution, or a "
                "tensor of log-likelihoods."
            )
        if terms.ndim == 0 or terms.shape[0] != len(X) or terms[0].numel() > self._data.numel():
            raise _Unusable(
                f"The likelihood returned the shape {tuple(terms.shape)}, for a prediction of "
                f"shape {whole}. Return a log-likelihood for each prediction, or for each value."
            )
        if self._places is not None:
            if terms.shape != whole:
                raise _Unusable(
                    "Some data are masked, and the likelihood has no term for each value. Return a "
                    f"distribution, or log-likelihoods of shape {whole}."
                )
            terms = terms.where(self._present, 0.0)
        return terms.reshape(len(X), -1).sum(-1).to(X.dtype)


class _Unusable(ValueError):
    """The likelihood ran, and gave what cannot be used."""


def _promoted(law: Any, like: Tensor) -> Any:
    """A constant such as `torch.eye(p)` is in single precision and on the host, unlike the rest."""
    if isinstance(law, Tensor):
        return law.to(like.device, like.dtype if law.dtype == torch.float32 else law.dtype)
    if not isinstance(law, Distribution):
        return law
    twin = copy.copy(law)
    vars(twin).update({name: _promoted(part, like) for name, part in vars(law).items()})
    return twin


def _sample_of(law: Any, shape: torch.Size) -> Tensor | None:
    try:
        return law.sample(shape) if isinstance(law, Distribution) else None
    except NotImplementedError:
        return None


def _parameters_of(likelihood: Likelihood, prior: Prior) -> tuple[str, ...] | None:
    """The names that it takes after the prediction, or `None` if it takes `theta`."""
    try:
        signature = inspect.signature(likelihood)
    except (TypeError, ValueError):
        return None
    rest = list(signature.parameters.values())[1:]
    if any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
        return None
    loose = any(p.kind is p.VAR_KEYWORD for p in rest)
    names = tuple(name for name in prior.places if loose or name in {p.name for p in rest})
    needed = [p.name for p in rest if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    strange = [name for name in needed if name not in names]
    if strange == needed[:1] == needed and strange and rest[0].kind is not rest[0].KEYWORD_ONLY:
        return None
    if strange:
        raise TypeError(
            f"The likelihood takes {signature}, and the prior has no parameter {strange[0]!r}. "
            f"Take (prediction, theta), or the prediction and any of {shown(list(prior.places))}."
        )
    return None if not names and rest and rest[0].name == "theta" else names
