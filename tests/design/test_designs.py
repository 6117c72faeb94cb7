from functools import partial
from itertools import product

import pytest
import torch
from botorch.acquisition import analytic, qLogExpectedImprovement
from torch.distributions import Normal

import botorch_lfi as lfi
from botorch_lfi import design
from botorch_lfi.design.rules import acquisition_for


@pytest.fixture
def state(discrepancy_gp, distances):
    prior = lfi.Prior([Normal(0.0, 1.0), (0, 8)], constraint=lambda X: X[:, 1] < 7)
    posterior = lfi.DiscrepancyPosterior(discrepancy_gp, prior, 0.6)
    return design.State(discrepancy_gp, posterior.prior, posterior, None, 3, distances[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chosen", "rule"),
    [
        *product(
            [design.Greedy(), design.Greedy(steps=4), design.Joint()], [lfi.ExpIntVar, lfi.LCB]
        ),
        (design.RandMaxVar(), None),
        (design.StochasticLCB(), None),
        (design.Random(), None),
        (design.Uniform(), None),
        (design.Widened(), None),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_a_batch_is_distinct_and_allowed(chosen, rule, state):
    X, _ = chosen.choose(state.with_pending(state.X_tried[:2] + 0.1), rule, 6, {})
    assert X.shape == (6, 2)
    assert torch.pdist(X).min() > 1e-4
    assert state.prior.log_prob(X).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [design.Greedy(0), design.Greedy(0, steps=4), design.Joint(0)])
def test_the_rule_decides_where_a_batch_goes(chosen, state):
    class Left(lfi.MaxVar):
        def log_risk(self, belief, reduction):
            return -belief.X[:, 1] + 0 * reduction

        _term = lfi.Pointwise._term

    class Right(lfi.MaxVar):  # A pool must not go round a user's own `forward`.
        def forward(self, X):
            return X[..., 1].sum(-1)

    left, right = (chosen.choose(state, rule, 3, {})[0][:, 1] for rule in (Left, Right))
    assert left.max() < 3 < 5 < right.min()


def test_a_batch_larger_than_a_pool_gives_has_no_repeats(state):
    X, _ = design.Greedy(0).choose(state, lfi.MaxVar, 70, {})
    assert X.shape == (70, 2) and torch.pdist(X).min() > 1e-4


@pytest.mark.slow
def test_each_greedy_point_gains_nearly_as_much_as_the_best_of_a_grid(state):
    acquisition = lfi.ExpIntVar(state.model, state.prior, 0.6)
    X, _ = design.Greedy(exploration=0).choose(state, lambda _: acquisition, 6, {})
    grid, shares = lfi.quadrature.grid(state.prior, 60)[0][:, None], []
    grid = grid[state.prior.log_prob(grid[:, 0]).isfinite()]
    for i in range(6):
        acquisition.set_X_pending(X[:i])
        losses = acquisition.loss(grid)
        shares.append(
            (losses.max() - acquisition.loss(X[i : i + 1])) / (losses.max() - losses.min())
        )
    assert min(shares) > 0.8


@pytest.mark.slow
def test_rand_maxvar_draws_from_the_variance(state):
    grid, _ = lfi.quadrature.grid(state.prior, 100)
    belief, acceptance = state.posterior.predictor.at(grid), state.posterior.link.acceptance
    weights = (acceptance.log_total_variance(belief) + 2 * state.prior.log_prob(grid)).softmax(0)
    X = torch.cat([design.RandMaxVar().choose(state, None, 2, {})[0] for _ in range(40)])
    sd = (weights @ (grid - weights @ grid) ** 2).sqrt()
    assert ((X.mean(0) - weights @ grid).abs() < 0.35 * sd).all()
    torch.testing.assert_close(X.std(0), sd, rtol=0.25, atol=0)


def test_the_baselines_follow_the_prior_and_the_box(state):
    spreads = [
        d.choose(state, None, 500, {})[0][:, 0].std() for d in (design.Random(), design.Uniform())
    ]
    assert spreads == pytest.approx([1, state.prior.bounds[:, 0].diff().item() / 12**0.5], rel=0.1)


@pytest.mark.parametrize(
    "rule",
    [
        analytic.LogExpectedImprovement,
        analytic.ProbabilityOfImprovement,
        qLogExpectedImprovement,
        partial(analytic.UpperConfidenceBound, beta=1.0),
    ],
)
def test_botorchs_rules_look_for_small_discrepancies(rule, state):
    X, _ = design.Greedy(exploration=0).choose(state, rule, 2, {})
    assert ((X - torch.tensor([0.5, 4])).norm(dim=-1) < 1.2).all()


def test_the_posterior_variance_looks_where_the_gp_knows_least(state):
    X, _ = design.Greedy(exploration=0).choose(state, analytic.PosteriorStandardDeviation, 1, {})
    others = state.model.posterior(state.prior.sample(200)).variance
    assert state.model.posterior(X).variance > others.quantile(0.95)


@pytest.mark.parametrize("rule", [lfi.ExpIntVar, lfi.MaxVar])
def test_the_default_polishes_the_batch_that_it_takes_from_its_pool(rule, state):
    acquisition = acquisition_for(rule, state)

    def value(seed, **options):
        torch.manual_seed(seed)
        return acquisition(
            design.Greedy(0, **options).choose(state, lambda _: acquisition, 4, {})[0]
        )

    few, usual, many = (
        torch.cat([value(seed, **options) for seed in range(3)])
        for options in ({"steps": 1}, {}, {"steps": 60})
    )
    assert (usual > few).all() and (many - usual).mean() < (usual - few).mean()


def test_a_count_of_none_is_refused():
    with pytest.raises(ValueError, match="num_restarts=0"):
        design.Joint(num_restarts=0)


def test_a_nan_gradient_is_said_and_leaves_the_best_candidate(state):
    class Broken(lfi.MaxVar):
        def forward(self, X):
            return X[..., 1].sum(-1) + (0 * X).sum((-1, -2)).sqrt()

    with pytest.warns(UserWarning, match="Broken has a NaN gradient"):
        X, _ = design.Greedy(0).choose(state, Broken, 1, {})
    assert X.isfinite().all() and X[0, 1] > 5


@pytest.mark.slow
def test_imiqr_beats_random_points_while_the_posterior_is_not_yet_learnt():
    def log_likelihood(X):  # Ripples, which only nearby points reveal. Any would do for a bowl.
        return (1.5 * (2 * X + 1).sin() - X**2 / 2).sum(-1)

    axis = torch.linspace(-8, 8, 101, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    exact = log_likelihood(grid).softmax(0)

    def error(chosen, seed):
        method = lfi.LogLikelihood(0.25, design=chosen)
        study = lfi.Study([(-8, 8), (-8, 8)], method, seed=seed)
        noise = torch.Generator().manual_seed(seed)
        X = study.prior.sample(15, seed=seed)
        for q in 15, 15, 0:
            study.tell(X, log_likelihood(X) + 0.5 * torch.randn(len(X), generator=noise))
            X = study.ask(q) if q else None
        return (study.posterior().log_prob(grid).softmax(0) - exact).abs().sum() / 2

    ours, blind = (
        torch.stack([error(chosen, seed) for seed in range(5)])
        for chosen in (None, design.Random())
    )
    assert (ours < blind).sum() >= 4 and ours.mean() < 0.7 * blind.mean()
