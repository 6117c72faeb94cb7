"""The law of the summaries' noise, against densities and posteriors that are known."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.models.summaries.mixtures import Lines, Parts
from botorch_lfi.models.summaries.regression import Regression

SQUARE = [(-1, 1)] * 2


def fitted(simulator, X, observed, prior):
    rng = np.random.default_rng(1)
    model = lfi.SummaryGP(X, np.array([simulator(x, rng) for x in X]), observed, prior=prior)
    return lfi.SummaryPosterior(model.fit(), prior)


def distance(posterior, exact, grid):
    """The total variation between two densities on a grid, given by their logs."""
    ours, exact = posterior.log_prob(grid).softmax(0), torch.tensor(exact).softmax(0)
    return (ours - exact).abs().sum().item() / 2


def square(reach, count=100):
    axis = np.linspace(-reach, reach, count)
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)


def points(n, low, high):
    return np.random.default_rng(0).uniform(low, high, (n, len(low)))


def two_sizes(theta, rng):
    return rng.normal(theta, rng.choice([0.3, 0.03]))


@pytest.fixture(scope="module")
def mixed():
    return fitted(two_sizes, points(300, [-0.8] * 2, [0.8] * 2), [0, 0], SQUARE)


@pytest.fixture(scope="module")
def varying():
    """Three pairs, whose size and correlation are the second and third parameters."""

    def simulator(t, rng):
        covariance = t[1] ** 2 * np.array([[1, t[2]], [t[2], 1]])
        return rng.multivariate_normal([t[0]] * 2, covariance, 3).ravel()

    prior = [(-1, 1), (0.2, 3), (-0.9, 0.9)]
    observed = [0.9, 1.2, -0.8, -0.4, 0.1, 0.4]
    return fitted(simulator, points(500, *np.transpose(prior)), observed, prior)


def test_gaussian_noise_stays_one_gaussian(summary_gp):
    assert not summary_gp.shape.mixed and not summary_gp.variation.varies


@pytest.mark.slow
def test_noise_of_two_sizes(mixed):
    grid = square(0.99, 150)
    exact = np.logaddexp(*(stats.norm.logpdf(grid, 0, sd).sum(1) for sd in (0.3, 0.03)))
    assert distance(mixed, exact, grid) < 0.15  # The best single Gaussian is at 0.48.
    # The likelihood is a density of the data, so it integrates to 1 over a shift.
    assert float(mixed.log_evidence()) == pytest.approx(np.log(1 / 4), abs=0.1)


@pytest.mark.slow
def test_the_error_bars_of_a_mixture_cover_the_truth(mixed):
    low, high = mixed.summary().mean_interval
    assert (low < 0.01).all() and (high > -0.01).all() and (high - low < 0.05).all()


@pytest.mark.slow
def test_noise_along_a_curve():
    def half_circle(theta, rng):
        angle = rng.uniform(-np.pi / 2, np.pi / 2)
        return theta + rng.normal(0.1, 0.01) * np.array([np.cos(angle), np.sin(angle)])

    posterior = fitted(half_circle, points(300, [-0.2, -0.15], [0.05, 0.15]), [0, 0], SQUARE)
    grid = square(0.2)
    radius = np.linalg.norm(grid, axis=1)
    exact = np.where(grid[:, 0] < 0, stats.norm.logpdf(radius, 0.1, 0.01) - np.log(radius), -np.inf)
    assert distance(posterior, exact, grid) < 0.2
    assert stats.kstest(posterior.predictor.residuals().flatten(), "norm").pvalue > 0.01


@pytest.mark.slow
def test_parameters_that_show_only_in_the_noise(varying):
    grid = lfi.quadrature.grid(varying.prior, 24)[0].numpy()
    gaps = varying.model.observed.numpy().reshape(3, 2) - grid[:, :1, None]
    sd, rho = grid[:, 1:2], grid[:, 2:3]
    first = stats.norm.logpdf(gaps[..., 0], 0, sd)
    second = stats.norm.logpdf(gaps[..., 1], rho * gaps[..., 0], sd * np.sqrt(1 - rho**2))
    # The prior is at 0.75.
    assert distance(varying, (first + second).sum(1), grid) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixed", "varying"])
def test_a_law_is_saved_whole(name, request, tmp_path):
    posterior = request.getfixturevalue(name)
    posterior.save(tmp_path / "posterior.json")
    X = posterior.prior.sample(50, seed=0)
    assert_close(lfi.load_posterior(tmp_path / "posterior.json").log_prob(X), posterior.log_prob(X))


def test_a_varying_law_is_a_density_and_has_gradients(varying):
    law, X = varying.predictor.law, varying.prior.sample(1, seed=0)
    Z, log_size = law.standardised(X, torch.eye(6).double()[:, None])
    assert_close(Z[:, 0].slogdet()[1], -6 * log_size[0])
    acquisition = lfi.SummaryVariance(varying.model, varying.prior)
    assert torch.autograd.gradcheck(acquisition, X.clone().requires_grad_(), atol=1e-4)


def test_a_mixture_against_scipy():
    rng = np.random.default_rng(0)
    weights, means = np.array([0.3, 0.7]), rng.normal(size=(2, 3))
    axes, variances = stats.ortho_group.rvs(3, 2, random_state=0), rng.uniform(0.1, 2, (2, 3))
    parts = Parts(*map(torch.tensor, (np.log(weights), means, variances, axes)))
    laws = [
        stats.multivariate_normal(m, (a * (v + 0.2)) @ a.T)
        for m, a, v in zip(means, axes, variances, strict=True)
    ]
    Z = np.concatenate([laws[0].rvs(1500, rng), laws[1].rvs(3500, rng)])
    exact = np.log(sum(w * law.pdf(Z) for w, law in zip(weights, laws, strict=True)))
    Z, blur = torch.tensor(Z), torch.full((5000, 3), 0.2, dtype=torch.float64)
    np.testing.assert_allclose(parts.log_prob(Z, blur), exact)
    scores = parts.normal_scores(Z, blur)
    np.testing.assert_allclose(scores.T.cov(), np.eye(3), atol=0.06)
    assert all(stats.kstest(column, "norm").pvalue > 0.001 for column in scores.T)


def test_mixtures_along_lines_against_scipy():
    rng, axes = np.random.default_rng(0), stats.ortho_group.rvs(3, random_state=0)
    weights = np.array([[0.3, 0.5, 1.0], [0.7, 0.5, 0.0]])
    means, variances = rng.normal(size=(2, 3)), rng.uniform(0.1, 2, (2, 3))
    picks, sds = (rng.random((5000, 3)) > weights[0]).astype(int), np.sqrt(variances + 0.2)
    T = rng.normal(means[picks, range(3)], sds[picks, range(3)])
    exact = np.log((weights * stats.norm.pdf(T[:, None], means, sds)).sum(1)).sum(-1)
    lines = Lines(torch.tensor(weights).log(), *map(torch.tensor, (means, variances, axes)))
    Z, blur = torch.tensor(T @ axes.T), torch.full((5000, 3), 0.2, dtype=torch.float64)
    turn = torch.tensor(stats.ortho_group.rvs(3, random_state=1))
    np.testing.assert_allclose(lines.rotated(turn).log_prob(Z @ turn, blur), exact)
    assert (lines.log_upper_bound(Z, blur) >= lines.log_prob(Z, blur)).all()
    assert all(stats.kstest(z, "norm").pvalue > 0.001 for z in lines.normal_scores(Z, blur).T)


def test_propagation_finds_the_mean_that_brute_force_does():
    """One constant under a wide prior, seen through noise of two sizes."""
    rng, sds = np.random.default_rng(0), torch.tensor([[1.4], [0.14]], dtype=torch.float64)
    values = torch.tensor(0.3 + rng.normal(size=(60, 1)) * rng.choice(sds[:, 0], (60, 1)))

    def log_density(residuals, variances):
        law = torch.distributions.Normal(0, (sds[..., None] ** 2 + variances).sqrt())
        return law.log_prob(residuals).logsumexp(0)

    def score(residuals, variances):
        return -torch.func.grad(lambda e: log_density(e, variances).sum())(residuals)

    ones = torch.ones_like(values[:, 0])
    regression = Regression(torch.linalg.eigh(ones.outer(ones)), ones, ones[:1], ones[:1] / 20)
    found = regression.weights(regression.propagated(values, score)).sum()
    grid = torch.linspace(-1, 1, 2001, dtype=torch.float64)
    exact = (log_density(values - grid, 0).sum(0) - grid**2 / 2).softmax(0) @ grid
    assert abs(found - exact) < 0.005 < abs(values.mean() - exact) / 5


@pytest.mark.slow
def test_a_resumed_run_with_a_mixture_repeats_an_unbroken_one(tmp_path):
    def run(budget, path=None):
        study = lfi.Study(
            [(-1, 1)], lfi.Summaries([0.0], design=lfi.design.Widened()), seed=0, path=path
        )
        return study, study.run(two_sizes, budget, q=8, progress=False)

    whole, posterior = run(104)
    assert posterior.model.shape.mixed
    run(88, tmp_path / "run.jsonl")
    assert_close(run(104, tmp_path / "run.jsonl")[0].X, whole.X)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_does_not_stand_in_for_the_noise(seed):
    """Far runs of a linear simulator are as exact as near ones, which a white kernel would fit."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 2)) * np.repeat([1e4, 1e2, 0.2], 40)[:, None]
    model = lfi.SummaryGP(X, rng.normal(X, 0.1), np.zeros(2)).fit()
    unknown = model.posterior(torch.zeros(1, 2, dtype=torch.float64)).variance.flatten()
    assert (unknown < 0.3 * model.noise_covariance.diagonal()).all()


