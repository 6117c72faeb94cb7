"""The prior's whitened coordinates, and the moves in them, against known distributions."""

import math

import numpy as np
import pytest
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.sampling.mcmc import HamiltonianKernel, run_chains, sample
from botorch_lfi.sampling.smc import Target, log_masses, temper

LAGS = (torch.arange(30.0)[:, None] - torch.arange(30.0)).double().abs()
FIELD = D.MultivariateNormal(torch.ones(30).double(), 0.7**LAGS)
MARGINALS = {
    "flat": ((-1, 3), stats.uniform(-1, 4)),
    "rate": (D.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
    "share": (D.Beta(2.0, 5.0), stats.beta(2, 5)),
    "decades": (stats.loguniform(1e-3, 10),) * 2,
    "negative": (stats.weibull_max(2),) * 2,
}
MIXED = {name: spec for name, (spec, _) in MARGINALS.items()}


def smooth(prior, log_likelihood, anchors):
    return Target(lambda X: prior.log_prob(X) + log_likelihood(X), prior, anchors, smooth=True)


def drawn(target, n=2000):
    assert target.is_hamiltonian
    return sample(target, n)


def test_whitening_has_an_inverse_and_its_jacobian_and_makes_the_prior_white():
    prior = lfi.Prior(MIXED | {"field": FIELD})
    X, whitening = prior.sample(4000, seed=1), prior.whitening
    back, log_slopes = whitening.points(W := whitening.whitened(X))
    assert_close(back, X)
    jacobian = torch.autograd.functional.jacobian(lambda w: whitening.points(w[None])[0][0], W[0])
    assert_close(log_slopes[0], jacobian.slogdet().logabsdet)
    assert_close(W.T.cov(), torch.eye(35).double(), atol=0.08, rtol=0)


def test_a_smooth_field_is_white_in_its_finest_scales_too_and_scipys_has_an_exact_slope():
    r = np.abs(np.arange(200)[:, None] - np.arange(200)) / 100
    law = stats.multivariate_normal(np.zeros(200), (1 + r) * np.exp(-r))
    prior = lfi.Prior({"field": law})
    X = prior.sample(2000, seed=1).requires_grad_()
    assert_close(prior.whitening.whitened(X).std(0), torch.ones(200).double(), atol=0.1, rtol=0)
    (slopes,) = torch.autograd.grad(prior.log_prob(X).sum(), X)
    assert_close(-slopes @ torch.tensor(law.cov), X.detach())


@pytest.mark.slow
def test_a_linear_model_of_a_field_from_the_priors_draws():
    prior, A = lfi.Prior(FIELD), 30 * torch.randn(6, 30).double() / 30**0.5
    y = A @ FIELD.sample()
    covariance = (FIELD.precision_matrix + A.T @ A).inverse()
    mean = covariance @ (FIELD.precision_matrix @ FIELD.mean + A.T @ y)
    target = smooth(prior, lambda X: -(X @ A.T - y).square().sum(-1) / 2, prior.sample(100))
    chains = drawn(target)
    white = torch.linalg.solve(
        torch.linalg.cholesky(covariance), (chains.draws - mean).flatten(0, 1).T
    )
    assert white.mean(1).abs().max() < 0.15
    assert_close(white.cov(), torch.eye(30).double(), atol=0.2, rtol=0)
    assert chains.r_hat.max() < 1.1
    evidence = D.MultivariateNormal(A @ FIELD.mean, A @ 0.7**LAGS @ A.T + torch.eye(6)).log_prob(y)
    log_mass = temper(target, 128, 3).log_mass - 3 * math.log(2 * math.pi)
    assert log_mass.item() == pytest.approx(evidence.item(), abs=2)
    masses = log_masses(target, 128, 3, 4) - 3 * math.log(2 * math.pi)
    assert masses.mean().item() == pytest.approx(evidence.item(), abs=0.4)
    assert issubclass(HamiltonianKernel, MCMCKernel)


@pytest.mark.slow
def test_limited_and_discrete_parameters_get_their_laws():
    prior = lfi.Prior(MIXED | {"law": ["a", "b", "c"], "n": stats.poisson(3), "field": FIELD})
    log_odds = torch.tensor([0.6, 0.1, 0.3]).double().log()
    target = smooth(prior, lambda X: log_odds[prior.snap(X)[:, 5].long()], prior.sample(100))
    X = prior.snap(drawn(target, 4000).draws.flatten(0, 1)).numpy()
    for x, (_, law) in zip(X.T, MARGINALS.values(), strict=False):
        assert stats.kstest(x, law.cdf).statistic < 0.06
    assert np.bincount(X[:, 5].astype(int)) / len(X) == pytest.approx([0.6, 0.1, 0.3], abs=0.08)
    assert [X[:, 6].mean(), X[:, 6].var()] == pytest.approx([3, 3], rel=0.2)


def test_particles_leave_a_mode_that_lies_low_though_most_anchors_are_there():
    prior = lfi.Prior(D.Normal(torch.zeros(20), 1.0))

    def two_modes(X):
        return (-200 * (X[:, 0] - 1) ** 2).logaddexp(-200 * (X[:, 0] + 1) ** 2 - 12)

    anchors = prior.sample(200)
    anchors[:, 0] = 0.05 * anchors[:, 0] + torch.where(torch.arange(200) < 20, 1, -1)
    assert (temper(smooth(prior, two_modes, anchors), 256, 3).X[:, 0] > 0).double().mean() > 0.97


def test_a_density_that_torch_cannot_differentiate_gets_the_metropolis_moves():
    class Host:
        support = D.constraints.real

        def sample(self, shape):
            return torch.randn(shape, dtype=torch.float64)

        def log_prob(self, x):
            return torch.tensor(stats.norm.logpdf(np.asarray(x.tolist())))

    prior = lfi.Prior({"x": Host(), "y": (0, 1)})
    assert not prior.smooth and lfi.Prior(MIXED | {"n": range(5)}).smooth
    target = Target(prior.log_prob, prior, prior.sample(20))
    chains = run_chains(lfi.sampling.Hamiltonian(), target, temper(target, 512, 3), 1000)
    assert stats.kstest(chains.draws[..., 0].flatten(), stats.norm.cdf).statistic < 0.06
