"""Books against a slow ledger and dense matrices, and hidden profit against true prices."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from stalewatch.core import Monitor, Positions, Settings
from stalewatch.core.risk import holdings
from tests.core.eventful import same
from tests.core.markets import SLOTS, bar_time
from tests.core.risk.desks import column, history, run, true_market


def thinned(market, share=0.3, seed=1):
    gone = np.random.default_rng(seed).random(market.close.shape) < share
    return replace(market, close=np.where(gone, np.nan, market.close))


@cache
def trades(books=3, symbols=12):
    rng = np.random.default_rng(2)
    times = np.sort(rng.integers(0, 2 * 3 * SLOTS, 150)) / 2
    return tuple(
        (at, f"b{rng.integers(books)}", f"S{rng.integers(symbols)}", 100.0 * rng.integers(-2, 4))
        for at in times.tolist()
    )


def held(rows, book, before, symbols):
    last = {(whose, symbol): amount for at, whose, symbol, amount in rows if before(at)}
    return np.array(
        [
            sum(q for (b, s), q in last.items() if s == name and book in (b, "total"))
            for name in symbols
        ]
    )


@pytest.mark.parametrize(
    ("books", "symbols", "estimator"),
    [(3, 12, "gap"), (3, 12, "ipw"), (40, 40, "gap"), (40, 40, "raw")],
)
def test_every_book_agrees_with_a_ledger_and_dense_matrices(books, symbols, estimator):
    market, rows = thinned(true_market(symbols, 3)), trades(books, symbols)
    market.close[0] = market.close[1:20][
        np.isfinite(market.close[1:20]).argmax(axis=0), range(symbols)
    ]
    results = run(market, history(*rows), warmup_days=1, estimator=estimator, horizon_bars=10)
    order = [market.symbols.index(symbol) for symbol in results[0].symbols]
    names, closes = [market.symbols[at] for at in order], np.array([r.close for r in results])
    for at in (SLOTS + 7, 2 * SLOTS, 2 * SLOTS + 61, 3 * SLOTS - 1):
        result = results[at]
        assert next(iter(result.books)) == "total" and result.books["total"] is result.risk
        assert set(result.books) == {"total"} | {
            row[1] for row in rows if row[0] < at + 1 and row[3]
        }
        for book in list(result.books)[:4]:
            risk, pnl = result.books[book], 0.0
            for bar in range(at - at % SLOTS, at + 1):
                earning = held(rows, book, lambda t, b=bar: t < b or (t == b and b % SLOTS), names)
                pnl += earning @ (closes[bar] - closes[bar - 1])
            values = held(rows, book, lambda t, end=at + 1: t < end, names) * closes[at]
            hidden = values * np.expm1(np.nan_to_num(result.covariance.implied_return))
            spot, raw = result.covariance.spot().dense(), result.covariance.raw_spot().dense()
            lines = [names.index(symbol) for symbol in risk.symbols]
            assert risk.unit == "value" and risk.pnl == pytest.approx(pnl, abs=1e-6)
            assert risk.gross_exposure == pytest.approx(np.abs(values).sum())
            assert risk.volatility**2 == pytest.approx(10 * values @ spot @ values)
            assert risk.raw_volatility**2 == pytest.approx(10 * values @ raw @ values)
            np.testing.assert_allclose(risk.amounts, values[lines], atol=1e-9)
            parts = (10 * values * (spot @ values))[lines]
            np.testing.assert_allclose(risk.contributions * risk.volatility, parts, atol=1e-6)
            assert risk.implied_pnl == pytest.approx(risk.pnl + risk.hidden.sum(), abs=1e-6)
            if at % SLOTS:
                np.testing.assert_allclose(risk.hidden, hidden[lines], atol=1e-9)
                assert risk.stale_amount == pytest.approx(np.abs(values) @ (result.stale == 1))


def test_many_books_lose_no_more_than_single_precision(monkeypatch):
    market, positions = thinned(true_market(12, 3)), history(*trades(3, 12))
    exact = run(market, positions)
    monkeypatch.setattr(holdings, "_LARGE", 0)
    rough = run(market, positions)
    for name in ("raw_volatility", "hidden_pnl_high"):
        assert not np.array_equal(column(rough, name), column(exact, name), equal_nan=True)
        np.testing.assert_allclose(column(rough, name), column(exact, name), 1e-5, 1e-3)
    for name in ("pnl", "hidden_pnl", "value_at_risk"):
        np.testing.assert_array_equal(column(rough, name), column(exact, name))


def test_with_few_returns_the_tails_are_normal_and_missing_positions_are_named():
    market = true_market(5, 2)
    market.close[-1, 0] = np.nan
    positions = Positions({"S3": 600, "gone": -100, "S0": -300}, "value")
    result = run(market, positions, warmup_days=1, horizon_bars=10, confidence=0.975)[-1]
    risk, weights = result.risk, np.array([-300, 0, 0, 600, 0])
    for prefix, matrix in (("", result.covariance.spot()), ("raw_", result.covariance.raw_spot())):
        loss = stats.norm(0, np.sqrt(10 * weights @ matrix.dense() @ weights))
        tail = loss.expect(lb=loss.ppf(0.975), conditional=True)
        assert getattr(risk, f"{prefix}value_at_risk") == pytest.approx(loss.ppf(0.975))
        assert getattr(risk, f"{prefix}expected_shortfall") == pytest.approx(tail)
    assert (risk.tails, list(result.books)) == ("normal", ["total"])
    assert risk.symbols == ("S3", "gone", "S0") and np.isnan(risk.contributions[1])
    assert (risk.missing, risk.missing_exposure, risk.stale_exposure) == (("gone",), 0.1, 0.3)
    day = result.close / market.close[SLOTS - 1] - 1
    assert risk.pnl == pytest.approx(weights @ day)


def test_a_book_outside_the_feed_has_no_figure_and_a_flat_one_has_zeros():
    rows = (0, "away", "gone", 5), (0, "part", "gone", 5), (0, "part", "S1", 7)
    rows += (0, "flat", "S0", 10), (SLOTS + 5, "flat", "S0", 0)
    market = true_market(5, 2)
    books = run(market, history(*rows), warmup_days=1)[-1].books
    away, flat = books["away"], books["flat"]
    assert np.isnan([away.volatility, away.raw_value_at_risk, away.pnl, away.hidden_pnl]).all()
    assert (away.missing_exposure, books["part"].missing_exposure) == (1, 0.5)
    assert (flat.symbols, flat.value_at_risk, flat.hidden_pnl, flat.stale_exposure) == ((), 0, 0, 0)
    assert flat.pnl == pytest.approx(10 * (market.close[SLOTS + 4, 0] - market.close[SLOTS - 1, 0]))


def test_a_multiplier_scales_a_quantity():
    market = true_market(5, 2)
    futures = Positions.from_rows(["S0", "S1"], [2, -1], multipliers=[50, 1000])
    shares = Positions({"S0": 100, "S1": -1000}, "quantity")
    assert same(*(run(market, each, warmup_days=1)[-1].risk for each in (futures, shares)))


def test_a_book_depends_neither_on_later_rows_nor_on_other_books():
    market, rows, cut = thinned(true_market(12, 3)), trades(), 2 * SLOTS + 30
    whole = run(market, history(*rows), warmup_days=1)
    early = run(market, history(*(row for row in rows if row[0] < cut)), warmup_days=1)
    assert same([r.books for r in whole[:cut]], [r.books for r in early[:cut]])
    alone = run(market, history(*(row for row in rows if row[1] == "b1")), warmup_days=1)
    for name in ("value_at_risk", "pnl", "hidden_pnl_high", "backtest_pnl"):
        np.testing.assert_allclose(column(whole, name, "b1"), column(alone, name, "b1"), atol=1e-7)


def test_a_restored_monitor_goes_on_the_same():
    market, positions = thinned(true_market(12, 3)), history(*trades())
    market.close[SLOTS + 100 : 2 * SLOTS + 20, 3] = np.nan
    limits, settings = {"*": {"stale_exposure": 0.6}}, Settings(warmup_days=1)
    whole, state = run(market, positions, limits, warmup_days=1), None
    for start in range(0, 3 * SLOTS, 20):
        monitor = Monitor(settings, positions=positions, limits=limits)
        if state:
            monitor.restore(state)
        for at, bar in enumerate(market.bars(start, start + 20), start):
            result = monitor.update(bar)
            assert same((result.books, result.alerts), (whole[at].books, whole[at].alerts))
        state = monitor.state()
    assert any(alert.book for result in whole for alert in result.alerts)


def long_book(market):
    return Positions(dict(zip(market.symbols, 1e4 / market.close[0], strict=True)), "quantity")


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_implied_profit_is_nearer_the_truth_and_its_interval_covers_it(share):
    truth = true_market(30, 8)
    market, positions = thinned(truth, share), long_book(truth)
    results = run(market, positions)[3 * SLOTS :]
    order = [truth.symbols.index(symbol) for symbol in results[0].symbols]
    unseen = truth.close[3 * SLOTS :, order] - [result.close for result in results]
    true = unseen @ positions.amounts[order]
    low, middle, high = (column(results, f"hidden_pnl{end}") for end in ("_low", "", "_high"))
    assert np.std(true - middle) < 0.4 * np.std(true)
    assert 0.9 < np.mean((low <= true) & (true <= high)) < 0.995


@pytest.mark.parametrize("fault", ["no bars", "repeats", "wrong unit"])
def test_a_mark_that_stays_stale_over_a_night_keeps_what_it_hides(fault):
    truth, start, stop = true_market(20, 5), 3 * SLOTS + 80, 4 * SLOTS + 40
    truth.close[start + 5 :] *= np.minimum(1 + np.arange(5 * SLOTS - start - 5) / 1e3, 1.03)[
        :, None
    ]
    truth.close[4 * SLOTS :] *= 1.05
    market = replace(truth, close=truth.close.copy(), volume=truth.volume.copy())
    if fault == "wrong unit":
        market.close[start:stop, 4] *= 100
    else:
        market.close[start:stop, 4] = np.nan if fault == "no bars" else truth.close[start - 1, 4]
        market.volume[start:stop, 4] = truth.volume[start - 1, 4]
    results = run(market, Positions({"S4": 1000}, "quantity"))
    mark = 1000 * truth.close[start - 1, 4]
    for at in (4 * SLOTS - 1, 4 * SLOTS, stop - 1):
        risk, true = results[at].risk, 1000 * truth.close[at, 4] - mark
        assert risk.amounts[0] == mark and true > 0.015 * mark
        assert risk.hidden_pnl == pytest.approx(true, rel=0.3)
        assert 0 < risk.hidden_pnl_low < true < risk.hidden_pnl_high
    assert results[stop - 1].risk.pnl == 0 and results[stop + 2].risk.hidden_pnl == 0
    assert results[stop + 2].risk.pnl == pytest.approx(1000 * truth.close[stop + 2, 4] - mark)


def test_a_trade_at_the_same_tick_hides_nothing():
    market = true_market(12, 4)
    market.close[:, 0] = np.round(market.close[:, 0] * 10) / 10
    results = run(market, Positions({"S0": 1000}, "quantity"))[3 * SLOTS + 1 :]
    same = [r for r in results if r.stale_reason[r.symbols.index("S0")] == "same_tick"]
    assert len(same) > SLOTS / 3
    assert not column(same, "hidden_pnl_high").any() and column(same, "stale_exposure").all()


def test_a_silent_feed_widens_the_interval_as_the_risk_of_holding_does():
    market = true_market(20, 4)
    market.close[-25:] = np.nan
    risk = run(market, long_book(true_market(20, 4)), horizon_bars=25)[-1].risk
    assert abs(risk.hidden_pnl) < 0.1 * risk.volatility
    assert risk.hidden_pnl_high == pytest.approx(1.96 * risk.volatility, rel=0.25)


def test_an_alert_says_what_rests_on_its_symbol_or_group():
    market = true_market(20, 4)
    market.close[-40:, [2, 3]] = np.nan
    market.close[-80:-60, 10:16] = np.nan
    rows = (0, "a", "S2", 3e5), (0, "b", "S2", -1e5), (0, "a", "S10", 500), (0, "a", "S11", 250)
    monitor = Monitor(Settings(warmup_days=2), positions=history(*rows, unit="value"))
    groups = {"venue=X": market.symbols[10:16]}
    results = [monitor.update(replace(bar, groups=groups)) for bar in market.bars()]
    fired = {a.symbol or a.group: a for r in results for a in r.alerts if a.state == "firing"}
    assert fired["S2"].message.endswith(" Exposure: 400,000 (+200,000 net), in a, b.")
    assert [fired[name].exposure for name in ("S2", "S3", "venue=X")] == [4e5, None, 750]
    assert fired["S2"] in results[-1].open_alerts


def test_positions_may_come_with_each_bar_and_a_book_long_flat_is_forgotten():
    market, monitor = true_market(3, 25), Monitor(Settings(warmup_days=1))
    both = Positions.from_rows(["S0", "S1"], [1, 2], books=["old", "new"])
    one, seen = Positions.from_rows(["S1"], [2], books=["new"]), {}
    for at, bar in enumerate(market.bars()):
        if at % SLOTS < 4 or at < 2 * SLOTS:
            given = None if at <= SLOTS else both if at < 2 * SLOTS else one
            seen[at] = list(monitor.update(replace(bar, positions=given)).books)
    assert (seen[SLOTS], seen[21 * SLOTS]) == ([], ["total", "old", "new"])
    assert seen[22 * SLOTS] == ["total", "new"] and bar_time(22 * SLOTS).after_break
