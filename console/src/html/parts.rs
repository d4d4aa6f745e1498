//! The small pieces of the pages.

use kwitness_events::Timestamp;
use kwitness_events::text::{clipped, printable};
use maud::{Markup, html};

use crate::job::Job;
use crate::params::Params;

/// A table shows at most this many rows. The command beside it gives all.
pub const MAX_ROWS: usize = 500;

pub fn text(text: &str) -> Markup {
    html! { bdi { (printable(&clipped(text, 1000))) } }
}

/// The script rewrites it if local time is chosen.
pub fn time(time: Timestamp) -> Markup {
    let exact = time.to_string();
    html! { time datetime=(exact) title=(exact) { (exact.get(..19).unwrap_or(&exact).replace('T', " ")) } }
}

pub fn number(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

pub fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(5) {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}iB",
            bytes as f64 / f64::from(1024).powi(power as i32),
            &"KMGTP"[power as usize - 1..power as usize]
        ),
    }
}

/// A link to the page of a `principal` or a `topic`, in the same period.
pub fn name(job: &Job, key: &str, name: &str) -> Markup {
    html! {
        @if name.is_empty() { span.quiet { "unknown" } }
        @else { a href=(job.params.period().with(key, name).link(&format!("/{key}"))) { (text(name)) } }
    }
}

pub fn session(id: &str) -> Markup {
    html! { @if !id.is_empty() { a.mono href=(Params::of("session", id).link("/session")) { (text(&id[..id.floor_char_boundary(8)])) } } }
}

/// A title that starts with `#` is that of a column of numbers.
pub fn table(label: &str, titles: &[&str], rows: impl ExactSizeIterator<Item = Markup>) -> Markup {
    let more = rows.len().saturating_sub(MAX_ROWS);
    html! {
        .scroll tabindex="0" role="group" aria-label=(label) {
            table {
                thead { tr { @for title in titles { th.number[title.starts_with('#')] scope="col" { (title.trim_start_matches('#')) } } } }
                tbody { @for cells in rows.take(MAX_ROWS) { tr { (cells) } } }
            }
        }
        @if more > 0 { p.quiet { (counted(more as u64, "more row")) " can be had with the command." } }
    }
}

pub fn empty(what: &str) -> Markup {
    html! { p.empty { (what) } }
}

pub fn problem(title: &str, cause: &str) -> Markup {
    html! { .notice.bad role="alert" { strong { (title) } p { (text(cause)) } } }
}

/// Shows each warning once in a page.
pub fn warnings(job: &Job, warnings: Vec<String>) -> Markup {
    let warnings = job.new_warnings(warnings);
    html! {
        @if !warnings.is_empty() {
            .notice.warn {
                strong { "Before you rely on this page" }
                ul {
                    @for warning in warnings.iter().take(10) { li { (text(warning)) } }
                    @if warnings.len() > 10 { li { (counted(warnings.len() as u64 - 10, "more warning")) } }
                }
            }
        }
    }
}

/// One input for each value that the parameter has.
pub fn field(params: &Params, key: &str, label: &str, example: &str) -> Markup {
    let values: Vec<_> = params.all(key).collect();
    html! {
        @for value in if values.is_empty() { vec![""] } else { values } {
            label {
                (label)
                input name=(key) value=(value) placeholder=(example) list=[matches!(key, "event" | "action").then(|| format!("{key}-names"))] spellcheck="false" autocapitalize="off";
            }
        }
    }
}

pub fn hidden(params: &Params) -> Markup {
    html! { @for (key, value) in params.pairs() { input type="hidden" name=(key) value=(value); } }
}
