"""`h` independent GPs with one kernel, solved through a single eigendecomposition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

SWEEPS, DAMPING = 20, 0.5  # Of expectation propagation, which updates all the sites at once.
MOST_PULL = 3.0  # In first residuals, how far a value may move: sites of one precision can diverge.
# The signal, over the noise, of an eigenvector that counts in a variance. One with less explains
# under FELT^2 / n of the noise's variance.
FELT = 0.005


@dataclass
class Regression:
    """Direction `j` has the kernel `a_j K`, and its value `i` the noise `inflation_i^2 noise_j`.

    Attributes:
        spectrum: The eigenvalues and eigenvectors of `K` over `inflation` twice.
        inflation: `n`.
        amplitudes: The `h` values `a`.
        noise: `h`.
    """

    spectrum: tuple[Tensor, Tensor]
    inflation: Tensor
    amplitudes: Tensor
    noise: Tensor

    def __post_init__(self) -> None:
        eigenvalues, vectors = self.spectrum
        self._basis = vectors / self.inflation[:, None]
        self._gains = 1 / (eigenvalues[:, None] + self.noise / self.amplitudes)
        self._precision = self._basis.square() @ self._gains
        self._site = self.inflation[:, None].square() * self.noise

    def weights(self, values: Tensor) -> Tensor:
        """For `n x h` centred values, those that multiply the rows of `K` in the mean."""
        return self._basis @ (self._gains * (self._basis.T @ values))

    def felt(self) -> tuple[Tensor, Tensor]:
        """`n x r` and `r x h`: `(k @ basis)^2 @ gains` is what the data explain of a variance."""
        felt = self.spectrum[0] * (self.amplitudes / self.noise).max() > FELT
        return self._basis[:, felt], self._gains[felt]

    def left_out(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x h` means and variances of the function at each point, given the others."""
        variance = (self.amplitudes / self._precision - self._site).clamp_min(0)
        return values - self.weights(values) / self._precision, variance

    def propagated(self, values: Tensor, score: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The Gaussian data that say of the function what `values` do under another noise law.

        It is expectation propagation (Minka, 2001) with the precision of each site held fixed.

        Args:
            values: `n x h`, centred.
            score: From residuals and the variances of the mean, to the gradient in the mean of
                the log density of the residuals.
        """
        working, sharpness = values, 1 / self.noise
        reach = MOST_PULL * (values - self.left_out(values)[0]).abs().clamp_min(1)
        for sweep in range(SWEEPS):
            mean, variance = self.left_out(working)
            # The first means are only as good as a Gaussian fit, and a sharp law would trap them.
            annealed = variance * sharpness ** max(1 - 2 * sweep / SWEEPS, 0)
            pull = (variance + self._site) * score(values - mean, annealed)
            matched = (mean + pull).clamp(values - reach, values + reach)
            working = torch.lerp(working, matched, DAMPING)
        return working
