"""The journal: a JSON Lines file to which a study only appends. docs/storage.md has the format."""

from __future__ import annotations

import errno
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import filelock
import numpy as np

from .files import append_to_file, decoded, replace_file
from .header import FORMAT, VERSION, Header, JournalError, Translation, same_support
from .ledger import ClashError, Event, Ledger, plain

Filler = Callable[[np.ndarray], np.ndarray]
READ_ONLY = errno.EACCES, errno.EPERM, errno.EROFS
OPENING = 2**20  # The bytes in which a journal shows its header or an event.
TAIL = 256  # The last bytes that were read, by which a file that was saved again is noticed.
COUNTS = "id", "repeat", "repeats", "count", "finished", "step"
# Either will do, since a journal that no longer opens still holds results.
_MARK = re.compile(rf'"format"\s*:\s*"{FORMAT}"|"event"\s*:\s*"(batch|result|failure)"'.encode())
_WORD = re.compile(r"\S")
_DECODER = json.JSONDecoder(parse_constant=str)  # A bare NaN is read as we would have written it.


class Journal:
    """The history of a study that keeps no file.

    Attributes:
        header: The study's.
        seed: That with which the journal was begun.
    """

    path: Path | None = None

    def __init__(self, header: Header) -> None:
        self.header, self.ledger, self.seed = header, Ledger(len(header.names)), header.seed

    def catch_up(self) -> None:
        """Takes in what other processes have written."""

    def append(self, events: Sequence[Event]) -> None:
        """Records the events, and applies them to the ledger. With none, it checks that it can."""
        for event in events:
            self.ledger.apply(plain(event))

    def writing(self) -> AbstractContextManager[None]:
        """Catches up, and keeps other writers waiting for the length of the block."""
        return nullcontext()

    def running(self) -> AbstractContextManager[None]:
        """Refuses a second run for the length of the block: it would repeat the pending calls."""
        return nullcontext()


class FileJournal(Journal):
    """The ledger learns of every event by reading it back, so it never differs from the file.

    It has the summaries and the nuisance parameters of the study's `header`, whatever the file's.

    Args:
        path: The file.
        header: The study's.
        filled: As for a `Translation`.
    """

    path: Path

    def __init__(self, path: Path, header: Header, filled: Filler) -> None:
        super().__init__(header)
        self.path, self._lines = path.resolve(), _Lines(path.resolve())
        self._filled = filled
        self.catch_up()
        if self._lines.count == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.writing():
                self.append([] if self._lines.count else [header.record()])

    def catch_up(self) -> None:
        with self._lines.reading() as records:
            for record in records:
                if self._lines.count == 0:
                    self._accept(Header.read(record, self.path))
                else:
                    self.ledger.apply(self._translation.inward(record))

    def append(self, events: Sequence[Event]) -> None:
        try:
            with self._lock("write").acquire(poll_interval=0.01):
                self.catch_up()
                outward = self._translation.outward if self._lines.count else dict
                self._lines.append([outward(plain(event)) for event in events])
                self.catch_up()
        except OSError as error:
            remedy = "The journal keeps all that was written before; make room, and run again"
            if error.errno in READ_ONLY:
                remedy = "The study has more to record; copy the journal to a folder that you own"
            raise OSError(error.errno, f"{error.strerror}. {remedy}", str(self.path)) from error

    def writing(self) -> AbstractContextManager[None]:
        return self._holding("write", timeout=-1)

    def running(self) -> AbstractContextManager[None]:
        return self._holding("run", timeout=0)

    def _lock(self, purpose: str) -> filelock.BaseFileLock:
        protect_journal(file := Path(f"{self.path}.{purpose}.lock"))  # Taking a lock empties it.
        return filelock.FileLock(file, is_singleton=purpose == "write")

    @contextmanager
    def _holding(self, purpose: str, timeout: float) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(self._lock(purpose).acquire(timeout, poll_interval=0.01))
            except filelock.Timeout:
                raise JournalError(
                    f"Another process is running the study in {self.path}. Wait for it to end, or "
                    "pass another path."
                ) from None
            except OSError as error:
                if error.errno not in READ_ONLY:  # Reading needs no lock, and `append` will refuse.
                    raise
            self.catch_up()
            yield

    def _accept(self, stored: Header) -> None:
        ours, anew = self.header, "pass a new path, and take this one in with study.merge(path)"
        self._translation = _translation(stored, ours, self.path, self._filled)
        simulated = self._translation.simulated
        if simulated != sorted(
            simulated, key={name: j for j, name in enumerate(ours.names)}.__getitem__
        ):
            raise JournalError(
                f"{self.path} has the parameters in the order {list(stored.names)}. Keep that "
                f"order; or {anew}."
            )
        for name in (
            n for n in simulated if stored.choices.get(n) not in (None, ours.choices.get(n))
        ):
            raise JournalError(
                f"{self.path} has only the choices {list(stored.choices[name])} for {name}. To add "
                f"others, {anew}."
            )
        then, now = (
            replace(stored, names=self._translation.names).support_of(simulated),
            ours.support_of(simulated),
        )
        if not same_support(then, now):
            warnings.warn(
                f"{self.path} was begun with the support {then.tolist()}, and the prior now has "
                f"{now.tolist()}. Its evaluations are kept.",
                stacklevel=2,
            )
        self.seed = stored.seed


