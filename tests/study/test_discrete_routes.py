"""Whole numbers and choices on every route, against exact enumeration."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi

pytestmark = pytest.mark.slow

SHIFTS = {"near": 0.1, "far": 3.0, "fair": 0.45}  # The one that cannot fit lies between the others.
PRIOR = {"a": (0, 2), "n": stats.binom(4, 0.4), "law": lfi.Choice(list(SHIFTS), [1, 1, 2])}
OBSERVED, SD = np.array([1.5, 0.9, 0.0]), 0.3


def predict(a, n, law):
    return np.stack(np.broadcast_arrays(a + 0.2 * n, 0.4 * n, SHIFTS[law]), -1)


def simulate(a, n, law, rng):
    return rng.normal(predict(a, n, law), SD)


def log_likelihood(a, n, law):
    return stats.norm.logpdf(OBSERVED, predict(a, n, law), SD).sum(-1)


def enumerated(likelihood):
    """The probabilities of `n x law`, and the log evidence."""
    a = np.linspace(0.005, 1.995, 200)
    table = np.array([[likelihood(a, n, law).mean() for law in SHIFTS] for n in range(5)])
    table *= PRIOR["n"].pmf(range(5))[:, None] * np.array([1, 1, 2]) / 4
    return table / table.sum(), np.log(table.sum())


def exact(*theta):
    return np.exp(log_likelihood(*theta))


def accepted(*theta):
    """The chance of landing within 0.6 of the data."""
    gaps = np.square((predict(*theta) - OBSERVED) / SD).sum(-1)
    return stats.ncx2.cdf((0.6 / SD) ** 2, 3, gaps)


ROUTES = {
    "log-likelihood": (lfi.LogLikelihood(0), log_likelihood, 50, exact, 0.03),
    "synthetic": (lfi.SyntheticLikelihood(OBSERVED, 100, resamples=50), simulate, 60, exact, 0.08),
    "predictions": (lfi.Predictions(OBSERVED, noise=SD**2), predict, 30, exact, 0.03),
    "summaries": (lfi.Summaries(OBSERVED), simulate, 150, exact, 0.12),
    "discrepancy": (lfi.Discrepancy(OBSERVED, threshold=0.6), simulate, 150, accepted, 0.15),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_gives_the_probabilities_of_the_levels_and_saves_them(route, tmp_path):
    method, simulator, budget, likelihood, tolerance = ROUTES[route]
    study = lfi.Study(PRIOR, method, seed=0)
    posterior = study.run(simulator, budget, q=budget // 6, progress=False)
    table, log_evidence = enumerated(likelihood)
    found = posterior.summary().probabilities
    assert found["n"] == pytest.approx(dict(enumerate(table.sum(1))), abs=tolerance)
    assert found["law"] == pytest.approx(
        dict(zip(SHIFTS, table.sum(0), strict=True)), abs=tolerance
    )
    for X in (study.X, posterior.sample(50), posterior.mode()[None]):
        assert X[:, 1:].equal(X[:, 1:].round())
    if route == "log-likelihood":
        assert posterior.log_evidence().value == pytest.approx(log_evidence, abs=0.1)
        assert "law = fair" in str(posterior.summary())
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    X = study.prior.grid.dithered(study.prior.sample(50, seed=0))
    torch.testing.assert_close(loaded.predictor.mean(X), posterior.predictor.mean(X))
    torch.testing.assert_close(loaded.log_prob(X), posterior.log_prob(X))
    assert set(loaded.to_pandas(50)["law"]) <= set(SHIFTS)


def outputs_of(prior, X):
    return np.array([predict(*row) for row in zip(*prior.columns(X).values(), strict=True)])


def magnified(X, Y, prior):
    model = lfi.DiscrepancyGP(X, Y.sum(-1), prior=prior)
    with torch.no_grad():
        model.warp.choose(len(model.warp.choices) - 1)
    model.adapt()
    torch.testing.assert_close(model.frame.untransform(model.frame.transform(X)), X)
    return model


MODELS = {
    "lens": magnified,
    "log-likelihood": lambda X, Y, prior: lfi.LogLikelihoodGP(X, -Y.sum(-1), 0.01, prior=prior),
    "discrepancy": lambda X, Y, prior: lfi.DiscrepancyGP(X, Y.sum(-1), 0.01, prior=prior),
    "summaries": lambda X, Y, prior: lfi.SummaryGP(X, Y, OBSERVED, prior=prior),
    "predictions": lambda X, Y, prior: lfi.PredictionGP(X, Y, OBSERVED, prior, noise=SD**2),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_is_flat_over_a_cell_and_blind_to_the_order_of_the_choices(kind):
    prior = lfi.Prior(PRIOR | {"law": list(SHIFTS)})
    other = lfi.Prior(PRIOR | {"law": sorted(SHIFTS)})
    X, new = prior.sample(50, seed=0).split([40, 10])
    Y = outputs_of(prior, X)
    model = MODELS[kind](X, Y, prior).eval()
    twin = MODELS[kind](other.read(prior.columns(X)), Y, other).eval()
    mean = model.posterior(new).mean
    torch.testing.assert_close(model.posterior(prior.grid.dithered(new)).mean, mean)
    torch.testing.assert_close(twin.posterior(other.read(prior.columns(new))).mean, mean)


def test_unevenly_spaced_choices_and_functions_keep_their_probabilities(tmp_path):
    steps, shapes = [0.01, 0.1, 1.0], [np.sin, lambda x: x]
    prior = {"step": lfi.Choice(steps), "shape": lfi.Choice(shapes)}
    study = lfi.Study(prior, lfi.LogLikelihood(0), seed=0)
    pairs = list(itertools.product(steps, shapes))
    values = [-2 * shape(step) for step, shape in pairs]
    study.tell(pairs, values)
    table = torch.tensor(values).softmax(0).view(3, 2)
    found = (posterior := study.posterior()).summary().probabilities
    assert [found["step"][x] for x in steps] == pytest.approx(table.sum(1).tolist(), abs=0.03)
    assert [found["shape"][f] for f in shapes] == pytest.approx(table.sum(0).tolist(), abs=0.03)
    assert posterior.log_evidence().value == pytest.approx(np.log(np.exp(values).mean()), abs=0.1)
    with pytest.warns(UserWarning, match="involves code"):
        posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json", prior=prior)
    torch.testing.assert_close(loaded.log_prob(pairs), posterior.log_prob(pairs))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_search_climbs_in_a_category_whose_peak_lies_elsewhere(seed):
    peaks = {"here": (0.0, 0.0), "nowhere": (9.0, 9.0), "there": (2.5, -2.0)}

    def values(a, b, law):
        return -200 * ((a - peaks[law][0]) ** 2 + np.sinh(b - peaks[law][1]) ** 2)

    study = lfi.Study(
        {"a": (-4, 4), "b": (-4, 4), "law": list(peaks)}, lfi.LogLikelihood(0), seed=seed
    )
    found = study.run(values, 160, progress=False).summary().probabilities["law"]
    assert found == pytest.approx({"here": 0.5, "nowhere": 0, "there": 0.5}, abs=0.05)
    # Values there are too low for the GP to keep, and still the design must not go back for more.
    assert ((study.X[:, 2] == 1) & (study.X[:, :2].norm(dim=-1) < 1)).sum() < 20


def test_the_deep_gp_has_an_input_for_each_category(tmp_path):
    prior = lfi.Prior(PRIOR | {"law": list(SHIFTS)})
    X = prior.sample(40, seed=0)
    Y = np.linalg.norm(outputs_of(prior, X) - OBSERVED, axis=-1)
    model = lfi.LatentDeepGP(X, Y, prior=prior, inducing=8, layers=1).fit(progress=False, seed=0)
    laws = prior.read({"a": 1, "n": 2, "law": list(SHIFTS)})
    assert torch.pdist(model.box.transform(laws)).tolist() == pytest.approx([2**0.5] * 3)
    posterior = lfi.QuantilePosterior(model, prior, 0.6)
    assert posterior.log_prob(laws).argmin() == 1
    posterior.save(tmp_path / "posterior.json")
    loaded = lfi.load_posterior(tmp_path / "posterior.json")
    torch.testing.assert_close(loaded.log_prob(X), posterior.log_prob(X))
