//! Filters the lines of the sources into rows, and keeps track of how complete the answer is.
//!
//! For each line, the scan reads the header and rules out what it can by substring search. It
//! parses the rest, applies the exact filter, and passes the matches to the sink or, if they are
//! wanted in order, to the sorter. Every line also updates `Coverage`, whether it matches or not.
//!
//! Invariants:
//! - An event gives at most one row, however many sources or retries hold a copy of it.
//! - The rows, and the warnings of gaps and crashes, are the same whether or not a source skips.
//! - The scan says "no event matches" only if all of the trail could be read.

use std::collections::BTreeMap;
use std::io;
use std::ops::ControlFlow;

use kwitness_archive::{Order, Snapshot};
use kwitness_events::{Fields, Kind};
use uuid::Uuid;

use super::coverage::Coverage;
use super::pseudonym_check::PseudonymCheck;
use super::sorter::Sorter;
use super::timeline::Timeline;
use super::topic_ids::TopicIds;
use super::{Row, RowSink};
use crate::filter::{Filter, Matcher};
use crate::header::Header;
use crate::source::{Notice, Sink, Skipped, Source};

/// One pass over a trail. Call [`Self::read`] for each source, and then [`Self::finish`].
pub struct Scan<R> {
    filter: Filter,
    matcher: Matcher,
    coverage: Coverage,
    /// Present if it was asked for, since it costs time for every event.
    pub(super) timeline: Option<Timeline>,
    topics: TopicIds,
    pseudonyms: PseudonymCheck,
    sink: R,
    /// Holds the matches back until every source has been read, if they are wanted in order.
    sorter: Option<Sorter>,
    sort_error: Option<io::Error>,
    is_newest_first: bool,
    /// The trail is one archive, which gives each event once and in order, and describes the rest.
    is_sole_archive: bool,
    is_stopped: bool,
    matches: u64,
    unreadable_lines: u64,
    /// The name of the source that is being read, and the number of the current line.
    location: (String, Option<u64>),
    has_explained_unreadable_line: bool,
    has_read_event: bool,
    /// Something that may hold events could not be read.
    has_unread_part: bool,
    has_passed_over_file: bool,
    sources_without_events: Vec<String>,
    warnings: Vec<String>,
}

pub struct Outcome {
    pub matches: u64,
    /// Reasons why the answer may be incomplete, such as gaps, crashes and unreadable lines.
    pub warnings: Vec<String>,
}

/// What to tell the user besides the answer and [`Outcome::warnings`].
#[non_exhaustive]
pub struct Remarks {
    /// Notes that help to interpret the answer, including the message for an empty one.
    pub notes: Vec<String>,
    /// Why the answer must not be relied on.
    pub failure: Option<String>,
}

