//! Maps events to the Open Cybersecurity Schema Framework (OCSF), version 1.8.0.
//!
//! The event table in `body/mod.rs` gives each event its OCSF activity and says how its status is
//! found. The mapping then moves fields out of the event into the attributes of the class. Whatever
//! is left goes under `unmapped`, so a new field is never lost.

use std::net::{IpAddr, SocketAddr};

use serde_json::{Map, Value, json};

use super::Format;
use crate::body::OcsfActivity;
use crate::{EventStatus, Kind, Timestamp, write_json};

pub struct Ocsf;

#[derive(Clone, Copy)]
enum Class {
    Authentication,
    Network,
    Lifecycle,
    Api,
    Datastore,
}

impl Class {
    /// The class's `class_uid`, `class_name` and `category_name`.
    fn identity(self) -> (u32, &'static str, &'static str) {
        match self {
            Self::Authentication => (3002, "Authentication", "Identity & Access Management"),
            Self::Network => (4001, "Network Activity", "Network Activity"),
            Self::Lifecycle => (6002, "Application Lifecycle", "Application Activity"),
            Self::Api => (6003, "API Activity", "Application Activity"),
            Self::Datastore => (6005, "Datastore Activity", "Application Activity"),
        }
    }
}

/// The id of "Other" in every OCSF enumeration.
const OTHER: u32 = 99;

/// The values of `status_id`.
#[derive(Clone, Copy)]
enum Status {
    Unknown = 0,
    Success = 1,
    Failure = 2,
}

/// The values of `severity_id`.
#[derive(Clone, Copy)]
enum Severity {
    Informational = 1,
    Low = 2,
    Medium = 3,
    High = 4,
}

impl Format for Ocsf {
    fn name(&self) -> &'static str {
        "ocsf"
    }

    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
        let mut event = Source(serde_json::from_slice(json)?);
        let name = event.text("event").to_owned();
        // An event from a later release is still delivered, with its fields under `unmapped`.
        let activity =
            Kind::from_name(&name).map_or(OcsfActivity::LifecycleOther, Kind::ocsf_activity);
        let (class, activity, activity_name) = classify(activity, &event);
        let (class_uid, class_name, category_name) = class.identity();
        let event_status = Kind::status_of(&name);
        let (status, severity) = status_and_severity(event_status, &event);
        let millis = |time: Value| time.as_str()?.parse().ok().map(Timestamp::millis);
        let (time, start_time) =
            (millis(event.take("timestamp")), millis(event.take("firstTimestamp")));
        let (process, seq) = (event.take("processUuid"), event.take("seq"));
        let mut ocsf = json!({
            "time": time,
            "class_uid": class_uid, "class_name": class_name, "category_uid": class_uid / 1000, "category_name": category_name,
            "activity_id": activity, "activity_name": if activity_name.is_empty() { &name } else { activity_name },
            "type_uid": class_uid * 100 + activity,
            "severity_id": severity as u8,
            "status_id": status as u8, "status": (["Unknown", "Success", "Failure"][status as usize]),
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
        merge(&mut ocsf, attributes(class, event_status, &mut event, session));
        event.0.insert("processUuid".into(), process);
        ocsf["unmapped"] = event.0.into();
        remove_nulls(&mut ocsf);
        write_json(&ocsf, out);
        Ok(())
    }
}

/// The fields of the event that have not been mapped yet.
struct Source(Map<String, Value>);

impl Source {
    fn has(&self, field: &str) -> bool {
        self.0.contains_key(field)
    }

    fn text(&self, field: &str) -> &str {
        self.0.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    fn take(&mut self, field: &str) -> Value {
        self.0.shift_remove(field).unwrap_or_default()
    }

    /// Takes the first of `fields` that is present, or else `unknown`, because OCSF requires some
    /// attributes that an event may lack.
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
                |_| {
                    if text.parse::<IpAddr>().is_ok() {
                        json!({"ip": text})
                    } else {
                        json!({"name": text})
                    }
                },
                |address: SocketAddr| json!({"ip": address.ip(), "port": address.port()}),
            ),
            _ => json!({"name": "unknown"}),
        }
    }
}

