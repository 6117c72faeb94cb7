"""External programs as simulators."""

import json
import math
import pickle
import re
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import botorch_lfi as lfi
from botorch_lfi.run.printed import read_numbers
from botorch_lfi.storage.files import decoded

NAN, INF = math.nan, math.inf
PYTHON = [sys.executable, "-S", "-E"]


def python(code, *arguments, **options):
    return lfi.Program([*PYTHON, "-c", f"import os, sys; {code}", *arguments], **options)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("-3.5\n", -3.5),
        ("  1.0D+03 -.25d-1  2.E0 1.5Q1 0.1234-100\n", [1000, -0.025, 2, 15, 0.1234e-100]),
        ("NaN -nan(ind) -inf +Infinity 1.#INF00 ***** NA", [NAN, NAN, -INF, INF, INF, NAN, NAN]),
        ("1.0E+00-2.0E-01-3.5 2*4.0", [1, -0.2, -3.5, 4, 4]),
        ("1,2, 3\r\n\r\n4\t5 ,6,\r\n", [1, 2, 3, 4, 5, 6]),
        ("1,,3", [1, NAN, 3]),
        ("a,b\n1,\n2,3,\n", [[1, NAN], [2, 3]]),
        ("1,5;-2,5", [1.5, -2.5]),
        ("Model 3 of 2024 starts\n1 2 3 # in metres\n4\nSTOP\n", [1, 2, 3, 4]),
        ("[1] 0.5 1.5\n[3] 2.5", [0.5, 1.5, 2.5]),
        ("[[1.0, 2.0], [3.0, 4.0]]", [1, 2, 3, 4]),
        ("[[1,null],[3,4]]", [1, NAN, 3, 4]),
        ('{\n"fit": null,\n"steps": 40\n}', [NAN, 40]),
        ("Solver version 2.1\nSeed: 4\n=====\n-7.5\nDone", -7.5),
        ("Started at 09:15\nWarning: coarse mesh\nfit = -7.5", [-7.5]),
    ],
)
def test_numbers_as_programs_print_them(text, numbers):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        np.testing.assert_array_equal(read_numbers(decoded(text.encode(encoding))), numbers)


@pytest.mark.parametrize(
    "text",
    [
        "y x\n2 1",
        '"y","x"\n2,1',
        "A title\n# y  x\n2 1\n",
        ",y,x\n0,2,1",
        "y = 2\nx = 1.0D0",
        "y=2 x=1",
        "y   x\n--- ---\n2   1",
        "y,x\n[kg],[s]\n2,1",
        "y x\nNote: the mesh is coarse\n2 1",
        "y x\nNote: coarse\n2 1",
        "mesh = coarse\ny = 2\nx = 1\nTook 3 s",
        '{\n"y": [\n2\n],\n"ok": true,\n"x": [\n1\n]\n}',
        '[{"y": 2, "x": 1}]',
        '{"y": 2, "x": 1}',
        "name,value\ny,2\nlags,7,8\nx,1",
    ],
)
def test_names_in_the_output_are_matched(text):
    observation = lfi.Summaries({"x": 0, "y": 0}).observation
    assert observation.layout.arrange(read_numbers(text), "Y").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line of numbers"),
        ("1 2\n3 four", "'3 four' may be a row"),
        ("1 two\n3 4", "'1 two' may be a row"),
        ("1,5 2,5", "decimal marks"),
        ("1.200;0,25", "decimal marks"),
        ("a,b\n1,200,3", "3 numbers under 2 names"),
        ("step 1\nstep 2", "'step' more than once"),
        ('{"a": 1, "a": 2}', "'a' more than once"),
        ("Best fit -7.5\nSteps 40", "'Best fit -7.5'"),
        ("Cores: 2\nThe fit is -7.5 nats", "'The fit is -7.5 nats'"),
        ("fit = -7.5 (0.2)\nsteps = 40", r"'fit = -7.5 \(0.2\)'"),
        ("fit = diverged\nsteps = 40", "'fit = diverged'"),
        ("fit,diverged\nsteps,40", "'fit,diverged'"),
        ('{"fit": "diverged", "steps": 40}', "diverged"),
        ("fit = -7.5\n40", "'fit = -7.5' may be.*'40'"),
        ("40\nfit=-7.5", "'fit=-7.5' may be.*'40'"),
        ("y,x\nkg,s\n2,1", "'y,x', or else 'kg,s'"),
        ("y x\nlost 1\n2 3", "'lost 1' may be a row"),
        ("y,x\n2,3\nlost,lost", "'lost,lost' may be a row"),
        ("1\nlost\n3", "'lost' may be a row"),
        ("a\tb\tc\n1\t\t3", "2 numbers under 3 names"),
        ("y,x,state\n2,1,fine", "no line of numbers, but '2,1,fine'"),
        ("2 1,5", "decimal marks"),
    ],
)
def test_a_doubtful_output_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_numbers(text)


