"""The two covariances between outputs: of the signal, `B`, and of the noise, `Sigma`.

With `K` the kernel's matrix, `vec Y ~ N(0, B (x) K + Sigma (x) I)`. Rotating the rows by the
eigenvectors of `K`, and the columns by `directions`, makes every entry independent (Rakitsch,
Lippert, Borgwardt and Stegle, 2013). So all the outputs cost one decomposition.
"""

import torch
from torch import Tensor

from ...numerics.objectives import factorise

FOLDS = 5
SHRINKAGES = (1e-10, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
ITERATIONS = 12  # Of MacKay's fixed point, which has settled by then.


def directions(signal: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """`W` and `a` such that `W' Sigma W = I` and `W' B W = diag(a)`."""
    identity = torch.diag(torch.ones_like(noise[0]))
    whiten = torch.linalg.solve_triangular(factorise(noise), identity, upper=False)
    amplitudes, rotation = torch.linalg.eigh(whiten @ signal @ whiten.T)
    return whiten.T @ rotation, amplitudes.clamp(1e-6, 1e12)


def estimated(
    rows: Tensor, eigenvalues: Tensor, ratio: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """`B` and `Sigma`, by MacKay's fixed point from `B = ratio Sigma`.

    Args:
        rows: `n x p`, the outputs on the eigenvectors of `K`.
        eigenvalues: `n`.
        ratio: Of the signal's variance to the noise's, to start from.
        least: `p` variances that are added to the noise.
    """
    n, spectrum = len(rows), eigenvalues[:, None]
    noise = shrunk_scatter(rows / (1 + ratio * spectrum).sqrt()) / n + torch.diag(least)
    signal = ratio * noise
    for _ in range(ITERATIONS):
        W, amplitudes = directions(signal, noise)
        back, Z = noise @ W, rows @ W
        left = 1 / (1 + amplitudes * spectrum)
        used = (1 - left).sum(0)
        # One imagined row of signal keeps a direction from being declared flat on thin evidence.
        smooth = Z * amplitudes * spectrum.sqrt() * left / (used + 1).sqrt()
        floor = torch.diag(amplitudes.clamp_max(1) / (used + 1))
        signal = back @ (smooth.T @ smooth + floor) @ back.T
        noise = shrunk_scatter((Z * left / (n - used).clamp_min(1).sqrt()) @ back.T)
        noise = noise + torch.diag(least + 1e-10 * signal.diagonal())
    return signal, noise


def shrunk_scatter(rows: Tensor) -> Tensor:
    """`rows' rows`, with the correlations shrunk while there are few rows for each column."""
    scatter, (n, p) = rows.T @ rows, rows.shape
    weight = min((1.5 * p / n) ** 4, 1.0) + 1e-10
    return scatter.lerp(torch.diag(scatter.diagonal() + 1e-100), weight)


def validated_covariance(rows: Tensor) -> tuple[Tensor, Tensor]:
    """That of `n x p` residuals, and the share by which its correlations have been shrunk.

    The share is the one that best predicts left-out rows.
    """
    sd = rows.square().mean(0).sqrt().clamp_min(1e-100)
    Z, shares = rows / sd, rows.new_tensor(SHRINKAGES)[:, None]
    scatter, loss = Z.T @ Z, rows.new_zeros(())
    for held in (Z[fold::FOLDS] for fold in range(FOLDS)):
        rest = (scatter - held.T @ held) / (len(Z) - len(held))
        scale = rest.diagonal().sqrt().clamp_min(1e-10)
        values, vectors = torch.linalg.eigh(rest / scale.outer(scale))
        shrunk = (1 - shares) * values.clamp_min(0) + shares
        squares = (held / scale @ vectors).square().sum(0)
        loss = loss + (squares / shrunk + len(held) * shrunk.log()).sum(-1)
    share = shares[loss.argmin()[None]][0, 0]
    return (scatter / len(Z)).lerp(torch.diag(torch.ones_like(sd)), share) * sd.outer(sd), share


def symmetric_basis(noise: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """`R^(-1/2)` for the correlations `R` of `noise`, and the rotation from there to `W`.

    Unlike `W`, whose signs and order a decomposition chooses, it is the same on every machine.
    """
    sd = noise.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(noise / sd.outer(sd))
    roots = values.clamp_min(1e-14).sqrt()
    return vectors / roots @ vectors.T, vectors * roots @ vectors.T @ (sd[:, None] * W)
