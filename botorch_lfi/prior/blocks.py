"""The independent distributions that a prior is made of, each behind one interface."""

from __future__ import annotations

import copy
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as D

from ..data import to_array
from ..numerics.seeding import next_seed, seeded_globals
from .bounds import as_bounds
from .discrete import Choice, Levels
from .scipy_laws import Formula, family_of, parameters_of
from .torch_laws import declared, ends, is_circular, limits_of, mapped, mixture_log_prob

TRIAL = 256  # Draws that show a distribution's shape and spread.
SAMPLERS, DENSITIES = (
    ("rvs", "sample", "resample"),
    ("logpdf", "log_pdf", "log_prob", "pdf", "logpmf"),
)
# Classes of the libraries whose density may be any function of the user's.
UNSCALED = "CustomDistribution", "MaskedDistribution", "Rejector"
NO_BOX = (
    "It does not fill a box of scalar parameters. Give priors to its free coordinates, and use "
    "constraint= for the rest."
)


class Block(ABC):
    """The distribution of `k` adjacent parameters.

    Attributes:
        distribution: What it was made from.
        support: `2 x k` limits, perhaps infinite.
        levels: Of each parameter; it may be empty if all are continuous.
        circular: Whether the parameters are angles, of which `support` is one turn.
        normalised: Whether its density is known to integrate to 1.
        trusted: Whether its draws are known to follow its density.
    """

    distribution: Any
    support: Tensor
    levels: tuple[Levels | None, ...] = ()
    circular, normalised, trusted = False, True, True

    @abstractmethod
    def sample(self, n: int) -> Tensor:
        """`n x k` draws, from torch's generator."""

    @abstractmethod
    def log_prob(self, X: Tensor) -> Tensor:
        """`n x k -> n`, for points strictly inside `support`, and on any levels."""

    def to(self, device: torch.device) -> Self:
        """The same on `device`."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            setattr(moved, name, mapped(value, lambda tensor: tensor.to(device)))
        return moved

    def _take_levels(self, levels: Levels, like: Tensor) -> None:
        self.levels, self.support = (levels,), like.new_tensor(levels.span)[:, None]


class Flat(Block):
    """Uniform on `2 x k` bounds."""

    def __init__(self, bounds: Tensor) -> None:
        if not bounds.isfinite().all():
            raise ValueError(
                f"A uniform prior needs finite bounds, not {bounds.tolist()}. For an unbounded "
                "parameter, pass a distribution such as Normal(0.0, 1.0)."
            )
        self.distribution = self.support = bounds
        self._log_height = -bounds.diff(dim=0).log().sum()

    def sample(self, n: int) -> Tensor:
        lower, upper = self.support
        return lower + (upper - lower) * torch.rand_like(lower.expand(n, -1))

    def log_prob(self, X: Tensor) -> Tensor:
        return self._log_height.expand(len(X))


class Listed(Block):
    """One parameter with a table of probabilities."""

    def __init__(self, choice: Choice) -> None:
        self.distribution, levels = choice, Levels.of(choice)
        numbers = torch.tensor(levels.read(list(choice.options), "An option"), device="cpu")
        self._take_levels(levels, numbers)
        self._numbers, order = numbers.sort()
        self._log_probs = numbers.new_tensor(choice.weights).log().log_softmax(0)[order]

    def sample(self, n: int) -> Tensor:
        shares = torch.rand_like(self.support[0].expand(n, 1))
        return self._numbers[torch.searchsorted(self._log_probs.exp().cumsum(0)[:-1], shares)]

    def log_prob(self, X: Tensor) -> Tensor:
        return self._log_probs[torch.searchsorted(self._numbers[:-1], X[:, 0].contiguous())]


class Counted(Block):
    """Uniform on a rising `range` of any length."""

    def __init__(self, values: range) -> None:
        self.distribution, like = values, torch.zeros((), dtype=torch.float64, device="cpu")
        self._take_levels(Levels(float(values[0]), float(values[-1]), values.step), like)

    def sample(self, n: int) -> Tensor:
        values, shares = self.distribution, torch.rand_like(self.support[0].expand(n, 1))
        return values.start + values.step * (shares * len(values)).floor()

    def log_prob(self, X: Tensor) -> Tensor:
        return torch.full_like(X[:, 0], -math.log(len(self.distribution)))


class _Wrapped(Block):
    """Somebody else's distribution.

    Attributes:
        trial: `TRIAL x k` draws.
    """

    trial: Tensor

    def _try(self, law: Any, draws: Tensor) -> None:
        """Reads what it can from the distribution and from `TRIAL x ...` of its draws."""
        if draws.shape[:1] != (TRIAL,):
            raise ValueError(
                f"Asked for {TRIAL} draws, it gave the shape {tuple(draws.shape)}. It must give a "
                "row for each draw."
            )
        if sum(size > 1 for size in draws.shape[1:]) > 1 or declared(law) is D.constraints.simplex:
            raise ValueError(NO_BOX)
        if draws.isnan().any():
            raise ValueError("Its draws are NaN. Check its parameters.")
        self._shape, self.trial = draws.shape[1:], draws.reshape(TRIAL, -1)
        self.normalised = self.trusted = _is_normalised(law)

    def take_support(self) -> None:
        """Finds its limits, which a point mass would not have."""
        law, like = self.distribution, self.trial
        limits = [end.expand(self._shape).reshape(-1) for end in self._limits()]
        if not self.is_discrete:
            self.support = as_bounds(torch.stack(limits))
            return
        if like.shape[-1] > 1:
            raise ValueError("It has several dimensions. List one distribution for each parameter.")
        least, most = (0.0, 1.0) if declared(law) is D.constraints.boolean else map(float, limits)
        if (like % 1 != 0).any() or least % 1 > 0:
            raise ValueError("Its values are not whole. Check its parameters, or use lfi.Choice.")
        self._take_levels(Levels(least, most), like)

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether it says that its values are whole numbers."""

    @abstractmethod
    def _limits(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper ones, which broadcast to one draw."""


class TorchBlock(_Wrapped):
    """A distribution of torch's or pyro's, in float64. Its dimensions are the parameters."""

    def __init__(self, law: D.Distribution) -> None:
        stock = type(law).__module__.startswith(("torch.", "pyro."))

        def double(x: Tensor) -> Tensor:
            return x.double() if x.is_floating_point() or (stock and x.dtype != torch.bool) else x

        self.distribution = law = mapped(law, double)
        self._try(law, law.sample((TRIAL,)).double())
        self.circular, self._parts = is_circular(law), None
        if isinstance(law, D.MixtureSameFamily) and not (self.circular or self.is_discrete):
            parts = law.component_distribution
            self._parts = limits_of(parts, self.trial), parts.sample()

    @property
    def is_discrete(self) -> bool:
        return bool(getattr(declared(self.distribution), "is_discrete", False))

    def sample(self, n: int) -> Tensor:
        return self.distribution.sample((n,)).reshape(n, -1).to(self.support)

    def log_prob(self, X: Tensor) -> Tensor:
        law, points = self.distribution, X.reshape(len(X), *self._shape)
        if self._parts:
            values = mixture_log_prob(law, *self._parts, points)
        else:
            values = law.log_prob(points.detach() if self.levels else points)
        return values.to(X).reshape(len(X), -1).sum(-1)

    def _limits(self) -> tuple[Tensor, Tensor]:
        return limits_of(self.distribution, self.trial)


class HostBlock(_Wrapped):
    """A distribution of scipy's, or the user's class. Its density gets points like its own draws.

    scipy's common families have a formula in torch. On NumPy's arrays, a gradient is a finite
    difference.
    """

    def __init__(self, law: Any) -> None:
        self.distribution, family = law, family_of(law)
        self._sampler, self._density = (method_of(law, names) for names in (SAMPLERS, DENSITIES))
        if "DiscreteDistribution" in [kind.__name__ for kind in type(law).__mro__]:
            self._density = "logpmf"  # scipy's newer classes have a `logpdf` too.
        if family == "vonmises" and np.any(parameters_of(law)["scale"] != 1):
            raise ValueError("scipy draws it from -pi to pi. Convert the angle in the simulator.")
        self.circular = family in ("vonmises", "wrapcauchy")
        # A frozen distribution with a vector of parameters wants the whole shape.
        batch = np.shape(law.support()[0]) if family else ()
        self._batch: tuple[int, ...] | None = batch if batch or self._sampler == "sample" else None
        try:
            self.raw = self._draw(TRIAL, 0)
        except Exception:  # `sample` may take a count, and not a shape.
            self._batch = None
            self.raw = self._draw(TRIAL, 0)
        self._try(law, torch.tensor(to_array(self.raw, "Its draws"), device="cpu"))
        if not np.array_equal(self.trial, to_array(self._draw(TRIAL, 0), "").reshape(TRIAL, -1)):
            warnings.warn(
                f"The prior {law!r:.60} draws from a generator of its own, so a seed does not fix "
                "the run. Draw from torch's or NumPy's global one, or take an argument rng.",
                stacklevel=7,
            )
        self._formula = Formula.of(law)
        self._step = 1e-5 * stats.median_abs_deviation(self.trial.numpy())

    @property
    def is_discrete(self) -> bool:
        return self._density == "logpmf"

    def sample(self, n: int) -> Tensor:
        draws = to_array(self._draw(n, next_seed()), "The prior's draws")
        return self.support.new_tensor(draws.reshape(n, -1))

    def log_prob(self, X: Tensor) -> Tensor:
        if self._formula:
            return self._formula(X)
        if isinstance(self.raw, Tensor):
            return self._evaluated(X.to(self.raw)).to(X)
        x = X.detach().cpu().numpy()
        value = X.new_tensor(self._evaluated(x))
        if self.levels or not X.requires_grad:
            return value
        lower, upper = self.support.cpu().numpy()
        steps = np.minimum(self._step, 1e-3 * np.minimum(x - lower, upper - x))
        steps = (x + np.maximum(steps, 4 * np.spacing(np.abs(x)))) - x  # As far as it really goes.
        moves = steps * np.eye(len(lower))[:, None]
        with np.errstate(all="ignore"):
            rises = np.stack([self._evaluated(x + m) - self._evaluated(x - m) for m in moves], -1)
            slopes = np.nan_to_num(rises / (2 * steps), posinf=0, neginf=0)
        return value + ((X - X.detach()) * X.new_tensor(slopes)).sum(-1)

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)  # The user's class stays where it is.
        moved.support = self.support.to(device)
        return moved

    def _limits(self) -> tuple[Tensor, Tensor]:
        angle = family_of(self.distribution) == "vonmises"
        return ends((-math.pi, math.pi) if angle else declared(self.distribution), self.trial)

    def _draw(self, n: int, seed: int) -> Any:
        law, size = self.distribution, n if self._batch is None else torch.Size([n, *self._batch])
        sampler, rng = getattr(law, self._sampler), np.random.default_rng(seed)
        if self._sampler == "resample":
            return sampler(n, rng).T
        if family_of(law):
            return sampler(size=size, random_state=rng)
        with seeded_globals(seed):
            if self._sampler == "rvs":
                return sampler(size=size, random_state=rng)
            takes_rng = inspect.ismethod(sampler) and "rng" in inspect.signature(sampler).parameters
            return sampler(size, rng=rng) if takes_rng else sampler(size)

    def _evaluated(self, x: Any) -> Any:
        """The log density of `n x k` points, as a tensor or an array like them."""
        points = x.T if self._sampler == "resample" else x.reshape(len(x), *self._shape)
        with np.errstate(all="ignore"):
            values = getattr(self.distribution, self._density)(points)
            if isinstance(x, Tensor):
                values = torch.as_tensor(values)
                values = values.log() if self._density == "pdf" else values
            else:
                values = to_array(values, "The prior's density")
                values = np.log(values) if self._density == "pdf" else values
        return values.reshape(len(x), -1).sum(-1)


class Nested(Block):
    """The free parameters of a posterior or of a prior. Its density may lack its constant.

    Args:
        source: Either.
        layout: The `Prior` that names its parameters.
    """

    normalised = False

    def __init__(self, source: Any, layout: Any) -> None:
        self.distribution, self._layout = source, layout
        self.support, self.levels = layout.support, layout.grid.levels
        self.circular = layout.periodic == layout.names

    def sample(self, n: int) -> Tensor:
        return self.distribution.sample(n, seed=next_seed()).to(self.support)

    def log_prob(self, X: Tensor) -> Tensor:
        return self.distribution.log_prob(self._layout.wrap(X.to(self._layout.device))).to(X)


def method_of(law: Any, names: tuple[str, ...]) -> str:
    """The first of these that it has, or else ""."""
    return next((name for name in names if callable(getattr(law, name, None))), "")


def _is_normalised(law: Any) -> bool:
    """Whether it, and every distribution that it wraps, is a library's own."""
    kind = type(law)
    if not kind.__module__.startswith(("torch.", "pyro.", "scipy.")) or kind.__name__ in UNSCALED:
        return False
    held = [x if isinstance(x, list | tuple) else [x] for x in vars(law).values()]
    parts = [x for items in held for x in items if x is not law and method_of(x, DENSITIES)]
    return all(map(_is_normalised, parts))
