route:
  receiver: notify
  # Symbols that freeze together arrive as one message.
  group_by: [alertname, market]
  # Keep both well under the three minutes for which a short alert is exported:
  # Alertmanager never announces an alert as firing if it resolves while it waits.
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    # A second group or partition is a page of its own, not an update to one already acknowledged.
    - matchers: ['alertname=~"StalewatchGroupOutage|StalewatchSourceFault"']
      receiver: page
      group_by: [alertname, market, message]
    # So is another book's breach, or another limit's. If you add inhibit_rules, leave these out:
    # a feed's outage is when a book's owner most needs to hear.
    - matchers: ['alertname="StalewatchLimitBreach"']
      receiver: page
      group_by: [alertname, market, book, limit]
    - matchers: ['severity="critical"']
      receiver: page

# Replace these two addresses, or swap in pagerduty_configs, slack_configs or email_configs.
receivers:
  - name: page
    webhook_configs:
      - url: http://127.0.0.1:5001/page
  - name: notify
    webhook_configs:
      - url: http://127.0.0.1:5001/notify
