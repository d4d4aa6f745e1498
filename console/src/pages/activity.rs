//! The start that the overview, a topic and a principal have in common.

use kwitness_trail::rows::Lapse;
use maud::html;

use crate::answers::activity::Activity;
use crate::html::chart;
use crate::html::layout::{self, Card};
use crate::html::parts::{self, empty, field, hidden, problem, time, warnings};
use crate::job::Job;
use crate::params::Params;

/// Whether the parameters can be used. If not, it shows why.
pub fn are_usable(job: &Job) -> bool {
    job.filter(&job.params)
        .inspect_err(|error| job.show(problem("This question cannot be asked", &error.to_string())))
        .is_ok()
}

/// Shows the numbers and the chart. Returns them, with the gaps and crashes, if there is any event.
pub fn show(job: &Job, params: &Params, path: &str) -> Option<(Activity, Vec<Lapse>)> {
    let mut found = None;
    Card::new("activity", "Activity").command(job.command("query --summary", params)).fill(job, || {
        let ((activity, mut survey), (filter, _)) = (Activity::read(job, params)?, job.filter(params)?);
        let mut lapses = survey.timeline.lapses();
        lapses.retain(|lapse| filter.since.is_none_or(|since| lapse.to >= since) && filter.until.is_none_or(|until| lapse.from <= until));
        anyhow::ensure!(
            activity.events > 0 || !survey.has_unread_part,
            "nothing was found, but a part of the trail could not be read: {}",
            survey.warnings.join("; ")
        );
        let has_wildcard = params.pairs().any(|(_, value)| value.contains(['*', '?']));
        survey.warnings.extend(has_wildcard.then(|| "* and ? are wildcards, so this page adds up every name that matches".into()));
        let contents = html! {
            @if activity.events > 0 {
                (chart::tiles(params, &activity)) (chart::timeline((params, path), &activity, &lapses))
            } @else if let Some((first, last)) = survey.timeline.span() {
                p.empty {
                    "No event matches. The trail runs from " (time(kwitness_events::Timestamp::from_micros(first)))
                    " to " (time(kwitness_events::Timestamp::from_micros(last))) "."
                    @if params.get("principal").is_some() && job.trail.pseudonym_key.is_none() {
                        " If it has pseudonyms, start the console with --pseudonym-key."
                    }
                }
            } @else { (empty("The trail has no events yet. They appear here once a proxy has written them.")) }
            (warnings(job, survey.warnings))
        };
        found = Some((activity, lapses)).filter(|(activity, _)| activity.events > 0);
        Ok(contents)
    });
    found
}

/// Starts the page of one `principal` or `topic`, and returns its parameters. Without a name it
/// shows the list of all.
pub fn start_named(job: &Job, key: &str, (one, many): (&str, &str)) -> Option<Params> {
    let (path, params) = (format!("/{key}"), job.params.only(&[key, "since", "until"]));
    let choice = layout::period_choice(&params, &path);
    job.show(match params.get(key) {
        Some(name) => layout::heading(one, name, choice),
        None => layout::heading("", many, choice),
    });
    if !are_usable(job) {
        return None;
    } else if params.get(key).is_some() {
        return show(job, &params, &path).map(|_| params);
    }
    Card::new("all", "By number of events").command(job.command("query --summary", &params)).fill(job, || {
        let (activity, survey) = Activity::read(job, &params)?;
        let counts = if key == "topic" { &activity.topics } else { &activity.principals };
        Ok(html! {
            form.fields.short action=(path) { (hidden(&params)) (field(&params, key, one, "A name, or a pattern with *")) button.primary { "Open" } }
            @if counts.is_empty() && !survey.has_unread_part { (empty(&format!("No event in this period has a {key}."))) }
            @else { (chart::ranking(job, key, counts, parts::MAX_ROWS)) }
            @if counts.len() > parts::MAX_ROWS { p.quiet { "These are the busiest " (parts::MAX_ROWS) " of " (counts.len()) "." } }
            @if activity.is_estimate { p.quiet { "The numbers are estimated from the archive's index." } }
            (warnings(job, survey.warnings))
        })
    });
    None
}
