rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: baygate_last_arrival_timestamp_seconds{kind="deletion", instance="a"}
        values: 0x400
      # The other gateway gets one each minute for two hours.
      - series: baygate_last_arrival_timestamp_seconds{kind="deletion", instance="b"}
        values: 0+60x120 7200x280
    alert_rule_test:
      - {alertname: BaygateNoDeletionNotice, eval_time: 4h, exp_alerts: []}
      - alertname: BaygateNoDeletionNotice
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No account deletion for hours, so the endpoint is dead. Run baygate doctor."}
