"""What the server remembers of each market. Adding to it is cheap; readers do the work."""

import threading
import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from stalewatch.core.alerts.alert import Alert, AlertKey, key_of
from stalewatch.core.grid.bars import DAY, SECOND
from stalewatch.core.result import Result

from ..calendars import Calendar, find_calendar, open_schedule
from ..update import MarketUpdate, OutputStatus
from .history import History, extended

ALERT_HOLD = 180 * SECOND
"""How long an alert stays exported after it fires, however soon it resolves."""
STEP_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_RECENT_ALERTS = 400
_RECENT_NOTICES = 5
_WIDE = 10_000  # symbols, past which a reader's work is long enough to delay a bar
_SOON, _OVERDUE = 9 * SECOND // 10, SECOND


@dataclass(frozen=True)
class MarketStatus:
    """One market at one moment."""

    name: str
    zone: str
    interval: int
    live: bool
    update: MarketUpdate | None
    result: Result | None
    ready: bool
    is_open: bool
    lag_seconds: float | None
    """How long ago the oldest bar still unprocessed ended. None unless live."""
    positions_age: float | None
    """Seconds since a live source's last good update of the positions."""
    alerts: list[tuple[Alert, bool]]
    """Open and lately fired alerts, as they fired, and whether each is still open."""
    fired: Mapping[str, int]
    step_counts: list[int]
    step_sum: float
    history: History
    recent_alerts: list[Alert]
    notices: list[str]
    outputs: list[OutputStatus]


class MarketLog:
    """The dataflow's thread adds updates, and the server's threads take snapshots."""

    def __init__(
        self,
        name: str,
        calendar: str | Calendar,
        interval: int,
        delay: int = 0,
        *,
        live: bool,
        clock: Callable[[], int] = time.time_ns,
    ) -> None:
        self.name, self._delay, self._live, self._clock = name, delay, live, clock
        self._zone = find_calendar(calendar).zone
        self._schedule = open_schedule(calendar, interval)
        self._schedule_lock = threading.Lock()  # its own, so that `add` never waits on a calendar
        self._lock = threading.Lock()
        self._bar_added = threading.Condition(self._lock)
        self._next_bar_at = 0
        self._watermark = clock() - delay
        self._update: MarketUpdate | None = None
        self._result: Result | None = None
        self._held: dict[AlertKey, tuple[Alert, int]] = {}
        self._fired: Counter[str] = Counter()
        self._step_counts = [0] * (len(STEP_BUCKETS) + 1)
        self._step_sum = 0.0
        self._history: History = ()
        self._recent_alerts: deque[Alert] = deque(maxlen=_RECENT_ALERTS)
        self._notices: deque[str] = deque(maxlen=_RECENT_NOTICES)
        self._outputs: dict[str, OutputStatus] = {}

    @property
    def started(self) -> bool:
        return self._update is not None

    def add(self, update: MarketUpdate) -> None:
        with self._lock:
            self._update = update
            self._notices.extend(update.notices)
            if update.watermark is not None:
                self._watermark = update.watermark
            if (result := update.result) is None:
                return
            self._history, self._result = extended(self._history, self._result, result), result
            self._notices.extend(result.notices)
            self._step_counts[bisect_left(STEP_BUCKETS, update.step_seconds)] += 1
            self._step_sum += update.step_seconds
            self._recent_alerts.extend(result.alerts)
            for alert in result.alerts:
                if alert.state == "firing":
                    self._fired[alert.kind] += 1
                    self._held[key_of(alert)] = (alert, self._clock())
            if result.alerts:
                self._release(result.open_alerts)
            self._next_bar_at = self._clock() + self._schedule.interval
            self._bar_added.notify_all()

    @property
    def width(self) -> int:
        return len(self._result.symbols) if self._result else 0

    def give_way(self) -> None:
        """Readers share the interpreter with the dataflow, so they let a bar that is due go by."""
        with self._lock:
            due_in = self._next_bar_at - self._clock()
            if self.width > _WIDE and -_OVERDUE < due_in < _SOON:
                self._bar_added.wait((due_in + _OVERDUE) / SECOND)

    def report(self, status: OutputStatus) -> None:
        with self._lock:
            self._outputs[status.output] = status

    def notice(self, notice: str) -> None:
        with self._lock:
            self._notices.append(notice)

    def status(self) -> MarketStatus:
        now = self._clock() - self._delay
        is_open, lag = self._timeliness(now) if self._live else (False, None)
        with self._lock:
            update, result = self._update, self._result
            latest = result or update  # after a restart, the first bar may be a weekend away
            written = update.positions_at if update else None
            age = None if written is None else max(self._clock() - written, 0) / SECOND
            return MarketStatus(
                name=self.name,
                zone=self._zone,
                interval=self._schedule.interval,
                live=self._live,
                update=update,
                result=result,
                ready=bool(latest and latest.ready),
                is_open=is_open if self._live else bool(update and update.market_open),
                lag_seconds=lag,
                positions_age=age,
                alerts=self._alerts(latest.open_alerts) if latest else [],
                fired=dict(self._fired),
                step_counts=list(self._step_counts),
                step_sum=self._step_sum,
                history=self._history,
                recent_alerts=list(self._recent_alerts),
                notices=list(self._notices),
                outputs=list(self._outputs.values()),
            )

    def _alerts(self, open_alerts: tuple[Alert, ...]) -> list[tuple[Alert, bool]]:
        still_open = self._release(open_alerts)
        return [(alert, key in still_open) for key, (alert, _) in self._held.items()]

    def _release(self, open_alerts: tuple[Alert, ...]) -> set[AlertKey]:
        """Keep the alerts that are open or within their hold, and return the open ones."""
        expired = self._clock() - ALERT_HOLD
        still_open = {key_of(alert): alert for alert in open_alerts}
        self._held = {
            key: held for key, held in self._held.items() if key in still_open or held[1] > expired
        }
        for key, alert in still_open.items():  # those that fired before a restart
            self._held.setdefault(key, (alert, expired))
        return set(still_open)

    def _timeliness(self, now: int) -> tuple[bool, float]:
        """By the wall clock, not by the dataflow's word: it may be the one that hangs."""
        schedule, done = self._schedule, self._watermark
        with self._schedule_lock:
            bars = schedule.bars(done - schedule.interval, min(now, done + 30 * DAY))
            ends = (schedule.end(bar.start) for bar in bars)
            due = next((end for end in ends if end > done), now)
            return schedule.is_open(now), (now - due) / SECOND
