"""Each kind of difficulty that real models bring, on a small model with a known posterior."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.metrics import total_variation
from botorch_lfi.models.contract import Fit
from botorch_lfi.models.schedule import fitted

pytestmark = pytest.mark.slow

RNG = np.random.default_rng


def run(prior, log_likelihood, budget, noise=0, q=5, **options):
    study = lfi.Study(prior, lfi.LogLikelihood(noise), seed=0, **options)
    return study, study.run(log_likelihood, budget, q=q, progress=False)


def test_a_regression_with_an_unknown_noise_scale_under_vague_priors():
    x = RNG(0).uniform(80, 120, 100)
    A, y = np.column_stack([x**0, x]), 25 + 0.6 * x + 3 * RNG(1).normal(size=100)
    prior = {"intercept": stats.norm(0, 1000), "slope": stats.norm(0, 1000), "sd": (0, 1000)}
    _, posterior = run(prior, lambda t: stats.norm.logpdf(y, A @ t[:2], t[2]).sum(), 150)
    # Under flat priors, the variance is inverse gamma and the coefficients are normal given it.
    best, (squares,), *_ = np.linalg.lstsq(A, y)
    sd = np.sqrt(squares / RNG(2).chisquare(97, 20_000))[:, None]
    unit = RNG(3).multivariate_normal([0, 0], np.linalg.inv(A.T @ A), 20_000)
    assert total_variation(posterior.sample(4000), np.hstack([best + sd * unit, sd])) < 0.06


def test_a_correlation_of_0_9999():
    truth = stats.multivariate_normal([1, 2], [[1, 0.9999], [0.9999, 1]])
    _, posterior = run([(-10, 10)] * 2, truth.logpdf, 70)
    axes = np.array([[1, 1], [1, -1]])
    assert total_variation(posterior.sample(4000).numpy() @ axes, truth.rvs(20_000) @ axes) < 0.06


@pytest.mark.parametrize(("noise", "q", "most"), [(0, 1, 0.06), (0, 20, 0.06), (1, 5, 0.12)])
def test_a_posterior_a_ten_thousandth_as_wide_as_the_prior(noise, q, most):
    truth = stats.norm([0.3, -0.6], 2e-4)

    def log_likelihood(theta, rng):
        return truth.logpdf(theta).sum() + noise * rng.normal()

    _, posterior = run([(-1, 1)] * 2, log_likelihood, 60 if q == 1 else 120, noise, q)
    assert total_variation(posterior.sample(4000), truth.rvs((20_000, 2))) < most
    evidence = posterior.log_evidence()
    assert evidence.value == pytest.approx(np.log(1 / 4), abs=0.05 + 3 * evidence.error)
    assert evidence.error < 0.3


def bent(theta):
    return -(theta[0] ** 2) / 2 - 50 * (theta[1] - theta[0] ** 2) ** 2


def test_a_thin_curved_ridge_across_the_prior_is_modelled_in_the_box(tmp_path):
    prior = [(-4, 4), (-2, 12)]
    study, posterior = run(prior, bent, 50)
    assert posterior.model.frame is None
    x, y = posterior.sample(4000).numpy().T
    truth = RNG(0).normal(0, [1, 0.1], (20_000, 2))
    assert total_variation(np.column_stack([x, y - x**2]), truth) < 0.06

    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    torch.testing.assert_close(loaded.log_prob(study.X), posterior.log_prob(study.X))
    run(prior, bent, 40, path=tmp_path / "run.jsonl")
    assert torch.equal(run(prior, bent, 50, path=tmp_path / "run.jsonl")[0].X, study.X)


def test_the_frame_returns_when_the_posterior_proves_too_narrow_for_the_box():
    X = torch.cat(
        [lfi.Prior([(-4, 4)] * 2).sample(20, seed=0), torch.tensor(RNG(0).normal(0, 1e-3, (20, 2)))]
    )
    model = lfi.LogLikelihoodGP(X, -5e5 * X.square().sum(-1), 0, prior=[(-4, 4)] * 2)
    assert not fitted(model, len(X), Fit({}, boxed=True))[1].boxed
    near = torch.tensor([[2e-3, 0]], dtype=torch.float64)
    assert model.eval().posterior(near).mean.item() == pytest.approx(-2, abs=0.01)


def test_a_mode_on_a_bound():
    _, posterior = run([(0, 10), (-10, 10)], lambda t: -200 * t[0] - 50 * (t[1] - 3) ** 2, 70)
    truth = np.column_stack([RNG(0).exponential(1 / 200, 20_000), RNG(1).normal(3, 0.1, 20_000)])
    assert total_variation(posterior.sample(4000), truth) < 0.06


def test_two_narrow_modes_keep_their_weights():
    modes = stats.norm([[-3, 2], [4, -1]], [[0.05], [0.02]])

    def log_likelihood(theta):
        return np.logaddexp.reduce(modes.logpdf(theta).sum(-1) + np.log([0.7, 0.3]))

    draws = run([(-8, 8)] * 2, log_likelihood, 150)[1].sample(4000)
    right = draws[draws[:, 0] > 0]
    assert len(right) / 4000 == pytest.approx(0.3, abs=0.05)
    assert right.std(0).tolist() == pytest.approx([0.02, 0.02], rel=0.15)


@pytest.mark.parametrize("elsewhere", [-1e100, -np.inf, np.nan])
def test_a_prior_that_is_nearly_all_hopeless_is_searched_from_a_good_point(elsewhere):
    truth = stats.norm([3, 3], 0.05)

    def log_likelihood(theta):
        return truth.logpdf(theta).sum() if np.abs(theta - 3).max() < 0.5 else elsewhere

    study = lfi.Study([(-10, 10)] * 2, lfi.LogLikelihood(0), seed=0)
    study.tell([[3.4, 2.7]], [log_likelihood(np.array([3.4, 2.7]))])
    draws = study.run(log_likelihood, 80, progress=False).sample(4000)
    assert total_variation(draws, truth.rvs((20_000, 2))) < 0.06


def test_hopeless_values_leave_the_fit_near_the_mode_as_it_was():
    X, far = torch.randn(40, 2).double(), 1e3 * torch.randn(20, 2).double()
    Y, cliffs = -X.square().sum(-1) / 2 + X[:, 0].sin(), -torch.logspace(8, 100, 20).double()
    cliffs, prior = cliffs.clamp_min(-1e100), [(-1e4, 1e4)] * 2
    plain = lfi.LogLikelihoodGP(X, Y, 0, prior=prior).fit()
    marred = lfi.LogLikelihoodGP(torch.cat([X, far]), torch.cat([Y, cliffs]), 0, prior=prior).fit()
    torch.testing.assert_close(
        marred.posterior(X / 2).mean, plain.posterior(X / 2).mean, atol=1e-3, rtol=0
    )
    assert lfi.LogLikelihoodPosterior(marred, prior).sample(2000).abs().max() < 6


def test_a_run_that_climbs_and_restarts_resumes_as_an_unbroken_one(path):
    def log_likelihood(theta):
        return -1e3 * np.log1p(np.square(theta - 1).sum())

    def study(path):
        return lfi.Study([(-50, 50)] * 2, lfi.LogLikelihood(0), seed=1, path=path, start=[9, 9])

    unbroken = study(None)
    unbroken.run(log_likelihood, 70, progress=False)
    for _ in range(14):
        resumed = study(path)
        X = resumed.ask(5)
        resumed.tell(X, [log_likelihood(x) for x in X.numpy()])
    assert '"restarts":[{"ids"' in path.read_text()
    assert torch.equal(resumed.X, unbroken.X)


def test_a_tolerance_does_not_stop_a_climb():
    truth = stats.norm([300, -200, 100], 1e-3)
    study = lfi.Study([(-1e3, 1e3)] * 3, lfi.LogLikelihood(0), seed=0)
    posterior = study.run(lambda t: truth.logpdf(t).sum(), 150, tolerance=0.3, progress=False)
    assert len(study.X) < 150
    assert total_variation(posterior.sample(4000), truth.rvs((20_000, 3))) < 0.1
