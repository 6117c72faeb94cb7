"""Reads what a program printed as JSON, a table, named lines or bare numbers, or refuses it."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

# Fortran writes D or Q for E, and drops the letter if the exponent has three digits.
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.I)
_LONG_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_NAN = re.compile(r"|[+-]?(nan[qs]?(\(\w*\))?|na|1\.#(ind|[qs]nan)\d*)|\*{2,}", re.I)
_INFINITY = re.compile(r"([+-]?)(inf|infinity|1\.#inf\d*)", re.I)
_COMMENT = re.compile(r"(?:^|(?<=\s))[#!%].*")
_REMARK = re.compile(r"\b(warning|note|info|status|message|version|seed|threads)\b", re.I)
_UNITS = re.compile(r"([\s,;]*(\([^()\d][^()]*\)|\[[^\[\]\d.+-][^\[\]]*\]))+")
_CLOCK = re.compile(r"\b\d\d(:\d\d)+\b")
_PAIR = re.compile(r"\s*([^\W\d][^=:,;]*?)\s*[=:]\s*([^\s,;]+)[\s,;]*")


class Numbers(np.ndarray):
    """A program's numbers, with `columns` if it named the last axis, and a `remark` for errors."""

    @classmethod
    def of(cls, values: Any, columns: list[str] | None = None, remark: str = "") -> Numbers:
        array = np.array(values, dtype=float).view(cls)
        vars(array).update({"remark": remark} | ({"columns": tuple(columns)} if columns else {}))
        return array

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return array[()] if array.ndim == 0 else array  # What is computed from it is plain.

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return Numbers.of, (np.asarray(self), vars(self).get("columns"))

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def read_numbers(text: str) -> Numbers | dict[str, Any]:
    """The numbers in `text`, with their names if it gives any.

    It may be JSON, in which `null` is NaN; a table, perhaps with a rule or bracketed units under
    its header; named lines, as `a = 1`, `a: 1, b: 2` or `lags 0.9 0.8`; or bare numbers, which are
    read row by row. `NA`, a row of stars and an empty cell are NaN. Comments after `#`, `!` or `%`
    are passed over, and so are titles and lines under names such as `warning` or `seed`.

    Raises:
        ValueError: If there are none, or if a line could be read in several ways.
    """
    remark = (
        f" The program gave {text!r:.300}. A decimal comma, or a banner of stars, is read as more "
        "numbers. To read it in another way, pass parse=."
    )
    text, found = text.replace("\u2212", "-"), None
    if text.lstrip().startswith(("{", "[")):
        with suppress(json.JSONDecodeError):
            found = _from_json(json.loads(text, object_pairs_hook=_once_each))
    found = _from_lines(text) if found is None else found
    if not isinstance(found, dict):
        return Numbers.of(found[0], found[1], remark)
    # An entry that is no number is a fault only if it is wanted, or could be the result.
    found = {k: v for k, v in found.items() if not _REMARK.fullmatch(k)}
    unread = [value for value in found.values() if isinstance(value, str)]
    if len(found) == len(unread):
        raise ValueError(
            f"It has no line of numbers{f', but {unread[0]!r:.80}' if unread else ''}."
        )
    if unread and len(found) == len(unread) + 1 and dict not in map(type, found.values()):
        raise ValueError(f"The result may be in {unread[0]!r:.80}.")
    if all(isinstance(value, np.ndarray) and value.ndim == 0 for value in found.values()):
        return Numbers.of(list(found.values()), list(found), remark)
    return found


def numbers(cell: str) -> list[float]:
    """Those that one cell stands for, as Fortran, C, R and Python print them; none for a word."""
    if _NAN.fullmatch(cell):
        return [math.nan]
    if match := _REAL.fullmatch(cell) or _LONG_EXPONENT.fullmatch(cell):
        return [float(f"{match[1]}e{match[2] or 0}")]
    if match := _INFINITY.fullmatch(cell):
        return [float(f"{match[1]}inf")]
    if match := re.fullmatch(r"(\d{1,6})\*(.+)", cell):  # Fortran's 3*0.0.
        return numbers(match[2]) * int(match[1])
    parts = re.split(r"(?<=\d)(?=-\d*\.\d)", cell)  # A minus sign may fill a column of fixed width.
    return _joined([numbers(part) for part in parts]) if len(parts) > 1 else []


def _joined(found: list[list[float]]) -> list[float]:
    return [value for values in found for value in values] if all(found) else []


def _cells(line: str) -> list[str]:
    """Less R's count of the elements, the brackets of a list, and separators at the end."""
    line = re.sub(r"^\[\d+\] |^[\[\s]+|[\]\s,;]+$", "", line.strip())
    if ";" in line and "." not in line:  # Semicolons go with decimal commas.
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return [cell.strip("\"'") for cell in re.split(r"\s*[,;]\s*|\s+", line)]


def _row(line: str) -> list[float]:
    """The numbers of a line that holds nothing else; none if it does."""
    row = _joined([numbers(cell) for cell in _cells(line)]) if any(_cells(line)) else []
    other_separator = ";" in line if "." in line else re.search(r"\d\s+[+-]?\d", line)
    if row and other_separator and re.search(r"\d,\d", line):
        raise ValueError(f"The commas in {line!r:.80} may be decimal marks. Print points instead.")
    return row


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError(f"It gives {max(names, key=names.count)!r} more than once.")
    return entries


