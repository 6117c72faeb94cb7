"""The links against SciPy, and what is refused before any run."""

import numpy as np
import pyro.distributions
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from scipy import integrate, stats
from torch import distributions as dist
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.data import Observation
from botorch_lfi.measurement.errors import measurement
from botorch_lfi.measurement.laws import KnownError, UnknownError

PRIOR = lfi.Prior({"a": (0, 1), "floor": 0.25, "sd": (0.5, 2)})
X, Y = PRIOR.sample(3, seed=0), torch.tensor([1.0, 2.0, 4.0, 3.0], dtype=torch.float64)
F = Y + torch.tensor(np.random.default_rng(0).uniform(-0.9, 0.9, (2, 3, 4)))
COVARIANCE = torch.tensor(0.5 * 0.6 ** abs(np.arange(4) - np.arange(4)[:, None]))
NORMAL = torch.tensor(stats.norm.logpdf(Y, F, X[:, 1:]))


def link_of(likelihood, observed=Y):
    return measurement(Observation(observed), PRIOR, likelihood, None)


@pytest.mark.parametrize("error", [COVARIANCE, Y / 3])
def test_known_errors_are_gaussian(error):
    link, covariance = KnownError(Y, error), error if error.ndim == 2 else error.diag()
    np.testing.assert_allclose(link(F, X), stats.multivariate_normal.logpdf(F, Y, covariance))
    slopes = (Y - F[0]) @ covariance.inverse()
    assert_close(link.slopes(F[0], X), slopes)
    assert_close(link.chi_square(F[0], X), (slopes * (Y - F[0])).sum(-1))
    assert_close(link.sample(Y.expand(20_000, 4), X).T.cov(), covariance, atol=0.05, rtol=0)


def test_an_unknown_level_is_integrated_out():
    def mass(top):
        return integrate.quad(lambda s: stats.norm.pdf(Y, F[0, 0], s).prod() / s, 0, top)[0]

    link = UnknownError(Y)
    assert link(F, X)[0, 0].exp().item() == pytest.approx(mass(np.inf), rel=1e-6)
    median = link.levels(F[0, 0].expand(20_000, 4)).median().item()
    assert mass(median) / mass(np.inf) == pytest.approx(0.5, abs=0.015)
    assert link(Y[None], X[:1]).isfinite().all()


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda f, theta: dist.Normal(f, theta[..., 2:]),
        lambda f, sd: dist.Normal(f, sd),
        lambda f, *, floor, sd, unused=1: dist.Normal(f + floor - 0.25, sd),
        lambda f, **named: dist.Normal(f, named["sd"]),
        lambda f, sd: pyro.distributions.Normal(f, sd).to_event(1),
        lambda f, sd: dist.Normal(f, sd).log_prob(Y),
        lambda f, sd: dist.Normal(f, sd).log_prob(Y).sum(-1),
    ],
)
def test_every_way_to_write_a_likelihood_gives_the_same(likelihood):
    link = link_of(likelihood)
    link.check(X)
    assert_close(link(F, X), NORMAL.sum(-1))
    assert_close(link.slopes(F[0], X), (Y - F[0]) / X[:, 1:] ** 2)


def test_a_likelihood_sees_the_shape_of_the_data_and_masked_values_do_not_count():
    def likelihood(prediction, sd):
        assert prediction.shape[1:] == (2, 2) and sd.shape[1:] == (1, 1)
        return dist.Normal(prediction, sd)

    assert_close(link_of(likelihood, Y.view(2, 2))(F, X), NORMAL.sum(-1))
    link = link_of(likelihood, np.ma.masked_invalid([[1, np.nan], [4, 3]]))
    assert_close(link(F[..., [0, 2, 3]], X), NORMAL[..., [0, 2, 3]].sum(-1))
    assert link.sample(F[0][:, [0, 2, 3]], X).shape == (3, 3)