def test_names_survive_pickling():
    assert pickle.loads(pickle.dumps(read_numbers("y x\n2 1"))).columns == ("y", "x")


@pytest.mark.parametrize(
    "text", ["y x\nkg s\n2 1", "Y[kg] X[s]\n2 1", "y:\n2\nx:\n1", '{"fit": {"y": 2, "x": 1}}']
)
def test_position_is_not_trusted_against_the_names_in_the_text(study, text):
    study = study(lfi.Summaries({"x": 0, "y": 0}))
    with pytest.raises(ValueError, match=r"lacks \('x', 'y'\)|'x:' may be"):
        study.tell([[0, 0]], [read_numbers(text)])


@pytest.mark.parametrize(
    ("text", "cause", "timeout"), [("-7,5", "decimal comma", None), ("****\n-7.5", "banner", 60)]
)
def test_a_wrong_shape_shows_the_text_and_its_likely_cause(study, text, cause, timeout):
    with pytest.raises(ValueError, match=f"shape.*{re.escape(repr(text))}.*{cause}.*parse="):
        study().run(
            python(f"print({text!r}, end='')", "{a}{b}"), 2, timeout=timeout, progress=False
        )


def test_arguments_and_names_stay_text():
    words = ["{a b}", "--x={$(c).d[0]:.2f}", "{n:d}", "$HOME; echo *", "${HOME} {{n}}", 7, "{seed}"]
    program = python("import json; print(json.dumps(sys.argv[1:]))", *words, parse=json.loads)
    values = {"a b": np.float64(0.1) + 0.2, "$(c).d[0]": -1.0, "n": 3.0}
    *seen, seed = program(**values, rng=np.random.default_rng(0))
    assert seen == ["0.30000000000000004", "--x=-1.00", "3", "$HOME; echo *", "${HOME} {n}", "7"]
    assert program(**values, rng=np.random.default_rng(0))[-1] == seed
    assert program(**values, rng=np.random.default_rng(1))[-1] != seed


def test_pwd_is_the_scratch_folder_unless_the_user_sets_it(monkeypatch):
    monkeypatch.setenv("PWD", str(Path.cwd()))
    code = "print(os.environ['PWD'], end='')"
    assert python(code, parse=lambda text, folder: folder.samefile(text))()
    assert python(code, parse=str, env={"PWD": "mine"})() == "mine"


