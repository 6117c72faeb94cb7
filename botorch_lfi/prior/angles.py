"""Periodic parameters: which turn of the circle stands for it, and where its seam is best put.

`periods` has an entry for each of `d` parameters, which is 0 for one that is not periodic.
"""

import math

import torch
from torch import Tensor

FULL = 1e-3  # Bounds this close to a period, as (0, 6.28) is, are one turn.
SEAMS = 64  # The places on the circle that are tried.
NARROW, WIDE = 12.0, 1.0  # Concentrations of the kernels: a tenth of a turn, and half of it.
CROWDED = 0.002  # The kernel's mass at a seam that is worth moving; a uniform has 0.12.
GAIN = 0.5  # A new seam must have less than this share of it, or noise would move it for ever.


def wrapped(X: Tensor, lower: Tensor, periods: Tensor) -> Tensor:
    """`... x d` points, moved by whole periods into the turns that begin at `lower`."""
    outside = (periods > 0) & ((lower > X) | (lower + periods < X))
    return X - torch.where(outside, (X.detach() - lower) / periods, 0.0).floor() * periods


def arcs(own: Tensor, limits: Tensor) -> Tensor:
    """The `2 x d` parts of their circles that `limits` leave of angles with these `own` turns."""
    period, width = own[1] - own[0], limits[1] - limits[0]
    # A limit on one side only is a limit within the distribution's own turn.
    within = torch.stack([own[0].maximum(limits[0]), own[1].minimum(limits[1])])
    one_turn = torch.stack([limits[0], limits[0] + period])
    covering = width.isinf() | (within == own).all(0)
    return torch.where(covering, within, torch.where(width > period * (1 + FULL), one_turn, limits))


def turn_from(seams: Tensor, home: Tensor, periods: Tensor) -> Tensor:
    """The `2 x d` support with these `d` seams, whose middle lies in the turn `home`."""
    middle = seams.where(periods > 0, 0.0) + periods / 2
    lower = seams + (wrapped(middle, home[0], periods) - middle)
    moves = (periods > 0) & ((lower - home[0]).abs() > FULL * periods)
    return torch.where(moves, torch.stack([lower, lower + periods]), home)


def quiet_seams(draws: Tensor, lower: Tensor, periods: Tensor) -> Tensor:
    """`d` seams, which are those at `lower` unless the `n x d` draws crowd around them."""
    shares = torch.arange(SEAMS, dtype=draws.dtype, device=draws.device) / SEAMS
    phases = torch.where(periods > 0, (draws - lower) / periods, 0.0)
    closeness = (2 * math.pi * (phases - shares[:, None, None])).cos() - 1
    mass = (NARROW * closeness).exp().mean(1)
    # Among the places that are all but empty, the wide kernel picks the farthest.
    best = (mass + CROWDED * (WIDE * closeness).exp().mean(1)).argmin(0)
    moves = (mass[0] > CROWDED) & (mass.gather(0, best[None])[0] < GAIN * mass[0])
    return lower + moves * shares[best] * periods
