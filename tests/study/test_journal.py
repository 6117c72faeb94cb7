import json
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_lfi as lfi

STORED = Path(__file__).parent / "format1"


def events(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return [json.loads(line, parse_constant=refuse) for line in path.read_text().splitlines()]


def interrupting(simulator, calls, at):
    def wrapped(theta, rng):
        calls.append(theta)
        if len(calls) in at:
            raise KeyboardInterrupt
        return simulator(theta, rng)

    return wrapped


@pytest.mark.slow
def test_an_interrupted_run_ends_as_an_unbroken_one(study, gaussian, path):
    def simulator(theta, rng):
        return np.nan if theta[0] > 1 else gaussian(theta, rng)

    unbroken, calls, stops = study(), [], (3, 12, 19, 29)
    expected = unbroken.run(simulator, 30, progress=False).sample(3)
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            study(path=path).run(interrupting(simulator, calls, stops), 30, progress=False)
    resumed = study(path=path, seed=None)
    resumed.posterior()
    resumed.run(interrupting(simulator, calls, stops), 30, progress=False)
    assert len(calls) == 30 + len(stops)
    assert torch.equal(resumed.X, unbroken.X)
    assert torch.equal(resumed.Y, unbroken.Y)
    again = study(path=path).run(interrupting(simulator, calls, stops), 30, progress=False)
    assert torch.equal(again.sample(3), expected) and len(calls) == 30 + len(stops)


@pytest.mark.slow
def test_finished_repeats_are_not_simulated_again(study, path):
    calls, method = [], lfi.SyntheticLikelihood([0, 0], repeats=10)
    simulator = interrupting(lambda theta, rng: rng.normal(theta), calls, [24])
    with pytest.raises(KeyboardInterrupt):
        study(method, path=path).run(simulator, 5, progress=False)
    resumed, unbroken = study(method, path=path), study(method)
    resumed.run(simulator, 5, progress=False)
    assert len(calls) == 51
    unbroken.run(simulator, 5, progress=False)
    assert torch.equal(resumed.Y, unbroken.Y)


def test_the_journalled_seed_repeats_the_call(study, gaussian, path):
    study(path=path).run(gaussian, 2, progress=False)
    _, batch, result, *_ = events(path)
    again = gaussian(np.array(batch["proposals"][0]["x"]), np.random.default_rng(result["seed"]))
    assert result["output"] == [[again.value]]


@pytest.mark.parametrize("digits", ["%.2f", "%.3g", "%.6e"])
def test_points_come_back_rounded_and_out_of_order(study, path, tmp_path, digits):
    asked = study(path=path).ask(8)
    np.savetxt(tmp_path / "points.txt", asked[[6, 1, 4, 0, 3]], fmt=digits)
    later = study(path=path)
    later.tell(np.loadtxt(tmp_path / "points.txt"), [6, 1, 4, 0, 3])
    assert later.Y[:, 0].tolist() == [0, 1, 3, 4, 6]
    assert torch.equal(later.X_pending, asked[[2, 5, 7]])
    later.tell(asked[2] * 0.97, 9)
    later.drop(asked[5].float())
    assert torch.equal(study(path=path).X_pending, asked[[2, 7]])
    later.drop()
    assert len(study(path=path).X_pending) == 0


@pytest.mark.slow
def test_outputs_are_scored_again_for_another_observation(study, path):
    def simulator(theta, rng):
        return rng.normal(theta, 0.5)

    study(lfi.SyntheticLikelihood([0, 0], 50), path=path).run(
        simulator, 30, vectorized=True, progress=False
    )
    again = study(lfi.SyntheticLikelihood([0.5, -0.5], 50), path=path)
    assert again.posterior().summary().mean.tolist() == pytest.approx([0.5, -0.5], abs=0.15)
    with pytest.raises(lfi.JournalError, match=r"2 numbers.*\(3,\)"):
        study(lfi.SyntheticLikelihood([0, 0, 0], 50), path=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('["a","b"]', '["b","c"]'), r"\('b', 'c'\), not \('a', 'b'\)"),
        (lambda text: text.replace('"version":1', '"version":7')[:-9], "version 7.*Upgrade"),
        (lambda text: text.replace('"result"', '"resu', 1), "line 3"),
        (lambda text: text.replace('"id":1,"repeat"', '"id":8,"repeat"'), "line 4"),
        (lambda text: "a,b\n1,2\n", "not a journal"),
        (lambda text: "my notes", "not a journal"),
    ],
)
def test_a_foreign_or_damaged_journal_is_refused_and_untouched(study, path, change, message):
    first = study(path=path)
    first.tell(first.ask(3), [1, 2, 3])
    path.write_text(text := change(path.read_text()))
    with pytest.raises(lfi.JournalError, match=message):
        study(path=path)
    assert path.read_text() == text


