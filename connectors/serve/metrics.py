"""Prometheus metrics, worked out from each market's latest status when someone scrapes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, compress, islice

import numpy as np
from prometheus_client import Metric
from prometheus_client.utils import floatToGoString

from stalewatch.core.alerts.detectors import KINDS
from stalewatch.core.grid.bars import SECOND
from stalewatch.core.grid.reasons import NAMES as REASONS
from stalewatch.core.result import Result
from stalewatch.core.risk.portfolio import PortfolioRisk
from stalewatch.core.state import Array

from ..limit_use import limits_of
from .status import STEP_BUCKETS, MarketStatus

_MOST_ALERTING = 500  # symbols that get series beyond the cap
_MOST_BOOKS = 500
_BOOK_AMOUNTS = (
    *("pnl", "implied_pnl", "hidden_pnl", "hidden_pnl_low", "hidden_pnl_high"),
    *("value_at_risk", "break_value_at_risk", "gross_exposure", "stale_amount"),
)
_DROP_REASONS = (
    *("outside_hours", "duplicate", "revised", "unfinished", "other_symbol", "tombstone"),
    *("bad_price", "malformed", "late", "future", "expired", "overflow"),
)

# Each name follows `stalewatch_`. Those that end in `_total` are counters.
HELP = {
    "live": "1 for a live feed, 0 for a replay or the demo.",
    "ready": "1 once warm-up is over.",
    "warmup_ratio": "How far warm-up has come.",
    "market_open": "1 while the market trades.",
    "bar_interval_seconds": "The length of a bar.",
    "last_bar_timestamp_seconds": "The start of the latest closed bar.",
    "lag_seconds": "How long ago the oldest bar still unprocessed ended. Live feeds only.",
    "step_duration_seconds": "The monitor's time over one bar.",
    "rows_read_total": "Rows read, dropped ones included.",
    "rows_dropped_total": "Rows dropped, by reason.",
    "reference_rows_read_total": "Rows read from the second source, dropped ones included.",
    "reference_rows_dropped_total": "Rows of the second source that were dropped, by reason.",
    "output_failing": "1 while Kafka output, or a notification target, takes no messages.",
    "output_pending_messages": "Messages or alerts that wait for an output.",
    "output_lost_messages_total": "Those that were given up, since this process started.",
    "alerts_total": "Alerts fired since this process started.",
    "alerts_open": "Alerts that are open now.",
    "alert_info": "One series per alert while it is open, and for at least three minutes.",
    "alert_lag_bars": "How late an open alert found prices to be when it fired.",
    "symbols": "Symbols being watched.",
    "symbols_warming_up": "Symbols too new to raise an alert.",
    "symbols_suspect": "Symbols whose price is late or wrong, though it may move.",
    "symbols_delay_unchecked": "Symbols that the others say too little about to show a delay.",
    "symbols_omitted": "Symbols that the cap leaves with no per-symbol series.",
    "market_stale_ratio": "The share of symbols that were stale in the latest bar.",
    "market_usual_stale_ratio": "What that share usually is at this time of day.",
    "market_stale_probability": "The mean staleness probability, after seeing the bar.",
    "staleness_factor": "The staleness factors.",
    "market_volatility": "The root of the mean over symbols of the variance of a bar's log return.",
    "market_mean_correlation": "The mean correlation between two symbols.",
    "market_variance_ratio": "The equal-weight portfolio's predicted over realised variance.",
    "symbols_stale": "Symbols whose price stood still in the latest bar, by reason.",
    "symbol_stale_bars": "Stale bars since the price last moved.",
    "symbol_stale_probability": "The staleness probability, after seeing the bar.",
    "symbol_forecast_probability": "The staleness probability stated before the bar arrived.",
    "symbol_volatility": "The standard deviation of a bar's log return.",
    "symbol_noise": "The standard deviation of a log price around the true one.",
    "symbol_variance_ratio": "Predicted variance over what longer returns later showed.",
    "portfolio_volatility": "The portfolio's standard deviation over the horizon.",
    "portfolio_value_at_risk": "The portfolio's value at risk over the horizon.",
    "portfolio_expected_shortfall": "The portfolio's expected shortfall over the horizon.",
    "portfolio_horizon_seconds": "The horizon of portfolio risk, in trading time.",
    "portfolio_confidence_ratio": "The level of value at risk and expected shortfall.",
    "portfolio_stale_exposure_ratio": "The share of gross exposure on stale prices.",
    "portfolio_missing_exposure_ratio": "The share of gross exposure that is not in the feed.",
    "portfolio_missing_positions": "Positions that are not in the feed, and so not in the risk.",
    "position_volatility_contribution": "A position's part of the corrected portfolio volatility.",
    "positions_omitted": "Positions that the cap leaves with no series.",
    "positions_age_seconds": "How long ago the last good update of live positions was written.",
    "positions_failing": "1 while the latest live positions were refused, or cannot be read.",
    "book_pnl": "The trading day's profit and loss, at the last trusted prices.",
    "book_implied_pnl": "The same at the prices that the rest of the market implies.",
    "book_hidden_pnl": "Profit and loss at implied prices, less that at last prices.",
    "book_hidden_pnl_low": "The lower end of its 95% interval.",
    "book_hidden_pnl_high": "The upper end of its 95% interval.",
    "book_value_at_risk": "The book's value at risk over the horizon.",
    "book_break_value_at_risk": "The value at risk of holding the book through the next break.",
    "book_empirical_tails": "1 once value at risk rests on past returns, and not the normal law.",
    "book_gross_exposure": "Long and short positions, added.",
    "book_stale_amount": "The part of gross exposure on stale or suspect prices.",
    "book_stale_exposure_ratio": "The same as a share of gross exposure.",
    "book_limit": "A limit that is set on the book.",
    "book_limit_used_ratio": "The size of the figure over its limit.",
    "books_omitted": "Books that the cap leaves with no series.",
    "forecast_log_loss": "The forecast's log loss over the last few trading days.",
    "forecast_calibration_error": "The mean distance between forecast and observed staleness.",
    "forecast_bin_probability": "The mean forecast, by the lower edge of its bin.",
    "forecast_bin_stale_ratio": "The share that was stale, by the lower edge of the same bins.",
    "refits_total": "Refits that replaced the model.",
    "refit_failures_total": "Refits that failed and left the old model in place.",
}

Sample = tuple[str, dict[str, str], float]


def market_metrics(markets: Iterable[MarketStatus], max_symbols: int) -> list[Metric]:
    """A value that is not known yet has no series, so that no NaN spoils a user's sums."""
    families = {name: _family(name) for name in HELP}
    for status in markets:
        for name, labels, value in _samples(status, max_symbols):
            if math.isfinite(value):
                family = families.get(name) or families[name.rpartition("_")[0]]
                family.add_sample(f"stalewatch_{name}", {"market": status.name, **labels}, value)
    return [family for family in families.values() if family.samples]


