//! Files: the output of `query` and of `access`.

use std::io::BufWriter;

use kwitness_events::text::printable;
use kwitness_trail::access::{self, Export, Prefixes, Usage, Viewpoint};
use kwitness_trail::query::{Answer, Query, Style};
use kwitness_trail::source::Watched;

use crate::job::Job;
use crate::params::Params;

pub const ACL_FORMATS: [(&str, &str); 3] = [
    ("kafka-acls", "kafka-acls script"),
    ("strimzi", "Strimzi KafkaUser"),
    ("policy", "kwitness policy"),
];
const TEXT: &str = "text/plain; charset=utf-8";

pub struct Download {
    pub kind: &'static str,
    pub file: &'static str,
    pub write: fn(&Job) -> anyhow::Result<()>,
}

pub fn find(path: &str, format: Option<&str>) -> Option<Download> {
    Some(match (path, format?) {
        ("/export", "csv") => Download {
            kind: "text/csv; charset=utf-8",
            file: "events.csv",
            write: |job| events(job, Style::Csv),
        },
        ("/export", "json") => Download {
            kind: "application/x-ndjson",
            file: "events.jsonl",
            write: |job| events(job, Style::Json),
        },
        ("/acls", "kafka-acls") => {
            Download { kind: TEXT, file: "acls.sh", write: |job| acls(job, Export::KafkaAcls) }
        }
        ("/acls", "strimzi") => Download {
            kind: TEXT,
            file: "kafka-users.yaml",
            write: |job| acls(job, Export::Strimzi),
        },
        ("/acls", "policy") => {
            Download { kind: TEXT, file: "policy.yaml", write: |job| acls(job, Export::Policy) }
        }
        _ => return None,
    })
}

fn events(job: &Job, style: Style) -> anyhow::Result<()> {
    let ((filter, topic_ids), sources) = (job.filter(&job.params)?, &job.trail.sources);
    let out = BufWriter::with_capacity(1 << 16, job);
    let mut query = Query::new(filter.clone(), Answer::Events, style, out)
        .with_topic_ids(topic_ids)
        .of_sources(sources);
    let mut watched = Watched::new(&mut query, job.watch());
    job.check(sources.iter().try_for_each(|source| source.read_filtered(&filter, &mut watched)))?;
    let failure = query.remarks().failure;
    job.check(query.finish().map_err(Into::into))?;
    failure.map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))
}

pub fn usage(job: &Job, params: &Params, viewpoint: Viewpoint) -> anyhow::Result<Usage> {
    let filter = job.filter(&params.only(&["principal", "since", "until"]))?.0;
    job.check(Usage::read(&job.trail.sources, &filter, (None, viewpoint), &job.watch()))
}

/// What `access` would print to stderr follows as comments.
fn acls(job: &Job, format: Export) -> anyhow::Result<()> {
    let usage = usage(
        job,
        &job.params,
        if format == Export::Policy { Viewpoint::Proxy } else { Viewpoint::Broker },
    )?;
    let grants = access::grants(&usage, &Prefixes::default());
    let cluster = usage.virtual_clusters.first().map_or("kafka", String::as_str);
    let (mut text, mut warnings) = access::export(format, grants.rights.keys(), cluster);
    if usage.virtual_clusters.len() > 1 {
        warnings.push("these are the rights on several virtual clusters; run kwitness access --virtual-cluster NAME".into());
    }
    for remark in usage.warnings.iter().chain(&warnings).chain([&usage.basis()]) {
        text += &format!("# {}\n", printable(remark));
    }
    job.send(text);
    Ok(())
}
