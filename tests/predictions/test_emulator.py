"""The emulator's mathematics, and its use in plain BoTorch."""

import copy
import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import GenericMCObjective, qKnowledgeGradient
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch.testing import assert_close

import botorch_lfi as lfi

NEW = torch.tensor([[1.9, 0.65], [2.1, 0.8], [2.3, 0.7]], dtype=torch.float64)


@torch.no_grad()
def test_the_outputs_against_a_dense_gp(emulator):
    predictor, kernel, n = emulator.predictor(), emulator.covar_module, 12
    U = emulator.coordinates(torch.cat([emulator.train_X, NEW]))
    z = (
        U
        * kernel.stretches.exp()
        @ (torch.eye(2) + kernel.tilt)
        @ kernel.metric
        / kernel.lengthscale
    )
    r, gaps = 5**0.5 * (z[:, None] - z).norm(dim=-1), U[:, None] - U
    shorter = U[:, None].sin() * U.sin() + (1 + U[:, None].cos()) * (1 + U.cos())
    K = (1 + r + r**2 / 3) * (-r).exp()
    K = K + kernel.log_linear.exp() * (1 + U @ kernel.plane @ kernel.plane.T @ U.T)
    K = K + kernel.log_curves.exp() * ((gaps / 2).cos() + 0.09 * shorter) @ kernel.shares**2
    misfit = emulator.likelihood.noise_covar.log_slack.exp() * emulator.incumbent.excess
    noisy = K[:n, :n] + torch.diag(predictor.nugget + misfit**2)
    centre = emulator.mean_module.constant
    Z = predictor.output_warp(emulator.train_Y) - centre
    weights, posterior = torch.linalg.solve(noisy, Z), emulator.posterior(NEW).warped
    assert_close(posterior.mean, centre + K[n:, :n] @ weights)
    v = K[n:, n:] - K[n:, :n] @ torch.linalg.solve(noisy, K[:n, n:])
    dense = torch.kron(v, Z.T @ weights / n)
    assert_close(posterior.distribution.covariance_matrix, dense, rtol=1e-3, atol=1e-8)
    others = centre + noisy[0, 1:] @ torch.linalg.solve(noisy[1:, 1:], Z[1:])
    assert_close(predictor.left_out[0][0], others)


@pytest.mark.parametrize("outputs", [None, [3], [0, 5]])
def test_the_posterior_is_in_the_users_units_and_has_botorchs_shapes(emulator, decay, outputs):
    posterior = emulator.posterior(NEW.expand(2, 3, 2), output_indices=outputs)
    draws, truth = (
        posterior.rsample(torch.Size([4000])),
        decay.curve(NEW)[:, outputs or slice(None)],
    )
    assert draws.shape == (4000, 2, *truth.shape)
    assert_close(draws.var(0), posterior.variance, rtol=0.12, atol=0)
    assert ((draws.mean(0) - posterior.mean).abs() < 0.08 * draws.std(0)).all()
    np.testing.assert_allclose(posterior.mean[0].detach(), truth, atol=0.1)
    levels = draws.new_tensor([0.2, 0.9])
    gaps = posterior.quantile(levels) - draws.quantile(levels, 0)
    assert (gaps.abs() < 0.12 * draws.std(0)).all()
    covariance, flat = posterior.distribution.covariance_matrix[0], draws[:, 0].flatten(1)
    assert ((covariance - flat.T.cov()).abs() < 0.1 * flat.std(0).outer(flat.std(0))).all()


@torch.no_grad()
def test_the_implied_variance_against_monte_carlo(emulator):
    # A smaller `B` keeps the spread under its cap, and the warp close to linear.
    model = copy.copy(emulator)
    model.cached = predictor = replace(emulator.predictor(), root=emulator.predictor().root / 5)
    values = model.link(model.posterior(NEW).rsample(torch.Size([20_000])), NEW)
    assert_close(predictor.at(NEW).variance[0], values.var(0), rtol=0.1, atol=0)
    paths = predictor.paths(NEW, 20_000)[0][:, 0]
    assert_close(paths.T.corrcoef(), values.T.corrcoef(), rtol=0, atol=0.05)


