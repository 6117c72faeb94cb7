import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import stats
from torch.testing import assert_close

import botorch_lfi as lfi


def moments(model, prior):
    X = lfi.quadrature.grid(prior, 120)[0]
    weights = lfi.SummaryPosterior(model, prior).log_prob(X).softmax(0)
    return (weights @ X).numpy(), (weights @ (X - weights @ X) ** 2).sqrt().numpy()


@pytest.mark.slow
def test_a_linear_gaussian_model_is_recovered(summary_gp, linear_summaries):
    case = linear_summaries
    found = []
    for _ in range(6):
        Y = case.X @ case.A.T + np.random.multivariate_normal(np.zeros(3), case.noise, 250)
        found.append(moments(lfi.SummaryGP(case.X, Y, case.observed).fit(), case.prior))
    means, sds = np.transpose(found, (1, 0, 2))
    assert (abs(means - case.mean) < 0.35 * case.sd).all()
    np.testing.assert_allclose(sds.mean(0), case.sd, rtol=0.08)
    slope = summary_gp.warp.log_slope(torch.tensor(case.observed)).exp().detach()
    np.testing.assert_allclose(
        summary_gp.noise_covariance / slope.outer(slope), case.noise, atol=0.02
    )
    exact = stats.multivariate_normal.logpdf(case.observed, case.A @ case.mean, case.noise)
    posterior = lfi.SummaryPosterior(summary_gp, case.prior)
    assert posterior.log_likelihood(case.mean).item() == pytest.approx(exact, abs=0.3)


@torch.no_grad()
def test_predictions_against_the_dense_kronecker_gp(linear_summaries):
    X, Y = torch.tensor(linear_summaries.X[:40]), torch.tensor(linear_summaries.Y[:40])
    model, new = lfi.SummaryGP(X, Y).fit(), X[:2] + 0.3
    noise = model.noise_covariance
    signal = model.signal * noise[0, 0] / model.noise[0, 0]
    U, kernel = model.box.transform(torch.cat([X, new])), model.covar_module
    smooth = (-((U[:, None] - U) / kernel.lengthscale).square().sum(-1) / 2).exp()
    linear = (2 * kernel.log_trend).exp() * (1 + (2 * U - 1) @ (2 * U - 1).T)
    K = torch.kron(smooth + linear, signal.contiguous())
    precision = (K[:120, :120] + torch.kron(torch.eye(40), noise)).inverse()
    centred, posterior = (model.warp(Y) - model.centre).flatten(), model.posterior(new)
    assert_close(
        posterior.mean,
        model.centre + (K[120:, :120] @ precision @ centred).view(2, 3),
        atol=1e-5,
        rtol=0,
    )
    covariance = K[120:, 120:] - K[120:, :120] @ precision @ K[:120, 120:]
    assert_close(posterior.distribution.covariance_matrix, covariance, atol=1e-5, rtol=1e-3)
    held_out = (precision @ centred).view(40, 3) @ noise
    assert (
        np.corrcoef(held_out.norm(dim=-1), model.predictor().residuals().norm(dim=-1))[0, 1] > 0.5
    )


def test_the_posterior_has_botorchs_shapes(summary_gp):
    posterior = summary_gp.posterior(torch.rand(4, 5, 2), observation_noise=True)
    assert posterior.rsample(torch.Size([7])).shape == (7, 4, 5, 3)
    assert summary_gp.posterior(torch.rand(5, 2), output_indices=[1]).variance.shape == (5, 1)


def test_constant_collinear_and_repeated_summaries_change_nothing(summary_gp, linear_summaries):
    case = linear_summaries

    def padded(Y):
        return np.column_stack([Y, 0 * Y[:, 0] + 7, Y[:, 0] - 2 * Y[:, 1], np.exp(Y[:, 2])])

    model = lfi.SummaryGP(
        case.X, padded(case.Y), padded(case.observed[None]), prior=case.prior
    ).fit()
    np.testing.assert_allclose(
        moments(model, case.prior), moments(summary_gp, case.prior), atol=0.005
    )
    assert model.warp.inverse(model.posterior(torch.zeros(1, 2)).mean)[
        0, 3
    ].item() == pytest.approx(7)


@pytest.mark.slow
def test_skewed_summaries_in_wild_units_and_an_explosion_change_little(
    summary_gp, linear_summaries
):
    case = linear_summaries
    Y, observed = (np.exp(2 * y) * [1e-8, 1, 1e9] for y in (case.Y, case.observed))
    Y[np.abs(case.X).sum(1).argmax()] = 1e200
    mean, sd = moments(lfi.SummaryGP(case.X, Y, observed, prior=case.prior).fit(), case.prior)
    plain_mean, plain_sd = moments(summary_gp, case.prior)
    assert (abs(mean - plain_mean) < 0.2 * case.sd).all()
    np.testing.assert_allclose(sd, plain_sd, rtol=0.1)


@pytest.mark.slow
def test_counts_give_the_poisson_posterior():
    study = lfi.Study({"log_rate": (-2, 8)}, lfi.Summaries([12, 9, 16]), seed=0)
    posterior = study.run(lambda t, rng: rng.poisson(np.exp(t), 3), 200, q=20, progress=False)
    draws, exact = posterior.sample(4000), stats.loggamma(37, loc=-np.log(3))
    assert draws.mean().item() == pytest.approx(exact.mean(), abs=0.3 * exact.std())
    assert draws.std().item() == pytest.approx(exact.std(), rel=0.2)


