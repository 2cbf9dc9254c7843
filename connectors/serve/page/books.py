"""The data behind the views of books. books.js draws it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stalewatch.core.risk.backtest import backtest, breach_rate
from stalewatch.core.risk.portfolio import PortfolioRisk
from stalewatch.core.state import Array

from ...limit_use import LIMIT_WORDS, limits_of
from .summary import Points, times_of
from .views import MILLISECOND, View, number, ratio

_HIDDEN = ("hidden_pnl", "hidden_pnl_low", "hidden_pnl_high")
HISTORY_COLUMNS = (
    *("ts", "book", "value_at_risk", "raw_value_at_risk", *_HIDDEN),
    *("backtest_pnl", "backtest_value_at_risk"),
)
_LARGEST_POSITIONS = 8
_MISSING_NAMED = 20
_RISK_FIGURES = ("volatility", "value_at_risk", "expected_shortfall")
_FIGURES = {
    "gross": "gross_exposure",
    "pnl": "pnl",
    "impliedPnl": "implied_pnl",
    "hiddenPnl": "hidden_pnl",
    "hiddenLow": "hidden_pnl_low",
    "hiddenHigh": "hidden_pnl_high",
    "breakValueAtRisk": "break_value_at_risk",
    "staleAmount": "stale_amount",
    "staleExposure": "stale_exposure",
    "missingExposure": "missing_exposure",
}


def risk_view(
    risk: Mapping[str, Any], symbols: Sequence[str], contributions: Array, hidden: Array
) -> View:
    """From `PortfolioRisk`'s scalar fields. A position with no contribution is not in the feed."""
    missing = np.flatnonzero(~np.isfinite(contributions))
    return {
        "book": risk["book"],
        "unit": risk["unit"],
        "horizonBars": int(risk["horizon_bars"]),
        "confidence": float(risk["confidence"]),
        "tails": risk["tails"],
        "raw": [number(risk[f"raw_{figure}"]) for figure in _RISK_FIGURES],
        "corrected": [number(risk[figure]) for figure in _RISK_FIGURES],
        **{key: number(risk[field]) for key, field in _FIGURES.items()},
        "missingCount": len(missing),
        "missing": [symbols[index] for index in missing[:_MISSING_NAMED]],
        "positions": len(symbols),
        "largest": _largest(symbols, contributions),
        "hiding": _hiding(symbols, hidden),
        "limits": [
            {"name": name, "words": LIMIT_WORDS[name], "limit": limit, "used": number(used)}
            for name, limit, used in limits_of(risk)
        ],
    }


def live_risk_view(risk: PortfolioRisk) -> View:
    return risk_view(vars(risk), risk.symbols, risk.contributions, risk.hidden)


def stored_risk_views(risk: pa.Table, held: pa.Table, books: Iterable[str]) -> list[View]:
    """From one bar of the two tables. A book that has no row there has no figures."""
    rows = {row["book"]: row for row in risk.to_pylist()}
    first = next(iter(rows.values()))
    if first["gross_exposure"] is None:  # the first release's rows, which have no P&L or tails
        first["tails"] = None
    gone = {name: first[name] for name in ("unit", "horizon_bars", "confidence", "tails")}
    places = defaultdict(list)
    for place, book in enumerate(held["book"].to_pylist()):
        places[book].append(place)
    symbols, *parts = (held[name].to_numpy() for name in ("symbol", "contribution", "hidden_pnl"))
    return [
        risk_view(
            rows.get(book) or {**dict.fromkeys(first), **gone, "book": book},
            symbols[places[book]].tolist(),
            *(part[places[book]] for part in parts),
        )
        for book in books
    ]


def stored_hiding(held: pa.Table, book: str) -> list[tuple[str, float]]:
    """From one bar of `contributions`."""
    own = held.filter(pc.equal(held["book"], book))
    return _hiding(own["symbol"].to_pylist(), own["hidden_pnl"].to_numpy())


def _hiding(symbols: Sequence[str], hidden: Array) -> list[tuple[str, float]]:
    return [pair for pair in _largest(symbols, hidden) if pair[1]]


def _largest(symbols: Sequence[str], parts: Array) -> list[tuple[str, float]]:
    order = np.argsort(-np.abs(parts), kind="stable")[:_LARGEST_POSITIONS]
    return [(symbols[index], float(parts[index])) for index in order if np.isfinite(parts[index])]