def read_journal(path: Path) -> tuple[Header, Ledger]:
    """What a journal holds now. It takes no lock and writes nothing, so a run may be under way."""
    path.stat()  # A missing file is an error here, and not an empty journal.
    with _Lines(path).reading() as records:
        header = Header.read(next(records, {}), path)
        ledger = Ledger(len(header.names))
        for record in records:
            ledger.apply(record)
    return header, ledger


def read_as(path: Path, ours: Header, filled: Filler) -> Ledger:
    """The same, as the study with this header needs it."""
    path.stat()
    with _Lines(path).reading() as records:
        translation = _translation(Header.read(next(records, {}), path), ours, path, filled)
        ledger = Ledger(len(ours.names))
        for record in records:
            ledger.apply(translation.inward(record))
    return ledger


def _translation(stored: Header, ours: Header, path: Path, filled: Filler) -> Translation:
    def ignored(columns: Collection[int], others: Collection[int]) -> bool:
        """Older headers name no nuisance parameters. But a study repeats a run at other values."""
        first: dict[bytes, np.ndarray] = {}
        for e in read_journal(path)[1].finished().values():
            if e.outputs and np.isfinite(output := np.concatenate([*e.outputs.values()])).any():
                key = np.delete(e.x, [*columns, *others]).tobytes() + output.tobytes()
                if (first.setdefault(key, e.x) != e.x)[[*columns]].all():
                    return True
        return False

    return Translation(stored, ours, path, filled, ignored)


def protect_journal(path: Path) -> None:
    """Refuses to let a file be written over if it holds a journal, even a damaged one."""
    if path.is_file() and path.stat().st_size:
        with open(path, "rb") as file:
            if _MARK.search(file.read(OPENING).replace(b"\0", b"")):
                raise JournalError(
                    f"{path} holds a study's journal, and writing there would destroy its "
                    "evaluations. Pass another path, or move the journal."
                )


