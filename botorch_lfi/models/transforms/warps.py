"""Increasing maps of the outputs, under which a GP fits them better."""

import copy
import math
import warnings
from collections.abc import Sequence

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor, nn

from ...inputs import require_instance
from ..parts.hyperpriors import register_hyperparameter
from ..regions.modes import Core, bulk_depth

__all__ = ["Power", "TailCompression", "Warp"]

# Where fits of `CoreCompression` start. Strong compression is safe, but it hides any exact
# structure of the values, which a fit then never finds from there.
FIRST_SCALES = (1.0, 1e4)
SHIFTED_LOG = -1.0  # The setting that stands for the shifted logarithm: it is no power.
# With its lens it tends to make a posterior too narrow, so it must be clearly better. The fit lets
# a choice be 4 nats worse than the best.
SHIFTED_HANDICAP = 8.0
BEST_SHARE = 0.125  # It measures in the range of this share of the values.
USUAL_SHIFT, SHIFT_SD = 5.0, 0.75  # The hyperprior of its `c`, in that range.
MOST_EXPONENT = 300.0  # An inverse stays finite, and can still be squared.
TANGENT_AT = 1e-6  # Of the least positive value: below this, `Power` follows its tangent.
SCALE_SD, USUAL_LOG_SLACK, SLACK_SD = 4.0, -4.0, 2.5  # The hyperpriors of `CoreCompression`.
LOG_SLACK_LIMITS = -15.0, math.log(0.5)


