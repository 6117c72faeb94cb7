"""A random simulator whose outputs are measured by a known law."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi

COUNTS = np.array([31.0, 22, 40, 27])


def abundances(level, rng):
    return np.exp(level + 0.15 * rng.normal(size=4))


def reports(prediction, share=1.0):
    return torch.distributions.Poisson(share * prediction)


@pytest.mark.slow
def test_the_posterior_has_the_simulators_noise_and_the_measurements(tmp_path):
    method, path = lfi.Summaries(COUNTS, likelihood=reports), tmp_path / "runs.jsonl"
    study = lfi.Study({"level": (2, 5)}, method, seed=0, path=path)
    posterior = study.run(abundances, 200, q=40, progress=False)
    levels, noise = np.linspace(2, 5, 600), stats.norm.ppf((np.arange(200) + 0.5) / 200)
    rates = np.exp(levels[:, None, None] + 0.15 * noise[:, None])
    weights = stats.poisson.pmf(COUNTS, rates).mean(1).prod(-1)
    mean = np.average(levels, weights=weights)
    sd, draws = np.average((levels - mean) ** 2, weights=weights) ** 0.5, posterior.sample(4000)
    assert draws.mean() == pytest.approx(mean, abs=0.25 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.15)  # Either noise alone gives under 0.8 of it.

    assert lfi.Study({"level": (2, 5)}, method, path=path).Y.equal(study.Y)
    raw = lfi.Study({"level": (2, 5)}, lfi.Summaries(COUNTS), path=path).Y
    assert (study.Y % 1 == 0).all() and (raw % 1 != 0).all()
    assert (study.predictive(abundances, 5, progress=False).Y % 1 == 0).all()
    with pytest.raises(TypeError, match="depends on the path that was observed"):
        posterior.forecast()


def test_a_nuisance_parameter_of_the_law_costs_no_new_run(tmp_path):
    path = tmp_path / "runs.jsonl"
    first = lfi.Study({"level": (6, 8)}, lfi.Summaries(COUNTS), seed=0, path=path)
    first.tell(X := first.ask(30), [abundances(x, np.random.default_rng(0)) for x in X.numpy()])
    method = lfi.Summaries(COUNTS, likelihood=reports, nuisance=["share"])
    second = lfi.Study({"level": (6, 8), "share": (0.1, 1)}, method, path=path)
    rates = second.X[:, 1:] * first.Y
    assert second.X[:, 1].std() > 0.2
    assert ((second.Y - rates) / rates.sqrt()).std() == pytest.approx(1, abs=0.2)


def test_a_law_that_cannot_draw_is_refused_before_any_run():
    method = lfi.Summaries(COUNTS, likelihood=lambda f: -(f - torch.tensor(COUNTS)).abs())
    with pytest.raises(ValueError, match="cannot draw data"):
        lfi.Study({"level": (2, 5)}, method)
