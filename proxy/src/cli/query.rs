//! `kwitness query`: turns the flags into a filter, and prints the answer.

use std::collections::HashSet;
use std::io::{BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use clap::ValueEnum;
use kwitness_events::Timestamp;
use kwitness_events::text::printable;
use kwitness_trail::filter::parse::{action, event, time, topic_id};
use kwitness_trail::query::{Answer, Filter, Peer, Query, Style};
use kwitness_trail::source::follow::Follower;
use kwitness_trail::source::{Sink, Source};
use uuid::Uuid;

use super::output::{print_stderr, print_warnings};
use super::progress::Progress;
use super::trail_args::{TrailArgs, check_period, read_all};
use super::usage::Usage;
use crate::plan::pseudonym_key;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  Who read offset 4711 of payments/3? With --event Write: who wrote it?
    kwitness query --event Read --topic payments --partition 3 --offset 4711 /var/log/kwitness
  What did a leaked account touch last night?
    kwitness query --principal alice --since 12h --summary /var/log/kwitness
  Which addresses failed to log in?
    kwitness query --event ClientSaslAuthFailure --summary /var/log/kwitness
  Who deleted this topic?
    kwitness query --topic payments --action deleteTopic kafka://audit-1:9092/kwitness-audit")]
pub(super) struct Args {
    /// Only events of this principal. The prefix User: is optional, and * and ? are wildcards
    #[arg(long = "principal", value_name = "NAME")]
    principals: Vec<String>,
    /// Only events about this topic. * and ? are wildcards
    #[arg(long = "topic", value_name = "NAME")]
    topics: Vec<String>,
    /// Only events with this topic id, given as kafka-topics.sh --describe prints it or as a UUID
    #[arg(long = "topic-id", value_name = "ID", value_parser = topic_id, allow_hyphen_values = true)]
    topic_ids: Vec<Uuid>,
    /// Only events about this partition
    #[arg(long)]
    partition: Option<i32>,
    /// Only reads, writes and deletions that cover this offset
    #[arg(long)]
    offset: Option<i64>,
    /// Only these events, separated by commas
    #[arg(long = "event", value_name = "NAME", value_delimiter = ',', value_parser = event)]
    events: Vec<String>,
    /// Only these admin actions, such as deleteTopic, separated by commas
    #[arg(long = "action", value_name = "NAME", value_delimiter = ',', value_parser = action)]
    actions: Vec<String>,
    /// Only events of this session. A prefix of the id is enough
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// Only events from this client IP address, IP:PORT or network, such as 10.0.0.0/8
    #[arg(long = "peer", value_name = "ADDRESS")]
    peers: Vec<Peer>,
    /// The key file from audit.pseudonyms.keyFile. With it, --principal and --peer also match their
    /// pseudonyms
    #[arg(long, value_name = "FILE")]
    pseudonym_key: Option<PathBuf>,
    /// The start of the period: a time such as 2026-12-20T09:15:00Z, a date, or a duration before
    /// now such as 12h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// The end of the period, in the same forms as --since. A date means 00:00 UTC on that day
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// The output format [default: table on a terminal, else json]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    /// Print one row for each principal, topic, partition and kind of event, with merged offsets
    #[arg(long)]
    summary: bool,
    /// Print each event as soon as it is read, without sorting
    #[arg(long, conflicts_with = "summary")]
    unsorted: bool,
    /// Print at most this many rows
    #[arg(long, value_name = "ROWS", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Print the newest event first
    #[arg(long, conflicts_with_all = ["summary", "unsorted"])]
    newest_first: bool,
    /// After the events that are there, go on printing new ones
    #[arg(long, short, conflicts_with_all = ["summary", "newest_first"])]
    follow: bool,
    #[command(flatten)]
    trail: TrailArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

pub(super) fn query(args: Args) -> anyhow::Result<()> {
    let Args {
        principals,
        topics,
        partition,
        offset,
        events,
        actions,
        session,
        peers,
        since,
        until,
        ..
    } = args;
    check_period(since, until)?;
    let mut filter = Filter {
        principals,
        topics,
        partition,
        offset,
        events,
        actions,
        session,
        peers,
        since,
        until,
    };
    if let Some(path) = &args.pseudonym_key {
        filter = pseudonym_key(path).and_then(|key| filter.with_pseudonyms(&key)).map_err(Usage)?;
    }
    let style = match args.format {
        Some(Format::Csv) => Style::Csv,
        Some(Format::Table) => Style::Table,
        None if std::io::stdout().is_terminal() => Style::Table,
        Some(Format::Json) | None => Style::Json,
    };
    let answer = match (args.summary, args.unsorted) {
        (true, _) => Answer::Summary,
        (_, true) => Answer::EventsAsRead,
        _ => Answer::Events,
    };
    let (sources, progress) = (args.trail.sources()?, Progress::start());
    let out = BufWriter::with_capacity(1 << 18, progress.stdout());
    let mut query = Query::new(filter.clone(), answer, style, out)
        .with_topic_ids(args.topic_ids)
        .with_limit(args.limit.unwrap_or(u64::MAX));
    if args.newest_first {
        query = query.newest_first();
    }
    let mut query = query.of_sources(&sources);
    match args.follow {
        true => follow(&sources, &filter, &mut query)?,
        false => read_all(&sources, &filter, &progress, &mut query)?,
    }
    let remarks = query.remarks();
    let outcome = query.finish()?;
    print_warnings(&outcome.warnings);
    remarks.notes.iter().for_each(|remark| print_stderr(format_args!("{}", printable(remark))));
    if outcome.matches == 0 && args.pseudonym_key.is_some() {
        print_stderr(format_args!(
            "note: a wrong --pseudonym-key also finds nothing; it must be the key that the trail was written with"
        ));
    }
    remarks.failure.map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))
}

/// Returns when the limit is reached, stdout is closed, or every source is a pipe that has ended.
fn follow(
    sources: &[Source],
    filter: &Filter,
    query: &mut Query<impl Write>,
) -> anyhow::Result<()> {
    let followers = sources.iter().map(|source| Follower::open_filtered(source, filter));
    let mut followers: Vec<_> = followers.collect::<Result<_, _>>()?;
    let mut warned = HashSet::new();
    while !query.is_done()
        && !followers.iter().all(Follower::has_ended)
        && !query.has_source_without_events()
    {
        let mut has_read = false;
        for follower in &mut followers {
            has_read |= follower.poll(query)?;
        }
        let mut warnings = query.catch_up();
        warnings.retain(|warning| warned.insert(warning.clone()));
        print_warnings(&warnings);
        if !has_read {
            std::thread::sleep(Follower::PAUSE);
        }
    }
    Ok(())
}
