"""Makes counts and skewed summaries more Gaussian, and sets aside those that add nothing."""

import torch
from torch import Tensor, nn

from ...numerics.seeding import seeded


class SummaryWarp(nn.Module):
    r"""Yeo and Johnson's (2000) power transform of each of `p` summaries.

    .. math:: z \mapsto \frac{(1 + z)^\lambda - 1}{\lambda} \text{ for } z \ge 0, \quad
        -\frac{(1 - z)^{2 - \lambda} - 1}{2 - \lambda} \text{ for } z < 0, \quad z = \frac{s - a}{b}

    A summary that keeps its sign has `a` = 0 and a small `b`, so this is close to its power
    `lambda`, or its log. Any other is centred and scaled. The model fits `lambda`, from 0 to 2.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.power = nn.Parameter(torch.ones_like(like))
        self.origin = nn.Parameter(torch.zeros_like(like), requires_grad=False)
        self.unit = nn.Parameter(torch.ones_like(like), requires_grad=False)

    def reset(self) -> None:
        """Makes it the identity."""
        for parameter, value in ((self.power, 1), (self.origin, 0), (self.unit, 1)):
            parameter.fill_(value)

    def anchor(self, Y: Tensor, observed: Tensor) -> None:
        """Sets `a` and `b` from `n x p` summaries."""
        both = torch.cat([Y, observed[None]])
        one_sided = keep_sign(both)
        spread = typical(Y - Y.median(0).values)
        self.origin.copy_(torch.where(one_sided, 0.0, Y.median(0).values))
        self.unit.copy_(torch.where(one_sided, smallest(Y, are_whole(both)), spread))

    def forward(self, Y: Tensor) -> Tensor:
        """`... x p` summaries, from the user's units to the model's."""
        z = ((Y - self.origin) / self.unit).clamp(-1e30, 1e30)
        power = self._power(z)
        return z.sign() * (power * z.abs().log1p()).expm1() / power

    def inverse(self, Y: Tensor) -> Tensor:
        """Back to the user's units."""
        power = self._power(Y)
        return self.origin + self.unit * Y.sign() * ((power * Y.abs()).log1p() / power).expm1()

    def log_slope(self, Y: Tensor) -> Tensor:
        """The log of the derivative of `forward`."""
        z = ((Y - self.origin) / self.unit).clamp(-1e30, 1e30)
        return (self._power(z) - 1) * z.abs().log1p() - self.unit.log()

    def _power(self, signs: Tensor) -> Tensor:
        return torch.where(signs >= 0, self.power, 2 - self.power).clamp_min(1e-6)


def typical(values: Tensor, level: float = 0.5) -> Tensor:
    """A quantile of the sizes of each column's non-zero entries; 1 if it has none."""
    sizes = torch.where(values != 0, values.abs(), torch.nan)
    return sizes.nanquantile(level, dim=0, interpolation="lower").nan_to_num(1.0)


def smallest(Y: Tensor, whole: Tensor) -> Tensor:
    """For each column, a size under which it need not be logarithmic; 1 if it is `whole`."""
    return torch.where(whole, 1.0, typical(Y, 0.02) / 10)


def keep_sign(Y: Tensor) -> Tensor:
    """Which columns never change their sign."""
    return (Y >= 0).all(0) | (Y <= 0).all(0)


def are_whole(Y: Tensor) -> Tensor:
    """Which columns hold only whole numbers."""
    return (Y.round() == Y).all(0)


def dithered(Y: Tensor) -> Tensor:
    """Spreads counts evenly over their unit cells.

    Else a count that is nearly always the same would seem to have no noise, and an infinite
    likelihood. A row's dither does not depend on how many follow it.
    """
    with seeded(0):  # On the host, so that a saved posterior is the same on any device.
        phases = torch.rand_like(Y[0], device="cpu").to(Y)
        strides = 0.15 + 0.7 * torch.rand_like(Y[0], device="cpu").to(Y)
    rows = torch.arange(len(Y), dtype=Y.dtype, device=Y.device)[:, None]
    return Y + are_whole(Y) * ((phases + strides * rows.square()) % 1 - 0.5)


def informative(Y: Tensor) -> Tensor:
    """Which of `p` columns vary, and are no linear or monotone function of those before them."""
    kept = (Y[0] != Y).any(0)
    centred = (Y - Y.median(0).values) / typical(Y - Y.median(0).values)
    # Scaling rows keeps linear relations, and stops an exploding simulation from drowning the rest.
    rows = torch.cat([torch.ones_like(Y[:, :1]), centred], -1)
    rows = rows / rows.norm(dim=-1, keepdim=True)
    ranks = torch.searchsorted(Y.T.sort().values.contiguous(), Y.T.contiguous())
    for j in range(Y.shape[-1]):
        earlier = kept[:j].nonzero()[:, 0]
        if not kept[j] or len(Y) < len(earlier) + 4:
            continue
        basis = torch.linalg.qr(torch.cat([rows[:, :1], rows[:, 1 + earlier]], -1)).Q
        column = rows[:, 1 + j]
        collinear = (column - basis @ (basis.T @ column)).norm() < 1e-5 * column.norm()
        twin = (ranks[earlier] == ranks[j]).all(-1).any()
        kept[j] = ~(collinear | twin)
    return kept
