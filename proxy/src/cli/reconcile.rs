//! `kwitness reconcile`: compares a cluster's records and consumers with a trail.
//!
//! The cluster is looked at first and the trail is read afterwards, so every write that the cluster
//! showed has had time to reach the trail.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use clap::ValueEnum;
use kwitness_config::{Glob, Interval, Servers};
use kwitness_emitters::kafka::DEFAULT_TOPIC;
use kwitness_events::{Kind, Timestamp};
use kwitness_trail::query::{Style, sheet};
use kwitness_trail::reconcile::{Judge, Ledger, Member, Scope};
use kwitness_trail::source::Source;

use super::output::print_warnings;
use super::progress::Progress;
use super::review_args::{ReviewArgs, default_style, print_bytes, print_note, servers};
use super::trail_args::check_period;
use crate::admin::{Admin, Log, TopicInfo};
use crate::reconcile::{Finding, Findings, MAX_FINDINGS};

/// Twice the archive's default `flushEvery`.
const ARCHIVE_LAG: Duration = Duration::from_secs(600);
/// Ten times the default of `coalesce.decisions`, within which a member's heartbeats give an event.
const MEMBER_SILENCE: i64 = 600_000_000;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness reconcile --cluster kafka-1:9093 -F client.properties --since 2h s3://audit/kafka
  kwitness reconcile --cluster localhost:9092 --topic payments audit.jsonl

