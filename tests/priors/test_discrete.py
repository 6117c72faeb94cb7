"""Whole numbers and choices: the prior, and what passes the borders of a study."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import botorch_lfi as lfi

UNEVEN = stats.rv_discrete(values=([1, 2, 8], [0.5, 0.3, 0.2]))
LAWS = ["exponential", "gamma", "lognormal"]


@pytest.mark.parametrize(
    ("spec", "twin"),
    [
        *((d, d) for d in (stats.poisson(3), stats.binom(5, 0.3), stats.zipf(2.5), UNEVEN)),
        *((d, d) for d in (stats.dlaplace(0.8), stats.randint(1, 10**6), stats.poisson(0.02))),
        (range(-2, 4), stats.randint(-2, 4)),
        (range(5000), stats.randint(0, 5000)),
        ([False, True], stats.bernoulli(0.5)),
        (D.Poisson(3.0), stats.poisson(3)),
        (D.Binomial(2000, 0.3), stats.binom(2000, 0.3)),
        (D.Geometric(0.25), stats.geom(0.25, loc=-1)),
        (D.Bernoulli(0.25), stats.bernoulli(0.25)),
        (
            D.Categorical(torch.tensor([1.0, 0, 3])),
            stats.rv_discrete(values=([0, 2], [0.25, 0.75])),
        ),
        (lfi.Choice([8, 1, 2], [2, 5, 3]), UNEVEN),
    ],
)
def test_draws_and_probabilities_are_the_distributions(spec, twin):
    prior = lfi.Prior({"a": (0, 1), "k": spec})
    X = prior.sample(4000, seed=0)
    k = X[:, 1].numpy()
    assert prior.discrete == ("k",)
    np.testing.assert_allclose(prior.log_prob(X), twin.logpmf(k), rtol=1e-5, atol=1e-6)
    for cut in twin.ppf([0.2, 0.5, 0.8]):
        assert (k <= cut).mean() == pytest.approx(twin.cdf(cut), abs=0.03)
    beside = X + torch.tensor([0, 0.4]) * torch.randn(len(X), 1).sign()
    assert prior.snap(beside).equal(X)
    assert prior.log_prob(beside).equal(prior.log_prob(X))
    assert prior.in_box(X).double().mean() > 0.97
    assert prior.grid.outward(prior.bounds).equal(prior.bounds)
    if np.isfinite(least := twin.support()[0]):
        assert prior.log_prob([0.5, least - 1.1]) == -np.inf


def test_bounds_keep_the_levels_on_them_and_a_constraint_sees_levels():
    spec = {"n": stats.poisson(4), "size": lfi.Choice([1, 2, 10, 100])}
    prior = lfi.Prior(spec, {"n": (2, 5.2), "size": (2, 50)}, constraint=lambda X: X[:, 0] != 3)
    for twin in (prior, lfi.Prior(lfi.Prior(spec, prior.support), constraint=prior.constraints[0])):
        assert [x.unique().tolist() for x in twin.sample(999, seed=0).T] == [[2, 4, 5], [2, 10]]
        allowed = twin.log_prob([[1, 2], [3.2, 2], [2, 1], [6, 2], [2, 100], [5, 10]]) > -np.inf
        assert allowed.tolist() == [False] * 5 + [True]


def test_choices_are_read_in_every_form_of_points():
    prior = lfi.Prior({"a": (0, 1), "steps": 9, "law": LAWS, "depth": lfi.Choice([None, 4, 2])})
    X = torch.tensor([[0.25, 2, 5], [0.5, 0, 2]], dtype=torch.float64)
    table = pd.DataFrame(prior.columns(X))
    rows = [[0.25, 9, "lognormal", None], [0.5, 9, "exponential", 2]]
    assert table.to_numpy().tolist() == rows
    records, short = table.to_dict("records"), [[a, *rest] for a, _, *rest in rows]
    tuples = list(table.itertuples(index=False))
    for form in (table, table.iloc[:, ::-1], records, rows, short, table.to_numpy(), tuples):
        assert prior.read(form).equal(X)
    assert prior.read(table.iloc[0]).equal(X[:1])
    assert lfi.Prior({"law": LAWS}).read(["gamma", "lognormal"]).tolist() == [[1], [2]]
    with pytest.raises(ValueError, match="'law', is 'gama'.*exponential, gamma, lognormal"):
        prior.read({"a": 0, "law": "gama", "depth": 2})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lfi.Choice(["a", "a"]), "repeat"),
        (lambda: lfi.Choice([1, 1.0]), "repeat"),
        (lambda: lfi.Choice([]), "one or more"),
        (lambda: lfi.Choice("abc"), "Pass a list"),
        (lambda: lfi.Choice([1, np.nan]), "NaN"),
        (lambda: lfi.Choice(["a", "b"], [1, -1]), "2 positive numbers"),
        (lambda: lfi.Prior({"k": [1, 2, 4]}), "lfi.Choice"),
        (lambda: lfi.Prior({"k": ["1e-3", "1"]}), r"two ways.*\(0.001, 1.0\).*lfi.Choice"),
        (lambda: lfi.Prior({"k": stats.poisson}), "family"),
        (lambda: lfi.Prior({"k": stats.poisson(3, loc=0.5)}), "not whole"),
        (lambda: lfi.Prior({"k": D.Poisson(torch.ones(2))}), "several dimensions"),
        (lambda: lfi.Prior({"k": range(5)}, {"k": (1.2, 1.8)}), "no value"),
        (lambda: lfi.Prior({"k": range(5)}, periodic="k"), "cannot be periodic"),
    ],
)
def test_what_cannot_be_meant_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def study_of(law=LAWS, **options):
    prior = {"a": (0, 1), "n": range(1, 7), "law": law}
    return lfi.Study(prior, lfi.LogLikelihood(0), seed=0, **options)


@pytest.mark.slow
def test_a_simulator_gets_ints_and_the_choices_themselves():
    seen = []

    def by_name(a, n, law):
        seen.append((n, law))
        return -a

    def vectorized(a, n, law):
        assert n.dtype.kind == "i"
        seen.extend(zip(n.tolist(), law, strict=True))
        return -a

    for simulator in (by_name, lambda theta: by_name(*theta), vectorized):
        seen.clear()
        study = study_of()
        with pytest.warns(UserWarning):
            study.run(simulator, 5, vectorized=simulator is vectorized, progress=False)
        assert {(type(n), type(law)) for n, law in seen} == {(int, str)}
        assert seen == [(n, LAWS[int(k)]) for _, n, k in study.X.tolist()]
        assert study.to_pandas()["law"].tolist() == [law for _, law in seen]


def test_a_program_gets_them_as_text():
    code = "import sys; print(int(sys.argv[1]) * len(sys.argv[2]))"
    program = lfi.Program([sys.executable, "-c", code, "{n}", "{law}"])
    assert program(n=3, law="gamma; ls") == 27
    with pytest.raises(TypeError, match=r"write \{law\} alone"):
        lfi.Program(["true", "{law:.2f}"])(law="gamma")


def test_ask_and_tell_and_the_journal_hold_only_values_that_exist(tmp_path):
    study = study_of(path=tmp_path / "run.jsonl", start={"law": "lognormal", "n": 4})
    X = study.ask(6)
    assert X[0, 1:].tolist() == [4, 2]
    assert X[:, 1:].equal(X[:, 1:].round())
    study.tell(pd.DataFrame(study.prior.columns(X)), -X[:, 0])
    assert study.X.equal(X)
    assert len(study.X_pending) == 0
    with pytest.raises(ValueError, match=r"n = 2.4. Give one of \{1, ..., 6\}"):
        study.tell([[0.5, 2.4, "gamma"]], [0.0])
    with pytest.raises(ValueError, match="outside the prior"):
        study.tell([[0.5, 7, "gamma"]], [0.0])
    header = json.loads((tmp_path / "run.jsonl").read_text().splitlines()[0])
    assert header["choices"] == {"law": {"exponential": 0, "gamma": 1, "lognormal": 2}}
    assert study_of(path=tmp_path / "run.jsonl").X.equal(X)
    with pytest.raises(lfi.JournalError, match="in that order"):
        study_of(LAWS[::-1], path=tmp_path / "run.jsonl")
    with pytest.raises(lfi.JournalError, match="merge"):
        study_of([*LAWS, "weibull"], path=tmp_path / "run.jsonl")
    assert study_of([*LAWS, "weibull"]).merge(tmp_path / "run.jsonl") == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [lfi.LogLikelihood(), lfi.Discrepancy(), lfi.Summaries([0]), lfi.Predictions([0])]
)
def test_they_keep_to_the_device(method):
    spec = {"n": D.Poisson(3.0), "m": stats.geom(0.5), "size": UNEVEN, "law": LAWS}
    X = lfi.Prior(spec).sample(40, seed=0).numpy()
    with runpy.run_path(str(Path(__file__).parents[1] / "stand_in.py"))["stand_in"]() as device:
        study = lfi.Study(spec, method, seed=0, device=device)
        study.tell(X, X.sum(-1) + np.linspace(0, 0.1, len(X)))
        assert study.ask(2).device == study.prior.device != torch.device("cpu")


@pytest.mark.slow
def test_the_search_box_grows_by_whole_cells_to_a_level_far_in_the_tail():
    study = lfi.Study({"n": stats.poisson(3)}, lfi.LogLikelihood(0), seed=0)
    summary = study.run(lambda n: -30 * (n[0] - 18) ** 2, 25, progress=False).summary()
    assert summary.probabilities["n"][18] == 1
    assert (study.prior.bounds % 1 == 0.5).all()
    assert "18.00 to 18.00" in str(summary)


@pytest.mark.parametrize("values", [range(1, 10**12, 7), range(10**12 - 7, 0, -7)])
def test_a_range_with_a_step_is_never_listed(values):
    prior = lfi.Prior({"n": values})
    X = prior.sample(500, seed=0)
    assert all(int(n) in values for n in X[:, 0].tolist())
    assert stats.kstest(X[:, 0], stats.uniform(0, 1e12).cdf).pvalue > 1e-3
    assert prior.log_prob(X).tolist() == pytest.approx([-np.log(len(values))] * 500)
    assert prior.snap(X + 3).equal(X) and prior.snap(X + 4).equal(X + 7)
    cut = lfi.Prior({"n": range(1, 10**4, 7)}, {"n": (10, 2000)})
    assert cut.sample(9999, seed=0).unique().tolist() == list(range(15, 2000, 7))


@pytest.mark.slow
def test_a_posterior_over_a_long_range_is_saved_and_has_its_evidence(tmp_path):
    study = lfi.Study({"n": range(0, 10**6, 10)}, lfi.LogLikelihood(0), seed=0)
    posterior = study.run(lambda *, n: stats.norm.logpdf(n, 4e5, 5e4), 20, progress=False)
    assert posterior.log_evidence().value == pytest.approx(-np.log(1e6), abs=0.1)
    posterior.save(tmp_path / "posterior.json")
    assert lfi.load_posterior(tmp_path / "posterior.json").sample(9).equal(posterior.sample(9))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["LogLikelihood", "Predictions"])
@pytest.mark.parametrize(
    ("options", "ordered"), [([0, 1e-6, 1e-3, 1], True), ([1e-20, 1e-15, 2, 1e9], False)]
)
def test_the_spacing_of_a_choice_does_not_change_its_probabilities(options, ordered, route):
    misfit = dict(zip(options, [0.5, 1.0, 1.5, 2.0], strict=True))
    method, simulator = {
        "LogLikelihood": (lfi.LogLikelihood(0), lambda a, k: -(4 * a**2 + misfit[k] ** 2) / 2),
        "Predictions": (lfi.Predictions([0, 0], noise=1), lambda a, k: [2 * a, misfit[k]]),
    }[route]
    study = lfi.Study({"a": (-2, 2), "k": lfi.Choice(options, ordered=ordered)}, method, seed=0)
    found = study.run(simulator, 30, progress=False).summary().probabilities["k"]
    exact = special.softmax([-(misfit[k] ** 2) / 2 for k in options])
    assert [found[k] for k in options] == pytest.approx(exact, abs=0.03)
