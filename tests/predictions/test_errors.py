"""Impossible predictions, error levels, and the advice about them."""

import math
import threading

import numpy as np
import pandas as pd
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi
from botorch_lfi.data import Observation
from botorch_lfi.diagnostics.predictions import of_one_size
from botorch_lfi.measurement.constraints import constrained
from botorch_lfi.measurement.errors import measurement

TIMES, BOX = np.linspace(0.1, 3, 15), {"size": (0.5, 3), "rate": (0.1, 2)}
Y = torch.tensor([0.0, 1.0, 2.0], dtype=torch.float64)


def link_of(observed, likelihood=None, error=None):
    return measurement(Observation(observed), lfi.Prior(BOX), likelihood, error)


def exact_moments(log_likelihood, box):
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 300) for ends in box.values())), -1)
    values = log_likelihood(grid[..., :1], grid[..., 1:])
    weights = np.exp(values - values.max())[..., None]
    mean = (weights * grid).sum((0, 1)) / weights.sum()
    return mean, np.sqrt((weights * (grid - mean) ** 2).sum((0, 1)) / weights.sum())


def assert_near(posterior, mean, sd):
    draws = posterior.sample(4000, seed=0).numpy()
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.2
    assert draws.std(0) == pytest.approx(sd, rel=0.12)


# A family, a prediction that it allows, one that it does not, and scipy's density at the first.
FAMILIES = {
    "poisson": (D.Poisson, 2, -5, stats.poisson(2).logpmf(Y)),
    "unchecked": (lambda f: D.Poisson(f, validate_args=False), 2, -5, stats.poisson(2).logpmf(Y)),
    "joint": (lambda f: D.Independent(D.Poisson(f), 1), 2, -5, stats.poisson(2).logpmf(Y)),
    "binomial": (lambda f: D.Binomial(4, f), 0.3, 1.2, stats.binom(4, 0.3).logpmf(Y)),
    "trials": (lambda f: D.Binomial(f, 0.3), 4, 1, stats.binom(4, 0.3).logpmf(Y)),
    "negative": (lambda f: D.NegativeBinomial(3, f), 0.4, -0.2, stats.nbinom(3, 0.6).logpmf(Y)),
    "geometric": (D.Geometric, 0.4, 1.5, stats.geom(0.4, -1).logpmf(Y)),
    "gamma": (lambda f: D.Gamma(f, 1.0), 1, -0.5, stats.gamma(1).logpdf(Y)),
    "student": (lambda f: D.StudentT(f), 3, -3, stats.t(3).logpdf(Y)),
    "shifted": (
        lambda f: D.TransformedDistribution(D.Exponential(1.0), D.AffineTransform(f, 1.0)),
        -1,
        0.5,
        stats.expon(-1).logpdf(Y),
    ),
    "inflated": (
        lambda f: pyro.distributions.ZeroInflatedPoisson(f, gate=torch.tensor(0.5)),
        2,
        -5,
        np.log((stats.poisson(2).pmf(Y) + (Y == 0).numpy()) / 2),
    ),
}


