import gc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_lfi as lfi

torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Else every full collection walks all that the libraries have loaded.


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.fixture(scope="session")
def bounds():
    return torch.tensor([[-3.0, 0.0], [3.0, 8.0]], dtype=torch.float64)


@pytest.fixture(scope="session")
def data(bounds):
    """A wavy log-likelihood, with a noise variance that grows along the first parameter."""
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.uniform(*bounds.numpy(), (25, 2)))
    Yvar = 0.05 * (X[:, :1] / 2).exp()
    f = -0.4 * X[:, :1] ** 2 - 0.2 * (X[:, 1:] - 4) ** 2 + (X[:, :1] + X[:, 1:]).sin()
    return X, f + Yvar.sqrt() * torch.tensor(rng.normal(size=(25, 1))), Yvar


@pytest.fixture(scope="session")
def fit():
    def fit(model):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    return fit


@pytest.fixture(scope="session")
def gp(data, bounds, fit):
    return fit(lfi.LogLikelihoodGP(*data, bounds=bounds))


@pytest.fixture(scope="session")
def stock_gp(data, bounds, fit):
    torch.manual_seed(0)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    return fit(
        SingleTaskGP(*data[:2], covar_module=kernel, input_transform=Normalize(2, bounds=bounds))
    )


@pytest.fixture(scope="session")
def distances(data):
    """Noisy distances from (0.5, 4), at the points of `data`."""
    X, rng = data[0], np.random.default_rng(1)
    gaps = X - torch.tensor([0.5, 4.0]) + 0.4 * torch.tensor(rng.normal(size=X.shape))
    return X, gaps.norm(dim=-1, keepdim=True)


@pytest.fixture(scope="session")
def discrepancy_gp(distances, bounds):
    return lfi.DiscrepancyGP(*distances, bounds=bounds).fit()


@pytest.fixture(scope="session")
def two_branches():
    """A value of about 1 + x / 2 or 4 - x / 2, at even odds."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 90)
    y = np.where(rng.random(90) < 0.5, 1 + x / 2, 4 - x / 2) + 0.05 * rng.normal(size=90)
    return torch.tensor(x)[:, None], torch.tensor(y)[:, None]


@pytest.fixture(scope="session")
def deep_gp(two_branches):
    model = lfi.LatentDeepGP(*two_branches, bounds=[[0], [1]], warp=None, inducing=16)
    return model.fit(progress=False, seed=0)


@pytest.fixture(scope="session")
def linear_summaries():
    """Three summaries, linear in two parameters, with correlated noise; and the exact posterior."""
    rng = np.random.default_rng(0)
    A, root = (
        np.array([[1.0, 0.5], [-0.5, 1], [1, 1]]),
        np.array([[3.0, 0, 0], [2, 2, 0], [0, 1, 3]]) / 10,
    )
    X, observed = rng.uniform(-2, 2, (250, 2)), np.array([0.3, -0.4, 0.1])
    precision = np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(A.T @ precision @ A)
    return SimpleNamespace(
        X=X,
        Y=X @ A.T + rng.normal(size=(250, 3)) @ root.T,
        observed=observed,
        A=A,
        noise=root @ root.T,
        prior=[(-2, 2), (-2, 2)],
        mean=covariance @ A.T @ precision @ observed,
        sd=np.sqrt(np.diag(covariance)),
    )


@pytest.fixture(scope="session")
def summary_gp(linear_summaries):
    case = linear_summaries
    return lfi.SummaryGP(case.X, case.Y, case.observed, prior=case.prior).fit()


def pytest_addoption(parser):
    parser.addoption("--device", help="run the device tests on this real device, such as cuda")
