//! Parses a YAML or JSON file into a tree of nodes.

use std::collections::HashMap;
use std::sync::Arc;

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::encoding::decode_text;
use super::{Node, Origin, Value};
use crate::Error;

const MAX_DEPTH: usize = 32;
/// Nested YAML aliases can expand a small file enormously. No real configuration comes near this
/// limit.
const MAX_NODES: usize = 1_000_000;

/// Returns the text of a configuration file, and its tree.
///
/// An editor may have saved the file in a legacy code page such as Windows-1252. Which one cannot be
/// told, so that is accepted in comments, where it does not matter, and refused anywhere else.
pub(crate) fn parse_file(bytes: &[u8], origin: &Arc<Origin>) -> Result<(String, Node), Error> {
    let (text, is_lossy) = match decode_text(bytes) {
        Ok(text) => (text, false),
        Err(cause) if bytes.contains(&0) => return Err(Error::new(&origin.name, cause)),
        Err(_) => (String::from_utf8_lossy(bytes).trim_start_matches('\u{feff}').into(), true),
    };
    if is_lossy && let Some(line) = first_undecoded_line(&text) {
        return Err(Error::new(
            &origin.name,
            format!("line {line} is not UTF-8; save the file as UTF-8"),
        ));
    }
    parse(&text, origin).map(|root| (text, root))
}

/// The first line where a byte that is not UTF-8 stands in a key or a value, or upsets the parser.
fn first_undecoded_line(text: &str) -> Option<usize> {
    let has_replacement = |text: &str| text.contains(char::REPLACEMENT_CHARACTER);
    for event in Parser::new_from_str(text) {
        match event {
            Ok((Event::Scalar(scalar, ..), span)) if has_replacement(&scalar) => {
                return Some(span.start.line());
            }
            Ok(_) => {}
            Err(error) => {
                let mut code = text
                    .lines()
                    .take(error.marker().line())
                    .filter_map(|line| line.split('#').next());
                return code.position(has_replacement).map(|index| index + 1);
            }
        }
    }
    None
}

pub(crate) fn parse(text: &str, origin: &Arc<Origin>) -> Result<Node, Error> {
    let mut reader = Reader {
        text,
        events: Parser::new_from_str(text),
        origin,
        anchors: HashMap::new(),
        nodes: 0,
    };
    let mut root = Node::new(Value::Null, origin, None);
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(root),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, line) => match reader.node(event, line, 0)? {
                Node { value: Value::Null, .. } => {}
                node if root.value == Value::Null => root = node,
                node => return Err(node.error("a second YAML document starts here; keep one")),
            },
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    events: Parser<'a, StrInput<'a>>,
    origin: &'a Arc<Origin>,
    /// Each anchored node, with the number of nodes in it.
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
}

impl<'a> Reader<'a> {
    fn error(&self, line: usize, cause: impl std::fmt::Display) -> Error {
        Node::new(Value::Null, self.origin, Some(line)).error(cause)
    }

    fn next(&mut self) -> Result<(Event<'a>, usize), Error> {
        match self.events.next() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => {
                // Text pasted from a web page often has no-break spaces, and the YAML parser
                // reports the error only on a later line.
                let line = error.marker().line();
                let is_pasted = |text: &str| {
                    text.contains(":\u{a0}") || text.trim_start_matches(' ').starts_with('\u{a0}')
                };
                Err(match self.text.lines().take(line).position(is_pasted) {
                    Some(index) => {
                        self.error(index + 1, "not valid YAML: a no-break space stands for a space")
                    }
                    None => self.error(line, format!("not valid YAML: {}", error.info())),
                })
            }
            None => Ok((Event::StreamEnd, 0)),
        }
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, Error> {
        let before = self.nodes;
        self.nodes += 1;
        if depth > MAX_DEPTH || self.nodes > MAX_NODES {
            return Err(self.error(line, "the document is too large or too deeply nested"));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, _)
                if matches!(&*text, "" | "~" | "null" | "Null" | "NULL") =>
            {
                (Value::Null, anchor)
            }
            Event::Scalar(text, _, anchor, _) => (Value::Text(text.into_owned()), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth)?, anchor),
            Event::Alias(anchor) => {
                let found = self.anchors.get(&anchor).cloned();
                let (node, size) =
                    found.ok_or_else(|| self.error(line, "an alias refers to itself"))?;
                self.nodes += size;
                return Ok(node);
            }
            _ => return Err(self.error(line, "the document ends too early")),
        };
        let node = Node::new(value, self.origin, Some(line));
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.nodes - before));
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> Result<Value, Error> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, line) => items.push(self.node(event, line, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, Error> {
        let mut entries: Vec<(String, Node)> = Vec::new();
        let mut merged = Vec::new();
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), line) => (key.into_owned(), line),
                (_, line) => {
                    return Err(self.error(
                        line,
                        "a key must be plain text; quote a value that holds `{` or `[`",
                    ));
                }
            };
            let (event, value_line) = self.next()?;
            let node = Node { line: Some(line), ..self.node(event, value_line, depth + 1)? };
            match node.value {
                Value::Map(inherited) if key == "<<" => merged.extend(inherited),
                _ if entries.iter().any(|(other, _)| *other == key) => {
                    return Err(self.error(line, format!("the key `{key}` is given twice")));
                }
                _ => entries.push((key, node)),
            }
        }
        merged.retain(|(key, _)| entries.iter().all(|(own, _)| own != key));
        entries.extend(merged);
        Ok(Value::Map(entries))
    }
}
