"""What a study offers on every route, with a deterministic simulator."""

import sys
from functools import partial

import matplotlib
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from matplotlib import pyplot as plt
from scipy import stats
from torch.distributions import Laplace, Normal
from torch.testing import assert_close

import botorch_lfi as lfi
from botorch_lfi.__main__ import main
from botorch_lfi.run.arguments import Arguments

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error", "ignore:The posterior is unreliable")


@pytest.fixture(scope="module")
def study(decay):
    """Builds a study with an unknown error `sd`."""

    def study(path=None, observed=decay.observed, likelihood=decay.likelihood, **options):
        method = lfi.Predictions(observed, likelihood=likelihood, nuisance=["sd"], **options)
        return lfi.Study(decay.with_sd, method, seed=0, path=path)

    return study


@pytest.fixture(scope="module")
def finished(study, decay, tmp_path_factory):
    path = tmp_path_factory.mktemp("decay") / "study.jsonl"
    ours = study(path)
    return ours, ours.run(decay.curve, 24, q=4, progress=False), path


@pytest.mark.slow
def test_a_resumed_run_repeats_an_unbroken_one(finished, study, decay, tmp_path):
    for budget in (12, 24):
        resumed = study(tmp_path / "study.jsonl")
        posterior = resumed.run(decay.curve, budget, q=4, progress=False)
    assert torch.equal(resumed.X, finished[0].X)
    assert torch.equal(posterior.log_prob(resumed.X), finished[1].log_prob(resumed.X))


@pytest.mark.slow
def test_another_likelihood_and_other_data_need_no_new_run(finished, study, decay, tmp_path):
    (path := tmp_path / "study.jsonl").write_bytes(finished[2].read_bytes())
    other = decay.observed + 0.03
    again = study(path, other, lambda prediction, sd: Laplace(prediction, sd))
    posterior = again.posterior()
    X = posterior.particles.X.numpy()
    exact = stats.laplace.logpdf(other, decay.curve(X), X[:, 2:]).sum(-1)
    assert np.median(abs(posterior.log_likelihood(X).numpy() - exact)) < 0.05
    assert len(again.X) == 24 and again.ask(2).isfinite().all()


@pytest.mark.slow
def test_the_reports_of_a_run(finished, decay, capsys):
    ours, posterior, path = finished
    assert posterior.verdict.grade == "reliable"
    assert "Repeated runs agree" in str(posterior.diagnostics())
    assert posterior.mode()[:2].tolist() == pytest.approx([2, 0.7], abs=0.1)
    assert list(posterior.to_pandas(10)) == ["size", "rate", "sd"]
    np.testing.assert_allclose(ours.to_pandas().iloc[:, 3:11], decay.curve(ours.X))
    main(["status", str(path)])
    assert "24 finished (0 told, 0 failed)" in capsys.readouterr().out


@pytest.mark.slow
def test_the_plots(finished, emulator, decay):
    ours, posterior, _ = finished
    for ax, value in zip(lfi.plots.predictive(posterior).axes, decay.observed, strict=True):
        assert ax.patches[0].get_x() < ax.lines[0].get_xdata()[0] == value < ax.patches[-1].get_x()
    assert posterior.plot().axes[-1].get_xlabel() == "sd"
    assert len(lfi.plots.convergence(ours).axes) == 4
    ax = lfi.plots.surrogate(lfi.PredictionPosterior(emulator, decay.prior)).axes[0]
    assert ax.get_title().startswith("log-likelihood")
    ax = lfi.plots.acquisition(lfi.MaxIQR(emulator, decay.prior)).axes[0]
    assert ax.lines[0].get_xydata()[0].tolist() == pytest.approx([2, 0.7], abs=0.3)
    plt.close("all")


