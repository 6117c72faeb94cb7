"""The densities of scipy's common families in torch, so that they need no copy to the host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

# Each is the log density of `z = (x - loc) / scale` up to a constant, given scipy's shapes.
KERNELS: dict[str, Callable[..., Tensor]] = {
    "beta": lambda z, a, b: (a - 1) * z.log() + (b - 1) * (-z).log1p(),
    "chi2": lambda z, df: (df / 2 - 1) * z.log() - z / 2,
    "gamma": lambda z, a: (a - 1) * z.log() - z,
    "gumbel_r": lambda z: -z - (-z).exp(),
    "invgamma": lambda z, a: -(a + 1) * z.log() - 1 / z,
    "laplace": lambda z: -z.abs(),
    "logistic": lambda z: -z.abs() - 2 * (-z.abs()).exp().log1p(),
    "lognorm": lambda z, s: -z.log() - z.log().square() / (2 * s**2),
    "pareto": lambda z, b: -(b + 1) * z.log(),
    "powerlaw": lambda z, a: (a - 1) * z.log(),
    "rayleigh": lambda z: z.log() - z.square() / 2,
    "t": lambda z, df: -(df + 1) / 2 * (z.square() / df).log1p(),
    "uniform": lambda z: 0 * z,
    "weibull_min": lambda z, c: (c - 1) * z.log() - z**c,
    **dict.fromkeys(["cauchy", "halfcauchy"], lambda z: -z.square().log1p()),
    **dict.fromkeys(["expon", "truncexpon"], lambda z, *_: -z),
    **dict.fromkeys(["loguniform", "reciprocal"], lambda z, *_: -z.log()),
    **dict.fromkeys(["norm", "halfnorm", "truncnorm"], lambda z, *_: -z.square() / 2),
}


def family_of(law: Any) -> str:
    """The name in `scipy.stats` of a frozen distribution's family, or else ""."""
    family = getattr(law, "dist", None)
    name = str(getattr(family, "name", ""))
    return name if type(family) is type(getattr(stats, name, ...)) else ""


def parameters_of(frozen: Any) -> dict[str, Any]:
    """Its shapes in order, then `loc` and `scale`."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names}


@dataclass(frozen=True)
class Formula:
    """A frozen scalar distribution's log density, with its constant taken from scipy."""

    family: str
    parameters: tuple[float, ...]
    constant: float = 0.0

    @classmethod
    def of(cls, law: Any) -> Formula | None:
        """If its family has one."""
        if (family := family_of(law)) not in KERNELS:
            return None
        values = parameters_of(law).values()
        if not all(np.ndim(value) == 0 and not np.isnan(value) for value in values):
            return None
        bare, x = cls(family, tuple(map(float, values))), law.rvs(size=16, random_state=0)
        with np.errstate(all="ignore"):
            gaps = law.logpdf(x) - bare(torch.tensor(x[:, None], device="cpu")).numpy()
        gaps = gaps[np.isfinite(gaps)]  # A draw may have been rounded onto an edge.
        return replace(bare, constant=float(np.median(gaps))) if len(gaps) else None

    def __call__(self, X: Tensor) -> Tensor:
        """`n x 1 -> n`, for points strictly inside the support."""
        *shapes, loc, scale = self.parameters
        return KERNELS[self.family]((X[:, 0] - loc) / scale, *shapes) + self.constant
