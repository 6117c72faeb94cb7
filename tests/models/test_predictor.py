import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Log, Normalize, Warp
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.models.stock import predictor_of

MODELS = {
    "ours": lambda X, Y, V: lfi.LogLikelihoodGP(X, Y, V),
    "ours, learned noise": lambda X, Y, V: lfi.LogLikelihoodGP(X, Y),
    "fixed noise": lambda X, Y, V: SingleTaskGP(X, Y, V, input_transform=Normalize(2)),
    "float32": lambda X, Y, V: SingleTaskGP(X.float(), Y.float(), input_transform=Normalize(2)),
    "one column": lambda X, Y, V: SingleTaskGP(
        X, Y, covar_module=ScaleKernel(RBFKernel(active_dims=[1]))
    ),
    "sum": lambda X, Y, V: SingleTaskGP(
        X,
        Y,
        covar_module=RBFKernel() + LinearKernel(),
        mean_module=LinearMean(2),
        outcome_transform=None,
    ),
    "warped inputs": lambda X, Y, V: SingleTaskGP(
        X, Y, input_transform=Warp(2, [0], bounds=torch.tensor([[-3.0, 0], [4, 9]]).double())
    ),
    "variational": lambda X, Y, V: SingleTaskVariationalGP(X, Y, input_transform=Normalize(2)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_predictor_agrees_with_the_models_posterior(name, data):
    model, X = MODELS[name](*data).eval(), data[0][:6] + 0.3
    given, tolerance = (X.float(), 1e-3) if name == "float32" else (X, 1e-6)
    joint = model.posterior(given).distribution
    noise = model.posterior(given, observation_noise=True).variance[:, 0] - joint.variance
    predictor = predictor_of(model)
    belief, C = predictor.at(X), joint.covariance_matrix
    pairs = [
        (belief.mean[0], joint.mean),
        (predictor.mean(X)[0], joint.mean),
        (belief.variance[0], joint.variance),
        (belief.noise[0], noise),
        (predictor.covariance(predictor.at(X[:2]), belief)[0], C[:2]),
        (predictor.blocks(belief, 3)[0, 1], C[3:, 3:]),
        (predictor.train_X, data[0]),
    ]
    for ours, theirs in pairs:
        assert_close(ours, theirs.double(), atol=tolerance, rtol=tolerance)


def test_a_later_fit_leaves_a_predictor_as_it_was(data, fit):
    model = lfi.LogLikelihoodGP(*data)
    predictor = predictor_of(model)
    before = predictor.at(data[0] + 0.1)
    fit(model)
    assert torch.equal(predictor.at(data[0] + 0.1).mean, before.mean)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_unsuitable_models_are_refused(data):
    X, Y, _ = data
    with pytest.raises(ValueError, match="2 outputs"):
        predictor_of(SingleTaskGP(X, Y.repeat(1, 2)))
    with pytest.raises(TypeError, match="Gaussian"):
        predictor_of(SingleTaskGP(X, Y.exp(), outcome_transform=Log()))
