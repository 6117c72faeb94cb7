"""What every acquisition promises, on our model and on a stock one."""

from functools import cache, partial

import pytest
import torch
from botorch.optim import optimize_acqf
from torch.distributions import Beta, Normal
from torch.testing import assert_close

import botorch_lfi as lfi

INTEGRATED = {
    "IMIQR": lfi.IMIQR,
    "EIV": lfi.EIV,
    "ExpIntVar": partial(lfi.ExpIntVar, threshold=-2.0),
}
POINTWISE = {
    "MaxIQR": lfi.MaxIQR,
    "MaxV": lfi.MaxV,
    "MaxVar": partial(lfi.MaxVar, threshold=-2.0),
    "MaxVar, Gaussian": partial(lfi.MaxVar, threshold=lfi.thresholds.Gaussian(-2.0, 0.5)),
    "ExpDiffVar": partial(lfi.ExpDiffVar, threshold=-2.0),
    "LCB": lfi.LCB,
    "QuantileLCB": lfi.QuantileLCB,
}


@cache
def as_discrepancy(model):
    """The same data under our other exact GP. One of BoTorch's has no sign, and serves both."""
    if not isinstance(model, lfi.LogLikelihoodGP):
        return model
    return lfi.DiscrepancyGP(model.points, model.values, warp=None).fit()


def on_its_kind(rule):
    if getattr(rule, "func", rule).model_sign > 0:
        return rule
    return lambda model, *arguments, **options: rule(as_discrepancy(model), *arguments, **options)


RULES = {name: on_its_kind(rule) for name, rule in (INTEGRATED | POINTWISE).items()}
pytestmark = pytest.mark.filterwarnings("error:.*read the other way")


@pytest.fixture(params=["gp", "stock_gp"])
def model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def points(bounds):
    return lambda *shape: (
        bounds[0] + bounds.diff(dim=0) * torch.rand(*shape, 2, dtype=torch.float64)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_shapes_and_independent_rows(name, model, bounds, points):
    acquisition, X = RULES[name](model, bounds), points(4, 3, 2)
    values = acquisition(X)
    assert values.shape == (4, 3)
    assert_close(acquisition(X[1, 2]), values[1, 2:])
    assert acquisition(X.float()).dtype == torch.float64
    assert acquisition(points(3000, 1)).shape == (3000,)
    with pytest.raises(ValueError, match="n x 2"):
        acquisition(torch.rand(4, 1, 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_pending_points_count_as_part_of_the_batch(name, model, bounds, points):
    acquisition, pending, X = RULES[name](model, bounds), points(3), points(5, 2)
    alone = acquisition(X)
    joint = acquisition(torch.cat([pending.expand(5, 3, 2), X], 1))
    expected = joint - acquisition(pending) if name in POINTWISE else joint
    assert_close(RULES[name](model, bounds, X_pending=pending)(X), expected, atol=1e-5, rtol=1e-5)
    acquisition.set_X_pending(pending)
    assert_close(acquisition(X), expected, atol=1e-5, rtol=1e-5)
    acquisition.set_X_pending(None)
    assert_close(acquisition(X), alone)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_gradients_are_right(name, model, points):
    prior = [Normal(0.0, 2.0), (0, 8)]
    acquisition = RULES[name](model, prior, X_pending=points(2))
    assert torch.autograd.gradcheck(acquisition, points(2, 2).requires_grad_(), eps=1e-5, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("noise", [None, 0.0])
def test_values_and_gradients_are_finite_everywhere(name, noise, model, data, bounds):
    stretched = torch.distributions.TransformedDistribution(
        Beta(2.0, 0.5), [torch.distributions.AffineTransform(0.0, 8.0)]
    )
    prior = lfi.Prior([(-3, 3), stretched], bounds=bounds, constraint=lambda X: X[:, 0] < 2)
    acquisition = RULES[name](model, prior, X_pending=data[0][[0, 0]], noise=noise)
    X = (
        torch.cat([data[0], torch.cartesian_prod(*bounds.T)])[:, None]
        .repeat(1, 2, 1)
        .requires_grad_()
    )
    values = acquisition(X)
    assert values.isfinite().all()
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("sequential", [True, False])
def test_optimize_acqf_gives_distinct_allowed_points(name, sequential, model, bounds):
    prior = lfi.Prior(bounds, constraint=lambda X: X[:, 0] < 0.5)
    acquisition = RULES[name](model, prior, noise=1e-4)
    options = {"maxiter": 10}
    X, _ = optimize_acqf(
        acquisition,
        bounds,
        3,
        2,
        64,
        options,
        sequential=sequential,
        retry_on_optimization_warning=False,
    )
    assert torch.pdist(X).min() > 1e-2
    assert (X[:, 0] < 0.5).all()
    assert acquisition.X_pending is None


@pytest.mark.slow
@pytest.mark.parametrize("name", INTEGRATED)
def test_forward_falls_as_the_loss_rises_and_points_never_add_loss(name, model, bounds, points):
    acquisition, X = RULES[name](model, bounds), points(30, 2)
    assert torch.equal(acquisition(X).argsort(), acquisition.loss(X).argsort(descending=True))
    assert (acquisition.loss(X) <= acquisition.loss(X[:, :1])).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", INTEGRATED)
def test_importance_sampling_agrees_with_a_grid(name, gp, bounds, points):
    nodes, log_weights = lfi.quadrature.grid(bounds, 60)
    exact, X = RULES[name](gp, bounds, points=nodes, log_weights=log_weights), points(5, 1)
    sampled = torch.stack([RULES[name](gp, bounds, seed=seed).loss(X) for seed in range(6)])
    assert_close(sampled.mean(0), exact.loss(X), rtol=0.12, atol=0)


@pytest.mark.slow
def test_more_integration_points_take_no_more_passes_over_them(bounds, points):
    class Counting(lfi.IMIQR):
        passes = 0

        def log_risk(self, belief, reduction):
            self.passes += 1
            return super().log_risk(belief, reduction)

    train_X, X, passes = points(200), points(48, 1), []
    model = lfi.LogLikelihoodGP(train_X, -train_X.square().sum(-1), 1.0, prior=bounds).fit()
    for s in (12_000, 36_000):
        acquisition = Counting(model, bounds, points=points(s))
        acquisition.passes = 0
        values = acquisition(X)
        passes.append(acquisition.passes)
        assert_close(values[::16], torch.cat([acquisition(x) for x in X[::16]]))
    assert 1 < passes[1] <= passes[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_building_one_leaves_the_random_state_and_the_model_alone(name, model, bounds, points):
    X, state = points(3, 1), torch.get_rng_state()
    acquisition = RULES[name](model, bounds)
    assert torch.equal(state, torch.get_rng_state())
    for _ in range(2):
        acquisition(X.requires_grad_()).sum().backward()
    assert all(parameter.grad is None for parameter in acquisition.predictor.warp.parameters())
    assert any(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("name", RULES)
def test_bad_options_are_refused(name, gp, bounds):
    with pytest.raises(ValueError, match="negative variance -1"):
        RULES[name](gp, bounds, noise=-1)
    with pytest.raises(ValueError, match="prior has 1 parameters and the model 2"):
        RULES[name](gp, [(0, 1)])
    with pytest.raises(ValueError, match="X_pending has shape"):
        RULES[name](gp, bounds, X_pending=torch.zeros(2, 3))
