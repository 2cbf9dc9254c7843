"""How much of its limits a book uses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from stalewatch.core.alerts.alert import Alert

LIMIT_WORDS = {
    "hidden_pnl": "hidden P&L",
    "value_at_risk": "value at risk",
    "stale_exposure": "stale exposure",
    "stale_amount": "stale amount",
}


def breached(alert: Alert) -> str:
    """The book and the limit of a `limit_breach`."""
    return f"{alert.book} ({LIMIT_WORDS[alert.reason or '']})"


def limits_of(risk: Mapping[str, Any]) -> Iterator[tuple[str, float, float]]:
    """Each limit that is set: its name, its size, and the share of it that is used, or NaN."""
    for name in LIMIT_WORDS:
        limit, figure = risk[f"{name}_limit"], risk[name]
        if limit is not None and math.isfinite(limit):
            yield name, limit, abs(figure) / limit if figure is not None and limit else math.nan
