# Alerts for an ALPINE edge that is scraped as the job `alpine`. Add this file to `rule_files`.
groups:
  - name: alpine
    rules:
      - alert: AlpineEdgeDown
        expr: up{job="alpine"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The edge at {{ $labels.instance }} does not answer."

      - alert: AlpineBrokerDisconnected
        expr: alpine_reports_connected == 0 or alpine_control_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The edge at {{ $labels.instance }} has no broker. Its /healthz says why."

      - alert: AlpineStoreFailing
        expr: alpine_store_working == 0 or alpine_fleet_readable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The edge at {{ $labels.instance }} cannot use its database."

      - alert: AlpineKeyMissing
        expr: alpine_can_sign == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The edge at {{ $labels.instance }} lacks its release key."

      - alert: AlpineClockDoubted
        expr: alpine_clock_agrees == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock at {{ $labels.instance }} is in doubt. The event `clock` says why."

      - alert: AlpineNoLeader
        expr: sum by (job) (alpine_leader) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No replica runs rollouts and feedback."

      - alert: AlpineReleaseHalted
        expr: time() - max by (job, group) (alpine_release_halted_timestamp_seconds) < 3600
        labels: { severity: warning }
        annotations:
          summary: "A release of the group {{ $labels.group }} was halted in the last hour."

      - alert: AlpinePrivacyMissed
        expr: max by (job, group) (alpine_privacy_threshold - alpine_privacy) > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "The group {{ $labels.group }} is below its privacy threshold."

      - alert: AlpineThresholdsConflict
        expr: max by (job, group) (alpine_thresholds_conflict) == 1
        labels: { severity: warning }
        annotations:
          summary: "The group {{ $labels.group }} cannot meet both of its thresholds."

      - alert: AlpineFeedbackFailing
        expr: max by (job, group) (alpine_feedback_failing) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Privacy is not being measured in the group {{ $labels.group }}."

      - alert: AlpineTerminalsUnhealthy
        expr: >-
          sum by (job, group) (alpine_terminals_by_health{state!~"ok|new"})
          / sum by (job, group) (alpine_terminals_by_health{state!="new"}) > 0.1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the group {{ $labels.group }} is not healthy."

      - alert: AlpineTerminalsWithoutBudget
        expr: max by (job, group) (alpine_terminals_without_budget) > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} terminals of the group {{ $labels.group }} have no budget."

      - alert: AlpineEstimateStale
        expr: time() - max by (job, task, field) (alpine_estimate_timestamp_seconds) > 2 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Task {{ $labels.task }} has no report of {{ $labels.field }} from the last two days."

      - alert: AlpineOutletFailing
        expr: alpine_outlet_working == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The edge cannot deliver to {{ $labels.outlet }}. Its log says why."

      - alert: AlpineHelperFailing
        expr: alpine_helpers_working == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A helper does not answer, so secure sums wait. `alpine-edge task sums ID` says why."
