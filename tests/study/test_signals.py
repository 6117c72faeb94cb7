import os
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import psutil
import pytest

HANDLED = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def in_background(folder):
    """A command that leaves a program behind, in a session of its own and with no parent."""
    return f"(setsid sleep 600 > /dev/null 2>&1 & echo $! > {folder}/$!.pid)"


def left_running(folder):
    pids = [int(file.stem) for file in folder.glob("*.pid")]
    assert pids
    running = [p for p in psutil.process_iter(["status"]) if p.pid in pids]
    return [p for p in running if p.info["status"] != psutil.STATUS_ZOMBIE]


@pytest.fixture
def handle():
    """Sets a handler for the length of a test."""
    before = {number: signal.getsignal(number) for number in HANDLED}
    yield signal.signal
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "whole_job"), [(1, False), (2, True)])
def test_sigterm_keeps_the_results_and_leaves_no_process(
    study, path, script, wait_for, workers, whole_job
):
    process = script(f"""
        import os, subprocess
        import botorch_lfi as lfi

        prior = {{"a": (-4, 4), "b": (-4, 4)}}
        study = lfi.Study(prior, lfi.LogLikelihood(), seed=0, path="study.jsonl")
        quick = study.ask(3).tolist()

        def simulator(theta):
            open(f"{{theta[0]}}.call", "w").close()
            if theta.tolist() not in quick:
                os.system("{in_background(".")}")
                program = subprocess.Popen(["sleep", "600"])
                open(f"{{program.pid}}.pid", "w").close()
                open(f"{{os.getpid()}}.pid", "w").close()
                program.wait()
            return -(theta**2).sum()

        try:
            study.run(simulator, 10, workers={workers}, progress=False)
        finally:
            open("unwound", "w").close()
    """)
    folder = path.parent
    wait_for(lambda: len(list(folder.glob("*.pid"))) == 3 * workers)
    if whole_job:  # As a scheduler may: the workers are gone before the study hears of it.
        for child in psutil.Process(process.pid).children():
            if (folder / f"{child.pid}.pid").exists():
                child.terminate()
    process.terminate()
    process.communicate(timeout=120)
    assert (process.returncode, (folder / "unwound").exists()) == (128 + signal.SIGTERM, True)
    wait_for(lambda: not left_running(folder))
    resumed, calls = study(path=path), []
    assert (len(resumed.X), len(resumed.X_pending), resumed.failures) == (3, 5, [])
    resumed.run(lambda theta: calls.append(theta[0]) or -(theta**2).sum(), 10, progress=False)
    assert (len(resumed.X), len(calls)) == (10, 1 + 7)  # The first shows it to be the same.
    assert sum((folder / f"{a}.call").exists() for a in calls[1:]) == workers


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "study.run(lfi.Program(command, env={'A': '{a}'}, folder='.'), 3, progress=False)",
        "study.run(lambda theta: subprocess.run(command), 3, progress=False)",
        "lfi.Program(command, folder='.')()",
    ],
    ids=["program", "function", "by hand"],
)
def test_ctrl_c_in_the_studys_own_process_leaves_no_program(tmp_path, script, wait_for, call):
    # A shell's jobs in the background ignore Ctrl-C, and outlive the shell.
    job = f"sleep 600 2> /dev/null & echo > {tmp_path}/$!.pid; wait"
    process = script(f"""
        import subprocess
        import botorch_lfi as lfi

        older = subprocess.Popen(["sleep", "600"], start_new_session=True)
        command = ["sh", "-c", "{in_background(tmp_path)}; {job}"]
        study = lfi.Study({{"a": (0, 1)}}, lfi.LogLikelihood(), seed=0)
        try:
            {call}
        finally:
            assert older.poll() is None
            older.kill()
    """)
    wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=120)[1].rstrip().endswith("KeyboardInterrupt")
    wait_for(lambda: not left_running(tmp_path))


def test_ctrl_c_spares_the_workers_of_the_users_executor(study, handle):
    handle(signal.SIGINT, signal.default_int_handler)
    parent, study = os.getpid(), study()
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        with pytest.raises(KeyboardInterrupt):
            study.run(
                lambda theta: os.kill(parent, signal.SIGINT), 1, executor=executor, progress=False
            )
        assert executor.submit(abs, -1).result() == 1


@pytest.mark.parametrize(
    ("number", "error"),
    [(signal.SIGTERM, SystemExit), (signal.SIGTERM, OSError), (signal.SIGINT, KeyboardInterrupt)],
)
@pytest.mark.parametrize("caught", [(), BaseException])
def test_what_a_handler_raises_ends_the_run_even_if_the_simulator_catches_it(
    study, handle, number, error, caught
):
    def handler(*_):
        raise error("time is up")

    def simulator(theta):
        try:
            if len(study.X) == 3:
                signal.raise_signal(number)
        except caught:
            return -1e300
        return 0.0

    handle(number, handler)
    study = study()
    with pytest.raises(error, match="time is up"):
        study.run(simulator, 8, progress=False)
    assert (study.Y.tolist(), len(study.X_pending), study.failures) == ([[0]] * 3, 2, [])
    assert signal.getsignal(number) is handler


def test_a_handler_that_returns_or_an_ignored_signal_lets_the_run_go_on(study, handle):
    def simulator(theta):
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGHUP)
        return -(theta**2).sum()

    heard, study = [], study()
    handle(signal.SIGTERM, lambda number, frame: heard.append(number))
    handle(signal.SIGHUP, signal.SIG_IGN)
    before = [signal.getsignal(number) for number in HANDLED], dict(os.environ)
    study.run(simulator, 4, progress=False)
    assert (heard, len(study.X)) == ([signal.SIGTERM] * 4, 4)
    assert ([signal.getsignal(number) for number in HANDLED], dict(os.environ)) == before


def test_a_simulators_forked_child_still_dies_of_sigterm(study):
    def simulator(theta):
        context = get_context("fork")
        started = context.Event()
        child = context.Process(target=lambda: (started.set(), time.sleep(600)))
        child.start()
        started.wait()
        child.terminate()
        child.join()
        return child.exitcode

    study = study()
    study.run(simulator, 2, progress=False)
    assert study.Y.flatten().tolist() == [-signal.SIGTERM] * 2


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "processes", "threads"])
def test_a_timeout_kills_what_the_call_started(study, tmp_path, wait_for, where):
    study = study()
    study.tell([[0, 0], [1, 1]], [0, -1])
    # Among a process's threads, nothing shows whose a program in the background is.
    command = f"echo > {tmp_path}/$$.pid; sleep 600 & echo > {tmp_path}/$!.pid; wait"
    command = command if where == "threads" else f"{in_background(tmp_path)}; {command}"

    def simulator(theta):
        while True:
            subprocess.run(command, shell=True)

    kind = {"processes": ProcessPoolExecutor, "threads": ThreadPoolExecutor}.get(where)
    executor = kind and kind(1)
    study.run(simulator, 3, timeout=1, executor=executor, progress=False)
    assert [failure.cause for failure in study.failures] == ["timeout"]
    wait_for(lambda: not left_running(tmp_path))
    if executor:
        executor.shutdown()
