# For `promtool test rules`. The instance `well` must raise nothing.
rule_files: [../../examples/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="avow",instance="well"}', values: 1+0x30 }
      - { series: 'avow_devices{instance="well",state="trusted"}', values: 99+0x30 }
      - { series: 'avow_devices{instance="well",state="unreachable"}', values: 1+0x30 }
      - { series: 'avow_devices{instance="well",state="untrusted"}', values: 0+0x30 }
      - { series: 'avow_rounds_total{instance="well"}', values: 0+100x30 }
      - { series: 'avow_schedule_slip_seconds_total{instance="well"}', values: 5+0x30 }
      - { series: 'avow_store_failing{instance="well"}', values: 0+0x30 }
      - { series: 'avow_undelivered_events{instance="well"}', values: 0+0x20 3+0x10 }
      - { series: 'up{job="avow",instance="ill"}', values: 1+0x9 0+0x20 }
      - { series: 'avow_devices{instance="ill",state="unreachable"}', values: 9+0x30 }
      - { series: 'avow_devices{instance="ill",state="untrusted"}', values: 1+0x30 }
      - { series: 'avow_interval_seconds{instance="well"}', values: 60+0x30 }
      - { series: 'avow_interval_seconds{instance="ill"}', values: 60+0x30 }
      - { series: 'avow_rounds_total{instance="ill"}', values: 7+0x30 }
      - { series: 'avow_schedule_slip_seconds_total{instance="ill"}', values: 0+30x30 }
      - { series: 'avow_store_failing{instance="ill"}', values: 1+0x30 }
      - { series: 'avow_undelivered_events{instance="ill"}', values: 1+1x30 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{instance="ill"}', value: 7 }]
  - input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="AvowVerifierDown"}', value: 1 }]
