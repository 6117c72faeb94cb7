import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.__main__ import main
from botorch_lfi.problems import reference, synthetic


@pytest.mark.parametrize("name", lfi.problems.names())
def test_a_problem_simulates_and_its_reference_beats_the_prior(name):
    problem, rng = lfi.problems.load(name), np.random.default_rng(0)
    prior, draws, method = lfi.Prior(problem.prior), problem.reference(), problem.method()
    assert prior.log_prob(draws).isfinite().all()
    assert lfi.metrics.total_variation(prior.sample(4000), draws) > 0.12
    study, count = lfi.Study(prior, method), 2 if method.repeats > 1 else 12
    X = torch.cat([torch.tensor(rng.choice(draws, count)), prior.sample(count)])
    for x in X.numpy():
        output = problem.simulator(
            np.tile(x, (method.repeats, 1)) if method.repeats > 1 else x, rng
        )
        study.tell(x, output)
    misfit = (
        (study.Y - torch.tensor(problem.observed)).norm(dim=-1)
        if study.Y.shape[1] > 1
        else study.Y[:, 0] * np.sign(method.impossible)
    )
    assert misfit[:count].min() < misfit[count:].max()


def test_the_references_recover_a_known_density():
    truth, rng = (
        stats.multivariate_normal([1, 2], [[0.04, 0.03], [0.03, 0.04]]),
        np.random.default_rng(0),
    )
    bounds = np.array([[-5.0, -5], [5, 5]])
    for draws in (
        reference.on_grid(truth.logpdf, bounds, rng),
        reference.by_importance(truth.logpdf, bounds, 3000, rng),
    ):
        np.testing.assert_allclose(draws.mean(0), truth.mean, atol=0.015)
        np.testing.assert_allclose(np.cov(draws.T), truth.cov, rtol=0.1)


def test_the_skew_t_score_is_the_gradient_of_scipys_density():
    x, p = np.random.default_rng(0).gamma(2, size=50), np.array([2.4, 0.6, 2.3, 0.4])

    def total(p):
        return stats.jf_skew_t.logpdf(x, *p).sum()

    slopes = [(total(p + step) - total(p - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(synthetic._skew_t_score(x, p), slopes, rtol=1e-5)


def test_ma2_has_its_autocovariances():
    summaries = lfi.problems.load("ma2").simulator(
        np.tile([0.6, 0.2], (20_000, 1)), np.random.default_rng(0)
    )
    np.testing.assert_allclose(summaries.mean(0), [99 * 0.6 * 1.2, 98 * 0.2], rtol=0.02)


def test_the_demo_prints_the_posterior_beside_the_reference(capsys):
    main(["simple2d", "--budget", "30"])
    lines = capsys.readouterr().out.splitlines()
    row = next(line.split() for line in lines if line.startswith("theta1"))
    assert float(row[2]) == pytest.approx(float(row[-1]), abs=0.25)
    with pytest.raises(SystemExit):
        main(["--help"])
    assert "ricker" in capsys.readouterr().out
