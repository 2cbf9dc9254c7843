"""One market's results, kept in memory: what an output folder would hold."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any

import pyarrow as pa

from stalewatch.core.covariance.estimate import CovarianceEstimate
from stalewatch.core.covariance.summary import Summariser
from stalewatch.core.result import Result
from stalewatch.core.state import Array, State

from ..update import MarketUpdate
from .alert_log import alert_record
from .layout import iso
from .results import Results
from .tables import SCHEMAS, TableBuilder, longest_table, rows_of
from .writer import NO_COUNTS, count

_CHUNK_ROWS = 50_000  # they take less room as a table than as each bar's arrays


class MemoryRun(Results):
    def __init__(self, market: str, entry: State) -> None:
        """`entry` is the market's in a manifest."""
        self._name, self._entry = market, {**entry, **deepcopy(NO_COUNTS)}
        self._summarise = Summariser()
        self._builders = {name: TableBuilder(market, schema) for name, schema in SCHEMAS.items()}
        self._tables: dict[str, list[pa.Table]] = {name: [] for name in SCHEMAS}
        self._pending_rows = 0
        self._records: list[dict[str, Any]] = []
        self._estimates: dict[int, tuple[tuple[str, ...], dict[str, Array]]] = {}

    @property
    def markets(self) -> dict[str, dict[str, Any]]:
        entry = deepcopy(self._entry)
        if starts := self._estimates:
            entry.update(bars=len(starts), first=iso(min(starts)), last=iso(max(starts)))
        return {self._name: entry}

    def _write(self, update: MarketUpdate) -> None:
        count(self._entry, update)
        if (result := update.result) is not None:
            self._records += [alert_record(self._name, alert) for alert in result.alerts]
            if result.ready:
                self._add(result)
        if update.final or self._pending_rows >= _CHUNK_ROWS:
            self._pending_rows = 0
            for name, builder in self._builders.items():
                if (table := builder.take()).num_rows:
                    self._tables[name].append(table)

    def _add(self, result: Result) -> None:
        for name, row in rows_of(result, len(self._estimates), self._summarise):
            self._builders[name].add(result.time.start, row)
        self._estimates[result.time.start] = result.symbols, result.covariance.arrays()
        self._pending_rows += longest_table(result)

    def _chunks(self, name: str, market: str, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        return (table.select(columns or table.column_names) for table in self._tables[name])

    def _alerts(self) -> list[dict[str, Any]]:
        return list(map(dict, self._records))

    def _market(self, market: str | None) -> str:
        return self._name if market is None else super()._market(market)

    def _estimate(self, market: str, start: int) -> CovarianceEstimate:
        if start not in self._estimates:
            raise self._no_bar(market, start, self._estimates)
        return CovarianceEstimate.from_arrays(*self._estimates[start])