def _family(name: str) -> Metric:
    if name.endswith("_total"):
        return Metric(f"stalewatch_{name.removesuffix('_total')}", HELP[name], "counter")
    kind = "histogram" if name == "step_duration_seconds" else "gauge"
    return Metric(f"stalewatch_{name}", HELP[name], kind)


def _samples(status: MarketStatus, max_symbols: int) -> Iterator[Sample]:
    yield from _feed(status)
    yield from _alerts(status)
    if (result := status.result) is None:
        return
    alerting = [alert.symbol for alert, _ in status.alerts if alert.symbol is not None]
    shown = _shown_symbols(result.symbols, alerting, max_symbols)
    yield "symbols_omitted", {}, len(result.symbols) - len(shown)
    yield from _staleness(result, shown)
    if result.ready and result.symbols:
        yield from _model(result, shown)
        yield from _covariance(result, shown)
    if result.ready and result.risk:
        yield from _portfolio(result.risk, status.interval, max_symbols)
        yield "books_omitted", {}, max(len(result.books) - 1 - _MOST_BOOKS, 0)
        for name in islice(result.books, 1 + _MOST_BOOKS):
            yield from _book(result.books[name])


def _shown_symbols(symbols: Sequence[str], alerting: list[str], cap: int) -> list[int]:
    """The first by name, which stay the same from scrape to scrape, and the latest to alert."""
    chosen = set(chain(sorted(symbols)[:cap], alerting[-_MOST_ALERTING:]))
    return list(compress(range(len(symbols)), map(chosen.__contains__, symbols)))


