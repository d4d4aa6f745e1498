//! Takes the events out of a log, whatever has been put around them.
//!
//! A line that is an event as kwitness writes it goes straight to the sink. Any other line is
//! unwrapped from the outside in, one layer at a time: a known prefix ([`super::prefix`]) is cut
//! off, JSON that spans lines is collected ([`super::json`]), a known envelope
//! ([`super::envelope`]) is opened, and the parts of a split line are joined. What comes out of a
//! layer is treated as a line again, so layers combine freely.
//!
//! Invariants:
//! - An event is recognized only where it is the whole content of a layer. Text in a diagnostic, or
//!   in a field of an event, is never examined.
//! - Nothing is dropped in silence. Each line gives an event or a [`Notice`], or is blank.
//! - `query` and `verify` get the same events, so none can be shown to one and hidden from the other.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use memchr::memmem;
use regex::bytes::Regex;

use super::envelope::{self, Object};
use super::json::{self, LONGEST, Members, ObjectScanner, Scanned};
use super::prefix::{self, Prefix};
use super::{Notice, Sink};

const MAX_LAYERS: usize = 8;
/// How many streams may each have an unfinished line at one time.
const MAX_SPLIT_LINES: usize = 16;
/// Docker cuts lines into parts of this length.
const DOCKER_PART: usize = 16 << 10;
/// journald does so at this length, unless its `LineMax` is set.
const JOURNALD_PART: usize = 48 << 10;

/// What a source turned out to hold. The texts complete the sentence "it seems to be".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Contents {
    #[default]
    Nothing,
    /// Lines that have nothing to do with events.
    OtherText(&'static str),
    /// Events, or possibly events, in a form that cannot be read.
    Unreadable(&'static str),
    Events,
}

pub(super) struct Extractor<'a, S> {
    sink: &'a mut S,
    line_number: u64,
    contents: Contents,
    wants_more: bool,
    /// The parts so far of split lines, by layer and stream.
    parts: BTreeMap<(usize, Vec<u8>), Vec<u8>>,
    /// For each layer, the JSON object that is still open.
    scanners: [ObjectScanner; MAX_LAYERS],
    /// The start of the current line has been given to [`Self::part_of_array`].
    is_in_long_array: bool,
}

/// What an [`Extractor`] must remember while it waits for a growing source.
#[derive(Default)]
pub(super) struct Suspended {
    line_number: u64,
    contents: Contents,
    parts: BTreeMap<(usize, Vec<u8>), Vec<u8>>,
    scanners: [ObjectScanner; MAX_LAYERS],
}

impl Suspended {
    pub fn contents(&self) -> Contents {
        self.contents
    }
}

/// Whether a line starts and ends as kwitness writes an event.
fn is_plain_event(line: &[u8]) -> bool {
    starts_like_event(line) && line.ends_with(b"}")
}

fn starts_like_event(line: &[u8]) -> bool {
    const TIMESTAMP_LENGTH: usize = 27;
    let rest =
        line.strip_prefix(b"{\"timestamp\":\"").and_then(|rest| rest.get(TIMESTAMP_LENGTH..));
    rest.is_some_and(|rest| rest.starts_with(b"\",\"event\":\""))
}

/// Drops a line break, and what can stand before a line: zero bytes, the record separator of JSON
/// text sequences, and the byte-order mark of a file that was appended to another. Spaces at the end
/// stay, because a line may have been split there.
fn tidy(line: &[u8]) -> &[u8] {
    let line = &line[line.iter().take_while(|byte| matches!(byte, 0 | 0x1e)).count()..];
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    &line[..line.len() - line.iter().rev().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()]
}

impl<'a, S: Sink> Extractor<'a, S> {
    pub fn new(sink: &'a mut S) -> Self {
        Self {
            sink,
            line_number: 0,
            contents: Contents::Nothing,
            wants_more: true,
            parts: BTreeMap::new(),
            scanners: Default::default(),
            is_in_long_array: false,
        }
    }

    pub fn resume(suspended: Suspended, sink: &'a mut S) -> Self {
        let Suspended { line_number, contents, parts, scanners } = suspended;
        Self { line_number, contents, parts, scanners, ..Self::new(sink) }
    }

    pub fn suspend(self) -> Suspended {
        let Self { line_number, contents, parts, scanners, .. } = self;
        Suspended { line_number, contents, parts, scanners }
    }

