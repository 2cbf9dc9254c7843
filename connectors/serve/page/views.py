"""The data behind the views that the live page and the report share. views.js draws it."""

import base64
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stalewatch.core.alerts.alert import AlertKey, key_of
from stalewatch.core.alerts.detectors import KINDS
from stalewatch.core.state import Array
from stalewatch.core.text import some

View = dict[str, Any]

MILLISECOND = 10**6
CORRELATION_SYMBOLS = 24
NOISE_NOTE = (
    "Noise is the error that the tick and the spread put into a price. "
    "Risk check is predicted over realised variance, and should be near 1."
)
DELAY_NOTE = (
    "A symbol has no delay check where the others say too little about it: "
    "only a second source can show that it is late."
)


def to_json(view: object) -> str:
    """Arrays travel as bytes: that is small, keeps NaN, and takes no time per number.

    The text is ASCII with no `<`, so it is safe inside a script element.
    """

    def pack(array: Array) -> View:
        kind = "int8" if array.dtype == np.int8 else "float32"
        data = array.astype(np.dtype(kind).newbyteorder("<")).tobytes()
        return {"packed": kind, "data": base64.b64encode(data).decode()}

    text = json.dumps(view, default=pack, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def ratio(total: Array, count: Array) -> Array:
    """NaN where there is nothing to count."""
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)


def tile(title: str, value: float | None, style: str, note: str) -> View:
    return {"title": title, "value": number(value), "style": style, "note": note}


def column(title: str, style: str, values: Array, *, minor: bool = False) -> View:
    """A column of the symbol table. A narrow screen leaves minor ones to the detail view."""
    return {"title": title, "style": style, "values": values.astype(np.float32), "minor": minor}


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("es" if noun.endswith("ch") else "s") * (count != 1)


def dropped_tile(rows_read: int, dropped: Mapping[str, int]) -> View:
    dropped = {reason: count for reason, count in dropped.items() if reason != "resampled"}
    reasons = sorted(dropped.items(), key=lambda item: -item[1])
    parts = [f"{count:,} {reason.replace('_', ' ')}" for reason, count in reasons if count]
    note = f"of {rows_read:,} read" + (": " + ", ".join(parts) if parts else "")
    return tile("Rows dropped", sum(dropped.values()), "count", note)


def correlation_tile(raw: float, corrected: float) -> View:
    note = f"corrected; raw is {raw:.2f}" if math.isfinite(raw) else "corrected"
    return tile("Mean correlation", corrected, "decimal", note)


def variance_tile(ratio: float, note: str) -> View:
    if not math.isfinite(ratio):
        return tile(
            "Risk check", None, "decimal", "needs more returns to hold the variance against"
        )
    return tile("Risk check", ratio, "times", f"predicted over realised variance, {note}")


def symbols_tile(title: str, symbols: Sequence[str], marked: Array, note: str, none: str) -> View:
    """How many symbols are marked, and the first few by name."""
    names = [symbols[index] for index in np.flatnonzero(marked).tolist()]
    return tile(title, len(names), "count", f"{note}: {some(names)}" if names else none)


def is_for_many(alert: Mapping[str, Any]) -> bool:
    """Whether it is of a kind that warns of one symbol, and stands for many."""
    return alert["symbol"] is None and KINDS[alert["kind"]].SEVERITY == "warning"


def pair_alerts(changes: Iterable[Mapping[str, Any]]) -> list[View]:
    """Incidents in order of firing, from changes of state whose `ts` is in nanoseconds."""
    incidents: list[View] = []
    still_open: dict[AlertKey, View] = {}
    for change in changes:
        key, time = key_of(change), change["ts"] // MILLISECOND
        if change["state"] == "firing":
            words = {name: change[name] for name in ("kind", "symbol", "severity", "message")}
            words |= {name: change.get(name) for name in ("group", "book", "reason", "exposure")}
            still_open[key] = {**words, "label": KINDS[key[0]].LABEL, "start": time, "end": None}
            incidents.append(still_open[key])
        elif key in still_open:
            still_open.pop(key).update(end=time, outcome=change["message"])
    return incidents


def spread_by_staleness(symbols: Sequence[str], stale_share: Array) -> list[str]:
    """A sample of symbols that do move, evenly from the most liquid to the stalest."""
    moving = np.flatnonzero(stale_share < 1)
    ranked = moving[np.argsort(stale_share[moving], kind="stable")]
    picks = np.linspace(0, len(ranked) - 1, min(len(ranked), CORRELATION_SYMBOLS))
    return [symbols[index] for index in ranked[picks.round().astype(int)]]


def correlation_view(symbols: Sequence[str], raw: Array, corrected: Array, note: str) -> View:
    """From two covariance matrices. The diagonal and symbols with no variance are left blank."""

    def correlation(covariance: Array) -> Array:
        volatility = np.sqrt(np.diag(covariance))
        matrix = ratio(covariance, np.outer(volatility, volatility))
        np.fill_diagonal(matrix, np.nan)
        return matrix

    matrices = {"raw": correlation(raw), "corrected": correlation(corrected)}
    return {"symbols": list(symbols), **matrices, "note": note}
