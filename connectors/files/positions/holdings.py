"""A table's rows as `Positions`."""

import csv
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import TOTAL, Positions
from stalewatch.core.state import Array
from stalewatch.core.text import printable, some

from ..cells.formulas import unguarded
from ..options import ReadOptions
from ..small_table import as_western, read_once, read_symbol
from ..support.problems import quoted
from ..unpack.frames import is_frame
from .amounts import read_amounts, signed, signed_as_quantities
from .cells import Cells
from .columns import book_column, owner_columns, side_column, symbol_and_amount
from .formats import SIZE_LIMIT, file_cells, frame_cells
from .records import record_cells
from .times import Stamps, has_two_times, read_times

UNASSIGNED = "unassigned"
"""The book of a row that names none, where others do."""

_PERCENT_SLACK = 5  # weights that add up to within this of 100 are likely percentages
_RESTATED = 0.1  # of the rows
_TOTALS = ("total", "totals", "grand total")


def read_positions(path: str | Path | Any, timezone: str | None = None) -> Positions:
    """Read a file or a data frame with `symbol`, and `quantity`, `weight` or `value`.

    `book`, `multiplier`, `side` and `ts` are optional. `timezone` is that of times that state
    none. What a replay would print as notes comes as a `UserWarning`.
    """
    holdings = open_positions(path, ReadOptions(timezone=timezone))
    positions = holdings.positions(timezone)
    if holdings.notes:
        warnings.warn("\n".join(holdings.notes), stacklevel=2)
    return positions


def parse_positions(data: bytes, name: str, timezone: str | None) -> Positions:
    """The bytes of the file `name`, which may hold no position."""
    with _errors_of(label := f"positions file {name}"):
        holdings = Holdings(label, file_cells(data, None), ReadOptions(timezone=timezone))
    return holdings.positions(timezone)


def rows_of_records(records: Sequence[dict[str, Any]], timezone: str | None) -> Positions:
    """Decoded JSON objects. A time under any of its names counts; with none, lots add up."""
    with _errors_of("positions"):
        options = ReadOptions(timezone=timezone)
        holdings = Holdings("positions", record_cells(records), options, are_updates=True)
    return holdings.positions(timezone)


def open_positions(given: Any, options: ReadOptions) -> "Holdings":
    """A file or a data frame. `options` are the bars', and settle only what it leaves open."""
    if not is_frame(given) and not isinstance(given, str | os.PathLike):
        raise StalewatchError(
            f"cannot read positions from a {type(given).__name__}: give a file or a data frame"
        )
    label = "the frame of positions" if is_frame(given) else f"positions file {given}"
    with _errors_of(label):
        if is_frame(given):
            cells = frame_cells(given)
        else:
            cells = file_cells(read_once(Path(given), SIZE_LIMIT), options.encoding)
        holdings = Holdings(label, cells, options)
        holdings.require_some()
    return holdings


