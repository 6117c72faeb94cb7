"""Fill values, short outputs, kills, and a simulator that has changed."""

import importlib
import random
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import botorch_lfi as lfi
from botorch_lfi.run.reach import Reach

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is unreliable")

FILLS = [
    -1e30,
    1e20,
    -2e20,
    -999,
    -9999,
    -999.99,
    99999,
    9.969209968386869e36,
    -9.99e8,
    3.4028235e38,
]


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("method", [lfi.Predictions, lfi.Summaries, lfi.Discrepancy])
def test_a_fill_value_is_a_failure(study, method, kind):
    study = study(method({"head": 100.0, "flux": -3.0}))
    study.tell(np.zeros((len(FILLS), 2)), np.array([[90, fill] for fill in FILLS], dtype=kind))
    assert (len(study.X), {failure.cause for failure in study.failures}) == (0, {"nan"})
    assert "fill value" in study.failures[0].message and "'flux'" in study.failures[0].message


def test_a_large_value_is_no_fill_if_it_is_irregular_or_like_the_data(study):
    near = study(lfi.Predictions([2e30, -9000]))
    near.tell([[0, 0], [1, 1]], [[1e30, -9999], [1.2345678e41, -1.2345678e30]])
    assert len(near.X) == 2
    one = study()
    one.tell([[0, 0], [1, 1], [2, 2]], [-1e30, -9999, 1e30])
    assert (one.Y[:, 0].tolist(), len(one.failures)) == ([-1e30, -9999], 1)
    distance = study(lfi.Discrepancy())
    distance.tell([[0, 0], [1, 1]], [1e30, -1e30])
    assert (distance.Y[:, 0].tolist(), len(distance.failures)) == ([1e30], 1)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("short", [0, 2])
def test_a_short_output_is_that_runs_failure(study, path, short, vectorized):
    def one(theta):
        return theta[:1] if theta[0] == X[short, 0] else theta

    def run():
        simulator = (lambda rows: [one(x) for x in rows]) if vectorized else one
        study(method, path=path).run(simulator, 6, vectorized=vectorized, progress=False)

    X = study(method := lfi.Summaries([0, 0]), path=path).ask(6)
    if short == 0 or vectorized:  # Until one has the right shape, the fault may be everywhere.
        with pytest.raises(ValueError, match="run again"):
            run()
    run()
    (failure,) = study(method, path=path).failures
    assert failure.x.equal(X[short]) and "needs summaries of shape (2,)" in failure.message


@pytest.mark.parametrize("value", [np.nan, -1e30, np.inf])
def test_the_output_that_every_run_lacks_is_named(study, value):
    study = study(lfi.Predictions({"near": 0, "dry": 0, "far": 0}, noise=1))
    with pytest.raises(RuntimeError, match=r"No run gave a number for \('dry'\).*mask"):
        study.run(lambda a, b: {"near": a, "dry": value, "far": b if a > 0 else np.nan * value}, 12)


def killed(theta):
    subprocess.run(["sh", "-c", "kill -9 $$"], check=True)


