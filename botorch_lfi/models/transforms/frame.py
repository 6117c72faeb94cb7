"""Coordinates that are centred, scaled and rotated to where the posterior is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor

from ...numerics.seeding import seeded
from ...prior.box import Box, ScaledBox, Scales
from ...prior.discrete import Grid
from ..parts.hyperpriors import register_hyperparameter
from ..regions.modes import Core, least_core, separate

SPACING = 4.0  # Between the cubes of two modes, along the first axis.
SQUEEZE = 0.02  # The distance that an e-fold in radius covers beyond the region, in unit radii.
LEAST_BEND, MOST_BEND = 1e-9, 0.999  # Short of 0 and 1, the map is finite on all the support.
PURE_LOG = 1 - 1e-6  # A bend that is a logarithm over many decades.
BEND_SD = 0.3  # Of their hyperprior: it takes clear evidence to reach the other end.
REACH = 2.5  # The region's radius, in typical radii of the core: room to learn the tails in.
MILD = 0.3  # Eigenvalues of the correlation matrix above this are left alone.
MARGIN = 1.25  # The region reaches at least this many times as far as the core.
MOST_EXTENT = 1e3  # Beyond this many radii, the trend would lose its digits.
CLIMBING_EXTENT = 2.0  # Its least size while the core is not full, to leave room for long steps.
LEAST_CELLS = 0.5  # A whole number's least spread, so that the region holds the levels next door.


@dataclass(frozen=True)
class Region:
    """Where a GP trusts itself, in a frame's coordinates: a ball about the centre of each mode.

    Attributes:
        modes: How many there are. Mode `k` is centred at `(1/2 + 4 k, 1/2, ...)`.
        extent: The diameter of a ball.
    """

    modes: int = 1
    extent: float = 1.0

    def split(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """`... x d` points as points of their own mode's cube, and the `... x 1` index of that."""
        mode = (U[..., :1].detach() / SPACING).round().clamp(0, self.modes - 1)
        return torch.cat([U[..., :1] - SPACING * mode, U[..., 1:]], -1), mode.long()

    def overshoot(self, U: Tensor) -> Tensor:
        """The log of how many radii from its centre a point lies, `... x d -> ...`; 0 inside."""
        Z = 2 * (U if self.modes == 1 else self.split(U)[0]) - 1
        return (Z.square().sum(-1).clamp_min(self.extent**2).sqrt() - self.extent) / SQUEEZE


