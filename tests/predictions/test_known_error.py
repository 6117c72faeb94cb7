"""`Summaries(noise=)` with a deterministic simulator, and with a noisy one."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
def test_a_deterministic_simulator_is_sent_to_predictions(decay, assert_matches, tmp_path):
    def study(route):
        method = route(decay.observed, noise=0.01)
        return lfi.Study(decay.prior, method, seed=0, path=tmp_path / "run.jsonl")

    with pytest.raises(ValueError, match="Write Predictions in place of Summaries"):
        (first := study(lfi.Summaries)).run(decay.curve, 200, q=6, progress=False)
    second = study(lfi.Predictions)
    assert len(first.X) == len(second.X) == 42
    posterior, law = (
        second.run(decay.curve, 54, q=6, progress=False),
        stats.norm(decay.observed, 0.1),
    )
    assert_matches(posterior, lambda X: law.logpdf(decay.curve(X)).sum(-1), 0.01)


@pytest.mark.slow
def test_counts_that_agree_by_chance_do_not_stop_a_study():
    study = lfi.Study([(0, 1)], lfi.Summaries([1], noise=0.25), seed=0)
    X = np.linspace(0.02, 0.98, 30)[:, None]
    Y = np.random.default_rng(0).binomial(2, X)
    study.tell(np.vstack([X, X[-1:]]), np.vstack([Y, Y[-1:]]))
    assert len(study.ask(2)) == 2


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
