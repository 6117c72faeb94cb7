"""Many parameters, and the emulator's own errors in the likelihood."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.measurement.laws import KnownError, UnknownError
from botorch_lfi.models.multioutput.kernels import ActiveKernel


def normal(d):
    lags = (torch.arange(d)[:, None] - torch.arange(d)).abs()
    return D.MultivariateNormal(torch.zeros(d).double(), 0.8 ** lags.double())


@pytest.fixture(scope="module")
def field():
    """60 cells, of which four averages are measured through a bend. The posterior is Gaussian."""
    law, A = normal(60), np.kron(np.eye(12), np.full(5, 0.2))[[1, 4, 6, 10]]
    y, C = np.array([0.8, -0.5, 0.3, 1.0]), law.covariance_matrix.numpy()
    gain = C @ A.T @ np.linalg.inv(A @ C @ A.T + 0.05**2 * np.eye(4))
    method = lfi.Predictions(np.sinh(y), noise=(0.05 * np.cosh(y)) ** 2)
    study = lfi.Study({"log_k": law, "rain": (0, 1)}, method, seed=0)
    posterior = study.run(lambda log_k, rain: np.sinh(A @ log_k), 240, q=40, progress=False)
    sd = np.sqrt(np.diag(C - gain @ A @ C))
    return SimpleNamespace(study=study, posterior=posterior, A=A, mean=gain @ y, sd=sd)


@pytest.mark.slow
class TestAField:
    def test_its_posterior_is_right_and_reliable(self, field):
        X = field.posterior.sample(4000).numpy()
        assert np.abs((X[:, :60].mean(0) - field.mean) / field.sd).max() < 0.15
        assert X[:, :60].std(0) == pytest.approx(field.sd, rel=0.1)
        assert (X[:, :60] @ field.A.T).std(0) == pytest.approx(np.full(4, 0.05), rel=0.2)
        assert stats.kstest(X[:, 60], "uniform").statistic < 0.06
        assert field.posterior.verdict.grade == "reliable"

    def test_its_summary_leads_with_what_the_data_inform(self, field):
        summary = field.posterior.summary()
        lines, measured = str(summary).splitlines(), np.flatnonzero(field.A.any(0))
        assert summary.informed.directions == 4 and "in 4 directions" in lines[1]
        assert summary.informed.ratios[:60].numpy() == pytest.approx(field.sd, rel=0.1)
        assert lines[3].startswith("rain") and len(lines) < 20
        assert set(summary.informed.order[1:12]) <= {f"log_k[{j}]" for j in measured}
        assert len(str(summary.in_full()).splitlines()) > 61

    def test_its_plots_and_exports_are_small(self, field):
        assert len(field.posterior.plot({"log_k": field.mean}).axes) == 36
        assert len(lfi.plots.convergence(field.study).axes) == 9
        assert len(lfi.plots.calibration(field.posterior).axes) == 8
        plt.close("all")
        assert field.posterior.to_arviz(chains=4).posterior["log_k"].shape == (4, 1002, 60)

    def test_it_is_saved(self, field, tmp_path):
        field.posterior.save(tmp_path / "field.json")
        X, opened = field.study.X[-20:] * 0.99, lfi.load_posterior(tmp_path / "field.json")
        assert_close(opened.log_prob(X), field.posterior.log_prob(X))


@pytest.mark.slow
def test_too_few_runs_for_a_field_are_not_reliable():
    A = np.random.default_rng(0).normal(size=(20, 60)) / 8
    study = lfi.Study(normal(60), lfi.Predictions(np.ones(20), noise=0.02**2), seed=0)
    posterior = study.run(lambda x: np.sinh(A @ x), 80, q=40, progress=False)
    assert posterior.verdict.grade != "reliable"


def test_only_predictions_takes_over_50_parameters_and_up_to_1000():
    with pytest.raises(ValueError, match="limit of 50.*Predictions takes 1,000"):
        lfi.Study([(0, 1)] * 51, lfi.LogLikelihood())
    with pytest.raises(ValueError, match="1,001 parameters"):
        lfi.Prior({"x": D.Normal(torch.zeros(1000), 1.0), "y": (0, 1)})


def test_the_metric_is_the_fourth_root_of_the_slopes_where_the_prior_is_white():
    kernel, root = ActiveKernel(20), normal(20).scale_tril
    slopes, gaps = torch.randn(40, 20).double(), torch.randn(30, 20).double()
    kernel.orient(root, gaps, slopes)
    square, outer = (
        root.T @ kernel.metric @ kernel.metric.T @ root,
        root.T @ slopes.T @ slopes @ root,
    )
    assert_close(
        square @ square / (square @ square).trace(), outer / outer.trace(), atol=1e-5, rtol=0
    )
    x = torch.randn(4, 20).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: kernel(x, gaps[:3]).to_dense(), x)
    assert_close(kernel(x, diag=True), kernel(x).to_dense().diagonal())


@pytest.mark.parametrize("error", [torch.tensor([1.0, 2.0, 3.0]), normal(3).covariance_matrix])
def test_the_emulators_errors_add_to_gaussian_ones(error):
    y, f, misses = torch.randn(3).double(), torch.randn(4, 3).double(), torch.randn(9, 3).double()
    widened, _ = KnownError(y, error.double()).widened(misses, None, None)
    total = (error.diag() if error.ndim == 1 else error) + misses.T @ misses
    assert_close(widened(f, None), torch.tensor(stats.multivariate_normal(y, total).logpdf(f)))


@pytest.mark.parametrize("known", [True, False])
def test_a_few_misses_of_many_outputs_give_their_variance_in_each_direction(known):
    y, ones = torch.randn(2000).double(), torch.ones(2000).double()
    law, f = KnownError(y, ones) if known else UnknownError(y), torch.randn(2, 2000).double() / 3
    widened, _ = law.widened(0.5 * torch.randn(20, 2000).double() / 20**0.5, ones, law(f, None)[0])
    assert (law(f, None).diff() / widened(f, None).diff()).item() == pytest.approx(1.25, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "known"), [(25, True), (400, False)])
def test_a_solvers_jitter_is_smoothed_over(size, known):
    times = np.linspace(0, 2, size)
    data = np.random.default_rng(1).normal(np.sin(1.5 * times + 0.4), 0.1)

    def solver(speed, phase):
        jitter = np.random.default_rng(np.array([speed, phase]).view(np.uint64)).normal(size=size)
        return np.sin(speed * times + phase) + 0.05 * jitter

    method = lfi.Predictions(data, noise=0.01 if known else None)
    studies = (lfi.Study({"speed": (1, 2), "phase": (0, 1)}, method, seed=k) for k in range(3))
    sds = [each.run(solver, 100, q=10, progress=False).sample(4000).std(0) for each in studies]
    slopes = np.cos(1.5 * times + 0.4)[:, None] * np.c_[times, np.ones(size)] / 0.1
    ratios = np.median(sds, 0) / np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert (ratios > 0.8).all() and (ratios < 1.4).all()


@pytest.mark.slow
def test_a_likelihood_may_read_its_parameters_through_numpy():
    def likelihood(prediction, sd):
        return D.Normal(prediction, torch.tensor(np.abs(sd.numpy())))

    prior = lfi.Prior({"x": normal(14), "sd": (0.9, 1.1)})
    study = lfi.Study(prior, lfi.Predictions([2.0], likelihood=likelihood, nuisance="sd"), seed=0)
    study.tell(X := prior.sample(40, seed=0), X[:, :1])
    assert study.posterior().sample(1000)[:, 0].mean().item() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_left_out_errors_are_true_with_fewer_runs_than_parameters():
    rng, cells = np.random.default_rng(0), np.linspace(0, 1, 150)
    law = stats.multivariate_normal(np.zeros(150), np.exp(-abs(cells[:, None] - cells) / 0.1) / 4)
    X = law.rvs(260, random_state=rng)
    Y = np.log(np.exp(X).reshape(260, 10, 15).mean(-1))
    model = lfi.PredictionGP(X[:60], Y[:60], Y[-1], {"field": law}, noise=0.01).fit()
    emulator = model.predictor()
    errors = emulator.predict(torch.tensor(X[60:])) - torch.tensor(Y[60:])
    assert 0.5 < emulator.misses.norm() / errors.norm(dim=-1).median() < 2


@pytest.mark.slow
def test_runs_that_fit_badly_do_not_test_the_forecasts_though_their_prior_is_high():
    prior = lfi.Prior(normal(150))
    X = prior.sample(60, seed=0)
    model = lfi.PredictionGP(X, X[:, :1], [1.0], prior, noise=0.1**2).fit()
    posterior = lfi.PredictionPosterior(model, prior)
    new = torch.cat([posterior.particles.X[:20], torch.zeros_like(X[:1])])
    Y = posterior.predict(new)
    Y[-1] -= 0.2  # Said to be 10 errors from the data, and found to be 12.
    errors, _ = posterior.link.forecast_errors(posterior, posterior, new, Y, None)
    assert len(errors) >= 15 and errors.abs().max() < 0.01


@pytest.mark.slow
def test_the_mode_of_a_smooth_field_is_that_of_the_linear_model():
    r = (torch.arange(120)[:, None] - torch.arange(120)).double().abs() / 30
    C = (1 + r) * (-r).exp()
    prior = lfi.Prior(D.MultivariateNormal(0 * r[0], C))
    X, y = prior.sample(260, seed=0), torch.tensor([1.0, -0.5, 0.3]).double()
    model = lfi.PredictionGP(X, X[:, ::40], y, prior, noise=0.01).fit()
    exact = C[:, ::40] @ torch.linalg.solve(C[::40, ::40] + 0.01 * torch.eye(3), y)
    assert_close(lfi.PredictionPosterior(model, prior).mode(), exact, atol=0.02, rtol=0)
