//! Follows the journal of a proxy, across its segments and the proxy's restarts.

use std::path::Path;

use kwitness_emitters::{JournalPart, JournalTail};

use crate::source::Sink;

pub(super) struct JournalFollower {
    name: String,
    tail: JournalTail,
}

impl JournalFollower {
    pub fn new(folder: &Path) -> Self {
        Self { name: folder.display().to_string(), tail: JournalTail::new(folder) }
    }

    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        let mut has_read = false;
        self.tail.read(|part| {
            if !std::mem::replace(&mut has_read, true) {
                sink.begin(&self.name, true);
            }
            match part {
                JournalPart::Lines(lines) => lines
                    .split_inclusive(|&byte| byte == b'\n')
                    .all(|line| sink.line(line.strip_suffix(b"\n").unwrap_or(line))),
                JournalPart::Missed { process, first, last } => {
                    sink.damage(format!(
                        "{}: events {first} to {last} of process {process} are damaged, or left the journal before they were read",
                        self.name
                    ));
                    true
                }
            }
        })?;
        Ok(has_read)
    }
}
