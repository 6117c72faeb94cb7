"""A parameter that is a named array."""

import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

import botorch_lfi as lfi

COVARIANCE = 0.5 ** np.abs(np.arange(3)[:, None] - np.arange(3))
FIELD = D.MultivariateNormal(torch.zeros(3).double(), torch.tensor(COVARIANCE))
SPEC = {"rain": (0, 1), "log_k": FIELD, "depth": 7, "law": ["a", "b"]}
NAMES = "rain", "log_k[0]", "log_k[1]", "log_k[2]", "law"


@pytest.mark.parametrize("field", [FIELD, stats.multivariate_normal(np.zeros(3), COVARIANCE)])
def test_its_elements_are_parameters_with_their_joint_density(field):
    prior = lfi.Prior(SPEC | {"log_k": field})
    X = prior.sample(5, seed=0)
    assert prior.names == NAMES and prior.arrays == {"log_k": 3}
    assert_close(prior.log_prob(X), FIELD.log_prob(X[:, 1:4]) - np.log(2))
    assert "log_k of length 3, depth = 7" in repr(prior)


def test_points_name_it_whole_or_by_its_elements():
    prior, x = lfi.Prior(SPEC), [0.5, 1.0, 2.0, 3.0, 1.0]
    whole = {"law": "b", "log_k": [1, 2, 3], "rain": 0.5}
    assert prior.points(whole).tolist() == [x]
    assert prior.points(whole | {"log_k": [[1, 2, 3]] * 2, "depth": 7}).tolist() == [x, x]
    assert prior.points(prior.columns([[*x[:4], "b"]])).tolist() == [x]
    with pytest.raises(ValueError, match=r"'log_k'.*\(3,\)"):
        prior.points(whole | {"log_k": [1, 2]})


def test_options_name_it_whole():
    prior = lfi.Prior(SPEC, bounds={"log_k": (np.array([-1, -2, -3]), None)})
    assert prior.support[:, 1:4].tolist() == [[-1, -2, -3], [np.inf] * 3]
    study = lfi.Study(prior, lfi.LogLikelihood(), start={"log_k": np.array([0.1, 0.2, 0.3])})
    assert study.ask(1)[0, 1:4].tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(ValueError, match="array of 3"):
        lfi.Study(prior, lfi.LogLikelihood(), start={"log_k": [0.1, 0.2]})
    assert lfi.Prior([FIELD, (0, 1)], names=["k", "r"]).names == ("k[0]", "k[1]", "k[2]", "r")
    assert lfi.Prior([FIELD, (0, 1)], names=list("abcd")).arrays == {}
    with pytest.raises(ValueError, match="alone and in an array"):
        lfi.Prior({"k": FIELD, "k[1]": (0, 1)})


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_simulator_gets_it_whole(vectorized):
    def simulator(log_k, rain, depth, law):
        assert log_k.shape == (*np.shape(rain), 3)
        return -((log_k @ [1, 10, 100] + rain) ** 2) - depth

    study = lfi.Study(SPEC, lfi.LogLikelihood(0), seed=0)
    study.run(simulator, 4, vectorized=vectorized, progress=False)
    assert_close(study.Y[:, 0], -((study.X[:, :4] @ study.X.new_tensor([1, 1, 10, 100])) ** 2) - 7)


def test_a_program_gets_its_elements_with_spaces_between():
    code = "print(sum(map(float, '{log_k}'.split())) + {rain})"
    study = lfi.Study({"rain": (0, 1), "log_k": FIELD}, lfi.LogLikelihood(0), seed=0)
    study.run(lfi.Program([sys.executable, "-c", code]), 3, progress=False)
    assert_close(study.Y[:, 0], study.X.sum(-1))


@pytest.mark.slow
def test_an_array_of_nuisances_a_journal_a_saved_posterior_and_arviz(tmp_path):
    prior = {"offsets": D.Normal(torch.zeros(2).double(), 0.5), "log_k": FIELD}
    prior |= {"unused": (np.zeros(3), np.arange(1, 4))}

    def likelihood(prediction, offsets):
        return D.Normal(prediction + offsets, 0.5)

    method = lfi.Predictions([1.0, -1.0], likelihood=likelihood, nuisance=["offsets", "unused"])
    study = lfi.Study(prior, method, seed=0, path=tmp_path / "runs.jsonl")
    posterior = study.run(lambda log_k: log_k[:2], 20, q=10, progress=False)
    exact = COVARIANCE[:, :2] @ np.linalg.solve(COVARIANCE[:2, :2] + 0.5 * np.eye(2), [1, -1])
    draws = posterior.to_arviz().posterior
    assert set(draws.data_vars) == set(prior)
    assert draws["log_k"].mean(("chain", "draw")).to_numpy() == pytest.approx(exact, abs=0.06)
    posterior.save(tmp_path / "posterior.json")
    opened = lfi.load_posterior(tmp_path / "posterior.json", likelihood=likelihood)
    assert opened.prior.arrays == {"offsets": 2, "log_k": 3, "unused": 3}
    assert_close(opened.log_prob(study.X), posterior.log_prob(study.X))
    assert_close(lfi.Study(prior, method, path=tmp_path / "runs.jsonl").X, study.X)
