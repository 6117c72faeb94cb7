"""The best run of a deterministic simulator, and how far the others are from it.

Distance is measured between outputs, in units of the error that the likelihood allows. So runs
along a ridge, or in another mode, are near the best, however far their parameters are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...inputs import MOST_INFORMED
from ...measurement.laws import Measurement
from ...prior import Prior
from .transforms import Arcsinh

# The search for the nuisance parameters that suit a run, by the cross-entropy method.
TRIALS, ELITE, ROUNDS = 48, 8, 8
KNEE = 3.0  # Times the root of `d`: the distance within which every run counts in full.
LINEAR = 0.3  # In knees, how far an output moves from the best run's before it is compressed.
FIRST_STEP = 1e-3  # Of the way to another run: the first secant is all but a tangent.
SECANT = 0.5  # In errors, the typical step of an output in the second.
NEWTON_SHARES = (0.0, 0.1, 0.3, 1.0)  # Of a Newton step, that are tried; the first is none.
FLOOR = 1e-4  # Of a positive output's size at the best run: below this, its logarithm turns linear.
NO_WARP = 1e6  # Times an output's size: a width that leaves it as it is.
# The best value has stopped rising if it gained no more nats than this, or than draws from the
# posterior would, in the latest share of the runs. They are enough for a slope, or else so many.
RISE, RECENT, ENOUGH = 3.0, 0.2, 40
HELD_OUT = 1 / 3  # The share of the runs, those that fit best, that the kernel's metric never sees.


@dataclass(frozen=True)
class Incumbent:
    """Where `n` runs stand.

    Attributes:
        X: Their `n x d` parameters, with nuisance parameters that suit them.
        log_likelihoods: `n`, at those.
        heights: The same plus the log prior.
        outputs: The `p` outputs of the highest.
        errors: `p`: by how much the likelihood lets each output move from there.
        misfit: The mean square of that run's residuals, in errors; about 1 for a good fit.
        positive: `p` booleans: the outputs that the likelihood needs to be positive.
        warp: Their logarithms, and for the others a compression about the best run.
        excess: By how many knees each run's warped outputs lie beyond the knee, which is the
            distance from the best run within which there are runs enough to give a slope.
        dim: The number of parameters that the simulator reads, or `MOST_INFORMED`.
    """

    X: Tensor
    log_likelihoods: Tensor
    heights: Tensor
    outputs: Tensor
    errors: Tensor
    misfit: Tensor
    positive: Tensor
    warp: Arcsinh
    excess: Tensor
    dim: int

    @classmethod
    @torch.no_grad()
    def of(
        cls, X: Tensor, Y: Tensor, link: Measurement, prior: Prior, simulated: Tensor
    ) -> Incumbent:
        """From `n x d` points and `n x p` outputs; the simulator read the columns `simulated`."""
        d = min(len(simulated), MOST_INFORMED)
        if len(simulated) < prior.dim:
            X = _with_nuisance(X, Y, link, prior, simulated)
        log_likelihoods = link(Y, X)
        heights = log_likelihoods + _log_prior(prior, X)
        top = heights.topk(min(2 * d + 2, len(X))).indices
        x, y = X[top[:1]], Y[top[:1]]
        slopes, size = link.slopes(y, x)[0], y[0].abs().maximum(FLOOR * Y[top].abs().amax(0))
        size = size.where(size > 0, 1.0)
        errors = _errors(Y[top], slopes, x, link).minimum(NO_WARP * size)
        positive = (Y >= 0).all(0) & link.refuses(-1 - y.abs(), x)
        least = (FLOOR**2 * size).where(positive, -math.inf)
        # An emulator that overshot a probability of 1 would make a fair point impossible.
        most = torch.ones_like(size).where((Y <= 1).all(0) & link.refuses(2 + y.abs(), x), math.inf)
        logarithms = Arcsinh(torch.zeros_like(size), FLOOR * size, least, most)

        def compressed(width: Tensor) -> tuple[Arcsinh, Tensor, Tensor]:
            warp = logarithms.where(positive, Arcsinh(y[0], width, least, most))
            distances = ((warp(Y) - warp(y)) * warp.slope(y) / errors).norm(dim=-1)
            nearest = distances.kthvalue(min(d + 2, len(X))).values
            return warp, distances, nearest.clamp_min(KNEE * math.sqrt(d))

        warp, distances, knee = compressed(LINEAR * compressed(NO_WARP * errors)[2] * errors)
        misfit, excess = _misfit(y, slopes, errors, least, x, link), (distances / knee - 1).relu()
        return cls(X, log_likelihoods, heights, y[0], errors, misfit, positive, warp, excess, d)

    @property
    def best(self) -> Tensor:
        """The highest run's parameters, `1 x d`."""
        return self.X[self.heights.argmax()[None]]

    @property
    def log_likelihood(self) -> Tensor:
        """That run's."""
        return self.log_likelihoods[self.heights.argmax()[None]]

    @property
    def near(self) -> Tensor:
        """The indices of the runs that fit the data best, which stand for the posterior."""
        count = min(2 * self.dim + 4, MOST_INFORMED, len(self.X))
        return self.log_likelihoods.topk(count).indices

    @property
    def recent(self) -> int:
        """The number of latest runs that `rise` is about."""
        n = len(self.heights)
        return min(max(int(RECENT * n), min(2 * self.dim + 4, ENOUGH)), n - 1)

    @property
    def rise(self) -> float:
        """The nats by which the `recent` runs raised the best value."""
        return float(self.heights.max() - self.heights[: len(self.heights) - self.recent].max())

    @property
    def margin(self) -> float:
        """The `rise` that is to be expected of runs from the posterior."""
        # Their heights have a standard deviation of root(d / 2).
        return max(RISE, min(self.X.shape[-1] / 4, 2 * math.sqrt(self.X.shape[-1])))

    @property
    def climbing(self) -> bool:
        """Whether the best value is still rising, or it is too soon to tell."""
        return self.recent == len(self.heights) - 1 or not self.rise <= self.margin

    def scales(self, warp: Arcsinh) -> Tensor:
        """One over the `errors`, on the scale of this warp."""
        return warp.slope(self.outputs) / self.errors