@pytest.mark.parametrize("returned", ["distribution", "tensor"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_prediction_that_breaks_a_constraint_is_impossible(name, returned):
    family, good, bad, expected = FAMILIES[name]
    as_tensor = returned == "tensor"
    link = link_of(Y, lambda f: family(f).log_prob(Y) if as_tensor else family(f))
    f, X = Y.new_tensor([[good] * 3, [good, good, bad], [bad] * 3]), Y.new_ones(3, 2)
    f[1, 0] = bad
    assert link(f, X).tolist() == pytest.approx([expected.sum(), -math.inf, -math.inf], rel=1e-5)
    if not as_tensor:
        assert link.sample(f, X)[0].isfinite().all()


def test_data_beyond_one_part_of_a_mixture_are_still_possible():
    def likelihood(f):
        return D.Normal(f, 1.0).log_prob(Y).logaddexp(D.Uniform(f - 1.5, f + 1.5).log_prob(Y))

    expected = np.log(stats.norm.pdf(Y) + stats.uniform(-1.5, 3).pdf(Y)).sum()
    assert link_of(Y, likelihood)(0 * Y[None], Y.new_ones(1, 2)).item() == pytest.approx(expected)


def test_other_threads_and_later_code_get_torchs_own_distributions():
    refusals = []

    def build():
        with pytest.raises(ValueError) as caught:
            D.Poisson(-1.0)
        refusals.append(caught.value)

    with constrained():
        assert D.Poisson(-1.0).log_prob(Y).isnan().all()
        (thread := threading.Thread(target=build)).start()
        thread.join()
    build()
    assert len(refusals) == 2


@pytest.mark.slow
def test_a_rate_that_can_be_negative_gives_the_exact_posterior_and_every_draw_of_data():
    t, counts, box = (
        np.arange(8.0),
        np.array([12, 7, 8, 4, 1, 1, 0, 0]),
        {"a": (3, 25), "b": (0, 4)},
    )

    def exact(a, b):
        rate = a - b * t
        terms = stats.poisson.logpmf(counts, rate.clip(0))
        return np.where((rate >= 0).all(-1), terms.sum(-1), -np.inf)

    study = lfi.Study(box, lfi.Predictions(counts, likelihood=lambda f: D.Poisson(f)), seed=0)
    posterior = study.run(lambda a, b: a - b * t, 60, progress=False)
    assert_near(posterior, *exact_moments(exact, box))
    assert posterior.predictive(500).Y.isfinite().all()
    assert len(posterior.calibration().ranks) > 0
    check = study.predictive(lambda a, b: a - b * t, 20, progress=False)
    assert check.Y.isfinite().all() and len(check.Y) + check.failed == 20


@pytest.mark.slow
def test_an_emulated_probability_does_not_overshoot_1():
    def chance(size, rate):
        return np.minimum(size * rate * TIMES, 1)

    dead = np.random.default_rng(0).binomial(20, chance(1.5, 0.5))
    box = {"size": (1.4, 1.6), "rate": (0.1, 2)}
    method = lfi.Predictions(dead, likelihood=lambda f: D.Binomial(20, f))
    posterior = lfi.Study(box, method, seed=0).run(chance, 50, progress=False)
    X = lfi.Prior(box).sample(500, seed=0)
    assert posterior.predict(X).max() <= 1
    assert posterior.log_prob(X[(X.prod(-1) - 0.75).abs() < 0.02]).isfinite().all()


def two_kinds(size, rate):
    return {
        "head": 50 + size * np.exp(-rate * TIMES),
        "flux": 1e-7 * rate * TIMES / (1 + size * TIMES),
    }


SDS = {"head": 0.1, "flux": 1e-9}
DATA = {
    k: np.random.default_rng(len(k) + j).normal(two_kinds(2, 0.7)[k], SDS[k])
    for j, k in enumerate(SDS)
}
FORMS = {
    "dict": dict,
    "table": pd.DataFrame,
    "rows": lambda data: pd.DataFrame(data).T,
    "nested": lambda data: {k: dict(enumerate(values)) for k, values in data.items()},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_named_series_has_its_own_level(form):
    seen, f = Observation(FORMS[form](DATA)), two_kinds(1.9, 0.8)
    prediction = torch.tensor(seen.layout.arrange(FORMS[form](f), "f")).reshape(1, -1)
    squares = [np.square(DATA[k] - f[k]).sum() for k in f]
    expected = sum(math.lgamma(7.5) - math.log(2) - 7.5 * math.log(math.pi * s) for s in squares)
    assert link_of(FORMS[form](DATA))(prediction, None).item() == pytest.approx(expected)


@pytest.mark.slow
def test_series_in_very_different_units_all_count(tmp_path):
    def exact(size, rate):
        return sum(
            -7.5 * np.log(np.square(DATA[k] - f).sum(-1)) for k, f in two_kinds(size, rate).items()
        )

    posterior = lfi.Study(BOX, lfi.Predictions(DATA), seed=0).run(two_kinds, 50, progress=False)
    assert_near(posterior, *exact_moments(exact, {"size": (1.5, 2.5), "rate": (0.5, 0.9)}))
    assert posterior.verdict.grade == "reliable"
    assert {k: x.median().item() for k, x in posterior.error_level().items()} == pytest.approx(
        SDS, rel=0.4
    )
    posterior.save(tmp_path / "posterior.json")
    X, loaded = posterior.sample(5), lfi.load_posterior(tmp_path / "posterior.json")
    torch.testing.assert_close(loaded.log_prob(X), posterior.log_prob(X))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("given", [dict, pd.Series])
def test_noise_takes_one_number_for_each_series(form, given):
    method = lfi.Predictions(FORMS[form](DATA), noise=given({"flux": 2.0, "head": 3.0}))
    expected = [3 if group == "head" else 2 for group in method.observation.groups]
    assert method.model.keywords["noise"].tolist() == expected
    with pytest.raises(ValueError, match="lacks.*'flux'"):
        lfi.Predictions(DATA, noise={"head": 3.0, "flow": 2.0})


@pytest.mark.slow
def test_a_lone_value_beside_a_series_does_not_collapse_the_posterior():
    def simulator(size, rate):
        return {"head": two_kinds(size, rate)["head"], "total": 1e6 * size}

    def exact(size, rate):
        return -7.5 * np.log(np.square(DATA["head"] - two_kinds(size, rate)["head"]).sum(-1))

    method = lfi.Predictions({"head": DATA["head"], "total": 2e6})
    posterior = lfi.Study(BOX, method, seed=0).run(simulator, 40, progress=False)
    assert posterior.sample(2000)[:, 0].std() > 0.7 * exact_moments(exact, BOX)[1][0]
    assert posterior.verdict.grade == "rough" and "'total'" in posterior.verdict.reason


def findings(residuals, prediction=1.0, error=None):
    best = torch.tensor(prediction * np.ones_like(residuals)).reshape(-1)
    observed = prediction + residuals
    link, varies = link_of(observed, error=error), torch.ones(len(best), dtype=torch.bool)
    return of_one_size(link, best, best[None], varies, Observation(observed))


@pytest.mark.parametrize("size", [5, 30, 2000])
def test_gaussian_residuals_raise_no_alarm(size):
    rng = np.random.default_rng(0)
    assert not any(findings(rng.normal(size=size), rng.random(size)) for _ in range(200))


@pytest.mark.parametrize("error", [None, torch.ones(40, dtype=torch.float64)])
def test_uneven_residuals_and_outliers_are_named(error):
    z, small = np.random.default_rng(0).normal(size=40), np.arange(40) % 2 == 1
    uneven = [
        findings(z * np.repeat([1, 0.03], 20), error=error),
        findings(z * np.where(small, 1e-9, 1), np.where(small, 1e-7, 100), error),
        findings(z.reshape(20, 2) * [1, 0.03], error=error),
    ]
    assert [[check.name for check in found] for found in uneven] == [["evenness"]] * 3
    assert "'summary2', 'summary4'" in uneven[1][0].verdict
    z[[4, 17]] = 15, -25
    (check,) = findings(z, error=error)
    assert not check.passed and "('summary18', 'summary5')" in check.verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"noise": 0.01}, "Summaries(observed, noise=...) with the same noise"),
        ({"likelihood": lambda f: D.Normal(f, 0.1)}, "Summaries(observed, likelihood=...)"),
        ({}, "Summaries(observed, likelihood=...) with the law of your errors"),
    ],
)
def test_the_advice_for_a_noisy_simulator_keeps_the_measurement_error(options, advice):
    study = lfi.Study(BOX, lfi.Predictions(DATA["head"], **options), seed=0)
    with pytest.warns(UserWarning, match="noisy"):
        posterior = study.run(
            lambda size, rate, rng: rng.normal(two_kinds(size, rate)["head"], 0.3), 20
        )
    assert advice in posterior.verdict.advice
