"""The two kinds of Gaussian mixture that the standardised noise may follow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Parts:
    """A mixture of `k` Gaussians in `h` dimensions, perhaps with leading batch dimensions.

    A `blur` is `m x h` variances of an independent error. It is added along each part's axes.

    Attributes:
        log_weights: `k`.
        means: `k x h`.
        variances: `k x h`, along the axes; or `k x 1` if the parts are round.
        axes: `k x h x h` columns; `None` if the parts are round.
    """

    log_weights: Tensor
    means: Tensor
    variances: Tensor
    axes: Tensor | None = None

    def rotated(self, rotation: Tensor) -> Parts:
        """The mixture of `z @ rotation`."""
        axes = None if self.axes is None else rotation.T @ self.axes
        return replace(self, means=self.means @ rotation, axes=axes)

    def log_prob(self, Z: Tensor, blur: Tensor | None = None) -> Tensor:
        """`... x m x h -> ... x m`."""
        return self.log_joint(Z, blur).logsumexp(-2)

    def log_upper_bound(self, Z: Tensor, blur: Tensor) -> Tensor:
        """The same, if the blur widens each part and leaves it as high as it was."""
        return self._log_joint(Z, self._blurred(blur), self._blurred(None)).logsumexp(-2)

    def log_joint(self, Z: Tensor, blur: Tensor | None = None) -> Tensor:
        """Each part's weight times its density, `... x m x h -> ... x k x m`."""
        return self._log_joint(Z, *[self._blurred(blur)] * 2)

    def normal_scores(self, Z: Tensor, blur: Tensor) -> Tensor:
        """`m x h` draws as independent standard normals (Rosenblatt, 1952)."""
        gaps, variances = Z - self.means[:, None], self._blurred(blur)
        if self.axes is None:
            sds = variances.sqrt()
            scores = gaps / sds
        else:
            axes = self.axes[:, None]
            roots = torch.linalg.cholesky(axes * variances[..., None, :] @ axes.mT)
            scores = torch.linalg.solve_triangular(roots, gaps[..., None], upper=False)[..., 0]
            sds = roots.diagonal(dim1=-2, dim2=-1)
        if len(scores) == 1:
            return scores[0]
        terms = -scores.square() / 2 - sds.log()
        weights = (self.log_weights[:, None, None] + terms.cumsum(-1) - terms).softmax(0)
        return _scores(weights, scores)

    def _blurred(self, blur: Tensor | None) -> Tensor:
        """The variances along each part's axes, `k x m x h` or broadcastable to that."""
        if blur is None:
            return self.variances[..., None, :]
        return self.variances[:, None] + (blur if self.axes is None else blur @ self.axes.square())

    def _log_joint(self, Z: Tensor, widths: Tensor, heights: Tensor) -> Tensor:
        gaps = Z[..., None, :, :] - self.means[..., None, :]
        gaps = gaps if self.axes is None else gaps @ self.axes
        volumes = Z.shape[-1] * (2 * math.pi * heights).log().mean(-1)
        return self.log_weights[..., None] - (volumes + (gaps.square() / widths).sum(-1)) / 2


@dataclass(frozen=True)
class Lines:
    """Independent mixtures of up to `k` Gaussians, along each of `h` orthonormal lines.

    It has the methods of `Parts`, of which it would take `k^h`.

    Attributes:
        log_weights: `k x h`; -inf for the parts that a line lacks.
        means: `k x h`.
        variances: `k x h`.
        axes: `h x h` columns: the lines.
    """

    log_weights: Tensor
    means: Tensor
    variances: Tensor
    axes: Tensor

    def rotated(self, rotation: Tensor) -> Lines:
        return replace(self, axes=rotation.T @ self.axes)

    def log_prob(self, Z: Tensor, blur: Tensor | None = None) -> Tensor:
        return self._log_prob(Z, *[self._blurred(blur)] * 2)

    def log_upper_bound(self, Z: Tensor, blur: Tensor) -> Tensor:
        return self._log_prob(Z, self._blurred(blur), self._blurred(None))

    def normal_scores(self, Z: Tensor, blur: Tensor) -> Tensor:
        scores = (Z @ self.axes - self.means[:, None]) / self._blurred(blur).sqrt()
        return _scores(self.log_weights.exp()[:, None], scores)

    def _blurred(self, blur: Tensor | None) -> Tensor:
        return self.variances[:, None] + (0 if blur is None else blur @ self.axes.square())

    def _log_prob(self, Z: Tensor, widths: Tensor, heights: Tensor) -> Tensor:
        gaps = (Z @ self.axes)[..., None, :, :] - self.means[:, None]
        terms = (
            self.log_weights[:, None] - ((2 * math.pi * heights).log() + gaps.square() / widths) / 2
        )
        return terms.logsumexp(-3).sum(-1)


def _scores(weights: Tensor, scores: Tensor) -> Tensor:
    """A mixture's normal scores, from those under its `k` parts."""
    below = (weights * torch.special.ndtr(scores)).sum(0)
    return torch.special.ndtri(below.clamp(1e-15, 1 - 1e-15))
