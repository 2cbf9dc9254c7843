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
_FORGOTTEN = 200  # calm bars, after which a breach is no relapse


class LimitBreaches(Kind):
    """It judges the books once the prices have been judged, so it is not among `DETECTORS`."""

    KIND, SEVERITY = "limit_breach", "critical"
    LABEL, NOUN, HEADLINE = "Limit breach", "limit breach", "A risk limit is breached"

    recent: list[tuple[str, str, int, State]] = stored("recent", [])
    """Book, limit, the bars since it was last over, and the state of its latch."""
    unknown: list[str] = stored("unknown", [])

    def __init__(self, limits: Limits | None) -> None:
        self._limits = checked_limits(limits or {})
        self._table: tuple[Sequence[str], Array] = ((), np.zeros((len(LIMITS), 0)))
        self._latch = Latch(_CALM_BARS)

    def restart(self) -> None:
        self.recent, self.unknown = [], []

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

    def notices(self, books: Sequence[str]) -> Iterator[str]:
        unknown = sorted(self._limits.keys() - {EVERY_BOOK, *books})
        if set(unknown) - set(self.unknown):
            yield (
                f"limits are set for books that hold nothing so far: {some(unknown)}; check the "
                f"names against {some(books)}"
            )
        self.unknown = unknown

    def judge(
        self, time: BarTime, books: Sequence[str], figures: Mapping[str, Array], unit: str
    ) -> list[Alert]:
        if not (self._limits or self.recent):
            return []
        limits, names = self.table(books), list(LIMITS)
        values = np.array([figures[name] for name in names]).reshape(limits.shape)
        watched = {(book, name): (under, state) for book, name, under, state in self.recent}
        for whose, which in np.argwhere(np.abs(values.T) > limits.T).tolist():
            watched.setdefault((books[whose], names[which]), (0, Latch(_CALM_BARS).state()))
        column = {book: at for at, book in enumerate(books)} if watched else {}
        alerts, latch, self.recent = [], self._latch, []
        for (book, name), (under, state) in watched.items():
            vars(latch).update(state)
            at = names.index(name), column.get(book, -1)
            value, limit = (values[at], limits[at]) if book in column else (math.nan, math.nan)
            was_on, over = latch.on, bool(abs(value) > limit)
            if math.isnan(limit):
                latch.restart()
            elif not math.isnan(value):  # a figure that is unknown proves nothing
                under = 0 if over else under + 1
                latch.update(over, bool(abs(value) <= _CLEAR * limit) or under > _LONG_UNDER)
            if latch.on != was_on:
                words = _words(time, book, name, value, limit, unit, latch)
                alerts.append(self._alert(time, latch.on, words, book=book, reason=name))
            if under < _FORGOTTEN and not math.isnan(limit):
                self.recent.append((book, name, under, {key: vars(latch)[key] for key in state}))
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