impl<R: RowSink> Scan<R> {
    /// A scan that gives each matching event to `sink` as soon as it is read.
    pub fn new(filter: Filter, sink: R) -> Self {
        Self {
            coverage: Coverage::new(filter.since, filter.until),
            timeline: None,
            topics: TopicIds::new(Vec::new()),
            pseudonyms: PseudonymCheck::new(&filter),
            matcher: Matcher::new(filter.clone()),
            filter,
            sink,
            sorter: None,
            sort_error: None,
            is_newest_first: false,
            is_sole_archive: false,
            is_stopped: false,
            matches: 0,
            unreadable_lines: 0,
            location: Default::default(),
            has_explained_unreadable_line: false,
            has_read_event: false,
            has_unread_part: false,
            has_passed_over_file: false,
            sources_without_events: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Keeps only the events that carry one of these topic ids. An empty list keeps all.
    pub fn with_topic_ids(self, ids: Vec<Uuid>) -> Self {
        Self { topics: TopicIds::new(ids), ..self }
    }

    /// Gives the rows in the order in which the events were emitted. The sink then gets them during
    /// [`Self::finish`]. Memory stays bounded, because what does not fit goes to a temporary file.
    pub fn in_trail_order(self) -> Self {
        Self { sorter: (!self.is_sole_archive).then(|| Sorter::new(self.is_newest_first)), ..self }
    }

    /// Makes the order that of the newest event first. Call it before [`Self::in_trail_order`].
    pub fn newest_first(self) -> Self {
        Self { is_newest_first: true, ..self }
    }

    /// Says which sources will be read. If they are one archive, rows then come in order as they
    /// are found, and the scan keeps nothing for each event.
    pub fn of_sources(self, sources: &[Source]) -> Self {
        let is_sole_archive = Source::sole_archive(sources).is_some();
        Self { is_sole_archive, sorter: self.sorter.filter(|_| !is_sole_archive), ..self }
    }

    pub(crate) fn is_sole_archive(&self) -> bool {
        self.is_sole_archive
    }

    pub(crate) fn has_source_without_events(&self) -> bool {
        !self.sources_without_events.is_empty()
    }

    /// Whether something that may hold events could not be read.
    pub fn has_unread_part(&self) -> bool {
        self.has_unread_part || self.has_source_without_events()
    }

    pub fn sink_mut(&mut self) -> &mut R {
        &mut self.sink
    }

    /// The warnings so far about parts that cannot be read, for a scan that never finishes.
    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    /// Reads one source, and lets it skip what cannot match. Does nothing once the sink has stopped.
    pub fn read(&mut self, source: &Source) -> anyhow::Result<()> {
        source.read_filtered(&self.filter.clone(), self)
    }

    /// What to tell the user about the answer. Call it after every source has been read.
    pub fn remarks(&self) -> Remarks {
        let mut notes: Vec<_> =
            self.topics.notes().iter().map(|note| format!("note: {note}")).collect();
        let hint = self.pseudonyms.hidden.map(|hidden| {
            format!("the trail has pseudonyms in place of {hidden}; give --pseudonym-key FILE to find a real one")
        });
        let is_empty = self.matches == 0;
        let failure = if !self.sources_without_events.is_empty() {
            Some(self.sources_without_events.join("; "))
        } else if is_empty && hint.is_some() {
            hint
        } else if is_empty && self.has_unread_part {
            Some("nothing was found, but a part of the trail could not be read".into())
        } else {
            notes.extend(hint.map(|hint| format!("note: {hint}")));
            notes.extend(is_empty.then(|| self.words_for_no_match().into()));
            None
        };
        Remarks { notes, failure }
    }

    fn words_for_no_match(&self) -> &'static str {
        if self.unreadable_lines > 0 || self.is_done() || self.has_passed_over_file {
            "nothing was found among the events that were read"
        } else if self.has_read_event {
            "no event matches"
        } else {
            "no event matches: the trail is empty"
        }
    }

    /// When each process started, in microseconds since 1970. It is what [`Sorter`] merges by.
    pub(crate) fn process_starts(&self) -> BTreeMap<Uuid, i64> {
        self.coverage.starts()
    }

    /// Gives the sink any rows that were held back for sorting, and returns the sink.
    pub fn finish(mut self) -> io::Result<(R, Outcome)> {
        self.sort_error.take().map_or(Ok(()), Err)?;
        if self.unreadable_lines > 0 {
            self.warnings
                .push(format!("skipped {} lines that are not events", self.unreadable_lines));
        }
        if self.is_done() && !self.is_sole_archive {
            // The events that were not reached would look like gaps.
            self.warnings.push(
                "reading stopped early, so the period was not checked for gaps and crashes".into(),
            );
        } else {
            self.warnings.extend(self.coverage.warnings());
        }
        if let Some(sorter) = self.sorter.take() {
            let starts = self.process_starts();
            sorter.drain(
                |process| starts.get(&process).copied().unwrap_or_default(),
                |line| {
                    if self.sink.is_cancelled() {
                        return Ok(ControlFlow::Break(()));
                    }
                    let flow = Header::with(line, |header| {
                        Some(self.sink.row(&Row::new(line, *header, None)))
                    });
                    flow.ok_or_else(|| {
                        io::Error::other("the temporary file for sorting is damaged")
                    })
                },
            )?;
        }
        Ok((self.sink, Outcome { matches: self.matches, warnings: self.warnings }))
    }

    /// Handles one event. Returns `None` if its fields are needed and do not parse.
    fn take(&mut self, line: &[u8], header: &Header) -> Option<()> {
        let is_candidate = self.matcher.may_match(line, header);
        let needs_fields = is_candidate
            && (self.matcher.needs_fields()
                || self.sink.needs_fields()
                || self.topics.needs_fields(line));
        let (is_change, is_sample) = (header.is(Kind::AdminChange), self.pseudonyms.wants(header));
        let fields = if needs_fields || is_change || is_sample || Coverage::needs_fields(header) {
            Some(header.fields(line)?)
        } else {
            None
        };
        let fields = fields.as_ref();
        self.timeline.iter_mut().for_each(|timeline| timeline.see(header, line));
        self.has_read_event = true;
        let is_new = self.is_sole_archive || self.coverage.see(header, fields);
        if let Some(fields) = fields.filter(|_| is_new) {
            self.pseudonyms.see(fields);
            if is_change {
                self.topics.see_change(fields);
            }
        }
        if is_new
            && is_candidate
            && fields.is_none_or(|fields| self.matcher.matches(fields) && self.topics.admit(fields))
        {
            self.matches += 1;
            self.is_stopped = match &mut self.sorter {
                None => self.sink.row(&Row::new(line, *header, fields)).is_break(),
                Some(sorter) => {
                    self.sort_error =
                        sorter.push(header.process, header.seq, header.age_micros, line).err();
                    self.sort_error.is_some()
                }
            };
        }
        Some(())
    }

    /// Counts an event that cannot be read. A truncated line is common after a crash and needs no
    /// explanation. The first line that is unreadable for another reason, such as its encoding,
    /// gets a warning.
    fn count_unreadable(&mut self, line: &[u8]) {
        (self.unreadable_lines, self.has_unread_part) = (self.unreadable_lines + 1, true);
        if self.has_explained_unreadable_line {
            return;
        }
        let cause = match (str::from_utf8(line), Fields::parse(line)) {
            (Err(error), _) if error.error_len().is_some() => "it is not UTF-8".into(),
            (_, Err(error)) if error.is_data() => error.to_string().replace(" at line 1 ", " at "),
            _ => return,
        };
        let (source, line_number) = &self.location;
        let line_number =
            line_number.map(|number| format!("line {number} of ")).unwrap_or_default();
        self.warnings.push(format!("an event in {line_number}{source} cannot be read: {cause}"));
        self.has_explained_unreadable_line = true;
    }
}

impl<R: RowSink> Sink for Scan<R> {
    fn begin(&mut self, name: &str, _: bool) {
        self.location = (name.into(), None);
    }

