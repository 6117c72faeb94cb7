"""Journals that a release wrote, one for each route, open whole and go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from torch.distributions import Normal

import botorch_lfi as lfi

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "format1" / "routes"
EXPECTED = json.loads((STORED / "expected.json").read_text())
OBSERVED = np.array([0.5, -1.0])


def bowl(sd):
    return lambda X, rng: rng.normal(-0.5 * (((X - OBSERVED) / sd) ** 2).sum(-1), 0.1)


def banana(X, rng):
    a, b = X.T
    return rng.normal(-0.5 * (a**2 + ((b + a**2 - 2) / 0.2) ** 2), 0.1)


def noisy(X, rng):
    return rng.normal(X, 0.5)


# The method, the simulator, and the posterior's mean with the error that so few evaluations leave.
# The prior's mean is 1 away, so it passes none of them.
ROUTES = {
    "log_likelihood": (lfi.LogLikelihood(), bowl(0.5), OBSERVED, 0.1),
    "climbing": (lfi.LogLikelihood(), bowl(0.01), OBSERVED, 0.01),
    # Its only fit is in the search box, and its record of the search has no `noise`.
    "stuck": (lfi.LogLikelihood(0.01), banana, [0, 1.1], 0.3),
    "synthetic": (lfi.SyntheticLikelihood(OBSERVED, 40), noisy, OBSERVED, 0.3),
    "discrepancy": (lfi.Discrepancy(OBSERVED), noisy, OBSERVED, 0.4),
    "summaries": (lfi.Summaries(OBSERVED), noisy, OBSERVED, 0.4),
    # It was written by `Summaries(noise=)`, and the simulator is deterministic.
    "summaries_noise": (lfi.Predictions(OBSERVED, noise=0.25), lambda X, rng: X, OBSERVED, 0.1),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ROUTES)
def test_a_stored_journal_opens_whole_and_goes_on(study, tmp_path, name):
    (method, simulator, mean, error), expected = ROUTES[name], EXPECTED[name]
    path = Path(shutil.copy(STORED / f"{name}.jsonl", tmp_path))
    old, before = study(method, path=path), path.read_bytes()
    assert (len(old.X), len(old.X_pending)) == (expected["results"], expected["pending"])
    assert [old.X.sum().item(), old.Y.sum().item()] == pytest.approx(expected["sums"])
    budget = len(old.X) + 30
    posterior = old.run(simulator, budget, q=4, vectorized=True, progress=False)
    assert posterior.sample(1000).mean(0).tolist() == pytest.approx(mean, abs=error)
    assert path.read_bytes().startswith(before)
    assert len(study(method, path=path).X) == budget


def test_a_stored_journal_goes_on_with_the_restart_that_was_under_way(study, tmp_path):
    def two_hills(X):
        hills = [-(((X - mean) / sd) ** 2).sum(-1) / 2 for mean, sd in [(-2, 0.1), (2.5, 0.05)]]
        return np.logaddexp(hills[0], 20 + hills[1])

    def searches():
        events = map(json.loads, path.read_text().splitlines())
        return [event["design"]["search"] for event in events if "design" in event]

    path = Path(shutil.copy(STORED / "local_search.jsonl", tmp_path))
    old, before, stored = study(lfi.LogLikelihood(0), path=path), path.read_bytes(), searches()
    assert (len(old.X), len(old.X_pending)) == (25, 5)
    posterior = old.run(two_hills, 70, q=5, vectorized=True, progress=False)
    ids, later = stored[-1]["restarts"][0]["ids"], searches()[len(stored) :]
    assert any(r["ids"][:-5] == ids for search in later for r in search["restarts"])
    assert posterior.sample(1000).mean(0).tolist() == pytest.approx([2.5, 2.5], abs=0.02)
    assert path.read_bytes().startswith(before)


@pytest.mark.filterwarnings("error")
def test_a_stored_journal_of_predictions_opens_whole_and_goes_on(tmp_path):
    path = Path(shutil.copy(STORED / "predictions.jsonl", tmp_path))
    method = lfi.Predictions(OBSERVED, likelihood=lambda f, sd: Normal(f, sd), nuisance="sd")
    prior, before = {"a": (-4, 4), "b": (-4, 4), "sd": (0.2, 0.4)}, path.read_bytes()
    old = lfi.Study(prior, method, path=path)
    assert (len(old.X), len(old.X_pending)) == (16, 2)
    assert old.Y.tolist() == old.X[:, :2].tolist()
    posterior = old.run(lambda a, b: [a, b], 26, q=4, progress=False)
    assert posterior.particles.X.mean(0).tolist() == pytest.approx([*OBSERVED, 0.3], abs=0.1)
    assert path.read_bytes().startswith(before)


def test_a_stored_posterior_of_summaries_with_a_given_noise_opens_whole(tmp_path):
    stored = Path(__file__).parents[1] / "posteriors" / "format2" / "summaries_noise.json"
    posterior = lfi.load_posterior(stored)
    posterior.save(tmp_path / "again.json")
    for opened in (posterior, lfi.load_posterior(tmp_path / "again.json")):
        np.testing.assert_allclose(opened.log_prob(EXPECTED["X"]), EXPECTED["log_prob"], rtol=1e-5)
    assert posterior.sample(2000).std(0).tolist() == pytest.approx([0.5, 0.5], abs=0.05)
