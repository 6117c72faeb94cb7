"""Leaves no program running when a call or a run ends early, whether by a time-out or a signal."""

from __future__ import annotations

import ctypes
import logging
import os
import secrets
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any

import psutil

VARIABLE = "BOTORCH_LFI_MARKS"
ROUNDS = 5  # Of killing: a program may start another while it is being looked for.
ENDING = "SIGTERM", "SIGHUP"  # From a scheduler at its time limit, and from a closed terminal.
# These matter only if they have a handler. Not SIGALRM, with which a simulator may time itself.
WARNING = "SIGINT", "SIGUSR1", "SIGUSR2", "SIGXCPU"

logger = logging.getLogger(__name__)


def was_killed(status: Any) -> bool:
    """Whether an exit status, as Python or a shell gives it, is that of SIGKILL or SIGTERM.

    Those come from outside, as when memory or time runs out, and say nothing of the parameters.
    """
    return status in (-9, 128 + 9, -15, 128 + 15)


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
            os.environ.pop(VARIABLE, None)
            os.environ.update({} if before is None else {VARIABLE: before})

    def kill(self) -> None:
        """Kills the processes that have it, and their descendants; never this one."""
        for _ in range(ROUNDS):
            if not kill_trees(
                process.pid for process in psutil.process_iter() if self._is_on(process)
            ):
                return

    def _is_on(self, process: psutil.Process) -> bool:
        with suppress(psutil.Error, OSError):
            new = process.create_time() >= self._since and process.pid != os.getpid()
            return new and self._word in process.environ().get(VARIABLE, "")
        return False


def kill_trees(pids: Iterable[int]) -> int:
    """Kills these processes and their descendants, and counts those that were alive."""
    doomed, count = list[psutil.Process](), 0
    for pid in pids:
        with suppress(psutil.Error):
            root = psutil.Process(pid)
            doomed += [root, *root.children(recursive=True)]
    for process in doomed:
        with suppress(psutil.Error):
            # Python's resource trackers clean up after the others, and then end by themselves.
            spared = process.pid == os.getpid() or "resource_tracker" in str(process.cmdline())
            if not spared and process.status() != psutil.STATUS_ZOMBIE:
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

    Threads share one environment, so no mark shows whose a program is.
    """
    if (top := sys._current_frames().get(thread)) is None:
        return
    values = [v for frame, _ in traceback.walk_stack(top) for v in list(frame.f_locals.values())]
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(SystemExit))
    for program in values:
        if (
            type(program) is subprocess.Popen
            and vars(program).get("pid")
            and program.returncode is None
        ):
            kill_trees([program.pid])
            kill_group(program.pid)


class Signals:
    """A signal that would kill the process raises `SystemExit`; a handler of the user's is called.

    Whatever either raises is remembered, since a simulator may catch it and pass for failed.

    Args:
        endings: What they must raise for the programs that were started meanwhile to be killed.
    """

    def __init__(self, endings: type[BaseException]) -> None:
        self._raised: BaseException | None = None
        self._previous: dict[int, Any] = {}
        self._pid, self._endings = os.getpid(), endings

    def check(self) -> None:
        """Raises again what a signal has raised."""
        if self._raised is not None:
            raise self._raised

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Handles them for the length of the block."""
        if threading.current_thread() is not threading.main_thread():  # Only that gets signals.
            yield
            return
        mark, process = Mark(), psutil.Process()
        older = set(process.children())
        with mark.on_new_programs(), ExitStack() as stack:
            for number in signal.Signals:
                handler = self._previous[number] = signal.getsignal(number)
                fatal = number.name in ENDING and handler == signal.SIG_DFL
                if fatal or (number.name in ENDING + WARNING and callable(handler)):
                    stack.callback(self._restore, number)
                    signal.signal(number, self._handle)
            try:
                yield
            finally:
                if isinstance(self._raised, self._endings):
                    kill_trees(child.pid for child in set(process.children()) - older)
                    mark.kill()
        self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        try:
            if callable(previous := self._previous[number]):
                previous(number, frame)
            elif os.getpid() != self._pid:  # A forked child has inherited this handler.
                signal.signal(number, previous)
                signal.raise_signal(number)
            elif self._raised is None:  # A second signal must not cut the orderly end short.
                logger.warning("%s stops the run.", signal.Signals(number).name)
                raise SystemExit(128 + number)
        except BaseException as error:
            self._raised = error
            raise

    def _restore(self, number: int) -> None:
        if signal.getsignal(number) == self._handle:  # Else the user has set another since.
            signal.signal(number, self._previous[number])
