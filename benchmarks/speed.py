"""Scaling, a GPU beside the processor, and the look-ahead against `model.posterior`."""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import scipy
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from harness import options, table
from torch import Tensor

import botorch_lfi as lfi
from botorch_lfi.numerics.special import log_lognormal_iqr

ROUTES = "LogLikelihood", "Summaries", "Predictions"


class PlainIMIQR(AcquisitionFunction):
    """The same rule, from `model.posterior` of the batch and the integration points together."""

    def __init__(self, cached: lfi.IMIQR) -> None:
        super().__init__(cached.model)
        self.cached, self.X_pending = cached, None

    def forward(self, X: Tensor) -> Tensor:
        cached, s = self.cached, len(self.cached.points)
        fixed = (
            cached.points if self.X_pending is None else torch.cat([cached.points, self.X_pending])
        )
        both = torch.cat([fixed.expand(len(X), -1, -1), X], -2)
        joint = self.model.posterior(both).distribution
        K, noise = joint.covariance_matrix, cached.model.noise_variance(both[:, s:])
        cross = K[:, s:, :s]
        removed = (cross * torch.linalg.solve(K[:, s:, s:] + noise.diag_embed(), cross)).sum(-2)
        risk = log_lognormal_iqr(joint.mean[:, :s], joint.variance[:, :s], removed)
        left = ((risk + cached._log_node_weights).logsumexp(-1) - cached._log_loss_now).clamp_max(0)
        return (1e-9 - left.expm1()).log() - left


def seconds(function: Callable[[], Any]) -> float:
    """On the clock if there is a GPU, and else processor time."""
    on_gpu = torch.cuda.is_initialized()
    clock = time.perf_counter if on_gpu else time.process_time
    start = clock()
    function()
    if on_gpu:
        torch.cuda.synchronize()
    return clock() - start


def data(n: int, dim: int, device: str) -> tuple[lfi.Prior, Tensor, Tensor]:
    """A wavy Gaussian log-likelihood, with noise of variance 1."""
    prior = lfi.Prior([(-3, 3)] * dim).to(device)
    X = prior.sample(n, seed=0) * 0.8
    return prior, X, ((2 * X).sin() - X**2 / 2).sum(-1) + torch.randn_like(X[:, 0])


def look_ahead(chosen: Any) -> None:
    """A greedy batch of 5, with 200 evaluations and 400 integration points."""
    n, s, q = (20, 20, 2) if chosen.quick else (200, 400, 5)
    prior, X, Y = data(n, 3, chosen.device)
    model = lfi.LogLikelihoodGP(X, Y, 1.0, prior=prior).fit()
    points = lfi.LogLikelihoodPosterior(model, prior).sample(s, seed=0)
    plain = PlainIMIQR(lfi.IMIQR(model, prior, points=points))
    torch.testing.assert_close(plain(X[:4, None]), plain.cached(X[:4, None]), atol=1e-3, rtol=0)

    def batch(build: Callable[[], AcquisitionFunction]) -> float:
        torch.manual_seed(0)
        return seconds(
            lambda: optimize_acqf(build(), prior.bounds, q, 8, s // 2 + 56, sequential=True)
        )

    ours, theirs = batch(lambda: lfi.IMIQR(model, prior, points=points)), batch(lambda: plain)
    table(
        ["Cached, s", "`model.posterior`, s", "Ratio"],
        [[f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"]],
    )


def scale(chosen: Any) -> None:
    """A first fit, and batches between refits, in 10-D."""
    small, large, most = (45, 60, 4) if chosen.quick else (200, 2000, 500)
    rows = []
    for n, sizes in ((small, [most]), (large, [max(most // 10, 1), most])):
        prior, X, Y = data(n, 10, chosen.device)
        study = lfi.Study(prior, lfi.LogLikelihood(1.0), seed=0)
        study.tell(X, Y)
        rows.append([f"{n} evaluations: the first fit, and one point", seconds(study.ask)])
        for q in sizes:
            study.drop()
            rows.append([f"{n} evaluations: a batch of {q}", seconds(partial(study.ask, q))])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    table(["In 10-D", "Seconds"], [[label, f"{spent:.1f}"] for label, spent in rows])
    print(f"\nPeak memory of the process: {peak:.2f} GB")


def told(route: str, n: int, dim: int, path: Path, device: str = "cpu") -> Callable[..., lfi.Study]:
    """Opens a study that has `n` results, and has fitted its model to them."""
    prior, X, Y = data(n, dim, "cpu")
    # With no exploration there are no restarts, so the acquisition chooses every point.
    method: Any = lfi.LogLikelihood(1.0, design=lfi.design.Greedy(exploration=0))
    if route != "LogLikelihood":
        Y, observed = X + 0.3 * (2 * X.roll(1, -1)).sin(), torch.zeros(dim)
        if route == "Summaries":
            method, Y = lfi.Summaries(observed), Y + 0.5 * torch.randn_like(Y)
        else:
            method = lfi.Predictions(observed, noise=0.25)
    study = partial(lfi.Study, prior, method, seed=0, path=path)
    first = study(device=device)
    first.tell(X, Y)
    first.ask()
    first.drop()
    return study


def warmed(study: lfi.Study) -> lfi.Study:
    """Only a study's first batch scores the old results and sizes the start."""
    study.ask()
    study.drop()
    return study


def devices(chosen: Any) -> None:
    """A fit, a batch and the draws in 8-D, on the processor and on `--device`."""
    sizes = [(40, 2)] if chosen.quick else [(1000, 64), (300, 500)]

    def times(route: str, n: int, q: int, device: str) -> list[float]:
        torch.manual_seed(0)
        with tempfile.TemporaryDirectory() as folder:
            path, opened = Path(folder) / "journal.jsonl", []
            fit = seconds(lambda: opened.append(told(route, n, 8, path, device)))
            study = warmed(opened[0](device=device))
            batch, posterior = seconds(partial(study.ask, q)), study.posterior()
            return [fit, batch, seconds(partial(posterior.sample, 4000))]

    if chosen.device != "cpu":
        times(ROUTES[0], 40, 2, chosen.device)  # A GPU's first calls load its libraries.
    table(
        ["Route", "Evaluations", "q", "Device", "First fit, s", "Batch, s", "4,000 draws, s"],
        (
            [route, n, q, device, *(f"{x:.2f}" for x in times(route, n, q, device))]
            for route in ROUTES
            for n, q in sizes
            for device in dict.fromkeys(["cpu", chosen.device])
        ),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (devices, scale, look_ahead)}
    chosen = options(__doc__, parts=parts)
    print(f"Python {sys.version.split()[0]}, scipy {scipy.__version__}")
    for part in chosen.parts:
        torch.manual_seed(0)
        parts[part](chosen)
