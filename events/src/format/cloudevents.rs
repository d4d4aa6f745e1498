//! CloudEvents 1.0, in structured JSON. `data` is the event as it is, byte for byte.

use serde_json::json;

use super::Format;
use crate::text::printable;
use crate::{Fields, write_json};

pub struct CloudEvents;

impl Format for CloudEvents {
    fn name(&self) -> &'static str {
        "cloudevents"
    }

    fn media_type(&self) -> &'static str {
        "application/cloudevents+json"
    }

    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
        let fields = Fields::parse(json)?;
        let mut envelope = json!({
            "specversion": "1.0",
            "id": format!("{}-{}", &*fields.process_uuid, fields.seq),
            "source": format!("urn:uuid:{}", &*fields.process_uuid),
            "type": format!("kwitness.{}", &*fields.event),
            "time": &*fields.timestamp,
            "datacontenttype": "application/json",
        });
        // An attribute may hold no control characters, and may not be empty.
        let subject = fields.resource();
        if !subject.is_empty() {
            envelope["subject"] = printable(&subject).into();
        }
        write_json(&envelope, out);
        out.pop();
        out.extend([b",\"data\":", json, b"}"].concat());
        Ok(())
    }
}
