"""Bytes as text, and writes that survive a loss of power."""

import io
import math
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

import charset_normalizer

# In order of preference: numbers say too little of their language. The last reads any bytes.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def encoding_of(data: bytes) -> str:
    """The encoding of a text, whichever editor or program saved it."""
    matches = charset_normalizer.from_bytes(data, threshold=math.inf, cp_isolation=ENCODINGS)
    return min((name for m in matches for name in m.could_be_from_charset), key=ENCODINGS.index)


def decoded(data: bytes) -> str:
    """The text, less any byte order marks."""
    return data.decode(encoding_of(data)).replace("\ufeff", "")


def write_synced(file: io.FileIO, data: bytes) -> None:
    """Returns once all of `data` is on the disk."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
    os.fsync(file.fileno())


def append_to_file(path: Path, data: bytes) -> None:
    """Writes all of `data` or none."""
    with open(path, "ab", buffering=0) as file:
        size = file.tell()
        try:
            write_synced(file, data)
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise
    if size == 0:
        _sync_folder(path.parent)


def replace_file(path: Path, data: bytes) -> None:
    """Replaces the file in one step, so a failure leaves any old one whole."""
    path = path.resolve()  # A link stays a link.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        with open(draft, "xb", buffering=0) as file:
            write_synced(file, data)
        with suppress(OSError):
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Makes a new file's name durable, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
