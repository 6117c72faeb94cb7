"""One face for the torch, pyro and scipy distributions that a prior is made of."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..numerics.seeding import next_seed
from .box import as_bounds


class Block(Protocol):
    """The distribution of `k` adjacent parameters.

    Attributes:
        support: `2 x k` limits, perhaps infinite.
    """

    support: Tensor

    def sample(self, n: int) -> Tensor:
        """`n x k` draws, from torch's generator."""

    def log_prob(self, X: Tensor) -> Tensor:
        """`n x k -> n`, for points strictly inside `support`."""

    def to(self, device: torch.device) -> Block:
        """The same distribution on `device`."""


def as_block(spec: Any, name: str) -> Block:
    """The distribution that `spec` stands for; `name` is what errors call it."""
    if isinstance(spec, tuple) and len(spec) == 2:
        try:
            return Flat(as_bounds([float(limit) for limit in spec]))
        except (TypeError, ValueError) as error:
            raise ValueError(f"The prior of {name} is {spec!r}. {error}") from None
    if isinstance(spec, type) or (callable(spec) and hasattr(spec, "rvs")):
        raise TypeError(
            f"The prior of {name} is a family of distributions, {spec!r:.60}. Call it with its "
            "parameters, as in Normal(0.0, 1.0) or scipy.stats.norm(0, 1)."
        )
    if hasattr(spec, "logpmf") or getattr(_support_of(spec), "is_discrete", False):
        raise ValueError(
            f"The prior of {name}, {spec!r:.60}, is discrete. Give it a continuous prior, and "
            "round the value inside the simulator."
        )
    if hasattr(spec, "sample") and hasattr(spec, "log_prob"):
        return TorchBlock(spec, name)
    if hasattr(spec, "rvs") and hasattr(spec, "logpdf"):
        return ScipyBlock(spec)
    raise TypeError(
        f"The prior of {name} is {spec!r:.60}. Pass a (low, high) tuple, or a torch, pyro or "
        "frozen scipy distribution."
    )


class Flat:
    """Uniform on `2 x k` bounds."""

    def __init__(self, bounds: Tensor) -> None:
        if not bounds.isfinite().all():
            raise ValueError(
                f"A uniform prior needs finite bounds, not {bounds.tolist()}. For an unbounded "
                "parameter, pass a distribution such as Normal(0.0, 1.0)."
            )
        self.support = bounds

    def sample(self, n: int) -> Tensor:
        lower, upper = self.support
        return lower + (upper - lower) * torch.rand_like(lower.expand(n, -1))

    def log_prob(self, X: Tensor) -> Tensor:
        return -self.support.diff(dim=0).log().sum().expand(len(X))

    def to(self, device: torch.device) -> Flat:
        return Flat(self.support.to(device))


class TorchBlock:
    """A torch or pyro distribution; its batch and event dimensions are the parameters."""

    def __init__(self, distribution: Any, name: str) -> None:
        self.name = name
        self.distribution = _converted(distribution, None)
        draw = self.distribution.sample((1,))
        self.shape = draw.shape[1:]
        support = _support_of(self.distribution)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if support is constraints.simplex or sum(size > 1 for size in self.shape) > 1:
            raise ValueError(
                f"The prior of {name}, {distribution!r:.60}, does not fill a box of scalar "
                "parameters. Give priors to its free coordinates, and use constraint= for the rest."
            )
        limits = (
            getattr(support, "lower_bound", -math.inf),
            getattr(support, "upper_bound", math.inf),
        )
        rows = [torch.as_tensor(x, dtype=torch.float64, device=draw.device) for x in limits]
        # The limits of a mixture have one entry for each component.
        if isinstance(distribution, torch.distributions.MixtureSameFamily):
            axis = -1 - len(distribution.event_shape)
            rows = [
                widest(row, axis) if row.ndim >= -axis else row
                for row, widest in zip(rows, (torch.amin, torch.amax), strict=True)
            ]
        self.support = as_bounds(torch.stack([row.expand(self.shape).reshape(-1) for row in rows]))

    def sample(self, n: int) -> Tensor:
        return self.distribution.sample((n,)).reshape(n, -1).to(self.support)

    def log_prob(self, X: Tensor) -> Tensor:
        return (
            self.distribution.log_prob(X.reshape(len(X), *self.shape)).reshape(len(X), -1).sum(-1)
        )

    def to(self, device: torch.device) -> TorchBlock:
        moved = copy.copy(self)
        moved.distribution = _converted(self.distribution, device)
        moved.support = self.support.to(device)
        return moved


