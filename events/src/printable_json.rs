//! Serializes JSON with the characters escaped that a terminal would act on.

use std::io;

use serde::Serialize;

use crate::text;

/// Appends `value` as JSON that is safe to show on a terminal.
pub fn write_json(value: &impl Serialize, out: &mut Vec<u8>) {
    value
        .serialize(&mut Json::with_formatter(out, PrintableJson))
        .expect("events have string keys, and a Vec takes every write");
}

pub(crate) type Json<'a> = serde_json::Serializer<&'a mut Vec<u8>, PrintableJson>;

/// Appends the members of an object, each after a comma.
pub(crate) fn append_fields(
    out: &mut Vec<u8>,
    object: impl FnOnce(&mut Json) -> serde_json::Result<()>,
) {
    let start = out.len();
    object(&mut Json::with_formatter(out, PrintableJson))
        .expect("event fields have string keys, and a Vec takes every write");
    out.pop();
    if out.len() == start + 1 {
        out.pop();
    } else {
        out[start] = b',';
    }
}

/// JSON that also escapes what JSON allows but a terminal would act on.
pub(crate) struct PrintableJson;

impl serde_json::ser::Formatter for PrintableJson {
    #[inline]
    fn write_string_fragment<W: ?Sized + io::Write>(
        &mut self,
        to: &mut W,
        part: &str,
    ) -> io::Result<()> {
        if part.bytes().all(|byte| byte < 0x7f) {
            to.write_all(part.as_bytes())
        } else {
            to.write_all(text::printable(part).as_bytes())
        }
    }
}
