"""Long outputs, and outputs whose measurement error is known, against linear regression."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import botorch_lfi as lfi

PRIOR, TRUTH = [(-1, 1)] * 2, np.array([0.3, 0.6])


def line(p):
    return np.column_stack([np.ones(p), np.linspace(-1, 1, p)])


def assert_regression(posterior, A, observed, covariance, shift, ratio):
    precision = A.T @ np.linalg.solve(covariance, A)
    mean = np.linalg.solve(precision, A.T @ np.linalg.solve(covariance, observed))
    Z = (posterior.sample(2000).numpy()[:, :2] - mean) @ np.linalg.cholesky(precision)
    assert np.abs(Z.mean(0)).max() < shift
    np.testing.assert_allclose(Z.std(0), 1, rtol=ratio)


@pytest.mark.slow
def test_a_long_output_needs_no_long_initial_design(tmp_path):
    A = line(200)
    observed = np.random.default_rng(5).normal(A @ TRUTH, 0.3)
    study = lfi.Study(PRIOR, lfi.Summaries(observed, design=lfi.design.Widened()), seed=0)
    posterior = study.run(lambda t, rng: rng.normal(A @ t, 0.3), 172, q=20, progress=False)
    assert_regression(posterior, A, observed, 0.09 * np.eye(200), shift=1.0, ratio=0.45)
    model = posterior.model
    mean = model.warp.inverse(model.posterior(torch.tensor(TRUTH[None])).mean)[0]
    np.testing.assert_allclose(mean.detach(), A @ TRUTH, atol=0.15)
    assert model.noise_covariance.diagonal().mean().item() == pytest.approx(0.09, rel=0.2)
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    assert_close(loaded.log_prob(study.X), posterior.log_prob(study.X))
    with pytest.warns(UserWarning, match="compares with no other"):
        posterior.log_evidence()


@pytest.mark.slow
def test_the_size_of_a_long_outputs_noise_is_inferred():
    rng, prior = np.random.default_rng(0), [(-0.2, 0.2), (0.5, 2)]
    X, observed = rng.uniform(*np.transpose(prior), (200, 2)), rng.normal(0, 1, 300)
    Y = rng.normal(X[:, :1], X[:, 1:], (200, 300))
    model = lfi.SummaryGP(X, Y, observed, prior=prior).fit()
    sds = lfi.SummaryPosterior(model, prior).sample(2000)[:, 1]
    assert sds.mean().item() == pytest.approx(observed.std(), abs=0.04)
    assert sds.std().item() == pytest.approx(observed.std() / 600**0.5, rel=0.4)


@pytest.mark.slow
def test_no_array_grows_with_the_square_of_the_length():
    rng, A = np.random.default_rng(0), line(50_000)
    X = TRUTH + 0.02 * rng.normal(size=(30, 2))
    model = lfi.SummaryGP(X, rng.normal(X @ A.T), rng.normal(A @ TRUTH), prior=PRIOR).fit()
    assert max(values.numel() for values in model.state_dict().values()) < 20 * len(A)
    grid = TRUTH + 0.05 * rng.uniform(-1, 1, (2000, 2))
    weights = lfi.SummaryPosterior(model, PRIOR).log_prob(grid).softmax(0).numpy()
    np.testing.assert_allclose(weights @ grid, TRUTH, atol=0.025)


def test_too_long_an_output_is_refused_before_any_simulation():
    with pytest.raises(ValueError, match="100,001 numbers.*100,000"):
        lfi.Summaries(np.zeros(100_001))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("p", [6, 120])
def test_a_deterministic_simulator_with_a_known_error(p, tmp_path):
    A, lags = line(p), np.abs(np.arange(p)[:, None] - np.arange(p))
    covariance = 0.01 * 0.6**lags
    observed = np.random.default_rng(0).multivariate_normal(A @ TRUTH, covariance)
    study = lfi.Study(PRIOR, lfi.Predictions(observed, noise=covariance), seed=0)
    posterior = study.run(lambda t: A @ t, 60, q=10, progress=False)
    assert_regression(posterior, A, observed, covariance, shift=0.1, ratio=0.07)
    exact = stats.multivariate_normal.logpdf(observed, A @ TRUTH, covariance)
    assert posterior.log_likelihood(TRUTH).item() == pytest.approx(exact, abs=0.02)
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    assert loaded.log_likelihood(TRUTH).item() == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_a_known_error_adds_to_the_simulators_own_noise():
    rng, A = np.random.default_rng(0), line(4)
    X, variances = rng.uniform(-1, 1, (200, 2)), np.array([0.01, 0.02, 0.01, 0.04])
    Y, observed = rng.normal(X @ A.T, 0.1), A @ TRUTH
    model = lfi.SummaryGP(X, Y, observed, prior=PRIOR, noise=variances).fit()
    posterior = lfi.SummaryPosterior(model, PRIOR)
    assert_regression(posterior, A, observed, np.diag(variances + 0.01), shift=0.25, ratio=0.12)


@pytest.mark.slow
def test_data_beyond_a_known_error_are_said_not_to_match():
    rng, A = np.random.default_rng(0), line(30)
    X = rng.uniform(-1, 1, (30, 2))
    model = lfi.SummaryGP(X, X @ A.T, rng.normal(A @ TRUTH, 0.3), prior=PRIOR, noise=0.01).fit()
    failed = [c.name for c in lfi.SummaryPosterior(model, PRIOR).diagnostics() if not c.passed]
    assert "match" in failed


def test_the_error_follows_the_names_and_the_mask_of_the_data():
    def error(observed, noise):
        return lfi.Summaries(observed, noise=noise).model.keywords["noise"].tolist()

    assert error({"a": 0, "b": 0}, {"b": 2, "a": 1}) == [1, 2]
    frame = pd.DataFrame([[2, 0.5], [0.5, 1]], index=["b", "a"], columns=["b", "a"])
    assert error({"a": 0, "b": 0}, frame) == [[1, 0.5], [0.5, 2]]
    masked = np.ma.array([0.0, 0, 0], mask=[0, 1, 0])
    assert error(masked, [1, 2, 3]) == [1, 3]
    assert error(masked, np.diag([1.0, 2, 3])) == [[1, 0], [0, 3]]
    assert error(masked, 4) == [4, 4]


@pytest.mark.parametrize(
    ("noise", "message"),
    [([1, 0], "variance 0"), ([1, 2, 3], r"shape \(3,\)"), ([[1, 0], [0.5, 1]], "symmetric")],
)
def test_a_bad_error_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        lfi.Summaries([0, 0], noise=noise)
