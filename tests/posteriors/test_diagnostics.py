import numpy as np
import pytest
import torch
from torch.distributions import Normal

import botorch_lfi as lfi
from botorch_lfi.diagnostics import routes
from botorch_lfi.diagnostics.checks import inside, mixed
from botorch_lfi.diagnostics.routes import bell_shape
from botorch_lfi.diagnostics.track import TrackRecord
from botorch_lfi.diagnostics.verdict import Check, Diagnostics, Verdict
from botorch_lfi.models.stock import JointPredictor, predictor_of
from botorch_lfi.sampling import Chains

BOX = [(-4, 4), (-4, 4)]


def posterior_of(X, prior=BOX, centre=0.0, noise=0.3, claimed=0.09):
    Y = -(X - centre).square().sum(-1) / 2 + noise * torch.randn(len(X))
    return lfi.LogLikelihoodPosterior(lfi.LogLikelihoodGP(X, Y, claimed, prior=prior).fit(), prior)


def failed(posterior):
    return {check.name for check in posterior.diagnostics() if not check.passed}


@pytest.fixture
def X():
    return lfi.Prior(BOX).sample(100, seed=0)


@pytest.mark.slow
def test_a_good_run_passes_and_says_so(X):
    posterior = posterior_of(X)
    assert posterior.diagnostics().passed
    assert "FAIL" not in str(posterior.diagnostics())
    assert posterior.summary().warnings == ()


@pytest.mark.slow
def test_noise_that_is_understated(X):
    posterior = posterior_of(torch.cat([X, X / 3, X / 3]), noise=1.0)
    assert "residuals" in failed(posterior)
    assert "noise variances" in str(posterior.summary())


@pytest.mark.slow
def test_mass_with_no_evaluation_nearby(X):
    assert "support" in failed(posterior_of(X[X.norm(dim=-1) > 3]))


@pytest.mark.slow
def test_too_little_to_go_on(X):
    assert "precision" in failed(posterior_of(X[:12], noise=3.0, claimed=9.0))


@pytest.mark.slow
def test_a_prior_that_was_never_explored_is_only_a_note(X):
    posterior = posterior_of(X / 2)
    assert [check.name for check in posterior.diagnostics() if check.note] == ["exploration"]
    assert posterior.verdict.grade == "reliable" and posterior.summary().warnings == ()
    assert "Note: " in str(posterior.summary()) and "hide" in posterior.summary().notes[0]


@pytest.mark.slow
def test_mass_against_the_search_box(X):
    assert "box" in failed(posterior_of(0.8 * X, [Normal(0.0, 1.0)] * 2, centre=7.0))


@pytest.mark.parametrize(("beside_the_cut", "passes"), [(3, True), (8, False)])
def test_the_box_grows_well_before_its_check_fails(beside_the_cut, passes):
    prior, draws = lfi.Prior([Normal(0.0, 1.0)]), torch.zeros(100, 1).double()
    draws[:beside_the_cut] = 0.99 * prior.bounds[1]
    assert prior.grown(draws).bounds[1] > prior.bounds[1]
    assert inside(draws, prior).passed == passes


def test_chains_that_disagree():
    chains = Chains(torch.zeros(2, 3, 1), torch.tensor([1.4]), torch.tensor([3.0]), ("a",))
    assert not mixed(chains).passed and "1.40" in str(mixed(chains))


@pytest.mark.slow
def test_two_branches_under_a_plain_gp(two_branches):
    posterior = lfi.DiscrepancyPosterior(lfi.DiscrepancyGP(*two_branches).fit(), [(0, 1)])
    assert "shape" in failed(posterior)
    assert "LatentDeepGP" in str(posterior.summary())


