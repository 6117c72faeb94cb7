"""Periodic and fixed parameters, labels and bad options, from the prior to the posterior."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy import special

import botorch_lfi as lfi

TURN = 2 * math.pi


def gap(angles, centre):
    return (np.asarray(angles) - centre + math.pi) % TURN - math.pi


@pytest.fixture(scope="module")
def straddling():
    """A von Mises likelihood with a sixth of its mass beyond the seam, beside a Gaussian one."""
    prior = lfi.Prior({"phi": (0, TURN), "x": (-3, 3)}, periodic="phi")
    study = lfi.Study(prior, lfi.LogLikelihood(noise_variance=0), seed=0)
    posterior = study.run(
        lambda t: 100 * math.cos(t[0] - 0.1) - 2 * (t[1] - 1) ** 2, 60, progress=False
    )
    return study, posterior


@pytest.mark.slow
def test_a_posterior_straddles_the_seam(straddling):
    study, posterior = straddling
    draws = posterior.sample(4000, seed=0)[:, 0]
    for angles in (draws, study.X[:, 0], posterior.mode()[:1]):
        assert 0 <= angles.min() <= angles.max() <= TURN
    assert (draws > math.pi).double().mean() == pytest.approx(special.ndtr(-1), abs=0.03)
    summary = posterior.summary()
    assert summary.mean.tolist() == pytest.approx([0.1, 1], abs=0.03)
    assert summary.sd.tolist() == pytest.approx([0.1, 0.5], rel=0.1)
    truth = 100 + math.log(special.i0e(100) * math.sqrt(math.pi / 2) / 6)
    assert posterior.log_evidence().value == pytest.approx(truth, abs=0.1)
    heights = posterior.log_prob([[0.1, 1], [TURN - 0.1, 1], [-0.1, 1]])
    assert (heights[0] - heights[1:]).tolist() == pytest.approx([2, 2], abs=0.1)


@pytest.mark.slow
def test_a_turned_posterior_is_saved_whole(straddling, tmp_path):
    _, posterior = straddling
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    assert loaded.prior.periodic == ("phi",)
    torch.testing.assert_close(loaded.sample(200, seed=0), posterior.sample(200, seed=0))


@pytest.mark.slow
def test_told_summaries_straddle_the_seam_too():
    rng = np.random.default_rng(0)
    phi = np.r_[rng.uniform(-math.pi, math.pi, 30), gap(rng.normal(3.1, 0.4, 60), 0)]
    noisy = np.c_[np.cos(phi), np.sin(phi)] + rng.normal(0, 0.2, (90, 2))
    prior = {"phi": torch.distributions.VonMises(0.0, 1e-3)}
    study = lfi.Study(prior, lfi.Summaries([math.cos(3.1), math.sin(3.1)]), seed=0)
    study.tell(phi, noisy)
    summary = study.posterior().summary()
    assert abs(summary.mean.item()) <= math.pi
    assert abs(gap(summary.mean.item(), 3.1)) < 0.1
    assert summary.sd.item() == pytest.approx(0.2, rel=0.3)


@pytest.fixture(scope="module")
def labelled():
    """From a table in another order, with a fixed parameter and names that ArviZ minds."""
    table = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a/b", "draw"])
    values = -200 * ((table["draw"] - 0.2) ** 2 + (table["a/b"] - 0.7) ** 2)
    prior = lfi.Prior({"draw": (0, 1), "n": 3, "a/b": (0, 1)})
    return lfi.LogLikelihoodPosterior(
        lfi.LogLikelihoodGP(table, values, 0, prior=prior).fit(), prior
    )


@pytest.mark.slow
def test_draws_come_as_a_labelled_table(labelled, tmp_path):
    labelled.save(tmp_path / "posterior.json")
    table = lfi.load_posterior(tmp_path / "posterior.json").to_pandas(1000, seed=0)
    assert list(table) == ["draw", "n", "a/b"]
    assert table.mean().tolist() == pytest.approx([0.2, 3, 0.7], abs=0.01)
    turned = labelled.log_prob(table.iloc[:, ::-1])
    torch.testing.assert_close(turned, labelled.log_prob(table[["draw", "a/b"]].to_numpy()))


@pytest.mark.slow
def test_no_name_is_lost_on_the_way_to_arviz(labelled):
    with pytest.raises(ValueError, match="named 'draw'.*rename={'draw': 'draw_'}"):
        labelled.to_arviz()
    exported = labelled.to_arviz(rename={"draw": "pull", "a/b": "ratio"}).posterior
    means = {name: float(values.mean()) for name, values in exported.data_vars.items()}
    assert means == pytest.approx({"pull": 0.2, "ratio": 0.7}, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": partial(lfi.DiscrepancyGP, nosie=None)}, "nosie"),
        ({"model": lambda X, Y: lfi.DiscrepancyGP(X, Y, nosie=None)}, "nosie"),
        ({"model": partial(lfi.DiscrepancyGP, mean="zero")}, "mean='zero'"),
        ({"model": partial(lfi.DiscrepancyGP, bounds=[[0, 0, 0], [1, 1, 1]])}, "2 x 2"),
        ({"model": partial(lfi.DiscrepancyGP, bounds={"x": (0, 1)})}, "'x'.*'theta1'"),
        ({"model": partial(lfi.DiscrepancyGP, covar_module=MaternKernel(ard_num_dims=3))}, "3"),
        ({"model": partial(lfi.LatentDeepGP, layers=0)}, "layers=0"),
    ],
)
def test_a_bad_option_stops_the_first_batches_and_loses_nothing(options, message):
    calls, studies = [], []
    with pytest.raises((TypeError, ValueError), match=message):
        studies.append(lfi.Study([(0, 1)] * 2, lfi.Discrepancy(**options)))
        studies[0].run(lambda theta: calls.append(theta) or theta.sum(), 30, progress=False)
    assert len(calls) == sum(len(study.X) for study in studies) <= 10
