# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 5m
    input_series:
      - { series: 'alpine_privacy{group="a"}', values: 0.4x12 }
      - { series: 'alpine_privacy{group="b"}', values: 0.5x12 }
      - { series: 'alpine_privacy_threshold{group="a"}', values: 0.5x12 }
      - { series: 'alpine_privacy_threshold{group="b"}', values: 0.5x12 }
      - { series: 'alpine_terminals_by_health{group="a",state="ok"}', values: 8x12 }
      - { series: 'alpine_terminals_by_health{group="a",state="offline"}', values: 2x12 }
      - { series: 'alpine_terminals_by_health{group="b",state="ok"}', values: 8x12 }
      - { series: 'alpine_terminals_by_health{group="b",state="new"}', values: 2x12 }
    alert_rule_test:
      - alertname: AlpinePrivacyMissed
        eval_time: 10m
      - alertname: AlpinePrivacyMissed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { group: a, severity: critical }
            exp_annotations: { summary: The group a is below its privacy threshold. }
      - alertname: AlpineTerminalsUnhealthy
        eval_time: 40m
        exp_alerts:
          - exp_labels: { group: a, severity: warning }
            exp_annotations: { summary: Over a tenth of the group a is not healthy. }
