"""The benchmark's models against their reference draws, and its scores and records."""

import importlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import botorch_lfi as lfi

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(BENCHMARKS)
    published, literature = map(importlib.import_module, ("published", "literature"))
    fields = importlib.import_module("literature.fields")

Setting, Result, Records = published.Setting, published.Result, published.Records
EXACT = [name for name in literature.NAMES if published.load(name).log_likelihood]
STOCHASTIC = [name for name in literature.NAMES if name not in EXACT]


def log_joint(model, X):
    value = sum(p.logpdf(x) for p, x in zip(model.marginals.values(), X.T, strict=True))
    inside = np.isfinite(value) & (model.constraint(X) if model.constraint else True)
    value[inside] += [model.log_likelihood(x) for x in X[inside]]
    return np.where(inside, value, -np.inf)


def moves(log_density, Z):
    """What a step by Barker's (1965) rule adds to each draw's place and log density, by axis."""
    here, total = log_density(Z), 0
    for sign in (1, -1):
        there = np.array([log_density(Z + sign * step) for step in 0.3 * np.eye(Z.shape[1])])
        rise = (there - here).clip(-100)
        total = total + np.tile(special.expit(rise), (2, 1)) * np.r_[sign + 0 * rise, rise]
    return total.T


def drift(model):
    """How far an MCMC step along an axis moves the draws' mean or log joint, in standard errors.

    It moves neither if they are from the model's posterior. For small steps this says that the mean
    score is zero and the information identity holds, but it is also true at a prior's bounds.
    """
    mean, root = model.reference.mean(0), np.linalg.cholesky(np.cov(model.reference.T))
    Z, n = np.linalg.solve(root, (model.reference - mean).T).T, 25 if model.forward else 200
    # A Gaussian is a control variate that is cheap at every draw, so few draws need the model.
    control = moves(lambda Z: -(Z**2).sum(1) / 2, Z)
    rest = moves(lambda Z: log_joint(model, mean + Z @ root.T), Z[:n]) - control[:n]
    error = np.hypot(stats.sem(rest), stats.sem(control))
    return np.abs((rest.mean(0) + control.mean(0)) / error).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", fields.BUILDERS)
