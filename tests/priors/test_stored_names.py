"""A script with a posterior as its prior opens the journal that an earlier release wrote for it."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import botorch_lfi as lfi

STORED = Path(__file__).parent / "format1" / "posterior_as_prior.jsonl"


@pytest.fixture(scope="module")
def prior():
    first = lfi.Prior({"rate": (-3, 3), "n": 7, "shift": (-3, 3)})
    X = first.sample(30, seed=0)
    model = lfi.LogLikelihoodGP(X, -2 * X.square().sum(-1), 0, prior=first).fit()
    with pytest.warns(UserWarning, match="fixes {'n': 7}"):
        return lfi.Prior(lfi.LogLikelihoodPosterior(model, first))


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(STORED, tmp_path))


def opened(prior, path):
    return lfi.Study(prior, lfi.LogLikelihood(noise_variance=0), seed=0, path=path)


@pytest.mark.slow
def test_it_opens_unchanged_and_the_simulator_gets_the_same_columns(prior, path):
    study, calls = opened(prior, path), []
    assert study.prior.names == ("rate", "shift") and len(study.X) == 12
    assert path.read_bytes() == STORED.read_bytes()

    def simulator(theta):
        calls.append(theta.shape)
        return -2 * (theta[0] - 0.5) ** 2 - 2 * (theta[1] + 0.5) ** 2

    assert study.Y[:, 0].tolist() == pytest.approx([simulator(x) for x in study.X.numpy()])
    study.run(simulator, 13, progress=False)
    assert calls == [(2,)] * 13
    assert path.read_bytes().startswith(STORED.read_bytes())
    assert len(opened(prior, path).X) == 13


@pytest.mark.slow
def test_a_new_journal_has_the_posteriors_names(prior, tmp_path):
    opened(prior, path := tmp_path / "new.jsonl")
    assert json.loads(path.read_text())["names"] == ["rate", "shift"]


def test_numbered_parameters_take_other_names_only_if_their_limits_are_the_same(path):
    assert len(opened({"rate": (-3, 3), "shift": (-3, 3)}, path).X) == 12
    with pytest.raises(lfi.JournalError, match="theta1"):
        opened({"rate": (-3, 3), "shift": (-3, 4)}, path)


def test_an_entry_of_a_list_opens_it_too(path):
    listed = lfi.Prior([(-3, 3), lfi.Prior({"shift": (-3, 3)})])
    assert listed.names == pickle.loads(pickle.dumps(listed.names)) == ("theta1", "shift")
    assert len(opened(listed, path).X) == 12


def test_entries_of_one_name_need_others():
    entry = lfi.Prior({"rate": (0, 1)})
    with pytest.raises(ValueError, match="'rate', 'rate'.*dict"):
        lfi.Prior([entry, entry])
    assert lfi.Prior([entry, entry], names=["old", "rate"]).names == ("old", "rate")


def test_a_study_merges_it(prior, path):
    study = lfi.Study(prior, lfi.LogLikelihood(noise_variance=0), seed=1)
    study.merge(path)
    stored = opened(prior, path)
    assert len(study.X) == 12 and study.X.equal(stored.X) and study.Y.equal(stored.Y)
