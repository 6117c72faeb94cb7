"""Every route keeps to its device: a stand-in, or the real one of `pytest --device cuda`."""

import runpy
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import botorch_lfi as lfi
from botorch_lfi.models.deep import training
from botorch_lfi.prior.box import Box

STAND_IN = runpy.run_path(str(Path(__file__).with_name("stand_in.py")))
stand_in, TALLY = STAND_IN["stand_in"], STAND_IN["TALLY"]

PRIOR = {"a": Normal(0.0, 1.0), "b": (-2, 2)}
SMALL_DEEP_GP = partial(lfi.LatentDeepGP, inducing=6)
ROUTES = {
    "log-likelihood": lfi.LogLikelihood(),
    "synthetic": lfi.SyntheticLikelihood([0, 0], repeats=8, design=lfi.design.Joint(0)),
    "discrepancy": lfi.Discrepancy([0, 0], distance=lfi.distances.Weighted([1, 2])),
    "portfolio": lfi.Discrepancy(
        [0, 0], design=lfi.design.Explorer([lfi.LCB, lfi.design.RandMaxVar()])
    ),
    "deep": lfi.Discrepancy([0, 0], model=SMALL_DEEP_GP),
    "summaries": lfi.Summaries([0, 0]),
    "known error": lfi.Summaries([0, 0], noise=[[1, 0.5], [0.5, 1]]),
    "covariance": lfi.Predictions([0, 0], likelihood=lambda f: MultivariateNormal(f, torch.eye(2))),
    "likelihood": lfi.Predictions(
        np.ma.masked_invalid([0, np.nan]), likelihood=lambda f, b: Normal(f, b.exp()), nuisance="b"
    ),
}


@pytest.fixture
def device(request, monkeypatch):
    monkeypatch.setattr(training, "ROUND", 1)
    real = request.config.getoption("--device")
    return partial(nullcontext, real) if real else stand_in


def run(method, device):
    rng, study = np.random.default_rng(0), lfi.Study(PRIOR, method, seed=0, device=device)
    X = (
        lfi.Prior(PRIOR)
        .sample(method.initial_size(2) + 12 + 30 * (method is ROUTES["deep"]), seed=0)
        .numpy()
    )
    exact = isinstance(method, lfi.Predictions)
    Y = rng.normal(X[:, None], 0 if exact else 0.3, (len(X), method.repeats, 2)).squeeze()
    Y = -np.square(Y).sum(-1) if method.shape == () else Y
    Y[X[:, 1] > 1] = np.nan
    study.tell(X, Y)
    study.ask(1)
    batch, posterior = study.ask(2), study.posterior()
    chains = posterior.mcmc(32, sampler=lfi.sampling.Population(8, 0, 1))
    return batch, chains.draws, posterior.log_prob(batch), study.Y, posterior


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains disagree", "error:The model")
@pytest.mark.parametrize("name", ROUTES)
def test_a_route_stays_on_its_device_and_has_the_same_density_there(name, device, tmp_path):
    with device() as name_of_device:
        *found, posterior = run(ROUTES[name], name_of_device)
        for values in found:
            assert values.device.type == torch.device(name_of_device).type
            assert values.isfinite().all()
        X = found[1].flatten(0, 1)
        X, there = X.cpu(), posterior.log_prob(X).cpu()
        posterior.save(tmp_path / "posterior.json")
    likelihood = getattr(ROUTES[name], "likelihood", None)
    here = lfi.load_posterior(tmp_path / "posterior.json", likelihood=likelihood).log_prob(X)
    torch.testing.assert_close(there, here, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_branch_and_skewed_noise_stay_on_their_device(device):
    rng = np.random.default_rng(0)
    X = rng.uniform(0.3, 0.6, (300, 1))
    Y = np.hstack([X + rng.exponential(0.03, X.shape), rng.normal(9 * (rng.random(X.shape) < 0.2))])
    with device() as name:
        data = (torch.tensor(values, device="cpu").to(name) for values in (X, Y))
        model = lfi.SummaryGP(*data, [0.5, 0], prior=lfi.Prior([(0, 1)]).to(name)).fit()
        predictor = model.predictor()
        assert predictor.strays.any() and model.shape.mixed
        found = predictor.log_likelihood(predictor.at(model.train_X))
        assert found.device.type == torch.device(name).type and found.isfinite().all()


@pytest.mark.slow
def test_the_dither_of_counts_is_the_same_on_any_device(device, tmp_path):
    prior, rng = lfi.Prior({"a": (1, 5), "n": range(1, 9)}), np.random.default_rng(0)
    X = prior.sample(40, seed=0)
    model = lfi.SummaryGP(X, rng.poisson(X.numpy()), [2, 4], prior=prior)
    here = lfi.SummaryPosterior(model.fit(), prior)
    here.save(path := tmp_path / "posterior.json")
    with device() as name:
        there = lfi.load_posterior(path, device=name).log_prob(X.to(name)).cpu()
    torch.testing.assert_close(there, here.log_prob(X), atol=1e-5, rtol=1e-5)


def test_the_search_stays_on_its_device(device, data, bounds):
    with device() as name:
        prior, (X, Y, Yvar) = lfi.Prior(bounds).to(name), (values.to(name) for values in data)
        model = lfi.LogLikelihoodGP(X, Y, Yvar, prior=prior).eval()
        state, search = lfi.design.State.of(model, prior, X, Y), lfi.design.LocalSearch()
        record = search.batch(state, lfi.IMIQR, 1, {})[1]["search"] | {"climbing": False}
        best = int(Y.argmax())
        for ended in ([], [(best, best)]):  # The leader; and then the restarts.
            runs = replace(state.runs, uncertainty=0.0)
            memory = {"search": record | {"ended": ended, "noise": 0.1}}
            batch, _ = search.before_fit(runs, 50, memory)
            assert len(batch) >= 40 and batch.isfinite().all()
            assert batch.device.type == torch.device(name).type


def test_a_stray_cpu_tensor_is_caught(device, monkeypatch):
    transform = Box.transform
    monkeypatch.setattr(Box, "transform", lambda box, X: transform(box, X) + torch.zeros(2))
    with device() as name, pytest.raises(RuntimeError, match="device"):
        run(ROUTES["log-likelihood"], name)


def test_a_further_point_of_a_batch_costs_three_waits_and_few_operations(data, bounds):
    with stand_in() as name:
        prior = lfi.Prior(bounds).to(name)
        model = lfi.LogLikelihoodGP(*(values.to(name) for values in data), prior=prior).eval()
        posterior, copies, operations = lfi.LogLikelihoodPosterior(model, prior), [], []
        state = lfi.design.State(model, prior, posterior, None, 1, model.points)
        rule = partial(lfi.IMIQR, points=model.points)
        for q in (2, 10):
            TALLY.clear()
            lfi.design.Greedy(0).choose(state, rule, q, {})
            operations.append(TALLY.pop("operations"))
            copies.append(TALLY.total() - TALLY["elements"])
    assert 0 < copies[1] - copies[0] <= 3 * 8
    assert 0 < operations[1] - operations[0] <= 80 * 8


def test_the_host_waits_no_more_for_more_results_nor_for_a_priors_density():
    waits = []
    with stand_in() as name:
        for n in (10, 40):
            study = lfi.Study([(-2, 2)] * 2, lfi.LogLikelihood(), device=name)
            study.tell(X := np.random.default_rng(0).uniform(-2, 2, (n, 2)), -X[:, 0])
            TALLY.clear()
            X = study.X
            waits.append(TALLY.total() - TALLY["elements"] - TALLY["operations"])
        TALLY.clear()
        study.prior.log_prob(X)
    assert waits[0] == waits[1] > 0 and set(TALLY) == {"elements", "operations"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda X, prior: lfi.LogLikelihoodGP(X, -X.square(), prior=prior),
        lambda X, prior: lfi.DiscrepancyGP(X, X.abs(), prior=prior),
        lambda X, prior: SMALL_DEEP_GP(X, X.abs(), prior=prior),
        lambda X, prior: lfi.SummaryGP(X, X.sin(), [0.5], prior=prior),
        lambda X, prior: lfi.PredictionGP(X, X.sin(), [0.5], prior, noise=0.01),
    ],
)
def test_a_model_and_an_acquisition_on_a_device_take_numpy_points(build, device):
    X = np.linspace(0.2, 1.8, 12)[:, None]
    with device() as name:
        prior = lfi.Prior([(0, 2)]).to(name)
        model = build(prior.support.new_tensor(X), prior).eval()
        rule = lfi.SummaryVariance if isinstance(model, lfi.SummaryGP) else lfi.IMIQR
        for values in model.posterior(X[:2]).variance, rule(model, prior, points=X)(X[:2]):
            assert values.device.type == torch.device(name).type and values.isfinite().all()


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has CUDA")
def test_a_missing_gpu_is_named_at_once():
    with pytest.raises(ValueError, match="no CUDA device"):
        lfi.Study(PRIOR, lfi.LogLikelihood(), device="cuda")


