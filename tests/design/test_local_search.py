"""The search for a log-likelihood's modes, in a loop of one's own and as a study's design."""

import json
import math
from dataclasses import replace

import pytest
import torch
from botorch.optim import optimize_acqf

import botorch_lfi as lfi
from botorch_lfi.design import Chain, Greedy, LocalSearch, State
from botorch_lfi.design.runs import Runs

DESIGN = Chain(LocalSearch(), Greedy())
VAGUE = lfi.Prior([(-10, 10)] * 2)


def gaussian(X, mean, sd):
    return torch.distributions.Normal(mean, sd).log_prob(X).sum(-1)


def fenced(X):
    """A narrow mode at (3, 3), and -inf on two fifths of the prior."""
    return gaussian(X, 3.0, 0.05).masked_fill(X[:, 0] < -2, -math.inf)


def state_of(prior, X, function):
    Y = function(X)
    return State.of(lfi.LogLikelihoodGP(X, Y, 0.0, prior=prior).fit(), prior, X, Y)


def record(prior, **fields):
    """The memory of a search whose climb is over, on values with no noise."""
    known = {"first": 0, "seams": prior.support[0].tolist(), "climbing": False, "noise": 0.0}
    return {"search": known | {"trust": {}, "leader": None, "restarts": [], "ended": []} | fields}


@pytest.mark.slow
def test_a_plain_loop_finds_a_narrow_posterior_beside_impossible_values():
    X, memory = VAGUE.sample(10, seed=0), {}
    assert fenced(X).isinf().any()
    for _ in range(7):
        new, memory = DESIGN.batch(state_of(VAGUE, X, fenced), lfi.IMIQR, 5, memory)
        X, memory = torch.cat([X, new]), json.loads(json.dumps(memory, allow_nan=False))
    draws = state_of(VAGUE, X, fenced).posterior.sample(1000)
    assert len(X) == 45
    assert draws.mean(0).tolist() == pytest.approx([3, 3], abs=0.01)
    assert draws.std(0).tolist() == pytest.approx([0.05, 0.05], rel=0.15)


@pytest.mark.slow
def test_botorchs_optimiser_takes_what_the_search_leaves():
    X, memory, left = VAGUE.sample(10, seed=0), {}, 0
    while left == 0 and len(X) < 60:
        state = state_of(VAGUE, X, lambda X: gaussian(X, 3.0, 1.0))
        new, memory = LocalSearch().batch(state, lfi.IMIQR, 4, memory)
        X, left = torch.cat([X, new]), 4 - len(new)
    acquisition = lfi.IMIQR(state.model, VAGUE, X_pending=new)
    rest, _ = optimize_acqf(acquisition, VAGUE.bounds, left, 2, 64, sequential=True)
    assert len(new) + len(rest) == 4
    assert VAGUE.log_prob(rest).isfinite().all()


@pytest.mark.slow
def test_a_heavier_mode_is_found_from_an_evaluation_that_the_first_does_not_explain():
    def two_modes(X):
        return torch.logaddexp(gaussian(X, -2.0, 0.5), 3 + gaussian(X, 2.5, 0.15))

    prior = lfi.Prior([(-5, 5)] * 3)
    hint = torch.tensor([[3.1, 2.0, 3.2]], dtype=torch.float64)
    X = torch.cat([hint, -2 + 0.8 * torch.randn(40, 3).double(), prior.sample(14, seed=0)])
    assert two_modes(X).max() - two_modes(hint) > 15
    study = lfi.Study(prior, lfi.LogLikelihood(0), seed=0)
    study.tell(X, two_modes(X))
    posterior = study.run(
        lambda X: two_modes(torch.tensor(X)), 130, q=5, vectorized=True, progress=False
    )
    draws = posterior.sample(2000)
    heavier = draws[draws.mean(-1) > 1]  # One coordinate alone would take in the other mode's tail.
    assert len(heavier) / len(draws) == pytest.approx(1 / (1 + math.exp(-3)), abs=0.05)
    assert heavier.mean(0).tolist() == pytest.approx([2.5] * 3, abs=0.03)
    assert heavier.std(0).tolist() == pytest.approx([0.15] * 3, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "rounds"), [(1, 12), (50, 3)])
def test_a_batch_of_any_size_is_full_of_new_points_and_climbs(q, rounds):
    X, memory = VAGUE.sample(10, seed=0), {}
    for _ in range(rounds):
        new, memory = DESIGN.batch(state_of(VAGUE, X, fenced), lfi.IMIQR, q, memory)
        assert new.shape == (q, 2) and VAGUE.log_prob(new).isfinite().all()
        X = torch.cat([X, new])
    assert len(X.unique(dim=0)) == len(X)
    assert fenced(X).max() > gaussian(torch.zeros(2), 0.0, 0.05) - 5 > fenced(X[:10]).max()


def test_in_a_plain_loop_new_points_are_numbered_after_those_pending():
    X = VAGUE.sample(12, seed=0)
    state, memory = state_of(VAGUE, X, fenced), record(VAGUE)
    for _ in range(3):
        new, memory = DESIGN.batch(state, lfi.IMIQR, 10, memory)
        state = state.with_pending(new)
    start, *ids = memory["search"]["leader"]["ids"]
    assert start == fenced(X).argmax()
    assert ids == [first + k for first in (12, 22, 32) for k in range(9)]
    assert len(state.occupied.unique(dim=0)) == 42