def _feed(status: MarketStatus) -> Iterator[Sample]:
    yield "live", {}, status.live
    yield "ready", {}, status.ready
    yield "market_open", {}, status.is_open
    yield "bar_interval_seconds", {}, status.interval / SECOND
    if status.lag_seconds is not None:
        yield "lag_seconds", {}, status.lag_seconds
    for edge, count in zip((*STEP_BUCKETS, math.inf), accumulate(status.step_counts), strict=True):
        yield "step_duration_seconds_bucket", {"le": floatToGoString(edge)}, count
    yield "step_duration_seconds_count", {}, sum(status.step_counts)
    yield "step_duration_seconds_sum", {}, status.step_sum
    for output in status.outputs:
        yield "output_failing", {"output": output.output}, output.failing
        yield "output_pending_messages", {"output": output.output}, output.pending
        yield "output_lost_messages_total", {"output": output.output}, output.lost
    if update := status.update:
        yield "rows_read_total", {}, update.rows_read
        # A counter that first appears at 1 has no increase, so the usual reasons start at 0.
        for reason, count in {**dict.fromkeys(_DROP_REASONS, 0), **update.dropped}.items():
            yield "rows_dropped_total", {"reason": reason}, count
    if update and (status.positions_age is not None or update.positions_failing):
        yield "positions_failing", {}, update.positions_failing
    if status.positions_age is not None:
        yield "positions_age_seconds", {}, status.positions_age
    if update and update.reference_read is not None:
        yield "reference_rows_read_total", {}, update.reference_read
        for reason, count in {"late": 0, **update.reference_dropped}.items():
            yield "reference_rows_dropped_total", {"reason": reason}, count


def _alerts(status: MarketStatus) -> Iterator[Sample]:
    open_kinds = [alert.kind for alert, is_open in status.alerts if is_open]
    for kind in KINDS:
        yield "alerts_total", {"kind": kind}, status.fired.get(kind, 0)
        yield "alerts_open", {"kind": kind}, open_kinds.count(kind)
    for alert, is_open in status.alerts:
        labels = {"kind": alert.kind, "symbol": alert.symbol or ""}
        if alert.book is not None:
            labels |= {"book": alert.book, "limit": alert.reason or ""}
        # A group's message names it, which keeps two outages apart.
        yield "alert_info", {**labels, "severity": alert.severity, "message": alert.message}, 1
        if is_open and alert.lag_bars is not None:
            yield "alert_lag_bars", labels, alert.lag_bars


def _staleness(result: Result, shown: list[int]) -> Iterator[Sample]:
    yield "last_bar_timestamp_seconds", {}, result.time.start / SECOND
    yield "warmup_ratio", {}, result.warmup
    yield "symbols", {}, len(result.symbols)
    yield "symbols_warming_up", {}, int(result.warming_up.sum())
    yield "market_stale_ratio", {}, result.stale_share
    for code, reason in enumerate(REASONS[1:], start=1):
        yield "symbols_stale", {"reason": reason}, int((result._reasons == code).sum())
    yield "refits_total", {}, result.refits
    yield "refit_failures_total", {}, result.failed_refits
    yield from _per_symbol("symbol_stale_bars", result, shown, result.stale_bars)