@pytest.mark.slow
def test_uncertainty_diagnostics_and_storage_stay_on_the_device(device, distances, tmp_path):
    with device() as name:
        X, Y = (values.to(name) for values in distances)
        options = {"noise": lfi.gp.VaryingNoise(1), "hyperparameters": lfi.gp.CCD()}
        model = lfi.DiscrepancyGP(X[:, :1], Y, **options)
        lfi.DiscrepancyPosterior(model, [(-3, 3)], 1.0).save(tmp_path / "posterior.json")
        posterior = lfi.load_posterior(tmp_path / "posterior.json", device=name)
        for values in (posterior.summary().mean_interval, posterior.mode()):
            assert values.device.type == torch.device(name).type


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_forecasts_gaps_and_a_cut_stay_on_their_device(device):
    def simulator(a, b, rng):
        line = np.where(rng.random(6) < 0.1, np.nan, a + b * np.arange(6))
        return {"line": line, "product": a * b}

    observed = {"line": np.ma.array(0.3 * np.arange(6), mask=np.arange(6) > 4)}
    method = lfi.Predictions(observed, likelihood=lambda f: MultivariateNormal(f, torch.eye(6)))
    with device() as name:
        study = lfi.Study(PRIOR, method, seed=0, device=name)
        posterior = study.run(simulator, 13, progress=False)
        summary = posterior.summary({"sum": lambda a, b: a + b})
        simulated = study.predictive(simulator, 3, progress=False).forecast
        found = posterior.forecast(8)["product"], simulated["product"]
        for values in (*found, summary.derived.mean, summary.forecasts.mean):
            assert values.device.type == torch.device(name).type and values.isfinite().all()


@pytest.mark.slow
def test_a_sweep_stays_on_its_device(device):
    with device() as name:
        study = lfi.Study([(-3, 3)] * 3, lfi.LogLikelihood(0), seed=0, device=name)
        X = np.random.default_rng(0).normal(0, 0.3, (60, 3))
        study.tell(X, -np.square(X).sum(-1) / 0.08)
        posterior = study.run(lambda x: -x @ x / 0.08, 140, q=20, progress=False)
        assert [c.passed for c in posterior.provenance.track.checks if c.name == "search"] == [True]
