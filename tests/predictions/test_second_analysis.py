"""Another error model, another cut of the data or another prior, for no new run."""

import json
import warnings

import numpy as np
import pandas as pd
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi
from botorch_lfi.commands.status import status
from botorch_lfi.diagnostics.conflict import conflict
from botorch_lfi.measurement.marginals import marginal_log_prob

TIMES = np.linspace(0, 3, 12)
SLOW = {"size": (0.5, 3), "rate": (0.1, 2)}
DATA = np.random.default_rng(0).normal(2 * np.exp(-0.7 * TIMES), 0.05)


def decay(size, rate):
    return size * np.exp(-rate * TIMES)


def analysis(kind, **options):
    """With the error known; or its level inferred, fixed, or beside a gain."""
    if kind == "known":
        return lfi.Study(SLOW, lfi.Predictions(DATA, noise=0.05**2), seed=0, **options)
    more = {
        "free": {"sd": (0.01, 0.3)},
        "fixed": {"sd": 0.05},
        "refixed": {"sd": 0.5},
        "gain": {"gain": (0.99, 1.01), "sd": (0.03, 0.1)},
    }[kind]

    def errors(prediction, sd, gain=1.0):
        return D.Normal(gain * prediction, sd)

    method = lfi.Predictions(DATA, likelihood=errors, nuisance=[*more])
    return lfi.Study(more | SLOW if kind == "gain" else SLOW | more, method, seed=0, **options)


def read(study):
    return study.to_pandas()[[*SLOW]].to_numpy()


@pytest.fixture(scope="module")
def journals(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("journals"), {}
    for kind in ("known", "free", "fixed"):
        (study := analysis(kind, path=folder / kind)).run(decay, 20, progress=False)
        found[kind] = (folder / kind).read_text(), read(study)
    return found


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("known", "free"),
        ("free", "known"),
        ("free", "fixed"),
        ("fixed", "refixed"),
        ("free", "gain"),
    ],
)
@pytest.mark.slow
def test_a_journal_serves_other_nuisance_parameters_and_then_its_own(
    journals, first, second, tmp_path
):
    (text, points), path = journals[first], tmp_path / "runs.jsonl"
    path.write_text(text)
    study = analysis(second, path=path)
    assert np.array_equal(read(study), points) and study.prior.allows(study.X).all()
    assert analysis(second).merge(path) == 20
    study.run(decay, 25, progress=False)
    assert analysis(second, path=path).X.equal(study.X)
    assert all(f"\n{name} " in status(path) for name in study.prior.names)
    again = analysis(first, path=path)
    assert np.array_equal(read(again), read(study)) and again.prior.allows(again.X).all()
    assert again.merge(path) == 0
    rate = again.posterior().sample(1000, seed=0)[:, 1]
    assert abs(rate.mean() - 0.7) < 2 * rate.std() < 0.1


@pytest.mark.slow
def test_a_header_that_names_no_nuisance_is_judged_by_the_run_that_was_repeated(journals, tmp_path):
    (header, *rest), path = journals["free"][0].splitlines(True), tmp_path / "runs.jsonl"
    older = {key: value for key, value in json.loads(header).items() if key != "nuisance"}
    path.write_text("".join([json.dumps(older) + "\n", *rest]))
    assert np.array_equal(read(analysis("known", path=path)), journals["free"][1])


@pytest.mark.parametrize(
    "prior", [{"size": (0.5, 3)}, SLOW | {"lag": (0, 1)}, SLOW | {"rate": 0.7}]
)
@pytest.mark.slow
def test_a_parameter_that_the_simulator_reads_cannot_come_or_go(journals, prior, tmp_path):
    (path := tmp_path / "runs.jsonl").write_text(journals["known"][0])
    method = lfi.Predictions(DATA, noise=0.05**2)
    with pytest.raises(lfi.JournalError, match="Only those in nuisance="):
        lfi.Study(prior, method, path=path)
    with pytest.raises(lfi.JournalError, match="Only those in nuisance="):
        lfi.Study(prior, method).merge(path)


@pytest.mark.parametrize("form", [np.asarray, lambda X: pd.DataFrame(X, columns=[*SLOW])])
def test_told_points_may_leave_the_nuisance_out(form):
    study = analysis("gain")
    asked = study.ask(3)
    X = np.vstack([asked[:, 2:].numpy(), [[2.0, 0.7]]])
    study.tell(form(X), Y := [decay(*x) for x in X])
    assert len(study.X_pending) == 0 and study.X[:3].equal(asked)
    assert np.array_equal(read(study), X) and study.prior.allows(study.X).all()
    with pytest.warns(UserWarning, match="already has 4 of these 4"):
        study.tell(form(X), Y)


@pytest.mark.parametrize("kind", ["free", "fixed", "known"])
def test_a_table_with_any_value_of_a_nuisance_is_told(kind):
    study = analysis(kind)
    study.tell({"size": [2.0], "rate": [0.7], "sd": [7.0]}, [decay(2, 0.7)])
    assert read(study).tolist() == [[2.0, 0.7]] and study.prior.allows(study.X).all()


ROOT = torch.tensor(np.random.default_rng(0).normal(size=(5, 5))).tril() / 4 + torch.eye(5)
COVARIANCE, MEANS = ROOT @ ROOT.T, torch.tensor(np.random.default_rng(1).normal(size=(3, 2, 5)))
LOW_RANK = ROOT[:, :2] @ ROOT[:, :2].T + torch.eye(5)
WEIGHTS = torch.tensor([0.3, 0.7], dtype=torch.float64)


