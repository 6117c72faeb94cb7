"""`Summaries(noise=)` with a deterministic simulator, and with a noisy one."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import botorch_lfi as lfi

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def exact(decay):
    observed = dict(zip("abcdefgh", decay.observed, strict=True))
    study = lfi.Study(decay.prior, lfi.Summaries(observed, noise=0.01), seed=0)
    return study.run(decay.curve, 48, q=6, progress=False)


@pytest.mark.slow
def test_a_deterministic_simulator_takes_the_exact_path(exact, decay, assert_matches):
    assert type(exact.model) is lfi.PredictionGP and exact.model.repeats.exact == 0
    law = stats.norm(decay.observed, 0.1)
    assert_matches(exact, lambda X: law.logpdf(decay.curve(X)).sum(-1), 0.01)


@pytest.mark.slow
def test_the_exact_path_keeps_the_names_and_can_be_saved(exact, decay, tmp_path):
    model, X = exact.model, exact.particles.X[:5]
    assert exact.summary_names == tuple("abcdefgh")
    assert (model.num_outputs, model.batch_shape, len(model.train_inputs[0])) == (8, (), 48)
    joint = model.posterior(X, observation_noise=True)
    np.testing.assert_allclose(model.warp.inverse(joint.mean), decay.curve(X), atol=0.005)
    assert_close(joint.distribution.mean, joint.mean, atol=1e-3, rtol=0)
    exact.save(path := tmp_path / "posterior.json")
    loaded = lfi.load_posterior(path)
    assert loaded.summary_names == exact.summary_names
    assert_close(loaded.log_prob(X), exact.log_prob(X))


@pytest.mark.slow
@pytest.mark.parametrize("design", [None, lfi.design.Greedy()])
def test_a_noisy_simulator_stays_on_the_model_of_summaries(design):
    study = lfi.Study([(-3, 3)], lfi.Summaries([0.5], noise=0.09, design=design), seed=0)
    posterior = study.run(lambda theta, rng: rng.normal(theta, 0.4), 70, q=12, progress=False)
    assert type(posterior.model) is lfi.SummaryGP
    sd, mean = torch.std_mean(posterior.particles.X)
    assert [mean.item(), sd.item()] == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.slow
def test_a_portfolio_keeps_its_model_and_enough_digits_for_pending_points(decay):
    design = lfi.design.Hedge([lfi.SummaryVariance] * 2)
    study = lfi.Study(decay.prior, lfi.Summaries(decay.observed, noise=0.01, design=design), seed=0)
    model = study.run(decay.curve, 42, q=6, progress=False).model
    assert type(model) is lfi.SummaryGP and model.log_ratio <= 20
