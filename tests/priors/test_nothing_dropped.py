"""Whatever an input holds is kept, or else there is an error or a warning."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.inputs import as_tensor

pytestmark = pytest.mark.filterwarnings("error")
Z = torch.tensor([0.5 + 2j, 0.25])


@pytest.mark.parametrize(
    "value",
    [
        Z,
        Z.numpy(),
        list(Z),
        np.array([np.complex64(1j), 2.0], dtype=object),
        np.ma.array(Z.numpy(), mask=[False, True]),
        pd.Series(Z.numpy(), index=["theta1", "theta2"]),
        {"theta1": Z[0], "theta2": 0.5},
    ],
)
def test_complex_numbers_are_refused(value):
    for use in lfi.Summaries, lfi.Discrepancy, lfi.Prior([(0, 1), (0, 1)]).log_prob:
        with pytest.raises(ValueError, match="complex|real numbers"):
            use(value)


@pytest.mark.parametrize("spec", [torch.stack([Z, Z + 1]), {"a": (0, np.complex128(1 + 1j))}])
def test_complex_bounds_are_refused(spec):
    with pytest.raises(ValueError, match="complex"):
        lfi.Prior(spec)


def test_a_complex_result_is_not_told():
    study = lfi.Study([(0, 1)], lfi.LogLikelihood(), seed=0)
    with pytest.raises((TypeError, ValueError), match="complex|numbers"):
        study.tell([[0.1], [0.2]], Z)
    assert len(study.X) == 0


def test_a_unit_of_time_is_not_dropped_in_silence():
    with pytest.raises(ValueError, match=r"timedelta64\[h\].*plain numbers"):
        as_tensor(np.array([3, "NaT"], dtype="timedelta64[h]"), "X")


def test_a_fixed_whole_number_that_loses_digits_is_refused():
    with pytest.raises(ValueError, match=f"{2**60 + 1}, which in float64 is {2**60}"):
        lfi.Prior({"a": (0, 1), "key": 2**60 + 1})


def posterior_of(prior, log_likelihood):
    X = prior.sample(30, seed=0)
    model = lfi.LogLikelihoodGP(X, log_likelihood(X), 0, prior=prior).fit()
    return lfi.LogLikelihoodPosterior(model, prior)


@pytest.mark.slow
def test_a_posterior_as_a_prior_keeps_names_angles_and_limits_and_warns_of_fixed_values():
    first = lfi.Prior({"rate": (-3, 3), "n": 7, "phi": (0, 2 * math.pi)}, periodic="phi")
    posterior = posterior_of(first, lambda X: X[:, 1].cos() - 2 * X[:, 0] ** 2)
    with pytest.warns(UserWarning, match="fixes {'n': 7}"):
        prior = lfi.Prior(posterior)
    assert (prior.all_names, prior.fixed, prior.periodic) == (first.names, {}, ("phi",))
    assert prior.support.equal(first.support)
    assert stats.kstest(prior.sample(500, seed=0)[:, 0], stats.norm(0, 0.5).cdf).pvalue > 1e-3
    heights = prior.log_prob(pd.DataFrame({"phi": [1.0, 1.0], "rate": [0.0, 0.5]}))
    assert heights.diff().item() == pytest.approx(-0.5, abs=0.05)


def test_an_entry_keeps_its_name_and_its_period():
    angle = lfi.Prior({"phi": (0, 6)}, periodic="phi")
    prior = lfi.Prior([(0, 1), angle, lfi.Prior([(2, 3)])])
    assert (prior.names, prior.periodic) == (("theta1", "phi", "theta3"), ("phi",))
    with pytest.warns(UserWarning, match="also fixes {'n': 7}"):
        lfi.Prior({"a": lfi.Prior({"a": (0, 1), "n": 7}), "b": (0, 1)})