    fn at_line(&mut self, number: u64) {
        self.location.1 = Some(number);
    }

    fn line(&mut self, line: &[u8]) -> bool {
        if self.is_done() {
            return false;
        }
        if !line.trim_ascii().is_empty()
            && Header::with(line, |header| self.take(line, header)).is_none()
        {
            self.count_unreadable(line);
        }
        !self.is_stopped
    }

    fn skipped(&mut self, events: Skipped) {
        self.coverage.see_skipped(events);
    }

    fn outline(&mut self, archive: &Snapshot) -> Order {
        let mut files: Vec<_> = archive.files.iter().collect();
        files.sort_by_key(|file| file.name.first_seq);
        for file in files {
            self.has_read_event = true;
            self.coverage.see_file(file.name.process, &file.entry);
            self.pseudonyms.see_file(&file.entry);
            self.timeline
                .iter_mut()
                .for_each(|timeline| timeline.see_file(file.name.process, &file.entry));
            for line in file.entry.context.iter().map(String::as_bytes) {
                Header::with(line, |header| {
                    let fields = header.fields(line)?;
                    self.topics.see_change(&fields);
                    self.coverage.learn_from(header, Some(&fields));
                    self.timeline.iter_mut().for_each(|timeline| timeline.see(header, line));
                    Some(())
                });
            }
        }
        if let Some(mark) = &archive.retention {
            self.coverage.see_retention(mark);
        }
        Order {
            starts: self.process_starts(),
            is_newest_first: self.is_newest_first,
            skips_prev: !self.sink.needs_prev(),
        }
    }

    fn progress(&mut self, _: u64, _: u64) {
        self.sink.pause();
    }

    fn is_done(&self) -> bool {
        self.is_stopped || self.sink.is_cancelled()
    }

    /// An event that is still being written is not yet a part of the trail.
    fn last_line(&mut self, line: &[u8]) {
        let had_unread_part = self.has_unread_part;
        self.line(line);
        self.has_unread_part = had_unread_part || !self.has_read_event;
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::OtherOutput => {}
            Notice::NotAnEvent { may_hold_event, .. } => {
                self.unreadable_lines += 1;
                self.has_unread_part |= may_hold_event;
            }
            Notice::UnreadableFile(what) => self.damage(what),
            Notice::Unfinished(what) => self.warnings.push(what),
            Notice::NoEvents(what) => self.sources_without_events.push(what),
        }
    }

    fn expired_until(&mut self, time: kwitness_events::Timestamp) {
        self.coverage.expired_until(time);
    }

    fn damage(&mut self, what: String) {
        self.has_unread_part = true;
        self.warnings.push(what);
    }

    fn passed_over(&mut self, path: &std::path::Path) {
        self.has_passed_over_file = true;
        self.warnings.push(format!("{} holds no events and was passed over", path.display()));
    }
}
