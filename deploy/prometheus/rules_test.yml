# promtool test rules deploy/prometheus/rules_test.yml
rule_files:
  - rules.yml
evaluation_interval: 15s

tests:
  - name: an alert seen in one scrape fires with its words, and then resolves
    interval: 15s
    input_series:
      - series: stalewatch_alert_info{market="us",kind="symbol_frozen",symbol="ABC",severity="warning",message="ABC has not moved."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="market_spike",severity="critical",message="Half are stale."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="feed_silent",severity="critical",message="No bars."}
        values: _ _ 1 stale
    alert_rule_test:
      - {eval_time: 15s, alertname: StalewatchSymbolFrozen}
      - eval_time: 1m
        alertname: StalewatchSymbolFrozen
        exp_alerts:
          - exp_labels: {market: us, kind: symbol_frozen, symbol: ABC, severity: warning, message: ABC has not moved.}
            exp_annotations: {summary: ABC is frozen in us, description: ABC has not moved.}
      - eval_time: 1m
        alertname: StalewatchMarketSpike
        exp_alerts:
          - exp_labels: {market: us, kind: market_spike, severity: critical, message: Half are stale.}
            exp_annotations: {summary: Far more prices than usual are stale in us, description: Half are stale.}
      - eval_time: 1m
        alertname: StalewatchFeedSilent
        exp_alerts:
          - exp_labels: {market: us, kind: feed_silent, severity: critical, message: No bars.}
            exp_annotations: {summary: The us feed is silent, description: No bars.}
      - {eval_time: 2m, alertname: StalewatchSymbolFrozen}
      - {eval_time: 2m, alertname: StalewatchMarketSpike}
      - {eval_time: 2m, alertname: StalewatchFeedSilent}

  - name: one symbol warns, many page, and each group has its own alert
    interval: 15s
    input_series:
      - series: stalewatch_alert_info{market="us",kind="symbol_frozen",severity="critical",message="Many."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="symbol_delayed",symbol="ABC",severity="warning",message="Late."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="symbol_delayed",severity="critical",message="Many."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="price_suspect",symbol="ABC",severity="warning",message="A loop."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="price_suspect",severity="critical",message="Many."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="source_mismatch",symbol="ABC",severity="warning",message="Apart."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="source_mismatch",severity="critical",message="All late."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="group_outage",severity="critical",message="venue=A is out."}
        values: _ _ 1 stale
      - series: stalewatch_alert_info{market="us",kind="group_outage",severity="critical",message="venue=B is out."}
        values: _ _ 1 stale
    alert_rule_test:
      - eval_time: 1m
        alertname: StalewatchSymbolFrozen
        exp_alerts:
          - exp_labels: {market: us, kind: symbol_frozen, severity: critical, message: Many.}
            exp_annotations: {summary: Many symbols are frozen in us, description: Many.}
      - {eval_time: 2m, alertname: StalewatchSymbolFrozen}
      - eval_time: 1m
        alertname: StalewatchSymbolDelayed
        exp_alerts:
          - exp_labels: {market: us, kind: symbol_delayed, symbol: ABC, severity: warning, message: Late.}
            exp_annotations: {summary: ABC is late in us, description: Late.}
          - exp_labels: {market: us, kind: symbol_delayed, severity: critical, message: Many.}
            exp_annotations: {summary: Many symbols are late in us, description: Many.}
      - {eval_time: 2m, alertname: StalewatchSymbolDelayed}
      - eval_time: 1m
        alertname: StalewatchPriceSuspect
        exp_alerts:
          - exp_labels: {market: us, kind: price_suspect, symbol: ABC, severity: warning, message: A loop.}
            exp_annotations: {summary: ABC has a suspect price in us, description: A loop.}
          - exp_labels: {market: us, kind: price_suspect, severity: critical, message: Many.}
            exp_annotations: {summary: Many prices are suspect in us, description: Many.}
      - {eval_time: 2m, alertname: StalewatchPriceSuspect}
      - eval_time: 1m
        alertname: StalewatchSourceMismatch
        exp_alerts:
          - exp_labels: {market: us, kind: source_mismatch, symbol: ABC, severity: warning, message: Apart.}
            exp_annotations: {summary: ABC disagrees with the second source in us, description: Apart.}
          - exp_labels: {market: us, kind: source_mismatch, severity: critical, message: All late.}
            exp_annotations: {summary: The feed disagrees with the second source in us, description: All late.}
      - {eval_time: 2m, alertname: StalewatchSourceMismatch}
      - eval_time: 1m
        alertname: StalewatchGroupOutage
        exp_alerts:
          - exp_labels: {market: us, kind: group_outage, severity: critical, message: venue=A is out.}
            exp_annotations: {summary: A group of symbols is failing in us, description: venue=A is out.}
          - exp_labels: {market: us, kind: group_outage, severity: critical, message: venue=B is out.}
            exp_annotations: {summary: A group of symbols is failing in us, description: venue=B is out.}
      - {eval_time: 2m, alertname: StalewatchGroupOutage}

  - name: a live market's variance that stays far from the realised one warns
    interval: 5m
    input_series:
      - {series: 'stalewatch_market_variance_ratio{market="high"}', values: 3x80}
      - {series: 'stalewatch_live{market="high"}', values: 1x80}
      - {series: 'stalewatch_market_variance_ratio{market="low"}', values: 0.3x80}
      - {series: 'stalewatch_live{market="low"}', values: 1x80}
      - {series: 'stalewatch_market_variance_ratio{market="brief"}', values: 3x40 1.2x40}
      - {series: 'stalewatch_live{market="brief"}', values: 1x80}
      - {series: 'stalewatch_market_variance_ratio{market="replay"}', values: 3x80}
      - {series: 'stalewatch_live{market="replay"}', values: 0x80}
    alert_rule_test:
      - {eval_time: 5h, alertname: StalewatchRiskMiscalibrated}
      - eval_time: 6h10m
        alertname: StalewatchRiskMiscalibrated
        exp_alerts:
          - exp_labels: {market: high, severity: warning}
            exp_annotations:
              summary: The risk figures for high are off
              description: Predicted variance is 3 times what longer returns have shown.
          - exp_labels: {market: low, severity: warning}
            exp_annotations:
              summary: The risk figures for low are off
              description: Predicted variance is 0.3 times what longer returns have shown.

  - name: a restart does not page, and a process that stays down does
    interval: 1m
    input_series:
      - series: up{job="stalewatch",instance="a:9464"}
        values: 1 0 1 0 0 0 0
      - series: up{job="stalewatch",instance="a:9465"}
        values: 1x6
    alert_rule_test:
      - {eval_time: 1m45s, alertname: StalewatchDown}
      - eval_time: 6m
        alertname: StalewatchDown
        exp_alerts:
          - exp_labels: {job: stalewatch, instance: "a:9464", severity: critical}
            exp_annotations:
              summary: stalewatch is down
              description: Prometheus cannot reach a:9464. Its feeds are not being watched.

  - name: no target at all pages
    alert_rule_test:
      - eval_time: 3m
        alertname: StalewatchDown
        exp_alerts:
          - exp_labels: {job: stalewatch, severity: critical}
            exp_annotations:
              summary: stalewatch is down
              description: Prometheus cannot reach any stalewatch process. Its feeds are not being watched.

  - name: lag pages only for a live market that is open and behind
    interval: 1m
    input_series:
      - {series: 'stalewatch_lag_seconds{market="behind"}', values: 300x5}
      - {series: 'stalewatch_market_open{market="behind"}', values: 1x5}
      - {series: 'stalewatch_lag_seconds{market="shut"}', values: 300x5}
      - {series: 'stalewatch_market_open{market="shut"}', values: 0x5}
      - {series: 'stalewatch_lag_seconds{market="prompt"}', values: 5x5}
      - {series: 'stalewatch_market_open{market="prompt"}', values: 1x5}
      - {series: 'stalewatch_last_bar_timestamp_seconds{market="replay"}', values: 0x5}
      - {series: 'stalewatch_market_open{market="replay"}', values: 1x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: StalewatchLagging
        exp_alerts:
          - exp_labels: {market: behind, severity: critical}
            exp_annotations:
              summary: stalewatch is behind on behind
              description: A bar that ended 5m 0s ago is still unprocessed. Alerts and risk figures are that much out of date.

  - name: late rows warn, but not rows outside trading hours or a second source's
    interval: 1m
    input_series:
      - {series: 'stalewatch_rows_read_total{market="us"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="us",reason="late"}', values: 0+10x40}
      - {series: 'stalewatch_rows_dropped_total{market="us",reason="outside_hours"}', values: 0x40}
      - {series: 'stalewatch_live{market="us"}', values: 1x40}
      - {series: 'stalewatch_market_open{market="us"}', values: 1x40}
      - {series: 'stalewatch_rows_read_total{market="cn"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="cn",reason="late"}', values: 0+1x40}
      - {series: 'stalewatch_rows_dropped_total{market="cn",reason="outside_hours"}', values: 0+50x40}
      - {series: 'stalewatch_reference_rows_dropped_total{market="cn",reason="late"}', values: 0+90x40}
      - {series: 'stalewatch_live{market="cn"}', values: 1x40}
      - {series: 'stalewatch_market_open{market="cn"}', values: 1x40}
    alert_rule_test:
      - eval_time: 40m
        alertname: StalewatchDroppingRows
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: stalewatch is dropping rows from us
              description: 10% of the last 30 minutes' rows were late or unusable. A dropped bar looks like a stale price.

  - name: rows that are no fault neither hide late ones nor count as dropped
    interval: 1m
    input_series:
      - {series: 'stalewatch_rows_read_total{market="binance"}', values: 0+3000x40}
      - {series: 'stalewatch_rows_dropped_total{market="binance",reason="unfinished"}', values: 0+2900x40}
      - {series: 'stalewatch_rows_dropped_total{market="binance",reason="late"}', values: 0+20x40}
      - {series: 'stalewatch_live{market="binance"}', values: 1x40}
      - {series: 'stalewatch_market_open{market="binance"}', values: 1x40}
      - {series: 'stalewatch_rows_read_total{market="busy"}', values: 0+700x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="late"}', values: 0+4x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="duplicate"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="revised"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="unfinished"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="other_symbol"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="resampled"}', values: 0+100x40}
      - {series: 'stalewatch_rows_dropped_total{market="busy",reason="tombstone"}', values: 0+100x40}
      - {series: 'stalewatch_live{market="busy"}', values: 1x40}
      - {series: 'stalewatch_market_open{market="busy"}', values: 1x40}
      - {series: 'stalewatch_rows_read_total{market="idle"}', values: 0+50x40}
      - {series: 'stalewatch_rows_dropped_total{market="idle",reason="late"}', values: 0x40}
      - {series: 'stalewatch_rows_dropped_total{market="idle",reason="other_symbol"}', values: 0+50x40}
      - {series: 'stalewatch_live{market="idle"}', values: 1x40}
      - {series: 'stalewatch_market_open{market="idle"}', values: 1x40}
    alert_rule_test:
      - eval_time: 40m
        alertname: StalewatchDroppingRows
        exp_alerts:
          - exp_labels: {market: binance, severity: warning}
            exp_annotations:
              summary: stalewatch is dropping rows from binance
              description: 20% of the last 30 minutes' rows were late or unusable. A dropped bar looks like a stale price.

  - name: a crash loop pages, whether or not a scrape fails, and two restarts do not
    interval: 1m
    input_series:
      - {series: 'up{job="stalewatch",instance="slow"}', values: 1 0 1 0 1 0 1 0 1 0 1x20}
      - {series: 'up{job="stalewatch",instance="fast"}', values: 1x30}
      - {series: 'process_start_time_seconds{job="stalewatch",instance="fast"}', values: 0+50x9 500x20}
      - {series: 'up{job="stalewatch",instance="upgraded"}', values: 1 0 1 1 0 1x25}
      - {series: 'process_start_time_seconds{job="stalewatch",instance="upgraded"}', values: 0 _ 90 90 _ 270x25}
    alert_rule_test:
      - eval_time: 10m
        alertname: StalewatchDown
        exp_alerts:
          - exp_labels: {job: stalewatch, instance: slow, severity: critical}
            exp_annotations:
              summary: stalewatch is down
              description: slow keeps stopping and starting. Its feeds are not being watched.
          - exp_labels: {job: stalewatch, instance: fast, severity: critical}
            exp_annotations:
              summary: stalewatch is down
              description: fast keeps stopping and starting. Its feeds are not being watched.
      - {eval_time: 25m, alertname: StalewatchDown}

  - name: what a source cannot read pages
    interval: 15s
    input_series:
      - series: stalewatch_alert_info{market="us",kind="source_fault",severity="critical",message="Partition 2 has no leader."}
        values: _ _ 1 stale
    alert_rule_test:
      - eval_time: 1m
        alertname: StalewatchSourceFault
        exp_alerts:
          - exp_labels: {market: us, kind: source_fault, severity: critical, message: Partition 2 has no leader.}
            exp_annotations: {summary: Part of the us feed cannot be read, description: Partition 2 has no leader.}
      - {eval_time: 2m, alertname: StalewatchSourceFault}

  - name: an output warns if it stays away or loses a message, and not for a moment's absence
    interval: 1m
    input_series:
      - {series: 'stalewatch_output_failing{market="us",output="notify.desk"}', values: 0 1x9}
      - {series: 'stalewatch_output_failing{market="us",output="notify.mail"}', values: 0 0 0 0 0 1 0}
      - {series: 'stalewatch_output_lost_messages_total{market="us",output="kafka_output"}', values: 0 3x9}
    alert_rule_test:
      - eval_time: 5m30s
        alertname: StalewatchOutputFailing
        exp_alerts:
          - exp_labels: {market: us, output: notify.desk, severity: warning}
            exp_annotations:
              summary: Messages about us are not reaching notify.desk
              description: Monitoring goes on. The monitor's log gives the cause, and what was lost.
          - exp_labels: {market: us, output: kafka_output, severity: warning}
            exp_annotations:
              summary: Messages about us are not reaching kafka_output
              description: Monitoring goes on. The monitor's log gives the cause, and what was lost.

  - name: the first failed refit warns for an hour
    interval: 1m
    input_series:
      - {series: 'stalewatch_refit_failures_total{market="us"}', values: 0 0 1x70}
    alert_rule_test:
      - {eval_time: 1m, alertname: StalewatchRefitFailed}
      - eval_time: 3m
        alertname: StalewatchRefitFailed
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: A refit failed for us
              description: The previous model is still in use. The monitor's log gives the reason.
      - {eval_time: 70m, alertname: StalewatchRefitFailed}

  - name: lasting drift and missing positions warn
    interval: 1m
    input_series:
      - {series: 'stalewatch_forecast_calibration_error{market="us"}', values: 0.08x130}
      - {series: 'stalewatch_live{market="us"}', values: 1x130}
      - {series: 'stalewatch_portfolio_missing_exposure_ratio{market="us"}', values: 0.25x130}
      - {series: 'stalewatch_forecast_calibration_error{market="cn"}', values: 0.01x130}
      - {series: 'stalewatch_live{market="cn"}', values: 1x130}
      - {series: 'stalewatch_portfolio_missing_exposure_ratio{market="cn"}', values: 0x130}
    alert_rule_test:
      - {eval_time: 1h, alertname: StalewatchForecastMiscalibrated}
      - eval_time: 125m
        alertname: StalewatchForecastMiscalibrated
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: The staleness forecast for us has drifted
              description: Forecast and observed staleness are 8% apart on average, so alerts may come late or too often.
      - eval_time: 20m
        alertname: StalewatchPositionsMissing
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: Some positions are not in the us feed
              description: 25% of gross exposure is left out of the risk figures.

  - name: a market that moves to another process keeps one alert, and its wait goes on
    interval: 15s
    input_series:
      - series: stalewatch_alert_info{instance="a",pod="p0",market="us",kind="feed_silent",severity="critical",message="No bars."}
        values: 1 1 1 stale
      - series: stalewatch_alert_info{instance="b",pod="p1",market="us",kind="feed_silent",severity="critical",message="No bars."}
        values: _ _ _ _ 1x10
      - {series: 'stalewatch_portfolio_missing_exposure_ratio{instance="a",market="us"}', values: 0.1x39 stale}
      - {series: 'stalewatch_portfolio_missing_exposure_ratio{instance="b",market="us"}', values: _x40 0.1x40}
    alert_rule_test:
      - eval_time: 1m
        alertname: StalewatchFeedSilent
        exp_alerts:
          - exp_labels: {market: us, kind: feed_silent, severity: critical, message: No bars.}
            exp_annotations: {summary: The us feed is silent, description: No bars.}
      - eval_time: 16m
        alertname: StalewatchPositionsMissing
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: Some positions are not in the us feed
              description: 10% of gross exposure is left out of the risk figures.

  - name: each book and limit is a breach of its own
    interval: 15s
    input_series:
      - series: stalewatch_alert_info{market="us",kind="limit_breach",book="a",limit="hidden_pnl",severity="critical",message="Over."}
        values: 1 stale
      - series: stalewatch_alert_info{market="us",kind="limit_breach",book="a",limit="value_at_risk",severity="critical",message="Over."}
        values: 1x10
      - series: stalewatch_alert_info{market="us",kind="limit_breach",book="b",limit="hidden_pnl",severity="critical",message="Over."}
        values: 1 stale
    alert_rule_test:
      - eval_time: 30s
        alertname: StalewatchLimitBreach
        exp_alerts:
          - exp_labels: {market: us, kind: limit_breach, book: a, limit: hidden_pnl, severity: critical, message: Over.}
            exp_annotations: {summary: Book a is over its hidden_pnl limit in us, description: Over.}
          - exp_labels: {market: us, kind: limit_breach, book: a, limit: value_at_risk, severity: critical, message: Over.}
            exp_annotations: {summary: Book a is over its value_at_risk limit in us, description: Over.}
          - exp_labels: {market: us, kind: limit_breach, book: b, limit: hidden_pnl, severity: critical, message: Over.}
            exp_annotations: {summary: Book b is over its hidden_pnl limit in us, description: Over.}
      - eval_time: 2m
        alertname: StalewatchLimitBreach
        exp_alerts:
          - exp_labels: {market: us, kind: limit_breach, book: a, limit: value_at_risk, severity: critical, message: Over.}
            exp_annotations: {summary: Book a is over its value_at_risk limit in us, description: Over.}

  - name: positions that keep failing warn, and one bad update does not
    interval: 1m
    input_series:
      - {series: 'stalewatch_positions_failing{market="us"}', values: 0 1 1 1 1 0}
      - {series: 'stalewatch_positions_failing{market="cn"}', values: 0 0 0 1 0 0}
    alert_rule_test:
      - eval_time: 3m30s
        alertname: StalewatchPositionsFailing
        exp_alerts:
          - exp_labels: {market: us, severity: warning}
            exp_annotations:
              summary: The positions for us are not being updated
              description: Risk and limits rest on the last good positions. The monitor's log gives the cause.
      - {eval_time: 5m, alertname: StalewatchPositionsFailing}
