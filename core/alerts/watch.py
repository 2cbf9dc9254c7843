"""Runs the detectors together, so that one incident raises one alert and teaches nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..grid.bars import BarTime
from ..grid.prices import Observation
from ..numerics.kernels import kernel
from ..settings import Settings
from ..staleness.forecast.forecaster import Forecast
from ..state import Array, State, Stateful, part, per_symbol, stored
from .alert import Alert, key_of
from .detector import Case, Detector
from .detectors import DETECTORS
from .detectors.absent import AbsentSymbols
from .detectors.silent import FeedSilence, is_no_chance
from .detectors.source import SourceFaults
from .detectors.suspect import SPLIT, SuspectPrices
from .runs import Runs

_BARS_TO_BE_WATCHED = (30, 120)  # the bounds on a quarter of a day
_MANY_WITH_HOURS = 0.02  # of the symbols
_DOUBTFUL = 7.0  # of surprise: a chance of 1 in 1,000
_One = TypeVar("_One", bound=Detector)


class Verdict(NamedTuple):
    alerts: list[Alert]
    normal: Array
    """The symbols whose bar is fit to learn from."""
    taken_back: Array | None = None
    """By symbol: how many earlier bars have just turned out to be part of an incident."""
    notices: tuple[str, ...] = ()


class _Detectors(Stateful):
    """Each is stored under its kind."""

    def __init__(self, settings: Settings) -> None:
        self._by_kind = {detector.KIND: detector(settings) for detector in DETECTORS}

    def __iter__(self) -> Iterator[Detector]:
        return iter(self._by_kind.values())

    def of(self, kind: type[_One]) -> _One:
        return cast(_One, self._by_kind[kind.KIND])

    def state(self) -> State:
        return {detector.KIND: detector.state() for detector in self}

    def restore(self, state: State) -> None:
        for kind, saved in state.items():
            self._by_kind[kind].restore(saved)

    def reindex(self, source: Array) -> None:
        for detector in self:
            detector.reindex(source)


class Watch(Stateful):
    silence: FeedSilence = part("feed_silent")
    detectors: _Detectors = part("detectors")
    absent: AbsentSymbols = part("absent")
    source: SourceFaults = part("source_fault")
    runs: Runs = part("runs")
    age = per_symbol("age", 0)
    frozen = per_symbol("frozen", False)
    failing = per_symbol("failing", False)
    suspect = per_symbol("suspect", False)
    delay_checked = per_symbol("delay_checked", False)
    open: list[tuple[Any, ...]] = stored("open", [])

    def __init__(self, settings: Settings, expected: Sequence[str] = ()) -> None:
        self._settings = settings
        self.absent = AbsentSymbols(settings, expected)
        self.silence = FeedSilence(settings)
        self.source = SourceFaults(settings)
        self.detectors = _Detectors(settings)
        self.runs = Runs()
        self._open: tuple[object, tuple[Alert, ...]] = (None, ())

    def restart(self) -> None:
        self.runs.restart()
        for detector in (self.source, self.silence, self.absent, *self.detectors):
            detector.restart()
        self.frozen, self.failing, self.suspect = np.zeros((3, len(self.frozen)), dtype=bool)
        self.open = []

    def calibrate(self, time: BarTime) -> None:
        for detector in self.detectors:
            detector.calibrate(time)

    def hours_learnt(self, symbols: int) -> None:
        """Their closes had passed for runs, and enough of those would raise every threshold."""
        if symbols > _MANY_WITH_HOURS * len(self.age):
            for detector in self.detectors:
                detector.forget_runs()

    def open_alerts(self) -> tuple[Alert, ...]:
        if self._open[0] is not self.open:
            self._open = self.open, tuple(Alert(*fields) for fields in self.open)
        return self._open[1]

    def watched(self, time: BarTime) -> Array:
        """The symbols that have been seen for long enough to know what is usual for them."""
        return self.age >= self.bars_to_be_watched(time)

    def bars_to_be_watched(self, time: BarTime) -> int:
        fewest, most = _BARS_TO_BE_WATCHED
        if self._settings.warmup_bars:
            most = min(most, self._settings.warmup_bars // 2)
        return min(max(time.slots // 4, fewest), most)

    def stuck(self) -> Array:
        """The symbols whose prices an incident is holding still."""
        return np.ones_like(self.frozen) if self.silence.holds_prices else self.frozen

    def false_gaps(self) -> Array:
        """The symbols whose price is trusted, but got there by a split or from a bad print."""
        return self.detectors.of(SuspectPrices).reason >= SPLIT

    def retire(self, time: BarTime, symbols: tuple[str, ...], gone: Array) -> list[Alert]:
        ended = [alert for each in self.detectors for alert in each.retire(time, symbols, gone)]
        return self.record(ended)

    def update(self, bar: Observation, forecast: Forecast, expected: Array, ready: bool) -> Verdict:
        """Judge a bar. Until the monitor is `ready`, only faults of the feed are announced."""
        nobody, watched = np.zeros(len(self.frozen), bool), self.watched(bar.time)
        case = Case(
            bar,
            forecast,
            expected,
            self.runs,
            ready,
            watched,
            was_frozen=self.frozen,
            frozen=self.frozen,
            alerted=nobody,
            covered=nobody,
            suspect=nobody,
            failing=nobody,
            delay_checked=nobody,
        )
        for first in (self.source, self.silence, self.absent):
            first.measure(case)
            case.alerts += first.announce(case)
        if case.incident:
            return Verdict(self.record(case.alerts), nobody)

        self.runs.extend(bar, forecast, watched)
        for detector in self.detectors:
            detector.measure(case)
        for detector in self.detectors:
            case.alerts += detector.announce(case)
        self.frozen, self.failing = case.frozen, case.failing
        self.suspect, self.delay_checked = case.suspect, case.delay_checked
        normal = np.empty(len(watched), bool)
        normal_count, any_active, any_newly_frozen = self._find_normal(case, normal)
        # A feed that is stuck from the start has no history yet against which to be a spike.
        all_stuck = not any_active and is_no_chance(case.inactive_rates())
        if normal_count < len(normal):
            self.runs.take_back(~normal)
        if all_stuck or case.incident:
            normal, normal_count = nobody, 0
        else:
            self.runs.learn(bar, normal, self.age)
            for detector in self.detectors:
                detector.learn(case)
        if case.taken_back is None and any_newly_frozen and normal_count:
            case.taken_back = bar.stale_bars * (case.frozen > case.was_frozen)
        alerts = self.record(sorted(case.alerts, key=_order))
        return Verdict(alerts, normal, case.taken_back, tuple(case.notices))

    @kernel
    def _find_normal(self, case: Case, normal: Array) -> tuple[int, bool, bool]:
        """Returns their number, whether any symbol is active, and whether any has just frozen."""
        count, any_active, any_newly_frozen = 0, False, False
        for i in range(len(normal)):
            # A new symbol's run may be an outage. A thin one's later runs reach further.
            surprise = max(self.runs.surprise[0, i], self.runs.surprise[1, i])
            doubtful = (surprise > _DOUBTFUL) > case.watched[i]
            normal[i] = not (case.frozen[i] | case.suspect[i] | doubtful)
            count += normal[i]
            any_active |= not case.bar.inactive[i]
            any_newly_frozen |= case.frozen[i] > case.was_frozen[i]
        return count, any_active, any_newly_frozen

    def record(self, changes: list[Alert]) -> list[Alert]:
        """An alert that is open already is replaced."""
        if changes:
            ended = {key_of(alert) for alert in changes}
            self.open = [
                astuple(alert) for alert in self.open_alerts() if key_of(alert) not in ended
            ] + [astuple(alert) for alert in changes if alert.state == "firing"]
        return changes


def _order(alert: Alert) -> int:
    """What has resolved, then what fires for the market, then what fires for a symbol."""
    return (alert.state == "firing") * (1 + (alert.symbol is not None))
