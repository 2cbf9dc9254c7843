"""Quantiles against laws that are known, and the risk of breaks against known gaps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stalewatch.core import BarTime, CrossSection, Monitor, Positions, Settings
from stalewatch.core.grid.bars import DAY, MINUTE
from stalewatch.core.risk.tails import MarketTails, Tails
from tests.core.markets import SLOTS
from tests.core.risk.desks import column, history, run, true_market


def learnt(draws, confidence):
    """The multiples of a book for each column, whose stated volatility is always 1."""
    tails, market = Tails(Settings(horizon_bars=1, confidence=confidence)), MarketTails()
    tails.follow(np.full(draws.shape[1], -1))
    market.bars = 1000
    for made in draws:
        tails.start(np.ones(len(made)), np.nan)
        tails.add(made, market)
    return tails.read(market)


@pytest.mark.parametrize("confidence", [0.9, 0.99, 0.999])
@pytest.mark.parametrize(
    "law", [stats.norm(0, 1.3), stats.t(4), stats.laplace()], ids=lambda law: law.dist.name
)
def test_the_quantile_and_the_mean_beyond_it_are_those_of_the_returns(law, confidence):
    quantile, beyond, _ = learnt(law.rvs((1500, 50), random_state=0), confidence).mean(axis=1)
    true, off = law.ppf(confidence), 0.03 if confidence < 0.999 else 0.13
    assert quantile == pytest.approx(true, rel=off)
    assert beyond == pytest.approx(law.expect(lb=true, conditional=True), rel=2 * off)


def test_one_wild_return_or_marks_that_barely_move_do_not_set_the_quantile():
    draws = np.random.default_rng(0).normal(size=(200, 1)) * [1, 1, 1e-3]
    draws[100, 1] = 500
    plain, wild, still = learnt(draws, 0.99)[0]
    assert plain < wild < 1.15 * plain
    assert still == pytest.approx(0.8 * stats.norm.ppf(0.99))


def test_the_backtest_holds_each_statement_against_the_bars_after_it():
    market = true_market(6, 4)
    results = run(market, Positions({"S0": 100, "S5": -3}, "quantity"), horizon_bars=7)
    made = np.diff(market.close[:, [0, 5]] @ [100, -3], prepend=0)
    stated, past = column(results, "value_at_risk"), column(results, "backtest_value_at_risk")
    assert np.isnan(past[: 2 * SLOTS + 7]).all() and np.isnan(past[3 * SLOTS])
    for at, since in ((2 * SLOTS + 7, 7), (3 * SLOTS + 3, 8), (3 * SLOTS + 50, 7)):
        bars = [bar for bar in range(at - since + 1, at + 1) if bar % SLOTS]
        assert results[at].risk.backtest_pnl == pytest.approx(made[bars].sum())
        assert past[at] == stated[at - since]


def test_trading_in_and_out_is_not_taken_for_fat_tails():
    market, rng = true_market(6, 8), np.random.default_rng(0)
    rows = [(at, "busy", "S0", rng.choice([1, 30, 1000])) for at in range(0, 8 * SLOTS, 4)]
    results = run(market, history((0, "still", "S0", 1), *rows), horizon_bars=10)
    busy, still = (results[-1].books[name] for name in ("busy", "still"))
    assert busy.tails == "empirical"
    assert busy.value_at_risk / busy.volatility == pytest.approx(
        still.value_at_risk / still.volatility, rel=0.03
    )


def test_a_new_book_or_a_run_from_a_model_starts_with_the_markets_tails():
    market, settings = true_market(6, 8), Settings(warmup_days=2, horizon_bars=5)
    monitor, positions = Monitor(settings), Positions({"S0": 1})
    for bar in market.bars(stop=7 * SLOTS):
        monitor.update(bar)
    model, first = monitor.fit(), next(market.bars(7 * SLOTS))
    assert (
        Monitor(settings, model=model, positions=positions).update(first).risk.tails == "empirical"
    )
    other = Monitor(replace(settings, horizon_bars=60), model=model, positions=positions)
    assert [other.update(bar) for bar in market.bars(7 * SLOTS)][-1].risk.tails == "normal"


def test_the_risk_of_the_next_break_is_that_of_breaks_like_it():
    """Days of 20 bars, with a quiet lunch and a loud night. One symbol splits on one night."""
    rng, names, close = np.random.default_rng(0), tuple("ABCDEF"), np.full(6, 100.0)
    monitor = Monitor(Settings(warmup_days=3), positions=Positions({"A": 5e5, "B": 5e5}, "value"))
    gaps, stated = {0: [], 10: []}, {}
    for at in range(20 * 16):
        day, slot = divmod(at, 20)
        returns = (rng.normal() + 0.3 * rng.normal(size=6)) * {0: 0.01, 10: 0.002}.get(slot, 0.001)
        split = day == 8 and not slot
        close = close * np.exp(returns) / [2 if split else 1, 1, 1, 1, 1, 1]
        start = (20_000 + day) * DAY + (slot + 6 * (slot >= 10)) * 15 * MINUTE
        time = BarTime(start, 15 * MINUTE, 20_000 + day, slot, 20, slot in gaps)
        if slot in gaps and at:
            gaps[slot].append(5e5 * np.expm1(returns[:2]).sum())
        if risk := monitor.update(CrossSection(time, names, close)).risk:
            stated[day, slot] = risk.break_value_at_risk
    assert np.isnan(stated[9, 19]) and stated[10, 19] > 0
    for slot, after in ((19, 0), (9, 10)):
        count = 15
        spread = np.sqrt(np.sum(np.square(gaps[after][:count])) / (count - 2))
        law = stats.t(5, scale=spread / stats.t(5).std())
        assert stated[15, slot] == pytest.approx(law.ppf(0.99), rel=0.06)
