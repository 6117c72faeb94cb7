"""Runs that lack some of their measured outputs."""

import numpy as np
import pytest
import torch

import botorch_lfi as lfi
from botorch_lfi.models.multioutput.gaps import conditional_means

TIMES, SD = np.linspace(0, 3, 25), 0.05
PRIOR = {"size": (0.5, 3), "rate": (0.1, 2)}
DATA = np.random.default_rng(0).normal(2 * np.exp(-0.7 * TIMES), SD)


def decay(size, rate):
    return size * np.exp(-rate * TIMES)


def studied(simulator, budget=40):
    study = lfi.Study(PRIOR, lfi.Predictions(DATA, noise=SD**2), seed=0)
    return study, study.run(simulator, budget, progress=False)


def test_a_gap_holds_its_mean_given_the_rest_of_its_column():
    rng = np.random.default_rng(0)
    x, Z, gaps = rng.random(12), rng.normal(size=(12, 7)), rng.random((12, 7)) < 0.2
    K = np.exp(-np.square(x[:, None] - x) / 0.1) + 0.01 * np.eye(12)
    found = conditional_means(*map(torch.tensor, (np.linalg.inv(K), Z, gaps))).numpy()
    for z, gap, column in zip(Z.T, gaps.T, found.T, strict=True):
        assert np.allclose(
            column[gap], K[gap][:, ~gap] @ np.linalg.solve(K[~gap][:, ~gap], z[~gap])
        )
        assert (column[~gap] == z[~gap]).all()


@pytest.mark.parametrize("mark", [np.nan, -9999.0])
@pytest.mark.slow
def test_outputs_that_drop_out_at_random_cost_no_run(mark, tmp_path):
    def patchy(size, rate, rng):
        return np.where(rng.random(25) < 0.05, mark, decay(size, rate))

    study, posterior = studied(patchy)
    assert len(study.X) == 40 and study.Y.isnan().any(-1).sum() > 20
    X = posterior.sample(200, seed=0)
    exact = [-np.square((decay(*x) - DATA) / SD).sum() / 2 for x in X.numpy()]
    assert np.std(posterior.log_likelihood(X).numpy() - exact) < 0.05
    assert posterior.verdict.grade == "reliable"
    posterior.save(tmp_path / "posterior.json")
    assert (
        lfi.load_posterior(tmp_path / "posterior.json").log_prob(X).allclose(posterior.log_prob(X))
    )
    assert study.predictive(patchy, 5, progress=False).failed == 0


@pytest.mark.parametrize("rate_of_others", [0, 0.03])
@pytest.mark.slow
def test_a_solver_that_gives_up_early_in_a_region_has_failed_there(rate_of_others):
    def stiff(size, rate, rng):
        lost = ((TIMES > 2.5) & (rate > 0.7)) | (rng.random(25) < rate_of_others)
        return np.where(lost, np.nan, decay(size, rate))

    study, posterior = studied(stiff, 60)
    assert (study.X[:, 1] <= 0.7).all()
    assert (posterior.sample(1000, seed=0)[:, 1] > 0.71).double().mean() < 0.02
    assert sum(failure.x[1] <= 0.7 for failure in study.failures) <= 2