class Frame(InputTransform, Module):
    r"""An input transform that follows the posterior, for a model to keep up to date.

    .. math:: u = \frac{1}{2} + \frac{W (g(x) - \mu)}{2 R}

    `g` puts each parameter on a scale between linear and logarithmic, which is a hyperparameter;
    a positive parameter starts on a log scale. `mu` and `W` whiten the highest evaluations, and
    the ball of radius `R` about them fills the unit cube. Beyond the trusted `region`, distances
    are compressed logarithmically. Separate modes each get their own `g`, `mu` and `W`.
    A categorical parameter is mixed with no other, and all of its levels lie near the centre.

    Args:
        box: The search box.
        support: `2 x d` limits of the parameters, perhaps infinite.

    Attributes:
        bends: `2 x d`, how far each scale is from linear (0) to logarithmic (1) at each edge.
        centres: `k x d`, a typical point of each mode, the highest mode first.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    bends: Tensor
    edges: Tensor
    centres: Tensor
    gaps: Tensor
    shifts: Tensor
    whitening: Tensor
    extent: Tensor

    def __init__(self, box: Box, support: Tensor) -> None:
        super().__init__()
        if box.grid.categorical:
            line = support.new_tensor([[-math.inf], [math.inf]])
            support = line.where(box.grid.is_categorical(support), support)
        self.box, self.region, positive = box, Region(), support[0] >= 0
        # What is positive tends to act through its ratios, wherever its prior starts.
        self.register_buffer("edges", torch.stack([support[0].clamp_max(0), support[1]]))
        usual = torch.stack([positive, torch.zeros_like(positive)]).to(support)
        register_hyperparameter(self, "bends", usual.clamp(LEAST_BEND, MOST_BEND), BEND_SD)
        limits = Interval(LEAST_BEND, PURE_LOG, transform=None)
        Module.register_constraint(self, "bends", limits.to(support.device))
        for name in ("centres", "gaps", "shifts", "whitening"):
            self.register_buffer(name, None)
        self.register_buffer("extent", support.new_ones(()))
        corners = box.untransform(torch.stack([support.new_zeros(1), support.new_ones(1)]))
        self.follow(corners, Core.of(torch.zeros_like(corners[:, 0]), support.shape[-1]))

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` search box."""
        return self.box.bounds

    @torch.no_grad()
    def follow(self, X: Tensor, core: Core) -> None:
        """Moves to the core of the `n x d` evaluations."""
        if self.bends.requires_grad and core.far_below:
            # Far down the points span decades, and the loss is too stiff to fit a scale.
            logarithmic = torch.stack([self.edges[0] == 0, torch.zeros_like(self.edges[0] == 0)])
            self.bends.fill_(LEAST_BEND).masked_fill_(logarithmic, PURE_LOG)
        d, U = X.shape[-1], self._gapless(X)
        groups = separate(U[core.indices], U[core.low])
        # A low group is more often the far end of a ridge than a mode. If it is one, a climb from
        # there will raise it.
        groups = [group for group in groups if group[0] < core.high]
        self._place([X[core.indices][group] for group in groups])
        # Draws lie d / 2 below a mode on average. A climb can leave the core huddled much closer.
        self.extent = (d / 2 / core.mean_gap).sqrt().clamp(1, MOST_EXTENT)
        if not core.full:
            # A quadratic needs more points than the core has, however far away they lie.
            radii = self._whitened(X[~core.hopeless])[..., 0, :].norm(dim=-1)
            count = min((d + 1) * (d + 2), len(radii))
            self.extent = (1.001 * radii.kthvalue(count).values).clamp(CLIMBING_EXTENT, MOST_EXTENT)
        self.region = Region(len(groups), float(self.extent))

    def _gapless(self, X: Tensor) -> Tensor:
        """`n x d` points in the box's cube, where the steps between levels part no modes."""
        if not (grid := self.box.grid):
            return self.box.transform(X)
        with seeded(0):  # On the host, since each device has its own random numbers.
            U = self.box.on(Grid()).transform(grid.dithered(X.cpu()).to(X))
        return U.masked_fill(grid.is_categorical(X), 0)

    def _place(self, groups: list[Tensor]) -> None:
        """Centres, scales and whitens each mode, from its `n x d` points."""
        means = [self.box.transform(group).mean(0) for group in groups]
        self.centres = self.box.untransform(torch.stack(means))
        width = self.bounds[1] - self.bounds[0]
        gaps = (self.box.spacing.evened(self.centres) - self.edges[:, None]).abs()
        self.gaps = gaps.clamp(1e-12 * self.centres.abs() + 1e-30 * width, 1e12 * width)
        points = [self._scales()[k].transform(group) for k, group in enumerate(groups)]
        self.shifts = torch.stack([p.mean(0) for p in points])
        points = [p - shift for p, shift in zip(points, self.shifts, strict=True)]
        fullest = max(points, key=len)
        self.whitening = torch.stack([self._whitening(p, fullest) for p in points])

    @torch.no_grad()
    def take_in(self, X: Tensor) -> None:
        """Widens the region to hold all of `n x d` points."""
        radii = self._whitened(X).norm(dim=-1).amax(0)
        self.whitening = self.whitening / (1.001 * radii / self.extent).clamp_min(1)[:, None, None]

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to the frame."""
        Z = self._whitened(X)
        if self.region.modes == 1:
            return self._compressed(Z[..., 0, :])
        # A point belongs to the mode whose core, as a Gaussian, explains it best.
        misfit = _radius(X.shape[-1]) ** 2 * Z.square().sum(-1) / 2 - self.whitening.slogdet()[1]
        mode = misfit.argmin(-1, keepdim=True)
        U = self._compressed(Z.take_along_dim(mode[..., None], -2)[..., 0, :])
        return torch.cat([U[..., :1] + SPACING * mode, U[..., 1:]], -1)

    def untransform(self, X: Tensor) -> Tensor:
        """`... x d` points of the frame to parameters."""
        U, mode = self.region.split(X)
        Z, mode, extent = 2 * U - 1, mode[..., 0], self.region.extent
        stretch = extent * self.region.overshoot(X)[..., None].clamp_max(200).exp()
        Z = Z * stretch / Z.norm(dim=-1, keepdim=True).clamp_min(extent)
        G = (Z[..., None, :] @ torch.linalg.inv(self.whitening)[mode])[..., 0, :]
        return self._scales()[mode].untransform(G + self.shifts[mode])

    def cube(self, bounds: Tensor) -> ScaledBox:
        """The map of `2 x d` bounds onto the unit cube, on the scales of the highest mode."""
        return ScaledBox(bounds, self._scales()[0])

    def gaussians(self, cube: ScaledBox) -> tuple[Tensor, Tensor]:
        """The `k x d` means and `k x d x d` covariances of the modes' cores, in `cube`."""
        scales = self._scales()
        X = scales.untransform(self.shifts)
        slopes = (cube.scales.log_slope(X) - scales.log_slope(X)).exp() / cube.width
        roots = torch.linalg.inv(self.whitening) * slopes[:, None] / _radius(X.shape[-1])
        return cube.transform(X), roots.mT @ roots

    def log_ratios(self) -> Tensor:
        """`d x d`: `(2 u - 1)` times this is the log of each positive parameter over its centre."""
        return torch.linalg.inv(self.whitening[0]) * (self.edges[0] == 0) / self.gaps[0, 0]

    def _scales(self) -> Scales:
        below, above = self.bends[:, None] / self.gaps
        return Scales(self.centres, below, above, self.box.spacing)

    def _whitened(self, X: Tensor) -> Tensor:
        """`... x d -> ... x k x d`, in each mode's radii."""
        G = self._scales().transform(self.box.grid.snap(X)[..., None, :]) - self.shifts
        if len(self.whitening) == 1:
            return G @ self.whitening[0]
        return torch.einsum("...ki,kij->...kj", G, self.whitening)

    def _compressed(self, Z: Tensor) -> Tensor:
        extent = self.region.extent
        squared = (Z.square().sum(-1, keepdim=True) / extent**2).clamp_min(1)
        return 0.5 + Z * ((0.5 + SQUEEZE / (4 * extent) * squared.log()) * squared.rsqrt())

    def _whitening(self, points: Tensor, fullest: Tensor) -> Tensor:
        """`W / R` for a mode's centred points. If they are few, it borrows the fullest's shape."""
        (n, d), width = points.shape, self.bounds[1] - self.bounds[0]
        borrowed = max(least_core(d) - n, 0) / 4
        scatter = points.T @ points + borrowed * fullest.T @ fullest / len(fullest)
        if grid := self.box.grid:
            categorical = grid.is_categorical(points)
            least = width.where(categorical, LEAST_CELLS * grid.widths(self.centres[0]))
            scatter = scatter.masked_fill(categorical | categorical[:, None], 0)
            scatter += torch.diag(((n + borrowed) * least.square() - scatter.diagonal()).relu())
        sd = (scatter.diagonal() / (n + borrowed)).sqrt()
        sd = torch.where(sd > 1e-13 * self.centres[0].abs() + 1e-30 * width, sd, width / 4)
        values, vectors = torch.linalg.eigh(scatter / ((n + borrowed) * sd * sd[:, None]))
        # Sparing mild correlations keeps the kernel's axes those of the parameters, and keeps a
        # climb from shrinking onto its own path. A direction with no spread is no evidence.
        values = torch.where(values > 1e-13, (values / MILD).clamp_max(1), 1.0)
        W = (vectors * values.rsqrt()) @ vectors.T / sd[:, None]
        if grid.categorical:  # Rounding must not let the other parameters into its column.
            W = torch.diag(1 / sd).where(categorical | categorical[:, None], W)
        return W / (MARGIN * (points @ W).norm(dim=-1).max()).clamp_min(_radius(d))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # The stored frame may have another number of modes.
        modes = len(state_dict.get(f"{prefix}centres", self.centres))
        for name, axis in (("centres", 0), ("gaps", 1), ("shifts", 0), ("whitening", 0)):
            own = getattr(self, name)
            rows = torch.arange(modes, device=own.device) % own.shape[axis]
            setattr(self, name, own.index_select(axis, rows))
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.region = Region(modes, float(self.extent))


def _radius(dim: int) -> float:
    """The least `R`, in standard deviations of the core, whose typical radius is `sqrt(d)`."""
    return REACH * math.sqrt(dim) + 1
