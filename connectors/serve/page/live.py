"""The live page's data, from a market's status."""

import threading
import time
from collections.abc import Sequence

import numpy as np

from stalewatch.core.alerts.alert import Alert, key_of
from stalewatch.core.alerts.detectors import KINDS
from stalewatch.core.alerts.detectors.source import SourceFaults
from stalewatch.core.grid.durations import format_duration
from stalewatch.core.grid.reasons import FAULT
from stalewatch.core.result import Result
from stalewatch.core.state import Array
from stalewatch.core.text import some

from ...limit_use import breached
from ..history import History, series, stale_counts
from ..status import MarketLog, MarketStatus
from . import views
from .books import live_risk_view
from .prices import recent_prices
from .views import MILLISECOND, View, column, count_of, tile

_REST_RATIO = 19  # rest this many times a build's cost: viewers get at most 5% of a core
_BEHIND_SECONDS = 30
_MOST_LISTED = 50
_SAMPLE_SECONDS = 60
_ODD_RUN_SURPRISE = 12


def headline(status: MarketStatus, hung_for: float | None = None) -> View:
    """Is the feed healthy, and if not, where? Cheap enough to ask every second."""
    result, update = status.result, status.update
    alerts = [alert for alert, is_open in status.alerts if is_open]
    alerts.sort(key=lambda alert: (alert.symbol is not None, -alert.ts))
    finished = bool(update and update.final)
    lag = status.lag_seconds or 0

    by_kind = ([alert for alert in alerts if alert.kind == kind] for kind in reversed(KINDS))
    findings = [_finding(same) for same in by_kind if same]
    findings.sort(key=lambda finding: finding[0] != "critical")
    if lag > _BEHIND_SECONDS and not finished:
        behind = _roughly(lag)
        after_critical = sum(level == "critical" for level, _ in findings)
        findings.insert(after_critical, ("warning", f"The monitor is {behind} behind the market"))
    if hung_for is not None and not finished:
        findings.insert(0, ("critical", f"The monitor has been stuck for {_roughly(hung_for)}"))
    if update and update.positions_failing:
        findings.append(("warning", "Positions are not being updated"))
    if failing := [output.output for output in status.outputs if output.failing]:
        findings.append(("warning", f"Messages are not reaching {some(failing)}"))
    if finished:
        findings.append(("idle", "The run has finished"))
    if result and not result.ready:
        findings.append(("idle", f"Warming up: {int(result.warmup * 100)}%"))
    if status.live and not status.is_open:
        findings.append(("idle", "The market is closed"))
    if result is None:
        findings.append(("idle", "Waiting for the first bar"))
    findings = findings or [("ok", "The feed is healthy")]
    return {
        "name": status.name,
        "zone": status.zone,
        "level": findings[0][0],
        "findings": [words for _, words in findings],
        "warmup": result.warmup if result and not result.ready else None,
        "finished": finished,
        "lastBar": result.time.start // MILLISECOND if result else None,
        "interval": status.interval // MILLISECOND,
        "alerts": views.pair_alerts(map(vars, alerts[:_MOST_LISTED])),
        "unlisted": max(len(alerts) - _MOST_LISTED, 0),
        "notices": status.notices,
        "unchecked": int((~result.delay_checked).sum()) if result and result.ready else 0,
        "positionsAge": status.positions_age,
        "positionsFailing": bool(update and update.positions_failing),
    }


def silent_headline(name: str, last: View | None = None, seconds: float = 0) -> View:
    """For a market on which no process reports. `last` is what was heard, that long ago."""
    if last is None:
        level, last = "warning", {"zone": "UTC", "interval": 0, "lastBar": None, "alerts": []}
        findings = [
            "No process has reported on this market",
            "Its process is starting, is down, or shares no state folder with this one",
        ]
    else:
        level = "critical"
        findings = [
            f"Process {last['process']} has gone silent",
            f"The feed's state is unknown. What you see is {_roughly(seconds)} old",
        ]
    unknown: View = {"warmup": None, "finished": False, "notices": [], "unchecked": 0}
    verdict = {"name": name, "level": level, "findings": findings, "silent": True}
    return {"unlisted": 0, **last, **unknown, **verdict}


def _roughly(seconds: float) -> str:
    if seconds > 90:
        return count_of(round(seconds / 60), "minute")
    return count_of(int(seconds), "second")


