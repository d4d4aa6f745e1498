//! Gathers the rounds' findings, and says how to replay each.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::time::Duration;

use kwitness_integration_tests::repository;
use serde_json::Value as Json;

use super::checks::{Fault, Findings};
use super::client::{Exchange, Outcome};
use super::message::Call;
use super::round::Round;

pub struct Report {
    seed: u64,
    counts: BTreeMap<&'static str, u64>,
    sent: BTreeSet<(&'static str, i16)>,
    answered: BTreeSet<(&'static str, i16)>,
    timed_out: BTreeMap<&'static str, u64>,
    /// How often each kind of fault was seen.
    faults: BTreeMap<String, u64>,
}

impl Report {
    pub fn new(seed: u64) -> Self {
        let (counts, sent, answered, timed_out, faults) = Default::default();
        Self { seed, counts, sent, answered, timed_out, faults }
    }

    /// Prints the first fault of each kind at once, so that a long run shows it early.
    pub fn add(&mut self, round: &Round, findings: Findings) {
        let totals = [("rounds", 1), ("requests", round.exchanges.len() as u64)];
        for (what, count) in findings.checked.into_iter().chain(totals) {
            *self.counts.entry(what).or_default() += count;
        }
        for exchange in &round.exchanges {
            let call = (exchange.call.api(), exchange.call.version);
            self.sent.insert(call);
            self.answered.extend((exchange.outcome == Outcome::Answered).then_some(call));
            if exchange.outcome == Outcome::TimedOut {
                let count = self.timed_out.entry(call.0).or_default();
                *count += 1;
                if *count == 1 {
                    println!("No answer in round {}: {}", round.number, describe(round, exchange));
                }
            }
        }
        for fault in findings.faults {
            if !self.faults.contains_key(&fault.kind) {
                self.print(round, &fault);
            }
            *self.faults.entry(fault.kind).or_default() += 1;
        }
    }

    fn print(&self, round: &Round, fault: &Fault) {
        let (seed, number) = (self.seed, round.number);
        let folder = repository().join("target/scratch");
        let path = folder.join(format!("unusual-requests-{seed}-{number}.txt"));
        let all: String = round.exchanges.iter().map(|one| describe(round, one)).collect();
        let topics = round.names.topics.iter().map(|one| format!("{} {}\n", one.name, one.id));
        std::fs::write(&path, topics.collect::<String>() + &all).unwrap();
        println!("FAULT: {}\n{}", fault.kind, fault.detail);
        println!("Replay with UNUSUAL_SEED={seed} UNUSUAL_ROUND={number}. {:?}", round.setup);
        println!("All requests of the round are in {}", path.display());
        let exchange = fault.request.and_then(|id| round.exchange(id.into()));
        println!("{}", exchange.map(|one| describe(round, one)).unwrap_or_default());
    }

    pub fn summary(&self, duration: Duration) -> String {
        let apis: BTreeSet<_> = self.sent.iter().map(|(api, _)| api).collect();
        format!(
            "Seed {}, {} s: {} versions of {} APIs sent, {} answered. Timed out: {:?}. {:#?}",
            self.seed,
            duration.as_secs(),
            self.sent.len(),
            apis.len(),
            self.answered.len(),
            self.timed_out,
            self.counts,
        )
    }

    pub fn assert_no_faults(&self) {
        assert!(self.faults.is_empty(), "seed {}: {:#?}", self.seed, self.faults);
    }

    /// A generator whose requests all fail early would pass every check.
    pub fn assert_thorough(&self) {
        assert_eq!(self.sent.len(), Call::all().len());
        assert!(self.answered.len() * 10 >= self.sent.len() * 9, "too few versions were answered");
        let timed_out: u64 = self.timed_out.values().sum();
        assert!(timed_out * 50 < self.counts["requests"], "too many requests got no answer");
        for (what, least) in [
            ("records appended", 50),
            ("records received by Fetch", 100),
            ("records received in a fetch session", 1),
            ("records received by ShareFetch", 1),
            ("decisions of the broker", 500),
            ("denials by the broker", 100),
            ("denials by the policy", 50),
        ] {
            assert!(self.counts.get(what) >= Some(&least), "fewer than {least} {what}");
        }
    }
}

/// A request, its answer, what the authorizer logged, and the events that it caused.
fn describe(round: &Round, exchange: &Exchange) -> String {
    let Exchange { id, session, principal, call, request, outcome, .. } = exchange;
    let (api, version) = (call.api(), call.version);
    let mut text = format!("#{id} session {session} {principal} {api} v{version} {request}\n");
    writeln!(text, "  {outcome:?} {}", exchange.response.as_ref().unwrap_or(&Json::Null)).unwrap();
    for line in round.logged_for(exchange).filter(|_| exchange.response.is_some()).take(20) {
        let verdict = if line.is_allowed { "allowed" } else { "denied" };
        writeln!(text, "  authorizer: {verdict} {} {} {}", line.op, line.resource_type, line.name)
            .unwrap();
    }
    for event in round.trail.iter().filter(|event| event["correlationId"] == *id) {
        const ROUTINE: [&str; 11] = [
            "timestamp",
            "v",
            "seq",
            "processUuid",
            "instanceName",
            "processAgeMicros",
            "sessionId",
            "virtualCluster",
            "peerAddress",
            "correlationId",
            "prev",
        ];
        let mut fields = event.as_object().unwrap().clone();
        fields.retain(|name, _| !ROUTINE.contains(&name.as_str()));
        writeln!(text, "  trail: {}", Json::from(fields)).unwrap();
    }
    text
}
