//! Who wrote one record, who received it, and who deleted it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use kwitness_events::Timestamp;
use kwitness_trail::rows::without_port;

use super::scan::{Order, scan};
use super::{MAX_ROWS, check_size};
use crate::job::Job;
use crate::params::Params;

pub const EVENTS: &str = "Write,Read,Delete";

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Party {
    pub event: String,
    pub principal: String,
    pub client_id: String,
    pub address: String,
    pub virtual_cluster: String,
    pub topic: String,
    pub topic_id: String,
    pub outcome: String,
    /// The record was in a batch that the broker truncated.
    pub is_partial: bool,
}

pub struct Receipt {
    /// The first event's time and session.
    pub time: Timestamp,
    pub session: String,
    pub events: u64,
}

/// In the order of their times, with the warnings.
pub type Receipts = (Vec<(Party, Receipt)>, Vec<String>);

pub fn read(job: &Job, params: &Params) -> anyhow::Result<Receipts> {
    let (offset, mut all) = (job.filter(params)?.0.offset.unwrap_or_default(), BTreeMap::new());
    let warnings = scan(job, &params.with("event", EVENTS), Order::Any, |row| {
        let event = row.fields();
        let mut whole = event.offsets.iter().filter_map(|range| range.known());
        let party = Party {
            event: event.event.to_string(),
            principal: event.principal.to_string(),
            client_id: event.client_id.to_string(),
            address: without_port(&event.peer_address).into(),
            virtual_cluster: event.virtual_cluster.to_string(),
            topic: event.topic().unwrap_or_default().into(),
            topic_id: event.topic_id.to_string(),
            outcome: event.outcome.to_string(),
            is_partial: &*event.event == "Read"
                && !whole.any(|range| (range.first..=range.last).contains(&offset)),
        };
        let (time, session) = (row.timestamp().unwrap_or_default(), event.session_id.to_string());
        let receipt =
            all.entry(party).or_insert(Receipt { time, session: session.clone(), events: 0 });
        receipt.events += 1;
        if time < receipt.time {
            (receipt.time, receipt.session) = (time, session);
        }
        if all.len() > MAX_ROWS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    check_size(all.len())?;
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|(_, receipt)| receipt.time);
    Ok((all, warnings))
}
