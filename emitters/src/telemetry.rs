//! Every metric of kwitness, declared once. `docs/metrics.md` is generated from this list.

/// A metric as the reference lists it.
pub struct Metric {
    pub name: &'static str,
    pub is_counter: bool,
    pub labels: &'static [&'static str],
    pub help: &'static str,
}

macro_rules! declare {
    ($(#[doc = $help:literal] $kind:ident $function:ident($($label:ident),*) = $name:literal;)+) => {
        $(
            #[doc = $help]
            pub fn $function($($label: &str),*) -> declare!(@type $kind) {
                metrics::$kind!($name $(, stringify!($label) => $label.to_owned())*)
            }
        )+

        pub const ALL: &[Metric] = &[$(Metric {
            name: $name,
            is_counter: declare!(@counts $kind),
            labels: &[$(stringify!($label)),*],
            help: $help.trim_ascii(),
        }),+];
    };
    (@type counter) => { metrics::Counter };
    (@type gauge) => { metrics::Gauge };
    (@counts counter) => { true };
    (@counts gauge) => { false };
}

declare! {
    /// Occurrences of each type of event. A coalesced event adds its `count`. It needs the `metrics` emitter.
    counter audit_events(event, virtual_cluster) = "kwitness_audit_events_total";
    /// Client connections accepted.
    counter connections(virtual_cluster) = "kwitness_connections_total";
    /// Connections that the proxy refused before they became sessions. `reason` is `queue_full`, `stopping`, or the key of the limit that was exceeded.
    counter turned_away(reason) = "kwitness_connections_turned_away_total";
    /// Times that a gateway paused accepting for 100 ms, usually for lack of file descriptors.
    counter accept_pauses() = "kwitness_accept_pauses_total";
    /// Client connections open now.
    gauge open_connections(virtual_cluster) = "kwitness_open_connections";
    /// Attempts to connect to a broker that failed.
    counter broker_connect_failures(virtual_cluster) = "kwitness_broker_connect_failures_total";
    /// 0 while none of the cluster's brokers can be reached.
    gauge cluster_reachable(virtual_cluster) = "kwitness_cluster_reachable";
    /// Bytes of Kafka frames received from clients.
    counter received_bytes(virtual_cluster) = "kwitness_received_bytes_total";
    /// Bytes of Kafka frames sent to clients.
    counter sent_bytes(virtual_cluster) = "kwitness_sent_bytes_total";
    /// The bytes in the event queue, which is the journal if there is one.
    gauge queue_bytes() = "kwitness_queue_bytes";
    /// The size at which the event queue is full.
    gauge queue_capacity() = "kwitness_queue_capacity_bytes";
    /// Writes to the journal that failed.
    counter journal_errors() = "kwitness_journal_errors_total";
    /// 1 while a write to the journal has taken more than five seconds without failing.
    gauge journal_stalled() = "kwitness_journal_stalled";
    /// 1 while traffic is paused because the event queue is full or cannot be written.
    gauge traffic_held() = "kwitness_traffic_held";
    /// Events that the emitter has yet to deliver.
    gauge emitter_lag(emitter) = "kwitness_emitter_lag_events";
    /// Those of them that the emitter holds back on purpose, for `flushEvery` or `summarize`.
    gauge emitter_held(emitter) = "kwitness_emitter_held_events";
    /// 0 while the emitter cannot deliver.
    gauge emitter_up(emitter) = "kwitness_emitter_up";
    /// Failures that the emitter reported.
    counter emitter_errors(emitter) = "kwitness_emitter_errors_total";
    /// Events that the emitter delivered.
    counter emitter_delivered(emitter) = "kwitness_emitter_delivered_events_total";
    /// Events that the emitter will never deliver.
    counter emitter_dropped(emitter) = "kwitness_emitter_dropped_events_total";
    /// When the emitter last delivered, in seconds since 1970.
    gauge emitter_last_delivery(emitter) = "kwitness_emitter_last_delivery_timestamp_seconds";
    /// When a certificate in use expires, in seconds since 1970. `endpoint` is a gateway or `target`, and `role` is `identity` or `ca`.
    gauge certificate_expiry(virtual_cluster, endpoint, role) = "kwitness_certificate_expiry_timestamp_seconds";
    /// Times that renewed certificates or a JWKS could not be loaded, so the old ones stayed in use.
    counter key_reload_errors() = "kwitness_key_reload_errors_total";
    /// 0 if the last SIGHUP was refused, so that the earlier configuration is still in force.
    gauge last_reload_successful() = "kwitness_config_last_reload_successful";
    /// 1 if the last configuration that was reloaded has changes that only a restart applies.
    gauge restart_needed() = "kwitness_config_restart_needed";
    /// When the process started, in seconds since 1970.
    gauge start_time() = "kwitness_start_time_seconds";
    /// 1 if the process that used the journal before this one ended without a shutdown.
    gauge previous_run_crashed() = "kwitness_previous_run_crashed";
    /// Always 1. The label gives the version of kwitness.
    gauge build_info(version) = "kwitness_build_info";
}

/// Gives the installed recorder each metric's help text.
pub fn describe() {
    for metric in ALL {
        match metric.is_counter {
            true => metrics::describe_counter!(metric.name, metric.help),
            false => metrics::describe_gauge!(metric.name, metric.help),
        }
    }
}

/// The metric reference.
pub fn markdown() -> String {
    let mut page = "# Metrics\n\n<!-- Generated by `UPDATE_GENERATED=1 cargo test`. Do not edit. -->\n\n\
        `GET /metrics` on the management port serves these. No label holds text that a client chooses.\n\n\
        | Name | Type | Labels | Meaning |\n|---|---|---|---|\n"
        .to_owned();
    for Metric { name, is_counter, labels, help } in ALL {
        let kind = if *is_counter { "counter" } else { "gauge" };
        page += &format!("| `{name}` | {kind} | {} | {help} |\n", labels.join(", "));
    }
    page
}
