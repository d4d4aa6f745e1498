//! Lists of events: a search with all of `query`'s filters, and one session.

use kwitness_events::Kind;
use kwitness_trail::filter::parse;
use maud::{PreEscaped, html};

use super::activity::are_usable;
use crate::answers::scan::Order;
use crate::html::events::{Listing, TABLE_END, table_start};
use crate::html::layout::{self, Card};
use crate::html::parts::field;
use crate::job::Job;
use crate::params::FILTERS;

const ROWS: usize = 50;
/// The label and an example for each of [`FILTERS`].
const FIELDS: [(&str, &str); FILTERS.len()] = [
    ("Principal", "alice, or svc-*"),
    ("Topic", "payments"),
    ("Topic id", ""),
    ("Partition", ""),
    ("Offset", ""),
    ("Events", "Read,Write"),
    ("Admin actions", "deleteTopic"),
    ("Session", "An id, or its start"),
    ("Address", "10.0.0.0/8"),
    ("From", "12h, or 2026-12-20"),
    ("To", "now"),
];

pub fn show(job: &Job) {
    let (params, is_live) = (&job.params, job.params.get("live").is_some());
    let (filters, is_oldest_first) = (params.only(&FILTERS), params.get("order") == Some("oldest"));
    let actions = html! {
        p.actions {
            @if is_live { a.button href=(filters.link("/search")) { "Stop following" } }
            @else { a.button href=(filters.without(&["since", "until"]).with("live", 1).link("/search")) { "Follow live" } }
            a.button href=(filters.with("format", "csv").link("/export")) { "Export CSV" }
            a.button href=(filters.with("format", "json").link("/export")) { "Export JSON" }
        }
    };
    job.show(html! {
        (layout::heading("", "Search", actions))
        form.card.fields action="/search" role="search" {
            @for (key, (label, example)) in FILTERS.iter().zip(FIELDS) { (field(params, key, label, example)) }
            label { "Order" select name="order" { option value="" { "Newest first" } option value="oldest" selected[is_oldest_first] { "Oldest first" } } }
            datalist #event-names { @for kind in Kind::ALL { option value=(kind.name()) {} } }
            datalist #action-names { @for action in parse::action_names() { option value=(action) {} } }
            button.primary { "Search" }
        }
    });
    if !are_usable(job) {
        return;
    }
    if is_live {
        let contents = html! {
            p.quiet #tail role="status" data-source=(filters.link("/tail")) { "Connecting…" }
            (table_start("live")) (PreEscaped(TABLE_END))
        };
        return Card::new("live", "New events")
            .command(job.command("query --follow", &filters))
            .show(job, contents);
    }
    let order = if is_oldest_first { Order::Oldest } else { Order::Newest };
    let none = "No event matches. Try a longer period, or fewer filters.";
    Listing { params, order, rows: ROWS, none, paged_at: Some("/search") }
        .show(job, Card::new("results", "Events"));
}

pub fn session(job: &Job) {
    let params = &job.params.only(&["session", "since", "until", "after"]);
    let Some(id) = params.get("session") else {
        return job.show(html! {
            (layout::heading("", "Session", html! {}))
            form.card.fields action="/session" { (field(params, "session", "Session", "An id, or its start")) button.primary { "Open" } }
        });
    };
    job.show(layout::heading("Session", id, html! {}));
    if are_usable(job) {
        let listing = Listing {
            params,
            order: Order::Oldest,
            rows: 2 * ROWS,
            none: "No event has this session id.",
            paged_at: Some("/session"),
        };
        listing.show(job, Card::new("results", "Its events, in order"));
    }
}
