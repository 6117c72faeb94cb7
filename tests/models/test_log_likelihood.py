import copy

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.models.exact import fitting
from botorch_lfi.models.transforms.warps import TailCompression
from botorch_lfi.numerics.objectives import marginal_likelihood


def inside(bounds, *shape):
    return bounds[0] + bounds.diff(dim=0) * torch.rand(*shape, bounds.shape[1], dtype=torch.float64)


@pytest.mark.parametrize("cross_terms", [False, True])
def test_the_posterior_is_equations_7_to_9(data, bounds, fit, cross_terms):
    X, Y, Yvar = data
    paper = {"warp": None, "mean": lfi.gp.QuadraticMean(cross_terms=cross_terms)}
    model = fit(
        lfi.LogLikelihoodGP(X, Y, Yvar, input_transform=Normalize(2, bounds=bounds), **paper)
    )
    kernel, new = model.covar_module, inside(bounds, 6)
    lengthscale = (kernel.lengthscale * bounds.diff(dim=0)).detach()
    signal = (kernel.scale * kernel.base_kernel.log_amplitude.exp()).detach() ** 2

    def k(a, b):
        return signal * (-0.5 * torch.cdist(a / lengthscale, b / lengthscale) ** 2).exp()

    def h(x):
        u, v = (2 * (x - bounds[0]) / bounds.diff(dim=0) - 1).T
        return torch.stack([u**0, u, v, u * u, v * v, u * v])[: 5 + cross_terms]

    b, B_inverse = (
        model.mean_module.coefficients,
        torch.eye(5 + cross_terms) / (10 * kernel.scale) ** 2,
    )
    K_inverse, H = torch.linalg.inv(k(X, X) + torch.diag(Yvar[:, 0])), h(X)
    A = torch.linalg.inv(B_inverse + H @ K_inverse @ H.T)
    gamma = A @ (H @ K_inverse @ Y[:, 0] + B_inverse.double() @ b)
    R = h(new) - H @ K_inverse @ k(X, new)
    posterior = model.posterior(new)
    assert_close(
        posterior.mean[:, 0], k(new, X) @ K_inverse @ Y[:, 0] + R.T @ gamma, atol=1e-5, rtol=0
    )
    covariance = k(new, new) - k(new, X) @ K_inverse @ k(X, new) + R.T @ A @ R
    assert_close(posterior.distribution.covariance_matrix, covariance, atol=1e-5, rtol=0)


def test_the_objective_is_gpytorchs_and_has_the_right_gradient(gp):
    model = copy.deepcopy(gp.train())
    gp.eval()
    prior = model(*model.train_inputs)
    expected = ExactMarginalLogLikelihood(model.likelihood, model)(prior, model.train_targets) * 25
    assert model.kept.all()
    assert_close(-model.loss(), expected + model.warp.log_slope(model.values).sum())
    A, r = (torch.randn(*s, dtype=torch.float64, requires_grad=True) for s in ((4, 4), (4,)))
    assert torch.autograd.gradcheck(
        lambda A, r: marginal_likelihood(A @ A.T + torch.eye(4), r), (A, r)
    )


@pytest.mark.parametrize("shift", [0.0, -1e6])
def test_a_cliff_down_to_minus_1e12_leaves_the_mode_alone(fit, shift):
    def f(X):
        r = X.norm(dim=-1, keepdim=True)
        return shift - r**2 / 2 - 10 ** (3 * (r - 5).clamp(0, 4)) + 1

    X = torch.cat([1.5 * torch.randn(50, 2), 20 * torch.rand(40, 2) - 10]).double()
    assert f(X).min() < -1e11
    model, new = (
        fit(lfi.LogLikelihoodGP(X, f(X), 0.01)),
        torch.randn(50, 2).double().clamp(-1.5, 1.5),
    )
    assert (model.posterior(new).mean - f(new)).abs().max() < 0.3
    assert_close(model.warp(f(new)), f(new))
    assert_close(model.warp.inverse(model.warp(f(X))), f(X))


def test_the_slope_of_the_warp_is_its_derivative():
    warp, Y = TailCompression(2), -torch.logspace(0, 8, 9, dtype=torch.float64).requires_grad_()
    warp.anchor(Y.detach(), torch.zeros(9), torch.zeros(9))
    assert_close(torch.autograd.grad(warp(Y).sum(), Y)[0].log(), warp.log_slope(Y))


def test_the_warp_spares_where_a_strong_prior_puts_the_posterior():
    X = torch.linspace(0, 12, 25, dtype=torch.float64)[:, None]
    model = lfi.LogLikelihoodGP(X, -(X**2) / 2, 0.01, prior=[torch.distributions.Normal(10.0, 0.3)])
    assert model.warp(torch.tensor(-50.0)) == -50