def test_a_folder_is_refused_wherever_a_file_is_named(study, gaussian, tmp_path):
    posterior = study().run(gaussian, 10)
    for use in (lambda folder: study(path=folder), posterior.save, lfi.load_posterior):
        with pytest.raises(IsADirectoryError, match="Add the name of a file"):
            use(tmp_path)


def test_another_support_is_noted(study, path):
    study(path=path).tell([1, 1], 0)
    with pytest.warns(UserWarning, match="support"):
        wider = lfi.Study({"a": (-9, 9), "b": (-4, 4)}, lfi.LogLikelihood(), path=path)
    assert len(wider.X) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Line . of")
def test_a_journal_cut_anywhere_keeps_its_whole_lines(study, path):
    first = study(path=path)
    first.tell(first.ask(3), [1, 2, 3])
    whole = path.read_bytes()
    for end in range(0, len(whole), 23):
        path.write_bytes(whole[:end])
        study(path=path).tell([0.5, 0.5], 7)
        kept = max(whole[: end + 1].count(b"\n") - 2, 0)
        assert study(path=path).Y[:, 0].tolist() == [*[1, 2, 3][:kept], 7]


@pytest.mark.slow
def test_a_full_disk_raises_and_keeps_what_was_written(study, path, script):
    process = script("""
        import resource, signal
        import botorch_lfi as lfi
        study = lfi.Study({"a": (-4, 4), "b": (-4, 4)}, lfi.LogLikelihood(), path="study.jsonl")
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        try:
            study.run(lambda theta: 0.0, 50, progress=False)
        finally:
            open("count", "w").write(str(len(study.X)))
    """)
    assert "The journal keeps all that was written" in process.communicate(timeout=120)[1]
    assert len(events(path)) > 2
    assert len(study(path=path).X) == int((path.parent / "count").read_text()) > 0


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_kill_9_loses_only_the_calls_in_flight(study, path, script, wait_for, workers):
    source = f"""
        import time
        import botorch_lfi as lfi

        def simulator(theta):
            with open("calls", "a") as calls:
                calls.write("x")
            time.sleep(0.03)
            return -(theta**2).sum()

        prior = {{"a": (-4, 4), "b": (-4, 4)}}
        study = lfi.Study(prior, lfi.LogLikelihood(), seed=0, path="study.jsonl")
        study.run(simulator, 20, workers={workers}, progress=False)
    """
    calls, moments = path.parent / "calls", (3, 11, 18)
    calls.touch()
    for moment in moments:
        process = script(source)
        wait_for(lambda moment=moment: calls.stat().st_size >= moment)
        process.send_signal(signal.SIGKILL)
        # It returns only once the workers, which share its pipe, are gone.
        process.communicate(timeout=120)
    resumed, unbroken = study(path=path), study()
    assert len(resumed.X) >= calls.stat().st_size - workers * len(moments)
    for each in (resumed, unbroken):
        each.run(lambda theta: -(theta**2).sum(), 20, progress=False)
    assert torch.equal(resumed.X, unbroken.X)


