"""`limit_breach`: a figure of a book is over the limit that its user set."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import BarTime
from stalewatch.core.positions import TOTAL
from stalewatch.core.state import Array, State, stored
from stalewatch.core.text import money, printable, some

from ..alert import Alert, span
from ..detector import Kind
from ..latch import Latch

Limits = Mapping[str, Mapping[str, float]]
"""By book, and then by one of `LIMITS`."""

LIMITS = {
    "value_at_risk": "value at risk",
    "stale_exposure": "share of exposure at stale or suspect prices",
    "stale_amount": "exposure at stale or suspect prices",
    "hidden_pnl": "hidden profit or loss",
}
EVERY_BOOK = "*"
_CALM_BARS, _CLEAR = 10, 0.9  # so many bars under that share of the limit end a breach
_LONG_UNDER = 60  # bars, after which being under the limit at all is calm
_MOST_WEIGHT, _LEAST_SHARE = 5, 1e-5  # a limit beyond these is likely in the wrong unit
_FORGOTTEN = 200  # calm bars, after which a breach is no relapse


class LimitBreaches(Kind):
    """It judges the books once the prices have been judged, so it is not among `DETECTORS`."""

    KIND, SEVERITY = "limit_breach", "critical"
    LABEL, NOUN, HEADLINE = "Limit breach", "limit breach", "A risk limit is breached"

    recent: list[tuple[str, str, int, int, State]] = stored("recent", [])
    """Book, limit, the bars since it was last over, its positions that had no price then, and the
    state of its latch."""
    told: list[str] = stored("told", [])
    """The doubts about the limits that still hold."""

    def __init__(self, limits: Limits | None) -> None:
        self._limits = checked_limits(limits or {})
        self._table: tuple[Sequence[str], Array] = ((), np.zeros((len(LIMITS), 0)))
        self._checked: object = None
        self._latch = Latch(_CALM_BARS)

    def restart(self) -> None:
        self.recent, self.told = [], []

    def table(self, books: Sequence[str]) -> Array:
        """A row for each of `LIMITS` and a column for each book. NaN where there is none."""
        if books != self._table[0]:
            # With no named books, the total is every book.
            every = self._limits.get(EVERY_BOOK, {})
            chosen = [
                (every if book != TOTAL or len(books) == 1 else {}) | self._limits.get(book, {})
                for book in books
            ]
            rows = [[each.get(name, math.nan) for each in chosen] for name in LIMITS]
            self._table = books, np.array(rows)
        return self._table[1]

    def notices(self, books: Sequence[str], unit: str, gross: float) -> list[str]:
        """A limit that misses its book, or is in another unit, may never say so by an alert."""
        if not self._limits or self._checked == (asked := (books, unit, gross > 0)):
            return []
        told, self.told, self._checked = self.told, list(self._doubts(books, unit, gross)), asked
        return [doubt for doubt in self.told if doubt not in told]

    def _doubts(self, books: Sequence[str], unit: str, gross: float) -> Iterator[str]:
        named, table = self._limits.keys() - {EVERY_BOOK, TOTAL}, self.table(books)
        if unknown := sorted(named - set(books)):
            yield f"limits are set for books that hold nothing so far: {some(unknown)}"
        free = [book for at, book in enumerate(books) if at and np.isnan(table[:, at]).all()]
        if named and free:
            yield f"no limit is set for these books: {some(free)}"
        amounts = table[[name != "stale_exposure" for name in LIMITS]]
        if unit == "weight" and (amounts > max(_MOST_WEIGHT, 2 * gross)).any():
            yield "a limit looks like money, but positions are weights: give it as a fraction"
        if unit != "weight" and ((amounts > 0) & (amounts < min(_LEAST_SHARE * gross, 1))).any():
            yield "a limit looks like a fraction, but positions are money: give it in money"

    def judge(
        self,
        time: BarTime,
        books: Sequence[str],
        figures: Mapping[str, Array],
        unit: str,
        unpriced: Array,
    ) -> list[Alert]:
        """`unpriced` counts each book's positions that its figures leave out."""
        if not (self._limits or self.recent):
            return []
        limits, names = self.table(books), list(LIMITS)
        values = np.array([figures[name] for name in names]).reshape(limits.shape)
        watched = {(each[0], each[1]): each[2:] for each in self.recent}
        for whose, which in np.argwhere(np.abs(values.T) > limits.T).tolist():
            watched.setdefault((books[whose], names[which]), (0, 0, Latch(_CALM_BARS).state()))
        column = {book: at for at, book in enumerate(books)} if watched else {}
        alerts, latch, self.recent = [], self._latch, []
        for (book, name), (under, lacked, state) in watched.items():
            vars(latch).update(state)
            at = names.index(name), column.get(book, -1)
            value, limit = (values[at], limits[at]) if book in column else (math.nan, math.nan)
            was_on, over = latch.on, bool(abs(value) > limit)
            lacked = int(unpriced[at[1]]) if over else lacked
            if math.isnan(limit):
                latch.restart()
            # A figure proves nothing if it is unknown, or leaves out more than the breach did.
            elif not (math.isnan(value) or (was_on and unpriced[at[1]] > lacked)):
                under = 0 if over else under + 1
                latch.update(over, bool(abs(value) <= _CLEAR * limit) or under > _LONG_UNDER)
            if latch.on != was_on:
                words = _words(time, book, name, value, limit, unit, latch)
                alerts.append(self._alert(time, latch.on, words, book=book, reason=name))
            if under < _FORGOTTEN and not math.isnan(limit):
                state = {key: vars(latch)[key] for key in state}
                self.recent.append((book, name, under, lacked, state))
        return alerts


def _words(
    time: BarTime, book: str, name: str, value: float, limit: float, unit: str, latch: Latch
) -> str:
    whose = "All books together" if book == TOTAL else f"Book {printable(book)}"
    if math.isnan(limit):
        return f"{whose}: the limit on the {LIMITS[name]} no longer applies."
    unit = "weight" if name == "stale_exposure" else unit
    what = f"{whose}: the {LIMITS[name]} is {money(value, unit, signed=name == 'hidden_pnl')}"
    if latch.on:
        return f"{what}, over its limit of {money(limit, unit)}."
    return f"{what}, back under its limit of {money(limit, unit)} after {span(latch.bars, time)}."


def checked_limits(limits: Limits) -> dict[str, dict[str, float]]:
    example = f'{{"{TOTAL}": {{"value_at_risk": 50000}}}}'
    if not isinstance(limits, Mapping):
        raise StalewatchError(f"limits is a {type(limits).__name__}: give {example}")
    for book, each in limits.items():
        if not (isinstance(book, str) and isinstance(each, Mapping)):
            raise StalewatchError(f"limits go by book, and {book!r} has none: write {example}")
        for name, limit in each.items():
            where = f"the {name} limit of {book!r} is {limit!r}"
            if name not in LIMITS:
                raise StalewatchError(f"there is no limit on {name!r}; use {', '.join(LIMITS)}")
            if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 <= limit < math.inf:
                raise StalewatchError(f"{where}; use a number of at least 0")
            if name == "stale_exposure" and limit >= 1:
                raise StalewatchError(
                    f"{where}; use a share under 1, such as 0.2, or stale_amount for money"
                )
    return {book: {name: float(each[name]) for name in each} for book, each in limits.items()}
