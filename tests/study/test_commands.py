"""`python -m botorch_lfi ask`, `tell` and `summary`."""

import csv
import os
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from botorch_lfi.__main__ import main
from botorch_lfi.commands.exchange import cause_of

MANUAL = Path(__file__).parents[2] / "docs" / "long-runs.md"
BOX = "{'a': (-4, 4), 'b': (-4, 4)}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    define()


def define(method="LogLikelihood()", prior=BOX, path="'run.jsonl'"):
    Path("run.jsonl").unlink(missing_ok=True)
    study = f"study = lfi.Study({prior}, lfi.{method}, seed=0, path={path})"
    Path("study.py").write_text(f"import botorch_lfi as lfi\n{study}\n")


def opened():
    return runpy.run_path("study.py")["study"]


def ask(*options):
    main(["ask", "study.py", "batch.csv", *options])
    with open("batch.csv", newline="") as file:
        return list(csv.DictReader(file))


def tell(text, encoding="utf-8"):
    """`@3` in the text stands for the id of the fourth point that was asked for."""
    tickets = opened().ledger.tickets
    text = re.sub(r"@(\d+)", lambda match: str(tickets[int(match[1])]), text)
    Path("told.csv").write_bytes(text.encode(encoding))
    main(["tell", "study.py", "told.csv"])


def test_a_batch_has_the_points_and_seeds_that_run_would_simulate():
    rows, calls = ask("--q", "4"), []
    Path("run.jsonl").unlink()
    with pytest.warns(UserWarning):
        opened().run(lambda a, b, seed: calls.append([a, b, seed]) or -a * a, 4, q=4)
    assert [[float(row[name]) for name in ("a", "b", "seed")] for row in rows] == calls


def test_results_and_failures_come_in_any_order_and_count_once(capsys):
    rows = ask("--q", "6")
    text = "id,value,failure\n@4,-4,\n@0,nan,\n@3,,TIMEOUT\n@1,-1,\n@2,,diverged\n"
    for counts in ("results: 2. New failures: 3. Already known: 0", "Already known: 5"):
        tell(text)
        assert counts in capsys.readouterr().out
    study = opened()
    assert study.X[:, 0].tolist() == [float(rows[i]["a"]) for i in (1, 4)]
    assert study.Y[:, 0].tolist() == [-1, -4]
    assert [failure.cause for failure in study.failures] == ["nan", "exception", "timeout"]
    assert ask("--pending") == rows[5:] and ask("--budget", "6") == []
    assert [row["seed"] for row in ask("--retry")] == [rows[i]["seed"] for i in (0, 2, 3)]
    tell(text)
    assert len(opened().X_pending) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",9,0,-2", "outside the prior"),
        ("1,,,-2", "id is not of .*run.jsonl"),
        ("@0,,,-2", "already has the result"),
        ("@1,3.21,3.21,-2", "is the point"),
        ("@1,,,", "no result"),
        ("@1,,,lots", "'value' is 'lots'"),
        ("@1,,,-2,5", "5 cells under 4 names"),
        ('@1,,,"-1,234"', "decimals or for thousands"),
        (",1,,-2", "'b' is ''"),
    ],
)
def test_a_bad_row_is_named_and_the_rest_are_kept(row, message, capsys):
    ask("--q", "2")
    with pytest.raises(SystemExit, match="3"):
        tell(f"id,a,b,value\n@0,,,-1.5\n{row}\n,1,2,-3\n")
    assert re.fullmatch(rf"left out: told.csv, line 3: .*{message}.*\n", capsys.readouterr().err)
    assert opened().Y[:, 0].tolist() == [-1.5, -3] and len(opened().X_pending) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("id,peak,total\r\n@0,1.5,-20\r\n@1,0.25,3\r\n", "utf-8-sig"),
        ("Total\tID\tPeak\n3\t@1\t0.25\n-20\t@0\t1.5", "utf-16"),
        ("Résultats\n\nid;peak;total\n@0;1,5;-20\n;;\n@1;0,25;3\n", "cp1252"),
        ('"","id","peak","total"\n"1",@0,1.5,-20\n"2",@1,0.25,3\n', "ascii"),
        ("# id peak total\n@0.0e+00 1.5D0 -2e1\n# a remark\n@1.0e+00  .25 3\n", "ascii"),
        ("id,peak,total\n@0,1.5,-20\nid,total,peak\n@1,3,0.25\n", "ascii"),
    ],
)
def test_a_table_is_read_however_it_was_saved(text, encoding):
    define("Summaries({'peak': 1, 'total': 2})")
    ask("--q", "2")
    tell(text, encoding)
    assert opened().Y.tolist() == [[1.5, -20], [0.25, 3]]


