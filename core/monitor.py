"""`Monitor`: one market's estimates and alerts, one cross-section at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from .alerts.alert import Alert
from .alerts.detectors.limit import Limits
from .alerts.watch import Watch
from .covariance import Estimator, make_estimator
from .covariance.check import VarianceCheck
from .errors import StalewatchError
from .grid.bars import BarTime, CrossSection
from .grid.durations import format_duration
from .grid.lookup import Lookup
from .grid.prices import Prices
from .grid.reasons import SAME_TICK, reasons_for
from .grid.ticks import TickReading
from .migrations import VERSION, upgrade
from .numerics.kernels import kernel
from .positions import TOTAL, Positions
from .result import Result
from .risk.books import Books
from .risk.portfolio import PortfolioRisk, missing_words
from .settings import Settings
from .staleness.tracker import StalenessTracker
from .state import Array, State, Stateful, part, stored
from .text import some


class Monitor(Stateful):
    """Warms up, then gives staleness probabilities, covariance and alerts on every bar.

    Start it from a `model`, as `fit` returns one, to skip the warm-up. Symbols may join and leave
    at any time, and one of those `expected` that never does raises an alert. No result depends
    on a later bar.
    """

    prices: Prices = part("prices")
    staleness: StalenessTracker = part("staleness")
    watch: Watch = part("watch")
    covariance: Estimator = part("covariance")
    check: VarianceCheck = part("check")
    books: Books = part("books")
    interval: int | None = stored("interval", None)
    last_start: int | None = stored("last_start", None)
    trained_until: int | None = stored("trained_until", None)
    """When the last bar behind the starting model ended."""
    bars_since_start = stored("bars_since_start", 0)
    volume_noticed_on = stored("volume_noticed_on", -1)
    missing_positions: list[str] = stored("missing_positions", [])

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        model: State | None = None,
        positions: Positions | None = None,
        expected: Sequence[str] = (),
        limits: Limits | None = None,
    ) -> None:
        self._settings = settings = settings or Settings()
        self._positions = positions
        self.prices = Prices(settings.learn_hours)
        self.staleness = StalenessTracker(settings)
        self.watch = Watch(settings, expected)
        self.covariance = make_estimator(settings)
        self.check = VarianceCheck()
        self.books = Books(settings, limits)
        self._reference_lookup, self._no_reference = Lookup(), np.zeros(0)
        if model is not None:
            self._start_from(model)

    def update(self, bar: CrossSection) -> Result:
        """Take in the next bar. Give every bar of the calendar, those with no prices too."""
        self._validate(bar)
        time = bar.time
        self.interval, self.last_start = time.interval, time.start
        self.staleness.work_ahead()
        alerts, notices = self._follow_symbols(bar)

        notices += self.staleness.keep_current(time)
        ready = self.staleness.ready
        if ready and not self.bars_since_start:
            self.watch.calibrate(time)
        forecast = self.staleness.forecast(time, self.watch.stuck())

        seen = self.prices.observe(bar, self.watch.failing)
        self.watch.hours_learnt(self.prices.hours.newly_learnt())
        notices += self.prices.hours.notices(seen.symbols)
        trusted = seen.log_return
        if np.count_nonzero(self.watch.suspect):
            trusted = np.where(self.watch.suspect, np.nan, trusted)
        expected = self.covariance.expected(trusted, seen.ticks.same_tick)
        verdict = self.watch.update(seen, forecast, expected, ready)
        estimate = self.staleness.update(seen, forecast, verdict.normal, verdict.taken_back)
        notices += verdict.notices
        self.prices.ticks.learn(verdict.normal)
        stuck, suspect = self.watch.stuck(), self.watch.suspect
        reasons = reasons_for(seen, stuck)
        ticks = TickReading(reasons == SAME_TICK, *seen.ticks[1:])
        said = seen.log_return, seen.stale, seen.traded, estimate.p, ticks, seen.shut, suspect
        gaps = self.watch.false_gaps, expected, self.covariance.expected
        marked = self.books.mark(seen, suspect, ticks.same_tick, *gaps)
        covariance = self.covariance.update(time, seen.symbols, *said)
        if ready:
            self.check.add(seen, stuck | suspect, covariance)
            notices += self.check.notices(time, seen.symbols)
        variance_ratio, market_variance_ratio = self.check.ratios()
        alerts += verdict.alerts
        books, breaches = self.books.update(
            marked, covariance, bar.positions or self._positions, ready
        )
        risk = None
        if books:
            risk, groups = books[TOTAL], bar.groups or {}
            alerts = [books.with_exposure(alert, groups, seen.symbols) for alert in alerts]
            notices += self.books.limits.notices(books.names, risk.unit, risk.gross_exposure)
        alerts = self.watch.record(alerts + breaches)

        self.bars_since_start += ready
        notices += self._notices(time, risk)
        warming_up, watched_at = np.empty(len(stuck), bool), self.watch.bars_to_be_watched(time)
        stale_share, usual_share = self._sum_up(seen.stale, forecast.usual, watched_at, warming_up)
        return Result(
            time=time,
            symbols=seen.symbols,
            ready=ready,
            warmup=self.staleness.warmup_progress(time),
            stale=seen.stale,
            log_return=seen.log_return,
            stale_bars=seen.stale_bars,
            warming_up=warming_up,
            p=estimate.p,
            p_low=estimate.low,
            p_high=estimate.high,
            p_forecast=forecast.p,
            factors=estimate.factors,
            stale_share=stale_share,
            usual_share=usual_share,
            covariance=covariance,
            risk=risk,
            books=books or {},
            alerts=tuple(alerts),
            open_alerts=self.watch.open_alerts(),
            score=self.staleness.scorer.score(),
            refits=self.staleness.refits,
            failed_refits=self.staleness.failed_refits,
            notices=tuple(notices),
            variance_ratio=variance_ratio,
            market_variance_ratio=market_variance_ratio,
            close=seen.close,
            expected_return=expected,
            suspect=suspect,
            delay_checked=self.watch.delay_checked,
            reference_close=self._reference_close(bar.reference),
            _reasons=reasons,
            _hours=self.prices.hours.listed(seen.symbols),
        )

    def fit(self) -> State:
        """A model of all that this monitor has seen, to start another from. It changes nothing."""
        twin = Monitor(self._settings)
        twin.restore(self.state())
        twin.staleness.fit_now()
        if self.last_start is not None and self.interval is not None:
            twin.trained_until = max(self.last_start + self.interval, self.trained_until or 0)
        twin._restart()
        names = ("link", "estimator", "window", "price_factors")
        settings = {name: getattr(self._settings, name) for name in names}
        return {**twin.state(), "settings": settings, "version": VERSION}

    def restore(self, state: State) -> None:
        # Every symbol starts as a new one, in the parts that an older state does not have.
        self.reindex(np.full(len(state["prices"]["symbols"]), -1))
        super().restore(state)
        self.prices.symbols = tuple(self.prices.symbols)

    def _start_from(self, model: State) -> None:
        parts = dict(model)
        version = parts.pop("version", 1)
        parts.pop("covariate_names", None)  # the caller's to check: bars carry no such names
        parts = upgrade({"monitor": parts}, version)["monitor"]
        fitted_with = parts.pop("settings")
        if fitted_with["link"] != self._settings.link:
            raise StalewatchError(
                f"the model was fitted with the {fitted_with['link']} link, not "
                f"{self._settings.link}: use that link, or fit again"
            )
        differing = [
            name for name in fitted_with if fitted_with[name] != getattr(self._settings, name)
        ]
        if differing and self._settings.estimator == "gap":
            name = differing[0]
            raise StalewatchError(
                f"the model was fitted with {name} {fitted_with[name]}, not "
                f"{getattr(self._settings, name)}: use the same {name}, or fit again"
            )
        if differing:  # these estimators remember one window, so there is nothing to carry over
            del parts["covariance"]
            parts.pop("check", None)
        self.restore(parts)

    @kernel
    def _sum_up(
        self, stale: Array, usual: Array, age: int, warming_up: Array
    ) -> tuple[float, float]:
        """Mark the symbols that are unfitted or under that `age`. Of those whose staleness is
        defined, returns the share that is stale, and the share that usually is."""
        defined = now = usually = 0.0
        for i in range(len(stale)):
            warming_up[i] = not self.staleness.filter.fitted[i] or self.watch.age[i] < age
            defined += stale[i] >= 0
            now += stale[i] > 0
            usually += usual[i] * (stale[i] >= 0)
        return now / defined, usually / defined

    def _reference_close(self, reference: CrossSection | None) -> Array:
        symbols = self.prices.symbols
        if reference is None or not len(reference.symbols):
            if len(self._no_reference) != len(symbols):
                self._no_reference = np.broadcast_to(np.nan, len(symbols))
            return self._no_reference
        rows = self._reference_lookup.rows(reference.symbols, symbols)
        given, close = np.asarray(reference.close, dtype=float), np.full(len(symbols), np.nan)
        usable = (rows >= 0) & (given > 0) & (given < np.inf)
        close[rows[usable]] = given[usable]
        return close

    def _restart(self) -> None:
        """Keep what was learnt, and forget where the feed stood."""
        for memory in (self.prices, self.staleness, self.watch, self.covariance, self.check):
            memory.restart()
        self.books.restart()
        self.last_start, self.bars_since_start = None, 0

    def _follow_symbols(self, bar: CrossSection) -> tuple[list[Alert], list[str]]:
        """Add the symbols that are new on this bar, and retire those gone for days."""
        days, symbols = self._settings.retire_days, self.prices.symbols
        gone = self.prices.gone(bar, days * bar.time.slots)
        change = self.prices.next_symbols(bar, gone)
        if change is None:
            return [], []
        alerts = self.watch.retire(bar.time, symbols, gone)
        self.prices.symbols, source = change
        self.reindex(source)
        names = some([symbols[row] for row in np.flatnonzero(gone)])
        return alerts, [f"retired after {days} trading days with no bar: {names}"] if names else []

    def _notices(self, time: BarTime, risk: PortfolioRisk | None) -> Iterator[str]:
        """What would otherwise make a number mislead."""
        if self.prices.volume_lost and time.day != self.volume_noticed_on:
            self.volume_noticed_on = time.day
            yield "prices are moving with no volume: p takes each symbol's usual volume"
        if risk and list(risk.missing) != self.missing_positions:
            self.missing_positions = list(risk.missing)
            if risk.missing:
                yield (
                    f"positions that are not in the feed, and so not in the risk figures: "
                    f"{some(self.missing_positions)} ({missing_words(risk)})"
                )

    def _validate(self, bar: CrossSection) -> None:
        """Refuse a bar before it has changed anything."""
        _check_time(bar.time, self.interval, self.last_start)
        count = len(bar.symbols)
        for name, values in (("close", bar.close), ("volume", bar.volume)):
            if values is not None and np.shape(values) != (count,):
                raise StalewatchError(
                    f"{name} has shape {np.shape(values)} for {count} symbols; give one value each"
                )
        self.prices.check(bar)
        if bar.reference is not None:
            self._reference_lookup.rows(bar.reference.symbols, self.prices.symbols)


def _check_time(time: BarTime, interval: int | None, last_start: int | None) -> None:
    if interval not in (None, time.interval):
        raise StalewatchError(
            f"these are {format_duration(time.interval)} bars, but the model was fitted on "
            f"{format_duration(interval or 0)} bars: use that interval, or fit again"
        )
    if last_start is not None and time.start <= last_start:
        raise StalewatchError(
            f"the bar at {np.datetime64(time.start, 'ns').astype('M8[s]')} is not later than the "
            "one before it; give bars in time order, once each"
        )
