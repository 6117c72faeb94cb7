"""Simulators whose runs may take another course, against posteriors that are known."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.models.summaries.branch import Branch

PRIOR, SEEN = [(-1, 1)] * 2, [10.0, 5.0]


def survival(theta):
    return special.expit(1 + 2 * theta[..., 1])


def ridge(theta):
    return theta[..., 0] - theta[..., 1] ** 2 / 2


def outbreak(theta, rng):
    """It dies out, or else shows a thin curved ridge. Only its survival says where along that."""
    if rng.random() > survival(theta):
        return rng.exponential(0.1, 2)
    return rng.normal([10 + ridge(theta), 5], 0.03)


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 2))
    X[:, 0] = X[:, 1] ** 2 / 2 + 0.15 * X[:, 0]
    model = lfi.SummaryGP(X, np.array([outbreak(x, rng) for x in X]), SEEN, prior=PRIOR)
    return lfi.SummaryPosterior(model.fit(), PRIOR)


@pytest.mark.slow
def test_runs_that_die_out_do_not_blur_a_ridge(posterior):
    grid = lfi.quadrature.grid(posterior.prior, 120)[0].numpy()
    exact = survival(grid) * stats.norm.pdf(ridge(grid), 0, 0.03) * stats.norm.pdf(0, 0, 0.03)
    ours = posterior.log_prob(grid).softmax(0).numpy()
    assert np.abs(ours - exact / exact.sum()).sum() / 2 < 0.1  # With no chance of survival, 0.14.
    assert float(posterior.log_evidence()) == pytest.approx(np.log(exact.mean()), abs=0.2)


@pytest.mark.slow
def test_they_fail_no_check_and_contradict_nothing(posterior):
    model = posterior.model
    assert posterior.link.route_warnings(posterior) == ()
    data = model.train_X, model.train_Y, None
    assert not posterior.link.contradicted_by(posterior.predictor, *data)[0].any()


def test_a_branch_is_saved(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.json")
    X = posterior.prior.sample(50, seed=0)
    assert_close(lfi.load_posterior(tmp_path / "posterior.json").log_prob(X), posterior.log_prob(X))


def test_data_on_the_other_side_get_the_other_branch(posterior):
    other = lfi.SummaryPosterior(posterior.model, PRIOR, [0.1, 0.1])
    assert torch.equal(other.predictor.strays, ~posterior.predictor.strays)


NOISES = {
    "normal": (lambda rng, n: rng.normal(3, 1, n), 0.0, False),
    "log-normal": (lambda rng, n: rng.lognormal(0, 2, n), 1.0, False),
    "Cauchy": (lambda rng, n: rng.standard_cauchy(n), 0.0, False),
    "two sizes": (lambda rng, n: rng.normal(0, rng.choice([1, 0.01], n)), 0.0, False),
    "small counts": (lambda rng, n: rng.poisson(0.5, n), 0.0, False),
    "a gap on each side": (lambda rng, n: rng.normal(rng.choice([-1, 0, 1], n), 0.05), 0.0, False),
    "a gap": (lambda rng, n: rng.normal(rng.choice([0, 1], n), 0.05), 0.0, True),
    "a gap in logs": (lambda rng, n: rng.lognormal(7, 1, n).round() * rng.choice(2, n), 2e3, True),
}


@pytest.mark.parametrize("name", NOISES)
def test_only_a_gap_on_one_side_is_cut(name):
    (draw, seen, expected), rng = NOISES[name], np.random.default_rng(0)
    U, Y = torch.tensor(rng.random((400, 2))), torch.tensor(draw(rng, 400)[:, None]).double()
    branch, observed = Branch(U), U.new_tensor([seen])
    branch.fit(U, Y, observed, (Y[:, 0] - seen).abs().argsort()[:100])
    assert bool(branch.strays(Y).any()) == expected
    assert not branch.strays(observed[None])
