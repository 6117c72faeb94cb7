"""A route that is written with exported names alone."""

import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats
from torch.special import log_ndtr

import botorch_lfi as lfi


class Exceeds(lfi.Link):
    def __call__(self, f, X, noise=None):
        return log_ndtr((f - 1) / noise.sqrt())[..., 0]


class Doubt(lfi.Integrated):
    def log_risk(self, belief, reduction):
        spread = (belief.variance + belief.noise)[..., None]
        left = (belief.variance - reduction).clamp_min(1e-12)
        return Exceeds()(belief.mean[..., None], belief.X, spread) + left.log()


class Alarm(lfi.Method):
    def __init__(self):
        super().__init__(SingleTaskGP, Doubt)

    def score(self, outputs, variance):
        return lfi.Score(outputs[0])

    def build_posterior(self, model, prior):
        return lfi.LinkedPosterior(model, prior, Exceeds())


@pytest.mark.slow
def test_it_runs_resumes_and_finds_the_known_posterior(tmp_path):
    def simulator(theta, rng):
        return theta[0] + 0.3 * rng.normal()

    path, prior = tmp_path / "run.jsonl", [stats.norm(0, 1)]
    lfi.Study(prior, Alarm(), seed=0, path=path).run(simulator, 20, q=10, progress=False)
    study = lfi.Study(prior, Alarm(), seed=0, path=path)
    posterior = study.run(simulator, 200, q=60, progress=False)
    X = torch.linspace(-4, 4, 2001, dtype=torch.float64)
    weights = (log_ndtr((X - 1) / 0.3) - X**2 / 2).softmax(0)
    mean, summary = float(weights @ X), posterior.summary()
    assert summary.mean.item() == pytest.approx(mean, abs=0.1)
    assert summary.sd.item() == pytest.approx(float(weights @ (X - mean) ** 2) ** 0.5, rel=0.1)
    assert (study.X[20:] > 0).double().mean() > 0.8  # Its own rule chose them.
    with pytest.raises(TypeError, match="Exceeds is code"):
        posterior.save(tmp_path / "posterior.json")


def test_a_link_of_the_wrong_kind_or_shape_is_named(stock_gp, bounds):
    class Keeps(lfi.Link):
        def __call__(self, f, X, noise=None):
            return f

    with pytest.raises(TypeError, match="link="):
        lfi.LinkedPosterior(stock_gp, bounds, log_ndtr)
    with pytest.raises(ValueError, match="Keeps gave shape"):
        lfi.LinkedPosterior(stock_gp, bounds, Keeps()).log_prob(bounds)


def test_its_likelihood_is_the_link_of_botorchs_own_prediction(stock_gp, bounds):
    class Shifted(lfi.Link):
        def __call__(self, f, X, noise=None):
            return f[..., 0] + X[:, 0]

    posterior, X = lfi.LinkedPosterior(stock_gp, bounds, Shifted()), lfi.Prior(bounds).sample(9)
    belief = stock_gp.posterior(X)
    mean, sd = belief.mean[:, 0] + X[:, 0], belief.variance[:, 0].sqrt()
    torch.testing.assert_close(posterior.log_likelihood(X), mean, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(posterior.log_upper_bound(X), mean + 2 * sd, rtol=1e-5, atol=1e-5)
