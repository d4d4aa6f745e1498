//! `kwitness access`: prints the rights that were used, or what became of a cluster's ACLs.

use anyhow::ensure;
use clap::ValueEnum;
use kwitness_config::Servers;
use kwitness_trail::access::{self, Acl, Export, Grants, Prefixes, Right, Viewpoint};
use kwitness_trail::query::{Filter, Style, sheet};
use kwitness_trail::rows::Totals;
use serde_json::{Value, json};

use super::output::print_warnings;
use super::progress::Progress;
use super::review_args::{ReviewArgs, default_style, print_bytes, print_note, servers};
use super::runtime::block_on;
use super::trail_args::check_period;
use super::usage::Usage;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness access --since 90d /var/lib/kwitness/archive
  kwitness access --principal billing --format kafka-acls /var/lib/kwitness/archive > acls.sh
  kwitness access --cluster kafka-1:9093 -F client.properties /var/lib/kwitness/archive")]
pub(super) struct Args {
    /// List this cluster's ACLs as used, unused, or wider than their use
    #[arg(long, value_name = "HOST:PORT", value_parser = servers)]
    cluster: Option<Servers>,
    /// Only this principal. The prefix User: is optional, and * and ? are wildcards
    #[arg(long = "principal", value_name = "NAME", conflicts_with = "cluster")]
    principals: Vec<String>,
    /// Cover all names that start with this by one prefixed right
    #[arg(long = "prefix", value_name = "TEXT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    prefixes: Vec<String>,
    /// Use no prefixes for the names that Kafka Streams and the console tools generate
    #[arg(long)]
    literal: bool,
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
    KafkaAcls,
    Strimzi,
    Policy,
}

pub(super) fn access(args: Args) -> anyhow::Result<()> {
    let review = &args.review;
    check_period(review.since, review.until)?;
    let (style, export) = match args.format {
        None => (default_style(), None),
        Some(Format::Table) => (Style::Table, None),
        Some(Format::Json) => (Style::Json, None),
        Some(Format::Csv) => (Style::Csv, None),
        Some(Format::KafkaAcls) => (Style::Table, Some(Export::KafkaAcls)),
        Some(Format::Strimzi) => (Style::Table, Some(Export::Strimzi)),
        Some(Format::Policy) => (Style::Table, Some(Export::Policy)),
    };
    ensure!(
        args.cluster.is_none() || export.is_none(),
        Usage("with --cluster, the format is table, json or csv".into())
    );
    let sources = review.trail.sources()?;
    let acls = args
        .cluster
        .map(|servers| block_on(async { review.admin(servers)?.acls().await }))
        .transpose()?;
    let is_for_brokers = acls.is_some() || export.is_some_and(|export| export != Export::Policy);
    let scope = (
        review.virtual_cluster.as_deref(),
        if is_for_brokers { Viewpoint::Broker } else { Viewpoint::Proxy },
    );
    let filter = Filter {
        principals: args.principals,
        since: review.since,
        until: review.until,
        ..Filter::default()
    };
    let progress = Progress::start();
    let usage =
        access::Usage::read(&sources, &filter, scope, &|done, total| progress.follow(done, total));
    progress.clear();
    let mut usage = usage?;
    review.choose_addresses(&mut usage.proxy_addresses);
    match review.check_one_cluster(&usage.virtual_clusters) {
        Err(several) if acls.is_none() && export.is_none() => usage.warnings.push(several.0),
        checked => checked?,
    }
    print_warnings(&usage.warnings);
    // An ACL that looks unused gets deleted, so this answer needs all of the trail.
    ensure!(
        acls.is_none() || !usage.has_unread_part,
        "a part of the trail could not be read, so no ACL can be called unused"
    );
    ensure!(
        acls.is_none() || usage.period.is_some(),
        "the trail has no event in the period, so no ACL can be called unused"
    );

    let grants =
        access::grants(&usage, &Prefixes { given: args.prefixes, only_given: args.literal });
    match (&acls, export) {
        (Some(acls), _) => print_bytes(&reviewed(acls, &usage, &grants, style))?,
        (None, Some(export)) => {
            let cluster = review.virtual_cluster.as_ref().or(usage.virtual_clusters.first());
            let (text, left_out) = access::export(
                export,
                grants.rights.keys(),
                cluster.map_or("kafka", String::as_str),
            );
            print_bytes(text.as_bytes())?;
            print_warnings(&left_out);
        }
        (None, None) => {
            let columns = [
                "principal",
                "resourceType",
                "resourceName",
                "patternType",
                "op",
                "count",
                "firstUsed",
                "lastUsed",
            ];
            print_bytes(&sheet(
                style,
                columns,
                grants.rights.iter().map(|(right, totals)| row(right, Some(totals))),
            ))?;
        }
    }
    grants.notes.iter().filter(|_| acls.is_none()).for_each(|note| print_note(note));
    print_note(&usage.basis());
    ensure!(
        !usage.has_unread_part,
        "a part of the trail could not be read, so rights may be missing"
    );
    Ok(())
}

fn row(right: &Right, totals: Option<&Totals>) -> Value {
    let mut row = json!(right);
    row["count"] = totals.map_or(0, |totals| totals.count).into();
    (row["firstUsed"], row["lastUsed"]) =
        (json!(totals.map(|totals| totals.first)), json!(totals.map(|totals| totals.last)));
    row
}

fn reviewed(acls: &[Acl], usage: &access::Usage, grants: &Grants, style: Style) -> Vec<u8> {
    let of_acl = |acl: &Acl| {
        let review = access::review(acl, usage, grants);
        let mut row = row(&acl.right, review.totals.as_ref());
        (row["host"], row["permission"]) =
            (json!(acl.host), json!(if acl.is_allow { "ALLOW" } else { "DENY" }));
        (row["status"], row["reason"]) = (json!(review.status), json!(review.reason));
        (row["periodStart"], row["periodEnd"]) = (
            json!(usage.period.map(|period| period.0)),
            json!(usage.period.map(|period| period.1)),
        );
        row
    };
    let columns = [
        "status",
        "principal",
        "host",
        "permission",
        "op",
        "resourceType",
        "resourceName",
        "patternType",
        "count",
        "lastUsed",
        "reason",
    ];
    sheet(style, columns, acls.iter().map(of_acl))
}