/// The class, the `activity_id` and the `activity_name`. An empty name stands for the event's own.
fn classify(activity: OcsfActivity, event: &Source) -> (Class, u32, &'static str) {
    use Class::*;
    match activity {
        OcsfActivity::Logon => (Authentication, 1, "Logon"),
        OcsfActivity::Logoff => (Authentication, 2, "Logoff"),
        OcsfActivity::TlsHandshake if event.has("principal") => (Authentication, 1, "Logon"),
        OcsfActivity::TlsHandshake => (Network, OTHER, ""),
        OcsfActivity::Open => (Network, 1, "Open"),
        OcsfActivity::Close => (Network, 2, "Close"),
        OcsfActivity::Fail => (Network, 4, "Fail"),
        OcsfActivity::Refuse => (Network, 5, "Refuse"),
        OcsfActivity::DataAccess if event.text("op") == "WRITE" => (Datastore, 5, "Write"),
        OcsfActivity::DataRead | OcsfActivity::DataAccess => (Datastore, 1, "Read"),
        OcsfActivity::DataWrite => (Datastore, 5, "Write"),
        OcsfActivity::DataDelete => (Datastore, 7, "Delete"),
        OcsfActivity::ApiRead => (Api, 2, "Read"),
        OcsfActivity::ApiUpdate => (Api, 3, "Update"),
        OcsfActivity::ApiOther => (Api, OTHER, ""),
        // Nothing was changed, so it must not read as a creation, an update or a deletion.
        OcsfActivity::ApiOperation if event.has("validateOnly") => (Api, OTHER, "Validate"),
        OcsfActivity::ApiOperation => match (event.text("action"), event.text("op")) {
            (action, op) if action.starts_with("create") || op == "CREATE" => (Api, 1, "Create"),
            (action, op) if action.starts_with("delete") || op == "DELETE" => (Api, 4, "Delete"),
            ("", "READ" | "DESCRIBE" | "DESCRIBE_CONFIGS" | "DESCRIBE_TOKENS") => (Api, 2, "Read"),
            ("", "" | "CLUSTER_ACTION") => (Api, OTHER, ""),
            _ => (Api, 3, "Update"),
        },
        OcsfActivity::Start => (Lifecycle, 3, "Start"),
        OcsfActivity::Stop => (Lifecycle, 4, "Stop"),
        OcsfActivity::Reconfigure => (Lifecycle, 8, "Update"),
        OcsfActivity::LifecycleOther => (Lifecycle, OTHER, ""),
    }
}

fn status_and_severity(status: EventStatus, event: &Source) -> (Status, Severity) {
    use Severity::*;
    match status {
        EventStatus::DataLoss => (Status::Failure, High),
        EventStatus::Pending => (Status::Unknown, Informational),
        // A policy in dry-run mode denies nothing.
        EventStatus::Failure if event.has("dryRun") => (Status::Unknown, Informational),
        EventStatus::Failure | EventStatus::NotServed => (Status::Failure, Low),
        EventStatus::FromErrorCode => match event.0.get("errorCode").and_then(Value::as_i64) {
            None => (Status::Unknown, Informational),
            Some(0) => (Status::Success, Informational),
            Some(_) => (Status::Failure, Informational),
        },
        EventStatus::FromOutcome => match event.text("outcome") {
            "denied" | "failure" | "startFailed" => (Status::Failure, Low),
            "unknown" | "partial" => (Status::Unknown, Informational),
            _ if event.has("adminLike") => (Status::Success, Medium),
            _ => (Status::Success, Informational),
        },
    }
}

/// Moves the fields for which the class has attributes out of `event`, and returns those attributes.
fn attributes(class: Class, status: EventStatus, event: &mut Source, session: Value) -> Value {
    let actor = |event: &mut Source| {
        let actor = json!({"user": {"name": event.take("principal")}, "app_name": event.take("clientId"), "session": {"uid": session}});
        let is_nobody =
            session.is_null() && actor["user"]["name"].is_null() && actor["app_name"].is_null();
        if is_nobody { json!({"app_name": "unknown"}) } else { actor }
    };
    match class {
        Class::Authentication => json!({
            "user": {"name": event.take_name(if status == EventStatus::Failure { &["attemptedAuthorizedId"] } else { &["principal"] })},
            "auth_protocol": event.has("mechanism").then(|| event.take("mechanism")),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "service": {"name": event.take_name(&["virtualCluster"])},
            "session": {"uid": session},
        }),
        Class::Network => json!({
            "src_endpoint": event.take_endpoint("peerAddress"),
            "dst_endpoint": (["brokerAddress", "localAddress"].iter().find(|field| event.has(field)).map(|field| event.take_endpoint(field))),
            "traffic": {"bytes_out": event.take("bytesIn"), "bytes_in": event.take("bytesOut")},
            "app_name": "kafka",
        }),
        Class::Datastore => json!({
            "actor": actor(event),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "database": {"name": event.take_name(&["virtualCluster"]), "type_id": OTHER, "type": "Kafka"},
            "table": {"name": event.take_name(&["topicName", "topicId"])},
        }),
        Class::Api => json!({
            "actor": actor(event),
            "src_endpoint": event.take_endpoint("peerAddress"),
            "api": {"operation": event.take_name(&["api", "method"]), "service": {"name": event.take("virtualCluster")}},
            "resources": [{"type": event.take("resourceType"), "name": event.take_name(&["resourceName", "topicId", "transactionalId", "path"])}],
        }),
        Class::Lifecycle => json!({"app": {"name": "kwitness", "version": event.take("version")}}),
    }
}

fn merge(into: &mut Value, from: Value) {
    if let (Value::Object(into), Value::Object(from)) = (into, from) {
        into.extend(from);
    }
}

/// Removes nulls, and the objects that hold nothing else.
fn remove_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(remove_nulls),
        Value::Object(members) => members.retain(|_, member| {
            remove_nulls(member);
            !member.is_null() && member.as_object().is_none_or(|inner| !inner.is_empty())
        }),
        _ => {}
    }
}
