//! A table of events. Each row is sent as soon as it is found.

use std::ops::ControlFlow;

use kwitness_events::text::{clipped, printable};
use kwitness_events::{Fields, Kind};
use kwitness_trail::rows::Row;
use maud::{Markup, PreEscaped, html};

use super::layout::Card;
use super::parts::{empty, name, session, text, time, warnings};
use crate::answers::scan::{Order, scan};
use crate::job::Job;
use crate::params::Params;

const TITLES: [&str; 7] =
    ["Time", "Event", "Principal", "Client", "Resource", "Details", "Session"];
pub const TABLE_END: &str = "</tbody></table></div>";
/// A larger event is shown only in part. The export has all of it.
const MAX_JSON: usize = 64 << 10;

pub struct Listing<'a> {
    pub params: &'a Params,
    pub order: Order,
    pub rows: usize,
    /// What to say if there is no row.
    pub none: &'a str,
    /// The path of the page itself if it has further pages, or else `None`.
    pub paged_at: Option<&'a str>,
}

impl Listing<'_> {
    /// The latest few events, with a link to all of them.
    pub fn latest(job: &Job, card: Card, params: &Params, none: &str) {
        Listing { params, order: Order::Newest, rows: 8, none, paged_at: None }.show(job, card);
    }

    pub fn show(&self, job: &Job, card: Card) {
        let order = if self.order == Order::Newest { " --newest-first" } else { "" };
        let limit =
            if self.paged_at.is_some() { String::new() } else { format!(" --limit {}", self.rows) };
        let id = card.id;
        card.command(job.command(&format!("query{order}{limit}"), self.params))
            .fill(job, || self.stream(job, id));
    }

    /// A page starts after a named event and not after a number of rows, so new events do not shift it.
    fn stream(&self, job: &Job, id: &str) -> anyhow::Result<Markup> {
        let (mut sought, mut shown, mut last, mut has_more) =
            (self.params.get("after"), 0, String::new(), false);
        let outcome = scan(job, self.params, self.order, |event| {
            let position = format!("{}.{}", event.process(), event.seq());
            if sought.is_some() {
                sought.take_if(|sought| *sought == position);
                return ControlFlow::Continue(());
            } else if shown == self.rows {
                has_more = true;
                return ControlFlow::Break(());
            }
            job.show(html! { @if shown == 0 { (table_start(id)) } (row(job, id, event)) });
            (shown, last) = (shown + 1, position);
            ControlFlow::Continue(())
        });
        if shown > 0 {
            job.send(TABLE_END);
        }
        let (remarks, first_page) = (warnings(job, outcome?), self.params.without(&["after"]));
        anyhow::ensure!(
            sought.is_none(),
            "the event after which this page starts is no longer among the results"
        );
        Ok(html! {
            @if shown == 0 { (empty(self.none)) }
            (remarks)
            @if has_more || self.params.get("after").is_some() {
                p.actions {
                    @if let Some(path) = self.paged_at {
                        @if self.params.get("after").is_some() { a.button href=(first_page.link(path)) { "First page" } }
                        @if has_more { a.button rel="next" href=(first_page.with("after", &last).link(path)) { "Next page" } }
                    } @else { a href=(first_page.link("/search")) { "All of these events" } }
                }
            }
        })
    }
}

pub fn table_start(id: &str) -> Markup {
    html! {
        (PreEscaped(format!("<div class=\"scroll\" tabindex=\"0\" role=\"group\" aria-label=\"Events\"><table class=\"events\" id=\"{id}-rows\">")))
        thead { tr { @for title in TITLES { th scope="col" { (title) } } th scope="col" { span.unseen { "JSON" } } } }
        (PreEscaped("<tbody>"))
    }
}

pub fn row(job: &Job, table: &str, row: &Row) -> Markup {
    let (event, id) = (row.fields(), format!("{table}-{}-{}", row.process(), row.seq()));
    let mut details = Vec::new();
    event.details(|name, value| details.push((name, clipped(value, 200).into_owned())));
    let json = match serde_json::from_slice::<serde_json::Value>(row.json()) {
        Ok(value) if row.json().len() <= MAX_JSON => format!("{value:#}"),
        _ => clipped(&String::from_utf8_lossy(row.json()), MAX_JSON).into(),
    };
    html! {
        tr {
            td.when { @if let Some(timestamp) = row.timestamp() { (time(timestamp)) } }
            td { span class={ "badge " (class_of(row.kind())) } { (text(&event.event)) } }
            td { @if !event.principal.is_empty() || event.identity_unknown { (name(job, "principal", &event.principal)) } }
            td { (text(&clipped(&event.client_id, 100))) small { (text(&event.peer_address)) } }
            td { (resource(job, event)) }
            td.details { @for (name, value) in details { span { span.quiet { (name) " " } (text(&value)) } " " } }
            td { (session(&event.session_id)) }
            td {
                button popovertarget=(id) aria-label={ "JSON of event " (row.seq()) } { "JSON" }
                .json popover id=(id) { pre tabindex="0" { @for line in json.lines() { (printable(line)) "\n" } } }
            }
        }
    }
}

fn resource(job: &Job, event: &Fields) -> Markup {
    html! {
        @if let Some(topic) = event.topic() {
            (name(job, "topic", topic)) @if let Some(partition) = event.partition { span.quiet { "/" (partition) } }
        } @else { (text(&event.resource())) }
    }
}

fn class_of(kind: Option<Kind>) -> &'static str {
    match kind {
        Some(Kind::Read) => "reads",
        Some(Kind::Write) => "writes",
        Some(
            Kind::ClientSaslAuthFailure | Kind::ClientTlsHandshakeFailure | Kind::EventsDropped,
        ) => "failed",
        Some(Kind::OperationDenied) => "denied",
        Some(Kind::AdminChange | Kind::Delete) => "changes",
        _ => "other",
    }
}
