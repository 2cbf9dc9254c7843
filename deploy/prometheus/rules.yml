# docs/runbook.md says what to do about each alert.
# An alert about a market drops the labels of its process, so it stays one alert when the market
# moves. If your targets have other labels that differ between processes, add them to `without`.
groups:
  # The monitor has already judged these, so they need no `for`. It exports each for at least
  # three minutes, and last_over_time keeps one open across a failed scrape or a quick restart.
  # With no symbol, an alert stands for many and is critical.
  - name: stalewatch-feed
    rules:
      - alert: StalewatchSymbolFrozen
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="symbol_frozen"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: '{{ with $labels.symbol }}{{ . }} is frozen{{ else }}Many symbols are frozen{{ end }} in {{ $labels.market }}'
          description: "{{ $labels.message }}"

      - alert: StalewatchSymbolDelayed
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="symbol_delayed"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: '{{ with $labels.symbol }}{{ . }} is late{{ else }}Many symbols are late{{ end }} in {{ $labels.market }}'
          description: "{{ $labels.message }}"

      - alert: StalewatchPriceSuspect
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="price_suspect"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: '{{ with $labels.symbol }}{{ . }} has a suspect price{{ else }}Many prices are suspect{{ end }} in {{ $labels.market }}'
          description: "{{ $labels.message }}"

      - alert: StalewatchSourceMismatch
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="source_mismatch"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: '{{ with $labels.symbol }}{{ . }} disagrees with the second source{{ else }}The feed disagrees with the second source{{ end }} in {{ $labels.market }}'
          description: "{{ $labels.message }}"

      # The message names the group, so each group is an alert of its own.
      - alert: StalewatchGroupOutage
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="group_outage"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: "A group of symbols is failing in {{ $labels.market }}"
          description: "{{ $labels.message }}"

      - alert: StalewatchMarketSpike
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="market_spike"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: "Far more prices than usual are stale in {{ $labels.market }}"
          description: "{{ $labels.message }}"

      - alert: StalewatchFeedSilent
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="feed_silent"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: "The {{ $labels.market }} feed is silent"
          description: "{{ $labels.message }}"

      - alert: StalewatchSourceFault
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="source_fault"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: "Part of the {{ $labels.market }} feed cannot be read"
          description: "{{ $labels.message }}"

      # `book` and `limit` keep breaches apart.
      - alert: StalewatchLimitBreach
        expr: max without (instance, pod) (last_over_time(stalewatch_alert_info{kind="limit_breach"}[1m]))
        labels:
          severity: "{{ $labels.severity }}"
        annotations:
          summary: "Book {{ $labels.book }} is over its {{ $labels.limit }} limit in {{ $labels.market }}"
          description: "{{ $labels.message }}"

  - name: stalewatch-monitor
    rules:
      # A crash loop may never be down for two minutes, or at a scrape. Only Linux has a start time.
      - alert: StalewatchDown
        expr: >-
          changes(process_start_time_seconds{job="stalewatch"}[15m]) >= 3
          or changes(up{job="stalewatch"}[15m]) >= 6
          or up{job="stalewatch"} == 0 or absent(up{job="stalewatch"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: stalewatch is down
          description: >-
            {{ if gt $value 1.0 }}{{ $labels.instance }} keeps stopping and starting{{ else
            }}Prometheus cannot reach {{ or $labels.instance "any stalewatch process" }}{{ end }}.
            Its feeds are not being watched.

      # A replay exports no lag.
      - alert: StalewatchLagging
        expr: >-
          max without (instance, pod) (
          stalewatch_lag_seconds > 120 and stalewatch_market_open == 1)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "stalewatch is behind on {{ $labels.market }}"
          description: >-
            A bar that ended {{ $value | humanizeDuration }} ago is still unprocessed.
            Alerts and risk figures are that much out of date.

      # Rows that are dropped through no fault count neither above the line nor below it.
      - alert: StalewatchDroppingRows
        expr: >-
          max without (instance, pod) (
          sum without (reason) (increase(stalewatch_rows_dropped_total{
          reason!~"outside_hours|duplicate|revised|unfinished|other_symbol|resampled|tombstone"}[30m]))
          / (increase(stalewatch_rows_read_total[30m])
          - sum without (reason) (increase(stalewatch_rows_dropped_total{
          reason=~"outside_hours|duplicate|revised|unfinished|other_symbol|resampled|tombstone"}[30m])))
          > 0.05 and stalewatch_live == 1 and stalewatch_market_open == 1)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "stalewatch is dropping rows from {{ $labels.market }}"
          description: >-
            {{ $value | humanizePercentage }} of the last 30 minutes' rows were late or unusable.
            A dropped bar looks like a stale price.

      - alert: StalewatchOutputFailing
        expr: >-
          max without (instance, pod) (
          increase(stalewatch_output_lost_messages_total[15m]) > 0
          or stalewatch_output_failing == 1)
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Messages about {{ $labels.market }} are not reaching {{ $labels.output }}"
          description: Monitoring goes on. The monitor's log gives the cause, and what was lost.

      - alert: StalewatchRefitFailed
        expr: >-
          max without (instance, pod) (
          increase(stalewatch_refit_failures_total[1h]) > 0)
        labels:
          severity: warning
        annotations:
          summary: "A refit failed for {{ $labels.market }}"
          description: The previous model is still in use. The monitor's log gives the reason.

      - alert: StalewatchForecastMiscalibrated
        expr: >-
          max without (instance, pod) (
          stalewatch_forecast_calibration_error > 0.05 and stalewatch_live == 1)
        for: 2h
        labels:
          severity: warning
        annotations:
          summary: "The staleness forecast for {{ $labels.market }} has drifted"
          description: >-
            Forecast and observed staleness are {{ $value | humanizePercentage }} apart on average,
            so alerts may come late or too often.

      # Wider than the monitor's own notice, which can also weigh how many returns it has seen.
      - alert: StalewatchRiskMiscalibrated
        expr: >-
          max without (instance, pod) (
          (stalewatch_market_variance_ratio > 2.5 or stalewatch_market_variance_ratio < 0.4)
          and stalewatch_live == 1)
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: "The risk figures for {{ $labels.market }} are off"
          description: >-
            Predicted variance is {{ $value | printf "%.2g" }} times what longer returns have shown.

      - alert: StalewatchPositionsMissing
        expr: >-
          max without (instance, pod) (
          stalewatch_portfolio_missing_exposure_ratio > 0)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Some positions are not in the {{ $labels.market }} feed"
          description: >-
            {{ $value | humanizePercentage }} of gross exposure is left out of the risk figures.

      # The wait lets a file that was caught half written be finished.
      - alert: StalewatchPositionsFailing
        expr: max without (instance, pod) (stalewatch_positions_failing == 1)
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The positions for {{ $labels.market }} are not being updated"
          description: Risk and limits rest on the last good positions. The monitor's log gives the cause.
