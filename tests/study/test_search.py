"""The climb and the restarts."""

import json

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from scipy import stats

import botorch_lfi as lfi

pytestmark = pytest.mark.slow

LOW, HIGH = stats.multivariate_normal([-4, -4], 0.2**2), stats.multivariate_normal([6, 5], 0.1**2)


def two_hills(theta):
    """The narrower mode has all the mass, but no prior draw near it is as high as the other."""
    return np.logaddexp(LOW.logpdf(theta), 20 + HIGH.logpdf(theta))


def study(path=None, **options):
    method = lfi.LogLikelihood(0, **options)
    return lfi.Study([(-10, 10)] * 2, method, seed=0, path=path, start=LOW.mean)


def test_a_restart_finds_a_higher_narrow_mode_that_the_gp_alone_misses():
    alone = study(design=lfi.design.Greedy(exploration=0)).run(two_hills, 40, progress=False)
    assert alone.sample(500).mean(0).tolist() == pytest.approx([-4, -4], abs=0.1)
    draws = study().run(two_hills, 80, progress=False).sample(2000)
    assert draws.mean(0).tolist() == pytest.approx([6, 5], abs=0.02)
    assert draws.std(0).tolist() == pytest.approx([0.1, 0.1], rel=0.15)


def test_a_run_resumed_in_the_middle_of_a_restart_repeats_an_unbroken_one(path):
    unbroken = study()
    unbroken.run(two_hills, 45, progress=False)
    for _ in range(9):
        resumed = study(path)
        X = resumed.ask(5)
        resumed.tell(X, [two_hills(x) for x in X.numpy()])
    events = map(json.loads, path.read_text().splitlines())
    records = [event["design"]["search"] for event in events if "design" in event]
    under_way = [restart["ids"] for record in records for restart in record["restarts"]]
    assert max(map(len, under_way)) >= 1 + 3 * 5  # Its origin, and the points of three batches.
    assert torch.equal(resumed.X, unbroken.X)


def test_a_wrapped_or_subclassed_model_climbs_like_its_class():
    class Mine(lfi.LogLikelihoodGP):
        def __new__(cls, *args, **kwargs):  # Python takes this for the class's signature.
            return super().__new__(cls, *args, **kwargs)

    def wrapped(train_X, train_Y, train_Yvar, prior):
        return ModelListGP(lfi.LogLikelihoodGP(train_X, train_Y, train_Yvar, prior=prior))

    def points(model):
        study = lfi.Study([(-10, 10)] * 2, lfi.LogLikelihood(0, model=model), seed=0)
        study.run(HIGH.logpdf, 20, progress=False)
        return study.X

    plain = points(lfi.LogLikelihoodGP)
    assert torch.equal(points(Mine), plain)
    assert torch.equal(points(wrapped), plain)


def _said(posterior):
    return next(check for check in posterior.diagnostics() if check.name == "search")


def test_a_mode_is_not_reliable_until_every_parameter_has_been_swept():
    def bowl(theta):
        return -np.square(theta - 1).sum() / 0.02

    study = lfi.Study([(-3, 3)] * 3, lfi.LogLikelihood(0), seed=0)
    X = torch.cat([study.prior.sample(20, seed=0), 1 + 0.15 * torch.randn(60, 3).double()])
    study.tell(X, [bowl(x) for x in X.numpy()])
    verdict = study.posterior().verdict
    assert verdict.grade == "rough" and "needs about 18 evaluations" in verdict.advice
    posterior = study.run(bowl, 200, tolerance=0.1, progress=False)
    assert posterior.verdict.grade == "reliable" and _said(posterior).passed
    best = X[X.sub(1).norm(dim=-1).argmin()]
    assert len(study.X) < 140 and (study.X[80:] == best).sum(-1).eq(2).sum() == 18


def test_a_tolerance_stops_a_search_whose_batches_fit_no_model():
    class Elsewhere(lfi.design.Greedy):
        def before_fit(self, runs, q, memory):
            return runs.prior.sample(q), memory

    method = lfi.LogLikelihood(0, design=lfi.design.Chain(Elsewhere(0)))
    study = lfi.Study([(-3, 3)] * 2, method, seed=0)
    X = study.prior.sample(40, seed=0)
    study.tell(X, -X.square().sum(-1))
    study.run(lambda x: -x @ x, 100, tolerance=0.1, progress=False)
    assert sum(batch.fitting > 0 for batch in study.history) == 1 and len(study.X) <= 60


def test_a_sweep_finds_a_higher_mode_beside_a_line_through_the_known_one():
    low, high = (
        stats.multivariate_normal(mean, 0.1**2) for mean in ([-2, 1, 1, 1], [2, 1.3, 0.7, 1.2])
    )

    def hills(theta):
        return np.logaddexp(low.logpdf(theta), 8 + high.logpdf(theta))

    study = lfi.Study([(-3, 3)] * 4, lfi.LogLikelihood(0), seed=0)
    study.tell(X := low.rvs(60, random_state=0), [hills(x) for x in X])
    draws = study.run(hills, 240, q=10, progress=False).sample(1000)
    assert draws.mean(0).tolist() == pytest.approx(high.mean, abs=0.03)


def test_a_posterior_on_a_plateau_is_at_most_rough_and_names_its_edge():
    def switched_off(theta):
        return -np.square(theta[:2]).sum() / 0.08 - 60 / (1 + np.exp(-4 * theta[2]))

    prior = {"a": (-3, 3), "b": (-3, 3), "log_rate": (-6, 6)}
    posterior = lfi.Study(prior, lfi.LogLikelihood(0), seed=0).run(
        switched_off, 160, progress=False
    )
    assert posterior.verdict.grade != "reliable"
    assert "plateau, where log_rate no longer matters" in _said(posterior).verdict
