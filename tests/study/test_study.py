import random
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from scipy import stats
from torch.distributions import Beta, LogNormal, Normal
from torch.nn.modules.module import register_module_forward_pre_hook

import botorch_lfi as lfi


def run(prior, simulator, budget, method=None, **options):
    study = lfi.Study(prior, method or lfi.LogLikelihood(), seed=0)
    return study, study.run(simulator, budget, progress=False, **options).sample(4000)


def distance(draws, truth):
    return stats.kstest(draws, truth.cdf).statistic


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_banana_end_to_end_without_a_warning():
    problem = lfi.problems.load("banana2d")
    study, draws = run(problem.prior, problem.simulator, 100)
    assert study.X.shape == (100, 2)
    assert study.Y.shape == (100, 1)
    assert lfi.metrics.total_variation(draws, problem.reference()) < 0.12


@pytest.mark.slow
def test_a_synthetic_likelihood_finds_the_conjugate_posterior():
    def simulator(theta, rng):
        return np.column_stack([rng.normal(theta[:, 0], 0.5), np.ones(len(theta))])

    method = lfi.SyntheticLikelihood([1, 1], repeats=200)
    _, draws = run([Normal(0.0, 1.0)], simulator, 30, method, vectorized=True)
    assert distance(draws[:, 0], stats.norm(0.8, 0.2**0.5)) < 0.06


@pytest.mark.slow
def test_a_flat_likelihood_gives_the_prior():
    _, draws = run([Beta(2.0, 5.0)], lambda theta: 3, 15)
    assert distance(draws[:, 0], stats.beta(2, 5)) < 0.04


@pytest.mark.slow
def test_wild_units_a_shift_and_a_thousandth_of_the_prior():
    centre, sd = np.array([3e4, -2e-6]), np.array([100, 1e-8])
    prior = [(0, 1e5), (-5e-6, 5e-6)]
    _, draws = run(prior, lambda t: -1e6 - 0.5 * (((t - centre) / sd) ** 2).sum(), 40)
    for i in range(2):
        assert distance(draws[:, i], stats.norm(centre[i], sd[i])) < 0.05


@pytest.mark.slow
def test_a_parameter_that_spans_decades():
    _, draws = run([LogNormal(0.0, 3.0)], lambda t: -0.5 * (np.log(t[0] / 1e-3) / 0.3) ** 2, 25)
    variance = 1 / (1 / 9 + 1 / 0.09)
    assert (
        distance(draws[:, 0].log(), stats.norm(np.log(1e-3) / 0.09 * variance, variance**0.5))
        < 0.05
    )


@pytest.mark.slow
def test_the_box_grows_to_a_posterior_far_in_the_priors_tail():
    study, draws = run([Normal(0.0, 1.0)], lambda t: -0.5 * ((t[0] - 10) / 0.5) ** 2, 40)
    assert study.prior.bounds[1, 0] > 9.5
    assert distance(draws[:, 0], stats.norm(8, 0.2**0.5)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [lfi.design.Greedy(), lfi.design.Joint(), lfi.design.Random()], ids=str
)
def test_no_point_leaves_the_support(design):
    prior = lfi.Prior([(0, 1), stats.expon()], constraint=lambda X: X[:, 1] > X[:, 0])
    method = lfi.LogLikelihood(0, design=design)
    study, draws = run(prior, lambda t: -20 * ((t[0] - 0.8) ** 2 + t[1] ** 2), 25, method)
    assert prior.log_prob(torch.cat([study.X, draws])).isfinite().all()
    assert torch.pdist(study.X).min() > 0


@pytest.mark.slow
def test_a_seed_fixes_the_run_and_spares_the_global_state(study):
    def simulator(theta):
        return -(theta**2).sum() + (np.random.rand() + random.random() + torch.rand(())) / 10

    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = study().run(simulator, 15, progress=False).sample(5)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert np.array_equal(np.random.get_state()[1], states[1])
    assert random.getstate() == states[2]
    torch.manual_seed(1)
    with torch.no_grad():
        assert torch.equal(study().run(simulator, 15, progress=False).sample(5), first)
    assert not torch.equal(study(seed=1).ask(3), study().ask(3))


