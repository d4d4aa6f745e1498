//! One principal: where it connects from, what it did, and which rights it used.

use std::collections::BTreeMap;

use kwitness_archive::Column;
use kwitness_trail::access::{self, Prefixes, Viewpoint};
use kwitness_trail::rows::{By, Totals, totals_by};
use maud::{Markup, html};

use super::activity::start_named;
use super::downloads::{ACL_FORMATS, usage};
use crate::answers::activity::{CHANGES, DENIALS};
use crate::html::events::Listing;
use crate::html::layout::Card;
use crate::html::parts::{empty, name, number, table, text, time, warnings};
use crate::job::Job;
use crate::params::Params;

const LOGINS: &str = "ClientSaslAuthSuccess,ClientTlsHandshakeSuccess";

pub fn show(job: &Job) {
    let Some(params) = start_named(job, "principal", ("Principal", "Principals")) else { return };
    for (id, title, events, none) in [
        ("logins", "Logins", LOGINS, "There was no login in this period."),
        ("denials", "Denials", DENIALS, "Nothing was denied."),
        ("admin", "Changes to the cluster", CHANGES, "It changed nothing."),
    ] {
        Listing::latest(job, Card::new(id, title), &params.with("event", events), none);
    }
    clients(job, &params);
    Card::new("rights", "Rights that it used")
        .command(job.command("access", &params))
        .fill(job, || rights(job, &params));
}

fn clients(job: &Job, params: &Params) {
    let mut by_client = None;
    Card::new("addresses", "Addresses").half().fill(job, || {
        let by = [By::PeerIp, By::Text(Column::ClientId), By::Text(Column::UserAgent)];
        let (groups, survey) = job.check(totals_by(&job.trail.sources, &job.filter(params)?.0, by, &job.watch()))?;
        let (mut addresses, clients) = (BTreeMap::<_, Totals>::new(), by_client.insert(BTreeMap::<_, Totals>::new()));
        for ([address, id, software], totals) in groups {
            addresses.entry(address).and_modify(|sum| sum.add(&totals)).or_insert(totals);
            if !id.is_empty() || !software.is_empty() {
                clients.entry((id, software)).and_modify(|sum| sum.add(&totals)).or_insert(totals);
            }
        }
        let rows = addresses.iter().map(|(address, totals)| html! {
            td { a href=(params.with("peer", address).link("/search")) { (text(address)) @if address.is_empty() { "unknown" } } }
            td { (time(totals.first)) } td { (time(totals.last)) }
        });
        Ok(html! { (table("Addresses", &["Address", "First seen", "Last seen"], rows)) (warnings(job, survey.warnings)) })
    });
    let Some(clients) = by_client else { return };
    let rows = clients.iter().map(|((id, software), totals)| {
        html! {
            td { (text(id)) } td { (text(software)) } td { (time(totals.last)) }
        }
    });
    Card::new("clients", "Clients")
        .half()
        .show(job, table("Clients", &["Client id", "Software", "Last seen"], rows));
}

fn rights(job: &Job, params: &Params) -> anyhow::Result<Markup> {
    let usage = usage(job, params, Viewpoint::Proxy)?;
    let grants = access::grants(&usage, &Prefixes::default());
    let rows = grants.rights.iter().map(|(right, totals)| html! {
        td { (text(&right.op)) } td { (text(&right.resource_type)) }
        td {
            @if right.pattern_type == access::Pattern::Prefixed { (text(&right.resource_name)) span.quiet { " (prefix)" } }
            @else if right.resource_type == "Topic" { (name(job, "topic", &right.resource_name)) }
            @else { (text(&right.resource_name)) }
        }
        td.number { (number(totals.count)) } td { (time(totals.first)) } td { (time(totals.last)) }
    });
    Ok(html! {
        @if grants.rights.is_empty() { (empty("No use of a right was found in this period.")) } @else {
            (table("Rights", &["Operation", "Type", "Name", "#Uses", "First used", "Last used"], rows))
            p.actions { @for (format, label) in ACL_FORMATS { a.button href=(params.with("format", format).link("/acls")) { "Download " (label) } } }
        }
        @for note in grants.notes.iter().take(10).chain([&usage.basis()]) { p.quiet.sentence { (text(note)) "." } }
        (warnings(job, usage.warnings))
    })
}
