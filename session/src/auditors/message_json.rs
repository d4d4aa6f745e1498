//! Turns a part of a message into the `request` or `response` of an event. Secrets never get in.

use serde_json::{Map, Value as Json, json};

use kwitness_protocol::{Field, Layout, Value, View};

pub const REDACTED: &str = "[redacted]";
const TOO_LARGE: &str = "[too large]";
const MAX_MESSAGE_ELEMENTS: usize = 2000;
const MAX_MESSAGE_BYTES: usize = 128 << 10;

/// Kafka treats a configuration that it does not know as secret, and so does this. These are the
/// first words of those that it knows for topics, groups, client metrics and dynamic broker settings.
const PLAIN_CONFIGS: &[&str] = &[
    "background",
    "cleanup",
    "compression",
    "consumer",
    "cordoned",
    "delete",
    "file",
    "flush",
    "follower",
    "index",
    "interval",
    "leader",
    "local",
    "log",
    "match",
    "max",
    "message",
    "metrics",
    "min",
    "num",
    "preallocate",
    "producer",
    "remote",
    "replica",
    "retention",
    "segment",
    "share",
    "streams",
    "transaction",
    "unclean",
];
const SECRET_WORDS: &[&str] =
    &["password", "secret", "jaas", "key", "token", "credential", "auth", "certificate"];
const LOG_LEVELS: &[&str] = &["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];

pub fn shows_config(name: &str, value: &str) -> bool {
    let name = name.to_lowercase();
    let is_known = PLAIN_CONFIGS.contains(&name.split('.').next().unwrap_or_default());
    LOG_LEVELS.contains(&value) || is_known && !SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// A whole request or response, or a note in its place where it would make the event huge.
pub fn of_message(layout: &'static Layout, bytes: &[u8]) -> Json {
    let message =
        View::check(layout, bytes, MAX_MESSAGE_ELEMENTS).ok().map(of_struct).map(Json::from);
    message.filter(|json| json.to_string().len() <= MAX_MESSAGE_BYTES).unwrap_or(TOO_LARGE.into())
}

/// A broker's message can quote the value that it refused, so it is as secret as the request.
pub fn hide_messages(request: Option<&Json>, response: &mut Json) {
    fn hide(json: &mut Json) {
        match json {
            Json::Array(items) => items.iter_mut().for_each(hide),
            Json::Object(fields) => {
                fields.iter_mut().for_each(|(name, value)| match Field::named(name) {
                    Some(
                        Field::ErrorMessage | Field::BatchIndexErrorMessage | Field::StatusDetail,
                    ) => *value = REDACTED.into(),
                    _ => hide(value),
                })
            }
            _ => {}
        }
    }
    if request.is_some_and(|request| request == TOO_LARGE || request.to_string().contains(REDACTED))
    {
        hide(response);
    }
}

pub fn of_struct(view: View) -> Map<String, Json> {
    fields(view, view.layout().names())
}

/// The fields that are no lists.
pub fn of_settings(view: View) -> Map<String, Json> {
    fields(
        view,
        view.layout().names().filter(|name| view.layout().lists().all(|list| list != *name)),
    )
}

fn fields(view: View, names: impl Iterator<Item = Field>) -> Map<String, Json> {
    let field = |name: Field| {
        let value = match (name, view.get(name)) {
            (_, Value::Null)
            | (Field::TimeoutMs | Field::ThrottleTimeMs | Field::ValidateOnly, _) => return None,
            (Field::Value, Value::Text(value))
                if !shows_config(view.text(Field::Name).unwrap_or_default(), value) =>
            {
                REDACTED.into()
            }
            (_, Value::Int(number)) => word(view, name, number).map_or(number.into(), Json::from),
            (_, other) => of_value(other),
        };
        Some((name.name().to_owned(), value))
    };
    names.filter_map(field).collect()
}

pub fn of_value(value: Value) -> Json {
    match value {
        Value::Null => Json::Null,
        Value::Bool(flag) => flag.into(),
        Value::Int(number) => number.into(),
        Value::Float(number) => number.into(),
        Value::Uuid(id) => json!(id),
        Value::Text(text) => text.into(),
        // Records, SASL tokens, salts and HMACs are all of this type.
        Value::Bytes(_) => REDACTED.into(),
        Value::List(_) => value.items().map(of_value).collect(),
        Value::Struct(view) => of_struct(view).into(),
    }
}

/// Kafka's name for the value of an enumerated field.
pub fn word(view: View, field: Field, number: i64) -> Option<&'static str> {
    let is_acl = view.layout().has(Field::PermissionType) || view.layout().has(Field::Acls);
    let words: &[&str] = match field {
        Field::ResourceType | Field::ResourceTypeFilter if is_acl => &[
            "UNKNOWN",
            "ANY",
            "TOPIC",
            "GROUP",
            "CLUSTER",
            "TRANSACTIONAL_ID",
            "DELEGATION_TOKEN",
            "USER",
        ],
        Field::ResourceType | Field::ResourceTypeFilter => {
            return [
                (2, "TOPIC"),
                (4, "BROKER"),
                (8, "BROKER_LOGGER"),
                (16, "CLIENT_METRICS"),
                (32, "GROUP"),
            ]
            .into_iter()
            .find(|(code, _)| *code == number)
            .map(|(_, word)| word);
        }
        Field::ResourcePatternType | Field::PatternType | Field::PatternTypeFilter => {
            &["UNKNOWN", "ANY", "MATCH", "LITERAL", "PREFIXED"]
        }
        Field::PermissionType => &["UNKNOWN", "ANY", "DENY", "ALLOW"],
        Field::Operation => &[
            "UNKNOWN",
            "ANY",
            "ALL",
            "READ",
            "WRITE",
            "CREATE",
            "DELETE",
            "ALTER",
            "DESCRIBE",
            "CLUSTER_ACTION",
            "DESCRIBE_CONFIGS",
            "ALTER_CONFIGS",
            "IDEMPOTENT_WRITE",
            "CREATE_TOKENS",
            "DESCRIBE_TOKENS",
            "TWO_PHASE_COMMIT",
        ],
        Field::ConfigOperation => &["SET", "DELETE", "APPEND", "SUBTRACT"],
        Field::Mechanism => &["UNKNOWN", "SCRAM-SHA-256", "SCRAM-SHA-512"],
        Field::ElectionType => &["PREFERRED", "UNCLEAN"],
        _ => &[],
    };
    words.get(usize::try_from(number).ok()?).copied()
}
