//! Finds JSON objects in text that spreads them over many lines or lists them in an array, and
//! restores the bytes that kwitness wrote.

use serde::de::IgnoredAny;

/// The most that is kept of one line or one JSON object. It is far more than any event needs.
pub(super) const LONGEST: usize = 16 << 20;

/// Collects one outermost object at a time. Between objects it accepts only white space and the
/// punctuation of an array, so neither an inner object nor a string can come out as an object.
#[derive(Default)]
pub(super) struct ObjectScanner {
    /// The object so far.
    object: Vec<u8>,
    depth: usize,
    is_in_string: bool,
    is_after_backslash: bool,
}

pub(super) enum Scanned {
    /// Its braces are balanced. It may still be invalid.
    Object(Vec<u8>),
    /// All of the text has been taken.
    NeedsMore,
    /// Text that cannot be JSON. The scanner has taken all of it, and starts afresh.
    Invalid(Vec<u8>),
}

impl ObjectScanner {
    /// Takes bytes from the start of `text`, up to the end of the next object.
    pub fn scan(&mut self, text: &mut &[u8]) -> Scanned {
        if self.depth == 0 {
            let is_filler = |byte: &u8| byte.is_ascii_whitespace() || b"[],".contains(byte);
            *text = &text[text.iter().take_while(|byte| is_filler(byte)).count()..];
            if text.first().is_some_and(|&byte| byte != b'{') {
                return Scanned::Invalid(std::mem::take(text).into());
            }
        }
        let end = text.iter().position(|&byte| self.closes_object(byte));
        let (taken, rest) = text.split_at(end.map_or(text.len(), |end| end + 1));
        self.object.extend_from_slice(taken);
        *text = rest;
        match end {
            Some(_) => Scanned::Object(std::mem::take(&mut self.object)),
            None if self.object.len() > LONGEST => Scanned::Invalid(self.abandon()),
            None => Scanned::NeedsMore,
        }
    }

    fn closes_object(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_after_backslash => self.is_after_backslash = false,
            b'"' => self.is_in_string = !self.is_in_string,
            b'\\' => self.is_after_backslash = self.is_in_string,
            b'{' if !self.is_in_string => self.depth += 1,
            b'}' if !self.is_in_string => {
                self.depth -= 1;
                return self.depth == 0;
            }
            _ => {}
        }
        false
    }

    pub fn is_inside_object(&self) -> bool {
        self.depth > 0
    }

    /// Whether the open object can go on in the next line. A JSON string cannot.
    pub fn can_continue(&self) -> bool {
        !self.is_in_string
    }

    /// Whether a line that starts with `{` would be a value inside the open object. If not, that
    /// object was cut off and the line starts a new one.
    pub fn expects_value(&self) -> bool {
        match self.object.trim_ascii_end() {
            [.., b':' | b'['] => true,
            // Arrays in events and envelopes never mix objects with other values.
            [.., b'}', b','] => true,
            _ => false,
        }
    }

    /// Gives up the open object, and returns what there is of it.
    pub fn abandon(&mut self) -> Vec<u8> {
        std::mem::take(self).object
    }
}

/// The members of an object, each value as the bytes that spell it.
pub(super) struct Members<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> Members<'a> {
    /// `None` unless the text is one valid JSON object.
    pub fn of(object: &'a [u8]) -> Option<Self> {
        let (mut rest, mut members) = (object.trim_ascii().strip_prefix(b"{")?, Vec::new());
        loop {
            let key = take_value(&mut rest)?.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
            rest = rest.strip_prefix(b":")?;
            members.push((key, take_value(&mut rest)?));
            if rest == b"}" {
                return Some(Self(members));
            }
            rest = rest.strip_prefix(b",")?;
        }
    }

    pub fn get(&self, key: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|(own, _)| *own == key.as_bytes()).map(|(_, value)| *value)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// Whether the member is this string, which needs no escapes.
    pub fn is(&self, key: &str, text: &str) -> bool {
        let value = self.get(key).and_then(|value| value.strip_prefix(b"\"")?.strip_suffix(b"\""));
        value == Some(text.as_bytes())
    }

    pub fn has_only(&self, keys: &[&str]) -> bool {
        self.0.iter().all(|(own, _)| keys.iter().any(|key| key.as_bytes() == *own))
    }
}

/// Splits off one JSON value, and the white space around it.
fn take_value<'a>(text: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut values = serde_json::Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    values.next()?.ok()?;
    let (value, rest) = text.split_at(values.byte_offset());
    *text = rest.trim_ascii_start();
    Some(value.trim_ascii_start())
}

/// Valid JSON as kwitness writes it: without white space, and with its own choice of escapes. The
/// order of keys and the spelling of numbers stay as they are, so the meaning cannot change.
pub(super) fn compact(mut json: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(json.len());
    while let Some((&byte, rest)) = json.split_first() {
        if byte == b'"'
            && let Some(string) = take_value(&mut json)
        {
            let may_differ = string.iter().any(|&byte| byte == b'\\' || byte >= 0x7f);
            match may_differ.then(|| serde_json::from_slice::<String>(string)) {
                Some(Ok(text)) => kwitness_events::write_json(&text, &mut out),
                _ => out.extend_from_slice(string),
            }
            continue;
        }
        if !byte.is_ascii_whitespace() {
            out.push(byte);
        }
        json = rest;
    }
    out
}
