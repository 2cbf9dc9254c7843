"""Results and alerts as Kafka messages."""

from collections.abc import Iterator
from itertools import islice
from math import ceil
from typing import Any

import msgspec
import numpy as np

from stalewatch.core.grid import reasons
from stalewatch.core.result import Result
from stalewatch.core.risk.portfolio import PortfolioRisk

from ..alert_log import alert_record
from ..layout import iso

_VERSION = 1
_SYMBOLS_PER_MESSAGE, _BOOKS_PER_MESSAGE = 2000, 200  # well under a broker's usual limit of 1 MB


def alert_messages(market: str, result: Result) -> list[bytes]:
    return [_encode(alert_record(market, alert)) for alert in result.alerts]


def result_messages(market: str, result: Result) -> list[bytes]:
    return list(map(_encode, _parts(market, result))) if result.ready else []


_encode = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode  # NaN becomes null


def _parts(market: str, result: Result) -> Iterator[dict[str, Any]]:
    columns: dict[str, Any] = {
        "symbol": result.symbols,
        "stale": np.array([False, True, None])[result.stale],
        "p": result.p,
        "p_forecast": result.p_forecast,
        "stale_bars": result.stale_bars,
        "implied_return": result.covariance.implied_return,
        "implied_sd": result.covariance.implied_sd,
        "stale_reason": np.array([None, *reasons.NAMES[1:]])[result._reasons],
        "noise": result.noise,
        "suspect": result.suspect,
    }
    risk = result.risk and _figures(result.risk)
    books = [_figures(book) for book in islice(result.books.values(), 1, None)]
    parts = ceil(
        max(len(result.symbols) / _SYMBOLS_PER_MESSAGE, len(books) / _BOOKS_PER_MESSAGE, 1)
    )
    for part in range(parts):
        start, first = part * _SYMBOLS_PER_MESSAGE, part * _BOOKS_PER_MESSAGE
        yield {
            "version": _VERSION,
            "ts": iso(result.time.start),
            "market": market,
            "part": part,
            "parts": parts,
            "stale_share": result.stale_share,
            "usual_share": result.usual_share,
            "risk": risk,
            "books": books[first : first + _BOOKS_PER_MESSAGE],
        } | {name: column[start : start + _SYMBOLS_PER_MESSAGE] for name, column in columns.items()}


def _figures(risk: PortfolioRisk) -> dict[str, Any]:
    return {name: value for name, value in vars(risk).items() if np.isscalar(value)}
