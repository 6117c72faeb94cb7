import math

import numpy as np
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi

SCALARS = [
    ((2, 5), stats.uniform(2, 3)),
    (D.Normal(1.0, 2.0), stats.norm(1, 2)),
    (D.Beta(2.0, 5.0), stats.beta(2, 5)),
    (D.LogNormal(0.0, 2.0), stats.lognorm(2)),
    (D.Exponential(0.5), stats.expon(scale=2)),
    (D.Cauchy(0.0, 1.0), stats.cauchy()),
    (pyro.distributions.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    (stats.truncnorm(-1, 2), stats.truncnorm(-1, 2)),
    (stats.loguniform(1e-4, 1e2), stats.loguniform(1e-4, 1e2)),
]


@pytest.mark.parametrize(("spec", "truth"), SCALARS)
def test_a_scalar_matches_scipy(spec, truth):
    prior = lfi.Prior({"a": spec})
    X = prior.sample(3000, seed=1)
    assert X.dtype == torch.float64
    assert stats.kstest(X[:, 0].numpy(), truth.cdf).pvalue > 1e-3
    np.testing.assert_allclose(prior.log_prob(X), truth.logpdf(X[:, 0]), rtol=1e-6, atol=1e-6)
    lower, upper = prior.bounds[:, 0].tolist()
    assert truth.support()[0] <= lower < upper <= truth.support()[1]
    assert truth.cdf(upper) - truth.cdf(lower) > 0.95


@pytest.mark.parametrize(("spec", "truth"), SCALARS)
def test_the_gradient_is_right_inside_and_finite_on_the_edge(spec, truth):
    prior = lfi.Prior([spec])
    x = truth.ppf(0.3)
    X = torch.tensor([[x], *prior.bounds.tolist()], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(prior.log_prob(X).sum() + 0 * X.sum(), X)
    slope = (truth.logpdf(x * 1.00001) - truth.logpdf(x * 0.99999)) / (2e-5 * x)
    assert gradient[0, 0] == pytest.approx(slope, rel=1e-3, abs=1e-6)
    assert gradient.isfinite().all()


def test_spellings_of_a_box_agree():
    rows = [[0, 10, -1], [1, 20, 1]]
    uniform = D.Uniform(*torch.tensor(rows).float())
    for spec in (
        rows,
        np.array(rows),
        torch.tensor(rows),
        list(zip(*rows, strict=True)),
        uniform,
        D.Independent(uniform, 1),
    ):
        prior = lfi.Prior(spec)
        assert prior.bounds.tolist() == rows
        assert prior.log_prob([0.5, 11, 0]).item() == pytest.approx(-math.log(20))
        assert prior.log_prob([0.5, 9, 0]).item() == -math.inf


def test_joint_distributions():
    truth = stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]])
    normal = D.MultivariateNormal(torch.tensor([1.0, 2.0]), torch.tensor([[1, 0.5], [0.5, 2]]))
    for spec in (truth, normal):
        prior = lfi.Prior(spec, names=["a", "b"])
        X = prior.sample(4000, seed=0)
        np.testing.assert_allclose(prior.log_prob(X), truth.logpdf(X), atol=1e-5)
        np.testing.assert_allclose(X.T.cov(), truth.cov, atol=0.15)


def test_bounds_and_a_constraint_cut_the_support():
    prior = lfi.Prior(
        [D.Normal(0.0, 1.0)] * 2,
        bounds=[[0, -math.inf], [math.inf, 1]],
        constraint=lambda X: X[:, 1] < X[:, 0],
    )
    X = prior.sample(2000, seed=0)
    assert ((X[:, 0] > 0) & (X[:, 1] < 1) & (X[:, 1] < X[:, 0])).all()
    assert prior.log_prob([[0.5, 0.7], [-1, -2], [2, 1.5], [1, 0]]).isfinite().tolist() == [
        0,
        0,
        0,
        1,
    ]


def test_only_a_parameter_that_spans_decades_is_logarithmic():
    prior = lfi.Prior([D.LogNormal(0.0, 2.0), (1e-3, 1e3), (4, 20), (0, 1000), D.Normal(0.0, 1.0)])
    assert prior.box.logarithmic.tolist() == [True, True, False, False, False]
    U = torch.rand(5, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(prior.box.untransform, U)
    torch.testing.assert_close(prior.box.log_jacobian(U), jacobian.logdet())
    torch.testing.assert_close(prior.box.transform(prior.box.untransform(U)), U)


def test_building_a_prior_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    lfi.Prior([D.Normal(0.0, 1.0), stats.norm()]).sample(5, seed=1)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ([[0, 1], [2, 3]], {}, r"\[\(0.0, 1.0\), \(2.0, 3.0\)\].*torch.tensor"),
        ({"a": (3, 3)}, {}, "'a'.*lower < upper"),
        (torch.tensor([[0, 5], [1, 4]]), {}, "lower bound 5.*upper bound 4"),
        (torch.zeros(3, 2), {}, r"\(3, 2\).*2 x d"),
        ([(0, math.inf)], {}, "finite bounds"),
        ([stats.norm], {}, "family"),
        ({"a": "uniform"}, {}, "'uniform'.*tuple"),
        ({}, {}, "empty"),
        (D.Dirichlet(torch.ones(3)), {}, "free coordinates"),
        ([D.Normal(torch.zeros(2, 2), 1.0)], {}, "does not fill a box"),
        ([(0, 1)], {"names": ["a", "b"]}, "1 different names"),
        ([(0, 1)], {"constraint": lambda X: X[:, 0] > 2}, "Only 0 of"),
        ([(0, 1)], {"constraint": lambda X: X[:, 0]}, "boolean for each row"),
    ],
)
def test_bad_priors_are_refused(spec, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfi.Prior(spec, **options)
