"""The Parquet tables: their columns, and how a bar becomes rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stalewatch.core.covariance.summary import Summariser
from stalewatch.core.grid import reasons
from stalewatch.core.positions import TOTAL
from stalewatch.core.result import Result

from .layout import Chunks, lost, replacing, sync

Row = dict[str, Any]
"""One bar's values by column. In a table with a `symbol` column they are arrays."""

_DENSE_SUMMARY_BARS = 10  # a matrix of `ipw` or `raw` takes longer to build than the whole step
_TS = ("ts", pa.timestamp("ns", "UTC"))
_KEY = [_TS, ("market", pa.string())]
_SYMBOL, _BOOK = ("symbol", pa.string()), ("book", pa.string())
_UNSTATED = {"book": TOTAL, "tails": "normal"}
"""What held before there was a column for it."""


def _floats(names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, pa.float64()) for name in names.split()]


SCHEMAS = {
    "staleness": pa.schema(
        [
            *_KEY,
            _SYMBOL,
            ("stale", pa.bool_()),
            *_floats("p p_forecast p_low p_high implied_return implied_sd"),
            ("stale_bars", pa.int32()),
            ("warming_up", pa.bool_()),
            ("stale_reason", pa.string()),
            *_floats("noise variance_ratio close expected_return reference_close"),
            ("suspect", pa.bool_()),
            ("delay_checked", pa.bool_()),
        ]
    ),
    "market": pa.schema(
        [
            *_KEY,
            ("symbols", pa.int32()),
            *_floats("stale_share usual_share"),
            ("factors", pa.list_(pa.field("element", pa.float64()))),
            *_floats("volatility raw_volatility mean_correlation raw_mean_correlation"),
            *_floats("log_loss calibration_error variance_ratio"),
        ]
    ),
    "risk": pa.schema(
        [
            *_KEY,
            ("unit", pa.string()),
            ("horizon_bars", pa.int32()),
            *_floats("confidence volatility value_at_risk expected_shortfall"),
            *_floats("raw_volatility raw_value_at_risk raw_expected_shortfall"),
            *_floats("stale_exposure missing_exposure"),
            _BOOK,
            ("tails", pa.string()),
            *_floats("gross_exposure stale_amount pnl implied_pnl"),
            *_floats("hidden_pnl hidden_pnl_low hidden_pnl_high break_value_at_risk"),
            *_floats("backtest_pnl backtest_value_at_risk"),
            *_floats("value_at_risk_limit stale_exposure_limit"),
            *_floats("stale_amount_limit hidden_pnl_limit"),
        ]
    ),
    "contributions": pa.schema(
        [*_KEY, _SYMBOL, *_floats("amount contribution"), _BOOK, *_floats("hidden_pnl")]
    ),
}


def bars_schema(covariates: Sequence[str]) -> pa.Schema:
    further = [(name, pa.float64()) for name in covariates]
    return pa.schema([_TS, _SYMBOL, *_floats("close volume"), *further])


def read_chunk(path: Path, schema: pa.Schema, columns: Sequence[str] | None = None) -> pa.Table:
    """A file of any release, with today's columns. Those that it lacks are mostly null."""
    wanted = pa.schema(map(schema.field, columns or schema.names))
    with pq.ParquetFile(path) as file:
        table = file.read([name for name in wanted.names if name in file.schema_arrow.names])
        rows = file.metadata.num_rows
    found = [
        table[name] if name in table.column_names else pa.repeat(_UNSTATED.get(name), rows)
        for name in wanted.names
    ]
    return pa.table(found, names=wanted.names).cast(wanted)


def rows_of(result: Result, number: int, summarise: Summariser) -> list[tuple[str, Row]]:
    """What the bar of that `number` adds to each table, but for `ts` and `market`."""
    estimate = result.covariance
    market: Row = {
        "symbols": len(result.symbols),
        "stale_share": result.stale_share,
        "usual_share": result.usual_share,
        "factors": result.factors.tolist(),
        "log_loss": result.score.log_loss,
        "calibration_error": result.score.calibration_error,
        "variance_ratio": result.market_variance_ratio,
    }
    if result.symbols and (estimate._from_gap or number % _DENSE_SUMMARY_BARS == 0):
        corrected, raw = summarise(estimate)
        market["volatility"], market["mean_correlation"] = corrected
        market["raw_volatility"], market["raw_mean_correlation"] = raw
    staleness = {
        "symbol": result.symbols,
        "stale": result.stale,
        "p": result.p,
        "p_forecast": result.p_forecast,
        "p_low": result.p_low,
        "p_high": result.p_high,
        "implied_return": estimate.implied_return,
        "implied_sd": estimate.implied_sd,
        "stale_bars": result.stale_bars,
        "warming_up": result.warming_up,
        "stale_reason": result._reasons,
        "noise": result.noise,
        "variance_ratio": result.variance_ratio,
        "close": result.close,
        "expected_return": result.expected_return,
        "reference_close": result.reference_close,
        "suspect": result.suspect,
        "delay_checked": result.delay_checked,
    }
    rows = [("market", market), ("staleness", staleness)]
    for risk in result.books.values():
        positions = {
            "symbol": risk.symbols,
            "amount": risk.amounts,
            "contribution": risk.contributions,
            "book": risk.book,
            "hidden_pnl": risk.hidden,
        }
        rows += [("risk", vars(risk)), ("contributions", positions)]
    return rows


