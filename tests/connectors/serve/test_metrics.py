import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from stalewatch.connectors.serve.metrics import HELP, market_metrics
from stalewatch.connectors.serve.page.live import headline
from stalewatch.connectors.serve.status import ALERT_HOLD, MarketLog
from stalewatch.connectors.update import MarketUpdate, OutputStatus
from stalewatch.core.grid.bars import DAY, MINUTE, SECOND, CrossSection
from stalewatch.core.monitor import Monitor
from stalewatch.core.settings import Settings
from tests.connectors.serve.support import (
    DEPLOY,
    FREEZE,
    FROZEN,
    MONDAY,
    ODD_NAMES,
    POSITIONS,
    WARMUP,
    program,
    publish,
    scrape,
    updates,
    with_every_metric,
)

HOUR = 60 * MINUTE
OPEN, CLOSE = MONDAY + 13 * HOUR + 30 * MINUTE, MONDAY + 20 * HOUR
NONE, ONE_FROZEN = [0] * 9, [1] + [0] * 8


class Clock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now


def exported(log, name):
    families = market_metrics([log.status()], 500)
    return [s for family in families for s in family.samples if s.name == f"stalewatch_{name}"]


def test_values_are_those_of_the_latest_bar(start_server):
    server = start_server()
    publish(server, updates())
    metrics, result = scrape(server), updates()[-1].result

    assert metrics.value("last_bar_timestamp_seconds") * SECOND == OPEN + 319 * MINUTE
    assert metrics.value("market_stale_ratio") == pytest.approx((result.stale == 1).mean())
    assert metrics.value("rows_read_total") == 30 * 320
    assert metrics.value("rows_dropped_total", reason="late") == 31
    assert metrics.value("step_duration_seconds_bucket", le="0.001") == 0
    assert metrics.value("step_duration_seconds_bucket", le="0.0025") == 320
    assert metrics.value("step_duration_seconds_sum") == pytest.approx(0.64)
    assert metrics.value("forecast_log_loss") == result.score.log_loss
    assert [sample.value for sample in metrics.find("staleness_factor")] == list(result.factors)
    for name in ODD_NAMES:
        index = result.symbols.index(name)
        assert metrics.value("symbol_stale_probability", symbol=name) == result.p[index]
        assert metrics.value("symbol_forecast_probability", symbol=name) == result.p_forecast[index]

    weights = np.array([POSITIONS.get(symbol, 0) for symbol in result.symbols])
    matrices = {"raw": result.covariance.raw_spot(), "corrected": result.covariance.spot()}
    for estimate, matrix in matrices.items():
        dense = matrix.dense()
        sd = np.sqrt(np.diag(dense))
        portfolio = np.sqrt(30 * weights @ dense @ weights)
        expected = {
            "market_volatility": np.sqrt(np.diag(dense).mean()),
            "market_mean_correlation": (dense / np.outer(sd, sd))[np.triu_indices(30, 1)].mean(),
            "portfolio_volatility": portfolio,
            "portfolio_value_at_risk": 2.326348 * portfolio,
            "portfolio_expected_shortfall": 2.665214 * portfolio,
        }
        for name, value in expected.items():
            assert metrics.value(name, estimate=estimate) == pytest.approx(value, rel=1e-5)
    assert metrics.value("portfolio_missing_exposure_ratio") == pytest.approx(0.1)
    parts = [sample.value for sample in metrics.find("position_volatility_contribution")]
    assert sum(parts) == pytest.approx(portfolio)


