groups:
  - name: kwitness
    rules:
      - alert: KwitnessFailedLogins
        expr: >
          sum by (virtual_cluster) (increase(kwitness_audit_events_total{event=~"ClientSaslAuthFailure|ClientTlsHandshakeFailure"}[5m])) > 50
        labels: {severity: warning}
        annotations:
          summary: More than 50 failed logins to {{ $labels.virtual_cluster }} in five minutes

      - alert: KwitnessDenials
        expr: sum by (virtual_cluster) (increase(kwitness_audit_events_total{event="OperationDenied"}[5m])) > 100
        labels: {severity: warning}
        annotations:
          summary: More than 100 denials on {{ $labels.virtual_cluster }} in five minutes

      - alert: KwitnessEmitterStalled
        expr: kwitness_emitter_lag_events > 0 and rate(kwitness_emitter_delivered_events_total[5m]) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Emitter {{ $labels.emitter }} has events waiting and delivers none

      - alert: KwitnessEventsDropped
        expr: increase(kwitness_emitter_dropped_events_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Emitter {{ $labels.emitter }} has dropped events

      - alert: KwitnessQueueFilling
        expr: kwitness_queue_bytes / kwitness_queue_capacity_bytes > 0.8
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The event queue is nearly full, after which traffic waits or events are dropped

      - alert: KwitnessJournalFailing
        expr: increase(kwitness_journal_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The journal cannot be written

      - alert: KwitnessCertificateExpiring
        expr: kwitness_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} certificate of {{ $labels.endpoint }} expires within two weeks
