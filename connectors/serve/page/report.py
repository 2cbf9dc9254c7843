"""One self-contained HTML file about a whole run."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stalewatch.connectors.outputs.layout import Chunks, iso, reading, replacing, stamp
from stalewatch.connectors.outputs.run import Run, open_run
from stalewatch.connectors.outputs.tables import SCHEMAS, read_chunk
from stalewatch.core.alerts.detectors import KINDS
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.durations import parse_duration
from stalewatch.core.state import Array

from . import views
from .assets import DRAWING_SCRIPTS, page, read_asset
from .books import HISTORY_COLUMNS, BookHistory, stored_hiding, stored_risk_views
from .prices import CHARTED_KINDS, PRICE_COLUMNS, attach_prices
from .summary import STALENESS_COLUMNS, Points, Series, Staleness, times_of
from .views import MILLISECOND, View, column, count_of, tile

_TIMELINE_POINTS = 600
_HEATMAP_POINTS = 400
_HEATMAP_CELLS = 1_000_000
_BOOK_CELLS = 30_000  # books times points
_MOST_INCIDENTS = 2000
_MOST_CHARTS = 200
_MOSTLY = 0.5
_COVARIANCE_SAMPLES = 40
_MARKET_COLUMNS = (
    "stale_share",
    "usual_share",
    "mean_correlation",
    "raw_mean_correlation",
    "variance_ratio",
)
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html` into a run's output folder, in place of any earlier one."""
    run, path = open_run(folder), Path(folder) / "report.html"
    markets = run.markets
    if not markets:
        raise StalewatchError(f"{folder} has no market yet; try again once the run has started")
    room = _HEATMAP_CELLS // len(markets), _MOST_CHARTS // len(markets)
    with reading(path.parent):
        data = views.to_json([_Market(run, *each).report(*room) for each in markets.items()])
    head = f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    head += f"<style>{read_asset('style.css')}</style>"
    scripts = f'<script type="application/json" id="run">{data}</script>'
    for name in (*DRAWING_SCRIPTS, "report.js"):
        scripts += f"<script>{read_asset(name)}</script>"
    try:
        with replacing(path, False) as file:
            file.write(page(head, scripts).encode())
    except OSError as error:
        raise StalewatchError(
            f"cannot write {path}: {error.strerror}; check the folder's permissions and free space"
        ) from None
    return path