@pytest.mark.slow
def test_a_tilted_posterior_in_a_vague_prior():
    A = np.array([[1.0, 100.0], [1.0, 101.0], [1.0, 99.0]])
    observed, covariance = A @ [25, 0.6], 0.01 * np.linalg.inv(A.T @ A)
    study = lfi.Study([(-1e4, 1e4), (-100, 100)], lfi.Summaries(observed), seed=0)
    posterior = study.run(lambda t, rng: rng.normal(A @ t, 0.1), 150, q=15, progress=False)
    Z = np.linalg.solve(
        np.linalg.cholesky(covariance), (posterior.sample(2000).numpy() - [25, 0.6]).T
    )
    assert np.abs(Z.mean(1)).max() < 0.4
    np.testing.assert_allclose(np.cov(Z), np.eye(2), atol=0.4)


def test_a_law_that_fits_passes_its_checks(mixed, varying):
    for posterior in (mixed, varying):
        assert posterior.link.route_warnings(posterior) == ()


@pytest.mark.slow
def test_an_edge_in_one_of_many_summaries():
    """With ten summaries, no part can have a covariance of its own."""

    def simulator(theta, rng):
        return np.r_[theta[0] + rng.exponential(0.1), rng.normal(theta[1], 0.3, 9)]

    posterior = fitted(simulator, points(400, [-0.5, -0.4], [0.2, 0.4]), np.zeros(10), SQUARE)
    grid = square(0.6)
    exact = stats.expon.logpdf(-grid[:, 0], 0, 0.1) + stats.norm.logpdf(grid[:, 1], 0, 0.1)
    assert distance(posterior, exact, grid) < 0.17  # The Gaussian of its moments is at 0.31.


