"""A parameter that is far from zero, as a date is, is treated as one near zero would be."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

import botorch_lfi as lfi
from botorch_lfi.diagnostics.routes import reproduced_by_repeats
from botorch_lfi.diagnostics.summary import FailedEvaluations
from botorch_lfi.diagnostics.tables import to_precision

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATE, FAR = 2_460_123.3, 1e9


def double(x):
    return torch.tensor(x, dtype=torch.float64)


class SinglePrecision:
    def __init__(self, sd):
        self.normal = D.Normal(DATE, sd)

    def sample(self, shape):
        return self.normal.sample(shape)

    def log_prob(self, x):
        return self.normal.log_prob(x)


@pytest.mark.parametrize(
    "arguments",
    [
        ({"t": D.Normal(DATE, 0.02)},),
        ({"t": D.Uniform(DATE, DATE + 1)},),
        ({"t": D.LogNormal(14.7, 1e-6)},),
        (D.MultivariateNormal(torch.tensor([0.0, DATE]), torch.eye(2)),),
        ({"t": stats.norm(np.float32(DATE), 0.5)},),
        ({"t": SinglePrecision(0.001), "a": (0, 1)},),
        (torch.tensor([[DATE], [DATE + 1]]),),
        ({"t": (np.float32(DATE), np.float32(DATE + 1))},),
        (pd.DataFrame({"t": [DATE, DATE + 1]}, dtype="float32"),),
        ({"t": stats.norm(DATE, 1)}, torch.tensor([[DATE - 1], [DATE + 1]])),
    ],
)
def test_a_prior_too_narrow_for_float32_is_refused(arguments):
    with pytest.raises(ValueError, match="in float32.*float64"):
        lfi.Prior(*arguments)


def test_a_prior_too_narrow_for_float64_is_refused():
    with pytest.raises(ValueError, match="in float64.*offset"):
        lfi.Prior({"t": (FAR, FAR + 1e-6)})


@pytest.mark.parametrize(
    ("spec", "sd"),
    [
        (D.Normal(double(DATE), double(0.02)), 0.02),
        (D.Normal(double(DATE), torch.tensor(0.02)), 0.02),
        (D.TransformedDistribution(D.Normal(0.0, 1.0), D.AffineTransform(DATE, 0.02)), 0.02),
        (D.Normal(DATE, 100.0), 100),
        (stats.norm(DATE, 0.02), 0.02),
    ],
)
def test_a_prior_that_holds_its_centre_is_kept(spec, sd):
    draws = lfi.Prior({"t": spec}).sample(2000, seed=0)[:, 0]
    assert stats.kstest(draws, stats.norm(DATE, sd).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("value", "told"), [(DATE, 2_460_123.31), (DATE, 2_460_123), (FAR, FAR + 1), (1e-9, 2e-9)]
)
def test_another_value_of_a_fixed_parameter_is_refused(value, told):
    with pytest.raises(ValueError, match=f"t = {told:.12g}.* fixes it at {value:.12g}"):
        lfi.Prior({"a": (0, 1), "t": value}).read([[0.5, told]])


@pytest.mark.parametrize(
    ("value", "told"),
    [
        (1 / 3, [[0.5, 0.33333]]),
        (1234.5678, [[0.5, 1234.57]]),
        (12345.678, torch.tensor([[0.5, 12345.678]]).tolist()),
        (6.02214076e23, torch.tensor([[0.5, 6.02214076e23]])),
        (FAR + 0.1, [[0.5, np.nextafter(FAR + 0.1, 0)]]),
    ],
)
def test_a_rounded_fixed_value_is_recognised(value, told):
    assert lfi.Prior({"a": (0, 1), "t": value}).read(told).tolist() == [[0.5]]


def test_printed_numbers_resolve_the_width():
    prior = lfi.Prior({"t": (FAR + 0.25, FAR + 0.75), "epoch": DATE})
    assert repr(prior) == "Prior(t in [1000000000.25, 1000000000.75], epoch = 2460123.3)"
    with pytest.raises(ValueError, match=r"1000000002 and the upper bound 1000000001\."):
        lfi.Prior({"t": (FAR + 2, FAR + 1)})
    with pytest.raises(ValueError, match=r"at 2460123.3, outside its bounds \(2460124, 2460125\)"):
        lfi.Prior({"a": (0, 1), "t": DATE}, bounds={"t": (2_460_124, 2_460_125)})
    assert to_precision(DATE, 0.0) == "2460123.3"


def test_a_scipy_prior_has_its_slope_far_from_zero():
    x = double([[FAR + 0.002]]).requires_grad_()
    (slope,) = torch.autograd.grad(lfi.Prior([stats.norm(FAR, 0.001)]).log_prob(x).sum(), x)
    assert slope.item() == pytest.approx(-2000, rel=1e-3)


@pytest.mark.parametrize("shift", [0, FAR])
def test_only_failures_near_the_posterior_are_beside_it(shift):
    draws = shift + 0.01 * torch.randn(200, 1, dtype=torch.float64)
    X = shift + torch.cat([torch.zeros(1), torch.linspace(0.1, 1, 30)]).double()[:, None]
    assert FailedEvaluations(X, ("near", *["far"] * 30)).beside(draws) == {"near": 1}


@pytest.mark.parametrize(
    ("constant", "observed", "same"),
    [
        (DATE, DATE, True),
        (0.1 + 0.2, 0.3, True),
        (float(np.float32(0.1)), 0.1, True),
        (DATE, DATE + 0.01, False),
        (DATE, DATE + 100, False),
        (1e-9, 1.0001e-9, False),
    ],
)
def test_a_constant_summary_matches_only_to_within_rounding(constant, observed, same):
    noisy = stats.norm.rvs(size=40, random_state=0)
    rows = double(np.column_stack([noisy, np.full(40, constant)]))
    exact, found = (
        lfi.synthetic.log_likelihood(rows, double([0, x]), lfi.synthetic.plain, 0.0, 10)[0].item()
        for x in (constant, observed)
    )
    assert found == exact if same else found < exact - 1000
    check = reproduced_by_repeats([rows], double([0, observed]), ["a", "day"])
    assert check.passed == same
    assert same or f"always {constant!r}, and was observed as {observed!r}" in check.verdict


@pytest.mark.slow
def test_a_shift_moves_the_posterior_and_nothing_else():
    U = double(stats.qmc.Halton(2, seed=0).random(40))
    Y = stats.norm.logpdf(U, [0.4, 0.6], 0.1).sum(-1)
    # A range that begins at 0 is no mere shift of these: its scale may turn logarithmic.
    for shift in double([1, 1]), double([FAR, 1]), double([-FAR, 1]):
        prior = lfi.Prior(torch.stack([shift, shift + 1]))
        model = lfi.LogLikelihoodGP(U + shift, Y, 0, prior=prior).fit()
        posterior = lfi.LogLikelihoodPosterior(model, prior)
        summary = posterior.summary()
        assert (summary.mean - shift).tolist() == pytest.approx([0.4, 0.6], abs=0.01)
        assert summary.sd.tolist() == pytest.approx([0.1, 0.1], rel=0.06)
        assert (posterior.mode() - shift).tolist() == pytest.approx([0.4, 0.6], abs=0.002)
        assert posterior.log_evidence().value == pytest.approx(0, abs=0.06)
        assert summary.verdict.grade == "reliable"
