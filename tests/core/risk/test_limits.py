"""Limits: when a breach begins and ends, and what is refused."""

import numpy as np
import pytest

from stalewatch.core import Monitor, Positions, StalewatchError
from stalewatch.core.alerts.detectors.limit import LIMITS, LimitBreaches
from tests.core.markets import SLOTS, bar_time, changes
from tests.core.risk.desks import column, history, run, true_market


def judged(values, judge=None, unpriced=lambda at: 0):
    judge = judge or LimitBreaches({"total": {"hidden_pnl": 100}})
    figures = ({name: np.array([value]) for name in LIMITS} for value in values)
    return [
        (at, alert.state)
        for at, each in enumerate(figures)
        for alert in judge.judge(bar_time(at), ["total"], each, "value", [unpriced(at)])
    ]


def test_a_figure_that_hovers_at_its_limit_is_one_breach():
    hovering = 100 + 8 * np.random.default_rng(0).normal(size=400)
    first = int(np.argmax(hovering > 100))
    told = judged([*hovering, 101, *[50] * 30])
    assert told == [(first, "firing"), (410, "resolved")]


def test_a_figure_that_keeps_coming_back_is_soon_one_breach():
    assert len(judged(([-150] + [0] * 19) * 20)) == 3


def test_a_breach_ends_just_under_the_limit_too_but_not_for_lack_of_a_figure():
    assert judged([150, *[95] * 100]) == [(0, "firing"), (70, "resolved")]
    assert judged([150, *[np.nan] * 300]) == [(0, "firing")]


def test_a_breach_does_not_end_because_a_position_lost_its_price():
    told = judged([150, *[0] * 200], unpriced=lambda at: 1 + (0 < at <= 100))
    assert told == [(0, "firing"), (110, "resolved")]


@pytest.mark.parametrize(
    ("unit", "limits", "words"),
    [
        ("weight", {"*": {"value_at_risk": 8000}}, "looks like money"),
        ("quantity", {"*": {"value_at_risk": 0.02}}, "looks like a fraction"),
        ("quantity", {"a": {"value_at_risk": 8000}}, "no limit is set for these books: A"),
        ("weight", {"total": {"value_at_risk": 0.02, "stale_amount": 1.5}}, None),
        ("quantity", {"*": {"value_at_risk": 8000, "hidden_pnl": 0, "stale_exposure": 0.5}}, None),
    ],
)
def test_limits_that_may_miss_their_mark_get_one_notice(unit, limits, words):
    size = 0.5 if unit == "weight" else 1000
    held = history((0, "a", "S1", size), (SLOTS + 9, "A", "S2", size), unit=unit)
    results = run(true_market(6, 2), held, limits, warmup_days=1)
    told = [notice for result in results for notice in result.notices if "limit" in notice]
    assert [words in notice for notice in told] == [True] * bool(words)


def test_a_split_and_a_quantity_with_no_price_are_not_passed_off_as_known():
    market = true_market(12, 4)
    market.close[3 * SLOTS :, 5] /= 4
    results = run(market, Positions({"S5": 10, "S6": 1, "TYPO": 1e6}, "quantity"))
    (split,) = results[3 * SLOTS].alerts
    assert split.message.endswith("The day's P&L takes the move as real.")
    assert results[3 * SLOTS].risk.pnl < -25 * market.close[3 * SLOTS, 5]
    assert any(n.endswith("TYPO (1 of 3 positions)") for r in results for n in r.notices)


def test_a_breach_ends_when_its_limit_is_taken_away():
    judge, later = LimitBreaches({"total": {"hidden_pnl": 100}}), LimitBreaches(None)
    judged([150], judge)
    later.restore(judge.state())
    assert judged([150, 150], later) == [(0, "resolved")]


def test_each_book_and_limit_has_an_alert_of_its_own():
    market, start = true_market(20, 5), 3 * SLOTS + 10
    market.close[start:] *= np.minimum(1 + np.arange(5 * SLOTS - start) / 1e3, 1.03)[:, None]
    market.close[start : start + 40, 2] = np.nan
    rows = (0, "a", "S2", 1e6), (0, "b", "S3", 1e6), (4 * SLOTS + 30, "b", "S3", 1e8)
    limits = {
        "*": {"value_at_risk": 2e5, "stale_exposure": 0.5},
        "a": {"hidden_pnl": 1e4},
        "total": {"stale_amount": 5e5},
        "typo": {"value_at_risk": 1},
    }
    results = run(market, history(*rows, unit="value"), limits)
    told = [(at, a) for at, r in enumerate(results) for a in r.alerts if a.kind == "limit_breach"]
    over = int(np.argmax(column(results, "hidden_pnl", "a") > 1e4))
    assert [(at, a.book, a.reason) for at, a in told if a.state == "firing"] == [
        (start, "total", "stale_amount"),
        (start, "a", "stale_exposure"),
        (over, "a", "hidden_pnl"),
        (4 * SLOTS + 30, "b", "value_at_risk"),
    ]
    assert changes(results, "limit_breach")[3:6] == [(start + 49, "resolved")] * 3
    assert told[1][1].message == (
        "Book a: the share of exposure at stale or suspect prices is 100%, over its limit of 50%."
    )
    assert [(a.book, a.severity) for a in results[-1].open_alerts] == [("b", "critical")]
    assert results[-1].books["b"].value_at_risk_limit == 2e5
    assert np.isnan(results[-1].risk.value_at_risk_limit)
    assert sum("typo" in notice for result in results for notice in result.notices) == 1


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"value_at_risk": 5}, "limits go by book"),
        ({"a": {"var": 5}}, "no limit on 'var'"),
        ({"a": {"hidden_pnl": -5}}, "at least 0"),
        ({"a": {"hidden_pnl": float("nan")}}, "at least 0"),
        ({"a": {"hidden_pnl": "5"}}, "at least 0"),
        ({"a": {"stale_exposure": 20}}, "stale_amount for money"),
        ([5], "limits is a list"),
    ],
)
def test_a_limit_that_could_never_be_breached_is_refused(limits, words):
    with pytest.raises(StalewatchError, match=words):
        Monitor(positions=Positions({"A": 1}), limits=limits)
