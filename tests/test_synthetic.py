import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from botorch_lfi import synthetic

COVARIANCE = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, 0.3], [0.0, 0.3, 0.5]])
OBSERVED = np.array([0.5, -1.0, 0.4])
TRUTH = stats.multivariate_normal(np.zeros(3), COVARIANCE)


def estimate(summaries, observed=OBSERVED, estimator=synthetic.plain, shrinkage=0.0, resamples=2):
    value, variance = synthetic.log_likelihood(
        torch.tensor(summaries), torch.tensor(observed), estimator, shrinkage, resamples
    )
    return value.item(), variance.item()


def statistics(summaries):
    centred = summaries - summaries.mean(-2, keepdims=True)
    covariance = centred.swapaxes(-1, -2) @ centred / (summaries.shape[-2] - 1)
    gap = (OBSERVED - summaries.mean(-2))[..., None]
    distance = (gap * np.linalg.solve(covariance, gap)).sum((-1, -2))
    return torch.tensor(distance), torch.tensor(np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("shrinkage", [0.0, 0.3, 1.0])
def test_plain_is_the_fitted_gaussian(shrinkage):
    summaries = TRUTH.rvs(30, random_state=0)
    covariance = np.cov(summaries.T)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
    expected = stats.multivariate_normal.logpdf(OBSERVED, summaries.mean(0), covariance)
    assert estimate(summaries, shrinkage=shrinkage)[0] == pytest.approx(expected)


def test_the_unbiased_estimators_are_unbiased_where_the_plain_one_is_not():
    arguments = (*statistics(TRUTH.rvs((200_000, 12), random_state=0)), 12, 3)
    log_density = TRUTH.logpdf(OBSERVED)
    assert synthetic.unbiased_log_density(*arguments).mean() == pytest.approx(log_density, abs=0.01)
    assert synthetic.unbiased_density(*arguments).exp().mean().log() == pytest.approx(
        log_density, abs=0.01
    )
    assert abs(synthetic.plain(*arguments).mean() - log_density) > 0.05


def test_the_unbiased_density_is_ghurye_and_olkins():
    summaries, (n, p) = TRUTH.rvs(20, random_state=1), (20, 3)
    M, gap = (n - 1) * np.cov(summaries.T), OBSERVED - summaries.mean(0)

    def log_c(nu):
        return -p * nu / 2 * math.log(2) - special.multigammaln(nu / 2, p)

    expected = (
        log_c(n - 2)
        - log_c(n - 1)
        - p / 2 * math.log(2 * math.pi * (1 - 1 / n))
        - (n - p - 2) / 2 * np.linalg.slogdet(M)[1]
        + (n - p - 3) / 2 * np.linalg.slogdet(M - np.outer(gap, gap) / (1 - 1 / n))[1]
    )
    assert estimate(summaries, estimator=synthetic.unbiased_density)[0] == pytest.approx(expected)


def test_a_zero_density_is_censored_and_keeps_falling():
    summaries = TRUTH.rvs(20, random_state=1)
    values = [estimate(summaries, k * OBSERVED, synthetic.unbiased_density) for k in (1, 5, 50)]
    assert np.isfinite(values).all()
    assert values[0][0] > values[1][0] > values[2][0]


def test_the_bootstrap_variance_is_the_variance_over_new_simulations():
    batches = TRUTH.rvs((4000, 100), random_state=0)
    actual = synthetic.plain(*statistics(batches), 100, 3).var()
    bootstrap = np.mean([estimate(batch, resamples=300)[1] for batch in batches[:60]])
    assert bootstrap == pytest.approx(actual, rel=0.25)


def test_constant_collinear_and_tiny_summaries():
    summaries = TRUTH.rvs(40, random_state=0)
    expected = estimate(summaries)[0]
    padded = np.column_stack([summaries, np.full(40, 0.1)])
    assert estimate(padded, np.append(OBSERVED, 0.1))[0] == pytest.approx(expected)
    assert estimate(padded, np.append(OBSERVED, 0.2))[0] < expected - 1000
    assert estimate(summaries * 1e-9, OBSERVED * 1e-9)[0] == pytest.approx(
        expected + 27 * math.log(10)
    )
    assert np.isfinite(estimate(summaries[:, [0, 0, 1]], OBSERVED[[0, 0, 1]])).all()
    assert estimate(np.zeros((10, 2)), np.zeros(2)) == (0, 0)