@pytest.mark.parametrize("validate", [None, True])
@pytest.mark.parametrize("kind", [dist.Poisson, pyro.distributions.Poisson])
def test_a_prediction_that_the_likelihood_refuses_is_impossible(kind, validate):
    link = link_of(lambda f: kind(f, validate_args=validate))
    values = link(torch.stack([Y, -Y, 2 * Y]), X)
    assert values[1] == -np.inf
    np.testing.assert_allclose(values[::2], stats.poisson.logpmf(Y, [Y, 2 * Y]).sum(-1))
    assert link.refuses(-1 - F[0].abs(), X)
    assert not link_of(lambda f, sd: dist.Normal(f, sd)).refuses(-1 - F[0].abs(), X)
    with pytest.raises(ValueError, match="rate"):  # Torch still checks the user's other code.
        dist.Poisson(-Y)


def test_a_covariance_in_single_precision_serves():
    link = link_of(lambda f: dist.MultivariateNormal(f, torch.eye(4) / 4))
    exact = KnownError(Y, torch.full_like(Y, 0.25))
    assert_close(link(F, X), exact(F, X))
    assert_close(link.chi_square(F[0], X), exact.chi_square(F[0], X), atol=2.5, rtol=0)


def test_a_singular_covariance_is_impossible():
    link = link_of(lambda f, a: dist.MultivariateNormal(f, a[..., None] * COVARIANCE))
    values = link(F[0], X.new_tensor([[1, 1], [0, 1], [1, 1]]))
    assert values[1] == -np.inf
    assert_close(values[::2], KnownError(Y, COVARIANCE)(F[0, ::2], X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": lambda f, theta: dist.Normal(f, theta[..., 2])}, r"batch dimension first"),
        ({"likelihood": lambda f, sd: dist.Normal(f[:, :2], sd)}, r"shape \(13, 2\).*\(13, 4\)"),
        ({"likelihood": lambda f: -(f - Y).square().sum()}, r"returned the shape \(\)"),
        ({"likelihood": lambda f: dist.Normal(f, f.std())}, "alone.*in a batch"),
        ({"likelihood": lambda f: f * np.nan}, "NaN for every"),
        ({"likelihood": lambda f, sd: dist.Normal(f, -sd)}, "scale"),
        ({"likelihood": lambda f: dist.Beta(f, f)}, "support"),
        ({"likelihood": lambda f: stats.norm.logpdf(Y, f)}, "in torch"),
        ({"likelihood": lambda f: stats.norm(f.detach())}, "Return a torch"),
        ({"likelihood": lambda f: dist.Normal(f.detach(), 1.0)}, "no detach"),
        ({"likelihood": lambda f, a, sigma: f}, "no parameter 'sigma'"),
        ({"likelihood": lambda f, sigma: dist.Normal(f, sigma)}, "theta of shape.*any of.*'sd'"),
        ({"likelihood": dist.Normal}, "Pass a function"),
        ({"likelihood": lambda f: -f, "nuisance": ["sigma"]}, "'sigma'.*'sd'"),
        ({"likelihood": lambda f: -f, "nuisance": ["a", "sd"]}, "no parameter"),
        ({"likelihood": lambda f: -f, "nuisance": [2]}, "names"),
        ({"likelihood": lambda f: -f, "noise": 1}, "one of them"),
        ({"nuisance": "sd"}, "likelihood="),
        ({"noise": [1, 2]}, "noise has shape"),
        ({"noise": 0}, "positive"),
        ({"model": lfi.SummaryGP}, "is for Summaries"),
        ({"acquisition": lfi.SummaryVariance}, "is for Summaries"),
        ({"acquisition": qLogExpectedImprovement}, "one objective.*IMIQR"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfi.Study(PRIOR, lfi.Predictions(Y, **options))


def test_masked_data_need_a_term_for_each_value():
    method = lfi.Predictions(
        np.ma.masked_invalid([1, np.nan, 4, 3]),
        likelihood=lambda f: -f.square().sum(-1),
    )
    with pytest.raises(ValueError, match="masked.*no term for each value"):
        lfi.Study(PRIOR, method)
