"""Journals that have been saved again, joined, merged or made read-only."""

import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import botorch_lfi as lfi
from botorch_lfi.storage.files import decoded


def contents(study):
    failures = [(f.x.tolist(), f.cause, f.message) for f in study.failures]
    return study.X.tolist(), study.Y.tolist(), study.X_pending.tolist(), failures


def rewritten(text, **options):
    lines = (json.loads(line) for line in text.splitlines())
    return "".join(json.dumps(line, **options) + "\n" for line in lines)


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    def simulator(theta):
        if theta[0] == X[3, 0]:
            raise ValueError("à 20 °C")
        return lfi.Estimate(-theta @ theta, variance=0.1)

    path = tmp_path_factory.mktemp("whole") / "study.jsonl"
    study = lfi.Study({"a": (-4, 4), "b": (-4, 4)}, lfi.LogLikelihood(), seed=0, path=path)
    X = study.ask(8)
    study.tell(X[:3], [np.nan, -np.inf, -1], 0.1)
    with pytest.warns(UserWarning, match="unreliable"):
        study.run(simulator, 6, progress=False)
    return path.read_text()


SAVED_AGAIN = {
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "no last line end": lambda t: t.rstrip().encode(),
    "blank lines": lambda t: ("\n \n" + t.replace("\n", " \n\n")).encode(),
    "byte order mark": lambda t: t.encode("utf-8-sig"),
    "PowerShell": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": lambda t: rewritten(t, ensure_ascii=False).encode("cp1252"),
    "indented": lambda t: rewritten(t, indent=2, sort_keys=True, ensure_ascii=False).encode(),
    "bare NaN": lambda t: t.replace('"NaN"', "NaN").replace('"-Infinity"', "-Infinity").encode(),
    "pandas": lambda t: rewritten(
        "\n".join(
            json.dumps({key: None if value != value else value for key, value in row.items()})
            for row in pd.read_json(io.StringIO(t), lines=True, precise_float=True).to_dict(
                "records"
            )
        )
    ).encode(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AGAIN)
def test_a_journal_that_was_saved_again_gives_the_same_study(study, path, text, form):
    path.write_text(text)
    still_open = study(path=path)
    expected = contents(still_open)
    assert [len(part) for part in expected] == [4, 4, 2, 2]
    path.write_bytes(data := SAVED_AGAIN[form](text))
    assert contents(study(path=path)) == expected
    assert path.read_bytes() == data
    study(path=path).tell([1, 1], 7, 0.1)
    still_open.tell([2, 2], 8, 0.1)
    assert path.read_bytes().decode().startswith(decoded(data).rstrip())
    assert study(path=path).Y.tolist() == still_open.Y.tolist() == [*expected[1], [7], [8]]


@pytest.mark.parametrize("end", ["", "\n", "\0\0\0"])
def test_a_torn_line_is_kept_until_a_write_and_then_beside_the_journal(study, path, text, end):
    path.write_text(text + (torn := '{"event":"result","id":6,"repeat":0,"output":[[-1.2' + end))
    reopened = study(path=path)
    assert (len(reopened.X), path.read_text()) == (4, text + torn)
    with pytest.warns(UserWarning, match="Line 10 .*study.jsonl.torn"):
        reopened.drop()
    assert Path(f"{path}.torn").read_text() == torn + "\n"
    assert len(study(path=path).X_pending) == 0


@pytest.mark.parametrize("first_line", [0, 1])
@pytest.mark.parametrize("asked", [False, True])
def test_joined_journals_are_refused(study, path, text, first_line, asked):
    other = study(path=path, seed=1)
    other.tell(other.ask(2) if asked else [[1, 1], [2, 2]], [1, 2])
    path.write_text(joined := text + "".join(path.read_text().splitlines(True)[first_line:]))
    with pytest.raises(lfi.JournalError, match="joined: at line 10.*merge"):
        study(path=path)
    assert path.read_text() == joined


def test_a_merge_takes_each_finished_evaluation_once(study, path, tmp_path, text):
    (source := tmp_path / "other.jsonl").write_text(text)
    ours = study(path=path)
    ours.ask(8)  # The same seed, and so the same points.
    assert (ours.merge(source), ours.merge(source), ours.merge(path)) == (6, 0, 0)
    other = study(path=source)
    assert contents(study(path=path)) == contents(other)
    assert ours.posterior().log_prob([0, 1]) == other.posterior().log_prob([0, 1])
    other.tell([[1, 1], [1, 1]], [5, 5])
    assert (ours.merge(source), len(ours.X)) == (2, 6)
    with pytest.raises(lfi.JournalError, match=r"\('a', 'b'\), not \('a', 'c'\)"):
        lfi.Study({"a": (0, 1), "c": (0, 1)}, lfi.LogLikelihood()).merge(source)
    with pytest.raises(lfi.JournalError, match="outputs of 1 numbers"):
        study(lfi.Summaries([0, 0])).merge(source)
    with pytest.raises(FileNotFoundError):
        ours.merge(tmp_path / "absent.jsonl")


def test_a_merge_matches_parameters_and_summaries_by_name(study, path):
    theirs = lfi.Study({"b": (0, 9), "a": (0, 9)}, lfi.Summaries({"v": 0, "u": 0}), path=path)
    theirs.tell({"a": [1, 8], "b": [2, 3]}, {"u": [10, 80], "v": [20, 30]})
    ours = study(lfi.Summaries({"u": 0, "v": 0}))
    with pytest.warns(UserWarning, match="1 evaluations.*outside the prior"):
        ours.merge(path)
    assert (ours.X.tolist(), ours.Y.tolist()) == ([[1, 2]], [[10, 20]])


def test_a_read_only_journal_gives_its_posterior_and_wastes_no_simulation(study, text):
    folder = Path(tempfile.mkdtemp())  # pytest's own folders are closed to other users.
    (path := folder / "study.jsonl").write_text(text)
    expected, user = study(path=path).posterior().log_prob([0, 0]), os.geteuid()
    path.chmod(0o444)
    folder.chmod(0o555)
    os.seteuid(user or 65534)  # Permissions do not bind root.
    try:
        posterior = study(path=path).run(lambda x: -x @ x, 6, progress=False)
        assert posterior.log_prob([0, 0]) == expected
        with pytest.raises(PermissionError, match="copy the journal"):
            study(path=path).run(pytest.fail, 7, progress=False)
    finally:
        os.seteuid(user)
        folder.chmod(0o755)
        shutil.rmtree(folder)
