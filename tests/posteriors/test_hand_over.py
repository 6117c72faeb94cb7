import json
import pickle
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from gpytorch.kernels import MaternKernel
from scipy import stats
from torch import distributions as dist
from torch.testing import assert_close

import botorch_lfi as lfi

STORED = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "posterior.json"


def assert_round_trip(posterior, path, /, **options):
    posterior.save(path)
    loaded, X = lfi.load_posterior(path, **options), posterior.prior.sample(50)
    assert (type(loaded), loaded.prior.names) == (type(posterior), posterior.prior.names)
    assert_close(loaded.prior.bounds, posterior.prior.bounds)
    assert_close(loaded.log_prob(X), posterior.log_prob(X))
    return loaded


@pytest.mark.slow
def test_every_route_round_trips(path, gp, distances, bounds, deep_gp, summary_gp):
    options = {
        "mean": lfi.gp.ZeroMean(),
        "noise": lfi.gp.VaryingNoise(2),
        "hyperparameters": lfi.gp.CCD(),
    }
    unusual = lfi.DiscrepancyGP(*distances, **options).fit()
    median = lfi.LogLikelihoodPosterior(gp, bounds)
    for posterior in (
        median.replaced(link=replace(median.link, estimate="mean")),
        lfi.DiscrepancyPosterior(unusual, bounds, lfi.thresholds.Gaussian(0.5, 0.2)),
        lfi.DiscrepancyPosterior(deep_gp, [(0, 1)]),
        lfi.QuantilePosterior(deep_gp, [(0, 1)], quantile=0.2),
        lfi.SummaryPosterior(summary_gp, [(-2, 2)] * 2, observed=[0, 0, 0]),
    ):
        assert_round_trip(posterior, path)
        X = posterior.prior.sample(5)
        assert_close(pickle.loads(pickle.dumps(posterior)).log_prob(X), posterior.log_prob(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        {"a": dist.StudentT(3.0, 0.0, 1.0), "b": stats.gamma(2, scale=2)},
        [pyro.distributions.Normal(0.0, 1.0), dist.LogNormal(0.0, 1.0)],
        dist.MultivariateNormal(torch.tensor([0.0, 4]), precision_matrix=torch.eye(2) + 0.5),
        dist.Independent(dist.Uniform(torch.tensor([-3.0, 0]), torch.tensor([3.0, 8])), 1),
        lfi.Prior([dist.Normal(0.0, 1.0), (0, 8)], bounds=[[-1, 2], [np.inf, 6]]),
        [stats.truncnorm(np.float64(-np.inf), 1), stats.truncnorm(a=0, b=np.inf, scale=3)],
        stats.multivariate_normal([0, 4], [[2, 1], [1, 2]]),
        stats.multivariate_t([0, 4], [[2, 1], [1, 2]], df=3),
        [
            dist.TransformedDistribution(dist.Exponential(1.0), dist.AffineTransform(2.0, -1.0)),
            dist.TransformedDistribution(dist.Gamma(9.0, 0.2), [dist.ExpTransform().inv]),
        ],
    ],
)
@pytest.mark.filterwarnings("error:The prior involves")
def test_priors_round_trip(prior, gp, path):
    assert_round_trip(lfi.LogLikelihoodPosterior(gp, prior), path)


@pytest.mark.slow
def test_a_study_keeps_its_failing_region_and_its_draws(path):
    def simulator(theta):
        return np.nan if theta[0] > 0.5 else -1e3 * theta[0] ** 4

    study = lfi.Study([dist.Normal(0.0, 1.0)], lfi.LogLikelihood(0), seed=0)
    posterior = study.run(simulator, 30, progress=False)
    loaded = assert_round_trip(posterior, path)
    assert str(loaded.summary()) == str(posterior.summary())


