//! Verifies the whole trail while the browser waits.

use std::time::{Duration, Instant};

use maud::html;
use parking_lot::Mutex;

use super::activity::are_usable;
use crate::answers::integrity::LastCheck;
use crate::html::layout::{self, Card};
use crate::html::parts::{number, table};
use crate::html::verdict::verdict;
use crate::job::Job;
use crate::params::Params;

pub fn show(job: &Job, last_check: &LastCheck) {
    job.show(layout::heading("", "Verification", html! {}));
    if !are_usable(job) {
        return;
    }
    Card::new("integrity", "Is the trail whole?").command(job.command("verify", &Params::default())).fill(job, || {
        let last_shown = Mutex::new(Instant::now());
        let check = last_check.verify(job, |done, total| {
            if last_shown.lock().elapsed() > Duration::from_secs(1) {
                *last_shown.lock() = Instant::now();
                job.show(html! { p.loading { "Checked " (number(done)) @if let Some(total) = total { " of " (number(total)) } " events…" } });
            }
        })?;
        let rows = check.report.processes.iter().rev().map(|process| html! {
            td.mono { (process.process) } td.number { (number(process.first_seq)) } td.number { (number(process.last_seq)) }
            td.number { (number(process.unsealed)) } td { (process.ending) }
        });
        Ok(html! { (verdict(Some(&check))) (table("Processes", &["Process", "#First event", "#Last event", "#Unsealed", "End"], rows)) })
    });
}