def _log_prior(prior: Prior, X: Tensor) -> Tensor:
    """On the scales of the search box, which are those that the runs are spread on."""
    return prior.log_prob(X) + prior.box.log_jacobian(prior.box.transform(X))


def _with_nuisance(
    X: Tensor, Y: Tensor, link: Measurement, prior: Prior, simulated: Tensor
) -> Tensor:
    """Gives each run the nuisance parameters that suit the best one, unless its own are better."""
    free = torch.ones_like(X[0], dtype=torch.bool)
    free[simulated] = False
    sobol = torch.quasirandom.SobolEngine(X.shape[-1], scramble=True, seed=0)
    normals = torch.special.ndtri(sobol.draw(ROUNDS * TRIALS, dtype=X.dtype).to(X.device))

    def heights(X: Tensor, Y: Tensor) -> Tensor:
        return link(Y, X) + _log_prior(prior, X)

    def suited(x: Tensor, y: Tensor) -> Tensor:
        centre, spread = prior.box.transform(x), torch.full_like(x, 0.25)
        for steps in normals.split(TRIALS):
            U = (centre + spread * steps).clamp(0, 1)
            trials = torch.cat([x, prior.box.untransform(U).where(free, x)])
            elite = trials[heights(trials, y.expand(len(trials), -1)).topk(ELITE).indices]
            x, elite = elite[:1], prior.box.transform(elite)
            centre, spread = elite.mean(0), (elite - centre).square().mean(0).sqrt()
        return x

    now, last = heights(X, Y), None
    for _ in range(3):  # Which run is best depends on them.
        if (best := int(now.argmax())) == last:
            break
        shared, last = suited(X[best, None], Y[best, None]).where(free, X), best
        new = heights(shared, Y)
        X, now = shared.where((new > now)[:, None], X), new.maximum(now)
    return X


def _errors(Y: Tensor, slopes: Tensor, x: Tensor, link: Measurement) -> Tensor:
    """One over the root of the log-likelihood's curvature along each output, at the first row.

    It comes from secants towards the other rows. Those are moves that the simulator really makes,
    so they allow for correlated errors.
    """
    moves, points = Y - Y[:1], x.expand(len(Y), -1)
    share = torch.full_like(moves[:, :1], FIRST_STEP)
    for _ in range(2):
        steps = share * moves
        change = link.slopes(Y[:1] + steps, points) - slopes
        curvatures = (change * steps).abs().sum(0) / (steps.square().sum(0) + 1e-300)
        share = (SECANT / (curvatures * moves.square()).mean(-1, keepdim=True).sqrt()).clamp_max(1)
    # Laplace errors have a slope and no curvature, and uniform errors have neither.
    curvatures = curvatures.where(curvatures > 0, slopes.square()).nan_to_num(0.0)
    spread = moves.abs().median(0).values
    return curvatures.rsqrt().where(curvatures.any(), spread.where(spread > 0, 1.0))


def _misfit(
    y: Tensor, slopes: Tensor, errors: Tensor, least: Tensor, x: Tensor, link: Measurement
) -> Tensor:
    """Twice the nats for each output that a Newton step from the `1 x p` outputs `y` would gain.

    The step is tried too: a count of 0 has a slope and hardly a curvature, yet little to gain.
    """
    steps = y.new_tensor(NEWTON_SHARES)[:, None] * slopes * errors.square()
    values = link((y + steps).maximum(least), x.expand(len(steps), -1))
    gain = (values.max() - values[0]).nan_to_num(0.0)
    return (slopes * errors).square().mean().minimum(2 * gain / len(errors))