def test_a_posterior_is_saved_as_it_was_built(path, data, bounds):
    model = lfi.LogLikelihoodGP(*data)
    posterior = lfi.LogLikelihoodPosterior(model, bounds)
    model.fit()
    assert_round_trip(posterior, path)


def test_code_is_never_saved_and_must_be_given_again(path, data, bounds, fit):
    prior = lfi.Prior(bounds, constraint=lambda X: X[:, 0] < 1)
    posterior = lfi.LogLikelihoodPosterior(fit(SingleTaskGP(*data)), prior)
    with pytest.warns(UserWarning, match="pass it again"):
        assert_round_trip(posterior, path, prior=prior, model=SingleTaskGP)
    with pytest.raises(ValueError, match="prior="):
        lfi.load_posterior(path)
    with pytest.raises(ValueError, match="model="):
        lfi.load_posterior(path, prior=prior)


class OwnForward(SingleTaskGP):
    def forward(self, x):
        return super().forward(2 * x)


@dataclass(frozen=True)
class OwnMean(lfi.gp.ZeroMean):
    pass


def matern(X, Y, train_Yvar, bounds, nu=2.5):
    return lfi.LogLikelihoodGP(X, Y, train_Yvar, bounds=bounds, covar_module=MaternKernel(nu))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The model that")
@pytest.mark.parametrize(
    "model",
    [
        SingleTaskGP,
        OwnForward,
        matern,
        partial(lfi.LogLikelihoodGP, mean=OwnMean()),
        lambda X, Y, train_Yvar: ModelListGP(SingleTaskGP(X, Y, train_Yvar)),
    ],
)
def test_a_studys_model_opens_with_what_the_study_was_given(model, data, bounds, path):
    study = lfi.Study(bounds, lfi.LogLikelihood(model=model), seed=0)
    study.tell(*data)
    assert_round_trip(study.posterior(), path, model=model)


@pytest.mark.filterwarnings("error:The model that")
def test_models_and_posteriors_of_the_users_classes_round_trip(data, bounds, summary_gp, path):
    class Tempered(lfi.LogLikelihoodPosterior):
        def log_likelihood(self, X):
            return super().log_likelihood(X) / 2

    class Own(lfi.SummaryGP):
        pass

    variational = SingleTaskVariationalGP(*data[:2])
    variational(data[0])  # It sets itself up in its first call.
    tempered = Tempered(variational, bounds)
    assert_round_trip(tempered, path, model=SingleTaskVariationalGP, posterior=Tempered)
    with pytest.raises(ValueError, match="Tempered.*posterior="):
        lfi.load_posterior(path, model=SingleTaskVariationalGP)
    own = Own(**summary_gp.arguments())
    own.load_state_dict(summary_gp.state_dict())
    assert_round_trip(lfi.SummaryPosterior(own, [(-2, 2)] * 2), path, model=Own)


def test_a_model_that_is_rebuilt_otherwise_is_noticed(data, bounds, path):
    lfi.LogLikelihoodPosterior(matern(*data, bounds), bounds).save(path)
    with pytest.warns(UserWarning, match="predicts otherwise"):
        lfi.load_posterior(path, model=partial(matern, nu=0.5))


@pytest.mark.parametrize("name", ["os.system", "torch.utils", "scipy.describe", "eval", "Study"])
def test_a_file_can_name_only_known_classes(name, path, gp, bounds):
    lfi.LogLikelihoodPosterior(gp, bounds).save(path)
    record = json.loads(path.read_text())
    record["model"]["recipe"]["class"] = name
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=f"damaged.*KeyError.*{name}"):
        lfi.load_posterior(path)


