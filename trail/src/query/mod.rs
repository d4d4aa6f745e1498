//! Answers who did what, from any source and with no database.

mod coverage;
mod filter;
mod output;
mod pseudonyms;
mod sorter;
mod summary;
mod topics;

use std::io::{self, Write};

use kwitness_events::{Fields, Stamp};
use uuid::Uuid;

use self::coverage::Coverage;
pub use self::filter::{Filter, Peer};
pub use self::output::Style;
use self::pseudonyms::PseudonymCheck;
use self::sorter::Sorter;
use self::summary::Summary;
use self::topics::Topics;
use crate::source::{Notice, Sink};

pub enum Answer {
    /// In the order of the trail, once everything has been read.
    Events,
    /// As they are read.
    EventsAsRead,
    Summary,
}

/// Give it every source, then call [`Self::finish`].
pub struct Query<W> {
    filter: filter::Prepared,
    coverage: Coverage,
    topics: Topics,
    pseudonyms: PseudonymCheck,
    answer: Answer,
    sorter: Sorter,
    summary: Summary,
    style: Style,
    out: W,
    row: Vec<u8>,
    matches: u64,
    skipped: u64,
    /// The source that is being read, and the line in it.
    location: (String, Option<u64>),
    has_explained_skip: bool,
    has_read_event: bool,
    /// Something that may hold events could not be read.
    has_unread_part: bool,
    has_passed_over_file: bool,
    sources_without_events: Vec<String>,
    warnings: Vec<String>,
    failure: Option<io::Error>,
}

/// Where an event stands in the trail.
#[derive(Clone, Copy)]
struct Place<'a> {
    process: Uuid,
    seq: u64,
    age_micros: u64,
    timestamp: &'a [u8],
    event: &'a str,
    /// For a line that another tool wrote: `timestamp` and `firstTimestamp` as kwitness spells them.
    respelled_times: Option<[&'a str; 2]>,
}

pub struct Outcome {
    pub matches: u64,
    /// What makes the answer less than complete.
    pub warnings: Vec<String>,
}

/// What to tell the user besides the answer and [`Outcome::warnings`].
#[non_exhaustive]
pub struct Remarks {
    /// What helps to read the answer, and the words for an empty one.
    pub notes: Vec<String>,
    /// Why the answer must not be relied on.
    pub failure: Option<String>,
}

impl<W: Write> Query<W> {
    pub fn new(filter: Filter, answer: Answer, style: Style, out: W) -> Self {
        Self {
            coverage: Coverage::new(filter.since, filter.until),
            topics: Topics::new(Vec::new()),
            pseudonyms: PseudonymCheck::new(&filter),
            filter: filter.prepare(),
            answer,
            sorter: Sorter::default(),
            summary: Summary::default(),
            style,
            out,
            row: Vec::new(),
            matches: 0,
            skipped: 0,
            location: Default::default(),
            has_explained_skip: false,
            has_read_event: false,
            has_unread_part: false,
            has_passed_over_file: false,
            sources_without_events: Vec::new(),
            warnings: Vec::new(),
            failure: None,
        }
    }

    /// Keeps only the events that carry one of these topic ids. An empty list keeps all.
    pub fn with_topic_ids(self, ids: Vec<Uuid>) -> Self {
        Self { topics: Topics::new(ids), ..self }
    }