class Warp(Module):
    """The identity, and the base of the other warps.

    A warp is a family with one setting, which the model picks among `choices` as it fits.
    Calling it maps the user's units to the model's, and `inverse` maps back.
    """

    def __init__(self, choices: Sequence[float] = (0.0,)) -> None:
        super().__init__()
        self.choices = tuple(float(choice) for choice in choices)
        # A parameter, so that whatever stores the hyperparameters stores this too.
        index = torch.zeros((), dtype=torch.float64, device="cpu")
        self.index = nn.Parameter(index, requires_grad=False)
        self.setting = self.choices[0]

    @property
    def key(self) -> float:
        """Tells apart the fits that cannot be compared by their marginal likelihood alone."""
        return self.setting

    @property
    def handicap(self) -> float:
        """The nats that count against the present choice, in predicting the best values."""
        return 0.0

    def choose(self, index: int) -> None:
        """Starts a fit from this one of the `choices`."""
        self.index.fill_(index)

    def anchor(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        """Takes up the chosen setting, and anchors the map on `n` training values."""
        # Stored hyperparameters may come from a warp with more choices.
        self.setting = self.choices[min(int(self.index), len(self.choices) - 1)]

    def forward(self, Y: Tensor) -> Tensor:
        """The user's units to the model's."""
        return Y

    def inverse(self, Y: Tensor) -> Tensor:
        """The model's units to the user's."""
        return Y

    def log_slope(self, Y: Tensor) -> Tensor:
        """The log of the derivative of `forward`."""
        return torch.zeros_like(Y)

    def misfit(self, Y: Tensor) -> Tensor:
        """A variance, on the model's scale, by which the fit may miss these values."""
        return torch.zeros_like(Y)


class TailCompression(Warp):
    r"""Leaves log-likelihoods alone down to a knee, and compresses a gap `g` below it.

    .. math:: g \mapsto T \log(1 + g / T)

    Values far down need only be known to be low, so a compressed value also gets noise in
    proportion to its compressed gap. The knee is `10 + 2.5 d` below the best value.

    Args:
        dim: The number of parameters, `d`.
        scales: The choices for `T`; infinity is no compression.
        slack: That noise, as a share of the compressed gap.
    """

    knee: Tensor

    def __init__(
        self, dim: int, scales: Sequence[float] = (100.0, 3000.0, math.inf), slack: float = 0.5
    ) -> None:
        super().__init__(scales)
        self.dim, self.depth, self.slack = dim, bulk_depth(dim), slack
        self.register_buffer("knee", torch.zeros_like(self.index), persistent=False)

    def anchor(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        super().anchor(Y, Yvar, log_prior)
        # A strong prior can put the posterior where the likelihood is far from its best.
        height = Y - Yvar.sqrt() + log_prior
        best = height.argmax()
        in_play = height >= height[best] - self.depth
        self.knee = torch.where(in_play, Y, math.inf).min().minimum(Y[best] - self.depth)

    def forward(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return Y
        return Y.maximum(self.knee) - self._compressed_gap(Y)

    def inverse(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return Y
        scale = self._scale()
        exponent = ((self.knee - Y).relu() / scale).clamp_max(100)
        return Y.maximum(self.knee) - scale * exponent.expm1()

    def log_slope(self, Y: Tensor) -> Tensor:
        return -((self.knee - Y).relu() / self._scale()).log1p()

    def misfit(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return torch.zeros_like(Y)
        return (self._slack() * self._compressed_gap(Y)).square()

    def _compressed_gap(self, Y: Tensor) -> Tensor:
        scale = self._scale()
        return scale * ((self.knee - Y).relu() / scale).log1p()

    def _scale(self) -> Tensor | float:
        return self.setting

    def _slack(self) -> Tensor | float:
        return self.slack


class CoreCompression(TailCompression):
    r"""The same compression, with `T` and the noise learned as hyperparameters.

    `T` is relative to the depth of the highest evaluations, so that the warp suits values that
    differ by millions at the start of a run, and by a few nats at its end.

    Args:
        dim: The number of parameters.
    """

    log_scale: Tensor
    log_slack: Tensor
    unit: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__(dim, FIRST_SCALES)
        register_hyperparameter(self, "log_scale", 0.0, SCALE_SD)
        register_hyperparameter(self, "log_slack", USUAL_LOG_SLACK, SLACK_SD)
        self.register_constraint("log_slack", Interval(*LOG_SLACK_LIMITS, transform=None))
        self.register_buffer("unit", torch.ones_like(self.index), persistent=False)

    @property
    def key(self) -> float:
        return 0.0

    def choose(self, index: int) -> None:
        if self.log_scale.requires_grad:
            self.log_scale.fill_(math.log(self.choices[index]))

    def anchor(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        super().anchor(Y, Yvar, log_prior)
        self.unit = Core.of(Y - Yvar.sqrt() + log_prior, self.dim).depth

    def _slack(self) -> Tensor:
        return self.log_slack.exp()

    def _scale(self) -> Tensor:
        return self.unit * self.log_scale.exp()


class Power(Warp):
    r"""The raw discrepancy, its square root or its logarithm.

    .. math:: y \mapsto (y + c)^p, \quad \text{or } \log(y + c) \text{ for } p = 0

    `c` is 0 unless some value is exactly 0; then it is half of the least positive one. Values that
    go below 0 are modelled raw. Just above `-c` the curve gives way to its tangent, so that any
    threshold has an image.

    Args:
        powers: The choices for `p`, each between 0 and 1.
    """

    offset: Tensor
    floor: Tensor

    def __init__(self, powers: Sequence[float] = (0.5, 1.0, 0.0)) -> None:
        if not powers or not all(0 <= power <= 1 for power in powers):
            raise ValueError(f"powers={powers}. Pass one or more numbers between 0 and 1.")
        super().__init__(powers)
        self.register_buffer("offset", torch.zeros_like(self.index), persistent=False)
        self.register_buffer("floor", torch.ones_like(self.index), persistent=False)

    def anchor(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        super().anchor(Y, Yvar, log_prior)
        if (Y < 0).any():
            if 1.0 not in self.choices:
                message = f"The discrepancy {Y.min():g} is negative, so all are modelled raw."
                warnings.warn(message, stacklevel=2)
            self.setting = 1.0
        least = torch.where(Y > 0, Y, math.inf).min().nan_to_num(posinf=1.0)
        self.offset, self.floor = (Y == 0).any() * least / 2, TANGENT_AT * least

    def forward(self, Y: Tensor) -> Tensor:
        if self.setting == 1:
            return Y
        shifted = Y + self.offset
        tangent = self._curve(self.floor) + (shifted - self.floor) * self._slope(self.floor)
        return torch.where(shifted > self.floor, self._curve(shifted.maximum(self.floor)), tangent)

    def inverse(self, Y: Tensor) -> Tensor:
        if self.setting == 1:
            return Y
        foot = self._curve(self.floor)
        above = Y.maximum(foot)
        curve = above ** (1 / self.setting) if self.setting else above.exp()
        return curve + (Y - above) / self._slope(self.floor) - self.offset

    def log_slope(self, Y: Tensor) -> Tensor:
        return self._slope((Y + self.offset).maximum(self.floor)).log()

    def _curve(self, shifted: Tensor) -> Tensor:
        return shifted**self.setting if self.setting else shifted.log()

    def _slope(self, shifted: Tensor) -> Tensor:
        return (self.setting or 1.0) * shifted ** (self.setting - 1)


class PowerOrShiftedLog(Power):
    r"""`Power()` with one more choice, which is nearly the identity on the best discrepancies.

    .. math:: y \mapsto y_0 + c \log(1 + (y - y_0) / c)

    `y_0` is the least value, below which the map is the identity. `c` is a hyperparameter, relative
    to the spread of the best values. Under a vague prior the values span decades: with any power of
    them, the GP is so unsure far away that most of the posterior lands there.
    """

    log_scale: Tensor
    least: Tensor
    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.choices = (*self.choices, SHIFTED_LOG)
        register_hyperparameter(self, "log_scale", math.log(USUAL_SHIFT), SHIFT_SD)
        for name in ("least", "unit"):
            self.register_buffer(name, torch.ones_like(self.index), persistent=False)

    @property
    def handicap(self) -> float:
        return SHIFTED_HANDICAP * self.shifted

    @property
    def shifted(self) -> bool:
        """Whether the shifted logarithm is chosen."""
        return self.choices[int(self.index)] == SHIFTED_LOG

    def anchor(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        super().anchor(Y, Yvar, log_prior)
        if self.shifted:
            self.setting, self.least = SHIFTED_LOG, Y.min()
            gaps = Y - self.least
            first_step = torch.where(gaps > 0, gaps, math.inf).min().nan_to_num(posinf=1.0)
            self.unit = gaps.quantile(BEST_SHARE).maximum(first_step)

    def forward(self, Y: Tensor) -> Tensor:
        if self.setting != SHIFTED_LOG:
            return super().forward(Y)
        return torch.where(self.least < Y, self.least - self._scale() * self.log_slope(Y), Y)

    def inverse(self, Y: Tensor) -> Tensor:
        if self.setting != SHIFTED_LOG:
            return super().inverse(Y)
        exponent = ((Y - self.least).relu() / self._scale()).clamp_max(MOST_EXPONENT)
        return torch.where(self.least < Y, self.least + self._scale() * exponent.expm1(), Y)

    def log_slope(self, Y: Tensor) -> Tensor:
        if self.setting != SHIFTED_LOG:
            return super().log_slope(Y)
        return -((Y - self.least).relu() / self._scale()).log1p()

    def _scale(self) -> Tensor:
        return self.unit * self.log_scale.exp()


def own_warp(warp: Warp | None, like: Tensor) -> Warp:
    """A model's private copy of the `warp` that it was given."""
    require_instance(warp, "warp", (Warp, type(None)), "botorch_lfi.gp.Power([0.5]) or None")
    return copy.deepcopy(warp or Warp()).to(like)
