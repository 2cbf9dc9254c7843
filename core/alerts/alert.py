"""An alert, and the words that its messages share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..grid.bars import MINUTE, SECOND, BarTime
from ..grid.prices import Observation


@dataclass(frozen=True)
class Alert:
    """One change of an alert's state."""

    ts: int
    kind: str
    symbol: str | None
    state: str
    """`firing` or `resolved`."""
    severity: str
    """`warning` or `critical`."""
    message: str
    lag_bars: int | None = None
    """How late the prices are, where the alert is that they are."""
    reason: str | None = None
    """Which fault it is, where a kind covers several."""
    group: str | None = None
    """The group that failed, such as `venue=ARCA`."""
    book: str | None = None
    """The book whose limit is breached. `reason` names the limit."""
    exposure: float | None = None
    """What the books hold of the symbol or group, long and short added, in their unit."""


AlertKey = tuple[str, str | None, str | None, str | None, str | None]


def key_of(alert: Alert | Mapping[str, Any]) -> AlertKey:
    """What tells one open alert from another. It takes an alert, or its line of JSON."""
    fields = vars(alert) if isinstance(alert, Alert) else alert
    book = fields.get("book")
    limit = None if book is None else fields["reason"]
    return fields["kind"], fields["symbol"], fields.get("group"), book, limit


def span(bars: int, time: BarTime) -> str:
    """Trading time in words, such as "7 bars (7 min)"."""
    length = int(bars) * time.interval
    if length < MINUTE:
        words = f"{length / SECOND:g} s"
    elif length < 120 * MINUTE:
        words = f"{length / MINUTE:.3g} min"
    else:
        words = f"{length / (60 * MINUTE):.1f} trading hours"
    return f"{int(bars)} {'bar' if bars == 1 else 'bars'} ({words})"


def market_move(bar: Observation, row: int) -> str:
    """A sentence on the market since that symbol last moved, if any other symbol could show it."""
    if bar.stale_bars.min() >= bar.stale_bars[row]:
        return ""
    return f" The market has moved {math.expm1(bar.market_move[row]):+.2%} since."
