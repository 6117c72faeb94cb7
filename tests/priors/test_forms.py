"""A prior is what the user meant, in whatever form it comes."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INF = math.inf
NEWER = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="scipy is older than 1.15")


def through(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def agrees(prior, truth):
    np.testing.assert_allclose(prior.support[:, 0], truth.support(), rtol=1e-6)
    X = prior.sample(2000, seed=0)
    assert stats.kstest(X[:, 0].numpy(), truth.cdf).pvalue > 1e-3
    np.testing.assert_allclose(prior.log_prob(X), truth.logpdf(X[:, 0]), rtol=1e-4, atol=1e-4)
    x = torch.tensor([[truth.ppf(0.3)]], requires_grad=True)
    (slope,) = torch.autograd.grad(prior.log_prob(x).sum() + 0 * x.sum(), x)
    rise = np.diff(truth.logpdf(x.item() + np.array([-1e-6, 1e-6])))[0]
    assert slope.item() == pytest.approx(rise / 2e-6, rel=1e-3, abs=1e-4)


SHIFTED = through(D.Exponential(1.0), D.AffineTransform(2.0, 1.0))


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        (SHIFTED, stats.expon(2)),
        (through(SHIFTED, D.AffineTransform(1.0, 3.0)), stats.expon(7, 3)),
        (through(D.Beta(2.0, 5.0), D.AffineTransform(4.0, -3.0)), stats.beta(5, 2, 1, 3)),
        (through(D.Uniform(0.0, 2.0), D.ExpTransform()), stats.loguniform(1, math.e**2)),
        (through(D.Gamma(3.0, 1.0), D.PowerTransform(torch.tensor(-1.0))), stats.invgamma(3)),
        (through(D.Uniform(0.0, 1.0), D.SigmoidTransform().inv), stats.logistic()),
        (
            through(
                D.Normal(0.0, 1.0),
                D.ComposeTransform([D.SigmoidTransform(), D.AffineTransform(0, 5)]),
            ),
            stats.johnsonsb(0, 1, 0, 5),
        ),
        (D.Independent(SHIFTED.expand([1]), 1), stats.expon(2)),
        (D.Gumbel(0.0, 1.0), stats.gumbel_r()),
        (D.Normal(torch.tensor(1), torch.tensor(2)), stats.norm(1, 2)),
        (D.Gamma(torch.tensor(2.0).half(), torch.tensor(1.0).half()), stats.gamma(2)),
    ],
)
def test_a_torch_prior_has_its_true_support(spec, truth):
    agrees(lfi.Prior({"a": spec}), truth)


def test_a_mixture_reaches_as_far_as_its_components():
    parts = through(
        D.Beta(torch.full((2,), 2.0), 2.0), D.AffineTransform(torch.tensor([1.0, 1.5]), 1)
    )
    mixture = D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts)
    prior = lfi.Prior(mixture)
    assert prior.support.tolist() == [[1], [2.5]]
    assert prior.log_prob([1.25]).exp().item() == pytest.approx(stats.beta(2, 2).pdf(0.25) / 2)


@NEWER
def test_scipys_newer_classes():
    agrees(lfi.Prior([stats.Normal(mu=1, sigma=2)]), stats.norm(1, 2))
    agrees(lfi.Prior([stats.exp(stats.Normal())]), stats.lognorm(1))
    agrees(lfi.Prior([stats.truncate(stats.Normal(), -1, 2)]), stats.truncnorm(-1, 2))
    agrees(lfi.Prior([2 + stats.make_distribution(stats.gamma)(a=3)]), stats.gamma(3, 2))
    for both in (stats.Normal(mu=[0, 5], sigma=[1, 2]), stats.norm([0, 5], [1, 2])):
        expected = stats.norm.logpdf([1, 1], [0, 5], [1, 2]).sum()
        assert lfi.Prior(both).log_prob([1, 1]).item() == pytest.approx(expected)
    if hasattr(stats, "Binomial"):
        assert lfi.Prior([stats.Binomial(n=5, p=0.5)]).log_prob([2]).exp() == pytest.approx(10 / 32)


class Float32:
    """Its density raises outside, and takes nothing but float32."""

    support = 0.1, 2.1

    def sample(self, shape=()):
        return 0.1 + 2 * torch.rand(*shape)

    def log_prob(self, x):
        return D.Uniform(0.099, 2.101).log_prob(x[:, None] @ torch.ones(1)) + math.log(1.001)


class ByCount:
    support = D.constraints.greater_than(2)

    def sample(self, n):
        return 2 + np.random.standard_exponential(int(n))

    def log_prob(self, x):
        return np.where(x >= 2, 2 - x, -np.inf)


class LikeScipy:
    def support(self):
        return 0, 1

    def rvs(self, size=None, random_state=None):
        return stats.beta(2, 3).rvs(size, random_state)

    def pdf(self, x):
        return stats.beta(2, 3).pdf(x)


HISTOGRAM = stats.rv_histogram(([1, 3], [0, 1, 2]))


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        (Float32(), stats.uniform(0.1, 2)),
        (ByCount(), stats.expon(2)),
        (LikeScipy(), stats.beta(2, 3)),
        (HISTOGRAM, HISTOGRAM),
    ],
)
def test_a_users_class(spec, truth):
    state = np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    prior = pickle.loads(pickle.dumps(lfi.Prior({"a": spec})))
    agrees(prior, truth)
    assert prior.sample(5, seed=3).equal(prior.sample(5, seed=3))
    assert prior.log_prob([-1.0]).item() == -INF
    assert state == (np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())


class Own:
    def __init__(self, sample, log_prob):
        self.sample, self.log_prob = sample, log_prob


@pytest.mark.parametrize("density", [lambda x: 2 - x, lambda x: D.Exponential(1.0).log_prob(x - 2)])
def test_a_density_that_runs_on_or_raises_past_the_draws_needs_its_limits(density):
    unguarded = Own(lambda shape: 2 + D.Exponential(1.0).sample(shape), density)
    with pytest.raises(ValueError, match="as support, or in bounds="):
        lfi.Prior({"a": unguarded})
    assert lfi.Prior({"a": unguarded}, bounds={"a": (2, None)}).support[0].item() == 2


@pytest.mark.slow
def test_a_density_that_ends_by_itself_needs_none():
    own = Own(ByCount().sample, ByCount().log_prob)
    posterior = lfi.Study([own], lfi.LogLikelihood(0), seed=0).run(lambda x: -3 * x[0], 25)
    assert stats.kstest(posterior.sample(4000)[:, 0], stats.expon(2, 0.25).cdf).statistic < 0.04


@pytest.mark.parametrize(
    "density", [D.Normal(0.5, 1.0).log_prob, D.Normal(0.0, 2.0).log_prob, lambda x: (-x * x).exp()]
)
def test_draws_that_do_not_follow_the_density_are_refused(density):
    with pytest.raises(ValueError, match=r"draws of \('b'\) do not follow"):
        lfi.Prior({"a": (0, 1), "b": Own(torch.randn, density)})


def test_extreme_priors_pass_their_check():
    for spec in (D.Gamma(1e-3, 1e-3), D.Beta(0.05, 0.05), D.Pareto(1.0, 0.2), stats.gamma(0.01)):
        assert lfi.Prior([spec]).support[0].item() in (0, 1)


def test_a_generator_of_its_own_is_pointed_out():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="generator of its own"):
        lfi.Prior([Own(rng.standard_normal, stats.norm.logpdf)])


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ([Own(torch.randn, lambda x: x.log())], {}, "-inf or NaN at (49|50|51)% of its own"),
        ({"a": Own(torch.randn, lambda x: x.sum())}, {}, "n values"),
        ({"a": Own(lambda shape: torch.randn(()), torch.neg)}, {}, "'a'.*a row for each"),
        ([Own(lambda shape: torch.randint(5, shape), torch.zeros_like)], {}, "discrete"),
        ({"a": stats.norm(0, -1)}, {}, "'a'.*cannot be used"),
        ({"a": stats.vonmises(2, 30, 10)}, {}, "'a'.*Convert the angle"),
        (stats.dirichlet([1, 2, 3]), {}, "free coordinates"),
        ({"a": 1, "b": 2}, {}, "fixes every parameter"),
        ({"a": (0, 1), "b": math.nan}, {}, "'b'.*finite number"),
        ({"a": (0, 1), "b": 5}, {"bounds": {"b": (0, 1)}}, "fixes 'b' at 5"),
        ({"a": (0, 1)}, {"bounds": {"A": (0, 1)}}, "'A'.*'a'"),
        ({"a": (0, 1)}, {"bounds": {"a": 0.5}}, r"\(low, high\)"),
        ({"a": (0, 1)}, {"bounds": (2, 3)}, "leave nothing of the prior of 'a'"),
        ({"a": (0, 1), "b": (2, 3)}, {"names": ["b", "c"]}, "'b' to another"),
        ({"a": stats.norm()}, {"periodic": ["a"]}, "'a'.*bounds="),
        ({"a": (0, 1)}, {"periodic": ["b"]}, "'b'.*'a'"),
        ([(0, 1)] * 3000, {}, "3,000 parameters"),
        (np.array([[0] * 3000, [1] * 3000]), {}, "3,000 parameters"),
    ],
)
def test_what_cannot_work_is_refused(spec, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfi.Prior(spec, **options)


NORMALS = {"z": stats.norm(), "a": stats.norm(), "m": stats.norm()}
ROWS = [[0, -INF, -1], [1, 2, INF]]
TABLE = pd.DataFrame(ROWS, ["low", "high"], ["z", "a", "m"]).iloc[:, ::-1]


@pytest.mark.parametrize(
    "bounds",
    [
        {"m": (-1, None), "a": [None, 2], "z": np.array([0, 1])},
        [(0, 1), (None, 2), (-1, None)],
        [[0, None, -1], [1, 2, None]],
        TABLE,
        TABLE.T,
        (TABLE.loc["low"], TABLE.loc["high"]),
    ],
)
def test_spellings_of_bounds_agree(bounds):
    assert lfi.Prior(NORMALS, bounds).support.tolist() == ROWS


def test_two_pairs():
    def support(bounds):
        return lfi.Prior([stats.norm(0, 3)] * 2, bounds).support.tolist()

    with pytest.raises(ValueError, match=r"\[\[0.0, 1.0\], \[2.0, 3.0\]\].*\[\[0.0, 2.0\], \[1"):
        support([(0, 1), (2, 3)])
    assert support(torch.tensor([[0, 1], [2, 3]])) == [[0, 1], [2, 3]]
    assert support([(0, 3), (1, 2)]) == [[0, 1], [3, 2]]  # As rows, 3 would be below 2.
    assert support([(0, 0), (1, 2)]) == [[0, 0], [1, 2]]
    assert support({"theta2": (0, 1)}) == [[-INF, 0], [INF, 1]]


def test_names_keep_their_ranges():
    spec = {"z": (100, 200), "a": (0, 1)}
    assert lfi.Prior(spec, names=["a", "z"]).bounds.T.tolist() == [[0, 1], [100, 200]]
    assert lfi.Prior(spec, names=["z", "q"]).bounds.T.tolist() == [[100, 200], [0, 1]]
    table = pd.DataFrame(spec, ["low", "high"])
    for form in (table, table.T, pd.Series(spec)):
        assert repr(lfi.Prior(form)) == "Prior(z in [100, 200], a in [0, 1])"


@pytest.mark.parametrize(
    "five",
    [
        5,
        np.float32(5),
        torch.tensor([5.0]),
        pyro.distributions.Delta(torch.tensor(5.0)),
        stats.norm(5, 0),
        Own(lambda shape: torch.full(shape, 5.0), lambda x: (x == 5).log()),
    ],
)
def test_a_number_or_a_point_mass_fixes_a_parameter(five):
    spec = {"a": (0, 1), "b": five, "c": (0, 10)}
    prior = lfi.Prior(spec, [(0, 0.5), (4, 6), (0, 10)], constraint=lambda X: X[:, 2] > X[:, 1])
    assert (prior.names, prior.fixed, prior.dim) == (("a", "c"), {"b": 5}, 2)
    X = prior.sample(100, seed=0)
    assert X[:, 0].max() < 0.5
    assert X[:, 1].min() > 5
    assert prior.complete([[0.25, 6]]).tolist() == [[0.25, 5, 6]]
    for point in ([0.25, 6], [0.25, 5, 6], {"c": 6, "a": 0.25}, {"c": 6, "b": 5, "a": 0.25}):
        assert prior.log_prob(point).tolist() == [pytest.approx(-math.log(10))]
    with pytest.raises(ValueError, match="b = 4.*fixes it at 5"):
        prior.log_prob({"c": 6, "b": 4, "a": 0.25})


VON_MISES = D.VonMises(torch.tensor(3.0), torch.tensor(2.0))


@pytest.mark.parametrize(
    ("spec", "bounds", "turn", "unit"),
    [
        (VON_MISES, None, (-math.pi, math.pi), 1),
        (stats.vonmises(2, 3), None, (-math.pi, math.pi), 1),
        (VON_MISES, (0, 2 * math.pi), (0, 2 * math.pi), 1),
        (through(VON_MISES, D.AffineTransform(0, 180 / math.pi)), None, (-180, 180), 180 / math.pi),
    ],
)
def test_an_angle_has_one_turn(spec, bounds, turn, unit):
    home = lfi.Prior({"phi": spec}, bounds)
    assert home.periodic == ("phi",)
    assert home.bounds[:, 0].tolist() == pytest.approx(turn)
    for prior in (home, home.turned(torch.tensor([2.0 * unit]).double())):
        x = torch.linspace(*prior.support[:, 0], 2001, dtype=torch.float64)[1:-1]
        truth = np.exp(2 * np.cos(x.numpy() / unit - 3)) / (2 * math.pi * np.i0(2) * unit)
        np.testing.assert_allclose(prior.log_prob(x).exp(), truth, rtol=1e-5)
        draws = prior.sample(4000, seed=0)
        assert prior.in_box(draws).all()
        assert np.exp(1j * draws.numpy() / unit).mean() == pytest.approx(
            0.6978 * np.exp(3j), abs=0.04
        )


def test_an_arc_may_cross_the_seam():
    prior = lfi.Prior({"phi": VON_MISES}, (2, 4))
    assert prior.periodic == ()
    assert prior.sample(4000, seed=0).mean().item() == pytest.approx(3, abs=0.03)


def test_a_density_need_not_be_periodic_for_its_parameter_to_be():
    home = lfi.Prior(
        [stats.beta(2, 1), (0, 1)], constraint=lambda X: X[:, 0] > 0.1, periodic="theta1"
    )
    turned = home.turned(torch.tensor([0.5, 0.5]).double())
    assert turned.support.T.tolist() == [[0.5, 1.5], [0, 1]]
    densities = turned.log_prob([[0.75, 0.5], [1.25, 0.5], [1.05, 0.5]]).exp()
    assert densities.tolist() == pytest.approx([1.5, 0.5, 0])
