//! One topic: who writes and reads it, and which offsets.

use maud::html;

use super::activity::start_named;
use crate::answers::activity::{CHANGES, DENIALS};
use crate::answers::flows::{self, Flows, Role};
use crate::html::events::Listing;
use crate::html::layout::Card;
use crate::html::parts::{empty, name, number, size, table, time, warnings};
use crate::html::topic_map::{map, parties, partitions};
use crate::job::Job;

pub fn show(job: &Job) {
    let Some(params) = start_named(job, "topic", ("Topic", "Topics")) else { return };
    let (command, mut found) =
        (job.command("query --summary", &params.with("event", flows::EVENTS)), None);
    Card::new("flows", "Writers and readers").command(command.clone()).fill(job, || {
        let (flows, survey) = Flows::read(job, &params)?;
        let flows = &*found.insert(flows);
        let rows = [(Role::Writer, "Writer"), (Role::Reader, "Reader")].into_iter().flat_map(|(role, label)| {
            parties(flows, role).into_iter().map(move |(principal, totals)| html! {
                td { (name(job, "principal", principal)) } td { (label) } td.number { (number(totals.records)) }
                td.number { (size(totals.bytes)) } td { (time(totals.first)) } td { (time(totals.last)) }
            })
        });
        let titles = ["Principal", "Role", "#Records", "#Size", "First", "Last"];
        Ok(html! {
            @if flows.totals.is_empty() { (empty("No read or write of this topic was found in this period.")) } @else {
                (map(job, params.get("topic").unwrap_or_default(), flows))
                (table("Writers and readers", &titles, Vec::from_iter(rows).into_iter()))
            }
            (warnings(job, survey.warnings))
        })
    });
    if let Some(flows) = found.filter(|flows| !flows.ranges.is_empty()) {
        Card::new("offsets", "Offsets, by partition")
            .command(command)
            .show(job, partitions(job, &params, &flows));
    }
    let events = params.with("event", format!("{DENIALS},{CHANGES},Delete"));
    Listing::latest(
        job,
        Card::new("trouble", "Denials, changes and deletions"),
        &events,
        "Nothing was denied, changed or deleted.",
    );
}