    /// One line, without its line feed. Returns whether the sink wants more.
    #[inline]
    pub fn line(&mut self, line: &[u8]) -> bool {
        self.line_number += 1;
        self.sink.at_line(self.line_number);
        if std::mem::take(&mut self.is_in_long_array) {
            self.json(line, 0);
        } else if is_plain_event(line) && self.parts.is_empty() {
            self.event(line);
        } else {
            // `journalctl -o cat` prints the parts of a split line with nothing around them.
            let is_partial = line.len() == JOURNALD_PART && Members::of(line).is_none();
            self.join(b"", line, is_partial, 0);
        }
        self.wants_more
    }

    /// A last line that has no line feed. If it is an event that is cut off, it may still be being written.
    pub fn last_line(&mut self, line: &[u8]) {
        let text = tidy(line);
        let is_cut_off = !self.is_in_long_array
            && (starts_like_event(text)
                || self.contents == Contents::Events && text.starts_with(b"{"))
            && !self.scanners[0].is_inside_object()
            && serde_json::from_slice::<serde::de::IgnoredAny>(text)
                .is_err_and(|error| error.is_eof());
        if is_cut_off {
            self.contents = Contents::Events;
            self.sink.at_line(self.line_number + 1);
            self.sink.last_line(text);
        } else {
            self.line(line);
        }
    }

    /// Takes the next part of a very long line if that line is a JSON array, so that an array can
    /// be of any length. Returns whether it took the part.
    pub fn part_of_array(&mut self, part: &[u8]) -> bool {
        let starts_array = || {
            let rest = tidy(part).trim_ascii_start().strip_prefix(b"[");
            rest.is_some_and(|rest| rest.trim_ascii_start().starts_with(b"{"))
        };
        self.is_in_long_array = self.is_in_long_array || starts_array();
        if self.is_in_long_array {
            self.scan(part, 0);
        }
        self.is_in_long_array
    }

    pub fn finish(mut self) -> Contents {
        while let Some(((layer, _), start)) = self.parts.pop_first() {
            self.unwrap(&start, layer);
        }
        (0..MAX_LAYERS).for_each(|layer| self.abandon_object(layer));
        self.contents
    }

    fn event(&mut self, line: &[u8]) {
        self.contents = Contents::Events;
        self.wants_more = self.wants_more && self.sink.line(line);
    }

    /// Takes a line of a stream, or a part of one.
    fn join(&mut self, stream: &[u8], part: &[u8], is_partial: bool, layer: usize) {
        if self.parts.is_empty() && !is_partial {
            return self.unwrap(part, layer);
        }
        let key = (layer, stream.to_vec());
        let mut line = self.parts.remove(&key).unwrap_or_default();
        // If a process died in the middle of an event, do not join the next process's first event
        // to the remains. This applies only when the unfinished line is an event, because the
        // continuation of a diagnostic could be text that a client forged.
        if starts_like_event(&line) && starts_like_event(part) {
            self.not_an_event(&std::mem::take(&mut line), layer);
        }
        if line.len() < LONGEST {
            line.extend_from_slice(part);
        }
        if is_partial && self.parts.len() < MAX_SPLIT_LINES {
            self.parts.insert(key, line);
        } else {
            self.unwrap(&line, layer);
        }
    }

    /// Takes a whole line, from which `layer` layers have been removed.
    fn unwrap(&mut self, line: &[u8], layer: usize) {
        let line = tidy(line);
        if is_plain_event(line) {
            return self.event(line);
        }
        if layer >= MAX_LAYERS {
            return self.not_an_event(line, layer);
        }
        let Some((kind, prefix, rest)) = prefix::split(line) else { return self.text(line, layer) };
        match kind {
            Prefix::Diagnostic => self.other_output(
                "diagnostics only; events go to stdout, or where audit.emitters says",
            ),
            Prefix::Cri => {
                let mut words = prefix.split(|&byte| byte == b' ').skip(1);
                match (words.next(), words.next()) {
                    (Some(b"stdout"), Some(tag)) => {
                        self.join(b"cri", rest, tag.starts_with(b"P"), layer + 1)
                    }
                    _ => self.stderr(),
                }
            }
            Prefix::Syslog => {
                // Text logs do not mark a part, so it is known by its length alone.
                let is_partial = [DOCKER_PART, JOURNALD_PART].contains(&rest.len())
                    && Members::of(rest).is_none();
                self.join(prefix::syslog_sender(prefix), rest, is_partial, layer + 1);
            }
            Prefix::Time
                if rest.get(DOCKER_PART..).is_some_and(|next| next.starts_with(prefix)) =>
            {
                // `docker logs --timestamps` repeats the time before each part of a long line.
                let parts = rest.chunks(DOCKER_PART + prefix.len());
                let parts = parts.map(|part| part.strip_suffix(prefix).unwrap_or(part));
                self.unwrap(&parts.collect::<Vec<_>>().concat(), layer + 1);
            }
            Prefix::Time | Prefix::Container | Prefix::Record => self.unwrap(rest, layer + 1),
        }
    }

