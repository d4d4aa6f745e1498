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
        expr: >
          kwitness_emitter_lag_events > 0 and rate(kwitness_emitter_delivered_events_total[5m]) == 0
          unless kwitness_emitter_held_events >= 0.9 * kwitness_emitter_lag_events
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

      # A target counts as kwitness if its job has that name, or if it had kwitness metrics in the last day.
      - alert: KwitnessDown
        expr: up == 0 and on (job, instance) (up{job="kwitness"} or last_over_time(kwitness_build_info[1d]))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} does not answer

      # Service discovery drops a target that is gone, which then has no `up` series either.
      - alert: KwitnessAbsent
        expr: absent(kwitness_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of kwitness reports metrics

      # A supervisor can restart a replica between two scrapes. Only a journal shows that it had crashed.
      - alert: KwitnessCrashed
        expr: kwitness_previous_run_crashed == 1 and time() - kwitness_start_time_seconds < 900
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} was started again after a crash

      - alert: KwitnessRestarting
        expr: changes(kwitness_start_time_seconds[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} keeps restarting

      - alert: KwitnessClusterUnreachable
        expr: kwitness_cluster_reachable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No broker of {{ $labels.virtual_cluster }} can be reached

      # Waiting ten minutes lets a broker restart without an alert.
      - alert: KwitnessBrokerConnectsFailing
        expr: increase(kwitness_broker_connect_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Connections to a broker of {{ $labels.virtual_cluster }} keep failing

      - alert: KwitnessConnectionsTurnedAway
        expr: increase(kwitness_connections_turned_away_total{reason!="stopping"}[5m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Client connections are turned away because of {{ $labels.reason }}

      - alert: KwitnessNotAccepting
        expr: increase(kwitness_accept_pauses_total[2m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: New connections wait, usually because the limit on open files is reached

      # A queue at its limit fills and empties many times a second, so single samples would mislead.
      - alert: KwitnessTrafficHeld
        expr: avg_over_time(kwitness_traffic_held[2m]) > 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Clients wait because events cannot be queued

      - alert: KwitnessJournalStalled
        expr: kwitness_journal_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A write to the journal does not return

      - alert: KwitnessEmitterFailing
        expr: kwitness_emitter_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Emitter {{ $labels.emitter }} cannot deliver; /readyz and the log give the cause

      # KwitnessEmitterStalled misses an emitter that delivers a little, but less than it is given.
      - alert: KwitnessEmitterFallingBehind
        expr: >
          min_over_time(kwitness_emitter_lag_events[5m]) > 1000
          and min_over_time(kwitness_emitter_lag_events[5m]) >= min_over_time(kwitness_emitter_lag_events[5m] offset 5m)
          unless kwitness_emitter_held_events >= 0.9 * kwitness_emitter_lag_events
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Emitter {{ $labels.emitter }} has a backlog that does not shrink

      - alert: KwitnessReloadRefused
        expr: kwitness_config_last_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: A reload was refused, so the earlier configuration is still in force

      - alert: KwitnessRestartNeeded
        expr: kwitness_config_restart_needed == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The configuration file has changes that only a restart applies

      - alert: KwitnessKeysNotRenewed
        expr: increase(kwitness_key_reload_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A renewed certificate, JWKS, keytab or file of users or logins could not be loaded, so the old one stayed in use

      - alert: KwitnessReconcileFailing
        expr: >
          kube_job_status_failed{job_name=~"kwitness-reconcile-.*"} > 0
          or time() - kube_cronjob_status_last_successful_time{cronjob="kwitness-reconcile"} > 3 * 3600
        labels: {severity: critical}
        annotations:
          summary: Someone went round the proxy, or that could not be checked; the log of the reconcile job says which
