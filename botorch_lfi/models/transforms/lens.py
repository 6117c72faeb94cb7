"""A frame for a discrepancy: it magnifies the posterior, and keeps all the rest in view."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor

from ...prior.box import Box
from ...prior.discrete import Grid
from ..building import farthest_first
from ..parts.hyperpriors import register_hyperparameter
from ..regions.modes import Core, bulk_depth, least_core
from .frame import Frame

CORE_SHARE = 0.3  # Of the evaluations, the best of which show where the posterior is.
CORE_SIZE = 3  # They are thinned to so many times the least that show a mode's shape.
DROP = 3.0  # In depths of the bulk: enough to count as a valley between modes.
# Hyperpriors. Radii are in those of the frame's region, which is 3.5 to 9 of the core's deviations.
USUAL_FOCUS, FOCUS_SD = 0.7, 0.7  # A far smaller one would let the GP chase lucky values.
USUAL_PLATEAU, PLATEAU_SD = 1.0, 0.7
USUAL_FADING, FADING_SD = 0.5, 0.5
MOST_FADING = 1.5  # It is 1 if the distance itself has constant noise.
NUDGE = 1e-3  # A step, in radii, over which the box's logarithms are as good as linear.
MOST_TURNS = 50.0  # Of the argument of sinh, which must not overflow.


def lowest(values: Tensor, dim: int) -> Tensor:
    """The indices of the best of `n` discrepancies of `dim` parameters, in order and with ties."""
    ordered = values.sort(stable=True)
    count = min(max(math.ceil(CORE_SHARE * len(values)), least_core(dim)), len(values))
    return ordered.indices[ordered.values <= ordered.values[count - 1]]


class Lens(Frame):
    r"""A `Frame` whose scale grows with the distance from its centre.

    .. math:: u = \frac{1}{2} + \frac{z}{2 \lVert z \rVert}
        \frac{\operatorname{asinh}(\lVert z \rVert / \rho)}{\operatorname{asinh}(R / \rho)}

    `z` is whitened by the best of the evaluations, `R` is the radius of the farthest, and
    `rho` is a hyperparameter. A distance is a cone with a rounded tip, which looks alike at every
    scale beyond the tip; so in `u` one stationary kernel suits both the tip and the prior's whole
    range. No evaluation is left out, since any threshold may be asked for. With several modes, `u`
    is the average of their maps.

    Args:
        box: The search box.
        support: `2 x d` limits of the parameters, perhaps infinite.

    Attributes:
        magnifies: Until a model sets this, the lens is just the search box.
        log_focus: The log of `rho`.
        log_plateau, fading: The log of `r_0`, and `eta`, in `noise_factor`.
    """

    log_focus: Tensor
    log_plateau: Tensor
    fading: Tensor
    farthest: Tensor
    _first_bends: Tensor

    def __init__(self, box: Box, support: Tensor) -> None:
        super().__init__(box, support)
        for name, mean, sd in (
            ("log_focus", math.log(USUAL_FOCUS), FOCUS_SD),
            ("log_plateau", math.log(USUAL_PLATEAU), PLATEAU_SD),
            ("fading", USUAL_FADING, FADING_SD),
        ):
            register_hyperparameter(self, name, support.new_tensor(mean), sd)
        self.register_buffer("farthest", support.new_ones(()))
        limits = Interval(0, MOST_FADING, transform=None)
        Module.register_constraint(self, "fading", limits.to(support.device))
        self.register_buffer("_first_bends", self.bends.detach().clone(), persistent=False)
        self.magnifies = False

    @torch.no_grad()
    def aim(self, X: Tensor, values: Tensor) -> None:
        """Moves to the lowest of `n` values at `n x d` points."""
        d = X.shape[-1]
        best = lowest(values, d)
        # A design piles points on the peak. Counted in full, they would shrink the lens, which
        # would narrow the posterior and so the design.
        U = self.box.transform(X[best])
        Z = (U - U[0]) / U.std(0, correction=0).clamp_min(1e-300)
        core = best[farthest_first(Z, CORE_SIZE * least_core(d))]
        # A discrepancy is not in nats: the core counts as level, and all the rest as far below.
        heights = torch.full_like(values, -DROP * bulk_depth(d)).index_fill(0, best, -1.0)
        # On the first scales, so that a fit's loss is the same after it has aimed again.
        bends = self.bends.clone()
        self.bends.copy_(self._first_bends)
        self.follow(X, replace(Core.of(heights, d), indices=core, high=len(core), full=True))
        self.farthest = self._whitened(X).norm(dim=-1).max().clamp_min(NUDGE)
        self.bends.copy_(bends)

    @torch.no_grad()
    def volume(self) -> float:
        """About the share of the search box that the modes' regions fill."""
        centres, box = self.centres[:, None], self.box.on(Grid())
        ends = box.transform(centres + NUDGE * torch.linalg.inv(self.whitening))
        radii = torch.linalg.svdvals(ends - box.transform(centres)) / NUDGE
        return float(radii.clamp_max(1).prod(-1).sum())

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to about the unit cube."""
        if not self.magnifies:
            return self.box.transform(X)
        Z = self._ordered(self._whitened(X))
        radii = _length(Z)
        V = Z * ((radii / self.log_focus.exp()).asinh() / radii)
        return self._with_categories(0.5 + V.mean(-2) / self._span(), self.box.transform, X)

    def untransform(self, X: Tensor) -> Tensor:
        """The inverse of `transform`, if there is one mode."""
        if not self.magnifies:
            return self.box.untransform(X)
        if self.region.modes > 1:
            raise NotImplementedError("A lens on several modes has no inverse in closed form.")
        V = self._ordered(X - 0.5) * self._span()
        Z = V * (self._radii(_length(V)) / _length(V))
        G = Z @ torch.linalg.inv(self.whitening[0]) + self.shifts[0]
        return self._with_categories(self._scales()[0].untransform(G), self.box.untransform, X)

    def noise_factor(self, U: Tensor) -> Tensor:
        r"""On the noise's variance at `m x d` transformed points: :math:`(1 + r^2/r_0^2)^{-\eta}`.

        `r` is the radius from the nearest mode. On a log scale, a distance has less noise the
        larger it is; one level for all would be far too low at the posterior.
        """
        offsets = self._ordered(U[..., None, :] - self.transform(self.centres))
        turns = self.region.modes * self._span() * _length(offsets).amin(-2)[..., 0]
        return (-self.fading * (self._radii(turns) / self.log_plateau.exp()).square().log1p()).exp()

    def _ordered(self, Z: Tensor) -> Tensor:
        """`... x d` offsets, less those between categories, which are no distance."""
        grid = self.box.grid
        return Z.masked_fill(grid.is_categorical(Z), 0) if grid.categorical else Z

    def _with_categories(self, Y: Tensor, plain: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """`Y`, with the categorical columns of `plain(X)`."""
        grid = self.box.grid
        return plain(X).where(grid.is_categorical(X), Y) if grid.categorical else Y

    def _span(self) -> Tensor:
        return 2 * (self.farthest / self.log_focus.exp()).asinh()

    def _radii(self, turns: Tensor) -> Tensor:
        return self.log_focus.exp() * turns.clamp_max(MOST_TURNS).sinh()


def _length(Z: Tensor) -> Tensor:
    """`... x d -> ... x 1`, with a gradient at 0."""
    return (Z.square().sum(-1, keepdim=True) + 1e-20).sqrt()
