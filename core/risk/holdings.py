"""What every book holds on one bar, as matrices: a figure for all books is then one product."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..covariance.matrix import Covariance
from ..grid.bars import BarTime
from ..positions import ALWAYS, Positions
from ..state import Array

_DENSE = 0.1  # of the entries: from here on a plain product is the faster
_LARGE = 100_000  # entries: from here on, products take most of the time


class Lines(NamedTuple):
    """The open positions by book. Book 0 is the total, in which each symbol is netted."""

    bounds: Array
    """Where each book's lines start, and the last one's end."""
    books: Array
    symbols: Array
    rows: Array
    """In the market's arrays. -1 where a symbol is not in the feed."""
    names: dict[int, tuple[str, ...]]
    """`symbols` by book, once asked for: tables convert a tuple only when it is another."""

    def of(self, book: int) -> slice:
        return slice(self.bounds[book], self.bounds[book + 1])

    def symbols_of(self, book: int) -> tuple[str, ...]:
        if book not in self.names:
            self.names[book] = tuple(self.symbols[self.of(book)].tolist())
        return self.names[book]


class Holdings:
    """Follows a history of positions. It stores nothing, as any bar can be looked up again."""

    def __init__(self, positions: Positions) -> None:
        self.positions = positions
        self._applied = 0
        self._units = np.zeros(len(positions._keys))
        self._open = np.zeros(len(positions._keys), bool)
        self._late: tuple[Array, Array] = (np.zeros(0, int), np.zeros(0))
        self._market: tuple[object, int, list[str]] = (None, 0, [])
        self._changed = self._reshaped = True

    def advance(self, time: BarTime) -> None:
        """To the end of the bar. The move over a break belongs to what was held before the open."""
        ts = self.positions._rows.ts
        if self._applied < len(ts) and ts[self._applied] < time.start + time.interval:
            early, late = ts.searchsorted(
                [time.start + (not time.after_break), time.start + time.interval]
            )
            self._apply(early)
            slots = np.unique(self.positions._slots[self._applied : late])
            before = self._units[slots]
            self._apply(late)
            self._late = slots, self._units[slots] - before
        elif len(self._late[0]):
            self._late = np.zeros(0, int), np.zeros(0)

    def new_books(self, known: list[str]) -> Iterator[str]:
        if self._reshaped or known != self._market[2]:
            codes = np.r_[self.positions._book_codes[self._open], self._late_books()]
            for code in np.flatnonzero(np.bincount(codes)):
                if (name := self.positions._books[code]) and name not in known:
                    yield name

    def lay_out(self, symbols: tuple[str, ...], priced: Array, books: list[str]) -> None:
        """Against the market's `symbols`, with a row for each of `books`."""
        market = symbols, int(np.count_nonzero(priced)), books
        if symbols is not self._market[0] or market[1:] != self._market[1:]:
            self._locate(symbols, priced, books)
            self._market, self._reshaped = market, True
        if self._reshaped:
            self._shape(len(books))
        if self._changed or self._reshaped:
            self._fill()
        self._changed = self._reshaped = False

    def net(self, per_unit: Array) -> Array:
        """Each book's sum of units times `per_unit`, which has a row for each of `columns`."""
        return self._signed @ per_unit

    def rough_net(self, per_unit: Array) -> Array:
        """`net`, to six digits, which is quicker for many books."""
        return (self._rough @ per_unit.astype(self._rough.dtype, copy=False)).astype(float)

    def gross(self, per_unit: Array) -> Array:
        return self._unsigned @ per_unit

    def squares(self, per_unit: Array) -> Array:
        return self._squared @ per_unit

    def earned(self, moves: Array) -> Array:
        """What the holdings at the bar's start made, of `moves` by market row."""
        earned, (slots, bought) = self.net(moves[self.columns]), self._late
        if len(slots):
            rows = self._row_of_code[self.positions._symbol_codes[slots]]
            missed = moves[rows[rows >= 0]] * bought[rows >= 0]
            books = self._row_of_book[self._late_books()][rows >= 0]
            earned[0] -= missed.sum()
            np.subtract.at(earned, books[books > 0], missed[books > 0])
        return earned

    def variance(
        self, matrix: Covariance, price: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        """Each book's, and its exposure to each factor. `price` is that of a unit, by column."""
        net = self.rough_net if rough else self.net
        factors = net(matrix.loadings[self.columns] * price[:, None])
        variance = np.einsum("br,br->b", factors, factors)
        if matrix.specific.any():
            variance += self.squares(matrix.specific[self.columns] * price**2)
        if matrix.residual is not None and len(price):
            scale = sparse.diags_array(price)
            residual = scale @ matrix.residual[self.columns][:, self.columns] @ scale
            variance += ((self._signed @ residual) * self._signed).sum(axis=1)
        return np.maximum(variance, 0), factors

    def _late_books(self) -> Array:
        return self.positions._book_codes[self._late[0]]

    def _apply(self, until: int) -> None:
        if until > self._applied:
            rows, due = self.positions._rows, slice(self._applied, until)
            slots = self.positions._slots[due]
            was_open = self._open[slots]
            self._units[slots] = rows.amounts[due] * rows.multipliers[due]  # the last row wins
            self._open[slots] = (rows.amounts[due] != 0) | (rows.ts[due] == ALWAYS)
            self._reshaped |= bool((self._open[slots] != was_open).any())
            self._applied, self._changed = until, True

    def _locate(self, symbols: tuple[str, ...], priced: Array, books: list[str]) -> None:
        row_of = {symbol: row for row, symbol in enumerate(symbols) if priced[row]}
        self._names = np.array(self.positions.symbols, object)
        self._row_of_code = _looked_up(self.positions.symbols, row_of, -1)
        row_of = {book: row for row, book in enumerate(books)}
        self._row_of_book = _looked_up(self.positions._books, row_of, 0)

    def _shape(self, book_count: int) -> None:
        self._slots = np.flatnonzero(self._open)
        self._codes = self.positions._symbol_codes[self._slots]
        self._netted = np.flatnonzero(np.bincount(self._codes))
        books = self._row_of_book[self.positions._book_codes[self._slots]]
        order = np.argsort(books.astype(np.min_scalar_type(book_count)), kind="stable")
        self._named = order[np.count_nonzero(books == 0) :]
        books = np.r_[np.zeros(len(self._netted), int), books[self._named]]
        codes = np.r_[self._netted, self._codes[self._named]]
        rows, bounds = self._row_of_code[codes], books.searchsorted(np.arange(book_count + 1))
        self.lines = Lines(bounds, books, self._names[codes], rows, {})

        self._found, self._missing = np.flatnonzero(rows >= 0), np.flatnonzero(rows < 0)
        held = np.bincount(rows[self._found]) > 0
        self.columns = np.flatnonzero(held)
        """The market's rows that some book holds."""
        self._entries = books[self._found], (held.cumsum() - 1)[rows[self._found]]
        self._places = self._entries[0] * len(self.columns) + self._entries[1]
        self.line_counts = np.diff(bounds)
        self.missing_counts = np.bincount(books[self._missing], minlength=book_count)

    def _fill(self) -> None:
        units = self._units[self._slots]
        netted = np.bincount(self._codes, units)[self._netted]
        self.units = units = np.concatenate([netted, units[self._named]])
        """By line, with multipliers. A change makes a new array."""
        shape = len(self.line_counts), len(self.columns)
        signed: Any
        if len(self._found) >= _DENSE * shape[0] * shape[1]:
            signed = np.zeros(shape)
            signed.reshape(-1)[self._places] = units[self._found]
        else:
            signed = sparse.csr_array((units[self._found], self._entries), shape)
        self._signed, self._unsigned, self._squared = signed, abs(signed), signed * signed
        self._rough = signed.astype(np.float32) if signed.size > _LARGE else signed
        missing = self._missing
        self.missing_units = np.bincount(self.lines.books[missing], abs(units[missing]), shape[0])
        self.fingerprint = self.net(2 + np.cos(self.columns))
        """By book: a number that tells when its holdings have changed."""


def _looked_up(names: Sequence[str], rows: dict[str, int], otherwise: int) -> Array:
    return np.fromiter(map(rows.get, names, repeat(otherwise)), np.intp, len(names))
