//! The overview: what happened, and whether the trail is whole.

use maud::html;

use super::activity;
use crate::answers::activity::{CHANGES, DENIALS, FAILED_LOGINS};
use crate::answers::integrity::LastCheck;
use crate::html::events::Listing;
use crate::html::layout::{self, Card};
use crate::html::parts::{empty, table, time};
use crate::html::{chart, verdict::verdict};
use crate::job::Job;
use crate::params::Params;

pub fn show(job: &Job, last_check: &LastCheck) {
    let params = job.params.period();
    job.show(layout::heading("", "Overview", layout::period_choice(&params, "/")));
    if !activity::are_usable(job) {
        return;
    }
    let found = activity::show(job, &params, "/");
    Card::new("integrity", "Is the trail whole?").command(job.command("verify", &Params::default())).fill(job, || {
        let check = last_check.latest(job)?;
        let lapses = found.as_ref().map_or(&[][..], |(_, lapses)| lapses);
        let rows = lapses.iter().rev().map(|lapse| html! {
            td { (chart::lapse_name(lapse.kind)) } td { (time(lapse.from)) } td { (time(lapse.to)) } td.mono { (lapse.process) }
        });
        Ok(html! {
            (verdict(check.as_ref()))
            @if !lapses.is_empty() { (table("Gaps and crashes", &["Events may be missing", "From", "To", "Process"], rows)) }
            p.actions { a href="/verify" { "Verify the whole trail now" } }
        })
    });
    let Some((activity, _)) = found else { return };
    for (key, title, counts) in [
        ("principal", "Most active principals", &activity.principals),
        ("topic", "Most active topics", &activity.topics),
    ] {
        let contents = html! {
            @if counts.is_empty() { (empty(&format!("No event in this period has a {key}."))) }
            @else { (chart::ranking(job, key, counts, 8)) p.actions { a href=(params.link(&format!("/{key}"))) { "All " (key) "s" } } }
        };
        Card::new(&format!("{key}s"), title).half().show(job, contents);
    }
    let trouble = params.with("event", format!("{FAILED_LOGINS},{DENIALS}"));
    Listing::latest(
        job,
        Card::new("trouble", "Failed logins and denials"),
        &trouble,
        "No login failed and nothing was denied.",
    );
    Listing::latest(
        job,
        Card::new("admin", "Changes to the cluster"),
        &params.with("event", CHANGES),
        "Nothing was changed through the proxy.",
    );
}