def test_a_fields_reference_draws_satisfy_steins_identity(name):
    """The log density falls by `d` on average, as a draw's distance from any centre grows by 1."""
    field = fields.load(name)
    prior = stats.multivariate_normal(field.mean, field.covariance)
    X = field.reference[:: len(field.reference) // 100].astype(float)
    step = 1e-4 * (X - field.reference.mean(0))
    outer, inner = (prior.logpdf(x) + field.log_likelihoods(x) for x in (X + step, X - step))
    falls = (inner - outer) / 2e-4
    assert abs(falls.mean() - X.shape[1]) < 4 * stats.sem(falls) < 0.3 * X.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_a_model_leaves_its_reference_draws_where_they_are(name):
    assert drift(published.load(name)) < 4


@pytest.mark.parametrize("name", ["garch", "river"])
def test_a_model_that_is_half_a_standard_deviation_off_moves_them(name):
    model = published.load(name)
    right, shift = model.log_likelihood, model.reference.std(0) / 2
    assert drift(replace(model, log_likelihood=lambda theta: right(theta + shift))) > 4


def test_so_does_one_that_counts_its_data_twice():
    model = published.load("garch")
    assert drift(replace(model, log_likelihood=lambda theta: 2 * model.log_likelihood(theta))) > 4


@pytest.mark.parametrize("name", [*STOCHASTIC, "kid_scores"])
def test_simulations_at_the_reference_draws_surround_the_data(name):
    model, rng = published.load(name), np.random.default_rng(0)
    Y = np.array([model.simulate(theta, rng) for theta in model.reference[::20]])
    below = (model.observed > Y).mean(0)
    assert np.abs(below - 0.5).max() < 0.4
    # A posterior of few summaries has been fitted to them, so they are nearer than a typical run.
    white = np.linalg.solve(np.linalg.cholesky(np.cov(Y.T)), model.observed - Y.mean(0))
    assert white @ white < len(white)


def test_a_constant_population_has_wattersons_spectrum():
    simulate, rng = published.load("bottleneck").simulate, np.random.default_rng(0)
    Y = np.array([simulate([5000, 5000, 5000, 3000], rng) for _ in range(200)])
    classes = np.split(1 / np.arange(1, 20), [1, 2, 3, 5, 9, 14])
    expected = 200 * 4 * 5000 * 5e-5 * np.array([part.sum() for part in classes])
    assert np.abs((Y.mean(0) - expected) / stats.sem(Y)).max() < 4


def test_a_queue_that_is_never_empty_shows_its_service_times():
    simulate, rng = published.load("queue").simulate, np.random.default_rng(0)
    Y = np.mean([simulate([2, 4, 1e6], rng) for _ in range(400)], 0)
    # The means of the order statistics of 50 uniform draws.
    assert Y.tolist() == pytest.approx(2 + 4 * np.linspace(1, 50, 5) / 51, abs=0.05)


def test_the_mean_wait_for_two_servers_is_erlangs():
    rng = np.random.default_rng(0)
    arrivals, services = rng.exponential(size=100_000).cumsum(), rng.exponential(size=100_000)
    waits = literature.stochastic.waiting_times(arrivals, services, 2)
    assert [waits.mean(), (waits > 0).mean()] == pytest.approx([1 / 3, 1 / 3], abs=0.02)


def test_whole_numbers_are_stored_exactly():
    levels = published.load("clinic").reference[:, 2:]
    assert np.array_equal(levels, levels.round())


def test_the_worst_pair_sees_a_dependence_that_the_marginals_hide():
    reference, draws = np.random.default_rng(0).normal(size=(2, 20_000, 3))
    assert published.worst_pair(draws, reference) < 0.03
    # The four diagonal cells hold all of one, and a quarter of the other.
    assert published.worst_pair(draws[:, [0, 1, 1]], reference) == pytest.approx(0.75, abs=0.02)


def test_ranges_of_the_right_width_cover_nine_means_in_ten():
    rng = np.random.default_rng(0)
    reference, estimates = rng.normal(size=(100, 4000)), rng.normal(0, 0.1, 4000)
    ranges = estimates + np.array(stats.norm(0, 0.1).interval(0.9))[:, None]
    assert published.covered_means(ranges, reference) / 4000 == pytest.approx(0.9, abs=0.02)


def test_the_tables_count_failures_and_false_verdicts(tmp_path, capsys):
    records, setting = Records(tmp_path / "runs.jsonl"), Setting("garch", "loglik", 300, 5)
    ends = [
        (0.03, 0.04, "reliable"),
        (0.04, 0.05, "rough"),
        (0.05, 0.60, "reliable"),
        (0.11, 0.20, "reliable"),
        (0.50, 0.70, "unreliable"),
        (0.60, 0.80, "rough"),
    ]
    for seed, (tv, pair, verdict) in enumerate(ends):
        records.add(setting, seed, Result(tv, pair, 300, 12.0, verdict, covered=3))
    records.add(setting, 6, Result(error="LinAlgError"))
    assert published.main(["--report", "--results", str(records.path)]) == 0
    printed = capsys.readouterr().out
    assert "| 0.110 | 0.600 | 1.000 | 4 of 7 (1 by an error) | 3 | 12 |" in printed
    assert "| All | 6 | 1 of 3 | 1 of 2 | 1 of 3 | 9 of 12 |" in printed


@pytest.mark.slow
def test_only_new_runs_are_made_and_half_a_line_costs_nothing_else(tmp_path):
    path, setting = tmp_path / "runs.jsonl", Setting("gp_hyperparameters", "loglik", 15, 5)
    Records(path).add(setting, 0, Result(tv=0.123))
    path.write_text(path.read_text() + '{"setting": {"pro')
    with pytest.warns(UserWarning, match="Line 2"):
        records = Records(path)
    old, new = published.results_of(setting, [0, 1], records, "cpu")
    assert (old.tv, new.evaluations, new.error) == (0.123, 15, None)
    assert json.loads(path.read_text().splitlines()[-1])["seed"] == 1
    with pytest.warns(UserWarning, match="Line 2"):
        assert Records(path).results == {setting: {0: old, 1: new}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("garhc", "no 'garhc'.*garch"),
        ("queue --route loglik", "queue has no route loglik.*summaries"),
        ("river --noise 2", "--route loglik"),
        ("garch --seeds 0", "0 is not a positive"),
        ("--report", "needs --results"),
        ("garch --results notes.txt", "notes.txt does not begin with a run"),
    ],
)
def test_bad_options_are_refused(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("Not runs.\n")
    with pytest.raises(SystemExit):
        published.main(arguments.split())
    assert re.search(message, capsys.readouterr().err)


# Each limit is under half of what the prior scores, which the test checks too.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        (Setting("garch", "loglik", budget=100, q=5), 0.08),
        (Setting("signalling", "predictions", budget=120, q=10, hint=True), 0.08),
        (Setting("g_and_k", "summaries", budget=300, q=50), 0.15),
    ],
    ids=lambda value: getattr(value, "route", ""),
)
def test_a_short_default_run_is_accurate(setting, limit):
    model = published.load(setting.problem)
    prior = model.prior_draws(4000, np.random.default_rng(0))
    assert lfi.metrics.total_variation(prior, model.reference) > 2 * limit
    assert published.measure(setting, 0, "cpu").tv < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "route"), [("ricker", lfi.SyntheticLikelihood), ("gaussian2d", lfi.Discrepancy)]
)
def test_a_short_default_run_on_a_papers_problem_is_accurate(name, route):
    problem = lfi.problems.load(name)
    study = lfi.Study(problem.prior, problem.method(), seed=0)
    assert isinstance(study.method, route)
    assert lfi.metrics.total_variation(study.prior.sample(4000, seed=0), problem.reference()) > 0.4
    posterior = study.run(problem.simulator, 100, vectorized=name == "ricker", progress=False)
    assert lfi.metrics.total_variation(posterior.sample(4000, seed=0), problem.reference()) < 0.2