def test_each_repeat_of_a_synthetic_likelihood_has_a_row():
    define("SyntheticLikelihood([0.0], repeats=8)")
    rows, outputs = ask("--q", "1"), np.linspace(-1, 2, 8)
    assert len({row["seed"] for row in rows}) == 8
    lines = [f"@0,{row['repeat']},{y}\n" for row, y in zip(rows, outputs, strict=True)]
    tell("".join(["id,repeat,value\n", *lines[:2:-1]]))
    assert ask("--pending") == rows[:3]
    tell("".join(["id,repeat,value\n", *lines]))
    told, X = opened().Y, opened().X
    Path("run.jsonl").unlink()
    (direct := opened()).tell(X, outputs[None, :, None])
    assert told.tolist() == direct.Y.tolist()


def test_a_name_stays_text_and_may_be_one_of_ours():
    define(prior="{'=a+1': (0, 1), 'id': (0, 1), 'x, y': (0, 1)}")
    assert list(ask()[0]) == ["id_", "seed", "'=a+1", "id", "x, y"]
    header, first, *_ = Path("batch.csv").read_text().splitlines()
    tell(f"{header},value\n{first},-7\n")
    assert opened().Y.tolist() == [[-7]] and len(opened().X_pending) == 4


def test_rows_carry_whole_numbers_and_the_choices_themselves(capsys):
    define(prior="{'n': range(1, 7), 'law': ['log, normal', 'NA', '=1']}")
    rows = ask("--q", "9")
    assert {row["n"] for row in rows} <= set("123456")
    assert {row["law"] for row in rows} == {"log, normal", "NA", "'=1"}
    header, *lines = Path("batch.csv").read_text().splitlines()
    tell("\n".join([f"{header},value", *(f"{line},-1" for line in lines)]))
    assert len(opened().X) == 9
    with pytest.raises(SystemExit, match="3"):
        tell("n,law,value\n2.0,NA,-2\n2.5,NA,-3\n2,gamma,-3\n2,0,-3\nnan,NA,-3\n")
    assert capsys.readouterr().err.count("Give one of") == 4
    assert opened().X[9:].tolist() == [[2, 1]]


@pytest.mark.parametrize("target", ["told.csv", "run.jsonl", "study.py"])
def test_ask_writes_over_nothing_but_a_batch(target):
    ask("--q", "1")
    tell("id,value\n@0,-1\n")
    before = Path(target).read_bytes()
    with pytest.raises(SystemExit, match="1"):
        main(["ask", "study.py", target])
    assert Path(target).read_bytes() == before and len(opened().X_pending) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [({"path": "None"}, "no journal"), ({"prior": "unknown"}, "line 2, raised NameError")],
)
def test_a_faulty_study_gets_one_line(options, message, capsys):
    define(**options)
    with pytest.raises(SystemExit, match="1"):
        ask()
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


# Runs each job at once, and an array from its last task to its first. So every dependency is met.
SBATCH = """#!/bin/bash
last=1
for word; do case $word in --array=1-*) last=${word#*1-};; esac; done
for task in $(seq $last -1 1); do
    SLURM_ARRAY_TASK_ID=$task bash -c 'export JOB=$$; exec bash $0' "$word" >&2
done
echo "17;cluster"
"""
# A standard normal around (1, -1). The scheduler kills one job, and another fails.
SIMULATE = """#!/bin/bash
case $SLURM_ARRAY_TASK_ID in 3) kill -9 $JOB; exit;; 5) exit 2;; esac
awk -v a=$1 -v b=$2 'BEGIN { printf "%.10f", -((a - 1) ^ 2 + (b + 1) ^ 2) / 2 }'
"""


def executable(name, text):
    Path(name).write_text(text)
    Path(name).chmod(0o755)