class _Lines:
    """A file of JSON objects that grows at its end. Each is given out once.

    Attributes:
        count: How many have been.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.count, self._last = path, 0, dict[str, object]()
        # How far the file is known to be whole lines of UTF-8: the bytes, the objects, its `TAIL`.
        self._known = 0, 0, b""
        self._text, self._at = "", 0  # What follows that, and where its first unread object is.

    @contextmanager
    def reading(self) -> Iterator[Iterator[Event]]:
        """The new objects. Whatever is wrong with one becomes a `JournalError`."""
        try:
            yield self._unread()
        except JournalError:
            raise
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            fault = f"is damaged at line {self._line()} ({error!r:.120}). Mend or delete that line."
            if isinstance(error, ClashError):
                fault = (
                    f"seems to be two journals joined: at line {self._line()}, {error}. Keep each "
                    "in a file of its own, and take in the other with study.merge(path)."
                )
            elif self.count == 0:
                fault = (
                    "is not a journal, or is damaged at line 1. A journal has one JSON object a "
                    "line, the header first, and no brackets around them. Pass another path."
                )
            raise JournalError(f"{self.path} {fault}") from None

    def append(self, records: Sequence[Event]) -> None:
        """Writes all of them or none. The caller holds the lock, and has read to the end."""
        if self._text:  # It ends in a torn line, or has been saved in another form.
            kept, torn = self._text[: self._at].rstrip(), self._text[self._at :]
            if torn:
                append_to_file(aside := Path(f"{self.path}.torn"), f"{torn}\n".encode())
                warnings.warn(
                    f"Line {self._line()} of {self.path} was cut short, and has been moved to "
                    f"{aside.name}.",
                    stacklevel=2,
                )
            start = self.path.read_bytes()[: self._known[0]]
            replace_file(self.path, start + (kept and f"{kept}\n").encode())
        lines = (json.dumps(record, allow_nan=False, separators=(",", ":")) for record in records)
        append_to_file(self.path, "".join(f"{line}\n" for line in lines).encode())

    def _unread(self) -> Iterator[Event]:
        size, number, tail = self._known
        data = b""
        with suppress(FileNotFoundError), open(self.path, "rb") as file:
            file.seek(size - len(tail))
            if file.read(len(tail)) != tail:  # It has been saved again, so all may have moved.
                size, number, tail = self._known = file.seek(0), 0, b""
            data = file.read()
        self._text, self._at = (text := decoded(data)), 0
        while (record := self._next(text)) is not None:
            if (number := number + 1) == self.count and record[0] != self._last:
                break
            if number > self.count:
                yield record[0]
                self.count, self._last = number, record[0]
            self._at = record[1]
        if number < self.count or record is not None or (self.count and not self.path.exists()):
            raise JournalError(
                f"{self.path} was cut, changed or removed while in use. Open it anew."
            )
        if self._at == len(text) and text[-1:] in ("", "\n") and text.encode() == data:
            self._known, self._text = (size + len(data), number, (tail + data)[-TAIL:]), ""

    def _next(self, text: str) -> tuple[Event, int] | None:
        """The object at `_at`, and its end; `None` at the end of the text, or at a torn line."""
        self._at = word.start() if (word := _WORD.search(text, self._at)) else len(text)
        if self._at == len(text):
            return None
        try:
            record, end = _DECODER.raw_decode(text, self._at)
        except json.JSONDecodeError as error:
            line, start = text[self._at :].rstrip(), f'{{"format":"{FORMAT}","version":{VERSION},'
            # An editor may have given a torn line an end. A first one must be one of our headers.
            unclosed = line.startswith("{") and (
                "}" not in text[error.pos :] or "Unterminated" in error.msg
            )
            cut = len(line.splitlines()) == 1 and (unclosed or not text.endswith("\n"))
            if cut and (self.count or line[: len(start)] == start[: len(line)]):
                return None
            raise ValueError(error.msg) from None
        if (
            self.count
            and record.get("format") == FORMAT
            and (self._known[0] or text[: self._at].strip())
        ):
            raise ClashError("there is a second header")
        # A script that goes through a table gives every line every key, and writes 3 as 3.0.
        return {k: int(v) if k in COUNTS else v for k, v in record.items() if v is not None}, end

    def _line(self) -> int:
        """The number of the line on which the first unread object begins."""
        before = self.path.read_bytes()[: self._known[0]].count(b"\n")
        return before + len(f"{self._text[: self._at]}.".splitlines())
