import matplotlib
import numpy as np
import pytest
from botorch.acquisition import PosteriorMean
from matplotlib import pyplot as plt

import botorch_lfi as lfi

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def test_the_corner_plot_marks_the_truth_and_keeps_names_as_text(gp):
    posterior = lfi.LogLikelihoodPosterior(gp, {r"$\oops$": (-3, 3), "b": (0, 8)})
    first, _, pair, last = drawn(posterior.plot(truth={"b": 5, r"$\oops$": 1}))
    assert (pair.get_xlabel(), pair.get_ylabel(), last.get_xlabel()) == (r"$\oops$", "b", "b")
    assert pair.lines[-1].get_xydata().tolist() == [[1, 5]]
    assert np.trapezoid(*first.lines[0].get_data()[::-1]) == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="truth has shape"):
        posterior.plot(truth=[1, 2, 3])


def test_the_surrogate_of_each_route(gp, bounds, deep_gp, summary_gp):
    for posterior, title in (
        (lfi.LogLikelihoodPosterior(gp, bounds), "log-likelihood"),
        (lfi.DiscrepancyPosterior(deep_gp, [(0, 1)]), "discrepancy"),
        (lfi.SummaryPosterior(summary_gp, [(-2, 2)] * 2), "distance from the data"),
    ):
        assert drawn(lfi.plots.surrogate(posterior))[0].get_title().startswith(title)


def test_the_acquisition_marks_its_best_point(gp, bounds, deep_gp):
    axes = drawn(lfi.plots.acquisition(PosteriorMean(gp), bounds))
    mode = lfi.LogLikelihoodPosterior(gp, bounds).mode()
    np.testing.assert_allclose(axes[0].lines[0].get_xydata()[0], mode, atol=0.1)
    axes = drawn(lfi.plots.acquisition(lfi.QuantileLCB(deep_gp, [(0, 1)], X_pending=[0.3])))
    assert axes[0].lines[-1].get_xdata().tolist() == [0.3]
    with pytest.raises(ValueError, match="1 or 2 parameters, not 3"):
        lfi.plots.acquisition(PosteriorMean(gp), [(0, 1)] * 3)


def test_convergence_and_portfolio_follow_the_history():
    problem = lfi.problems.load("forrester")
    study = lfi.Study(problem.prior, lfi.Discrepancy(design=lfi.design.Exp3()), seed=0)
    for plot in (lfi.plots.convergence, lfi.plots.portfolio):
        with pytest.raises(ValueError, match="has chosen a batch"):
            plot(study)
    study.run(problem.simulator, 20, progress=False)
    last = study.history[-1]
    assert drawn(lfi.plots.convergence(study, 0.1))[0].lines[0].get_ydata()[-1] == last.uncertainty
    lines = drawn(lfi.plots.portfolio(study))[0].lines
    assert {line.get_label(): line.get_ydata()[-1] for line in lines} == last.probabilities


def test_the_observed_summaries_are_drawn_among_those_near_the_posterior(summary_gp, gp, bounds):
    posterior = lfi.SummaryPosterior(summary_gp, [(-2, 2)] * 2, names=["$a", "b", "c"])
    axes = drawn(lfi.plots.predictive(posterior))
    assert [ax.get_xlabel() for ax in axes] == ["$a", "b", "c"]
    for ax, observed, Y in zip(axes, summary_gp.observed, summary_gp.train_Y.T, strict=True):
        low, high = ax.patches[0].get_x(), ax.patches[-1].get_x()
        assert low < ax.lines[0].get_xdata()[0] == observed < high
        assert high - low < 0.7 * (Y.max() - Y.min())
    X = np.linspace(0, 1, 30)[:, None]
    series = lfi.SummaryGP(X, X * np.arange(40), np.arange(40) / 2, noise=1).fit()
    (ax,) = drawn(lfi.plots.predictive(lfi.SummaryPosterior(series, [(0, 1)])))
    assert ax.lines[0].get_ydata().tolist() == series.observed.tolist()
    with pytest.raises(TypeError, match="keeps no summaries"):
        lfi.plots.predictive(lfi.LogLikelihoodPosterior(gp, bounds))