@pytest.mark.slow
def test_a_worker_starts_no_call_until_its_last_result_is_on_disk(study, path, tmp_path):
    def simulator(theta):
        (tmp_path / f"{theta[0]}.started").touch()
        started = len(list(tmp_path.glob("*.started")))
        return [started - path.read_text().count('"event":"result"')]

    def distance(simulated, observed):
        time.sleep(0.1)  # Keeps the study busy while the worker is free.
        return abs(simulated - observed).sum()

    unrecorded = study(lfi.Discrepancy([0.0], distance=distance), path=path)
    unrecorded.run(simulator, 10, q=10, timeout=60, progress=False)  # One worker process.
    assert unrecorded.Y.flatten().tolist() == [1] * 10


@pytest.mark.slow
def test_two_processes_share_a_journal_but_not_a_run(study, gaussian, path, script, wait_for):
    process = script("""
        import os, time
        import botorch_lfi as lfi

        def simulator(theta):
            open("running", "w").close()
            while not os.path.exists("refused"):
                time.sleep(0.01)
            return 0.0

        study = lfi.Study({"a": (-4, 4), "b": (-4, 4)}, lfi.LogLikelihood(), path="study.jsonl")
        study.run(simulator, 3, progress=False)
        open("telling", "w").close()
        for i in range(100):
            study.tell([1, i / 100], 1)
    """)
    wait_for((path.parent / "running").exists)
    ours = study(path=path)
    with pytest.raises(lfi.JournalError, match="Another process"):
        ours.run(gaussian, 10, progress=False)
    (path.parent / "refused").touch()
    wait_for((path.parent / "telling").exists)
    for i in range(100):
        ours.tell([2, i / 100], 2)
    assert process.wait(120) == 0
    assert sorted(study(path=path).Y[:, 0].tolist()) == [0] * 3 + [1] * 100 + [2] * 100


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["ask", "tell", "own", "fail", "drop", "reopen"]), st.integers(0, 99)
        ),
        max_size=16,
    )
)
def test_any_order_of_steps_keeps_the_journal_and_the_study_equal(tmp_path_factory, steps):
    path = tmp_path_factory.mktemp("steps") / "study.jsonl"

    def reopened():
        return lfi.Study([(0, 1)], lfi.LogLikelihood(0.1), seed=0, path=path)

    def contents(study):
        told = sorted(zip(study.X[:, 0].tolist(), study.Y[:, 0].tolist(), strict=True))
        return study.X_pending[:, 0].tolist(), told, sorted(f.x.item() for f in study.failures)

    study, pending, told, failed = reopened(), [], [], []
    for step, k in steps:
        if step == "ask":
            pending += study.ask(1 + k % 3)[:, 0].tolist()
        elif step == "own" and all(abs(x - k / 101) > 1e-3 for x in pending) and k:
            if (own := (k / 101, -np.inf if k % 5 == 0 else -k)) in told:
                with pytest.warns(UserWarning, match="already has 1 of"):
                    study.tell(*own)
            else:
                told.append(own)
                study.tell(*own)
        elif step == "reopen":
            study = reopened()
        elif pending and step != "own":
            x = pending.pop(k % len(pending))
            if step == "drop":
                study.drop([x])
            else:
                study.tell([x], [-k if step == "tell" else np.nan])
                told.append((x, -k)) if step == "tell" else failed.append(x)
        assert contents(study) == contents(reopened()) == (pending, sorted(told), sorted(failed))


@pytest.mark.slow
def test_journals_of_format_1_still_open_and_carry_on(study, gaussian, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    old = study(path=folder / "log_likelihood.jsonl")
    assert (len(old.X), len(old.X_pending)) == (15, 2)
    assert [failure.cause for failure in old.failures] == ["exception", "nan", "inf"]
    assert old.Y.isinf().sum() == 1
    assert (old.X[-1].tolist(), old.Y[-1].item()) == ([0.25, -0.5], -0.15625)
    assert old.run(gaussian, 30, progress=False).summary().sd.tolist() == pytest.approx(
        [1, 1], abs=0.15
    )
    repeated = study(lfi.SyntheticLikelihood([0, 0], 6), path=folder / "synthetic.jsonl")
    assert (len(repeated.X), len(repeated.X_pending), len(repeated.failures)) == (2, 2, 0)
