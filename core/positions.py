"""What is held: in which book, and from when."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .errors import StalewatchError
from .state import Array, State

UNITS = ("weight", "value", "quantity")
TOTAL = "total"
"""The name of all books together, and of the only one where none is named."""
ALWAYS = -(2**63)
"""The `ts` of a row that has none."""


class PositionRows(NamedTuple):
    """In time order. Each sets a book's holding of a symbol."""

    symbols: list[str]
    books: list[str]
    """All are empty where no book is named."""
    amounts: Array
    multipliers: Array
    ts: Array


class Positions:
    """Holdings by symbol, negative where short: portfolio weights, money values or quantities."""

    symbols: tuple[str, ...]
    amounts: Array
    """Of all books together, after the last row. Quantities are not multiplied."""
    unit: str

    def __init__(self, amounts: Mapping[str, float], unit: str = "weight") -> None:
        self._take(list(amounts), list(amounts.values()), unit, None, None, None)
        if not self.amounts.any():
            raise StalewatchError(f"there are no positions; give some symbol a non-zero {unit}")

    @classmethod
    def from_rows(
        cls,
        symbols: Sequence[str],
        amounts: Sequence[float] | Array,
        unit: str = "quantity",
        *,
        books: Sequence[str] | None = None,
        multipliers: Sequence[float] | Array | None = None,
        ts: Sequence[int] | Array | None = None,
    ) -> Self:
        """Each row sets a book's holding of a symbol, from `ts` on, in nanoseconds since 1970.

        With no `ts`, the rows of one book and symbol add up. A multiplier that is NaN is the
        symbol's last one, or else 1.
        """
        self = cls.__new__(cls)
        self._take(list(symbols), amounts, unit, books, multipliers, ts)
        return self

    def _take(
        self, symbols: list[str], amounts: Any, unit: str, books: Any, multipliers: Any, ts: Any
    ) -> None:
        if unit not in UNITS:
            raise StalewatchError(
                f"the unit of positions is {unit!r}; use weight, value or quantity"
            )
        count = len(symbols)
        _check_times(symbols, ts)
        rows = PositionRows(
            symbols,
            [""] * count if books is None else list(books),
            _column("amounts", amounts, float, count),
            _column("multipliers", multipliers, float, count, np.nan),
            _column("ts", ts, np.int64, count, ALWAYS),
        )
        _check(rows, unit)
        order = np.argsort(rows.ts, kind="stable")
        rows = PositionRows(*(_picked(column, order) for column in rows))
        rows = rows._replace(multipliers=_filled(rows))
        self.unit, self._rows = unit, _added_up(rows) if ts is None else rows
        self._slots, self._keys = _numbered(zip(*self._rows[1::-1], strict=True))
        last = np.zeros(len(self._keys))
        last[self._slots] = self._rows.amounts
        self._book_codes, self._books = _numbered(book for book, _ in self._keys)
        self._symbol_codes, names = _numbered(symbol for _, symbol in self._keys)
        self.symbols, self.amounts = tuple(names), _sums(self._symbol_codes, last, len(names))

    def _plain(self) -> State:
        """With no class of ours, to be stored. `from_rows` takes it as keywords."""
        return {**self._rows._asdict(), "unit": self.unit}


def _column(name: str, values: Any, dtype: Any, count: int, fill: float = 0.0) -> Array:
    if values is None:
        return np.full(count, fill, dtype)
    try:
        column = np.asarray(values)
        column = (column.astype("M8[ns]") if column.dtype.kind == "M" else column).astype(dtype)
    except (TypeError, ValueError, OverflowError):
        raise StalewatchError(f"the positions' {name} are not all numbers; give numbers") from None
    if column.shape != (count,):
        raise StalewatchError(f"{name} has shape {column.shape} for {count} symbols; give one each")
    return column


def _check_times(symbols: list[str], ts: Any) -> None:
    """As an integer, NaN or NaT would be `ALWAYS`."""
    times = np.asarray(ts)
    if times.dtype.kind in "fM" and times.shape == (len(symbols),):
        for at in np.flatnonzero(~np.isfinite(times)):
            raise StalewatchError(f"a row of {symbols[at]!r} has no time; give each row one")


def _check(rows: PositionRows, unit: str) -> None:
    if len(rows.books) != len(rows.symbols):
        raise StalewatchError(
            f"{len(rows.books)} books for {len(rows.symbols)} rows; give one each"
        )
    for at in np.flatnonzero(~np.isfinite(rows.amounts)):
        raise StalewatchError(
            f"the {unit} of {rows.symbols[at]!r} is {rows.amounts[at]}; use a finite number"
        )
    for at in np.flatnonzero((rows.multipliers <= 0) | np.isinf(rows.multipliers)):
        raise StalewatchError(
            f"the multiplier of {rows.symbols[at]!r} is {rows.multipliers[at]:g}; "
            "use a number above 0"
        )
    if unit != "quantity" and (np.abs(rows.multipliers - 1) > 0).any():
        raise StalewatchError(f"a {unit} takes no multiplier; give quantities, or leave it out")
    names = set(rows.books)
    if not all(isinstance(name, str) for name in names) or ("" in names and len(names) > 1):
        raise StalewatchError("some positions have no book's name; give each one, or none")
    if TOTAL in names:
        raise StalewatchError(f"{TOTAL!r} is the name of all books together; rename that book")


def _picked(column: Any, rows: Array) -> Any:
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column[rows]


def _numbered(keys: Any) -> tuple[Array, list[Any]]:
    """Each key's number, and the keys in the order that they first appear."""
    numbers: dict[Any, int] = {}
    codes = np.fromiter((numbers.setdefault(key, len(numbers)) for key in keys), np.intp)
    return codes, list(numbers)


def _filled(rows: PositionRows) -> Array:
    symbols, multipliers = rows.symbols, rows.multipliers
    unstated = np.isnan(multipliers)
    if unstated.all() or not unstated.any():
        return np.where(unstated, 1.0, multipliers)
    # Rows with no time have no order, so any of them may state it.
    last = {symbols[at]: multipliers[at] for at in np.flatnonzero(~unstated & (rows.ts == ALWAYS))}
    filled = multipliers.tolist()
    for at, symbol in enumerate(symbols):
        filled[at] = last[symbol] = last.get(symbol, 1.0) if unstated[at] else filled[at]
    return np.array(filled)


def _added_up(rows: PositionRows) -> PositionRows:
    slots, keys = _numbered(zip(rows.books, rows.symbols, strict=True))
    first = np.unique(slots, return_index=True)[1]
    for at in np.flatnonzero(rows.multipliers != rows.multipliers[first][slots]):
        raise StalewatchError(f"{rows.symbols[at]!r} has two multipliers; give it one")
    merged = PositionRows(*(_picked(column, first) for column in rows))
    return merged._replace(amounts=_sums(slots, rows.amounts, len(keys)))


def _sums(groups: Array, amounts: Array, count: int) -> Array:
    return np.bincount(groups, amounts, count).astype(float)  # of no rows, it gives integers