@torch.no_grad()
def test_a_fantasy_is_the_gaussian_conditional(emulator):
    model = emulator.fantasize(NEW[:2].expand(4, 2, 2), SobolQMCNormalSampler(torch.Size([5])))
    assert model.batch_shape == (5, 4)
    joint, found = emulator.posterior(NEW).warped, model.posterior(NEW[2:]).warped
    seen = emulator.posterior(NEW[:2], observation_noise=True).warped.distribution.covariance_matrix
    K = joint.distribution.covariance_matrix[::8, ::8]  # The outputs share their weights.
    gain = torch.linalg.solve(seen[::8, ::8], K[:2, 2])
    surprises = emulator.predictor().output_warp(model.Y) - joint.mean[:2]
    assert_close(found.mean[..., 0, :], joint.mean[2] + gain @ surprises)
    left = found.distribution.covariance_matrix[0, 0, 0, 0]
    assert_close(left, K[2, 2] - gain @ K[:2, 2], rtol=1e-4, atol=0)


def test_real_runs_give_an_emulator_that_knows_them(emulator, decay):
    Y, before = torch.tensor(decay.curve(NEW)), emulator.posterior(NEW)
    model = emulator.condition_on_observations(NEW, Y)
    assert isinstance(model, lfi.PredictionGP) and len(model.train_X) == 15
    assert all(map(torch.equal, model.parameters(), emulator.parameters()))
    assert (model.posterior(NEW).mean - Y).norm() < (before.mean - Y).norm() / 3
    assert lfi.IMIQR(model, decay.prior)(NEW + 0.01).isfinite()
    assert_close(emulator.posterior(NEW).mean, before.mean)
    with pytest.raises(ValueError, match="no noise"):
        emulator.condition_on_observations(NEW, Y, noise=Y)
    with pytest.raises(ValueError, match="a row of each"):
        emulator.condition_on_observations(NEW, Y[:2])


def test_the_knowledge_gradient_can_use_it(emulator):
    objective = GenericMCObjective(lambda Y, X: -(Y - emulator.observed).square().sum(-1))
    acquisition = qKnowledgeGradient(emulator, num_fantasies=2, objective=objective)
    values = acquisition(X := torch.stack([NEW, NEW.flip(0)]).requires_grad_())
    assert values.shape == (2,) and torch.autograd.grad(values.sum(), X)[0].abs().min() > 0


def test_tempering_divides_the_log_likelihood_and_spares_the_model(emulator):
    before, hot = emulator.predictor().mean(NEW), emulator.tempered(4)
    assert_close(4 * hot.predictor().mean(NEW), before)
    assert_close(emulator.predictor().mean(NEW), before)
    with pytest.raises(ValueError, match="temperature=0"):
        emulator.tempered(0)


@pytest.mark.parametrize("rule", [lfi.IMIQR, lfi.EIV])
@pytest.mark.parametrize("name", ["emulator", "gp"])
def test_a_pool_scores_as_its_acquisition_does(rule, name, request, decay):
    model, prior = request.getfixturevalue(name), lfi.Prior(decay.prior)
    pool = torch.cat([NEW, prior.sample(5, seed=1)])
    acquisition = rule(model, prior, X_pending=NEW[:1] + 0.1, points=prior.sample(200, seed=2))
    by_index = acquisition.on_pool(pool)
    for chosen in ([], [1], [1, 4, 0], [2], []):
        by_index.set_X_pending(by_index.choices[chosen] if chosen else None)
        batches = torch.cat([pool[chosen].expand(8, -1, 2), pool[:, None]], 1)
        expected = acquisition(batches).detach()
        expected[chosen] = -torch.inf
        assert_close(by_index(by_index.choices[:, None]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("rule", [lfi.IMIQR, lfi.EIV, lfi.MaxIQR, lfi.MaxV])
def test_an_acquisition_has_right_gradients_and_honours_pending_points(rule, emulator, decay):
    acquisition = rule(emulator, decay.prior)
    # The variance is a millionth of the prior's, so its rounding error swamps a smaller step.
    batch = NEW[None].clone().requires_grad_()
    assert torch.autograd.gradcheck(acquisition, batch, eps=1e-3, atol=0.03, rtol=0.01)
    expected = acquisition(NEW) - (0 if hasattr(acquisition, "loss") else acquisition(NEW[:2]))
    acquisition.set_X_pending(NEW[:2])
    assert_close(acquisition(NEW[2:]), expected, atol=1e-5, rtol=1e-5)
    edges = torch.cat([emulator.train_X, torch.cartesian_prod(*acquisition.prior.bounds.T)])
    values = acquisition(X := edges[:, None].requires_grad_())
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), X)[0].isfinite().all()
    assert all(parameter.grad is None for parameter in emulator.parameters())


