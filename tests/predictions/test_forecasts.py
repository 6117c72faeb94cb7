"""Outputs that nobody measured, and functions of the parameters."""

import json

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi

matplotlib.use("agg")
pytestmark = pytest.mark.slow

TIMES, SEEN, SD = np.linspace(0, 3, 16), 10, 0.05
PRIOR = {"size": (0.5, 3), "rate": (0.1, 2)}
DATA = np.random.default_rng(0).normal(2 * np.exp(-0.7 * TIMES), SD)
OBSERVED = {"level": np.ma.array(DATA, mask=np.arange(16) >= SEEN)}


def decay(size, rate):
    grid = size * np.arange(6).reshape(2, 3)
    level = size * np.exp(-rate * TIMES)
    return {"level": level, "total": size / rate, "more": {"grid": grid}, "log": "run.txt"}


def studied(simulator=decay, budget=30, observed=OBSERVED, **options):
    study = lfi.Study(PRIOR, lfi.Predictions(observed, noise=SD**2), seed=0, **options)
    return study, study.run(simulator, budget, progress=False)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return studied(path=tmp_path_factory.mktemp("forecasts") / "runs.jsonl")


@pytest.fixture(scope="module")
def exact():
    """Draws of the size and the rate, from a grid."""
    rng = np.random.default_rng(0)
    size, rate = rng.uniform([[1.7], [0.5]], [[2.3], [0.9]], (2, 200_000))
    misses = (size[:, None] * np.exp(-rate[:, None] * TIMES[:SEEN]) - DATA[:SEEN]) / SD
    weights = np.exp(-np.square(misses).sum(-1) / 2)
    chosen = rng.choice(len(size), 20_000, p=weights / weights.sum())
    return size[chosen], rate[chosen]


def test_forecasts_come_by_name_in_their_shapes_and_are_the_simulators(done):
    forecast = done[1].forecast(200, seed=0)
    shapes = {name: tuple(draws.shape) for name, draws in forecast.items()}
    assert shapes == {"level": (200, 16), "total": (200,), "more.grid": (200, 2, 3)}
    runs = [decay(*x) for x in forecast.X.numpy()]
    for name in ("level", "total"):
        true = np.array([run[name] for run in runs])
        assert (np.abs(forecast[name].numpy() - true).mean(0) < 0.02 * true.std(0)).all()
    assert np.allclose(forecast["more.grid"], [run["more"]["grid"] for run in runs], atol=1e-3)
    assert forecast.emulator_share["total"] < 0.01
    assert "level[10]" in repr(forecast) and "level[0]" not in repr(forecast)


def test_they_leave_the_runs_and_the_density_as_they_were(done):
    study, posterior = studied(
        lambda size, rate: decay(size, rate)["level"][:SEEN], 30, DATA[:SEEN]
    )
    assert study.X.equal(done[0].X)
    assert posterior.log_prob(study.X).equal(done[1].log_prob(study.X))
    with pytest.raises(TypeError, match="no forecasts. Mask some outputs"):
        posterior.forecast()


def test_a_forecast_too_rough_to_emulate_has_the_right_spread_and_says_whose_it_is():
    def rough(size, rate):
        return {"level": decay(size, rate)["level"], "wild": 10 * rate + np.sin(1e5 * size)}

    forecast = studied(rough, 120)[1].forecast(seed=0)
    true = np.array([rough(*x)["wild"] for x in forecast.X.numpy()])
    assert forecast["wild"].std() == pytest.approx(true.std(), rel=0.2)
    assert forecast.emulator_share["wild"] == pytest.approx(0.5 / true.var(), abs=0.2)


def test_the_summary_has_rows_with_error_bars_for_forecasts_and_derived_quantities(done, exact):
    derived = {"half-life": lambda rate: np.log(2) / rate, "fast": lambda theta: theta[1] > 0.7}
    summary, (size, rate) = done[1].summary(derived), exact
    for table, name, true in [
        (summary.derived, "half-life", np.log(2) / rate),
        (summary.derived, "fast", rate > 0.7),
        (summary.forecasts, "total", size / rate),
    ]:
        j = table.names.index(name)
        assert table.mean[j] == pytest.approx(true.mean(), abs=0.07 * true.std())
        assert table.sd[j] == pytest.approx(true.std(), rel=0.06)
        assert 0.02 < table.mean_interval[:, j].diff() / true.std() < 0.2
        assert table.r_hat[j] < 1.1
        assert f"\n{name} " in repr(summary) and f"<td>{name}</td>" in summary._repr_html_()
    assert "forecast (12 of 13)" in repr(summary) and "(12 of" not in repr(summary.in_full())


@pytest.mark.parametrize(
    ("derived", "error", "message"),
    [
        ([np.sum], TypeError, "functions of the parameters by name"),
        ({"rate": np.sum}, ValueError, "no parameter has"),
        ({"x": lambda rate: np.log(rate - 0.7)}, ValueError, r"derived\['x'\] is \[nan\]"),
        ({"x": lambda rate: "high"}, ValueError, "must be real numbers"),
    ],
)
def test_a_derived_quantity_that_cannot_be_tabled_is_refused(done, derived, error, message):
    with pytest.raises(error, match=message):
        done[1].summary(derived)


def test_arviz_has_them_draw_by_draw(done):
    data = done[1].to_arviz(derived={"ratio": lambda size, rate: size / rate})
    ratio = data.posterior["size"] / data.posterior["rate"]
    assert np.allclose(data.posterior["ratio"], ratio)
    assert np.allclose(data.predictions["total"], ratio, rtol=2e-3)
    assert data.predictions["more.grid"].shape[2:] == (2, 3)


