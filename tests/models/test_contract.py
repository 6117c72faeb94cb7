"""What BoTorch promises of a model holds for every one of ours, or is clearly refused."""

import copy
import pickle
from functools import cache

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import GenericMCObjective, PosteriorTransform
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.utils import get_parameters
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from torch.testing import assert_close

import botorch_lfi as lfi

PRIOR = lfi.Prior([(-3, 3), (-3, 3)])
X, NEW = PRIOR.sample(24, seed=0), PRIOR.sample(4, seed=1) / 2
OUTPUTS = torch.cat([X.sin(), X.prod(-1, True)], -1) + 0.05 * PRIOR.sample(24, seed=2)[:, [0, 1, 0]]
Y = (X + 0.1 * PRIOR.sample(24, seed=3)).norm(dim=-1, keepdim=True)
BUILD = {
    "stock": lambda **more: SingleTaskGP(X, Y, **more),
    "log-likelihood": lambda **more: lfi.LogLikelihoodGP(X, -Y.square(), prior=PRIOR, **more),
    "discrepancy": lambda **more: lfi.DiscrepancyGP(X, Y, prior=PRIOR, **more),
    "summaries": lambda: lfi.SummaryGP(X, OUTPUTS, [0, 0, 0], prior=PRIOR),
    "predictions": lambda: lfi.PredictionGP(X, OUTPUTS, [0, 0, 0], PRIOR, noise=1.0),
    "deep": lambda: lfi.LatentDeepGP(X, Y, prior=PRIOR, inducing=4, layers=1),
}
EXACT = "stock", "log-likelihood", "discrepancy"
every = pytest.mark.parametrize("kind", BUILD)
exact = pytest.mark.parametrize("kind", EXACT)


def mll_of(model, objective=ExactMarginalLogLikelihood):
    if isinstance(model, lfi.LatentDeepGP):
        objective = lfi.gp.ImportanceWeightedELBO
    return objective(model.likelihood, model)


@cache
def fitted(kind):
    torch.manual_seed(0)
    return fit_gpytorch_mll(mll_of(BUILD[kind]())).model


def mean_of(model, points=NEW):
    torch.manual_seed(0)
    return model.posterior(points).mean


@pytest.mark.slow
@every
def test_shapes_gradients_and_a_monte_carlo_acquisition(kind):
    model, points = fitted(kind), NEW.expand(2, 3, 4, 2).clone().requires_grad_()
    posterior, shape = model.posterior(points), (2, 3, 4, model.num_outputs)
    assert not model.training
    assert posterior.mean.shape == posterior.variance.shape == shape
    assert posterior.rsample(torch.Size([5])).shape == (5, *shape)
    noisy = model.posterior(points, observation_noise=True).variance
    assert (noisy > posterior.variance).all()
    total = GenericMCObjective(lambda samples, X=None: samples.sum(-1))
    values = qLogNoisyExpectedImprovement(model, X[:3], objective=total, cache_root=False)(points)
    slopes = torch.autograd.grad(values.sum(), points)[0]
    assert slopes.isfinite().all() and slopes.any()


@pytest.mark.slow
@every
def test_a_posterior_transform_gets_its_points(kind):
    seen = []

    class Noting(PosteriorTransform):
        def evaluate(self, Y, X=None):
            seen.append(X)
            return Y

        def forward(self, posterior, X=None):
            return self.evaluate(posterior, X)

    fitted(kind).posterior(NEW, posterior_transform=Noting()).rsample()
    assert_close(seen[0], NEW)


@pytest.mark.slow
@every
def test_copies_subsets_and_states_predict_alike(kind):
    model = fitted(kind)
    expected = mean_of(model)
    assert_close(mean_of(pickle.loads(pickle.dumps(copy.deepcopy(model)))), expected)
    if kind != "stock":  # It has no subset of its one output.
        subset = model.subset_output([model.num_outputs - 1])
        assert subset.num_outputs == 1
        assert_close(mean_of(subset), expected[:, -1:])
        with pytest.raises(ValueError, match="some of the outputs"):
            model.subset_output([3])
    for parent in (lambda model: model, mll_of, lambda model: torch.nn.ModuleList([model])):
        mean_of(twin := BUILD[kind]())  # Its caches must not outlive its state.
        parent(twin).load_state_dict(parent(model).state_dict())
        assert_close(mean_of(twin), expected)


@pytest.mark.parametrize("kind", list(BUILD)[1:])
def test_ours_stay_in_float64_and_say_so(kind):
    with pytest.warns(UserWarning, match="stays in float64"):
        model = copy.deepcopy(fitted(kind)).float()
    assert_close(mean_of(model, NEW.float()), mean_of(fitted(kind)), atol=1e-5, rtol=1e-5)


