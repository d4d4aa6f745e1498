//! OCSF 1.8.0. What has no place in the schema stands under `unmapped`.

use std::net::SocketAddr;

use serde_json::{Map, Value, json};

use super::Format;
use crate::{Timestamp, write_json};

pub struct Ocsf;

/// A class's id, its name, and its category's name.
type Class = (u32, &'static str, &'static str);
const AUTHENTICATION: Class = (3002, "Authentication", "Identity & Access Management");
const NETWORK: Class = (4001, "Network Activity", "Network Activity");
const LIFECYCLE: Class = (6002, "Application Lifecycle", "Application Activity");
const API: Class = (6003, "API Activity", "Application Activity");
const DATASTORE: Class = (6005, "Datastore Activity", "Application Activity");
const OTHER: u32 = 99;

impl Format for Ocsf {
    fn name(&self) -> &'static str {
        "ocsf"
    }

    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
        let mut event = Source(serde_json::from_slice(json)?);
        let name = event.text("event").to_owned();
        let ((class, activity, activity_name), (status, severity)) =
            (classify(&name, &event), judge(&name, &event));
        let millis = |time: Value| time.as_str()?.parse().ok().map(Timestamp::millis);
        let (time, start_time) =
            (millis(event.take("timestamp")), millis(event.take("firstTimestamp")));
        let (process, seq) = (event.take("processUuid"), event.take("seq"));
        let mut ocsf = json!({
            "time": time,
            "class_uid": class.0, "class_name": class.1, "category_uid": class.0 / 1000, "category_name": class.2,
            "activity_id": activity, "activity_name": if activity_name.is_empty() { &name } else { activity_name },
            "type_uid": class.0 * 100 + activity,
            "severity_id": severity,
            "status_id": status, "status": (["Unknown", "Success", "Failure"][status]),
            "status_code": event.take("error"), "status_detail": event.take("reason"),
            "count": event.take("count"), "start_time": start_time, "end_time": start_time.and(time),
            "metadata": {
                "version": "1.8.0",
                "product": {"name": "kwitness", "vendor_name": "kwitness"},
                "uid": format!("{}-{seq}", process.as_str().unwrap_or_default()),
                "event_code": event.take("event"),
                "sequence": seq,
                "correlation_uid": event.take("sessionId"),
            },
        });
        let session = ocsf["metadata"]["correlation_uid"].clone();
        merge(&mut ocsf, attributes(class, &name, &mut event, session));
        event.0.insert("processUuid".into(), process);
        ocsf["unmapped"] = event.0.into();
        drop_unknown(&mut ocsf);
        write_json(&ocsf, out);
        Ok(())
    }
}

struct Source(Map<String, Value>);