@pytest.mark.slow
def test_heavy_tails_in_each_of_several_outputs_get_a_mixture_each():
    rng = np.random.default_rng(0)
    X, slopes = rng.uniform(-1, 1, (400, 1)), np.linspace(0.5, 1.5, 5)
    data = np.array([0.1, 0.0, 1.5, 0.2, 0.1])
    model = lfi.SummaryGP(X, X * slopes + 0.2 * rng.standard_t(2, (400, 5)), data, prior=[(-1, 1)])
    grid = np.linspace(-1, 1, 400)[:, None]
    found = lfi.SummaryPosterior(model.fit(), [(-1, 1)]).log_prob(grid).softmax(0).numpy()
    exact = stats.t.pdf(data, 2, grid * slopes, 0.2).prod(-1)
    assert np.abs(found - exact / exact.sum()).sum() / 2 < 0.12


@pytest.mark.slow
def test_the_error_bars_are_as_wide_as_the_scatter_between_sets_of_runs():
    """The noise's correlations weigh the summaries, so their error moves the posterior."""
    slopes, root = np.linspace(1, 2, 8), np.linalg.cholesky(0.3 + 0.7 * np.eye(8))
    data, grid = 1.5 * (-1) ** np.arange(8), torch.linspace(-3, 3, 300).double()[:, None]
    means, claims = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-3, 3, (120, 1))
        model = lfi.SummaryGP(
            X, X * slopes + rng.normal(size=(120, 8)) @ root.T, data, prior=[(-3, 3)]
        )
        posterior = lfi.SummaryPosterior(model.fit(), [(-3, 3)])
        means.append(posterior.log_prob(grid).softmax(0) @ grid[:, 0])
        claims += [posterior.density_draws.shifts[0].std()] if seed < 3 else []
    assert 0.6 < np.mean(claims) / np.std(means, ddof=1) < 1.8