@pytest.mark.slow
@exact
@pytest.mark.parametrize("by_closure", [False, True])
def test_a_fit_climbs_the_objective_that_it_is_given(kind, by_closure):
    class Pulled(LeaveOneOutPseudoLikelihood):
        def forward(self, *arguments):
            return super().forward(*arguments) - 100 * (kernel.lengthscale - 0.777).square().sum()

    model = BUILD[kind](covar_module=(kernel := MaternKernel()))
    mll, options = mll_of(model, Pulled), {}
    if by_closure:
        closure = get_loss_closure_with_grads(mll, get_parameters(mll, requires_grad=True))
        mll, options = mll_of(model), {"closure": closure}
    free = list(get_parameters(model, requires_grad=True))
    assert not fit_gpytorch_mll(mll, **options).training
    assert kernel.lengthscale.item() == pytest.approx(0.777, abs=0.01)
    assert list(get_parameters(model, requires_grad=True)) == free
    assert_close(mean_of(model), mean_of(fitted(kind)), atol=0.7, rtol=0)


@exact
def test_paths_follow_the_posterior(kind):
    model = fitted(kind)
    draws, posterior = draw_matheron_paths(model, torch.Size([500]))(NEW), model.posterior(NEW)
    scores = (draws - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.2
    assert (scores.std(0) - 1).abs().max() < 0.2


@exact
@pytest.mark.parametrize("training", [False, True])
def test_loo_cv_is_conditioning_on_the_rest(kind, training):
    model = copy.deepcopy(fitted(kind)).eval()
    with torch.no_grad():
        (U,), y = model.train_inputs, model.train_targets
        K, mean = model.covar_module(U).to_dense(), model.mean_module(U)
        noise = model.likelihood.noise.expand(len(y))[1:]
        weights = torch.linalg.solve(K[1:, 1:] + torch.diag(noise), K[1:, 0])
    found = loo_cv(model.train(training), observation_noise=False, untransform=False).posterior
    assert_close(found.mean[0, 0, 0], mean[0] + weights @ (y - mean)[1:], atol=1e-5, rtol=1e-5)
    assert_close(found.variance[0, 0, 0], K[0, 0] - weights @ K[1:, 0], atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("kind", EXACT[1:])
def test_a_conditioned_model_can_be_copied_and_stock_parts_are_refused(kind):
    model = fitted(kind)
    values = model.warp(model.warp.inverse(mean_of(model) + 1))
    conditioned = copy.deepcopy(model.condition_on_observations(NEW, values))
    assert (mean_of(conditioned) - mean_of(model)).mean() > 0.1
    assert_close(mean_of(BUILD[kind](outcome_transform=None)), mean_of(BUILD[kind]()))
    for name, part in (("mean_module", ConstantMean()), ("outcome_transform", Standardize(1))):
        with pytest.raises(UnsupportedError, match=name):
            BUILD[kind](**{name: part})
    assert copy.deepcopy(model).to("meta").points.is_meta


@pytest.mark.parametrize("kind", [kind for kind in BUILD if kind not in EXACT])
def test_the_others_refuse_what_needs_an_exact_gp(kind):
    model = fitted(kind)
    other = type("Other", (type(mll_of(model)),), {})(model.likelihood, model)
    for call in (
        lambda: fit_gpytorch_mll(other),
        lambda: loo_cv(model),
        lambda: draw_matheron_paths(model, torch.Size([2])),
    ):
        with pytest.raises(UnsupportedError):
            call()


@pytest.mark.parametrize(
    ("reader", "kind"),
    [
        *((reader, "discrepancy") for reader in (lfi.LogLikelihoodPosterior, lfi.MaxIQR)),
        *((reader, "log-likelihood") for reader in (lfi.DiscrepancyPosterior, lfi.LCB)),
    ],
)
def test_a_model_of_another_kind_is_not_read_in_silence(reader, kind):
    with pytest.warns(UserWarning, match="read the other way"):
        reader(fitted(kind), PRIOR)


@pytest.mark.parametrize(
    ("rule", "kind", "options"),
    [
        (lfi.LCB, "discrepancy", {"beta": 2.0}),
        (lfi.MaxVar, "discrepancy", {"threshold": 0.9}),
        (lfi.QuantileLCB, "deep", {"quantile": 0.1}),
        (lfi.IMIQR, "log-likelihood", {"points": X}),
        (lfi.SummaryVariance, "summaries", {"points": X}),
    ],
)
def test_an_input_constructor_passes_on_the_rules_own_options(rule, kind, options):
    construct, model = get_acqf_input_constructor(rule), fitted(kind)
    inputs = construct(model=model, bounds=[(-3, 3)] * 2, training_data=None, **options)
    assert_close(rule(**inputs)(NEW[:, None]), rule(model, PRIOR, **options)(NEW[:, None]))
    with pytest.raises(TypeError, match="betta"):
        construct(model=model, prior=PRIOR, betta=1)