def test_files_in_and_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck.in").write_bytes(b'{"caf\xe9": {"a": {a}}}\r\n')
    Path("out.txt").write_text("99")  # Left from a run by hand.
    Path("model.py").write_text(
        "import os, sys\n"
        "assert open('in/deck', 'rb').read() == b'{\"caf\\xe9\": {\"a\": 0.5}}\\r\\n'\n"
        "assert open('raw').read() == '{a}'\n"
        "print(input(), os.environ['B'], file=open(sys.argv[1], 'w'))\n"
    )
    options = {
        "inputs": {"in/deck": Path("deck.in"), "raw": b"{a}"},
        "stdin": "{a:.1e}\n",
        "env": {"B": "{b}"},
        "folder": "scratch",
    }
    command = [*PYTHON, "model.py", "out.txt"]
    assert lfi.Program(command, output="out.txt", **options)(a=0.5, b=2).tolist() == [0.5, 2]
    own = lfi.Program(command, parse=lambda folder: (folder / "out.txt").read_text(), **options)
    assert own(a=0.5, b=2) == "5.0e-01 2\n"
    assert list(Path("scratch").iterdir()) == []
    assert Path("out.txt").read_text() == "99"


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        ("print(1); sys.exit('x' * 9999 + 'diverged')", {}, "exit status 1.*diverged$"),
        ("print('no licence')", {}, "no line of numbers.*no licence$"),
        ("pass", {"output": "result.txt"}, "wrote no file 'result.txt'"),
        ("print('a')", {"parse": float}, "parse= raised ValueError"),
    ],
)
def test_a_failed_call_keeps_its_folder(code, options, message, tmp_path):
    with pytest.raises(RuntimeError, match=re.compile(message, re.S)) as caught:
        python(code, inputs={"deck": "{a}"}, folder=tmp_path, **options)(a=0.25)
    (folder,) = tmp_path.iterdir()
    assert str(folder) in str(caught.value)
    assert len(str(caught.value)) < 3000
    assert (folder / "deck").read_text() == "0.25"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lfi.Program("./model -a {a}"), r"\['./model', '-a', '{a}'\]"),
        (lambda: python("", inputs={"../deck": ""}), "own folder"),
        (lambda: python("", output="/result.txt"), "own folder"),
        (lambda: python("", inputs={"deck": __file__}), "pass Path"),
        (lambda: python("", "{alpah}").check_names(["alpha"]), "{alpah}.*'alpha'"),
        (lambda: python("", "{a}")(a=np.ones((3, 2))), "one number or text"),
        (
            lambda: lfi.Study({"a": (0, 1)}, lfi.LogLikelihood()).run(
                python("", "{a}"), 3, vectorized=True
            ),
            "Leave out vectorized",
        ),
        (lambda: lfi.Program(["no-such-program"])(), "'no-such-program' cannot be started"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        attempt()


MODEL = """
import subprocess, sys, time
a, b = map(float, sys.argv[1:3])
if a > 0.8:
    sys.exit("diverged")
if a < 0.3:
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
    print(child.pid, file=open("pid", "w"), flush=True)
    child.wait()
print("twice,same")
print(f"{2 * a + b:.15E}, {a:.15E}".replace("E", "D"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "dask"])
def test_in_a_study(where, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    program = lfi.Program([*PYTHON, tmp_path / "model.py", "{a}", "{b}"], folder=tmp_path / "calls")
    study = lfi.Study({"b": 1, "a": (0, 1)}, lfi.Summaries({"same": 0.5, "twice": 2}), seed=0)
    a = study.ask(5)[:, 1].tolist()
    assert min(a) < 0.3 < 0.8 < max(a)
    options = {"timeout": 5, "progress": False}
    if where == "workers":
        study.run(program, 5, workers=2, **options)
    else:
        from distributed import Client

        with Client(
            processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
        ) as client:
            study.run(program, 5, executor=client.get_executor(), **options)
    np.testing.assert_allclose(study.Y, np.c_[study.X, 2 * study.X + 1])
    failures = {failure.cause: failure.message for failure in study.failures}
    assert sorted(failures) == ["exception", "timeout"]
    assert failures["exception"].strip().endswith("diverged")
    assert len(list((tmp_path / "calls").iterdir())) == len(study.failures)
    pids = [int(note.read_text()) for note in tmp_path.glob("calls/*/pid")]
    assert pids
    deadline = time.monotonic() + 60
    while any(map(is_alive, pids)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
