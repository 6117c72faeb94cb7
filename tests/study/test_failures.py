import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi


@pytest.mark.slow
def test_a_gaussian_cut_by_two_lines_with_random_nans(study):
    def simulator(theta, rng):
        if rng.random() < 0.05:
            return np.nan
        if theta.sum() > 1.2:
            raise ArithmeticError("diverged")
        return -np.inf if theta[0] < -1.2 else -0.5 * (theta**2).sum() + 0.3 * rng.normal()

    study = study()
    posterior = study.run(simulator, 150, progress=False)
    truth = np.random.default_rng(0).normal(size=(40_000, 2))
    truth = truth[(truth.sum(-1) <= 1.2) & (truth[:, 0] >= -1.2)]
    draws = posterior.sample(4000)
    assert lfi.metrics.total_variation(draws, truth) <= 0.1
    assert ((draws.sum(-1) > 1.6) | (draws[:, 0] < -1.5)).double().mean() < 0.005
    assert len(study.X) + len(study.failures) == 150
    assert study.Y.isfinite().sum() > 90  # The prior would give 37.
    assert all("diverged" in f.message for f in study.failures if f.cause == "exception")
    summary = posterior.summary()
    assert set(summary.failures) == {"exception", "nan", "impossible"}
    assert "in or beside the posterior" in str(summary)


@pytest.mark.slow
def test_a_failing_region_gets_no_mass_even_if_the_likelihood_climbs_into_it(study):
    def simulator(theta):
        return np.nan if theta[0] > 0 else -0.5 * ((theta[0] - 3) ** 2 + theta[1] ** 2) * 4

    draws = study().run(simulator, 100, progress=False).sample(4000)
    truth = stats.truncnorm(-np.inf, -6, loc=3, scale=0.5)
    assert draws[:, 0].mean().item() == pytest.approx(truth.mean(), abs=0.06)


@pytest.mark.slow
def test_timeouts_steer_the_design_but_not_the_posterior(study):
    def simulator(theta):
        time.sleep(0.4 if theta[0] > 0.5 else 0)
        return -0.5 * (theta**2).sum()

    study = study()
    with ThreadPoolExecutor(5) as executor:
        posterior = study.run(simulator, 60, executor=executor, timeout=0.2, progress=False)
    assert stats.kstest(posterior.sample(4000)[:, 0], stats.norm.cdf).statistic < 0.05
    assert 0 < posterior.summary().failures["timeout"] < 20


def test_each_kind_of_result_is_told_apart(study):
    study = study()
    study.tell(study.ask(4), [1, np.nan, np.inf, -np.inf])
    assert study.Y[:, 0].tolist() == [1, -np.inf]
    assert [failure.cause for failure in study.failures] == ["nan", "inf"]


def test_bad_repeats_lower_the_likelihood_by_their_share_and_void_it_past_half(study):
    study, outputs = study(lfi.SyntheticLikelihood([0], 40)), np.random.normal(size=(2, 40, 1))
    outputs[0, 30:35], outputs[0, 35:], outputs[1, 15:] = np.nan, np.inf, np.nan
    study.tell(study.ask(2), outputs)
    good = outputs[0, :30]
    assert study.Y.item() == pytest.approx(stats.norm.logpdf(0, good.mean(), good.std(ddof=1)))
    assert (study.planner.results().train.Y - study.Y).exp().item() == pytest.approx(0.75)
    assert [failure.cause for failure in study.failures] == ["nan"]


@pytest.mark.slow
def test_one_bad_row_does_not_sink_a_vectorised_batch(study):
    study = study()
    bad = study.ask(5)[2]

    def simulator(theta):
        assert not (theta == bad.numpy()).all(-1).any()
        return -(theta**2).sum(-1)

    study.run(simulator, 5, vectorized=True, progress=False)
    assert [failure.x.tolist() for failure in study.failures] == [bad.tolist()]
    assert torch.equal(study.Y[:, 0], -(study.X**2).sum(-1))


@pytest.mark.slow
@pytest.mark.parametrize("method", [lfi.LogLikelihood(), lfi.SyntheticLikelihood([0], 20)])
def test_a_broken_simulator_stops_the_run_and_a_mended_one_starts_clean(study, path, method):
    calls = []

    def broken(theta):
        calls.append(theta)
        return theta[7]

    with pytest.raises(lfi.SimulatorError, match=r"(?s)in broken.*theta\[7\].*IndexError"):
        study(method, path=path).run(broken, 100, progress=False)
    assert len(calls) == 10
    mended = study(method, path=path)
    with pytest.warns(UserWarning, match="dropped"):
        mended.run(lambda theta, rng: rng.normal(), 6, progress=False)
    assert (len(mended.X), mended.failures) == (6, [])


@pytest.mark.parametrize(
    ("method", "output", "message"),
    [
        (lfi.LogLikelihood(), (1.0, 2.0), r"shape \(2,\).*Estimate\(value, variance=v\)"),
        (lfi.LogLikelihood(), None, "is None"),
        (lfi.LogLikelihood(), {"value": 1, "sd": 2}, "'value', 'sd'"),
        (lfi.LogLikelihood(), lfi.Estimate(1, variance=-1), "negative variance -1"),
        (lfi.SyntheticLikelihood([0, 0], 10), [1, 2, 3], r"shape \(3,\).*shape \(2,\)"),
    ],
)
def test_a_wrong_output_stops_the_run_at_the_first_call(study, path, method, output, message):
    calls, study = [], study(method, path=path)
    with pytest.raises(ValueError, match=message):
        study.run(lambda theta: calls.append(theta) or output, 20, progress=False)
    assert (len(calls), len(study.X_pending), study.failures) == (1, 5, [])
    assert json.loads(path.read_text().splitlines()[-1])["event"] == "rejected"
