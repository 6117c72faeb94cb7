"""`python -m botorch_lfi status`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

import botorch_lfi as lfi
from botorch_lfi.__main__ import main

RELEASED = sorted(Path(__file__).with_name("format1").glob("*.jsonl"))


@pytest.fixture
def status(capsys):
    def status(path):
        main(["status", str(path)])
        return capsys.readouterr().out

    return status


def row(text, name):
    return [float(cell) for cell in re.search(rf"^{name} +(.*)", text, re.MULTILINE)[1].split()]


def test_it_counts_each_kind_of_evaluation_before_there_is_a_model(study, path, status):
    running = study(path=path)
    assert "0 finished" in status(path)
    running.tell([[1, 2], [3, -1], [0, 0], [2, 2]], [-5, -7, np.nan, -np.inf])
    running.ask(3)
    text = status(path)
    assert "4 finished (4 told, 1 failed), 3 pending" in text
    assert row(text, "a") == [1, 3] and "no verdict" in text


@pytest.mark.slow
def test_it_reports_a_finished_run(study, gaussian, path, status):
    finished = study(path=path)
    posterior = finished.run(gaussian, 20, progress=False)
    text = status(path)
    best, mean, sd = row(text, "b")
    highest = finished.X[posterior.log_prob(finished.X).argmax()]
    assert best == pytest.approx(highest[1].item(), abs=0.01)
    assert (mean, sd) == pytest.approx((0, 1), abs=0.2)
    assert "20 finished (0 told, 0 failed), 0 pending" in text
    assert f"{posterior.verdict} (From 20 results.)" in text
    fitting = sum(batch.fitting for batch in finished.history)
    assert f"{fitting:.1f} s fitting" in text


@pytest.mark.slow
def test_the_best_discrepancy_is_a_low_one(path, status):
    study = lfi.Study({"a": (-4, 4)}, lfi.Discrepancy(), seed=0, path=path)
    X = np.linspace(-4, 4, 33)
    study.tell(X, (X - 1) ** 2 + 1 + 0.1 * np.random.normal(size=33))
    study.ask(1)
    assert row(status(path), "a")[0] == pytest.approx(1, abs=0.3)


def test_it_needs_no_lock_and_no_torch_and_leaves_a_half_written_line(study, path):
    study(path=path).tell([1, 2], -5)
    path.write_bytes(data := path.read_bytes() + b'{"event":"result","id":1,')
    script = "import sys; from botorch_lfi.__main__ import main; main(); print(*sys.modules)"
    with filelock.FileLock(f"{path}.write.lock"), filelock.FileLock(f"{path}.run.lock"):
        command = [sys.executable, "-c", script, "status", path]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert "1 finished" in done.stdout and "torch" not in done.stdout.split()
    assert path.read_bytes() == data


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.stem)
def test_it_reads_a_released_journal(released, tmp_path, status):
    header, *events = map(json.loads, released.read_text().splitlines())
    text = status(shutil.copy(released, tmp_path))
    finished, pending = map(int, re.search(r"(\d+) finished .* (\d+) pending", text).groups())
    known = {proposal["id"] for event in events for proposal in event.get("proposals", ())}
    known |= {event["id"] for event in events if "id" in event}
    assert finished + pending == len(known - {i for event in events for i in event.get("ids", ())})
    monitors = [event["monitor"] for event in events if "monitor" in event]
    assert ("no moments" in text) == (not monitors)
    for monitor in monitors[-1:]:
        moments = monitor["mean"][0], monitor["sd"][0]
        assert row(text, header["names"][0])[-2:] == pytest.approx(moments, abs=0.02 * moments[1])
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("content", [None, "a,b\n1,2\n"])
def test_what_is_no_journal_gets_one_line(path, content, capsys):
    if content:
        path.write_text(content)
    with pytest.raises(SystemExit, match="1"):
        main(["status", str(path)])
    assert re.fullmatch(r"error: .*study\.jsonl.*\n", capsys.readouterr().err)
    assert path.exists() == bool(content)
