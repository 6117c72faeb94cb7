"""The verdict on whole runs, the evidence behind it, and stopping."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.diagnostics.predictions import uncorrelated
from botorch_lfi.diagnostics.uncertainty import DensityDraws
from botorch_lfi.study.progress import still_needed

pytestmark = pytest.mark.slow

SQUARE = {"a": (-4, 4), "b": (-4, 4)}


def checks_of(posterior):
    return {check.name: check for check in posterior.checks_on(posterior.density_draws)}


def bowl(X, centre=0.0):
    return -((X - centre) ** 2).sum(-1) / 2


def after_a_model(later, variance=0.0, method=None):
    """A study that is told a bowl, fits it, and is then told `later` values at new points."""
    study = lfi.Study(SQUARE, method or lfi.LogLikelihood(), seed=0)
    X = torch.randn(50, 2, dtype=torch.float64).clamp(-3, 3)
    X = torch.cat([study.prior.sample(30, seed=0), X])
    study.tell(X[:70], bowl(X[:70]) + variance**0.5 * torch.randn(70), variance)
    study.drop(study.ask(1))
    study.tell(X[70:], later(X[70:]), variance)
    return study


def test_forecasts_are_those_of_a_model_that_had_not_seen_the_values():
    study = after_a_model(lambda X: bowl(X) + 3, variance=0.01)
    posterior = study.posterior()
    track = posterior.provenance.track
    assert track.held_out == 10
    assert track.miss == pytest.approx(3, abs=0.1)
    assert track.claimed == pytest.approx(0.1, abs=0.02)
    assert not checks_of(posterior)["forecasts"].passed
    densities = posterior.density_draws
    assert densities.relative > 15 * densities.claimed


def test_a_miss_too_small_to_move_the_posterior_is_no_failure():
    study = after_a_model(lambda X: bowl(X) + 0.01 * torch.randn(len(X)))
    posterior = study.posterior()
    assert posterior.provenance.track.overconfidence > 3
    assert "too little to move" in checks_of(posterior)["forecasts"].verdict
    assert all(check.passed for check in checks_of(posterior).values())


def test_the_drift_is_how_far_the_new_values_moved_the_mean():
    # With this noise the GP is a quadratic fitted by least squares, whose peak is known.
    study = lfi.Study([(-6, 6)], lfi.LogLikelihood(), seed=0)
    X = torch.linspace(-3, 3, 40, dtype=torch.float64)[torch.randperm(40), None]
    study.tell(X, bowl(X), 4.0)
    study.drop(study.ask(1))
    study.tell(X[:10], bowl(X[:10], 0.6), 1e-4)
    posterior = study.posterior()
    assert posterior.provenance.track.drift == pytest.approx(0.6, abs=0.15)
    assert not checks_of(posterior)["stability"].passed
    low, high = posterior.uncertainty().mean[:, 0].tolist()
    assert high - low > 0.7


def test_a_run_that_ends_in_its_climb_warns_once_and_keeps_its_verdict(path, tmp_path):
    def valley(theta):
        return -1e4 * (theta[1] - theta[0] ** 2) ** 2 - 1e2 * abs(theta[0] - 1.5) ** 1.5

    study = lfi.Study(SQUARE, lfi.LogLikelihood(0), seed=0, path=path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = study.run(valley, 20, tolerance=0.5, progress=False)
        study.posterior()
    (warning,) = (w for w in caught if w.category is UserWarning)
    verdict = posterior.verdict
    assert len(study.X) == 20 and verdict.grade == "unreliable"
    assert verdict.reason in str(warning.message) and warning.filename == __file__
    assert str(posterior.summary()).startswith(str(verdict))
    assert repr(posterior.diagnostics()).startswith(str(verdict))
    assert "too early to tell" in str(posterior.summary())
    recorded = json.loads(path.read_text().splitlines()[-1])["verdict"]["verdict"]
    assert recorded == vars(verdict)
    posterior.save(tmp_path / "saved.json")
    assert checks_of(lfi.load_posterior(tmp_path / "saved.json")) == checks_of(posterior)


def test_a_best_value_that_still_rises_is_a_failure():
    study = after_a_model(lambda X: bowl(X) + 5 * torch.arange(len(X)))
    assert not checks_of(study.posterior())["climb"].passed


def test_a_tolerance_changes_no_point_and_says_what_it_still_needs(study, gaussian):
    free, bound = study(), study()
    free.run(gaussian, 35, progress=False)
    posterior = bound.run(gaussian, 35, tolerance=1e-3, progress=False)
    assert torch.equal(free.X, bound.X)
    assert re.search("budget ended .* tolerance=0.001", str(checks_of(posterior)["tolerance"]))
    assert "tolerance" not in checks_of(bound.posterior())


def test_the_count_that_is_still_needed_follows_the_power_law():
    def falling(rate):
        return [{"size": n, "uncertainty": 0.2 * (n / 100) ** -rate} for n in (40, 60, 80, 100)]

    assert still_needed(falling(0.5), 100, 2.0) == pytest.approx(300, abs=1)
    assert still_needed(falling(2.0), 100, 4.0) == pytest.approx(100, abs=1)
    assert still_needed(falling(0.5), 100, 10.0) == np.inf
    assert still_needed(falling(0.0), 100, 2.0) is None
    assert still_needed(falling(0.5)[2:], 100, 2.0) is None


def test_another_observations_history_stops_nothing(path):
    def simulator(theta, rng):
        return rng.normal(theta, 0.1)

    def run(observed, budget, tolerance):
        study = lfi.Study([(-3, 3)], lfi.Discrepancy([observed], threshold=0.1), seed=0, path=path)
        study.run(simulator, budget, tolerance=tolerance, progress=False)
        return study

    run(-2, 20, None)
    events = [json.loads(line) for line in path.read_text().splitlines()]
    for event in events:
        for key in {"monitor", "verdict"} & event.keys():
            event[key]["uncertainty"] = 0.0
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    other = run(2, 25, 0.01)
    assert len(other.X) == 25
    assert other.history[-1].mean[0] > 0 > other.history[-2].mean[0]


@pytest.mark.parametrize(
    ("noise", "observed", "failing"),
    [
        (lambda size: np.random.normal(size=size), [0.3, 0.0], set()),
        (lambda size: np.random.gamma(8, 0.35, size) - 2.8, [0.3, 0.0], set()),
        (lambda size: np.random.lognormal(0, 1.5, size), [2.0, 1.0], {"shape"}),
        (lambda size: np.random.normal(size=size), [0.3, 9.0], {"match"}),
    ],
    ids=["gaussian", "mild skew", "log-normal", "out of reach"],
)
def test_a_synthetic_likelihood_checks_its_summaries(noise, observed, failing):
    study = lfi.Study([(-4, 4)], lfi.SyntheticLikelihood(observed, repeats=100), seed=0)
    X = np.linspace(-4, 4, 20)[:, None]
    study.tell(X, (X * [1, 0])[:, None] + noise((20, 100, 2)))
    found = checks_of(study.posterior())
    assert {name for name in ("shape", "match") if not found[name].passed} == failing
    assert found["match"].grave == ("match" in failing)


def test_the_track_record_is_dropped_by_nothing_that_keeps_the_model():
    posterior = after_a_model(bowl).posterior()
    track = posterior.provenance.track
    assert track.held_out and posterior.replaced().provenance.track == track
    doubted = posterior.with_track(replace(track, drift=3.0))
    assert posterior.density_draws.relative < 0.01 < 1 < doubted.density_draws.relative


def test_impossible_values_are_no_reason_to_look_at_the_failures():
    study = lfi.Study([(-3, 3)], lfi.LogLikelihood(0), seed=0)
    X = torch.linspace(-3, 3, 24, dtype=torch.float64)[:, None]
    study.tell(X, torch.where(X[:, 0] < 0, -torch.inf, bowl(X)))
    summary = study.posterior().summary()
    assert not study.failures and "study.failures" not in str(summary)
    assert any("cannot match the data" in note for note in summary.notes)


def test_a_summary_that_is_always_another_value_is_named():
    study = lfi.Study([(-4, 4)], lfi.SyntheticLikelihood({"x": 0.0, "lag": 2.0}, 20), seed=0)
    X = np.linspace(-4, 4, 12)[:, None]
    study.tell(X, np.stack([np.random.normal(X, 1, (12, 20)), np.ones((12, 20))], -1))
    match = checks_of(study.posterior())["match"]
    assert match.grave and "'lag' is always 1, and was observed as 2" in match.verdict


def _noisy(shift):
    return lambda X: X + shift + 0.1 * torch.randn_like(X)


CHANGES = {
    "far below": (lfi.LogLikelihood, bowl, lambda X: bowl(X, 1.0) - 200),
    "far above": (lfi.LogLikelihood, bowl, lambda X: bowl(X, 1.0) + 50),
    "summaries": (lambda: lfi.Summaries([0.0, 0.0]), _noisy(0), _noisy(1)),
    "discrepancy": (lambda: lfi.Discrepancy([0.0, 0.0]), _noisy(0), _noisy(9)),
    "predictions": (lambda: lfi.Predictions([0.0, 0.0], noise=0.01), torch.sin, torch.cos),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.parametrize("changes", [True, False])
def test_results_of_a_changed_simulator_are_named_as_that(kind, changes):
    method, before, after = CHANGES[kind]
    study = lfi.Study(SQUARE, method(), seed=0)
    X = torch.rand(70, 2, dtype=torch.float64) * 3 - 1.5
    study.tell(X[:45], before(X[:45]))
    study.drop(study.ask(1))
    study.tell(X[45:], (after if changes else before)(X[45:]))
    posterior = study.posterior()
    assert ("change" in checks_of(posterior)) == changes
    if changes:
        report = repr(posterior.diagnostics())
        assert "unreliable" in report and "had changed" in report and "budget" not in report
        assert int(re.search(r"The last (\d+)", report)[1]) == pytest.approx(25, abs=3)


@pytest.mark.parametrize("total", [True, False])
def test_counts_with_a_fixed_total_are_named_and_the_evidence_warns(total):
    study = lfi.Study([(0, 1)], lfi.SyntheticLikelihood({"a": 30, "b": 70}, 30), seed=0)
    X = np.linspace(0.1, 0.6, 12)[:, None]
    a, other = np.random.binomial(100, X, (2, 12, 30))
    study.tell(X, np.stack([a, 100 - (a if total else other)], -1))
    posterior = study.posterior()
    assert ("redundancy" in checks_of(posterior)) == total
    if total:
        with pytest.warns(UserWarning, match="determine .*'b'.* evidence is wrong"):
            posterior.log_evidence()


@pytest.mark.parametrize(("sign", "presses"), [(1, False), (-1, True)])
def test_mass_on_a_limit_of_the_prior_is_a_note_that_mentions_the_sign(sign, presses):
    study = lfi.Study(SQUARE, lfi.LogLikelihood(0), seed=0)
    X = study.prior.sample(30, seed=0)
    study.tell(X, sign * bowl(X[:, :1], 1.0))  # It leaves b flat up to its limits.
    notes = [check for check in study.posterior().diagnostics() if check.name == "limits"]
    assert len(notes) == presses
    for note in notes:
        assert note.passed and "at the lower limit of a." in str(note) and "sign" in str(note)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("memory", "stated", "size", "jitter", "found"),
    [
        (0.0, 0.0, 1.0, 0.0, None),
        (0.8, 0.0, 1.0, 0.0, "have a correlation of"),
        (0.8, 0.0, 1.0, 0.02, "have a correlation of"),
        (0.8, 0.8, 1.0, 0.0, None),
        (0.0, 0.0, 0.3, 0.0, "too well"),
        (0.0, 0.0, 2.0, 0.0, "does not fit"),
    ],
)
def test_residuals_are_held_to_the_stated_errors(memory, stated, size, jitter, found):
    times, lags = np.linspace(0, 1, 120), abs(np.subtract.outer(*[np.arange(120)] * 2))
    data = times + np.random.multivariate_normal(0 * times, (0.1 * size) ** 2 * memory**lags)
    route = lfi.Summaries if jitter else lfi.Predictions
    study = lfi.Study([(0, 2)], route(data, noise=0.01 * stated**lags), seed=0)
    X = np.linspace(0.5, 1.5, 25).repeat(2)[:, None]
    study.tell(X, X * times + jitter * np.random.normal(size=(50, 120)))
    checks = checks_of(study.posterior())
    remarks = [
        c for c in map(checks.get, ("match", "correlation")) if c and (c.note or not c.passed)
    ]
    assert [found in str(check) for check in remarks] == [True] * bool(found)


def test_residuals_are_compared_along_each_axis_of_the_data():
    wave = np.sin(np.arange(60) / 4)[:, None] * [1.4, -1.4]  # In a flat list, neighbours differ.
    present = np.full((60, 2), True)
    present[7, 1] = False
    observed, replicates = torch.tensor(wave[present]), torch.randn(99, 119)
    assert not uncorrelated(observed, replicates, present)[0].passed
    assert not uncorrelated(observed, replicates, np.full(119, True))


def told(method, simulator, n):
    study = lfi.Study([(-2, 2)], method, seed=0)
    X = torch.linspace(-2, 2, n, dtype=torch.float64)[torch.randperm(n), None]
    study.tell(X, simulator(X))
    return study.posterior()


def test_halves_of_the_runs_that_disagree_make_it_rough_and_widen_the_ranges():
    def simulator(X, gap):
        return X + 0.3 * torch.randn_like(X) + gap * (-1) ** torch.arange(len(X))[:, None]

    same, apart = (
        told(lfi.Summaries([0.0]), lambda X, g=g: simulator(X, g), 300) for g in (0, 0.15)
    )
    assert checks_of(same)["halves"].passed and same.provenance.track.scatter < 0.15
    assert not checks_of(apart)["halves"].passed
    assert apart.provenance.track.scatter == pytest.approx(0.15 / np.hypot(0.3, 0.15), abs=0.12)
    assert apart.density_draws.relative > 3 * apart.density_draws.claimed


@pytest.mark.parametrize(("swamping", "agrees"), [(0.01, True), (3.0, False)])
def test_the_summaries_show_how_far_a_discrepancy_is_from_the_truth(swamping, agrees, sd=0.3):
    def simulator(X):
        return torch.cat([X + sd * torch.randn_like(X), swamping * torch.randn_like(X)], -1)

    posterior = told(lfi.Discrepancy([0.0, 0.0]), simulator, 150)
    rival, exact = checks_of(posterior)["rival"], stats.truncnorm(-2 / sd, 2 / sd, 0, sd)
    error = lfi.metrics.total_variation(posterior.sample(4000), exact.rvs(20_000))
    assert float(re.search(r"\d\.\d+", rival.verdict)[0]) == pytest.approx(error, abs=0.08)
    assert (rival.passed, error < 0.12) == (agrees, agrees), (error, rival)


def test_the_distances_between_posteriors_are_their_total_variations():
    X = torch.randn(20_000, 2, dtype=torch.float64)
    moved = X[:, 0] - 0.5  # The log ratio of a mean that moves by 1.
    tied = torch.where(X.prod(-1) > 0, 0.0, -torch.inf)  # It leaves the marginals as they are.
    marginals, pairs = DensityDraws(X, 0 * moved, torch.stack([moved, tied])).distances()
    exact = 2 * stats.norm.cdf(0.5) - 1
    assert marginals.tolist() == pytest.approx([exact / 2, 0], abs=0.015)
    assert pairs.tolist() == pytest.approx([exact, 0.5], abs=0.015)


def test_a_rough_function_whose_models_fail_both_ways_has_not_changed():
    def rough(X):
        return bowl(X) - (12 * (5 * X).sin().prod(-1)).exp()

    study = lfi.Study(SQUARE, lfi.LogLikelihood(0), seed=0)
    X = torch.randn(80, 2, dtype=torch.float64).clamp(-3, 3)
    for rows in X.split(20):
        study.tell(rows, rough(rows))
        study.drop(study.ask(1))
    assert study.posterior().provenance.track.named("change") is None