def with_the_manuals_scripts(sbatch):
    """The environment in which they run."""
    for text, name in re.findall(
        r"```sh\n(#!/bin/bash\n# (\w+\.sh)\n.*?)```", MANUAL.read_text(), re.S
    ):
        executable(name, text.replace("--budget 320", "--budget 32"))
    executable("sbatch", sbatch)
    executable("simulate", SIMULATE)
    folders = [os.getcwd(), str(Path(sys.executable).parent), os.environ["PATH"]]
    return os.environ | {"PATH": os.pathsep.join(folders)}


@pytest.mark.slow
def test_the_manuals_job_array_runs_a_study():
    subprocess.run(["./sbatch", "round.sh"], env=with_the_manuals_scripts(SBATCH), timeout=600)
    study, summary = opened(), Path("summary.txt").read_text()
    assert [(f.cause, f.message) for f in study.failures] == [
        ("crash", "crash"),
        ("exception", "exit status 2"),
    ]
    np.testing.assert_allclose(study.Y[:, 0], -((study.X.numpy() - [1, -1]) ** 2).sum(1) / 2, 1e-6)
    means = [float(re.search(rf"^{name} +(\S+)", summary, re.M)[1]) for name in "ab"]
    assert len(study.X) == 30 and means == pytest.approx([1, -1], abs=0.15)


def left_out(text, capsys):
    with pytest.raises(SystemExit, match="3"):
        tell(text)
    return capsys.readouterr().err


def test_a_result_belongs_to_one_journal(capsys):
    (old,) = ask("--q", "1")
    define()
    (new,) = ask("--q", "1")
    assert (old["a"], old["seed"]) == (new["a"], new["seed"])
    assert "another study's" in left_out(f"id,value\n{old['id']},-1\n0,-1\n", capsys)
    assert len(opened().X) == 0


def test_a_batch_that_the_release_asked_for_is_told_by_its_job_script():
    stored = Path(__file__).parents[1] / "stored" / "eba71d6"
    shutil.copy(stored / "asked.jsonl", "run.jsonl")
    shutil.copy(stored / "batch.csv", ".")
    executable("simulate", "#!/bin/sh\necho $1\n")
    Path("results").mkdir()
    for _ in range(2):  # The script serves a new batch too.
        for task in "1234":
            subprocess.run(
                ["bash", stored / "job.sh"], env=os.environ | {"SLURM_ARRAY_TASK_ID": task}
            )
        main(["tell", "study.py", "results"])
        ask("--q", "4")
    assert len(opened().X) == 8 and opened().Y[:, 0].equal(opened().X[:, 0])


def test_columns_are_never_read_by_position(capsys):
    define("Summaries([1, 2])")
    ask("--q", "1")
    assert "'summary1', 'summary2'" in left_out("id,peak,total\n@0,1,2\n", capsys)
    tell("summary2,id,summary1\n2,@0,1\n")
    assert opened().Y.tolist() == [[1, 2]]


@pytest.mark.parametrize("whole", ["id,value,failure\n@0,-1.25e+03,\n", "id,value\n@0,-1.25e+03\n"])
def test_a_row_that_is_cut_anywhere_ends_as_the_whole_one(whole):
    ask("--q", "1")
    for end in range(whole.index("@0") + 2, len(whole) + 1):
        with suppress(SystemExit):
            tell(whole[:end])
        assert "failure" not in whole or opened().Y.tolist() in ([], [[-1250]])
    assert opened().Y.tolist() == [[-1250]] and not opened().failures


def test_a_later_word_replaces_a_lesser_one_and_never_a_result():
    ask("--q", "3")
    tell("id,value,failure\n@0,,crash\n@1,,TIMEOUT\n@2,,crash\n")
    tell("id,value,failure\n@0,-1,\n@2,,exit status 2\n")
    assert [failure.cause for failure in opened().failures] == ["timeout", "exception"]
    ask("--retry")
    tell("id,value,failure\n@0,,crash\n@1,-2,\n@2,,exit status 2\n")
    assert (opened().Y[:, 0].tolist(), opened().failures, len(opened().X_pending)) == (
        [-1, -2],
        [],
        1,
    )


