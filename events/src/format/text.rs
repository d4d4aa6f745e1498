//! One access-log line for each event: its time, name, virtual cluster, client address, principal,
//! client id, resource and details. The `subject` column of the event table decides what is shown
//! as the resource.

use super::Format;
use crate::Fields;
use crate::text::{is_unsafe, printable};

pub struct Text;

impl Format for Text {
    fn name(&self) -> &'static str {
        "text"
    }

    fn media_type(&self) -> &'static str {
        "text/plain; charset=utf-8"
    }

    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
        let fields = Fields::parse(json)?;
        let Fields {
            timestamp, event, virtual_cluster, peer_address, principal, client_id, ..
        } = &fields;
        for word in [
            &**timestamp,
            event,
            virtual_cluster,
            peer_address,
            principal,
            client_id,
            &fields.resource(),
        ] {
            write_word(word, out);
            out.push(b' ');
        }
        write_details(&fields, out);
        out.extend_from_slice(format!("id={}/{}", &*fields.process_uuid, fields.seq).as_bytes());
        Ok(())
    }
}

/// Appends each detail as `name=value`, followed by a space.
pub fn write_details(fields: &Fields, out: &mut Vec<u8>) {
    fields.details(|name, value| {
        out.extend_from_slice(name.as_bytes());
        out.push(b'=');
        write_word(value, out);
        out.push(b' ');
    });
}

/// Appends `text` as exactly one word. Empty text becomes `-`. Text with spaces, quotes or control
/// characters is quoted and escaped.
pub fn write_word(text: &str, out: &mut Vec<u8>) {
    let needs_quotes = |c: char| c.is_whitespace() || matches!(c, '"' | '\\') || is_unsafe(c);
    match text {
        "" => out.push(b'-'),
        _ if text != "-"
            && (text
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\')
                || !text.contains(needs_quotes)) =>
        {
            out.extend_from_slice(text.as_bytes());
        }
        _ => out.extend_from_slice(
            format!("\"{}\"", printable(&text.replace('\\', "\\\\").replace('"', "\\\"")))
                .as_bytes(),
        ),
    }
}
