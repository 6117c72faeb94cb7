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
