from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import spatial, stats

import botorch_lfi as lfi
from botorch_lfi.distances import Learned, Mahalanobis, Scaled, Weighted

OBSERVED, COVARIANCE = np.array([1.0, 200.0]), np.array([[1.0, 30], [30, 1e4]])
OUTPUTS = np.random.default_rng(0).normal(0, [1, 100], (30, 2))


def scores(outputs=OUTPUTS, **options):
    study = lfi.Study([(0, 1)], lfi.Discrepancy(OBSERVED, **options))
    study.tell(np.linspace(0, 1, len(outputs)), outputs)
    return study.Y[:, 0].numpy()


@pytest.mark.parametrize(
    ("distance", "metric", "options"),
    [
        (None, "euclidean", {}),
        (Weighted([2, 0.1]), "euclidean", {"w": [4, 0.01]}),
        (Mahalanobis(COVARIANCE), "mahalanobis", {"VI": np.linalg.inv(COVARIANCE)}),
        (
            Scaled(20),
            "seuclidean",
            {"V": stats.median_abs_deviation(OUTPUTS[:20], scale="normal") ** 2},
        ),
        (lambda simulated, observed: np.abs(simulated - observed).sum(), "cityblock", {}),
    ],
)
def test_distances_against_scipy(distance, metric, options):
    expected = spatial.distance.cdist(OUTPUTS, OBSERVED[None], metric, **options)[:, 0]
    np.testing.assert_allclose(scores(distance=distance), expected, rtol=1e-5)


def test_zero_and_infinity_are_results_and_nan_is_not():
    assert scores([OBSERVED, [np.nan, 0], [0, -np.inf]]).tolist() == [0, np.inf]


def test_bad_distances_are_refused_before_any_simulation():
    with pytest.raises(ValueError, match="for 3 summaries"):
        lfi.Discrepancy(OBSERVED, distance=Weighted([1, 1, 1]))
    with pytest.raises(ValueError, match="positive definite"):
        Mahalanobis([[1, 2], [2, 1]])
    with pytest.raises(TypeError, match="'mahalanobis'"):
        lfi.Discrepancy(OBSERVED, distance="mahalanobis")
    with pytest.raises(ValueError, match="without observed"):
        lfi.Discrepancy(distance=Scaled())


@pytest.mark.slow
def test_the_default_recovers_a_gaussian_posterior():
    problem, errors = lfi.problems.load("gaussian2d"), []
    for seed in range(3):  # One run's error is anywhere from 0.03 to 0.22.
        study = lfi.Study(problem.prior, problem.method(), seed=seed)
        posterior = study.run(problem.simulator, 150, q=10, progress=False)
        errors.append(lfi.metrics.total_variation(posterior.sample(4000), problem.reference()))
        assert posterior.threshold == pytest.approx(study.Y.quantile(0.01).item())
    assert np.median(errors) < 0.15


@pytest.mark.slow
def test_a_strong_prior_far_from_the_data_draws_the_design_and_the_posterior():
    problem = lfi.problems.load("gaussian_strong")
    study, reference = lfi.Study(problem.prior, problem.method(), seed=0), problem.reference()
    draws = study.run(problem.simulator, 120, q=10, progress=False).sample(4000)
    # The data are at 2, the prior at 5, and their product at 3.6.
    np.testing.assert_allclose(draws.mean(0), reference.mean(0), atol=0.3)
    np.testing.assert_allclose(draws.std(0), reference.std(0), rtol=0.25)
    np.testing.assert_allclose(study.X[40:].median(0).values, reference.mean(0), atol=0.6)