impl Source {
    fn text(&self, field: &str) -> &str {
        self.0.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    fn take(&mut self, field: &str) -> Value {
        self.0.shift_remove(field).unwrap_or_default()
    }

    /// The first of the fields that is there. OCSF requires some that an event may lack.
    fn take_name(&mut self, fields: &[&str]) -> Value {
        fields
            .iter()
            .map(|field| self.take(field))
            .find(|value| !value.is_null())
            .unwrap_or("unknown".into())
    }

    fn take_endpoint(&mut self, field: &str) -> Value {
        match self.take(field) {
            Value::String(text) => text.parse().map_or_else(
                |_| json!({"name": text}),
                |address: SocketAddr| json!({"ip": address.ip(), "port": address.port()}),
            ),
            _ => json!({"name": "unknown"}),
        }
    }
}

fn classify(name: &str, event: &Source) -> (Class, u32, &'static str) {
    match name {
        "ClientSaslAuthSuccess" | "ClientSaslAuthFailure" => (AUTHENTICATION, 1, "Logon"),
        "ClientTlsHandshakeSuccess" if event.0.contains_key("principal") => {
            (AUTHENTICATION, 1, "Logon")
        }
        "ClientSessionExpired" => (AUTHENTICATION, 2, "Logoff"),
        "ClientAccept" | "BrokerConnect" => (NETWORK, 1, "Open"),
        "ClientClose" | "BrokerClose" => (NETWORK, 2, "Close"),
        "BrokerConnectFailure" | "ClientTlsHandshakeFailure" => (NETWORK, 4, "Fail"),
        "ProtocolViolation" => (NETWORK, 5, "Refuse"),
        "ClientTlsHandshakeSuccess" => (NETWORK, OTHER, ""),
        "Read" => (DATASTORE, 1, "Read"),
        "Write" => (DATASTORE, 5, "Write"),
        "Delete" => (DATASTORE, 7, "Delete"),
        // Nothing was changed, so it must not read as a creation, an update or a deletion.
        "AdminChange" if event.0.contains_key("validateOnly") => (API, OTHER, "Validate"),
        "ResourcesListed" => (API, 2, "Read"),
        "TransactionEnd" => (API, 3, "Update"),
        "Request" => (API, OTHER, ""),
        "OperationAllowed" | "OperationDenied" | "OperationRequested" | "AdminChange"
        | "ManagementRequest" => match (event.text("action"), event.text("op")) {
            (action, op) if action.starts_with("create") || op == "CREATE" => (API, 1, "Create"),
            (action, op) if action.starts_with("delete") || op == "DELETE" => (API, 4, "Delete"),
            ("", "READ" | "DESCRIBE" | "DESCRIBE_CONFIGS" | "DESCRIBE_TOKENS") => (API, 2, "Read"),
            ("", "" | "CLUSTER_ACTION") => (API, OTHER, ""),
            _ => (API, 3, "Update"),
        },
        "ProxyStartup" => (LIFECYCLE, 3, "Start"),
        "ProxyCleanShutdown" => (LIFECYCLE, 4, "Stop"),
        "ConfigReload" => (LIFECYCLE, 8, "Update"),
        _ => (LIFECYCLE, OTHER, ""),
    }
}

/// The status (unknown, success, failure) and the severity (1 informational to 4 high).
fn judge(name: &str, event: &Source) -> (usize, u32) {
    let is_failure = name.ends_with("Failure")
        || matches!(name, "OperationDenied" | "ProtocolViolation" | "ManagementRequest");
    match event.text("outcome") {
        _ if name == "EventsDropped" => (2, 4),
        // A dry run denies nothing, and a request has no outcome yet.
        _ if name == "OperationRequested" || is_failure && event.0.contains_key("dryRun") => (0, 1),
        _ if name == "Request" => match event.0.get("errorCode").and_then(Value::as_i64) {
            None => (0, 1),
            Some(0) => (1, 1),
            Some(_) => (2, 1),
        },
        "denied" | "failure" | "startFailed" => (2, 2),
        _ if is_failure => (2, 2),
        "unknown" | "partial" => (0, 1),
        _ => (1, if event.0.contains_key("adminLike") { 3 } else { 1 }),
    }
}

fn attributes(class: Class, name: &str, event: &mut Source, session: Value) -> Value {
    let actor = |event: &mut Source| {
        let actor = json!({"user": {"name": event.take("principal")}, "app_name": event.take("clientId"), "session": {"uid": session}});
        if session.is_null() { json!({"app_name": "unknown"}) } else { actor }
    };
    match class {
        AUTHENTICATION => json!({
            "user": {"name": event.take_name(if name.ends_with("Failure") { &["attemptedAuthorizedId"] } else { &["principal"] })},
            "auth_protocol": event.0.contains_key("mechanism").then(|| event.take("mechanism")),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "service": {"name": event.take_name(&["virtualCluster"])},
            "session": {"uid": session},
        }),
        NETWORK => json!({
            "src_endpoint": event.take_endpoint("peerAddress"),
            "dst_endpoint": (["brokerAddress", "localAddress"].iter().find(|field| event.0.contains_key(**field)).map(|field| event.take_endpoint(field))),
            "traffic": {"bytes_out": event.take("bytesIn"), "bytes_in": event.take("bytesOut")},
            "app_name": "kafka",
        }),
        DATASTORE => json!({
            "actor": actor(event),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "database": {"name": event.take_name(&["virtualCluster"]), "type_id": OTHER, "type": "Kafka"},
            "table": {"name": event.take_name(&["topicName", "topicId"])},
        }),
        API => json!({
            "actor": actor(event),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "api": {"operation": event.take_name(&["api", "method"]), "service": {"name": event.take("virtualCluster")}},
            "resources": [{"type": event.take("resourceType"), "name": event.take_name(&["resourceName", "topicId", "transactionalId", "path"])}],
        }),
        _ => json!({"app": {"name": "kwitness", "version": event.take("version")}}),
    }
}

fn merge(into: &mut Value, from: Value) {
    if let (Value::Object(into), Value::Object(from)) = (into, from) {
        into.extend(from);
    }
}

/// Removes nulls, and the objects that hold nothing else.
fn drop_unknown(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_unknown),
        Value::Object(members) => members.retain(|_, member| {
            drop_unknown(member);
            !member.is_null() && member.as_object().is_none_or(|inner| !inner.is_empty())
        }),
        _ => {}
    }
}
