"""Shifting a parameter by 1e9 changes nothing but that parameter."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.__main__ import main
from botorch_lfi.design.candidates import from_unit
from botorch_lfi.design.search.terrain import Terrain

EPOCH = 1e9
at_any_epoch = pytest.mark.parametrize("epoch", [0, EPOCH, -EPOCH])


def opened(epoch, fixed=0, **options):
    prior = {"t": (epoch, epoch + 1), "b": (-1, 1), "t0": fixed}
    return lfi.Study(prior, lfi.LogLikelihood(), seed=0, **options)


@at_any_epoch
def test_only_a_rounding_stands_for_a_pending_point(epoch):
    study = opened(epoch)
    x = study.ask(1)[0, :2].numpy()
    with pytest.raises(ValueError, match="outside the prior"):
        study.tell([epoch + 50.5, x[1]], -1)
    with pytest.raises(ValueError, match="not pending"):
        study.drop(x + np.array([0.01, 0]))
    study.tell(x + np.array([0.01, 0]), -2)
    assert len(study.X_pending) == 1
    study.tell(x.round(3), -3)
    assert (len(study.X), len(study.X_pending)) == (2, 0)


def test_points_in_float32_are_refused_if_it_cannot_hold_them():
    with pytest.raises(ValueError, match="float32.*'t'.*float64"):
        opened(EPOCH).tell(torch.tensor([EPOCH + 0.3, 0], dtype=torch.float32), -1)


@at_any_epoch
def test_a_journal_notices_another_fixed_value_and_other_limits(path, epoch):
    opened(epoch, epoch, path=path)
    with pytest.raises(lfi.JournalError, match="t0 fixed at"):
        opened(epoch, epoch + 0.01, path=path)
    with pytest.raises(lfi.JournalError, match="t0 fixed at"):
        opened(epoch, epoch + 0.01).merge(path)
    with pytest.warns(UserWarning, match="was begun with the support"):
        opened(epoch + 0.01, epoch, path=path)


@at_any_epoch
def test_printed_numbers_resolve_the_parameter(path, capsys, epoch):
    opened(epoch, path=path).tell([epoch + 0.25, 0], -1)
    main(["status", str(path)])
    assert str(epoch + 0.25) in capsys.readouterr().out
    with pytest.raises(ValueError, match=f"between {epoch:.0f} and {epoch + 1:.0f}"):
        opened(epoch, start={"t": epoch + 2})


@pytest.mark.parametrize("start", [None, 0.01])
def test_the_first_points_are_the_same(start):
    near, far = (opened(e, start=start and {"t": e + start}).ask(8) for e in (0, EPOCH))
    far[:, 0] -= EPOCH
    torch.testing.assert_close(far, near, rtol=0, atol=1e-6)


def test_candidates_stay_off_the_faces():
    prior = lfi.Prior([(EPOCH, EPOCH + 0.01)])
    low, high = from_unit(prior, prior.bounds.new_tensor([[0], [1]]))
    assert prior.bounds[0] < low < high < prior.bounds[1]


def test_a_restart_begins_at_the_same_evaluation():
    def origins(epoch):
        prior, found = lfi.Prior({"t": stats.norm(epoch, 1), "b": stats.norm(0, 1)}), []
        X = torch.as_tensor(np.random.default_rng(0).normal(size=(60, 2)))
        values, free = (3 * X).sin().sum(-1), torch.ones(60, dtype=torch.bool)
        torch.manual_seed(0)
        terrain = Terrain(prior, X + X.new_tensor([epoch, 0]), values)
        bulk = (X - X[terrain.heights.argmax()]).norm(dim=-1) < 0.8
        for _ in range(10):
            found.append(terrain.promising(free & ~bulk, bulk))
            free[found[-1]] = False
        return found

    assert origins(EPOCH) == origins(0)
    assert len(set(origins(0)) - {None}) == 10