    /// Call it when every source has been read. It says "no event matches" only if that is certain.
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
        if self.skipped > 0 || self.has_passed_over_file {
            "nothing was found among the events that were read"
        } else if self.has_read_event {
            "no event matches"
        } else {
            "no event matches: the trail is empty"
        }
    }

    pub fn finish(mut self) -> io::Result<Outcome> {
        self.failure.map_or(Ok(()), Err)?;
        match self.answer {
            Answer::Summary => self.summary.write(self.style, &mut self.out)?,
            Answer::EventsAsRead if self.matches > 0 => {}
            Answer::Events | Answer::EventsAsRead => {
                self.out.write_all(self.style.header().as_bytes())?;
                let starts = self.coverage.starts();
                self.sorter.drain(
                    |process| starts.get(&process).copied().unwrap_or_default(),
                    |row| self.out.write_all(row),
                )?;
            }
        }
        self.out.flush()?;
        self.warnings.extend(
            (self.skipped > 0)
                .then(|| format!("skipped {} lines that are not events", self.skipped)),
        );
        self.warnings.extend(self.coverage.warnings());
        Ok(Outcome { matches: self.matches, warnings: self.warnings })
    }

    /// `None` when the line turns out to be no event.
    fn take(&mut self, line: &[u8], place: Place) -> Option<io::Result<()>> {
        let is_candidate = self.filter.may_match(line, place);
        let needs_fields = is_candidate
            && (self.filter.needs_fields()
                || self.style != Style::Json
                || matches!(self.answer, Answer::Summary)
                || self.topics.needs_fields(line));
        let (is_change, is_sample) = (place.event == "AdminChange", self.pseudonyms.wants(place));
        let fields = if needs_fields || is_change || is_sample || Coverage::is_interested_in(place)
        {
            let mut fields = Fields::parse(line).ok()?;
            if let Some([time, first_time]) = place.respelled_times {
                (fields.timestamp, fields.first_timestamp) = (time.into(), first_time.into());
            }
            Some(fields)
        } else {
            None
        };
        self.has_read_event = true;
        if !self.coverage.see(place, fields.as_ref()) {
            return Some(Ok(()));
        }
        if let Some(fields) = &fields {
            self.pseudonyms.see(fields);
            if is_change {
                self.topics.see_change(fields);
            }
        }
        if !is_candidate
            || fields
                .as_ref()
                .is_some_and(|fields| !self.filter.matches(fields) || !self.topics.admit(fields))
        {
            return Some(Ok(()));
        }
        self.matches += 1;
        if let (Answer::Summary, Some(fields)) = (&self.answer, &fields) {
            self.summary.add(fields);
            return Some(Ok(()));
        }
        self.row.clear();
        self.style.write_row(line, fields.as_ref(), &mut self.row);
        Some(match self.answer {
            Answer::EventsAsRead => {
                let header = if self.matches == 1 { self.style.header() } else { String::new() };
                self.out
                    .write_all(&[header.as_bytes(), &self.row].concat())
                    .and_then(|()| self.out.flush())
            }
            _ => self.sorter.push(place.process, place.seq, place.age_micros, &self.row),
        })
    }

    /// Counts an event that cannot be read. A line that is cut off is common after a crash. The first
    /// that is unreadable for another reason, such as a code page, is explained.
    fn skip_event(&mut self, line: &[u8]) {
        (self.skipped, self.has_unread_part) = (self.skipped + 1, true);
        if self.has_explained_skip {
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
        self.has_explained_skip = true;
    }

    /// For a line that a SIEM or a tool has written anew, or that holds the start of another.
    fn take_reformatted(&mut self, line: &[u8]) -> Option<io::Result<()>> {
        let fields =
            Fields::parse(line).ok().filter(|fields| fields.seq > 0 && !fields.event.is_empty())?;
        let respelled =
            |time: &str| Some(time.parse::<kwitness_events::Timestamp>().ok()?.to_string());
        let (timestamp, first_timestamp) =
            (respelled(&fields.timestamp)?, respelled(&fields.first_timestamp).unwrap_or_default());
        let (process, seq, age_micros) =
            (fields.process_uuid.parse().ok()?, fields.seq, fields.process_age_micros);
        self.take(
            line,
            Place {
                process,
                seq,
                age_micros,
                timestamp: timestamp.as_bytes(),
                event: &fields.event,
                respelled_times: Some([&timestamp, &first_timestamp]),
            },
        )
    }
}

impl<W: Write> Sink for Query<W> {
    fn begin(&mut self, name: &str, _: bool) {
        self.location = (name.into(), None);
    }

    fn at_line(&mut self, number: u64) {
        self.location.1 = Some(number);
    }

    fn line(&mut self, line: &[u8]) -> bool {
        // A line that was cut and then run into has two starts, or lacks its end.
        let stamp = Stamp::of(line).filter(|stamp| self.filter.is_one_event(line, stamp.rest));
        // Times are compared as text, which needs kwitness's own spelling.
        let stamp =
            stamp.filter(|stamp| (stamp.timestamp[10], stamp.timestamp[26]) == (b'T', b'Z'));
        let outcome = match stamp {
            Some(Stamp { process, seq, age_micros, timestamp, event, .. }) => self.take(
                line,
                Place { process, seq, age_micros, timestamp, event, respelled_times: None },
            ),
            None if line.trim_ascii().is_empty() => return true,
            None => self.take_reformatted(line),
        };
        match outcome {
            None => self.skip_event(line),
            Some(outcome) => self.failure = outcome.err().or(self.failure.take()),
        }
        self.failure.is_none()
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
                self.skipped += 1;
                self.has_unread_part |= may_hold_event;
            }
            Notice::UnreadableFile(what) => self.damage(what),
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