def longest_table(result: Result) -> int:
    """The most rows that the bar adds to any one."""
    return max(len(result.symbols), sum(len(risk.symbols) for risk in result.books.values()))


class TableBuilder:
    """Collects one market's bars, and makes a table of them."""

    def __init__(self, market: str, schema: pa.Schema) -> None:
        self._market, self._schema = market, schema
        self._pending: list[Row] = []
        self._symbols: dict[int, tuple[Sequence[str], pa.Array]] = {}

    def add(self, ts: int, row: Row) -> None:
        self._pending.append({"ts": ts, "market": self._market, **row})

    def take(self) -> pa.Table:
        """The rows that were added since the last call."""
        table = self._convert() if self._pending else self._schema.empty_table()
        self._pending = []
        return table

    def _convert(self) -> pa.Table:
        rows = self._pending
        if "symbol" not in self._schema.names:
            columns = [
                pa.array([row.get(field.name) for row in rows], field.type, from_pandas=True)
                for field in self._schema
            ]
            return pa.table(columns, schema=self._schema)
        lengths = [len(row["symbol"]) for row in rows]
        return pa.table([self._column(f, lengths) for f in self._schema], schema=self._schema)

    def _column(self, field: pa.Field, lengths: list[int]) -> pa.Array:
        values = [row[field.name] for row in self._pending]
        if pa.types.is_floating(field.type):  # a covariate may have any name
            return pa.array(np.concatenate(values), field.type, from_pandas=True)
        if field.name == "ts":
            return pa.array(np.repeat(values, lengths), field.type)
        if field.name == "market":
            return pa.repeat(pa.scalar(self._market, field.type), sum(lengths))
        if field.name == "symbol":
            return self._names(values)
        if field.name == "book":
            return pa.array(values, field.type).take(np.repeat(np.arange(len(values)), lengths))
        joined = np.concatenate(values)
        if field.name == "stale":
            return pa.array(joined == 1, mask=joined < 0)
        if field.name == "stale_reason":
            return pa.array(reasons.NAMES).take(pa.array(joined, mask=joined == reasons.NONE))
        return pa.array(joined, field.type, from_pandas=True)

    def _names(self, lists: list[Sequence[str]]) -> pa.Array:
        """A list is the same object from bar to bar until it changes, so it is converted once."""
        known, distinct = self._symbols, {id(symbols): symbols for symbols in lists}
        self._symbols = {
            key: known.get(key) or (symbols, pa.array(symbols, pa.string()))
            for key, symbols in distinct.items()
        }
        return pa.concat_arrays([self._symbols[id(symbols)][1] for symbols in lists])


class TableWriter(TableBuilder):
    """Writes one market's part of a table. The open chunk is rewritten whole at each flush."""

    def __init__(self, folder: Path, market: str, schema: pa.Schema, durable: bool) -> None:
        super().__init__(market, schema)
        self._chunks, self._durable = Chunks(folder, market), durable
        self._written = schema.empty_table()

    @property
    def rows(self) -> int:
        """How many rows of the open chunk are on disk."""
        return int(self._written.num_rows)

    def flush(self, chunk: str) -> None:
        if self._pending:
            self._write(chunk, pa.concat_tables([self._written, self.take()]))

    def end_chunk(self, chunk: str) -> None:
        self.flush(chunk)
        self._written = self._schema.empty_table()

    def rewind(self, chunk: str, rows: int) -> None:
        """Undo whatever was written after the first `rows` rows of `chunk`."""
        path = self._chunks.path(chunk)
        if rows:
            if not path.exists() or pq.read_metadata(path).num_rows < rows:
                raise lost(path)
            self._write(chunk, read_chunk(path, self._schema).slice(0, rows))
        else:
            path.unlink(missing_ok=True)
        self._chunks.remove_after(chunk)

    def _write(self, chunk: str, table: pa.Table) -> None:
        # In one piece, so that the file's bytes do not depend on when it was flushed.
        self._written = table.combine_chunks()
        if not self.rows:
            return
        self._chunks.folder.mkdir(parents=True, exist_ok=True)
        labels = [field.name for field in self._schema if not pa.types.is_floating(field.type)]
        with replacing(self._chunks.path(chunk), self._durable) as file:
            pq.write_table(
                self._written,
                file,
                use_dictionary=labels,
                compression=dict.fromkeys(labels, "snappy"),  # floats barely shrink
                write_statistics=["ts"],
            )
        if self._durable:
            sync(self._chunks.folder)