@pytest.mark.slow
def test_a_journal_serves_discrepancies_summaries_and_the_deep_gp(tmp_path, monkeypatch):
    monkeypatch.setattr("botorch_lfi.models.deep.training.ROUND", 4)

    def simulator(theta, rng):
        if theta[0] > 1.5:
            raise FloatingPointError
        return rng.normal(theta, 0.2)

    def deep(train_X, train_Y, prior):
        return lfi.LatentDeepGP(train_X, train_Y, prior=prior, inducing=8)

    methods = lfi.Discrepancy([0.0]), lfi.Summaries([0.0]), lfi.Discrepancy([0.0], model=deep)
    seen = torch.zeros(0, 1, dtype=torch.float64)
    for method, budget in zip([*methods, *methods[:2]], (30, 40, 45, 50, 50), strict=True):
        study = lfi.Study([(-2, 2)], method, seed=0, path=tmp_path / "run.jsonl")
        draws = study.run(simulator, budget, progress=False).sample(500)
        assert torch.equal(study.X[: len(seen)], seen)
        assert len(study.X) + len(study.failures) == budget
        assert abs(draws.median()) < 0.2
        seen = study.X


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lfi.Discrepancy(acquisition=lfi.IMIQR), "IMIQR is for LogLikelihood"),
        (
            lambda: lfi.LogLikelihood(model=partial(lfi.LatentDeepGP)),
            "LatentDeepGP is for Discrepancy",
        ),
        (lambda: lfi.Summaries([0], design=lfi.design.Hedge()), "LCB is for Discrepancy"),
        (lambda: lfi.Discrepancy([0], model=lfi.SummaryGP), "SummaryGP is for Summaries"),
        (lambda: lfi.Discrepancy(acquisition=lfi.design.RandMaxVar), r"design=RandMaxVar\(\)"),
    ],
)
def test_a_piece_of_another_route_is_refused_at_once(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.slow
def test_a_journal_opens_under_another_warp_distance_and_observation(tmp_path):
    def study(observed, **options):
        return lfi.Study(
            [(-3, 3)], lfi.Discrepancy(observed, **options), path=tmp_path / "run.jsonl", seed=0
        )

    first = study([0.0], distance=lambda s, o: np.exp(4 * abs(s - o)))
    first.run(lambda theta, rng: rng.normal(theta, 0.2), 30, progress=False)
    assert first.posterior().model.warp.index > 0
    again = study([1.0], model=partial(lfi.DiscrepancyGP, warp=None), threshold=0.1)
    assert again.posterior().sample(500).median().item() == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("observed", [None, [3.0]])
def test_a_log_distance_of_minus_infinity_is_an_exact_match(observed):
    def log_distance(count, data):
        with np.errstate(divide="ignore"):
            return np.log(abs(count - data))

    p = np.linspace(0, 1, 150)
    counts = np.random.default_rng(0).binomial(5, p).astype(float)
    method = lfi.Discrepancy(observed, distance=observed and log_distance)
    study = lfi.Study([(0, 1)], method, seed=0)
    study.tell(p, counts if observed else log_distance(counts, 3))
    assert not study.failures
    np.testing.assert_allclose(study.Y[counts == 3], -np.log(2))
    draws, truth = study.posterior().sample(2000), stats.beta(4, 3)
    assert draws.mean().item() == pytest.approx(truth.mean(), abs=0.06)
    assert draws.std().item() == pytest.approx(truth.std(), rel=0.25)


def test_an_exact_match_is_within_any_threshold():
    study = lfi.Study([(0, 1)], lfi.Discrepancy(threshold=-5))
    study.tell([0.1, 0.2, 0.3], [-np.inf, 0.0, np.inf])
    assert study.Y[:, 0].tolist() == [-5, 0, np.inf]


@pytest.mark.parametrize("kind", [lfi.DiscrepancyPosterior, lfi.QuantilePosterior])
def test_a_posterior_moves_to_another_threshold(kind, discrepancy_gp, bounds):
    first = kind(discrepancy_gp, bounds, 1.5)
    X, wide = first.particles.X, first.log_prob(first.particles.X)
    lower = first.at_threshold(0.3)
    assert torch.equal(lower.log_prob(X), kind(discrepancy_gp, bounds, 0.3).log_prob(X))
    assert (lower.particles.X.std(0) < X.std(0)).all()
    assert first.threshold == 1.5 and torch.equal(first.log_prob(X), wide)


@pytest.mark.slow
def test_lowering_narrows_only_a_posterior_whose_width_is_the_thresholds():
    X = torch.linspace(-3, 3, 200, dtype=torch.float64)[:, None]
    model = lfi.DiscrepancyGP(X, (X + 0.3 * torch.randn_like(X)).abs()).fit()

    def sd(posterior):
        return (posterior.log_prob(X).softmax(0) @ X.square()).sqrt().item()

    wide, right = (lfi.DiscrepancyPosterior(model, [(-3, 3)], t) for t in (2.0, 0.02))
    assert sd(wide) > 1 and sd(wide.link.lowered(wide)) == pytest.approx(0.3, rel=0.3)
    assert sd(right.link.lowered(right)) == pytest.approx(sd(right), rel=0.05)


def test_scales_adapt_to_the_noise_unless_their_units_are_needed():
    rng, noise = np.random.default_rng(0), np.array([0.01, 3.0])
    X = np.concatenate([rng.uniform(-10, 10, (20, 2)), noise * rng.normal(size=(580, 2))])
    outputs = X + noise * rng.normal(size=X.shape)

    def distances(**options):
        study = lfi.Study([(-20, 20)] * 2, lfi.Discrepancy([0.0, 0.0], **options))
        study.tell(X, outputs)
        return study.Y[:, 0].numpy()

    ratios = distances(distance=Scaled()) / np.linalg.norm(outputs / noise, axis=-1)
    assert ratios.min() > 0.8 and ratios.max() < 1.35
    first = stats.median_abs_deviation(outputs[:20], scale="normal")
    for options in ({"distance": Scaled(adapt=False)}, {"distance": Scaled(), "threshold": 0.5}):
        expected = np.linalg.norm(outputs / first, axis=-1)
        np.testing.assert_allclose(distances(**options), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_run_with_a_lens_and_adapting_scales_resumes_as_if_unbroken(tmp_path):
    def run(path, *budgets):
        for budget in budgets:
            method = lfi.Discrepancy([3.0, 1.0], distance=Scaled(8))
            study = lfi.Study([stats.halfcauchy(0, 2)], method, seed=0, path=tmp_path / path)
            study.run(lambda t, rng: rng.normal([t[0], 1], 0.05), budget, q=6, progress=False)
        return study

    whole = run("whole.jsonl", 30)
    assert whole.posterior().model.frame is not None
    assert torch.equal(run("broken.jsonl", 24, 30).X, whole.X)
    assert whole.posterior().sample(500).median().item() == pytest.approx(3, abs=0.1)


def test_weights_and_covariances_are_matched_by_name_and_follow_a_mask():
    def found(observed, distance, outputs=OUTPUTS):
        study = lfi.Study([(0, 1)], lfi.Discrepancy(observed, distance=distance))
        study.tell(np.linspace(0, 1, len(outputs)), outputs)
        return study.Y[:, 0].numpy()

    named, back = {"a": 1.0, "b": 200.0}, ["b", "a"]
    weighted, whitened = (scores(distance=d) for d in (Weighted([2, 0.1]), Mahalanobis(COVARIANCE)))
    np.testing.assert_allclose(found(named, Weighted({"b": 0.1, "a": 2})), weighted)
    table = pd.DataFrame(COVARIANCE, ["a", "b"], ["a", "b"])
    for covariance in (table.loc[back, back], table.loc[back]):
        np.testing.assert_allclose(found(named, Mahalanobis(covariance)), whitened)
    only_b = np.abs(OUTPUTS[:, 1] - 200)
    np.testing.assert_allclose(found(named, lambda s, o: abs(s["b"] - o["b"])), only_b)
    masked = np.ma.array(OBSERVED, mask=[True, False])
    np.testing.assert_allclose(found(masked, Weighted([2, 0.1])), only_b / 10)
    np.testing.assert_allclose(found(masked, Mahalanobis(COVARIANCE)), only_b / 100)
    np.testing.assert_allclose(found(masked, lambda s, o: abs(s - o).sum()), only_b)
    with pytest.raises(ValueError, match="lacks.*'b'"):
        lfi.Discrepancy(named, distance=Weighted({"a": 2, "c": 1}))


def test_a_distance_of_ones_own_gets_outputs_of_any_length():
    method = lfi.Discrepancy(np.zeros((3, 2)), distance=lambda s, o: s[:, 1].sum() + len(o))
    study = lfi.Study([(0, 1)], method, seed=0)
    study.run(lambda t: np.ones((int(9 * t[0]), 2)), 8, progress=False)
    assert torch.equal(study.Y, (9 * study.X).floor() + 3)


def learned(X, outputs):
    prior = list(zip(X.min(0) - 1, X.max(0) + 1, strict=True))
    study = lfi.Study(prior, lfi.Discrepancy(np.zeros(outputs.shape[1]), distance=Learned()))
    study.tell(X, outputs)
    return study.Y[:, 0].numpy()


@pytest.mark.slow
def test_the_learned_distance_is_mahalanobis_near_the_data_and_spares_idle_summaries():
    rng, root = np.random.default_rng(0), np.array([[1, 0], [-99, 14.0]])  # A correlation of -0.99.
    white, noise = rng.uniform(-12, 12, (1000, 2)), rng.normal(size=(1000, 3))
    outputs = np.column_stack([(white + noise[:, :2]) @ root.T, 1e6 * noise[:, 2]])
    exact = np.sqrt(((white + noise[:, :2]) ** 2).sum(1) + 0.2 * noise[:, 2] ** 2)
    found, near = learned(white @ root.T, outputs), exact < np.quantile(exact, 0.2)
    np.testing.assert_allclose(found[near], exact[near], rtol=0.25)
    assert found[exact > np.quantile(exact, 0.3)].min() > np.quantile(found, 0.2)


def test_the_learned_distance_has_no_units_and_bears_awkward_summaries():
    rng = np.random.default_rng(0)
    X = rng.uniform(-5, 5, (200, 2))
    outputs = X + rng.normal(0, 0.3, X.shape)
    plain, exploding = learned(X, outputs), outputs.copy()
    np.testing.assert_allclose(learned(X * [1e-6, 1e6], outputs * [1e9, 1e-9]), plain, rtol=1e-6)
    exploding[X[:, 0] > 4] = np.pi * 1e200
    extras = outputs.sum(1), np.zeros(200), np.ones(200)  # The last can never be matched.
    for awkward in (exploding, *(np.column_stack([outputs, extra]) for extra in extras)):
        found = learned(X, awkward)
        assert stats.spearmanr(found, plain).statistic > 0.95 and found.max() < 2 * plain.max()
    assert np.isfinite(learned(X, np.zeros((200, 2)))).all()


def test_the_learned_distance_keeps_both_of_two_modes():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (300, 1))
    outputs = X**2 - 4 + rng.normal(0, 0.2, X.shape)
    best = learned(X, outputs).argsort()[:30]
    assert set(best) <= set(np.abs(outputs[:, 0]).argsort()[:32])
    assert 0.3 < (X[best] > 0).mean() < 0.7


@pytest.mark.slow
def test_the_learned_distance_finds_a_strong_correlation():
    covariance = np.array([[1, -0.98], [-0.98, 1]]) / 4
    study = lfi.Study([(-5, 5)] * 2, lfi.Discrepancy([0, 0], distance=Learned()), seed=0)
    posterior = study.run(
        lambda theta, rng: rng.multivariate_normal(theta, covariance), 140, q=20, progress=False
    )
    assert np.corrcoef(posterior.sample(1000).T)[0, 1] < -0.9


@pytest.mark.slow
def test_the_verdict_names_the_threshold_and_needs_evidence_that_it_is_harmless():
    def graded(dim):
        X, rng = np.linspace(-1, 1, 300)[:, None], np.random.default_rng(0)
        gaps = rng.normal(np.pad(X, [(0, 0), (0, dim - 1)]), 0.3)
        study = lfi.Study([(-1, 1)], lfi.Discrepancy(), seed=0)
        study.tell(X, np.linalg.norm(gaps, axis=-1))
        posterior = study.posterior()
        assert f"ABC's posterior at the threshold {posterior.threshold:.3g}." in str(
            posterior.verdict
        )
        return next(check for check in posterior.diagnostics() if check.name == "threshold")

    # With one summary the nearest runs all but hit the data. With eight, none comes close.
    assert graded(1).passed
    assert not graded(8).passed and "Nothing in the runs shows" in graded(8).verdict
