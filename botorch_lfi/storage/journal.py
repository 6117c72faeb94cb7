"""The journal: a JSON Lines file to which a study only appends. docs/storage.md has the format."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import filelock
import numpy as np

from ..validation.inputs import as_file
from .ledger import Event, Ledger, plain

FORMAT, VERSION = "botorch_lfi journal", 1


class JournalError(ValueError):
    """The journal is damaged, in use, or not this study's. It has been left as it was."""


class Journal:
    """The history of a study that keeps no file."""

    def __init__(self, names: Sequence[str], seed: int) -> None:
        self.ledger, self.seed = Ledger(len(names)), seed

    def catch_up(self) -> None:
        """Takes in what other processes have written."""

    def append(self, events: Sequence[Event]) -> None:
        """Records the events, and applies them to the ledger."""
        for event in events:
            self.ledger.apply(plain(event))

    def writing(self) -> AbstractContextManager[None]:
        """Catches up, and keeps other writers waiting for the length of the block."""
        return nullcontext()

    def running(self) -> AbstractContextManager[None]:
        """Refuses a second run for the length of the block: it would repeat the pending calls."""
        return nullcontext()


class FileJournal(Journal):
    """The ledger learns of every event by reading it back, so it never differs from the file."""

    def __init__(
        self, path: str | os.PathLike[str], names: Sequence[str], support: np.ndarray, seed: int
    ) -> None:
        super().__init__(names, seed)
        self.path = as_file(path).resolve()
        self._names, self._support = list(names), support
        self._offset, self._lines = 0, 0
        self.catch_up()
        if self._lines == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.writing():
                if self._lines == 0:
                    header = {"format": FORMAT, "version": VERSION, "names": self._names}
                    self.append([header | {"support": support, "seed": seed}])
                    _sync_folder(self.path.parent)

    def catch_up(self) -> None:
        self._read()

    def append(self, events: Sequence[Event]) -> None:
        lines = [
            json.dumps(plain(e), allow_nan=False, separators=(",", ":")) + "\n" for e in events
        ]
        with self._lock("write").acquire(poll_interval=0.01):
            torn = self._read()
            if torn:
                warnings.warn(
                    f"Line {self._lines + 1} of {self.path} was cut short, and has been removed.",
                    stacklevel=2,
                )
            with open(self.path, "ab", buffering=0) as file:
                try:
                    if torn:
                        file.truncate(self._offset)
                    data = memoryview("".join(lines).encode())
                    while data:
                        data = data[file.write(data) :]
                    os.fsync(file.fileno())
                except OSError as error:
                    with suppress(OSError):
                        file.truncate(self._offset)
                    raise OSError(
                        error.errno,
                        f"{error.strerror}. The journal keeps all that was written before; make "
                        "room, and run again",
                        str(self.path),
                    ) from error
            self._read()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._lock("write").acquire(poll_interval=0.01):
            self.catch_up()
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        lock = filelock.FileLock(f"{self.path}.run.lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise JournalError(
                f"Another process is running the study in {self.path}. Wait for it to end, or "
                "pass another path."
            ) from None
        try:
            self.catch_up()
            yield
        finally:
            lock.release()

    def _lock(self, purpose: str) -> filelock.BaseFileLock:
        return filelock.FileLock(f"{self.path}.{purpose}.lock", is_singleton=True)

    def _read(self) -> bytes:
        """Applies the new whole lines, and returns what follows the last of them."""
        if self._offset == 0 and not self.path.exists():
            return b""
        if not self.path.exists() or self.path.stat().st_size < self._offset:
            raise JournalError(f"{self.path} was cut or removed while in use. Open the study anew.")
        with open(self.path, "rb") as file:
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):
                    self._check_torn(line)
                    return line
                self._apply(line)
                self._offset, self._lines = self._offset + len(line), self._lines + 1
        return b""

    def _check_torn(self, line: bytes) -> None:
        """A first line with no end is removed only if it is the start of one of our headers."""
        if self._lines == 0:
            start = f'{{"format":"{FORMAT}","version":{VERSION},'.encode()
            if line[: len(start)] != start[: len(line)]:
                self._check_header(line)

    def _apply(self, line: bytes) -> None:
        if self._lines == 0:
            return self._check_header(line)
        try:
            if line.strip():
                self.ledger.apply(json.loads(line))
        except (KeyError, TypeError, ValueError) as error:
            raise JournalError(
                f"{self.path} is damaged at line {self._lines + 1} ({error!r:.120}). Mend or "
                "delete that line; the file has been left as it was."
            ) from None

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            ours, newer = header["format"] == FORMAT, header["version"] > VERSION
            if ours and not newer:
                names, seed = header["names"], int(header["seed"])
                support = np.array(header["support"], dtype=float)
        except (KeyError, TypeError, ValueError):
            ours = False
        if not ours:
            raise JournalError(
                f"{self.path} is not a journal, or is damaged at line 1. Pass another path."
            )
        if newer:
            raise JournalError(
                f"{self.path} has format version {header['version']}, and this botorch_lfi reads "
                f"up to {VERSION}. Upgrade botorch_lfi."
            )
        if names != self._names:
            raise JournalError(
                f"{self.path} is a journal of the parameters {names}, not {self._names}. Pass the "
                "same names in the same order, or another path."
            )
        if not np.allclose(support, self._support, rtol=1e-6, atol=0):
            warnings.warn(
                f"{self.path} was begun with the support {support.tolist()}, and the prior now has "
                f"{self._support.tolist()}. Its evaluations are kept.",
                stacklevel=2,
            )
        self.seed = seed


def _sync_folder(folder: Path) -> None:
    """Makes a new file's name durable, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