def test_ask_and_tell(study):
    study = study()
    X = study.ask(12)
    assert (len(study.X), len(study.X_pending)) == (0, 12)
    with pytest.raises(RuntimeError, match="0 finite results"):
        study.posterior()
    study.tell(X[2:].flip(0).tolist(), -(X[2:].flip(0) ** 2).sum(-1).numpy(), 0)
    study.tell([0, 1], -1, Yvar=0)
    assert torch.equal(study.X_pending, X[:2])
    assert torch.equal(study.X[:-1], X[2:])
    assert torch.cdist(study.ask(2), X[:2]).min() > 0.01
    assert study.posterior().log_likelihood([1, 1]).item() == pytest.approx(-2, abs=0.05)


class OwnIMIQR(lfi.IMIQR):
    """The default, but for a type that shows whether it was used."""


class OwnGP(lfi.LogLikelihoodGP):
    """Likewise."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("acquisition", "kind"),
    [
        (lfi.MaxIQR, lfi.MaxIQR),
        (partial(lfi.EIV, noise=1e-4), lfi.EIV),
        (lambda state: OwnIMIQR(state.model, state.prior, state.X_pending), OwnIMIQR),
    ],
)
def test_the_acquisition_can_be_replaced(study, gaussian, acquisition, kind, monkeypatch):
    called = set()
    for base in lfi.Integrated, lfi.Pointwise:  # A pool asks for no `forward`.

        def on_pool(self, candidates, original=base.on_pool):
            called.add(type(self))
            return original(self, candidates)

        monkeypatch.setattr(base, "on_pool", on_pool)
    with register_module_forward_pre_hook(lambda module, _: called.add(type(module))):
        posterior = study(lfi.LogLikelihood(acquisition=acquisition)).run(
            gaussian, 30, progress=False
        )
    assert {k for k in called if issubclass(k, lfi.Integrated | lfi.Pointwise)} == {kind}
    assert distance(posterior.sample(4000)[:, 0], stats.norm()) < 0.1


@pytest.mark.slow
def test_the_next_point_is_where_the_acquisition_peaks(study):
    peak = torch.tensor([1.5, -0.5], dtype=torch.float64)

    class Peaked(AcquisitionFunction):
        def forward(self, X):
            return -(X - peak).square().sum((-2, -1))

    design = lfi.design.Chain(lfi.design.Greedy(exploration=0))
    study = study(lfi.LogLikelihood(0, acquisition=Peaked, design=design))
    X = study.prior.sample(30, seed=0)
    study.tell(X, -X.square().sum(-1) / 2)
    assert study.ask(1)[0].tolist() == pytest.approx(peak.tolist(), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (SingleTaskGP, SingleTaskGP),
        (lambda X, Y, train_Yvar: OwnGP(X, Y, train_Yvar, warp=None), OwnGP),
    ],
)
def test_the_model_can_be_replaced(study, gaussian, model, kind):
    posterior = study(lfi.LogLikelihood(model=model)).run(gaussian, 30, progress=False)
    assert type(posterior.model) is kind
    assert distance(posterior.sample(4000)[:, 0], stats.norm()) < 0.1


@pytest.mark.slow
def test_a_failed_fit_falls_back_on_the_last_good_one(study, gaussian):
    class Brittle(lfi.LogLikelihoodGP):
        def loss(self, *log_prior):
            if len(self.train_targets) > 15:
                raise torch.linalg.LinAlgError("singular")
            return super().loss(*log_prior)

    with pytest.warns(UserWarning, match="singular.*last good"):
        posterior = study(lfi.LogLikelihood(model=Brittle)).run(gaussian, 25, progress=False)
    assert len(posterior.model.train_targets) == 25
    assert distance(posterior.sample(4000)[:, 0], stats.norm()) < 0.1
    assert posterior.verdict.grade == "rough" and "an earlier fit" in posterior.verdict.reason


@pytest.mark.slow
def test_a_model_that_was_never_fitted_is_unreliable_until_a_fit_works(tmp_path):
    class Broken(lfi.SummaryGP):
        def fit(self):
            raise RuntimeError("no fit")

    X = np.random.default_rng(0).uniform(-3, 3, (30, 1))
    opened = partial(lfi.Study, [(-3, 3)], seed=0, path=tmp_path / "run.jsonl")
    study = opened(lfi.Summaries([0.5], model=Broken))
    study.tell(X, np.random.default_rng(1).normal(X, 0.3))
    with pytest.warns(UserWarning, match="no fit.*initial"):
        study.ask()
        verdict = study.posterior().verdict
    assert verdict.grade == "unreliable" and "never fitted" in verdict.reason
    checks = opened(lfi.Summaries([0.5])).posterior().diagnostics()
    assert "fit" not in [check.name for check in checks]


def test_the_progress_bar_counts_evaluations(study, gaussian, capsys):
    study().run(gaussian, 7)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s: lfi.SyntheticLikelihood([1, np.nan]), r"observed\[1\] is nan"),
        (
            lambda s: lfi.SyntheticLikelihood(np.zeros(13), repeats=10),
            "repeats=10.*13 summaries.*15",
        ),
        (lambda s: lfi.SyntheticLikelihood([0], estimator="unbiased"), "'unbiased'"),
        (lambda s: lfi.SyntheticLikelihood([0], shrinkage=2), "shrinkage=2"),
        (lambda s: lfi.LogLikelihood(-1), "negative variance -1"),
        (lambda s: lfi.LogLikelihood(acquisition="imiqr"), "'imiqr'.*IMIQR"),
        (lambda s: lfi.LogLikelihood(acquisition=partial(lfi.IMIQR, nois=1)), "nois"),
        (lambda s: lfi.LogLikelihood(design=lfi.design.Greedy), r"Greedy\(\)"),
        (lambda s: lfi.LogLikelihood(model="gp"), "'gp'"),
        (lambda s: lfi.Study([(0, 1)], lfi.LogLikelihood), "instance"),
        (lambda s: s.run(print, 0), "budget=0"),
        (lambda s: s.run(print, 10, q=2.5), "q=2.5"),
        (lambda s: s.run(print, 10, worker=2), "worker"),
        (lambda s: s.run(print, 10, timeout=-1), "timeout=-1"),
        (lambda s: s.run(print, 10, executor="dask"), "get_executor"),
        (lambda s: s.tell([[0, 0, 0]], [1]), r"X has shape \(1, 3\)"),
        (lambda s: s.tell([[0, 0], [1, 1]], [1, 2, 3]), r"Y has shape \(3,\)"),
        (lambda s: s.tell([[0, 0]], [1], [-2]), "negative variance -2"),
        (lambda s: s.tell([[0, 0], [9, 0]], [1, 1]), r"X\[1\] = \[9.0, 0.0\] is outside"),
        (lambda s: s.drop([0, 0]), "not pending"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(study, attempt, message):
    study = study()
    with pytest.raises((TypeError, ValueError), match=message):
        attempt(study)
    assert len(study.X) == len(study.X_pending) == 0


def test_a_model_that_takes_no_variances_says_that_it_ignores_them():
    method = lfi.LogLikelihood(0.1, model=lambda X, Y: lfi.LogLikelihoodGP(X, Y))
    study, X = lfi.Study([(-3, 3)], method, seed=0), torch.linspace(-3, 3, 15)
    study.tell(X, -2 * X**2)
    with pytest.warns(UserWarning, match="ignores the variances"):
        assert study.posterior().mode().item() == pytest.approx(0, abs=0.05)
