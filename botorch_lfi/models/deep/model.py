"""The latent-variable deep GP of a discrepancy."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.models import GP
from torch import Tensor, nn

from ...inputs import as_count, as_points, require_instance
from ...numerics.seeding import seeded
from ..building import search_box, spread_out, training_set
from ..contract import Pace
from ..parts.categories import OneHotBox
from ..parts.kernels import SquaredExponential
from ..standalone import StandaloneModel
from ..transforms.warps import Power, Warp, own_warp
from .bound import Data, bound, matched_proposal, ranked_proposal
from .layers import Stack, propagate
from .objective import DeepOutput, ImportanceWeightedELBO
from .posterior import DeepPosterior
from .predictor import DeepPredictor
from .sghmc import SGHMC
from .training import train

__all__ = ["LatentDeepGP"]

MOST_LAYERS, MOST_ROUNDS = 6, 24
LONGER_AT, LONGER_ROUNDS = (
    1.15,
    8,
)  # After such growth of the data, a refinement has so many rounds.
COVERING_SHARE = 0.25  # Of the inducing points, which start spread out.
INDUCING_JITTER = 0.1  # In standard deviations of the inputs.
SETBACK = 1.0  # Nats a datum by which new data may lower the bound before training starts afresh.


class LatentDeepGP(StandaloneModel, GP):
    r"""For a discrepancy that can take very different values at one point (Aushev et al., 2022).

    .. math:: \text{warp}(\Delta) = f(h) + N(0, \sigma^2), \quad h = h_0 + g(h_0), \quad
        h_0 = (\theta, w), \quad w \sim N(0, 1)

    Each evaluation has its own latent `w`, and `g` and `f` are sparse GPs. It is trained by
    importance-weighted variational inference, which `fit` starts; for a training loop of your own,
    the objective is `gp.ImportanceWeightedELBO`.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` finite discrepancies.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.
        warp: By default the power 0.75: the square root makes a cusp at a perfect match, and raw
            values hide it. `None` models the values as they are.
        layers: The number of GP layers, `f` included, from 1 to 6.
        latent: Whether there is a `w`. The paper's LV-2GP is the default, and its 2GP has none.
        inducing: The inducing points of each layer.
        samples: `K`, the importance samples for each evaluation.
        covar_module: The last layer's kernel; each inner layer gets a copy. Its inputs are the `d`
            parameters and then `w`, each with unit variance. A categorical parameter is an input
            for each level, after the other parameters.
        sampler: With `gp.SGHMC()`, draws of the inducing values replace their Gaussian
            approximation. It takes several times as long.
    """

    sign = -1.0
    multimodal = True
    objective = ImportanceWeightedELBO
    extra_initial_points = 30  # It takes more points to see two branches than to see one.
    _Y: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        *,
        layers: int = 2,
        latent: bool = True,
        inducing: int = 64,
        samples: int = 5,
        covar_module: Kernel | None = None,
        sampler: SGHMC | None = None,
    ) -> None:
        super().__init__()
        require_instance(covar_module, "covar_module", Kernel | None, "MaternKernel()")
        require_instance(sampler, "sampler", SGHMC | None, "botorch_lfi.gp.SGHMC()")
        X, Y, prior = training_set(train_X, train_Y, prior)
        if as_count(layers, "layers") > MOST_LAYERS:
            raise ValueError(f"layers={layers}. Pass a number from 1 to {MOST_LAYERS}.")
        self.register_buffer("train_X", X, persistent=False)
        self.register_buffer("_Y", Y, persistent=False)
        box, self.samples = search_box(X, bounds, prior), as_count(samples, "samples")
        self.box = OneHotBox(box.bounds, box.logarithmic, box.grid)
        self.warp = own_warp(Power([0.75]) if isinstance(warp, _DefaultType) else warp, X)
        size = as_count(inducing, "inducing")
        width = self.box.transform(X).shape[-1]
        self.stack = Stack(width, bool(latent), int(layers), size, covar_module).to(X)
        # The targets' mean and spread, and whether it is trained: a warm start needs them too.
        self.units = nn.Parameter(X.new_zeros(2), requires_grad=False)
        self.trained = nn.Parameter(X.new_zeros(()), requires_grad=False)
        self.sampler, self.draws = sampler, None
        if sampler is not None:
            shape = sampler.draws, len(self.stack.inner) * self.stack.width + 1, size
            self.draws = nn.Parameter(X.new_zeros(shape), requires_grad=False)
        self.adapt()
        with seeded(0):
            self._start_afresh()

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def likelihood(self) -> Likelihood:
        """The Gaussian noise of the standardised values."""
        return self.stack.likelihood

    def forward(self, X: Tensor) -> DeepOutput:
        """The distribution of `warp(f)` at `... x n x d` points."""
        X = as_points(X, self.train_X.shape[-1], device=self.train_X.device)
        return DeepOutput(X, self.posterior(X))

    @property
    def train_targets(self) -> Tensor:
        """The `n` values, on the model's scale."""
        return self.warp(self._Y)

    def fit(self, *, progress: bool = True, seed: int | None = None) -> Self:
        """Trains from scratch until the bound stops rising.

        If it has been trained, or has loaded the `state_dict` of a model of fewer data, it also
        carries on from there, and keeps the better of the two.

        Args:
            progress: Whether to show a progress bar.
            seed: For the training's draws; by default they start from torch's present state.
        """
        self._train_afresh(progress, seed)
        self._sample(seed)
        return self.eval()

    def _train_afresh(self, progress: bool = False, seed: int | None = None) -> None:
        found = []
        if self.trained:
            found.append((self._refine(rounds=2, seed=seed), copy.deepcopy(self.state_dict())))
        with seeded(seed):
            self._start_afresh()
            data = self._data()
            start = ranked_proposal(data) if self.stack.latent else None
            value = train(self.stack, data, self.samples, MOST_ROUNDS, start, progress)
        self.trained.fill_(1)
        found.append((self._loss(value), self.state_dict()))
        self.load_state_dict(min(found, key=lambda pair: pair[0])[1])

    def _sample(self, seed: int | None = None) -> None:
        if self.sampler is not None and self.draws is not None:
            with seeded(seed):
                self.draws.copy_(self.sampler.run(self.stack, self._data(), self.samples))

    def pace(self) -> Pace:
        # A variational GP learns of new data only by training, so every new point takes some steps.
        n = len(self.train_X)
        return Pace(n, refine_at=1 + 0.5 / n, setback=SETBACK * n)

    def refine(self, growth: float) -> float:
        loss = self._refine(rounds=1 if growth < LONGER_AT else LONGER_ROUNDS)
        self._sample()
        return loss

    def search(self) -> float:
        self._train_afresh()
        return self.refine(1.0)

    def _refine(self, rounds: int = 2, *, seed: int | None = None) -> float:
        """Trains on for up to `25 rounds` steps, and returns minus the bound."""
        with seeded(seed):
            return self._loss(train(self.stack, self._data(), self.samples, rounds))

    def bound(self, samples: int | None = None) -> Tensor:
        """A draw of the lower bound on log p(warp(Y)), with `K` importance samples."""
        data = self._data()
        K = as_count(samples or self.samples, "samples")
        value = bound(self.stack, data, matched_proposal(self.stack, data), K)
        return value - len(data.y) * self.units[1].log()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> DeepPosterior:
        """Draws of `warp(f)` at `... x q x d` points: joint in the GPs, each with its own `w`."""
        X, stack = as_points(X, self.train_X.shape[-1], device=self.train_X.device), self.stack
        U, factors, (shift, scale) = self.box.transform(X), stack.factors(), self.units
        noise = observation_noise
        if not isinstance(noise, Tensor):
            noise = noise * scale.square() * stack.noise.detach()

        depth, layers = 3 + len(stack.inner) * stack.width, (len(stack.inner), stack.width)

        def function(normals: Tensor) -> Tensor:
            inner, own = normals[..., 3:depth].unflatten(-1, layers).movedim(-2, 0), factors
            if self.draws is not None:  # One more normal picks a draw for all `q` points.
                turn = (torch.special.ndtr(normals[..., 0, depth]) * len(self.draws)).long()
                own = stack.factors(self.draws[turn.clamp_max(len(self.draws) - 1)])
            f = propagate(own, stack.inputs(U, normals[..., 0]), inner).draw(normals[..., 1:2])
            draws = shift + scale * f + noise.sqrt() * normals[..., 2:3]
            if posterior_transform is None:
                return draws
            return posterior_transform.evaluate(draws, X=X).reshape(draws.shape)

        return DeepPosterior(X, depth + (self.draws is not None), function)

    def arguments(self) -> dict[str, Any]:
        stack = self.stack
        data: dict[str, Any] = {"train_X": self.train_X, "train_Y": self._Y, "warp": self.warp}
        sizes = {"layers": len(stack.inner) + 1, "inducing": len(stack.last.inducing)}
        if type(stack.last.kernel) is not SquaredExponential:
            data["covar_module"] = stack.last.kernel
        return (
            data
            | sizes
            | {"latent": stack.latent, "samples": self.samples, "sampler": self.sampler}
        )

    def adapt(self) -> None:
        self.warp.anchor(self._Y, torch.zeros_like(self._Y), torch.zeros_like(self._Y))

    def _data(self) -> Data:
        (shift, scale), U = self.units, self.box.transform(self.train_X)
        return Data(U, (self.train_targets - shift) / scale)

    def _loss(self, bound_a_datum: float) -> float:
        return len(self._Y) * (math.log(self.units[1]) - bound_a_datum)

    @torch.no_grad()
    def _start_afresh(self) -> None:
        spread, mean = torch.std_mean(self.train_targets, correction=0)
        self.units.copy_(torch.stack([mean, torch.where(spread > 0, spread, 1.0)]))
        data = self._data()
        size = len(self.stack.last.inducing)
        w = ranked_proposal(data).mean
        # A few points cover the inputs, and the rest follow the data. Jitter keeps them distinct.
        pool = self.stack.inputs(data.U, w).repeat(math.ceil(size / len(w)), 1)
        typical = pool[torch.randperm(len(pool), device=pool.device)]
        chosen = torch.cat([spread_out(pool, int(COVERING_SHARE * size) + 1), typical])[:size]
        self.stack.reset(chosen + INDUCING_JITTER * torch.randn_like(chosen))

    def predictor(self) -> DeepPredictor:
        parts = self.stack, self.box, self.warp, self.units
        return DeepPredictor(*parts, self.train_X, self.train_targets, self.draws)
