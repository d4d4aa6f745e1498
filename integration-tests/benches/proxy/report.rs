//! The tables of `docs/performance.md`.

use std::collections::BTreeMap;

use kwitness_integration_tests::{median, repository};

use crate::load::is_bulk;
use crate::measure::Sample;
use crate::statistics::Estimate;

/// One workload over one transport.
#[derive(Default)]
pub struct Row {
    pub workload: &'static str,
    pub transport: &'static str,
    /// For each subject, its sample in each round.
    pub samples: BTreeMap<&'static str, Vec<Sample>>,
    pub fdatasyncs: Vec<f64>,
    pub trail_bytes: BTreeMap<&'static str, f64>,
}

impl Row {
    fn label(&self) -> String {
        format!("{}, {}", self.workload, self.transport)
    }

    /// Of the two HAProxy configurations, the one with the lower median.
    fn haproxy(&self, of: impl Fn(&Sample) -> f64) -> &[Sample] {
        let [plain, tuned] = ["haproxy", "haproxy-tuned"].map(|name| &self.samples[name]);
        if median(plain.iter().map(&of)) < median(tuned.iter().map(&of)) { plain } else { tuned }
    }

    fn cpu(&self, name: &str) -> Estimate {
        ratios(&self.samples[name], self.haproxy(|sample| sample.cost), |sample| sample.cost)
    }

    pub fn cpu_cells(&self, own: &[&str]) -> Vec<String> {
        let floor = median(self.haproxy(|sample| sample.cost).iter().map(|sample| sample.cost));
        let floor = if is_bulk(self.workload) {
            format!("{floor:.2} s/GiB")
        } else {
            format!("{floor:.0} µs")
        };
        let multiples = own.iter().map(|name| self.cpu(name).to_string());
        [self.label(), floor].into_iter().chain(multiples).collect()
    }
}

pub fn ratios(a: &[Sample], b: &[Sample], of: impl Fn(&Sample) -> f64) -> Estimate {
    Estimate::of_ratios(a.iter().zip(b).map(|(a, b)| of(a) / of(b)))
}

fn table(titles: &[&[&str]], rows: impl Iterator<Item = Vec<String>>) {
    let titles = titles.concat();
    println!("\n| {} |\n|{}", titles.join(" | "), "---|".repeat(titles.len()));
    rows.for_each(|cells| println!("| {} |", cells.join(" | ")));
}

pub fn print(rows: &[Row], own: &[&str]) {
    table(&[&["CPU", "HAProxy"], own], rows.iter().map(|row| row.cpu_cells(own)));

    let rates =
        |row: &Row| {
            let all = [row.haproxy(|sample| -sample.rate)]
                .into_iter()
                .chain(own.iter().map(|name| &row.samples[name][..]));
            [row.label()]
                .into_iter()
                .chain(all.map(|samples| {
                    format!("{:.0}", median(samples.iter().map(|sample| sample.rate)))
                }))
                .collect()
        };
    table(&[&["Throughput", "HAProxy"], own], rows.iter().map(rates));

    let timed = || rows.iter().filter(|row| !row.fdatasyncs.is_empty());
    let latency = |(row, index): (&Row, usize)| {
        let of = |sample: &Sample| sample.latency[index];
        let added = |samples: &[Sample]| {
            format!(
                "{:.0}",
                Estimate::of(
                    samples
                        .iter()
                        .zip(&row.samples["direct"])
                        .map(|(own, direct)| of(own) - of(direct))
                )
            )
        };
        let first =
            [format!("{}, {}", ["Median", "p99"][index], row.transport), added(row.haproxy(of))];
        first.into_iter().chain(own.iter().map(|name| added(&row.samples[name]))).collect()
    };
    table(
        &[&["Added latency, µs", "HAProxy"], own],
        timed().flat_map(|row| [(row, 0), (row, 1)]).map(latency),
    );

    for strict in
        own.iter().filter(|name| name.starts_with("strict") && own.contains(&"production"))
    {
        let against_buffered = |row: &Row| {
            let [cpu, rate] = [|sample: &Sample| sample.cost, |sample: &Sample| sample.rate]
                .map(|of| ratios(&row.samples[strict], &row.samples["production"], of));
            vec![
                row.label(),
                cpu.to_string(),
                rate.to_string(),
                format!("{:.2}", row.trail_bytes[strict] / row.trail_bytes["production"]),
            ]
        };
        table(
            &[&[
                &format!("`{strict}` against `production`"),
                "CPU",
                "Throughput",
                "Size of the trail",
            ]],
            rows.iter().map(against_buffered),
        );
        for row in timed() {
            let rounds =
                row.samples[strict].iter().zip(&row.samples["production"]).zip(&row.fdatasyncs);
            let ratio = Estimate::of(rounds.map(|((strict, buffered), sync)| {
                (strict.latency[0] - buffered.latency[0]) / sync
            }));
            println!(
                "\n{}: it adds {ratio} times a bare fdatasync of {:.0} µs",
                row.transport,
                median(row.fdatasyncs.iter().copied())
            );
        }
    }
    if own.contains(&"default") {
        let bars: Vec<_> = rows.iter().map(|row| (row.label(), row.cpu("default"))).collect();
        std::fs::write(repository().join("target/performance.svg"), crate::chart::svg(&bars))
            .unwrap();
    }
}
