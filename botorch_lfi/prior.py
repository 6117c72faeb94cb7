"""The prior: a density, its support, and the finite box in which we search."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .numerics.seeding import seeded
from .priors.box import Box, as_bounds, spans_decades
from .priors.distributions import Block, Flat, as_block
from .validation.inputs import Device, as_count, as_points, by_name

__all__ = ["Prior"]

PILOT_DRAWS = 2**14
TAIL = 5e-4  # The mass that the first box leaves out on an unbounded side.
EDGE, PRESSING = 0.05, 0.02  # A posterior presses if this outer part of the box has this mass.


class Prior:
    """A prior over `d` continuous parameters.

    Args:
        spec: One of: a `2 x d` tensor or array of bounds (uniform); a dict or list of scalar
            torch, pyro or frozen scipy distributions, in which a `(low, high)` tuple is a
            uniform; one joint distribution; another `Prior`.
        bounds: `2 x d` limits that truncate the prior. They may be infinite.
        names: The parameters' names; by default a dict's keys, or `theta1`, `theta2`, ...
        constraint: Maps an `n x d` tensor to `n` booleans, true where the prior has mass.

    Attributes:
        names: The parameters' names.
        support: `2 x d` limits outside which there is no mass, perhaps infinite.

    Example:
        >>> prior = Prior({"rate": torch.distributions.LogNormal(0.0, 2.0), "shift": (-1, 1)})
        >>> prior.sample(100, seed=0).shape
        torch.Size([100, 2])
    """

    names: tuple[str, ...]
    support: Tensor
    box: Box
    blocks: list[Block]
    constraints: tuple[Callable[[Tensor], Any], ...]
    log_weight: Callable[[Tensor], Tensor] | None

    def __init__(
        self,
        spec: Any,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        constraint: Callable[[Tensor], Any] | None = None,
    ) -> None:
        self.fixed: dict[str, float] = {}
        if isinstance(spec, Prior):
            vars(self).update(vars(spec))
        else:
            with seeded(0):
                self.blocks = _parse(spec)
            self.support = torch.cat([block.support for block in self.blocks], -1)
            self.constraints, self.log_weight = (), None
            default = [f"theta{i + 1}" for i in range(self.dim)]
            self.names = tuple(map(str, spec if isinstance(spec, Mapping) else default))
        if names is not None:
            self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
        if len(self.names) != self.dim or len(set(self.names)) != self.dim:
            raise ValueError(f"names={self.names}. Pass {self.dim} different names.")
        if bounds is not None:
            limits = as_bounds(bounds, self.dim, self.device)
            lower, upper = self.support[0].maximum(limits[0]), self.support[1].minimum(limits[1])
            self.support = torch.stack([lower, upper])
        if constraint is not None:
            if not callable(constraint):
                raise TypeError(f"constraint={constraint!r}. Pass a function of n x d points.")
            self.constraints += (constraint,)
        if not isinstance(spec, Prior) or bounds is not None or constraint is not None:
            self._survey()

    def __repr__(self) -> str:
        sides = zip(self.names, self.bounds.T.tolist(), strict=True)
        return f"Prior({', '.join(f'{n} in [{a:.4g}, {b:.4g}]' for n, (a, b) in sides)})"

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self.support.shape[-1]

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` search box: the support, cut where it goes on far beyond the mass."""
        return self.box.bounds.clone()

    @property
    def device(self) -> torch.device:
        """Where the prior's tensors are."""
        return self.support.device

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of all the parameters, as a simulator gets them."""
        return self.names

    def points(self, X: Any, name: str = "X", device: Device = None) -> Tensor:
        """A user's points as `... x n x d`, with any labels matched to the parameters' names."""
        return as_points(by_name(X, self.names, name), self.dim, name, device)

    def complete(self, X: Any) -> Tensor:
        """`... x d` points as a simulator takes them: a column for each of `all_names`."""
        return self.points(X)

    def log_prob(self, X: Any) -> Tensor:
        """The log density, `... x d -> ...`; -inf outside the support.

        `bounds` and `constraint` remove mass and do not scale up the rest.
        """
        X = self.points(X)
        if X.device != self.device:
            return self.to(X.device).log_prob(X)
        flat = X.reshape(-1, self.dim)
        if len(flat) == 0:
            return X.sum(-1)
        # On the very edge many densities are 0 or infinite, and their gradients NaN.
        inner = flat.clamp(*self._interior)
        columns = inner.split([block.support.shape[-1] for block in self.blocks], -1)
        value = torch.stack([b.log_prob(x) for b, x in zip(self.blocks, columns, strict=True)]).sum(
            0
        )
        if self.log_weight is not None:
            value = value + self.log_weight(inner)
        keep = self.allows(flat) & ~value.isnan()
        return torch.where(keep, value, -math.inf).reshape(X.shape[:-1])

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """`n x d` draws. With no seed they come from torch's generator, as a distribution's do."""
        if seed is not None:
            with seeded(seed):
                return self.sample(n)
        n = as_count(n, "n")
        draws = self._draw(math.ceil(1.1 * n / self.acceptance))
        while len(draws) < n:
            draws = torch.cat([draws, self._draw(math.ceil(n / self.acceptance))])
        return draws[:n]

    def to(self, device: torch.device | str) -> Prior:
        """The same prior on `device`."""
        if torch.device(device) == self.device:
            return self
        moved = copy.copy(self)
        moved.blocks = [block.to(torch.device(device)) for block in self.blocks]
        moved.support, moved._interior = self.support.to(device), self._interior.to(device)
        moved.box = copy.deepcopy(self.box).to(device)
        return moved

    def in_box(self, X: Tensor) -> Tensor:
        return ((self.box.bounds[0] <= X) & (self.box.bounds[1] >= X)).all(-1)

    def weighted(self, log_weight: Callable[[Tensor], Tensor]) -> Prior:
        """A copy whose density, but not its draws, is multiplied by `exp(log_weight)`."""
        weighted = copy.copy(self)
        weighted.log_weight = log_weight
        return weighted

    def covering(self, X: Tensor) -> Prior:
        """A copy whose box takes in the `n x d` points, as far as the support goes."""
        usable = X.isfinite() & ((X > 0) | ~self.box.logarithmic)
        reach = torch.cat([self.box.bounds, torch.where(usable, X, self.box.bounds[0])])
        covering = copy.copy(self)
        covering.box = Box(
            torch.stack(reach.aminmax(dim=0)).clamp(*self.support), self.box.logarithmic
        )
        return covering

    def at_box_edge(self, draws: Tensor) -> Tensor:
        """`2 x d` booleans: the cuts against which the posterior draws pile up."""
        U = self.box.transform(draws)
        mass = torch.stack([U < EDGE, U > 1 - EDGE]).double().mean(1)
        return (mass > PRESSING) & (self.box.bounds != self.support)

    def grown(self, draws: Tensor) -> Prior:
        """A copy whose box reaches half its width further wherever the draws press on a cut."""
        below, above = self.at_box_edge(draws).double()
        return self.covering(self.box.untransform(torch.stack([-below / 2, 1 + above / 2])))

    def allows(self, X: Tensor) -> Tensor:
        allowed = ((self.support[0] <= X) & (self.support[1] >= X)).all(-1)
        for constraint in self.constraints:
            verdict = torch.as_tensor(constraint(X.detach()), device=X.device)
            if verdict.dtype != torch.bool or verdict.shape not in ((len(X),), (len(X), 1)):
                raise ValueError(
                    f"The constraint gave {verdict.dtype} of shape {tuple(verdict.shape)} for "
                    f"{len(X)} points. Return a boolean for each row, as in X[:, 0] < X[:, 1]."
                )
            allowed = allowed & verdict.reshape(-1)
        return allowed

    def _draw(self, n: int) -> Tensor:
        """Those of `n` draws that the bounds and the constraints allow."""
        lower, upper = self.support
        X = torch.cat([block.sample(n) for block in self.blocks], -1)
        return X[self.allows(X) & ((lower < X) & (upper > X)).all(-1)]

    def _survey(self) -> None:
        """Sets the search box from a pilot sample."""
        with seeded(0):
            tried, X = PILOT_DRAWS, self._draw(PILOT_DRAWS)
            if len(X) < PILOT_DRAWS / 16:
                tried, X = 64 * PILOT_DRAWS, self._draw(64 * PILOT_DRAWS)
        if len(X) < 64:
            raise ValueError(
                f"Only {len(X)} of {tried} prior draws meet the bounds {self.support.tolist()} "
                "and the constraint. Check them, or choose distributions that lie in that region."
            )
        self.acceptance = len(X) / tried
        self.box = _first_box(X, self.support)
        lower, upper = self.box.bounds
        margin = torch.where(self.box.logarithmic, lower, upper - lower) * 1e-12
        nudged = torch.stack([self.support[0] + margin, self.support[1] - margin])
        self._interior = nudged.nextafter(self.support.flip(0))


def prior_for(spec: Any, train_X: Tensor) -> Prior:
    """The prior beside a model: on the device of its points, with a box that takes them in."""
    prior = Prior(spec).to(train_X.device)
    if prior.dim != train_X.shape[-1]:
        raise ValueError(
            f"The prior has {prior.dim} parameters and the model {train_X.shape[-1]}. Pass the "
            "prior of the model's inputs; bounds are 2 x d."
        )
    return prior.covering(train_X)


def _first_box(draws: Tensor, support: Tensor) -> Box:
    """Quantiles of the draws, moved out to any edge of the support that is not far."""
    cuts = draws.quantile(draws.new_tensor([TAIL, 1 - TAIL]), dim=0)
    near = (support - cuts).abs() <= cuts[1] - cuts[0]
    # Zero is no edge on a log scale, which suits a prior on (0, inf) that spans decades.
    near[0] &= ~((support[0] == 0) & support[1].isinf() & spans_decades(cuts))
    box = Box(torch.where(near, support, cuts))
    # A heavy tail is cut sooner, or the box would be all but empty.
    low, high = box.transform(draws).quantile(draws.new_tensor([0.25, 0.75]), dim=0)
    reach = box.untransform(torch.stack([low - 10 * (high - low), high + 10 * (high - low)]))
    return Box(torch.where(near, support, reach.clamp(*cuts)), box.logarithmic)


def _parse(spec: Any) -> list[Block]:
    if isinstance(spec, Tensor | np.ndarray):
        return [Flat(as_bounds(spec))]
    if isinstance(spec, tuple) and len(spec) == 2 and all(np.isscalar(x) for x in spec):
        spec = [spec]
    if isinstance(spec, list | tuple) and spec and all(_is_row(row) for row in spec):
        rows = [[float(x) for x in row] for row in spec]
        if len(rows) == 2 and all(len(row) == 2 for row in rows):
            raise ValueError(
                f"The prior {rows} could be read in two ways. For a (low, high) pair per parameter "
                f"write {[tuple(row) for row in rows]}; for a row of lower bounds and a row of "
                f"upper bounds write torch.tensor({rows})."
            )
        if len(rows) == 2:
            return [Flat(as_bounds(rows))]
        spec = [tuple(row) for row in rows]
    if not isinstance(spec, Mapping | list | tuple):
        return [as_block(spec, "the parameters")]
    named = spec if isinstance(spec, Mapping) else {f"theta{i + 1}": s for i, s in enumerate(spec)}
    if not named:
        raise ValueError(f"The prior {spec!r} is empty. Give a distribution for each parameter.")
    blocks = [as_block(tuple(s) if _is_row(s) else s, repr(name)) for name, s in named.items()]
    for name, block in zip(named, blocks, strict=True):
        if block.support.shape[-1] != 1:
            raise ValueError(
                f"The prior of {name!r} has {block.support.shape[-1]} dimensions. List one scalar "
                "distribution for each parameter, or pass one joint distribution by itself."
            )
    device = next((b.support.device for b in blocks if not b.support.is_cpu), torch.device("cpu"))
    return [block.to(device) for block in blocks]


def _is_row(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim == 1
    return isinstance(value, list) and all(np.isscalar(x) for x in value)