It exits with 1 if someone went round the proxy, or if something could not be checked.
It cannot see a client that reads directly from the brokers without being in a group.")]
pub(super) struct Args {
    /// The brokers themselves, not the proxy
    #[arg(long, value_name = "HOST:PORT", value_parser = servers)]
    cluster: Servers,
    /// Only this topic. * and ? are wildcards [default: all but Kafka's own and the audit topic]
    #[arg(long = "topic", value_name = "NAME")]
    topics: Vec<Glob>,
    /// Not this topic. * and ? are wildcards
    #[arg(long = "exclude-topic", value_name = "NAME")]
    excluded_topics: Vec<Glob>,
    /// How long to wait before the trail is read. It must exceed audit.coalesce.offsets
    #[arg(long, value_name = "DURATION", default_value = "3s")]
    settle: Interval,
    /// How far the sources may be behind a running proxy. Newer records are left for the next run
    /// [default: 10m with an archive, else 0s]
    #[arg(long, value_name = "DURATION")]
    lag: Option<Interval>,
    /// The output format [default: table on a terminal, else json]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten)]
    review: ReviewArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

/// The cluster at one moment.
#[derive(Default)]
struct Sighting {
    topic_ids: HashMap<String, Option<uuid::Uuid>>,
    /// With their end offsets.
    logs: Vec<(Log, i64)>,
    members: Vec<Member>,
    /// What could not be checked, and why.
    failures: Vec<String>,
}

pub(super) fn reconcile(args: Args) -> anyhow::Result<()> {
    let review = &args.review;
    check_period(review.since, review.until)?;
    let (sources, mut admin) = (review.trail.sources()?, review.admin(args.cluster.clone())?);
    // An archive in a bucket has a runtime of its own, so the trail is read outside of this one.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut sighting = runtime.block_on(look(&args, &sources, &mut admin))?;
    let (now, seen_at) = (Timestamp::now().micros(), Instant::now());
    let of_archive = sources.iter().any(|source| source.archive().is_some()).then_some(ARCHIVE_LAG);
    let lag = args.lag.map(|lag| lag.0).or(of_archive).unwrap_or_default().as_micros() as i64;
    std::thread::sleep(args.settle.0.saturating_sub(seen_at.elapsed()));

    let scope = Scope {
        since: review.since,
        until: review.until,
        virtual_cluster: review.virtual_cluster.as_deref(),
        topics: &sighting.topic_ids,
        members_since: now - lag - MEMBER_SILENCE,
    };
    let progress = Progress::start();
    let read = Ledger::read(&sources, &scope, &|done, total| progress.follow(done, total));
    progress.clear();
    let (mut ledger, survey) = read?;
    review.check_one_cluster(&ledger.virtual_clusters)?;
    review.choose_addresses(&mut ledger.proxy_addresses);
    let judge = Judge::new(&survey, &scope, now, lag)?;
    print_warnings(&survey.warnings);
    if survey.timeline.may_omit(Kind::Write, review.since, review.until) {
        print_warnings(&[
            "audit.rules left writes out of the trail, so they show as unrecorded".into()
        ]);
    }
    if survey.has_unread_part {
        sighting.failures.push("a part of the trail could not be read".into());
    }

    let mut findings = Findings::default();
    for (log, end) in &mut sighting.logs {
        let written = ledger.take(&log.topic, log.index);
        if let Err(error) =
            runtime.block_on(findings.check(&mut admin, &judge, (log, *end), written))
        {
            sighting.failures.push(format!("{}/{}: {error:#}", log.topic, log.index));
        }
    }
    let members = std::mem::take(&mut sighting.members);
    let direct = judge.direct_members(&ledger, members, !review.proxy_addresses.is_empty());
    findings.all.extend(direct.into_iter().map(Finding::of_member));
    report(&args, &findings, &sighting, &judge)
}

async fn look(args: &Args, sources: &[Source], admin: &mut Admin) -> anyhow::Result<Sighting> {
    let matches = |globs: &[Glob], name: &str| globs.iter().any(|glob| glob.matches(name));
    // The proxy does not record its own emitter's writes.
    let is_audit_topic = |name: &str| {
        name == DEFAULT_TOPIC
            || sources
                .iter()
                .any(|source| matches!(source, Source::Topic(topic) if topic.name() == name))
    };
    let is_wanted = |topic: &TopicInfo| match args.topics.as_slice() {
        _ if matches(&args.excluded_topics, &topic.name) => false,
        [] => !topic.is_internal && !is_audit_topic(&topic.name),
        globs => !topic.is_internal && matches(globs, &topic.name),
    };
    let mut topics = admin.topics().await?;
    let is_missing = |glob: &Glob| !topics.iter().any(|topic| glob.matches(&topic.name));
    ensure!(
        !args.topics.iter().any(is_missing),
        "a --topic matches no topic that this client may describe"
    );
    ensure!(!topics.is_empty(), "the cluster has no topic that this client may describe");
    topics.retain(is_wanted);
    let mut sighting = Sighting::default();
    for TopicInfo { name, id, logs, .. } in topics {
        for mut log in logs {
            match admin.end_offset(&mut log).await {
                Ok(end) => sighting.logs.push((log, end)),
                Err(error) => sighting.failures.push(format!("{name}/{}: {error:#}", log.index)),
            }
        }
        sighting.topic_ids.insert(name, id);
    }
    // A cluster tells only who is in a group now.
    if args.review.until.is_none() {
        let (members, failures) = admin.members().await;
        let is_concerned = |topics: &Option<Vec<String>>| {
            args.topics.is_empty()
                || topics.as_ref().is_none_or(|topics| {
                    topics.iter().any(|name| sighting.topic_ids.contains_key(name))
                })
        };
        sighting.members = members
            .into_iter()
            .filter(|(_, topics)| is_concerned(topics))
            .map(|(member, _)| member)
            .collect();
        sighting.failures.extend(failures);
    }
    Ok(sighting)
}

fn report(
    args: &Args,
    findings: &Findings,
    sighting: &Sighting,
    judge: &Judge,
) -> anyhow::Result<()> {
    let style = args.format.map_or_else(default_style, |format| match format {
        Format::Table => Style::Table,
        Format::Json => Style::Json,
        Format::Csv => Style::Csv,
    });
    let columns = [
        "finding",
        "topicName",
        "partition",
        "offsets",
        "records",
        "firstTimestamp",
        "lastTimestamp",
        "producerId",
        "groupId",
        "clientId",
        "host",
        "memberId",
        "reason",
    ];
    // A reader that leaves early must not turn a finding into exit code 0.
    let printed = print_bytes(&sheet(
        style,
        columns,
        findings.all.iter().map(|finding| serde_json::json!(finding)),
    ));
    let mut failures =
        Vec::from_iter(sighting.failures.iter().map(|failure| format!("not checked: {failure}")));
    if findings.all.len() >= MAX_FINDINGS {
        failures.push(format!("the search ended after {MAX_FINDINGS} findings"));
    }
    print_warnings(&failures);
    if findings.too_recent > 0 {
        print_note(&format!(
            "{} records are too recent for the trail to have them yet",
            findings.too_recent
        ));
    }
    let groups = if args.review.until.is_some() {
        "groups are not checked with --until"
    } else {
        "a client that reads directly without a group cannot be seen"
    };
    print_note(&format!(
        "checked {} partitions of {} topics from {} on; {groups}",
        sighting.logs.len(),
        sighting.topic_ids.len(),
        Timestamp::from_micros(judge.start)
    ));
    let count = |kind| findings.all.iter().filter(|finding| finding.finding == kind).count();
    match (count(Finding::UNRECORDED), count(Finding::DIRECT)) {
        (0, 0) if failures.is_empty() => Ok(printed?),
        (0, 0) => bail!("nothing was found, but not everything could be checked"),
        (writes, members) => bail!(
            "someone went round the proxy: {writes} unrecorded ranges of offsets, and {members} direct members of groups"
        ),
    }
}
