"""Reads numbers as programs in Fortran, C, R and Python print them."""

from __future__ import annotations

import codecs
import math
import re
from typing import Any

import numpy as np

# Fortran writes D or Q for E, and drops the letter if the exponent has three digits.
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.I)
_THREE_DIGITS = re.compile(r"([+-]?\d*\.\d+)([+-]\d\d\d)")
_JOINED = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # A minus sign may fill a column of fixed width.
_NAN = re.compile(r"[+-]?(nan[qs]?(\(\w*\))?|na|1\.#(ind|[qs]nan)\d*)|\*{2,}", re.I)
_INFINITY = re.compile(r"([+-]?)(inf|infinity|1\.#inf\d*)", re.I)
_HEXADECIMAL = re.compile(r"[+-]?0x[\da-f]+\.?[\da-f]*p[+-]?\d+", re.I)
_COMMA_DECIMALS = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?(\s+[+-]?\d+(,\d+)?(e[+-]?\d+)?)+", re.I)
_COMMENT = re.compile(r"(?:^|(?<=\s))[#!%].*")
_PAIR = re.compile(r"\s*([^\W\d][^=:,;]*?)\s*[=:]\s*([^\s,;]+)[\s,;]*")


class Columns(np.ndarray):
    """An array whose last axis has the names of a header line, by which a study matches it."""

    columns: tuple[str, ...]

    @classmethod
    def of(cls, values: Any, names: list[str]) -> Columns:
        array = np.array(values, dtype=float).view(cls)
        array.columns = tuple(names)
        return array


def encoding_of(content: bytes) -> str:
    """UTF-8, unless the text begins with the mark that Windows gives UTF-16."""
    return "utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8"


def decoded(content: bytes) -> str:
    """A program's output as text."""
    return content.decode(encoding_of(content), errors="replace").removeprefix("\ufeff")


def read_numbers(text: str) -> np.ndarray | dict[str, np.ndarray]:
    """All the numbers in `text`, row by row, with their names if it gives any.

    Names come from a header line, or from lines such as `mean = 0.3`. Comments, titles and lines
    without any number are passed over.

    Raises:
        ValueError: If there are no numbers, or a line could be read in several ways.
    """
    lines = [line.strip() for line in text.replace("\u2212", "-").strip("\x1a").splitlines()]
    above, rows = list[str](), list[list[float]]()
    for number, line in enumerate(lines, 1):
        fields = _fields(_COMMENT.sub("", line))
        found = [_numbers(field) for field in fields]
        if any(fields) and all(found):
            rows.append([value for values in found for value in values])
            if above and (columns := _columns(above[-1])):
                rows[-1] = _under(columns, rows[-1], line)
        elif not rows and not (fields[0] and found[0]):
            above += [line] * any(_fields(line.lstrip("#!% ")))
        elif any(values and field for values, field in zip(found, fields, strict=True)):
            word = fields[found.index([])]
            raise ValueError(f"Line {number} has {word!r:.40} among its numbers: {line!r:.80}.")
    if not rows:
        return _named_lines([_COMMENT.sub("", line) for line in above])
    names = _header(above[-1], len(rows[0])) if above else None
    if names and all(len(row) == len(names) for row in rows):
        return Columns.of(rows if len(rows) > 1 else rows[0], names)
    flat = np.array([value for row in rows for value in row])
    return flat.reshape(()) if len(flat) == 1 else flat


def _fields(line: str) -> list[str]:
    """The parts of a line between commas, semicolons or white space. Two commas enclose ""."""
    line = _bare(line)
    if ";" in line and "." not in line:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)  # Semicolons go with decimal commas.
    elif _COMMA_DECIMALS.fullmatch(line) or (";" in line and re.search(r"\d,\d", line)):
        raise ValueError(f"The commas in {line!r:.80} may be decimal marks. Print points instead.")
    return [field.strip("\"'") for field in re.split(r"\s*[,;]\s*|\s+", line)]


def _bare(line: str) -> str:
    """Without R's count of the elements, the brackets of a list, or separators at its end."""
    line = re.sub(r"^\[\d+\] ", "", line.strip())
    return re.sub(r"^[\[\s]+|[\]\s,;]+$", "", line).replace("], [", ", ")


def _numbers(field: str) -> list[float]:
    """Those that one field stands for; none if it is a word."""
    if not field or _NAN.fullmatch(field):
        return [math.nan]
    if match := _REAL.fullmatch(field) or _THREE_DIGITS.fullmatch(field):
        return [float(f"{match[1]}e{match[2] or 0}")]
    if match := _INFINITY.fullmatch(field):
        return [float(f"{match[1]}inf")]
    if _HEXADECIMAL.fullmatch(field):
        return [float.fromhex(field)]
    if match := re.fullmatch(r"(\d{1,6})\*(.+)", field):  # Fortran's 3*0.0.
        return _numbers(match[2]) * int(match[1])
    parts = _JOINED.split(field)
    found = [_numbers(part) for part in parts] if len(parts) > 1 else [[]]
    return [value for values in found for value in values] if all(found) else []


def _header(line: str, count: int) -> list[str] | None:
    """The `count` names in this line, if it has that many."""
    options = _split(line, r"\s*[,;\t]\s*"), _split(line, r"\s+")
    return next((names for names in options if len(names) == count), None)


def _split(header: str, separator: str) -> list[str]:
    names = re.split(separator, header.lstrip("#!% ").rstrip(",; \t"))
    return [name.strip("\"' ") for name in names]


def _columns(line: str) -> list[str]:
    """The names in a line that is surely a header: single words between commas or semicolons."""
    names = _split(line, r"\s*[,;]\s*")
    return names if len(names) > 1 and not any(" " in name for name in names) else []


def _under(names: list[str], row: list[float], line: str) -> list[float]:
    """A row with a number for each name. Empty fields at its end are NaN."""
    empty = len(line) - len(line.rstrip(",;"))
    if not len(row) <= len(names) <= len(row) + empty:
        raise ValueError(f"The line {line!r:.80} has {len(row)} numbers under {len(names)} names.")
    return row + [math.nan] * (len(names) - len(row))


def _named_lines(lines: list[str]) -> np.ndarray | dict[str, np.ndarray]:
    """From lines such as `mean = 0.3`, `a: 1, b: 2` and `lags 0.9 0.8`."""
    entries: dict[str, list[float]] = {}
    for line in lines:
        for name, values in _entries(line):
            if entries.setdefault(name, values) is not values:
                raise ValueError(f"It gives {name!r} more than once.")
    if not entries:
        raise ValueError("It has no line of numbers.")
    if all(len(values) == 1 for values in entries.values()):
        return Columns.of([value for (value,) in entries.values()], list(entries))
    return {name: np.squeeze(values) for name, values in entries.items()}


def _entries(line: str) -> list[tuple[str, list[float]]]:
    line = re.sub(r"[\"'{}]", "", line).strip()
    pairs = [(name, _numbers(value)) for name, value in _PAIR.findall(line)]
    if not _PAIR.sub("", line) and all(values for _, values in pairs):
        return pairs
    name, *rest = re.split(
        r"\s*[=:]\s*" if re.search("[=:]", line) else r"[\s,;]+", line, maxsplit=1
    )
    found = [_numbers(field) for field in _fields(rest[0])] if rest and rest[0] else [[]]
    return [(name, [value for values in found for value in values])] if all(found) else []