def test_warm_up_exports_its_progress_and_no_estimate(start_server):
    server = start_server()
    publish(server, updates()[: WARMUP // 2])
    metrics = scrape(server)
    assert metrics.value("ready") == 0
    assert metrics.value("warmup_ratio") == pytest.approx(0.5, abs=0.02)
    for name in ("symbol_stale_probability", "market_volatility", "portfolio_value_at_risk"):
        assert not metrics.find(name)
    assert "NaN" not in metrics.text


def test_the_cap_never_hides_an_alert(start_server):
    server = start_server(max_symbols=1)
    publish(server, updates()[: FREEZE.stop])
    metrics = scrape(server)
    shown = {sample.labels["symbol"] for sample in metrics.find("symbol_stale_bars")}
    assert shown == {"000001", FROZEN}
    assert metrics.value("symbols_omitted") == 28
    assert metrics.value("positions_omitted") == 3
    (alert,) = updates()[FREEZE.stop - 1].result.open_alerts
    assert metrics.value("alert_info", symbol=FROZEN, message=alert.message) == 1


def test_an_alert_between_two_scrapes_is_seen_and_then_goes():
    clock = Clock(OPEN)
    log = MarketLog("us", "XNYS", MINUTE, live=False, clock=clock)
    log.add(MarketUpdate("us"))
    assert [sample.value for sample in exported(log, "alerts_total")] == NONE
    for update in updates():
        log.add(update)
    clock.now += ALERT_HOLD - SECOND
    assert [sample.value for sample in exported(log, "alerts_total")] == ONE_FROZEN
    assert [sample.value for sample in exported(log, "alerts_open")] == NONE
    assert [sample.labels["symbol"] for sample in exported(log, "alert_info")] == [FROZEN]
    clock.now += 2 * SECOND
    assert not exported(log, "alert_info")


def test_an_alert_from_before_a_restart_stays_exported_while_open():
    clock = Clock(OPEN)
    log = MarketLog("us", "XNYS", MINUTE, live=False, clock=clock)
    log.add(updates()[FREEZE.stop - 1])
    clock.now += DAY
    assert [sample.labels["symbol"] for sample in exported(log, "alert_info")] == [FROZEN]


@pytest.mark.parametrize(
    ("watermark", "now", "delay", "lag", "is_open"),
    [
        (OPEN + HOUR, OPEN + HOUR + 50 * SECOND, 0, 0, 1),
        (OPEN + HOUR, OPEN + HOUR + 6 * MINUTE, 0, 300, 1),
        (OPEN + HOUR, OPEN + HOUR + 15 * MINUTE, 15 * MINUTE, 0, 1),
        (CLOSE, CLOSE + 10 * HOUR, 0, 0, 0),
        (CLOSE, OPEN + DAY + 30 * SECOND, 0, 0, 1),
        (CLOSE, OPEN + DAY + 6 * MINUTE, 0, 300, 1),
        (CLOSE - MINUTE, CLOSE + HOUR, 0, 3600, 0),
    ],
    ids=["prompt", "hung", "delayed feed", "night", "at the open", "hung overnight", "backlog"],
)
def test_lag_counts_only_bars_that_are_due(watermark, now, delay, lag, is_open):
    log = MarketLog("us", "XNYS", MINUTE, delay, live=True, clock=Clock(now))
    log.add(MarketUpdate("us", watermark=watermark, market_open=not is_open))
    assert [sample.value for sample in exported(log, "lag_seconds")] == [lag]
    assert [sample.value for sample in exported(log, "market_open")] == [is_open]


def test_a_replay_has_no_lag(start_server):
    server = start_server()
    server.publish(replace(updates()[-1], watermark=OPEN))
    metrics = scrape(server)
    assert metrics.value("market_open") == 1
    assert not metrics.find("lag_seconds")


def test_a_retired_symbol_loses_its_series(start_server):
    server, monitor = start_server(), Monitor(Settings(retire_days=1))
    first = updates()[0].result.time
    seen = []
    for bar in range(40):
        time = replace(first, start=bar * MINUTE, day=bar // 10, slot=bar % 10, slots=10)
        close = np.array([10.0 + bar, 20 + bar if bar < 5 else np.nan])
        result = monitor.update(CrossSection(time, ("STAYS", "LEAVES"), close))
        server.publish(MarketUpdate("us", result))
        seen.append("LEAVES" in scrape(server).text)
        assert '"STAYS"' in scrape(server).text
    assert seen[0] and not seen[-1]


def test_promtool_finds_no_fault_and_every_metric_is_documented(start_server):
    server = start_server("us", "uk", live=True)
    publish(server, [*updates(), with_every_metric(updates()[-1]), MarketUpdate("uk")])
    server.report(OutputStatus("us", "kafka_output", pending=3, lost=0, failing=True))
    text = scrape(server).text
    assert set(re.findall(r"# HELP stalewatch_(\w+)", text)) == set(HELP)
    manual = (DEPLOY.parent / "docs/metrics.md").read_text()
    assert [name for name in HELP if f"`{name}`" not in manual] == []
    command = [program("promtool"), "check", "metrics"]
    checked = subprocess.run(command, input=text.encode(), capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")


def test_a_restart_at_night_keeps_readiness_and_open_alerts():
    log = MarketLog("us", "XNYS", MINUTE, live=True, clock=Clock(CLOSE + HOUR))
    open_alerts = updates()[FREEZE.stop - 1].result.open_alerts
    log.add(MarketUpdate("us", ready=True, open_alerts=open_alerts))
    assert [sample.value for sample in exported(log, "ready")] == [1]
    assert [sample.value for sample in exported(log, "alerts_open")] == ONE_FROZEN
    assert [sample.labels["symbol"] for sample in exported(log, "alert_info")] == [FROZEN]
    assert headline(log.status())["findings"][0] == "1 symbol frozen"
    log.add(updates()[-1])
    assert [sample.value for sample in exported(log, "alerts_open")] == NONE