class _Market:
    def __init__(self, run: Run, name: str, info: dict[str, Any]) -> None:
        self._run, self._name, self._info = run, name, info
        # A run may still be writing: every table is cut at the last bar seen here.
        self._bars, self._first, self._last = 0, 0, 0
        self._read = lru_cache(maxsize=1)(read_chunk)
        for chunk in run.chunks("market", market=name, columns=["ts"]):
            if len(chunk):
                self._first = self._first if self._bars else int(times_of(chunk)[0])
                self._bars, self._last = self._bars + len(chunk), int(times_of(chunk)[-1])

    def report(self, cells: int, charts: int) -> View:
        incidents = views.pair_alerts(
            {**alert, "ts": _nanoseconds(alert["ts"])}
            for alert in self._run.alerts(market=self._name)
        )
        first = self._info["first"]
        trimmed = self._bars and first and _nanoseconds(first) < self._first
        if trimmed:
            start = self._first // MILLISECOND
            incidents = [one for one in incidents if one["end"] is None or one["end"] >= start]
        severities = {incident["severity"] for incident in incidents}
        level = "critical" if "critical" in severities else "warning" if incidents else "ok"
        title = f"{count_of(len(incidents), 'incident')} in {count_of(self._bars, 'bar')}"
        findings = [title if incidents else f"No incident in {count_of(self._bars, 'bar')}"]
        if parts := list(_counts(incidents)):
            findings.append(", ".join(parts) + ".")
        if not self._bars:
            level, findings[0] = "idle", "No results yet: they start after warm-up"
        if trimmed:
            findings.append(f"Results from before {iso(self._first)} have been deleted.")
        if not self._info["complete"]:
            findings.append("The run had not finished when this report was made.")
        if self._info["in_sample"]:
            findings.append("The model was fitted on some of these bars, which flatters it.")
        view = self._view(incidents, cells, charts) if self._bars else None
        return {"name": self._name, "level": level, "findings": findings, "view": view}

    def _view(self, incidents: list[View], cells: int, charts: int) -> View:
        names: set[str] = set()
        for chunk in self._chunks("staleness", ["ts", "symbol"]):
            names.update(pc.unique(chunk["symbol"]).to_pylist())
        symbols = sorted(names)
        heatmap = self._points(int(np.clip(cells // max(len(symbols), 1), 10, _HEATMAP_POINTS)))
        staleness = Staleness(self._chunks("staleness", STALENESS_COLUMNS), symbols, heatmap)
        bars, stale_share, forecast = staleness.by_symbol()
        same_tick = views.ratio(staleness.same_tick, staleness.explained)
        fired = Counter(incident["symbol"] for incident in incidents)
        alerts = np.array([fired[symbol] for symbol in symbols])
        points = self._points(_TIMELINE_POINTS)
        market = self._series("market", points, _MARKET_COLUMNS)
        listed, note = _listed(incidents)
        note += self._chart(listed, charts)
        checked = views.ratio(staleness.checked, staleness.judged)
        suspect = np.where(staleness.judged > 0, staleness.suspect, np.nan)
        tiles = self._tiles(market, len(symbols))
        tiles[2:2] = _trust_tiles(symbols, suspect, checked)
        return {
            "name": self._name,
            "zone": self._info["zone"],
            "interval": parse_duration(self._info["interval"]) // MILLISECOND,
            "lastBar": self._last // MILLISECOND,
            "tiles": tiles,
            "timeline": {
                **points.view(),
                "stale": market.mean("stale_share"),
                "usual": market.mean("usual_share"),
                "peak": market.peak["stale_share"],
            },
            "incidents": listed,
            "incidentsNote": note,
            "hours": self._info.get("learnt_hours") or None,
            "symbols": symbols,
            "unchecked": (checked < _MOSTLY).astype(np.int8),
            "order": np.lexsort((-np.nan_to_num(stale_share), -staleness.suspect, -alerts)),
            "columns": [
                column("Alerts", "count", alerts),
                column("Stale share", "percent", stale_share),
                column("Suspect for", "bars", suspect, minor=True),
                column("Checked for delay", "percent", checked, minor=True),
                column("At the same tick", "percent", same_tick, minor=True),
                column("Noise", "bp", staleness.latest["noise"], minor=True),
                column("Risk check", "times", staleness.latest["variance_ratio"], minor=True),
                column("Mean forecast", "percent", forecast, minor=True),
                column("Longest unchanged", "bars", staleness.longest_run, minor=True),
                column("Bars", "count", bars, minor=True),
            ],
            "symbolsNote": "Stale bars that were not at the same tick had no trade, or a fault. "
            f"{views.NOISE_NOTE} Both are as of a symbol's last bar. {views.DELAY_NOTE}",
            "grid": staleness.grid(),
            "calibration": staleness.calibration(),
            "correlation": self._correlation(symbols, bars, stale_share, market),
            **self._books(),
        }

    def _chart(self, incidents: list[View], most: int) -> str:
        """Attach prices to the longest incidents, and say so if some go without."""
        wanted = [one for one in incidents if one["kind"] in CHARTED_KINDS and one["symbol"]]
        if chosen := sorted(wanted, key=_longest_first)[:most]:
            bars = np.concatenate([times_of(chunk) for chunk in self._chunks("market", ["ts"])])
            attach_prices(chosen, bars, self._chunks("staleness", PRICE_COLUMNS))
        return f" Only the {most:,} longest have a price chart." * (len(wanted) > most)

    def _chunks(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        for chunk in self._run.chunks(table, market=self._name, columns=columns):
            first, end = np.searchsorted(times_of(chunk), [self._first, self._last + 1]).tolist()
            if first < end:
                yield chunk.slice(first, end - first)

    def _points(self, most: int) -> Points:
        return Points(map(times_of, self._chunks("market", ["ts"])), self._bars, most)

    def _series(self, table: str, points: Points, names: Sequence[str]) -> Series:
        return Series(self._chunks(table, ["ts", *names]), points, names)

    def _tiles(self, market: Series, symbols: int) -> list[View]:
        info = self._info
        return [
            tile("Stale", market.overall("stale_share"), "percent", "of prices, on average"),
            tile("Symbols", symbols, "count", f"on {info['interval']} bars, {info['calendar']}"),
            views.correlation_tile(
                market.overall("raw_mean_correlation"), market.overall("mean_correlation")
            ),
            views.variance_tile(market.last["variance_ratio"], "at the run's end"),
            views.dropped_tile(info["rows_read"], info["dropped"]),
        ]

    def _correlation(
        self, symbols: list[str], bars: Array, stale_share: Array, market: Series
    ) -> View | None:
        """Spot matrices summed over bars spread through the run: one alone is mostly noise."""
        steady = bars >= 0.9 * bars.max(initial=0)
        sample = views.spread_by_staleness(symbols, np.where(steady, stale_share, np.nan))
        if len(sample) < 2:
            return None
        sums, used = np.zeros((2, len(sample), len(sample))), 0
        # A random bar of each stretch, lest all fall at the same time of day.
        starts = self._points(_COVARIANCE_SAMPLES * 25).starts
        rng = np.random.default_rng(0)
        for stretch in np.array_split(starts, min(len(starts), _COVARIANCE_SAMPLES)):
            ts = np.datetime64(int(rng.choice(stretch)), "ns")
            pair = [self._run.covariance(ts, k, market=self._name) for k in ("raw_spot", "spot")]
            if set(sample) <= set(pair[0].symbols):
                sums += [matrix.subset(sample).dense() for matrix in pair]
                used += 1
        note = f"averaged over {count_of(used, 'bar')} across the run"
        view = views.correlation_view(sample, sums[0], sums[1], note)
        raw, corrected = market.mean("raw_mean_correlation"), market.mean("mean_correlation")
        return {**view, "history": {"raw": raw, "corrected": corrected}}

    def _books(self) -> View:
        risk = self._bar("risk", self._last)
        if not len(risk):
            return {"risk": None, "books": []}
        names = dict.fromkeys(risk["book"].to_pylist())
        for chunk in self._chunks("risk", ["ts", "book"]):
            names |= dict.fromkeys(pc.unique(chunk["book"]).to_pylist())
        points = self._points(int(np.clip(_BOOK_CELLS // len(names), 10, _TIMELINE_POINTS)))
        history = BookHistory(self._chunks("risk", HISTORY_COLUMNS), list(names), points)
        books = [
            view | history.view(number, view["horizonBars"], view["confidence"])
            for number, view in enumerate(
                stored_risk_views(risk, self._bar("contributions", self._last), names)
            )
        ]
        # A run mostly ends at a close, when everything trades and little is hidden.
        peaks = [
            (found, book) for at, book in enumerate(books) if (found := history.hidden_view(at))
        ]
        for (ts, hidden), book in sorted(peaks, key=lambda peak: peak[0][0]):
            hiding = stored_hiding(self._bar("contributions", ts), book["book"])
            book["hiddenHistory"] = hidden | {"hiding": hiding}
        return {"risk": books[0], "books": books[1:], "bookPoints": points.view()}

    def _bar(self, table: str, ts: int) -> pa.Table:
        """Only its own file is read: with many books, the others are most of the folder. The last
        file is kept, so ask for bars in order."""
        files = Chunks(self._run._folder / table, self._name)
        if not (begun := [each for each in files.stamps() if each <= stamp(ts)]):
            return SCHEMAS[table].empty_table()
        chunk = self._read(files.path(begun[-1]), SCHEMAS[table])
        return chunk.filter(times_of(chunk) == ts)


def _counts(incidents: list[View]) -> Iterator[str]:
    counts = Counter((one["kind"], views.is_for_many(one)) for one in incidents)
    for kind, each in reversed(KINDS.items()):
        if counts[kind, True]:
            yield f"{count_of(counts[kind, True], 'incident')} of many {each.NOUN}s"
        if counts[kind, False]:
            yield count_of(counts[kind, False], each.NOUN)


def _trust_tiles(symbols: list[str], suspect: Array, checked: Array) -> list[View]:
    if np.isnan(checked).all():
        return [tile("No delay check", None, "count", "not recorded in this run")]
    unchecked, none = checked < _MOSTLY, "all were checked on most bars"
    return [
        views.symbols_tile("Suspect", symbols, suspect > 0, "at some time", "none at any time"),
        views.symbols_tile("No delay check", symbols, unchecked, "on most bars", none),
    ]


def _longest_first(incident: View) -> float:
    return float(incident["start"] - (incident["end"] or np.inf))


def _nanoseconds(utc: str) -> int:
    return int(np.datetime64(utc.removesuffix("Z").removesuffix("+00:00"), "ns").astype(np.int64))


def _listed(incidents: list[View]) -> tuple[list[View], str]:
    """Market-wide incidents first, then the rest by time. If too many, the shortest go."""
    kept = sorted(
        incidents,
        key=lambda one: (one["symbol"] is not None, _longest_first(one)),
    )[:_MOST_INCIDENTS]
    kept.sort(key=lambda one: (one["symbol"] is not None, one["start"]))
    note = "Those of many symbols first, then in time order."
    if left_out := len(incidents) - len(kept):
        note += f" alerts.jsonl has {left_out:,} more, the shortest."
    return kept, note
