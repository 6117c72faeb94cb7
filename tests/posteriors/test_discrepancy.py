from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.thresholds import Gaussian, MinimumMean, Quantile, ShareOfRange

PRIOR = lfi.Prior([Normal(0.0, 2.0), (0, 8)])
X = torch.tensor([[0.2, 4.1], [1.0, 3.3], [0.1, 4.5]], dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.7, Gaussian(0.5, 0.3)], ids=str)
@pytest.mark.parametrize("treatment", [lfi.gp.MAP(), lfi.gp.CCD()], ids=str)
def test_every_pointwise_formula_against_sampling(threshold, treatment, distances, bounds):
    model = lfi.DiscrepancyGP(*distances, bounds=bounds, warp=None, hyperparameters=treatment).fit()
    posterior = lfi.DiscrepancyPosterior(model, PRIOR, threshold)
    belief = posterior.predictor.at(X)
    h = torch.multinomial(posterior.predictor.log_weights.exp(), 600_000, replacement=True)
    f, noise = torch.normal(belief.mean[h], belief.variance[h].sqrt()), belief.noise[h]
    if threshold == 0.7:
        chance = stats.norm.cdf(0.7, f, noise.sqrt())
    else:
        chance = stats.norm.pdf(0.5, f, (noise + 0.09).sqrt())
    chance, acceptance = torch.tensor(chance), posterior.link.acceptance
    assert_close(posterior.log_likelihood(X).exp(), chance.mean(0), rtol=0.01, atol=0)
    squares = (chance - chance.mean(0)).square()
    error = squares.std(0) / len(squares) ** 0.5
    assert (error < 0.03 * squares.mean(0)).all()
    assert ((acceptance.log_total_variance(belief).exp() - squares.mean(0)).abs() < 4 * error).all()
    median = posterior.replaced(link=replace(posterior.link, estimate="median")).log_likelihood
    assert_close(median(X).exp(), chance.median(0).values, rtol=0.015, atol=0)
    for level in (0.2, 0.9):
        quantile = chance.quantile(level, dim=0)
        assert_close(acceptance.log_quantile(belief, level).exp(), quantile, rtol=0.03, atol=0)
        below = acceptance.cdf(belief, acceptance.to_height(quantile.log()))
        below = posterior.predictor.log_weights.exp() @ below
        assert_close(below, torch.full_like(quantile, level), rtol=0, atol=0.005)
    assert torch.autograd.gradcheck(median, X.clone().requires_grad_(), atol=1e-3)


def test_equations_9_and_10_against_scipy(stock_gp):
    latent = stock_gp.posterior(X)
    m, v = latent.mean.detach().numpy()[:, 0], latent.variance.detach().numpy()[:, 0]
    noise = stock_gp.posterior(X, observation_noise=True).variance.detach().numpy()[:, 0] - v
    h, prior = (-0.5 - m) / np.sqrt(noise + v), PRIOR.log_prob(X).exp().numpy()
    owen = special.owens_t(h, np.sqrt(noise / (noise + 2 * v)))
    posterior = lfi.DiscrepancyPosterior(stock_gp, PRIOR, threshold=-0.5)
    np.testing.assert_allclose(posterior.log_prob(X).exp(), prior * special.ndtr(h), rtol=1e-6)
    found = posterior.link.acceptance.log_total_variance(posterior.predictor.at(X)).exp()
    np.testing.assert_allclose(found, special.ndtr(h) * special.ndtr(-h) - 2 * owen, rtol=1e-5)


def test_thresholds_are_in_the_users_units(distances, bounds):
    model = lfi.DiscrepancyGP(*distances, bounds=bounds, warp=lfi.gp.Power([0])).fit()
    Y, grid = distances[1].numpy(), lfi.quadrature.grid(bounds, 200)[0]
    cases = [
        (0.25, 0.25),
        (None, np.quantile(Y, 0.01)),
        (Quantile(0.2), np.quantile(Y, 0.2)),
        (ShareOfRange(), Y.min() + 0.05 * np.ptp(Y)),
        (MinimumMean(), model.predictor().mean(grid).min().exp().item()),
    ]
    for threshold, expected in cases:
        assert lfi.DiscrepancyPosterior(model, bounds, threshold).threshold == pytest.approx(
            expected, rel=2e-3
        )


def test_bad_thresholds_are_refused(discrepancy_gp):
    with pytest.raises(TypeError, match="'min'.*Quantile"):
        lfi.DiscrepancyPosterior(discrepancy_gp, PRIOR, "min")
    with pytest.raises(ValueError, match="threshold=nan"):
        lfi.Discrepancy(threshold=np.nan)
    with pytest.raises(ValueError, match="level=5"):
        Quantile(5)
