"""Finds and kills the programs that a call started, those in the background too."""

from __future__ import annotations

import ctypes
import os
import secrets
import signal
import subprocess
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

VARIABLE = "BOTORCH_LFI_MARKS"
ZOMBIE = psutil.STATUS_ZOMBIE
ROUNDS = 5  # Of killing: a program may start another while it is being looked for.


class Mark:
    """A word in the environment. Programs inherit it, even those that leave parent and session."""

    def __init__(self) -> None:
        self._word = secrets.token_hex(8)
        self._since = psutil.Process().create_time()  # No older process can carry it.

    def environment(self) -> dict[str, str]:
        """The variable that a new process needs to carry the mark."""
        return {VARIABLE: f"{os.environ.get(VARIABLE, '')} {self._word}".strip()}

    @contextmanager
    def on_new_programs(self) -> Iterator[None]:
        """Marks whatever this process starts in the block."""
        before = os.environ.get(VARIABLE)
        os.environ.update(self.environment())
        try:
            yield
        finally:
            if before is None:
                os.environ.pop(VARIABLE, None)
            else:
                os.environ[VARIABLE] = before

    def kill(self, session: int | None = None) -> None:
        """Kills the processes with the mark or in a dead worker's `session`; never this one."""
        with suppress(psutil.Error):
            if session and session != os.getpid() and psutil.Process(session).status() != ZOMBIE:
                session = None  # Its leader is dead, so another process has got that number.
        for _ in range(ROUNDS):
            if not kill_trees(p for p in psutil.process_iter() if self._is_on(p, session)):
                return

    def _is_on(self, process: psutil.Process, session: int | None) -> bool:
        with suppress(psutil.Error, OSError):
            if process.create_time() < self._since:
                return False
            if session and hasattr(os, "getsid") and os.getsid(process.pid) == session:
                return True
            return self._word in process.environ().get(VARIABLE, "")
        return False


def kill_trees(roots: Iterable[psutil.Process]) -> int:
    """Kills these processes and their descendants, and counts those that were alive."""
    doomed: dict[psutil.Process, None] = {}
    count = 0
    for root in roots:
        with suppress(psutil.Error):
            doomed |= dict.fromkeys([root, *root.children(recursive=True)])
    for process in doomed:
        with suppress(psutil.Error):
            # Python's resource trackers clean up after the others, and then end by themselves.
            spared = process.pid == os.getpid() or "resource_tracker" in str(process.cmdline())
            if not spared and process.status() != ZOMBIE:
                process.kill()
                count += 1
    return count


def kill_group(pid: int) -> None:
    """Kills the process group that `pid` leads or led, if there is one."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def halt(thread: int) -> None:
    """Raises `SystemExit` in a call's thread, and kills the programs that it is waiting for.

    Compiled code runs on until it returns to Python.
    """
    if (top := sys._current_frames().get(thread)) is None:
        return
    values = [v for frame, _ in traceback.walk_stack(top) for v in list(frame.f_locals.values())]
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(SystemExit))
    for program in values:
        if type(program) is subprocess.Popen and program.returncode is None:
            with suppress(psutil.Error, AttributeError, TypeError, ValueError):  # Not yet started.
                kill_trees([psutil.Process(int(program.pid))])
                kill_group(program.pid)