def test_noise_is_learned_interpolated_or_absent(fit):
    X = torch.linspace(-3, 3, 150, dtype=torch.float64)[:, None]
    f, new = (2 * X).sin() - X**2, torch.tensor([[-2.01], [0.01], [2.01]], dtype=torch.float64)
    learned = fit(lfi.LogLikelihoodGP(X, f + 0.5 * torch.randn_like(f)))
    assert learned.noise_variance(new).tolist() == pytest.approx([0.25] * 3, rel=0.3)
    known = fit(lfi.LogLikelihoodGP(X, f + (X / 2).exp() * torch.randn_like(f) / 10, X.exp() / 100))
    added = known.posterior(new, observation_noise=True).variance - known.posterior(new).variance
    assert_close(added, new.exp() / 100, rtol=0.1, atol=0)
    exact = fit(lfi.LogLikelihoodGP(X[::6], f[::6], 0))
    assert_close(exact.posterior(X[::6]).mean, f[::6], atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_conditioning_is_gaussian_conditioning(data, bounds, fit, known):
    model = fit(lfi.LogLikelihoodGP(*data[: 3 if known else 2], bounds=bounds))
    X, Y, noise = inside(bounds, 5), torch.tensor([[-1.0], [0.5]]).double(), torch.full((2, 1), 0.3)
    conditioned = model.condition_on_observations(X[:2], Y, noise=noise)
    joint = model.posterior(X).distribution
    C, m = joint.covariance_matrix, joint.mean
    gain = C[2:, :2] @ torch.linalg.inv(C[:2, :2] + 0.3 * torch.eye(2))
    expected = m[2:] + gain @ (Y[:, 0] - m[:2])
    assert_close(conditioned.posterior(X[2:]).mean[:, 0], expected)
    assert_close(
        lfi.LogLikelihoodPosterior(conditioned, bounds).log_likelihood(X[2:]),
        conditioned.warp.inverse(expected),
    )
    assert len(fit(conditioned).train_targets) == 27


def test_fantasies_and_stock_acquisitions_work(gp, bounds):
    X = inside(bounds, 3, 2)
    fantasy = gp.fantasize(X, SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.batch_shape == (4, 3)
    assert (fantasy.posterior(X).variance < gp.posterior(X).variance).all()
    assert LogExpectedImprovement(gp, 0.0)(X[:, :1]).isfinite().all()
    assert qKnowledgeGradient(gp, num_fantasies=4)(inside(bounds, 3, 5)).isfinite().all()


def test_the_state_dict_carries_the_whole_fit(fit, bounds):
    X = inside(bounds, 40)
    Y = -((X**2).sum(-1) ** 1.5) + torch.randn(40)
    model, twin = fit(lfi.LogLikelihoodGP(X, Y)), lfi.LogLikelihoodGP(X, Y)
    twin.posterior(X)
    twin.load_state_dict(model.state_dict())
    for part in ("mean", "variance"):
        assert_close(
            *(getattr(m.posterior(X + 0.1, observation_noise=True), part) for m in (model, twin))
        )


def test_units_do_not_matter(data, fit):
    X, Y, Yvar = data
    units = torch.tensor([1e4, 1e-6], dtype=torch.float64)
    a, b = fit(lfi.LogLikelihoodGP(X, Y, Yvar)), fit(lfi.LogLikelihoodGP(X * units, Y - 1e6, Yvar))
    assert_close(
        a.posterior(X + 0.1).mean, b.posterior((X + 0.1) * units).mean + 1e6, atol=1e-3, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "Y", "Yvar"),
    [
        ([1, 2, 3, 4], [-4, -1, -1, -4], None),
        (np.ones((8, 2)), np.arange(8), None),
        (np.tile([[0.0], [1.0]], (4, 1)), np.tile([1.0, 2.0], 4), 0),
        (torch.rand(9, 2, generator=torch.Generator().manual_seed(0)), torch.full((9, 1), -7.0), 0),
        ([[1.0, 2.0]], [3.0], [0.1]),
    ],
)
@pytest.mark.filterwarnings("ignore:Negative variance")
def test_awkward_but_ordinary_data(X, Y, Yvar, fit):
    model = fit(lfi.LogLikelihoodGP(X, Y, Yvar))
    mean = model.posterior(X).mean
    assert mean.dtype == torch.float64
    assert mean.mean().item() == pytest.approx(np.mean(np.asarray(Y)), abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 2)), np.zeros(4)), r"train_Y has shape \(4,\). Pass 3 x 1"),
        ((np.zeros((3, 2)), np.zeros((3, 2))), r"train_Y has shape \(3, 2\)"),
        ((np.zeros((2, 3, 2)), np.zeros(3)), "train_X has shape"),
        (([0, 1], [0, np.nan]), r"train_Y\[1\] is nan"),
        (([0, 1], [0, 1], [1, -2]), "negative variance -2"),
        (([0, 1], [0, 1], None, [[1], [0]]), "lower < upper"),
    ],
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lfi.LogLikelihoodGP(*arguments)


@pytest.mark.slow
def test_a_fit_that_searches_on_a_third_of_the_data_ends_near_the_best_for_them_all(monkeypatch):
    prior = lfi.Prior([(-3, 3)] * 3)
    X = prior.sample(300, seed=0)
    Y = ((2 * X).sin() - X**2 / 2).sum(-1) + 0.3 * torch.randn_like(X[:, 0])
    whole, thinned, searched = (lfi.LogLikelihoodGP(X, Y, 0.09, prior=prior) for _ in range(3))
    best = whole.fit().present_loss()
    monkeypatch.setattr(fitting, "MOST_IN_A_SEARCH", 100)
    fitting.search(searched)
    first = thinned.fit().present_loss()
    assert first < best + 2 < searched.present_loss()
    assert thinned.fit().present_loss() <= first
