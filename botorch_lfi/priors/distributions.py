"""One face for the distributions that a prior is made of: torch's, pyro's, scipy's, a user's."""

from __future__ import annotations

import copy
import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..numerics.seeding import next_seed
from ..validation.labels import to_array
from .adapters import DENSITIES, SAMPLERS, TRIAL, Drawer, HostDensity, first_method, one_turn
from .bounds import as_bounds
from .supports import declared, found_edges, is_circular, limits_of, log_density

FEW, MANY = 16, 2048  # Draws for a first look, and for a second at what is not a library's.
LIBRARIES = "torch.", "pyro.", "scipy."
NO_BOX = (
    "It does not fill a box of scalar parameters. Give priors to its free coordinates, and use "
    "constraint= for the rest."
)


class Block(Protocol):
    """The distribution of `k` adjacent parameters.

    Attributes:
        support: `2 x k` limits, perhaps infinite.
        circular: Whether the parameters are angles, of which `support` is one turn.
    """

    support: Tensor
    circular: bool

    def sample(self, n: int) -> Tensor:
        """`n x k` draws, from torch's generator."""

    def log_prob(self, X: Tensor) -> Tensor:
        """`n x k -> n`, for points strictly inside `support`."""

    def to(self, device: torch.device) -> Block:
        """The same distribution on `device`."""


def as_block(spec: Any, name: str) -> Block | float:
    """The distribution that `spec` stands for, or the number at which it fixes the parameter.

    `name` is what errors call it.
    """
    if isinstance(spec, Tensor | np.ndarray) and spec.ndim == 0:
        spec = spec.item()
    if isinstance(spec, Real) and not isinstance(spec, bool) and math.isfinite(spec):
        return int(spec) if isinstance(spec, Integral) else float(spec)
    if isinstance(spec, tuple) and len(spec) == 2:
        try:
            return Flat(as_bounds([float(limit) for limit in spec]))
        except (TypeError, ValueError) as error:
            raise ValueError(f"The prior of {name} is {spec!r}. {error}") from None
    spec = _continuous(spec, name)
    try:
        return _fixed_value(spec) if _is_point_mass(spec) else _block(spec)
    except Exception as error:
        raise ValueError(f"The prior of {name}, {spec!r:.60}, cannot be used. {error}") from error


def _continuous(spec: Any, name: str) -> Any:
    """`spec`, frozen if need be, if it has the looks of a continuous distribution."""
    stock = getattr(stats, str(getattr(spec, "name", "")), None) is spec
    if isinstance(spec, stats.rv_continuous) and spec.numargs == 0 and not stock:
        spec = spec.freeze()  # A histogram, or a user's subclass.
    if isinstance(spec, type) or (callable(spec) and hasattr(spec, "rvs")):
        raise TypeError(
            f"The prior of {name} is a family of distributions, {spec!r:.60}. Call it with its "
            "parameters, as in Normal(0.0, 1.0) or scipy.stats.norm(0, 1)."
        )
    if (
        (hasattr(spec, "logpmf") and not hasattr(spec, "logpdf"))
        or any(kind.__name__ == "DiscreteDistribution" for kind in type(spec).__mro__)
        or (isinstance(spec, Distribution) and _is_discrete(declared(spec)))
    ):
        raise ValueError(
            f"The prior of {name}, {spec!r:.60}, is discrete. Give it a continuous prior, and "
            "round the value inside the simulator."
        )
    if not (first_method(spec, (*SAMPLERS, "resample")) and first_method(spec, DENSITIES)):
        raise TypeError(
            f"The prior of {name} is {spec!r:.60}. Pass a (low, high) tuple; a finite number; a "
            "torch, pyro or scipy distribution; or an object with sample and log_prob methods."
        )
    return spec


def _is_discrete(constraint: Any) -> bool:
    try:
        return bool(getattr(constraint, "is_discrete", False))
    except NotImplementedError:
        return False


def _raw_draws(spec: Any, n: int) -> Any:
    try:
        return Drawer(_converted(spec, None)).raw(n, 0)
    except ValueError:  # It may hold a network in float32, which is not converted.
        return Drawer(spec).raw(n, 0)


def _draws(spec: Any, n: int) -> np.ndarray:
    return to_array(_raw_draws(spec, n)).reshape(n, -1)


def _is_stock(spec: Any) -> bool:
    return type(spec).__module__.startswith(LIBRARIES)