    /// Takes a line that has no prefix left.
    fn text(&mut self, line: &[u8], layer: usize) {
        let content = line.trim_ascii();
        if content.starts_with(b"{") && !self.scanners[layer].expects_value() {
            self.abandon_object(layer);
        }
        let is_json = match content {
            [] => return,
            [b'{' | b']' | b',', ..] => true,
            [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'{' | b']', ..]),
            _ => false,
        };
        if is_json || self.scanners[layer].is_inside_object() {
            self.json(content, layer);
        } else {
            self.not_an_event(line, layer);
        }
    }

    /// Takes JSON up to the end of a line.
    fn json(&mut self, text: &[u8], layer: usize) {
        self.scan(text, layer);
        // A compact object that is still open was cut off. It must not swallow the lines after it.
        let is_compact = text.starts_with(b"{\"")
            && !text.ends_with(b",")
            && memmem::find(text, b"\": ").is_none();
        if is_compact || !self.scanners[layer].can_continue() {
            self.abandon_object(layer);
        }
    }

    fn scan(&mut self, mut text: &[u8], layer: usize) {
        loop {
            match self.scanners[layer].scan(&mut text) {
                Scanned::Object(object) => self.object(&object, layer),
                Scanned::Invalid(text) => self.not_an_event(&text, layer),
                Scanned::NeedsMore => return,
            }
        }
    }

    fn abandon_object(&mut self, layer: usize) {
        if self.scanners[layer].is_inside_object() {
            let start = self.scanners[layer].abandon();
            self.not_an_event(&start, layer);
        }
    }

    fn object(&mut self, object: &[u8], layer: usize) {
        match envelope::classify(object) {
            Object::Event => self.event(&json::compact(object)),
            Object::Envelope { content, stream, is_partial } => {
                self.join(stream, &content, is_partial, layer + 1)
            }
            Object::Stderr => self.stderr(),
            Object::Emptied => self.unreadable(
                object,
                "envelopes without their content; journalctl needs --all to print long messages",
            ),
            Object::Unknown => self.not_an_event(object, layer),
        }
    }

    fn stderr(&mut self) {
        self.other_output(
            "a container's stderr; events go to stdout, or where audit.emitters says",
        );
    }

    fn other_output(&mut self, seems: &'static str) {
        self.saw(Contents::OtherText(seems));
        self.sink.notice(Notice::OtherOutput);
    }

    fn unreadable(&mut self, text: &[u8], seems: &'static str) {
        self.saw(Contents::Unreadable(seems));
        self.sink.notice(Notice::NotAnEvent { text, may_hold_event: true });
    }

    /// Inside a prefix or an envelope, the lines of other programs are to be expected. In a file
    /// of bare events they are not.
    fn not_an_event(&mut self, text: &[u8], layer: usize) {
        match unreadable_form(text) {
            Some(seems) => self.unreadable(text, seems),
            None if layer > 0 => self.other_output("the log of another program"),
            None => {
                self.saw(Contents::OtherText(match text.trim_ascii_start() {
                    _ if text.contains(&0) => "binary data",
                    [b'{', ..] => "JSON of another kind",
                    _ => "text of another kind",
                }));
                self.sink.notice(Notice::NotAnEvent { text, may_hold_event: false });
            }
        }
    }

    /// Updates what the source seems to hold. A more informative kind of content replaces a less
    /// informative one, and within a kind the first description stays.
    fn saw(&mut self, contents: Contents) {
        if std::mem::discriminant(&contents) != std::mem::discriminant(&self.contents) {
            self.contents = self.contents.max(contents);
        }
    }
}

/// What a line seems to be, if it shows traces of an event.
fn unreadable_form(text: &[u8]) -> Option<&'static str> {
    static TEXT_FORMAT: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?-u) id=[0-9a-f-]{36}/\d+$").expect("the pattern is constant")
    });
    let holds = |part: &str| memmem::find(text, part.as_bytes()).is_some();
    if holds("\"class_uid\"") {
        Some("events in the ocsf format; only json and cloudevents can be read back")
    } else if TEXT_FORMAT.is_match(text) {
        Some("events in the text format; only json and cloudevents can be read back")
    } else if text.starts_with(b"timestamp,event,") {
        Some("the CSV output of a query; only json and cloudevents can be read back")
    } else if holds("processUuid") || holds("\"prev\"") || holds("{\"timestamp\"") {
        Some("events that are cut off, or behind a prefix or in an envelope that is not known")
    } else {
        None
    }
}
