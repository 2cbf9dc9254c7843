"""Writes one market's results, and its bars, so that a resumed run ends with the same bytes."""

import time
from copy import deepcopy
from itertools import compress
from pathlib import Path

import numpy as np

from stalewatch.core.covariance.summary import Summariser
from stalewatch.core.grid.bars import BarTime, CrossSection
from stalewatch.core.result import Result
from stalewatch.core.state import State

from ..update import MarketUpdate
from .alert_log import append_alerts, rewind_alerts
from .covariance_log import CovarianceLog
from .layout import iso, locked, read_manifest, slug, stamp, write_manifest
from .tables import SCHEMAS, TableWriter, bars_schema, longest_table, rows_of

_CHUNK_ROWS = 200_000
_CHUNK_BARS = 3600
_FLUSH_SECONDS = 2.0
_FLUSH_SHARE = 0.03  # of the wall clock, at most

NO_COUNTS: State = {
    "rows_read": 0,
    "dropped": {},
    "bars": 0,
    "first": None,
    "last": None,
    "alerts": {},
    "learnt_hours": [],
    "complete": False,
}
_NO_CHUNK: State = {"stamp": "", "day": None, "bars": 0, "rows": 0}


def _is_full(chunk: State, bar: BarTime) -> bool:
    """Decided by the bars alone, never by the clock."""
    return bar.day != chunk["day"] or chunk["bars"] >= _CHUNK_BARS or chunk["rows"] >= _CHUNK_ROWS


def _chunk_from(bar: BarTime) -> State:
    return {**_NO_CHUNK, "stamp": stamp(bar.start), "day": bar.day}


def count(counts: State, update: MarketUpdate) -> None:
    """Bring a market's entry in the manifest up to date, but for its bars."""
    counts.update(rows_read=update.rows_read, dropped=dict(update.dropped), complete=update.final)
    if update.reference_read is not None:
        counts["reference_rows_read"] = update.reference_read
        counts["reference_dropped"] = dict(update.reference_dropped)
    if (result := update.result) is not None:
        counts["learnt_hours"] = list(result._hours)
        for kind in (alert.kind for alert in result.alerts if alert.state == "firing"):
            counts["alerts"][kind] = counts["alerts"].get(kind, 0) + 1


class ResultWriter:
    """Starts by undoing whatever the market wrote after `resume`, a value of `snapshot`."""

    def __init__(self, out: Path, market: str, resume: State | None, durable: bool) -> None:
        self._out, self._market, self._durable = out, market, durable
        self._summarise = Summariser()
        resume = deepcopy(resume or {})
        self._chunk = resume.get("chunk", dict(_NO_CHUNK))
        self._counts = resume.get("counts", deepcopy(NO_COUNTS))
        self._alert_lines = resume.get("alert_lines", 0)
        self._tables = {
            name: TableWriter(out / name, market, schema, durable)
            for name, schema in SCHEMAS.items()
        }
        self._covariance = CovarianceLog(out, market, durable)
        for name, table in self._tables.items():
            table.rewind(self._chunk["stamp"], resume.get("rows", {}).get(name, 0))
        self._covariance.rewind(self._chunk["stamp"], resume.get("covariance_bytes", 0))
        rewind_alerts(out, market, self._alert_lines)
        self._flush()

    def write(self, update: MarketUpdate) -> None:
        count(self._counts, update)
        result = update.result
        if result is not None and result.alerts:
            append_alerts(self._out, self._market, result.alerts, self._durable)
            self._alert_lines += len(result.alerts)
        if result is not None and result.ready:
            self._add(result)
        # Just after a bar, and not while the next one's rows are arriving. A large bar left for a
        # snapshot to flush could hold that one up too.
        large = self._durable and result and longest_table(result) >= _CHUNK_ROWS / 4
        if large or time.monotonic() >= self._flush_at + (0 if result else _FLUSH_SECONDS):
            self._flush()

    def snapshot(self) -> State:
        self._flush()
        return {
            "chunk": dict(self._chunk),
            "counts": deepcopy(self._counts),
            "alert_lines": self._alert_lines,
            "rows": {name: table.rows for name, table in self._tables.items()},
            "covariance_bytes": self._covariance.size,
        }

    def _add(self, result: Result) -> None:
        start = result.time.start
        if _is_full(self._chunk, result.time):
            self._covariance.end_chunk()
            for table in self._tables.values():
                table.end_chunk(self._chunk["stamp"])
            self._chunk = _chunk_from(result.time)
        self._covariance.add(self._chunk["stamp"], start, result.covariance)
        for name, row in rows_of(result, self._counts["bars"], self._summarise):
            self._tables[name].add(start, row)
        self._chunk["bars"] += 1
        self._chunk["rows"] += longest_table(result)
        counts = self._counts
        counts["bars"] += 1
        counts["first"], counts["last"] = start if counts["bars"] == 1 else counts["first"], start

    def _flush(self) -> None:
        started = time.monotonic()
        # Matrices first: whoever sees a bar in a table can ask for its covariance.
        self._covariance.flush()
        for table in self._tables.values():
            table.flush(self._chunk["stamp"])
        counts = dict(self._counts)
        if counts["bars"]:
            counts.update(first=iso(counts["first"]), last=iso(counts["last"]))
        with locked(self._out):
            markets = read_manifest(self._out)
            entry = {**markets[self._market], **counts}
            if entry != markets[self._market]:
                write_manifest(self._out, {**markets, self._market: entry}, self._durable)
        now = time.monotonic()
        self._flush_at = now + max(_FLUSH_SECONDS, (now - started) / _FLUSH_SHARE)


class BarRecorder:
    """Keeps the bars as the monitor saw them, warm-up included, in files that `replay` reads."""

    def __init__(self, out: Path, market: str, resume: State | None, durable: bool) -> None:
        self._chunk = dict(resume["chunk"] if resume else _NO_CHUNK)
        self._covariates = read_manifest(out)[market].get("covariates", [])
        schema = bars_schema(self._covariates)
        self._table = TableWriter(out / "bars" / slug(market), market, schema, durable)
        self._table.rewind(self._chunk["stamp"], self._chunk["rows"])

    def write(self, bar: CrossSection) -> None:
        if _is_full(self._chunk, bar.time):
            self._table.end_chunk(self._chunk["stamp"])
            self._chunk = _chunk_from(bar.time)
        present = np.isfinite(bar.close)
        symbols = bar.symbols if present.all() else list(compress(bar.symbols, present.tolist()))
        volume = np.full(len(symbols), np.nan) if bar.volume is None else bar.volume[present]
        row = {"symbol": symbols, "close": bar.close[present], "volume": volume}
        for at, name in enumerate(self._covariates):  # only an empty bar can lack them
            row[name] = np.empty(0) if bar.covariates is None else bar.covariates[present, at]
        self._table.add(bar.time.start, row)
        self._chunk["bars"] += 1
        self._chunk["rows"] += len(symbols)

    def snapshot(self) -> State:
        self._table.flush(self._chunk["stamp"])
        return {"chunk": dict(self._chunk)}
