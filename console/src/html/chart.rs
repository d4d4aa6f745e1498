//! Activity over time, and the bars of a ranking.

use kwitness_events::Timestamp;
use kwitness_trail::rows::{Lapse, LapseKind};
use maud::{Markup, html};

use super::parts::{name, number, time};
use crate::answers::activity::{Activity, Counts, INCIDENTS};
use crate::answers::histogram::{Bar, Histogram, Series};
use crate::job::Job;
use crate::params::Params;

/// Each with its class in the style sheet, and its label.
type Layer = (Series, &'static str, &'static str);

const TRAFFIC: [Layer; 4] = [
    (Series::Reads, "reads", "Reads"),
    (Series::Writes, "writes", "Writes"),
    (Series::Transfers, "reads", "Reads and writes"),
    (Series::Other, "other", "Other events"),
];
const TROUBLE: [Layer; 3] = [
    (Series::FailedLogins, "failed", "Failed logins"),
    (Series::Denials, "denied", "Denials"),
    (Series::Changes, "changes", "Changes"),
];
/// A short trail is drawn with room to its right, and not with a few huge bars.
const MIN_BARS: i64 = 24;

/// The numbers above the chart. Each leads to its events.
pub fn tiles(params: &Params, activity: &Activity) -> Markup {
    // A failed login has no principal and no topic.
    let is_whole = params.get("principal").or(params.get("topic")).is_none();
    html! {
        .tiles {
            a #events href=(params.link("/search")) {
                span { "Events" @if activity.is_estimate { ", estimated" } } strong { (number(activity.events)) }
            }
            @for ((series, class, label), (_, events)) in TROUBLE.iter().zip(INCIDENTS).skip(usize::from(!is_whole)) {
                a id=(class) href=(params.with("event", events).link("/search")) {
                    span { i class=(class) {} (label) } strong { (number(activity.histogram.total(*series))) }
                }
            }
        }
    }
}

/// A click on a bar opens `path` for the time of that bar.
pub fn timeline((params, path): (&Params, &str), activity: &Activity, lapses: &[Lapse]) -> Markup {
    let (histogram, step) = (&activity.histogram, activity.histogram.step);
    let Some((first, last)) = histogram.ends() else { return html! {} };
    let width = (last - first + 1).max(MIN_BARS);
    let at = |index: i64| Timestamp::from_micros(index.saturating_mul(step));
    let x = |time: Timestamp| {
        (time.micros() as f64 / step as f64 - first as f64).clamp(0.0, width as f64)
    };
    let plot = |layers: &[Layer], class: &str| {
        let sum = |bar: &Bar| {
            layers.iter().fold(0, |sum, (series, ..)| bar[*series as usize].saturating_add(sum))
        };
        let peak = histogram.bars.values().map(sum).max().unwrap_or(0);
        html! {
            @if peak > 0 {
                p.scale { (number(peak)) }
                svg class=(class) viewBox={ "0 0 " (width) " 100" } preserveAspectRatio="none" aria-hidden="true" {
                    @for (index, bar) in histogram.bars.iter().filter(|(_, bar)| sum(bar) > 0) {
                        a tabindex="-1" href=(params.with("since", at(*index)).with("until", at(index + 1)).link(path)) {
                            (stack(index - first, bar, layers, peak, at(*index)))
                        }
                    }
                    @for lapse in lapses.iter().take(500) {
                        @let (from, to) = (x(lapse.from), x(lapse.to));
                        rect.lapse.crash[lapse.kind == LapseKind::Crash] x=(from) y="0" width=((to - from).max(0.01)) height="100" {
                            title { (lapse_name(lapse.kind)) " from " (lapse.from) " to " (lapse.to) }
                        }
                    }
                }
            }
        }
    };
    html! {
        figure.chart {
            (plot(&TRAFFIC, "traffic")) (plot(&TROUBLE, "trouble"))
            .axis { (time(at(first))) (time(at(first + width))) }
            figcaption {
                (legend(histogram))
                @if lapses.iter().any(|lapse| lapse.kind == LapseKind::Crash) { span { i.lapse.crash {} "Crash" } }
                @if lapses.iter().any(|lapse| lapse.kind != LapseKind::Crash) { span { i.lapse {} "Gap" } }
                span.quiet { "One bar is " (length(step)) @if activity.is_estimate { "; the upper chart is estimated from the archive's index" } "." }
            }
        }
    }
}

fn stack(x: i64, bar: &Bar, layers: &[Layer], peak: u64, start: Timestamp) -> Markup {
    let layers: Vec<_> = layers
        .iter()
        .map(|(series, class, label)| (bar[*series as usize], class, label))
        .filter(|(count, ..)| *count > 0)
        .collect();
    let placed = layers.iter().scan(100.0, |top, (count, class, _)| {
        let height = (*count as f64 * 100.0 / peak as f64).max(1.0);
        *top -= height;
        Some((class, *top, height))
    });
    html! {
        title { (start) @for (count, _, label) in &layers { "\n" (label) ": " (number(*count)) } }
        @for (class, top, height) in placed {
            rect class=(class) x={ (x) ".1" } width="0.8" y=(format!("{top:.1}")) height=(format!("{height:.1}")) {}
        }
    }
}

fn legend(histogram: &Histogram) -> Markup {
    let shown = TRAFFIC.iter().chain(&TROUBLE).filter(|(series, ..)| histogram.total(*series) > 0);
    html! { @for (_, class, label) in shown { span { i class=(class) {} (label) } } }
}

fn length(micros: i64) -> String {
    let (seconds, units) =
        (micros as u64 / 1_000_000, [(86_400, "day"), (3600, "hour"), (60, "minute")]);
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, "second"));
    super::parts::counted(seconds / size, unit)
}

pub fn lapse_name(kind: LapseKind) -> &'static str {
    match kind {
        LapseKind::DeclaredGap => "Declared gap",
        LapseKind::Gap => "Unexplained gap",
        LapseKind::Crash => "Crash",
    }
}

/// The `limit` names with the most events. `key` is `principal` or `topic`.
pub fn ranking(job: &Job, key: &str, counts: &Counts, limit: usize) -> Markup {
    let mut all = Vec::from_iter(counts);
    all.sort_by_key(|(name, count)| (std::cmp::Reverse(**count), *name));
    html! {
        ol.ranking {
            @for (own, count) in all.iter().take(limit) {
                li { (name(job, key, own)) progress aria-hidden="true" value=(count) max=(all[0].1) {} span.number { (number(**count)) } }
            }
        }
    }
}