def _finding(alerts: list[Alert]) -> tuple[str, str]:
    """The level and the words for the open alerts of one kind."""
    level = "critical" if any(alert.severity == "critical" for alert in alerts) else "warning"
    kind = KINDS[alerts[0].kind]
    if limits := sorted(breached(one) for one in alerts if one.book):
        return level, f"{count_of(len(limits), kind.NOUN)}: {some(limits, 3)}"
    if groups := sorted(alert.group for alert in alerts if alert.group):
        if kind is SourceFaults:
            return level, f"{kind.HEADLINE}: {some(groups)}"
        return level, f"{count_of(len(groups), kind.NOUN)}: {some(groups)}"
    many = any(views.is_for_many(vars(alert)) for alert in alerts)
    symbols = "Many symbols" if many else count_of(len(alerts), "symbol")
    return level, kind.HEADLINE.format(symbols=symbols)


class LiveView:
    """One market's views, built only while someone looks, and shared by all who do."""

    def __init__(self, log: MarketLog) -> None:
        self._log = log
        self._lock = threading.Lock()
        self._rest_until = 0.0
        self._json = "null"
        self._window: _Window | None = None
        self._sample: list[str] = []
        self._sample_until = 0.0

    def json(self, have: str = "") -> str | None:
        """None for a viewer who has this view already: `have` is the `lastBar` that it shows."""
        with self._lock:
            if time.monotonic() >= self._rest_until:
                self._log.give_way()
                self._refresh(self._log.status())
            return None if self._window and have == str(self._window.times[-1]) else self._json

    def rows(self, symbols: Sequence[str]) -> str:
        """These symbols' recent bars, for the heat map and the detail view."""
        return views.to_json(self._window and self._window.rows(symbols))

    def _refresh(self, status: MarketStatus) -> None:
        result, last = status.result, self._window
        if result is None or (last and last.history is status.history):
            return
        started = time.thread_time()
        window = _Window(status.history, result.symbols, last)
        self._json, self._window = views.to_json(self._build(status, result, window)), window
        self._rest_until = time.monotonic() + _REST_RATIO * (time.thread_time() - started)

    def _build(self, status: MarketStatus, result: Result, window: "_Window") -> View:
        history = status.history
        columns = [
            column("Unchanged for", "bars", result.stale_bars),
            column("Why", "reason", result._reasons),
            column("Stale share", "percent", window.stale_share, minor=True),
        ]
        view: View = {
            "name": status.name,
            "zone": status.zone,
            "interval": status.interval // MILLISECOND,
            "lastBar": result.time.start // MILLISECOND,
            "timeline": {
                "times": window.times,
                "barsPerPoint": 1,
                "stale": np.array([bar.stale_share for bar in history]),
                "usual": np.array([bar.usual_share for bar in history]),
            },
            "tiles": _tiles(status, result),
            "incidents": _incidents(status),
            "incidentsNote": "The latest, newest first.",
            "hours": result._hours or None,
            "symbols": result.symbols,
            "order": _attention_order(status, result, window),
            "warmingUp": result.warming_up.astype(np.int8),
            "columns": columns,
            "symbolsNote": f"Stale share is over these {count_of(len(history), 'bar')}, "
            f"and volatility is per bar. {views.NOISE_NOTE} {views.DELAY_NOTE}",
        }
        if not (result.ready and result.symbols):
            return view
        estimate = result.covariance
        raw, corrected = estimate.raw_spot(), estimate.spot()
        columns += [
            column("Forecast", "percent", result.p_forecast, minor=True),
            column("Probability", "percent", result.p, minor=True),
            column("Implied move", "signedBp", estimate.implied_return, minor=True),
            column("Implied move, s.d.", "bp", estimate.implied_sd, minor=True),
            column("Raw volatility", "bp", np.sqrt(raw.variances()), minor=True),
            column("Corrected volatility", "bp", np.sqrt(corrected.variances()), minor=True),
            column("Noise", "bp", result.noise, minor=True),
            column("Risk check", "times", result.variance_ratio, minor=True),
            column("Delay check", "unchecked", ~result.delay_checked, minor=True),
        ]
        view["held"] = (result._reasons == FAULT).astype(np.int8)
        view["suspect"] = result.suspect.astype(np.int8)
        view["unchecked"] = (~result.delay_checked).astype(np.int8)
        view["tiles"].insert(2, views.variance_tile(result.market_variance_ratio, "lately"))
        if len(sample := self._correlation_sample(window)) > 1:
            matrices = raw.subset(sample).dense(), corrected.subset(sample).dense()
            view["correlation"] = views.correlation_view(sample, *matrices, "at the latest bar")
            view["tiles"].insert(
                2, views.correlation_tile(raw.mean_correlation(), corrected.mean_correlation())
            )
        view["tiles"][2:2] = _trust_tiles(result)
        if result.books:
            view["risk"], *view["books"] = map(live_risk_view, result.books.values())
        if np.isfinite(result.score.log_loss):
            view["calibration"] = {
                "forecast": result.score.forecast,
                "observed": result.score.observed,
                "logLoss": float(result.score.log_loss),
                "note": "over the last few trading days",
            }
        return view

    def _correlation_sample(self, window: "_Window") -> list[str]:
        """Held for a minute, or the matrices would reshuffle on every bar."""
        has_left = any(symbol not in window.index for symbol in self._sample)
        if has_left or len(self._sample) < 2 or time.monotonic() > self._sample_until:
            self._sample = views.spread_by_staleness(window.symbols, window.stale_share)
            self._sample_until = time.monotonic() + _SAMPLE_SECONDS
        return self._sample