@pytest.mark.parametrize("kind", ["cached", "joint"])
def test_residuals_against_refitting_without_each_point(kind, stock_gp, data):

    X, Y, noise = data[0], data[1][:, 0], predictor_of(stock_gp).noise(data[0])[0]
    K = stock_gp.covar_module(stock_gp.transform_inputs(X)).to_dense() * Y.var() + noise.diag()
    centred, expected = Y - Y.mean() - Y.std() * stock_gp.mean_module.constant, []
    for others in torch.tensor(~np.eye(len(X), dtype=bool)):
        gain = torch.linalg.solve(K[others][:, others], K[others][:, ~others])[:, 0]
        variance = K[~others][:, ~others] - gain @ K[others][:, ~others]
        expected.append(((centred[~others] - gain @ centred[others]) / variance.sqrt()).item())
    predictor = predictor_of(stock_gp) if kind == "cached" else JointPredictor(stock_gp)
    np.testing.assert_allclose(predictor.residuals()[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("draw", "gaussian"),
    [
        (lambda x: x * torch.randn_like(x).sign() + 0.05 * torch.randn_like(x), False),
        (torch.randn_like, True),
        (lambda x: (2 + x) * torch.randn_like(x), True),
        (lambda x: torch.poisson(torch.full_like(x, 3.0)) - 3 + torch.rand_like(x), True),
    ],
    ids=["crossing branches", "normal", "varying noise", "small counts"],
)
def test_the_shape_check_sees_branches_that_cross_and_nothing_else(draw, gaussian):
    for _ in range(20):
        X = 2 * torch.rand(150, 1, dtype=torch.float64) - 1
        assert bell_shape(X, draw(X), least=0.88).passed is gaussian


def test_the_verdict_gives_the_first_of_the_gravest_failures():
    fine, note = Check("a", True, "Fine.", "-"), Check("b", True, "Odd.", "Look.", note=True)
    mild, grave = Check("c", False, "Wide.", "Wait."), Check("d", False, "Lost.", "Mend.", True)
    assert Diagnostics([fine, note]).verdict.grade == "reliable"
    assert Diagnostics([note, mild, fine]).verdict == Verdict("rough", "Wide.", "Wait.")
    later = Check("e", False, "A symptom.", "-", True)
    assert Diagnostics([mild, grave, later]).verdict == Verdict("unreliable", "Lost.", "Mend.")


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "wide"), [(0.1, False), (2.0, True)])
def test_a_width_that_is_the_thresholds(threshold, wide):
    X = torch.linspace(-4, 4, 150, dtype=torch.float64)[:, None]
    Y = (X + 0.15 * torch.randn(150, 10)).square().mean(-1).sqrt() - 0.05
    posterior = lfi.DiscrepancyPosterior(lfi.DiscrepancyGP(X, Y).fit(), [(-4, 4)], threshold)
    check = next(c for c in posterior.checks_on(posterior.density_draws) if c.name == "threshold")
    assert ("times as wide" in check.verdict, check.grave) == (wide, wide)
    # Ten summaries never come near the data, so it takes a rival's word to pass.
    assert not check.passed
    vouched = posterior.with_track(TrackRecord(checks=(routes.rival_agrees(0.0, 0.0),)))
    check = next(c for c in vouched.link.route_checks(vouched) if c.name == "threshold")
    assert (check.passed, check.grave) == (not wide, wide)


@pytest.mark.parametrize(("n", "p"), [(12, 3), (6, 5)])
def test_the_chance_that_repeats_reproduce_the_data_is_a_p_value(n, p):
    """The slack makes it cautious, so data that are stretched by as much have the exact law."""
    mixing = torch.eye(p).double() + (n > 2 * p) * torch.rand(p, p)
    chances = []
    for rows in torch.randn(600, n + 1, p).double() @ mixing:
        mean = rows[1:].mean(0)
        chances.append(routes._prediction_test(rows[1:], mean.lerp(rows[0], routes.SLACK**0.5))[0])
    assert np.mean(np.array(chances) < 0.1) == pytest.approx(0.1, abs=0.035)


@pytest.mark.slow
def test_the_ranges_of_an_exact_model_hold_the_samplers_error(X):
    summary = posterior_of(X, noise=0.0, claimed=0.0).summary()
    expected = 2 * 1.645 * summary.sd / summary.ess.sqrt()
    np.testing.assert_allclose(summary.mean_interval.diff(dim=0)[0], expected, rtol=0.05)


@pytest.mark.parametrize(("others", "passed"), [(1, False), (5, True)])
def test_one_odd_summary_among_many_is_only_a_note(others, passed):
    outputs = torch.randn(10, 100, 1 + others).double()
    outputs[..., 0] += 6 * torch.randn(10, 100).sign()
    check = routes.gaussian_repeats(list(outputs), "abcdef"[: 1 + others])
    assert (check.passed, check.note) == (passed, passed) and "'a'" in check.verdict