class BookHistory:
    """Each book's hidden P&L and value at risk at each point of a run, and its backtest."""

    def __init__(self, chunks: Iterable[pa.Table], books: Sequence[str], points: Points) -> None:
        self._points, self._names = points, pa.array(books, pa.string())
        cells = len(books) * len(points)
        self._sums = {name: np.zeros((2, cells)) for name in ("raw_value_at_risk", "value_at_risk")}
        # A point shows its window that came nearest to a breach, so that averages hide none.
        self._nearest = np.full(cells, -np.inf)
        self._made, self._stated = np.full((2, cells), np.nan)
        self._breached = [bytearray() for _ in books]
        # Likewise its bar that hid most.
        self._most, self._most_at = np.full(cells, -np.inf), np.zeros(cells, np.int64)
        self._hidden = np.full((len(_HIDDEN), cells), np.nan)
        for chunk in chunks:
            self._add(chunk)

    def _add(self, chunk: pa.Table) -> None:
        book = pc.index_in(chunk["book"], self._names).to_numpy().astype(np.intp)
        cell = book * len(self._points) + self._points.locate(times_of(chunk))
        for name, (total, count) in self._sums.items():
            values = chunk[name].to_numpy()
            known = np.isfinite(values)
            np.add.at(total, cell[known], values[known])
            np.add.at(count, cell[known], 1.0)
        hidden = np.array([chunk[name].to_numpy() for name in _HIDDEN])
        shown = _largest_so_far(self._most, cell, np.abs(hidden[0]))
        self._hidden[:, cell[shown]] = hidden[:, shown]
        self._most_at[cell[shown]] = times_of(chunk)[shown]
        made, stated = (chunk[f"backtest_{name}"].to_numpy() for name in ("pnl", "value_at_risk"))
        # A flat book cannot be breached, so its windows would flatter the rate.
        judged = np.flatnonzero(np.isfinite(made + stated) & ((made != 0) | (stated != 0)))
        judged = judged[np.argsort(book[judged], kind="stable")]
        book, cell, made, stated = book[judged], cell[judged], made[judged], stated[judged]
        with np.errstate(divide="ignore"):
            shown = _largest_so_far(self._nearest, cell, -made / stated)
        self._made[cell[shown]], self._stated[cell[shown]] = made[shown], stated[shown]
        by_book = np.split(-made > stated, np.searchsorted(book, range(1, len(self._breached))))
        for flags, more in zip(self._breached, by_book, strict=True):
            flags += more.tobytes()

    def hidden_view(self, book: int) -> tuple[int, View] | None:
        """With the bar that hid most. None if none hid anything."""
        own = self._cells_of(book)
        if not self._most[own].max() > 0:
            return None
        peak, hidden = self._most[own].argmax(), self._hidden[:, own]
        ts, figures = int(self._most_at[own][peak]), list(map(number, hidden[:, peak]))
        return ts, {"pnl": hidden[0], "peakAt": ts // MILLISECOND, "peak": figures}

    def view(self, book: int, horizon: int, confidence: float) -> View:
        own = self._cells_of(book)
        raw, corrected = (ratio(*sums[:, own]) for sums in self._sums.values())
        view: View = {"history": {"raw": raw, "corrected": corrected}, "backtest": None}
        if len(breached := np.frombuffer(self._breached[book], dtype=bool)):
            tests = backtest(breached, horizon, confidence)
            made, stated = self._made[own], self._stated[own]
            view["backtest"] = {
                "windows": tests.windows,
                "breaches": tests.breaches,
                "expected": tests.expected,
                "verdict": tests.verdict,
                "kupiec": tests.kupiec,
                "independence": number(tests.independence),
                "conditionalCoverage": tests.conditional_coverage,
                "rate": breach_rate(breached, horizon),
                "pnl": made,
                "valueAtRisk": stated,
                "breached": (-made > stated).astype(np.int8),
            }
        return view

    def _cells_of(self, book: int) -> slice:
        return slice(book * len(self._points), (book + 1) * len(self._points))


def _largest_so_far(largest: Array, cells: Array, values: Array) -> Array:
    """Raises each cell's `largest` to its values, and says which values those are."""
    np.fmax.at(largest, cells, values)
    return values == largest[cells]
