"""Our GPs behave as GPyTorch's and BoTorch's own do."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.models.stock import predictor_of


class Doubled(RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


KERNELS = {
    "RBF": lambda: ScaleKernel(RBFKernel(ard_num_dims=2)),
    "Matern": lambda: MaternKernel(nu=1.5),
    "sum": lambda: RBFKernel(active_dims=[0]) + LinearKernel(),
    "subclass": Doubled,
}
both = pytest.mark.parametrize("kind", [lfi.LogLikelihoodGP, lfi.DiscrepancyGP])


@pytest.mark.slow
@both
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_predictor_and_posterior_are_one_model_with_any_kernel(kind, kernel, distances, fit):
    given = KERNELS[kernel]()
    before = copy.deepcopy(given).double()
    model, X = fit(kind(*distances, covar_module=given)), distances[0][:6] + 0.3
    assert any(module is given for module in model.modules())
    assert not all(map(torch.equal, given.parameters(), before.parameters()))
    joint, predictor = model.posterior(X).distribution, predictor_of(model)
    prediction = predictor.at(X)
    assert_close(prediction.mean[0], joint.mean)
    assert_close(prediction.variance[0], joint.variance)
    assert_close(predictor.covariance(prediction, prediction)[0], joint.covariance_matrix)
    assert_close(predictor.blocks(prediction, 3)[0, 1], joint.covariance_matrix[3:, 3:])


@both
def test_priors_constraints_and_frozen_parameters_are_honoured(kind, distances, fit):
    kernel = ScaleKernel(RBFKernel(), outputscale_constraint=Interval(7.0, 8.0))
    kernel.base_kernel.register_prior("tight", NormalPrior(0.05, 1e-4), "lengthscale")
    likelihood = GaussianLikelihood().double().requires_grad_(False)
    likelihood.noise = 0.123
    model = fit(kind(*distances, covar_module=kernel, likelihood=likelihood))
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.05, abs=0.002)
    assert 7 <= kernel.outputscale.item() <= 8
    assert model.noise_variance(distances[0][:1]).item() == pytest.approx(0.123)


@both
def test_a_fit_is_a_peak_of_gpytorchs_marginal_likelihood(kind, distances, bounds, fit):
    model = kind(*distances, warp=None, input_transform=Normalize(2, bounds=bounds))
    mll = ExactMarginalLogLikelihood(model.likelihood, model)

    def value():
        return 25 * mll(model.train()(*model.train_inputs), model.train_targets)

    start = value()
    fit(model)
    assert value() > start + 1
    assert_close(value(), -model.loss())
    slopes = torch.autograd.grad(value(), [p for p in model.parameters() if p.requires_grad])
    assert max(slope.abs().max() for slope in slopes) < 0.5


@pytest.mark.slow
@both
def test_set_train_data(kind, distances):
    X, Y = distances
    model = kind(X[:10], Y[:10], warp=None).fit()
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(X, Y[:, 0] + 5)
    model.set_train_data(X, Y[:, 0] + 5, strict=False)
    assert (model.fit().posterior(X).mean - Y).mean().item() == pytest.approx(5, abs=0.1)
    assert len(predictor_of(model).train_X) == 25


def saved(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved])
def test_copies_predict_alike_and_are_independent(clone, gp, discrepancy_gp, bounds):
    for model in (gp, discrepancy_gp):
        expected, twin = model.posterior(bounds / 2, None, True), clone(model)
        assert_close(twin.posterior(bounds / 2, None, True).variance, expected.variance)
        twin.set_train_data(targets=twin.values * 2)
        assert not torch.allclose(twin.posterior(bounds / 2).mean, expected.mean)
        assert_close(model.posterior(bounds / 2).mean, expected.mean)


@pytest.mark.slow
@both
def test_batch_cross_validation(kind, distances):
    X, Y = (values[:6] for values in distances)
    folds = gen_loo_cv_folds(X, Y, torch.full_like(Y, 0.1))
    options = {"model_init_kwargs": {"warp": None}, "observation_noise": True}
    found = batch_cross_validation(kind, ExactMarginalLogLikelihood, folds, **options).posterior
    expected = kind(X[1:], Y[1:], 0.1, warp=None).fit().posterior(X[:1], None, True)
    assert found.mean.shape == (6, 1, 1)
    assert_close(found.mean[0], expected.mean, atol=1e-4, rtol=0)
    assert_close(found.variance[0], expected.variance, atol=1e-4, rtol=1e-4)


def test_a_model_list_of_one(gp, bounds):
    listed, X = ModelListGP(gp), bounds[:, None] / 2
    assert_close(listed.posterior(X).mean, gp.posterior(X).mean)
    assert_close(lfi.IMIQR(listed, bounds)(X), lfi.IMIQR(gp, bounds)(X))


def test_the_trend_in_a_model_of_ones_own():
    X, far = torch.rand(20, 2).double(), torch.tensor([[3.0, -2.0]]).double()
    parts = {"covar_module": lfi.gp.TrendKernel(), "mean_module": lfi.gp.TrendMean([1.0, 2.0])}
    Y, Yvar = X.prod(-1, keepdim=True), torch.full((20, 1), 1e-5).double()
    model = SingleTaskGP(X, Y, Yvar, outcome_transform=None, **parts)
    assert model.posterior(far).mean.item() == pytest.approx(-6, abs=0.01)
    assert model.mean_module(far).item() == 1 + 2 * 5


@pytest.mark.slow
def test_a_kernel_of_ones_own_runs_a_study_and_is_saved(tmp_path):
    def model(train_X, train_Y, train_Yvar, prior=((-9, 9),)):
        return lfi.LogLikelihoodGP(
            train_X, train_Y, train_Yvar, None, prior, covar_module=Doubled()
        )

    study = lfi.Study([(-9, 9)], lfi.LogLikelihood(0, model=model), seed=0)
    posterior = study.run(lambda t: -2 * (t[0] - 1) ** 2, 25, progress=False)
    draws = posterior.sample(4000)
    assert (draws.mean().item(), draws.std().item()) == pytest.approx((1, 0.5), abs=0.04)
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json", model=partial(model, prior=[(-9, 9)]))
    assert_close(loaded.log_prob(draws), posterior.log_prob(draws))


def test_a_wrapped_deep_gp_gets_its_larger_initial_design():
    def wrapped(X, Y):
        return lfi.LatentDeepGP(X, Y)

    study = lfi.Study([(0, 1)], lfi.Discrepancy(model=wrapped), seed=0)
    for _ in range(4):
        study.tell(X := study.ask(10), X)
    assert all(batch.fitting == 0 for batch in study.history)


@pytest.mark.slow
def test_the_deep_gp_takes_a_kernel_and_fits_through_botorch(two_branches):
    X, Y = (values[:30] for values in two_branches)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    model = lfi.LatentDeepGP(X, Y, warp=None, inducing=8, covar_module=kernel)
    fit_gpytorch_mll(lfi.gp.ImportanceWeightedELBO(model.likelihood, model))
    assert sum(isinstance(module, MaternKernel) for module in model.modules()) == 2
    assert model.bound() > torch.distributions.Normal(Y.mean(), Y.std()).log_prob(Y).sum()
    layer, H = model.stack.last, torch.randn(3, 2).double()
    assert_close(layer(H).variance, layer.factors()(H).variance())


def test_the_deep_gp_trains_in_a_loop_of_ones_own():
    X = torch.linspace(0, 1, 40).double()[:, None]
    model = lfi.LatentDeepGP(X, (5 * X).sin(), warp=None, inducing=8, layers=1, latent=False)
    mll = lfi.gp.ImportanceWeightedELBO(model.likelihood, model)
    halves = [mll(model(X[k::2]), model.train_targets[k::2]) for k in (0, 1)]
    assert_close(sum(halves) / 2, mll(model(X), model.train_targets))
    adam = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(150):
        adam.zero_grad()
        (-mll(model(X), model.train_targets)).backward()
        adam.step()
    assert (model(X).mean - (5 * X[:, 0]).sin()).abs().max() < 0.2
