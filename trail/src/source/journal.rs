//! Reads a proxy's journal, and skips the frames that cannot match the filter.
//!
//! A frame holds consecutive events of one process under a checksum. Its first and last event
//! therefore tell which events lie between them, and those need not be parsed to rule out a gap.

use std::path::Path;

use kwitness_events::{Kind, Stamp};

use super::extract::Contents;
use super::{Notice, Sink, Skipped};
use crate::filter::{Block, Filter, Matcher};
use crate::header::is_context_event;

pub(super) fn read(path: &Path, filter: &Filter, sink: &mut impl Sink) -> anyhow::Result<Contents> {
    let name = path.display().to_string();
    sink.begin(&name, true);
    let matcher = Some(Matcher::new(filter.clone())).filter(Matcher::can_rule_out_blocks);
    let damaged = kwitness_emitters::read_journal(path, |frame| {
        match matcher.as_ref().and_then(|matcher| skippable(frame, matcher)) {
            Some((first, between, last)) => {
                sink.line(first) && {
                    sink.skipped(between);
                    sink.line(last)
                }
            }
            None => frame
                .split_inclusive(|&byte| byte == b'\n')
                .all(|line| sink.line(&line[..line.len() - 1])),
        }
    })?;
    if damaged > 0 {
        sink.damage(format!("{name}: {damaged} bytes of the journal are damaged"));
    }
    match kwitness_emitters::unfinished_events(path) {
        Ok(0) => {}
        Ok(count) => sink.notice(Notice::Unfinished(format!(
            "{name}: {count} reads and writes are not shown, because they become events only when their window ends, or when the proxy starts again"
        ))),
        Err(error) => sink.notice(Notice::Unfinished(format!(
            "{name}: the latest reads and writes may be missing, because their notes cannot be read: {error}"
        ))),
    }
    Ok(Contents::Events)
}

/// If the frame can be skipped, returns its first line, the events in between, and its last line.
fn skippable<'a>(frame: &'a [u8], matcher: &Matcher) -> Option<(&'a [u8], Skipped, &'a [u8])> {
    let text = frame.strip_suffix(b"\n")?;
    let first_line = &text[..memchr::memchr(b'\n', text)?];
    let last_line = &text[memchr::memrchr(b'\n', text)? + 1..];
    let (first, last) = (Stamp::of(first_line)?, Stamp::of(last_line)?);

    let mut block =
        Block { text, earliest: first.timestamp, latest: first.timestamp, has_wanted_event: false };
    let starts = std::iter::once(0).chain(memchr::memchr_iter(b'\n', text).map(|end| end + 1));
    let mut last_seq = first.seq;
    for (start, seq) in starts.zip(first.seq..) {
        let (timestamp, name) = time_and_name(&text[start..])?;
        if is_context_event(Kind::from_name(name), seq) {
            return None;
        }
        block.earliest = block.earliest.min(timestamp);
        block.latest = block.latest.max(timestamp);
        block.has_wanted_event |= matcher.wants_event(name);
        last_seq = seq;
    }
    let is_consecutive = first.process == last.process && last_seq == last.seq;
    (is_consecutive && last.seq > first.seq + 1 && matcher.rules_out(&block)).then(|| {
        let between = Skipped { process: first.process, seqs: first.seq + 1..=last.seq - 1 };
        (first_line, between, last_line)
    })
}

/// The first two fields of the line at the start of `text`, which stand at fixed positions.
fn time_and_name(text: &[u8]) -> Option<(&[u8], &str)> {
    let (timestamp, rest) = text.strip_prefix(b"{\"timestamp\":\"")?.split_at_checked(27)?;
    let rest = rest.strip_prefix(b"\",\"event\":\"")?;
    let name = &rest[..rest.iter().position(|&byte| byte == b'"')?];
    Some((timestamp, str::from_utf8(name).ok()?))
}
