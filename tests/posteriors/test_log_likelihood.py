from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import botorch_lfi as lfi


def by(estimate, posterior):
    return posterior.replaced(link=replace(posterior.link, estimate=estimate))


@torch.no_grad()
def test_equations_14_and_15_by_sampling_the_gp(gp):
    prior = lfi.Prior([Normal(0.0, 2.0), (0, 8)])
    X = torch.tensor([[0.0, 4.0], [1.0, 3.0], [-1.0, 5.5]], dtype=torch.float64)
    density = (gp.posterior(X).rsample(torch.Size([200_000]))[..., 0] + prior.log_prob(X)).exp()
    posterior = lfi.LogLikelihoodPosterior(gp, prior)
    link, belief, log_prior = posterior.link, posterior.predictor.at(X), prior.log_prob(X)
    pairs = [
        (by("mean", posterior).log_prob(X), density.mean(0)),
        (posterior.log_prob(X), density.median(0).values),
        (link.log_variance(belief) + 2 * log_prior, density.var(0)),
        (link.log_quantile(belief, 0.9) + log_prior, density.quantile(0.9, 0)),
    ]
    for ours, sampled in pairs:
        assert_close(ours.exp(), sampled, rtol=0.02, atol=0)


def rising_at_the_edge(**pieces):
    X = torch.cat([torch.linspace(-2, 2, 20), torch.linspace(5, 9, 10)]).double()[:, None]
    Y = -60 * (1 - (-(X**2) / 20).exp()) + 3 * (X - 5).relu() ** 1.5
    study = lfi.Study([(-3, 30)], lfi.LogLikelihood(1e-2, **pieces), seed=0)
    study.tell(X, Y)
    return study


def test_a_frame_does_not_extrapolate():
    assert by("median", rising_at_the_edge().posterior()).sample(1000).max() < 5


@pytest.mark.slow
def test_a_study_leaves_out_a_mode_that_is_only_an_extrapolation():
    box = lfi.Prior([(-3, 30)]).box
    study = rising_at_the_edge(model=partial(lfi.LogLikelihoodGP, input_transform=box))
    with pytest.warns(UserWarning, match="only guessing"):
        posterior = study.posterior()
    assert (by("median", posterior).sample(1000) > 10).double().mean() > 0.05
    assert (posterior.sample(1000) > 10).double().mean() < 0.005