class Holdings:
    """Rows that are read and checked, but for the zone of their times, which the bars may give."""

    def __init__(
        self, label: str, cells: Cells, options: ReadOptions, *, are_updates: bool = False
    ) -> None:
        self.label, self._cells = label, cells
        symbol_at, amount_at, self._unit = symbol_and_amount(cells)
        self._symbols, symbols = _numbered(*_symbols(cells, symbol_at))
        self._books, self._book_numbers = _numbered(*_books(cells))
        self._holdings = self._book_numbers * len(symbols) + symbols
        self._amounts, self._multipliers = read_amounts(
            cells, amount_at, self._unit, symbol_at, options.decimal
        )
        self._side_at = side_column(cells, (symbol_at, amount_at))
        if self._side_at is not None:
            self._amounts = signed(cells, self._amounts, self._side_at)
        self._amounts = signed_as_quantities(cells, self._amounts, self._unit)
        self._stamps: Stamps | None = None
        with self._times_needed():
            self._stamps = read_times(cells, self._holdings, options, are_updates=are_updates)

    @property
    def needs_zone(self) -> bool:
        return self._stamps is not None and not self._stamps.in_utc.all()

    @property
    def notes(self) -> list[str]:
        return [printable(f"{self.label}: {note}") for note in dict.fromkeys(self._cells.notes)]

    def require_some(self) -> None:
        if self._stamps is None and not _sums(self._holdings, self._amounts).any():
            raise StalewatchError(
                f"there are no positions; give some symbol a non-zero {self._unit}"
            )

    def positions(self, timezone: str | None) -> Positions:
        ts = None
        with _errors_of(self.label):
            with self._times_needed():
                ts = self._stamps and self._stamps.placed(self._cells, timezone)
            positions = Positions.from_rows(
                self._symbols,
                self._amounts,
                self._unit,
                books=self._books,
                multipliers=self._multipliers,
                ts=ts,
            )
            if self._unit == "weight":
                self._refuse_percentages(positions, ts)
        if ts is not None:
            self._note_replaced_rows(ts)
            self._note_snapshots(ts)
        return positions

    @contextmanager
    def _times_needed(self) -> Iterator[None]:
        """A lenient file with one time for each holding makes sense without them."""
        try:
            yield
        except StalewatchError as error:
            if not self._cells.lenient or has_two_times(self._cells, self._holdings):
                raise
            self._stamps = None
            self._cells.notes.append(f"its times are not used, so it is held throughout ({error})")

    def _refuse_percentages(self, positions: Positions, ts: Array | None) -> None:
        sets = [positions.amounts]
        if not self._cells.lenient or (
            ts is not None and has_two_times(self._cells, self._holdings)
        ):
            is_first = (
                np.full(len(self._amounts), True) if ts is None else ts == ts.min(initial=2**63 - 1)
            )
            books = self._book_numbers[is_first]
            sets += [self._amounts[is_first][books == book] for book in np.unique(books)]
        totals = [total for weights in sets for total in (weights.sum(), np.abs(weights).sum())]
        if any(abs(total - 100) <= _PERCENT_SLACK for total in totals):
            raise StalewatchError(
                "the weights add up to about 100; if they are percentages, call the column "
                "weight (%)"
            )

    def _note_replaced_rows(self, ts: Array) -> None:
        cells, order = self._cells, np.lexsort((ts, self._holdings))
        replaced = order[:-1][(np.diff(ts[order]) == 0) & (np.diff(self._holdings[order]) == 0)]
        if len(replaced):
            cells.notes.append(
                f"rows replaced by a later one of the same holding and time: {len(replaced):,}, "
                f"from {cells.unit} {cells.lines[replaced.min()]}"
            )
        sides = () if self._side_at is None else cells.distinct(self._side_at)[0]
        if {"buy", "sell", "b"} & set(map(str.casefold, sides)):
            cells.notes.append("each buy or sell is read as the whole holding, not as a trade")

    def _note_snapshots(self, ts: Array) -> None:
        """Rows that restate a holding are a sign of them. Their writer means the rest as closed."""
        order = np.lexsort((ts, self._holdings))
        is_last = np.diff(self._holdings[order], append=-1) != 0
        restated = ~is_last[:-1] & (np.diff(self._amounts[order]) == 0)
        last = order[is_last]
        left_out = last[(ts[last] < ts.max(initial=0)) & (self._amounts[last] != 0)]
        if len(left_out) and restated.sum() > _RESTATED * len(ts):
            names = some(list(dict.fromkeys(self._symbols[row] for row in left_out)))
            self._cells.notes.append(
                f"what later times leave out is still held: {names}; to close one, give it 0"
            )


@contextmanager
def _errors_of(label: str) -> Iterator[None]:
    try:
        yield
    except (StalewatchError, csv.Error) as error:
        raise StalewatchError(f"{label}: {error}") from None


def _symbols(cells: Cells, column: int) -> tuple[list[str], Array]:
    texts, index = cells.distinct(column)
    lines = cells.lines[np.unique(index, return_index=True)[1]].tolist()
    if not cells.lenient:
        texts = [re.sub(r'^="(.*)"$', r"\1", text).strip("\u200b") for text in texts]  # as in bars
    names = [read_symbol(text, line, cells.unit) for text, line in zip(texts, lines, strict=True)]
    is_total = np.array([name.casefold() in _TOTALS for name in names], dtype=bool)[index]
    is_total[:-1] &= not cells.lenient
    cells.refuse(is_total, " looks like a total, not a position; remove it")
    return names, index


def book_name(cell: str) -> str:
    return unguarded(printable(unicodedata.normalize("NFC", as_western(cell))))


def _books(cells: Cells) -> tuple[list[str], Array]:
    column = book_column(cells)
    for at in owner_columns(cells)[:1] if column is None else ():
        if len(cells.distinct(at)[0]) > 1:
            title = quoted(cells.header[at])
            cells.notes.append(f"all rows are one book; to part them by {title}, call that book")
    texts, index = ([], None) if column is None else cells.distinct(column)
    names = list(map(book_name, texts))
    if index is None or {name.casefold() for name in names} <= {"", TOTAL}:
        return [""], np.zeros(len(cells.lines), dtype=np.int64)
    for at, name in enumerate(names):
        if name.casefold() == TOTAL:
            line = cells.lines[np.argmax(index == at)]
            cells.doubt(
                f"{cells.unit} {line} is in a book called {name}, which is added to the others",
                "remove its rows if they are sums, or rename it",
            )
    return [{"": UNASSIGNED, TOTAL: f"{TOTAL} (book)"}.get(name, name) for name in names], index


def _numbered(names: list[str], index: Array) -> tuple[list[str], Array]:
    """Each row's name, and a number for it that two spellings of one name share."""
    numbers: dict[str, int] = {}
    codes = np.array([numbers.setdefault(name, len(numbers)) for name in names], dtype=np.int64)
    return np.array(names, dtype=object)[index].tolist(), codes[index]


def _sums(groups: Array, amounts: Array) -> Array:
    return np.bincount(np.unique(groups, return_inverse=True)[1], amounts)
