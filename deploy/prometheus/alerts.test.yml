# promtool test rules deploy/prometheus/alerts.test.yml
# Each alert is quiet at one time, and at another fires for one series only.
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
      - series: 'kwitness_emitter_lag_events{emitter="hourly"}'
        values: 5+5x21
      - series: 'kwitness_emitter_held_events{emitter="hourly"}'
        values: 5+5x21
      - series: 'kwitness_emitter_delivered_events_total{emitter="hourly"}'
        values: 0+0x21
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

  - interval: 1m
    input_series:
      - series: 'up{job="pods", instance="a"}'
        values: 1+0x10 0+0x20
      - series: 'kwitness_build_info{job="pods", instance="a"}'
        values: 1+0x10 stale
      - series: 'up{job="pods", instance="b"}'
        values: 1+0x30
      - series: 'kwitness_build_info{job="pods", instance="b"}'
        values: 1+0x30
      - series: 'up{job="pods", instance="not-kwitness"}'
        values: 0+0x30
    alert_rule_test:
      - {alertname: KwitnessDown, eval_time: 11m}
      - alertname: KwitnessDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: pods, instance: a}
            exp_annotations:
              summary: Replica a does not answer

  - interval: 1m
    input_series:
      - series: 'kwitness_build_info{instance="a"}'
        values: 1+0x10 stale
      - series: 'kwitness_build_info{instance="b"}'
        values: 1+0x15 stale
    alert_rule_test:
      - {alertname: KwitnessAbsent, eval_time: 15m}
      - alertname: KwitnessAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica of kwitness reports metrics

  - interval: 1m
    input_series:
      - series: 'kwitness_previous_run_crashed{instance="a"}'
        values: 0+0x10 1+0x30
      - series: 'kwitness_start_time_seconds{instance="a"}'
        values: 0+0x10 650+0x30
      - series: 'kwitness_previous_run_crashed{instance="b"}'
        values: 0+0x40
      - series: 'kwitness_start_time_seconds{instance="b"}'
        values: 0+0x10 650+0x30
    alert_rule_test:
      - {alertname: KwitnessCrashed, eval_time: 30m}
      - alertname: KwitnessCrashed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Replica a was started again after a crash

  - interval: 1m
    input_series:
      - series: 'kwitness_start_time_seconds{instance="a"}'
        values: 0+0x5 350+0x5 700+60x5
    alert_rule_test:
      - {alertname: KwitnessRestarting, eval_time: 10m}
      - alertname: KwitnessRestarting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Replica a keeps restarting

  - interval: 1m
    input_series:
      - series: 'kwitness_cluster_reachable{virtual_cluster="prod"}'
        values: 1+0x10 0+0x10
      - series: 'kwitness_cluster_reachable{virtual_cluster="dev"}'
        values: 1+0x21
    alert_rule_test:
      - {alertname: KwitnessClusterUnreachable, eval_time: 10m}
      - alertname: KwitnessClusterUnreachable
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, virtual_cluster: prod}
            exp_annotations:
              summary: No broker of prod can be reached

  - interval: 1m
    input_series:
      - series: 'kwitness_broker_connect_failures_total{virtual_cluster="prod"}'
        values: 0+0x10 5+5x20
      - series: 'kwitness_broker_connect_failures_total{virtual_cluster="restarted"}'
        values: 0+0x10 9+0x20
    alert_rule_test:
      - {alertname: KwitnessBrokerConnectsFailing, eval_time: 15m}
      - alertname: KwitnessBrokerConnectsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, virtual_cluster: prod}
            exp_annotations:
              summary: Connections to a broker of prod keep failing

  - interval: 1m
    input_series:
      - series: 'kwitness_connections_turned_away_total{reason="maxConnections"}'
        values: 0+0x10 5+5x10
      - series: 'kwitness_connections_turned_away_total{reason="stopping"}'
        values: 0+5x21
    alert_rule_test:
      - {alertname: KwitnessConnectionsTurnedAway, eval_time: 10m}
      - alertname: KwitnessConnectionsTurnedAway
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, reason: maxConnections}
            exp_annotations:
              summary: Client connections are turned away because of maxConnections

  - interval: 1m
    input_series:
      - series: 'kwitness_accept_pauses_total'
        values: 0+0x10 600+600x10
    alert_rule_test:
      - {alertname: KwitnessNotAccepting, eval_time: 10m}
      - alertname: KwitnessNotAccepting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: New connections wait, usually because the limit on open files is reached

  - interval: 1m
    input_series:
      - series: 'kwitness_traffic_held'
        values: 0+0x4 1 0+0x4 1+0x10
    alert_rule_test:
      - {alertname: KwitnessTrafficHeld, eval_time: 6m}
      - alertname: KwitnessTrafficHeld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Clients wait because events cannot be queued

  - interval: 1m
    input_series:
      - series: 'kwitness_journal_stalled'
        values: 0+0x10 1+0x10
    alert_rule_test:
      - {alertname: KwitnessJournalStalled, eval_time: 10m}
      - alertname: KwitnessJournalStalled
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A write to the journal does not return

  - interval: 1m
    input_series:
      - series: 'kwitness_emitter_up{emitter="siem"}'
        values: 1+0x10 0+0x10
      - series: 'kwitness_emitter_up{emitter="log"}'
        values: 1+0x13 0 1+0x6
    alert_rule_test:
      - {alertname: KwitnessEmitterFailing, eval_time: 10m}
      - alertname: KwitnessEmitterFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, emitter: siem}
            exp_annotations:
              summary: Emitter siem cannot deliver; /readyz and the log give the cause

  - interval: 1m
    input_series:
      - series: 'kwitness_emitter_lag_events{emitter="siem"}'
        values: 0+0x10 2000+500x30
      - series: 'kwitness_emitter_lag_events{emitter="hourly"}'
        values: 0+0x10 2000+500x30
      - series: 'kwitness_emitter_held_events{emitter="hourly"}'
        values: 0+0x10 1990+500x30
      - series: 'kwitness_emitter_lag_events{emitter="recovering"}'
        values: 90000-1000x41
      - series: 'kwitness_emitter_lag_events{emitter="busy"}'
        values: 200+0x41
    alert_rule_test:
      - {alertname: KwitnessEmitterFallingBehind, eval_time: 15m}
      - alertname: KwitnessEmitterFallingBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, emitter: siem}
            exp_annotations:
              summary: Emitter siem has a backlog that does not shrink

  - interval: 1m
    input_series:
      - series: 'kwitness_config_last_reload_successful'
        values: 1+0x10 0+0x10
    alert_rule_test:
      - {alertname: KwitnessReloadRefused, eval_time: 10m}
      - alertname: KwitnessReloadRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A reload was refused, so the earlier configuration is still in force

  - interval: 1m
    input_series:
      - series: 'kwitness_config_restart_needed'
        values: 0+0x10 1+0x20
    alert_rule_test:
      - {alertname: KwitnessRestartNeeded, eval_time: 20m}
      - alertname: KwitnessRestartNeeded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The configuration file has changes that only a restart applies

  - interval: 1m
    input_series:
      - series: 'kwitness_key_reload_errors_total'
        values: 0+0x10 1+0x10
    alert_rule_test:
      - {alertname: KwitnessKeysNotRenewed, eval_time: 10m}
      - alertname: KwitnessKeysNotRenewed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A renewed certificate, JWKS, keytab or file of users or logins could not be loaded, so the old one stayed in use

  - interval: 1m
    input_series:
      - series: 'kube_job_status_failed{job_name="kwitness-reconcile-1"}'
        values: 0+0x10 1+0x10
      - series: 'kube_cronjob_status_last_successful_time{cronjob="kwitness-reconcile"}'
        values: 0+0x200
    alert_rule_test:
      - {alertname: KwitnessReconcileFailing, eval_time: 10m}
      - alertname: KwitnessReconcileFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job_name: kwitness-reconcile-1}
            exp_annotations:
              summary: Someone went round the proxy, or that could not be checked; the log of the reconcile job says which
      - alertname: KwitnessReconcileFailing
        eval_time: 190m
        exp_alerts:
          - exp_labels: {severity: critical, cronjob: kwitness-reconcile}
            exp_annotations:
              summary: Someone went round the proxy, or that could not be checked; the log of the reconcile job says which
