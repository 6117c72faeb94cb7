"""Files that earlier code wrote open whole, and give the densities that they gave."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi

STORED = Path(__file__).parent
DATA = json.loads((STORED / "eba71d6" / "expected.json").read_text())["data"]
TIMES = np.linspace(0.1, 3, 8)
BOX = {"size": (0.5, 3), "rate": (0.1, 2)}
LIKELIHOODS = {"poisson": lambda f: D.Poisson(f), "binomial": lambda f: D.Binomial(20, f)}
MIXED = {
    "phi": (0, 2 * math.pi),
    "n": range(2, 12, 3),
    "k": 3,
    "law": ["a", "b"],
    "dose": lfi.Choice([0.1, 1, 50], [1, 2, 1]),
}
SHIFTED = D.TransformedDistribution(D.Exponential(1.0), [D.AffineTransform(0.1, 1.0)])


def groups(size, rate):
    return {"head": size * np.exp(-rate * TIMES), "tracer": 3 * rate * TIMES / (1 + size * TIMES)}


def mixed(phi, n, k, law, dose):
    return 4 * math.cos(phi - 0.1) - (n - 5) ** 2 / 9 - (law == "b") - (dose > 1)


STUDIES = {
    "groups": (BOX, lfi.Predictions(DATA), groups),
    "table": (
        BOX,
        lfi.Predictions(pd.DataFrame(DATA, index=TIMES.round(2)), noise=0.0025),
        lambda size, rate: pd.DataFrame(groups(size, rate), index=TIMES.round(2)),
    ),
    "poisson": (
        BOX,
        lfi.Predictions([19, 13, 11, 7, 6, 5, 2, 3], likelihood=LIKELIHOODS["poisson"]),
        lambda size, rate: 10 * size * np.exp(-rate * TIMES),
    ),
    "binomial": (
        BOX,
        lfi.Predictions([1, 4, 11, 17, 19, 20, 20, 20], likelihood=LIKELIHOODS["binomial"]),
        lambda size, rate: 1 - np.exp(-size * (rate * TIMES) ** 2),
    ),
    "mixed": (lfi.Prior(MIXED, periodic="phi"), lfi.LogLikelihood(0), mixed),
    "families": (
        {"size": stats.skewnorm(3, 1, 1), "rate": SHIFTED, "n": stats.poisson(3)},
        lfi.LogLikelihood(0),
        lambda size, rate, n: -8 * (size - 2) ** 2 - 8 * (rate - 0.7) ** 2 - (n - 3) ** 2 / 4,
    ),
}
VERSION4 = {
    "groups": STUDIES["groups"],
    "field": (
        {"field": stats.multivariate_normal(np.zeros(16), (np.eye(16) + 1) / 2), "rate": (0.1, 2)},
        lfi.Predictions(DATA["head"], noise=0.01),
        lambda field, rate: (2 + np.tanh(field[::2] + field[1::2]) / 4) * np.exp(-rate * TIMES),
    ),
    # It was begun with a nuisance parameter.
    "forecasts": (
        {"size": (0.5, 3), "rate": (0.1, 2)},
        lfi.Predictions({"head": np.ma.array(DATA["head"], mask=TIMES > 2)}, noise=0.01),
        lambda size, rate: {"head": size * np.exp(-rate * TIMES), "total": size / rate},
    ),
    "lines": (
        {"level": (-1, 1)},
        lfi.Summaries([0.3, 0.1, 0.6, 0.2]),
        lambda theta, rng: theta + rng.exponential(0.3, 4),
    ),
    "levels": (
        {"dose": lfi.Choice([1, 2, 3, 1000]), "n": range(0, 10**9, 10), "x": (0, 1)},
        lfi.LogLikelihood(0),
        lambda dose, n, x: -float(dose > 2) - 8 * (n / 1e9 - 0.4) ** 2 - 8 * (x - 0.5) ** 2,
    ),
}
FOLDERS = {"eba71d6": STUDIES, "version4": VERSION4}
FILES = [(folder, name) for folder, studies in FOLDERS.items() for name in studies]


def expected_of(folder, name):
    return json.loads((STORED / folder / "expected.json").read_text())[name]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_posterior_has_its_density_and_keeps_it_when_saved_again(folder, name, tmp_path):
    options, expected = {"likelihood": LIKELIHOODS.get(name)}, expected_of(folder, name)
    posterior = lfi.load_posterior(STORED / folder / f"{name}.json", **options)
    posterior.save(tmp_path / "again.json")
    for opened in posterior, lfi.load_posterior(tmp_path / "again.json", **options):
        np.testing.assert_allclose(opened.log_prob(expected["X"]), expected["log_prob"], rtol=1e-5)


@pytest.mark.slow
def test_a_posterior_still_has_its_forecasts():
    forecast = lfi.load_posterior(STORED / "version4" / "forecasts.json").forecast(50)
    size, rate = forecast.X.T.numpy()
    np.testing.assert_allclose(forecast["total"], size / rate, rtol=0.01)
    np.testing.assert_allclose(forecast["head"][:, -1], size * np.exp(-rate * TIMES[-1]), rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore:The posterior is unreliable")
@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_journal_opens_whole_and_goes_on(folder, name, tmp_path):
    (prior, method, simulator), expected = FOLDERS[folder][name], expected_of(folder, name)
    path = Path(shutil.copy(STORED / folder / f"{name}.jsonl", tmp_path))
    study, before = lfi.Study(prior, method, path=path), path.read_bytes()
    assert len(study.X) == expected["results"]
    assert [study.X.sum().item(), study.Y.sum().item()] == pytest.approx(expected["sums"])
    study.run(simulator, len(study.X) + 2, progress=False)
    assert len(lfi.Study(prior, method, path=path).X) == expected["results"] + 2
    assert path.read_bytes().startswith(before)