@pytest.mark.slow
def test_a_plain_botorch_loop_finds_the_posterior(decay, assert_matches):
    prior = lfi.Prior(decay.prior)
    X = prior.sample(8, seed=0)
    for _ in range(4):
        model = lfi.PredictionGP(X, decay.curve(X), decay.observed, prior, noise=0.01)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        options = {"options": {"maxiter": 8}, "retry_on_optimization_warning": False}
        X = torch.cat(
            [X, optimize_acqf(lfi.IMIQR(model, prior), prior.bounds, 3, 1, 64, **options)[0]]
        )
    assert model.log_nugget != model.defaults["log_nugget"]
    posterior = lfi.PredictionPosterior(model, prior)
    assert_matches(
        posterior, lambda X: stats.norm.logpdf(decay.observed, decay.curve(X), 0.1).sum(-1)
    )


def test_copies_and_states_predict_the_same(emulator, decay):
    fresh = lfi.PredictionGP(**emulator.arguments(), prior=decay.prior)
    assert not torch.allclose(fresh.posterior(NEW).mean, emulator.posterior(NEW).mean)
    fresh.load_state_dict(emulator.state_dict())
    for twin in (fresh, copy.deepcopy(emulator), pickle.loads(pickle.dumps(emulator))):
        assert_close(twin.posterior(NEW).mean, emulator.posterior(NEW).mean)
    posterior = lfi.PredictionPosterior(fresh, decay.prior)
    before = posterior.log_prob(NEW)
    fresh.restore_defaults()
    fresh.adapt()
    for held in (posterior, pickle.loads(pickle.dumps(posterior))):
        assert_close(held.log_prob(NEW), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The model")
@pytest.mark.parametrize("kernel", [MaternKernel(ard_num_dims=2), ScaleKernel(RBFKernel())])
@pytest.mark.parametrize(
    ("method", "kind"), [(lfi.Predictions, lfi.PredictionGP), (lfi.Summaries, lfi.SummaryGP)]
)
def test_both_models_fit_a_kernel_of_the_users(method, kind, kernel, decay, tmp_path):
    model, before = partial(kind, covar_module=kernel), copy.deepcopy(kernel)
    study = lfi.Study(decay.prior, method(decay.observed, noise=0.01, model=model), seed=0)
    X = study.prior.sample(40, seed=0)
    study.tell(X, decay.curve(X))
    posterior = study.posterior()
    fitted = posterior.model.covar_module
    assert type(fitted) is type(kernel)
    assert not all(map(torch.equal, fitted.parameters(), before.double().parameters()))
    assert all(map(torch.equal, kernel.parameters(), before.float().parameters()))
    assert posterior.particles.X.mean(0).tolist() == pytest.approx([2, 0.7], abs=0.1)
    posterior.save(path := tmp_path / "posterior.json")
    assert_close(lfi.load_posterior(path, model=model).log_prob(NEW), posterior.log_prob(NEW))
    with pytest.raises(ValueError, match="model="):
        lfi.load_posterior(path)


def test_a_model_refuses_what_it_cannot_use(decay):
    X = lfi.Prior(decay.prior).sample(8, seed=0)
    build = partial(lfi.PredictionGP, X, observed=decay.observed, prior=decay.prior)
    with pytest.raises(ValueError, match=r"Pass \(8, 8\)"):
        build(decay.curve(X)[:, :3])
    with pytest.raises(ValueError, match="train_Y"):
        build(decay.curve(X) * np.nan)
    with pytest.raises(TypeError, match="no batch shape"):
        build(decay.curve(X), covar_module=RBFKernel(batch_shape=torch.Size([8])))
    with pytest.raises(ValueError, match="covar_module.*3.*2"):
        build(decay.curve(X), covar_module=RBFKernel(ard_num_dims=3))