def _normal(y, mean, cut, covariance=COVARIANCE):
    return stats.multivariate_normal(mean, covariance[cut][:, cut]).logpdf(y)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (D.MultivariateNormal(MEANS, COVARIANCE), _normal),
        (D.Independent(D.Normal(MEANS, 2.0), 1), lambda y, m, _: stats.norm(m, 2).logpdf(y).sum()),
        (
            D.LowRankMultivariateNormal(MEANS, ROOT[:, :2], torch.ones_like(ROOT[0])),
            lambda *given: _normal(*given, LOW_RANK),
        ),
        (
            pyro.distributions.MultivariateStudentT(4.0, MEANS, ROOT),
            lambda y, m, cut: stats.multivariate_t(m, COVARIANCE[cut][:, cut], 4).logpdf(y),
        ),
        (
            D.TransformedDistribution(D.MultivariateNormal(MEANS, COVARIANCE), D.ExpTransform()),
            lambda y, m, cut: _normal(y.log(), m, cut) - y.log().sum(),
        ),
        (
            D.MixtureSameFamily(
                D.Categorical(WEIGHTS),
                D.MultivariateNormal(MEANS[..., None, :], torch.stack([COVARIANCE, LOW_RANK])),
            ),
            lambda *at: np.log(0.3 * np.exp(_normal(*at)) + 0.7 * np.exp(_normal(*at, LOW_RANK))),
        ),
    ],
)
def test_a_marginal_is_scipys_density_of_the_rest(law, exact):
    data = torch.linspace(0.5, 2, 10, dtype=torch.float64).view(2, 5)
    present = torch.tensor([[1, 0, 1, 1, 0], [0, 1, 1, 1, 1]]) > 0
    wanted = [
        [float(exact(y[cut], m[cut], cut)) for y, m, cut in zip(data, means, present, strict=True)]
        for means in MEANS
    ]
    assert np.allclose(marginal_log_prob(law, data, present), wanted)


@pytest.mark.slow
def test_a_cut_under_a_dense_likelihood_gives_the_posterior_of_the_rest(journals, tmp_path):
    (path := tmp_path / "runs.jsonl").write_text(journals["known"][0])
    C, cut = 0.05**2 * 0.5 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2)), TIMES > 2

    def errors(prediction):
        return D.MultivariateNormal(prediction, torch.tensor(C))

    method = lfi.Predictions(np.ma.array(DATA, mask=cut), likelihood=errors)
    posterior = lfi.Study(SLOW, method, path=path).posterior()
    X, rest = posterior.sample(50, seed=0), stats.multivariate_normal(DATA[~cut], C[~cut][:, ~cut])
    exact = [rest.logpdf(decay(*x)[~cut]) for x in X.numpy()]
    assert np.allclose(posterior.log_likelihood(X), exact, atol=0.1)
    assert "for 8 values" in repr(posterior.diagnostics())


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (lambda f: D.Dirichlet(f.abs() + 1, validate_args=False), "marginals of a Dirichlet"),
        (lambda f: D.Normal(f / f.mean(-1, keepdim=True), 0.1), "predictions of masked ones"),
    ],
)
def test_a_cut_that_would_be_wrong_is_refused(errors, message):
    with pytest.raises(ValueError, match=message):
        lfi.Study(SLOW, lfi.Predictions(np.ma.array(DATA, mask=TIMES > 2), likelihood=errors))


@pytest.mark.slow
def test_the_verdict_says_so_if_the_likelihoods_form_turns_a_check_off(journals, tmp_path):
    (path := tmp_path / "runs.jsonl").write_text(journals["known"][0])
    method = lfi.Predictions(
        DATA, likelihood=lambda f: -(((f - torch.tensor(DATA)) / 0.05) ** 2) / 2
    )
    verdict = str(lfi.Study(SLOW, method, path=path).run(decay, 35, progress=False).verdict)
    assert "the fit to them is not checked" in verdict and "Every check" not in verdict


def _smooth(length):
    x = np.linspace(0, 1, 30)
    return np.exp(-np.square((x[:, None] - x) / length) / 2) + 1e-4 * np.eye(30)


@pytest.mark.parametrize(
    ("law", "centre", "named"),
    [
        (stats.norm(), 5.0, "above"),
        (stats.norm(), -2.8, None),
        (stats.lognorm(1), np.exp(-5), "below"),
        (stats.halfnorm(), 5.0, "above"),
        (stats.halfnorm(), 1e-6, None),
        (stats.cauchy(), 30.0, None),
        (stats.uniform(), 1 - 1e-6, None),
    ],
)
def test_a_conflict_is_a_posterior_where_the_prior_has_thinned_out(law, centre, named):
    prior = lfi.Prior({"a": stats.norm(), "b": law})
    draws = prior.sample(500, seed=0)
    draws[:, 1] = centre * (1 + 1e-7 * draws[:, 0].flip(0))
    found = [check.verdict for check in conflict(draws, prior)]
    assert [f"prior of b ({named} it)," in text for text in found] == [True] * bool(named)


def test_a_rough_field_conflicts_with_a_smooth_prior_and_its_own_draws_do_not():
    prior = lfi.Prior({"k": stats.multivariate_normal(np.zeros(30), _smooth(0.3))})
    truths, noise = prior.sample(20, seed=1), 1e-3 * prior.sample(100, seed=2)
    assert not any(conflict(truth + noise, prior) for truth in truths)
    assert "k[" in conflict(truths[0] + 0.2 * (torch.arange(30) == 12) + noise, prior)[0].verdict


@pytest.mark.slow
def test_the_summary_points_a_conflict_out():
    study = lfi.Study(
        SLOW | {"rate": stats.norm(0.3, 0.03)}, lfi.Predictions(DATA, noise=0.05**2), seed=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = study.run(decay, 40, progress=False)
    assert "Note: The data conflict with the prior of rate (above it)," in repr(posterior.summary())