@pytest.mark.parametrize(
    "edit",
    [lambda row: f"{row},-7", lambda row: row.rsplit(",", 1)[0] + ",-7", lambda row: ",,1,2"],
)
def test_ask_leaves_a_batch_that_was_edited(edit):
    ask("--q", "1")
    header, row = Path("batch.csv").read_text().splitlines()
    Path("batch.csv").write_text(text := f"{header}\n{edit(row)}\n")
    with pytest.raises(SystemExit, match="1"):
        ask()
    assert Path("batch.csv").read_text() == text and len(opened().X_pending) == 1


def test_tell_takes_back_whatever_ask_wrote():
    choices = "lfi.Choice([None, '', ' x', '1', '-a', 'two\\nlines', (1, 2), abs, 0.1, '# b'])"
    define(prior=f"{{'c': {choices}, 'flag': [False, True], 'n': 3, 'big': range(0, 10**12, 7)}}")
    rows = ask("--q", "40")
    assert len({row["c"] for row in rows}) == 10
    with open("told.csv", "w", newline="") as file:
        (writer := csv.DictWriter(file, [*rows[0], "value"])).writeheader()
        writer.writerows(row | {"value": -1, "flag": row["flag"].upper()} for row in rows)
    main(["tell", "study.py", "told.csv"])
    assert len(opened().X) == 40 and len(ask("--pending")) == 0


def test_tell_says_that_it_found_nothing(capsys):
    Path("results").mkdir()
    with pytest.raises(SystemExit, match="3"):
        main(["tell", "study.py", "results"])
    assert "nothing to read" in capsys.readouterr().err
    assert "nothing to read" in left_out("id,value\n", capsys)


def test_a_very_wide_table_is_read():
    define("Predictions([1.0] * 12000, noise=1)")
    ask("--q", "1")
    tell("\t".join(["id", *(f"summary{j + 1}" for j in range(12000))]) + "\n@0" + "\t0.5" * 12000)
    assert opened().Y.tolist() == [[0.5] * 12000]


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("timeout", "TIMEOUT|DEADLINE|TO|Timed out after 5 s"),
        ("crash", "OUT_OF_MEMORY|OUT_OF_ME+|out of memory|BOOT_FAIL|NODE_FAIL|PREEMPTED|OOM"),
        ("crash", "CANCELLED by 1000|CANCELLED+|exit status 137|exit status 143|0:9|crash"),
        ("unended", "PENDING|RUNNING|REQUEUED|RESIZING|REVOKED|SUSPENDED|COMPLETING|CONFIGURI+|PD"),
        ("exception", "FAILED|F|exit status 2|1:0|diverged|running dry|to be checked|no root"),
        ("", "|COMPLETED|ok|0|0:0|NA"),
    ],
)
def test_a_schedulers_words_have_their_meaning(cause, words):
    assert {cause_of(word) for word in words.split("|")} == {cause}


def test_a_job_that_has_not_ended_stays_pending(capsys):
    ask("--q", "1")
    tell("id,value,failure\n@0,,RUNNING\n")
    assert "Not yet ended: 1" in capsys.readouterr().out
    assert (len(opened().X_pending), opened().failures) == (1, [])


@pytest.mark.slow
def test_the_manuals_scripts_survive_a_refused_array_and_fold_a_long_one():
    define("SyntheticLikelihood([0.0], repeats=40)")
    environment = with_the_manuals_scripts(sbatch='#!/bin/sh\necho "$@" > asked; exit 1\n')
    batches = set()
    for _ in range(2):
        assert subprocess.run(["./round.sh"], env=environment).returncode == 1
        batches.add(Path("batch.csv").read_text())
    assert len(batches) == 1 and "--array=1-1000 " in Path("asked").read_text()
    Path("batch.csv").write_text("id,seed,a,b\n" + "".join(f"{i},0,0,0\n" for i in range(1, 1281)))
    subprocess.run(["./job.sh"], env=environment | {"SLURM_ARRAY_TASK_ID": "7"})
    assert sorted(os.listdir("results")) == ["1007.csv", "7.csv"]


def test_accents_match_however_they_are_composed():
    define(prior="{'débit': (0, 1), 'law': ['gamma', 'café']}")
    tell("de\u0301bit,law,value\n0.5,cafe\u0301,-1\n")
    assert opened().X.tolist() == [[0.5, 1]]
