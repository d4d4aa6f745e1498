//! The live tail, as server-sent events: `row` has a row of the table, and `status` a sentence.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use kwitness_events::text::printable;
use kwitness_trail::rows::{Row, Scan};
use kwitness_trail::source::Source;
use kwitness_trail::source::follow::Follower;

use crate::answers::scan::{Limited, Order};
use crate::html::{events, parts::counted};
use crate::job::Job;

/// A browser gets at most this many rows from one poll, and is told how many it has missed.
const MAX_BURST: u64 = 200;
/// Reverse proxies close a connection that is silent for long.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub fn follow(job: &Job) -> anyhow::Result<()> {
    let why = match poll_until_cancelled(job) {
        Ok(()) => "The tail has run for an hour and has stopped. Reload the page to go on.".into(),
        Err(error) => format!("The tail has stopped: {error:#}"),
    };
    send(job, "end", &printable(&why));
    Ok(())
}

fn send(job: &Job, event: &str, text: &str) {
    job.send(format!("event: {event}\ndata: {}\n\n", text.replace('\n', "\ndata: ")));
}

fn poll_until_cancelled(job: &Job) -> anyhow::Result<()> {
    let ((filter, topic_ids), sources) = (job.filter(&job.params)?, &job.trail.sources);
    let (is_caught_up, burst, mut missed) = (Cell::new(false), Cell::new(0), 0);
    let each = |row: &Row| {
        if is_caught_up.get() && burst.replace(burst.get() + 1) < MAX_BURST {
            send(job, "row", &events::row(job, "live", row).0);
        }
        ControlFlow::Continue(())
    };
    let mut scan = Scan::new(filter.clone(), Limited { job, order: Order::Oldest, each })
        .with_topic_ids(topic_ids)
        .of_sources(sources);
    let mut followers = sources
        .iter()
        .map(|source| Follower::open_filtered(source, &filter))
        .collect::<Result<Vec<_>, _>>()?;
    followers.iter_mut().try_for_each(|follower| follower.catch_up(&mut scan))?;
    is_caught_up.set(true);
    let delay = if sources.iter().any(|source| Source::archive(source).is_some()) {
        " An archive gets them at each flush."
    } else {
        ""
    };
    send(job, "status", &format!("Following. New events appear at the top.{delay}"));
    let mut last_sign = Instant::now();
    while !job.is_cancelled() {
        followers.iter_mut().try_for_each(|follower| follower.poll(&mut scan).map(drop))?;
        if let more @ 1.. = burst.take().saturating_sub(MAX_BURST) {
            missed += more;
            send(
                job,
                "status",
                &format!(
                    "Following, but {} came too fast to be shown. Add a filter.",
                    counted(missed, "event")
                ),
            );
        }
        job.new_warnings(scan.take_warnings())
            .iter()
            .for_each(|warning| send(job, "status", &printable(warning)));
        if last_sign.elapsed() > KEEP_ALIVE {
            job.send(":\n\n");
            last_sign = Instant::now();
        }
        std::thread::sleep(Follower::PAUSE);
    }
    Ok(())
}
