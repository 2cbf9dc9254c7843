"""The two stateful steps: closing bars, and estimating from them."""

import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

from bytewax.operators import StatefulBatchLogic

from stalewatch.connectors.feeds.feed import Gap, Past
from stalewatch.connectors.feeds.positions.update import PositionNews
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.grid.bars import DAY, SECOND, Batch, CrossSection
from stalewatch.core.grid.closer import MAX_SYMBOLS, BarCloser
from stalewatch.core.state import State

from . import checkpoints
from .checkpoints import Checkpoints
from .groups import DeclaredGroups
from .market import Market
from .positions import LOG_FOLDER, BarPositions
from .reference import ReferenceBars
from .snapshots import seal, unseal
from .untold import Untold

Closed = tuple[list[CrossSection], MarketUpdate]
"""Some bars, and the market's counts and clock once they had closed."""

# A turn hands on no more than this, so that memory and the wait of other markets stay bounded.
_TURN_BARS = 128
_TURN_ROWS = 20_000
_CALENDAR_NOTICE = 14 * DAY


class Step(Protocol):
    def __call__(self, item: Any, /) -> Iterator[Any]: ...
    def state(self, last: bool) -> State: ...


class CloseBars:
    def __init__(self, market: Market, state: State | None) -> None:
        self._market = market
        self._closer = BarCloser(market.schedule, close_early=market.close_early)
        if state is not None:
            self._closer.restore(state["closer"])
            self._closer.drop_off_grid()
        elif market.history:
            self._closer.restore(market.history()["close"])
        self._groups = DeclaredGroups(market.groups) if market.groups else None
        self._reference: ReferenceBars | None = None
        if market.reference:
            saved = state.get("reference") if state else None
            self._reference = ReferenceBars(market.reference, market.schedule, self._closer, saved)
        self._positions: BarPositions | None = None
        if market.open_positions:
            saved = state.get("positions") if state else None
            self._positions = BarPositions(market.schedule, market.folder, saved)
        elif market.folder:  # or it would pass for current when positions are given again
            shutil.rmtree(market.folder / LOG_FOLDER, ignore_errors=True)
        self._read = state["read"] if state else 0.0
        self._ended = False
        self._checked_day: int | None = None
        self._told: set[str] = set()

    def __call__(self, batch: Batch) -> Iterator[tuple[Market, Closed]]:
        market, closer, reference = self._market, self._closer, self._reference
        notices = list(batch.notices)
        if isinstance(batch, Gap):
            closer.reconnect()
        if self._positions and isinstance(batch, PositionNews):
            self._positions.add(batch)
        if reference:
            reference.add(batch, notices)
        closer.add(batch, reference.is_awaited if reference else None)
        self._ended |= batch.final
        self._read = 1.0 if batch.final else batch.progress or self._read
        limit = min(max(_TURN_ROWS // max(len(closer.names), 1), 1), _TURN_BARS)
        limit = 1 if market.speed else limit
        bars = closer.close(limit)
        behind = market.pace.has_due_bars = len(bars) == limit
        market.pace.under_way = False
        if self._positions:
            bars = self._positions.attach(bars)
        if self._groups:
            bars = [self._groups.attach(bar, notices) for bar in bars]
        if reference:
            bars = [reference.attach(bar, notices) for bar in bars]
            if not behind:
                reference.keep_up()
        watermark = market.schedule.end(bars[-1].time.start) if behind else closer.watermark
        progress = self._read * (1 - closer.buffered / max(closer.rows_read, 1))
        status = MarketUpdate(
            market.name,
            rows_read=closer.rows_read,
            dropped=dict(closer.dropped),
            watermark=watermark,
            market_open=watermark is not None and market.schedule.is_open(watermark),
            notices=(*notices, *self._warnings(watermark)),
            progress=progress if self._read and not market.live else None,
            final=self._ended and not behind,
            past_until=batch.until if isinstance(batch, Past) else 0,
        )
        if self._positions:
            status = self._positions.described(status)
        yield market, (bars, reference.counted(status) if reference else status)

    def state(self, last: bool) -> State:
        second = {"reference": self._reference.state()} if self._reference else {}
        held = {"positions": self._positions.state()} if self._positions else {}
        return {"closer": self._closer.state(), "read": self._read, **second, **held}

    def _warnings(self, now: int | None) -> list[str]:
        warnings = []
        if self._market.live and now is not None and now // DAY != self._checked_day:
            self._checked_day = now // DAY
            warnings.append(self._market.calendar.warning(now, now + _CALENDAR_NOTICE))
        if "too_many_symbols" in self._closer.dropped:
            warnings.append(
                f"a market holds at most {MAX_SYMBOLS:,} symbols, and rows of further ones are "
                "dropped: split it into several markets"
            )
        new = [warning for warning in warnings if warning and warning not in self._told]
        self._told.update(new)
        return new


class Estimate:
    def __init__(self, market: Market, state: State | None) -> None:
        self._market = market
        self._monitor = market.monitor()
        if state is None and market.history:
            state = market.history()["estimate"]
        self._checkpoints: Checkpoints | None = None
        if state is not None and "checkpoint" in state:
            self._checkpoints = self._open_checkpoints(state["checkpoint"])
        elif state is not None:
            self._monitor.restore(state["monitor"])
        market.pace.between_bars = self._between_bars
        self._untold = Untold(state or {"untold": []})

    def __call__(self, closed: Closed) -> Iterator[MarketUpdate]:
        bars, status = closed
        self._untold.past_until = max(self._untold.past_until, status.past_until)
        if not bars:
            ready, alerts = self._monitor.staleness.ready, self._monitor.watch.open_alerts()
            yield replace(status, ready=ready, open_alerts=self._untold.told(alerts))
        for bar in bars:
            started = time.perf_counter()
            result = self._monitor.update(bar)
            seconds = time.perf_counter() - started
            if self._checkpoints:
                self._checkpoints.add(bar)
            result = self._untold.sift(result)
            if result.ready and self._market.speed:
                self._hold(bar.time.interval / SECOND / self._market.speed)
            changes: dict[str, Any] = {} if bar is bars[0] else {"notices": ()}
            if bar is not bars[-1]:
                end = self._market.schedule.end(bar.time.start)
                changes.update(watermark=end, market_open=True, final=False)
                changes["progress"] = status.progress and min(status.progress, 0.99)
            yield replace(status, result=result, step_seconds=seconds, **changes)

    def state(self, last: bool) -> State:
        if self._checkpoints:
            return {"checkpoint": self._checkpoints.snapshot(last), **self._untold.state()}
        return {"monitor": self._monitor.state(), **self._untold.state()}

    def _between_bars(self) -> None:
        """The slow work, once the last bar is published and before the next one is due."""
        large = len(self._monitor.prices.symbols) >= checkpoints.FEWEST_SYMBOLS
        if large and self._market.folder and not self._checkpoints:
            self._checkpoints = self._open_checkpoints()
        if self._checkpoints:
            self._checkpoints.copy_if_due()
        self._monitor.staleness.work_ahead()

    def _open_checkpoints(self, snapshot: State | None = None) -> Checkpoints:
        assert self._market.folder
        return Checkpoints(self._market.folder / "model", self._monitor, snapshot)

    def _hold(self, seconds: float) -> None:
        pace, now = self._market.pace, time.monotonic()
        on_time = now - pace.next_bar_at < 1  # after a longer hold-up, do not rush to catch up
        pace.next_bar_at = (pace.next_bar_at if on_time else now) + seconds


class PerMarket(StatefulBatchLogic[tuple[Market, Any], Any, State | None]):
    """Runs a step for one key. Bytewax gives no key to a builder, so it waits for an item."""

    def __init__(
        self, make: Callable[[Market, State | None], Step], saved: bool, snapshot: State | None
    ) -> None:
        self._make, self._saved, self._snapshot = make, saved, snapshot
        self._step: Step | None = None
        self._last = False

    def on_batch(self, values: list[tuple[Market, Any]]) -> tuple[list[Any], bool]:
        if self._step is None:
            self._step, self._snapshot = self._make(values[0][0], unseal(self._snapshot)), None
        return [out for _, item in values for out in self._step(item)], self.RETAIN

    def on_eof(self) -> tuple[list[Any], bool]:
        self._last = True
        return [], self.RETAIN

    def snapshot(self) -> State | None:
        # Bytewax asks even when it has nowhere to keep the answer.
        return seal(self._step.state(self._last)) if self._step and self._saved else self._snapshot
