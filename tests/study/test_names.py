import functools
import json

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_lfi as lfi
from botorch_lfi.run.arguments import Arguments


def passing_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def unpacking(function):
    return functools.wraps(function)(lambda theta: function(*theta))


def annotated(a: float, b: float = 0.0):
    return a - 10 * b


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "simulator",
    [
        lambda b, a: a - 10 * b,
        lambda b, a, /, rng, scale=10: a - scale * b + 0 * rng.normal(),
        lambda *, a, b, seed: a - 10 * b + (not 0 <= seed < 2**31),
        lambda b=0.0, a=0.0: a - 10 * b,
        lambda **named: named["a"] - 10 * named["b"],
        lambda a, b=1: a - 10 * b,
        lambda a, **rest: a - 10 * rest["b"],
        annotated,
        functools.partial(lambda scale, b, a: a - scale * b, 10),
        passing_on(lambda b, a: a - 10 * b),
        # These can take the array, and so they get it.
        unpacking(lambda a, b: a - 10 * b),
        lambda theta, a=1, b=10: a * theta[0] - b * theta[1],
        lambda theta, **options: theta[0] - 10 * theta[1] + len(options),
        lambda theta, seed=None: theta[0] - 10 * theta[1] + (seed is not None),
        lambda a: a[0] - 10 * a[1],
    ],
)
def test_a_simulator_gets_its_parameters_as_its_signature_asks(simulator):
    positional, named = Arguments.of(simulator, {"a": 0, "b": 1}, {})(
        np.array([3.0, 2.0]), 2**52 + 5
    )
    assert simulator(*positional, **named) == -17


def test_a_lone_parameter_comes_as_an_array():
    assert Arguments.of(lambda x: 0, {"x": 0}, {})(np.array([3.0]), 0)[0][0].shape == (1,)


@pytest.mark.parametrize("simulator", [lambda a, c: 0, lambda theta, data: 0, lambda *, a: 0])
def test_a_simulator_that_fits_neither_way_is_refused_before_any_work(study, simulator):
    study = study()
    with pytest.raises(TypeError, match=r"parameters \('a', 'b'\).*partial"):
        study.run(simulator, 10)
    assert len(study.X_pending) == 0


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_named_summaries_reach_the_journal_and_the_table(study, path, vectorized):
    first = study(lfi.Summaries({"sum": 0.0, "gap": 1.0}), path=path)
    first.run(
        lambda b, a, rng: {"gap": a - b + 1e-3 * rng.normal(size=np.shape(a)), "sum": a + b},
        6,
        vectorized=vectorized,
        progress=False,
    )
    assert json.loads(path.read_text().splitlines()[0])["summaries"] == ["sum", "gap"]
    swapped = study(lfi.Summaries({"gap": 1.0, "sum": 0.0}), path=path)
    told = pd.DataFrame({"sum": [3, 7], "b": [1, 3], "a": [2, 4], "gap": 1}, index=["u", "v"])
    swapped.tell(told, told[["sum", "gap"]].iloc[::-1])
    swapped.tell({"b": 0, "a": -1}, {"sum": -1, "gap": -1})
    for each in (swapped, study(first.method, path=path)):
        table = each.to_pandas()
        np.testing.assert_allclose(
            table[["sum", "gap"]].T, [table.a + table.b, table.a - table.b], atol=0.01
        )
        assert "9 results (3 supplied, 6 simulated), 0 failures" in repr(each)
    with pytest.raises(lfi.JournalError, match=r"\['sum', 'gap'\], not \['sum', 'ratio'\]"):
        study(lfi.Summaries({"sum": 0.0, "ratio": 1.0}), path=path)


def test_a_masked_output_is_a_failure_and_not_its_fill_value(study):
    study = study()
    X = study.ask(5)
    study.tell(X[:3], np.ma.masked_values([1, -999, 3], -999))
    study.run(lambda theta: np.ma.masked if theta[0] == X[3, 0] else 5, 5, progress=False)
    assert study.Y[:, 0].tolist() == [1, 3, 5]
    assert [failure.cause for failure in study.failures] == ["nan", "nan"]


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_outputs_of_any_length_survive_the_journal(study, path, vectorized):
    def events(theta):
        return np.ones((int(theta[0] + 4), 2))

    method = lfi.Discrepancy(np.ones((3, 2)), distance=lambda ours, theirs: ours[:, 1].sum())
    first = study(method, path=path)
    first.tell([[-3.5, 0], [-2.5, 0]], [events([-3.5]), events([-2.5])])
    first.tell([1.5, 0], events([1.5]))
    simulator = (lambda X: [events(x) for x in X]) if vectorized else events
    first.run(simulator, 8, vectorized=vectorized, progress=False)
    again = study(method, path=path)
    assert torch.equal(again.Y[:, 0], (again.X[:, 0] + 4).floor())
    assert len(again.X) == 8
    with pytest.raises(ValueError, match="shape"):
        again.tell([0, 0], np.ones((2, 3)))
    with pytest.raises(lfi.JournalError, match="outputs of 0 numbers"):
        study(lfi.Discrepancy(np.ones((3, 2))), path=path)


@pytest.mark.slow
def test_more_results_than_a_model_can_use_are_refused_whole(study):
    study, X = study(), np.random.uniform(-4, 4, (10_001, 2))
    study.tell(X[:2], [0, 0])
    with pytest.raises(ValueError, match="10,001 evaluations.*10,000"):
        study.tell(X[2:], np.zeros(9999))
    assert len(study.X) == 2


@pytest.mark.slow
def test_a_fixed_parameter_reaches_the_simulator_the_table_and_the_journal(path):
    def opened(n):
        return lfi.Study({"a": (0, 1), "n": n, "b": (0, 1)}, lfi.LogLikelihood(), seed=0, path=path)

    study = opened(3)
    X = study.ask(3)
    assert X[:, 1].tolist() == study.X_pending[:, 1].tolist() == [3] * 3
    study.tell(X[:1], X[:1].sum(-1))
    study.run(lambda theta: theta.sum(), 3, progress=False)
    study.run(lambda n, b, a: a + len(range(n)) + b, 5, progress=False)
    table = opened(3).to_pandas()
    assert table.value.tolist() == pytest.approx((table.a + table.n + table.b).tolist())
    assert (len(table), len(study.X_pending)) == (5, 0)
    with pytest.raises(lfi.JournalError, match="n fixed at 3.0, not 4"):
        opened(4)


def test_an_angle_that_is_rounded_across_its_seam_is_still_the_pending_one():
    prior = lfi.Prior({"phase": (0, 1)}, periodic="phase")
    study = lfi.Study(prior, lfi.LogLikelihood(), seed=0, start={"phase": (0.99998, 0.99999)})
    X = study.ask(1)
    assert X.item() > 0.99995
    study.tell(X + 5e-5, 0.0)
    assert (len(study.X), len(study.X_pending)) == (1, 0)