def _from_json(value: Any) -> Any:
    """A dict, or the values and no names."""

    def flat(value: Any) -> list[float]:
        if isinstance(value, list):
            return _joined([flat(item) for item in value])
        return numbers("" if value is None else str(value))

    def part(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: part(item) for name, item in value.items()}
        if not (values := flat(value)):
            return json.dumps(value)
        with suppress(ValueError):  # Rows of unequal lengths stay end to end.
            return np.reshape(values, np.shape(value)).squeeze()
        return np.array(values)

    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = {name: [record.get(name) for record in value] for name in value[0]}
    if isinstance(value, dict):
        return part(value)
    return (np.squeeze(flat(value)), None) if flat(value) else {"": json.dumps(value)}


def _from_lines(text: str) -> Any:
    """A dict, or the values and any names of their columns."""
    rows, named = list[tuple[str, list[float]]](), list[tuple[str, Any]]()
    above, below = list[str](), list[str]()  # Lines of words, before the first number and after.
    for whole in map(str.strip, text.splitlines()):
        line = _COMMENT.sub("", whole).strip()
        plain = _CLOCK.sub("", line)
        remark, sign = _REMARK.search(plain), re.search(r"[=:]\s*\S", plain)
        if not re.search(r"[^\W_]|\*\*", whole) or _UNITS.fullmatch(line):
            continue
        if row := _row(line):
            rows.append((line, row))
        elif (
            remark
            and (sign or re.search(r"\s\d", plain))
            and not re.search(r"\d", plain[: remark.start()])
        ):
            continue
        elif entries := _entries(plain, line):
            named, stray = named + entries, line
        elif line or not (rows or named):  # A comment may be the header.
            (below if rows or named else above).append(line or whole)
    if not rows:
        # Among lines such as `fit -7.5`, the line `fit diverged` is one more.
        doubts = [line for line in below + above[-1:] * (len(named) == 1) if len(_cells(line)) == 2]
        signed = re.search(r"[=:]", text) or any(_cells(line)[-1] == "value" for line in doubts)
        return _once_each(named + [(_cells(line)[0], line) for line in doubts if not signed])
    if named:
        raise ValueError(
            f"The line {stray!r:.80} may be a row or the result, beside {rows[0][0]!r:.80}."
        )
    return _table(rows, above, below)


def _entries(plain: str, line: str) -> list[tuple[str, Any]]:
    """The names in a line, each with its numbers, or with the line if it has other text."""
    plain = re.sub(r"[\"'{}]", "", plain).strip()
    pairs = [(name, numbers(value)) for name, value in _PAIR.findall(plain)]
    if pairs and not _PAIR.sub("", plain) and all(values for _, values in pairs):
        return [(name, np.squeeze(values)) for name, values in pairs]
    signed = re.fullmatch(r"([^=:]*\w)\s*[=:]\s*(\S.*)", plain)
    name, *rest = signed.groups() if signed else re.split(r"\s*[,;]\s*|\s+", plain, maxsplit=1)
    if rest and (signed or not numbers(name)) and (row := _row(rest[0])):
        return [(name, np.squeeze(row))]
    # A title may have a whole number within it, but a result ends a line, or has decimals.
    cells = [cell for cell in _cells(plain) if cell]
    ends = [cell for cell in cells[:1] + cells[-1:] if numbers(cell) and re.search(r"\d", cell)]
    return [(name, line)] if signed or ends or any("." in c and numbers(c) for c in cells) else []


def _table(rows: list[tuple[str, list[float]]], above: list[str], below: list[str]) -> Any:
    """The rows, under the last line of words that has a name for each column."""

    def names(line: str, separator: str) -> list[str]:
        return [x.strip("\"' ") for x in re.split(separator, line.lstrip("#!% ").rstrip(",;"))]

    separator = r"\s*[,;\t]\s*" if "\t" in rows[0][0] else r"\s*[,;]\s*"
    last, table = names(above[-1], separator) if above else [], [row for _, row in rows]
    if len(last) > 1 and not any(" " in name for name in last):
        for line, row in rows:  # An empty last cell is NaN.
            if not len(row) <= len(last) <= len(row) + len(line) - len(line.rstrip(",;")):
                raise ValueError(f"{line!r:.80} has {len(row)} numbers under {len(last)} names.")
        table = [row + [math.nan] * (len(last) - len(row)) for row in table]
    width, headers = len(table[0]), dict[str, list[str]]()
    for line in above:
        for found in names(line, r"\s+"), names(line, separator):
            headers |= {line: found} if len(found) == width else {}
    for line in below:
        could_be_row = len(_cells(line)) == width and (width > 1 or len(rows) > 1)
        if line not in headers and (could_be_row or line.endswith(":")):
            raise ValueError(f"The line {line!r:.80} may be a row, or the name of one.")
    if sum(bool(re.search(r"\S[,;]\S", line)) for line in [*headers][-2:]) == 2:
        raise ValueError("The header may be {!r:.80}, or else {!r:.80}.".format(*[*headers][-2:]))
    if headers and width > 1 and all(len(row) == width for row in table):
        return table if len(table) > 1 else table[0], [*headers.values()][-1]
    return np.concatenate(table).squeeze(), None
