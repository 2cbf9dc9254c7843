"""Every book's profit, risk and limits, one bar at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..alerts.alert import Alert
from ..alerts.detectors.limit import LIMITS, LimitBreaches, Limits
from ..covariance.estimate import CovarianceEstimate
from ..covariance.matrix import Covariance
from ..grid.prices import Observation
from ..positions import TOTAL, Positions
from ..settings import Settings
from ..state import Array, Stateful, part, realign, stored
from .breaks import Breaks
from .figures import exposures, known_only, losses, profits
from .holdings import Holdings
from .marks import HiddenMoves, Marks
from .portfolio import BookRisks
from .tails import MarketTails, Tails

_FLAT_DAYS = 20  # trading days with no position, after which a book is forgotten


class Marked(NamedTuple):
    """One bar, once its prices have been judged."""

    bar: Observation
    suspect: Array
    same_tick: Array
    before: Array
    """The last bar's marks."""
    expected: Array
    over_break: tuple[Array, Array] | None


class Books(Stateful):
    marks: Marks = part("marks")
    hidden: HiddenMoves = part("hidden")
    breaks: Breaks = part("breaks")
    market_tails: MarketTails = part("market_tails")
    """Marks, breaks and the market's tails are kept with no positions too, for those to come."""
    tails: Tails = part("tails")
    limits: LimitBreaches = part("limits")
    names: list[str] = stored("names", [])
    pnl = stored("pnl", np.zeros(0))
    flat_days = stored("flat_days", np.zeros(0))
    sizes = stored("sizes", np.zeros((0, 2)))
    """On the last bar: each book's fingerprint, and its volatility over the market's."""
    day = stored("day", -1)
    unit = stored("unit", "")

    def __init__(self, settings: Settings, limits: Limits | None) -> None:
        self._settings = settings
        self._holdings: Holdings | None = None
        self.marks, self.hidden, self.breaks = Marks(), HiddenMoves(), Breaks()
        self.market_tails, self.tails = MarketTails(), Tails(settings)
        self.limits = LimitBreaches(limits)

    def restart(self) -> None:
        """Another run has other books, so only what was learnt of the market is kept."""
        for memory in (self.marks, self.hidden, self.breaks, self.market_tails, self.limits):
            memory.restart()
        self._follow([], np.zeros(0, int))
        self.unit = ""

    def mark(
        self,
        bar: Observation,
        suspect: Array,
        same_tick: Array,
        false_gaps: Callable[[], Array],
        expected: Array,
        imply: Callable[[Array, Array], Array],
    ) -> Marked:
        """Before the covariance estimator sees the bar: `imply` is its `expected`."""
        before, over_break = self.marks.update(bar, suspect), None
        gaps = left_out = None
        if bar.time.after_break or self.hidden.break_unseen or self.breaks.place:
            left_out = suspect | false_gaps()
            first = (np.isnan(bar.log_return) & bar.traded) > (left_out | bar.shut)
            gaps = np.where(first, np.log(self.marks.price / before), np.nan)
            moved = np.where(bar.live, gaps, np.nan)
            if (implied := self.hidden.over_break(bar, moved, imply)) is not None:
                over_break = moved, implied
        self.breaks.add(bar.time, gaps, left_out)
        return Marked(bar, suspect, same_tick, before, expected, over_break)

    def update(
        self, marked: Marked, estimate: CovarianceEstimate, positions: Positions | None, ready: bool
    ) -> tuple[BookRisks | None, list[Alert]]:
        """Profit and tails are followed through the warm-up, but nothing is said of them."""
        bar, suspect = marked.bar, marked.suspect
        trusted = bar.log_return
        if np.count_nonzero(suspect):
            trusted = np.where(suspect, np.nan, trusted)
        running = np.isfinite(trusted)
        if np.count_nonzero(running):
            self.market_tails.add(trusted, estimate, self._settings.horizon_bars)
        if positions is None:
            none = np.zeros(0)
            return None, self.limits.judge(bar.time, [], dict.fromkeys(LIMITS, none), "", none)

        holdings, spot, marks = self._hold(positions, bar), estimate.spot(), self.marks
        # For risk a value or weight is what it says. For profit it was that at the day's start.
        quantities = positions.unit == "quantity"
        price = np.nan_to_num(marks.price) if quantities else np.ones(len(trusted))
        per_base, per_last = (1.0, 1.0) if quantities else (1 / marks.base, 1 / marked.before)
        move = marks.price - marked.before
        self.pnl = self.pnl + holdings.earned(np.nan_to_num(move * per_base))
        made = holdings.net(np.where(running, np.nan_to_num(move * per_last), 0)[holdings.columns])

        held, horizon = price[holdings.columns], self._settings.horizon_bars
        variance, factors = holdings.variance(spot, held)
        volatility = np.sqrt(horizon * variance)
        self.tails.resize(self._resized(holdings, volatility, spot))
        past = self.tails.add(made if running.any() else None, self.market_tails)
        multiples = self.tails.read(self.market_tails)
        self.tails.start(volatility, multiples[0] * volatility if ready else np.nan)
        renewed = (bar.live > suspect) | (np.abs(move) > 0)
        said = marked.expected, marked.over_break, estimate, spot
        hidden = self.hidden.update(bar, suspect, marked.same_tick, renewed, *said)
        if not ready:
            return None, []

        # A symbol with no bar yet at the open is held still too.
        stale = (bar.stale > 0) | ~(bar.traded | bar.shut) | suspect
        worth = np.nan_to_num(marks.price * per_base)
        raw = np.sqrt(horizon * holdings.variance(estimate.raw_spot(), held, rough=True)[0])
        figures = exposures(holdings, price, stale) | profits(
            holdings, self.pnl, worth, hidden, spot
        )
        figures |= losses(volatility, multiples) | losses(raw, multiples, "raw_")
        figures["backtest_pnl"], figures["backtest_value_at_risk"] = past
        figures["break_value_at_risk"] = self.breaks.value_at_risk(
            bar.time, holdings, held, figures["gross_exposure"], self._settings.confidence
        )
        figures = known_only(figures, holdings)
        for name, limits in zip(LIMITS, self.limits.table(self.names), strict=True):
            figures[f"{name}_limit"] = limits
        risks = BookRisks(
            names=self.names,
            unit="value" if quantities else positions.unit,
            settings=self._settings,
            figures=figures,
            empirical=multiples[2] > 0,
            lines=holdings.lines,
            units=holdings.units,
            price=np.append(price, np.nan if quantities else 1.0),
            hidden=np.append(worth * np.expm1(hidden.mean), np.nan),
            spot=spot,
            factors=factors,
        )
        unpriced = holdings.missing_counts
        return risks, self.limits.judge(bar.time, self.names, figures, risks.unit, unpriced)

    def _hold(self, positions: Positions, bar: Observation) -> Holdings:
        holdings = self._holdings
        if holdings is None or holdings.positions is not positions:
            holdings = self._holdings = Holdings(positions)
        holdings.advance(bar.time)
        if positions.unit != self.unit:  # so that no sum mixes two
            self.unit, self.pnl = positions.unit, 0 * self.pnl
            self.tails.restart()
        if bar.time.day != self.day:
            self.day, self.flat_days = bar.time.day, self.flat_days + 1
            self.pnl = np.zeros(len(self.names))
            self.flat_days[:1] = 0
            kept = np.flatnonzero(self.flat_days <= _FLAT_DAYS)
            self._follow([self.names[at] for at in kept], kept)
        if new := [*[TOTAL] * (not self.names), *holdings.new_books(self.names)]:
            self._follow(self.names + new, np.r_[: len(self.names), [-1] * len(new)])
        priced = np.isfinite(self.marks.price) | (positions.unit != "quantity")
        holdings.lay_out(bar.symbols, priced, self.names)
        self.flat_days[holdings.line_counts > 0] = 0
        return holdings

    def _follow(self, names: list[str], source: Array) -> None:
        self.names, self.sizes = names, realign(self.sizes, source, np.nan)
        self.pnl, self.flat_days = realign(self.pnl, source, 0), realign(self.flat_days, source, 0)
        self.tails.follow(source)

    def _resized(self, holdings: Holdings, volatility: Array, spot: Covariance) -> Array:
        """What trades multiplied each book's risk by: its change, less the whole market's."""
        market = np.sqrt(np.sum(spot.loadings.sum(axis=0) ** 2) + spot.specific.sum())
        size = np.divide(volatility, market, np.full(len(volatility), np.nan), where=volatility > 0)
        before, self.sizes = self.sizes, np.c_[holdings.fingerprint, size]
        same = np.abs(holdings.fingerprint - before[:, 0]) <= 1e-9 * np.abs(before[:, 0])
        return np.where(same, 1.0, size / before[:, 1])
