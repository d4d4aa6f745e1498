//! What a verification found. "Verified" needs a trusted key, no finding, and sealed events.

use maud::{Markup, html};

use super::parts::{counted, number, text, time};
use crate::answers::integrity::Check;

pub fn verdict(check: Option<&Check>) -> Markup {
    let Some(Check { time: checked, report }) = check else {
        return html! { .notice.warn #verdict { strong { "Not verified" } p { "The seals of this trail have not been checked since the console started." } } };
    };
    let unsealed: u64 = report.processes.iter().map(|process| process.unsealed).sum();
    let sealed = report.events.saturating_sub(unsealed);
    let (class, title, meaning) = match &report.findings[..] {
        _ if report.events == 0 => ("warn", "Not verified", "The trail has no events.".into()),
        [] if sealed == 0 => ("warn", "Not verified", "No event has been signed, so a change would not show.".into()),
        [] if !report.is_authenticated => (
            "warn",
            "Not verified",
            "The trail is consistent, but whoever changed it could have signed it again. Start the console with --key.".into(),
        ),
        [] if unsealed == 0 => ("good", "Verified", format!("All {} are as they were signed.", counted(sealed, "event"))),
        [] => (
            "good",
            "Verified up to the last seal",
            format!("{} of {} are as they were signed. No seal covers the other {}.", number(sealed), counted(report.events, "event"), number(unsealed)),
        ),
        findings => ("bad", "The trail does not verify", format!("{} in {}.", counted(findings.len() as u64, "finding"), counted(report.events, "event"))),
    };
    html! {
        div class={ "notice " (class) } #verdict {
            strong { (title) }
            p { (meaning) " Checked at " (time(*checked)) "." }
            @if !report.findings.is_empty() || !report.notes.is_empty() {
                ul {
                    @for finding in report.findings.iter().take(20) { li { (text(&finding.to_string())) } }
                    @for note in report.notes.iter().take(20) { li { (text(note)) } }
                }
            }
        }
    }
}
