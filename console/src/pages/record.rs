//! One record: who wrote it, and everyone who received it.

use maud::html;

use super::activity::are_usable;
use crate::answers::receipts::{self, Party, Receipt};
use crate::html::layout::{self, Card};
use crate::html::parts::{
    empty, field, hidden, name, number, problem, session, table, text, time, warnings,
};
use crate::job::Job;

const PLACE: [&str; 3] = ["topic", "partition", "offset"];

pub fn show(job: &Job) {
    let mut params =
        job.params.only(&["topic", "topic-id", "partition", "offset", "since", "until"]);
    if let Some(topic) = params.get("topic") {
        params = params.with("topic", topic.trim());
    }
    let has_period = params.period().pairs().next().is_some();
    job.show(html! {
        (layout::heading("", "Who touched this record?", html! { @if has_period { (layout::period_choice(&params, "/record")) } }))
        form.card.fields action="/record" {
            (field(&params, "topic", "Topic", "payments")) (field(&params, "partition", "Partition", "0"))
            (field(&params, "offset", "Offset", "4711")) (field(&params, "topic-id", "Topic id, if it was created again", "optional"))
            (hidden(&params.period()))
            button.primary { "Find" }
        }
    });
    if !are_usable(job) {
        return;
    }
    match PLACE.iter().filter(|key| params.get(key).is_some()).count() {
        3 => job.show(layout::loading()),
        0 => return job.show(empty("Type a topic, a partition and an offset to see who wrote the record and everyone who received it.")),
        _ => return job.show(problem("Something is missing", "a record has a topic, a partition and an offset")),
    }
    let (all, remarks) = match receipts::read(job, &params) {
        Ok(found) => found,
        Err(error) => return job.show(problem("There is no answer", &format!("{error:#}"))),
    };
    job.show(warnings(job, remarks));
    let differs = |part: fn(&Party) -> &str| {
        let mut known = all.iter().map(|(party, _)| part(party)).filter(|part| !part.is_empty());
        known.next().is_some_and(|first| known.any(|other| other != first))
    };
    let parts: [fn(&Party) -> &str; 3] =
        [|party| &party.virtual_cluster, |party| &party.topic, |party| &party.topic_id];
    let telling: Vec<_> = parts.into_iter().filter(|part| differs(*part)).collect();
    let row = |(party, receipt): &(Party, Receipt)| {
        html! {
            td { (name(job, "principal", &party.principal)) } td { (text(&party.client_id)) } td { (text(&party.address)) }
            td { (time(receipt.time)) } td { (session(&receipt.session)) } td.number { (number(receipt.events)) }
            td {
                (text(&party.outcome))
                @if party.is_partial { "perhaps: the broker truncated its batch" }
                @for part in &telling { small { (text(part(party))) } }
            }
        }
    };
    for (event, id, title, none) in [
        (
            "Write",
            "writers",
            "Written by",
            "No recorded write has this offset. The record may be older than the trail, have been sent with acks=0, or have bypassed the proxy.",
        ),
        ("Read", "readers", "Received by", "No recorded read has this offset."),
        ("Delete", "deleters", "Deleted by", ""),
    ] {
        let own: Vec<_> = all.iter().filter(|(party, _)| party.event == event).collect();
        let contents = match (own.is_empty(), none) {
            (true, "") => continue,
            (true, _) => empty(none),
            _ => table(
                title,
                &["Principal", "Client", "Address", "First time", "Session", "#Events", "Note"],
                own.into_iter().map(row),
            ),
        };
        Card::new(id, title)
            .command(job.command("query", &params.with("event", event)))
            .show(job, contents);
    }
}