def test_the_plot_has_a_fan_beyond_the_data(done):
    _, fan, total, _ = lfi.plots.predictive(done[1]).axes
    assert (fan.get_ylabel(), total.get_xlabel()) == ("level", "total")
    assert fan.collections[0].get_paths()[0].vertices[:, 0].max() == 15
    assert np.isfinite(fan.lines[0].get_ydata()).sum() == SEEN


def test_a_journal_a_merge_and_a_saved_posterior_keep_them(done, tmp_path):
    study, posterior = done
    wanted, method = posterior.forecast(50, seed=1), lfi.Predictions(OBSERVED, noise=SD**2)
    posterior.save(tmp_path / "posterior.json")
    reopened = lfi.Study(PRIOR, method, path=study.journal.path).posterior()
    for other in (lfi.load_posterior(tmp_path / "posterior.json"), reopened):
        found = other.forecast(50, seed=1)
        assert all(torch.allclose(found[name], wanted[name], rtol=1e-5) for name in wanted)
    merged = lfi.Study(PRIOR, method, seed=0)
    merged.merge(study.journal.path)
    assert list(merged.posterior().forecast(50)) == list(wanted)


def test_simulated_checks_keep_the_simulators_own():
    check = studied(budget=20)[0].predictive(decay, 6, progress=False)
    assert np.allclose(check.forecast["total"], check.X[:, 0] / check.X[:, 1], rtol=1e-14)
    assert np.allclose(check.forecast["level"], [decay(*x)["level"] for x in check.X.numpy()])
    assert check.forecast.emulator_share["total"] == 0


def _table(X):
    size, rate = X.T
    columns = {"size": size, "rate": rate, "a": size, "b": size * rate, "sum": size + rate}
    return pd.DataFrame(columns | {"node": "n01"})


@pytest.mark.parametrize(
    "form", [_table, lambda X: _table(X).to_dict("records"), lambda X: _table(X).to_dict("list")]
)
@pytest.mark.parametrize("count", [1, 3])
def test_told_outputs_keep_their_other_numbers(form, count, tmp_path):
    method, path = lfi.Predictions({"a": 2.0, "b": 1.4}, noise=0.01), tmp_path / "runs.jsonl"
    study = lfi.Study(PRIOR, method, seed=0, path=path)
    study.tell(X := study.ask(count).numpy(), form(X))
    lines = map(json.loads, path.read_text().splitlines()[-count:])
    assert [line["extra"] for line in lines] == [{"sum": total} for total in X.sum(-1)]


def test_a_vectorised_simulator_gives_each_run_its_own():
    def both(size, rate):
        return {"level": size[:, None] * np.exp(-np.outer(rate, TIMES)), "total": size / rate}

    study = lfi.Study(PRIOR, lfi.Predictions(OBSERVED, noise=SD**2), seed=0)
    forecast = study.run(both, 20, vectorized=True, progress=False).forecast(50)
    assert np.allclose(forecast["total"], forecast.X[:, 0] / forecast.X[:, 1], rtol=0.01)


@pytest.mark.parametrize("mark", [np.nan, -9999.0, np.inf])
def test_a_run_that_lacks_a_forecast_is_kept_and_the_forecast_rests_on_the_others(done, mark):
    def patchy(size, rate, rng):
        found = decay(size, rate)
        found["level"][SEEN:][rng.random(16 - SEEN) < 0.3] = mark
        return found | {"total": mark if rng.random() < 0.3 else found["total"], "none": np.nan}

    study, posterior = studied(patchy)
    forecast = posterior.forecast(200, seed=0)
    assert study.X.equal(done[0].X)
    true = forecast.X[:, 0] / forecast.X[:, 1]
    assert (forecast["total"] - true).abs().mean() < 0.05 * true.std()
    assert forecast["none"].isnan().all()
    assert "100% of the runs gave no number for 'none'" in repr(posterior.summary())


def test_an_output_that_the_simulator_gains_later_is_forecast_from_the_later_runs():
    study, _ = studied(lambda size, rate: {"level": decay(size, rate)["level"]}, 25)
    forecast = study.run(decay, 40, progress=False).forecast(200, seed=0)
    true = forecast.X[:, 0] / forecast.X[:, 1]
    assert (forecast["total"] - true).abs().mean() < 0.1 * true.std()


def test_a_model_of_ones_own_predicts_the_masked_outputs_that_it_was_given(done):
    X, data = done[0].X, OBSERVED["level"]
    Y = np.array([decay(*x)["level"] for x in X.numpy()])
    model = lfi.PredictionGP(X, Y, data, PRIOR, noise=SD**2).fit()
    found = lfi.PredictionPosterior(model, PRIOR).predict([[2.0, 0.7]])
    assert np.allclose(found[0], decay(2.0, 0.7)["level"], rtol=1e-3)


def test_a_forecast_in_a_direction_that_the_data_ignore_is_emulated_too():
    """The data see one sum of 20 parameters, and the forecast is curved along another."""
    seen, other = np.random.default_rng(0).normal(size=(2, 20)) / 20**0.5

    def simulator(x):
        return {"y": np.tanh(x @ seen / 3) * np.arange(1, 4), "z": np.exp(x @ other / 2)}

    method = lfi.Predictions({"y": 0.2 * np.arange(1, 4)}, noise=0.05**2)
    study = lfi.Study({"x": stats.multivariate_normal(np.zeros(20))}, method, seed=0)
    X = study.prior.sample(150, seed=0)
    study.tell(X, [simulator(x) for x in X.numpy()])
    forecast = study.posterior().forecast(400, seed=0)
    true = np.exp(forecast.X.numpy() @ other / 2)
    assert np.abs(forecast["z"].numpy() - true).mean() < 0.1 * true.std()