class ScipyBlock:
    """A frozen scipy distribution. It runs on the host, and its gradient is a finite difference."""

    def __init__(self, distribution: Any, device: torch.device | str = "cpu") -> None:
        self.distribution = distribution
        draws = np.reshape(distribution.rvs(size=16, random_state=0), (16, -1))
        self.spread = np.median(np.abs(draws - np.median(draws, 0)), 0)
        limits = distribution.support() if hasattr(distribution, "support") else (-np.inf, np.inf)
        self.support = as_bounds([np.broadcast_to(x, draws.shape[1]) for x in limits], None, device)
        self._standard = _standard_form(distribution, draws[:, 0])

    def sample(self, n: int) -> Tensor:
        draws = self.distribution.rvs(size=n, random_state=np.random.default_rng(next_seed()))
        return self.support.new_tensor(np.reshape(draws, (n, -1)))

    def log_prob(self, X: Tensor) -> Tensor:
        x = X.detach().cpu().numpy()
        value = X.new_tensor(self._logpdf(x))
        if not X.requires_grad:
            return value
        lower, upper = self.support.cpu().numpy()
        steps = np.minimum(1e-5 * self.spread, 1e-3 * np.minimum(x - lower, upper - x))
        with np.errstate(invalid="ignore", divide="ignore"):
            rises = [
                self._logpdf(x + steps * e) - self._logpdf(x - steps * e)
                for e in np.eye(len(lower))
            ]
            slope = np.nan_to_num(np.stack(rises, -1) / (2 * steps), posinf=0, neginf=0)
        return value + ((X - X.detach()) * X.new_tensor(slope)).sum(-1)

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.reshape((self._standard or self.distribution).logpdf(x), len(x))

    def to(self, device: torch.device) -> ScipyBlock:
        return ScipyBlock(self.distribution, device)


@dataclass(frozen=True)
class _StandardForm:
    """A scipy family's formula, without the checks that cost ten times as much as it does."""

    family: Any
    shapes: tuple[Any, ...]
    loc: float
    scale: float

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            standard = (x[:, 0] - self.loc) / self.scale
            return self.family._logpdf(standard, *self.shapes) - np.log(self.scale)


def _standard_form(frozen: Any, draws: np.ndarray) -> _StandardForm | None:
    """Of a scalar distribution, if it gives what the public `logpdf` does at these draws."""
    try:
        shapes, loc, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
        form = _StandardForm(frozen.dist, tuple(map(np.atleast_1d, shapes)), loc, scale)
        same = np.allclose(
            form.logpdf(draws[:, None]), frozen.logpdf(draws), rtol=1e-12, atol=1e-12
        )
    except (AttributeError, IndexError, TypeError, ValueError):
        return None
    return form if same and np.ndim(loc) == np.ndim(scale) == 0 else None


def _support_of(distribution: Any) -> Any:
    try:
        return distribution.support
    except (AttributeError, NotImplementedError):
        return None


def _converted(value: Any, device: torch.device | None) -> Any:
    """A copy of a distribution in float64, which gives -inf outside its support and no error."""
    if isinstance(value, Tensor):
        dtype = torch.float64 if value.is_floating_point() else value.dtype
        return value.detach().to(device=device or value.device, dtype=dtype)
    if type(value) in (list, tuple):
        return type(value)(_converted(item, device) for item in value)
    if isinstance(value, Distribution | Transform):
        value = copy.copy(value)
        vars(value).update({key: _converted(item, device) for key, item in vars(value).items()})
        value._validate_args = False
    return value
