"""What every posterior promises, on our model and on a stock one."""

from functools import partial

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import botorch_lfi as lfi

PRIOR = lfi.Prior({"a": Normal(0.0, 1.0), "b": (0, 8)}, constraint=lambda X: X[:, 1] > X[:, 0] + 2)
POSTERIORS = {
    "log-likelihood": lfi.LogLikelihoodPosterior,
    "discrepancy": partial(lfi.DiscrepancyPosterior, threshold=-2.0),
    "quantile": partial(lfi.QuantilePosterior, threshold=-2.0),
}


@pytest.fixture(scope="module")
def emulator(data):
    return lfi.PredictionGP(data[0], data[0].sin() + data[0], [0.5, 3], PRIOR, noise=1).fit()


CASES = [(p, m) for p in POSTERIORS for m in ("gp", "stock_gp")] + [("predictions", "emulator")]


@pytest.fixture(params=CASES, ids=str)
def posterior(request):
    name, model = request.param
    kind = lfi.PredictionPosterior if name == "predictions" else POSTERIORS[name]
    return kind(request.getfixturevalue(model), PRIOR)


@pytest.mark.slow
def test_draws_follow_log_prob(posterior):
    X, _ = lfi.quadrature.grid(posterior.prior, 200)
    weights = posterior.log_prob(X).softmax(0)
    mean = weights @ X
    sd = (weights @ (X - mean) ** 2).sqrt()
    draws = posterior.sample(4000, seed=0)
    assert draws.shape == (4000, 2)
    assert PRIOR.log_prob(draws).isfinite().all()
    assert ((draws.mean(0) - mean).abs() < 0.07 * sd).all()
    assert_close(draws.std(0), sd, rtol=0.06, atol=0)


def test_densities_take_any_leading_shape(posterior):
    X = PRIOR.sample(12, seed=0).reshape(3, 4, 2).requires_grad_()
    assert_close(posterior.log_prob(X), PRIOR.log_prob(X) + posterior.log_likelihood(X))
    assert posterior.log_prob(X).shape == (3, 4)
    assert posterior.log_prob([0, 1]).item() == -torch.inf
    assert torch.autograd.gradcheck(posterior.log_prob, X[0, :2], eps=1e-5, atol=1e-4)


@pytest.mark.slow
def test_seeds_fix_draws_and_spare_the_callers_state(gp):
    state, posterior = torch.get_rng_state(), lfi.LogLikelihoodPosterior(gp, PRIOR)
    assert torch.equal(posterior.sample(3, seed=1), posterior.sample(3, seed=1))
    assert not torch.equal(posterior.sample(3), posterior.sample(3))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_nuts_agrees_with_the_population(gp, bounds):
    posterior = lfi.LogLikelihoodPosterior(gp, bounds)
    nuts = posterior.mcmc(240, sampler=lfi.sampling.NUTS(chains=2, warmup=40), seed=0)
    summary = posterior.summary()
    assert ((nuts.draws.mean((0, 1)) - summary.mean).abs() < 4 * summary.sd / nuts.ess.sqrt()).all()


def test_the_summary_is_a_table(gp):
    posterior = lfi.LogLikelihoodPosterior(gp, PRIOR)
    verdict, header, a, b = str(posterior.summary()).splitlines()[:4]
    assert verdict == str(posterior.verdict)
    assert header.split()[:4] == ["mean", "90%", "range", "sd"]
    assert (a.split()[0], b.split()[0]) == ("a", "b")
    assert 2 < float(b.split()[1]) < 7


def test_bad_requests_are_refused(gp):
    posterior = lfi.LogLikelihoodPosterior(gp, PRIOR)
    with pytest.raises(ValueError, match="n=0"):
        posterior.sample(0)
    with pytest.raises(TypeError, match="'nuts'.*NUTS"):
        posterior.mcmc(sampler="nuts")
