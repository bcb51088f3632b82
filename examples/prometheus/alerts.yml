# Alert rules for Avow. They expect the scrape job to be named `avow`, as in prometheus.yml.
groups:
  - name: avow
    rules:
      - alert: AvowVerifierDown
        expr: up{job="avow"} == 0 or absent(up{job="avow"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The verifier has stopped, or refuses Prometheus's token. Without it, every pass runs out.

      - alert: AvowNoRounds
        # The last line holds it back until there are ten minutes of data, and where intervals are too long for it.
        expr: |
          sum by (instance) (increase(avow_rounds_total[10m])) == 0
            and on (instance) sum by (instance) (avow_devices) > 0
            and on (instance) avow_interval_seconds offset 10m <= 300
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The verifier answers over HTTP, but no round has ended for ten minutes.

      - alert: AvowStoreFailing
        expr: avow_store_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Findings cannot be stored, so no device is trusted. Check the disk.

      - alert: AvowDevicesUntrusted
        expr: avow_devices{state="untrusted"} > 0
        labels: { severity: critical }
        annotations:
          summary: "Untrusted devices: {{ $value }}. The dashboard says why."

      - alert: AvowDevicesUnreachable
        expr: sum by (instance) (avow_devices{state="unreachable"}) / sum by (instance) (avow_devices) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than 5% of the fleet gives no evidence.

      - alert: AvowOverloaded
        expr: rate(avow_schedule_slip_seconds_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The verifier cannot keep to its interval. Raise --every, or give it more processor time.

      - alert: AvowEventsUndelivered
        expr: min_over_time(avow_undelivered_events[10m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Alert receiver number {{ $labels.alert }} does not take its events.