@pytest.mark.slow
def test_few_simulations_give_a_wide_posterior_not_a_wrong_one(linear_summaries):
    case, scores = linear_summaries, []
    for rows in np.split(np.arange(120), 10):
        model = lfi.SummaryGP(case.X[rows], case.Y[rows], case.observed, prior=case.prior).fit()
        mean, sd = moments(model, case.prior)
        scores.append([(mean - case.mean) / sd, sd / case.sd])
    errors, widths = np.transpose(scores, (1, 0, 2))
    assert np.abs(errors).max() < 2 and widths.mean() > 1.15


@pytest.mark.slow
def test_the_design_keeps_both_modes():
    study = lfi.Study([(-3, 3)], lfi.Summaries([2.0]), seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = study.run(lambda t, rng: rng.normal(t**2, 0.2), 80, progress=False)
    assert 0.4 < (posterior.sample(4000) > 0).double().mean() < 0.6
    assert ((study.X[30:].abs() - 2**0.5).abs() < 0.3).double().mean() > 0.8


def test_the_acquisition_honours_pending_points(summary_gp, linear_summaries):
    acquisition, X = (
        lfi.SummaryVariance(summary_gp, linear_summaries.prior),
        torch.rand(3, 2).double(),
    )
    joint = acquisition(X)
    assert torch.autograd.gradcheck(acquisition, X.clone().requires_grad_(), atol=1e-4)
    acquisition.set_X_pending(X[:2])
    assert_close(acquisition(X[2:]), joint)
    best, _ = optimize_acqf(acquisition, acquisition.prior.bounds, 1, 2, 64)
    assert acquisition.loss(best) < acquisition.loss(acquisition.prior.sample(20)[:, None]).median()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "prior", "observed", "message"),
    [
        (lfi.problems.load("te2").simulator, [(0, 100)], [0.5], "follow a pattern.*LatentDeepGP"),
        (lambda t, rng: rng.normal([t[0], t[0]], 0.1), [(-2, 2)], [1, -1], "No parameter value"),
        (lambda t, rng: [rng.normal(t[0]), 3], [(-2, 2)], [1, 4], "'summary2' is always"),
    ],
)
def test_it_says_when_it_does_not_apply(simulator, prior, observed, message):
    with pytest.warns(UserWarning, match=message):
        lfi.Study(prior, lfi.Summaries(observed), seed=0).run(simulator, 150, q=25, progress=False)


@pytest.mark.slow
def test_branches_that_are_apart_at_the_data_give_both_modes_and_are_not_called_reliable():
    study = lfi.Study([(0, 100)], lfi.Summaries([0.95]), seed=0)
    posterior = study.run(lfi.problems.load("te2").simulator, 150, q=25, progress=False)
    draws, offset = posterior.sample(2000), 10 * np.log(0.95 / 0.05)
    shares = [((draws - mode).abs() < 7).double().mean() for mode in (50 - offset, 50 + offset)]
    assert min(shares) > 0.3 and sum(shares) > 0.85  # The prior has 0.14 at each.
    assert posterior.verdict.grade != "reliable"


def test_labelled_summaries_are_matched_by_name(linear_summaries):
    X, Y = linear_summaries.X[:20], linear_summaries.Y[:20]
    frame, observed = pd.DataFrame(Y, columns=list("abc")), {"c": 3, "a": 1, "b": 2}
    model = lfi.SummaryGP(X, frame, observed, noise={"b": 0.2, "c": 0.3, "a": 0.1})
    np.testing.assert_array_equal(model.train_Y, Y[:, [2, 0, 1]])
    assert model.observed.tolist() == [3, 1, 2] and model.error.tolist() == [0.3, 0.1, 0.2]
    posterior = lfi.SummaryPosterior(lfi.SummaryGP(X, frame), linear_summaries.prior, observed)
    assert posterior.model.observed.tolist() == [1, 2, 3]
    assert posterior.predictive(8).names == ("a", "b", "c")


def test_bad_input_is_refused(linear_summaries, gp):
    X, Y = linear_summaries.X, linear_summaries.Y
    with pytest.raises(ValueError, match="each simulation 3"):
        lfi.SummaryGP(X, Y, observed=[1, 2])
    with pytest.raises(ValueError, match="observed="):
        lfi.SummaryPosterior(lfi.SummaryGP(X, Y), linear_summaries.prior)
    with pytest.raises(TypeError, match="SummaryGP"):
        lfi.SummaryPosterior(gp, linear_summaries.prior)


def test_a_handful_of_simulations_give_a_wide_posterior(linear_summaries):
    case = linear_summaries
    for n in (2, 3, 6):
        model = lfi.SummaryGP(case.X[:n], case.Y[:n], case.observed, prior=case.prior).fit()
        mean, sd = moments(model, case.prior)
        assert (sd > 2 * case.sd).all() and (abs(mean - case.mean) < 2 * sd).all()


@pytest.mark.slow
def test_summaries_with_no_noise_are_named_and_pin_the_parameters_down():
    study = lfi.Study([(-2, 2)] * 2, lfi.Summaries([0.0, 1.0]), seed=0)
    with pytest.warns(UserWarning, match="no noise.*noise=..."):
        draws = study.run(lambda theta: theta, 40, progress=False).sample(100)
    assert (draws - torch.tensor([0, 1])).abs().max() < 0.01