@pytest.mark.slow
def test_in_a_study_a_restarts_ids_name_its_points_while_others_are_pending(tmp_path):
    chosen = {}

    def heavy_tailed(X):
        return -5 * (100 * (X - 3).square().sum(-1)).log1p()

    class Watched(LocalSearch):
        def before_fit(self, runs, q, memory):
            X, memory = super().before_fit(runs, q, memory)
            chosen.update(enumerate(X.tolist(), runs.next_id))
            return X, memory

    method, path = lfi.LogLikelihood(0, design=Chain(Watched(), Greedy())), tmp_path / "s.jsonl"
    study, X = lfi.Study(VAGUE, method, seed=0, path=path), VAGUE.sample(14, seed=0)
    X = torch.cat([X, 3 + 0.05 * torch.randn(25, 2).double()])
    study.tell(X, heavy_tailed(X))
    for _ in range(10):
        study.ask(4)
        X = study.X_pending[1::2]
        study.tell(X, heavy_tailed(X))
    batches = [e for e in map(json.loads, path.read_text().splitlines()) if "design" in e]
    proposed = {p["id"]: p["x"] for batch in batches for p in batch["proposals"]}
    records = [batch["design"]["search"] for batch in batches]
    restarts = [r for each in records for r in [each["leader"], *each["restarts"]] if r]
    ids = {i for restart in restarts for i in restart["ids"][1:]}
    assert len(study.X_pending) > 0 and len(ids) >= 4
    assert all(proposed[i] == chosen[i] for i in ids)
    assert len({tuple(x) for x in proposed.values()}) == 40


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1, 1e20])
def test_restarts_begin_beside_one_that_is_alone_far_above_the_rest(scale):
    X = torch.cat([VAGUE.sample(20, seed=0), torch.tensor([[3.1, 3.1]]).double()])
    lone = {"ids": [20], "axes": [[0.01, 0], [0, 0.01]], "centre": [0.655, 0.655], "size": 1}
    runs = Runs.of(VAGUE, X, -scale * ((X - 3) / 0.05).square().sum(-1))
    new, _ = LocalSearch().before_fit(runs, 50, record(VAGUE, restarts=[lone]))
    assert new.shape == (45, 2) and VAGUE.log_prob(new).isfinite().all()


def test_the_search_alone_cannot_fill_a_studys_batch():
    study = lfi.Study(VAGUE, lfi.LogLikelihood(0, design=LocalSearch()), seed=0)
    with pytest.raises(ValueError, match=r"chose \d of \d points.*Chain\(LocalSearch"):
        study.run(lambda theta: -(theta**2).sum() / 50, 60, progress=False)


@pytest.mark.parametrize("design", [LocalSearch(), DESIGN])
@pytest.mark.parametrize("method", [lfi.Discrepancy, lfi.Summaries, lfi.Predictions])
def test_other_routes_refuse_the_search(method, design):
    with pytest.raises(TypeError, match="is for LogLikelihood"):
        method([0, 0], design=design)


def test_it_says_that_a_state_has_no_log_likelihoods(gp, data, bounds):
    state = replace(State.of(gp, bounds, *data[:2]), runs=None)
    with pytest.raises(TypeError, match="LocalSearch needs log-likelihoods"):
        LocalSearch().choose(state, lfi.IMIQR, 1, {})


def test_bad_arguments_are_named(gp, data, bounds):
    for designs in [(), (LocalSearch,), ([Greedy()],)]:
        with pytest.raises(TypeError, match="Pass designs"):
            Chain(*designs)
    with pytest.raises(ValueError, match="exploration"):
        LocalSearch(2)
    with pytest.raises(ValueError, match="to go with Y"):
        State.of(gp, bounds, data[0], data[1][1:])


@pytest.mark.parametrize(("dim", "leads"), [(8, (True, False)), (4, (False, True))])
def test_the_leader_and_the_climb_take_over_from_each_other(dim, leads):
    prior, turn = lfi.Prior([(-10, 10)] * dim), 12 * max(dim, 5)
    X = prior.sample(turn + 5, seed=0)
    Y = 1e3 * torch.arange(len(X), dtype=X.dtype)  # Ever rising, and never arriving.
    memory, found = record(prior, climbing=True), []
    for n in 20, len(X):
        new, memory = LocalSearch().before_fit(Runs.of(prior, X[:n], Y[:n]), 5, memory)
        found.append(memory["search"]["leader"] is not None)
        assert found[-1] or len(new) == 0
    assert tuple(found) == leads


@pytest.mark.slow
def test_only_so_many_points_of_a_large_batch_climb_once_the_posterior_is_found():
    X = torch.cat([1 + torch.randn(30, 2).double(), torch.zeros(1, 2).double()])
    X = X[(X.norm(dim=-1) > 0.8) | (X.norm(dim=-1) == 0)]  # The last is far the best.
    state = state_of(VAGUE, X, lambda X: gaussian(X, 0.0, 0.5))
    sizes = [len(LocalSearch(0).batch(state, lfi.IMIQR, q, {})[0]) for q in (10, 100)]
    assert sizes == [4, 20]


@pytest.mark.slow
def test_under_noise_the_acquisition_chooses_most_points():
    chosen = []

    class Counted(Greedy):
        def choose(self, state, rule, q, memory):
            chosen.append(q)
            return super().choose(state, rule, q, memory)

    def noisy(theta, rng):
        return -(theta**2).sum() / 2 + 0.3 * rng.normal()

    study = lfi.Study(VAGUE, lfi.LogLikelihood(0.09, design=Counted()), seed=0)
    study.run(noisy, 120, progress=False)
    assert sum(chosen) > len(study.X) / 2