class _Window:
    """The recent bars behind one view."""

    def __init__(self, history: History, symbols: tuple[str, ...], last: "_Window | None") -> None:
        self.history, self.symbols = history, symbols
        self.times = [bar.start // MILLISECOND for bar in history]
        self.index: dict[str, int] = (
            last.index
            if last and last.symbols is symbols
            else dict(zip(symbols, range(len(symbols)), strict=True))
        )
        self.stale_count, self.defined_count = stale_counts(history)
        self.stale_share = views.ratio(self.stale_count, self.defined_count)

    def rows(self, symbols: Sequence[str]) -> View:
        """Grids of (symbols, bars) percentages, -1 where there is none. For one, its prices too."""
        rows = [self.index.get(symbol, -1) for symbol in symbols]
        fields = "stale", "forecast_percent", "p_percent"
        stale, forecast, p = series(self.history, fields, rows, np.int8(-1))
        grids = {"stale": np.where(stale == 1, np.int8(100), stale), "forecast": forecast, "p": p}
        prices = {"prices": recent_prices(self.history, rows[0])} if len(rows) == 1 else {}
        return {"times": self.times, "barsPerPoint": 1, **grids, **prices}


def _tiles(status: MarketStatus, result: Result) -> list[View]:
    usual = result.usual_share
    note = f"usually {usual:.0%} at this time of day" if np.isfinite(usual) else "of symbols"
    if not np.isfinite(result.stale_share):
        note = "not defined in this bar"
    new = int(result.warming_up.sum())
    bars = f"on {format_duration(status.interval)} bars"
    tiles = [
        tile("Stale now", result.stale_share, "percent", note),
        tile("Symbols", len(result.symbols), "count", f"{new:,} warming up" if new else bars),
    ]
    if status.update:
        tiles.append(views.dropped_tile(status.update.rows_read, status.update.dropped))
    return tiles


def _trust_tiles(result: Result) -> list[View]:
    symbols, unchecked = result.symbols, ~result.delay_checked
    return [
        views.symbols_tile(
            "Suspect now", symbols, result.suspect, "late or wrong", "none looks late or wrong"
        ),
        views.symbols_tile(
            "No delay check", symbols, unchecked, "could be late unseen", "all are checked"
        ),
    ]


def _incidents(status: MarketStatus) -> list[View]:
    recent = status.recent_alerts
    listed = set(recent)
    older = [alert for alert, _ in status.alerts if alert not in listed]
    still_open = {key_of(alert) for alert, is_open in status.alerts if is_open}
    incidents = views.pair_alerts(map(vars, older + recent))
    return [
        incident
        for incident in reversed(incidents)
        if incident["end"] is not None or key_of(incident) in still_open
    ]


def _attention_order(status: MarketStatus, result: Result, window: _Window) -> Array:
    """Symbols under an alert, suspect, on a run that is odd for them, lately recovered, stalest.

    The suspects and the odd runs show who is behind an alert for many.
    """
    alerting, recovered = np.zeros((2, len(result.symbols)), dtype=bool)
    for alert, is_open in status.alerts:
        if is_open and alert.symbol in window.index:
            alerting[window.index[alert.symbol]] = True
    for alert in status.recent_alerts:
        if alert.symbol in window.index and alert.ts > status.history[0].start:
            recovered[window.index[alert.symbol]] = True
    run = np.minimum(result.stale_bars, window.stale_count)
    share_before = (window.stale_count - run + 1) / (window.defined_count - run + 2)
    surprise = -run * np.log(share_before)
    kinds = {alert.kind for alert, is_open in status.alerts if is_open}
    many_still = bool(kinds & {"market_spike", "group_outage"})
    odd = np.where(many_still | (surprise > _ODD_RUN_SURPRISE), surprise, 0)
    share = np.nan_to_num(window.stale_share)
    return np.lexsort((-share, ~recovered, -odd, ~result.suspect, ~alerting))