def _is_point_mass(spec: Any) -> bool:
    """Whether every draw is the same. It refuses draws that no density could describe."""
    draws = _draws(spec, FEW)
    if not _is_stock(spec) or (draws == draws[0]).all(0).any():
        draws = _draws(spec, MANY)
    if np.isnan(draws).any():
        raise ValueError("Its draws are NaN. Check its parameters.")
    if (draws == draws[0]).all() and draws.shape[1] == 1:
        return True
    if (same := (draws == draws[0]).all(0)).any():
        raise ValueError(
            f"Its column {same.argmax()} never varies. To fix a parameter, list a prior for each "
            "one, and give that one a number."
        )
    if len(draws) == MANY and any((x % 1 == 0).all() and len(set(x)) < MANY / 2 for x in draws.T):
        raise ValueError(
            "It is discrete. Give it a continuous prior, and round the value inside the simulator."
        )
    if draws.shape[1] > 1 and np.allclose(draws.sum(1), 1, rtol=0, atol=1e-6):
        raise ValueError(NO_BOX)
    return False


def _fixed_value(spec: Any) -> float:
    return float(_draws(spec, TRIAL)[0, 0])


def _block(spec: Any) -> Block:
    """A torch block if its density takes tensors, and else one that runs on the host."""
    block: Block
    if hasattr(spec, "log_prob") and (dtype := _dtype_for(spec)):
        block = TorchBlock(spec, dtype)
    else:
        block = ScipyBlock(spec)
    _try_density(block)
    if _is_stock(spec):
        return block
    draws, again = (block.support.new_tensor(_draws(spec, MANY)) for _ in range(2))
    if not draws.equal(again):
        warnings.warn(
            f"The prior {spec!r:.60} draws from a generator of its own, so a seed does not fix the "
            "run. Draw from torch's or NumPy's global one, or take an argument rng.",
            stacklevel=6,
        )
    block.support = found_edges(block.log_prob, draws, block.support)
    return block


def _try_density(block: Block) -> None:
    try:
        block.log_prob(block.sample(TRIAL))
    except Exception as error:
        raise ValueError(
            f"At {TRIAL} of its own draws, its density raised {error!r:.200}. It must take n "
            "points, and give n values."
        ) from error


def _dtype_for(spec: Any) -> torch.dtype | None:
    """The most precise one in which its density is a torch function of its draws, if any."""
    draws = _raw_draws(spec, TRIAL)
    for dtype in (torch.float64, getattr(draws, "dtype", None), torch.float32):
        with suppress(Exception):  # If none will do, the host's attempt shows the fault.
            X = torch.as_tensor(draws).detach().to(dtype).requires_grad_()
            if isinstance(_converted(spec, None, X.dtype).log_prob(X), Tensor):
                return dtype
    return None


class Flat:
    """Uniform on `2 x k` bounds."""

    circular = False

    def __init__(self, bounds: Tensor) -> None:
        if not bounds.isfinite().all():
            raise ValueError(
                f"A uniform prior needs finite bounds, not {bounds.tolist()}. For an unbounded "
                "parameter, pass a distribution such as Normal(0.0, 1.0)."
            )
        self.support, self._log_height = bounds, -bounds.diff(dim=0).log().sum()

    def sample(self, n: int) -> Tensor:
        lower, upper = self.support
        return lower + (upper - lower) * torch.rand_like(lower.expand(n, -1))

    def log_prob(self, X: Tensor) -> Tensor:
        return self._log_height.expand(len(X))

    def to(self, device: torch.device) -> Flat:
        return Flat(self.support.to(device))


