//! Kafka messages as JSON, so that one piece of code can build, search and print any of them.
//!
//! A UUID is the string `uuid:…`, and bytes are the string `hex:…`. A field that a version lacks is
//! left out when a message is encoded.

use std::collections::{BTreeSet, HashMap};

use kwitness::internals::{Draft, Field, Layout, Message, Value, View};
use serde_json::Value as Json;
use uuid::Uuid;

/// One version of one API.
#[derive(Clone, Copy)]
pub struct Call {
    pub message: &'static Message,
    pub version: i16,
}

impl Call {
    pub fn new(api: &str, version: i16) -> Self {
        Self { message: Message::all().iter().find(|one| one.name == api).unwrap(), version }
    }

    pub fn any_version(api: &str, rng: &mut fastrand::Rng) -> Self {
        let message = Self::new(api, 0).message;
        Self { message, version: rng.i16(message.versions.clone()) }
    }

    pub fn all() -> Vec<Self> {
        let versions = |message: &'static Message| {
            message.versions.clone().map(move |version| Self { message, version })
        };
        Message::all().iter().flat_map(versions).collect()
    }

    pub fn api(self) -> &'static str {
        self.message.name
    }

    pub fn request_layout(self) -> &'static Layout {
        self.message.request(self.version).unwrap()
    }

    /// Returns the frame without its length, and the request as that frame holds it.
    pub fn encode(self, correlation_id: i32, client_id: &str, request: &Json) -> (Vec<u8>, Json) {
        let layout = self.request_layout();
        let mut blobs = HashMap::new();
        visit(request, &mut |_, _, value| {
            blobs.extend(value.as_str().zip(bytes_of(value)).map(|(k, v)| (k.to_owned(), v)));
        });
        let body = draft(layout, request, &blobs).to_bytes();
        let payload = [
            &self.message.key.to_be_bytes()[..],
            &self.version.to_be_bytes(),
            &correlation_id.to_be_bytes(),
            &(client_id.len() as i16).to_be_bytes(),
            client_id.as_bytes(),
            &[0][..usize::from(layout.is_flexible())],
            &body,
        ];
        (payload.concat(), decode(layout, &body).unwrap())
    }

    /// `None` unless `payload` is a whole answer to this request.
    pub fn decode_response(self, correlation_id: i32, payload: &[u8]) -> Option<Json> {
        let layout = self.message.response(self.version).unwrap();
        let has_tags = layout.is_flexible() && self.api() != "ApiVersions";
        let rest = payload.strip_prefix(&correlation_id.to_be_bytes())?;
        decode(layout, rest.get(usize::from(has_tags)..)?)
    }
}

pub fn field(name: &str) -> Field {
    Field::named(name).unwrap_or_else(|| panic!("no message has a field {name}"))
}

pub fn uuid(id: Uuid) -> Json {
    format!("uuid:{id}").into()
}

/// `None` also for the id of all zeros, which means that there is none.
pub fn uuid_of(value: &Json) -> Option<Uuid> {
    value.as_str()?.strip_prefix("uuid:")?.parse().ok().filter(|id: &Uuid| !id.is_nil())
}

pub fn bytes(bytes: impl AsRef<[u8]>) -> Json {
    format!("hex:{}", hex::encode(bytes)).into()
}

pub fn bytes_of(value: &Json) -> Option<Vec<u8>> {
    hex::decode(value.as_str()?.strip_prefix("hex:")?).ok()
}

pub fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Gives `each` every plain value, with the structs around it (outermost first) and its field's name.
pub fn visit<'a>(message: &'a Json, each: &mut impl FnMut(&[&'a Json], &'a str, &'a Json)) {
    fn descend<'a>(
        around: &mut Vec<&'a Json>,
        field: &'a str,
        value: &'a Json,
        each: &mut impl FnMut(&[&'a Json], &'a str, &'a Json),
    ) {
        match value {
            Json::Array(list) => list.iter().for_each(|item| descend(around, field, item, each)),
            Json::Object(fields) => {
                around.push(value);
                fields.iter().for_each(|(field, value)| descend(around, field, value, each));
                around.pop();
            }
            _ => each(around, field, value),
        }
    }
    descend(&mut Vec::new(), "", message, each);
}

/// Every string in a message, ids and bytes included.
pub fn texts(message: &Json) -> BTreeSet<&str> {
    let mut all = BTreeSet::new();
    visit(message, &mut |_, _, value| all.extend(value.as_str()));
    all
}

pub fn is_error_code(field: &str) -> bool {
    field == "errorCode" || field.ends_with("ErrorCode")
}

pub fn error_codes(message: &Json) -> Vec<i64> {
    let mut codes = Vec::new();
    visit(message, &mut |_, field, value| {
        codes.extend(value.as_i64().filter(|_| is_error_code(field)));
    });
    codes
}

fn draft<'a>(
    layout: &'static Layout,
    fields: &'a Json,
    blobs: &'a HashMap<String, Vec<u8>>,
) -> Draft<'a> {
    let plain = |value: &'a Json| match value {
        Json::Bool(flag) => Value::Bool(*flag),
        Json::Number(number) => {
            number.as_i64().map_or(Value::Float(number.as_f64().unwrap()), Value::Int)
        }
        Json::String(text) => match (text.strip_prefix("uuid:"), blobs.get(text)) {
            (Some(id), _) => Value::Uuid(id.parse().unwrap()),
            (_, Some(bytes)) => Value::Bytes(bytes),
            _ => Value::Text(text),
        },
        _ => Value::Null,
    };
    fields.as_object().unwrap().iter().fold(Draft::new(layout), |outer, (name, value)| {
        let name = field(name);
        match (value, layout.child(name)) {
            (Json::Array(list), Some(inner)) => {
                outer.set_structs(name, list.iter().map(|one| draft(inner, one, blobs)).collect())
            }
            (Json::Object(_), Some(inner)) => {
                outer.set_structs(name, vec![draft(inner, value, blobs)])
            }
            (Json::Array(list), None) => outer.set_values(name, list.iter().map(plain).collect()),
            _ => outer.set(name, plain(value)),
        }
    })
}

fn decode(layout: &'static Layout, body: &[u8]) -> Option<Json> {
    View::check(layout, body, usize::MAX).ok().map(|view| to_json(Value::Struct(view)))
}

fn to_json(value: Value) -> Json {
    match value {
        Value::Null => Json::Null,
        Value::Bool(flag) => flag.into(),
        Value::Int(number) => number.into(),
        Value::Float(number) => number.into(),
        Value::Uuid(id) => uuid(id),
        Value::Text(text) => text.into(),
        Value::Bytes(content) => bytes(content),
        Value::List(list) => list.map(to_json).collect(),
        Value::Struct(view) => {
            view.layout().names().map(|name| (name.name(), to_json(view.get(name)))).collect()
        }
    }
}
