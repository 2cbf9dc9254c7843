"""A limits file: a small table with a row for each book, and a column for each limit."""

import csv
import re
from pathlib import Path

from stalewatch.core.alerts.detectors.limit import EVERY_BOOK, LIMITS, checked_limits
from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import TOTAL

from ..small_table import (
    decoded,
    find_table,
    in_memory,
    is_comment,
    plain_name,
    read_once,
    unpacked,
)
from .amounts import read_number
from .holdings import book_name

_SIZE_LIMIT = 1 << 20
_REMARK, _NUMBER = "remark", re.compile(r"\W*([A-Z]{3})?\W*\d")
_NAMES = {plain_name(name): name for name in ("book", *LIMITS)} | {
    "var": "value_at_risk",
    "hidden p l": "hidden_pnl",
}


def read_limits(path: Path) -> dict[str, dict[str, float]]:
    """An empty cell sets no limit. With no `book` column, the one row is for the total."""
    try:
        return checked_limits(_parse(path))
    except (StalewatchError, csv.Error) as error:
        raise StalewatchError(f"limits file {path}: {error}") from None


def _parse(path: Path) -> dict[str, dict[str, float]]:
    text = decoded(unpacked(in_memory(read_once(path, _SIZE_LIMIT)), _SIZE_LIMIT))
    table = find_table(text, lambda cells: _NAMES.keys() & map(plain_name, cells))
    if not table:
        raise StalewatchError(f"it has no header; start it with book,{','.join(LIMITS)}")
    rows = [row for row in table.rows if not is_comment(row[1])]
    names = [_NAMES.get(plain_name(title), "") for title in table.header]
    for at, (title, name) in enumerate(zip(table.header, names, strict=True)):
        # A misspelt limit that was passed over would never raise an alert.
        has_number = any(_NUMBER.match(cell) for _, cells in rows for cell in cells[at : at + 1])
        if title and not name and "book" in names and not has_number:
            names[at] = _REMARK
        elif title and (not name or names.count(name) > 1):
            raise StalewatchError(
                f"cannot use the column {title!r}; name each column once, as one of book, "
                + ", ".join(LIMITS)
            )
    in_percent = {name for title, name in zip(table.header, names, strict=True) if "%" in title}
    limits: dict[str, dict[str, float]] = {}
    for line, cells in rows:
        given = dict(zip(names, cells, strict=False))
        given.pop(_REMARK, None)
        if any(cells[len(names) :]) or given.pop("", ""):
            raise StalewatchError(
                f"line {line} has more cells than the header; write no comma in a number"
            )
        if not (book := given.pop("book", TOTAL)):
            raise StalewatchError(f"line {line} names no book; write one, {TOTAL} or {EVERY_BOOK}")
        book = TOTAL if book.casefold() == TOTAL else book_name(book)
        if book in limits:
            raise StalewatchError(f"line {line} is the second for {book!r}; give a book one row")
        limits[book] = {
            name: _limit(cell.rstrip("%") + "%" if name in in_percent else cell, line)
            for name, cell in given.items()
            if cell
        }
    if not any(limits.values()):
        raise StalewatchError(f"it sets no limit; add a row such as {TOTAL},50000")
    return {book: own for book, own in limits.items() if own}


def _limit(cell: str, line: int) -> float:
    readings = {read_number(cell, mark) for mark in ".,"} - {None}
    if len(readings) != 1:
        fix = (
            "write it with no thousands mark" if readings else "write a number such as 50000 or 20%"
        )
        raise StalewatchError(f"line {line}: cannot read the limit {cell[:40]!r}; {fix}")
    return float(readings.pop() or 0)
