//! What a test or a benchmark can ask about a generated trail.

use kwitness::events::{Body, ChangeOutcome, Event, Timestamp};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Facts {
    pub events: u64,
    /// The size of all lines, with their line breaks.
    pub bytes: u64,
    pub reads: u64,
    pub writes: u64,
    pub failed_logins: u64,
    /// When the proxies shut down.
    pub end: Timestamp,
    /// A record that was read near the middle of the trail. A trail of less than about a thousand
    /// events may have no reads.
    pub read: Option<RecordRead>,
    /// The one topic that was deleted, and the principal that deleted it.
    pub deleted_topic: String,
    pub deleted_by: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RecordRead {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    /// One of its readers, as in `User:name`, and the time of that `Read`.
    pub principal: String,
    pub time: Timestamp,
}

impl Facts {
    pub(super) fn note(&mut self, event: &Event, is_in_first_half: bool) {
        let principal = || event.session.as_ref().and_then(|session| session.principal.clone());
        match &event.body {
            Body::Read(read) => {
                self.reads += 1;
                if self.read.is_none() || is_in_first_half && self.reads.is_multiple_of(64) {
                    let range = read.offsets.ranges()[0];
                    self.read = Some(RecordRead {
                        topic: read.topic.topic_name.as_deref().unwrap().into(),
                        partition: read.partition,
                        offset: range.first.midpoint(range.last),
                        principal: principal().unwrap(),
                        time: event.timestamp,
                    });
                }
            }
            Body::Write(_) => self.writes += 1,
            Body::ClientSaslAuthFailure(_) => self.failed_logins += 1,
            Body::AdminChange(change)
                if change.topic_id.is_some() && change.outcome == ChangeOutcome::Success =>
            {
                self.deleted_topic = change.resource_name.clone().unwrap();
                self.deleted_by = principal().unwrap();
            }
            _ => {}
        }
    }
}
