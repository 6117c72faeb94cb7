"""The evidence of conjugate models, under priors whose densities lack their constants."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi
from botorch_lfi.posteriors.evidence import evidence as evidence_of
from botorch_lfi.sampling.smc import Target

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXACT = stats.norm.logpdf(1, 0, 1.25**0.5)  # Of the datum 1 ± 0.5, under a standard normal.


@pytest.fixture(scope="module")
def model():
    X = torch.linspace(-4, 4, 30, dtype=torch.float64)[:, None]
    return lfi.LogLikelihoodGP(X, stats.norm.logpdf(1.0, X, 0.5), 0).fit()


class Bell:
    def __init__(self, sd=1.0):
        self.sd = sd

    def rvs(self, size, random_state):
        return random_state.normal(0, self.sd, size)

    def logpdf(self, x):
        return 5 - x**2 / 2


class TorchBell(D.Normal):
    def log_prob(self, value):
        return -(value**2) / 2


class ScipyBell(stats.rv_continuous):
    def _rvs(self, size=None, random_state=None):
        return random_state.normal(size=size)

    def _pdf(self, x):
        return np.exp(-(x**2) / 2)


def is_right(evidence, exact):
    return abs(evidence.value - exact) < 4 * evidence.error < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [Bell(), TorchBell(0.0, 1.0), D.Independent(TorchBell(torch.zeros(1), 1.0), 1), ScipyBell()],
)
def test_a_density_without_its_constant(model, spec):
    posterior = lfi.LogLikelihoodPosterior(model, [spec])
    evidence = posterior.log_evidence()
    assert is_right(evidence, EXACT)
    density = posterior.log_prob([0.8]).item() - evidence.value - evidence.log_prior_mass
    assert density == pytest.approx(stats.norm.logpdf(0, 0, 0.2**0.5), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda: lfi.Prior([Bell()], bounds=(0, None)),
        lambda: lfi.Prior([Bell()], constraint=lambda X: X[:, 0] > 0),
        lambda: lfi.Prior([lfi.Prior([D.Normal(0.0, 1.0)], bounds=(0, None))]),
    ],
)
def test_half_of_such_a_density(model, prior):
    exact = EXACT + math.log(2 * stats.norm.sf(0, 0.8, 0.2**0.5))
    assert is_right(lfi.LogLikelihoodPosterior(model, prior()).log_evidence(), exact)


@pytest.mark.slow
def test_a_posterior_as_the_prior_gives_the_predictive_density(model, tmp_path):
    first = lfi.LogLikelihoodPosterior(model, {"mu": D.Normal(0.0, 1.0)})
    prior, exact = lfi.Prior(first), stats.norm.logpdf(1, 0.8, 0.45**0.5)
    second = lfi.LogLikelihoodPosterior(model, prior)
    assert is_right(second.log_evidence(), exact)
    with pytest.warns(UserWarning, match="involves code"):
        second.save(tmp_path / "second.json")
    loaded = lfi.load_posterior(tmp_path / "second.json", prior=prior)
    assert loaded.prior.names == ("mu",) and is_right(loaded.log_evidence(), exact)


@pytest.mark.slow
def test_the_error_covers_a_share_of_the_prior_that_few_draws_show(model):
    prior = lfi.Prior([D.Normal(0.0, 1.0)], bounds=(3.6, None))
    evidence = lfi.LogLikelihoodPosterior(model, prior).log_evidence()
    exact = EXACT + stats.norm.logsf(3.6, 0.8, 0.2**0.5) - stats.norm.logsf(3.6)
    assert abs(evidence.value - exact) < 3 * evidence.error
    assert evidence.error > 0.05  # About 170 of a million draws lie there.


@pytest.mark.slow
def test_twenty_skewed_parameters():
    prior = lfi.Prior(D.Exponential(torch.ones(20)))
    draws = prior.sample(200, seed=0)
    flat = evidence_of(Target(prior.log_prob, prior, draws), lambda X: 0 * X[:, 0], draws, 0.0)
    assert flat.value == pytest.approx(0, abs=0.05) and is_right(flat, 0)


@pytest.mark.slow
def test_draws_that_belie_the_density_are_refused(model):
    with pytest.raises(ValueError, match="'mu'.* do not follow"):
        lfi.LogLikelihoodPosterior(model, {"mu": Bell(0.3)})


@pytest.mark.slow
def test_a_likelihood_beyond_the_search_box_is_named():
    X = torch.linspace(-3.2, 3.2, 20, dtype=torch.float64)[:, None]
    model = lfi.LogLikelihoodGP(X, stats.norm.logpdf(5.0, X, 0.5), 0).fit()
    with pytest.warns(UserWarning, match="beyond the search box"):
        evidence = lfi.LogLikelihoodPosterior(model, [D.Normal(0.0, 1.0)]).log_evidence()
    assert evidence.value < stats.norm.logpdf(5, 0, 1.25**0.5) - 1
