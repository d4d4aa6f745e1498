//! A topic's writers and readers as a map, and their offsets along its partitions.

use kwitness_events::OffsetRange;
use kwitness_trail::rows::Totals;
use maud::{Markup, html};

use super::parts::{counted, name, text};
use crate::answers::flows::{Flows, Log, Ranges, Role};
use crate::job::Job;
use crate::params::Params;

const MAX_NODES: usize = 8;
const MAX_LANES: usize = 30;
const LOGS_PER_PAGE: usize = 12;

/// The busiest first.
pub fn parties(flows: &Flows, role: Role) -> Vec<(&str, &Totals)> {
    let own = flows.totals.iter().filter(|((own, _), _)| *own == role);
    let mut all: Vec<_> = own.map(|((_, principal), totals)| (&**principal, totals)).collect();
    all.sort_by_key(|(_, totals)| std::cmp::Reverse(totals.records));
    all
}

pub fn map(job: &Job, topic: &str, flows: &Flows) -> Markup {
    let [writers, readers] = [Role::Writer, Role::Reader].map(|role| parties(flows, role));
    let rows = writers.len().max(readers.len()).clamp(1, MAX_NODES) as f64;
    let peak = flows.totals.values().map(|totals| totals.records).max().unwrap_or(0).max(1);
    let nodes = |all: &[(&str, &Totals)], class: &str, label: &str| {
        html! {
            ul class={ "nodes " (class) } aria-label=(label) {
                @for (principal, totals) in all.iter().take(MAX_NODES) {
                    li { (name(job, "principal", principal)) small { (counted(totals.records, "record")) } }
                }
                @if all.is_empty() { li.quiet { "No " (label.to_lowercase()) } }
            }
        }
    };
    // Each node is one unit high, and the nodes of a side are centred.
    let curves = |all: &[(&str, &Totals)], class: &str, (from, to): (u8, u8)| {
        html! {
            svg class=(class) viewBox={ "0 0 2 " (rows) } preserveAspectRatio="none" aria-hidden="true" {
                @for (index, (_, totals)) in all.iter().take(MAX_NODES).enumerate() {
                    @let y = (rows - all.len().min(MAX_NODES) as f64) / 2.0 + index as f64 + 0.5;
                    path d=(format!("M{from} {y} C1 {y} 1 {0} {to} {0}", rows / 2.0))
                        stroke-width=(format!("{:.1}", 1.5 + 14.0 * (totals.records as f64 / peak as f64).sqrt())) {}
                }
            }
        }
    };
    html! {
        .map {
            (nodes(&writers, "writes", "Writers")) (curves(&writers, "writes", (0, 2)))
            p.hub { (text(topic)) }
            (curves(&readers, "reads", (2, 0))) (nodes(&readers, "reads", "Readers"))
        }
        @if writers.len().max(readers.len()) > MAX_NODES { p.quiet { "The map has the busiest " (MAX_NODES) " of each side. The table has all." } }
    }
}

type Lane<'a> = (&'a (Log, Role, String), &'a Ranges);

pub fn partitions(job: &Job, params: &Params, flows: &Flows) -> Markup {
    let lanes: Vec<Lane> = flows.ranges.iter().collect();
    let logs: Vec<_> = lanes.chunk_by(|one, next| one.0.0 == next.0.0).collect();
    let from = job
        .params
        .get("from")
        .and_then(|from| from.parse().ok())
        .filter(|from| *from < logs.len())
        .unwrap_or(0);
    let differs =
        |part: fn(&Log) -> &str| logs.iter().any(|log| part(&log[0].0.0) != part(&logs[0][0].0.0));
    let parts: [fn(&Log) -> &str; 3] =
        [|log| &log.virtual_cluster, |log| &log.topic, |log| &log.topic_id];
    let telling: Vec<_> = parts.into_iter().filter(|part| differs(*part)).collect();
    let page = |from: usize| params.with("from", from).link("/topic") + "#offsets";
    html! {
        .partitions {
            @for lanes in logs.iter().skip(from).take(LOGS_PER_PAGE) {
                @let log = &lanes[0].0.0;
                div data-partition=(log.partition) {
                    h3 { "Partition " (log.partition) @for part in &telling { small { (text(part(log))) } } }
                    (partition(job, lanes))
                }
            }
        }
        @if logs.len() > LOGS_PER_PAGE {
            p.actions {
                @if from > 0 { a.button href=(page(from.saturating_sub(LOGS_PER_PAGE))) { "Previous partitions" } }
                @if from + LOGS_PER_PAGE < logs.len() { a.button href=(page(from + LOGS_PER_PAGE)) { "Next partitions" } }
                span.quiet { (counted(logs.len() as u64, "partition")) " in all" }
            }
        }
    }
}

fn partition(job: &Job, lanes: &[Lane]) -> Markup {
    let all = || lanes.iter().flat_map(|(_, ranges)| &ranges.all);
    let (low, high) = (
        all().map(|range| range.0).min().unwrap_or(0),
        all().map(|range| range.1).max().unwrap_or(0),
    );
    let scale = |offsets: u64| offsets as f64 * 1000.0 / (high.abs_diff(low) as f64 + 1.0);
    html! {
        ul.lanes {
            @for ((_, role, principal), ranges) in lanes.iter().take(MAX_LANES) {
                li class=(if *role == Role::Writer { "writes" } else { "reads" }) {
                    span { (name(job, "principal", principal)) span.quiet { @if *role == Role::Writer { " wrote" } @else { " read" } } }
                    span.offsets { (spell(ranges)) }
                    svg viewBox="0 0 1000 1" preserveAspectRatio="none" aria-hidden="true" {
                        @for (first, last) in &ranges.all {
                            rect x=(format!("{:.1}", scale(first.abs_diff(low)).min(997.0))) height="1"
                                width=(format!("{:.1}", scale(last.abs_diff(*first).saturating_add(1)).max(3.0))) {}
                        }
                    }
                }
            }
        }
        .axis { span { (low) } span { (high) } }
        @if lanes.len() > MAX_LANES { p.quiet { (counted((lanes.len() - MAX_LANES) as u64, "more client")) " can be had with the command." } }
    }
}

fn spell(ranges: &Ranges) -> String {
    match &ranges.all[..] {
        all if all.len() <= 3 && !ranges.is_coarse => kwitness_events::Fields::spell(
            all.iter().map(|&(first, last)| OffsetRange { first, last }),
        ),
        all => format!("parts of {}-{}", all[0].0, all[all.len() - 1].1),
    }
}
