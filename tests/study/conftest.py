import subprocess
import sys
import textwrap
import time

import pytest

import botorch_lfi as lfi

# A shell's background jobs ignore Ctrl-C, and their children inherit that.
HEED_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def study():
    """Builds a study of two parameters, `a` and `b`."""

    def study(method=None, seed=0, **options):
        return lfi.Study(
            {"a": (-4, 4), "b": (-4, 4)}, method or lfi.LogLikelihood(), seed=seed, **options
        )

    return study


@pytest.fixture
def gaussian():
    def gaussian(theta, rng):
        return lfi.Estimate(
            -0.5 * (theta**2).sum(-1) + 0.1 * rng.normal(size=theta.shape[:-1]), variance=0.01
        )

    return gaussian


@pytest.fixture
def script(tmp_path):
    """Starts a Python script as a process of its own, as a terminal would."""
    started = []

    def script(source):
        file = tmp_path / f"script{len(started)}.py"
        file.write_text(HEED_CTRL_C + textwrap.dedent(source))
        command = [sys.executable, file]
        started.append(
            subprocess.Popen(
                command, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE, text=True
            )
        )
        return started[-1]

    yield script
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


@pytest.fixture
def wait_for():
    def wait_for(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.005)

    return wait_for
