//! The pages. To add one, write a module with its function, and add its row to `PAGES`.

mod activity;
pub mod downloads;
mod overview;
mod principal;
mod record;
mod search;
pub mod tail;
mod topic;
mod verify;

use crate::answers::integrity::LastCheck;
use crate::html::layout;
use crate::job::Job;

pub struct Page {
    path: &'static str,
    /// The parameter whose value is a better title, if it is given.
    title: (&'static str, &'static str),
    contents: fn(&Job, &LastCheck),
}

static PAGES: [Page; 7] = [
    Page { path: "/", title: ("Overview", ""), contents: overview::show },
    Page { path: "/record", title: ("Record", ""), contents: |job, _| record::show(job) },
    Page { path: "/topic", title: ("Topics", "topic"), contents: |job, _| topic::show(job) },
    Page {
        path: "/principal",
        title: ("Principals", "principal"),
        contents: |job, _| principal::show(job),
    },
    Page { path: "/session", title: ("Session", ""), contents: |job, _| search::session(job) },
    Page { path: "/search", title: ("Search", ""), contents: |job, _| search::show(job) },
    Page { path: "/verify", title: ("Verification", ""), contents: verify::show },
];

pub fn find(path: &str) -> Option<&'static Page> {
    PAGES.iter().find(|page| page.path == path)
}

impl Page {
    pub fn show(&self, job: &Job, last_check: &LastCheck) {
        job.show(layout::open(
            job,
            self.path,
            job.params.get(self.title.1).unwrap_or(self.title.0),
        ));
        (self.contents)(job, last_check);
        job.send(layout::END.0);
    }
}
