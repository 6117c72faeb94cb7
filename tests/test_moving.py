"""Models and acquisitions predict the same after `.to(device)`, be it a stand-in or a real one."""

import copy
import math
import runpy
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from torch.testing import assert_close

import botorch_lfi as lfi

pytestmark = pytest.mark.slow

stand_in = runpy.run_path(str(Path(__file__).with_name("stand_in.py")))["stand_in"]

PRIOR = lfi.Prior({"a": torch.distributions.Normal(0.0, 1.0), "b": (-2, 2)})
X, NEW = PRIOR.sample(30, seed=0), PRIOR.sample(12, seed=1) / 2
NOISY = X + 0.2 * PRIOR.sample(30, seed=2)
DISTANCE = NOISY.norm(dim=-1, keepdim=True)
CUT = (-X.square().sum(-1)).masked_fill(X[:, 0] > 0.3, -math.inf)
IMIQR, VARIANCE = (partial(rule, points=NEW) for rule in (lfi.IMIQR, lfi.SummaryVariance))
CASES = {
    "log-likelihood": (lambda: lfi.LogLikelihoodGP(X, -DISTANCE, DISTANCE / 9, prior=PRIOR), IMIQR),
    "cut": (lambda: lfi.LogLikelihoodGP(X, CUT, 1e-4, prior=PRIOR), lfi.MaxIQR),
    "climbing": (lambda: lfi.LogLikelihoodGP(X, 1e4 * CUT, 0.1, prior=PRIOR), lfi.MaxIQR),
    "discrepancy": (
        lambda: lfi.DiscrepancyGP(X, DISTANCE, prior=PRIOR),
        partial(lfi.ExpIntVar, threshold=0.5, points=NEW),
    ),
    "deep": (lambda: lfi.LatentDeepGP(X, DISTANCE, prior=PRIOR, inducing=6), lfi.QuantileLCB),
    "summaries": (lambda: lfi.SummaryGP(X, NOISY, [0, 0], prior=PRIOR), VARIANCE),
    "predictions": (
        lambda: lfi.PredictionGP(X, X.sin(), [0, 0], prior=PRIOR, noise=0.3),
        IMIQR,
    ),
    "stock": (lambda: SingleTaskGP(X, -DISTANCE, input_transform=Normalize(2)), IMIQR),
    "stock, subclassed": (lambda: Subclass(X, -DISTANCE, input_transform=Normalize(2)), IMIQR),
}


class Subclass(SingleTaskGP):
    def forward(self, x):
        return super().forward(x)


@pytest.fixture
def device(request, monkeypatch):
    # A pointwise rule counts from the best of some prior draws, and a device has its own.
    draw = lfi.Prior.sample
    monkeypatch.setattr(
        lfi.Prior,
        "sample",
        lambda prior, n, seed=None: draw(prior.to("cpu"), n, seed=seed).to(prior.device),
    )
    real = request.config.getoption("--device")
    return partial(nullcontext, real) if real else stand_in


def assert_same(moved, expected, name):
    assert moved.device.type == torch.device(name).type
    assert_close(moved.detach().cpu(), expected.detach(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("state", ["new", "used"])
@pytest.mark.parametrize("case", CASES)
def test_a_moved_model_serves_an_acquisition(case, state, device):
    build, rule = CASES[case]
    model = build()
    if state == "used" and case in ("log-likelihood", "discrepancy", "summaries", "predictions"):
        model.fit()
    home = model if state == "used" else copy.deepcopy(model)
    expected = rule(home, PRIOR, X_pending=NEW[:2])(NEW[:, None])
    mean = home.posterior(NEW).mean if case != "deep" else None
    with device() as name:
        model.to(name)
        assert_same(rule(model, PRIOR, X_pending=NEW[:2])(NEW[:, None].to(name)), expected, name)
        if mean is not None and "stock" not in case:
            assert_same(model.posterior(NEW.to(name)).mean, mean, name)


@pytest.mark.parametrize("case", CASES)
def test_an_acquisition_moves_with_its_pending_points_and_back(case, device):
    build, rule = CASES[case]
    model = build()
    acquisition, other = (rule(model, PRIOR, X_pending=NEW[:count]) for count in (2, 3))
    expected = other(NEW[:, None])
    with device() as name:
        acquisition.to(name).set_X_pending(NEW[:3])
        assert_same(acquisition(NEW[:, None].to(name)), expected, name)
        acquisition.cpu()
    assert_same(acquisition(NEW[:, None]), expected, "cpu")
    assert_same(other(NEW[:, None]), expected, "cpu")


@pytest.mark.parametrize("case", ["log-likelihood", "predictions"])
def test_a_moved_model_can_be_fitted(case, device):
    model, expected = CASES[case][0](), CASES[case][0]().fit().posterior(NEW).mean
    with device() as name:
        mean = model.to(name).fit().posterior(NEW.to(name)).mean
        assert mean.device.type == torch.device(name).type
        assert_close(mean.detach().cpu(), expected.detach(), rtol=1e-3, atol=1e-3)
