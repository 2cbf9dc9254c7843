"""Rows from a source's lanes to batches: onto the bar grid, in time order, with a watermark."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import DAY, SECOND, Batch, Rows
from stalewatch.core.grid.closer import MAX_SYMBOLS
from stalewatch.core.grid.durations import format_duration
from stalewatch.core.grid.schedule import Schedule

from ..messages.dead_letters import DeadLetters
from ..messages.decode import Columns
from ..options import JsonSource, Source
from .lane import FOREVER, NEVER, Lane
from .placing import Placer
from .symbols import SymbolTable
from .wall_clock import WallClock

MAX_WAITING_ROWS = 10_000_000
_VERSION = 1
_CLOCK_SKEW = 5 * SECOND
_TICK = SECOND  # the longest an idle feed goes without a batch
_REPEAT_NOTICE = 600 * SECOND


class Timeline:
    def __init__(
        self,
        source: Source,
        schedule: Schedule,
        position: Any = None,
        partition_of: Callable[[str], int] | None = None,
    ) -> None:
        """`partition_of` gives a lane's number, where lanes are partitions."""
        self.watermark = NEVER
        self.event_time = NEVER
        """The time of the lane that is furthest behind."""
        self.present: int | None = None
        """The market's clock, unless a backlog is being read."""
        self.dropped: Counter[str] = Counter()
        self.lanes: dict[str, Lane] = {}
        self.faults: dict[str, str] = {}
        """What cannot be read, such as `partition=2`, and why. Each is a `source_fault` alert."""
        self._faults_sent: dict[str, str] | None = None
        self._source, self._schedule, self._partition_of = source, schedule, partition_of
        own = source if isinstance(source, JsonSource) else None
        self._placer = Placer(source, schedule, self.dropped, self.notice)
        self._symbols, self._most_symbols = SymbolTable(), 2 * MAX_SYMBOLS
        self._rows = _described(own.rows, own.fields.covariates) if own else _described()
        self._clock: WallClock | None = None
        if not own or own.clock == "wall":
            self._clock = WallClock(
                schedule.interval, source.lateness, own.grace if own else SECOND
            )
        self._notices: list[str] = []
        self._noticed: dict[str, int] = {}
        self._heard = False
        self._sent_at = self._next_end = NEVER
        if position is not None:
            self._restore(position)

    def now(self) -> int:
        return time.time_ns() - self._source.delay

    def lane(self, name: str) -> Lane:
        if name not in self.lanes:
            self.lanes[name] = Lane(self._schedule, self._source.lateness, self.dropped)
        return self.lanes[name]

    def notice(self, text: str, topic: str | None = None) -> None:
        """Tell the operator. Notices on one topic come at most every ten minutes."""
        if topic is not None:
            if self.now() - self._noticed.get(topic, NEVER) < _REPEAT_NOTICE:
                return
            self._noticed[topic] = self.now()
        self._notices.append(text)

    def refuse(self, letters: DeadLetters, message: bytes, reason: str, **origin: object) -> None:
        letters.add(message, reason, **origin)
        self.dropped["malformed"] += 1
        self.notice(f"a malformed message went to {letters.path}: {reason[:200]!r}", "malformed")

    def add(self, lane: str, columns: Columns) -> None:
        if not len(columns):
            return
        self._heard = True
        interval, now = self._schedule.interval, self.now()
        ahead = interval + _CLOCK_SKEW + self._source.delay if self._clock else 366 * DAY
        future = self.dropped["future"]
        rows = self._placer.place(columns, self._symbols, now + ahead)
        if self.dropped["future"] > future:
            self.notice(
                "rows stamped in the future were dropped: check their time zone, and this "
                "machine's clock",
                "future",
            )
        newest = int(rows.ts.max(initial=NEVER))
        if self._clock and self.watermark - interval >= newest > self._newest():
            behind = (now - newest - interval) // SECOND * SECOND + SECOND
            self.notice(
                f"rows came {format_duration(behind)} after their bar's end, too late to count: "
                "if that is usual, raise lateness, or set delay for a delayed feed",
                "late",
            )
        own = self.lane(lane)
        late = own.late
        own.add(rows, now if self._clock else FOREVER)
        # A vendor's old rows are its revisions, and their order is not the user's to change.
        if own.late - late > max(len(rows) // 2, 20) and isinstance(self._source, JsonSource):
            self.notice(
                f"most rows from {lane} are older than earlier ones, and were dropped as late: "
                "send bars in time order, or raise lateness",
                "order",
            )

    def batches(
        self, now: int, drained: bool, passed: Mapping[str, int] | None = None
    ) -> list[Batch]:
        """`drained`: all that was sent by `now` has been added.

        `passed` gives, for lanes with nothing to read, a time that they cannot still be before.
        """
        lateness, before = self._source.lateness, self.watermark
        times = {name: lane.time for name, lane in self.lanes.items()}
        for name, reached in (passed or {}).items():
            lane = self.lanes[name]
            if len(lane.unjudged) and lane.unjudged.ts.min() <= reached:
                lane.settle(vouched=range(reached + 1))
            times[name] = max(lane.time, reached)
        event_time = self.event_time = min(times.values(), default=NEVER)
        if self._clock:
            event_time = min(event_time, now)
        self.watermark = max(before, event_time - lateness)
        heard, self._heard = self._heard, False
        proven = self._clock.read(now, self._newest(), heard, drained) if self._clock else None
        live = proven is not None or (self._clock is not None and self._clock.live)
        self.present = now if live else None
        if drained and not self._clock and (newest := self._newest()):
            self.present = newest + max(self._placer.step, 1)
        if live:
            for lane in self.lanes.values():
                lane.settle(vouched=range(now - lateness - 2 * self._schedule.interval, now + 1))
        if proven is not None:
            self.watermark = max(self.watermark, proven - lateness)
        # Rows shorter than a bar have no bound, so the closer gets them as soon as it can.
        short = self._placer.step < self._schedule.interval
        reached = max(self.watermark, self.event_time + 1) if short else self.watermark
        rows = self._take(FOREVER if live else reached)
        self._bound_memory()
        news = rows is not None or bool(self._notices or +self.dropped)
        news = news or self.faults != (self._faults_sent or {})
        due = self.watermark >= self._next_end or now - self._sent_at >= _TICK
        if not news and not (self.watermark > before and due):
            self.watermark = before
            return []
        self._sent_at = now
        self._next_end = self._end_of_open_bar()
        return [self._batch(rows, now=now if live else None)]

    def finish(self) -> list[Batch]:
        self.present = None
        vouched = range(max((lane.time for lane in self.lanes.values()), default=NEVER) + 1)
        for lane in self.lanes.values():
            lane.settle(vouched, final=True)
        return [self._batch(self._take(FOREVER), final=True)]

    def position(self) -> dict[str, Any]:
        lanes = {name: lane.state() for name, lane in self.lanes.items()}
        source = {"origin": self._source.origin(), "rows": self._rows}
        return {"version": _VERSION, **source, "watermark": self.watermark, "lanes": lanes}

    def _restore(self, position: dict[str, Any]) -> None:
        if position["version"] > _VERSION:
            raise StalewatchError("the state folder is from a newer stalewatch: upgrade to use it")
        rows = position.get("rows", _described())
        for saved, given in ((position["origin"], self._source.origin()), (rows, self._rows)):
            if saved != given:
                raise StalewatchError(
                    f"the state folder is from {saved}, not {given}: "
                    "put the source back, or use new state and output folders"
                )
        self.watermark = position["watermark"]
        for name, state in position["lanes"].items():
            self.lane(name).restore(state, self._symbols)

    def _bound_memory(self) -> None:
        if sum(map(len, self.lanes.values())) > MAX_WAITING_ROWS:
            raise StalewatchError(
                f"more than {MAX_WAITING_ROWS:,} rows are waiting for their bars to close: "
                "check that the stamps advance, or lower lateness"
            )
        if len(self._symbols) > self._most_symbols:  # most are long gone: keep those still waiting
            self._symbols = SymbolTable()
            for lane in self.lanes.values():
                lane.restore(lane.state(), self._symbols)
            self._most_symbols = 2 * max(MAX_SYMBOLS, len(self._symbols))

    def _newest(self) -> int:
        """The latest bar start seen. A lane's first rows count even before they are judged."""
        return max((_time_of(lane) for lane in self.lanes.values()), default=NEVER)

    def _end_of_open_bar(self) -> int:
        if self.watermark == NEVER:
            return NEVER
        start = self._schedule.start(self.watermark)
        return self._schedule.end(start) if start >= 0 else self.watermark + self._schedule.interval

    def _take(self, before: int) -> Rows | None:
        lanes = sorted(self.lanes.items())
        taken = [(name, part) for name, lane in lanes for part in lane.take(before)]
        if not taken:
            return None
        names, parts = zip(*taken, strict=True)
        rows = Rows.join(parts)
        if self._partition_of is None or len(self.lanes) == 1:
            return rows
        partitions = list(map(self._partition_of, names))
        return replace(rows, partition=np.repeat(partitions, list(map(len, parts))))

    def _batch(self, rows: Rows | None, now: int | None = None, final: bool = False) -> Batch:
        dropped, notices = dict(+self.dropped), tuple(self._notices)
        self.dropped.clear()
        self._notices.clear()
        faults = None if self.faults == self._faults_sent else dict(self.faults)
        self._faults_sent = dict(self.faults)
        watermark = self.watermark or None
        return Batch(rows, watermark, now, dropped, notices, final=final, faults=faults)


def _time_of(lane: Lane) -> int:
    return lane.time or (int(lane.unjudged.ts.min()) if len(lane.unjudged) else NEVER)


def _described(rows: str = "bars", covariates: Sequence[str] = ()) -> str:
    return f'rows = "{rows}" with {", ".join(covariates) or "no covariates"}'