def test_other_files_and_newer_formats_are_refused(path):
    path.write_bytes(b"\x80\x04pickle")
    with pytest.raises(ValueError, match="not a saved posterior"):
        lfi.load_posterior(path)
    path.write_text('{"format": "botorch_lfi posterior", "version": 99}')
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        lfi.load_posterior(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_likelihood", "discrepancy", "deep", "summaries"])
@pytest.mark.parametrize("version", ["format1", "format2"])
def test_each_format_always_opens_with_the_same_density(version, name, path):
    expected = json.loads((STORED / version / "expected.json").read_text())
    posterior = lfi.load_posterior(STORED / version / f"{name}.json")
    np.testing.assert_allclose(posterior.log_prob(expected["X"]), expected[name], rtol=1e-5)
    assert_round_trip(posterior, path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["predictions", "likelihood", "summaries"])
def test_format_3_always_opens_with_the_same_density(name, path):
    expected = json.loads((STORED / "format3" / "expected.json").read_text())
    options = {"likelihood": lambda f, b: dist.Normal(f, b)} if name == "likelihood" else {}
    posterior = lfi.load_posterior(STORED / "format3" / f"{name}.json", **options)
    np.testing.assert_allclose(posterior.log_prob(expected["X"]), expected[name], rtol=1e-5)
    assert_round_trip(posterior, path, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["penalty", "penalty_subclass"])
def test_flat_penalties_that_were_fitted_as_values_open_as_they_were_saved(name, path):
    class Own(lfi.LogLikelihoodGP):
        pass

    expected = json.loads((STORED / "format2" / "penalty_expected.json").read_text())
    options = {"model": Own} if name == "penalty_subclass" else {}
    posterior = lfi.load_posterior(STORED / "format2" / f"{name}.json", **options)
    np.testing.assert_allclose(posterior.log_prob(expected["X"]), expected[name], rtol=1e-5)
    assert_round_trip(posterior, path, **options)
    X, values = posterior.model.points, posterior.model.values
    penalised = values == -1000
    assert lfi.LogLikelihoodGP(X, values).values[penalised].tolist() == [-1e100] * 6


def test_a_subclass_that_was_saved_in_format_1_opens_in_its_box(path):
    class Own(lfi.LogLikelihoodGP):
        pass

    record = json.loads((STORED / "format1" / "log_likelihood.json").read_text())
    arguments = record["model"].pop("recipe")["arguments"]
    record["model"]["data"] = {key: arguments[key] for key in ("train_X", "train_Y", "train_Yvar")}
    path.write_text(json.dumps(record))
    expected = json.loads((STORED / "format1" / "expected.json").read_text())
    found = lfi.load_posterior(
        path,
        model=partial(
            Own, prior=lfi.load_posterior(STORED / "format1" / "log_likelihood.json").prior
        ),
    )
    np.testing.assert_allclose(found.log_prob(expected["X"]), expected["log_likelihood"], rtol=1e-5)


def test_arviz_gets_the_chains_and_the_names(gp):
    posterior = lfi.LogLikelihoodPosterior(gp, {"rate": (-3, 3), "size": (0, 8)})
    variables = posterior.to_arviz().posterior
    assert dict(variables["rate"].sizes) == {"chain": 256, "draw": 16}
    assert float(variables["size"].mean()) == pytest.approx(posterior.summary().mean[1].item())


def test_a_missing_extra_is_named(gp, bounds, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"arviz.*\[export\]"):
        lfi.LogLikelihoodPosterior(gp, bounds).to_arviz()


@pytest.mark.slow
def test_the_likelihood_is_a_pyro_factor():
    X = torch.linspace(-4, 4, 20, dtype=torch.float64)[:, None]
    posterior = lfi.LogLikelihoodPosterior(
        lfi.LogLikelihoodGP(X, -((X - 1) ** 2) / 2, 0).fit(), [(-4, 4)]
    )

    def model():
        theta = pyro.sample("theta", pyro.distributions.Normal(0.0, 1.0))
        pyro.factor("simulator", posterior.log_likelihood(theta))

    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), 200, 30, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["theta"]
    assert (draws.mean().item(), draws.std().item()) == pytest.approx((0.5, 0.5**0.5), abs=0.2)