@pytest.mark.parametrize(
    "simulator",
    [killed, lfi.Program(["sh", "-c", "kill -9 $$", "{a}{b}"]), lambda theta: np.ones(2**58)],
)
def test_a_kill_for_memory_is_a_crash(study, simulator, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("botorch_lfi.study.loop.GRACE_SECONDS", 0)
    (study := study()).tell([[0, 0], [1, 1]], [0, -1])
    study.run(simulator, 3, progress=False)
    assert [failure.cause for failure in study.failures] == ["crash"]


class Model:
    def __init__(self, scale):
        self.table = np.full(2, scale)

    def __call__(self, theta, rng):
        return -np.square(self.table * theta).sum() + rng.normal()


FORMS = {
    "closure": lambda scale: lambda theta, rng: Model(scale)(theta, rng),
    "object": Model,
    "partial": lambda scale: partial(lambda s, theta, rng: Model(s)(theta, rng), scale),
    "tensor": lambda s: partial(lambda t, theta: -((t * theta[0]).item() ** 2), torch.tensor(s)),
    "code": lambda scale: eval(f"lambda theta: -{scale} * theta[0] ** 2"),
    "program": lambda scale: lfi.Program(
        ["cat", "in"], inputs={"in": f"{scale}"}, env={"A": "{a}{b}"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_changed_simulator_does_not_get_the_old_results(study, path, form):
    study(path=path).run(FORMS[form](1.0), 3, progress=False)
    before = path.read_bytes()
    for budget in (3, 6):
        with pytest.raises(lfi.JournalError, match="simulator has changed.*new path"):
            study(path=path).run(FORMS[form](2.0), budget, progress=False)
    study(path=path).run(FORMS[form](1.0), 3, progress=False)
    assert path.read_bytes() == before


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_change_that_gives_the_same_outputs_costs_one_call_once(study, path, vectorized):
    def first(theta, rng):
        calls.append(1)
        return rng.normal(-(theta**2).sum(-1))

    def tidied(theta, rng):
        calls.append(2)
        return rng.normal(-np.square(theta).sum(-1))

    calls = []
    for simulator in (first, first, tidied, tidied):
        study(path=path).run(simulator, 4, vectorized=vectorized, progress=False)
    assert calls == [1] * (1 if vectorized else 4) + [2]
    assert len(study(path=path).X) == 4


def test_noise_that_no_seed_fixes_can_be_vouched_for(study, path):
    def edited(theta):
        return 0 + random.SystemRandom().random()

    study(path=path).run(lambda theta: random.SystemRandom().random(), 3, progress=False)
    with pytest.raises(lfi.JournalError, match=r"study.accept\(simulator\)"):
        study(path=path).run(edited, 4, progress=False)
    study(path=path).accept(edited)
    (again := study(path=path)).run(edited, 4, progress=False)
    assert len(again.X) == 4


def test_a_fingerprint_follows_helpers_and_scripts_but_not_comments(tmp_path, monkeypatch):
    def fingerprints(text):
        (tmp_path / "helper.py").write_text(text)
        sys.modules.pop("helper", None)
        importlib.invalidate_caches()
        helper, program = (
            importlib.import_module("helper"),
            lfi.Program(["python3", tmp_path / "helper.py"]),
        )
        return Reach(lambda theta: helper.f(theta)).fingerprint(), Reach(program).fingerprint()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    text = "K = 2\ndef g(x): return K * x\ndef f(x): return g(x)\n"
    first, other = fingerprints(text), fingerprints(text.replace("2", "3"))
    assert first[0] != other[0] and first[1] != other[1]
    assert fingerprints(f"# A remark.\n\n{text}")[0] == first[0]
    del sys.modules["helper"]


@pytest.mark.slow
def test_an_unchanged_script_costs_no_run(script, tmp_path):
    source = """
        import functools, time
        import numpy as np, pandas as pd, torch
        from scipy import integrate, interpolate, stats
        import botorch_lfi as lfi
        start, kinds, stream = time.time(), {"x", "y", "z"}, np.random.default_rng()
        table, net = pd.DataFrame({"t": [0.0, 1], "name": ["u", "v"]}), torch.ones(2)
        curve, law = interpolate.interp1d(table.t, [1, 2]), stats.norm(0, 0.1)

        @functools.cache
        def solved(a):
            return integrate.solve_ivp(lambda t, y: -a * y, (0, range(1).start + 1), [1]).y[0, -1]

        def simulator(theta):
            open("calls", "a").write("x" if "x" in kinds and "x" in {"x", "w"} else table.name[0])
            return solved(theta[0]) * curve(0.5) * net.sum().item() + law.rvs() + stream.normal()

        lfi.Study([(0, 1)], lfi.LogLikelihood(), path="run.jsonl").run(simulator, 3, progress=False)
    """
    assert [script(source).wait(120) for _ in range(2)] == [0, 0]
    assert (tmp_path / "calls").read_text() == "xxx"
