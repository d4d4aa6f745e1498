//! Tells an event from the JSON objects that other programs wrap around one.
//!
//! An envelope is known by several of its keys together, and only one named member of it is opened.
//! An event is never opened, whatever its fields are called.

use std::borrow::Cow;

use super::json::Members;

pub(super) enum Object<'a> {
    Event,
    Envelope {
        /// A line, or a part of one.
        content: Cow<'a, [u8]>,
        /// Tells apart the outputs whose parts must not be joined to each other.
        stream: &'a [u8],
        /// The line goes on in the next envelope of this stream.
        is_partial: bool,
    },
    /// An envelope of what a container wrote to stderr, where events never go.
    Stderr,
    /// An envelope whose content is missing or is no text.
    Emptied,
    Unknown,
}

pub(super) fn classify(json: &[u8]) -> Object<'_> {
    let Some(members) = Members::of(json) else { return Object::Unknown };
    let has = |keys: &[&str]| keys.iter().all(|key| members.has(key));
    let opened = |key| members.get(key).and_then(content);
    let envelope = if has(&["processUuid", "event", "seq", "timestamp"]) {
        return Object::Event;
    } else if has(&["log", "stream"]) {
        if members.is("stream", "stderr") {
            return Object::Stderr;
        }
        opened("log").map(|log| container_line(&members, log))
    } else if has(&["MESSAGE"]) && (has(&["__CURSOR"]) || has(&["__REALTIME_TIMESTAMP"])) {
        opened("MESSAGE").map(|content| Object::Envelope {
            content,
            stream: members.get("_STREAM_ID").or(members.get("CONTAINER_ID")).unwrap_or(b"journal"),
            is_partial: members.is("_LINE_BREAK", "line-max")
                || members.is("CONTAINER_PARTIAL_MESSAGE", "true"),
        })
    } else if has(&["specversion", "data"]) {
        opened("data").map(whole)
    } else if has(&["topic", "offset", "payload"]) {
        opened("payload").map(whole)
    } else {
        return Object::Unknown;
    };
    envelope.unwrap_or(Object::Emptied)
}

fn whole(content: Cow<'_, [u8]>) -> Object<'_> {
    Object::Envelope { content, stream: b"", is_partial: false }
}

/// Docker's json-file driver keeps the line break, so a `log` without one is a part of a line. Log
/// shippers use the same keys but drop the line break, and mark a part as CRI does.
fn container_line<'a>(members: &Members, log: Cow<'a, [u8]>) -> Object<'a> {
    let is_partial = match members.has_only(&["log", "stream", "time", "attrs"]) {
        true => !log.ends_with(b"\n") && Members::of(&log).is_none(),
        false => members.is("logtag", "P") || members.is("_p", "P"),
    };
    Object::Envelope { content: log, stream: b"container", is_partial }
}

fn content(value: &[u8]) -> Option<Cow<'_, [u8]>> {
    match value.first()? {
        b'{' => Some(value.into()),
        b'"' => Some(serde_json::from_slice::<String>(value).ok()?.into_bytes().into()),
        // journalctl spells text that is not valid UTF-8 as an array of bytes.
        _ => serde_json::from_slice::<Vec<u8>>(value).ok().map(Cow::Owned),
    }
}