class TorchBlock:
    """A distribution with a torch density; its batch and event dimensions are the parameters.

    Args:
        distribution: torch's, pyro's or a user's.
        dtype: In which its density is computed.
    """

    def __init__(self, distribution: Any, dtype: torch.dtype) -> None:
        self.dtype, self.circular = dtype, is_circular(distribution)
        self.distribution = _converted(distribution, None, dtype)
        self._drawer = None if isinstance(distribution, Distribution) else Drawer(distribution)
        draw = torch.as_tensor(self._draw(1)).detach().double()
        self.shape, support = draw.shape[1:], declared(self.distribution)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if support is constraints.simplex or sum(size > 1 for size in self.shape) > 1:
            raise ValueError(NO_BOX)
        rows = limits_of(self.distribution, draw)
        self.support = as_bounds(torch.stack([row.expand(self.shape).reshape(-1) for row in rows]))

    def sample(self, n: int) -> Tensor:
        return torch.as_tensor(self._draw(n)).detach().reshape(n, -1).to(self.support)

    def _draw(self, n: int) -> Any:
        return self._drawer.raw(n, next_seed()) if self._drawer else self.distribution.sample((n,))

    def log_prob(self, X: Tensor) -> Tensor:
        values = log_density(self.distribution, X.reshape(len(X), *self.shape).to(self.dtype))
        return values.to(X).reshape(len(X), -1).sum(-1)

    def to(self, device: torch.device) -> TorchBlock:
        moved = copy.copy(self)
        moved.distribution = _converted(self.distribution, device, self.dtype)
        moved.support = self.support.to(device)
        return moved


class ScipyBlock:
    """A distribution of NumPy arrays: scipy's, old or new, or a user's.

    It runs on the host, and its gradient is a finite difference.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        family = getattr(getattr(distribution, "dist", None), "name", None)
        self.circular = family in ("vonmises", "wrapcauchy")
        own = one_turn(distribution) if family == "vonmises" else distribution
        self._drawer = Drawer(own)
        first = own.rvs(size=FEW, random_state=0) if self._drawer.is_scipys else None
        raw = to_array(self._drawer.raw(FEW, 0) if first is None else first)
        if sum(size > 1 for size in raw.shape[1:]) > 1:
            raise ValueError(NO_BOX)
        draws = raw.reshape(FEW, -1)
        self.spread = np.median(np.abs(draws - np.median(draws, 0)), 0)
        rows = limits_of(own, torch.tensor(draws, device="cpu"))
        self.support = as_bounds(
            torch.stack([row.flatten().expand(draws.shape[1]) for row in rows])
        )
        if own is distribution and family == "vonmises":
            self.support = self.support.new_tensor([[-math.pi], [math.pi]]).expand_as(self.support)
        shape = (1,) if self._drawer.is_scipys and raw.ndim == 1 else raw.shape[1:]
        self._density = _standard_form(own, draws[:, 0]) or HostDensity(own, shape)

    def sample(self, n: int) -> Tensor:
        return self.support.new_tensor(to_array(self._drawer.raw(n, next_seed())).reshape(n, -1))

    def log_prob(self, X: Tensor) -> Tensor:
        x = X.detach().cpu().numpy()
        value = X.new_tensor(self._density.logpdf(x))
        if not X.requires_grad:
            return value
        lower, upper = self.support.cpu().numpy()
        steps = np.minimum(1e-5 * self.spread, 1e-3 * np.minimum(x - lower, upper - x))
        with np.errstate(invalid="ignore", divide="ignore"):
            rises = [
                self._density.logpdf(x + steps * e) - self._density.logpdf(x - steps * e)
                for e in np.eye(len(lower))
            ]
            slope = np.nan_to_num(np.stack(rises, -1) / (2 * steps), posinf=0, neginf=0)
        return value + ((X - X.detach()) * X.new_tensor(slope)).sum(-1)

    def to(self, device: torch.device) -> ScipyBlock:
        moved = copy.copy(self)
        moved.support = self.support.to(device)
        return moved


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


def _converted(value: Any, device: torch.device | None, dtype: torch.dtype = torch.float64) -> Any:
    """A copy of a distribution in `dtype`, which gives -inf outside its support and no error."""
    if isinstance(value, Tensor):
        own = dtype if value.is_floating_point() else value.dtype
        return value.detach().to(device=device or value.device, dtype=own)
    if type(value) in (list, tuple):
        return type(value)(_converted(item, device, dtype) for item in value)
    if not isinstance(value, Distribution | Transform):
        return value
    # Not `copy.copy`, which makes the inverse of a transform forget the transform.
    twin: Any = object.__new__(type(value))
    for key, item in vars(value).items():
        if (
            isinstance(item, Tensor)
            and _is_stock(value)
            and isinstance(value, Distribution)
            and item.dtype != torch.bool
        ):
            item = item.to(dtype)  # Whole numbers too.
        cached = key == "_inv" and type(value).__name__ != "_InverseTransform"
        vars(twin)[key] = None if cached else _converted(item, device, dtype)
    twin._validate_args = False
    return twin
