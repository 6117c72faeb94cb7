"""Whole runs, against closed forms and grids."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

import botorch_lfi as lfi

pytestmark = pytest.mark.filterwarnings("error")

T, RNG = np.linspace(0.2, 3, 8), np.random.default_rng(0)
LAGS = abs(np.arange(8) - np.arange(8)[:, None])
RATE, OTHER = {"rate": (0.1, 2)}, {"other": (0, 1)}


def curve(X):
    return np.exp(-X[..., :1] * T)


def run(prior, method, simulator, budget=14, q=4, **options):
    study = lfi.Study(prior, method, seed=0, **options)
    return study.run(simulator, budget, q=q, progress=False)


def autoregressive(y, f, X):
    steps = (y - f)[:, 1:] - X[:, 1:] * (y - f)[:, :-1]
    first = stats.norm.logpdf(y[0], f[:, :1], 0.1)
    return np.hstack([first, stats.norm.logpdf(steps, 0, 0.1 * np.sqrt(1 - X[:, 1:] ** 2))])


TRUE = curve(np.array([0.7]))
NOISY = RNG.normal(TRUE, 0.1)
# The data, the likelihood, and the same from SciPy.
LAWS = {
    "poisson": (
        RNG.poisson(20 * TRUE),
        lambda f: dist.Poisson(20 * f),
        lambda y, f, X: stats.poisson.logpmf(y, 20 * f),
    ),
    "binomial": (
        RNG.binomial(15, TRUE),
        lambda f: dist.Binomial(15, f),
        lambda y, f, X: stats.binom.logpmf(y, 15, f),
    ),
    "laplace": (
        NOISY,
        lambda f: dist.Laplace(f, 0.1),
        lambda y, f, X: stats.laplace.logpdf(y, f, 0.1),
    ),
    "uniform": (
        RNG.uniform(TRUE - 0.15, TRUE + 0.15),
        lambda f: dist.Uniform(f - 0.2, f + 0.2),
        lambda y, f, X: stats.uniform.logpdf(y, f - 0.2, 0.4),
    ),
    "lognormal of unknown scale": (
        TRUE * RNG.lognormal(0, 0.3, 8),
        lambda f, other: dist.LogNormal(f.log(), other),
        lambda y, f, X: stats.lognorm.logpdf(y, X[:, 1:], scale=f),
    ),
    "student with an offset": (
        NOISY + 0.4,
        lambda f, theta: dist.StudentT(3.0, f + theta[..., 1:], 0.1),
        lambda y, f, X: stats.t.logpdf(y, 3, f + X[:, 1:], 0.1),
    ),
    "autoregressive": (
        NOISY,
        lambda f, other: dist.MultivariateNormal(f, 0.01 * other[..., None] ** torch.tensor(LAGS)),
        autoregressive,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_likelihood_gives_the_posterior_of_a_grid(name, assert_matches):
    (y, likelihood, exact), other = LAWS[name], OTHER if list(LAWS).index(name) > 3 else {}
    method = lfi.Predictions(y, likelihood=likelihood, nuisance=list(other))
    posterior = run(RATE | other, method, lambda rate: np.exp(-rate * T))
    assert_matches(posterior, lambda X: exact(y, curve(X), X).sum(-1), size=70 if other else 400)


@pytest.mark.slow
def test_a_linear_gaussian_posterior_and_its_evidence(linear_summaries):
    case, prior = linear_summaries, [dist.Normal(0.0, 1.0)] * 2
    method = lfi.Predictions(case.observed, noise=case.noise)
    posterior = run(prior, method, lambda theta: case.A @ theta, 32, q=8)
    marginal = case.A @ case.A.T + case.noise
    gain, draws = case.A.T @ np.linalg.inv(marginal), posterior.sample(4000)
    np.testing.assert_allclose(draws.mean(0), gain @ case.observed, atol=0.015)
    np.testing.assert_allclose(draws.T.cov(), np.eye(2) - gain @ case.A, atol=0.005)
    exact = stats.multivariate_normal.logpdf(case.observed, cov=marginal)
    assert posterior.log_evidence().value == pytest.approx(exact, abs=0.05)
    assert posterior.verdict.grade == "reliable"
    np.testing.assert_allclose(
        posterior.predict(draws[:5]), draws[:5].numpy() @ case.A.T, atol=0.01
    )
    with pytest.raises(ValueError, match="noise="):
        posterior.error_level()


@pytest.mark.slow
def test_an_unknown_error_level_is_that_of_a_regression():
    y = np.random.default_rng(1).normal(0.7 * T, 0.2)
    posterior = run({"slope": (-3, 3)}, lfi.Predictions(y), lambda theta: theta * T)
    slope = T @ y / (T @ T)
    squares, levels = ((y - slope * T) ** 2).sum(), [0.1, 0.5, 0.9]
    exact = stats.t.ppf(levels, 7, slope, (squares / 7 / (T @ T)) ** 0.5)
    np.testing.assert_allclose(np.quantile(posterior.sample(4000), levels), exact, atol=0.005)
    exact, found = (squares / stats.chi2.isf(levels, 7)) ** 0.5, posterior.error_level(seed=0)
    np.testing.assert_allclose(np.quantile(found, levels), exact, rtol=0.04)
    assert torch.equal(found, posterior.error_level(seed=0))
    assert "error's standard deviation" in str(posterior.summary())
    with pytest.warns(UserWarning, match="improper prior"):
        posterior.log_evidence()


FORMS = {
    "one number": (lambda y: y[3], [3]),
    "a matrix": (lambda y: y.reshape(2, 4), range(8)),
    "a dict": (lambda y: {"early": y[:3], "late": y[3:]}, range(8)),
    "masked": (lambda y: np.ma.masked_where((np.arange(8) < 2) & (y is NOISY), y), range(2, 8)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_data_of_any_form_with_a_fixed_parameter(name, assert_matches, tmp_path):
    def likelihood(prediction, sd):
        return dist.Normal(prediction, sd)

    form, kept = FORMS[name]
    method = lfi.Predictions(form(NOISY), likelihood=likelihood, nuisance="sd")
    study = lfi.Study({"sd": 0.1, **RATE}, method, seed=0)
    X = np.linspace(0.1, 2, 10)[:, None]
    study.tell(X, [form(y) for y in curve(X)])
    study.posterior().save(path := tmp_path / "posterior.json")
    for posterior in (study.posterior(), lfi.load_posterior(path, likelihood=likelihood)):
        assert_matches(
            posterior, lambda X: stats.norm.logpdf(NOISY, curve(X), 0.1)[:, kept].sum(-1)
        )
        predicted = posterior.predict([[0.7]])[0]
        assert predicted.shape == method.shape
        np.testing.assert_allclose(
            predicted.flatten(), TRUE if predicted.ndim else TRUE[kept], atol=0.01
        )


@pytest.mark.slow
def test_a_side_mode_is_found_from_a_start_in_the_other(assert_matches):
    def simulator(X):
        return np.stack([X[..., 0] ** 2, np.cos(X[..., 0]) + 0.02 * X[..., 0]], -1)

    y = simulator(np.array([2.0]))
    posterior = run([(-3, 4)], lfi.Predictions(y, noise=[0.09, 0.01]), simulator, 30, start=[2.0])
    exact = stats.norm(y, [0.3, 0.1])
    assert_matches(posterior, lambda X: exact.logpdf(simulator(X)).sum(-1), 0.05, 500)


@pytest.mark.slow
def test_outputs_that_span_decades(assert_matches):
    def growth(X):
        return np.exp(X[..., :1] + 4 * X[..., 1:] * T)

    y = growth(np.array([0.0, 1.5])) * np.random.default_rng(0).lognormal(0, 0.5, 8)
    method = lfi.Predictions(y, likelihood=lambda f: dist.LogNormal(f.log(), 0.5))
    posterior = run([(-3, 3), (0, 3)], method, growth, 20, q=6)
    assert_matches(
        posterior, lambda X: stats.lognorm.logpdf(y, 0.5, scale=growth(X)).sum(-1), size=150
    )


@pytest.mark.slow
def test_runs_that_fail_or_explode_leave_the_posterior_alone(assert_matches):
    def simulator(theta):
        if theta[0] > 1.7:
            raise ArithmeticError("stiff")
        if theta[0] < 0.3:
            return np.where(T < 1, curve(theta), np.nan)
        spoilt = np.inf if theta[0] > 1.4 else 1e200
        return np.where((T < 3) | (theta[0] < 1.2), curve(theta), spoilt)

    study = lfi.Study(RATE, lfi.Predictions(NOISY, noise=0.003), seed=0)
    X = np.array([[0.15], [1.3], [1.5]])
    study.tell(X, [simulator(x) for x in X])
    posterior = study.run(simulator, 26, progress=False)
    assert len({failure.cause for failure in study.failures}) == 2
    exact = stats.norm(NOISY, 0.003**0.5)
    assert_matches(posterior, lambda X: exact.logpdf(curve(X)).sum(-1), size=400)


@pytest.mark.slow
def test_ten_thousand_outputs(assert_matches):
    def simulator(X):
        return special.expit(X[..., :1] * np.linspace(-3, 3, 10_000))

    y = np.random.default_rng(0).normal(simulator(np.array([1.0])), 2)
    study = lfi.Study([(0.2, 3)], lfi.Predictions(y, noise=4), seed=0)
    study.tell(X := np.linspace(0.2, 3, 12)[:, None], simulator(X))
    assert_matches(study.posterior(), lambda X: -((y - simulator(X)) ** 2).sum(-1) / 8, size=100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "likelihood", "message"),
    [
        (lambda theta, rng: rng.normal(curve(theta), 0.05), None, "simulator is noisy:"),
        (lambda theta: curve(theta) + theta[1], None, r"uses a nuisance parameter \(other\)"),
        (lambda theta: curve(theta) + 2, lambda f: dist.Normal(f, 0.1), "does not fit"),
        (lambda theta: TRUE, None, "same outputs.*start="),
        (lambda theta: -curve(theta), lambda f: dist.Normal(f.log(), 0.1), "0 or NaN at every run"),
    ],
)
def test_it_says_when_the_simulator_is_not_as_described(simulator, likelihood, message):
    likelihood = likelihood or (lambda f, other: dist.Normal(f, other / 3))
    method = lfi.Predictions(NOISY, likelihood=likelihood, nuisance=["other"])
    with pytest.warns(UserWarning, match=f"unreliable.*{message}"):
        run(RATE | OTHER, method, simulator, 14, q=3)


@pytest.mark.slow
def test_it_says_when_it_cannot_check_the_fit(assert_matches):
    method = lfi.Predictions(NOISY, likelihood=lambda f: -50 * (f - f.new_tensor(NOISY)) ** 2)
    posterior = run(RATE, method, curve, 10)
    assert_matches(posterior, lambda X: stats.norm.logpdf(NOISY, curve(X), 0.1).sum(-1))
    assert "fit to them is not checked" in str(posterior.summary())