def _model(result: Result, shown: list[int]) -> Iterator[Sample]:
    yield "symbols_suspect", {}, int(result.suspect.sum())
    yield "symbols_delay_unchecked", {}, int((~result.delay_checked).sum())
    yield "market_usual_stale_ratio", {}, result.usual_share
    yield "market_stale_probability", {}, float(result.p.mean())
    for number, value in enumerate(result.factors.tolist(), start=1):
        yield "staleness_factor", {"factor": str(number)}, value
    yield from _per_symbol("symbol_stale_probability", result, shown, result.p)
    yield from _per_symbol("symbol_forecast_probability", result, shown, result.p_forecast)
    score = result.score
    yield "forecast_log_loss", {}, score.log_loss
    yield "forecast_calibration_error", {}, score.calibration_error
    for index, (forecast, observed) in enumerate(zip(score.forecast, score.observed, strict=True)):
        labels = {"bin": f"{index / len(score.forecast):.1f}"}
        yield "forecast_bin_probability", labels, forecast
        yield "forecast_bin_stale_ratio", labels, observed


def _covariance(result: Result, shown: list[int]) -> Iterator[Sample]:
    yield "market_variance_ratio", {}, result.market_variance_ratio
    yield from _per_symbol("symbol_variance_ratio", result, shown, result.variance_ratio)
    yield from _per_symbol("symbol_noise", result, shown, result.noise)
    matrices = {"raw": result.covariance.raw_spot(), "corrected": result.covariance.spot()}
    for estimate, matrix in matrices.items():
        volatility = np.sqrt(matrix.variances())
        yield "market_volatility", {"estimate": estimate}, float(np.sqrt(np.mean(volatility**2)))
        if len(result.symbols) > 1:
            yield "market_mean_correlation", {"estimate": estimate}, matrix.mean_correlation()
        yield from _per_symbol("symbol_volatility", result, shown, volatility, estimate=estimate)


def _portfolio(risk: PortfolioRisk, interval: int, cap: int) -> Iterator[Sample]:
    for estimate, prefix in (("raw", "raw_"), ("corrected", "")):
        for figure in ("volatility", "value_at_risk", "expected_shortfall"):
            labels = {"estimate": estimate, "unit": risk.unit}
            yield f"portfolio_{figure}", labels, getattr(risk, prefix + figure)
    yield "portfolio_horizon_seconds", {}, risk.horizon_bars * interval / SECOND
    yield "portfolio_confidence_ratio", {}, risk.confidence
    yield "portfolio_stale_exposure_ratio", {}, risk.stale_exposure
    yield "portfolio_missing_exposure_ratio", {}, risk.missing_exposure
    yield "portfolio_missing_positions", {}, len(risk.missing)
    largest = np.argsort(-np.abs(risk.amounts), kind="stable")[:cap]
    yield "positions_omitted", {}, len(risk.symbols) - len(largest)
    for index in largest:
        labels = {"symbol": risk.symbols[index], "unit": risk.unit}
        yield "position_volatility_contribution", labels, risk.contributions[index]


def _book(risk: PortfolioRisk) -> Iterator[Sample]:
    book = {"book": risk.book}
    for figure in _BOOK_AMOUNTS:
        yield f"book_{figure}", {**book, "unit": risk.unit}, getattr(risk, figure)
    yield "book_stale_exposure_ratio", book, risk.stale_exposure
    yield "book_empirical_tails", book, risk.tails == "empirical"
    for name, limit, used in limits_of(vars(risk)):
        yield "book_limit", {**book, "limit": name}, limit
        yield "book_limit_used_ratio", {**book, "limit": name}, used


def _per_symbol(
    name: str, result: Result, shown: list[int], values: Array, **labels: str
) -> Iterator[Sample]:
    for index, value in zip(shown, values[shown].tolist(), strict=True):
        yield name, {"symbol": result.symbols[index], **labels}, value
