//! One defect that verification found in a trail.

use std::fmt;

use kwitness_events::text::printable;
use uuid::Uuid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    Altered,
    Removed,
    Inserted,
    Moved,
    WrongKey,
    Unsealed,
    /// A line that is not an event.
    Foreign,
    Unreadable,
    /// The start or the end of the trail is missing, and `whole` was asked for.
    Incomplete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub flaw: Flaw,
    /// The process, and the first and last `seq`.
    pub events: Option<(Uuid, u64, u64)>,
    pub detail: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flaw = match self.flaw {
            Flaw::WrongKey => "wrong key".into(),
            Flaw::Foreign => "altered or inserted".into(),
            other => format!("{other:?}").to_lowercase(),
        };
        match self.events {
            Some((process, first, last)) if first == last => {
                write!(f, "{flaw}: event {first} of process {process}: ")
            }
            Some((process, first, last)) => {
                write!(f, "{flaw}: events {first} to {last} of process {process}: ")
            }
            None => write!(f, "{flaw}: "),
        }?;
        f.write_str(&printable(&self.detail))
    }
}