def test_a_saved_posterior_needs_its_likelihood_again(finished, emulator, decay, tmp_path):
    ours, posterior, _ = finished
    posterior.save(path := tmp_path / "posterior.json")
    loaded = lfi.load_posterior(path, likelihood=decay.likelihood)
    assert_close(loaded.log_prob(ours.X), posterior.log_prob(ours.X))
    with pytest.raises(ValueError, match="Pass likelihood="):
        lfi.load_posterior(path)
    with pytest.warns(UserWarning, match="likelihood= builds predicts otherwise"):
        lfi.load_posterior(path, likelihood=lambda prediction, sd: Normal(prediction, 2 * sd))
    lfi.PredictionPosterior(emulator, decay.prior).save(path)
    with pytest.raises(ValueError, match="Leave out likelihood="):
        lfi.load_posterior(path, likelihood=decay.likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("nuisance", [True, False])
def test_the_repeated_run_can_be_asked_for_and_told(nuisance, study, decay):
    ours = study() if nuisance else lfi.Study(decay.prior, lfi.Predictions(decay.observed), seed=0)
    for q in (8, 1, 1):
        X = torch.cat([ours.ask(q), ours.ask(1)])
        ours.tell(X.flip(0), decay.curve(X.flip(0)))
    assert (len(ours.X), len(ours.X_pending)) == (13, 0)
    assert len(ours.X[:, :2].unique(dim=0)) == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"acquisition": lfi.EIV},
        {"acquisition": lfi.MaxIQR},
        {"acquisition": lambda state: lfi.MaxV(state.model, state.prior)},
        {"design": lfi.design.Greedy(steps=3)},
        {"design": lfi.design.Joint(steps=3)},
    ],
)
def test_other_acquisitions_and_designs(options, decay, assert_matches):
    method = lfi.Predictions(decay.observed, noise=0.01, **options)
    posterior = lfi.Study(decay.prior, method, seed=0).run(decay.curve, 20, q=4, progress=False)
    exact = stats.norm(decay.observed, 0.1)
    assert_matches(posterior, lambda X: exact.logpdf(decay.curve(X)).sum(-1))


@pytest.mark.slow
def test_a_tolerance_stops_a_run_of_single_points(decay):
    ours = lfi.Study({"size": 2, "rate": (0.1, 2)}, lfi.Predictions(decay.observed), seed=0)
    posterior = ours.run(decay.curve, 60, q=1, tolerance=0.1, progress=False)
    assert len(ours.X) < 30 and posterior.density_draws.relative < 0.1


@pytest.mark.slow
def test_a_program_on_workers_needs_no_nuisance_parameter(study, decay):
    code = (
        f"import math; print(*[{{size}} * math.exp(-{{rate}} * t) for t in {decay.times.tolist()}])"
    )
    ours, program = study(), lfi.Program([sys.executable, "-S", "-E", "-c", code])
    ours.run(program, 12, q=4, workers=2, asynchronous=True, progress=False)
    assert len(ours.X) == 12
    np.testing.assert_allclose(ours.Y, decay.curve(ours.X))
    with pytest.warns(UserWarning, match="never given.*'sd'"):
        program.check_names(["size", "rate", "sd"])


@pytest.mark.parametrize(
    ("simulator", "names", "expected"),
    [
        (lambda b, a: [a, b], "abs", [1, 2]),
        (lambda a, /, *, b, rng: [a, b], "abs", [1, 2]),
        (lambda a, b, s: [a, b, s], "abs", [1, 2, 3]),
        (lambda **named: list(named.values()), "abs", [1, 2, 3]),
        (lambda theta: theta.tolist(), "abs", [1, 2, 3]),
        (lambda a: a.tolist(), "sa", 2),
        (lambda x: x.tolist(), "sa", [1, 2]),
        (lambda theta: theta.tolist(), ["theta", "s"], [1, 2]),
    ],
)
def test_a_simulator_may_leave_out_the_nuisance_parameters(simulator, names, expected):
    arguments = Arguments.of(simulator, {k: j for j, k in enumerate(names)}, {}, nuisance=["s"])
    positional, named = arguments(1.0 + np.arange(len(names)), 0)
    assert simulator(*positional, **named) == expected


def test_it_may_leave_out_no_other(study):
    with pytest.raises(TypeError, match="unexpected keyword argument 'rate'"):
        study().run(lambda *, size: 0, 10)


def test_a_kernel_of_the_wrong_size_is_named(study):
    model = partial(lfi.PredictionGP, covar_module=RBFKernel(ard_num_dims=3))
    with pytest.raises(ValueError, match="ard_num_dims=2"):
        study(model=model).run(
            lambda theta: np.full(study().method.shape, theta[0]), 10, progress=False
        )
