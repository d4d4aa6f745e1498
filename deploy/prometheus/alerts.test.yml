# promtool test rules deploy/prometheus/alerts.test.yml
# Each alert is quiet at first, and then fires for one series only.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'kwitness_audit_events_total{event="ClientSaslAuthFailure", virtual_cluster="prod"}'
        values: 0+1x10 10+30x10
      - series: 'kwitness_audit_events_total{event="ClientSaslAuthSuccess", virtual_cluster="dev"}'
        values: 0+99x21
    alert_rule_test:
      - {alertname: KwitnessFailedLogins, eval_time: 10m}
      - alertname: KwitnessFailedLogins
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, virtual_cluster: prod}
            exp_annotations:
              summary: More than 50 failed logins to prod in five minutes

  - interval: 1m
    input_series:
      - series: 'kwitness_audit_events_total{event="OperationDenied", virtual_cluster="prod"}'
        values: 0+5x10 50+60x10
      - series: 'kwitness_audit_events_total{event="OperationAllowed", virtual_cluster="dev"}'
        values: 0+99x21
    alert_rule_test:
      - {alertname: KwitnessDenials, eval_time: 10m}
      - alertname: KwitnessDenials
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, virtual_cluster: prod}
            exp_annotations:
              summary: More than 100 denials on prod in five minutes

  - interval: 1m
    input_series:
      - series: 'kwitness_emitter_lag_events{emitter="siem"}'
        values: 5+5x21
      - series: 'kwitness_emitter_delivered_events_total{emitter="siem"}'
        values: 0+9x10 90+0x10
      - series: 'kwitness_emitter_lag_events{emitter="idle"}'
        values: 0+0x21
      - series: 'kwitness_emitter_delivered_events_total{emitter="idle"}'
        values: 7+0x21
    alert_rule_test:
      - {alertname: KwitnessEmitterStalled, eval_time: 10m}
      - alertname: KwitnessEmitterStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, emitter: siem}
            exp_annotations:
              summary: Emitter siem has events waiting and delivers none

  - interval: 1m
    input_series:
      - series: 'kwitness_emitter_dropped_events_total{emitter="siem"}'
        values: 0+0x10 3+0x10
    alert_rule_test:
      - {alertname: KwitnessEventsDropped, eval_time: 10m}
      - alertname: KwitnessEventsDropped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, emitter: siem}
            exp_annotations:
              summary: Emitter siem has dropped events

  - interval: 1m
    input_series:
      - series: 'kwitness_queue_bytes'
        values: 0+5x19
      - series: 'kwitness_queue_capacity_bytes'
        values: 100+0x19
    alert_rule_test:
      - {alertname: KwitnessQueueFilling, eval_time: 15m}
      - alertname: KwitnessQueueFilling
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The event queue is nearly full, after which traffic waits or events are dropped

  - interval: 1m
    input_series:
      - series: 'kwitness_journal_errors_total'
        values: 0+0x10 1+5x10
    alert_rule_test:
      - {alertname: KwitnessJournalFailing, eval_time: 10m}
      - alertname: KwitnessJournalFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The journal cannot be written

  - interval: 1m
    input_series:
      - series: 'kwitness_certificate_expiry_timestamp_seconds{endpoint="target", role="identity"}'
        values: 1210300+0x20
    alert_rule_test:
      - {alertname: KwitnessCertificateExpiring, eval_time: 10m}
      - alertname: KwitnessCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, endpoint: target, role: identity}
            exp_annotations:
              summary: The identity certificate of target expires within two weeks
