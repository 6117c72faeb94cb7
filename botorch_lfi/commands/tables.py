"""Reads a CSV file by the names in its header, as scripts, pandas, R and spreadsheets write it."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from unicodedata import normalize

from ..run.printed import numbers

_MISSING = re.compile(r"#(n/a|num!|div/0!|value!)|n/a|<na>|null|none|missing", re.I)
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(e[+-]?\d+)?", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # Its mark may be one for thousands.


@dataclass(frozen=True)
class Row:
    """One row of a table.

    Attributes:
        line: Its number in the file.
        cells: By the names that were asked for.
        fault: Why it cannot be used, or "".
        unended: Whether the file stops with no line end after it, so that it may be cut short.
        marks: The decimal marks that the file clearly uses.
    """

    line: int
    cells: dict[str, str]
    fault: str
    unended: bool
    marks: frozenset[str]

    def text(self, name: str) -> str:
        """Empty if it has no such cell."""
        return self.cells.get(name, "").strip()

    def number(self, name: str) -> float:
        """NaN for an empty cell, and for the usual words for a missing value."""
        text = self.text(name).replace("\u2212", "-")
        if (grouped := _GROUPED.fullmatch(text)) and (self.marks or {"."}) != {grouped[1]}:
            raise ValueError(
                f"{name!r} is {text!r}, whose mark may be for decimals or for thousands. Write "
                "every number with a decimal point, and with no mark for thousands."
            )
        found = [math.nan] if _MISSING.fullmatch(text) else numbers(text.replace(",", "."))
        if len(found) != 1:
            raise ValueError(f"{name!r} is {text!r:.40}. Write a plain number, as 1234.5, or nan.")
        return found[0]


def read_rows(
    text: str, names: Sequence[str], is_header: Callable[[Collection[str]], bool]
) -> list[Row] | None:
    """The rows below the first header, or `None` if there is none.

    Titles, comments and empty rows are passed over. A later header, as in files that were joined,
    holds for the rows below it. Case and spacing count only where they tell two names apart.
    """
    folds: dict[str, list[str]] = {}
    for name in names:
        folds.setdefault(_folded(name), []).append(name)

    def header_of(cells: Sequence[str]) -> list[str | None] | None:
        cells = [cell.strip().removeprefix("# ") for cell in cells[cells[:1] == ["#"] :]]
        alike = [(cell, folds.get(_folded(cell), [])) for cell in map(_unguarded, cells)]
        found = [cell if cell in own else own[0] if len(own) == 1 else None for cell, own in alike]
        return found if is_header({name for name in found if name}) else None

    lines = io.StringIO(text.rstrip("\0\x1a"), newline=None).readlines()
    for start, line in enumerate(lines):
        for delimiter in ",;\t| ":
            with suppress(csv.Error):  # With the wrong delimiter, a long line is too long a cell.
                if header_of(
                    next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ):
                    return list(_rows(lines, start, delimiter, header_of))
    return None


def written(rows: Iterable[Sequence[object]]) -> str:
    """The text of a CSV file. What a spreadsheet would take for a formula gets an apostrophe."""

    def guarded(text: str) -> str:
        return f"'{text}" if re.match(r"'*[=+\-@]", text) and not numbers(text) else text

    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [guarded(str(cell)) for cell in row] for row in rows
    )
    return text.getvalue()


def _rows(
    lines: list[str],
    start: int,
    delimiter: str,
    header_of: Callable[[list[str]], list[str | None] | None],
) -> Iterator[Row]:
    body = [
        lines[start],
        *("\n" if re.match(r"\s*#(\s|$)", line) else line for line in lines[start + 1 :]),
    ]
    reader, records = csv.reader(body, delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            records.append((start + reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"It is no CSV file: {error}.") from None
    clear = (c.strip() for _, cells in records for c in cells if not _GROUPED.fullmatch(c.strip()))
    marks, header = frozenset(m[1] for m in map(_DECIMAL.fullmatch, clear) if m), list[str | None]()
    for line, cells in records:
        if found := header_of(cells):
            header, named = found, [name for name in found if name]
            if len(set(named)) < len(named):
                raise ValueError(f"The header has {max(named, key=named.count)!r} twice. Keep one.")
        elif any(map(str.strip, cells)):
            unended, fault = line == len(lines) and not lines[-1].endswith("\n"), ""
            if any(map(str.strip, cells[len(header) :])):
                fault = (
                    f"It has {len(cells)} cells under {len(header)} names. Name every column, and "
                    "put quotes round a cell that holds a separator."
                )
            elif (unended and len(cells) < len(header)) or cells[-1].endswith("\n"):
                fault = "It is cut short, or a quote is left open. Tell it again once it is whole."
            own = {name: _unguarded(c) for name, c in zip(header, cells, strict=False) if name}
            yield Row(line, own, fault, unended, marks)


def _unguarded(cell: str) -> str:
    return re.sub(r"^'(?='*[=+\-@])", "", cell)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+(?=\w)", "", normalize("NFKC", name).strip().casefold())
